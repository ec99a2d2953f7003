//! Gives the keys of an object store the shape of a folder.

use std::collections::HashMap;

use super::mirror::DEEPEST;
use super::{Body, Meta, NodeId, Nodes, Severity, is_usable_name};
use crate::storage::Object;

/// Makes a folder of `objects`, which is in no folder yet. `place` is where they were listed.
///
/// Every key gets a path of its own. A name that Linux cannot hold gets a stand-in, as does a key that is
/// also a prefix, and those never take a name from a key that needs none.
pub(crate) fn mirror_keys(nodes: &mut Nodes, place: &str, mut objects: Vec<Object>) -> NodeId {
    let meta = Meta::new(objects.iter().map(|it| it.modified).max().unwrap_or_default(), None);
    let root = nodes.create(Body::folder(), meta);
    for Object { key, .. } in objects.extract_if(.., |it| it.key.matches('/').count() > DEEPEST) {
        let text =
            format!("{place}/{key} is left out: folders nest deeper than the limit of {DEEPEST}");
        nodes.report(root, Severity::Unaccounted, text);
    }
    let is_marker =
        |it: &Object| it.content.len() == 0 && (it.key.is_empty() || it.key.ends_with('/'));
    let is_plain = |it: &&Object| {
        let path = if is_marker(it) { it.key.strip_suffix('/').unwrap_or("") } else { &it.key };
        path.split('/').all(|name| is_usable_name(name.as_bytes()))
    };
    let (plain, odd): (Vec<_>, Vec<_>) = objects.iter().partition(is_plain);
    let mut folders = HashMap::from([("", root)]);
    for group in [plain, odd] {
        let mut files = Vec::new();
        for object in group {
            let (mut parent, mut start) = (root, 0);
            for (slash, _) in object.key.match_indices('/') {
                let name = &object.key.as_bytes()[start..slash];
                let add = || nodes.add(parent, name, Body::folder(), meta);
                (parent, start) =
                    (*folders.entry(&object.key[..=slash]).or_insert_with(add), slash + 1);
            }
            files.extend((!is_marker(object)).then(|| (parent, &object.key[start..], object)));
        }
        for (parent, name, Object { content, modified, .. }) in files {
            nodes.add(
                parent,
                name.as_bytes(),
                Body::File(content.clone()),
                Meta::new(*modified, None),
            );
        }
    }
    root
}

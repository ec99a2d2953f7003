//! Histories that cover a folder from above it, and so lie outside the tree that was made of it.

use std::path::{Path, PathBuf};

use super::{FOLDER, History};
use crate::tree::{Body, Claim, Ledger, Meta, NodeId, Nodes, Notes, Resolver, Spelling, mirror};

/// The folders above `path` that have a history, the nearest first.
pub(crate) fn enclosing_scopes(path: &Path) -> impl Iterator<Item = PathBuf> {
    let has_history = |folder: &&Path| {
        let mut entries = folder.join(FOLDER).read_dir().into_iter().flatten().flatten();
        entries.any(|entry| entry.path().extension().is_some_and(|it| it == "mhl"))
    };
    path.ancestors().skip(1).filter(has_history).map(Path::to_path_buf)
}

/// What to tell someone who gave `path`, and may have meant the history above it.
pub(crate) fn enclosing_advice(path: &Path) -> Option<String> {
    let scope = enclosing_scopes(path).next()?;
    let (inside, scope) = (path.strip_prefix(&scope).ok()?.display(), scope.display());
    Some(format!(
        "it lies inside the ASC MHL history {scope}/{FOLDER}, which is read only if its folder is \
         given: `reelfs verify {scope} --only /{inside}`"
    ))
}

/// Holds the files of the folder at `path` to the histories above it as well as to its own.
pub(crate) fn apply_enclosing_histories(nodes: &mut Nodes, folder: NodeId, path: &Path) {
    for scope in enclosing_scopes(path) {
        let mut outer = Nodes::default();
        let top = outer.create(Body::folder(), Meta::default());
        if let Ok(history) = mirror(&mut outer, &scope.join(FOLDER))
            && let Ok(inside) = path.strip_prefix(&scope)
        {
            outer.attach(top, FOLDER.as_bytes(), history);
            apply_enclosing(nodes, folder, (outer, top), &inside.to_string_lossy());
        }
    }
}

/// Holds the files in `folder` to a history above it. `outer` holds that history's folder at
/// `scope`, and `inside` is the path from there to `folder`.
fn apply_enclosing(
    nodes: &mut Nodes,
    folder: NodeId,
    (mut outer, scope): (Nodes, NodeId),
    inside: &str,
) {
    let Some(mut history) = History::load(&mut outer, scope) else { return };
    history.trace();
    let (prefix, mut resolver) = (format!("{inside}/"), Resolver::new(nodes, folder, []));
    for (item, lineage) in (0..).zip(&history.lineages) {
        let Some(path) = lineage.path.strip_prefix(&prefix) else { continue };
        let claims = history.claims(item);
        if claims.iter().filter_map(Claim::checksum).any(|checksum| checksum.doubt.is_none()) {
            for file in resolver.find_file(nodes, &Spelling::literal(path)) {
                nodes.add_notes(file, Notes { claims: claims.clone(), facts: Vec::new() });
            }
        }
    }
}

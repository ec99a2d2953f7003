//! One version as a simple bundle (§4.3.8), with a manifest of its own.

use uuid::Uuid;

use super::manifest::{Entry, Manifest};
use super::{Bundle, LEGACY_MEDIA, MANIFEST, MEDIA, SHIM, Version};
use crate::format::CREATOR;
use crate::format::mxf::Umid;
use crate::format::xml::{XmlWriter, urn};
use crate::tree::{Body, Fact, NodeId, Nodes, stem};

/// The start of a UMID whose last half is to be given as a UUID (§9.2.1).
const UUID_UMID: [u8; 16] = [6, 0x0a, 0x2b, 0x34, 1, 1, 1, 5, 1, 1, 0x0f, 0x20, 0x13, 0, 0, 0];

fn file_id(umid: Umid) -> String {
    if umid.0.starts_with(&UUID_UMID) { urn(umid.uuid()) } else { umid.to_string() }
}

/// Builds the bundle, in no folder yet. Its files keep their claims, and their entries in
/// `bundle`'s manifest if there is one.
pub(crate) fn build_simple_bundle(
    nodes: &mut Nodes,
    version: &Version,
    bundle: Option<&Bundle>,
) -> NodeId {
    let (meta, name) = (nodes.meta(version.file), nodes.name(version.file).to_vec());
    let home = nodes.parent(version.file).unwrap_or(version.file);
    let root = nodes.create(Body::folder(), nodes.meta(home));
    let umid = version.material().umid;
    let id = Uuid::new_v5(&umid.uuid(), b"simple bundle");
    let mut entries = Vec::new();
    let mut list =
        |nodes: &Nodes, node: NodeId, original: Option<NodeId>, role: &str, umid: Option<Umid>| {
            let path = nodes.path(root, node);
            let listed =
                bundle.zip(original).and_then(|(bundle, original)| bundle.entry(original)).cloned();
            let id = umid.map_or_else(|| urn(Uuid::new_v5(&id, &path)), file_id);
            let size = Some(nodes.content(node).map_or(0, |content| content.len()));
            let entry = listed.unwrap_or(Entry { id, role: role.into(), size, ..Entry::default() });
            entries.push(Entry { path: Entry::uri(&path), ..entry });
        };
    let copy_to = |nodes: &mut Nodes, original, path: &[u8]| {
        let copy = nodes.duplicate_file(original);
        nodes.attach_at(root, path, copy);
        copy
    };

    let copy = copy_to(nodes, version.file, &name);
    list(nodes, copy, Some(version.file), "version", Some(umid));
    nodes.folder(root, MEDIA.as_bytes());
    for source in version.sources.iter().filter(|source| source.file != Some(version.file)) {
        // Where the locator points is best, so that readers which only follow locators find it.
        let in_media = |path: &[u8]| {
            let rest = [MEDIA, LEGACY_MEDIA]
                .into_iter()
                .find_map(|top| path.strip_prefix(format!("{top}/").as_bytes()))?;
            Some([b"media/", rest].concat())
                .filter(|_| !rest.split(|&byte| byte == b'/').any(|name| name == b".."))
        };
        let own = source.file.map(|file| {
            in_media(&nodes.path(home, file)).unwrap_or([b"media/", nodes.name(file)].concat())
        });
        let path = source
            .locator
            .as_deref()
            .and_then(in_media)
            .or(own)
            .unwrap_or(source.umid.to_string().into());
        let Some(file) = source.file else {
            nodes.gone(root, &path, 0, "in no file of the bundle");
            nodes.error(
                root,
                format!(
                    "{} uses {}, which is missing",
                    nodes.location(version.file),
                    source.name()
                ),
            );
            continue;
        };
        let copy = copy_to(nodes, file, &path);
        list(nodes, copy, Some(file), "essencecomponent", Some(source.umid));
    }
    match nodes.child_named(home, SHIM).filter(|&shim| nodes.content(shim).is_some()) {
        Some(shim) => {
            let copy = copy_to(nodes, shim, SHIM.as_bytes());
            list(nodes, copy, Some(shim), "shim", None);
        }
        None => {
            let mut shim =
                XmlWriter::new("Shim", &[("xmlns", Some("http://www.amwa.tv/as-02/1.0/shim"))]);
            shim.leaf("ShimName", "Unspecified");
            let shim = nodes.add_generated(root, SHIM, shim.finish(), meta);
            list(nodes, shim, None, "shim", None);
        }
    }
    nodes.folders(root)[1..].iter().for_each(|&folder| list(nodes, folder, None, "folder", None));
    // A legacy version's locators name the old folder, and its bytes must stay as they are.
    if version
        .sources
        .iter()
        .any(|it| it.locator.as_ref().is_some_and(|path| path.starts_with(b"media.dir/")))
    {
        nodes.add(root, LEGACY_MEDIA.as_bytes(), Body::link(MEDIA.as_bytes()), meta);
    }

    let name = Some(String::from_utf8_lossy(stem(&name)).into_owned());
    let created = bundle.and_then(|bundle| bundle.manifest.created).or(Some(meta.modified()));
    let manifest = Manifest {
        name: name.clone(),
        id: Some(urn(id)),
        creator: Some(CREATOR.into()),
        created,
        entries,
    };
    nodes.add_generated(root, MANIFEST, manifest.write(), meta);
    nodes.state(root, Fact::known([("as02.id", manifest.id), ("as02.name", name)]));
    root
}

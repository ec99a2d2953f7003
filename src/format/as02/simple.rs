//! One version as a simple bundle (§4.3.8), with a manifest of its own.

use uuid::Uuid;

use super::manifest::{Entry, Manifest};
use super::version::Source;
use super::{Bundle, LEGACY_MEDIA, MANIFEST, MEDIA, SHIM, Version};
use crate::format::CREATOR;
use crate::format::mxf::Umid;
use crate::format::xml::{XmlWriter, urn};
use crate::tree::{Body, Fact, Meta, NodeId, Nodes, stem};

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
    let mut simple = Simple { nodes, bundle, home, root, id, entries: Vec::new() };

    simple.copy(version.file, &name, "version", Some(umid));
    simple.nodes.folder(root, MEDIA.as_bytes());
    for source in version.sources.iter().filter(|source| source.file != Some(version.file)) {
        simple.add_component(version, source);
    }
    simple.add_shim(meta);
    for folder in simple.nodes.folders(root).split_off(1) {
        simple.list(folder, "folder", None, None);
    }
    let entries = simple.entries;
    // A legacy version's locators name the old folder, and its bytes must stay as they are.
    let mut locators = version.sources.iter().filter_map(|source| source.locator.as_ref());
    if locators.any(|path| path.starts_with(b"media.dir/")) {
        nodes.add(root, LEGACY_MEDIA.as_bytes(), Body::link(MEDIA.as_bytes()), meta);
    }

    let manifest = Manifest {
        name: Some(String::from_utf8_lossy(stem(&name)).into_owned()),
        id: Some(urn(id)),
        creator: Some(CREATOR.into()),
        created: bundle.and_then(|bundle| bundle.manifest.created).or(Some(meta.modified())),
        entries,
    };
    nodes.add_generated(root, MANIFEST, manifest.write(), meta);
    nodes.state(root, Fact::known([("as02.id", manifest.id), ("as02.name", manifest.name)]));
    root
}

struct Simple<'a> {
    nodes: &'a mut Nodes,
    bundle: Option<&'a Bundle>,
    /// The folder that the version file is from.
    home: NodeId,
    root: NodeId,
    id: Uuid,
    entries: Vec<Entry>,
}

impl Simple<'_> {
    /// Lists a node as it was listed before, if it was.
    fn list(&mut self, node: NodeId, role: &str, umid: Option<Umid>, listed: Option<&Entry>) {
        let path = self.nodes.path(self.root, node);
        let entry = listed.cloned().unwrap_or_else(|| Entry {
            id: umid.map_or_else(|| urn(Uuid::new_v5(&self.id, &path)), file_id),
            role: role.into(),
            size: Some(self.nodes.content(node).map_or(0, |content| content.len())),
            ..Entry::default()
        });
        self.entries.push(Entry { path: Entry::uri(&path), ..entry });
    }

    fn copy(&mut self, original: NodeId, path: &[u8], role: &str, umid: Option<Umid>) {
        let copy = self.nodes.duplicate_file(original);
        self.nodes.attach_at(self.root, path, copy);
        self.list(copy, role, umid, self.bundle.and_then(|bundle| bundle.entry(original)));
    }

    fn add_component(&mut self, version: &Version, source: &Source) {
        // Where the locator points is best, so that readers which only follow locators find it.
        let located = source.locator.as_deref().and_then(in_media);
        let Some(file) = source.file else {
            let path = located.unwrap_or(source.umid.to_string().into());
            self.nodes.gone(self.root, &path, 0, "not found in the bundle");
            let place = self.nodes.location(version.file);
            let text = format!("{place} uses {}, which is missing", source.name());
            return self.nodes.error(self.root, text);
        };
        let path = located.or_else(|| in_media(&self.nodes.path(self.home, file)));
        let path = path.unwrap_or_else(|| [b"media/", self.nodes.name(file)].concat());
        self.copy(file, &path, "essencecomponent", Some(source.umid));
    }

    fn add_shim(&mut self, meta: Meta) {
        let own = self.nodes.child_named(self.home, SHIM);
        if let Some(shim) = own.filter(|&shim| self.nodes.content(shim).is_some()) {
            return self.copy(shim, SHIM.as_bytes(), "shim", None);
        }
        let mut shim =
            XmlWriter::new("Shim", &[("xmlns", Some("http://www.amwa.tv/as-02/1.0/shim"))]);
        shim.leaf("ShimName", "Unspecified");
        let shim = self.nodes.add_generated(self.root, SHIM, shim.finish(), meta);
        self.list(shim, "shim", None, None);
    }
}

/// A path below either kind of media folder, as one below `media`.
fn in_media(path: &[u8]) -> Option<Vec<u8>> {
    let below = |top: &str| path.strip_prefix(top.as_bytes())?.strip_prefix(b"/");
    let rest = below(MEDIA).or(below(LEGACY_MEDIA))?;
    let stays_inside = rest.split(|&byte| byte == b'/').all(|name| name != b"..");
    stays_inside.then(|| [b"media/", rest].concat())
}

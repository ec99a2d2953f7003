//! Opens a bundle (§4.3.7): puts its manifest's claims and its shim's names on the tree.

use std::collections::HashMap;
use std::sync::Arc;

use super::manifest::{Entry, Manifest};
use super::{MANIFEST, SHIM};
use crate::format::xml;
use crate::tree::{Expect, Fact, Mark, NodeId, Nodes, Notes, Package, Resolver, Spelling};

pub(crate) struct Bundle {
    pub root: NodeId,
    /// The place of its description among the packages.
    pub(super) package: usize,
    pub(super) manifest: Manifest,
    /// The place of each listed node's entry.
    pub(super) listed: HashMap<NodeId, usize>,
}

impl Bundle {
    pub(super) fn entry(&self, node: NodeId) -> Option<&Entry> {
        Some(&self.manifest.entries[*self.listed.get(&node)?])
    }

    /// Its version files: those listed as such, and any other MXF file in its root.
    pub fn version_files(&self, nodes: &Nodes) -> Vec<NodeId> {
        let is_version = |&node: &NodeId| match self.entry(node) {
            Some(entry) if entry.role == "version" => nodes.file(node).is_some(),
            Some(entry) if entry.role != "file" => false,
            _ => {
                nodes.parent(node) == Some(self.root)
                    && nodes.file(node).is_some_and(crate::format::mxf::is_mxf)
            }
        };
        nodes.subtree(self.root).into_iter().filter(is_version).collect()
    }
}

/// The bundle that `root` is, if it holds a manifest that can be read. `key` is for HMAC MICs.
pub(crate) fn open(nodes: &mut Nodes, root: NodeId, key: Option<&Arc<[u8]>>) -> Option<Bundle> {
    let file = nodes.child_named(root, MANIFEST)?;
    let content = nodes.file(nodes.follow(file)?)?.clone();
    let manifest = match xml::parse(&content, Manifest::read) {
        Ok(parsed) if parsed.value.is_none() => return None,
        Ok(parsed) => parsed.reported(nodes, root, file)?,
        Err(cause) => {
            // The name is a common one, so damage is reported only where more points to a bundle.
            if nodes.child_named(root, SHIM).is_some()
                || xml::sniff(&content).as_deref() == Some("Manifest")
            {
                nodes.unreadable_index(root, file, &cause);
                nodes.packages.push(Package::new(root, "as02"));
            }
            return None;
        }
    };
    nodes.mark(file, Mark::Index);
    let listed = apply(nodes, root, file, &manifest, key);

    let [shim_name, shim_id] = read_shim(nodes, root);
    let mut package = Package::new(root, "as02");
    (package.id, package.name) = (manifest.id.clone(), manifest.name.clone());
    package.describe("creator", manifest.creator.clone());
    package.describe("shim", shim_name.clone());
    package.describe("shim id", shim_id.clone());
    nodes.packages.push(package);
    nodes.state(
        root,
        Fact::known([
            ("as02.id", manifest.id.clone()),
            ("as02.name", manifest.name.clone()),
            ("as02.shim", shim_name),
            ("as02.shim_id", shim_id),
        ]),
    );
    Some(Bundle { root, package: nodes.packages.len() - 1, manifest, listed })
}

/// Puts each entry's claims and facts on its node, and gives the place of each node's entry.
fn apply(
    nodes: &mut Nodes,
    root: NodeId,
    file: NodeId,
    manifest: &Manifest,
    key: Option<&Arc<[u8]>>,
) -> HashMap<NodeId, usize> {
    let (place, origin) = (nodes.location(file), Arc::from("AS-02 manifest"));
    let paths = manifest.entries.iter().map(|entry| Spelling::uri(&entry.path));
    let (mut resolver, mut listed) = (Resolver::new(nodes, root, paths), HashMap::new());
    for (index, entry) in manifest.entries.iter().enumerate() {
        let spelling = Spelling::uri(&entry.path);
        // A role never excuses a file from its checks; only the manifest cannot vouch for itself.
        let targets = match resolver.find(nodes, &spelling) {
            Some(node) if node == file => continue,
            Some(node) if entry.is_folder() && nodes.is_folder(node) => vec![node],
            None if entry.is_folder() => {
                if !spelling.path().is_empty() {
                    nodes.missing_folder(root, &String::from_utf8_lossy(&spelling.path()));
                }
                continue;
            }
            _ => find_or_miss(nodes, root, &mut resolver, entry),
        };
        let notes = notes(entry, &origin, key);
        targets.iter().for_each(|&node| nodes.add_notes(node, notes.clone()));
        listed.extend(targets.first().map(|&node| (node, index)));
    }
    resolver.report(nodes, &place);
    listed
}

/// The nodes of a listed file, or one that stands for it as missing.
fn find_or_miss(
    nodes: &mut Nodes,
    root: NodeId,
    resolver: &mut Resolver,
    entry: &Entry,
) -> Vec<NodeId> {
    let spelling = Spelling::uri(&entry.path);
    let found = resolver.find_file(nodes, &spelling);
    if !found.is_empty() {
        return found;
    }
    let path = if entry.path.is_empty() { entry.id.clone().into() } else { spelling.path() };
    vec![nodes.gone(root, &path, entry.size.unwrap_or(0), "not found in the bundle")]
}

fn notes(entry: &Entry, origin: &Arc<str>, key: Option<&Arc<[u8]>>) -> Notes {
    let mut expected: Vec<_> = entry.mics.iter().map(|mic| mic.expect(key)).collect();
    if !entry.is_folder() {
        if expected.is_empty() {
            expected.push(Expect::Unusable("the manifest gives it no MIC".into()));
        }
        expected.extend(entry.size.map(Expect::Size));
    }
    let facts = Fact::known([
        ("as02.id", Some(entry.id.clone())),
        ("as02.role", Some(entry.role.clone())),
        ("as02.annotation", entry.annotation.clone()),
    ]);
    Notes { claims: expected.into_iter().map(|it| it.by(origin)).collect(), facts }
}

/// The shim's name and identifier (§10).
fn read_shim(nodes: &mut Nodes, root: NodeId) -> [Option<String>; 2] {
    let [mut name, mut id] = [None, None];
    let Some(file) = nodes.child_named(root, SHIM) else { return [name, id] };
    nodes.mark(file, Mark::Index);
    let parsed = nodes.content(file).map(|content| {
        xml::parse(content, |xml| {
            xml.children(|xml| match xml.name() {
                "ShimName" => xml.some_text().map(|text| name = text),
                "ShimID" => xml.some_text().map(|text| id = text),
                _ => Ok(()),
            })
        })
    });
    match parsed {
        Some(Ok(parsed)) => parsed.reported(nodes, root, file),
        Some(Err(cause)) => nodes.warn(root, format!("{}: {cause:#}", nodes.location(file))),
        None => {}
    }
    [name, id]
}

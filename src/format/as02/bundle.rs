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
    let (place, origin) = (nodes.location(file), Arc::from("AS-02 manifest"));
    let mut resolver =
        Resolver::new(nodes, root, manifest.entries.iter().map(|entry| Spelling::uri(&entry.path)));
    let mut listed = HashMap::new();
    for (index, entry) in manifest.entries.iter().enumerate() {
        let spelling = Spelling::uri(&entry.path);
        let targets = match &*entry.role {
            "manifest" => continue,
            "folder" => {
                let folder = resolver.find(nodes, &spelling);
                if folder.is_none() && !spelling.path().is_empty() {
                    nodes.warn(
                        root,
                        format!("{place}: the listed folder {} is missing", entry.path),
                    );
                }
                Vec::from_iter(folder)
            }
            _ => Some(resolver.find_file(nodes, &spelling))
                .filter(|files| !files.is_empty())
                .unwrap_or_else(|| {
                    let path = if entry.path.is_empty() {
                        entry.id.clone().into()
                    } else {
                        spelling.path()
                    };
                    vec![nodes.gone(root, &path, entry.size.unwrap_or(0), "not in the bundle")]
                }),
        };
        let mut expected: Vec<_> = entry.mics.iter().map(|mic| mic.expect(key)).collect();
        if expected.is_empty() {
            expected.push(Expect::Unusable("the manifest gives it no MIC".into()));
        }
        expected.extend(entry.size.map(Expect::Size));
        let notes = Notes {
            claims: expected
                .into_iter()
                .filter(|_| entry.role != "folder")
                .map(|it| it.by(&origin))
                .collect(),
            facts: Fact::known([
                ("as02.id", Some(entry.id.clone())),
                ("as02.role", Some(entry.role.clone())),
                ("as02.annotation", entry.annotation.clone()),
            ]),
        };
        targets.iter().for_each(|&node| nodes.add_notes(node, notes.clone()));
        listed.extend(targets.first().map(|&node| (node, index)));
    }
    resolver.report(nodes, &place);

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

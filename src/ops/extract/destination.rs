//! Makes the destination's folders, and finds out what is already at each file's name.
//!
//! A drive may take two of the source's names for one. Whether it does is asked of the drive: a name
//! that leads somewhere, and that its folder does not list, is another spelling of one that it does.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use unicode_normalization::UnicodeNormalization;

use super::Extraction;
use super::history::{self, ChainUpdate};
use crate::storage::Folder;
use crate::tree::{Mark, NodeId, Tree};

pub(super) const OWN: &str = "part of a source, which is never written to";

pub(super) struct Destination<'a> {
    tree: &'a Tree,
    root: Folder,
    extraction: &'a Extraction<'a>,
    /// Linux can put names on NTFS that differ only in case, and Windows can then open only one.
    is_ntfs: bool,
    /// The nodes whose names are in use, by what may be an earlier copy of them.
    taken: HashSet<NodeId>,
    refused: HashMap<NodeId, String>,
    renamed: HashMap<NodeId, OsString>,
    chains: HashMap<NodeId, ChainUpdate>,
}

/// A name without what exFAT, NTFS or a share may disregard in it.
fn folded(name: &OsStr) -> String {
    name.to_string_lossy().nfc().collect::<String>().trim_end_matches(['.', ' ']).to_uppercase()
}

pub(super) fn collision(path: &Path) -> anyhow::Error {
    anyhow!(
        "{}: its name collides with another's, since this drive does not tell them apart; rename \
         one of them, or copy to another kind of drive",
        path.display()
    )
}

impl<'a> Destination<'a> {
    pub fn prepare(tree: &'a Tree, root: Folder, extraction: &'a Extraction<'a>) -> Self {
        let is_ntfs =
            rustix::fs::fgetxattr(root.handle(), "system.ntfs_attrib", &mut [0; 4]).is_ok();
        let (taken, refused, renamed, chains) = Default::default();
        let mut this = Self { tree, root, extraction, is_ntfs, taken, refused, renamed, chains };
        for &node in tree.walk(tree.root()) {
            if tree.is_folder(node) && !tree.is(node, Mark::LeftOut) {
                let prepared =
                    this.folder(node).and_then(|folder| this.place_children(node, &folder));
                this.refused.extend(prepared.err().map(|cause| (node, format!("{cause:#}"))));
            }
        }
        this
    }

    fn place_children(&mut self, parent: NodeId, folder: &Folder) -> Result<()> {
        let (tree, listed) = (self.tree, folder.names()?);
        let is_copied = |&it: &NodeId| !tree.is(it, Mark::Hidden) && !tree.is(it, Mark::LeftOut);
        let children: Vec<_> = tree.children(parent).iter().copied().filter(is_copied).collect();
        if let Some(plan) = history::plan(tree, parent, folder, &listed, self.extraction.will_seal)?
        {
            self.renamed.extend(plan.renamed);
            self.chains.insert(plan.chain, plan.update);
        }
        // What bears none of the source's names, by folded name.
        let mut others = HashSet::new();
        for name in listed.iter().filter(|name| tree.child(parent, name.as_bytes()).is_none()) {
            folder.sweep(name);
            others.insert(folded(name));
        }
        let mut on_windows: HashSet<_> =
            listed.iter().filter(|_| self.is_ntfs).map(|it| folded(it)).collect();
        for child in children {
            let name = &self.name(child).to_owned();
            let path = folder.path().join(name);
            let is_listed = listed.contains(name);
            // Files are not made yet, so those that collide with each other are found out later.
            let exists =
                is_listed || (!listed.is_empty() || tree.is_folder(child)) && folder.has(name);
            let collides = !is_listed
                && (exists && !others.remove(&folded(name))
                    || self.is_ntfs && !exists && !on_windows.insert(folded(name)));
            let placed = self.outside_sources(&path, exists).and_then(|()| {
                ensure!(!collides, collision(&path));
                tree.is_folder(child).then(|| folder.subfolder(name)).transpose()
            });
            self.taken.extend(exists.then_some(child));
            self.refused.extend(placed.err().map(|cause| (child, format!("{cause:#}"))));
        }
        Ok(())
    }

    /// The destination may hold a source, or a part of one under another path.
    fn outside_sources(&self, path: &Path, exists: bool) -> Result<()> {
        let Extraction { inventory, read_back, .. } = self.extraction;
        let found = exists.then(|| path.symlink_metadata().ok()).flatten();
        // A hard link has the right bytes, but is no second copy of them.
        let is_own = found.is_some_and(|it| inventory.holds(&it) && (it.is_dir() || *read_back));
        let is_inside = inventory.sources.iter().any(|source| path.starts_with(source));
        ensure!(!is_own && !is_inside, "{} is {OWN}", path.display());
        Ok(())
    }

    /// What a node is to be called.
    pub fn name(&self, node: NodeId) -> &OsStr {
        self.renamed.get(&node).map_or(OsStr::from_bytes(self.tree.name(node)), |name| name)
    }

    /// Whether something was at a node's name beforehand. The error is why it has no place.
    pub fn is_taken(&self, node: NodeId) -> Result<bool> {
        self.refused.get(&node).map_or(Ok(self.taken.contains(&node)), |why| Err(anyhow!("{why}")))
    }

    /// Goes down from the destination one name at a time, following no symlink.
    pub fn folder(&self, node: NodeId) -> Result<Folder> {
        self.is_taken(node)?;
        let Some(parent) = self.tree.parent(node) else { return Ok(self.root.clone()) };
        self.folder(parent)?.subfolder(self.name(node))
    }

    /// What is to be done for a chain file that the destination has another of.
    pub fn chain_update(&self, node: NodeId) -> Option<&ChainUpdate> {
        self.chains.get(&node)
    }
}

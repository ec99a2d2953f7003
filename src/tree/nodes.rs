//! The arena of nodes, in which formats build.

mod build;

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::names::stand_in;
use super::{
    Body, Claim, Fact, Inspection, Ledger, Mark, Meta, NodeId, Package, Part, PartId, Problem,
};
use crate::storage::Content;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(crate) struct LedgerId(u32);

#[derive(Clone)]
struct Node {
    body: Body,
    name_start: u64,
    name_len: u16,
    meta: Meta,
    parent: u32,
    /// The newest of its notes.
    note: u32,
    marks: u16,
}

/// A link in a node's list of ledger items. Lists only grow at the head, so copies share them.
#[derive(Clone)]
struct Note {
    ledger: u32,
    item: u32,
    older: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Nodes {
    nodes: Vec<Node>,
    names: Vec<u8>,
    /// Every attached node, by parent and name.
    by_name: HashTable<NodeId>,
    hasher: DefaultHashBuilder,
    /// For each node whose name others have wanted, the last number given to one of them.
    clashes: HashMap<NodeId, u32>,
    /// Folders whose lists still hold nodes that were since detached.
    untidy: HashSet<NodeId>,
    notes: Vec<Note>,
    ledgers: Vec<Arc<dyn Ledger>>,
    /// The folders that no symlink is followed out of, with their real paths if they have any.
    boundaries: HashMap<NodeId, Option<PathBuf>>,
    pub problems: Vec<Problem>,
    pub packages: Vec<Package>,
    /// If the files were split into shares, a number that differs wherever the split does.
    pub split: Option<u32>,
    /// Each with the folder that it is about.
    pub inspections: Vec<(NodeId, Arc<dyn Inspection>)>,
}

fn name_of<'a>(node: &Node, names: &'a [u8]) -> &'a [u8] {
    &names[node.name_start as usize..][..node.name_len.into()]
}

impl Nodes {
    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn name(&self, id: NodeId) -> &[u8] {
        name_of(self.node(id), &self.names)
    }

    pub fn name_text(&self, id: NodeId) -> String {
        String::from_utf8_lossy(self.name(id)).into_owned()
    }

    pub fn body(&self, id: NodeId) -> &Body {
        &self.node(id).body
    }

    pub fn meta(&self, id: NodeId) -> Meta {
        self.node(id).meta
    }

    /// The recorded permissions or else the usual ones, and always readable by the owner.
    pub fn mode(&self, id: NodeId) -> u16 {
        let (usual, least) = if self.is_folder(id) { (0o755, 0o500) } else { (0o644, 0o400) };
        self.meta(id).mode().unwrap_or(usual) | least
    }

    pub fn is(&self, id: NodeId, mark: Mark) -> bool {
        self.node(id).marks & mark as u16 != 0
    }

    pub fn is_folder(&self, id: NodeId) -> bool {
        matches!(self.body(id), Body::Folder(_))
    }

    pub fn parent(&self, id: NodeId) -> Option<NodeId> {
        Some(NodeId(self.node(id).parent)).filter(|parent| parent.0 != NONE)
    }

    /// A node, its parent, and so on up.
    pub fn ancestry(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(id), |&id| self.parent(id))
    }

    /// The bytes of a file, or of a listed symlink's target.
    pub fn content(&self, id: NodeId) -> Option<&Content> {
        match self.body(id) {
            Body::Folder(_) => None,
            Body::File(content) => Some(content),
            Body::Link(link) => link.content.as_ref(),
        }
    }

    /// The bytes of a regular file that is there.
    pub fn file(&self, id: NodeId) -> Option<&Content> {
        match self.body(id) {
            Body::File(content) if !self.is(id, Mark::Hidden) => Some(content),
            _ => None,
        }
    }

    /// In a finished tree, exactly a folder's children. While building, see [`Self::list`].
    pub fn children(&self, id: NodeId) -> &[NodeId] {
        match self.body(id) {
            Body::Folder(children) => children,
            _ => &[],
        }
    }

    /// A folder's children, hidden ones included.
    pub fn list(&self, id: NodeId) -> Vec<NodeId> {
        let mut children = self.children(id).to_vec();
        if self.untidy.contains(&id) {
            let mut seen = HashSet::new();
            children.retain(|&child| self.parent(child) == Some(id) && seen.insert(child));
        }
        children
    }

    /// A node and all below it, each folder before its children.
    pub fn subtree(&self, id: NodeId) -> Vec<NodeId> {
        let mut all = vec![id];
        let mut next = 0;
        while let Some(&node) = all.get(next) {
            all.extend(self.list(node));
            next += 1;
        }
        all
    }

    pub fn folders(&self, id: NodeId) -> Vec<NodeId> {
        let mut all = self.subtree(id);
        all.retain(|&node| self.is_folder(node));
        all
    }

    fn find(&self, parent: NodeId, name: &[u8], hidden: bool) -> Option<NodeId> {
        let matches = |&id: &NodeId| {
            self.node(id).parent == parent.0
                && self.name(id) == name
                && self.is(id, Mark::Hidden) == hidden
        };
        self.by_name.find(self.hasher.hash_one((parent.0, name)), matches).copied()
    }

    /// The child of exactly this name that is there.
    pub fn child(&self, parent: NodeId, name: &[u8]) -> Option<NodeId> {
        self.find(parent, name, false)
    }

    /// The child that was given this name, even if it now bears a stand-in.
    pub fn child_given(&self, parent: NodeId, name: &[u8], is_folder: bool) -> Option<NodeId> {
        self.child(parent, &stand_in(name, 1, is_folder))
    }

    /// The path of `id` from the folder `base`.
    pub fn path(&self, base: NodeId, id: NodeId) -> Vec<u8> {
        let mut names: Vec<_> = self
            .ancestry(id)
            .take_while(|&node| node != base)
            .map(|node| self.name(node))
            .collect();
        names.reverse();
        names.join(&b'/')
    }

    /// The same as text.
    pub fn relative(&self, base: NodeId, id: NodeId) -> String {
        String::from_utf8_lossy(&self.path(base, id)).into_owned()
    }

    /// The path from the topmost folder, which tells the user where a node was found.
    pub fn location(&self, id: NodeId) -> String {
        let top = self.ancestry(id).last().unwrap_or(id);
        self.real_path(id).map_or_else(|| self.relative(top, id), |path| path.display().to_string())
    }

    fn real_path(&self, id: NodeId) -> Option<PathBuf> {
        let source = self.ancestry(id).find(|node| self.boundaries.contains_key(node))?;
        let root = self.boundary(source)??;
        Some(if source == id { root.into() } else { root.join(self.relative(source, id)) })
    }

    pub(super) fn boundary(&self, id: NodeId) -> Option<Option<&Path>> {
        self.boundaries.get(&id).map(Option::as_deref)
    }

    /// The volumes and fragments of the packages that are spanned.
    pub fn spanned_parts(&self) -> impl Iterator<Item = (&Part, &PartId)> {
        let parts = self.packages.iter().flat_map(|package| &package.parts);
        parts.filter_map(|part| Some((part, part.id.as_ref()?)))
    }

    fn items(&self, id: NodeId) -> impl Iterator<Item = (&dyn Ledger, u32)> {
        let newest = self.notes.get(self.node(id).note as usize);
        std::iter::successors(newest, |note| self.notes.get(note.older as usize))
            .map(|note| (self.ledgers[note.ledger as usize].as_ref(), note.item))
    }

    pub fn claims(&self, id: NodeId) -> Vec<Claim> {
        self.items(id).flat_map(|(ledger, item)| ledger.claims(item)).collect()
    }

    /// Where two ledgers give a fact of one name, the one that spoke last holds.
    pub fn facts(&self, id: NodeId) -> Vec<Fact> {
        let mut seen = HashSet::new();
        let facts = self.items(id).flat_map(|(ledger, item)| ledger.facts(item));
        facts.filter(|fact| seen.insert(fact.name.clone())).collect()
    }

    pub fn probe(&self, id: NodeId, name: &str) -> Option<Box<dyn FnOnce() -> String + '_>> {
        self.items(id).find_map(|(ledger, _)| ledger.probe(name))
    }

    pub fn unlisted_fact(&self, id: NodeId, name: &str) -> Option<String> {
        self.items(id).find_map(|(ledger, item)| ledger.unlisted_fact(item, name))
    }
}

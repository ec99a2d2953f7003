//! What a mount shows at one time: a tree, its verdicts, and its inode numbers.
//!
//! A tree never changes. Attaching a part makes a new one, and a new scene takes the old one's place. An
//! entry that is in both keeps its inode number, so the kernel's handles go on working. If bytes that could
//! be read before would now be others, it gets a new number, and the old handles go stale.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{FileAttr, INodeNo};

use super::Settings;
use super::stat::Stats;
use crate::storage::{Content, Span, Store};
use crate::tree::{Body, Mark, NodeId, Tree};
use crate::verify::Verifier;

/// Without it, a request waits out a hashing thread's time slice whenever all cores are checking.
const CHECKS_NICENESS: i32 = 7;

pub(super) struct Scene {
    pub verifier: Verifier,
    pub stats: Stats,
    pub has_remote_sources: bool,
    /// The first scene has none: there an inode's number is its node's place in the walk, from 1.
    renumbered: Option<Inodes>,
}

struct Inodes {
    /// By the nodes' places in the walk.
    of_nodes: Vec<INodeNo>,
    nodes: HashMap<INodeNo, NodeId>,
    highest: u64,
}

/// Whether every byte that `old` had is at the same place in `new`.
fn extends(old: &Content, new: &Content) -> bool {
    let mut at = 0;
    let is_kept = |span: &Span| {
        at += span.len;
        let now = new.slice(at - span.len, span.len);
        match (&*span.store, now.spans()) {
            (Store::Absent(_), _) => true,
            // A part that has come back is another backing.
            (Store::Backing(_), [same]) => same.backing().is_some() && same.range() == span.range(),
            (Store::Memory(_), _) => {
                now.bytes(0, span.len as usize).ok()
                    == old.bytes(at - span.len, span.len as usize).ok()
            }
            (Store::Repeat(byte), [same]) => {
                matches!(*same.store, Store::Repeat(it) if it == *byte) && same.len == span.len
            }
            _ => false,
        }
    };
    (old.len() == new.len() || old.has_gaps())
        && (old.len() == 0 || old.spans().iter().all(is_kept))
}

impl Scene {
    pub fn new(tree: Arc<Tree>, settings: &Settings) -> Self {
        let has_remote_sources = tree.files(tree.root()).any(|(_, content)| content.is_remote());
        let stats = Stats::new(&tree, settings);
        let verifier = Verifier::with_niceness(tree, settings.jobs, CHECKS_NICENESS);
        Self { verifier, stats, has_remote_sources, renumbered: None }
    }

    pub fn tree(&self) -> &Tree {
        self.verifier.tree()
    }

    pub fn inode(&self, node: NodeId) -> INodeNo {
        let number = self.tree().number(node);
        self.renumbered.as_ref().map_or(INodeNo(number as u64 + 1), |it| it.of_nodes[number])
    }

    pub fn node(&self, inode: INodeNo) -> Option<NodeId> {
        match &self.renumbered {
            Some(inodes) => inodes.nodes.get(&inode).copied(),
            None => self.tree().numbered(usize::try_from(inode.0).ok()?.checked_sub(1)?),
        }
    }

    pub fn attr(&self, node: NodeId) -> FileAttr {
        self.stats.attr(self.tree(), node, self.inode(node))
    }

    /// The entry of this scene that `new`, in `folder` of `tree`, goes on from. A file whose name only a
    /// later part could tell is known by its recorded facts.
    fn forerunner(
        &self,
        tree: &Tree,
        (old_folder, folder): (NodeId, NodeId),
        new: NodeId,
    ) -> Option<NodeId> {
        let own = self.tree();
        let siblings = || own.children(old_folder).iter().copied();
        if tree.is(new, Mark::Hidden) {
            let first =
                own.children(old_folder).partition_point(|&it| own.name(it) < tree.name(new));
            return siblings()
                .skip(first)
                .take_while(|&it| own.name(it) == tree.name(new))
                .find(|&it| own.is(it, Mark::Hidden));
        }
        own.child(old_folder, tree.name(new)).or_else(|| {
            let first_fact =
                |tree: &Tree, node| tree.facts(node).pop().map(|it| (it.name, it.value));
            let facts: Vec<_> = tree.is(new, Mark::Mapped).then(|| tree.facts(new))?;
            let is_it = |old| {
                first_fact(own, old).is_some_and(|(name, value)| {
                    facts.iter().any(|it| it.name == name && it.value == value)
                })
            };
            siblings().find(|&old| {
                own.is(old, Mark::Mapped)
                    && tree.child(folder, own.name(old)).is_none()
                    && is_it(old)
            })
        })
    }

    /// The scene that follows this one.
    pub fn followed_by(&self, tree: Arc<Tree>, settings: &Settings) -> Self {
        let own = self.tree();
        let mut highest =
            self.renumbered.as_ref().map_or(own.span(own.root()).len() as u64, |it| it.highest);
        let (mut pairs, mut of_nodes, mut nodes) = (HashMap::new(), Vec::new(), HashMap::new());
        for &new in tree.walk(tree.root()) {
            let old = match tree.parent(new) {
                Some(folder) => {
                    pairs.get(&folder).and_then(|&old| self.forerunner(&tree, (old, folder), new))
                }
                None => Some(own.root()),
            };
            let old =
                old.filter(|&old| !nodes.contains_key(&self.inode(old))).filter(|&old| {
                    match (own.body(old), tree.body(new)) {
                        (Body::Folder(_), Body::Folder(_)) => true,
                        (Body::File(old), Body::File(new)) => extends(old, new),
                        (Body::Link(old), Body::Link(new)) => old.target == new.target,
                        _ => false,
                    }
                });
            highest += u64::from(old.is_none());
            let inode = old.map_or(INodeNo(highest), |old| self.inode(old));
            pairs.extend(old.map(|old| (new, old)));
            of_nodes.push(inode);
            nodes.insert(inode, new);
        }
        let next = Self {
            renumbered: Some(Inodes { of_nodes, nodes, highest }),
            ..Self::new(tree, settings)
        };
        next.verifier.inherit(&self.verifier, |old| next.node(self.inode(old)));
        next
    }

    /// Each entry that is shown here and is not the same in `other`, as its folder's inode and itself.
    pub fn entries_not_in<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (INodeNo, NodeId)> + 'a {
        let tree = self.tree();
        tree.walk(tree.root()).iter().filter(|&&node| !tree.is(node, Mark::Hidden)).filter_map(
            move |&node| {
                let folder = self.inode(tree.parent(node)?);
                let there = other
                    .node(folder)
                    .and_then(|folder| other.tree().child(folder, tree.name(node)));
                there
                    .is_none_or(|there| other.inode(there) != self.inode(node))
                    .then_some((folder, node))
            },
        )
    }
}

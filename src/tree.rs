//! The tree of folders and files, with what is claimed of them. Knows no format and no FUSE.

mod claims;
mod names;
mod node;
mod nodes;
mod report;
mod resolve;

use std::ops::{Deref, Range};

pub(crate) use claims::{Checksum, Claim, Expect, Fact, Ledger, Method, Notes, Scope};
pub(crate) use names::{is_usable_name, stem};
pub(crate) use node::{Body, Mark, Meta};
pub(crate) use nodes::{NodeId, Nodes};
pub(crate) use report::{Package, Part, Problem, Severity};
pub(crate) use resolve::{Resolver, Spelling};

/// Finished nodes: immutable, each folder sorted by name, and numbered in the order of a walk.
///
/// The numbers depend on the tree's shape alone, not on the order in which sources were given.
pub(crate) struct Tree {
    nodes: Nodes,
    walk: Vec<NodeId>,
    numbers: Vec<u32>,
}

const DETACHED: u32 = u32::MAX;

impl Tree {
    /// Keeps what lies below `root`. Problems and packages noted elsewhere move to the root.
    pub fn new(mut nodes: Nodes, root: NodeId) -> Self {
        nodes.detach(root);
        let mut walk = Vec::with_capacity(nodes.count());
        let mut numbers = vec![DETACHED; nodes.count()];
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            numbers[node.index()] = walk.len() as u32;
            walk.push(node);
            nodes.sort_children(node);
            pending.extend(nodes.children(node).iter().rev());
        }
        let rehome = |node: &mut NodeId| {
            if numbers[node.index()] == DETACHED {
                *node = root;
            }
        };
        nodes.problems.iter_mut().for_each(|problem| rehome(&mut problem.node));
        nodes.packages.iter_mut().for_each(|package| rehome(&mut package.node));
        nodes.packages.sort_by_key(|package| numbers[package.node.index()]);
        Self { nodes, walk, numbers }
    }

    pub fn root(&self) -> NodeId {
        self.walk[0]
    }

    /// A node's place in the walk; the root's is 0.
    pub fn number(&self, node: NodeId) -> usize {
        self.numbers[node.index()] as usize
    }

    pub fn numbered(&self, number: usize) -> Option<NodeId> {
        self.walk.get(number).copied()
    }

    /// The numbers of a node and of everything below it.
    pub fn span(&self, node: NodeId) -> Range<usize> {
        let last = std::iter::successors(Some(node), |&node| self.children(node).last().copied());
        self.number(node)..self.number(last.last().unwrap_or(node)) + 1
    }

    /// A node and everything below it, each folder before its children.
    pub fn walk(&self, node: NodeId) -> &[NodeId] {
        &self.walk[self.span(node)]
    }

    /// The files among them, with their bytes. Hidden ones are included.
    pub fn files(&self, node: NodeId) -> impl Iterator<Item = (NodeId, &crate::storage::Content)> {
        self.walk(node).iter().filter_map(|&node| Some((node, self.content(node)?)))
    }

    pub fn problems_below(&self, node: NodeId) -> impl Iterator<Item = &Problem> {
        let span = self.span(node);
        // A view may show one object several times, each with the object's problems.
        let mut said = std::collections::HashSet::new();
        self.problems
            .iter()
            .filter(move |it| span.contains(&self.number(it.node)) && said.insert(&it.text))
    }

    /// The path from the root, for people to read.
    pub fn display(&self, node: NodeId) -> String {
        self.relative(self.root(), node)
    }
}

impl Deref for Tree {
    type Target = Nodes;

    fn deref(&self) -> &Nodes {
        &self.nodes
    }
}

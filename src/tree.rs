//! The tree of folders and files, with what is claimed of them. Knows no format and no FUSE.

mod claims;
mod inspection;
mod keys;
mod litter;
mod mirror;
mod names;
mod node;
mod nodes;
mod patterns;
mod report;
mod resolve;

use std::ops::{Deref, Range};
use std::sync::Arc;

pub(crate) use claims::{ByteOrder, Checksum, Claim, Expect, Fact, Ledger, Method, Notes, Scope};
pub(crate) use inspection::Inspection;
pub(crate) use keys::mirror_keys;
pub(crate) use litter::is_litter;
pub(crate) use mirror::{meta_of, mirror};
pub(crate) use names::{is_usable_name, stem};
pub(crate) use node::{Body, Mark, Meta, NodeId};
pub(crate) use nodes::Nodes;
pub(crate) use patterns::{Patterns, escape_braces};
pub(crate) use report::{Composition, Need, Package, Part, PartId, Problem, Severity};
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
    /// Keeps what lies below `root`. Problems, inspections and packages noted elsewhere move to
    /// the root, so that leaving something out of a view cannot hide its faults.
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
        nodes.inspections.iter_mut().for_each(|(folder, _)| rehome(folder));
        nodes.inspections.sort_by_key(|(folder, _)| numbers[folder.index()]);
        let errors = nodes.problems.iter().filter(|problem| problem.severity.is_error());
        for node in errors.map(|problem| problem.node).collect::<Vec<_>>() {
            nodes.mark(node, Mark::Faulty);
        }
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

    /// The files among them, with their bytes: hidden ones too, but none that was left out.
    pub fn files(&self, node: NodeId) -> impl Iterator<Item = (NodeId, &crate::storage::Content)> {
        let wanted = self.walk(node).iter().filter(|&&node| !self.is(node, Mark::LeftOut));
        wanted.filter_map(|&node| Some((node, self.content(node)?)))
    }

    /// The inspections of the folders that have these numbers.
    pub fn inspections_in(&self, numbers: Range<usize>) -> &[(NodeId, Arc<dyn Inspection>)] {
        let place = |number| self.inspections.partition_point(|it| self.number(it.0) < number);
        &self.inspections[place(numbers.start)..place(numbers.end)]
    }

    /// A folder's own inspections.
    pub fn inspections_of(&self, folder: NodeId) -> &[(NodeId, Arc<dyn Inspection>)] {
        self.inspections_in(self.number(folder)..self.number(folder) + 1)
    }

    /// Leaves a file out of a check or a copy, for the reason that `why` marks.
    pub fn leave_out(&mut self, file: NodeId, why: Mark) {
        self.nodes.mark(file, Mark::LeftOut);
        self.nodes.mark(file, why);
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

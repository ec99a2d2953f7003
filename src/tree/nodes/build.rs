//! Making, moving and annotating nodes.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::DefaultHashBuilder;

use super::{LedgerId, NONE, Node, NodeId, Nodes, Note, name_of};
use crate::storage::Content;
use crate::tree::names::{is_usable_name, stand_in};
use crate::tree::{Body, Expect, Fact, Ledger, Mark, Meta, Notes, Problem, Severity};

/// Listed paths are kept for messages up to this length, which is also Linux's limit.
const LONGEST_PATH: usize = 4096;

impl Nodes {
    pub fn reserve(&mut self, more: usize) {
        let Self { nodes, names, hasher, by_name, .. } = self;
        by_name.reserve(more, |id| key_hash(&nodes[id.index()], names, hasher));
    }

    /// Makes a node that is in no folder yet.
    pub fn create(&mut self, body: Body, meta: Meta) -> NodeId {
        let (parent, note) = (NONE, NONE);
        self.nodes.push(Node { body, name_start: 0, name_len: 0, meta, parent, note, marks: 0 });
        NodeId(self.nodes.len() as u32 - 1)
    }

    pub fn add(&mut self, parent: NodeId, name: &[u8], body: Body, meta: Meta) -> NodeId {
        let id = self.create(body, meta);
        self.attach(parent, name, id);
        id
    }

    /// Adds an index file that was generated for a package.
    pub fn add_generated(
        &mut self,
        parent: NodeId,
        name: &str,
        text: String,
        like: Meta,
    ) -> NodeId {
        let body = Body::File(Content::memory(text));
        let id = self.add(parent, name.as_bytes(), body, like.derived(false));
        self.mark(id, Mark::Index);
        id
    }

    /// Moves a node into a folder. A name that is unusable or taken gets a stand-in.
    pub fn attach(&mut self, parent: NodeId, name: &[u8], id: NodeId) {
        self.detach(id);
        if self.is(id, Mark::Hidden) {
            return self.link(parent, &name[..name.len().min(LONGEST_PATH)], id);
        }
        if is_usable_name(name) && self.child(parent, name).is_none() {
            return self.link(parent, name, id);
        }
        let mut usable = stand_in(name, 1, self.is_folder(id));
        if let Some(holder) = self.child(parent, &usable) {
            let mut nth = self.clashes.get(&holder).copied().unwrap_or(1);
            while self.child(parent, &usable).is_some() {
                nth += 1;
                usable = stand_in(name, nth, self.is_folder(id));
            }
            self.clashes.insert(holder, nth);
        }
        self.link(parent, &usable, id);
        self.state(id, vec![Fact::new("reelfs.original_name", String::from_utf8_lossy(name))]);
    }

    fn link(&mut self, parent: NodeId, name: &[u8], id: NodeId) {
        let node = &mut self.nodes[id.index()];
        (node.name_start, node.name_len) = (self.names.len() as u64, name.len() as u16);
        node.parent = parent.0;
        self.names.extend_from_slice(name);
        let Self { nodes, names, hasher, by_name, .. } = self;
        let hash = |id: &NodeId| key_hash(&nodes[id.index()], names, hasher);
        by_name.insert_unique(hash(&id), id, hash);
        if let Body::Folder(children) = &mut self.nodes[parent.index()].body {
            children.push(id);
        }
    }

    /// Takes a node out of its folder, in constant time.
    pub fn detach(&mut self, id: NodeId) {
        let Some(parent) = self.parent(id) else { return };
        let hash = key_hash(self.node(id), &self.names, &self.hasher);
        if let Ok(entry) = self.by_name.find_entry(hash, |&other| other == id) {
            entry.remove();
        }
        self.nodes[id.index()].parent = NONE;
        self.untidy.insert(parent);
    }

    /// Takes a node out of its folder, and forgets all that was reported at and below it.
    pub fn discard(&mut self, id: NodeId) {
        self.detach(id);
        let gone: HashSet<_> = self.subtree(id).into_iter().collect();
        self.problems.retain(|problem| !gone.contains(&problem.node));
        self.inspections.retain(|(folder, _)| !gone.contains(folder));
        self.packages.retain(|package| !gone.contains(&package.node));
    }

    pub(in crate::tree) fn sort_children(&mut self, id: NodeId) {
        if self.is_folder(id) {
            let mut children = self.list(id);
            children.sort_by(|&a, &b| self.name(a).cmp(self.name(b)));
            self.nodes[id.index()].body = Body::Folder(children);
            self.untidy.remove(&id);
        }
    }

    /// The folder of this name in `parent`, made if there is none.
    pub fn folder(&mut self, parent: NodeId, name: &[u8]) -> NodeId {
        match self.child_given(parent, name, true).filter(|&child| self.is_folder(child)) {
            Some(folder) => folder,
            None => self.add(parent, name, Body::folder(), self.meta(parent)),
        }
    }

    /// Attaches a node at a path below `base`, making folders on the way.
    pub fn attach_at(&mut self, base: NodeId, path: &[u8], id: NodeId) {
        let mut names: Vec<_> = path.split(|&byte| byte == b'/').collect();
        let name = names.pop().unwrap_or_default();
        let parent = names.into_iter().fold(base, |parent, name| self.folder(parent, name));
        self.attach(parent, name, id);
    }

    /// The deepest folder on a path that is there, and the rest of the path.
    fn nearest<'a>(&self, base: NodeId, path: &'a [u8]) -> (NodeId, &'a [u8]) {
        let (mut parent, mut rest) = (base, path);
        while let Some(slash) = memchr::memchr(b'/', rest)
            && let Some(folder) = self.child(parent, &rest[..slash])
            && self.is_folder(folder)
        {
            (parent, rest) = (folder, &rest[slash + 1..]);
        }
        (parent, rest)
    }

    /// Attaches a node that is not to be shown, in the deepest of its folders that is.
    pub fn attach_hidden(&mut self, base: NodeId, path: &[u8], id: NodeId) {
        let (parent, rest) = self.nearest(base, path);
        self.mark(id, Mark::Hidden);
        self.attach(parent, rest, id);
    }

    /// The hidden node for a listed file that is not there. `whereabouts` completes "its bytes are …".
    pub fn gone(&mut self, base: NodeId, path: &[u8], size: u64, whereabouts: &str) -> NodeId {
        let (parent, rest) = self.nearest(base, path);
        self.find(parent, rest, true).unwrap_or_else(|| {
            let content = Content::absent(size.min(i64::MAX as u64), whereabouts);
            let id = self.create(Body::File(content), self.meta(parent));
            self.attach_hidden(parent, rest, id);
            id
        })
    }

    /// A second node with the same bytes, claims and facts, in no folder. A folder's is empty.
    pub fn duplicate(&mut self, id: NodeId) -> NodeId {
        let Node { meta, note, marks, .. } = *self.node(id);
        let body = if self.is_folder(id) { Body::folder() } else { self.body(id).clone() };
        let copy = self.create(body, meta);
        (self.nodes[copy.index()].note, self.nodes[copy.index()].marks) = (note, marks);
        copy
    }

    /// The same, as a regular file even if the original is a listed symlink.
    pub fn duplicate_file(&mut self, id: NodeId) -> NodeId {
        let copy = self.duplicate(id);
        if let Some(content) = self.content(id).cloned() {
            self.set_body(copy, Body::File(content));
        }
        copy
    }

    /// Has a file that is in no folder checked with `folder`, without showing it.
    pub fn attach_spare(&mut self, folder: NodeId, name: &str, id: NodeId) {
        self.mark(id, Mark::Hidden);
        self.mark(id, Mark::Spare);
        self.attach(folder, name.as_bytes(), id);
    }

    /// For a node that is not a folder.
    pub fn set_body(&mut self, id: NodeId, body: Body) {
        self.nodes[id.index()].body = body;
    }

    pub fn set_meta(&mut self, id: NodeId, meta: Meta) {
        self.nodes[id.index()].meta = meta;
    }

    pub fn mark(&mut self, id: NodeId, mark: Mark) {
        self.nodes[id.index()].marks |= mark as u16;
    }

    pub fn unmark(&mut self, id: NodeId, mark: Mark) {
        self.nodes[id.index()].marks &= !(mark as u16);
    }

    /// Declares a folder the top of a source or archive, which no listed symlink may lead out of.
    pub fn set_boundary(&mut self, id: NodeId, real_path: Option<PathBuf>) {
        self.boundaries.insert(id, real_path);
    }

    pub fn add_ledger(&mut self, ledger: Arc<dyn Ledger>) -> LedgerId {
        self.ledgers.push(ledger);
        LedgerId(self.ledgers.len() as u32 - 1)
    }

    /// Says that an item of a ledger is about this node.
    pub fn note(&mut self, id: NodeId, ledger: LedgerId, item: u32) {
        let older = std::mem::replace(&mut self.nodes[id.index()].note, self.notes.len() as u32);
        self.notes.push(Note { ledger: ledger.0, item, older });
    }

    pub fn add_notes(&mut self, id: NodeId, notes: Notes) {
        let ledger = self.add_ledger(Arc::new(notes));
        self.note(id, ledger, 0);
    }

    pub fn state(&mut self, id: NodeId, facts: Vec<Fact>) {
        self.add_notes(id, Notes { claims: Vec::new(), facts });
    }

    pub fn claim(&mut self, id: NodeId, origin: &str, expect: Expect) {
        self.add_notes(id, Notes { claims: vec![expect.by(&origin.into())], facts: Vec::new() });
    }

    /// Reports an index file that cannot be read. What it lists is unknown, so the file itself
    /// becomes uncheckable, which keeps its folder from being called verified.
    pub fn unreadable_index(&mut self, package: NodeId, file: NodeId, cause: &anyhow::Error) {
        self.error(package, format!("{}: {cause:#}", self.location(file)));
        self.claim(file, "its own content", Expect::Unusable(format!("{cause:#}")));
    }

    /// Reports a listed folder that is not there, on the deepest of its folders that is.
    pub fn missing_folder(&mut self, base: NodeId, path: &str) {
        let (parent, _) = self.nearest(base, path.as_bytes());
        self.mark(parent, Mark::Incomplete);
        self.error(parent, format!("{}: the listed folder {path} is missing", self.location(base)));
    }

    pub fn report(&mut self, node: NodeId, severity: Severity, text: String) {
        self.problems.push(Problem { node, severity, text });
    }

    pub fn warn(&mut self, node: NodeId, text: String) {
        self.report(node, Severity::Warning, text);
    }

    pub fn error(&mut self, node: NodeId, text: String) {
        self.report(node, Severity::Error, text);
    }

    /// Gives each problem the severity that `judge` chooses, once all the marks are made.
    pub fn judge_problems(&mut self, judge: impl Fn(&Self, &Problem) -> Severity) {
        let mut problems = std::mem::take(&mut self.problems);
        problems.iter_mut().for_each(|problem| problem.severity = judge(self, problem));
        self.problems = problems;
    }
}

fn key_hash(node: &Node, names: &[u8], hasher: &DefaultHashBuilder) -> u64 {
    hasher.hash_one((node.parent, name_of(node, names)))
}

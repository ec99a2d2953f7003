//! The arena of nodes, in which formats build.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::{DefaultHashBuilder, HashTable};
use jiff::Timestamp;

use super::names::{is_usable_name, stand_in};
use super::{Claim, Expect, Fact, Ledger, Notes, Package, Problem, Severity};
use crate::storage::Content;

const NONE: u32 = u32::MAX;
/// Listed paths are kept for messages up to this length, which is also Linux's limit.
const LONGEST_PATH: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(u32);

impl NodeId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy)]
pub(crate) struct LedgerId(u32);

#[derive(Clone)]
pub(crate) enum Body {
    Folder(Vec<NodeId>),
    File(Content),
    Link(Box<Link>),
}

#[derive(Clone)]
pub(crate) struct Link {
    pub target: Box<[u8]>,
    /// The target's bytes, once a manifest has listed the link as a file.
    pub content: Option<Content>,
}

impl Body {
    pub fn folder() -> Self {
        Self::Folder(Vec::new())
    }

    pub fn link(target: &[u8]) -> Self {
        Self::Link(Box::new(Link { target: target.into(), content: None }))
    }
}

/// A node's recorded time and permissions.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(2))]
pub(crate) struct Meta {
    seconds: i64,
    nanoseconds: i32,
    mode: u16,
}

impl Meta {
    pub fn new(modified: Timestamp, mode: Option<u16>) -> Self {
        let (seconds, nanoseconds) = (modified.as_second(), modified.subsec_nanosecond());
        // The bit above the permissions tells mode 000 from none recorded.
        Self { seconds, nanoseconds, mode: mode.map_or(0, |mode| mode & 0o777 | 0o1000) }
    }

    pub fn modified(self) -> Timestamp {
        Timestamp::new(self.seconds, self.nanoseconds).unwrap_or_default()
    }

    pub fn system_time(self) -> SystemTime {
        SystemTime::try_from(self.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// The permission bits, never set-id or sticky.
    pub fn mode(self) -> Option<u16> {
        (self.mode != 0).then_some(self.mode & 0o777)
    }

    /// For a node made from this one: the same time, and readable by the same people.
    pub fn derived(self, is_folder: bool) -> Self {
        let mode = self.mode().map(|mode| mode & 0o666);
        let search = |mode: u16| if is_folder { mode | (mode & 0o444) >> 2 } else { mode };
        Self::new(self.modified(), mode.map(search))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// Checked and reported but not shown, as a listed file that is gone. Its name may be a path.
    Hidden = 1,
    /// One of a package's own index files, which nothing is expected to list.
    Index = 2,
    /// An ignore pattern matches it.
    Ignored = 4,
    /// A folder whose files must keep their stored bytes, for the sake of outer checksums.
    Sealed = 8,
    /// A folder known to lack files that cannot be named.
    Incomplete = 16,
    /// A folder whose index cannot be read, so that what it should hold is unknown.
    Unindexed = 32,
}

#[derive(Clone)]
struct Node {
    body: Body,
    name_start: u64,
    name_len: u16,
    meta: Meta,
    parent: u32,
    /// The newest of its notes.
    note: u32,
    marks: u8,
}

/// A link in a node's list of ledger items. Lists only grow at the head, so copies share them.
struct Note {
    ledger: u32,
    item: u32,
    older: u32,
}

#[derive(Default)]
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
}

fn name_of<'a>(node: &Node, names: &'a [u8]) -> &'a [u8] {
    &names[node.name_start as usize..][..node.name_len.into()]
}

/// Reading.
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
        self.node(id).marks & mark as u8 != 0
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

    pub fn unlisted_fact(&self, id: NodeId, name: &str) -> Option<String> {
        self.items(id).find_map(|(ledger, item)| ledger.unlisted_fact(item, name))
    }
}

/// Building.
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

    pub(super) fn sort_children(&mut self, id: NodeId) {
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

    /// For a node that is not a folder.
    pub fn set_body(&mut self, id: NodeId, body: Body) {
        self.nodes[id.index()].body = body;
    }

    pub fn set_meta(&mut self, id: NodeId, meta: Meta) {
        self.nodes[id.index()].meta = meta;
    }

    pub fn mark(&mut self, id: NodeId, mark: Mark) {
        self.nodes[id.index()].marks |= mark as u8;
    }

    pub fn unmark(&mut self, id: NodeId, mark: Mark) {
        self.nodes[id.index()].marks &= !(mark as u8);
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

    pub fn warn(&mut self, node: NodeId, text: String) {
        self.problems.push(Problem { node, severity: Severity::Warning, text });
    }

    pub fn error(&mut self, node: NodeId, text: String) {
        self.problems.push(Problem { node, severity: Severity::Error, text });
    }
}

fn key_hash(node: &Node, names: &[u8], hasher: &DefaultHashBuilder) -> u64 {
    hasher.hash_one((node.parent, name_of(node, names)))
}

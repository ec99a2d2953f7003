//! The tree that is being built, and what the formats that work on it share.

use std::collections::HashSet;

use super::{Cover, Options};
use crate::format::mxf::MxfCache;
use crate::tree::{Mark, NodeId, Nodes};

/// Told of a scan as it goes: the source, the position reached, and the source's length.
pub(crate) type ScanProgress<'a> = &'a (dyn Fn(&str, u64, u64) + Sync);

pub(crate) struct Site<'a> {
    pub nodes: &'a mut Nodes,
    /// All that is to be explored lies below it.
    pub top: NodeId,
    pub options: &'a Options,
    pub progress: ScanProgress<'a>,
    pub cache: MxfCache,
    pub cover: Cover,
    /// The folders of packages that are shown byte for byte, so that nothing in them is opened.
    pub packaged: HashSet<NodeId>,
    /// Folders that keep their names even if they are alone.
    pub named: HashSet<NodeId>,
    /// In the movies view, the files that are shown only as parts of their playlists.
    pub played: HashSet<NodeId>,
}

impl<'a> Site<'a> {
    pub fn new(
        nodes: &'a mut Nodes,
        top: NodeId,
        options: &'a Options,
        progress: ScanProgress<'a>,
    ) -> Self {
        let (cover, packaged, named, played) = Default::default();
        let cache = MxfCache::new(options);
        Self { nodes, top, options, progress, cache, cover, packaged, named, played }
    }

    /// Whether a folder's children are what the user named.
    pub fn holds_sources(&self, folder: NodeId) -> bool {
        folder == self.top && !self.nodes.is(folder, Mark::Sealed)
    }

    /// Whether a node must stay as it is stored, for the sake of checksums that are outside it.
    pub fn is_sealed(&self, node: NodeId) -> bool {
        !self.options.recursive
            && (self.nodes.ancestry(node).any(|it| self.nodes.is(it, Mark::Sealed))
                || !self.nodes.claims(node).is_empty())
    }

    pub fn is_packaged(&self, node: NodeId) -> bool {
        self.nodes.ancestry(node).any(|it| self.packaged.contains(&it))
    }

    /// Whether a file, or one in a folder, may be replaced by what it holds.
    pub fn may_open(&self, node: NodeId) -> bool {
        self.options.recursive || !self.is_sealed(node) && !self.is_packaged(node)
    }
}

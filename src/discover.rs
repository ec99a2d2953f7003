//! From sources to a tree. It knows the formats only through their list.

mod build;
mod dock;
mod explore;
mod mirrored;
mod selection;
mod shard;
mod sniff;
mod views;

use std::path::PathBuf;

use anyhow::Result;

use crate::format::opening::ScanProgress;
pub(crate) use crate::format::opening::{ObjectFolders, Options, View};
use crate::tree::Tree;
pub(crate) use dock::{Dock, Entry, EntryKind, Homes, Unit};
pub(crate) use mirrored::{Mirrored, addresses, real_sources};
pub(crate) use selection::{Purpose, Selection, globs};
pub(crate) use shard::Shard;

pub(crate) fn open(
    sources: &[PathBuf],
    options: &Options,
    selection: &Selection,
    progress: ScanProgress<'_>,
) -> Result<Tree> {
    Mirrored::of(sources, options)?.open(options, selection, progress)
}

/// Opens sources that are already in memory, as the children of `top`.
#[cfg(any(fuzzing, test))]
pub(crate) fn open_nodes(
    nodes: crate::tree::Nodes,
    top: crate::tree::NodeId,
    options: &Options,
) -> Result<Tree> {
    Mirrored { nodes, top, folders: Vec::new() }.open(options, &Selection::default(), &|_, _, _| {})
}

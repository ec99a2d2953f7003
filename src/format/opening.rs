//! What a format does so that its packages are found and opened.
//!
//! The sources are first mirrored as plain files. Then each step below is taken by every format, in
//! the order of the list, before the next step begins. A format implements only the steps that it
//! needs. A *region* is the sources at first, and later each folder that a file was unpacked into;
//! the steps from `find` to `unpack` are taken again for those.

mod cover;
mod glimpse;
mod options;
mod showing;
mod site;
mod wrapper;

use std::path::{Path, PathBuf};

use anyhow::Result;

pub(crate) use cover::{Cover, Listed};
pub(crate) use glimpse::{Finding, Glimpse, Interest, Leftover, has_ending};
pub(crate) use options::{ObjectFolders, Options, View};
pub(crate) use showing::Showing;
pub(crate) use site::{ScanProgress, Site};
pub(crate) use wrapper::Wrapper;

use crate::tree::NodeId;

/// What a format knows without remembering anything. Files are looked at from several threads.
pub(crate) trait Format: Sync {
    /// What a source of this format is, as in "it is not …", unless it can be no source.
    fn source(&self) -> Option<&'static str>;

    fn opener(&self, options: &Options) -> Result<Box<dyn Opener>>;

    /// Replaces the paths of files that stand for their folders. The paths are real ones.
    fn settle_sources(&self, _paths: &mut Vec<PathBuf>) {}

    /// What to add to the refusal of the source at this path.
    fn advice(&self, _path: &Path) -> Option<String> {
        None
    }

    /// Whether a folder of this name holds only the format's own files, so that nobody need look.
    fn keeps_to_itself(&self, _folder: &[u8]) -> bool {
        false
    }

    /// How much reason a file's name and length give to read its start.
    fn interest(&self, _name: &[u8], _len: u64) -> Interest {
        Interest::None
    }

    /// What a file is, by its start. Any format's interest may have led to this.
    fn recognise(&self, _glimpse: &Glimpse<'_>) -> Option<Finding> {
        None
    }
}

/// A format at work on one tree.
pub(crate) trait Opener {
    /// Meets a folder that the user named, which was mirrored from `path`.
    fn receive(&mut self, _site: &mut Site<'_>, _source: NodeId, _path: &Path) {}

    /// Finds packages by the names of their index files. `folders` are all in the region, itself first.
    fn find(&mut self, _site: &mut Site<'_>, _folders: &[NodeId]) {}

    /// Joins files of a folder before they are looked into, and gives the files that it made.
    fn gather(&mut self, _site: &mut Site<'_>, _folder: NodeId) -> Vec<NodeId> {
        Vec::new()
    }

    /// Is given a file that this format recognised as its own.
    fn take(&mut self, _site: &mut Site<'_>, _region: NodeId, _file: NodeId) {}

    /// Acts on a region whose files have all been looked at.
    fn leave(&mut self, _site: &mut Site<'_>, _region: NodeId) {}

    /// Replaces files by folders, and gives those. `depth` is how often that was done to get here.
    fn unpack(&mut self, _site: &mut Site<'_>, _depth: usize) -> Vec<NodeId> {
        Vec::new()
    }

    /// Puts together the parts of packages, which may lie in different regions.
    fn join(&mut self, _site: &mut Site<'_>) -> Result<()> {
        Ok(())
    }

    /// Acts on the default view as it will be.
    fn finish(&mut self, _site: &mut Site<'_>) {}

    /// What to make of a file that the user named and that was not opened.
    fn leftover(&self, _site: &Site<'_>, _glimpse: &Glimpse<'_>) -> Option<Leftover> {
        None
    }

    /// Adds its packages to the view that the options ask for, if that is not the default one.
    fn show(&mut self, _site: &mut Site<'_>, _showing: &mut Showing) {}
}

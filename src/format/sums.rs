//! Checksum lists and sidecars, as `md5sum`, `shasum`, BSD's `md5` and `openssl` write them.

mod apply;
mod lines;
mod names;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;

use super::opening::{Format, Glimpse, Leftover, Opener, Options, Site};
use crate::tree::{Mark, NodeId};
use names::ListName;

pub(super) struct Sums;

impl Format for Sums {
    fn source(&self) -> Option<&'static str> {
        Some("a checksum list")
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::new(Self))
    }

    /// Lists that are given by themselves stand for their folders. Among other sources, they are
    /// about those.
    fn settle_sources(&self, paths: &mut Vec<PathBuf>) {
        let is_list = |path: &PathBuf| {
            path.is_file()
                && path.file_name().is_some_and(|it| ListName::of(it.as_bytes()).is_some())
        };
        if paths.iter().all(is_list) {
            for path in paths {
                path.pop();
            }
        }
    }
}

impl Opener for Sums {
    fn find(&mut self, site: &mut Site<'_>, folders: &[NodeId]) {
        folders.iter().for_each(|&folder| apply::in_folder(site, folders[0], folder));
    }

    fn leftover(&self, site: &Site<'_>, glimpse: &Glimpse<'_>) -> Option<Leftover> {
        ListName::of(glimpse.name()).map(|_| match site.nodes.is(glimpse.file, Mark::Index) {
            true => Leftover::Shown,
            false => Leftover::Refused("it is named as a checksum list, and holds none"),
        })
    }
}

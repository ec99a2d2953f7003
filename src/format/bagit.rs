//! BagIt bags (RFC 8493, and version 0.97 before it).

mod bag;
mod tag_files;

use std::path::PathBuf;

use anyhow::Result;

use super::opening::{Format, Opener, Options, Site};
use crate::tree::NodeId;

const DECLARATION: &str = "bagit.txt";

pub(super) struct BagIt;

impl Format for BagIt {
    fn source(&self) -> Option<&'static str> {
        Some("a BagIt bag")
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::new(Self))
    }

    fn settle_sources(&self, paths: &mut Vec<PathBuf>) {
        for path in paths.iter_mut().filter(|path| path.ends_with(DECLARATION) && path.is_file()) {
            path.pop();
        }
    }
}

impl Opener for BagIt {
    fn find(&mut self, site: &mut Site<'_>, folders: &[NodeId]) {
        folders.iter().for_each(|&folder| bag::open(site, folder));
    }
}

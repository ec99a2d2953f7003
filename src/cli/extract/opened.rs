//! What `extract` copies from: its sources, and any parts that earlier runs left in the destination.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cli::progress::scan_progress;
use crate::cli::{sources, stream};
use crate::discover::{Mirrored, Options, Selection, View, addresses, real_sources};
use crate::ops::extract::{Extraction, Inventory, Shelf};
use crate::ops::real_path;
use crate::storage::Spool;
use crate::tree::Tree;

pub(super) struct Opened {
    pub inventory: Inventory,
    pub tree: Tree,
    pub spool: Option<Spool>,
    pub shelf: Option<Shelf>,
}

impl Opened {
    /// `will_compare` if the sources are to be listed again after the copy.
    pub fn new(
        sources: &[PathBuf],
        destination: &Path,
        (options, selection): (&Options, &Selection),
        will_compare: bool,
    ) -> Result<Self> {
        let (inventory, tree, spool, mirrored) = match stream::among(sources)? {
            Some(stream) => {
                let (tree, spool, mirrored) =
                    stream::open(stream, Some(&real_path(destination)?), options, selection)?;
                (Inventory::default(), tree, Some(spool), Some(mirrored))
            }
            None => {
                let mut inventory = Inventory::take(real_sources(sources)?, &selection.ignore);
                for address in addresses(sources).iter().filter(|_| will_compare) {
                    inventory.add_remote(address, &options.login);
                }
                (inventory, sources::open_chosen(sources, options, selection)?, None, None)
            }
        };
        let destination = Extraction::check_destination(&inventory, destination)?;
        let mirror = || mirrored.map_or_else(|| Mirrored::of(sources, options), Ok);
        let shelved = match options.view == View::Files && !options.is_for_sealing {
            true => {
                Shelf::open(&destination, &tree, mirror, (options, selection), &scan_progress())?
            }
            false => None,
        };
        let (shelf, joined) = shelved.unzip();
        Ok(Self { inventory, tree: joined.unwrap_or(tree), spool, shelf })
    }
}

//! Copies a tree out, checking each file in the same pass.
//!
//! `destination` first makes the folders and finds each file a place. `copy` then does the files, in
//! parallel, and `history` brings ASC MHL chains up to date once their manifests are there.

mod copy;
mod destination;
mod history;
mod inventory;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::{Progress, keep_out_of, real_path, total_len};
use crate::digest::Digest;
use crate::parallel;
use crate::storage::{Existing, Folder};
use crate::tree::{Mark, NodeId, Tree};
use crate::verify::{Digests, Verdict};
use copy::Copier;
pub(crate) use copy::READ_BACK;
use destination::Destination;
pub(crate) use inventory::Inventory;

pub(crate) struct Extraction<'a> {
    pub inventory: &'a Inventory,
    pub destination: &'a Path,
    pub existing: Existing,
    /// Keep a file that fails its check, with `.failed` added to its name.
    pub keep_failed: bool,
    /// Hold each copy, as its medium gives it, to the bytes that were read from the source.
    pub read_back: bool,
    /// The copy is to be sealed, so a history that it has may be added to.
    pub will_seal: bool,
    pub jobs: usize,
}

pub(crate) enum Action {
    Copied,
    /// It was there already, and right.
    Skipped,
    /// It failed, or could not be read.
    Withheld,
    KeptAsFailed,
    /// It could not be written, for this reason.
    Refused(String),
}

pub(crate) struct Extracted {
    pub node: NodeId,
    pub verdict: Verdict,
    pub action: Action,
    /// Those of a copy that was read back and found right.
    digests: Option<Digests>,
}

impl Extracted {
    fn new(node: NodeId, verdict: Verdict, action: Action) -> Self {
        Self { node, verdict, action, digests: None }
    }

    fn refused(tree: &Tree, node: NodeId, cause: &anyhow::Error) -> Self {
        let verdict = Verdict::before_reading(tree, node, &tree.claims(node));
        Self::new(node, verdict, Action::Refused(format!("{cause:#}")))
    }

    /// The digest that its copy was read back with.
    pub fn read_back(&self) -> Option<Digest> {
        self.digests.as_ref().filter(|_| self.is_there())?.whole(READ_BACK)
    }

    pub fn is_there(&self) -> bool {
        matches!(self.action, Action::Copied | Action::Skipped)
    }
}

impl Extraction<'_> {
    /// Gives `report` each file and symlink as it is finished. If the copy is to be sealed, gives
    /// the digests of its files, by their paths.
    pub fn run(
        &self,
        tree: &Tree,
        progress: &dyn Progress,
        report: &(dyn Fn(&Extracted) + Sync),
    ) -> Result<HashMap<Vec<u8>, Digests>> {
        keep_out_of(&self.inventory.sources, self.destination)?;
        let real = real_path(self.destination)?;
        ensure!(!self.inventory.contains(&real), "{} is {}", real.display(), destination::OWN);
        let destination = Destination::prepare(tree, Folder::create(&real)?, self);
        let wanted = tree.walk(tree.root())[1..].iter().filter(|&&it| !tree.is(it, Mark::LeftOut));
        let (folders, files): (Vec<NodeId>, Vec<_>) = wanted.partition(|&&it| tree.is_folder(it));
        let (chains, files): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|&file| destination.chain_update(file).is_some());
        progress.expect(total_len(tree, files.iter().copied()));

        let copier = Copier::new(self, tree, &destination, progress);
        let (lacking, digests) = (Mutex::new(HashSet::new()), Mutex::new(HashMap::new()));
        let finish = |node, result: Result<Extracted>| {
            let done = result.unwrap_or_else(|cause| Extracted::refused(tree, node, &cause));
            report(&done);
            if !done.is_there() {
                lacking.lock().extend(tree.parent(node));
            } else if let Some(known) = done.digests.filter(|_| self.will_seal) {
                digests.lock().insert(tree.path(tree.root(), node), known);
            }
        };
        parallel::map(&files, self.jobs, |&node| finish(node, copier.extract(node)));
        for chain in chains {
            let has_manifests = tree.parent(chain).is_some_and(|it| !lacking.lock().contains(&it));
            finish(chain, copier.update_chain(chain, has_manifests));
        }
        // Last and deepest first, since making anything in a folder changes its time.
        for &node in folders.iter().rev() {
            match destination.folder(node) {
                Ok(folder) => copier.stamp(folder.handle(), node, 0o700),
                Err(cause) => report(&Extracted::refused(tree, node, &cause)),
            }
        }
        rustix::fs::syncfs(destination.folder(tree.root())?.handle())
            .with_context(|| format!("cannot write {}", self.destination.display()))?;
        Ok(digests.into_inner())
    }
}

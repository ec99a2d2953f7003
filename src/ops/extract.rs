//! Copies a tree out, checking each file in the same pass.
//!
//! `destination` first makes the folders and finds each file a place. `copy` then does the files, in
//! parallel, and `history` brings ASC MHL chains up to date once their manifests are there.

mod copy;
mod destination;
mod history;
mod inventory;
mod shelf;

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::{Progress, keep_out_of, real_path, total_len};
use crate::digest::Digest;
use crate::parallel;
use crate::storage::{Access, Existing, Folder};
use crate::tree::{Mark, NodeId, Problem, Tree};
use crate::verify::{Digests, Plan, Verdict};
use copy::Copier;
pub(crate) use copy::READ_BACK;
use destination::Destination;
pub(crate) use inventory::Inventory;
pub(crate) use shelf::{Fates, Shelf, fate};

pub(crate) struct Extraction<'a> {
    pub inventory: &'a Inventory,
    pub destination: &'a Path,
    pub existing: Existing,
    /// Files that may be replaced in any case.
    pub outdated: HashSet<NodeId>,
    /// Keep a file that fails its check, with `.failed` added to its name.
    pub keep_failed: bool,
    /// Hold each copy, as its medium gives it, to the bytes that were read from the source.
    pub read_back: bool,
    /// The copy is to be sealed, so a history that it has may be added to.
    pub will_seal: bool,
    /// `None` leaves it to each medium.
    pub jobs: Option<NonZeroUsize>,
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

    /// Whether its verdict is about the source. One that was skipped may have had only its copy read.
    pub fn tells_of_source(&self) -> bool {
        !matches!(self.action, Action::Skipped) || self.verdict.signature.is_some()
    }

    pub fn is_there(&self) -> bool {
        matches!(self.action, Action::Copied | Action::Skipped)
    }
}

type ByPath = HashMap<Vec<u8>, Digests>;

impl Extraction<'_> {
    /// Refuses a destination that lies in a source, and gives its real path.
    pub fn check_destination(inventory: &Inventory, destination: &Path) -> Result<PathBuf> {
        keep_out_of(&inventory.sources, destination)?;
        let real = real_path(destination)?;
        ensure!(!inventory.contains(&real), "{} is {}", real.display(), destination::OWN);
        Ok(real)
    }

    /// Gives `report` each file and symlink as it is finished. If the copy is to be sealed, gives
    /// the digests of its files, by their paths. Also gives what was found wrong between the files.
    pub fn run(
        &self,
        tree: &Tree,
        progress: &dyn Progress,
        report: &(dyn Fn(&Extracted) + Sync),
    ) -> Result<(ByPath, Vec<Problem>)> {
        let real = Self::check_destination(self.inventory, self.destination)?;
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
        let (Plan { queues, escort }, findings) =
            (Plan::new(tree, tree.root(), false), Mutex::new(Vec::new()));
        let visit = |&node: &NodeId| match tree.content(node) {
            Some(_) if destination.chain_update(node).is_some() => {}
            Some(content) => {
                escort.before(content, Access::Check);
                finish(node, copier.extract(node));
                escort.after(content, Access::Check);
            }
            None if !tree.is_folder(node) => finish(node, copier.extract(node)),
            None => {
                let found = tree
                    .inspections_of(node)
                    .iter()
                    .flat_map(|it| it.1.run(Access::Check, &|| true));
                let found: Vec<_> =
                    found.map(|(severity, text)| Problem { node, severity, text }).collect();
                findings.lock().extend(found);
            }
        };
        let of_media = queues
            .iter()
            .map(|it| (it.medium.readers(), it.stops.iter().map(|it| it.node).collect()));
        let mut lists: Vec<(usize, Vec<_>)> = of_media.collect();
        // A symlink has no bytes, and so no place in the plan.
        lists.push((1, files.into_iter().filter(|&it| tree.content(it).is_none()).collect()));
        if let Some(jobs) = self.jobs {
            lists = vec![(jobs.get(), lists.into_iter().flat_map(|it| it.1).collect())];
        }
        parallel::map(&lists, lists.len(), |(readers, nodes)| {
            drop(parallel::map(nodes, *readers, visit))
        });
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
        Ok((digests.into_inner(), findings.into_inner()))
    }
}

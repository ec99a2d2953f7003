//! Extracts a spanned package one medium at a time.
//!
//! A run that lacks some parts leaves a `record` of each one that it had, in a hidden folder of the
//! destination. A later run opens its own parts together with those, and so sees the whole package. The
//! earlier parts' bytes then come from the pieces that were kept, and from the files that were copied.
//! Nothing is taken on trust: the run that has all the parts checks every file, and clears the folder.

mod record;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::Extracted;
use crate::discover::{Dock, Mirrored, Options, Selection};
use crate::format::opening::ScanProgress;
use crate::storage::{Existing, Folder, PARTIAL, Span, Spool, open_file};
use crate::tree::{Body, Claim, Mark, NodeId, Nodes, Tree};
use crate::verify::State;
use record::Record;

const SHELF: &str = ".reelfs-parts";
/// What the shelf is called while it is being cleared.
const CLEARED: &str = ".reelfs-parts-cleared";
const LOCK: &str = "lock";
/// The paths of the generated files that earlier runs made, each ended by NUL.
const GENERATED: &str = "generated";

pub(crate) struct Shelf {
    destination: PathBuf,
    folder: Folder,
    _lock: File,
    dock: Dock,
    /// Those that this run draws on, and those that its own parts may replace.
    recalled: Vec<Record>,
    rivals: Vec<Record>,
    /// Those that are of other packages, and must stay.
    others: Vec<Record>,
    /// This run takes only some files.
    is_choosy: bool,
    /// The generated files that are there from an earlier run, and may be out of date.
    pub outdated: HashSet<NodeId>,
}

/// What became of each file: whether it is in the destination, and its state.
pub(crate) type Fates = HashMap<NodeId, (bool, State)>;

pub(crate) fn fate(it: &Extracted) -> (NodeId, (bool, State)) {
    (it.node, (it.is_there(), it.verdict.state))
}

fn lacks_parts(nodes: &Nodes) -> bool {
    nodes.spanned_parts().any(|(part, _)| part.source.is_none())
}

fn is_recalled(tree: &Tree, file: NodeId) -> bool {
    tree.content(file).is_some_and(|it| {
        !it.has_gaps()
            && it.backings().count() > 0
            && it.backings().all(|it| it.as_held().is_some_and(|it| it.is_recalled()))
    })
}

fn lock(folder: &Folder) -> Result<File> {
    let path = folder.path().join(LOCK);
    let file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .with_context(|| path.display().to_string())?;
    // Where locks do not work, no other run gets one either.
    if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
        bail!(
            "{}: another run is extracting a part there; run this one after it",
            folder.path().display()
        );
    }
    Ok(file)
}

/// Lets files that a finished extraction left in the destination stand for those that this run lacks, if all
/// are there and have checksums. So giving one medium again does not start the whole over.
fn adopt_finished(nodes: &mut Nodes, root: NodeId, destination: &Path) -> Option<()> {
    let all = nodes.subtree(root);
    all.iter()
        .all(|&it| !nodes.is(it, Mark::Incomplete) && !nodes.is(it, Mark::Unindexed))
        .then_some(())?;
    let lacking = all.into_iter().filter(|&it| nodes.content(it).is_some_and(|it| it.has_gaps()));
    let copy = |file| {
        nodes.claims(file).iter().filter_map(Claim::checksum).find(|it| it.is_plain())?;
        let path = destination.join(OsStr::from_bytes(&nodes.path(root, file)));
        let len = nodes.file(file).filter(|it| it.is_only_awaited())?.len();
        path.symlink_metadata().ok().filter(|it| it.is_file() && it.len() == len)?;
        Some((file, open_file(&path).ok()?))
    };
    let copies: Vec<_> =
        lacking.map(copy).collect::<Option<_>>().filter(|it: &Vec<_>| !it.is_empty())?;
    copies.into_iter().for_each(|(file, copy)| nodes.set_body(file, Body::File(copy)));
    let parts = nodes.packages.iter_mut().flat_map(|package| &mut package.parts);
    let answered: HashSet<_> = parts
        .filter_map(|part| part.id.take_if(|_| part.source.is_none()).and(part.complaint.take()))
        .collect();
    nodes.problems.retain(|problem| !answered.contains(&problem.text));
    Some(())
}

impl Shelf {
    /// `plain` is what the sources give by themselves. `None` if that is all that there is to extract.
    pub fn open(
        destination: &Path,
        plain: &Tree,
        mirror: impl FnOnce() -> Result<Mirrored>,
        (options, selection): (&Options, &Selection),
        progress: ScanProgress<'_>,
    ) -> Result<Option<(Self, Tree)>> {
        // A run was killed as it finished.
        let _ = fs::remove_dir_all(destination.join(CLEARED));
        let own: Vec<_> = plain
            .spanned_parts()
            .filter(|it| it.0.source.is_some())
            .map(|it| it.1.clone())
            .collect();
        if own.is_empty() || !lacks_parts(plain) && !destination.join(SHELF).exists() {
            return Ok(None);
        }
        let parent = Folder::create(destination)?;
        Spool::sweep(&parent)?;
        let folder = parent.subfolder(SHELF.as_ref())?;
        let (lock, mut others) = (lock(&folder)?, Vec::new());
        for name in folder
            .names()?
            .iter()
            .filter(|it| ![".", "..", LOCK, GENERATED].map(OsStr::new).contains(&it.as_os_str()))
        {
            match name.as_bytes().starts_with(PARTIAL.as_bytes()) {
                true => drop(fs::remove_dir_all(folder.path().join(name))),
                false => others.extend(Record::read(&folder.path().join(name))?),
            }
        }
        others.sort_by(|a, b| a.path.cmp(&b.path));
        let rivals: Vec<_> =
            others.extract_if(.., |it| it.parts.iter().all(|id| own.contains(id))).collect();
        let (mut packages, mut recalled): (HashSet<_>, _) =
            (own.iter().map(|id| id.package.clone()).collect(), Vec::<Record>::new());
        // A tape may end one object and begin the next.
        while let Some(nth) =
            others.iter().position(|it| it.parts.iter().any(|id| packages.contains(&id.package)))
        {
            let record = others.remove(nth);
            packages.extend(record.parts.iter().map(|id| id.package.clone()));
            recalled.push(record);
        }

        let mut dock = Dock::new(mirror()?, plain, options, true);
        rivals.iter().chain(&recalled).for_each(|record| record.tell_homes(&mut dock.homes));
        recalled.iter().try_for_each(|record| record.recall(&mut dock, destination))?;
        let is_first = recalled.is_empty() && rivals.is_empty();
        let amend = |nodes: &mut Nodes, root| {
            is_first.then(|| adopt_finished(nodes, root, destination));
        };
        let mut tree = dock.open(selection, progress, amend)?;
        let mut this = Self {
            destination: destination.into(),
            folder,
            _lock: lock,
            dock,
            recalled,
            rivals,
            others,
            is_choosy: !selection.only.is_empty(),
            outdated: HashSet::new(),
        };
        this.note_generated(&tree)?;
        if lacks_parts(&tree) {
            // The last run checks them, so those between need not.
            let is_done =
                |&file: &NodeId| is_recalled(&tree, file) && this.path_of(&tree, file).exists();
            let done: Vec<_> = tree.files(tree.root()).map(|it| it.0).filter(is_done).collect();
            done.into_iter().for_each(|file| tree.leave_out(file, Mark::Done));
        }
        Ok(Some((this, tree)))
    }

    fn path_of(&self, tree: &Tree, file: NodeId) -> PathBuf {
        self.destination.join(OsStr::from_bytes(&tree.path(tree.root(), file)))
    }

    /// A package's generated index files change as its parts come, so a run may replace an earlier run's.
    fn note_generated(&mut self, tree: &Tree) -> Result<()> {
        let mut list = fs::read(self.folder.path().join(GENERATED)).unwrap_or_default();
        for (file, _) in tree.files(tree.root()).filter(|it| {
            tree.is(it.0, Mark::Index) && !it.1.has_gaps() && it.1.backings().count() == 0
        }) {
            let path = tree.path(tree.root(), file);
            if list.split(|&byte| byte == 0).any(|it| it == path) {
                self.outdated.insert(file);
            } else if self.path_of(tree, file).symlink_metadata().is_err() {
                list.extend(path.into_iter().chain([0]));
            }
        }
        self.folder.write(GENERATED.as_ref(), &list, Existing::Replace)
    }

    /// Clears what is no longer needed if all `is_well`, and else keeps this run's parts. Gives what to say.
    pub fn close(self, tree: &Tree, fates: &Fates, is_well: bool) -> Result<Vec<String>> {
        if is_well && !self.has_pieces_of_files_left_out(tree) {
            return self.clear(tree).map(|()| Vec::new());
        }
        for unit in self.dock.units().iter().filter(|unit| !unit.carrier.is_recalled()) {
            let rivals: Vec<_> = self
                .rivals
                .iter()
                .filter(|it| it.parts.iter().all(|id| unit.parts.contains(id)))
                .collect();
            Record::write(
                &self.folder,
                &self.dock,
                unit,
                (tree, fates),
                &self.destination,
                &rivals,
            )?;
        }
        let mut needed: BTreeSet<_> = tree
            .spanned_parts()
            .filter(|it| it.0.source.is_none())
            .map(|it| it.0.name.clone())
            .collect();
        let copies: HashSet<_> = self.recalled.iter().flat_map(Record::copies).collect();
        let mut doubted = BTreeSet::new();
        for (&file, &(_, state)) in fates.iter().filter(|it| it.1.1.is_bad()) {
            let Some(content) = tree.content(file).filter(|it| !it.has_gaps()) else { continue };
            let is_lost = state == State::Missing;
            let parts = content.held().filter(|it| it.is_recalled() || !is_lost);
            (if is_lost { &mut needed } else { &mut doubted })
                .extend(parts.filter_map(|it| Some(it.carrier()?.name())));
            // Its checksums came only now, or it has been changed since.
            if state == State::Failed
                && is_recalled(tree, file)
                && copies.contains(&tree.path(tree.root(), file))
            {
                self.disown(&self.path_of(tree, file));
            }
        }
        let list =
            |names: BTreeSet<String>| (!names.is_empty()).then(|| Vec::from_iter(names).join(", "));
        let lines = [
            list(doubted).map(|it| {
                format!(
                    "Bytes from {it} are in files that are not well; another copy can be given."
                )
            }),
            list(needed).map(|it| format!("Still needed: {it}.")),
            Some(format!("What is unfinished waits in {}.", self.folder.path().display())),
        ];
        Ok(lines.into_iter().flatten().collect())
    }

    /// Whether clearing would lose what an earlier run kept of a file that this one was not asked for.
    fn has_pieces_of_files_left_out(&self, tree: &Tree) -> bool {
        let is_kept = |span: &Span| {
            let held = span.backing().and_then(|it| it.as_held()).filter(|it| it.is_recalled());
            held.is_some_and(|it| it.recall(span.range()).is_some())
        };
        let is_unfinished = |&&file: &&NodeId| {
            tree.is(file, Mark::LeftOut)
                && !tree.is(file, Mark::Index)
                && !self.path_of(tree, file).exists()
        };
        let mut files = tree.walk(tree.root()).iter().filter(is_unfinished);
        self.is_choosy
            && files.any(|&it| tree.content(it).is_some_and(|it| it.spans().iter().any(is_kept)))
    }

    fn disown(&self, path: &Path) {
        let failed = path.with_added_extension("failed");
        if failed.symlink_metadata().is_err() && fs::rename(path, &failed).is_ok() {
            log::warn!("an earlier run's copy fails its check, and is now {}", failed.display());
        }
    }

    fn clear(self, tree: &Tree) -> Result<()> {
        // An earlier run may have had to guess a name. The same bytes have their right one now.
        let paths: HashSet<_> =
            tree.files(tree.root()).map(|it| self.path_of(tree, it.0)).collect();
        let mut misnamed = BTreeSet::new();
        for (_, content) in tree.files(tree.root()).filter(|it| !tree.is(it.0, Mark::Hidden)) {
            let kept =
                content.spans().iter().filter_map(|it| it.backing()?.as_held()?.recall(it.range()));
            misnamed.extend(kept.flat_map(|it| {
                it.backings().map(|it| PathBuf::from(it.name())).collect::<Vec<_>>()
            }));
        }
        let copies = self.recalled.iter().flat_map(Record::copies);
        let copies: HashSet<_> =
            copies.map(|it| self.destination.join(OsStr::from_bytes(&it))).collect();
        misnamed.retain(|path| copies.contains(path) && !paths.contains(path));

        let cleared = self.destination.join(CLEARED);
        let all = match self.others.is_empty() {
            true => vec![self.folder.path()],
            false => self.recalled.iter().chain(&self.rivals).map(|it| it.path.as_path()).collect(),
        };
        // Its name goes first, so that a kill leaves it whole or not at all.
        for path in all {
            let removed = fs::rename(path, &cleared).and_then(|()| fs::remove_dir_all(&cleared));
            removed.with_context(|| format!("cannot remove {}", path.display()))?;
        }
        misnamed.iter().for_each(|path| drop(fs::remove_file(path)));
        Ok(())
    }
}

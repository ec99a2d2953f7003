//! Copies one file or symlink, or finds that it is there already.

use std::ffi::OsStr;
use std::fs::{self, File, FileTimes, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Once;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{AtFlags, Timespec, Timestamps, symlinkat, unlinkat, utimensat};

use super::destination::{Destination, collision};
use super::history::ChainUpdate;
use super::{Action, Extracted, Extraction};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::ops::{Progress, total_len};
use crate::storage::{Existing, Folder, Staged, medium, open_file};
use crate::tree::{Body, Claim, Mark, Meta, NodeId, Nodes, Notes, Tree};
use crate::verify::{Check, Outcome, State, Verdict, check_and_pass_on};

/// What a copy is held to its source by, and then sealed with.
pub(crate) const READ_BACK: Algorithm = Algorithm::Xxh128;
const DIFFERS: &str = "it exists and differs; use --overwrite to replace it";

pub(super) struct Copier<'a> {
    extraction: &'a Extraction<'a>,
    tree: &'a Tree,
    destination: &'a Destination<'a>,
    progress: &'a dyn Progress,
    warning_of_times: Once,
}

/// What was found at a file's name.
enum Found {
    /// All that there is to do: it is right, or the source has nothing better.
    Settled(Extracted),
    Different(anyhow::Error),
}

fn digest_on_medium(file: &File) -> std::io::Result<Digest> {
    let mut hasher = Hasher::new(READ_BACK);
    medium::read_back(file, |block| hasher.update(block)).map(|()| hasher.finish())
}

fn is_sound(outcome: &Outcome) -> bool {
    outcome.digests.is_some() && outcome.verdict.state != State::Failed
}

impl<'a> Copier<'a> {
    pub fn new(
        extraction: &'a Extraction<'a>,
        tree: &'a Tree,
        destination: &'a Destination<'a>,
        progress: &'a dyn Progress,
    ) -> Self {
        Self { extraction, tree, destination, progress, warning_of_times: Once::new() }
    }

    /// Not every filesystem keeps modes and times, and the bytes are what counts.
    pub fn stamp(&self, file: &File, node: NodeId, at_least: u16) {
        let mode = self.tree.mode(node) | at_least;
        let _ = file.set_permissions(Permissions::from_mode(mode.into()));
        // exfat-fuse, for one, sets neither time unless it is given both.
        let time = self.tree.meta(node).system_time();
        let _ = file.set_times(FileTimes::new().set_accessed(time).set_modified(time));
        let kept = file.metadata().and_then(|metadata| metadata.modified()).unwrap_or(time);
        let error = kept.duration_since(time).unwrap_or_else(|early| early.duration());
        // FAT counts in steps of two seconds.
        if error > Duration::from_secs(2) {
            let name = self.tree.display(node);
            self.warning_of_times.call_once(|| {
                log::warn!(
                    "the destination does not keep the time of {name}, and perhaps of others"
                );
            });
        }
    }

    fn more(&self) -> &'static [Algorithm] {
        if self.extraction.read_back { &[READ_BACK] } else { &[] }
    }

    fn folder_of(&self, node: NodeId) -> Result<Folder> {
        self.destination.folder(self.tree.parent(node).unwrap_or(node))
    }

    pub fn extract(&self, node: NodeId) -> Result<Extracted> {
        let is_outdated = self.extraction.outdated.contains(&node);
        self.extract_with(
            node,
            if is_outdated { Existing::Replace } else { self.extraction.existing },
        )
    }

    fn extract_with(&self, node: NodeId, existing: Existing) -> Result<Extracted> {
        let tree = self.tree;
        let verdict = Verdict::before_reading(tree, node, &tree.claims(node));
        let is_hopeless = verdict.state == State::Missing
            || verdict.state == State::Failed && !self.extraction.keep_failed;
        if is_hopeless {
            return Ok(Extracted::new(node, verdict, Action::Withheld));
        }
        // These have no bytes of their own to copy, but what is claimed of them is still checked.
        let check_only = || match verdict.state {
            State::Unverified => {
                Check::run_to_end(tree, node, &[], |len| self.progress.advance(len)).verdict
            }
            _ => verdict.clone(),
        };
        if tree.is(node, Mark::Hidden) {
            let verdict = check_only();
            let action = if verdict.state.is_bad() { Action::Withheld } else { Action::Skipped };
            return Ok(Extracted::new(node, verdict, action));
        }
        let (folder, is_taken) = (self.folder_of(node)?, self.destination.is_taken(node)?);
        let path = folder.path().join(self.destination.name(node));
        if let Body::Link(link) = tree.body(node) {
            let action = self.link(&folder, node, OsStr::from_bytes(&link.target), is_taken);
            let action = action.with_context(|| path.display().to_string())?;
            return Ok(Extracted::new(node, check_only(), action));
        }
        match is_taken.then(|| self.examine(node, &path)) {
            None => self.copy(node, &folder, Existing::Keep),
            Some(Found::Settled(done)) => Ok(done),
            Some(Found::Different(_)) if existing == Existing::Replace => {
                self.copy(node, &folder, existing)
            }
            Some(Found::Different(cause)) => Err(cause.context(path.display().to_string())),
        }
    }

    /// Checks a file, and puts its bytes in `folder` without a name.
    fn stage(&self, node: NodeId, folder: &Folder) -> Result<(Staged, Outcome)> {
        let name = self.destination.name(node);
        // What came in a stream is on the destination's disk already, and is moved if it is sound.
        if let Some(content) = self.tree.content(node)
            && let Some(scratch) = content.spooled_file()
        {
            let advance = |len| self.progress.advance(len);
            let outcome = Check::run_to_end(self.tree, node, self.more(), advance);
            if !is_sound(&outcome) && !self.extraction.keep_failed {
                return Ok((folder.stage(name)?, outcome));
            }
            if is_sound(&outcome)
                && let Some(staged) = folder.adopt(&scratch, content.len(), name)?
            {
                content.moved_to(&staged.path());
                return Ok((staged, outcome));
            }
        }
        let mut staged = folder.stage(name)?;
        let outcome = check_and_pass_on(self.tree, node, self.more(), |block| {
            self.progress.advance(block.len() as u64);
            staged.write_all(block)
        })?;
        Ok((staged, outcome))
    }

    fn copy(&self, node: NodeId, folder: &Folder, existing: Existing) -> Result<Extracted> {
        let name = self.destination.name(node);
        let (staged, Outcome { verdict, digests, .. }) = self.stage(node, folder)?;
        let path = staged.path();
        let has_failed = verdict.state == State::Failed;
        let Some(digests) = digests.filter(|_| !has_failed || self.extraction.keep_failed) else {
            return Ok(Extracted::new(node, verdict, Action::Withheld));
        };
        if self.extraction.read_back {
            let found = digest_on_medium(staged.file());
            let found =
                found.with_context(|| format!("{}: it cannot be read back", path.display()))?;
            ensure!(
                digests.whole(READ_BACK) == Some(found),
                "{}: what was read back differs from what was written; the drive may be failing",
                path.display()
            );
        }
        self.stamp(staged.file(), node, 0);
        if has_failed {
            let name = [name.as_bytes(), b".failed"].concat();
            let name = OsStr::from_bytes(&name);
            let is_own = self.tree.parent(node).and_then(|it| self.tree.child(it, name.as_bytes()));
            ensure!(
                is_own.is_none(),
                "{}: it failed, and the source has a {name:?}",
                path.display()
            );
            staged.commit_as(name, self.extraction.existing)?;
            return Ok(Extracted::new(node, verdict, Action::KeptAsFailed));
        }
        staged.commit(existing).map_err(|cause| {
            match existing == Existing::Keep && folder.has(name) {
                true if folder.names().is_ok_and(|names| !names.contains(name)) => collision(&path),
                _ => cause,
            }
        })?;
        Ok(Extracted { digests: Some(digests), ..Extracted::new(node, verdict, Action::Copied) })
    }

    fn examine(&self, node: NodeId, path: &Path) -> Found {
        let len = self.tree.content(node).map(|content| content.len());
        if !path.symlink_metadata().is_ok_and(|it| it.is_file() && Some(it.len()) == len) {
            return Found::Different(anyhow!(DIFFERS));
        }
        let compared = match self.extraction.read_back {
            true => self.compare_on_medium(node, path),
            false => match self.check_copy(node, path) {
                Some(verdict) => {
                    return Found::Settled(Extracted::new(node, verdict, Action::Skipped));
                }
                None => self.compare(node, path),
            },
        };
        compared.map_or_else(Found::Different, |outcome| {
            let action = if is_sound(&outcome) { Action::Skipped } else { Action::Withheld };
            Found::Settled(Extracted {
                node,
                action,
                verdict: outcome.verdict,
                digests: outcome.digests,
            })
        })
    }

    /// Holds a copy to its file's own checksums, which spares the source, perhaps a tape, a read.
    fn check_copy(&self, node: NodeId, path: &Path) -> Option<Verdict> {
        let claims = self.tree.claims(node);
        claims.iter().filter_map(Claim::checksum).find(|checksum| checksum.is_plain())?;
        let mut scratch = Nodes::default();
        let copy = scratch.create(Body::File(open_file(path).ok()?), Meta::default());
        scratch.add_notes(copy, Notes { claims, facts: Vec::new() });
        let verdict = Check::run_to_end(&scratch, copy, &[], drop).verdict;
        (verdict.state == State::Verified).then(|| {
            self.progress.advance(total_len(&scratch, [copy]));
            Verdict { signature: None, ..verdict }
        })
    }

    /// Checks the source while comparing it with a copy. It fails if they differ.
    fn compare(&self, node: NodeId, path: &Path) -> Result<Outcome> {
        let (copy, mut theirs, mut offset) = (File::open(path)?, Vec::new(), 0);
        check_and_pass_on(self.tree, node, &[], |ours| {
            theirs.resize(ours.len(), 0);
            copy.read_exact_at(&mut theirs, offset)?;
            offset += ours.len() as u64;
            self.progress.advance(ours.len() as u64);
            if theirs != ours { Err(anyhow!(DIFFERS)) } else { Ok(()) }
        })
    }

    /// The same, with the copy as its medium gives it.
    fn compare_on_medium(&self, node: NodeId, path: &Path) -> Result<Outcome> {
        let outcome =
            Check::run_to_end(self.tree, node, self.more(), |len| self.progress.advance(len));
        if let Some(digests) = outcome.digests.as_ref().filter(|_| is_sound(&outcome)) {
            let found = digest_on_medium(&File::open(path)?);
            let found = found.context("it cannot be read back; use --overwrite to replace it")?;
            ensure!(digests.whole(READ_BACK) == Some(found), DIFFERS);
        }
        Ok(outcome)
    }

    fn link(
        &self,
        folder: &Folder,
        node: NodeId,
        target: &OsStr,
        is_taken: bool,
    ) -> Result<Action> {
        let name = self.destination.name(node);
        if is_taken {
            match fs::read_link(folder.path().join(name)) {
                Ok(existing) if existing == target => return Ok(Action::Skipped),
                _ if self.extraction.existing == Existing::Keep => bail!(DIFFERS),
                _ => unlinkat(folder.handle(), name, AtFlags::empty())?,
            }
        }
        symlinkat(target, folder.handle(), name).context("the symlink cannot be made")?;
        let modified = self.tree.meta(node).modified();
        let time =
            Timespec { tv_sec: modified.as_second(), tv_nsec: modified.subsec_nanosecond().into() };
        let times = Timestamps { last_access: time, last_modification: time };
        let _ = utimensat(folder.handle(), name, &times, AtFlags::SYMLINK_NOFOLLOW);
        Ok(Action::Copied)
    }

    /// Reconciles a chain with the destination's. It must never name a manifest that is not there.
    pub fn update_chain(&self, node: NodeId, has_manifests: bool) -> Result<Extracted> {
        let verdict = Verdict::before_reading(self.tree, node, &self.tree.claims(node));
        let action = match self.destination.chain_update(node) {
            _ if !has_manifests => Action::Withheld,
            Some(ChainUpdate::Replace) => return self.extract_with(node, Existing::Replace),
            Some(ChainUpdate::Merge(text)) => {
                let name = self.destination.name(node);
                self.folder_of(node)?.write(name, text.as_bytes(), Existing::Replace)?;
                Action::Copied
            }
            Some(ChainUpdate::Keep) | None => Action::Skipped,
        };
        Ok(Extracted::new(node, verdict, action))
    }
}

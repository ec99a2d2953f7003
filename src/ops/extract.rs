//! Copies a tree out, checking each file in the same pass.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use rustix::fs::{AtFlags, symlinkat, unlinkat};

use super::{Progress, keep_out_of, total_len};
use crate::parallel;
use crate::storage::{Existing, Folder, open_file};
use crate::tree::{Body, Claim, Mark, Meta, NodeId, Nodes, Notes, Tree};
use crate::verify::{Check, State, Verdict};

pub(crate) struct Extraction<'a> {
    pub sources: &'a [PathBuf],
    pub destination: &'a Path,
    /// Globs. One without a slash matches a name at any depth; a folder brings all that is in it.
    pub only: &'a [String],
    pub existing: Existing,
    /// Keep a file that fails its check, with `.failed` added to its name.
    pub keep_failed: bool,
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
}

fn globs(patterns: &[String]) -> Result<GlobSet> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        let pattern = pattern.trim_end_matches('/');
        let anchored = pattern
            .strip_prefix("./")
            .or(pattern.strip_prefix('/'))
            .or(pattern.contains('/').then_some(pattern));
        let whole = anchored.map_or_else(|| format!("**/{pattern}"), String::from);
        set.add(GlobBuilder::new(&whole).literal_separator(true).build()?);
    }
    Ok(set.build()?)
}

impl Extraction<'_> {
    /// Gives `report` each file and symlink as it is finished.
    pub fn run(
        &self,
        tree: &Tree,
        progress: &dyn Progress,
        report: &(dyn Fn(Extracted) + Sync),
    ) -> Result<()> {
        keep_out_of(self.sources, self.destination)?;
        let globs = globs(self.only)?;
        let is_wanted = |node: &&NodeId| {
            let path = tree.path(tree.root(), **node);
            self.only.is_empty()
                || Path::new(OsStr::from_bytes(&path))
                    .ancestors()
                    .any(|it| it != Path::new("") && globs.is_match(it))
        };
        let wanted = tree.walk(tree.root())[1..].iter().filter(is_wanted);
        let (folders, files): (Vec<NodeId>, Vec<NodeId>) =
            wanted.partition(|&&node| tree.is_folder(node));
        ensure!(
            self.only.is_empty() || folders.len() + files.len() > 0,
            "nothing matches --only {}",
            self.only.join(", ")
        );
        let root = Folder::create(&super::real_path(self.destination)?)?;
        let sources: Vec<_> =
            self.sources.iter().filter_map(|source| source.canonicalize().ok()).collect();
        let copier = Copier { extraction: self, tree, root, sources, progress };
        progress.expect(total_len(tree, files.iter().copied()));
        let refused = |node, cause: anyhow::Error| {
            let verdict = Verdict::before_reading(tree, node, &tree.claims(node));
            Extracted { node, verdict, action: Action::Refused(format!("{cause:#}")) }
        };
        parallel::map(&files, self.jobs, |&node| {
            report(copier.extract(node).unwrap_or_else(|cause| refused(node, cause)))
        });
        // Last and deepest first, since making anything in a folder changes its time.
        for &node in folders.iter().rev() {
            match copier.folder(node) {
                Ok(folder) => copier.stamp(folder.handle(), node, 0o700),
                Err(cause) => report(refused(node, cause)),
            }
        }
        rustix::fs::syncfs(copier.root.handle())
            .with_context(|| format!("cannot write {}", self.destination.display()))
    }
}

struct Copier<'a> {
    extraction: &'a Extraction<'a>,
    tree: &'a Tree,
    root: Folder,
    /// Real paths. The destination may hold a source, and that must stay untouched.
    sources: Vec<PathBuf>,
    progress: &'a dyn Progress,
}

const DIFFERS: &str = "it exists and differs; use --overwrite to replace it";

impl Copier<'_> {
    fn name(&self, node: NodeId) -> &OsStr {
        OsStr::from_bytes(self.tree.name(node))
    }

    fn outside_sources(&self, path: &Path) -> Result<()> {
        ensure!(
            self.sources.iter().all(|source| !path.starts_with(source)),
            "{} is part of a source, which is never written to",
            path.display()
        );
        Ok(())
    }

    /// Goes down from the destination one name at a time, following no symlink.
    fn folder(&self, node: NodeId) -> Result<Folder> {
        let Some(parent) = self.tree.parent(node) else { return Ok(self.root.clone()) };
        let parent = self.folder(parent)?;
        self.outside_sources(&parent.path().join(self.name(node)))?;
        parent.subfolder(self.name(node))
    }

    /// Not every filesystem keeps times and modes, and the bytes are what counts.
    fn stamp(&self, file: &File, node: NodeId, at_least: u16) {
        let _ =
            file.set_permissions(Permissions::from_mode((self.tree.mode(node) | at_least).into()));
        let _ = file.set_modified(self.tree.meta(node).system_time());
    }

    fn extract(&self, node: NodeId) -> Result<Extracted> {
        let tree = self.tree;
        let verdict = Verdict::before_reading(tree, node, &tree.claims(node));
        let done = |verdict, action| Ok(Extracted { node, verdict, action });
        let is_hopeless = verdict.state == State::Missing
            || verdict.state == State::Failed && !self.extraction.keep_failed;
        if is_hopeless {
            return done(verdict, Action::Withheld);
        }
        // These have no bytes of their own to copy, but what is claimed of them is still checked.
        let check_only = || match verdict.state {
            State::Unverified => Check::run_to_end(tree, node, &[], drop).verdict,
            _ => verdict.clone(),
        };
        if tree.is(node, Mark::Hidden) {
            return done(check_only(), Action::Skipped);
        }
        let folder = self.folder(tree.parent(node).unwrap_or(node))?;
        let path = folder.path().join(self.name(node));
        self.outside_sources(&path)?;
        if let Body::Link(link) = tree.body(node) {
            return done(
                check_only(),
                self.link(&folder, node, OsStr::from_bytes(&link.target))
                    .with_context(|| path.display().to_string())?,
            );
        }
        if let Ok(metadata) = path.symlink_metadata() {
            let is_comparable =
                metadata.is_file() && Some(metadata.len()) == tree.content(node).map(|it| it.len());
            if let Some(verdict) = is_comparable.then(|| self.check_copy(node, &path)).flatten() {
                return done(verdict, Action::Skipped);
            }
            let compared =
                if is_comparable { self.compare(node, &path) } else { Err(anyhow!(DIFFERS)) };
            match compared {
                Ok((verdict, true)) => return done(verdict, Action::Skipped),
                Ok((verdict, false)) => return done(verdict, Action::Withheld),
                Err(_) if self.extraction.existing == Existing::Replace => {}
                Err(cause) => return Err(cause.context(path.display().to_string())),
            }
        }
        let mut staged = folder.stage(self.name(node))?;
        let outcome = Check::run(tree, node, &[], |block| {
            self.progress.advance(block.len() as u64);
            staged.write_all(block)
        })?;
        let has_failed = outcome.verdict.state == State::Failed;
        if outcome.digests.is_none() || has_failed && !self.extraction.keep_failed {
            return done(outcome.verdict, Action::Withheld);
        }
        self.stamp(staged.file(), node, 0);
        if has_failed {
            let name = [tree.name(node), b".failed"].concat();
            staged.commit_as(OsStr::from_bytes(&name), self.extraction.existing)?;
            return done(outcome.verdict, Action::KeptAsFailed);
        }
        staged.commit(self.extraction.existing)?;
        done(outcome.verdict, Action::Copied)
    }

    /// Holds a copy to its file's own checksums, which spares the source, perhaps a tape, a read.
    fn check_copy(&self, node: NodeId, path: &Path) -> Option<Verdict> {
        let claims = self.tree.claims(node);
        claims.iter().filter_map(Claim::checksum).find(|checksum| checksum.is_plain())?;
        let mut scratch = Nodes::default();
        let copy = scratch.create(Body::File(open_file(path).ok()?), Meta::default());
        scratch.add_notes(copy, Notes { claims, facts: Vec::new() });
        let verdict = Check::run_to_end(&scratch, copy, &[], drop).verdict;
        (verdict.state == State::Verified)
            .then(|| self.progress.advance(total_len(&scratch, [copy])))
            .map(|()| verdict)
    }

    /// Checks the source while comparing it with a copy. Tells whether the copy is therefore right.
    fn compare(&self, node: NodeId, path: &Path) -> Result<(Verdict, bool)> {
        let (copy, mut theirs, mut offset) = (File::open(path)?, Vec::new(), 0);
        let outcome = Check::run(self.tree, node, &[], |ours| {
            theirs.resize(ours.len(), 0);
            copy.read_exact_at(&mut theirs, offset)?;
            offset += ours.len() as u64;
            self.progress.advance(ours.len() as u64);
            if theirs != ours { Err(anyhow!(DIFFERS)) } else { Ok(()) }
        })?;
        let is_right = outcome.digests.is_some() && outcome.verdict.state != State::Failed;
        Ok((outcome.verdict, is_right))
    }

    fn link(&self, folder: &Folder, node: NodeId, target: &OsStr) -> Result<Action> {
        let name = self.name(node);
        match fs::read_link(folder.path().join(name)) {
            Ok(existing) if existing == target => return Ok(Action::Skipped),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            _ if self.extraction.existing == Existing::Keep => bail!(DIFFERS),
            _ => unlinkat(folder.handle(), name, AtFlags::empty())?,
        }
        symlinkat(target, folder.handle(), name)?;
        Ok(Action::Copied)
    }
}

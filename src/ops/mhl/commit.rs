//! Puts new generations on disk, so that neither a crash nor a second writer can break a chain.

use std::collections::HashMap;
use std::fs::{self, TryLockError};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{Append, Card, Findings, PARTIAL, name_ending, signed};
use crate::digest::Algorithm;
use crate::format::mhl::{
    self, CHAIN, ChainEntry, DEFAULT_PATTERNS, FOLDER, History, Manifest, Reference,
};
use crate::format::xml;
use crate::storage::{Existing, Folder, open_file};

/// Exclusive locks on the folders of a history and of those nested in it. A lock is on the folder
/// itself, so that none is left behind, and outer ones are always taken first.
pub(super) struct Locks(Vec<Folder>);

/// Gives whether the folder is locked. Some network filesystems cannot lock one. There, a second
/// writer is noticed just before the chain is replaced.
pub(super) fn lock(folder: &Folder) -> bool {
    if let Err(TryLockError::WouldBlock) = folder.handle().try_lock() {
        let path = folder.path().display();
        log::warn!("waiting for another process that is writing a history in {path}");
    }
    folder.handle().lock().is_ok()
}

/// Removes what a killed run left in a locked scope: a chain that was not yet in place, or the
/// folder of a first generation. Other tools would take the latter for new files.
fn sweep(scope: &Path) {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let is_partial =
        |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(PARTIAL);
    let is_ours = |entry: fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        name == CHAIN || name.starts_with("0001_") && name.ends_with(".mhl") || is_partial(&entry)
    };
    for entry in entries(scope).filter(is_partial) {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) && entries(&entry.path()).all(is_ours)
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    if !scope.join(FOLDER).is_symlink() {
        entries(&scope.join(FOLDER))
            .filter(is_partial)
            .for_each(|it| drop(fs::remove_file(it.path())));
    }
}

impl Locks {
    /// Locks the histories at and below `root`, and loads them as they then stand.
    pub fn load(root: &Path, patterns: &[String]) -> Result<(Self, Card)> {
        let mut locks = Self(Vec::new());
        locks.take(&root.canonicalize().with_context(|| root.display().to_string())?)?;
        let card = Card::load(root, patterns, None)?;
        if card.scopes.len() == 1 {
            return Ok((locks, card));
        }
        // Each lock holds a descriptor, and a season's drive has more cards than the usual limit.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        card.scopes[1..].iter().try_for_each(|scope| locks.take(&card.path_of(scope.folder)))?;
        drop(card);
        Ok((locks, Card::load(root, patterns, None)?))
    }

    fn take(&mut self, scope: &Path) -> Result<()> {
        let folder = Folder::open(scope)?;
        if lock(&folder) {
            sweep(scope);
        }
        // Better to learn that it cannot be written now than after hashing a terabyte.
        let probe =
            Folder::open(&scope.join(FOLDER)).unwrap_or(folder.clone()).stage(CHAIN.as_ref());
        probe.map_err(|cause| {
            anyhow!("{cause:#}. `reelfs mhl verify` checks a history without writing to it")
        })?;
        self.0.push(folder);
        Ok(())
    }
}

/// Each scope's ignore list: its own so far, and what passes down to it from `given` and from the
/// scopes above.
fn ignore_lists(card: &Card, given: &[String]) -> Vec<Vec<String>> {
    let mut lists: Vec<Vec<String>> = Vec::new();
    for scope in &card.scopes {
        let outer = card.owner(scope.folder);
        let path = card.nodes.relative(card.scopes[outer].folder, scope.folder);
        let inherited = match lists.get(outer) {
            Some(list) => list.iter().filter_map(|it| mhl::pass_down(it, &path)).collect(),
            None => given.to_vec(),
        };
        let own =
            DEFAULT_PATTERNS.map(String::from).into_iter().chain(scope.history.patterns().to_vec());
        lists.push(mhl::distinct(own.chain(inherited)));
    }
    lists
}

/// Writes the manifests, the innermost first. With `refers`, the histories above each get a
/// generation too, which refers to it.
pub(super) fn commit(
    card: &Card,
    _held: &Locks,
    mut manifests: HashMap<usize, Manifest>,
    append: &Append,
    refers: bool,
    now: Timestamp,
    findings: &mut Findings,
) -> Result<()> {
    let patterns = ignore_lists(card, &append.patterns);
    for (place, (scope, ignore)) in card.scopes.iter().zip(patterns).enumerate().rev() {
        let Some(mut manifest) = manifests.remove(&place) else { continue };
        manifest.references.reverse();
        let manifest = Manifest {
            creator: signed(&append.creator, now),
            process: if append.transferred.is_some() { "transfer" } else { "in-place" }.into(),
            ignore,
            ..manifest
        };
        let folder = card.path_of(scope.folder);
        let written = write(&folder, &scope.history, &manifest.write(), now)?;
        findings
            .results
            .push(format!("wrote {}", folder.join(FOLDER).join(&written.path).display()));
        if refers && place > 0 {
            let outer = card.owner(scope.folder);
            let path = format!(
                "{}/{FOLDER}/{}",
                card.nodes.relative(card.scopes[outer].folder, scope.folder),
                written.path
            );
            manifests.entry(outer).or_default().references.push(Reference { path, ..written });
        }
    }
    Ok(())
}

/// Appends a generation. A first one comes into being with its folder, in one rename.
fn write(scope: &Path, history: &History, text: &str, now: Timestamp) -> Result<Reference> {
    let number =
        history.highest_number.checked_add(1).context("the history has used up its numbers")?;
    let path = format!("{number:04}_{}", name_ending(scope, now));
    let manifest = Reference { path, c4: Some(Algorithm::C4.hash(text.as_bytes()).to_string()) };
    let entry = ChainEntry { number, manifest: manifest.clone() };
    let top = Folder::open(scope)?;
    if scope.join(FOLDER).symlink_metadata().is_ok() {
        extend_chain(&top.subfolder(FOLDER.as_ref())?, &history.chain, entry, text)?;
    } else {
        let aside = top.stage_folder()?;
        extend_chain(aside.folder(), &history.chain, entry, text)?;
        aside.commit(FOLDER.as_ref())?;
        top.sync()?;
    }
    Ok(manifest)
}

/// The manifest goes first and the chain replaces the old one last, so until then the old history
/// stands.
fn extend_chain(folder: &Folder, old: &[ChainEntry], entry: ChainEntry, text: &str) -> Result<()> {
    let name = entry.manifest.path.clone();
    let mut chain = folder.stage(CHAIN.as_ref())?;
    chain.write_all(mhl::write_chain(&[old, &[entry]].concat()).as_bytes())?;
    let chain = chain.set_aside()?;
    folder.write(name.as_ref(), text.as_bytes(), Existing::Keep)?;
    if let Err(cause) = folder.sync().and_then(|()| ensure_unchanged(folder, old)) {
        // Other tools read every manifest in the folder, chained or not.
        let _ = fs::remove_file(folder.path().join(name));
        return Err(cause);
    }
    chain.commit(CHAIN.as_ref(), Existing::Replace)?;
    folder.sync()
}

/// Other tools take no lock.
fn ensure_unchanged(folder: &Folder, old: &[ChainEntry]) -> Result<()> {
    let current = open_file(&folder.path().join(CHAIN)).ok();
    let current = current.map(|content| xml::parse(&content, mhl::read_chain)).transpose()?;
    ensure!(
        current.map_or(0, |parsed| parsed.value.len()) == old.len(),
        "{}: another process added a generation meanwhile; run the command again",
        folder.path().display()
    );
    Ok(())
}

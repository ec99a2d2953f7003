//! Puts new generations on disk, so that neither a crash nor a second writer can break a chain.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::{Append, Card, Findings, name_ending, signed};
use crate::digest::Algorithm;
use crate::format::mhl::{
    self, CHAIN, ChainEntry, DEFAULT_PATTERNS, FOLDER, Manifest, Reference, Scope,
};
use crate::storage::{Existing, Folder};

/// Exclusive locks on the folders of a history and of those nested in it. A lock is on the folder
/// itself, so that none is left behind, and outer ones are always taken first.
pub(super) struct Locks(Vec<Folder>);

pub(super) fn lock(folder: &Folder) {
    if folder
        .handle()
        .try_lock()
        .is_err_and(|error| matches!(error, std::fs::TryLockError::WouldBlock))
    {
        log::warn!(
            "waiting for another process that is writing a history in {}",
            folder.path().display()
        );
    }
    // Some network filesystems cannot lock a folder. There, `write` notices a second writer instead.
    let _ = folder.handle().lock();
}

fn path_of(card: &Card, scope: &Scope) -> std::path::PathBuf {
    card.path
        .join(OsStr::from_bytes(&card.nodes.path(card.root, scope.folder)))
        .components()
        .collect()
}

impl Locks {
    /// Locks the histories at and below `root`, and loads them as they then stand.
    pub fn load(root: &Path, patterns: &[String]) -> Result<(Self, Card)> {
        let folder =
            Folder::open(&root.canonicalize().with_context(|| root.display().to_string())?)?;
        // Better to learn this now than after hashing a terabyte.
        let probe = Folder::open(&folder.path().join(FOLDER))
            .unwrap_or(folder.clone())
            .stage(CHAIN.as_ref());
        probe.map_err(|cause| {
            anyhow::anyhow!("{cause:#}. `reelfs mhl verify` checks a history without writing to it")
        })?;
        lock(&folder);
        let (mut locks, card) = (Self(vec![folder]), Card::load(root, patterns, None)?);
        if card.scopes.len() == 1 {
            return Ok((locks, card));
        }
        for scope in &card.scopes[1..] {
            locks.0.push(Folder::open(&path_of(&card, scope)).inspect(lock)?);
        }
        Ok((locks, Card::load(root, patterns, None)?))
    }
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
    let mut patterns: Vec<Vec<String>> = Vec::new();
    for (place, scope) in card.scopes.iter().enumerate() {
        let inherited: Vec<_> = match place {
            0 => append.patterns.clone(),
            _ => {
                let outer = card.owner(scope.folder);
                let path = card.nodes.relative(card.scopes[outer].folder, scope.folder);
                patterns[outer]
                    .iter()
                    .filter_map(|pattern| mhl::pass_down(pattern, &path))
                    .collect()
            }
        };
        let all = DEFAULT_PATTERNS
            .map(String::from)
            .into_iter()
            .chain(scope.history.patterns().to_vec())
            .chain(inherited);
        let mut seen = std::collections::HashSet::new();
        patterns.push(all.filter(|pattern| seen.insert(pattern.clone())).collect());
    }
    for (place, (scope, ignore)) in card.scopes.iter().zip(patterns).enumerate().rev() {
        let Some(mut manifest) = manifests.remove(&place) else { continue };
        manifest.references.reverse();
        let manifest = Manifest {
            creator: signed(&append.creator, now),
            process: "in-place".into(),
            ignore,
            ..manifest
        };
        let folder = path_of(card, scope);
        let written = write(&folder, scope, &manifest.write(), now)?;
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

/// The manifest goes first and the chain replaces the old one last, so until then the old history
/// stands. A first generation comes into being with its folder, in one rename.
fn write(path: &Path, scope: &Scope, text: &str, now: Timestamp) -> Result<Reference> {
    let (history, top) = (&scope.history, Folder::open(path)?);
    let number =
        history.highest_number.checked_add(1).context("the history has used up its numbers")?;
    let name = format!("{number:04}_{}", name_ending(path, now));
    let manifest =
        Reference { path: name.clone(), c4: Some(Algorithm::C4.hash(text.as_bytes()).to_string()) };
    let chain = mhl::write_chain(
        &[&history.chain[..], &[ChainEntry { number, manifest: manifest.clone() }]].concat(),
    );
    let fill = |folder: &Folder| {
        let mut staged = folder.stage(CHAIN.as_ref())?;
        std::io::Write::write_all(&mut staged, chain.as_bytes())?;
        folder.write(name.as_ref(), text.as_bytes(), Existing::Keep)?;
        folder.sync()?;
        let current = crate::storage::open_file(&folder.path().join(CHAIN)).ok();
        let entries = current
            .map(|it| crate::format::xml::parse(&it, mhl::read_chain))
            .transpose()?
            .map_or(0, |it| it.value.len());
        ensure!(
            entries == history.chain.len(),
            "{}: another process added a generation meanwhile; run the command again",
            folder.path().display()
        );
        staged.commit(Existing::Replace)?;
        folder.sync()
    };
    if path.join(FOLDER).symlink_metadata().is_ok() {
        fill(&top.subfolder(FOLDER.as_ref())?)?;
        return Ok(manifest);
    }
    let aside = top.stage_folder()?;
    fill(aside.folder())?;
    aside.commit(FOLDER.as_ref())?;
    top.sync()?;
    Ok(manifest)
}

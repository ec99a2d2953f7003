//! Rename (§5.6.6).

use std::collections::HashMap;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::card::relative_to;
use super::commit::{self, Locks};
use super::compare::read;
use super::records::{Reading, ensure_nameable};
use super::{Append, Card, Code, Findings, whereabouts};
use crate::ops::Progress;
use crate::tree::Mark;

/// Renames a file or folder, unless that has been done already, and records it.
pub(crate) fn rename(
    root: &Path,
    [old, new]: [&Path; 2],
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let (locks, card) = Locks::load(root, &[])?;
    if let Some(code) = card.admit(findings, true) {
        return Ok(code);
    }
    let (old, new) = (relative_to(&card.path, old)?, relative_to(&card.path, new)?);
    let (from, to) = (card.path.join(&old), card.path.join(&new));
    let moves = from.symlink_metadata().is_ok();
    let new_folders: Vec<_> = to.ancestors().skip(1).take_while(|it| !it.exists()).collect();
    if moves {
        ensure!(to.symlink_metadata().is_err(), "{} exists", to.display());
        let node = card.find(&from)?;
        let is_managed = card.nodes.is_folder(node) && !card.nodes.is(node, Mark::Ignored);
        ensure!(
            is_managed || card.lineage(node).is_some(),
            "{} is not in the history, so it needs no record",
            from.display()
        );
        move_to_free_name(&from, &to)
            .with_context(|| format!("cannot rename {} to {}", from.display(), to.display()))?;
    }
    let recorded =
        record(&card.path, &locks, &old.to_string_lossy(), &to, append, progress, findings);
    if moves && !matches!(recorded, Ok(Code::Success)) {
        move_to_free_name(&to, &from)
            .with_context(|| format!("cannot give {} its old name back", to.display()))?;
        new_folders.into_iter().for_each(|folder| drop(std::fs::remove_dir(folder)));
    }
    recorded
}

fn move_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    to.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS and many FUSE filesystems lack the flag.
        Err(rustix::io::Errno::INVAL) => std::fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

/// Verifies what is now at `new` against the records of `old`, and appends a generation.
fn record(
    root: &Path,
    locks: &Locks,
    old: &str,
    new: &Path,
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let (now, mut card) = (Timestamp::now(), Card::load(root, &[], None)?);
    let top = card.find(new)?;
    let mut files = card.files(top, findings);
    let renames = whereabouts::stated(&card, top, old);
    ensure!(
        !renames.is_empty(),
        "{old} is not in the history that covers {}, or the new name is ignored",
        card.name(top)
    );
    let mut recorded = card.managed(top);
    recorded.retain(|node| renames.contains_key(node));
    ensure_nameable(&card, &recorded)?;
    files.retain(|file| renames.contains_key(file));
    let scope = card.owner(top);
    for &file in &files {
        // A name in another letter case is matched loosely, and is then the file's own lineage.
        let is_free = card.own_item(file).is_none_or(|item| item == renames[&file]);
        ensure!(
            is_free,
            "the history lists another file as {}; choose another name",
            card.name(file)
        );
    }
    let more = |file| {
        let baseline = whereabouts::baseline(&card, scope, renames[&file]);
        baseline.iter().map(|digest| digest.algorithm()).collect()
    };
    let outcomes = read(&card, &files, &more, append.jobs, progress);
    for file in &files {
        if !whereabouts::matches_baseline(&card, scope, renames[file], &outcomes[file]) {
            let was = &card.scopes[scope].history.lineages[renames[file]].path;
            let text =
                format!("hash mismatch: {was} does not match its record, so nothing was renamed");
            findings.fault(Code::Mismatch, text);
        }
    }
    if findings.worst(&[Code::Mismatch]) != Code::Success {
        return Ok(Code::Mismatch);
    }
    let reading =
        Reading { card: &card, algorithms: &[], outcomes, folders: HashMap::new(), renames, now };
    let manifests = reading.manifests(&recorded, findings);
    commit::commit(&card, locks, manifests, append, false, now, findings)?;
    Ok(Code::Success)
}

//! Create and Append (§5.6.2, §5.6.5): verifies files, and records the result as a new generation
//! in each history concerned.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::commit::{self, Locks};
use super::compare::read;
use super::folders::folder_hashes;
use super::records::{Reading, ensure_nameable, is_recordable};
use super::whereabouts::{self, Renames};
use super::{Card, Code, Findings};
use crate::digest::Algorithm;
use crate::format::mhl::{self, Creator, Damage};
use crate::ops::Progress;
use crate::tree::{Mark, NodeId};

#[derive(Default)]
pub(crate) struct Append {
    pub algorithms: Vec<Algorithm>,
    pub folder_hashes: bool,
    pub detect_renames: bool,
    /// Record only these, and do not look for missing files.
    pub only: Vec<PathBuf>,
    pub patterns: Vec<String>,
    pub creator: Creator,
    pub jobs: usize,
}

pub(crate) fn create(
    root: &Path,
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let (locks, mut card) = Locks::load(root, &append.patterns)?;
    if let Some(code) = admit(&card, findings) {
        return Ok(code);
    }
    let (files, recorded) = choose(&mut card, &append.only, findings)?;
    let reading = survey(&card, &files, &recorded, append, progress);
    let manifests = reading.manifests(&recorded, findings);
    if append.only.is_empty() {
        let renamed = reading.renames.keys();
        let moved: HashSet<_> =
            renamed.filter_map(|&it| reading.previous_path_from_root(it)).collect();
        card.report_missing(findings, |path| moved.contains(path));
    }
    commit::commit(&card, &locks, manifests, append, true, reading.now, findings)?;
    Ok(match findings.worst(&[Code::Mismatch, Code::NewFiles, Code::Missing]) {
        // Here that means a listed file with nothing to check it against, not a new one.
        Code::NewFiles => Code::Mismatch,
        code => code,
    })
}

/// Files whose nested history is gone would be recorded afresh, as if they had no past.
fn admit(card: &Card, findings: &mut Findings) -> Option<Code> {
    card.admit(findings, false).or_else(|| {
        let has_lost_one = card
            .scopes
            .iter()
            .any(|scope| scope.history.damage.contains(&Damage::NestedHistoryMissing));
        let is_orphaned = |&gone: &NodeId| {
            card.nodes.name(gone).starts_with(format!("{}/", mhl::FOLDER).as_bytes())
                || card.nodes.parent(gone).is_some_and(|it| card.nodes.is(it, Mark::Ignored))
        };
        (has_lost_one && card.gone().iter().any(is_orphaned)).then(|| {
            findings.errors.push(
                "nothing was written; put the nested history back, or ignore its folder with -i"
                    .into(),
            );
            Code::NoHistory
        })
    })
}

/// The files to read, and all that is to get a record. Folders get one only if the whole does.
fn choose(
    card: &mut Card,
    only: &[PathBuf],
    findings: &mut Findings,
) -> Result<(Vec<NodeId>, Vec<NodeId>)> {
    let mut tops = only.iter().map(|path| card.find(path)).collect::<Result<Vec<_>>>()?;
    tops.extend(only.is_empty().then_some(card.root));
    tops.iter().try_for_each(|&top| card.ensure_seen(top))?;
    let files: BTreeSet<_> = tops.iter().flat_map(|&top| card.files(top, findings)).collect();
    ensure!(
        only.is_empty() || !files.is_empty(),
        "there is no file to record: those given are ignored, or are empty folders"
    );
    let mut recorded = card.managed(card.root);
    recorded.retain(|node| files.contains(node) || only.is_empty() && card.nodes.is_folder(*node));
    ensure_nameable(card, &recorded)?;
    Ok((Vec::from_iter(files), recorded))
}

/// Reads the files, and works out the directory hashes and renames that were asked for.
fn survey<'a>(
    card: &'a Card,
    files: &[NodeId],
    recorded: &[NodeId],
    append: &'a Append,
    progress: &dyn Progress,
) -> Reading<'a> {
    let (now, algorithms) = (Timestamp::now(), &append.algorithms[..]);
    let is_new = |node| node != card.root && card.lineage(node).is_none();
    let sought =
        if append.detect_renames { whereabouts::lost_algorithms(card) } else { BTreeSet::new() };
    let more =
        |file| algorithms.iter().chain(sought.iter().filter(|_| is_new(file))).copied().collect();
    let outcomes = read(card, files, &more, append.jobs, progress);
    let (mut folders, mut renames) = (HashMap::new(), Renames::new());
    if append.only.is_empty() && append.folder_hashes {
        // A directory hash must follow from the records beside it.
        folders = folder_hashes(card, &outcomes, algorithms, is_recordable);
    }
    if append.detect_renames {
        let new: Vec<_> = recorded.iter().copied().filter(|&node| is_new(node)).collect();
        renames = whereabouts::detect(card, &new, &outcomes, &folders);
    }
    Reading { card, algorithms, outcomes, folders, renames, now }
}

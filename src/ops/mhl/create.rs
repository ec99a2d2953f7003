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
use super::{Append, Card, Code, Findings, witnesses};
use crate::format::mhl::{self, Damage};
use crate::ops::Progress;
use crate::tree::{Mark, NodeId};
use crate::verify::{Outcome, State};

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
    warn_of_litter(&card, &files, findings);
    findings.unsealed = left_unsealed(&card, append);
    let witnessed = witnesses::hear(&mut card, &files)?;
    let reading = survey(&card, (&files, &witnessed), &recorded, append, progress);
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

/// The files that were copied, and that the histories' patterns keep out of the seal.
fn left_unsealed(card: &Card, append: &Append) -> Vec<String> {
    let (nodes, Some(copied)) = (&card.nodes, &append.transferred) else { return Vec::new() };
    let is_left = |&file: &NodeId| {
        nodes.is(file, Mark::Ignored)
            && nodes.litter(file).is_none()
            && !nodes.ancestry(file).any(|it| nodes.name(it) == mhl::FOLDER.as_bytes())
            && copied.contains_key(&nodes.path(card.root, file))
    };
    nodes.subtree(card.root).into_iter().filter(is_left).map(|file| card.name(file)).collect()
}

/// The system changes its own files whenever it mounts the drive, and the history would then fail.
fn warn_of_litter(card: &Card, files: &[NodeId], findings: &mut Findings) {
    const SHOWN: usize = 5;
    let new = files.iter().filter(|&&file| card.lineage(file).is_none());
    let pieces = new.filter_map(|&file| card.nodes.litter(file)).map(|it| card.nodes.name_text(it));
    let names: BTreeSet<_> =
        pieces.map(|it| if it.starts_with("._") { "._*".into() } else { it }).collect();
    if !names.is_empty() {
        let names: Vec<_> = names.iter().take(SHOWN).map(|name| format!("'{name}'")).collect();
        findings.warnings.push(format!(
            "files that macOS or Windows keeps for itself are being sealed, and will fail if it \
             changes them; to leave them out, give `mhl create` -i {}",
            names.join(" -i ")
        ));
    }
}

/// Reads the files, and works out the directory hashes and renames that were asked for.
/// `witnessed` are the new files that some other manifest lists.
fn survey<'a>(
    card: &'a Card,
    (files, witnessed): (&[NodeId], &HashSet<NodeId>),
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
    let transferred = |&file: &NodeId| {
        let digests = append.transferred.as_ref()?.get(&card.nodes.path(card.root, file))?;
        Some((file, Outcome::of_known(&card.nodes, file, digests)?))
    };
    let mut outcomes: HashMap<_, _> = files.iter().filter_map(transferred).collect();
    let unread: Vec<_> = files.iter().copied().filter(|it| !outcomes.contains_key(it)).collect();
    outcomes.extend(read(card, &unread, &more, append.jobs, progress));
    // Without a record such a file stays new, and can be sealed once it has been restored.
    for (_, outcome) in outcomes.iter_mut().filter(|(file, _)| witnessed.contains(file)) {
        outcome.digests.take_if(|_| outcome.verdict.state == State::Failed);
    }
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

//! Diff (§5.6.3) and Verify (§5.6.4). Neither writes anything.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use super::folders::folder_hashes;
use super::{Card, Code, Findings};
use crate::digest::Algorithm;
use crate::format::mhl::FolderHash;
use crate::ops::{Progress, total_len};
use crate::parallel;
use crate::tree::NodeId;
use crate::verify::{Check, Outcome, State, Verdict};

/// Reads files in parallel, each for its claims and for the algorithms that `more` gives it.
pub(super) fn read(
    card: &Card,
    files: &[NodeId],
    more: &(dyn Fn(NodeId) -> Vec<Algorithm> + Sync),
    jobs: usize,
    progress: &dyn Progress,
) -> HashMap<NodeId, Outcome> {
    progress.expect(total_len(&card.nodes, files.iter().copied()));
    let outcomes = parallel::map(files, jobs, |&file| {
        Check::run_to_end(&card.nodes, file, &more(file), |bytes| progress.advance(bytes))
    });
    files.iter().copied().zip(outcomes).collect()
}

/// Reports what is wrong with a file, if anything is. A file that could not be read is not known
/// to be good, which the reference's codes can say only as a mismatch.
pub(super) fn judge(
    card: &Card,
    file: NodeId,
    verdict: &Verdict,
    was_read: bool,
    findings: &mut Findings,
) {
    let (name, reason) = (card.name(file), verdict.reason.as_deref().unwrap_or_default());
    match verdict.state {
        State::Failed => findings.fault(Code::Mismatch, format!("hash mismatch: {name}: {reason}")),
        State::Missing => findings.fault(Code::Missing, format!("missing: {name}: {reason}")),
        State::Uncheckable if !was_read => {
            findings.fault(Code::Mismatch, format!("cannot be read: {name}: {reason}"))
        }
        State::Uncheckable => {
            findings.fault(Code::NewFiles, format!("cannot be checked: {name}: {reason}"))
        }
        State::Verified => findings.details.push(format!("verified: {name}")),
        State::Unlisted | State::Ignored | State::Unverified => {}
    }
}

fn report_new(card: &Card, files: &[NodeId], findings: &mut Findings) {
    for &file in files.iter().filter(|&&file| card.lineage(file).is_none()) {
        findings.fault(Code::NewFiles, format!("found new file: {}", card.name(file)));
    }
}

pub(crate) fn diff(card: &mut Card, findings: &mut Findings) -> Code {
    card.admit(findings, true).unwrap_or_else(|| {
        let files = card.files(card.root, findings);
        report_new(card, &files, findings);
        card.report_missing(findings, |_| false);
        findings.worst(&[Code::Missing, Code::NewFiles])
    })
}

/// `only` is a single file to verify. The rest must still be there.
pub(crate) fn verify(
    card: &mut Card,
    only: Option<&Path>,
    jobs: usize,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Code {
    if let Some(code) = card.admit(findings, true) {
        return code;
    }
    let files = match only.map_or(Ok(card.root), |path| card.find(path)) {
        Ok(node) => card.files(node, findings),
        Err(cause) => {
            findings.errors.push(format!("{cause:#}"));
            Vec::new()
        }
    };
    report_new(card, &files, findings);
    let before = |file| Verdict::before_reading(&card.nodes, file, &card.nodes.claims(file));
    let listed: Vec<_> = files.into_iter().filter(|&file| card.lineage(file).is_some()).collect();
    let unread: Vec<_> =
        listed.iter().copied().filter(|&file| before(file).state == State::Unverified).collect();
    let (outcomes, mut verified) = (read(card, &unread, &|_| Vec::new(), jobs, progress), 0);
    for &file in &listed {
        let (verdict, was_read) = outcomes
            .get(&file)
            .map_or_else(|| (before(file), true), |it| (it.verdict.clone(), it.digests.is_some()));
        verified += usize::from(verdict.state == State::Verified);
        judge(card, file, &verdict, was_read, findings);
    }
    card.report_missing(findings, |_| false);
    if listed.is_empty() {
        findings.fault(Code::NothingVerified, "no file was verified".into());
    }
    findings.results.push(format!("{verified} of {} listed files here verified", listed.len()));
    findings.worst(&[Code::Mismatch, Code::NewFiles, Code::NothingVerified, Code::Missing])
}

pub(crate) struct FolderCheck {
    /// Else every algorithm that the folders' latest hashes use.
    pub algorithm: Option<Algorithm>,
    /// Print the hashes, and compare nothing.
    pub only_calculate: bool,
    pub only_root: bool,
}

/// The latest hashes recorded for a folder. One with a history of its own has that history's too.
fn recorded(card: &Card, folder: NodeId) -> Vec<FolderHash> {
    let own = card.by_folder.get(&folder).and_then(|&scope| {
        card.scopes[scope]
            .history
            .generations
            .iter()
            .map(|it| &it.manifest.root_hashes)
            .rfind(|hashes| !hashes.is_empty())
    });
    let listed = card.lineage(folder).and_then(|(history, lineage)| {
        history
            .records(lineage)
            .map(|(_, record)| &record.folder_hashes)
            .rfind(|hashes| !hashes.is_empty())
    });
    own.into_iter().chain(listed).flatten().copied().collect()
}

/// Verifies directory hashes. A generation records them even of damaged files, so the files are
/// held to their baselines as well.
pub(crate) fn verify_folders(
    card: &mut Card,
    check: &FolderCheck,
    jobs: usize,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Code {
    if let Some(code) = card.admit(findings, !check.only_calculate) {
        return code;
    }
    let files = card.files(card.root, findings);
    let mut folders = card.managed(card.root);
    folders.retain(|&node| card.nodes.is_folder(node) && (node == card.root || !check.only_root));
    let in_use = || {
        folders
            .iter()
            .flat_map(|&folder| recorded(card, folder))
            .map(|hash| hash.algorithm())
            .collect()
    };
    let algorithms: BTreeSet<_> =
        check.algorithm.map_or_else(in_use, |algorithm| [algorithm].into());
    let algorithms =
        if algorithms.is_empty() { vec![Algorithm::C4] } else { Vec::from_iter(algorithms) };
    let outcomes = read(card, &files, &|_| algorithms.clone(), jobs, progress);
    let (computed, mut compared) = (folder_hashes(card, &outcomes, &algorithms), 0);
    for &folder in &folders {
        let (name, recorded) = (card.name(folder), recorded(card, folder));
        for actual in computed.get(&folder).into_iter().flatten() {
            let show = |it: &FolderHash| {
                format!(
                    "content {}, structure {}",
                    it.content,
                    it.structure.map_or("none".into(), |it| it.to_string())
                )
            };
            let text = format!("{name}: {} {}", actual.algorithm(), show(actual));
            let mut comparable = recorded
                .iter()
                .filter(|it| it.algorithm() == actual.algorithm())
                .inspect(|_| compared += 1);
            match comparable.find(|recorded| !recorded.agrees_with(actual)) {
                _ if check.only_calculate => findings.results.push(text),
                Some(other) => findings.fault(
                    Code::FolderMismatch,
                    format!("directory hash mismatch: {text}; recorded were {}", show(other)),
                ),
                None => findings.details.push(text),
            }
        }
    }
    for file in
        files.into_iter().filter(|file| !check.only_calculate || outcomes[file].digests.is_none())
    {
        judge(card, file, &outcomes[&file].verdict, outcomes[&file].digests.is_some(), findings);
    }
    if !check.only_calculate {
        card.report_missing(findings, |_| false);
        if compared == 0 {
            findings.fault(
                Code::NothingVerified,
                "the history has no directory hash to compare with".into(),
            );
        }
    }
    match findings.worst(&[
        Code::FolderMismatch,
        Code::Mismatch,
        Code::Missing,
        Code::NothingVerified,
    ]) {
        Code::Mismatch | Code::Missing => Code::FolderMismatch,
        code => code,
    }
}

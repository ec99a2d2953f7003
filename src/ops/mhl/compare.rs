//! Diff (§5.6.3) and Verify (§5.6.4). Neither writes anything.

use std::collections::HashMap;
use std::path::Path;

use super::{Card, Code, Findings};
use crate::digest::Algorithm;
use crate::ops::{Progress, total_len};
use crate::parallel;
use crate::tree::{Mark, NodeId};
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
    let is_new =
        |&&file: &&NodeId| card.lineage(file).is_none() && !card.nodes.is(file, Mark::Index);
    for &file in files.iter().filter(is_new) {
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
    let listed: Vec<_> = files.into_iter().filter(|&file| card.lineage(file).is_some()).collect();
    progress.expect(total_len(&card.nodes, listed.iter().copied()));
    let verdicts = parallel::map(&listed, jobs, |&file| {
        let before = Verdict::before_reading(&card.nodes, file, &card.nodes.claims(file));
        if before.state != State::Unverified {
            progress.advance(total_len(&card.nodes, [file]));
            return (before, true);
        }
        let outcome = Check::run_to_end(&card.nodes, file, &[], |bytes| progress.advance(bytes));
        (outcome.verdict, outcome.digests.is_some())
    });
    for (&file, (verdict, was_read)) in listed.iter().zip(&verdicts) {
        judge(card, file, verdict, *was_read, findings);
    }
    let verified = verdicts.iter().filter(|(it, _)| it.state == State::Verified).count();
    card.report_missing(findings, |_| false);
    if listed.is_empty() {
        findings.fault(Code::NothingVerified, "no file was verified".into());
    }
    findings.results.push(format!("{verified} of {} listed files here verified", listed.len()));
    findings.worst(&[Code::Mismatch, Code::NewFiles, Code::NothingVerified, Code::Missing])
}

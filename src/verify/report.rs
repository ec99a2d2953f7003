//! The JSON forms of files, problems and packages, shared by the commands and the attributes.

use base64::Engine;
use serde_json::{Value, json};

use super::{Outcome, State, Tally, Verdict, Verifier};
use crate::tree::{Body, Claim, Composition, Expect, Mark, Need, NodeId, Problem, Scope, Tree};

/// A file's line in `--json` output.
pub(crate) fn file_line(tree: &Tree, node: NodeId, verdict: &Verdict) -> Value {
    let path = tree.path(tree.root(), node);
    let mut line = json!({
        "path": String::from_utf8_lossy(&path),
        "size": tree.content(node).map_or(0, |content| content.len()),
        "state": verdict.state.name(),
        "kind": "file",
    });
    match tree.body(node) {
        Body::File(_) => {}
        Body::Folder(_) => line["kind"] = "folder".into(),
        Body::Link(link) => {
            (line["kind"], line["target"]) =
                ("symlink".into(), String::from_utf8_lossy(&link.target).into())
        }
    }
    if std::str::from_utf8(&path).is_err() {
        line["path_base64"] = base64::engine::general_purpose::STANDARD.encode(&path).into();
    }
    if let Some(reason) = &verdict.reason {
        line["reason"] = reason.as_str().into();
    }
    line
}

fn folder_path(tree: &Tree, node: NodeId) -> String {
    if node == tree.root() { ".".into() } else { tree.display(node) }
}

pub(crate) fn problem_line(tree: &Tree, problem: &Problem) -> Value {
    let folder = tree.ancestry(problem.node).find(|&it| tree.is_folder(it)).unwrap_or(tree.root());
    json!({"problem": problem.text, "severity": problem.severity.name(), "folder": folder_path(tree, folder)})
}

/// What `info` says: each package, then the problems, then the files that are not well.
pub(crate) fn package_lines(verifier: &Verifier) -> Vec<Value> {
    let tree = verifier.tree();
    let mut lines = Vec::new();
    for package in &tree.packages {
        let parts = package.parts.iter().map(|part| (&part.name, part.present_at()));
        let parts =
            parts.map(|(name, at)| json!({"name": name, "present": at.is_some(), "source": at}));
        let details =
            package.details.iter().map(|(label, text)| json!({"label": label, "text": text}));
        let shown = || tree.files(package.node).filter(|&(file, _)| !tree.is(file, Mark::Hidden));
        let tally = verifier.tally(package.node);
        lines.push(json!({
            "package": folder_path(tree, package.node),
            "format": package.format,
            "id": package.id,
            "name": package.name,
            "files": shown().count(),
            "bytes": shown().fold(0_u64, |total, (_, content)| total.saturating_add(content.len())),
            "counts": counts(&tally),
            "index_files": tally.index_files(),
            "compositions": package.compositions.iter().map(composition_line).collect::<Value>(),
            "parts": parts.collect::<Value>(),
            "details": details.collect::<Value>(),
        }));
    }
    lines.extend(verifier.problems(tree.root()).iter().map(|problem| problem_line(tree, problem)));
    let verdicts = tree.files(tree.root()).map(|(file, _)| (file, verifier.verdict(file).0));
    lines.extend(
        verdicts
            .filter(|(_, verdict)| verdict.state.is_bad())
            .map(|(file, verdict)| file_line(tree, file, &verdict)),
    );
    lines
}

pub(crate) fn composition_line(it: &Composition) -> Value {
    let need = |it: &Need| json!({"id": it.id, "reel": it.reel, "track": it.track, "mapped": it.is_mapped});
    json!({
        "id": it.id,
        "title": it.title,
        "frames": it.frames,
        "edit_rate": it.edit_rate,
        "length": it.length,
        "encrypted": it.is_encrypted,
        "complete": it.needs.is_empty(),
        "signature": it.signature,
        "signer": it.signer,
        "needs": it.needs.iter().map(need).collect::<Value>(),
    })
}

fn counts(tally: &Tally) -> Value {
    State::ALL.into_iter().map(|state| (state.name(), tally.count(state))).collect()
}

impl Verifier {
    /// A node's state, with all that it rests on.
    pub fn detail(&self, node: NodeId) -> Value {
        let Some(content) = self.tree().content(node) else {
            let tally = self.tally(node);
            return json!({"state": tally.worst().name(), "counts": counts(&tally), "bytes_read": self.bytes_read()});
        };
        let (verdict, outcome) = self.verdict(node);
        let progress = self.0.pool.lock().progress(node);
        json!({
            "state": verdict.state.name(),
            "reason": verdict.reason,
            "size": content.len(),
            "checked": outcome.as_ref().map(|outcome| outcome.checked.to_string()),
            "progress": progress.map(|done| json!({"done": done, "total": content.len()})),
            "checksums": self.checksums(node, outcome.as_deref()),
        })
    }

    /// Each checksum that is claimed of a file, with the value found if it has been read.
    pub fn checksums(&self, file: NodeId, outcome: Option<&Outcome>) -> Value {
        let describe = |claim: &Claim| {
            let checksum = match &claim.expect {
                Expect::Size(_) | Expect::Broken(_) => return None,
                Expect::Unusable(reason) => {
                    return Some(json!({"origin": &*claim.origin, "unusable": reason}));
                }
                Expect::Checksum(checksum) => checksum,
            };
            let digests = outcome.and_then(|outcome| outcome.digests.as_ref());
            let algorithm =
                digests.and_then(|it| it.matching(checksum)).unwrap_or(checksum.digest.algorithm());
            let actual = match digests {
                Some(digests) => digests.get(&checksum.method(algorithm)),
                None => outcome
                    .filter(|it| it.verdict.state == State::Verified)
                    .map(|_| checksum.digest),
            };
            Some(json!({
                "origin": &*claim.origin,
                "algorithm": algorithm.name(),
                "scope": if checksum.scope == Scope::Whole { "entire_file" } else { "essence_only" },
                "expected": checksum.digest.to_string(),
                "actual": actual.map(|digest| digest.to_string()),
                "trusted": checksum.doubt.is_none(),
            }))
        };
        self.tree().claims(file).iter().filter_map(describe).collect()
    }
}

//! The directory hashes of the folders as they are now, and `verify -dh`.

use std::collections::{BTreeSet, HashMap};

use super::compare::{judge, read};
use super::{Card, Code, Findings};
use crate::digest::Algorithm;
use crate::format::mhl::FolderHash;
use crate::ops::Progress;
use crate::tree::NodeId;
use crate::verify::Outcome;

/// Each folder's hashes. One above a file that could not be read, or is not `usable`, has none.
pub(super) fn folder_hashes(
    card: &Card,
    outcomes: &HashMap<NodeId, Outcome>,
    algorithms: &[Algorithm],
    usable: fn(&Outcome) -> bool,
) -> HashMap<NodeId, Vec<FolderHash>> {
    let mut all: HashMap<NodeId, Vec<FolderHash>> = HashMap::new();
    let folders = card.managed(card.root).into_iter().filter(|&node| card.nodes.is_folder(node));
    for folder in folders.rev() {
        let mut children = card.nodes.list(folder);
        children.retain(|child| outcomes.contains_key(child) || all.contains_key(child));
        let hash_in = |algorithm| {
            let of_child = |child: &NodeId| match outcomes.get(child) {
                Some(outcome) => {
                    let digests = outcome.digests.as_ref().filter(|_| usable(outcome))?;
                    digests.whole(algorithm).map(FolderHash::of_file)
                }
                None => all[child].iter().copied().find(|hash| hash.algorithm() == algorithm),
            };
            let named: Option<Vec<_>> = children
                .iter()
                .map(|child| Some((card.nodes.name(*child), of_child(child)?)))
                .collect();
            Some(FolderHash::of_folder(algorithm, &named?))
        };
        let hashes = algorithms.iter().copied().filter_map(hash_in).collect();
        all.insert(folder, hashes);
    }
    all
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

fn show(hash: &FolderHash) -> String {
    let structure = hash.structure.map_or("none".into(), |it| it.to_string());
    format!("content {}, structure {structure}", hash.content)
}

impl FolderCheck {
    fn algorithms(&self, card: &Card, folders: &[NodeId]) -> Vec<Algorithm> {
        let recorded = folders.iter().flat_map(|&folder| recorded(card, folder));
        let in_use: BTreeSet<_> = recorded.map(|hash| hash.algorithm()).collect();
        match self.algorithm {
            Some(algorithm) => vec![algorithm],
            None if in_use.is_empty() => vec![Algorithm::C4],
            None => Vec::from_iter(in_use),
        }
    }

    /// Prints or compares one folder's hash. Gives whether there was a record to compare it with.
    fn report(
        &self,
        card: &Card,
        folder: NodeId,
        actual: &FolderHash,
        findings: &mut Findings,
    ) -> bool {
        let text = format!("{}: {} {}", card.name(folder), actual.algorithm(), show(actual));
        let mut comparable = recorded(card, folder);
        comparable.retain(|it| it.algorithm() == actual.algorithm());
        match comparable.iter().find(|recorded| !recorded.agrees_with(actual)) {
            _ if self.only_calculate => findings.results.push(text),
            Some(other) => findings.fault(
                Code::FolderMismatch,
                format!("directory hash mismatch: {text}; recorded were {}", show(other)),
            ),
            None => findings.details.push(text),
        }
        !comparable.is_empty()
    }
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
    let algorithms = check.algorithms(card, &folders);
    let outcomes = read(card, &files, &|_| algorithms.clone(), jobs, progress);
    let (computed, mut compared) = (folder_hashes(card, &outcomes, &algorithms, |_| true), false);
    for folder in folders {
        for actual in computed.get(&folder).into_iter().flatten() {
            compared |= check.report(card, folder, actual, findings);
        }
    }
    for file in files {
        let Outcome { verdict, digests, .. } = &outcomes[&file];
        if !check.only_calculate || digests.is_none() {
            judge(card, file, verdict, digests.is_some(), findings);
        }
    }
    if !check.only_calculate {
        card.report_missing(findings, |_| false);
        if !compared {
            let text = "the history has no directory hash to compare with";
            findings.fault(Code::NothingVerified, text.into());
        }
    }
    // The reference has one code for whatever is wrong with the files here.
    match findings.worst(&[Code::FolderMismatch, Code::Mismatch, Code::Missing, Code::NewFiles]) {
        Code::Success => findings.worst(&[Code::NothingVerified]),
        _ => Code::FolderMismatch,
    }
}

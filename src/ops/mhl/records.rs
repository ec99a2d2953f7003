//! Makes the records of a new generation from what was read.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::compare::judge;
use super::whereabouts::Renames;
use super::{Card, Findings, date};
use crate::digest::Algorithm;
use crate::format::mhl::{
    ALGORITHMS, Action, FolderHash, Hash, History, Lineage, Manifest, Record, is_wrapped,
};
use crate::format::xml;
use crate::tree::{ByteOrder, NodeId};
use crate::verify::{Outcome, State};

pub(super) struct Reading<'a> {
    pub card: &'a Card,
    pub algorithms: &'a [Algorithm],
    pub outcomes: HashMap<NodeId, Outcome>,
    pub folders: HashMap<NodeId, Vec<FolderHash>>,
    pub renames: Renames,
    pub now: Timestamp,
}

/// To record a file that cannot be checked would silently give it a new baseline.
pub(super) fn is_recordable(outcome: &Outcome) -> bool {
    !matches!(outcome.verdict.state, State::Uncheckable | State::Missing)
}

pub(super) fn ensure_nameable(card: &Card, nodes: &[NodeId]) -> Result<()> {
    for &node in nodes {
        ensure!(
            std::str::from_utf8(card.nodes.name(node)).is_ok_and(|it| !is_wrapped(it))
                && std::str::from_utf8(&card.nodes.path(card.root, node))
                    .is_ok_and(xml::is_writable),
            "{}: a manifest cannot hold a name that is not UTF-8 or has control characters; \
             rename it, or ignore it with -i",
            card.name(node)
        );
    }
    Ok(())
}

impl Reading<'_> {
    /// A node's past in the history that records it, under this name or another.
    fn past(&self, node: NodeId) -> Option<(&History, &Lineage)> {
        let item = self.renames.get(&node).copied().or_else(|| self.card.own_item(node))?;
        let history = &self.card.scopes[self.card.owner(node)].history;
        Some((history, &history.lineages[item]))
    }

    /// Where a renamed node was.
    pub fn previous_path_from_root(&self, node: NodeId) -> Option<String> {
        let (_, lineage) = self.past(node).filter(|_| self.renames.contains_key(&node))?;
        Some(self.card.joined(self.card.scopes[self.card.owner(node)].folder, &lineage.path))
    }

    /// The new manifest of each scope that gets one, by the scope's place.
    pub fn manifests(
        &self,
        recorded: &[NodeId],
        findings: &mut Findings,
    ) -> HashMap<usize, Manifest> {
        let (card, mut manifests) = (self.card, HashMap::<usize, Manifest>::new());
        for &node in recorded {
            // A rename, which asks for no algorithm, is no event in a history that it only moves.
            if let Some(&scope) = card.by_folder.get(&node).filter(|_| !self.algorithms.is_empty())
            {
                manifests.entry(scope).or_default().root_hashes = self.folder_hashes(node);
            }
            if node != card.root {
                let record = self.record(node, findings);
                manifests.entry(card.owner(node)).or_default().records.extend(record);
            }
        }
        manifests
    }

    fn folder_hashes(&self, folder: NodeId) -> Vec<FolderHash> {
        self.folders.get(&folder).cloned().unwrap_or_default()
    }

    fn record(&self, node: NodeId, findings: &mut Findings) -> Option<Record> {
        let card = self.card;
        if let Some(from) = self.previous_path_from_root(node) {
            findings.results.push(format!("renamed: {from} to {}", card.name(node)));
        }
        let path = card.nodes.relative(card.scopes[card.owner(node)].folder, node);
        // A path that was matched loosely is tied to its earlier spelling as if it were renamed.
        let previous_path =
            self.past(node).map(|(_, it)| &it.path).filter(|&it| *it != path).cloned();
        let modified = Some(date(card.nodes.meta(node).modified()));
        let record = Record { path, previous_path, modified, ..Record::default() };
        Some(match card.nodes.content(node) {
            None => Record { is_folder: true, folder_hashes: self.folder_hashes(node), ..record },
            Some(content) => {
                Record { size: Some(content.len()), hashes: self.hashes(node, findings)?, ..record }
            }
        })
    }

    /// The digests to record for a file; `None` if it is not to be recorded.
    fn hashes(&self, file: NodeId, findings: &mut Findings) -> Option<Vec<Hash>> {
        let outcome = &self.outcomes[&file];
        judge(self.card, file, &outcome.verdict, outcome.digests.is_some(), findings);
        let digests = outcome.digests.as_ref().filter(|_| is_recordable(outcome))?;
        let past = self.past(file).map(|(history, lineage)| history.baseline(lineage).digests);
        let baseline: Vec<_> = past.iter().flatten().map(|it| it.hash.digest).collect();
        let mut known: Vec<_> = baseline.iter().map(|digest| digest.algorithm()).collect();
        // The failure may be against another history, or a symlink's record. An action speaks only
        // of the record's own past.
        let matches = !baseline.is_empty()
            && baseline.iter().all(|&it| digests.whole(it.algorithm()) == Some(it));
        let action = match outcome.verdict.state {
            State::Failed if !matches => Action::Failed,
            _ if known.is_empty() => Action::Original,
            _ => Action::Verified,
        };
        if action == Action::Original {
            findings.details.push(format!("recorded: {}", self.card.name(file)));
        }
        // One algorithm must link the record to the past (§5.6.1.3). A failed file gets no new ones.
        // One that the schema lacks cannot, unless nothing else is asked for.
        let mut algorithms = self.algorithms.to_vec();
        known.retain(|it| ALGORITHMS.contains(it) || algorithms.is_empty());
        algorithms.retain(|it| action != Action::Failed || known.is_empty() || known.contains(it));
        if !algorithms.iter().any(|it| known.contains(it)) {
            algorithms.extend(known.first());
        }
        let hash = |algorithm| {
            let (action, date) = (Some(action), Some(date(self.now)));
            Some(Hash {
                digest: digests.whole(algorithm)?,
                action,
                date,
                byte_order: ByteOrder::Certain,
                notation: Default::default(),
            })
        };
        algorithms.into_iter().map(hash).collect()
    }
}

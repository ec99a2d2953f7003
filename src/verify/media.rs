//! What the verifier knows of media that come and go.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Bookmarks, Outcome, State, Verifier};
use crate::tree::{Claim, Mark, NodeId, Part};

/// What a verdict rests on, whoever claims it.
fn substance(claims: Vec<Claim>) -> BTreeSet<String> {
    claims.iter().map(|claim| format!("{:?}", claim.expect)).collect()
}

impl Verifier {
    /// Has files on several media checked a piece at a time.
    pub fn use_bookmarks(&self, bookmarks: Arc<Bookmarks>) {
        self.0.bookmarks.get_or_init(|| bookmarks);
    }

    /// Takes over the verdicts of an earlier tree. `same` gives the file that has another's bytes.
    /// Each still stands only for as long as its stamp does.
    pub fn inherit(&self, earlier: &Self, same: impl Fn(NodeId) -> Option<NodeId>) {
        let outcomes: Vec<(NodeId, Arc<Outcome>)> =
            earlier.0.outcomes.lock().clone().into_iter().collect();
        let lasting =
            outcomes.into_iter().filter(|it| !it.1.is_transient).filter_map(|(old, outcome)| {
                let is_alike = |&new: &NodeId| {
                    substance(self.tree().claims(new)) == substance(earlier.tree().claims(old))
                };
                Some((same(old).filter(is_alike)?, outcome))
            });
        self.0.outcomes.lock().extend(lasting);
        self.0.bytes_read.store(earlier.bytes_read(), Ordering::Relaxed);
    }

    /// The media with which a check of `node`, that has gone as far as it can, would go further.
    pub fn wanted(&self, node: NodeId) -> Vec<String> {
        let tree = self.tree();
        let next = |(file, content): (NodeId, &crate::storage::Content)| {
            let (verdict, outcome) = self.verdict(file);
            let is_listed = tree.claims(file).iter().any(|claim| claim.checksum().is_some());
            (verdict.state == State::Missing && is_listed && content.is_only_awaited())
                .then_some(())?;
            outcome.and_then(|it| it.wanted.clone()).or_else(|| content.wanted())
        };
        let of_files: BTreeSet<_> = tree.files(node).filter_map(next).collect();
        if !of_files.is_empty() {
            return of_files.into_iter().collect();
        }
        // What is left is in the parts' own structures, or is a checksum that an absent part has.
        let may_gain = |package: NodeId| {
            tree.span(node).contains(&tree.number(package))
                || tree.span(package).contains(&tree.number(node))
                    && (tree.is(package, Mark::Unindexed)
                        || tree.files(node).any(|it| it.1.has_gaps() && it.1.is_only_awaited()))
        };
        let is_needed = |part: &&Part| {
            let was_missed = part
                .carrier
                .as_ref()
                .is_some_and(|it| it.was_missed.load(Ordering::Relaxed) && !it.is_present());
            part.id.is_some() && (part.source.is_none() || was_missed)
        };
        let parts =
            tree.packages.iter().filter(|it| may_gain(it.node)).flat_map(|package| &package.parts);
        parts.filter(is_needed).map(|part| part.name.clone()).collect()
    }
}

//! What the verifier remembers of files, for as long as their sources stay unchanged.

use std::sync::Arc;

use super::pool::Key;
use super::{Goal, Outcome, Shared, State, Verdict, piecewise};
use crate::storage::{Access, Content};
use crate::tree::{ByteOrder, Claim, NodeId};

impl Shared {
    /// The outcome of a file's last check, unless its source has changed since.
    pub(super) fn current(&self, file: NodeId) -> Option<Arc<Outcome>> {
        let outcome = self.outcomes.lock().get(&file).cloned()?;
        (outcome.version == self.tree.content(file)?.stamp().ok().map(|stamp| stamp.version))
            .then_some(outcome)
    }

    /// How to read a file; `None` if it need not be.
    pub(super) fn access_for(&self, (file, goal): Key) -> Option<Access> {
        let claims = self.tree.claims(file);
        let is_awaited = |it: &Content| it.has_gaps() && piecewise::suits(it, &claims);
        if Verdict::before_reading(&self.tree, file, &claims).state != State::Unverified
            && !(self.bookmarks.get().is_some() && self.tree.content(file).is_some_and(is_awaited))
        {
            return None;
        }
        match (goal, self.current(file)) {
            (Goal::Reverify, _) => Some(Access::Medium),
            // The page cache must not cover up a read error that the medium gave.
            (_, Some(outcome)) => outcome.is_transient.then_some(outcome.access),
            (_, None) => Some(Access::Check),
        }
    }

    pub(super) fn record(&self, file: NodeId, mut outcome: Outcome) {
        let is_away = |it: &Content| it.wanted().is_some();
        outcome.is_for_want_of_medium =
            outcome.verdict.state == State::Missing && self.tree.content(file).is_some_and(is_away);
        let verdict = outcome.verdict.clone();
        let Verdict { state, reason, .. } = &verdict;
        match reason {
            Some(reason) => log::info!("{}: {state}: {reason}", self.tree.display(file)),
            None => log::debug!("{}: {state}", self.tree.display(file)),
        }
        // The digests of a verified file are those that are claimed, so they need no room here.
        if *state == State::Verified
            && self
                .tree
                .claims(file)
                .iter()
                .filter_map(Claim::checksum)
                .all(|it| it.variants.is_empty() && it.byte_order == ByteOrder::Certain)
        {
            outcome.digests = None;
        }
        let mut outcomes = self.outcomes.lock();
        // What the medium itself gave outranks what the cache gave at the same time.
        let is_outranked = |kept: &Arc<Outcome>| {
            kept.version == outcome.version
                && !kept.is_for_want_of_medium
                && kept.access == Access::Medium
                && outcome.access != Access::Medium
        };
        if !outcomes.get(&file).is_some_and(is_outranked) {
            outcomes.insert(file, outcome.into());
        }
        drop(outcomes);
        self.listener.get().inspect(|listener| listener(file, &verdict));
    }
}

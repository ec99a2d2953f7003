//! The threads that do the pool's work. They exist only while there is some.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::MutexGuard;

use super::pool::{Assignment, Goal, Key, Order, STALL};
use super::{Check, Hashed, Outcome, Shared, State, Verdict, hash_file};
use crate::digest::Algorithm;
use crate::storage::Access;
use crate::tree::{Claim, NodeId};

/// How often a check starts again because its source changed under it.
const RETRIES: u32 = 2;

/// Starts workers. They are all started here because a thread inherits its maker's priority.
pub(super) fn dispatch(shared: &Arc<Shared>, niceness: i32) {
    // On Linux this is the thread's alone.
    let _ = rustix::process::nice(niceness);
    let mut pool = shared.pool.lock();
    while !pool.is_stopped {
        let (assignment, finished) =
            (pool.take(&shared.tree, |_| true), std::mem::take(&mut pool.finished));
        if assignment.is_none() && finished.is_empty() {
            match pool.is_idle() {
                true => shared.changed.wait(&mut pool),
                false => drop(shared.changed.wait_for(&mut pool, STALL / 4)),
            }
            continue;
        }
        MutexGuard::unlocked(&mut pool, || {
            finished.into_iter().for_each(|request| (request.done)(None));
            if let Some(first) = assignment {
                let (key, own) = (first.key, shared.clone());
                if let Err(cause) = std::thread::Builder::new()
                    .name("verify".into())
                    .spawn(move || work(&own, first))
                {
                    log::error!(
                        "cannot start a thread to check {}: {cause}",
                        shared.tree.display(key.0)
                    );
                    shared.finish(key, None);
                }
            }
        });
    }
}

fn work(shared: &Shared, first: Assignment) {
    let is_background = first.is_background;
    if is_background {
        // On Linux this is the thread's alone, and its I/O priority follows it.
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    }
    let (mut next, mut buffer) = (Some(first), Vec::new());
    while let Some(Assignment { key, check, .. }) = next {
        match key.1 {
            Goal::Hash(algorithm) => shared.hash(key, algorithm),
            Goal::Verify | Goal::Reverify => shared.verify(key, check, is_background, &mut buffer),
        }
        next = shared.pool.lock().take(&shared.tree, |other| other == is_background);
    }
    shared.changed.notify_one();
}

impl Shared {
    fn finish(&self, key: Key, hashed: Option<Hashed>) {
        let requests = self.pool.lock().finish(key);
        requests.into_iter().for_each(|request| (request.done)(hashed.clone()));
    }

    /// How to read a file; `None` if it need not be.
    pub(super) fn access_for(&self, (file, goal): Key) -> Option<Access> {
        if Verdict::before_reading(&self.tree, file, &self.tree.claims(file)).state
            != State::Unverified
        {
            return None;
        }
        match (goal, self.current(file)) {
            (Goal::Reverify, _) => Some(Access::Medium),
            // The page cache must not cover up a read error that the medium gave.
            (_, Some(outcome)) => outcome.is_passing.then_some(outcome.access),
            (_, None) => Some(Access::Check),
        }
    }

    fn verify(
        &self,
        key: Key,
        mut resumed: Option<Box<Check>>,
        is_background: bool,
        buffer: &mut Vec<u8>,
    ) {
        let (file, mut tries) = (key.0, 0);
        let mut access = if resumed.is_some() { Some(Access::Check) } else { self.access_for(key) };
        while let Some(how) = access {
            let outcome = match resumed
                .take()
                .map_or_else(|| Check::start(&self.tree, file, &[], how).map(Box::new), Ok)
            {
                Err(outcome) => outcome,
                Ok(mut check) => loop {
                    match check.step(buffer) {
                        Ok(block) => {
                            self.bytes_read.fetch_add(block.len() as u64, Ordering::Relaxed)
                        }
                        Err(outcome) => break outcome,
                    };
                    let mut pool = self.pool.lock();
                    match pool.report(&self.tree, key, check.position(), is_background) {
                        Order::GoOn => {}
                        Order::Yield => return pool.park(key, check),
                        Order::Drop => return,
                    }
                },
            };
            tries += 1;
            access = (outcome.source_changed && tries <= RETRIES).then_some(outcome.access);
            if access.is_none() {
                self.record(file, *outcome);
            }
        }
        self.finish(key, None);
    }

    fn record(&self, file: NodeId, mut outcome: Outcome) {
        let Verdict { state, reason } = &outcome.verdict;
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
                .all(|it| it.variants.is_empty())
        {
            outcome.digests = None;
        }
        let mut outcomes = self.outcomes.lock();
        // What the medium itself gave outranks what the cache gave at the same time.
        let is_outranked = |kept: &Arc<Outcome>| {
            kept.version == outcome.version
                && kept.access == Access::Medium
                && outcome.access != Access::Medium
        };
        if !outcomes.get(&file).is_some_and(is_outranked) {
            outcomes.insert(file, outcome.into());
        }
    }

    fn hash(&self, key: Key, algorithm: Algorithm) {
        let Some(content) = self.tree.content(key.0) else { return self.finish(key, None) };
        let version = content.stamp().ok().map(|stamp| stamp.version);
        let cached = self
            .digests
            .lock()
            .get(&(key.0, algorithm))
            .copied()
            .filter(|(of, _)| Some(*of) == version);
        let is_dropped = AtomicBool::new(false);
        let advance = |len| {
            self.bytes_read.fetch_add(len, Ordering::Relaxed);
            let mut pool = self.pool.lock();
            // Once it is dropped, a task under the same key is another worker's.
            let dropped = is_dropped.load(Ordering::Relaxed)
                || matches!(pool.report(&self.tree, key, 0, false), Order::Drop);
            is_dropped.store(dropped, Ordering::Relaxed);
            !dropped
        };
        let jobs = self.pool.lock().jobs;
        let hashed = cached.map_or_else(|| hash_file(content, algorithm, jobs, &advance), Ok);
        if let Ok(known) = hashed {
            self.digests.lock().put((key.0, algorithm), known);
        }
        if !is_dropped.into_inner() {
            self.finish(
                key,
                Some(hashed.map(|(_, digest)| digest).map_err(|cause| format!("{cause:#}"))),
            );
        }
    }
}

//! The threads that do the pool's work. They exist only while there is some.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::MutexGuard;

use super::check::{Start, Step};
use super::pool::{Assignment, Goal, Key, Order, STALL};
use super::{Check, Hashed, Outcome, Shared, State, Verdict, hash_file};
use crate::digest::Algorithm;
use crate::storage::Access;
use crate::tree::{ByteOrder, Claim, NodeId};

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
        let task = || match key.1 {
            Goal::Hash(algorithm) => shared.hash(key, algorithm),
            _ if shared.tree.is_folder(key.0) => shared.inspect(key),
            Goal::Verify | Goal::Reverify => shared.verify(key, check, is_background, &mut buffer),
        };
        if std::panic::catch_unwind(AssertUnwindSafe(task)).is_err() {
            shared.abandon(key);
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

    /// Ends a task that panicked. Its waiters are answered, and no earlier verdict is left to stand.
    fn abandon(&self, key @ (node, goal): Key) {
        const WHY: &str = "its check met a bug in reelfs; the log has the details";
        let text = format!("{}: {WHY}", self.tree.location(node));
        log::error!("{text}");
        let record = || match (goal, self.tree.content(node)) {
            (Goal::Hash(_), _) => {}
            (_, Some(content)) => {
                self.outcomes.lock().remove(&node);
                let cause = std::io::Error::other(WHY);
                self.record(node, Outcome::unread(&cause, content.stamp().ok(), Access::Check));
            }
            (_, None) => {
                let all = self.tree.inspections_of(node).iter();
                all.for_each(|(_, inspection)| self.inspections.fail(inspection, text.clone()));
            }
        };
        // Whatever panicked may do so again.
        let _ = std::panic::catch_unwind(AssertUnwindSafe(record));
        self.finish(key, matches!(goal, Goal::Hash(_)).then(|| Err(WHY.into())));
    }

    /// Reports the progress of work that cannot be set aside, and tells whether it is to go on.
    fn goes_on(&self, key: Key, is_dropped: &AtomicBool) -> bool {
        let mut pool = self.pool.lock();
        // Once it is dropped, a task under the same key is another worker's.
        let dropped = is_dropped.load(Ordering::Relaxed)
            || matches!(pool.report(&self.tree, key, 0, false), Order::Drop);
        is_dropped.store(dropped, Ordering::Relaxed);
        !dropped
    }

    fn inspect(&self, key @ (folder, goal): Key) {
        let is_dropped = AtomicBool::new(false);
        for (_, inspection) in self.tree.inspections_of(folder) {
            let is_wanted = || self.goes_on(key, &is_dropped);
            self.inspections.make(inspection, goal == Goal::Reverify, &is_wanted);
        }
        if !is_dropped.into_inner() {
            self.finish(key, None);
        }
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
            (_, Some(outcome)) => outcome.is_transient.then_some(outcome.access),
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
            let start = || Check::start(&self.tree, file, &[], how);
            let outcome = match resumed.take().map_or_else(start, Start::Reading) {
                Start::Ended(outcome) => outcome,
                Start::Reading(mut check) => loop {
                    match check.step(buffer) {
                        Step::Block(block) => {
                            self.bytes_read.fetch_add(block.len() as u64, Ordering::Relaxed)
                        }
                        Step::Ended(outcome) => break outcome,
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
                .all(|it| it.variants.is_empty() && it.byte_order == ByteOrder::Certain)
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
        drop(outcomes);
        self.listener.get().inspect(|listener| listener(file));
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
            self.goes_on(key, &is_dropped)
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

#[cfg(test)]
mod tests {
    use std::io;
    use std::time::Instant;

    use super::*;
    use crate::storage::{Backing, Content, Stamp};
    use crate::tree::{Body, Expect, Meta, Nodes, Tree};
    use crate::verify::Verifier;

    struct Panicking;

    impl Backing for Panicking {
        fn name(&self) -> String {
            "panicking".into()
        }
        fn len(&self) -> u64 {
            1
        }
        fn read_at(&self, _: &mut [u8], _: u64, _: Access) -> io::Result<()> {
            panic!("on purpose")
        }
        fn stamp(&self) -> io::Result<Stamp> {
            Ok(Stamp { version: 0, len: 1, settled: Instant::now() })
        }
    }

    #[test]
    fn panic_in_a_worker_answers_its_waiters_and_the_other_files_are_checked() {
        let mut nodes = Nodes::default();
        let root = nodes.create(Body::folder(), Meta::default());
        let contents = [Content::whole(Box::new(Panicking)), Content::memory("x")];
        let [bad, good] = contents.map(|content| {
            let file = nodes.add(root, b"file", Body::File(content), Meta::default());
            nodes.claim(file, "test", Expect::digest(Algorithm::Md5.hash(b"x")));
            file
        });
        let verifier = Verifier::new(Tree::new(nodes, root).into(), 1.try_into().ok());
        verifier.run(root, Goal::Verify);
        verifier.run(bad, Goal::Hash(Algorithm::Md5));
        let states = [root, bad, good].map(|node| verifier.state(node));
        assert_eq!(states, [State::Uncheckable, State::Uncheckable, State::Verified]);
    }
}

//! The threads: one that hands out the pool's work, and the readers that do it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::check::Start;
use super::hashing::Hashing;
use super::plan::{Company, Escort};
use super::pool::{Assignment, Goal, Key, Order, ReaderId, STALL};
use super::reading::BLOCK;
use super::{Check, Hashed, Outcome, Shared, hash_file, piecewise};
use crate::digest::Algorithm;
use crate::storage::Access;

/// How often a check starts again because its source changed.
const RETRIES: u32 = 2;
/// With a block of this size for each of sixteen files, all still stay in the CPU's cache.
const INTERLEAVED_BLOCK: u64 = 64 << 10;
/// Files that are read in turn are hashed once they add up to this.
const MOST_HELD: usize = 128 << 20;

/// Starts a reader whenever there is work and room for it. Readers inherit its `niceness`.
pub(super) fn dispatch(shared: &Arc<Shared>, niceness: i32) {
    // On Linux this is the thread's alone.
    let _ = rustix::process::nice(niceness);
    let mut pool = shared.pool.lock();
    while !pool.is_stopped {
        let (assignment, complete) = (pool.take(|_| true), pool.complete());
        if assignment.is_none() && complete.is_empty() {
            match pool.is_idle() {
                true => shared.changed.wait(&mut pool),
                false => drop(shared.changed.wait_for(&mut pool, STALL / 4)),
            }
            continue;
        }
        MutexGuard::unlocked(&mut pool, || {
            complete.into_iter().for_each(|request| (request.done)(None));
            let Some(first) = assignment else { return };
            let (id, own) = (first.reader, shared.clone());
            let thread = std::thread::Builder::new().name("verify".into());
            if let Err(cause) = thread.spawn(move || work(&own, first)) {
                abandon(shared, id, &format!("no thread could be started to check it: {cause}"));
                shared.pool.lock().dismiss(id);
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
    let (mut next, mut buffers) = (Some(first), Vec::new());
    while let Some(Assignment { reader: id, keys, company, resumed, escort, .. }) = next {
        let reader = Reader { shared, id, escort: &escort };
        let task = || match keys[0] {
            key @ (_, Goal::Hash(algorithm)) => reader.hash(key, algorithm),
            key if shared.tree.is_folder(key.0) => reader.inspect(key),
            _ => reader.check(keys, company, resumed, &mut buffers),
        };
        if std::panic::catch_unwind(AssertUnwindSafe(task)).is_err() {
            abandon(shared, id, "its check met a bug in reelfs; the log has the details");
        }
        let mut pool = shared.pool.lock();
        pool.dismiss(id);
        next = pool.take(|other| other == is_background);
    }
    shared.changed.notify_one();
}

fn finish(shared: &Shared, id: ReaderId, key: Key, hashed: Option<Hashed>) {
    let requests = shared.pool.lock().finish(id, key);
    requests.into_iter().for_each(|request| (request.done)(hashed.clone()));
}

/// Ends the tasks of a reader that cannot. Their waiters are answered, and no earlier verdict stands.
fn abandon(shared: &Shared, id: ReaderId, why: &str) {
    let keys = shared.pool.lock().unfinished(id);
    for key @ (node, goal) in keys {
        let text = format!("{}: {why}", shared.tree.location(node));
        log::error!("{text}");
        let record = || match (goal, shared.tree.content(node)) {
            (Goal::Hash(_), _) => {}
            (_, Some(content)) => {
                shared.outcomes.lock().remove(&node);
                let cause = std::io::Error::other(why);
                shared.record(node, Outcome::unread(&cause, content.stamp().ok(), Access::Check));
            }
            (_, None) => {
                let all = shared.tree.inspections_of(node).iter();
                all.for_each(|(_, inspection)| shared.inspections.fail(inspection, text.clone()));
            }
        };
        // Whatever panicked may do so again.
        let _ = std::panic::catch_unwind(AssertUnwindSafe(record));
        finish(shared, id, key, matches!(goal, Goal::Hash(_)).then(|| Err(why.into())));
    }
}

struct Reader<'a> {
    shared: &'a Shared,
    id: ReaderId,
    escort: &'a Escort,
}

/// A file in hand, and the block of it that is yet to be hashed.
struct Lane {
    key: Key,
    check: Box<Check>,
    buffer: Vec<u8>,
    read: std::io::Result<usize>,
    tries: u32,
}

impl Reader<'_> {
    /// `None` if the task needs no reading, and is over.
    fn start(&self, key: Key, access: Option<Access>) -> Option<Box<Check>> {
        let tree = &self.shared.tree;
        let start = access.map(|access| {
            if let Some(outcome) = self.check_piecewise(key, access) {
                return Start::Ended(outcome.into());
            }
            tree.content(key.0).inspect(|content| self.escort.before(content, access));
            Check::start(tree, key.0, &[], access)
        });
        match start {
            Some(Start::Reading(check)) => return Some(check),
            Some(Start::Ended(outcome)) => self.shared.record(key.0, *outcome),
            None => {}
        }
        finish(self.shared, self.id, key, None);
        None
    }

    /// `None` unless the file is one that is checked a medium at a time.
    fn check_piecewise(&self, key @ (file, goal): Key, access: Access) -> Option<Outcome> {
        let Shared { tree, bookmarks, bytes_read, .. } = self.shared;
        let (bookmarks, content, claims) =
            (bookmarks.get()?, tree.content(file)?, tree.claims(file));
        let advance = |len| {
            bytes_read.fetch_add(len, Ordering::Relaxed);
            self.goes_on(key)
        };
        let access = if goal == Goal::Reverify { access } else { Access::Check };
        piecewise::suits(content, &claims).then(|| {
            bookmarks.advance(tree.path(tree.root(), file), content, &claims, access, &advance)
        })
    }

    /// Reads a block of each file in hand, hashes those together, and so on until all are done.
    fn check(
        &self,
        keys: Vec<Key>,
        company: Company,
        mut resumed: Option<Box<Check>>,
        buffers: &mut Vec<Vec<u8>>,
    ) {
        let block = match company {
            Company::InTurn => u64::MAX,
            Company::Interleaved if keys.len() > 1 => INTERLEAVED_BLOCK,
            _ => BLOCK,
        };
        let (mut keys, mut lanes) = (keys.into_iter(), Vec::<Lane>::new());
        loop {
            lanes.iter_mut().for_each(|lane| self.read(lane, block));
            while lanes.iter().map(|lane| lane.buffer.len()).sum::<usize>() < MOST_HELD
                && let Some(key) = keys.next()
            {
                let Some(check) =
                    resumed.take().or_else(|| self.start(key, self.shared.access_for(key)))
                else {
                    continue;
                };
                let buffer = buffers.pop().unwrap_or_default();
                let mut lane = Lane { key, check, buffer, read: Ok(0), tries: 0 };
                self.read(&mut lane, block);
                lanes.push(lane);
            }
            Hashing::update_together(lanes.iter_mut().filter_map(
                |Lane { check, buffer, read, .. }| {
                    Some((&mut check.hashing, &buffer[..*read.as_ref().ok()?]))
                },
            ));
            let ended: Vec<_> = lanes
                .extract_if(.., |it| it.read.is_err() || it.check.reading.left() == 0)
                .collect();
            lanes.extend(ended.into_iter().filter_map(|lane| self.end(lane, buffers)));
            if keys.len() > 0 {
                continue;
            }
            let mut pool = self.shared.pool.lock();
            let positions = lanes.iter().map(|lane| (lane.key, lane.check.reading.position));
            if lanes.is_empty() || pool.report(self.id, positions) == Order::Yield {
                return lanes.into_iter().for_each(|lane| pool.park(self.id, lane.key, lane.check));
            }
        }
    }

    fn read(&self, Lane { check, buffer, read, .. }: &mut Lane, block: u64) {
        *read = check.reading.next(buffer, block);
        self.shared.bytes_read.fetch_add(*read.as_ref().unwrap_or(&0) as u64, Ordering::Relaxed);
        if check.reading.left() == 0 {
            self.escort.after(&check.content, check.access);
        }
    }

    /// Records a file's outcome, or gives it back to be read again.
    fn end(
        &self,
        Lane { key, check, buffer, read, tries }: Lane,
        buffers: &mut Vec<Vec<u8>>,
    ) -> Option<Lane> {
        let outcome = check.end(read.map(drop));
        if outcome.source_changed && tries < RETRIES {
            let check = self.start(key, Some(outcome.access))?;
            return Some(Lane { key, check, buffer, read: Ok(0), tries: tries + 1 });
        }
        buffers.push(buffer);
        self.shared.record(key.0, outcome);
        finish(self.shared, self.id, key, None);
        None
    }

    /// For work that cannot be set aside. Once the answer is no, it stays so.
    fn goes_on(&self, key: Key) -> bool {
        self.shared.pool.lock().is_wanted(self.id, key)
    }

    fn inspect(&self, key @ (folder, goal): Key) {
        for (_, inspection) in self.shared.tree.inspections_of(folder) {
            self.shared.inspections.make(inspection, goal == Goal::Reverify, &|| self.goes_on(key));
        }
        finish(self.shared, self.id, key, None);
    }

    fn hash(&self, key: Key, algorithm: Algorithm) {
        let Shared { tree, digests, bytes_read, pool, .. } = self.shared;
        let Some(content) = tree.content(key.0) else {
            return finish(self.shared, self.id, key, None);
        };
        let version = content.stamp().ok().map(|stamp| stamp.version);
        let cached =
            digests.lock().get(&(key.0, algorithm)).copied().filter(|(of, _)| Some(*of) == version);
        let advance = |len| {
            bytes_read.fetch_add(len, Ordering::Relaxed);
            self.goes_on(key)
        };
        let jobs = pool.lock().jobs;
        let hashed = cached.map_or_else(|| hash_file(content, algorithm, jobs, &advance), Ok);
        if let Ok(known) = hashed {
            digests.lock().put((key.0, algorithm), known);
        }
        let hashed = hashed.map(|(_, digest)| digest).map_err(|cause| format!("{cause:#}"));
        finish(self.shared, self.id, key, Some(hashed));
    }
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::time::Instant;

    use super::*;
    use crate::storage::{Backing, Content, Stamp};
    use crate::tree::{Body, Expect, Meta, Nodes, Tree};
    use crate::verify::{State, Verifier};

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
            Ok(Stamp { version: 0, len: 1, settled: Instant::now(), signature: None })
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

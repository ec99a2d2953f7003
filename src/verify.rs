//! Checks files against their claims, on a bounded pool of threads, and remembers the results for
//! as long as their sources stay unchanged.
//!
//! A request is first given a `plan`: its files in the order in which they lie. The `pool` decides which
//! to take next, and a `worker` thread does each `check`, which is a `reading` and a `hashing`.

mod check;
mod hashing;
mod inspections;
mod media;
mod memory;
mod piecewise;
mod plan;
mod pool;
mod reading;
mod relay;
mod report;
mod tally;
mod verdict;
mod worker;

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::{Condvar, Mutex};

use crate::digest::{Algorithm, Digest};
use crate::tree::{Mark, NodeId, Problem, Severity, Tree};
pub(crate) use check::{Check, Outcome, hash_file};
pub(crate) use hashing::Digests;
use inspections::Inspections;
pub(crate) use piecewise::Bookmarks;
pub(crate) use plan::Plan;
use pool::Pool;
pub(crate) use pool::{Goal, Priority, Ticket};
pub(crate) use relay::check_and_pass_on;
pub(crate) use report::{composition_line, file_line, package_lines, problem_line};
pub(crate) use tally::{Conclusion, Tally};
pub use verdict::State;
pub(crate) use verdict::Verdict;

/// What a request for a digest comes to.
pub(crate) type Hashed = Result<Digest, String>;

/// Dropping it cancels all its work.
pub(crate) struct Verifier(Arc<Shared>);

struct Shared {
    tree: Arc<Tree>,
    pool: Mutex<Pool>,
    /// Wakes the thread that hands out work.
    changed: Condvar,
    outcomes: Mutex<HashMap<NodeId, Arc<Outcome>>>,
    /// Digests that were asked for by name, each with the version of the source that it is of.
    digests: Mutex<LruCache<(NodeId, Algorithm), (u64, Digest)>>,
    inspections: Inspections,
    bytes_read: AtomicU64,
    listener: OnceLock<Listener>,
    bookmarks: OnceLock<Arc<Bookmarks>>,
}

type Listener = Box<dyn Fn(NodeId, &Verdict) + Send + Sync>;

impl Verifier {
    /// `jobs` bounds the files that are read at once; `None` leaves it to the machine.
    pub fn new(tree: Arc<Tree>, jobs: Option<NonZeroUsize>) -> Self {
        Self::with_niceness(tree, jobs, 0)
    }

    /// The same, with the threads' nice value raised by `niceness`.
    pub fn with_niceness(tree: Arc<Tree>, jobs: Option<NonZeroUsize>, niceness: i32) -> Self {
        let shared = Arc::new(Shared {
            tree,
            pool: Mutex::new(Pool::new(jobs)),
            changed: Condvar::new(),
            outcomes: Mutex::default(),
            digests: Mutex::new(LruCache::sparse(const { NonZeroUsize::new(4096).unwrap() })),
            inspections: Inspections::default(),
            bytes_read: AtomicU64::new(0),
            listener: OnceLock::new(),
            bookmarks: OnceLock::new(),
        });
        let dispatcher = shared.clone();
        std::thread::spawn(move || worker::dispatch(&dispatcher, niceness));
        Self(shared)
    }

    pub fn tree(&self) -> &Tree {
        &self.0.tree
    }

    /// Has `listener` told of each file that gets a new verdict, before any who wait for it.
    pub fn on_verdict(&self, listener: impl Fn(NodeId, &Verdict) + Send + Sync + 'static) {
        self.0.listener.get_or_init(|| Box::new(listener));
    }

    /// Starts work on a file, or on everything below a folder. `done` is called when it is over,
    /// from any thread, with the digest if one was asked for.
    pub fn request(
        &self,
        node: NodeId,
        goal: Goal,
        priority: Priority,
        done: impl FnOnce(Option<Hashed>) + Send + 'static,
    ) -> Ticket {
        let mut pool = self.0.pool.lock();
        let (ticket, shared) = (pool.add(goal, priority, Box::new(done)), self.0.clone());
        let may_interleave = pool.given_jobs != Some(NonZeroUsize::MIN);
        // Planning asks the sources, which may stall.
        std::thread::spawn(move || {
            let plan = Plan::new(&shared.tree, node, may_interleave);
            shared.pool.lock().set_plan(ticket, plan);
            shared.changed.notify_one();
        });
        ticket
    }

    /// Forgets a request. Work that nobody else wants stops.
    pub fn cancel(&self, ticket: Ticket) {
        let request = self.0.pool.lock().remove(ticket);
        drop(request);
    }

    /// Does the work, and waits for it.
    pub fn run(&self, node: NodeId, goal: Goal) {
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        self.request(node, goal, Priority::of(self.tree(), node), move |_| drop(sender));
        // The only thing that happens to the channel is that it closes.
        let _ = receiver.recv();
    }

    /// Ends it, and gives its threads a moment to let go of the tree.
    pub fn close(self) {
        let shared = self.0.clone();
        drop(self);
        for _ in (0..1000).take_while(|_| Arc::strong_count(&shared) > 1) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// All that has been read for checks so far.
    pub fn bytes_read(&self) -> u64 {
        self.0.bytes_read.load(Ordering::Relaxed)
    }

    /// A file's last check, whatever has happened to its source since.
    pub fn last_outcome(&self, file: NodeId) -> Option<Arc<Outcome>> {
        self.0.outcomes.lock().get(&file).cloned()
    }

    /// What the inspections have found, for a caller that has just had them all made.
    pub fn findings(&self) -> Vec<Problem> {
        let wanted =
            self.tree().inspections.iter().filter(|it| !self.tree().is(it.0, Mark::LeftOut));
        let found = |(node, inspection): &(NodeId, _)| {
            let changed = || {
                vec![(
                    Severity::Error,
                    format!("{}: it changed while it was being read", self.tree().location(*node)),
                )]
            };
            let (node, all) =
                (*node, self.0.inspections.problems(inspection).unwrap_or_else(changed));
            all.into_iter().map(move |(severity, text)| Problem { node, severity, text })
        };
        wanted.flat_map(found).collect()
    }

    /// A file's verdict now, and the check that it rests on. It looks at the source's metadata, so
    /// it can block, but it reads no media.
    pub fn verdict(&self, file: NodeId) -> (Verdict, Option<Arc<Outcome>>) {
        let (tree, content) = (self.tree(), self.tree().content(file));
        let wanted = || content.filter(|it| it.is_on_carriers())?.wanted();
        // A medium that it was waiting for may have come back.
        let stands = |it: &Arc<Outcome>| !it.is_for_want_of_medium || wanted().is_some();
        if let Some(outcome) = self.0.current(file).filter(stands) {
            return (outcome.verdict.clone(), Some(outcome));
        }
        let verdict = Verdict::before_reading(tree, file, &tree.claims(file));
        let away = (verdict.state == State::Unverified).then(wanted).flatten();
        let missing = |medium| {
            Verdict::because(
                State::Missing,
                format!("some of its bytes are on {medium}, which has left"),
            )
        };
        (away.map_or(verdict, missing), None)
    }

    /// Has the remote sources at and below a node say what they hold now, unless they have since `since`.
    pub fn look_again(&self, node: NodeId, since: Instant) {
        let tree = self.tree();
        let inspected = tree.inspections_in(tree.span(node)).iter().map(|it| it.1.content());
        let all = tree.files(node).map(|it| it.1).chain(inspected);
        all.for_each(|content| content.look_again(since, tree.is_folder(node)));
    }

    /// Whether asking to verify a file would have it read. If not, there is no need to wait for the pool.
    pub fn needs_reading(&self, file: NodeId) -> bool {
        self.0.access_for((file, Goal::Verify)).is_some()
    }

    /// The account of all that is at and below a node.
    pub fn tally(&self, node: NodeId) -> Tally {
        let tree = self.tree();
        let mut tally = Tally::of_structure(tree, node);
        tree.files(node).for_each(|(file, _)| tally.add(tree, file, self.verdict(file).0.state));
        for (_, inspection) in tree.inspections_in(tree.span(node)) {
            match self.0.inspections.problems(inspection) {
                None => tally.at_best(State::Unverified),
                Some(found) if inspections::has_errors(&found) => tally.at_best(State::Uncheckable),
                Some(_) => {}
            }
        }
        tally
    }

    /// The problems at and below a node: those met on opening, and those found since.
    pub fn problems(&self, node: NodeId) -> Vec<Problem> {
        let tree = self.tree();
        let mut problems: Vec<_> = tree.problems_below(node).cloned().collect();
        let mut said: HashSet<_> = problems.iter().map(|problem| problem.text.clone()).collect();
        for (node, inspection) in tree.inspections_in(tree.span(node)) {
            let found = self.0.inspections.problems(inspection).unwrap_or_default().into_iter();
            let new = found.filter(|(_, text)| said.insert(text.clone()));
            problems.extend(new.map(|(severity, text)| Problem { node: *node, severity, text }));
        }
        problems
    }

    pub fn state(&self, node: NodeId) -> State {
        match self.tree().content(node) {
            Some(_) => self.verdict(node).0.state,
            None => self.tally(node).worst(),
        }
    }
}

impl Drop for Verifier {
    fn drop(&mut self) {
        let requests = self.0.pool.lock().stop();
        self.0.changed.notify_one();
        drop(requests);
    }
}

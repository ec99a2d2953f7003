//! Decides what is read next. It is plain bookkeeping under one lock, and does no I/O.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Check, Hashed};
use crate::digest::Algorithm;
use crate::parallel::default_jobs;
use crate::tree::{Mark, NodeId, Tree};

/// A reader that has made no progress for so long is taken to be on a stalled source.
pub(super) const STALL: Duration = Duration::from_secs(2);
/// How many stalled readers may be written off, so that other files can still be checked.
const MOST_STALLED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Goal {
    /// Check if need be.
    Verify,
    /// Check again, from the medium itself.
    Reverify,
    Hash(Algorithm),
}

/// The most urgent first. More urgent work interrupts less urgent, which later goes on where it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    File,
    Folder,
    Background,
}

impl Priority {
    pub fn of(tree: &Tree, node: NodeId) -> Self {
        if tree.is_folder(node) { Self::Folder } else { Self::File }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(Priority, u64);

pub(super) type Done = Box<dyn FnOnce(Option<Hashed>) + Send>;
pub(super) type Key = (NodeId, Goal);

pub(super) struct Request {
    goal: Goal,
    /// The nodes, by number, that it has yet to look at.
    ahead: Range<usize>,
    /// How many tasks it waits for.
    pending: usize,
    pub done: Done,
}

/// The work on one file, shared by every request that wants it.
struct Task {
    waiters: Vec<Ticket>,
    position: u64,
    stage: Stage,
}

enum Stage {
    /// With the time of its last progress.
    Running(Instant),
    Parked(Box<Check>),
}

impl Task {
    fn priority(&self) -> Option<Priority> {
        self.waiters.iter().map(|ticket| ticket.0).min()
    }
}

/// A task that a worker is to run, with how far it had come.
pub(super) struct Assignment {
    pub key: Key,
    pub check: Option<Box<Check>>,
    pub is_background: bool,
}

pub(super) enum Order {
    GoOn,
    Yield,
    Drop,
}

pub(super) struct Pool {
    pub jobs: usize,
    /// A number that the user gave is never exceeded, stalls or not.
    is_strict: bool,
    requests: BTreeMap<Ticket, Request>,
    tasks: HashMap<Key, Task>,
    next_ticket: u64,
    /// Requests that are complete, whose callers are to be told outside the lock.
    pub finished: Vec<Request>,
    pub is_stopped: bool,
}

fn has_work(tree: &Tree, node: NodeId) -> bool {
    match tree.content(node) {
        Some(_) => !tree.is(node, Mark::LeftOut),
        None => !tree.inspections_of(node).is_empty(),
    }
}

impl Pool {
    pub fn new(jobs: Option<NonZeroUsize>) -> Self {
        let (requests, tasks, finished) = Default::default();
        let (is_strict, jobs) = (jobs.is_some(), jobs.map_or_else(default_jobs, NonZeroUsize::get));
        Self { jobs, is_strict, requests, tasks, next_ticket: 0, finished, is_stopped: false }
    }

    pub fn add(
        &mut self,
        nodes: Range<usize>,
        goal: Goal,
        priority: Priority,
        done: Done,
    ) -> Ticket {
        self.next_ticket += 1;
        let ticket = Ticket(priority, self.next_ticket);
        self.requests.insert(ticket, Request { goal, ahead: nodes, pending: 0, done });
        ticket
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Request> {
        self.tasks.retain(|_, task| {
            task.waiters.retain(|&waiter| waiter != ticket);
            !task.waiters.is_empty() || matches!(task.stage, Stage::Running(_))
        });
        self.requests.remove(&ticket)
    }

    pub fn stop(&mut self) -> Vec<Request> {
        self.is_stopped = true;
        self.requests
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .filter_map(|ticket| self.remove(ticket))
            .collect()
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// How far the reading of a file has come, if it is under way.
    pub fn progress(&self, file: NodeId) -> Option<u64> {
        [Goal::Reverify, Goal::Verify]
            .into_iter()
            .find_map(|goal| Some(self.tasks.get(&(file, goal))?.position))
    }

    /// Whether a request may have another reader. Readers that others have stuck on a stalled
    /// source are not held against it. Its own are, or it would send ever more after them.
    fn has_room(&self, ticket: Ticket) -> bool {
        let writes_off = ticket.0 != Priority::Background && !self.is_strict;
        let (mut running, mut stalled) = (0, 0);
        for task in self.tasks.values() {
            let Stage::Running(since) = task.stage else { continue };
            running += 1;
            let is_anothers = || !task.waiters.contains(&ticket);
            stalled += usize::from(writes_off && since.elapsed() > STALL && is_anothers());
        }
        running - stalled.min(MOST_STALLED) < self.jobs
    }

    /// Moves each request on to the next node that needs a task of its own, joining the tasks that
    /// exist on the way. Gives those requests and nodes, the most urgent first.
    fn advance(&mut self, tree: &Tree) -> Vec<(Ticket, Key)> {
        let (mut wanted, mut complete) = (Vec::new(), Vec::new());
        for (&ticket, request) in &mut self.requests {
            while let Some(node) =
                request.ahead.clone().next().and_then(|number| tree.numbered(number))
            {
                let stronger = (request.goal == Goal::Verify).then_some(Goal::Reverify);
                let mut keys = stronger.into_iter().chain([request.goal]).map(|goal| (node, goal));
                match keys
                    .find(|key| self.tasks.contains_key(key))
                    .and_then(|key| self.tasks.get_mut(&key))
                {
                    Some(task) => {
                        task.waiters.push(ticket);
                        request.pending += 1;
                    }
                    None if has_work(tree, node) => {
                        wanted.push((ticket, (node, request.goal)));
                        break;
                    }
                    None => {}
                }
                request.ahead.start += 1;
            }
            complete.extend((request.ahead.is_empty() && request.pending == 0).then_some(ticket));
        }
        self.finished.extend(complete.iter().filter_map(|ticket| self.requests.remove(ticket)));
        wanted
    }

    /// All the work that waits for a reader, the most urgent first, and begun work before new.
    fn waiting(&mut self, tree: &Tree) -> Vec<(Ticket, Key)> {
        let fresh = self.advance(tree);
        let parked = self.tasks.iter().filter(|(_, task)| matches!(task.stage, Stage::Parked(_)));
        let parked = parked.filter_map(|(key, task)| Some((*task.waiters.iter().min()?, *key)));
        let mut all: Vec<_> = parked.chain(fresh).collect();
        all.sort_by_key(|(ticket, _)| ticket.0);
        all
    }

    /// The most urgent work for which there is room, if `accepts` its being background work or not.
    pub fn take(&mut self, tree: &Tree, accepts: impl Fn(bool) -> bool) -> Option<Assignment> {
        let (ticket, key) = self.waiting(tree).into_iter().find(|it| self.has_room(it.0))?;
        let is_background = ticket.0 == Priority::Background;
        if !accepts(is_background) {
            return None;
        }
        let running = || Stage::Running(Instant::now());
        let task = self.tasks.entry(key).or_insert(Task {
            waiters: Vec::new(),
            position: 0,
            stage: running(),
        });
        let check = if let Stage::Parked(check) = std::mem::replace(&mut task.stage, running()) {
            Some(check)
        } else {
            None
        };
        // The request that wanted it joins it, along with any other that is at the same file.
        self.advance(tree);
        Some(Assignment { key, check, is_background })
    }

    /// Notes a running task's progress, and says what its worker is to do.
    pub fn report(&mut self, tree: &Tree, key: Key, position: u64, is_background: bool) -> Order {
        let waiting = self.waiting(tree);
        let Some(task) = self.tasks.get_mut(&key) else { return Order::Drop };
        (task.position, task.stage) = (position, Stage::Running(Instant::now()));
        match task.priority() {
            None => {
                self.tasks.remove(&key);
                Order::Drop
            }
            // A thread of low priority cannot raise it again, so it passes the task on.
            Some(own) if is_background && own != Priority::Background => Order::Yield,
            Some(own)
                if waiting.iter().any(|(other, _)| other.0 < own && !self.has_room(*other)) =>
            {
                Order::Yield
            }
            Some(_) => Order::GoOn,
        }
    }

    pub fn park(&mut self, key: Key, check: Box<Check>) {
        match self.tasks.get_mut(&key).filter(|task| !task.waiters.is_empty()) {
            Some(task) => task.stage = Stage::Parked(check),
            None => drop(self.tasks.remove(&key)),
        }
    }

    /// Ends a task, and gives the requests that it completes.
    pub fn finish(&mut self, key: Key) -> Vec<Request> {
        let waiters = self.tasks.remove(&key).map_or(Vec::new(), |task| task.waiters);
        let complete = |ticket| {
            let request = self.requests.get_mut(&ticket)?;
            request.pending -= 1;
            (request.pending == 0 && request.ahead.is_empty())
                .then(|| self.requests.remove(&ticket))?
        };
        waiters.into_iter().filter_map(complete).collect()
    }
}

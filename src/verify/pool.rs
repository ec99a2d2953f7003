//! Decides what is read next. It is plain bookkeeping under one lock, and does no I/O.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Check, Hashed};
use crate::digest::Algorithm;
use crate::parallel::default_jobs;
use crate::tree::{NodeId, Tree};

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

    fn has_room(&self, priority: Priority) -> bool {
        let running = || {
            self.tasks.values().filter_map(|task| {
                if let Stage::Running(since) = task.stage { Some(since) } else { None }
            })
        };
        let writes_off = priority == Priority::File && !self.is_strict;
        let stalled = running().filter(|since| writes_off && since.elapsed() > STALL).count();
        running().count() - stalled.min(MOST_STALLED) < self.jobs
    }

    /// Moves each request on to the next file that needs a task of its own, joining the tasks that
    /// exist on the way. Gives the most urgent such request.
    fn advance(&mut self, tree: &Tree) -> Option<(Ticket, Key)> {
        let (mut best, mut complete) = (None, Vec::new());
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
                    None if tree.content(node).is_some() => {
                        best = best.or(Some((ticket, (node, request.goal))));
                        break;
                    }
                    None => {}
                }
                request.ahead.start += 1;
            }
            complete.extend((request.ahead.is_empty() && request.pending == 0).then_some(ticket));
        }
        self.finished.extend(complete.iter().filter_map(|ticket| self.requests.remove(ticket)));
        best
    }

    fn best_parked(&self) -> Option<(Priority, Key)> {
        let parked = self.tasks.iter().filter(|(_, task)| matches!(task.stage, Stage::Parked(_)));
        parked
            .filter_map(|(key, task)| Some((task.priority()?, *key)))
            .min_by_key(|(priority, _)| *priority)
    }

    /// The most urgent work, if there is room for it and `accepts` its being background work or not.
    pub fn take(&mut self, tree: &Tree, accepts: impl Fn(bool) -> bool) -> Option<Assignment> {
        let fresh = self.advance(tree);
        let parked = self
            .best_parked()
            .filter(|(priority, _)| fresh.is_none_or(|(ticket, _)| *priority <= ticket.0));
        let (priority, key) = parked.or(fresh.map(|(ticket, key)| (ticket.0, key)))?;
        let is_background = priority == Priority::Background;
        if !accepts(is_background) || !self.has_room(priority) {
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
        let waiting = [
            self.advance(tree).map(|(ticket, _)| ticket.0),
            self.best_parked().map(|(priority, _)| priority),
        ];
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
                if waiting
                    .into_iter()
                    .flatten()
                    .any(|other| other < own && !self.has_room(other)) =>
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

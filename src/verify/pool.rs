//! Decides what is read next. It is plain bookkeeping under one lock, and does no I/O.
//!
//! A *request* is what a caller asked for, with the plan of what is left of it. A *task* is the work on
//! one file, shared by all the requests that want it. A *reader* is a thread with one task, or with
//! several that are hashed together. A sequential medium has one reader at a time, servers have many,
//! and the others share `jobs`. When urgent work finds no room, a less urgent reader parks its tasks and makes way.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::plan::{Company, Escort, Plan};
use super::{Check, Hashed};
use crate::digest::{Algorithm, LANES};
use crate::parallel::default_jobs;
use crate::storage::{Kind, Medium};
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

/// The most urgent first.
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

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ReaderId(u64);

pub(super) type Done = Box<dyn FnOnce(Option<Hashed>) + Send>;
pub(super) type Key = (NodeId, Goal);

pub(super) struct Request {
    goal: Goal,
    /// `None` while it is being made.
    plan: Option<Plan>,
    /// How many tasks it waits for.
    pending: usize,
    pub done: Done,
}

impl Request {
    fn is_complete(&self) -> bool {
        let has_no_stops = |plan: &Plan| plan.queues.iter().all(|queue| queue.stops.is_empty());
        self.pending == 0 && self.plan.as_ref().is_some_and(has_no_stops)
    }
}

struct Task {
    waiters: Vec<Ticket>,
    medium: Medium,
    position: u64,
    /// How far it had come, while no reader has it.
    parked: Option<Box<Check>>,
}

struct Reader {
    keys: Vec<Key>,
    medium: Medium,
    is_background: bool,
    last_progress: Instant,
}

/// What a reader is to do.
pub(super) struct Assignment {
    pub reader: ReaderId,
    pub keys: Vec<Key>,
    pub company: Company,
    /// The check of its one file, if that was parked.
    pub resumed: Option<Box<Check>>,
    pub escort: Arc<Escort>,
    pub is_background: bool,
}

/// Work that waits for a reader.
#[derive(Clone, Copy)]
enum Work {
    Parked(Key),
    /// The front of this queue of the request's plan.
    Queue(usize),
}

#[derive(PartialEq, Eq)]
pub(super) enum Order {
    GoOn,
    /// Park what is left, for more urgent work or because nobody wants it.
    Yield,
}

#[derive(Default)]
pub(super) struct Pool {
    /// What the user gave. It is never exceeded, and holds for all media together.
    pub given_jobs: Option<NonZeroUsize>,
    pub jobs: usize,
    requests: BTreeMap<Ticket, Request>,
    tasks: HashMap<Key, Task>,
    readers: HashMap<ReaderId, Reader>,
    last_number: u64,
    pub is_stopped: bool,
}

/// Requests.
impl Pool {
    pub fn new(given_jobs: Option<NonZeroUsize>) -> Self {
        Self {
            given_jobs,
            jobs: given_jobs.map_or_else(default_jobs, NonZeroUsize::get),
            ..Self::default()
        }
    }

    pub fn add(&mut self, goal: Goal, priority: Priority, done: Done) -> Ticket {
        self.last_number += 1;
        let ticket = Ticket(priority, self.last_number);
        self.requests.insert(ticket, Request { goal, plan: None, pending: 0, done });
        ticket
    }

    pub fn set_plan(&mut self, ticket: Ticket, plan: Plan) {
        self.requests.entry(ticket).and_modify(|request| request.plan = Some(plan));
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Request> {
        self.tasks.retain(|_, task| {
            task.waiters.retain(|&waiter| waiter != ticket);
            !task.waiters.is_empty() || task.parked.is_none()
        });
        self.requests.remove(&ticket)
    }

    pub fn stop(&mut self) -> Vec<Request> {
        self.is_stopped = true;
        let tickets: Vec<_> = self.requests.keys().copied().collect();
        tickets.into_iter().filter_map(|ticket| self.remove(ticket)).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Takes out the requests that are complete, whose callers are to be told outside the lock.
    pub fn complete(&mut self) -> Vec<Request> {
        self.requests.extract_if(.., |_, request| request.is_complete()).map(|it| it.1).collect()
    }

    /// How far the reading of a file has come, if it is under way.
    pub fn progress(&self, file: NodeId) -> Option<u64> {
        [Goal::Reverify, Goal::Verify]
            .into_iter()
            .find_map(|goal| Some(self.tasks.get(&(file, goal))?.position))
    }

    /// Has each request wait for the tasks that exist already at the fronts of its queues.
    fn join_tasks(&mut self) {
        for (&ticket, Request { goal, plan, pending, .. }) in &mut self.requests {
            for queue in plan.iter_mut().flat_map(|plan| &mut plan.queues) {
                while let Some(stop) = queue.stops.front()
                    && let Some(key) = serving(&self.tasks, (stop.node, *goal))
                {
                    self.tasks.entry(key).and_modify(|task| task.waiters.push(ticket));
                    *pending += 1;
                    queue.stops.pop_front();
                }
            }
        }
    }
}

/// The task that will give what `key` asks for, if there is one.
fn serving(tasks: &HashMap<Key, Task>, key @ (node, goal): Key) -> Option<Key> {
    let stronger = (goal == Goal::Verify).then_some((node, Goal::Reverify));
    stronger.into_iter().chain([key]).find(|key| tasks.contains_key(key))
}

/// Readers.
impl Pool {
    /// Whether a request may have another reader on a medium, if `leaving` were to stop.
    fn has_room(&self, ticket: Ticket, medium: Medium, leaving: Option<ReaderId>) -> bool {
        let readers = || self.readers.iter().filter(|it| Some(*it.0) != leaving).map(|it| it.1);
        if let Some(jobs) = self.given_jobs {
            return readers().count() < jobs.get();
        }
        // A long seek is no stall, and a second reader would only make it longer.
        let has_own_readers = |it: Medium| matches!(it.kind, Kind::Sequential | Kind::Store);
        if has_own_readers(medium) {
            return readers().filter(|reader| reader.medium == medium).count() < medium.readers();
        }
        // Readers that others have stuck on a stalled source are not held against a caller who waits.
        // Its own are, or it would send ever more after them.
        let others = || readers().filter(|reader| !has_own_readers(reader.medium));
        let is_written_off = |reader: &&Reader| {
            ticket.0 != Priority::Background
                && reader.last_progress.elapsed() > STALL
                && self.waiters(reader).all(|waiter| waiter != ticket)
        };
        others().count() - others().filter(is_written_off).take(MOST_STALLED).count() < self.jobs
    }

    fn waiters(&self, reader: &Reader) -> impl Iterator<Item = Ticket> {
        reader
            .keys
            .iter()
            .filter_map(|key| self.tasks.get(key))
            .flat_map(|task| task.waiters.iter().copied())
    }

    /// All the work that waits for a reader, the most urgent first, and begun work before new.
    fn waiting(&self) -> Vec<(Ticket, Medium, Work)> {
        let parked = self.tasks.iter().filter(|(_, task)| task.parked.is_some());
        let parked = parked.filter_map(|(&key, task)| {
            Some((*task.waiters.iter().min()?, task.medium, Work::Parked(key)))
        });
        let mut all: Vec<_> = parked.collect();
        for (&ticket, request) in &self.requests {
            let queues = request.plan.iter().flat_map(|plan| &plan.queues).enumerate();
            let open = queues.filter(|(_, queue)| !queue.stops.is_empty());
            all.extend(open.map(|(nth, queue)| (ticket, queue.medium, Work::Queue(nth))));
        }
        all.sort_by_key(|(ticket, ..)| ticket.0);
        all
    }

    /// The most urgent work for which there is room, if `accepts` its being background work or not.
    pub fn take(&mut self, accepts: impl Fn(bool) -> bool) -> Option<Assignment> {
        self.join_tasks();
        let (ticket, medium, work) =
            self.waiting().into_iter().find(|it| self.has_room(it.0, it.1, None))?;
        let is_background = ticket.0 == Priority::Background;
        accepts(is_background).then_some(())?;
        let (keys, company, resumed) = match work {
            Work::Parked(key) => {
                (vec![key], Company::None, self.tasks.get_mut(&key)?.parked.take())
            }
            Work::Queue(nth) => {
                self.begin(ticket, nth).map(|(keys, company)| (keys, company, None))?
            }
        };
        self.join_tasks();
        self.last_number += 1;
        let (reader, last_progress) = (ReaderId(self.last_number), Instant::now());
        let escort = self.requests.get(&ticket)?.plan.as_ref()?.escort.clone();
        self.readers
            .insert(reader, Reader { keys: keys.clone(), medium, is_background, last_progress });
        Some(Assignment { reader, keys, company, resumed, escort, is_background })
    }

    /// Makes tasks of the first stop in a queue and of those that can go with it.
    fn begin(&mut self, ticket: Ticket, nth: usize) -> Option<(Vec<Key>, Company)> {
        let free = self.jobs.saturating_sub(self.readers.len()).max(1);
        let request = self.requests.get(&ticket)?;
        let queue = &request.plan.as_ref()?.queues[nth];
        let (medium, company) = (queue.medium, queue.stops.front()?.company);
        let sharers = if medium.kind == Kind::Sequential { 1 } else { free };
        let alike = queue
            .stops
            .iter()
            .take_while(|stop| stop.company == company)
            .map(|stop| (stop.node, request.goal));
        let most = if company == Company::None { 1 } else { LANES * sharers };
        let mut keys: Vec<_> =
            alike.take(most).take_while(|&key| serving(&self.tasks, key).is_none()).collect();
        keys.truncate(keys.len().div_ceil(sharers));
        let task = || Task { waiters: Vec::new(), medium, position: 0, parked: None };
        self.tasks.extend(keys.iter().map(|&key| (key, task())));
        Some((keys, company))
    }

    /// Notes how far a reader has come with its files, and says what it is to do.
    pub fn report(
        &mut self,
        id: ReaderId,
        positions: impl IntoIterator<Item = (Key, u64)>,
    ) -> Order {
        self.join_tasks();
        for (key, position) in positions {
            self.tasks.entry(key).and_modify(|task| task.position = position);
        }
        self.readers.entry(id).and_modify(|reader| reader.last_progress = Instant::now());
        let Some(reader) = self.readers.get(&id) else { return Order::Yield };
        let Some(own) = self.waiters(reader).map(|ticket| ticket.0).min() else {
            return Order::Yield;
        };
        let is_in_the_way = |&(other, medium, _): &(Ticket, Medium, Work)| {
            other.0 < own
                && !self.has_room(other, medium, None)
                && self.has_room(other, medium, Some(id))
        };
        // A thread of low priority cannot raise it again, so it passes its tasks on.
        let is_too_slow = reader.is_background && own != Priority::Background;
        if is_too_slow || self.waiting().iter().any(is_in_the_way) {
            Order::Yield
        } else {
            Order::GoOn
        }
    }

    /// Whether anybody still waits for a task. If not, it is gone.
    pub fn is_wanted(&mut self, id: ReaderId, key: Key) -> bool {
        self.report(id, []);
        let is_wanted = self.readers.get(&id).is_some_and(|it| self.waiters(it).next().is_some());
        if !is_wanted {
            self.finish(id, key);
        }
        is_wanted
    }

    /// Takes a task from its reader. Gives whether that had it.
    fn release(&mut self, id: ReaderId, key: Key) -> bool {
        let Some(reader) = self.readers.get_mut(&id) else { return false };
        reader.last_progress = Instant::now();
        reader.keys.extract_if(.., |own| *own == key).count() > 0
    }

    pub fn park(&mut self, id: ReaderId, key: Key, check: Box<Check>) {
        if self.release(id, key) {
            match self.tasks.get_mut(&key).filter(|task| !task.waiters.is_empty()) {
                Some(task) => task.parked = Some(check),
                None => drop(self.tasks.remove(&key)),
            }
        }
    }

    /// Ends a task, and gives the requests that it completes.
    pub fn finish(&mut self, id: ReaderId, key: Key) -> Vec<Request> {
        let task = self.release(id, key).then(|| self.tasks.remove(&key)).flatten();
        let complete = |ticket| {
            let request = self.requests.get_mut(&ticket)?;
            request.pending -= 1;
            request.is_complete().then(|| self.requests.remove(&ticket))?
        };
        task.into_iter().flat_map(|task| task.waiters).filter_map(complete).collect()
    }

    /// The tasks that a reader has yet to finish or park.
    pub fn unfinished(&self, id: ReaderId) -> Vec<Key> {
        self.readers.get(&id).map_or(Vec::new(), |reader| reader.keys.clone())
    }

    /// Frees a reader's place.
    pub fn dismiss(&mut self, id: ReaderId) {
        self.readers.remove(&id);
    }
}

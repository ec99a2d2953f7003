//! Keeps a stalled source from taking all the FUSE threads.
//!
//! Work that touches a source is done on the spot while threads are to spare, which is fastest.
//! Beyond that it queues by backing file, each queue with a few threads of its own, so that a
//! source which has stopped answering holds up only those who want something from it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::storage::Content;

const THREADS_PER_LANE: usize = 2;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Lane {
    queue: VecDeque<Job>,
    threads: usize,
}

pub(super) struct Lanes {
    spare: AtomicUsize,
    lanes: Arc<Mutex<HashMap<usize, Lane>>>,
}

/// The lane for a range of a file: that of the last backing that it touches.
pub(super) fn lane_of(content: &Content, offset: u64, len: u64) -> usize {
    let ends = [offset.saturating_add(len).min(content.len()).saturating_sub(1), offset];
    let span =
        ends.into_iter().find_map(|at| content.ranges(at, 1).find(|span| span.backing().is_some()));
    span.map_or(0, |span| span.store_id())
}

impl Lanes {
    /// `spare` is how many FUSE threads may be busy with sources at once.
    pub fn new(spare: usize) -> Self {
        Self { spare: spare.into(), lanes: Arc::default() }
    }

    /// How many FUSE threads, besides the caller, are not busy with sources.
    pub fn spare(&self) -> usize {
        self.spare.load(Ordering::Relaxed)
    }

    pub fn run(&self, lane: impl FnOnce() -> usize, job: impl FnOnce() + Send + 'static) {
        if self
            .spare
            .fetch_update(Ordering::Acquire, Ordering::Relaxed, |spare| spare.checked_sub(1))
            .is_ok()
        {
            survive(job);
            self.spare.fetch_add(1, Ordering::Release);
        } else {
            self.queue(lane(), job);
        }
    }

    /// For work that is long as well as liable to block.
    pub fn queue(&self, key: usize, job: impl FnOnce() + Send + 'static) {
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(key).or_default();
        lane.queue.push_back(Box::new(job));
        if lane.threads < THREADS_PER_LANE {
            let all = self.lanes.clone();
            match std::thread::Builder::new().name("source".into()).spawn(move || drain(&all, key))
            {
                Ok(_) => lane.threads += 1,
                // Dropping a job answers its request with EIO.
                Err(_) if lane.threads == 0 => drop(lanes.remove(&key)),
                Err(_) => {}
            }
        }
    }
}

/// A job that panics drops its reply, which answers with EIO. The panic is in the log.
fn survive(job: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
}

fn drain(all: &Mutex<HashMap<usize, Lane>>, key: usize) {
    let mut lanes = all.lock();
    while let Some(lane) = lanes.get_mut(&key) {
        let Some(job) = lane.queue.pop_front() else {
            lane.threads -= 1;
            if lane.threads == 0 {
                lanes.remove(&key);
            }
            return;
        };
        parking_lot::MutexGuard::unlocked(&mut lanes, || survive(job));
    }
}

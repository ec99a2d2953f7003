//! Leaves a stream of quick requests to one thread.
//!
//! The kernel wakes a sleeping thread for each request, which costs about as much as answering it.
//! So for as long as one thread keeps up, the others stand by, away from the device, and that one
//! waits for the next request awake. Nothing has to call them back: they return by themselves as
//! soon as it falls behind, is held up by a source, or has no more to do.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A thread returns to the device after each such period in which the queue was never found empty.
const PERIOD: Duration = Duration::from_millis(1);
/// How long a thread waits awake.
const LINGER: Duration = Duration::from_micros(50);
/// A wait in vain means a slow caller or no core to spare, so this many are then left out.
const LEFT_OUT: u32 = 4;

#[derive(Default)]
pub(super) struct Standby {
    bench: Bench,
    vigil: Vigil,
}

impl Standby {
    /// Called by a FUSE thread that has answered. `others` is how many more are not busy with sources.
    pub fn after_reply(&self, device: &OwnedFd, others: usize) {
        if has_request(device) {
            return;
        }
        self.bench.note_lull();
        match self.bench.has_seat(others) {
            true => self.bench.sit(),
            false => self.vigil.keep(device),
        }
    }
}

/// Where the threads sleep that are not needed.
#[derive(Default)]
struct Bench {
    seated: AtomicUsize,
    /// How often the queue has been found empty, which shows that the one at work keeps up.
    lulls: AtomicU32,
    /// Held by the thread that is next to return.
    next_up: Mutex<()>,
}

impl Bench {
    fn note_lull(&self) {
        self.lulls.fetch_add(1, Relaxed);
    }

    /// Takes a seat, unless that would leave no thread at the device.
    fn has_seat(&self, others: usize) -> bool {
        self.seated.fetch_update(Relaxed, Relaxed, |it| (it < others).then_some(it + 1)).is_ok()
    }

    /// Returns after a whole period without a lull, and gives up the seat.
    fn sit(&self) {
        let _next_up = self.next_up.lock();
        loop {
            let before = self.lulls.load(Relaxed);
            std::thread::sleep(PERIOD);
            if self.lulls.load(Relaxed) == before {
                break;
            }
        }
        self.seated.fetch_sub(1, Relaxed);
    }
}

/// The short wait, awake, of the one thread that stays at the device.
#[derive(Default)]
struct Vigil {
    to_leave_out: AtomicU32,
}

impl Vigil {
    fn keep(&self, device: &OwnedFd) {
        if self.to_leave_out.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1)).is_ok() {
            return;
        }
        let start = Instant::now();
        while !has_request(device) {
            if start.elapsed() > LINGER {
                return self.to_leave_out.store(LEFT_OUT, Relaxed);
            }
        }
    }
}

/// An unmounted device counts as having one, since its threads must go and learn of that.
fn has_request(device: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
}

//! Requests that wait for a check, and letting their callers go when they are interrupted.
//!
//! fuser ignores FUSE_INTERRUPT, and the kernel holds even a killed caller until it is answered. So
//! each caller's pending signals are watched.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::Errno;
use parking_lot::Mutex;

use crate::tree::NodeId;
use crate::verify::{Goal, Hashed, Priority, Ticket, Verifier};

/// The signals that mean "stop". Any fatal one shows as SIGKILL. Others, such as SIGCHLD or a
/// runtime's own, would fail a call that its program does not expect to be interrupted.
const STOPPING: [i32; 6] =
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGKILL, libc::SIGALRM, libc::SIGTERM];

type Answer = Box<dyn FnOnce(Result<Option<Hashed>, Errno>) + Send>;

struct Waiter {
    thread: u32,
    ticket: Ticket,
    answer: Answer,
}

#[derive(Default)]
pub(super) struct Waiting(Arc<Mutex<Waiters>>);

#[derive(Default)]
struct Waiters {
    next: u64,
    all: HashMap<u64, Waiter>,
}

impl Waiting {
    /// Has the work done, and then calls `answer`; or calls it early with an error.
    pub fn wait(
        &self,
        verifier: &Verifier,
        node: NodeId,
        goal: Goal,
        thread: u32,
        answer: impl FnOnce(Result<Option<Hashed>, Errno>) + Send + 'static,
    ) {
        let mut waiters = self.0.lock();
        waiters.next += 1;
        let (number, all) = (waiters.next, self.0.clone());
        let ticket =
            verifier.request(node, goal, Priority::of(verifier.tree(), node), move |hashed| {
                let waiter = all.lock().all.remove(&number);
                waiter.into_iter().for_each(|waiter| (waiter.answer)(Ok(hashed.clone())));
            });
        waiters.all.insert(number, Waiter { thread, ticket, answer: Box::new(answer) });
    }

    pub fn release_interrupted(&self, verifier: &Verifier) {
        let threads: Vec<_> =
            self.0.lock().all.iter().map(|(number, waiter)| (*number, waiter.thread)).collect();
        for (number, _) in threads.into_iter().filter(|&(_, thread)| is_interrupted(thread)) {
            self.release(verifier, number, Errno::EINTR);
        }
    }

    pub fn release_all(&self, verifier: &Verifier) {
        let numbers: Vec<_> = self.0.lock().all.keys().copied().collect();
        numbers.into_iter().for_each(|number| self.release(verifier, number, Errno::ENOTCONN));
    }

    fn release(&self, verifier: &Verifier, number: u64, error: Errno) {
        let Some(waiter) = self.0.lock().all.remove(&number) else { return };
        verifier.cancel(waiter.ticket);
        (waiter.answer)(Err(error));
    }
}

fn is_interrupted(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name));
        value.and_then(|value| u64::from_str_radix(value.trim(), 16).ok()).unwrap_or(0)
    };
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    STOPPING.iter().any(|signal| pending & 1 << (signal - 1) != 0)
}

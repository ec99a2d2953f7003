//! How much this process has fetched from servers.

use std::sync::atomic::{AtomicU64, Ordering};

pub(super) static REQUESTS: AtomicU64 = AtomicU64::new(0);
pub(super) static BYTES: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Traffic {
    /// Each try counts.
    pub requests: u64,
    pub bytes: u64,
}

impl Traffic {
    /// `None` if no server was asked.
    pub fn so_far() -> Option<Self> {
        let [requests, bytes] = [&REQUESTS, &BYTES].map(|it| it.load(Ordering::Relaxed));
        (requests > 0).then_some(Self { requests, bytes })
    }
}

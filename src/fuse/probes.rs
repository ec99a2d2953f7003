//! Replies to `getxattr`, which is called once for a value's size and again for the value.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::{Errno, INodeNo, ReplyXattr};
use parking_lot::Mutex;

use super::attributes::Query;

/// How long a value whose size was asked for is kept for the call that fetches it.
const PROBE_LIFE: Duration = Duration::from_secs(1);

/// Who asked, about what.
pub(super) type Asker = (u32, INodeNo, String);

pub(super) struct Call {
    pub asker: Asker,
    pub query: Query,
    pub size: u32,
    pub reply: ReplyXattr,
}

/// Callers ask for a value's size and then for the value. Both must be of one computation: the
/// second must not read a terabyte again, nor find that the value has grown.
#[derive(Default)]
pub(super) struct Probes(Mutex<HashMap<Asker, (Instant, String)>>);

impl Probes {
    pub fn answer(&self, Call { asker, size, reply, .. }: Call, value: String) {
        if size == 0 || value.len() > size as usize {
            self.0.lock().insert(asker, (Instant::now(), value.clone()));
        }
        send(value.as_bytes(), size, reply);
    }

    pub fn take(&self, asker: &Asker) -> Option<String> {
        self.0
            .lock()
            .remove(asker)
            .filter(|(made, _)| made.elapsed() < PROBE_LIFE)
            .map(|(_, value)| value)
    }

    pub fn forget_old(&self) {
        self.0.lock().retain(|_, (made, _)| made.elapsed() < PROBE_LIFE);
    }
}

pub(super) fn send(value: &[u8], size: u32, reply: ReplyXattr) {
    match size as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

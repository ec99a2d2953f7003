//! The process's bounded cache of open source files.

use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, Once};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{Resource, getrlimit};

use super::in_hand::InHand;
use super::sight::Version;

const MOST: u64 = 256;
/// An open descriptor keeps its drive busy, so that it cannot be unmounted and swapped.
const IDLE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub file: u64,
    pub direct: bool,
}

/// An open source file, and the version that it had when it was opened.
#[derive(Clone)]
pub(crate) struct Descriptor {
    pub file: Arc<File>,
    pub(super) version: Version,
    pub(super) in_hand: Arc<InHand>,
}

/// Each descriptor with the time of its last use.
type Cache = LruCache<Key, (Descriptor, Instant)>;

// Closing a file on a stalled drive can block, so every function here closes outside the lock.
static OPEN: LazyLock<Mutex<Cache>> = LazyLock::new(|| {
    let share = getrlimit(Resource::Nofile).current.map_or(MOST, |limit| limit / 4).min(MOST);
    Mutex::new(LruCache::new(NonZeroUsize::new(share as usize).unwrap_or(NonZeroUsize::MIN)))
});

pub(super) fn get(key: Key) -> Option<Descriptor> {
    let mut open = OPEN.lock();
    let (file, used) = open.get_mut(&key)?;
    *used = Instant::now();
    Some(file.clone())
}

pub(super) fn insert(key: Key, descriptor: Descriptor) {
    // With several threads, each doubling of the kernel's table stops them all for some 15 ms. So
    // it is grown at once, usually before there are any. Under a low limit this fails, harmlessly.
    static GROW: Once = Once::new();
    GROW.call_once(|| drop(fcntl_dupfd_cloexec(&*descriptor.file, MOST as i32)));
    let evicted = OPEN.lock().push(key, (descriptor, Instant::now()));
    drop(evicted);
}

pub(super) fn close(file: u64) {
    for direct in [false, true] {
        let closed = OPEN.lock().pop(&Key { file, direct });
        drop(closed);
    }
}

/// Closes the descriptors that nothing has used lately.
pub(crate) fn close_idle_descriptors() {
    loop {
        let mut open = OPEN.lock();
        if open.peek_lru().is_none_or(|(_, (_, used))| used.elapsed() < IDLE) {
            return;
        }
        let closed = open.pop_lru();
        drop(open);
        drop(closed);
    }
}

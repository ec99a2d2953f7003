//! Chooses between the mount's own page cache and direct I/O, for the files that the daemon serves.
//!
//! The source's pages are cached already, so a second copy costs time and memory. But without it every
//! read is a round trip, which small ones cannot pay for. So a large file is served directly, and its
//! readers are watched: a program that reads in small pieces gets the cache the next time that it opens
//! a file. Reading ahead is left to the source's filesystem, which does it in large pages. Advising it
//! with `POSIX_FADV_WILLNEED` gets small ones, and halves the speed.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use super::Caching;
use crate::storage::Content;
use crate::tree::NodeId;

const LARGE_FILE: u64 = 64 << 20;
/// Below this, direct reads are slower than cached ones.
const SMALL_READ: u32 = 64 << 10;
/// So many small reads in a row are a habit, and not just a look at a header.
const HABIT: u32 = 256;
/// A read that starts further than this from the end of the last is a seek.
const NEAR: u64 = 2 << 20;
const MOST_PROGRAMS: usize = 1024;
/// These are known to, with a large read now and then, which hides the habit.
const PLAYERS: [&str; 6] = ["ffmpeg", "ffplay", "ffprobe", "melt", "vlc", "gst-launch-1.0"];

pub(super) struct Cache {
    caching: Caching,
    /// Since Linux 6.6, a file that is open for direct I/O can be mapped all the same.
    pub maps_direct: AtomicBool,
    /// The names of the programs that read in small pieces.
    nibblers: Mutex<HashSet<Vec<u8>>>,
    streams: Mutex<LruCache<NodeId, Stream>>,
}

#[derive(Default)]
struct Stream {
    /// Where its last read ended.
    end: u64,
    small_reads: u32,
}

fn program(thread: u32) -> Option<Vec<u8>> {
    std::fs::read(format!("/proc/{thread}/comm")).ok()
}

impl Cache {
    pub fn new(caching: Caching) -> Self {
        let streams = Mutex::new(LruCache::new(const { NonZeroUsize::new(64).unwrap() }));
        let nibblers = Mutex::new(PLAYERS.map(|name| format!("{name}\n").into_bytes()).into());
        Self { caching, maps_direct: false.into(), nibblers, streams }
    }

    /// Whether `thread` is to have a file without the cache.
    pub fn is_direct(&self, content: &Content, thread: u32) -> bool {
        let nibbles = || program(thread).is_some_and(|it| self.nibblers.lock().contains(&it));
        // The page cache reads whole pages, and would lose the good bytes beside a gap. It would
        // also go on giving what a KDM no longer allows.
        content.has_gaps()
            || content.backings().any(|it| it.can_lapse())
            || match self.caching {
                Caching::Auto => {
                    content.len() >= LARGE_FILE
                        && self.maps_direct.load(Ordering::Relaxed)
                        && !nibbles()
                }
                Caching::Always => false,
                Caching::Never => true,
            }
    }

    /// Notes a direct read.
    pub fn watch(&self, file: NodeId, thread: u32, offset: u64, size: u32) {
        let mut streams = self.streams.lock();
        let stream = streams.get_or_insert_mut(file, Stream::default);
        let goes_on = size < SMALL_READ && offset.abs_diff(stream.end) <= NEAR;
        stream.small_reads = if goes_on { stream.small_reads.saturating_add(1) } else { 0 };
        stream.end = offset.saturating_add(size.into());
        let is_habit = stream.small_reads == HABIT;
        drop(streams);
        if let Some(name) = is_habit.then(|| program(thread)).flatten() {
            let mut nibblers = self.nibblers.lock();
            if nibblers.len() < MOST_PROGRAMS {
                nibblers.insert(name);
            }
        }
    }
}

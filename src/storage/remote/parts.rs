//! The parts of objects that have been asked for, and the bounds on them, which hold for the process.
//!
//! A part is owned by one of two pools, and by whoever is waiting for it. Blocks that parsers read have a
//! pool of their own, so that a stream cannot push an index out. A stream's part goes as soon as it has
//! all been read; any part goes when its pool is full and it was used longest ago.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock, Weak};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::fault::Fault;
use super::server::RUNTIME;

const INDEX_BYTES: u64 = 48 << 20;
const STREAM_BYTES: u64 = 256 << 20;
/// Reading ahead stops while so much has been asked for and not looked at.
const MOST_UNREAD: u64 = 112 << 20;
/// What has lain unread for so long gives way to another reader's.
const ABANDONED: Duration = Duration::from_secs(20);
/// What a part takes beside its bytes, roughly.
const OVERHEAD: u64 = 512;

static CONNECTIONS: Semaphore = Semaphore::const_new(64);
static UNREAD: AtomicU64 = AtomicU64::new(0);
static POOLS: LazyLock<[Mutex<Held>; 2]> = LazyLock::new(|| {
    [INDEX_BYTES, STREAM_BYTES]
        .map(|most| Mutex::new(Held { parts: LruCache::unbounded(), bytes: 0, most }))
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pool {
    Index,
    Stream,
}

struct Held {
    /// By their addresses.
    parts: LruCache<usize, Arc<Part>>,
    bytes: u64,
    most: u64,
}

impl Held {
    fn remove(&mut self, key: usize) {
        self.bytes -= self.parts.pop(&key).map_or(0, |part| part.len() + OVERHEAD);
    }
}

type Fetched = Result<Vec<u8>, Fault>;

pub(super) struct Part {
    pub range: Range<u64>,
    pub asked: Instant,
    pool: Pool,
    fetched: OnceLock<Fetched>,
    /// How many of its bytes have been read, by other than a parser.
    used: AtomicU64,
    /// Its share of `UNREAD`.
    unread: AtomicU64,
}

/// Answers a part's waiters even if its task panics.
struct Promise(Weak<Part>);

impl Drop for Promise {
    fn drop(&mut self) {
        if let Some(part) = self.0.upgrade() {
            part.fetched
                .get_or_init(|| Err(Fault::Refused("its request met a bug in reelfs".into())));
        }
    }
}

/// Whether more may be asked for that nobody wants yet.
pub(super) fn has_room_ahead() -> bool {
    let has_room = || UNREAD.load(Ordering::Relaxed) < MOST_UNREAD;
    let mut held = POOLS[Pool::Stream as usize].lock();
    while !has_room()
        && let Some((&key, oldest)) = held.parts.peek_lru()
        && oldest.fetched.get().is_some()
        && oldest.asked.elapsed() > ABANDONED
    {
        held.remove(key);
    }
    has_room()
}

impl Part {
    /// `fetch` gives just the bytes of `range`. It is not begun if the part has gone by its turn.
    pub fn start(
        range: Range<u64>,
        pool: Pool,
        fetch: impl Future<Output = Fetched> + Send + 'static,
    ) -> Arc<Self> {
        let unread = if pool == Pool::Stream { range.end - range.start } else { 0 };
        UNREAD.fetch_add(unread, Ordering::Relaxed);
        let (asked, fetched) = (Instant::now(), OnceLock::new());
        let part =
            Arc::new(Self { range, asked, pool, fetched, used: 0.into(), unread: unread.into() });
        let promise = Promise(Arc::downgrade(&part));
        RUNTIME.spawn(async move {
            let (promise, _turn) = (promise, CONNECTIONS.acquire().await);
            if let Some(part) = promise.0.upgrade() {
                let _ = part.fetched.set(fetch.await);
            }
        });
        let mut held = POOLS[pool as usize].lock();
        held.bytes += part.len() + OVERHEAD;
        held.parts.push(part.key(), part.clone());
        while let Some((&oldest, _)) = held.parts.peek_lru().filter(|_| held.bytes > held.most) {
            held.remove(oldest);
        }
        part
    }

    fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn has_failed(&self) -> bool {
        self.fetched.get().is_some_and(Result::is_err)
    }

    pub fn discard(&self) {
        POOLS[self.pool as usize].lock().remove(self.key());
    }

    /// Waits for it, and copies what it has of the bytes at `offset`. `spends` unless they may be wanted again.
    pub fn copy_to(&self, buffer: &mut [u8], offset: u64, spends: bool) -> Result<(), Fault> {
        POOLS[self.pool as usize].lock().parts.promote(&self.key());
        let fetched = self.fetched.wait();
        UNREAD.fetch_sub(self.unread.swap(0, Ordering::Relaxed), Ordering::Relaxed);
        let bytes = fetched.as_ref().map_err(Fault::clone).inspect_err(|_| self.discard())?;
        let (from, to) =
            (self.range.start.max(offset), self.range.end.min(offset + buffer.len() as u64));
        let len = (to - from) as usize;
        buffer[(from - offset) as usize..][..len]
            .copy_from_slice(&bytes[(from - self.range.start) as usize..][..len]);
        if spends
            && self.pool == Pool::Stream
            && self.used.fetch_add(to - from, Ordering::Relaxed) + (to - from) >= self.len()
        {
            self.discard();
        }
        Ok(())
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        UNREAD.fetch_sub(*self.unread.get_mut(), Ordering::Relaxed);
    }
}

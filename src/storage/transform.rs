//! Ranges that are made from other ranges, as plaintext is from ciphertext.
//!
//! A transform turns one block of a source into one block of a known length. A block is made whole
//! before any of it is served, so the transform can refuse it. The last few are kept, since a block
//! takes several reads. What is made stands for its sources: it is absent where they are, and has
//! their stamps, place and medium.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Access, Backing, Content, Hint, Place, Span, Stamp};

/// The longest block, before or after. A frame of 8K ACES has 200 MiB.
pub(crate) const LONGEST_BLOCK: u64 = 256 << 20;
/// The blocks of all transforms that are kept: so many bytes, unless the last two are longer.
const KEPT_BYTES: usize = 48 << 20;
const MOST_KEPT: usize = 128;

pub(crate) trait Transform: Send + Sync {
    /// What is done, as in "decrypted".
    fn name(&self) -> &'static str;

    /// Makes the `nth` block, which has `len` bytes, or says what is wrong with its source.
    fn apply(&self, nth: usize, source: &[u8], len: usize) -> Result<Vec<u8>, String>;

    /// Whether a time may come when [`Self::permit`] refuses.
    fn can_lapse(&self) -> bool {
        false
    }

    /// Is asked before every read, even of a block that has been made.
    fn permit(&self) -> Result<(), String> {
        Ok(())
    }
}

/// What `transform` makes of each block. A block is its source, and the length that it will have.
pub(crate) fn transformed(
    blocks: Vec<(Content, u64)>,
    transform: Arc<dyn Transform>,
) -> Vec<Content> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let ends = blocks.iter().scan(0_u64, |end, (_, len)| {
        *end = end.saturating_add(*len);
        Some(*end)
    });
    let blocks = Arc::new(Blocks {
        id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
        ends: ends.collect(),
        sources: blocks.into_iter().map(|(source, _)| source).collect(),
        transform,
    });
    // Blocks that lie on the same stores share a backing.
    let mut run: Option<(&Content, Content)> = None;
    let stores = |it: &Content| it.distinct().iter().map(Span::store_id).collect::<Vec<_>>();
    let mut made = Vec::with_capacity(blocks.sources.len());
    for (nth, source) in blocks.sources.iter().enumerate() {
        let (start, end) = (blocks.start(nth), blocks.ends[nth]);
        if let Some(gap) = source.distinct().iter().find(|span| span.is_absent()) {
            made.push(Content::from(Span { len: end - start, ..gap.clone() }));
            continue;
        }
        run.take_if(|(like, _)| stores(like) != stores(source));
        let (_, whole) = run.get_or_insert_with(|| {
            (source, Content::whole(Box::new(Made { blocks: blocks.clone(), like: nth })))
        });
        made.push(whole.slice(start, end - start));
    }
    made
}

struct Blocks {
    id: u64,
    sources: Vec<Content>,
    /// Where each ends, if all that is made were put end to end.
    ends: Vec<u64>,
    transform: Arc<dyn Transform>,
}

/// A block, once it has been made. Whoever holds the lock is making it.
type Slot = Arc<Mutex<Option<Arc<Vec<u8>>>>>;

/// By their transforms and numbers, each with its length.
struct Kept {
    slots: LruCache<(u64, usize), (Slot, usize)>,
    bytes: usize,
}

static KEPT: LazyLock<Mutex<Kept>> =
    LazyLock::new(|| Mutex::new(Kept { slots: LruCache::unbounded(), bytes: 0 }));

impl Kept {
    fn slot(&mut self, key: (u64, usize), len: usize) -> Slot {
        if let Some((slot, _)) = self.slots.get(&key) {
            return slot.clone();
        }
        let slot = Slot::default();
        self.slots.put(key, (slot.clone(), len));
        self.bytes += len;
        while self.slots.len() > if self.bytes > KEPT_BYTES { 2 } else { MOST_KEPT } {
            self.bytes -= self.slots.pop_lru().map_or(0, |(_, (_, len))| len);
        }
        slot
    }
}

impl Blocks {
    fn start(&self, nth: usize) -> u64 {
        nth.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    fn refusal(&self, nth: usize, cause: &str) -> io::Error {
        let name = self.sources[nth].backings().next().map(|it| it.name()).unwrap_or_default();
        io::Error::new(io::ErrorKind::InvalidData, format!("{name}: {cause}"))
    }

    fn block(&self, nth: usize, access: Access) -> io::Result<Arc<Vec<u8>>> {
        let (source, len) = (&self.sources[nth], self.ends[nth] - self.start(nth));
        if len.max(source.len()) > LONGEST_BLOCK {
            return Err(self.refusal(nth, "a frame passes the limit of 256 MiB"));
        }
        let slot = KEPT.lock().slot((self.id, nth), len as usize);
        let mut slot = slot.lock();
        if let Some(block) = &*slot {
            return Ok(block.clone());
        }
        let mut bytes = vec![0; source.len() as usize];
        // What is kept may be served later, so it must come from the source that was opened.
        source.read_at(
            &mut bytes,
            0,
            if access == Access::Parse { access } else { Access::Serve },
        )?;
        let block = self.transform.apply(nth, &bytes, len as usize);
        let block = block.map_err(|cause| self.refusal(nth, &cause))?;
        if block.len() as u64 != len {
            return Err(self.refusal(nth, "a frame has another length than the others led to"));
        }
        let block = Arc::new(block);
        *slot = (access != Access::Parse).then(|| block.clone());
        Ok(block)
    }
}

/// All that a transform makes. Only the blocks that lie on the same stores as `like` are asked of it.
struct Made {
    blocks: Arc<Blocks>,
    like: usize,
}

impl Made {
    fn source(&self) -> &Content {
        &self.blocks.sources[self.like]
    }
}

impl Backing for Made {
    fn name(&self) -> String {
        let name = self.source().backings().next().map(|it| it.name()).unwrap_or_default();
        format!("{name}, {}", self.blocks.transform.name())
    }

    fn len(&self) -> u64 {
        self.blocks.start(self.blocks.ends.len())
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64, access: Access) -> io::Result<()> {
        let blocks = &self.blocks;
        blocks.transform.permit().map_err(|cause| blocks.refusal(self.like, &cause))?;
        while !buffer.is_empty() {
            let nth = blocks.ends.partition_point(|&end| end <= offset);
            let block = blocks.block(nth, access)?;
            let rest = &block[(offset - blocks.start(nth)) as usize..];
            let (filled, later) = buffer.split_at_mut(rest.len().min(buffer.len()));
            filled.copy_from_slice(&rest[..filled.len()]);
            (buffer, offset) = (later, offset + filled.len() as u64);
        }
        Ok(())
    }

    fn stamp(&self) -> io::Result<Stamp> {
        Ok(Stamp { len: self.len(), ..self.source().stamp()? })
    }

    fn has_own_blocks(&self) -> bool {
        true
    }

    fn can_lapse(&self) -> bool {
        self.blocks.transform.can_lapse()
    }

    fn is_remote(&self) -> bool {
        self.source().is_remote()
    }

    fn hint(&self, hint: Hint<'_>) {
        // The others speak of offsets, which are not those of the sources.
        if let Hint::LookAgain { since, is_one_of_many } = hint {
            self.source().look_again(since, is_one_of_many);
        }
    }

    fn place(&self) -> Place {
        self.source().backings().next().map(|it| it.place()).unwrap_or_default()
    }

    fn wanted(&self) -> Option<String> {
        self.source().wanted()
    }

    fn is_on_carrier(&self) -> bool {
        self.source().backings().any(|it| it.is_on_carrier())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reverses a block, and refuses one that begins with `!`.
    struct Reverse;

    impl Transform for Reverse {
        fn name(&self) -> &'static str {
            "reversed"
        }

        fn apply(&self, _nth: usize, source: &[u8], _len: usize) -> Result<Vec<u8>, String> {
            (source[0] != b'!').then(|| source.iter().rev().copied().collect()).ok_or("bad".into())
        }
    }

    #[test]
    fn blocks_are_made_whole_and_fail_alone() {
        let text = Content::memory("abc!?defgh");
        let away = [text.slice(0, 1), Content::awaited(1, "away", Some("tape 2".into()))];
        let blocks = [text.slice(0, 3), text.slice(3, 2), text.slice(5, 2), text.slice(7, 3)];
        let blocks = blocks.into_iter().chain([away.into_iter().collect()]);
        let made =
            transformed(blocks.map(|it| (it.clone(), it.len())).collect(), Arc::new(Reverse));
        let all: Content = made.iter().cloned().collect();
        assert_eq!(all.bytes(1, 2).unwrap(), b"ba");
        assert!(all.bytes(4, 1).is_err());
        assert_eq!(all.bytes(5, 5).unwrap(), b"edhgf");
        assert_eq!((made[3].wanted(), made[4].wanted()), (None, Some("tape 2".into())));
        let around: Content = [made[0].clone(), made[2].clone()].into_iter().collect();
        assert_eq!(around.bytes(0, 5).unwrap(), b"cbaed");
    }
}

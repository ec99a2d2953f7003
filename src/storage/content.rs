//! A file's bytes, as a list of ranges.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Access, Backing, Stamp, not_found};

/// Ranges of one backing with gaps up to this long between them are fetched in a single read.
const BRIDGE: u64 = 16 << 10;
/// The most that such a read fetches.
const BRIDGED_READ: u64 = 2 << 20;

/// What a range is a range of.
pub(crate) enum Store {
    Backing(Box<dyn Backing>),
    Memory(Box<[u8]>),
    /// One byte, as often as needed.
    Repeat(u8),
    Absent(Box<Absence>),
}

/// Bytes that are not to be had.
pub(crate) struct Absence {
    /// It completes "bytes 0-99 are …".
    pub whereabouts: String,
    /// The medium that would bring them, if they are only elsewhere and not lost.
    medium: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Span {
    pub store: Arc<Store>,
    pub offset: u64,
    pub len: u64,
}

impl Span {
    pub fn backing(&self) -> Option<&dyn Backing> {
        match &*self.store {
            Store::Backing(backing) => Some(backing.as_ref()),
            _ => None,
        }
    }

    /// Where it lies in its store.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    pub(super) fn is_absent(&self) -> bool {
        matches!(*self.store, Store::Absent(_))
    }

    /// The medium that is needed to read it, if one would help. It may look, and so can block.
    pub fn wanted(&self) -> Option<String> {
        match &*self.store {
            Store::Absent(absence) => absence.medium.clone(),
            Store::Backing(backing) => backing.wanted(),
            _ => None,
        }
    }

    /// Tells its store from all others that exist.
    pub fn store_id(&self) -> usize {
        Arc::as_ptr(&self.store).addr()
    }

    pub fn is_whole(&self) -> bool {
        self.offset == 0 && self.backing().is_some_and(|backing| backing.len() == self.len)
    }
}

/// The bytes of one file. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Content(Shape);

#[derive(Clone)]
enum Shape {
    One(Span),
    Many(Arc<Layout>),
}

struct Layout {
    spans: Box<[Span]>,
    /// Where each span ends in the file.
    ends: Box<[u64]>,
    /// The first span of each distinct store.
    distinct: Box<[Span]>,
}

impl Content {
    fn of(store: Store, len: u64) -> Self {
        Self(Shape::One(Span { store: Arc::new(store), offset: 0, len }))
    }

    pub fn whole(backing: Box<dyn Backing>) -> Self {
        let len = backing.len();
        Self::of(Store::Backing(backing), len)
    }

    pub fn memory(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into().into_boxed_slice();
        let len = bytes.len() as u64;
        Self::of(Store::Memory(bytes), len)
    }

    pub fn repeat(byte: u8, len: u64) -> Self {
        Self::of(Store::Repeat(byte), len)
    }

    /// `whereabouts` completes "bytes 0-99 are …".
    pub fn absent(len: u64, whereabouts: &str) -> Self {
        Self::awaited(len, whereabouts, None)
    }

    /// The same, for bytes that `medium` would bring.
    pub fn awaited(len: u64, whereabouts: &str, medium: Option<String>) -> Self {
        Self::of(Store::Absent(Absence { whereabouts: whereabouts.into(), medium }.into()), len)
    }

    pub fn len(&self) -> u64 {
        match &self.0 {
            Shape::One(span) => span.len,
            Shape::Many(layout) => layout.ends.last().copied().unwrap_or(0),
        }
    }

    pub fn spans(&self) -> &[Span] {
        match &self.0 {
            Shape::One(span) => std::slice::from_ref(span),
            Shape::Many(layout) => &layout.spans,
        }
    }

    /// The first span of each of its stores.
    pub fn distinct(&self) -> &[Span] {
        match &self.0 {
            Shape::One(_) => self.spans(),
            Shape::Many(layout) => &layout.distinct,
        }
    }

    pub fn backings(&self) -> impl Iterator<Item = &dyn Backing> {
        self.distinct().iter().filter_map(Span::backing)
    }

    /// The backing, if this is all of one and nothing else.
    pub fn sole_backing(&self) -> Option<&dyn Backing> {
        let [span] = self.spans() else { return None };
        span.backing().filter(|_| span.is_whole())
    }

    /// The parts of the spans that hold a range of the file, found in logarithmic time.
    pub fn ranges(&self, offset: u64, len: u64) -> impl Iterator<Item = Span> {
        let (first, mut start) = match &self.0 {
            Shape::One(_) => (0, 0),
            Shape::Many(layout) => {
                let first = layout.ends.partition_point(|&end| end <= offset);
                (first, first.checked_sub(1).map_or(0, |before| layout.ends[before]))
            }
        };
        let end = offset.saturating_add(len);
        self.spans()[first..].iter().map_while(move |span| {
            let (from, to) = (offset.max(start), end.min(start + span.len));
            let part = (from < to).then(|| Span {
                store: span.store.clone(),
                offset: span.offset + (from - start),
                len: to - from,
            });
            start += span.len;
            part
        })
    }

    /// A range of this, cut short where this ends.
    pub fn slice(&self, offset: u64, len: u64) -> Self {
        if let Shape::One(span) = &self.0 {
            let skip = offset.min(span.len);
            let (offset, len) = (span.offset + skip, len.min(span.len - skip));
            return Self(Shape::One(Span { store: span.store.clone(), offset, len }));
        }
        let mut joiner = Joiner::default();
        self.ranges(offset, len).for_each(|span| joiner.push_span(span));
        joiner.finish()
    }

    /// A range of this at its full length: what lies past the end is absent, and `beyond` says why.
    pub fn slice_padded(&self, offset: u64, len: u64, beyond: impl FnOnce() -> String) -> Self {
        let present = self.slice(offset, len);
        if present.len() == len {
            return present;
        }
        [Self::absent(len - present.len(), &beyond()), present].into_iter().rev().collect()
    }

    pub fn has_gaps(&self) -> bool {
        self.distinct().iter().any(Span::is_absent)
    }

    /// The first medium that is needed to read it.
    pub fn wanted(&self) -> Option<String> {
        self.distinct().iter().find_map(Span::wanted)
    }

    /// Whether each of its gaps, if it has any, is one that some medium would fill.
    pub fn is_only_awaited(&self) -> bool {
        self.distinct().iter().all(|span| !span.is_absent() || span.wanted().is_some())
    }

    pub fn is_zeros(&self) -> bool {
        self.distinct().iter().all(|span| matches!(*span.store, Store::Repeat(0)))
    }

    /// Says which bytes are not to be had, and why, if any are not.
    pub fn absence(&self) -> Option<String> {
        self.has_gaps().then_some(())?;
        let mut start = 0;
        let mut gaps = Vec::new();
        for span in self.spans() {
            if let Store::Absent(absence) = &*span.store {
                let whereabouts = &absence.whereabouts;
                gaps.push(match span.len == self.len() {
                    true if whereabouts.starts_with("not found") => whereabouts.to_string(),
                    true => format!("its bytes are {whereabouts}"),
                    false => format!("bytes {start}-{} are {whereabouts}", start + span.len - 1),
                });
            }
            start += span.len;
        }
        gaps.truncate(8);
        Some(gaps.join("; "))
    }

    /// The first offset from `offset` on whose byte is not known to be absent.
    pub fn next_present(&self, offset: u64) -> u64 {
        let absent = self.ranges(offset, u64::MAX).take_while(Span::is_absent);
        let offset = offset + absent.map(|span| span.len).sum::<u64>();
        let first = self.ranges(offset, u64::MAX).next();
        offset
            + first.map_or(0, |it| {
                it.backing().map_or(0, |backing| backing.absent_len(it.offset)).min(it.len)
            })
    }

    /// How much of a range lies before the first absent byte in it.
    pub fn present_len(&self, offset: u64, len: u64) -> u64 {
        self.ranges(offset, len)
            .take_while(|span| !span.is_absent() && span.wanted().is_none())
            .map(|span| span.len)
            .sum()
    }

    /// Fills all of `buffer`, or fails. Absent bytes are an error of kind `NotFound`.
    pub fn read_at(&self, mut buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        let len = buffer.len() as u64;
        if offset.checked_add(len).is_none_or(|end| end > self.len()) {
            return Err(not_found(format!("it ends at byte {}, too soon", self.len())));
        }
        let mut position = offset;
        let mut ranges = self.ranges(offset, len).peekable();
        while let Some(first) = ranges.next() {
            let mut end = first.offset + first.len;
            let mut near = Vec::new();
            while let Some(next) = ranges.next_if(|next| {
                first.backing().is_some_and(|it| !it.has_own_blocks())
                    && Arc::ptr_eq(&next.store, &first.store)
                    && (end..=end + BRIDGE).contains(&next.offset)
                    && next.offset + next.len - first.offset <= BRIDGED_READ
            }) {
                end = next.offset + next.len;
                near.push(next);
            }
            let filled = first.len + near.iter().map(|span| span.len).sum::<u64>();
            let (mut target, rest) = buffer.split_at_mut(filled as usize);
            match &*first.store {
                Store::Backing(backing) if near.is_empty() => {
                    backing.read_at(target, first.offset, access)?;
                }
                Store::Backing(backing) => {
                    let mut fetched = vec![0; (end - first.offset) as usize];
                    backing.read_at(&mut fetched, first.offset, access)?;
                    for span in std::iter::once(&first).chain(&near) {
                        let (part, later) = target.split_at_mut(span.len as usize);
                        let from = (span.offset - first.offset) as usize;
                        part.copy_from_slice(&fetched[from..from + part.len()]);
                        target = later;
                    }
                }
                Store::Memory(bytes) => {
                    target.copy_from_slice(&bytes[first.offset as usize..end as usize]);
                }
                Store::Repeat(byte) => target.fill(*byte),
                Store::Absent(absence) => {
                    let (last, whereabouts) = (position + filled - 1, &absence.whereabouts);
                    return Err(not_found(format!("bytes {position}-{last} are {whereabouts}")));
                }
            }
            position += filled;
            buffer = rest;
        }
        Ok(())
    }

    /// Up to `len` bytes from `offset`: fewer only where the file ends. The caller bounds `len`.
    pub fn bytes(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.len().saturating_sub(offset).min(len as u64) as usize];
        self.read_at(&mut bytes, offset.min(self.len()), Access::Parse)?;
        Ok(bytes)
    }

    pub fn reader(&self) -> impl Read + '_ {
        Reader { content: self, position: 0 }
    }

    /// Calls `each` with the stretches of the backings that a read of this range would fetch.
    pub(super) fn each_stretch(
        &self,
        offset: u64,
        len: u64,
        mut each: impl FnMut(&dyn Backing, Span),
    ) {
        let mut ranges = self.ranges(offset, len).peekable();
        while let Some(first) = ranges.next() {
            let mut end = first.offset + first.len;
            while let Some(next) = ranges.next_if(|next| {
                Arc::ptr_eq(&next.store, &first.store)
                    && (end..=end + BRIDGE).contains(&next.offset)
            }) {
                end = next.offset + next.len;
            }
            if let Some(backing) = first.backing() {
                each(backing, Span { len: end - first.offset, ..first.clone() });
            }
        }
    }

    /// Drops it from the caches, so that it is next read from the medium.
    pub fn forget(&self) {
        self.each_stretch(0, u64::MAX, |backing, span| backing.forget(span.range()));
    }

    /// States that a few bytes identify its source. See [`Backing::add_landmark`].
    pub fn add_landmark(&self, offset: u64, len: u64) {
        self.each_stretch(offset, len, |backing, span| backing.add_landmark(span.range()));
    }

    /// How many bytes from `offset` on are known, without reading them, to be zeros.
    pub fn hole_len(&self, offset: u64) -> u64 {
        let first = self.ranges(offset, u64::MAX).next();
        first.map_or(0, |it| {
            it.backing().map_or(0, |backing| backing.hole_len(it.offset)).min(it.len)
        })
    }

    /// The stamps of all its backings as one, with the size that the file would have now.
    pub fn stamp(&self) -> io::Result<Stamp> {
        self.stamp_with(|it| it.stamp(), |_, _| {})
    }

    /// The same, for a caller that is about to read it.
    pub fn stamp_to_read(&self) -> io::Result<Stamp> {
        match self.sole_backing() {
            Some(_) => self.stamp_with(|it| it.stamp_to_read(), |_, _| {}),
            None => self.stamp(),
        }
    }

    fn stamp_with(
        &self,
        take: fn(&dyn Backing) -> io::Result<Stamp>,
        mut each: impl FnMut(&Span, u64),
    ) -> io::Result<Stamp> {
        let mut version = DefaultHasher::new();
        let (mut len, mut settled, mut signature) = (self.len(), Instant::now(), Some(0));
        for span in self.distinct() {
            let Some(backing) = span.backing() else { continue };
            let stamp = take(backing)?;
            each(span, stamp.version);
            stamp.version.hash(&mut version);
            settled = settled.max(stamp.settled);
            signature = signature
                .zip(stamp.signature)
                .map(|(all, own)| xxh3_64_with_seed(&own.to_le_bytes(), all));
            if span.is_whole() {
                len = (len - span.len).saturating_add(stamp.len);
            }
        }
        Ok(Stamp { version: version.finish(), len, settled, signature })
    }

    /// States that it matched a checksum when its stamp was `checked`. If it still has that stamp
    /// it may be served, even from a source that has been replaced. Gives its stamp now.
    pub fn confirm(&self, checked: &Stamp) -> io::Result<Stamp> {
        let mut versions = HashMap::new();
        let now = self.stamp_with(
            |it| it.stamp(),
            |span, version| {
                versions.insert(Arc::as_ptr(&span.store), version);
            },
        )?;
        if now.version == checked.version {
            self.each_stretch(0, u64::MAX, |backing, span| {
                backing.confirm(versions[&Arc::as_ptr(&span.store)], span.range());
            });
        }
        Ok(now)
    }
}

/// Puts contents end to end.
#[derive(Default)]
pub(crate) struct Joiner {
    spans: Vec<Span>,
    len: u64,
}

impl Joiner {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, content: &Content) {
        content.spans().iter().for_each(|span| self.push_span(span.clone()));
    }

    /// Sizes come from the input, so the total stops at the largest that a file can have.
    pub fn push_span(&mut self, mut span: Span) {
        span.len = span.len.min(i64::MAX as u64 - self.len);
        self.len += span.len;
        match self.spans.last_mut() {
            Some(last) if last.len == 0 => *last = span,
            Some(_) if span.len == 0 => {}
            Some(last)
                if Arc::ptr_eq(&last.store, &span.store)
                    && last.offset + last.len == span.offset =>
            {
                last.len += span.len;
            }
            _ => self.spans.push(span),
        }
    }

    /// The same with something else before it, for a header that depends on what follows.
    pub fn finish_after(mut self, head: &Content) -> Content {
        self.spans.splice(..0, head.spans().iter().filter(|span| span.len > 0).cloned());
        self.finish()
    }

    pub fn finish(mut self) -> Content {
        if self.spans.len() < 2 {
            return self.spans.pop().map_or(Content::memory([]), |span| Content(Shape::One(span)));
        }
        let ends = self.spans.iter().scan(0, |end, span| {
            *end += span.len;
            Some(*end)
        });
        let mut seen = HashSet::new();
        let distinct = self.spans.iter().filter(|span| seen.insert(Arc::as_ptr(&span.store)));
        let (ends, distinct) = (ends.collect(), distinct.cloned().collect());
        Content(Shape::Many(Arc::new(Layout { spans: self.spans.into(), ends, distinct })))
    }
}

impl From<Span> for Content {
    fn from(span: Span) -> Self {
        Self(Shape::One(span))
    }
}

impl FromIterator<Content> for Content {
    fn from_iter<I: IntoIterator<Item = Content>>(parts: I) -> Self {
        let mut joiner = Joiner::default();
        parts.into_iter().for_each(|part| joiner.push(&part));
        joiner.finish()
    }
}

struct Reader<'a> {
    content: &'a Content,
    position: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.content.len() - self.position).min(buffer.len() as u64) as usize;
        self.content.read_at(&mut buffer[..len], self.position, Access::Parse)?;
        self.position += len as u64;
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Byte n is n mod 251; reads are counted.
    struct Counting(Arc<AtomicUsize>);

    impl Backing for Counting {
        fn name(&self) -> String {
            "counting".into()
        }
        fn len(&self) -> u64 {
            1 << 40
        }
        fn read_at(&self, buffer: &mut [u8], offset: u64, _: Access) -> io::Result<()> {
            self.0.fetch_add(1, Ordering::Relaxed);
            buffer.iter_mut().zip(offset..).for_each(|(byte, at)| *byte = (at % 251) as u8);
            Ok(())
        }
        fn stamp(&self) -> io::Result<Stamp> {
            Ok(Stamp::fixed(self.len()))
        }
    }

    #[test]
    fn many_small_ranges_are_fetched_in_one_read() {
        let reads = Arc::new(AtomicUsize::new(0));
        let source = Content::whole(Box::new(Counting(reads.clone())));
        let frames: Content = (0..172_800).map(|n| source.slice(n * 2020 + 20, 2000)).collect();
        let start = 100_000 * 2000 + 7;
        let expected = (start..start + (1 << 20)).map(|at| (at + (at / 2000 + 1) * 20) % 251);
        assert!(frames.bytes(start, 1 << 20).unwrap().into_iter().map(u64::from).eq(expected));
        assert_eq!(reads.load(Ordering::Relaxed), 1);
    }

    #[test]
    fn absent_range_is_an_error_and_its_neighbours_read() {
        let parts =
            [Content::memory("abc"), Content::absent(4, "on TAPE02"), Content::memory("de")];
        let content: Content = parts.into_iter().collect();
        assert_eq!(content.bytes(1, 2).unwrap(), b"bc");
        assert_eq!(content.bytes(7, 9).unwrap(), b"de");
        assert_eq!(content.bytes(2, 3).unwrap_err().to_string(), "bytes 3-4 are on TAPE02");
        assert_eq!(content.absence().unwrap(), "bytes 3-6 are on TAPE02");
        assert_eq!(content.slice(7, 2).absence(), None);
    }

    #[test]
    fn absurd_lengths_do_not_overflow() {
        let content: Content =
            (0..5).map(|_| Content::absent(8_500_000_000_000_000_000, "")).collect();
        assert_eq!(content.len(), i64::MAX as u64);
        assert_eq!(content.slice(u64::MAX, u64::MAX).len(), 0);
    }
}

//! A file that may leave, and the ranges of it that are known without it.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::Carrier;
use super::notebook::Notebook;
use crate::storage::{Access, Backing, Content, Descriptor, Hint, Place, Spool, Stamp, not_found};

#[derive(Clone)]
pub(crate) struct Held(Arc<Shared>);

struct Shared {
    name: String,
    len: u64,
    /// The start of one backing, unless it is known only from an earlier run.
    live: Option<Content>,
    /// A file that lies beside the parts has none.
    carrier: Option<Arc<Carrier>>,
    notebook: Arc<Notebook>,
    /// By their offsets. They do not overlap.
    kept: Mutex<BTreeMap<u64, Content>>,
    last_stamp: Mutex<Option<Stamp>>,
}

impl Held {
    pub fn live(
        content: &Content,
        carrier: Option<Arc<Carrier>>,
        notebook: &Arc<Notebook>,
    ) -> Self {
        let name = content.backings().next().map(|it| it.name()).unwrap_or_default();
        let last_stamp =
            Mutex::new(carrier.as_ref().and_then(|_| content.backings().next()?.stamp().ok()));
        let (len, live, notebook) = (content.len(), Some(content.clone()), notebook.clone());
        Self(Arc::new(Shared {
            name,
            len,
            live,
            carrier,
            notebook,
            kept: Mutex::default(),
            last_stamp,
        }))
    }

    pub fn recalled(
        name: String,
        len: u64,
        carrier: &Arc<Carrier>,
        notebook: &Arc<Notebook>,
    ) -> Self {
        let (carrier, notebook, (kept, last_stamp)) =
            (Some(carrier.clone()), notebook.clone(), Default::default());
        Self(Arc::new(Shared { name, len, live: None, carrier, notebook, kept, last_stamp }))
    }

    pub fn content(&self) -> Content {
        Content::whole(Box::new(self.clone()))
    }

    pub fn carrier(&self) -> Option<&Arc<Carrier>> {
        self.0.carrier.as_ref()
    }

    pub fn is_on(&self, carrier: &Arc<Carrier>) -> bool {
        self.carrier().is_some_and(|own| Arc::ptr_eq(own, carrier))
    }

    pub fn is_recalled(&self) -> bool {
        self.0.live.is_none()
    }

    /// Tells it from all others that exist.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// What is kept of it, by offset, with neighbours joined unless only one of them is blank.
    pub fn kept_runs(&self) -> Vec<(u64, Content)> {
        let kept: Vec<_> = self.0.kept.lock().clone().into_iter().collect();
        let runs = kept.chunk_by(|a, b| a.0 + a.1.len() == b.0 && a.1.is_zeros() == b.1.is_zeros());
        runs.map(|run| (run[0].0, run.iter().map(|it| it.1.clone()).collect())).collect()
    }

    /// The parts of `range` that are not kept.
    fn gaps(kept: &BTreeMap<u64, Content>, range: Range<u64>) -> Vec<Range<u64>> {
        let before = kept.range(..=range.start).next_back().map_or(range.start, |it| *it.0);
        let (mut gaps, mut from) = (Vec::new(), range.start);
        for (&at, content) in kept.range(before..range.end.max(before)) {
            gaps.extend((from < at).then_some(from..at));
            from = from.max(at + content.len());
        }
        gaps.extend((from < range.end).then_some(from..range.end));
        gaps
    }

    /// Keeps what `supply` gives for each part of `range` that is not kept yet.
    pub fn keep(&self, range: Range<u64>, supply: impl Fn(Range<u64>) -> Option<Content>) {
        let mut kept = self.0.kept.lock();
        for gap in Self::gaps(&kept, range) {
            kept.extend(supply(gap.clone()).map(|content| (gap.start, content)));
        }
    }

    /// The kept ranges that overlap `range`, if they cover it.
    pub fn recall(&self, range: Range<u64>) -> Option<Content> {
        let kept = self.0.kept.lock();
        Self::gaps(&kept, range.clone()).is_empty().then_some(())?;
        let first = *kept.range(..=range.start).next_back()?.0;
        let part = |(&at, it): (&u64, &Content)| {
            it.slice(range.start.saturating_sub(at), range.end - at.max(range.start))
        };
        Some(kept.range(first..range.end).map(part).collect())
    }

    fn backing(&self) -> Option<&dyn Backing> {
        self.0.live.as_ref()?.backings().next()
    }

    fn is_away(&self) -> bool {
        let is_watched = self.0.notebook.is_watched.load(Relaxed);
        self.0.live.is_none() || is_watched && self.carrier().is_some_and(|it| !it.is_present())
    }

    /// The same, without a look unless the last one found it away. What is served is guarded by the file's
    /// own identity, so only the advice to fetch it is late.
    fn is_still_away(&self) -> bool {
        self.0.live.is_none()
            || self.carrier().is_some_and(|it| it.was_away.load(Relaxed)) && self.is_away()
    }

    fn absence(&self) -> io::Error {
        let name = self.carrier().map(|it| it.name()).unwrap_or_default();
        not_found(match self.0.live {
            Some(_) => format!("some of its bytes are on {name}, which has left"),
            None => format!("some of its bytes are on {name}, and no earlier run has kept them"),
        })
    }

    /// `None` if it is away.
    fn read_live(&self, buffer: &mut [u8], offset: u64, access: Access) -> Option<io::Result<()>> {
        let is_away = if access == Access::Serve { self.is_still_away() } else { self.is_away() };
        let read = self.backing().filter(|_| !is_away)?.read_at(buffer, offset, access);
        // A check takes whatever is at the path, which may by now be another part.
        let is_sure = read.is_ok() && matches!(access, Access::Serve | Access::Parse);
        (is_sure || !self.is_away()).then_some(read)
    }

    fn stamp_by(&self, take: fn(&dyn Backing) -> io::Result<Stamp>) -> io::Result<Stamp> {
        let Some(backing) = self.backing() else { return Ok(Stamp::fixed(self.0.len)) };
        let stamp = take(backing);
        if self.is_away() {
            let last = *self.0.last_stamp.lock();
            return last
                .filter(|_| self.0.notebook.keeps_stamps.load(Relaxed))
                .ok_or_else(|| self.absence());
        }
        let is_whole = backing.len() == self.0.len;
        let stamp = stamp.map(|it| if is_whole { it } else { Stamp { len: self.0.len, ..it } });
        *self.0.last_stamp.lock() = stamp.as_ref().ok().copied();
        stamp
    }

    fn add_witness(&self, range: Range<u64>) {
        if let (Some(carrier), Some(live)) = (self.carrier(), &self.0.live)
            && !self.is_away()
        {
            carrier.add_witness(live.slice(range.start, (range.end - range.start).min(4096)));
        }
    }
}

impl Backing for Held {
    fn name(&self) -> String {
        self.0.name.clone()
    }

    fn len(&self) -> u64 {
        self.0.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        let (notebook, range) = (&self.0.notebook, offset..offset + buffer.len() as u64);
        let is_opening = access == Access::Parse && notebook.is_opening.load(Relaxed);
        if let Some(kept) =
            (is_opening || self.0.live.is_none()).then(|| self.recall(range.clone())).flatten()
        {
            return kept.read_at(buffer, 0, Access::Parse);
        }
        let Some(read) = self.read_live(buffer, offset, access) else {
            if let Some(carrier) = self.carrier().filter(|_| is_opening && !notebook.is_full()) {
                carrier.was_missed.store(true, Relaxed);
            }
            return Err(self.absence());
        };
        if is_opening && read.is_ok() {
            self.keep(range, |gap| {
                notebook.copy(&buffer[(gap.start - offset) as usize..(gap.end - offset) as usize])
            });
        }
        read
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.stamp_by(|it| it.stamp())
    }

    fn stamp_to_read(&self) -> io::Result<Stamp> {
        self.stamp_by(|it| it.stamp_to_read())
    }

    fn is_remote(&self) -> bool {
        self.backing().is_some_and(|it| it.is_remote())
    }

    fn hint(&self, hint: Hint<'_>) {
        match hint {
            Hint::Witness(range) => self.add_witness(range),
            Hint::WantedLater(range) if self.recall(range.clone()).is_none() && !self.is_away() => {
                // What cannot be read now is reported by whoever wants it.
                let _ = self.read_at(
                    &mut vec![0; (range.end - range.start) as usize],
                    range.start,
                    Access::Parse,
                );
            }
            hint => self.backing().into_iter().for_each(|it| it.hint(hint.clone())),
        }
    }

    fn place(&self) -> Place {
        self.backing().map(|it| it.place()).unwrap_or_default()
    }

    fn forget(&self, range: Range<u64>) {
        self.backing().inspect(|it| it.forget(range));
    }

    fn hole_len(&self, offset: u64) -> u64 {
        if let Some(backing) = self.backing().filter(|_| !self.is_away()) {
            let len = backing.hole_len(offset).min(self.0.len.saturating_sub(offset));
            if self.0.notebook.is_opening.load(Relaxed) {
                self.keep(offset..offset + len, |gap| {
                    Some(Content::repeat(0, gap.end - gap.start))
                });
            }
            return len;
        }
        let kept = self.0.kept.lock();
        let known = kept.range(..=offset).next_back().filter(|it| it.1.is_zeros());
        known.map_or(0, |(at, zeros)| (at + zeros.len()).saturating_sub(offset))
    }

    fn absent_len(&self, offset: u64) -> u64 {
        if let Some(backing) = self.backing().filter(|_| !self.is_away()) {
            return backing.absent_len(offset);
        }
        let kept = self.0.kept.lock();
        let next = kept.range(offset..).next().map_or(self.0.len, |it| *it.0);
        let is_kept = Self::gaps(&kept, offset..offset + 1).is_empty();
        if is_kept { 0 } else { next.saturating_sub(offset) }
    }

    fn wanted(&self) -> Option<String> {
        self.carrier().filter(|_| self.0.live.is_some() && self.is_away()).map(|it| it.name())
    }

    fn descriptor(&self, range: Range<u64>) -> Option<Descriptor> {
        self.backing().filter(|_| !self.is_still_away())?.descriptor(range)
    }

    fn add_landmark(&self, range: Range<u64>) {
        if !self.is_away() {
            self.add_witness(range.clone());
            self.backing().inspect(|it| it.add_landmark(range));
        }
    }

    fn as_spool(&self) -> Option<&Spool> {
        self.backing()?.as_spool()
    }

    fn is_on_carrier(&self) -> bool {
        self.carrier().is_some()
    }

    fn as_held(&self) -> Option<&Held> {
        Some(self)
    }

    fn set_part(&self) {
        self.backing().inspect(|it| it.set_part());
    }

    fn confirm(&self, version: u64, range: Range<u64>) {
        self.backing().filter(|_| !self.is_away()).inspect(|it| it.confirm(version, range));
    }
}

impl Content {
    /// Whether any of it comes from a medium that may leave.
    pub fn is_on_carriers(&self) -> bool {
        self.backings().any(|backing| backing.is_on_carrier())
    }

    /// The files that may leave, of those that it is made of.
    pub fn held(&self) -> impl Iterator<Item = &Held> {
        self.backings().filter_map(|backing| backing.as_held()).filter(|it| it.carrier().is_some())
    }
}

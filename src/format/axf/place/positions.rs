//! Works out where an object's files lie in one fragment.
//!
//! In a spanned object `position` may count as if unspanned, from the fragment's own header, or
//! through all fragments end to end. The three agree on the distance between two files that start
//! in one fragment, so only distances are used, measured from a file whose place is certain: one
//! before a File Footer that was really seen, or one that starts the fragment's payload.

use std::collections::HashMap;
use std::ops::Range;

use super::extents::{Evidence, Extent};
use crate::format::axf::container::{Container, Kind, SMALLEST};
use crate::format::axf::describe::file_footer::{Described, Register};
use crate::format::axf::describe::numbers::{EntryId, Position};
use crate::format::axf::describe::span_point::Link;
use crate::format::axf::find::fragment::Fragment;
use crate::format::axf::find::scan::end_of_data;
use crate::format::axf::span::Stretch;

/// So many files at each end of an intact fragment are held to their File Footers.
const PROBED: usize = 2;

/// For each entry whose File Footer fits, where a fragment's share of the file starts.
pub(crate) type Starts = HashMap<EntryId, (u64, Evidence)>;

/// What a fragment's ends said does not agree with what lies between them.
pub(crate) struct NeedsWalk;

/// A `position`, and the offset in the source that it is known to mean.
#[derive(Clone, Copy)]
pub(crate) struct Anchor {
    position: Position,
    offset: u64,
}

impl Anchor {
    pub fn new(position: Position, offset: u64) -> Option<Self> {
        position.is_known().then_some(Self { position, offset })
    }

    /// Every reading counts from the first fragment's Object Header.
    pub fn at_header(stretch: &Stretch<'_>) -> Option<Self> {
        let is_there = stretch.is_first && stretch.fragment.has_any(Kind::Header);
        is_there.then_some(Self::at(stretch.fragment.start))
    }

    /// That of an Object Header at `offset`.
    pub fn at(offset: u64) -> Self {
        Self { position: Position::ZERO, offset }
    }

    /// The same offset, as meant by a later position.
    pub fn chunks_on(self, chunks: u64) -> Self {
        Self { position: Position(self.position.0.saturating_add(chunks)), ..self }
    }

    pub fn offset_of(self, position: Position, chunk: u64) -> Option<u64> {
        Position(position.0.checked_sub(self.position.0)?).in_bytes(chunk)?.checked_add(self.offset)
    }

    /// By how many chunks its position exceeds its distance from its fragment's header.
    pub fn shift(self, fragment: &Fragment) -> i128 {
        i128::from(self.position.0) - i128::from((self.offset - fragment.start) / fragment.chunk)
    }
}

/// How many files come before one in the File Payload.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(u32);

/// One side of a span point: the file there, and how many of its bytes come before.
#[derive(Clone, Copy)]
struct Cut {
    file: EntryId,
    before: u64,
}

/// The stored entries in the order of the File Payload.
pub(crate) struct Order {
    files: Vec<EntryId>,
    /// A slot for each entry.
    ranks: Vec<Rank>,
    /// No file is known to be left out.
    is_complete: bool,
}

impl Order {
    /// Index order, unless positions fall more often than restarting in each of the object's
    /// `fragments` would explain.
    pub fn new(register: &Register, fragments: u64) -> Self {
        let count = register.catalogue.entries.len();
        let mut files: Vec<_> =
            (0..count).map(EntryId::nth).filter(|&file| register.entry(file).is_stored()).collect();
        files.sort_by_key(|&file| register.entry(file).index);
        let position = |file: &EntryId| register.entry(*file).position;
        let known = || files.iter().map(position).filter(|position| position.is_known());
        if known().zip(known().skip(1)).filter(|(a, b)| a > b).count() as u64 >= fragments {
            files.sort_by_key(position);
        }
        let mut ranks = vec![Rank(0); count];
        (0..).zip(&files).for_each(|(rank, &file)| ranks[file.slot()] = Rank(rank));
        Self { files, ranks, is_complete: register.lists_all() }
    }

    fn rank(&self, file: EntryId) -> Rank {
        self.ranks[file.slot()]
    }
}

/// The part of a file that one fragment should hold.
struct Share {
    file: EntryId,
    bytes: Range<u64>,
    file_len: u64,
    /// Its length with its padding.
    padded: u64,
    /// The file's `position` if it starts in this fragment.
    position: Position,
    /// The rest of the file, and its File Footer, are in a later fragment.
    leaves: bool,
}

impl Share {
    /// Its extent from `offset`, as far as `limit`.
    fn at(&self, offset: u64, limit: u64) -> Extent {
        let len = (self.bytes.end - self.bytes.start).min(limit.saturating_sub(offset));
        let is_whole = len == self.file_len;
        Extent { entry: self.file, file_offset: self.bytes.start, offset, len, is_whole }
    }

    /// The span point is just before the file.
    fn is_deferred(&self) -> bool {
        self.leaves && self.bytes.is_empty()
    }
}

/// Goes through one fragment's files in order.
pub(crate) struct Placer<'a> {
    stretch: &'a Stretch<'a>,
    register: &'a mut Register,
    order: &'a Order,
    entering: Option<Cut>,
    leaving: Option<Cut>,
    pub anchor: Option<Anchor>,
    /// Where the last file's padding ends.
    floor: u64,
    /// Where the next file starts, if the container before it is known.
    next: Option<u64>,
}

impl<'a> Placer<'a> {
    pub fn new(stretch: &'a Stretch<'a>, register: &'a mut Register, order: &'a Order) -> Self {
        let mut resolve =
            |link: &Link| Some(Cut { file: register.spanned(link)?, before: link.file_offset });
        let entering = stretch.entry.and_then(&mut resolve);
        let leaving = stretch.exit.and_then(&mut resolve);
        let Fragment { payload_start, start, .. } = *stretch.fragment;
        Self {
            stretch,
            register,
            order,
            entering,
            leaving,
            anchor: Anchor::at_header(stretch),
            floor: payload_start.unwrap_or(start),
            next: payload_start.filter(|_| stretch.is_first || entering.is_some()),
        }
    }

    /// Places the files of a fragment whose ends are sound, by the File Tree and a few probes.
    pub fn trust(&mut self, found: &mut dyn FnMut(Extent, Evidence)) -> Result<(), NeedsWalk> {
        let (fragment, files) = (self.stretch.fragment, self.files(&HashMap::new()));
        if files.is_empty() != self.order.files.is_empty()
            || self.leaving.is_some() != self.stretch.exit.is_some()
        {
            return Err(NeedsWalk);
        }
        let mut footer_len = 0;
        for (nth, &file) in files.iter().enumerate() {
            let share = self.share(file);
            if share.is_deferred() {
                break;
            }
            let start = self.by_position(&share).or(self.next).ok_or(NeedsWalk)?;
            let room = fragment.payload_end.checked_sub(start).ok_or(NeedsWalk)?;
            if room < share.padded || share.leaves && room > share.padded || self.skips_to(start) {
                return Err(NeedsWalk);
            }
            found(share.at(start, fragment.payload_end), Evidence::Bounded);
            self.advance(&share, start);
            let is_inner = nth >= PROBED && nth + PROBED < files.len();
            let is_plain = is_inner && self.is_plain(&share, files[nth + 1], footer_len);
            if !share.leaves && !is_plain {
                footer_len = self.probe(file).ok_or(NeedsWalk)?;
                self.next = Some(self.floor + footer_len);
            }
        }
        let stop = Container::ending_at(&fragment.source, fragment.payload_end);
        let end = stop.filter(|it| it.kind == Kind::PayloadStop).map(|stop| stop.offset);
        if self.skips_to(end.unwrap_or(fragment.payload_end)) { Err(NeedsWalk) } else { Ok(()) }
    }

    /// Whether going on at `offset` would pass over a file or a span point that is not listed.
    fn skips_to(&self, offset: u64) -> bool {
        self.next.is_some_and(|next| next != offset)
            && Container::ending_at(&self.stretch.fragment.source, offset)
                .is_none_or(|before| !before.kind.is_extra())
    }

    /// Whether a file's footer can go unread. Checksums may be in the File Footers alone
    /// (§10.2.2.19), and a gap much longer than a footer may hide a span point on the same medium.
    fn is_plain(&self, share: &Share, following: EntryId, footer_len: u64) -> bool {
        let next = self.by_position(&self.share(following)).filter(|_| share.position.is_known());
        let usual = SMALLEST..footer_len + 2 * SMALLEST;
        next.is_some_and(|next| usual.contains(&(next - self.floor)))
            && !self.register.catalogue.lacks_checksums(self.register.entry(share.file))
    }

    /// Reads the File Footer that must come next, and gives its length.
    fn probe(&mut self, file: EntryId) -> Option<u64> {
        let Fragment { source, id, crc, .. } = self.stretch.fragment;
        let footer = Container::read(source, self.floor)
            .filter(|it| it.kind == Kind::FileFooter && it.id == *id)
            .filter(|it| it.check(source).fault(crc.form()).is_none())?;
        self.register.confirm(file, &Described::read(source, &footer).ok()?)?;
        Some(footer.end - footer.offset)
    }

    /// Places the files of a fragment that was walked: those `seen` before their File Footers, and
    /// the rest from their neighbours.
    pub fn recover(&mut self, seen: &Starts, found: &mut dyn FnMut(Extent, Evidence)) {
        let fragment = self.stretch.fragment;
        let mut sighted: Vec<_> = seen.iter().map(|(&file, &(start, _))| (start, file)).collect();
        sighted.sort_unstable();
        for &(start, file) in &sighted {
            found(self.share(file).at(start, u64::MAX), seen[&file].1);
        }
        let is_in_order = sighted.iter().map(|it| self.order.rank(it.1)).is_sorted();
        // A file must leave room for its File Footer before the next that was seen.
        let is_clear = |share: &Share, start: u64| {
            let end = start + share.padded;
            let later = sighted.get(sighted.partition_point(|it| it.0 < start));
            later.is_none_or(|it| end + SMALLEST <= it.0)
                && fragment.container_past(start).is_none_or(|it| end <= it.offset)
        };
        for &file in self.files(seen) {
            let share = self.share(file);
            if share.is_deferred() {
                break;
            }
            let start = seen.get(&file).map(|it| it.0).or_else(|| {
                let start = self.infer(&share, is_in_order).filter(|&it| is_clear(&share, it))?;
                let later = sighted.get(sighted.partition_point(|it| it.0 < start)).copied();
                let (end, evidence) = self.bound(&share, start, later);
                found(share.at(start, end), evidence);
                Some(start)
            });
            self.next = start.and_then(|start| {
                self.advance(&share, start);
                let footer = fragment.container_past(self.floor)?;
                (footer.kind == Kind::FileFooter && footer.offset == self.floor)
                    .then_some(footer.end)
            });
        }
    }

    /// How far a file that has lost its File Footer may be taken to go, and on what evidence.
    /// `later` is the start and the entry of the next file whose File Footer was seen.
    fn bound(&self, share: &Share, start: u64, later: Option<(u64, EntryId)>) -> (u64, Evidence) {
        let fragment = self.stretch.fragment;
        let (source, end) = (&fragment.source, start + share.padded);
        let follows_container = self.next == Some(start);
        let is_placed = follows_container || self.by_position(share) == Some(start);
        let closer = if share.leaves { Kind::FragmentFooter } else { Kind::FileFooter };
        let is_closed = || Container::begins_at(source, end, closer, fragment.id);
        if is_placed && (self.is_in_step(share, start, later) || is_closed()) {
            return (end, Evidence::Bounded);
        }
        // A file that was merely cut off keeps its start, up to any zeros, which may not be its own.
        // It is still `missing`, so none of it can pass for whole.
        let last_byte = start + (share.bytes.end - share.bytes.start);
        match fragment.stops_at.filter(|&stop| follows_container && stop < last_byte) {
            Some(stop) => (end_of_data(source, start..stop), Evidence::Bounded),
            None => (fragment.payload_end, Evidence::Expected),
        }
    }

    /// Whether the next sound structure is just as far from a file's start as their positions say.
    fn is_in_step(&self, share: &Share, start: u64, later: Option<(u64, EntryId)>) -> bool {
        let fragment = self.stretch.fragment;
        let footer = fragment.find(Kind::Footer).map(|footer| footer.offset);
        let footer = footer.or(fragment.find(Kind::PayloadStop).map(|stop| stop.end));
        let known = match later {
            Some((offset, file)) => Some((self.share(file).position, offset)),
            None => self.register.catalogue.identity.footer_position.zip(footer),
        };
        let pair = Anchor::new(share.position, start).zip(known);
        pair.is_some_and(|(own, (position, at))| {
            own.offset_of(position, fragment.chunk) == Some(at)
        })
    }

    /// Where a file should start whose File Footer is not here to say.
    fn infer(&self, share: &Share, is_in_order: bool) -> Option<u64> {
        let (fragment, entry) = (self.stretch.fragment, self.register.entry(share.file));
        let enters = self.entering.is_some_and(|it| it.file == share.file);
        // In a header, a size of zero may only mean that it was not yet known.
        let has_size = entry.is_sized && (share.file_len > 0 || self.register.is_final);
        // A file known only from its own footer is here only if a span point says so.
        if !has_size || !(self.order.is_complete || enters || share.leaves) {
            return None;
        }
        let after_last = self.next.filter(|_| enters || is_in_order && self.order.is_complete);
        let before_exit = fragment.payload_end.checked_sub(share.padded);
        let before_exit =
            before_exit.filter(|_| share.leaves && fragment.has_any(Kind::FragmentFooter));
        let start = self.by_position(share).or(before_exit).or(after_last)?;
        (self.floor..=fragment.payload_end).contains(&start).then_some(start)
    }

    /// The files that this fragment should hold some of.
    fn files(&self, seen: &Starts) -> &'a [EntryId] {
        let order = self.order;
        let ranks_seen = || seen.keys().map(|&file| order.rank(file));
        let first = match self.entering {
            Some(cut) => Some(order.rank(cut.file)),
            None if self.stretch.is_first => Some(Rank(0)),
            None => ranks_seen().min(),
        };
        let end = self.leaving.map_or(order.files.len(), |it| order.rank(it.file).0 as usize + 1);
        first.and_then(|first| order.files.get(first.0 as usize..end)).unwrap_or_default()
    }

    fn share(&self, file: EntryId) -> Share {
        let (entry, chunk) = (self.register.entry(file), self.stretch.fragment.chunk);
        let cut = |side: Option<Cut>| side.filter(|it| it.file == file).map(|it| it.before);
        let file_len = entry.stored_len(chunk);
        let from = cut(self.entering).unwrap_or(0).min(file_len);
        let to = cut(self.leaving).unwrap_or(file_len).clamp(from, file_len);
        Share {
            file,
            bytes: from..to,
            file_len,
            padded: (to - from).next_multiple_of(chunk),
            position: if from == 0 { entry.position } else { Position::ZERO },
            leaves: cut(self.leaving).is_some(),
        }
    }

    fn by_position(&self, share: &Share) -> Option<u64> {
        let start = self.anchor?.offset_of(share.position, self.stretch.fragment.chunk)?;
        (share.position.is_known() && start >= self.floor).then_some(start)
    }

    fn advance(&mut self, share: &Share, start: u64) {
        self.anchor = Anchor::new(share.position, start).or(self.anchor);
        (self.floor, self.next) = (start + share.padded, None);
    }
}

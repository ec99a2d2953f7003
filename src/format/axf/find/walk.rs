//! Finds a source's containers, reading as little as it can.
//!
//! An object with both ends sound is crossed in one step. In any other, the File Tree says how long
//! each file is, so the walk hops from File Footer to File Footer. Only where a hop fails are the
//! bytes scanned. A scan also finds whatever looks like a container in a file: see `nesting`.

use std::collections::HashMap;

use uuid::Uuid;

use super::nesting::{self, Find, NextFile, Run};
use super::scan::{Blank, Progress, blank, scan};
use crate::format::axf::container::{Container, Crc, Kind, RawId, Verdict};
use crate::format::axf::describe::file_footer::Described;
use crate::format::axf::describe::file_tree::{
    Catalogue, Entry, Identity, peek_identity, read_catalogue,
};
use crate::format::axf::describe::medium::Medium;
use crate::format::axf::describe::numbers::{FileIndex, Position};
use crate::format::axf::describe::span_point::Link;
use crate::storage::Content;

/// After so much blank space, a mount only samples the rest of a medium, in so many places.
const BLANK: u64 = 256 << 20;
const SAMPLES: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// An object whose two ends are sound is known by them alone.
    Ends,
    /// The same, and blank space is read to its end rather than sampled.
    EndsAndBlanks,
    /// Every container is visited and checked. Files' bytes are still stepped over where possible.
    Every,
}

pub(crate) struct Walked {
    pub runs: Vec<Run>,
    pub unreadable: Vec<String>,
    /// Where the zeros begin that fill the rest of the source.
    pub blank_from: Option<u64>,
    /// From where those were only sampled.
    pub unread_from: Option<u64>,
}

/// The files that are expected in one object, in order.
#[derive(Default)]
struct Guide {
    /// Each one's index and unpadded length.
    files: Vec<(FileIndex, u64)>,
    places: HashMap<FileIndex, usize>,
    next: usize,
    /// How much of the next file lies in earlier fragments.
    done: u64,
    closing: Option<Container>,
}

impl Guide {
    fn new(catalogue: &Catalogue, chunk: u64) -> Self {
        let stored = catalogue.entries.iter().filter(|entry| entry.is_stored());
        let mut files: Vec<_> =
            stored.map(|entry| (entry.index, entry.stored_len(chunk))).collect();
        files.sort_by_key(|&(index, _)| index);
        let places = files.iter().enumerate().map(|(place, &(index, _))| (index, place)).collect();
        Self { files, places, ..Self::default() }
    }
}

struct Walker<'a> {
    source: &'a Content,
    /// Closing containers and indexes that can be reached from the end, nearest the start first.
    from_end: Vec<Container>,
    /// The Object Footers among them, by their UUID fields.
    footers: HashMap<RawId, Container>,
    /// Each object's FooterPosition in the last Object Index.
    indexed: HashMap<Uuid, Position>,
    /// The UUID field of each object whose header has been met.
    owners: HashMap<Uuid, RawId>,
    guides: HashMap<RawId, Guide>,
}

pub(crate) fn walk(source: &Content, start: u64, depth: Depth, progress: Progress<'_>) -> Walked {
    let mut walker = Walker::new(source);
    let (mut finds, mut unreadable) = (Vec::<Find>::new(), Vec::new());
    let (mut cursor, mut blank_from, mut unread_from) = (start, None, None);
    let mut remnant = None;
    while cursor < source.len() && progress(cursor) {
        let last = finds.last();
        let next =
            last.and_then(|last| walker.hop(last)).or_else(|| Container::read(source, cursor));
        let next = next.or_else(|| {
            let zeros =
                last.filter(|it| it.is_closed()).map(|_| walker.zeros(cursor, depth, progress));
            let from = match zeros {
                None => cursor,
                Some(Blank::Until(at)) => at,
                Some(zeros) => {
                    unread_from = if let Blank::AtLeast(at) = zeros { Some(at) } else { None };
                    blank_from = Some(cursor);
                    return None;
                }
            };
            let scanned = scan(source, from..source.len(), progress);
            unreadable.extend(scanned.unreadable);
            remnant = scanned.remnant;
            scanned.found
        });
        let Some(container) = next else { break };
        let find = walker.visit(container, depth);
        (cursor, remnant) = (find.end(), None);
        finds.push(find);
    }
    Walked { runs: nesting::runs(source, finds, remnant), unreadable, blank_from, unread_from }
}

/// Steps back from the end of the source for as long as footers lead to their headers.
fn walk_back(source: &Content) -> Vec<Container> {
    let (mut found, mut end) = (Vec::new(), Some(source.len()));
    while let Some(container) = end.and_then(|end| Container::ending_at(source, end)) {
        let position = match container.kind {
            Kind::Footer => peek_identity(source, &container).footer_position,
            Kind::FragmentFooter => {
                Link::of(source, &container).ok().and_then(|link| link.footer_position)
            }
            Kind::Index | Kind::Medium => Some(Position::ZERO),
            _ => break,
        };
        found.push(container);
        end = position
            .and_then(|position| container.offset.checked_sub(position.in_bytes(container.chunk)?));
        let is_its_header = |at| {
            Container::read(source, at)
                .is_some_and(|it| it.kind == Kind::Header && it.id == container.id)
        };
        end = end.filter(|&at| container.kind.is_of_medium() || is_its_header(at));
    }
    found.reverse();
    found
}

impl<'a> Walker<'a> {
    fn new(source: &'a Content) -> Self {
        let (from_end, mut index) = (walk_back(source), Medium::default());
        if let Some(last) = from_end.iter().rfind(|container| container.kind == Kind::Index) {
            // Here it only saves reading. The survey reports an index that cannot be read.
            let _ = index.read(source, last);
        }
        let indexed =
            index.indexed.iter().filter_map(|it| it.uuid.zip(it.footer_position)).collect();
        let footers = from_end.iter().filter(|it| it.kind == Kind::Footer);
        let footers = footers.map(|footer| (footer.id, *footer)).collect();
        Self { source, from_end, footers, indexed, owners: HashMap::new(), guides: HashMap::new() }
    }

    /// Follows the zeros after an object. It gives up only where all else suggests an unused end.
    fn zeros(&self, cursor: u64, depth: Depth, progress: Progress<'_>) -> Blank {
        let (source, end) = (self.source, self.source.len());
        let may_give_up =
            depth == Depth::Ends && self.from_end.last().is_none_or(|it| it.offset < cursor);
        let is_sampled_blank = |from: u64| {
            let places = (0..=SAMPLES).map(|nth| end - (end - from) / SAMPLES * nth);
            let mut samples = places.map(|to| to.saturating_sub(64 << 10).max(from)..to);
            samples.all(|range| matches!(blank(source, range, u64::MAX, &|_| true), Blank::Whole))
        };
        match blank(source, cursor..end, if may_give_up { BLANK } else { u64::MAX }, progress) {
            Blank::AtLeast(at) if may_give_up && !is_sampled_blank(at) => Blank::Until(at),
            zeros => zeros,
        }
    }

    /// The container after the next file, if it is where the File Tree leads one to expect.
    fn hop(&self, last: &Find) -> Option<Container> {
        let (from, guide) = (&last.container, self.guides.get(&last.owner)?);
        if !(from.kind.opens() || from.kind == Kind::FileFooter || from.kind.is_extra()) {
            return None;
        }
        let own_at = |at| Container::read(self.source, at).filter(|it| it.id == from.id);
        let &(index, len) = guide.files.get(guide.next)?;
        let at = from.end + len.checked_sub(guide.done)?.next_multiple_of(from.chunk);
        let is_its_footer = |it: &Container| {
            it.kind == Kind::FileFooter
                && read_file_footer(self.source, it).is_some_and(|it| it.index == index)
        };
        let is_its_span_point = |it: &Container| {
            it.kind == Kind::FragmentFooter
                && (from.end..=at).contains(&it.offset)
                && Link::of(self.source, it).is_ok_and(|link| link.file_index == index)
                && own_at(from.end).is_none()
        };
        own_at(at).filter(is_its_footer).or_else(|| guide.closing.filter(is_its_span_point))
    }

    fn visit(&mut self, container: Container, depth: Depth) -> Find {
        let source = self.source;
        let mut find = Find {
            container,
            owner: container.id,
            file_len: None,
            distance: None,
            next_file: None,
            crossed: Vec::new(),
            checked: None,
        };
        let distance = |it: &Identity| it.footer_position?.in_bytes(container.chunk);
        if container.kind == Kind::Header {
            let identity = peek_identity(source, &container);
            find.distance = distance(&identity);
            let (opening, closing) = self.ends(&container, &identity);
            find.owner = opening.last().unwrap_or(&container).id;
            self.owners.extend(identity.uuid.map(|uuid| (uuid, find.owner)));
            let crossed = closing.map(|closing| [&opening[..], &[closing]].concat());
            if let Some(crossed) = crossed.filter(|_| depth != Depth::Every)
                && let Some(crc) = check_ends(source, &container, &crossed)
            {
                (find.crossed, find.checked) = (crossed, Some(crc));
                return find;
            }
            self.guide(find.owner, Some(&container)).closing = closing;
        }
        if container.kind == Kind::Footer {
            // Its UUID field is outside its checksum, and rot there must not make it a stranger.
            let identity = peek_identity(source, &container);
            let owner = identity.uuid.and_then(|it| self.owners.get(&it));
            (find.owner, find.distance) =
                (owner.copied().unwrap_or(container.id), distance(&identity));
        }
        if !container.kind.is_of_medium() {
            self.follow(&mut find);
        }
        find
    }

    /// Moves the object's guide past a container, and notes what that shows.
    fn follow(&mut self, find: &mut Find) {
        let (source, container, chunk) = (self.source, find.container, find.container.chunk);
        let guide = self.guide(find.owner, None);
        let after = |guide: &Guide, index, step| {
            guide.places.get(&index).map_or(usize::MAX, |place| place + step)
        };
        match container.kind {
            Kind::PayloadStart => (guide.next, guide.done) = (0, 0),
            Kind::FragmentHeader => {
                let link = Link::of(source, &container).unwrap_or_default();
                (guide.next, guide.done) = (after(guide, link.file_index, 0), link.file_offset);
            }
            Kind::FileFooter => {
                let described = read_file_footer(source, &container);
                let padded = |it: &Entry| it.stored_len(chunk).next_multiple_of(chunk);
                // A file that began in another fragment has its position there.
                let placed =
                    described.as_ref().filter(|it| it.position.is_known() && guide.done == 0);
                find.distance =
                    placed.and_then(|it| it.position.in_bytes(chunk)?.checked_add(padded(it)));
                find.file_len = described.as_ref().filter(|_| guide.done == 0).map(padded);
                (guide.next, guide.done) =
                    (described.map_or(usize::MAX, |it| after(guide, it.index, 1)), 0);
            }
            Kind::Header => return,
            _ => {}
        }
        find.next_file = guide.files.get(guide.next).map(|&(_, len)| NextFile {
            len: len.saturating_sub(guide.done),
            began_earlier: guide.done > 0,
        });
    }

    /// The guide to an object, made on first need from its header or else its footer.
    fn guide(&mut self, owner: RawId, header: Option<&Container>) -> &mut Guide {
        self.guides.entry(owner).or_insert_with(|| {
            let footer = self.footers.get(&owner);
            let read = |end: &Container| {
                Some(Guide::new(&read_catalogue(self.source, end).ok()?, end.chunk))
            };
            footer.into_iter().chain(header).find_map(read).unwrap_or_default()
        })
    }

    /// The containers between a header and the payload, and the one that closes its fragment.
    fn ends(&self, header: &Container, identity: &Identity) -> (Vec<Container>, Option<Container>) {
        let mut opening: Vec<Container> = Vec::new();
        // Some writers may repeat the metadata or the Payload Start after a Fragment Header.
        while opening.last().is_none_or(|last| last.kind != Kind::PayloadStart)
            && let Some(next) = Container::read(self.source, opening.last().unwrap_or(header).end)
            && is_own(&next, header, identity)
            && (next.kind.opens() || next.kind.is_extra())
        {
            opening.push(next);
        }
        let has_payload = opening.iter().any(|it| it.kind.opens());
        let entry = opening.iter().find(|it| it.kind == Kind::FragmentHeader);
        let closing = self.closing(header, identity, entry).filter(|closing| {
            has_payload && opening.last().is_some_and(|last| last.end <= closing.offset)
        });
        (opening, closing)
    }

    /// The footer that the source's end, the header or the index leads to, if it is this fragment's.
    fn closing(
        &self,
        header: &Container,
        identity: &Identity,
        entry: Option<&Container>,
    ) -> Option<Container> {
        let source = self.source;
        let number = |link: &Container| Link::of(source, link).ok().map(|link| link.number);
        let at = |position: Position| position.in_bytes(header.chunk)?.checked_add(header.offset);
        let indexed = identity.uuid.and_then(|uuid| self.indexed.get(&uuid).copied());
        let stated = identity.footer_position.into_iter().chain(indexed);
        let stated = stated.filter_map(|position| Container::read(source, at(position)?));
        let nearest = self.from_end.partition_point(|it| it.offset < header.offset);
        let candidates = self.from_end.get(nearest).copied().into_iter().chain(stated);
        candidates.filter(|it| is_own(it, header, identity)).find(|it| match it.kind {
            Kind::FragmentFooter => number(it) == entry.map_or(Some(1), number),
            // In a spanned object FooterPosition can be read in three ways. Placement checks it later.
            Kind::Footer if entry.is_some() => true,
            Kind::Footer => {
                peek_identity(source, it).footer_position.is_none_or(|n| at(n) == Some(it.offset))
            }
            _ => false,
        })
    }
}

/// A header's own UUID field is outside its checksum, so the UUID in its XML counts too.
fn is_own(container: &Container, header: &Container, identity: &Identity) -> bool {
    container.id == header.id
        || identity.uuid.is_some_and(|it| container.id.order_for(it).is_some())
}

/// Whether the structures that describe an object pass their checksums, and if so with what CRC64.
fn check_ends(source: &Content, header: &Container, others: &[Container]) -> Option<Crc> {
    let needed = others.iter().filter(|it| !it.kind.is_extra());
    let rest = || needed.map(|container| container.check(source)).collect::<Vec<_>>();
    // A header and footer can run to hundreds of megabytes each.
    let (rest, of_header) = match header.payload_len > 1 << 20 {
        false => (rest(), Some(header.check(source))),
        true => std::thread::scope(|scope| {
            let of_header = scope.spawn(|| header.check(source));
            (rest(), of_header.join().ok())
        }),
    };
    rest.iter().chain([&of_header?]).try_fold(Crc::Unused, |crc, verdict| {
        matches!(verdict, Verdict::Good(_) | Verdict::Crc64(_)).then(|| crc.after(verdict))
    })
}

fn read_file_footer(source: &Content, footer: &Container) -> Option<Entry> {
    Some(Described::read(source, footer).ok()?.entry().clone())
}

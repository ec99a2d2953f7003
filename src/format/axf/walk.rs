//! Finds a source's containers, reading as little as it can.
//!
//! An object with both ends sound is crossed in one step. In any other, the File Tree says how long
//! each file is, so the walk hops from File Footer to File Footer. Only where a hop fails are the
//! bytes scanned. A scan also finds whatever looks like a container in a file: see `nesting`.

use std::collections::HashMap;
use std::ops::Range;

use super::catalogue::Catalogue;
use super::container::{Container, CrcForm, Kind, RawId, SMALLEST, Verdict};
use super::fragment::{Link, peek_identity, read_catalogue};
use super::medium::Medium;
use super::nesting;
use super::survey::Depth;
use crate::format::xml;
use crate::storage::Content;

/// So much blank space after an object's end is taken for the unused rest of a medium.
const BLANK: u64 = 256 << 20;

pub(super) struct Walked {
    pub runs: Vec<Run>,
    pub crc: Option<CrcForm>,
    pub unreadable: Vec<String>,
    pub blank_from: Option<u64>,
}

/// The containers of one fragment or object, or one structure of the medium.
pub(super) struct Run {
    pub containers: Vec<Container>,
    /// Where it ends, or else where the source ends or something else begins.
    pub limit: u64,
    /// It was crossed in one step, and its containers have passed their checksums.
    pub checked: bool,
}

/// A container that was found, and what it says of the bytes around it.
pub(super) struct Find {
    pub container: Container,
    /// The object that it belongs to.
    pub owner: RawId,
    /// For a File Footer, the padded length of its whole file.
    pub file_len: Option<u64>,
    /// The File Tree lists no file after it.
    pub is_last: bool,
    /// For an Object Header that was crossed from, the other containers that were met.
    pub crossed: Vec<Container>,
}

/// The files that are expected in one object, in order.
#[derive(Default)]
struct Guide {
    /// Each one's index and unpadded length.
    files: Vec<(u32, u64)>,
    places: HashMap<u32, usize>,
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
    index: Medium,
    guides: HashMap<RawId, Guide>,
    crc: Option<CrcForm>,
}

pub(super) fn walk(source: &Content, start: u64, depth: Depth, progress: &dyn Fn(u64)) -> Walked {
    let from_end = walk_back(source);
    let mut index = Medium::default();
    if let Some(last) = from_end.iter().rfind(|container| container.kind == Kind::Index) {
        // Here it only saves reading. The survey reports an index that cannot be read.
        let _ = index.read(source, last);
    }
    let mut walker = Walker { source, from_end, index, guides: HashMap::new(), crc: None };
    let (mut finds, mut unreadable, mut blank_from) = (Vec::<Find>::new(), Vec::new(), None);
    let mut cursor = start;
    while cursor + SMALLEST <= source.len() {
        progress(cursor);
        let last = finds.last();
        let next =
            last.and_then(|last| walker.hop(last)).or_else(|| Container::read(source, cursor));
        let next = next.or_else(|| {
            let at_rest = last.is_some_and(|it| {
                it.container.kind.closes()
                    || it.container.kind.is_of_medium()
                    || !it.crossed.is_empty()
            });
            let ahead = walker.from_end.first().is_some_and(|container| container.offset > cursor);
            if at_rest
                && !ahead
                && source.len() - cursor > BLANK
                && is_blank(source, cursor..cursor + BLANK)
            {
                blank_from = Some(cursor);
                return None;
            }
            let scanned = scan(source, cursor..source.len(), progress);
            unreadable.extend(scanned.unreadable);
            scanned.found
        });
        let Some(container) = next else { break };
        let find = walker.visit(container, depth);
        cursor = find.crossed.last().unwrap_or(&container).end;
        finds.push(find);
    }
    let runs = nesting::runs(source, finds, start > 0);
    Walked { runs, crc: walker.crc, unreadable, blank_from }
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
            Kind::Index | Kind::Medium => Some(0),
            _ => break,
        };
        found.push(container);
        end = position
            .and_then(|chunks| container.offset.checked_sub(chunks.checked_mul(container.chunk)?));
        let is_its_header = |at| {
            Container::read(source, at)
                .is_some_and(|it| it.kind == Kind::Header && it.id == container.id)
        };
        end = end.filter(|&at| container.kind.is_of_medium() || is_its_header(at));
    }
    found.reverse();
    found
}

impl Walker<'_> {
    /// The container after the next file, if it is where the File Tree leads one to expect.
    fn hop(&self, last: &Find) -> Option<Container> {
        let (from, guide) = (&last.container, self.guides.get(&last.owner)?);
        if !matches!(from.kind, Kind::PayloadStart | Kind::FragmentHeader | Kind::FileFooter) {
            return None;
        }
        let &(index, len) = guide.files.get(guide.next)?;
        let at = from.end + len.checked_sub(guide.done)?.next_multiple_of(from.chunk);
        let footer = Container::read(self.source, at)
            .filter(|it| it.kind == Kind::FileFooter && it.id == from.id);
        footer
            .filter(|footer| read_file_footer(self.source, footer).is_some_and(|it| it.0 == index))
            .or_else(|| {
                let closing = guide.closing.filter(|it| {
                    it.kind == Kind::FragmentFooter && (from.end..=at).contains(&it.offset)
                })?;
                Link::of(self.source, &closing)
                    .is_ok_and(|link| link.file_index == index)
                    .then_some(closing)
            })
    }

    fn visit(&mut self, container: Container, depth: Depth) -> Find {
        let source = self.source;
        let mut find = Find {
            container,
            owner: container.id,
            file_len: None,
            is_last: false,
            crossed: Vec::new(),
        };
        if container.kind == Kind::Header {
            let (opening, closing) = self.ends(&container);
            find.owner = opening.last().unwrap_or(&container).id;
            let crossed = closing.map(|closing| [&opening[..], &[closing]].concat());
            if let Some(crossed) = crossed
                .filter(|crossed| depth == Depth::Ends && self.are_sound(&container, crossed))
            {
                find.crossed = crossed;
                return find;
            }
            self.guide(find.owner, Some(&container)).closing = closing;
        }
        if container.kind.is_of_medium() {
            return find;
        }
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
                (guide.next, guide.done) =
                    (described.map_or(usize::MAX, |it| after(guide, it.0, 1)), 0);
                find.file_len = described.map(|(_, len)| len.next_multiple_of(container.chunk));
                find.is_last = guide.next == guide.files.len();
            }
            _ => {}
        }
        find
    }

    /// The guide to an object, made on first need from its header or else its footer.
    fn guide(&mut self, owner: RawId, header: Option<&Container>) -> &mut Guide {
        self.guides.entry(owner).or_insert_with(|| {
            let footer = self.from_end.iter().find(|it| it.kind == Kind::Footer && it.id == owner);
            let read = |end: &Container| {
                Some(Guide::new(&read_catalogue(self.source, end).ok()?, end.chunk))
            };
            footer.into_iter().chain(header).find_map(read).unwrap_or_default()
        })
    }

    /// The containers between a header and the payload, and the one that closes its fragment.
    fn ends(&self, header: &Container) -> (Vec<Container>, Option<Container>) {
        let identity = peek_identity(self.source, header);
        let is_own = |it: &Container| {
            it.id == header.id || identity.uuid.is_some_and(|id| it.id.order_for(id).is_some())
        };
        let opens = |it: &Container| matches!(it.kind, Kind::PayloadStart | Kind::FragmentHeader);
        let mut opening: Vec<Container> = Vec::new();
        while let Some(next) =
            Container::read(self.source, opening.last().unwrap_or(header).end).filter(is_own)
        {
            // Some writers may repeat the metadata or the Payload Start after a Fragment Header.
            let is_preamble = opens(&next) || matches!(next.kind, Kind::Metadata | Kind::Unknown);
            if !is_preamble || opening.last().is_some_and(|last| last.kind == Kind::PayloadStart) {
                break;
            }
            opening.push(next);
        }
        let entry = opening.iter().find(|it| it.kind == Kind::FragmentHeader);
        let number = entry
            .map_or(Some(1), |entry| Link::of(self.source, entry).ok().map(|link| link.number));
        let indexed = self
            .index
            .indexed
            .iter()
            .filter(|it| it.uuid == identity.uuid)
            .map(|it| it.footer_position);
        let at = |chunks: u64| chunks.checked_mul(header.chunk)?.checked_add(header.offset);
        let stated = std::iter::once(identity.footer_position).chain(indexed).flatten();
        let stated = stated.filter_map(|chunks| Container::read(self.source, at(chunks)?));
        let nearest =
            self.from_end.get(self.from_end.partition_point(|it| it.offset < header.offset));
        let closing =
            nearest.copied().into_iter().chain(stated).filter(is_own).find(|it| match it.kind {
                Kind::FragmentFooter => {
                    Link::of(self.source, it).ok().map(|link| link.number) == number
                }
                // In a spanned object FooterPosition can be read in three ways. Placement checks it later.
                Kind::Footer => {
                    entry.is_some()
                        || peek_identity(self.source, it)
                            .footer_position
                            .is_none_or(|n| at(n) == Some(it.offset))
                }
                _ => false,
            });
        let closing = closing.filter(|closing| {
            opening.last().is_some_and(|last| last.end <= closing.offset)
                && opening.iter().any(opens)
        });
        (opening, closing)
    }

    /// Whether the structures that describe an object pass their checksums.
    fn are_sound(&mut self, header: &Container, others: &[Container]) -> bool {
        let source = self.source;
        let rest = || {
            others
                .iter()
                .filter(|it| !matches!(it.kind, Kind::Metadata | Kind::Unknown))
                .map(|it| it.check(source))
        };
        // A header and footer can run to hundreds of megabytes each.
        let verdicts = match header.payload_len > 1 << 20 {
            false => rest().chain([header.check(source)]).collect(),
            true => std::thread::scope(|scope| {
                let of_header = scope.spawn(|| header.check(source));
                rest().collect::<Vec<_>>().into_iter().chain(of_header.join()).collect::<Vec<_>>()
            }),
        };
        verdicts.into_iter().all(|verdict| match verdict {
            Verdict::Good(_) => true,
            Verdict::Crc64(form) => *self.crc.get_or_insert(form) == form,
            _ => false,
        })
    }
}

/// The index and unpadded length of a File Footer's file.
fn read_file_footer(source: &Content, footer: &Container) -> Option<(u32, u64)> {
    let mut catalogue = Catalogue::default();
    let (place, _) =
        xml::parse(&footer.payload(source), |xml| catalogue.read_file_footer(xml)).ok()?.value;
    let entry = &catalogue.entries[place as usize];
    Some((entry.index, entry.stored_len(footer.chunk)))
}

fn is_blank(source: &Content, range: Range<u64>) -> bool {
    range.step_by(1 << 20).all(|at| {
        source
            .bytes(at, 1 << 20)
            .is_ok_and(|bytes| bytes.iter().fold(0, |all, byte| all | byte) == 0)
    })
}

#[derive(Default)]
pub(super) struct Scanned {
    pub found: Option<Container>,
    /// The first read error met, if any.
    pub unreadable: Option<String>,
}

/// The first container that starts in `range`. No alignment is assumed: chunks can be one byte.
pub(super) fn scan(source: &Content, range: Range<u64>, progress: &dyn Fn(u64)) -> Scanned {
    const MAGIC: &[u8] = b"AXF_";
    const SMALL: usize = 16 << 10;
    let (mut scanned, mut at, mut window) = (Scanned::default(), range.start, SMALL);
    while at < range.end.min(source.len()) && scanned.found.is_none() {
        progress(at);
        match source.bytes(at, window + MAGIC.len() - 1) {
            Ok(bytes) => {
                let plausible = |&hit: &usize| {
                    bytes.get(hit..hit + 32).is_none_or(|field| Kind::of_field(field).is_some())
                };
                let mut hits = memchr::memmem::find_iter(&bytes, MAGIC).filter(plausible);
                scanned.found = hits.find_map(|hit| Container::read(source, at + hit as u64));
                at += window as u64;
                window = (window * 2).min(4 << 20);
            }
            Err(_) if window > SMALL => window = SMALL,
            Err(cause) => {
                scanned.unreadable.get_or_insert_with(|| cause.to_string());
                at = source.next_present(at + SMALL as u64);
            }
        }
    }
    scanned
}

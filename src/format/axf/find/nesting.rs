//! Tells a source's own containers from those that lie inside its files (§7.5), and sorts the
//! former into objects.
//!
//! A nested object's containers are well formed and chunk-aligned. Only their UUID sets them apart,
//! and where they lie: between two containers of the outer object, or within the bytes that one of
//! its File Footers describes. Without such evidence it is an object in its own right, since to
//! show a nested one apart loses nothing, and to take the next one on a tape for payload loses all.

use std::collections::{HashMap, HashSet};

use crate::format::axf::container::{Container, Crc, Kind, RawId, SMALLEST};
use crate::storage::Content;

/// A container that was found, and what it says of the bytes around it.
pub(crate) struct Find {
    pub container: Container,
    /// The object that it belongs to.
    pub owner: RawId,
    /// For a File Footer, the padded length of its file, unless that began in another fragment.
    pub file_len: Option<u64>,
    /// How far a File Footer or Object Footer says it is from its Object Header, in bytes. For an
    /// Object Header, how far it says its Object Footer is.
    pub distance: Option<u64>,
    /// What the File Tree expects after it.
    pub next_file: Option<NextFile>,
    /// For an Object Header that was crossed from, the other containers that were met, and what
    /// their checksums showed.
    pub crossed: Vec<Container>,
    pub checked: Option<Crc>,
}

#[derive(Clone, Copy)]
pub(crate) struct NextFile {
    /// Without its padding, and without what earlier fragments hold.
    pub len: u64,
    pub began_earlier: bool,
}

/// The containers of one fragment or object, or one structure of the medium.
pub(crate) struct Run {
    pub owner: RawId,
    pub containers: Vec<Container>,
    /// Where it ends, or else where the source ends or something else begins.
    pub limit: u64,
    /// It was crossed in one step, and its containers have passed their checksums.
    pub checked: Option<Crc>,
    /// It is cut short in a file that is an object, whose containers begin here.
    pub swallowed: Option<u64>,
    /// See `Fragment::stops_at`.
    pub stops_at: Option<u64>,
}

impl Find {
    /// Whether nothing more of its object or fragment can follow.
    pub fn is_closed(&self) -> bool {
        self.container.kind.closes() || self.container.kind.is_of_medium() || self.checked.is_some()
    }

    pub fn end(&self) -> u64 {
        self.crossed.last().unwrap_or(&self.container).end
    }
}

/// `remnant` is where something like a broken container lies after the last of `finds`.
pub(crate) fn runs(source: &Content, finds: Vec<Find>, remnant: Option<u64>) -> Vec<Run> {
    let finds = drop_within_orphans(drop_enclosed(drop_within_files(finds)));
    let (mut runs, mut rest) = (Vec::new(), &finds[..]);
    while let [first, ..] = rest {
        let goes_on = |pair: &&[Find]| {
            !pair[0].is_closed() && pair[1].owner == first.owner && !starts_anew(&pair[0], &pair[1])
        };
        let (own, later) = rest.split_at(1 + rest.windows(2).take_while(goes_on).count());
        let last = &own[own.len() - 1];
        // The source is this object's own file, not a medium on which anything may follow.
        let is_alone = first.container.offset == 0 && first.container.kind == Kind::Header;
        let is_in_nested = is_alone && !last.is_closed() && ends_in_nested(source, last, later);
        let swallowed = later.first().filter(|_| is_in_nested).map(|next| next.container.offset);
        rest = if is_in_nested { &[] } else { later };
        let limit = match rest.first() {
            _ if last.is_closed() => last.end(),
            Some(next) => next.container.offset,
            None => source.len(),
        };
        let limit = without_broken_footer(source, last, last.end(), limit);
        let is_plain = is_alone && rest.is_empty() && !last.is_closed();
        let is_clean = is_in_nested || remnant.is_none_or(|at| at >= limit);
        let others = own[1..].iter().map(|find| &find.container);
        runs.push(Run {
            owner: first.owner,
            containers: [&first.container]
                .into_iter()
                .chain(&first.crossed)
                .chain(others)
                .copied()
                .collect(),
            limit,
            checked: first.checked,
            swallowed,
            stops_at: (is_plain && is_clean).then_some(limit),
        });
    }
    runs
}

/// Whether the source ends in or just after the file that follows `last`, and `later` are the
/// containers of an object that is that very file.
fn ends_in_nested(source: &Content, last: &Find, later: &[Find]) -> bool {
    let (Some(file), [first, ..], [.., final_one]) = (last.next_file, later, later) else {
        return false;
    };
    let (end, chunk) = (last.end() + file.len, last.container.chunk);
    // A footer is seldom much longer than the container that it goes with.
    let room = |like: &Container| 4 * (like.end - like.offset) + 2 * chunk;
    let inner = &first.container;
    let has_its_len = match later.iter().rfind(|it| it.owner == first.owner) {
        Some(closing) if closing.is_closed() => closing.end() == end,
        _ => first.distance.is_none_or(|distance| {
            let left = end.saturating_sub(inner.offset.saturating_add(distance));
            (SMALLEST..=room(inner)).contains(&left)
        }),
    };
    final_one.end() <= end
        && source.len() <= end + room(&last.container)
        && later.iter().all(|find| find.owner != last.owner)
        && (file.began_earlier
            || inner.kind == Kind::Header && inner.offset == last.end() && has_its_len)
}

/// Whether two of an object's containers are too far apart, or out of order, to be of one writing.
fn is_displaced(last: &Find, next: &Find) -> bool {
    let stated = last.distance.zip(next.distance).filter(|_| last.container.kind != Kind::Header);
    stated.is_some_and(|(from, to)| {
        to.saturating_sub(from) < next.container.offset - last.container.offset
    })
}

fn starts_anew(last: &Find, next: &Find) -> bool {
    match next.container.kind {
        Kind::Header => true,
        Kind::PayloadStart => matches!(last.container.kind, Kind::FileFooter | Kind::PayloadStart),
        Kind::FragmentHeader => matches!(
            last.container.kind,
            Kind::FileFooter | Kind::PayloadStart | Kind::FragmentHeader
        ),
        _ => false,
    }
}

/// Drops whatever lies in the bytes of a file that fills the space between two of its object's
/// containers exactly. This catches even a copy of one of the object's own containers.
fn drop_within_files(mut finds: Vec<Find>) -> Vec<Find> {
    let ends: HashMap<_, _> =
        finds.iter().map(|find| (find.container.end, (find.owner, find.container.kind))).collect();
    let mut floor = u64::MAX;
    finds.reverse();
    finds.retain(|find| {
        let is_outside = find.container.offset < floor;
        if is_outside
            && let Some(start) =
                find.file_len.and_then(|len| find.container.offset.checked_sub(len))
            && let Some(&(owner, Kind::FileFooter | Kind::PayloadStart)) = ends.get(&start)
            && owner == find.owner
        {
            floor = start;
        }
        is_outside
    });
    finds.reverse();
    finds
}

/// Drops other objects' containers that lie between two of one object's own.
fn drop_enclosed(finds: Vec<Find>) -> Vec<Find> {
    let (mut next_own, mut later) = (vec![None; finds.len()], HashMap::new());
    for (place, find) in finds.iter().enumerate().rev() {
        next_own[place] = later.insert(find.owner, place);
    }
    let goes_on = |place: usize| {
        let last = &finds[place];
        let follows = |next: &Find| !starts_anew(last, next) && !is_displaced(last, next);
        next_own[place].filter(|&next| !last.is_closed() && follows(&finds[next]))
    };
    let mut kept = vec![false; finds.len()];
    let mut place = 0;
    while place < finds.len() {
        kept[place] = true;
        place = goes_on(place).unwrap_or(place + 1);
    }
    finds.into_iter().zip(kept).filter_map(|(find, kept)| kept.then_some(find)).collect()
}

/// Drops what lies in the first file of an object that has lost everything before that file.
fn drop_within_orphans(finds: Vec<Find>) -> Vec<Find> {
    let (mut kept, mut seen) = (Vec::<Find>::new(), HashSet::new());
    for find in finds {
        if seen.insert(find.owner)
            && let Some(start) = find.file_len.and_then(|len| find.container.offset.checked_sub(len))
            // An object that was cut, and is still open, has the better claim to these bytes. And
            // the lost header must have had room before them.
            && let before = kept.iter().rfind(|earlier| earlier.container.offset < start)
            && before.is_none_or(Find::is_closed)
            && before.map_or(0, Find::end) + 2 * SMALLEST <= start
        {
            while kept.pop_if(|earlier| earlier.container.offset >= start).is_some() {}
        }
        kept.push(find);
    }
    kept
}

/// A fragment that was cut inside its Fragment Footer must not serve that stump as a file's bytes.
fn without_broken_footer(source: &Content, last: &Find, end: u64, limit: u64) -> u64 {
    let (chunk, identifier) = (last.container.chunk, Kind::FragmentFooter.identifier().as_bytes());
    if end == limit {
        return limit;
    }
    let near = limit.saturating_sub(16 << 10).max(end);
    let tail = source.bytes(near, (limit - near) as usize).unwrap_or_default();
    let in_tail = memchr::memchr_iter(identifier[0], &tail).map(|hit| near + hit as u64);
    let last_chunk = end + (limit - 1 - end) / chunk * chunk;
    let is_stump = |&at: &u64| {
        let head = source.bytes(at, (limit - at).min(60) as usize).unwrap_or_default();
        let name = &head[..head.len().min(identifier.len())];
        (at - end).is_multiple_of(chunk)
            && !name.is_empty()
            && identifier.starts_with(name)
            && head.get(44..60).is_none_or(|id| id == last.container.id.0)
    };
    std::iter::once(last_chunk).chain(in_tail).filter(is_stump).min().unwrap_or(limit)
}

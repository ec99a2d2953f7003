//! Tells a source's own containers from those that lie inside its files (§7.5), and sorts the
//! former into objects.
//!
//! A nested object's containers are well formed and chunk-aligned. Only their UUID sets them apart,
//! and where they lie: between two containers of the outer object, or within the bytes that one of
//! its File Footers describes.

use std::collections::{HashMap, HashSet};

use super::container::{Container, Kind, RawId};
use super::fragment::Crc;
use crate::storage::Content;

/// A container that was found, and what it says of the bytes around it.
pub(super) struct Find {
    pub container: Container,
    /// The object that it belongs to.
    pub owner: RawId,
    /// For a File Footer, the padded length of its whole file.
    pub file_len: Option<u64>,
    /// The File Tree lists no file after it.
    pub is_last: bool,
    /// For an Object Header that was crossed from, the other containers that were met, and what
    /// their checksums showed.
    pub crossed: Vec<Container>,
    pub checked: Option<Crc>,
}

/// The containers of one fragment or object, or one structure of the medium.
pub(super) struct Run {
    pub owner: RawId,
    pub containers: Vec<Container>,
    /// Where it ends, or else where the source ends or something else begins.
    pub limit: u64,
    /// It was crossed in one step, and its containers have passed their checksums.
    pub checked: Option<Crc>,
    /// It is cut short, and another object's containers from here on were taken for payload.
    pub swallowed: Option<u64>,
}

impl Find {
    /// Whether nothing more of its object or fragment can follow.
    pub fn is_closed(&self) -> bool {
        self.container.kind.closes() || self.container.kind.is_of_medium() || self.checked.is_some()
    }
}

pub(super) fn runs(source: &Content, finds: Vec<Find>, has_label: bool) -> Vec<Run> {
    let finds = drop_within_orphans(drop_enclosed(drop_within_files(finds)));
    let ends = [finds.first(), finds.last()];
    let is_medium = has_label || ends.iter().flatten().any(|it| it.container.kind.is_of_medium());
    let mut runs = Vec::new();
    let mut finds = finds.into_iter().peekable();
    while let Some(first) = finds.next() {
        let mut containers = [&[first.container][..], &first.crossed].concat();
        let (owner, checked, mut swallowed) = (first.owner, first.checked, None);
        let mut last = first;
        while !last.is_closed() {
            let Some(next) = finds.peek() else { break };
            if next.owner == owner && !starts_anew(&last, next) {
                containers.push(next.container);
                last = finds.next().unwrap_or(last);
                continue;
            }
            // The object never goes on. Was it cut inside a file, or is this the next on the medium?
            let is_done = last.is_last || last.container.kind == Kind::PayloadStop;
            if next.owner == owner
                || is_done
                || is_medium && next.container.offset != last.container.end
            {
                break;
            }
            swallowed = Some(next.container.offset);
            while finds.next_if(|next| next.owner != owner).is_some() {}
        }
        let end = containers.last().map_or(0, |container| container.end);
        let limit = match finds.peek() {
            _ if last.is_closed() => end,
            Some(next) => next.container.offset,
            None => source.len(),
        };
        let limit = without_broken_footer(source, &last, end, limit);
        runs.push(Run { owner, containers, limit, checked, swallowed });
    }
    runs
}

fn starts_anew(last: &Find, next: &Find) -> bool {
    match next.container.kind {
        Kind::Header => true,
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
        next_own[place]
            .filter(|&next| !finds[place].is_closed() && !starts_anew(&finds[place], &finds[next]))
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
            // An object that was cut, and is still open, has the better claim to these bytes.
            && kept.iter().rfind(|earlier| earlier.container.offset < start).is_none_or(Find::is_closed)
            && start > 0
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

//! Searches bytes for containers, where nothing says where the next one is.

use std::ops::Range;

use crate::format::axf::container::{Container, Kind};
use crate::storage::{Content, without_zeros};

/// Told of the position that a search has reached. It stops the search by returning false.
pub(crate) type Progress<'a> = &'a dyn Fn(u64) -> bool;

const LARGE: usize = 4 << 20;
const SMALL: usize = 16 << 10;

/// How far a stretch of zeros was followed.
pub(crate) enum Blank {
    /// To the end of the range.
    Whole,
    /// To this offset, where something else is, or something that cannot be read.
    Until(u64),
    /// To this offset, where the search gave up.
    AtLeast(u64),
}

/// Follows zeros from the start of `range`, reading at most `most` bytes. Holes cost nothing.
pub(crate) fn blank(
    source: &Content,
    range: Range<u64>,
    most: u64,
    progress: Progress<'_>,
) -> Blank {
    let (mut at, mut read, mut window) = (range.start, 0, SMALL);
    loop {
        at += source.hole_len(at);
        if at >= range.end {
            return Blank::Whole;
        }
        if read >= most || !progress(at) {
            return Blank::AtLeast(at);
        }
        let len = (range.end - at).min(window as u64);
        let Ok(bytes) = source.bytes(at, len as usize) else { return Blank::Until(at) };
        if let Some(data) = without_zeros(&bytes) {
            return Blank::Until(at + data.start as u64);
        }
        (at, read, window) = (at + len, read + len, (window * 2).min(LARGE));
    }
}

/// Where `range` ends once any zeros are taken off its end.
pub(crate) fn end_of_data(source: &Content, range: Range<u64>) -> u64 {
    let mut end = range.end;
    while end > range.start {
        let from = end.saturating_sub(SMALL as u64).max(range.start);
        let Ok(bytes) = source.bytes(from, (end - from) as usize) else { return range.start };
        match without_zeros(&bytes) {
            Some(data) => return from + data.end as u64,
            None => end = from,
        }
    }
    end
}

#[derive(Default)]
pub(crate) struct Scanned {
    pub found: Option<Container>,
    /// The first place before it that looks like what is left of a container.
    pub remnant: Option<u64>,
    /// The first read error met, if any.
    pub unreadable: Option<String>,
}

/// The first container that starts in `range`. No alignment is assumed: chunks can be one byte.
pub(crate) fn scan(source: &Content, range: Range<u64>, progress: Progress<'_>) -> Scanned {
    const MAGIC: &[u8] = b"AXF_";
    let (mut scanned, mut at, mut window) = (Scanned::default(), range.start, SMALL);
    while at < range.end.min(source.len()) && scanned.found.is_none() && progress(at) {
        match source.bytes(at, window + MAGIC.len() - 1) {
            Ok(bytes) => {
                let plausible = |&hit: &usize| {
                    bytes.get(hit..hit + 32).is_none_or(|field| Kind::of_field(field).is_some())
                };
                let hits = memchr::memmem::find_iter(&bytes, MAGIC).filter(plausible);
                scanned.found = hits.map(|hit| at + hit as u64).find_map(|hit| {
                    let container = Container::read(source, hit);
                    scanned.remnant = scanned.remnant.or(container.is_none().then_some(hit));
                    container
                });
                at += window as u64;
                if window == LARGE {
                    at += source.hole_len(at);
                }
                window = (window * 2).min(LARGE);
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

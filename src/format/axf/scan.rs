//! Searches bytes for containers, where nothing says where the next one is.

use std::ops::Range;

use super::container::{Container, Kind};
use crate::storage::Content;

pub(super) fn is_blank(source: &Content, range: Range<u64>) -> bool {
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

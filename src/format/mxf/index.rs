//! Index tables (ST 377-1 §11): where each edit unit starts in its essence stream.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::MOST_FRAMES;
use super::klv::{Packets, big_endian};
use super::sets::Set;
use super::stream::Stream;

const LARGEST_SEGMENT: usize = 64 << 20;
const LARGEST_INDEX: usize = 256 << 20;

const START: u16 = 0x3f0c;
const DURATION: u16 = 0x3f0d;
const UNIT_SIZE: u16 = 0x3f05;
const BODY_SID: u16 = 0x3f07;
const ENTRIES: u16 = 0x3f0a;

/// The offsets of a stream's edit units: ascending from zero, without a gap, and below `end`.
pub(super) fn read(stream: &Stream<'_>, end: u64) -> Result<Vec<u64>> {
    // `next` is where the units of constant size so far end.
    let (mut offsets, mut next) = (Vec::new(), 0_u64);
    for (start, segment) in segments(stream)? {
        let Some(known) = (offsets.len() as u64).checked_sub(start) else { break };
        let duration = segment.count(DURATION).filter(|&it| it > 0).unwrap_or(u64::MAX);
        let room = MOST_FRAMES - offsets.len() as u64;
        if let Some(size) = segment.number(UNIT_SIZE).filter(|&size| size > 0) {
            let count = duration.saturating_sub(known).min(end.saturating_sub(next).div_ceil(size));
            ensure!(count <= room, "it passes the limit of {MOST_FRAMES} frames");
            offsets.extend((0..count).map(|unit| next + unit * size));
            next = next.saturating_add(count.saturating_mul(size));
        } else {
            let entries = || segment.overlong_items(ENTRIES).filter_map(|entry| entry.get(3..11));
            let fresh = || entries().take(duration as usize).skip(known as usize);
            ensure!(fresh().count() as u64 <= room, "it passes the limit of {MOST_FRAMES} frames");
            offsets.extend(fresh().map(big_endian));
        }
    }
    ensure!(offsets.is_sorted_by(|a, b| a < b), "its index does not ascend");
    // An index may run on past a cut, or end with an entry that only marks the end.
    offsets.truncate(offsets.partition_point(|&offset| offset < end));
    ensure!(offsets.first() == Some(&0), "it has no index");
    Ok(offsets)
}

/// What an index says of a picture in a group.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Where the picture that is shown at this place is stored, from here.
    pub temporal_offset: i8,
    /// Those of the picture that is stored here.
    pub flags: u8,
}

impl Entry {
    pub const RANDOM_ACCESS: u8 = 0x80;
    pub const PREDICTED: u8 = 0x30;
    pub const IDR: u8 = 0x04;
}

/// The entries from the first edit unit on, as far as there is no gap in them.
pub(super) fn entries(stream: &Stream<'_>) -> Vec<Entry> {
    let mut all = Vec::new();
    for (start, segment) in segments(stream).unwrap_or_default() {
        let Some(known) = (all.len() as u64).checked_sub(start) else { break };
        let duration = segment.count(DURATION).filter(|&it| it > 0).unwrap_or(u64::MAX);
        let entry = |it: &[u8]| {
            Some(Entry { temporal_offset: it.first()?.cast_signed(), flags: *it.get(2)? })
        };
        let entries = segment.overlong_items(ENTRIES).take(duration as usize).skip(known as usize);
        all.extend(entries.filter_map(entry).take(MOST_FRAMES as usize - all.len()));
    }
    all
}

/// By first edit unit. Segments may be repeated, and a later copy may have grown.
fn segments(stream: &Stream<'_>) -> Result<BTreeMap<u64, Set>> {
    let content = &stream.mxf.content;
    let ranges = stream.mxf.partitions.iter().map(|partition| partition.index());
    let (mut segments, mut total) = (BTreeMap::new(), 0);
    for packet in ranges.flat_map(|range| Packets::new(content, range.start, range.end)) {
        let packet = packet?;
        if !packet.key.is_index_segment() {
            continue;
        }
        let segment = Set { kind: 0, bytes: packet.value(content, LARGEST_SEGMENT)? };
        if segment.number(BODY_SID).is_none_or(|sid| sid == u64::from(stream.body_sid)) {
            total += segment.footprint();
            let replaced = segments.insert(segment.count(START).unwrap_or(0), segment);
            total -= replaced.map_or(0, |it| it.footprint());
            ensure!(total <= LARGEST_INDEX, "its index passes the limit of 256 MiB");
        }
    }
    Ok(segments)
}

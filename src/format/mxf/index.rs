//! Index tables (ST 377-1 §11): where each edit unit starts in its essence stream.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::klv::{Packets, big_endian};
use super::sets::Set;
use super::{MOST_FRAMES, Mxf};

const LARGEST_SEGMENT: usize = 64 << 20;

/// How a picture depends on its neighbours.
#[derive(Clone, Copy)]
pub(super) struct Order {
    /// The picture shown at this place is stored so many places later.
    pub temporal: i8,
    /// For the picture stored at this place: decoding starts so many places later, never above 0.
    pub key: i16,
    /// It opens a closed group of pictures.
    pub is_random_access: bool,
}

#[derive(Default)]
pub(super) struct Index {
    /// Stream offsets, from the first edit unit on and without a gap.
    pub offsets: Vec<u64>,
    /// As many, or none if the edit units are of a constant size.
    pub order: Vec<Order>,
}

impl Index {
    /// The index of one stream, whose length is `stream_len`. Empty if it has none.
    pub fn read(mxf: &Mxf, body_sid: u32, stream_len: u64) -> Result<Self> {
        // Segments may be repeated, and a later copy may have grown.
        let (mut segments, mut total) = (BTreeMap::new(), 0);
        for range in mxf.partitions.iter().map(|partition| partition.index()) {
            for packet in Packets::new(&mxf.content, range.start, range.end) {
                let packet = packet?;
                if packet.key.is_index_segment() {
                    let set = Set { kind: 0, bytes: packet.value(&mxf.content, LARGEST_SEGMENT)? };
                    if set.number(0x3f07).is_none_or(|sid| sid == u64::from(body_sid)) {
                        total += set.bytes.len();
                        total -= segments
                            .insert(set.count(0x3f0c).unwrap_or(0), set)
                            .map_or(0, |it| it.bytes.len());
                        ensure!(
                            total <= 4 * LARGEST_SEGMENT,
                            "its index passes the limit of 256 MiB"
                        );
                    }
                }
            }
        }
        let (mut index, mut next) = (Self::default(), 0);
        for (start, segment) in segments {
            let Some(known) = (index.offsets.len() as u64).checked_sub(start) else { break };
            let duration =
                segment.count(0x3f0d).filter(|&duration| duration > 0).unwrap_or(u64::MAX);
            match segment.number(0x3f05).filter(|&size| size > 0) {
                Some(size) => {
                    let count = duration
                        .saturating_sub(known)
                        .min(stream_len.saturating_sub(next).div_ceil(size));
                    ensure!(
                        index.offsets.len() as u64 + count <= MOST_FRAMES,
                        "it passes the limit of {MOST_FRAMES} frames"
                    );
                    index.offsets.extend((0..count).map(|unit| next + unit * size));
                    next = next.saturating_add(count * size);
                }
                None => {
                    let entries = segment.items(0x3f0a).filter(|entry| entry.len() >= 11);
                    for entry in entries.take(duration as usize).skip(known as usize) {
                        ensure!(
                            (index.offsets.len() as u64) < MOST_FRAMES,
                            "it passes the limit of {MOST_FRAMES} frames"
                        );
                        let (temporal, key) = (entry[0] as i8, i16::from(entry[1] as i8).min(0));
                        index.order.push(Order {
                            temporal,
                            key,
                            is_random_access: entry[2] & 0x80 != 0,
                        });
                        index.offsets.push(big_endian(&entry[3..11]));
                    }
                }
            }
        }
        ensure!(index.offsets.is_sorted_by(|a, b| a < b), "its index does not ascend");
        // An index may run on past a cut, or end with an entry that only marks the end.
        index.offsets.truncate(index.offsets.partition_point(|&offset| offset < stream_len));
        index.order.truncate(if index.order.len() < index.offsets.len() {
            0
        } else {
            index.offsets.len()
        });
        Ok(index)
    }
}

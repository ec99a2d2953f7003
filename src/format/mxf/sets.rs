//! Local sets (ST 377-1 §9): the coding of header metadata and of index table segments.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::Rate;
use super::klv::{Packets, big_endian};
use super::partition::Partition;
use crate::storage::Content;

const LARGEST_SET: usize = 16 << 20;
const LARGEST_METADATA: usize = 64 << 20;
/// No set has nearly so many items. Without a bound, each look into a set could take long.
const MOST_ITEMS: usize = 256;
const INSTANCE: u16 = 0x3c0a;

#[derive(Default)]
pub(super) struct Set {
    pub kind: u8,
    pub bytes: Vec<u8>,
}

impl Set {
    /// The bytes from a tag's value to the end of the set, and the value's stated length.
    fn find(&self, wanted: u16) -> Option<(&[u8], usize)> {
        let mut rest = &self.bytes[..];
        for _ in 0..MOST_ITEMS {
            let (head, after) = rest.split_first_chunk::<4>()?;
            let len = big_endian(&head[2..]) as usize;
            if big_endian(&head[..2]) == u64::from(wanted) {
                return Some((after, len));
            }
            rest = after.get(len..)?;
        }
        None
    }

    /// The memory that it takes.
    pub fn footprint(&self) -> usize {
        self.bytes.len() + size_of::<Self>()
    }

    pub fn get(&self, tag: u16) -> Option<&[u8]> {
        self.find(tag).and_then(|(rest, len)| rest.get(..len))
    }

    pub fn array<const N: usize>(&self, tag: u16) -> Option<[u8; N]> {
        self.get(tag)?.try_into().ok()
    }

    pub fn number(&self, tag: u16) -> Option<u64> {
        self.get(tag).filter(|bytes| (1..=8).contains(&bytes.len())).map(big_endian)
    }

    /// A position or duration. The -1 of an unfinished file is none.
    pub fn count(&self, tag: u16) -> Option<u64> {
        self.number(tag).filter(|&count| count <= i64::MAX as u64)
    }

    pub fn rate(&self, tag: u16) -> Option<Rate> {
        let bytes = self.array::<8>(tag)?;
        Rate::new(big_endian(&bytes[..4]), big_endian(&bytes[4..]))
    }

    pub fn text(&self, tag: u16) -> Option<String> {
        let text = encoding_rs::UTF_16BE.decode_without_bom_handling(self.get(tag)?).0;
        text.split('\0').next().map(String::from)
    }

    /// The items of a batch or array.
    pub fn items(&self, tag: u16) -> impl Iterator<Item = &[u8]> {
        batch(self.get(tag).unwrap_or_default())
    }

    /// The same for index entries, where Avid overruns the 16-bit length and relies on the count.
    pub fn overlong_items(&self, tag: u16) -> impl Iterator<Item = &[u8]> {
        let (rest, len) = self.find(tag).unwrap_or_default();
        batch(if len == 0xffff { rest } else { rest.get(..len).unwrap_or_default() })
    }
}

fn batch(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (head, items) = bytes.split_first_chunk::<8>().unwrap_or((&[0; 8], &[]));
    items
        .chunks_exact((big_endian(&head[4..]) as usize).max(1))
        .take(big_endian(&head[..4]) as usize)
}

/// The structural sets of one partition's header metadata.
#[derive(Default)]
pub(super) struct Sets {
    pub all: Vec<Set>,
    by_instance: HashMap<[u8; 16], usize>,
    /// Local tags by the last eight bytes of their labels.
    primer: HashMap<u64, u16>,
}

impl Sets {
    pub fn read(content: &Content, partition: &Partition) -> Result<Self> {
        let (mut sets, mut total, range) = (Self::default(), 0, partition.metadata());
        for packet in Packets::new(content, range.start, range.end) {
            let packet = packet?;
            if packet.key.is_primer() {
                let primer = packet.value(content, LARGEST_SET)?;
                let items = batch(&primer).filter(|item| item.len() == 18);
                sets.primer = items
                    .map(|item| (big_endian(&item[10..]), big_endian(&item[..2]) as u16))
                    .collect();
            } else if let Some(kind) = packet.key.set_kind() {
                let set = Set { kind, bytes: packet.value(content, LARGEST_SET)? };
                total += set.footprint();
                ensure!(
                    total <= LARGEST_METADATA,
                    "its header metadata passes the limit of 64 MiB"
                );
                sets.by_instance.extend(set.array(INSTANCE).map(|id| (id, sets.all.len())));
                sets.all.push(set);
            }
        }
        Ok(sets)
    }

    /// The tag that a dynamic label has in this partition, or one that no set has.
    pub fn tag(&self, label: u64) -> u16 {
        self.primer.get(&label).copied().unwrap_or(0)
    }

    pub fn of_kind(&self, kind: u8) -> impl Iterator<Item = &Set> {
        self.all.iter().filter(move |set| set.kind == kind)
    }

    pub fn resolve(&self, reference: &[u8]) -> Option<&Set> {
        Some(&self.all[*self.by_instance.get(reference)?])
    }

    pub fn target(&self, set: &Set, tag: u16) -> Option<&Set> {
        self.resolve(set.get(tag)?)
    }
}

//! Where each of an object's files was found, and its bytes joined from those places.

use std::collections::HashMap;

use super::catalogue::Entry;
use super::chain::Chain;
use crate::storage::{Content, Joiner};

/// Part of a file in a fragment's source.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub entry: u32,
    pub file_offset: u64,
    pub offset: u64,
    pub len: u64,
    pub is_whole: bool,
}

/// Fragments are known here by their places in the chain.
#[derive(Default)]
pub(super) struct Locations {
    /// The fragment and offset of each entry that is all in one place, as nearly all are.
    whole: Vec<Option<(u32, u64)>>,
    parts: HashMap<u32, Vec<(u32, Extent)>>,
}

impl Locations {
    pub fn add(&mut self, fragment: u32, extent: Extent) {
        if !extent.is_whole {
            return self.parts.entry(extent.entry).or_default().push((fragment, extent));
        }
        let place = extent.entry as usize;
        self.whole.resize(self.whole.len().max(place + 1), None);
        self.whole[place].get_or_insert((fragment, extent.offset));
    }

    /// The bytes of the entry at `place`. What was not found is absent, and says where it should be.
    pub fn content(&self, chain: &Chain, place: u32, entry: &Entry) -> Content {
        let source = |fragment: u32| &chain.fragments[fragment as usize].1.source;
        if let Some(&Some((fragment, offset))) = self.whole.get(place as usize) {
            return source(fragment).slice(offset, entry.size);
        }
        let absent =
            |from: u64, to| Content::absent(to - from, &chain.whereabouts(entry.index, from));
        let mut parts = self.parts.get(&place).cloned().unwrap_or_default();
        parts.retain(|(_, extent)| extent.len > 0);
        if parts.is_empty() {
            return absent(0, entry.size);
        }
        parts.sort_by_key(|(fragment, extent)| (extent.file_offset, *fragment));
        let mut joined = Joiner::default();
        for (fragment, Extent { file_offset, offset, len, .. }) in parts {
            if file_offset > joined.len() {
                joined.push(&absent(joined.len(), file_offset));
            }
            let overlap = joined.len() - file_offset;
            joined.push(&source(fragment).slice(offset + overlap, len.saturating_sub(overlap)));
        }
        if joined.len() < entry.size {
            joined.push(&absent(joined.len(), entry.size));
        }
        joined.finish()
    }
}

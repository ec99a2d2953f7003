//! Where each of an object's files was found, and its bytes joined from those places.
//!
//! Bytes are served only on evidence. Where sound structures lie at both ends of a stretch, at the
//! distance that the File Tree gives, it is the file's. Anywhere else it might be a blank tail or
//! the next object, so it counts only if the file then matches its checksum.

use std::collections::{BTreeMap, HashMap};

use crate::format::axf::describe::file_tree::Entry;
use crate::format::axf::describe::numbers::EntryId;
use crate::format::axf::span::Chain;
use crate::storage::{Content, Joiner};

/// Part of a file in a fragment's source.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub entry: EntryId,
    pub file_offset: u64,
    pub offset: u64,
    pub len: u64,
    pub is_whole: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Evidence {
    Bounded,
    /// It is where the file should be, and nothing shows that the file is there.
    Expected,
}

/// An extent, and the place in the chain of the fragment that has it.
type Held = (usize, Extent);

#[derive(Default)]
pub(crate) struct Locations {
    /// The fragment and offset of each entry that is all in one place, as nearly all are.
    whole: Vec<Option<(u32, u64)>>,
    /// The parts of the others, and all second copies.
    parts: HashMap<EntryId, Vec<Held>>,
    expected: BTreeMap<EntryId, Vec<Held>>,
}

fn bytes_of(chain: &Chain, (fragment, extent): Held) -> Content {
    chain.fragments[fragment].1.source.slice(extent.offset, extent.len)
}

/// Takes from `extents` as many as do not overlap, in the file's order.
fn take_layer(extents: &mut Vec<Held>) -> Vec<Held> {
    extents.sort_by_key(|(fragment, extent)| (extent.file_offset, *fragment));
    let mut end = 0;
    let follows = |(_, extent): &mut Held| {
        let follows = extent.file_offset >= end;
        end = if follows { extent.file_offset + extent.len } else { end };
        follows
    };
    extents.extract_if(.., follows).collect()
}

/// A file with the bytes of `layer` in place of its own.
fn overlay(chain: &Chain, file: &Content, layer: &[Held]) -> Content {
    let mut joined = Joiner::default();
    for &held in layer {
        joined.push(&file.slice(joined.len(), held.1.file_offset.saturating_sub(joined.len())));
        joined.push(&bytes_of(chain, held));
    }
    joined.push(&file.slice(joined.len(), u64::MAX));
    joined.finish()
}

impl Locations {
    pub fn add(&mut self, fragment: usize, extent: Extent, evidence: Evidence) {
        let slot = extent.entry.slot();
        if evidence == Evidence::Expected && extent.len > 0 {
            return self.expected.entry(extent.entry).or_default().push((fragment, extent));
        }
        if !extent.is_whole || self.whole.get(slot).is_some_and(Option::is_some) {
            let parts = self.parts.entry(extent.entry).or_default();
            return parts.extend((extent.len > 0).then_some((fragment, extent)));
        }
        self.whole.resize(self.whole.len().max(slot + 1), None);
        self.whole[slot] = Some((fragment as u32, extent.offset));
    }

    /// Keeps those expected extents with which a file `matches` its checksums, and drops the rest.
    pub fn prove(
        &mut self,
        chain: &Chain,
        entries: &[Entry],
        matches: impl Fn(EntryId, &Content) -> bool,
    ) {
        for (id, mut extents) in std::mem::take(&mut self.expected) {
            while let layer @ [_, ..] = &take_layer(&mut extents)[..] {
                let file = overlay(chain, &self.content(chain, id, &entries[id.slot()]), layer);
                if !file.has_gaps() && matches(id, &file) {
                    layer
                        .iter()
                        .for_each(|&(nth, extent)| self.add(nth, extent, Evidence::Bounded));
                }
            }
        }
    }

    /// The extents in one fragment, in their order there.
    pub fn in_fragment(&self, nth: usize, entries: &[Entry]) -> Vec<Extent> {
        let whole = EntryId::all().zip(&self.whole).filter_map(|(entry, held)| {
            let (fragment, offset) = (*held)?;
            let len = entries[entry.slot()].size;
            Some((fragment as usize, Extent { entry, file_offset: 0, offset, len, is_whole: true }))
        });
        let all = whole.chain(self.parts.values().flatten().copied());
        let mut extents: Vec<_> = all.filter(|held| held.0 == nth).map(|held| held.1).collect();
        extents.sort_by_key(|extent| extent.offset);
        extents
    }

    /// The bytes of the entry at `id`. What was not found is absent, and says where it should be.
    pub fn content(&self, chain: &Chain, id: EntryId, entry: &Entry) -> Content {
        self.join(chain, id, entry).0
    }

    /// Also gives the extents that are not used, or not all of which is.
    fn join(&self, chain: &Chain, id: EntryId, entry: &Entry) -> (Content, Vec<Held>) {
        let mut parts = self.parts.get(&id).cloned().unwrap_or_default();
        if let Some(&Some((fragment, offset))) = self.whole.get(id.slot()) {
            return (chain.fragments[fragment as usize].1.source.slice(offset, entry.size), parts);
        }
        let absent = |from: u64, to| chain.gap(entry.index, from..to);
        if parts.is_empty() {
            return (absent(0, entry.size), parts);
        }
        parts.sort_by_key(|(fragment, extent)| (extent.file_offset, *fragment));
        let mut joined = Joiner::default();
        parts.retain(|&held @ (_, Extent { file_offset, .. })| {
            if file_offset > joined.len() {
                joined.push(&absent(joined.len(), file_offset));
            }
            let overlap = joined.len() - file_offset;
            joined.push(&bytes_of(chain, held).slice(overlap, u64::MAX));
            overlap > 0
        });
        if joined.len() < entry.size {
            joined.push(&absent(joined.len(), entry.size));
        }
        (joined.finish(), parts)
    }

    /// The file once more for each other copy of any of its bytes, with the name of that copy's source.
    pub fn other_copies<'a>(
        &self,
        chain: &'a Chain,
        id: EntryId,
        entry: &Entry,
    ) -> Vec<(&'a str, Content)> {
        if !self.parts.contains_key(&id) {
            return Vec::new();
        }
        let ((file, mut unused), mut copies) = (self.join(chain, id, entry), Vec::new());
        while let layer @ [(first, _), ..] = &take_layer(&mut unused)[..] {
            copies.push((&*chain.fragments[*first].1.place, overlay(chain, &file, layer)));
        }
        // The file itself is reported as missing.
        copies.retain(|(_, copy)| !copy.has_gaps());
        copies
    }
}

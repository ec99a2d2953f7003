//! One object, put together from its fragments and the best description of it that survives.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use super::catalogue::{Catalogue, EntryKind};
use super::container::{CRC64_VARIANTS, Kind};
use super::fragment::{Crc, Fragment, Link, read_catalogue};
use super::placement::{Extent, NeedsWalk, Placer, Stretch};
use crate::digest::Algorithm;
use crate::storage::{Content, Joiner};
use crate::tree::{Checksum, Claim, Expect, Fact, Ledger, Part};

pub(super) struct Object {
    pub record: Arc<Record>,
    /// Each with its number, in order.
    pub fragments: Vec<(u64, Fragment)>,
    locations: Locations,
    /// The fragments that were not given, and what each is called in messages.
    absent: BTreeMap<u64, String>,
    pub damage: Vec<String>,
    pub remarks: Vec<String>,
    /// The forms that its writer chose where the standard is unclear.
    pub forms: Vec<(&'static str, String)>,
    /// It may have files that nothing names any more.
    pub is_incomplete: bool,
}

/// What the tree keeps of an object.
pub(super) struct Record {
    pub uuid: Uuid,
    pub catalogue: Catalogue,
    origin: Arc<str>,
    crc: Crc,
}

#[derive(Default)]
struct Locations {
    /// For each entry that is all in one place: the fragment's place in the list, and the offset.
    whole: Vec<Option<(u32, u64)>>,
    parts: HashMap<u32, Vec<(u32, Extent)>>,
}

/// Gives each fragment its number. One that has lost its links is the first or the last.
fn number(fragments: Vec<Fragment>) -> Vec<(u64, Fragment)> {
    let after_last_exit =
        fragments.iter().filter_map(|it| it.exit.as_ref()).map(|link| link.number + 1).max();
    let highest = fragments.iter().filter_map(Fragment::number).max();
    let guess = |fragment: &Fragment| match highest {
        _ if fragment.has_any(Kind::PayloadStart) => 1,
        Some(highest) if fragment.has_any(Kind::Footer) => {
            after_last_exit.unwrap_or(0).max(highest + 1)
        }
        Some(highest) => (1..)
            .find(|&n| n > highest || fragments.iter().all(|it| it.number() != Some(n)))
            .unwrap_or(1),
        None if fragment.has_any(Kind::FragmentHeader) => 2,
        None => 1,
    };
    let numbers: Vec<_> =
        fragments.iter().map(|it| it.number().unwrap_or_else(|| guess(it))).collect();
    let mut numbered: Vec<_> = numbers.into_iter().zip(fragments).collect();
    numbered.sort_by_key(|(number, fragment)| (*number, fragment.damage.len()));
    numbered
}

impl Object {
    /// `indexed` gives an Object Index's copy of the footer, if there is one.
    pub fn new(
        fragments: Vec<Fragment>,
        indexed: &dyn Fn(Uuid) -> Option<Catalogue>,
    ) -> Result<Self, NeedsWalk> {
        let fragments = number(fragments);
        let uuid = fragments[0].1.uuid;
        let (mut damage, mut remarks) = (Vec::new(), Vec::new());
        let mut from = |kind| {
            fragments.iter().find_map(|(_, fragment)| {
                let complain = |cause| {
                    damage.push(format!(
                        "{}: its {} cannot be read: {cause:#}",
                        fragment.place,
                        Kind::name(kind)
                    ))
                };
                read_catalogue(&fragment.source, fragment.find(kind)?).map_err(complain).ok()
            })
        };
        let found = (from(Kind::Footer).map(|it| (it, Kind::Footer)))
            .or_else(|| Some((indexed(uuid)?, Kind::Index)))
            .or_else(|| Some((from(Kind::Header)?, Kind::Header)));
        let (mut catalogue, basis) = found.unwrap_or((Catalogue::default(), Kind::FileFooter));
        if basis != Kind::Footer && fragments.iter().any(|(_, fragment)| !fragment.walked) {
            return Err(NeedsWalk);
        }

        let (mut exits, mut entries) = (HashMap::new(), HashMap::new());
        for (number, fragment) in &fragments {
            exits.extend(fragment.exit.as_ref().map(|link| (*number, link)));
            entries.extend(fragment.entry.as_ref().map(|link| (*number, link)));
        }
        let count = fragments
            .iter()
            .map(|(number, it)| number + u64::from(it.has_any(Kind::FragmentFooter)))
            .max()
            .unwrap_or(1);
        let mut locations = Locations::default();
        let mut placer =
            Placer::new(&mut catalogue, matches!(basis, Kind::Footer | Kind::Index), count);
        let (mut reading, mut chunks_before) = (None, Some(0));
        for (place, (number, fragment)) in fragments.iter().enumerate() {
            let stretch = Stretch {
                fragment,
                is_first: *number == 1,
                entry: fragment.entry.as_ref().or(exits.get(&(number - 1)).copied()),
                exit: fragment.exit.as_ref().or(entries
                    .get(&(number + 1))
                    .copied()
                    .filter(|_| !fragment.has_any(Kind::Footer))),
            };
            placer.place(&stretch, &mut |extent| locations.add(place as u32, extent))?;
            chunks_before = chunks_before.filter(|_| place as u64 + 1 == *number);
            if let Some(shift) = placer.shift.take().filter(|_| *number > 1) {
                reading = Some(match chunks_before {
                    _ if shift == 0 => "from each fragment's own header",
                    Some(before) if shift == i128::from(before) => {
                        "through all fragments end to end"
                    }
                    Some(_) => "as if the object were not spanned",
                    None => "across fragments",
                });
            }
            chunks_before = chunks_before
                .map(|before: u64| before + (fragment.end() - fragment.start) / fragment.chunk);

            let own = |text: &String| format!("{}: {text}", fragment.place);
            damage
                .extend(fragment.damage.iter().chain(&std::mem::take(&mut placer.damage)).map(own));
            remarks.extend(fragment.remarks.iter().map(own));
            if let Some((_, first)) =
                place.checked_sub(1).map(|it| &fragments[it]).filter(|it| it.0 == *number)
            {
                let (first, second) = (&first.place, &fragment.place);
                remarks.push(format!("{first} and {second} are both fragment {number}; the second is read only where the first falls short"));
            }
            if let Some((exit, entry)) = exits.get(&(number - 1)).zip(fragment.entry.as_ref())
                && exit.pair != entry.pair
            {
                remarks.push(format!(
                    "{}: fragments {} and {number} are from different copies of the object",
                    fragment.place,
                    number - 1
                ));
            }
        }
        let (witness, lost_files) = (placer.witness.take(), placer.lost_files);
        catalogue.settle_root(witness.as_ref().map(|(place, path)| (*place, &**path)));

        let absent = name_absent(&fragments, count, &exits, &entries);
        let title = catalogue.identity.name.clone().unwrap_or_else(|| uuid.to_string());
        damage
            .extend(absent.values().take(100).map(|name| format!("{title}: {name} was not given")));
        if basis != Kind::Footer {
            let also = if basis == Kind::FileFooter {
                "alone; empty folders are not known".into()
            } else {
                format!("and its {}", basis.name())
            };
            remarks.push(format!("{title}: it was recovered from its File Footers {also}"));
        }
        let (first, last) = (&fragments[0].1, &fragments[fragments.len() - 1].1);
        let has_both_ends = first.has_any(Kind::PayloadStart)
            && (last.has_any(Kind::PayloadStop) || last.has_any(Kind::Footer));
        let is_incomplete = catalogue.entries.is_empty() && basis != Kind::Footer
            || basis == Kind::FileFooter && (lost_files || !has_both_ends || !absent.is_empty());

        let crc = fragments
            .iter()
            .map(|(_, fragment)| fragment.crc)
            .find(|crc| crc.form().is_some())
            .unwrap_or(first.crc);
        let edition = catalogue
            .identity
            .version
            .as_ref()
            .map_or("2014 (no version)".into(), |version| format!("version {version}"));
        let forms = [
            ("chunk size", Some(first.chunk.to_string())),
            ("described by", Some(basis.name().into())),
            ("edition", Some(edition).filter(|_| basis != Kind::FileFooter)),
            ("UUID byte order", first.id.order_for(uuid).map(String::from)),
            ("positions count", reading.map(String::from)),
            ("CRC64 variant", crc.form().map(|form| form.algorithm.to_string())),
        ];
        let forms = forms.into_iter().filter_map(|(label, text)| Some((label, text?))).collect();
        let record =
            Arc::new(Record { uuid, catalogue, origin: format!("AXF object {uuid}").into(), crc });
        Ok(Self { record, fragments, locations, absent, damage, remarks, forms, is_incomplete })
    }

    /// The bytes of a file.
    pub fn content(&self, place: u32) -> Content {
        let entry = &self.record.catalogue.entries[place as usize];
        let source = |fragment: u32| &self.fragments[fragment as usize].1.source;
        let mut parts = self.locations.parts.get(&place).cloned().unwrap_or_default();
        if let Some(&Some((fragment, offset))) = self.locations.whole.get(place as usize) {
            return source(fragment).slice(offset, entry.size);
        }
        if entry.size == 0 && (!parts.is_empty() || self.record.catalogue.has_checksums(entry)) {
            return Content::memory([]);
        }
        parts.sort_by_key(|(fragment, extent)| (extent.file_offset, *fragment));
        let mut joined = Joiner::default();
        for (fragment, extent) in parts {
            if extent.file_offset > joined.len() {
                joined.push(&Content::absent(
                    extent.file_offset - joined.len(),
                    &self.whereabouts(entry.index, joined.len()),
                ));
            }
            let overlap = joined.len() - extent.file_offset;
            joined.push(
                &source(fragment)
                    .slice(extent.offset + overlap, extent.len.saturating_sub(overlap)),
            );
        }
        if joined.len() < entry.size || entry.size == 0 {
            joined.push(&Content::absent(
                entry.size - joined.len(),
                &self.whereabouts(entry.index, joined.len()),
            ));
        }
        joined.finish()
    }

    /// Where a byte of a file is that could not be placed. Completes "bytes 0-99 are …".
    fn whereabouts(&self, index: u32, offset: u64) -> String {
        let has_passed = |link: &Link| (link.file_index, link.file_offset) <= (index, offset);
        // The fragments that the byte can be in, by the span points that are known.
        let (mut from, mut to) = (1, u64::MAX);
        for (number, fragment) in &self.fragments {
            for (link, later) in [(&fragment.entry, *number), (&fragment.exit, number + 1)] {
                match link.as_ref().map(has_passed) {
                    Some(true) => from = from.max(later),
                    Some(false) => to = to.min(later - 1),
                    None => {}
                }
            }
        }
        let names: Vec<_> =
            self.absent.range(from..=to.max(from)).map(|(_, name)| name.as_str()).take(4).collect();
        let is_last = self.fragments.last().is_some_and(|(number, _)| from > *number);
        match self.fragments.iter().find(|(number, _)| *number == from) {
            _ if is_last && !names.is_empty() => {
                format!("in {} or a later one, which was not given", names[0])
            }
            None if !names.is_empty() => format!("in {}, which was not given", names.join(" or ")),
            Some((_, it)) if it.has_any(Kind::Footer) || it.has_any(Kind::FragmentFooter) => {
                format!("in a damaged part of {}", it.place)
            }
            Some((_, it)) => format!("past the point where {} is cut short", it.place),
            None => "in a fragment that was not given".into(),
        }
    }

    /// Its fragments, present and absent, each named after `prefix`.
    pub fn parts(&self, prefix: &str) -> Vec<Part> {
        let is_spanned = self.fragments.len() + self.absent.len() > 1;
        let mut parts: Vec<_> =
            self.absent.iter().map(|(number, name)| (*number, name.clone(), None)).collect();
        for (number, fragment) in &self.fragments {
            let name = if is_spanned { format!("fragment {number}") } else { "object".into() };
            parts.push((
                *number,
                with_medium(name, fragment.medium.as_ref()),
                Some(fragment.place.clone()),
            ));
        }
        parts.sort();
        parts
            .into_iter()
            .map(|(_, name, source)| Part { name: format!("{prefix}{name}"), source })
            .collect()
    }
}

fn with_medium(name: String, label: Option<&String>) -> String {
    label.into_iter().fold(name, |name, label| format!("{name} (medium {label})"))
}

fn name_absent(
    fragments: &[(u64, Fragment)],
    count: u64,
    exits: &HashMap<u64, &Link>,
    entries: &HashMap<u64, &Link>,
) -> BTreeMap<u64, String> {
    let is_absent =
        |number: &u64| fragments.binary_search_by_key(number, |(number, _)| *number).is_err();
    let name = |number: u64| {
        let before = exits.get(&(number - 1)).and_then(|link| link.next_medium.as_ref());
        let after =
            || entries.get(&(number + 1)).or(exits.get(&(number + 1)))?.previous_medium.as_ref();
        (number, with_medium(format!("fragment {number}"), before.or_else(after)))
    };
    (1..=count).filter(is_absent).map(name).collect()
}

impl Locations {
    fn add(&mut self, fragment: u32, extent: Extent) {
        if !extent.is_whole {
            return self.parts.entry(extent.entry).or_default().push((fragment, extent));
        }
        let place = extent.entry as usize;
        self.whole.resize(self.whole.len().max(place + 1), None);
        self.whole[place].get_or_insert((fragment, extent.offset));
    }
}

impl Ledger for Record {
    fn claims(&self, item: u32) -> Vec<Claim> {
        let entry = &self.catalogue.entries[item as usize];
        if entry.kind != EntryKind::File {
            return Vec::new();
        }
        let checksums = self.catalogue.digests(entry).map(|digest| match self.crc {
            _ if digest.algorithm() != Algorithm::Crc64 => Expect::digest(digest),
            Crc::Fits(form) => Expect::digest(form.apply(digest)),
            Crc::Unused => Expect::Checksum(Checksum {
                variants: &CRC64_VARIANTS[1..],
                ..Checksum::whole(digest)
            }),
            Crc::NeverFits => Expect::Unusable("its CRC64 is of no known variant".into()),
        });
        let unreadable =
            self.catalogue.traits(entry).unreadable.iter().cloned().map(Expect::Unusable);
        let all = [Expect::Size(entry.size)].into_iter().chain(checksums).chain(unreadable);
        all.map(|expect| expect.by(&self.origin)).collect()
    }

    fn facts(&self, item: u32) -> Vec<Fact> {
        let entry = &self.catalogue.entries[item as usize];
        let traits = self.catalogue.traits(entry);
        Fact::known([
            ("axf.object", Some(self.uuid.to_string())),
            ("axf.index", (entry.index > 0).then(|| entry.index.to_string())),
            ("axf.owner", Some(traits.owner.clone())),
            ("axf.group", Some(traits.group.clone())),
            ("axf.media_type", Some(traits.media_type.clone())),
            ("axf.identifiers", Some(traits.identifiers.join("\n"))),
        ])
    }
}

//! Works out where an object's files lie in one fragment.
//!
//! In a spanned object `position` may count as if unspanned, from the fragment's own header, or
//! through all fragments end to end. The three agree on the distance between two files that start
//! in one fragment, so only distances are used, measured from a file whose place is certain: one
//! before a File Footer that was really seen, or one that starts the fragment's payload.

use std::collections::HashMap;

use anyhow::Result;

use super::catalogue::{Catalogue, Entry, EntryKind, TOP};
use super::container::{Container, Kind, SMALLEST};
use super::fragment::{Fragment, Link};
use crate::format::xml;

/// Part of a file in a fragment's source.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub entry: u32,
    pub file_offset: u64,
    pub offset: u64,
    pub len: u64,
    pub is_whole: bool,
}

/// A fragment, and the span points on either side of it, from whichever fragment records them.
pub(super) struct Stretch<'a> {
    pub fragment: &'a Fragment,
    pub is_first: bool,
    pub entry: Option<&'a Link>,
    pub exit: Option<&'a Link>,
}

/// What a fragment's ends said does not agree with what lies between them.
pub(super) struct NeedsWalk;

pub(super) struct Placer<'a> {
    pub catalogue: &'a mut Catalogue,
    /// Whether the catalogue is the Object Footer's, and so complete and final.
    is_final: bool,
    /// The stored entries in payload order.
    order: Vec<u32>,
    /// Made on first need: an intact, unspanned object needs neither.
    by_index: HashMap<u32, u32>,
    folders: HashMap<(u32, String), u32>,
    has_folders: bool,
    /// A file's place in the catalogue, and its FilePath.
    pub witness: Option<(u32, String)>,
    /// For each fragment, a file's `position` less the chunk at which it really starts there.
    pub shift: Option<i128>,
    pub damage: Vec<String>,
    /// Some bytes belong to a file that nothing describes any more.
    pub lost_files: bool,
}

/// A File Footer, read.
struct Described {
    scratch: Catalogue,
    place: u32,
    path: String,
}

impl Described {
    fn at(fragment: &Fragment, footer: &Container) -> Result<Self> {
        let mut scratch = Catalogue::default();
        let (place, path) =
            xml::parse(&footer.payload(&fragment.source), |xml| scratch.read_file_footer(xml))?
                .value;
        Ok(Self { scratch, place, path })
    }

    fn entry(&self) -> &Entry {
        &self.scratch.entries[self.place as usize]
    }

    fn is(&self, catalogue: &Catalogue, other: &Entry) -> bool {
        let (own, name) = (self.entry(), self.scratch.name(self.entry()));
        own.kind == other.kind && (name.is_empty() || name == catalogue.name(other))
    }
}

impl<'a> Placer<'a> {
    /// Positions restart in each fragment under one reading, so `fragments` bounds how often they
    /// may fall if the payload is in index order. More than that, and it is in the order of positions.
    pub fn new(catalogue: &'a mut Catalogue, is_final: bool, fragments: u64) -> Self {
        let entries = &catalogue.entries;
        let mut order: Vec<_> =
            (0..entries.len() as u32).filter(|&it| entries[it as usize].is_stored()).collect();
        order.sort_by_key(|&it| entries[it as usize].index);
        let position = |it: &u32| entries[*it as usize].position;
        if order.windows(2).filter(|pair| position(&pair[0]) > position(&pair[1])).count() as u64
            >= fragments
        {
            order.sort_by_key(position);
        }
        let (by_index, folders, witness, shift, damage) = Default::default();
        Self {
            catalogue,
            is_final,
            order,
            by_index,
            folders,
            witness,
            shift,
            damage,
            has_folders: false,
            lost_files: false,
        }
    }

    fn entry(&self, place: u32) -> &Entry {
        &self.catalogue.entries[place as usize]
    }

    fn with_index(&mut self, index: u32) -> Option<u32> {
        if self.by_index.is_empty() {
            self.by_index =
                self.order.iter().map(|&place| (self.entry(place).index, place)).collect();
        }
        self.by_index.get(&index).copied().filter(|_| index > 0)
    }

    /// The entry of the file at a span point.
    fn spanned(&mut self, link: &Link) -> Option<u32> {
        let by_path = |this: &Self| {
            this.order.iter().copied().find(|&it| this.catalogue.path(it) == link.file_path)
        };
        self.with_index(link.file_index).or_else(|| by_path(self))
    }

    /// Gives `found` each extent in the fragment.
    pub fn place(
        &mut self,
        stretch: &Stretch<'_>,
        found: &mut dyn FnMut(Extent),
    ) -> Result<(), NeedsWalk> {
        let fragment = stretch.fragment;
        let chunk = fragment.chunk;
        let seen = if fragment.walked { self.read_footers(stretch) } else { HashMap::new() };
        let entering = stretch.entry.and_then(|link| Some((self.spanned(link)?, link.file_offset)));
        let leaving = stretch.exit.and_then(|link| Some((self.spanned(link)?, link.file_offset)));
        // The part of a file that this fragment should hold.
        let share = |this: &Self, place: u32| {
            let within = |side: Option<(u32, u64)>| side.filter(|it| it.0 == place).map(|it| it.1);
            let len = this.entry(place).stored_len(chunk);
            let from = within(entering).unwrap_or(0).min(len);
            (from, within(leaving).unwrap_or(len).clamp(from, len))
        };
        let extent = |this: &Self, place, (from, to): (u64, u64), offset| {
            let is_whole = to - from == this.entry(place).stored_len(chunk);
            Extent { entry: place, file_offset: from, offset, len: to - from, is_whole }
        };
        seen.iter()
            .for_each(|(&place, &start)| found(extent(self, place, share(self, place), start)));

        // The rest are inferred from their neighbours, in payload order.
        let rank = |place| self.order.iter().position(|&it| it == place);
        let first = match entering {
            Some((place, _)) => rank(place),
            None if stretch.is_first => Some(0),
            None => self.order.iter().position(|place| seen.contains_key(place)),
        };
        let last =
            leaving.and_then(|(place, _)| rank(place)).map_or(self.order.len(), |rank| rank + 1);
        let ranks = first.unwrap_or(last)..last;
        if !fragment.walked
            && (ranks.is_empty() != self.order.is_empty()
                || entering.is_none() != stretch.entry.is_none())
        {
            return Err(NeedsWalk);
        }
        let mut starts: Vec<_> = seen.values().copied().collect();
        starts.sort_unstable();
        let in_order = self.order.iter().filter_map(|place| seen.get(place)).is_sorted();
        // Where the next file starts, if that is known; and a position that is tied to an offset.
        let mut next = fragment.payload_start.filter(|_| stretch.is_first || entering.is_some());
        let mut anchor = fragment
            .has_any(Kind::Header)
            .then_some((0, fragment.start))
            .filter(|_| stretch.is_first);
        let mut floor = fragment.payload_start.unwrap_or(fragment.start);
        let wants_footers = self.lacks_checksums(fragment, &ranks);
        for rank in ranks.clone() {
            let place = self.order[rank];
            let ((from, to), position) = (share(self, place), self.entry(place).position);
            let (padded, leaves) =
                ((to - from).next_multiple_of(chunk), leaving.is_some_and(|it| it.0 == place));
            if leaves && from == to {
                break;
            }
            let by_position = anchor.filter(|_| from == 0 && position > 0).and_then(
                |(known, offset): (u64, u64)| {
                    position
                        .checked_sub(known)?
                        .checked_mul(chunk)?
                        .checked_add(offset)
                        .filter(|&start| start >= floor)
                },
            );
            let by_exit = || {
                fragment
                    .payload_end
                    .checked_sub(padded)
                    .filter(|_| leaves && fragment.has_any(Kind::FragmentFooter))
            };
            let inferred = by_position
                .or(next.filter(|_| in_order))
                .or_else(by_exit)
                .filter(|&start| start >= floor);
            let Some(start) = seen
                .get(&place)
                .copied()
                .or(inferred.filter(|&start| start <= fragment.payload_end))
            else {
                if !fragment.walked {
                    return Err(NeedsWalk);
                }
                next = None;
                continue;
            };
            if !seen.contains_key(&place) {
                let ceiling = starts.get(starts.partition_point(|&other| other < start));
                if ceiling.is_some_and(|&ceiling| start + padded + SMALLEST > ceiling) {
                    next = None;
                    continue;
                }
                let there = (to - from).min(fragment.payload_end - start);
                if !fragment.walked
                    && (there < to - from
                        || leaves && fragment.payload_end - start > padded + chunk)
                {
                    return Err(NeedsWalk);
                }
                found(extent(self, place, (from, from + there), start));
            }
            if from == 0 && position > 0 {
                anchor = Some((position, start));
                self.shift =
                    Some(i128::from(position) - i128::from((start - fragment.start) / chunk));
            }
            floor = start + padded;
            // An intact object is taken at its word between the files at each end of the fragment.
            let is_probed = !fragment.walked
                && !leaves
                && (rank < ranks.start + 2 || rank + 2 >= ranks.end || wants_footers);
            let is_needed = position == 0
                || from > 0
                || self.order.get(rank + 1).is_some_and(|&it| self.entry(it).position <= position);
            let footer = (is_probed || is_needed)
                .then(|| Container::read(&fragment.source, floor))
                .flatten();
            let footer = footer.filter(|footer| footer.kind == Kind::FileFooter);
            if is_probed {
                self.confirm(fragment, place, footer.ok_or(NeedsWalk)?)?;
            }
            next = footer.map(|footer| footer.end);
        }
        Ok(())
    }

    /// The standard lets a writer put checksums in the File Footers alone (§10.2.2.19).
    fn lacks_checksums(&self, fragment: &Fragment, ranks: &std::ops::Range<usize>) -> bool {
        let files = self
            .order
            .get(ranks.clone())
            .unwrap_or_default()
            .iter()
            .map(|&place| self.entry(place));
        let mut files = files.filter(|entry| entry.kind == EntryKind::File);
        !fragment.walked && files.any(|entry| !self.catalogue.has_checksums(entry))
    }

    fn confirm(
        &mut self,
        fragment: &Fragment,
        place: u32,
        footer: Container,
    ) -> Result<(), NeedsWalk> {
        let described = Described::at(fragment, &footer).map_err(|_| NeedsWalk)?;
        let (own, entry) = (described.entry(), self.entry(place));
        let agrees = described.is(self.catalogue, entry)
            && own.size == entry.size
            && own.index == entry.index;
        if !agrees
            || footer.id != fragment.id
            || footer.check(&fragment.source).fault(fragment.crc.form()).is_some()
        {
            return Err(NeedsWalk);
        }
        self.catalogue.add_checksums(place, &described.scratch, own).map_err(|_| NeedsWalk)?;
        self.witness = Some((place, described.path));
        Ok(())
    }

    /// Reads every File Footer into the catalogue, and gives where each one's file starts. Reports
    /// the stretches between containers that no file accounts for.
    fn read_footers(&mut self, stretch: &Stretch<'_>) -> HashMap<u32, u64> {
        let fragment = stretch.fragment;
        let (chunk, mut starts) = (fragment.chunk, HashMap::new());
        let mut all: Vec<_> = fragment
            .containers
            .iter()
            .map(|it| (it, true))
            .chain(fragment.unsound.iter().map(|it| (it, false)))
            .collect();
        all.sort_by_key(|(container, _)| container.offset);
        let mut anchor: Option<(u64, u64)> = fragment
            .has_any(Kind::Header)
            .then_some((0, fragment.start))
            .filter(|_| stretch.is_first);
        let mut previous: Option<&Container> = None;
        for (container, is_sound) in all {
            let before = previous.replace(container);
            let floor = before.map_or(fragment.start, |before| before.end);
            let mut accounted_from = container.offset;
            match container.kind {
                Kind::FileFooter if !is_sound => (accounted_from, self.lost_files) = (floor, true),
                Kind::FileFooter => match Described::at(fragment, container) {
                    Err(cause) => {
                        self.damage.push(format!(
                            "the File Footer at byte {} cannot be read: {cause:#}",
                            container.offset
                        ));
                        (accounted_from, self.lost_files) = (floor, true);
                    }
                    Ok(described) => {
                        let entry = described.entry();
                        let entering = stretch
                            .entry
                            .filter(|link| link.file_index == entry.index && starts.is_empty());
                        let done = entering.map_or(0, |link| link.file_offset);
                        let len =
                            entry.stored_len(chunk).saturating_sub(done).next_multiple_of(chunk);
                        // Where the Fragment Header is lost, its space is not the file's.
                        let reserved = if before.is_some_and(|it| it.kind == Kind::Header) {
                            SMALLEST
                        } else {
                            0
                        };
                        let start = container
                            .offset
                            .checked_sub(len)
                            .filter(|&start| start >= floor + reserved);
                        let agrees = |start: u64| {
                            anchor.filter(|_| done == 0 && entry.position > 0).is_none_or(
                                |(position, offset)| {
                                    entry
                                        .position
                                        .checked_sub(position)
                                        .and_then(|chunks| chunks.checked_mul(chunk))
                                        == start.checked_sub(offset)
                                },
                            )
                        };
                        let start = start.filter(|&start| start == floor || agrees(start));
                        let place = self.enter(&described, start.is_some());
                        if let (Some(place), Some(start)) = (place, start) {
                            starts.entry(place).or_insert(start);
                            anchor = (done == 0 && entry.position > 0)
                                .then_some((entry.position, start));
                            accounted_from = start;
                        } else if before.is_some_and(|it| it.kind != Kind::Header) {
                            self.damage.push(format!(
                                "the File Footer of {} at byte {} does not fit the bytes before it",
                                described.path, container.offset
                            ));
                        }
                    }
                },
                Kind::FragmentFooter => {
                    let done = stretch
                        .entry
                        .zip(stretch.exit)
                        .filter(|(a, b)| a.file_index == b.file_index)
                        .map_or(0, |it| it.0.file_offset);
                    let len =
                        stretch.exit.map_or(u64::MAX, |link| link.file_offset.saturating_sub(done));
                    accounted_from = container
                        .offset
                        .saturating_sub(len.saturating_add(chunk - 1) / chunk * chunk);
                }
                _ => {}
            }
            if accounted_from > floor && before.is_some() {
                self.damage
                    .push(format!("a container is lost in bytes {floor}-{}", accounted_from - 1));
                self.lost_files |= !matches!(
                    before.map(|it| it.kind),
                    Some(Kind::Header | Kind::Metadata | Kind::Unknown)
                );
            }
        }
        starts
    }

    /// Finds or makes the catalogue's entry for a File Footer's file.
    fn enter(&mut self, described: &Described, fits: bool) -> Option<u32> {
        let own = described.entry();
        let known = self
            .with_index(own.index)
            .filter(|&place| described.is(self.catalogue, self.entry(place)));
        let known = known.or_else(|| self.by_path(described));
        let Some(place) = known else {
            let (folder, name) = self.folder_for(described)?;
            let place = self.catalogue.adopt(folder, &name, &described.scratch, own).ok()?;
            self.by_index.insert(own.index, place);
            return Some(place);
        };
        if own.size != self.entry(place).size && (self.is_final || !fits) {
            return None;
        }
        // A streaming writer's header may know neither size nor position.
        let entry = &mut self.catalogue.entries[place as usize];
        entry.size = own.size;
        if !self.is_final && fits {
            entry.position = own.position;
        }
        self.catalogue.add_checksums(place, &described.scratch, own).ok()?;
        self.witness = Some((place, described.path.clone()));
        Some(place)
    }

    /// For a writer whose indexes are not to be relied on.
    fn by_path(&mut self, described: &Described) -> Option<u32> {
        let (folder, name) = self.folder_for(described)?;
        self.folders.get(&(folder, format!("/{name}"))).copied()
    }

    /// The folder entry that a FilePath leads to, made if need be, and the file's name.
    fn folder_for(&mut self, described: &Described) -> Option<(u32, String)> {
        if !std::mem::replace(&mut self.has_folders, true) {
            self.catalogue
                .settle_root(self.witness.as_ref().map(|(place, path)| (*place, &**path)));
            let catalogue = &*self.catalogue;
            for (place, entry) in catalogue.entries.iter().enumerate() {
                let above = catalogue.entries.get(entry.parent as usize);
                let parent = if above.is_some_and(|it| it.kind == EntryKind::Root) {
                    TOP
                } else {
                    entry.parent
                };
                // Files are kept here too, under a name that no folder in a path can have.
                let name = format!(
                    "{}{}",
                    if entry.is_stored() { "/" } else { "" },
                    catalogue.name(entry)
                );
                self.folders.entry((parent, name)).or_insert(place as u32);
            }
        }
        let (path, name) = (
            described.path.trim_end_matches(['\n', '\t']),
            described.scratch.name(described.entry()),
        );
        let (folders, name) = match path
            .strip_suffix(name)
            .filter(|rest| !name.is_empty() && (rest.is_empty() || rest.ends_with('/')))
        {
            Some(folders) => (folders, name),
            None => path.trim_end().rsplit_once('/').map_or(("", name), |(folders, last)| {
                (folders, if name.is_empty() { last } else { name })
            }),
        };
        let mut parent = TOP;
        for folder in folders.split('/').filter(|name| !name.is_empty()).take(xml::DEEPEST) {
            parent = match self.folders.get(&(parent, folder.into())) {
                Some(&place) => place,
                None => {
                    let place = self.catalogue.add_folder(parent, folder).ok()?;
                    self.folders.insert((parent, folder.into()), place);
                    place
                }
            };
        }
        Some((parent, name.into()))
    }
}

//! One object, put together from its fragments and the best description of it that survives.

use std::sync::Arc;

use uuid::Uuid;

use crate::format::axf::container::Kind;
use crate::format::axf::describe::claims::Record;
use crate::format::axf::describe::file_footer::Register;
use crate::format::axf::describe::file_tree::{Catalogue, read_catalogue};
use crate::format::axf::describe::numbers::EntryId;
use crate::format::axf::find::fragment::Fragment;
use crate::format::axf::place::extents::Locations;
use crate::format::axf::place::footers::Sightings;
use crate::format::axf::place::positions::{NeedsWalk, Order, Placer};
use crate::format::axf::span::{Chain, not_given};
use crate::storage::Content;

/// Gives an Object Index's copy of an object's footer, if there is one.
pub(crate) type Indexed<'a> = &'a dyn Fn(Uuid) -> Option<Catalogue>;

pub(crate) struct Object {
    pub record: Arc<Record>,
    pub chain: Chain,
    pub locations: Arc<Locations>,
    /// The kind of structure that its File Tree came from.
    basis: Kind,
    /// How its positions count, if it is spanned.
    reading: Option<&'static str>,
    pub damage: Vec<String>,
    pub remarks: Vec<String>,
    /// It may have files or deletions that nothing names any more.
    pub is_incomplete: bool,
}

impl Object {
    pub fn new(fragments: Vec<Fragment>, indexed: Indexed<'_>) -> Result<Self, NeedsWalk> {
        let (chain, mut damage) = (Chain::new(fragments), Vec::new());
        let (catalogue, basis) = best_description(&chain, indexed, &mut damage);
        if basis != Kind::Footer && chain.all().any(|fragment| !fragment.walked) {
            return Err(NeedsWalk);
        }
        let mut register = Register::new(catalogue, matches!(basis, Kind::Footer | Kind::Index));
        // All File Footers come first, since a spanned file's is only in its last fragment.
        let sightings: Vec<_> =
            chain.stretches().iter().map(|it| Sightings::of(it, &mut register)).collect();
        let (mut locations, reading) = locate(&chain, &mut register, &sightings)?;

        // Deletions have no File Footers, so those alone never describe a Subsequent Object.
        let footers_tell_all = chain.is_unbroken()
            && !sightings.iter().any(|it| it.has_orphans)
            && register.catalogue.identity.sequence.is_none_or(|sequence| sequence <= 1);
        let is_incomplete = !register.lists_all() && !footers_tell_all;
        let crc = chain.all().map(|it| it.crc).find(|crc| crc.form().is_some());
        let crc = crc.unwrap_or(chain.first().crc);
        let omits_files = register.is_final && register.has_grown;
        let record = Arc::new(Record::new(chain.first().uuid, register.finish(), crc));
        locations.prove(&chain, &record.catalogue.entries, |id, file| record.matches(id, file));
        let mut remarks = chain.remarks();
        remarks.extend(omits_files.then(|| {
            format!("{}: it holds files that its File Tree does not list", record.title())
        }));
        let mut object = Self {
            record,
            chain,
            locations: locations.into(),
            basis,
            reading,
            damage,
            remarks,
            is_incomplete,
        };
        object.gather_problems(&sightings);
        Ok(object)
    }

    fn gather_problems(&mut self, sightings: &[Sightings]) {
        for (fragment, seen) in self.chain.all().zip(sightings) {
            let own = |text: &String| format!("{}: {text}", fragment.place);
            self.damage.extend(fragment.damage.iter().chain(&seen.damage).map(own));
            self.remarks.extend(fragment.remarks.iter().map(own));
        }
        let title = self.record.title();
        self.damage.extend(self.chain.absent().map(|it| not_given(&title, it)));
        let also = match self.basis {
            Kind::Footer => return,
            Kind::FileFooter => "alone; empty folders are not known".into(),
            basis => format!("and its {}", basis.name()),
        };
        self.remarks.push(format!("{title}: it was recovered from its File Footers {also}"));
    }

    /// The UUID of its Collected Set.
    pub fn set(&self) -> Uuid {
        self.record.catalogue.identity.set.unwrap_or(self.record.uuid)
    }

    /// Its number in that set, which is also the version that it completes (§9.4).
    pub fn sequence(&self) -> u64 {
        self.record.catalogue.identity.sequence.unwrap_or(1).max(1)
    }

    /// The forms that its writer chose where the standard is unclear.
    pub fn forms(&self) -> impl Iterator<Item = (&'static str, String)> {
        let (first, version) = (self.chain.first(), &self.record.catalogue.identity.version);
        let edition =
            version.as_ref().map_or("2014 (no version)".into(), |it| format!("version {it}"));
        let crc = self.chain.all().find_map(|fragment| fragment.crc.form());
        let forms = [
            ("chunk size", Some(first.chunk.to_string())),
            ("described by", Some(self.basis.name().into())),
            ("edition", Some(edition).filter(|_| self.basis != Kind::FileFooter)),
            ("UUID byte order", first.id.order_for(self.record.uuid).map(String::from)),
            ("positions count", self.reading.map(String::from)),
            ("CRC64 variant", crc.map(|form| form.algorithm.to_string())),
        ];
        forms.into_iter().filter_map(|(label, text)| Some((label, text?)))
    }

    /// The bytes of a file.
    pub fn content(&self, id: EntryId) -> Content {
        let catalogue = &self.record.catalogue;
        let entry = &catalogue.entries[id.slot()];
        // An empty file needs no medium, so long as a checksum can bear out that it is empty.
        if entry.is_sized && entry.size == 0 && !catalogue.lacks_checksums(entry) {
            return Content::memory([]);
        }
        self.locations.content(&self.chain, id, entry)
    }

    /// A file as second copies of fragments have it, each with the name of its source.
    pub fn other_copies(&self, id: EntryId) -> Vec<(&str, Content)> {
        let entry = &self.record.catalogue.entries[id.slot()];
        self.locations.other_copies(&self.chain, id, entry)
    }
}

/// The footer's File Tree, else the index's, else the header's, else an empty one; and which.
fn best_description(
    chain: &Chain,
    indexed: Indexed<'_>,
    damage: &mut Vec<String>,
) -> (Catalogue, Kind) {
    let mut from = |kind: Kind| {
        chain.all().find_map(|fragment| {
            let (place, name) = (&fragment.place, kind.name());
            let complain = |cause| format!("{place}: its {name} cannot be read: {cause:#}");
            let read = read_catalogue(&fragment.source, fragment.find(kind)?);
            Some((read.map_err(|cause| damage.push(complain(cause))).ok()?, kind))
        })
    };
    from(Kind::Footer)
        .or_else(|| Some((indexed(chain.first().uuid)?, Kind::Index)))
        .or_else(|| from(Kind::Header))
        .unwrap_or((Catalogue::default(), Kind::FileFooter))
}

/// Places every file. Also says how the positions of a spanned object turned out to count.
fn locate(
    chain: &Chain,
    register: &mut Register,
    sightings: &[Sightings],
) -> Result<(Locations, Option<&'static str>), NeedsWalk> {
    let order = Order::new(register, chain.most_fragments());
    let (mut locations, mut shift) = (Locations::default(), None);
    for (nth, (stretch, seen)) in chain.stretches().iter().zip(sightings).enumerate() {
        let mut placer = Placer::new(stretch, register, &order);
        let mut found = |extent, evidence| locations.add(nth, extent, evidence);
        match stretch.fragment.walked {
            true => placer.recover(&seen.starts, &mut found),
            false => placer.trust(&mut found)?,
        }
        if let Some(anchor) = placer.anchor.filter(|_| !stretch.is_first) {
            shift = Some((chain.fragments[nth].0, anchor.shift(stretch.fragment)));
        }
    }
    Ok((locations, shift.map(|(number, shift)| chain.reading(number, shift))))
}

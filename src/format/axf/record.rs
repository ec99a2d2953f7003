//! What the tree keeps of an object: its files' claims and facts, made from the File Tree on demand.

use std::sync::Arc;

use uuid::Uuid;

use super::catalogue::{Catalogue, EntryKind};
use super::container::CRC64_VARIANTS;
use super::fragment::Crc;
use crate::digest::Algorithm;
use crate::tree::{Checksum, Claim, Expect, Fact, Ledger};

pub(super) struct Record {
    pub uuid: Uuid,
    pub catalogue: Catalogue,
    origin: Arc<str>,
    crc: Crc,
}

impl Record {
    pub fn new(uuid: Uuid, catalogue: Catalogue, crc: Crc) -> Self {
        Self { uuid, catalogue, origin: format!("AXF object {uuid}").into(), crc }
    }

    /// The object's name, or else its UUID.
    pub fn title(&self) -> String {
        self.catalogue.identity.name.clone().unwrap_or_else(|| self.uuid.to_string())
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
            // A writer that stores the number little-endian may still print it as numbers are read.
            Crc::Fits(form) => Expect::Checksum(Checksum {
                either_order: form.little_endian,
                ..Checksum::whole(form.apply(digest))
            }),
            Crc::Unused => Expect::Checksum(Checksum {
                variants: &CRC64_VARIANTS[1..],
                either_order: true,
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

//! What the tree keeps of an object: its files' claims and facts, made from the File Tree on demand.

use std::io::BufReader;
use std::sync::Arc;

use uuid::Uuid;

use super::file_tree::{Catalogue, EntryKind};
use super::numbers::EntryId;
use crate::digest::{Algorithm, Hasher};
use crate::format::axf::container::{CRC64_VARIANTS, Crc};
use crate::storage::Content;
use crate::tree::{ByteOrder, Checksum, Claim, Expect, Fact, Ledger};

pub(crate) struct Record {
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

    /// Whether a file has a checksum that these bytes match.
    pub fn matches(&self, id: EntryId, bytes: &Content) -> bool {
        let claims = self.claims(id.0);
        let checksums = claims.iter().filter_map(Claim::checksum);
        let Some(checksum) = checksums.max_by_key(|it| it.digest.as_bytes().len()) else {
            return false;
        };
        checksum.accepted().any(|algorithm| {
            let (mut hasher, mut input) =
                (Hasher::new(algorithm), BufReader::with_capacity(1 << 20, bytes.reader()));
            std::io::copy(&mut input, &mut hasher).is_ok()
                && checksum.is_matched_by(hasher.finish())
        })
    }
}

impl Ledger for Record {
    fn claims(&self, item: u32) -> Vec<Claim> {
        let entry = &self.catalogue.entries[item as usize];
        if entry.kind != EntryKind::File {
            return Vec::new();
        }
        let notation = self.catalogue.notation.unwrap_or_default();
        let whole = |digest| Checksum { notation, ..Checksum::whole(digest) };
        let checksums = self.catalogue.digests(entry).map(|digest| match self.crc {
            _ if digest.algorithm() != Algorithm::Crc64 => Expect::Checksum(whole(digest)),
            // A writer that stores the number little-endian may still print it as numbers are read.
            Crc::Fits(form) => Expect::Checksum(Checksum {
                byte_order: if form.little_endian { ByteOrder::Open } else { ByteOrder::Certain },
                ..whole(form.apply(digest))
            }),
            Crc::Unused => Expect::Checksum(Checksum {
                variants: &CRC64_VARIANTS[1..],
                byte_order: ByteOrder::Open,
                ..whole(digest)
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
            ("axf.index", entry.index.is_known().then(|| entry.index.to_string())),
            ("axf.owner", Some(traits.owner.clone())),
            ("axf.group", Some(traits.group.clone())),
            ("axf.media_type", Some(traits.media_type.clone())),
            ("axf.identifiers", Some(traits.identifiers.join("\n"))),
        ])
    }
}

//! The manifest (§9), read and written.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::digest::{Algorithm, Digest, Notation};
use crate::format::xml::{self, Xml, XmlWriter};
use crate::tree::{Checksum, Expect, Scope};

const NAMESPACE: &str = "http://www.amwa.tv/as-02/1.0/manifest";
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// "CRC-16-CCITT" names a polynomial, and leaves the initial value and bit order open.
const CRC16_VARIANTS: [Algorithm; 4] = [
    Algorithm::Crc16Xmodem,
    Algorithm::Crc16Kermit,
    Algorithm::Crc16Augmented,
    Algorithm::Crc16X25,
];

#[derive(Default)]
pub(super) struct Manifest {
    pub name: Option<String>,
    pub id: Option<String>,
    pub creator: Option<String>,
    pub created: Option<Timestamp>,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Default)]
pub(super) struct Entry {
    pub id: String,
    pub role: String,
    pub size: Option<u64>,
    pub path: String,
    pub mics: Vec<Mic>,
    pub annotation: Option<String>,
}

/// A media integrity check (§9.2.5), as written.
#[derive(Clone)]
pub(super) struct Mic {
    kind: String,
    scope: String,
    value: String,
}

impl Mic {
    pub fn expect(&self, key: Option<&Arc<[u8]>>) -> Expect {
        let Self { kind, scope, value } = self;
        let (algorithm, variants, mistaken): (_, &[_], _) = match Algorithm::from_name(kind) {
            // By the specification this is CRC-32C, whatever its name suggests.
            Some(Algorithm::Crc32) => (Algorithm::Crc32c, &[], Some(Algorithm::Crc32)),
            Some(Algorithm::Crc16) => (Algorithm::Crc16, &CRC16_VARIANTS, None),
            Some(Algorithm::HmacSha1) if key.is_none() => {
                return Expect::Unusable(
                    "its hmac-sha1 MIC needs a key: give one with --hmac-key".into(),
                );
            }
            Some(Algorithm::MxfDigest) | None => {
                return Expect::Unusable(format!("the MIC type \"{kind}\" is not known"));
            }
            Some(algorithm) => (algorithm, &[], None),
        };
        let scope = match &*scope.to_lowercase() {
            "entire_file" => Scope::Whole,
            "essence_only" => Scope::Essence,
            _ => return Expect::Unusable(format!("the MIC scope \"{scope}\" is not known")),
        };
        // Only hex is allowed, and a short CRC could pass for base64.
        let digest = hex::decode(value.split_whitespace().collect::<String>())
            .ok()
            .and_then(|bytes| Digest::new(algorithm, &bytes));
        let key = key.filter(|_| algorithm == Algorithm::HmacSha1).cloned();
        digest.map_or_else(
            || Expect::Unusable(format!("\"{value}\" is not a valid {kind} MIC")),
            |digest| {
                Expect::Checksum(Checksum {
                    scope,
                    key,
                    variants,
                    mistaken,
                    notation: Notation::of(digest, value),
                    ..Checksum::whole(digest)
                })
            },
        )
    }
}

impl Entry {
    pub fn is_folder(&self) -> bool {
        self.role == "folder" && self.mics.is_empty()
    }

    pub fn uri(path: &[u8]) -> String {
        percent_encode(path, ESCAPED).to_string()
    }

    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut entry = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "FileID" => entry.id = xml.text()?.to_lowercase(),
                "Role" => entry.role = xml.text()?.to_lowercase(),
                "Size" => entry.size = xml.number()?,
                "Path" => entry.path = xml.text()?,
                "AnnotationText" => entry.annotation = xml.some_text()?,
                "MIC" => entry.mics.push(Mic {
                    kind: xml.attribute("type")?.unwrap_or_default(),
                    scope: xml.attribute("scope")?.unwrap_or_default(),
                    value: xml.text()?,
                }),
                _ => {}
            }
            Ok(())
        })?;
        Ok(entry)
    }
}

impl Manifest {
    /// `None` if the document is some other program's `manifest.xml`.
    pub fn read(xml: &mut Xml<'_>) -> Result<Option<Self>> {
        if xml.name() != "Manifest" {
            return Ok(None);
        }
        let (mut manifest, is_ours) = (Self::default(), xml.root_namespace().contains("as-02"));
        xml.children(|xml| {
            match xml.name() {
                "BundleName" => manifest.name = xml.some_text()?,
                "BundleID" => manifest.id = xml.some_text()?.map(|id| id.to_lowercase()),
                "Creator" => manifest.creator = xml.some_text()?,
                "CreationDate" => manifest.created = xml::parse_time(&xml.text()?),
                "FileList" => xml.each("File", |xml| {
                    Entry::read(xml).map(|entry| manifest.entries.push(entry))
                })?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(Some(manifest).filter(|it| is_ours || it.id.is_some() || it.name.is_some()))
    }

    pub fn write(&self) -> String {
        let mut xml = XmlWriter::new("Manifest", &[("xmlns", Some(NAMESPACE))]);
        xml.optional("BundleName", self.name.as_ref())
            .optional("BundleID", self.id.as_ref())
            .optional("Creator", self.creator.as_ref())
            .optional("CreationDate", self.created.map(|time| time.strftime("%FT%TZ")))
            .open("FileList");
        for entry in &self.entries {
            xml.open("File")
                .leaf("FileID", &entry.id)
                .leaf("Role", &entry.role)
                .optional("Size", entry.size)
                .leaf("Path", &entry.path);
            for Mic { kind, scope, value } in &entry.mics {
                xml.leaf_with("MIC", &[("type", Some(kind)), ("scope", Some(scope))], value);
            }
            xml.optional("AnnotationText", entry.annotation.as_ref()).close();
        }
        xml.finish()
    }
}

//! The packing list (ST 429-8, and ST 2067-2 for IMF), read and written.

use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use uuid::Uuid;

use super::identifier;
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::CREATOR;
use crate::format::xml::{self, Xml, XmlWriter, urn};
use crate::tree::{Checksum, Claim, Expect};

const SHA1: &str = "http://www.w3.org/2000/09/xmldsig#sha1";

#[derive(Clone, Default)]
pub(crate) struct PackingList {
    pub namespace: String,
    pub id: Uuid,
    pub annotation: Option<String>,
    pub issuer: Option<String>,
    pub issued: Option<Timestamp>,
    pub assets: Vec<Listing>,
}

/// A packing list's entry for one asset.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Listing {
    pub id: Uuid,
    pub annotation: Option<String>,
    pub hash: String,
    pub hash_algorithm: Option<String>,
    pub size: Option<u64>,
    pub media_type: Option<String>,
    pub original_name: Option<String>,
}

impl Listing {
    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut listing = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "Id" => listing.id = identifier(&xml.text()?),
                "AnnotationText" => listing.annotation = xml.some_text()?,
                "Hash" => listing.hash = xml.text()?,
                "HashAlgorithm" => listing.hash_algorithm = xml.attribute("Algorithm")?,
                "Size" => listing.size = xml.number()?,
                "Type" => listing.media_type = xml.some_text()?,
                "OriginalFileName" => listing.original_name = xml.some_text()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(listing)
    }

    /// Its hash, or why that cannot be used.
    pub fn digest(&self) -> Result<Digest, String> {
        let uri = self.hash_algorithm.as_deref().unwrap_or(SHA1);
        let name = uri.rsplit(['#', '/']).next().unwrap_or(uri);
        let known = Algorithm::from_name(name).filter(|it| Algorithm::keyless().any(|k| k == *it));
        let algorithm = known.ok_or_else(|| format!("the hash algorithm {uri} is not known"))?;
        Digest::parse(algorithm, &self.hash)
            .ok_or_else(|| format!("\"{}\" is not a {algorithm} hash", self.hash))
    }

    pub fn claims(&self, origin: &Arc<str>) -> Vec<Claim> {
        let hash = self.digest().map_or_else(Expect::Unusable, |digest| {
            Expect::Checksum(Checksum {
                notation: Notation::of(digest, &self.hash),
                ..Checksum::whole(digest)
            })
        });
        self.size.map(Expect::Size).into_iter().chain([hash]).map(|it| it.by(origin)).collect()
    }
}

impl PackingList {
    pub fn read(xml: &mut Xml<'_>) -> Result<Self> {
        xml.expect("PackingList")?;
        let mut list = Self { namespace: xml.root_namespace().into(), ..Self::default() };
        xml.children(|xml| {
            match xml.name() {
                "AssetList" => {
                    xml.each("Asset", |xml| Listing::read(xml).map(|it| list.assets.push(it)))?
                }
                "Id" => list.id = identifier(&xml.text()?),
                "IssueDate" => list.issued = xml::parse_time(&xml.text()?),
                "Issuer" => list.issuer = xml.some_text()?,
                "AnnotationText" => list.annotation = xml.some_text()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(list)
    }

    /// IMF's own schema. The first edition of IMF used the DCP's.
    pub fn is_imf(&self) -> bool {
        self.namespace.contains("/2067-2/")
    }

    pub fn write(&self) -> String {
        let mut xml = XmlWriter::new("PackingList", &[("xmlns", Some(&self.namespace))]);
        xml.leaf("Id", urn(self.id))
            .optional("AnnotationText", self.annotation.as_ref())
            .leaf("IssueDate", self.issued.unwrap_or_default().strftime("%FT%T+00:00"))
            .leaf("Issuer", self.issuer.as_deref().unwrap_or(CREATOR))
            .leaf("Creator", CREATOR)
            .open("AssetList");
        for asset in &self.assets {
            xml.open("Asset")
                .leaf("Id", urn(asset.id))
                .optional("AnnotationText", asset.annotation.as_ref())
                .leaf("Hash", &asset.hash)
                .optional("Size", asset.size)
                .leaf("Type", asset.media_type.as_deref().unwrap_or("application/octet-stream"))
                .optional("OriginalFileName", asset.original_name.as_ref());
            if self.is_imf() {
                let algorithm = asset.hash_algorithm.as_deref().or(Some(SHA1));
                xml.leaf_with("HashAlgorithm", &[("Algorithm", algorithm)], "");
            }
            xml.close();
        }
        xml.finish()
    }
}

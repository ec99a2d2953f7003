//! The chain file (§7) and the collection file (§8), which share one schema.

use anyhow::Result;

use super::Reference;
use crate::format::xml::{Xml, XmlWriter, parse_number};

#[derive(Clone)]
pub(crate) struct ChainEntry {
    pub number: u64,
    pub manifest: Reference,
}

/// The entries, in the order of their numbers.
pub(crate) fn read_chain(xml: &mut Xml<'_>) -> Result<Vec<ChainEntry>> {
    xml.expect("ascmhldirectory")?;
    let mut entries: Vec<ChainEntry> = Vec::new();
    xml.each("hashlist", |xml| {
        let stated = xml.attribute("sequencenr")?.and_then(|text| parse_number(&text));
        let number = stated.unwrap_or(entries.len() as u64 + 1);
        Reference::read(xml).map(|manifest| entries.push(ChainEntry { number, manifest }))
    })?;
    entries.sort_by_key(|entry| entry.number);
    Ok(entries)
}

pub(crate) fn write_chain(entries: &[ChainEntry]) -> String {
    let mut xml =
        XmlWriter::new("ascmhldirectory", &[("xmlns", Some("urn:ASC:MHL:DIRECTORY:v2.0"))]);
    for ChainEntry { number, manifest } in entries {
        xml.open_with("hashlist", &[("sequencenr", Some(&number.to_string()))])
            .leaf("path", &manifest.path)
            .optional("c4", manifest.c4.as_ref())
            .close();
    }
    xml.finish()
}

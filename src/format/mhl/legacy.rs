//! Reads the `hash` element of legacy MHL 1.x.

use anyhow::Result;

use super::manifest::{algorithm, tidy_path};
use super::{Action, Hash, Record};
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::xml::Xml;
use crate::tree::ByteOrder;

/// Old tools write a CR in a name as it is, as in macOS's `Icon\r`, though XML takes that for a
/// line end. It is one only if the path is set apart on a line of its own.
fn path(xml: &mut Xml<'_>) -> Result<String> {
    let text = xml.text_with_returns()?.replace("\r\n", "\n");
    let is_set_apart = text.trim_start_matches([' ', '\t']).starts_with('\r');
    Ok(tidy_path(&if is_set_apart { text.replace('\r', "\n") } else { text }))
}

/// The digest in an element of this name. The outer `None` means that the element is no digest.
fn digest(element: &str, text: &str) -> Option<Option<Digest>> {
    Some(match element {
        "xxhash" => {
            text.parse::<u32>().ok().and_then(|it| Digest::new(Algorithm::Xxh32, &it.to_be_bytes()))
        }
        "xxhash64" => Digest::parse(Algorithm::Xxh64, text).map(Digest::reversed),
        "xxhash64be" => Digest::parse(Algorithm::Xxh64, text),
        _ => Digest::parse(algorithm(element)?, text),
    })
}

impl Record {
    pub(super) fn read_legacy(xml: &mut Xml<'_>) -> Result<Self> {
        let (mut record, mut date) = (Self::default(), None);
        xml.children(|xml| {
            match xml.name() {
                "file" => record.path = path(xml)?,
                "size" => record.size = xml.number()?,
                "lastmodificationdate" => record.modified = xml.some_text()?,
                "hashdate" => date = xml.some_text()?,
                other => {
                    let (element, text) = (other.to_owned(), xml.text()?);
                    let Some(digest) = digest(&element, &text) else { return Ok(()) };
                    let action = Some(Action::Original);
                    let byte_order = if element == "xxhash64" {
                        ByteOrder::Disputed
                    } else {
                        ByteOrder::Certain
                    };
                    let hash = digest.map(|digest| {
                        let notation = Notation::of(digest, &text);
                        Hash { digest, action, date: None, byte_order, notation }
                    });
                    record.keep(
                        hash.ok_or_else(|| format!("\"{text}\" is not a valid {element} digest")),
                    );
                }
            }
            Ok(())
        })?;
        record.hashes.iter_mut().for_each(|hash| hash.date.clone_from(&date));
        Ok(record)
    }
}

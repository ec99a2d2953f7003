//! What one source holds of one object: all of it, or one fragment of a spanned set (§8).

use anyhow::{Context, Result};
use uuid::Uuid;

use super::catalogue::{Catalogue, Identity};
use super::container::{Container, CrcForm, Kind, RawId};
use crate::format::xml::{self, Xml, parse_uuid};
use crate::storage::Content;

#[derive(Clone)]
pub(super) struct Fragment {
    /// The place of its source among those given.
    pub source_index: usize,
    pub source: Content,
    /// Its source, for messages.
    pub place: String,
    pub medium: Option<String>,
    pub uuid: Uuid,
    pub id: RawId,
    pub chunk: u64,
    /// Where its Object Header is, or the earliest that it can have been.
    pub start: u64,
    /// Where its File Payload begins, if the container before it survives.
    pub payload_start: Option<u64>,
    /// The limit of what may be taken for its files' bytes.
    pub payload_end: u64,
    /// Its sound Fragment Header and Fragment Footer.
    pub entry: Option<Link>,
    pub exit: Option<Link>,
    /// Its sound containers, in order. Unless it was walked, File Footers are not among them.
    pub containers: Vec<Container>,
    /// Those that are whole but fail their checksums.
    pub unsound: Vec<Container>,
    pub walked: bool,
    pub crc: Crc,
    pub damage: Vec<String>,
    pub remarks: Vec<String>,
}

/// What a source's containers show of the CRC64 that its writer uses.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Crc {
    #[default]
    Unused,
    Fits(CrcForm),
    NeverFits,
}

impl Crc {
    pub fn form(self) -> Option<CrcForm> {
        if let Self::Fits(form) = self { Some(form) } else { None }
    }
}

/// One side of a span point: a Fragment Header (§10.3) or Fragment Footer (§10.5).
#[derive(Clone, Default)]
pub(super) struct Link {
    /// Of the fragment that holds it.
    pub number: u64,
    pub pair: Option<Uuid>,
    /// The file that bridges the span or starts after it, and how much of it comes before.
    pub file_index: u32,
    pub file_path: String,
    pub file_offset: u64,
    pub previous_medium: Option<String>,
    pub next_medium: Option<String>,
    pub footer_position: Option<u64>,
}

impl Link {
    pub fn of(source: &Content, container: &Container) -> Result<Self> {
        Ok(xml::parse(&container.payload(source), Self::read)?.value)
    }

    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut link = Self::default();
        let (mut previous_id, mut next_id) = (None, None);
        xml.children(|xml| {
            match xml.name() {
                "FragmentNumber" => link.number = xml.number()?.unwrap_or(0),
                "FragmentPairUUID" => link.pair = parse_uuid(&xml.text()?),
                "SpannedFileIndex" => link.file_index = xml.text()?.parse().unwrap_or(0),
                "SpannedFileOffset" => {
                    link.file_offset =
                        xml.number()?.context("its SpannedFileOffset is no number")?
                }
                "FilePath" => link.file_path = xml.text()?,
                "PreviousMediumLabel" => link.previous_medium = xml.some_text()?,
                "NextMediumLabel" => link.next_medium = xml.some_text()?,
                "PreviousMediumUUID" => previous_id = xml.some_text()?,
                "NextMediumUUID" => next_id = xml.some_text()?,
                "FragmentFooterPosition" => link.footer_position = xml.number()?,
                _ => {}
            }
            Ok(())
        })?;
        anyhow::ensure!(
            (1..=MOST_FRAGMENTS).contains(&link.number),
            "its FragmentNumber is not from 1 to the limit of {MOST_FRAGMENTS}"
        );
        Ok(Self {
            previous_medium: link.previous_medium.or(previous_id),
            next_medium: link.next_medium.or(next_id),
            ..link
        })
    }
}

pub(super) const MOST_FRAGMENTS: u64 = 100_000;

/// The identity at the start of an Object Header or Footer, without reading its whole File Tree.
pub(super) fn peek_identity(source: &Content, container: &Container) -> Identity {
    let mut identity = Identity::default();
    let start = container.payload(source).slice(0, 64 << 10);
    // A long document is cut short here on purpose. A malformed one is reported when it is read whole.
    let _ = xml::parse(&start, |xml| identity.read(xml, |_| Ok(())));
    identity
}

pub(super) fn read_catalogue(source: &Content, container: &Container) -> Result<Catalogue> {
    Ok(xml::parse(&container.payload(source), Catalogue::read)?.value)
}

impl Fragment {
    pub fn find(&self, kind: Kind) -> Option<&Container> {
        self.containers.iter().find(|container| container.kind == kind)
    }

    pub fn has_any(&self, kind: Kind) -> bool {
        self.containers.iter().chain(&self.unsound).any(|container| container.kind == kind)
    }

    /// Its own number, where a link of its own says it.
    pub fn number(&self) -> Option<u64> {
        self.entry.as_ref().or(self.exit.as_ref()).map(|link| link.number)
    }

    /// Whether anything in it shows that the object is spanned.
    pub fn is_spanned(&self) -> bool {
        self.has_any(Kind::FragmentHeader) || self.has_any(Kind::FragmentFooter)
    }

    /// Whether it runs from the start of the File Payload to the Object Footer.
    pub fn is_whole(&self) -> bool {
        !self.is_spanned() && self.has_any(Kind::PayloadStart) && self.has_any(Kind::Footer)
    }

    pub fn end(&self) -> u64 {
        self.containers.last().map_or(0, |container| container.end).max(self.payload_end)
    }
}

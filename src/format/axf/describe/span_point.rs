//! What the containers on either side of a span point say (§8.2).

use anyhow::{Context, Result};
use uuid::Uuid;

use super::numbers::{FileIndex, Position};
use crate::format::LARGEST_FILE;
use crate::format::axf::container::Container;
use crate::format::xml::{Xml, parse_uuid};
use crate::storage::Content;

/// One side of a span point: a Fragment Header (§10.3) or Fragment Footer (§10.5).
#[derive(Clone, Default)]
pub(crate) struct Link {
    /// Of the fragment that holds it.
    pub number: u64,
    pub pair: Option<Uuid>,
    /// The file that bridges the span or starts after it, and how much of it comes before.
    pub file_index: FileIndex,
    pub file_path: String,
    pub file_offset: u64,
    pub previous_medium: Option<String>,
    pub next_medium: Option<String>,
    pub footer_position: Option<Position>,
}

impl Link {
    pub fn of(source: &Content, container: &Container) -> Result<Self> {
        container.parse(source, Self::read)
    }

    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut link = Self::default();
        let (mut previous_id, mut next_id) = (None, None);
        xml.children(|xml| {
            match xml.name() {
                "FragmentNumber" => link.number = xml.number()?.unwrap_or(0),
                "FragmentPairUUID" => link.pair = parse_uuid(&xml.text()?),
                "SpannedFileIndex" => link.file_index = FileIndex::parse(&xml.text()?),
                "SpannedFileOffset" => {
                    link.file_offset = xml
                        .number()?
                        .filter(|&offset| offset <= LARGEST_FILE)
                        .context("its SpannedFileOffset is no number up to the limit of 1 PiB")?
                }
                "FilePath" => link.file_path = xml.text()?,
                "PreviousMediumLabel" => link.previous_medium = xml.some_text()?,
                "NextMediumLabel" => link.next_medium = xml.some_text()?,
                "PreviousMediumUUID" => previous_id = xml.some_text()?,
                "NextMediumUUID" => next_id = xml.some_text()?,
                "FragmentFooterPosition" => link.footer_position = xml.number()?.map(Position),
                _ => {}
            }
            Ok(())
        })?;
        let is_known = |id: &String| parse_uuid(id).is_none_or(|id| !id.is_nil());
        anyhow::ensure!(
            (1..=MOST_FRAGMENTS).contains(&link.number),
            "its FragmentNumber is not from 1 to the limit of {MOST_FRAGMENTS}"
        );
        Ok(Self {
            previous_medium: link.previous_medium.or(previous_id.filter(is_known)),
            next_medium: link.next_medium.or(next_id.filter(is_known)),
            ..link
        })
    }
}

pub(crate) const MOST_FRAGMENTS: u64 = 100_000;

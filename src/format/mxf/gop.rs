//! Which stored pictures a decoder needs in order to show a range of long-GOP MPEG-2.
//!
//! It goes by the headers of the few pictures around a cut (ISO 13818-2 §6.2), not by the index,
//! whose offsets are single bytes that long groups overflow and that some writers leave zero.
//! The kinds of the pictures alone give their order: a B picture is shown one place before it is
//! stored, and any other is held back until the next that is not a B picture.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result};
use memchr::memmem::find;

use crate::storage::Content;

/// How far into a frame its picture header is looked for: at first, and at most.
const HEADER_WINDOWS: [usize; 2] = [1 << 10, 1 << 20];
const INTRA: u8 = 1;
const BIDIRECTIONAL: u8 = 3;

/// A cut of coded pictures.
pub(super) struct Selection {
    pub frames: Vec<Content>,
    /// How many of them a decoder shows before the first one that is wanted.
    pub lead_in: usize,
}

#[derive(Clone, Copy)]
struct Header {
    kind: u8,
    /// The B pictures straight after it need no earlier picture.
    opens_closed_group: bool,
    /// The length of the sequence header and extensions that it begins with, if it does.
    sequence_len: Option<u64>,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let picture = find(bytes, &[0, 0, 1, 0x00])?;
        let group = find(&bytes[..picture], &[0, 0, 1, 0xb8]);
        let sequence = find(&bytes[..picture], &[0, 0, 1, 0xb3]);
        Some(Self {
            kind: bytes.get(picture + 5)? >> 3 & 7,
            opens_closed_group: group
                .and_then(|at| bytes.get(at + 7))
                .is_some_and(|it| it & 0x40 != 0),
            sequence_len: sequence.map(|_| group.unwrap_or(picture) as u64),
        })
    }
}

/// What has been read of a track's headers, so that many cuts read none twice.
#[derive(Default)]
pub(super) struct Headers {
    read: RefCell<HashMap<usize, Header>>,
    /// The sequence header in force at a picture.
    sequences: RefCell<HashMap<usize, Content>>,
}

impl Headers {
    /// `shown` is in display order, not empty, and within the track.
    pub fn select(&self, frames: &[Content], shown: Range<usize>) -> Result<Selection> {
        if shown == (0..frames.len()) {
            return Ok(Selection { frames: frames.into(), lead_in: 0 });
        }
        let track = Track { headers: self, frames };
        let key = track.key_for(shown.start)?;
        let end = shown.end + usize::from(track.is_bidirectional(shown.end)?);
        // B pictures after the key picture are shown before it. Unless they are wanted they go,
        // since in an open group they refer to a picture that is left out.
        let mut after_leading = key + 1;
        while after_leading < end && track.is_bidirectional(after_leading)? {
            after_leading += 1;
        }
        let rest = if shown.start + 1 >= after_leading { after_leading } else { key + 1 };
        let first = track.with_sequence_header(key)?;
        Ok(Selection {
            frames: [first].into_iter().chain(frames[rest..end].iter().cloned()).collect(),
            lead_in: shown.start + 1 - rest,
        })
    }
}

struct Track<'a> {
    headers: &'a Headers,
    frames: &'a [Content],
}

impl Track<'_> {
    fn header(&self, at: usize) -> Result<Header> {
        if let Some(&header) = self.headers.read.borrow().get(&at) {
            return Ok(header);
        }
        for window in HEADER_WINDOWS {
            let bytes = self.frames[at].bytes(0, window);
            let bytes = bytes.with_context(|| format!("frame {at}, near a cut, cannot be read"))?;
            if let Some(header) = Header::parse(&bytes) {
                self.headers.read.borrow_mut().insert(at, header);
                return Ok(header);
            }
        }
        anyhow::bail!("frame {at}, near a cut, has no picture header")
    }

    fn is_bidirectional(&self, at: usize) -> Result<bool> {
        Ok(at < self.frames.len() && self.header(at)?.kind == BIDIRECTIONAL)
    }

    /// The last picture up to `from` whose kind is wanted, or else the first of the track.
    fn latest(&self, from: usize, is_wanted: fn(u8) -> bool) -> Result<usize> {
        for at in (1..=from).rev() {
            if is_wanted(self.header(at)?.kind) {
                return Ok(at);
            }
        }
        Ok(0)
    }

    /// Where decoding must start for the picture shown at `place`, and for all later ones.
    fn key_for(&self, place: usize) -> Result<usize> {
        let anchor = self.latest(place, |kind| kind != BIDIRECTIONAL)?;
        let looks_back =
            self.is_bidirectional(place + 1)? && !self.header(anchor)?.opens_closed_group;
        self.latest(anchor.saturating_sub(looks_back.into()), |kind| kind == INTRA)
    }

    /// A frame that a stream can begin with. Not every group repeats the sequence header.
    fn with_sequence_header(&self, key: usize) -> Result<Content> {
        if self.header(key)?.sequence_len.is_some() {
            return Ok(self.frames[key].clone());
        }
        let mut sequences = self.headers.sequences.borrow_mut();
        for at in (0..=key).rev() {
            let own = self.header(at)?.sequence_len.map(|len| self.frames[at].slice(0, len));
            if let Some(sequence) = own.or_else(|| sequences.get(&at).cloned()) {
                sequences.extend((at..=key).map(|later| (later, sequence.clone())));
                return Ok([sequence, self.frames[key].clone()].into_iter().collect());
            }
        }
        anyhow::bail!("there is no sequence header before frame {key}")
    }
}

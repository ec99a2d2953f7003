//! The essence elements of a stream, sorted by track.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::klv::{Packet, TrackNumber};
use super::stream::Stream;
use super::{MOST_FRAMES, MOST_RANGES, MOST_TRACKS};
use crate::storage::Content;

/// The values of one track's elements, in stored order.
#[derive(Default)]
pub(super) struct Frames {
    pub all: Vec<Content>,
    /// The first frame that could not be found, and so has only a guess for its length.
    pub first_lost: Option<usize>,
    /// Why some may be missing.
    pub damage: Option<String>,
}

impl Frames {
    /// All the values as one, as far as the place of each byte is certain.
    pub fn joined(&self) -> Content {
        let is_even = || self.all.windows(2).all(|pair| pair[0].len() == pair[1].len());
        let certain = self.first_lost.filter(|_| !is_even()).unwrap_or(self.all.len());
        self.all[..certain].iter().cloned().collect()
    }
}

/// The frames of every track in a stream. Interleaved tracks are found in one pass.
#[derive(Default)]
pub(super) struct Tracks {
    pub tracks: BTreeMap<TrackNumber, Frames>,
    pub found: usize,
    pub lost: usize,
    pub damage: Option<String>,
}

impl Tracks {
    pub fn push(&mut self, number: TrackNumber, value: Content) -> Result<()> {
        self.frames(number)?.all.push(value);
        self.found += 1;
        Ok(())
    }

    /// Keeps the place of a frame that cannot be read, so that later ones keep their numbers.
    pub fn push_lost(&mut self, number: TrackNumber, stand_in: Content) -> Result<()> {
        let frames = self.frames(number)?;
        frames.first_lost.get_or_insert(frames.all.len());
        frames.all.push(stand_in);
        self.lost += 1;
        Ok(())
    }

    /// A track that has room for one more frame.
    fn frames(&mut self, number: TrackNumber) -> Result<&mut Frames> {
        let is_known = self.tracks.len() < MOST_TRACKS || self.tracks.contains_key(&number);
        ensure!(is_known, "it passes the limit of {MOST_TRACKS} tracks");
        ensure!(
            self.found + self.lost < MOST_RANGES,
            "it passes the limit of {MOST_RANGES} elements"
        );
        let frames = self.tracks.entry(number).or_default();
        ensure!(
            (frames.all.len() as u64) < MOST_FRAMES,
            "it passes the limit of {MOST_FRAMES} frames"
        );
        Ok(frames)
    }

    pub fn finish(self, stream: &Stream<'_>) -> Found {
        let damage = stream.mxf.damage.clone().or(self.damage);
        let finish = |frames| Rc::new(Frames { damage: damage.clone(), ..frames });
        let tracks = self.tracks.into_iter().map(|(number, frames)| (number, finish(frames)));
        Found { tracks: tracks.collect(), others: finish(Frames::default()) }
    }
}

pub(super) struct Found {
    tracks: BTreeMap<TrackNumber, Rc<Frames>>,
    /// What a track with no elements gets.
    others: Rc<Frames>,
}

impl Found {
    pub fn track(&self, number: TrackNumber) -> Rc<Frames> {
        self.tracks.get(&number).unwrap_or(&self.others).clone()
    }
}

/// The essence elements in a range of a stream. Nothing after an error is to be used.
pub(super) fn elements<'a>(
    stream: &'a Stream<'_>,
    range: Range<u64>,
) -> impl Iterator<Item = Result<(TrackNumber, Content)>> + 'a {
    let element = |packet: Result<Packet>| {
        let packet = packet?;
        let other = if stream.is_encrypted { "plain" } else { "encrypted" };
        ensure!(
            packet.key.element().is_none() || packet.key.is_encrypted() == stream.is_encrypted,
            "it turns to {other} essence at byte {}",
            packet.offset
        );
        Ok(packet.key.element().map(|number| (number, stream.value(&packet))))
    };
    stream.packets_in(range).map(element).filter_map(Result::transpose)
}

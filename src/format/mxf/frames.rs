//! Finds the essence elements of a stream: from its index if it has one, else by walking its keys.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};

use super::klv::{Packet, TrackNumber};
use super::stream::Stream;
use super::{MOST_FRAMES, MOST_RANGES, MOST_TRACKS, index, units};
use crate::storage::Content;

/// The values of one track's elements, in stored order.
#[derive(Default)]
pub(super) struct Frames {
    pub all: Vec<Content>,
    /// The first frame that could not be found, and so has only a guess for its length.
    first_lost: Option<usize>,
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
    tracks: BTreeMap<TrackNumber, Frames>,
    found: usize,
    lost: usize,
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

    fn finish(self, stream: &Stream<'_>) -> Found {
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
    fn track(&self, number: TrackNumber) -> Rc<Frames> {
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
        ensure!(
            !packet.key.is_encrypted(),
            "it turns to encrypted essence at byte {}",
            packet.offset
        );
        Ok(packet.key.element().map(|number| (number, stream.value(&packet))))
    };
    stream.packets_in(range).map(element).filter_map(Result::transpose)
}

fn walk(stream: &Stream<'_>) -> Tracks {
    let mut tracks = Tracks::default();
    let walked = elements(stream, 0..stream.len)
        .try_for_each(|element| element.and_then(|(number, value)| tracks.push(number, value)));
    tracks.damage = walked.err().map(|cause| format!("{cause:#}"));
    tracks
}

fn by_index_or_walk(stream: &Stream<'_>) -> Tracks {
    let indexed = index::read(stream, stream.len).and_then(|offsets| units::read(stream, &offsets));
    match indexed {
        Ok(indexed) if indexed.damage.is_none() => indexed,
        // Either the essence is damaged, and the index leads past that; or the index is wrong.
        Ok(indexed) => {
            let walked = walk(stream);
            // A walk passes over an element whose key is damaged, and so misplaces the later ones.
            let is_complete = |(number, frames): (&TrackNumber, &Frames)| {
                let is_media = matches!(number[0], 0x05 | 0x15 | 0x16 | 0x18);
                let count = walked.tracks.get(number).map_or(0, |it| it.all.len());
                !is_media || count >= frames.all.len()
            };
            let is_index_wrong = indexed.lost > indexed.found
                || walked.damage.is_none() && indexed.tracks.iter().all(is_complete);
            if is_index_wrong { walked } else { indexed }
        }
        Err(_) => walk(stream),
    }
}

/// A track's frames, from a search that is made once for each stream.
fn cached(
    stream: &Stream<'_>,
    number: TrackNumber,
    search: fn(&Stream<'_>) -> Tracks,
) -> Rc<Frames> {
    let mut found = stream.mxf.found.borrow_mut();
    found.entry(stream.body_sid).or_insert_with(|| search(stream).finish(stream)).track(number)
}

/// The frames of a track that has an element for each.
pub(super) fn frame_wrapped(stream: &Stream<'_>, number: TrackNumber) -> Rc<Frames> {
    cached(stream, number, by_index_or_walk)
}

/// The few elements of a track whose index, if any, does not point at keys.
pub(super) fn unindexed(stream: &Stream<'_>, number: TrackNumber) -> Rc<Frames> {
    cached(stream, number, walk)
}

/// The frames of a track that is all in one element, where the index counts from its value.
pub(super) fn clip_wrapped(stream: &Stream<'_>, number: TrackNumber) -> Result<Rc<Frames>> {
    let whole = unindexed(stream, number);
    let [clip] = &whole.all[..] else {
        bail!("{}", whole.damage.as_deref().unwrap_or("its essence is not one clip"));
    };
    let mut offsets = index::read(stream, clip.len())
        .map_err(|cause| cause.context("its frames are in one clip and cannot be told apart"))?;
    offsets.push(clip.len());
    let all = offsets.windows(2).map(|pair| clip.slice(pair[0], pair[1] - pair[0])).collect();
    Ok(Rc::new(Frames { all, first_lost: None, damage: whole.damage.clone() }))
}

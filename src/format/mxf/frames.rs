//! Finds the essence elements of a stream: from its index if it has one, else by walking its keys.

use std::rc::Rc;

use anyhow::{Result, bail};

use super::elements::{Frames, Tracks, elements};
use super::klv::{TRIPLET, TrackNumber};
use super::stream::Stream;
use super::{index, units};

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
                let is_media =
                    matches!(number[0], 0x05 | 0x06 | 0x15 | 0x16 | 0x18) || *number == TRIPLET;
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
pub(super) fn split_clip(stream: &Stream<'_>, whole: &Frames) -> Result<Rc<Frames>> {
    let [clip] = &whole.all[..] else {
        bail!("{}", whole.damage.as_deref().unwrap_or("its essence is not one clip"));
    };
    let mut offsets = index::read(stream, clip.len())
        .map_err(|cause| cause.context("its frames are in one clip and cannot be told apart"))?;
    offsets.push(clip.len());
    let all = offsets.windows(2).map(|pair| clip.slice(pair[0], pair[1] - pair[0])).collect();
    Ok(Rc::new(Frames { all, first_lost: None, damage: whole.damage.clone() }))
}

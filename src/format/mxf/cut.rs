//! Cuts tracks as a version or playlist plays them.

use std::rc::Rc;

use anyhow::{Result, bail, ensure};

use super::essence::{Codec, Essence, Media, Picture, PictureFormat};
use super::time::Timecode;
use super::wav::Pcm;
use super::{MOST_FRAMES, Rate, Seconds, TrackKind, Unserved, gop};
use crate::format::LARGEST_FILE;
use crate::storage::{Content, Joiner};

/// A version or playlist, with its sources found.
pub(crate) struct Edit {
    pub title: String,
    pub timecode: Option<Timecode>,
    pub lanes: Vec<Lane>,
}

/// One picture or sound track of an edit.
pub(crate) struct Lane {
    pub kind: TrackKind,
    pub pieces: Vec<Piece>,
}

pub(crate) enum Piece {
    /// `start` counts from the first edit unit that is stored.
    Clip {
        essence: Rc<Essence>,
        start: Seconds,
        duration: Seconds,
        repeats: u64,
    },
    Gap(Seconds),
    /// A clip whose source is absent, encrypted or unreadable.
    Unavailable(Seconds, Unserved),
}

impl Piece {
    pub fn duration(&self) -> Seconds {
        match self {
            Self::Clip { duration, repeats, .. } => duration.times(*repeats),
            Self::Gap(duration) | Self::Unavailable(duration, _) => *duration,
        }
    }
}

impl Lane {
    pub fn duration(&self) -> Seconds {
        self.pieces.iter().fold(Seconds::ZERO, |total, piece| total.plus(piece.duration()))
    }

    /// Adds a piece. A clip that only carries on from the last is no cut, so the two become one.
    pub fn push(&mut self, piece: Piece) {
        if let Some(Piece::Clip { essence, start, duration, repeats: 1 }) = self.pieces.last_mut()
            && let Piece::Clip { essence: next, start: next_start, duration: more, repeats: 1 } =
                &piece
            && Rc::ptr_eq(essence, next)
            && start.plus(*duration) == *next_start
        {
            *duration = duration.plus(*more);
        } else if piece.duration() != Seconds::ZERO {
            self.pieces.push(piece);
        }
    }

    pub(super) fn essences(&self) -> impl Iterator<Item = &Rc<Essence>> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Clip { essence, .. } => Some(essence),
            _ => None,
        })
    }

    /// Calls `each` with every play of every piece and its place in edit units at `rate`. The
    /// places come from the running time, so that rounding never adds up.
    fn play(
        &self,
        rate: Rate,
        mut each: impl FnMut(&Piece, std::ops::Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let plays =
            |piece: &Piece| if let Piece::Clip { repeats, .. } = piece { *repeats } else { 1 };
        let count =
            self.pieces.iter().fold(0_u64, |count, piece| count.saturating_add(plays(piece)));
        ensure!(count <= MOST_FRAMES, "it passes the limit of {MOST_FRAMES} clips and repeats");
        let mut time = Seconds::ZERO;
        for piece in &self.pieces {
            let once =
                if let Piece::Clip { duration, .. } = piece { *duration } else { piece.duration() };
            for _ in 0..plays(piece) {
                let from = rate.units(time);
                time = time.plus(once);
                each(piece, from..rate.units(time).max(from))?;
            }
        }
        Ok(())
    }
}

/// A lane's samples. What cannot be had is absent; only a gap is silence.
pub(super) fn sound(lane: &Lane, pcm: Pcm, faults: &mut Vec<String>) -> Result<Content> {
    let len = pcm.rate.units(lane.duration()).checked_mul(pcm.block());
    ensure!(len.is_some_and(|len| len <= LARGEST_FILE), "its sound would pass the limit of 1 PiB");
    let (mut joined, mut spans) = (Joiner::default(), 0);
    lane.play(pcm.rate, |piece, place| {
        let count = place.end - place.start;
        let part = match piece {
            Piece::Gap(_) => pcm.silence(count),
            Piece::Unavailable(_, why) => Content::absent(count * pcm.block(), &format!("not to be had: {}", why.reason)),
            Piece::Clip { essence, start, .. } => {
                let Media::Sound(format, samples) = &essence.media else { bail!("a sound track refers to essence that is not sound") };
                ensure!(*format == pcm, "its clips differ in sampling rate, channels or depth, and one WAV file cannot hold them");
                let there = samples.slice(pcm.rate.units(*start).saturating_mul(pcm.block()), count * pcm.block());
                let lacking = count - there.len() / pcm.block();
                // A frame need not be a whole number of samples, so a writer may round the other way.
                let rest = if lacking <= 1 { pcm.silence(lacking) } else {
                    faults.push(format!("a clip runs {lacking} samples past the end of its track"));
                    Content::absent(lacking * pcm.block(), "past the end of the track that the clip is cut from")
                };
                [there, rest].into_iter().collect()
            }
        };
        spans += part.spans().len() as u64;
        ensure!(spans <= MOST_FRAMES, "it passes the limit of {MOST_FRAMES} frames");
        joined.push(&part);
        Ok(())
    })?;
    Ok(joined.finish())
}

/// A lane's pictures, in the order in which they are to be stored.
#[derive(Default)]
pub(super) struct Pictures {
    /// Each with its number on the timeline, counting both eyes or fields.
    pub frames: Vec<(u64, Content)>,
    /// For long-GOP video, the runs of decoded pictures that belong to the cut: first, and count.
    pub keep: Vec<(usize, usize)>,
}

pub(super) fn pictures(
    lane: &Lane,
    format: PictureFormat,
    rate: Rate,
    faults: &mut Vec<String>,
) -> Result<Pictures> {
    let per_unit = format.per_unit as u64;
    ensure!(
        rate.units(lane.duration()) <= MOST_FRAMES / per_unit,
        "it passes the limit of {MOST_FRAMES} frames"
    );
    let mut cut = Pictures::default();
    lane.play(rate, |piece, place| {
        let (essence, start) = match piece {
            Piece::Clip { essence, start, .. } => (essence, *start),
            Piece::Unavailable(_, why) if format.codec != Codec::Jpeg2000 => {
                cut.frames.push((
                    place.start,
                    Content::absent(1, &format!("not to be had: {}", why.reason)),
                ));
                return Ok(());
            }
            _ => return Ok(()),
        };
        let Media::Picture(picture) = &essence.media else {
            bail!("a picture track refers to essence that is not picture")
        };
        let same =
            picture.format.codec == format.codec && picture.format.per_unit == format.per_unit;
        ensure!(
            same && essence.rate.time(1) == rate.time(1),
            "its clips differ in coding or edit rate, and cannot be joined"
        );
        let first = rate.units(start).saturating_mul(per_unit);
        let (end, stored) = (
            first.saturating_add((place.end - place.start) * per_unit),
            picture.frames.len() as u64,
        );
        if end > stored {
            faults.push(format!(
                "a clip runs {} frames past the end of its track",
                end - stored.max(first)
            ));
        }
        let shown = first.min(stored) as usize..end.min(stored) as usize;
        let places = if format.codec == Codec::Mpeg2 && !shown.is_empty() {
            let selection = long_gop(picture, shown.clone())?;
            cut.keep.push((cut.frames.len() + selection.lead_in, shown.len()));
            selection.stored
        } else {
            shown.collect()
        };
        cut.frames.extend(
            (place.start * per_unit..).zip(places.into_iter().map(|at| picture.frames.frame(at))),
        );
        ensure!(
            cut.frames.len() as u64 <= MOST_FRAMES,
            "it passes the limit of {MOST_FRAMES} frames"
        );
        Ok(())
    })?;
    Ok(cut)
}

fn long_gop(picture: &Picture, shown: std::ops::Range<usize>) -> Result<gop::Selection> {
    let frames = &picture.frames;
    if shown == (0..frames.len()) {
        return Ok(gop::Selection { stored: shown.collect(), lead_in: 0 });
    }
    if frames.order.len() == frames.len() {
        return gop::select(&frames.order, shown);
    }
    match picture.order_from_headers.get_or_init(|| gop::read_order(frames)) {
        Ok(order) => gop::select(order, shown),
        Err(cause) => bail!("it has no index to cut it by, and {cause:#}"),
    }
}

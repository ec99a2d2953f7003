//! Cuts the tracks of a lane as it plays them.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::edit::{Lane, Piece};
use super::essence::{Codec, Essence, Media, PictureFormat};
use super::wav::Pcm;
use super::{MOST_FRAMES, MOST_RANGES, Rate, Seconds, Unserved};
use crate::format::LARGEST_FILE;
use crate::storage::{Content, Joiner};

/// How many different faults of one lane are reported.
const MOST_FAULTS: usize = 16;

/// A lane's pictures, in the order in which they are to be stored.
#[derive(Default)]
pub(super) struct Pictures {
    /// Each with its number on the timeline, counting both eyes or fields.
    pub frames: Vec<(u64, Content)>,
    /// For long-GOP video, the runs of decoded pictures that belong to the cut: first, and count.
    pub keep: Vec<(usize, usize)>,
}

pub(super) struct Cutter<'a> {
    /// The ranges that the view's cuts have made so far. A few lines of a playlist can ask for any
    /// number, so there is a limit on them all together as well as on each lane's.
    in_view: &'a mut usize,
    in_lane: u64,
    pub faults: BTreeSet<String>,
}

fn not_to_be_had(len: u64, why: &Unserved) -> Content {
    Content::absent(len, &format!("not to be had: {}", why.reason))
}

impl<'a> Cutter<'a> {
    pub fn new(in_view: &'a mut usize) -> Self {
        Self { in_view, in_lane: 0, faults: BTreeSet::new() }
    }

    fn spend(&mut self, ranges: usize) -> Result<()> {
        (self.in_lane, *self.in_view) = (self.in_lane + ranges as u64, *self.in_view + ranges);
        ensure!(self.in_lane <= MOST_FRAMES, "it passes the limit of {MOST_FRAMES} frames");
        ensure!(
            *self.in_view <= MOST_RANGES,
            "the view passes the limit of {MOST_RANGES} cut frames"
        );
        Ok(())
    }

    fn overrun(&mut self, count: u64, units: &str) {
        if self.faults.len() < MOST_FAULTS {
            self.faults.insert(format!("a clip runs {count} {units} past the end of its track"));
        }
    }

    /// A lane's samples. What cannot be had is absent; only a gap is silence.
    pub fn sound(&mut self, lane: &Lane, pcm: Pcm) -> Result<Content> {
        let len = pcm.rate.units(lane.duration).checked_mul(pcm.block());
        ensure!(
            len.is_some_and(|len| len <= LARGEST_FILE),
            "its sound would pass the limit of 1 PiB"
        );
        let beyond =
            Content::absent(LARGEST_FILE, "past the end of the track that the clip is cut from");
        let mut joined = Joiner::default();
        for (piece, place) in lane.play(pcm.rate)? {
            let count = place.end - place.start;
            let part = match piece {
                Piece::Gap(_) => pcm.silence(count),
                Piece::Unavailable(_, why) => not_to_be_had(count * pcm.block(), why),
                Piece::Clip { essence, start, .. } => samples(essence, pcm, *start, count)?,
            };
            self.spend(part.spans().len())?;
            joined.push(&part);
            match count - part.len() / pcm.block() {
                0 => {}
                // A frame need not be a whole number of samples, so a writer may round down.
                1 => joined.push(&pcm.silence(1)),
                lacking => {
                    self.overrun(lacking, "samples");
                    joined.push(&beyond.slice(0, lacking * pcm.block()));
                }
            }
        }
        Ok(joined.finish())
    }

    pub fn pictures(&mut self, lane: &Lane, format: PictureFormat, rate: Rate) -> Result<Pictures> {
        let per_unit = format.per_unit as u64;
        let is_within = rate.units(lane.duration) <= MOST_FRAMES / per_unit;
        ensure!(is_within, "it passes the limit of {MOST_FRAMES} frames");
        let beyond = Content::absent(1, "past the end of the track that the clip is cut from");
        let mut cut = Pictures::default();
        for (piece, place) in lane.play(rate)? {
            let place = place.start * per_unit..place.end * per_unit;
            let hole = match piece {
                Piece::Gap(_) => None,
                Piece::Unavailable(_, why) => Some(not_to_be_had(1, why)),
                Piece::Clip { essence, start, .. } => {
                    ensure!(essence.rate.time(1) == rate.time(1), "its clips differ in edit rate");
                    let first = rate.units(*start).saturating_mul(per_unit);
                    let is_whole =
                        self.add_clip(&mut cut, essence, format, first, place.clone())?;
                    (!is_whole).then(|| beyond.clone())
                }
            };
            // Numbered files show a hole by themselves, but a stream would just close up.
            cut.frames.extend(
                hole.filter(|_| format.codec != Codec::Jpeg2000).map(|it| (place.start, it)),
            );
        }
        Ok(cut)
    }

    /// Adds the frames from `first` on at `place`, and tells whether the track has them all.
    fn add_clip(
        &mut self,
        cut: &mut Pictures,
        essence: &Essence,
        format: PictureFormat,
        first: u64,
        place: Range<u64>,
    ) -> Result<bool> {
        let Media::Picture(picture) = &essence.media else {
            bail!("a picture track refers to essence that is not picture")
        };
        ensure!(
            PictureFormat { size: format.size, ..picture.format } == format,
            "its clips differ in coding"
        );
        let (stored, wanted) = (&picture.frames.all, place.end - place.start);
        let within = |place: u64| place.min(stored.len() as u64) as usize;
        let shown = within(first)..within(first.saturating_add(wanted));
        let lacking = wanted - shown.len() as u64;
        if lacking > 0 {
            self.overrun(lacking, "frames");
        }
        let frames = if format.codec == Codec::Mpeg2 && !shown.is_empty() {
            let selection =
                picture.headers.select(stored, shown.clone()).context("it cannot be cut")?;
            cut.keep.push((cut.frames.len() + selection.lead_in, shown.len()));
            selection.frames
        } else {
            stored[shown].to_vec()
        };
        self.spend(frames.len().max(1))?;
        cut.frames.extend((place.start..).zip(frames));
        Ok(lacking == 0)
    }
}

/// Up to `count` samples from a time on: fewer where the track ends.
fn samples(essence: &Essence, pcm: Pcm, start: Seconds, count: u64) -> Result<Content> {
    let Media::Sound(own, samples) = &essence.media else {
        bail!("a sound track refers to essence that is not sound")
    };
    ensure!(*own == pcm, "its clips differ in rate, channels or depth, which no WAV file can hold");
    Ok(samples.slice(pcm.rate.units(start).saturating_mul(pcm.block()), count * pcm.block()))
}

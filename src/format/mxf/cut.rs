//! Cuts the tracks of a lane as it plays them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

use super::edit::{Lane, Piece};
use super::essence::{Essence, Media, Picture, PictureFormat};
use super::wav::{Pcm, Sound};
use super::{MOST_FRAMES, MOST_RANGES, Rate, Seconds, Unserved};
use crate::format::LARGEST_FILE;
use crate::storage::{Content, Joiner};

/// How many different faults of one lane are reported.
const MOST_FAULTS: usize = 16;

/// The length in a movie of a frame that is not to be had.
const LOST_FRAME: u64 = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// Bare streams and numbered files, which have nothing for a gap.
    Files,
    /// A movie has a sample for every frame, and players seek in it.
    Movie,
}

/// A stored picture. Places count both eyes or fields.
#[derive(Clone)]
pub(super) struct Frame {
    pub bytes: Content,
    /// Its place on the timeline; in long-GOP video, the place by which it is needed.
    pub place: u32,
    /// Its place among the cut's pictures when they are decoded.
    pub shown: u32,
    pub is_key: bool,
}

/// A lane's pictures, in the order in which they are to be stored.
#[derive(Default)]
pub(super) struct Pictures {
    pub frames: Vec<Frame>,
    /// For long-GOP video, the runs of decoded pictures that belong to the cut: first, and count.
    pub keep: Vec<(usize, usize)>,
}

impl Pictures {
    /// Adds pictures that each stand alone, from a place on.
    pub fn push_keys(&mut self, place: u64, pictures: impl IntoIterator<Item = Content>) {
        let places = (place as u32..).zip(self.frames.len() as u32..);
        let frame = |((place, shown), bytes)| Frame { bytes, place, shown, is_key: true };
        self.frames.extend(places.zip(pictures).map(frame));
    }
}

pub(super) struct Cutter<'a> {
    /// The ranges that the view's cuts have made so far. A few lines of a playlist can ask for any
    /// number, so there is a limit on them all together as well as on each lane's.
    in_view: &'a mut usize,
    in_lane: u64,
    purpose: Purpose,
    pub faults: BTreeSet<String>,
    /// A clip after the first starts at a picture that does not reset the decoder.
    pub has_rough_join: bool,
}

fn not_to_be_had(len: u64, why: &Unserved) -> Content {
    Content::absent(len, &format!("not to be had: {}", why.reason))
}

impl<'a> Cutter<'a> {
    pub fn new(in_view: &'a mut usize, purpose: Purpose) -> Self {
        Self { in_view, in_lane: 0, purpose, faults: BTreeSet::new(), has_rough_join: false }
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
    pub fn sound(&mut self, lane: &Lane, first: &Sound) -> Result<Sound> {
        let pcm = first.pcm;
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
        let is_alike =
            |it: &Rc<Essence>| matches!(&it.media, Media::Sound(it) if it.layout == first.layout);
        let layout = first.layout.clone().filter(|_| lane.essences().all(is_alike));
        Ok(Sound { pcm, layout, samples: joined.finish() })
    }

    pub fn pictures(&mut self, lane: &Lane, format: PictureFormat, rate: Rate) -> Result<Pictures> {
        let per_unit = format.per_unit as u64;
        let is_within = rate.units(lane.duration) <= MOST_FRAMES / per_unit;
        ensure!(is_within, "it passes the limit of {MOST_FRAMES} frames");
        let beyond =
            Content::absent(LOST_FRAME, "past the end of the track that the clip is cut from");
        let first_unit = |start: &Seconds| rate.units(*start).saturating_mul(per_unit);
        // What a gap shows: the picture before it, or at the start the first one after it.
        let mut held = lane.pieces.iter().find_map(|piece| match piece {
            Piece::Clip { essence, start, .. } => Some((essence, first_unit(start))),
            _ => None,
        });
        let mut cut = Pictures::default();
        for (piece, place) in lane.play(rate)? {
            let place = place.start * per_unit..place.end * per_unit;
            match piece {
                Piece::Gap(_) if self.purpose == Purpose::Files => {}
                Piece::Gap(_) => {
                    let (essence, first) = held.context("it has nothing but gaps")?;
                    for at in place.step_by(format.per_unit) {
                        let end = self.add_clip(
                            &mut cut,
                            picture(essence, format)?,
                            first,
                            at..at + per_unit,
                        )?;
                        self.add_hole(&mut cut, format, end..at + per_unit, &beyond)?;
                    }
                }
                Piece::Unavailable(_, why) => {
                    self.add_hole(&mut cut, format, place, &not_to_be_had(LOST_FRAME, why))?;
                }
                Piece::Clip { essence, start, .. } => {
                    ensure!(essence.rate.time(1) == rate.time(1), "its clips differ in edit rate");
                    let first = first_unit(start);
                    let end =
                        self.add_clip(&mut cut, picture(essence, format)?, first, place.clone())?;
                    if let Some(last) = (end - place.start).checked_sub(per_unit) {
                        held = Some((essence, first + last - last % per_unit));
                    }
                    if end < place.end {
                        self.overrun(place.end - end, "frames");
                        self.add_hole(&mut cut, format, end..place.end, &beyond)?;
                    }
                }
            }
        }
        Ok(cut)
    }

    /// Stands in for frames that are not to be had.
    fn add_hole(
        &mut self,
        cut: &mut Pictures,
        format: PictureFormat,
        place: Range<u64>,
        absent: &Content,
    ) -> Result<()> {
        let count = (place.end - place.start) as usize;
        match self.purpose {
            _ if count == 0 => {}
            // Numbered files show a hole by themselves, but a stream would just close up.
            Purpose::Files if format.codec.is_stills() => {}
            Purpose::Files => cut.push_keys(place.start, [absent.slice(0, 1)]),
            Purpose::Movie => {
                self.spend(count)?;
                cut.keep.extend(format.codec.has_groups().then_some((cut.frames.len(), count)));
                cut.push_keys(place.start, std::iter::repeat_n(absent.clone(), count));
            }
        }
        Ok(())
    }

    /// Adds the frames from `first` on at `place`, as far as the track has them, and gives the place reached.
    fn add_clip(
        &mut self,
        cut: &mut Pictures,
        picture: &Picture,
        first: u64,
        place: Range<u64>,
    ) -> Result<u64> {
        let stored = &picture.frames.all;
        let within = |place: u64| place.min(stored.len() as u64) as usize;
        let wanted = within(first)..within(first.saturating_add(place.end - place.start));
        let (before, count) = (cut.frames.len(), wanted.len());
        // A bare stream of a whole track needs no header read.
        let is_plain = count == 0 || count == stored.len() && self.purpose == Purpose::Files;
        match &picture.groups {
            Some(groups) if !is_plain => {
                let selection = groups
                    .select(wanted, self.purpose == Purpose::Movie)
                    .context("it cannot be cut")?;
                self.has_rough_join |= selection.is_rough && before > 0;
                cut.keep.push((before + selection.lead_in, count));
                cut.frames.extend(selection.frames.into_iter().enumerate().map(|(nth, coded)| {
                    Frame {
                        bytes: coded.bytes,
                        place: place.start as u32
                            + nth.saturating_sub(selection.lead_in).min(count - 1) as u32,
                        shown: (before + coded.shown) as u32,
                        is_key: coded.is_key,
                    }
                }));
            }
            groups => {
                cut.keep.extend((groups.is_some() && count > 0).then_some((before, count)));
                cut.push_keys(place.start, stored[wanted].iter().cloned());
            }
        }
        self.spend((cut.frames.len() - before).max(1))?;
        Ok(place.start + count as u64)
    }
}

/// The pictures of a clip, which must be coded as the lane's first are.
fn picture(essence: &Essence, format: PictureFormat) -> Result<&Picture> {
    let Media::Picture(picture) = &essence.media else {
        bail!("a picture track refers to essence that is not picture")
    };
    ensure!(
        PictureFormat { size: format.size, ..picture.format } == format,
        "its clips differ in coding"
    );
    Ok(picture)
}

/// Up to `count` samples from a time on: fewer where the track ends.
fn samples(essence: &Essence, pcm: Pcm, start: Seconds, count: u64) -> Result<Content> {
    let Media::Sound(Sound { pcm: own, samples, .. }) = &essence.media else {
        bail!("a sound track refers to essence that is not sound")
    };
    ensure!(
        *own == pcm,
        "its clips differ in rate, channels or depth, which no one track can hold"
    );
    Ok(samples.slice(pcm.rate.units(start).saturating_mul(pcm.block()), count * pcm.block()))
}

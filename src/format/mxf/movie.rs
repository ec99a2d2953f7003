//! The movies view: an edit as one QuickTime movie.

mod lone;
mod look;

use std::ops::Range;

use anyhow::{Result, bail};

use super::coding::Codec;
use super::cut::{Cutter, Frame, Pictures, Purpose};
use super::essence::{Media, Picture};
use super::facts::{picture_facts, sound_facts, timing_facts};
use super::remarks::Remarks;
use super::wav::Sound;
use super::{Edit, Lane, MxfCache, Rate, Seconds, Timecode, TrackKind};
use crate::format::quicktime::{self, Pace, Track};
use crate::storage::Content;
use crate::tree::{Body, Fact, Meta, NodeId, Nodes};
pub(crate) use lone::lone_edit;

/// Puts `NAME.mov` in `root`, unless there is nothing to play.
pub(crate) fn add_movie(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    edit: &Edit,
    (root, name): (NodeId, &[u8]),
    like: Meta,
) {
    let mut builder =
        Builder { remarks: Remarks::default(), tracks: Vec::new(), facts: Vec::new(), rate: None };
    edit.left_out
        .iter()
        .for_each(|text| builder.remarks.warn(format!("{text}, so it is left out")));
    for kind in [TrackKind::Picture, TrackKind::Sound] {
        for (name, lane) in edit.named_lanes(kind) {
            builder.remarks.on_lane(&name, lane, Purpose::Movie);
            let mut cutter = Cutter::new(&mut cache.ranges_cut, Purpose::Movie);
            match builder.add_lane(lane, &name, &mut cutter) {
                Ok(()) => builder.remarks.on_cut(&name, &cutter),
                Err(cause) => builder.remarks.fault(format!("{name} is left out: {cause:#}")),
            }
        }
    }
    let Builder { mut remarks, mut tracks, mut facts, rate } = builder;
    let mut file = None;
    if let Some(rate) = rate {
        let duration = edit
            .lanes
            .iter()
            .filter(|it| it.essences().next().is_some())
            .map(Lane::duration)
            .max()
            .unwrap_or(Seconds::ZERO);
        tracks.extend(edit.timecode.map(|timecode| timecode_track(timecode, duration)));
        tracks.extend(chapters(&edit.reels, duration, rate));
        facts.extend(timing_facts(rate, edit.timecode));
        match quicktime::movie(tracks) {
            Ok(movie) => {
                let movie = nodes.add(
                    root,
                    &[name, b".mov"].concat(),
                    Body::File(movie),
                    like.derived(false),
                );
                nodes.state(movie, facts);
                file = Some(movie);
            }
            Err(cause) => remarks.fault(format!("it makes no movie: {cause:#}")),
        }
    } else if remarks.is_empty() {
        remarks.warn("it has neither picture nor sound, so it makes no movie".into());
    }
    remarks.report(nodes, file.unwrap_or(root), root, &edit.title);
}

struct Builder {
    remarks: Remarks,
    tracks: Vec<Track>,
    /// Those of its first picture and its first sound.
    facts: Vec<Fact>,
    /// That of its first track.
    rate: Option<Rate>,
}

impl Builder {
    fn add_lane(&mut self, lane: &Lane, name: &str, cutter: &mut Cutter<'_>) -> Result<()> {
        let Some(first) = lane.essences().next() else { return Ok(()) };
        let facts = match (&first.media, lane.kind) {
            (Media::Sound(sound), TrackKind::Sound) => {
                let cut = cutter.sound(lane, sound)?;
                self.tracks.push(sound_track(&cut)?);
                self.rate.get_or_insert(cut.pcm.rate);
                sound_facts(&cut)
            }
            (Media::Picture(picture), TrackKind::Picture)
                if picture.format.codec == Codec::Aces =>
            {
                let text =
                    format!("{name} is ACES, which only the essence view shows, so it is left out");
                self.remarks.warn(text);
                return Ok(());
            }
            (Media::Picture(picture), TrackKind::Picture) => {
                let cut = cutter.pictures(lane, picture.format, first.rate)?;
                for track in picture_tracks(picture, first.rate, &cut)? {
                    self.tracks.push(if self.tracks.is_empty() { track } else { track.disabled() });
                }
                self.rate.get_or_insert(first.rate);
                let played = Fact::new("mxf.frames", first.rate.units(lane.duration()));
                picture_facts(picture.format).into_iter().chain([played]).collect()
            }
            _ => bail!("it refers to essence of another kind"),
        };
        if !facts.iter().any(|new| self.facts.iter().any(|old| old.name == new.name)) {
            self.facts.extend(facts);
        }
        Ok(())
    }
}

/// A movie of nothing but pictures.
pub(super) fn silent_movie(picture: &Picture, rate: Rate, cut: &Pictures) -> Result<Content> {
    quicktime::movie(picture_tracks(picture, rate, cut)?)
}

fn pace(rate: Rate) -> Pace {
    let (scale, step) = rate.parts();
    Pace { scale, step }
}

/// One track, or one for each eye.
fn picture_tracks(picture: &Picture, rate: Rate, cut: &Pictures) -> Result<Vec<Track>> {
    let (format, per_unit) = (look::format(picture), picture.format.per_unit);
    let whole = [(0, cut.frames.len() / per_unit)];
    let mut keep = Vec::<Range<u64>>::new();
    for &(first, count) in if cut.keep.is_empty() { &whole[..] } else { &cut.keep } {
        let (start, end) = (first as u64, (first + count) as u64);
        match keep.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => keep.push(start..end),
        }
    }
    // The two fields of a frame are one sample.
    let parts = if picture.format.is_stereoscopic {
        vec![0..1, 1..2]
    } else {
        Vec::from_iter(Some(0..per_unit))
    };
    let track = |part: Range<usize>| {
        let sample = |unit: &[Frame]| quicktime::Picture {
            bytes: match &unit[part.clone()] {
                [only] => only.bytes.clone(),
                fields => fields.iter().map(|it| it.bytes.clone()).collect(),
            },
            shown: unit[0].shown / per_unit as u32,
            due: unit[0].place / per_unit as u32,
            is_key: unit[0].is_key,
        };
        let pictures: Vec<_> = cut.frames.chunks_exact(per_unit).map(sample).collect();
        Track::pictures(&format, pace(rate), &pictures, &keep)
    };
    parts.into_iter().map(track).collect()
}

fn sound_track(Sound { pcm, layout, samples }: &Sound) -> Result<Track> {
    let labels = layout.as_ref().map(|it| it.core_audio_labels());
    Track::sound(pcm.rate.rounded() as u32, pcm.channels, pcm.bits(), labels, samples)
}

fn timecode_track(timecode: Timecode, duration: Seconds) -> Track {
    let (rate, base) = (timecode.rate(), timecode.base.clamp(1, 255) as u8);
    Track::timecode(
        pace(rate),
        base,
        timecode.drop_frame,
        timecode.start as u32,
        rate.units(duration).max(1),
    )
}

/// `starts` are those of the reels.
fn chapters(starts: &[Seconds], duration: Seconds, rate: Rate) -> Option<Track> {
    let Pace { scale, step } = pace(rate);
    let ticks = |time: &Seconds| rate.units(duration.min(*time)).saturating_mul(step.into());
    let ends = starts.iter().skip(1).chain([&duration]);
    let chapter =
        |(nth, (start, end)): (u32, _)| (ticks(end) - ticks(start), format!("Reel {nth}"));
    let chapters: Vec<_> =
        (1..).zip(starts.iter().zip(ends)).map(chapter).filter(|it| it.0 > 0).collect();
    (!chapters.is_empty()).then(|| Track::chapters(scale, &chapters))
}

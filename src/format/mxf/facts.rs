//! The `user.mxf` attributes of media files.

use super::cut::Pictures;
use super::essence::PictureFormat;
use super::wav::Sound;
use super::{Rate, Timecode};
use crate::tree::Fact;

pub(super) fn timing_facts(rate: Rate, timecode: Option<Timecode>) -> Vec<Fact> {
    let timecode = timecode.map(|it| it.to_string());
    Fact::known([("mxf.edit_rate", Some(rate.to_string())), ("mxf.timecode", timecode)])
}

pub(super) fn sound_facts(Sound { pcm, layout, samples }: &Sound) -> Vec<Fact> {
    let facts = [
        Fact::new("mxf.channels", pcm.channels),
        Fact::new("mxf.sample_rate", pcm.rate.rounded()),
        Fact::new("mxf.bits", pcm.bits()),
        Fact::new("mxf.samples", samples.len() / pcm.block()),
    ];
    facts.into_iter().chain(layout.as_ref().map(|it| Fact::new("mxf.layout", it))).collect()
}

pub(super) fn picture_facts(format: PictureFormat) -> Vec<Fact> {
    Fact::known([
        ("mxf.width", format.size.map(|size| size.0.to_string())),
        ("mxf.height", format.size.map(|size| size.1.to_string())),
    ])
}

pub(super) fn cut_facts(format: PictureFormat, Pictures { frames, keep }: &Pictures) -> Vec<Fact> {
    let eyes = if format.is_stereoscopic { 2 } else { 1 };
    let lead_out = keep.last().map(|(first, count)| frames.len().saturating_sub(first + count));
    let runs: Vec<_> = keep.iter().map(|(first, count)| format!("{first}+{count}")).collect();
    Fact::known([
        ("mxf.frames", Some((frames.len() / eyes).to_string())),
        ("mxf.lead_in", keep.first().map(|(first, _)| first.to_string())),
        ("mxf.lead_out", lead_out.map(|count| count.to_string())),
        ("mxf.keep", (!runs.is_empty()).then(|| runs.join(" "))),
    ])
}

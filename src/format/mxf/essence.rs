//! Recognises what a track holds, and finds its bytes.

use std::collections::HashSet;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};

use super::elements::Frames;
use super::gop::Headers;
use super::klv::TrackNumber;
use super::metadata::{Descriptor, Resource};
use super::stream::Stream;
use super::time::Timecode;
use super::wav::Pcm;
use super::{Mxf, MxfPackage, Rate, Track, TrackKind, Unserved, frames};
use crate::storage::Content;

/// How many packets into a stream a track's first element is looked for.
const LOOK_AHEAD: usize = 4096;

pub(crate) struct Essence {
    pub(super) media: Media,
    pub(super) rate: Rate,
    pub(super) timecode: Option<Timecode>,
    /// Why some of it may be missing.
    pub(super) damage: Option<String>,
}

pub(super) enum Media {
    Sound(Pcm, Content),
    Picture(Picture),
    /// A document and its resources, each with a file name.
    Text(Vec<(String, Content)>),
}

pub(super) struct Picture {
    pub format: PictureFormat,
    pub frames: Rc<Frames>,
    /// Read only where MPEG-2 has to be cut.
    pub headers: Headers,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct PictureFormat {
    pub codec: Codec,
    pub size: Option<(u64, u64)>,
    /// Left and right frames alternate.
    pub is_stereoscopic: bool,
    /// The frames stored for each edit unit: two eyes, or two fields.
    pub per_unit: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Codec {
    Jpeg2000,
    Mpeg2,
    Dv,
}

/// A track's media, and why some of it may be missing.
type Found = (Media, Option<String>);

impl Essence {
    pub(super) fn read(mxf: &Mxf, package: &MxfPackage, track: &Track) -> Result<Self, Unserved> {
        let stream = Stream::new(mxf, package.body_sid.context("its essence is not in the file")?);
        let number = first_element(&stream, track.number.to_be_bytes(), package.tracks.len() == 1)?;
        let unknown = || {
            let key = hex::encode(number);
            Unserved::intact(format!(
                "its essence (element key {key}) is of a kind that is not supported"
            ))
        };
        let by_frame = || frames::frame_wrapped(&stream, number);
        let by_clip = || frames::clip_wrapped(&stream, number);
        let (descriptor, is_picture) = (&track.descriptor, track.kind == TrackKind::Picture);
        // The item and element types of the generic container's mappings (ST 379).
        let (media, damage) = match (number[0], number[2]) {
            (0x15, 0x08) => picture(track, Codec::Jpeg2000, by_frame()),
            (0x15, 0x09) => picture(track, Codec::Jpeg2000, by_clip()?),
            (0x15, 0x05) | (0x05, 0x01) if is_mpeg2(descriptor) => {
                picture(track, Codec::Mpeg2, by_frame())
            }
            (0x15, 0x06) if is_mpeg2(descriptor) => picture(track, Codec::Mpeg2, by_clip()?),
            (0x18, 0x01) if is_picture => picture(track, Codec::Dv, by_frame()),
            (0x18, 0x02) if is_picture => picture(track, Codec::Dv, by_clip()?),
            (0x16, 0x01 | 0x03) => sound(track, pcm(descriptor).ok_or_else(unknown)?, &by_frame()),
            // A clip's index has an entry for each sample, and tells nothing.
            (0x16, 0x02 | 0x04) => {
                let pcm = pcm(descriptor).ok_or_else(unknown)?;
                sound(track, pcm, &frames::unindexed(&stream, number))
            }
            (0x17, 0x0b) => text(mxf, descriptor, &frames::unindexed(&stream, number)),
            _ => return Err(unknown()),
        };
        Ok(Self { media, rate: track.rate, timecode: package.timecode, damage })
    }
}

/// The track number in the keys of a track's elements. A lone track may state a wrong one.
fn first_element(
    stream: &Stream<'_>,
    stated: TrackNumber,
    is_alone: bool,
) -> Result<TrackNumber, Unserved> {
    let mut other = None;
    for packet in stream.packets().take(LOOK_AHEAD) {
        let key = packet?.key;
        match key.element() {
            _ if key.is_encrypted() => return Err(Unserved::intact("its essence is encrypted")),
            Some(number) if number == stated => return Ok(number),
            Some(number) if other == Some(number) && is_alone => break,
            number => other = other.or(number),
        }
    }
    match other.filter(|_| is_alone) {
        Some(number) => Ok(number),
        None if stream.len == 0 => {
            Err(anyhow!(stream.mxf.damage.clone().unwrap_or("it holds no essence".into())).into())
        }
        None => {
            let track = hex::encode(stated);
            Err(Unserved::intact(format!("track {track} has no essence elements of a known kind")))
        }
    }
}

/// AVC and MPEG-4 use the same element keys.
fn is_mpeg2(descriptor: &Descriptor) -> bool {
    match descriptor.coding.filter(|label| label[8..12] == [4, 1, 2, 2]) {
        Some(label) => label[12] == 1 && label[13] < 0x20,
        None => descriptor.container[13..15] == [0x04, 0x60] || descriptor.container[13] == 0x01,
    }
}

fn picture(track: &Track, codec: Codec, frames: Rc<Frames>) -> Found {
    let descriptor = &track.descriptor;
    let mapping = (descriptor.container[13], descriptor.container[14]);
    let is_interlaced = matches!(mapping, (0x0c, 0x03..=0x05));
    // An Interop file shows that it is stereoscopic only by having two pictures in an edit unit.
    let is_doubled = descriptor.sample_rate.is_some_and(|rate| rate.time(2) == track.rate.time(1));
    let is_stereoscopic =
        codec == Codec::Jpeg2000 && (descriptor.is_stereoscopic || is_doubled && !is_interlaced);
    // Of the interlaced mappings (ST 422), one has an element for each field of an edit unit.
    let per_unit = if is_stereoscopic || mapping == (0x0c, 0x03) { 2 } else { 1 };
    let stored = (frames.all.len() / per_unit) as u64;
    let short = track.duration().filter(|&stated| stored < stated);
    let damage =
        frames.damage.clone().or(short.map(|it| format!("it has {stored} of its {it} frames")));
    let format = PictureFormat { codec, size: descriptor.size, is_stereoscopic, per_unit };
    (Media::Picture(Picture { format, frames, headers: Headers::default() }), damage)
}

/// Only little-endian PCM is a WAV file's data as it stands.
fn pcm(descriptor: &Descriptor) -> Option<Pcm> {
    let is_compressed = descriptor.coding.is_some_and(|label| label[8..12] == [4, 2, 2, 2]);
    let is_big_endian = descriptor.coding.is_some_and(|label| label[12] == 0x7e);
    if is_compressed || is_big_endian || !matches!(descriptor.kind, 0x42 | 0x47 | 0x48) {
        return None;
    }
    let packed = descriptor.channels.checked_mul(descriptor.bits.div_ceil(8));
    let block = Some(descriptor.block).filter(|&block| block > 0).or(packed)?;
    Pcm::new(descriptor.audio_rate?, descriptor.channels, block)
}

fn sound(track: &Track, pcm: Pcm, frames: &Frames) -> Found {
    let bytes = frames.joined();
    let stored = bytes.len() / pcm.block();
    let stated = track.duration().map_or(0, |units| pcm.rate.units(track.rate.time(units)));
    // The last frame may be a partial one, and frames may differ by a sample or two.
    let slack = pcm.rate.units(track.rate.time(1)).saturating_sub(3);
    let own = if !bytes.len().is_multiple_of(pcm.block()) {
        Some("its sound ends in the middle of a sample".into())
    } else {
        (stated.saturating_sub(stored) > slack)
            .then(|| format!("it has {stored} of its {stated} samples"))
    };
    (Media::Sound(pcm, bytes.slice(0, stored * pcm.block())), frames.damage.clone().or(own))
}

/// Timed text (ST 429-5), whose fonts and images each have a generic stream.
fn text(mxf: &Mxf, descriptor: &Descriptor, document: &Frames) -> Found {
    let mut files = vec![("text.xml".to_owned(), document.joined())];
    let (mut damage, mut streams) = (document.damage.clone(), HashSet::new());
    for Resource { id, media_type, body_sid } in &descriptor.resources {
        let content = match streams.insert(body_sid) {
            true => generic_stream(&Stream::new(mxf, *body_sid)),
            false => Err(anyhow!("its stream is another's")),
        };
        match content {
            Ok(content) => files.push((format!("{id}.{}", extension(media_type)), content)),
            Err(cause) => damage = Some(format!("its resource {id} cannot be read: {cause:#}")),
        }
    }
    (Media::Text(files), damage)
}

fn generic_stream(stream: &Stream<'_>) -> Result<Content> {
    let packets = stream.packets().take(LOOK_AHEAD).collect::<Result<Vec<_>>>()?;
    ensure!(packets.len() < LOOK_AHEAD, "it passes the limit of {LOOK_AHEAD} packets");
    let mut data = packets.iter().filter(|packet| packet.key.is_generic_data()).peekable();
    ensure!(data.peek().is_some(), "its stream is empty or encrypted");
    Ok(data.map(|packet| stream.value(packet)).collect())
}

fn extension(media_type: &str) -> &'static str {
    match media_type {
        "image/png" => "png",
        font if font.contains("opentype") || font.ends_with("otf") => "otf",
        font if font.contains("font") => "ttf",
        _ => "bin",
    }
}

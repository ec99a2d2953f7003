//! Recognises what a track holds, and finds its bytes.

use std::cell::OnceCell;

use anyhow::{Context, anyhow};

use super::frames::{Frames, Stream};
use super::index::Order;
use super::metadata::Descriptor;
use super::time::Timecode;
use super::wav::Pcm;
use super::{Mxf, MxfPackage, Rate, Track, Unserved};
use crate::storage::Content;

/// How many packets into a stream a track's first element is looked for.
const LOOK_AHEAD: usize = 4096;

pub(crate) struct Essence {
    pub(super) media: Media,
    pub(super) rate: Rate,
    pub(super) timecode: Option<Timecode>,
    /// Why there may be more of it than was found.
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
    pub frames: Frames,
    /// Read only if MPEG-2 has to be cut and its index does not say how.
    pub order_from_headers: OnceCell<anyhow::Result<Vec<Order>>>,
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

fn unserved(reason: String) -> Unserved {
    Unserved { reason, is_damage: false }
}

/// AVC and MPEG-4 use the same element keys.
fn is_mpeg2(descriptor: &Descriptor) -> bool {
    match descriptor.coding.filter(|label| label[8..12] == [4, 1, 2, 2]) {
        Some(label) => label[12] == 1 && label[13] < 0x20,
        None => descriptor.container[13..15] == [0x04, 0x60] || descriptor.container[13] == 0x01,
    }
}

/// Only little-endian PCM is a WAV file's data as it stands.
fn pcm(descriptor: &Descriptor) -> Option<Pcm> {
    let is_plain =
        descriptor.coding.is_none_or(|label| label[8..12] != [4, 2, 2, 2] && label[12] != 0x7e);
    let (channels, bytes) = (descriptor.channels, descriptor.bits.div_ceil(8));
    let block = Some(descriptor.block).filter(|&block| block > 0).or(channels.checked_mul(bytes))?;
    Pcm::new(descriptor.audio_rate?, channels, block)
        .filter(|_| is_plain && matches!(descriptor.kind, 0x42 | 0x47 | 0x48))
}

impl Essence {
    pub(super) fn read(mxf: &Mxf, package: &MxfPackage, track: &Track) -> Result<Self, Unserved> {
        let stream = Stream::new(mxf, package.body_sid.context("its essence is not in the file")?);
        let number = first_element(&stream, track.number.to_be_bytes(), package.tracks.len() == 1)?;
        let (descriptor, kind) = (&track.descriptor, (number[0], number[2]));
        let unknown = || {
            unserved(format!(
                "its essence (element key {}) is of a kind that is not supported",
                hex::encode(number)
            ))
        };
        let picture = |codec, frames: Frames| {
            let doubled =
                descriptor.sample_rate.is_some_and(|rate| rate.time(2) == track.rate.time(1));
            let is_fields = descriptor.container[13..15] == [0x0c, 0x04];
            let is_stereoscopic =
                codec == Codec::Jpeg2000 && (descriptor.is_stereoscopic || doubled && !is_fields);
            let per_unit = if is_stereoscopic || is_fields && frames.len() == 2 * frames.order.len()
            {
                2
            } else {
                1
            };
            let format = PictureFormat { codec, size: descriptor.size, is_stereoscopic, per_unit };
            (
                frames.damage.clone(),
                Media::Picture(Picture { format, frames, order_from_headers: OnceCell::new() }),
            )
        };
        let (damage, media) = match kind {
            (0x15, 0x08) => picture(Codec::Jpeg2000, stream.frame_wrapped(number)),
            (0x15, 0x09) => picture(Codec::Jpeg2000, stream.clip_wrapped(number)?),
            (0x15, 0x05) | (0x05, 0x01) if is_mpeg2(descriptor) => {
                picture(Codec::Mpeg2, stream.frame_wrapped(number))
            }
            (0x15, 0x06) if is_mpeg2(descriptor) => {
                picture(Codec::Mpeg2, stream.clip_wrapped(number)?)
            }
            (0x18, 0x01) if track.kind == super::TrackKind::Picture => {
                picture(Codec::Dv, stream.frame_wrapped(number))
            }
            (0x18, 0x02) if track.kind == super::TrackKind::Picture => {
                picture(Codec::Dv, stream.clip_wrapped(number)?)
            }
            (0x16, 0x01..=0x04) => {
                let pcm = pcm(descriptor).ok_or_else(unknown)?;
                // A clip-wrapped track's index has an entry for each sample, and tells nothing.
                let frames = if kind.1 % 2 == 1 {
                    stream.frame_wrapped(number)
                } else {
                    stream.walk(number)
                };
                let samples = frames.joined();
                let whole = samples.len() - samples.len() % pcm.block();
                let ragged = (whole < samples.len())
                    .then(|| "its sound ends in the middle of a sample".to_owned());
                (frames.damage.or(ragged), Media::Sound(pcm, samples.slice(0, whole)))
            }
            (0x17, 0x0b) => {
                let frames = stream.walk(number);
                let mut files = vec![("text.xml".to_owned(), frames.joined())];
                let mut damage = frames.damage;
                for resource in &descriptor.resources {
                    match generic_stream(mxf, resource.body_sid) {
                        Ok(content) => files.push((
                            format!("{}{}", resource.id, extension(&resource.media_type)),
                            content,
                        )),
                        Err(cause) => {
                            damage = Some(format!(
                                "its resource {} cannot be read: {cause:#}",
                                resource.id
                            ))
                        }
                    }
                }
                (damage, Media::Text(files))
            }
            _ => return Err(unknown()),
        };
        Ok(Self { media, rate: track.rate, timecode: package.timecode, damage })
    }
}

/// The track number in the keys of a track's elements. Some writers' one track has another, or none.
fn first_element(
    stream: &Stream<'_>,
    stated: [u8; 4],
    is_alone: bool,
) -> Result<[u8; 4], Unserved> {
    let mut other = None;
    for packet in stream.packets().take(LOOK_AHEAD) {
        let key = packet?.key;
        match key.element() {
            _ if key.is_encrypted() => return Err(unserved("its essence is encrypted".into())),
            Some(number) if number == stated => return Ok(number),
            Some(number) if other == Some(number) && is_alone => break,
            number => other = other.or(number),
        }
    }
    match other.filter(|_| is_alone) {
        Some(number) => Ok(number),
        None if stream.packets().next().is_none() => Err(anyhow!("it holds no essence").into()),
        None => Err(unserved(format!(
            "track {} has no essence elements of a known kind",
            hex::encode(stated)
        ))),
    }
}

fn generic_stream(mxf: &Mxf, body_sid: u32) -> anyhow::Result<Content> {
    let packets = Stream::new(mxf, body_sid)
        .packets()
        .take(LOOK_AHEAD)
        .collect::<anyhow::Result<Vec<_>>>()?;
    let data: Vec<_> = packets.iter().filter(|packet| packet.key.is_generic_data()).collect();
    anyhow::ensure!(
        !data.is_empty() && packets.len() < LOOK_AHEAD,
        "its stream is empty, or in too many packets"
    );
    Ok(data.into_iter().map(|packet| mxf.content.slice(packet.value_offset, packet.len)).collect())
}

fn extension(media_type: &str) -> &'static str {
    match media_type {
        "image/png" => ".png",
        font if font.contains("opentype") || font.ends_with("otf") => ".otf",
        font if font.contains("font") => ".ttf",
        _ => ".bin",
    }
}

//! Recognises what a track holds, and finds its bytes.

mod source;
mod text;

use std::rc::Rc;

use anyhow::{Context, Result};

use super::coding::{Codec, Coding};
use super::crypt::{Expected, Lengths, Lock};
use super::elements::Frames;
use super::gop::Groups;
use super::klv::TRIPLET;
use super::layout::Layout;
use super::metadata::Descriptor;
use super::stream::Stream;
use super::time::Timecode;
use super::wav::{Pcm, Sound};
use super::{Mxf, MxfPackage, Rate, Reading, Track, Unserved, d10, frames, index};
use crate::storage::Content;
use source::{Elements, first_element};

pub(crate) struct Essence {
    /// The track in words.
    pub(super) name: String,
    pub(super) media: Media,
    pub(super) rate: Rate,
    pub(super) timecode: Option<Timecode>,
    /// Why some of it may be missing.
    pub(super) damage: Option<String>,
    pub(super) warning: Option<String>,
}

pub(super) enum Media {
    Sound(Sound),
    Picture(Box<Picture>),
    /// A document and its resources, each with a file name.
    Text(Vec<(String, Content)>),
}

pub(super) struct Picture {
    pub format: PictureFormat,
    pub descriptor: Descriptor,
    pub frames: Rc<Frames>,
    /// For the codecs in which a picture may need others.
    pub groups: Option<Groups>,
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

/// A track's media, and why some of it may be missing.
type Found = (Media, Option<String>);

impl Essence {
    pub(super) fn read(
        mxf: &Mxf,
        package: &MxfPackage,
        track: &Track,
        reading: &Reading,
    ) -> Result<Self, Unserved> {
        let mut stream =
            Stream::new(mxf, package.body_sid.context("its essence is not in the file")?);
        let is_alone = package.tracks.len() == 1;
        let (number, head) = first_element(&stream, track, is_alone)?;
        let coding = Coding::of(track, number);
        let name = coding.describe(track);
        let unsupported = || Unserved::intact(format!("{name} is of a kind that is not supported"));
        if matches!(coding, Coding::Unsupported(_)) {
            return Err(unsupported());
        }
        stream.is_encrypted = head.is_some();
        let triplets = || frames::frame_wrapped(&stream, TRIPLET).all.clone();
        let lock = head
            .map(|head| Lock::open(mxf, package, &head, &reading.keys, &name, triplets))
            .transpose()?;
        let warning = lock.as_ref().and_then(|lock| {
            let unchecked =
                || format!("{name} is encrypted without MICs, so damage in it goes unseen");
            lock.refusal().or_else(|| (!lock.has_mics()).then(unchecked))
        });
        let elements = Elements { stream, number, is_alone, lock };
        let (media, damage) = match coding {
            Coding::Picture(codec) => picture(&elements, track, codec, reading)?,
            Coding::Text => text::files(&elements, &track.descriptor)
                .map(|(files, damage)| (Media::Text(files), damage))?,
            _ => sound(
                &elements,
                track,
                coding,
                pcm(&track.descriptor, coding).ok_or_else(unsupported)?,
            )?,
        };
        Ok(Self { name, media, rate: track.rate, timecode: package.timecode, damage, warning })
    }
}

fn picture(
    elements: &Elements<'_>,
    track: &Track,
    codec: Codec,
    reading: &Reading,
) -> Result<Found> {
    let (descriptor, stream) = (&track.descriptor, &elements.stream);
    let mapping = (descriptor.container[13], descriptor.container[14]);
    let is_interlaced = matches!(mapping, (0x0c, 0x03..=0x05));
    // An Interop file shows that it is stereoscopic only by having two pictures in an edit unit.
    let is_doubled = descriptor.sample_rate.is_some_and(|rate| rate.time(2) == track.rate.time(1));
    let is_stereoscopic =
        codec == Codec::Jpeg2000 && (descriptor.is_stereoscopic || is_doubled && !is_interlaced);
    // Of the interlaced mappings (ST 422), one has an element for each field of an edit unit.
    let per_unit = if is_stereoscopic || mapping == (0x0c, 0x03) { 2 } else { 1 };

    let may_pad = reading.is_for_movies && codec == Codec::Jpeg2000 && !is_interlaced;
    let lengths = if may_pad { Lengths::Padded } else { Lengths::Read };
    let expected = Expected { lengths, signature: codec.signature() };
    // FFmpeg's OP-Atom has all frames in one element, under a key that says it has one.
    let is_clip =
        matches!(elements.number, [0x15, _, 0x06 | 0x09 | 0x0d | 0x13, _] | [0x18, _, 0x02, _]);
    let frames = if elements.is_single() || is_clip && !elements.is_alone {
        let whole = elements.values(false, expected)?;
        match frames::split_clip(stream, &whole) {
            Err(_) if !is_clip => whole,
            split => split?,
        }
    } else {
        let frames = elements.values(!is_clip, expected)?;
        if is_clip && frames.all.len() < 2 { frames::split_clip(stream, &frames)? } else { frames }
    };

    let stored = (frames.all.len() / per_unit) as u64;
    let short = track.duration().filter(|&stated| stored < stated);
    let damage =
        frames.damage.clone().or(short.map(|it| format!("it has {stored} of its {it} frames")));
    let format = PictureFormat { codec, size: descriptor.size, is_stereoscopic, per_unit };
    let groups =
        codec.has_groups().then(|| Groups::new(codec, frames.clone(), index::entries(stream)));
    let picture = Picture { format, descriptor: descriptor.clone(), frames, groups };
    Ok((Media::Picture(picture.into()), damage))
}

fn pcm(descriptor: &Descriptor, coding: Coding) -> Option<Pcm> {
    let packed = descriptor.channels.checked_mul(descriptor.bits.div_ceil(8));
    let block =
        Some(descriptor.block).filter(|&block| block > 0 && coding == Coding::Pcm).or(packed)?;
    let pcm = Pcm::new(descriptor.audio_rate?, descriptor.channels, block)?;
    (coding == Coding::Pcm || pcm.channels <= d10::CHANNELS && pcm.bits() > 8).then_some(pcm)
}

fn sound(elements: &Elements<'_>, track: &Track, coding: Coding, pcm: Pcm) -> Result<Found> {
    // A clip's index has an entry for each sample, and tells nothing.
    let is_clip = matches!(elements.number, [0x16, _, 0x02 | 0x04, _]) || elements.is_single();
    let mut frames =
        elements.values(!is_clip, Expected { lengths: Lengths::Even, signature: &[] })?;
    if coding == Coding::Aes3 {
        frames = Rc::new(d10::unpacked(&frames, pcm));
    }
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
    let layout = Layout::of(
        pcm.channels,
        &track.descriptor.channel_labels,
        track.descriptor.channel_assignment,
    );
    let sound = Sound { pcm, layout, samples: bytes.slice(0, stored * pcm.block()) };
    Ok((Media::Sound(sound), frames.damage.clone().or(own)))
}

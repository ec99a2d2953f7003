//! Recognises what a track holds, and finds its bytes.

use std::collections::HashSet;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};

use super::coding::{Codec, Coding};
use super::crypt::{Expected, Head, Lengths, Lock};
use super::elements::Frames;
use super::gop::Groups;
use super::klv::{TRIPLET, TrackNumber};
use super::layout::Layout;
use super::metadata::{Descriptor, Resource};
use super::stream::Stream;
use super::time::Timecode;
use super::wav::Pcm;
use super::{Mxf, MxfPackage, Rate, Reading, Track, Unserved, d10, frames, index};
use crate::storage::Content;

/// How many packets into a stream a track's first element is looked for.
const LOOK_AHEAD: usize = 4096;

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

pub(super) struct Sound {
    pub pcm: Pcm,
    pub layout: Option<Layout>,
    pub samples: Content,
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

/// The elements of one track, whether they are encrypted or not.
struct Elements<'a> {
    stream: Stream<'a>,
    number: TrackNumber,
    is_alone: bool,
    lock: Option<Lock>,
}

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
            Coding::Text => text(&elements, &track.descriptor)?,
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

impl Elements<'_> {
    /// Their values. `is_indexed` says that the index points at their keys.
    fn values(&self, is_indexed: bool, expected: Expected) -> Result<Rc<Frames>> {
        let search = if is_indexed { frames::frame_wrapped } else { frames::unindexed };
        let Some(lock) = &self.lock else { return Ok(search(&self.stream, self.number)) };
        let all = search(&self.stream, TRIPLET);
        let mut own = Vec::new();
        for (sequence, triplet) in (1..).zip(&all.all) {
            if self.is_alone || Head::read(triplet)?.key.element() == Some(self.number) {
                own.push((sequence, triplet.clone()));
            }
        }
        let plain = lock.decrypt(own, expected);
        Ok(Rc::new(Frames { damage: all.damage.clone().or(plain.damage), ..plain }))
    }

    /// Whether the stream has no second element, as far as a look can tell.
    fn is_single(&self) -> bool {
        let packets = self.stream.packets().take(LOOK_AHEAD);
        let is_other = |it: &Result<super::klv::Packet>| {
            it.as_ref().is_ok_and(|it| it.key.element().is_none())
        };
        packets.filter(|it| !is_other(it)).nth(1).is_none()
    }
}

/// The track number in the keys of a track's elements, and the head of the first if it is encrypted.
/// A lone track may state a wrong number.
fn first_element(
    stream: &Stream<'_>,
    track: &Track,
    is_alone: bool,
) -> Result<(TrackNumber, Option<Head>), Unserved> {
    let (stated, mut other, mut fault) = (track.number.to_be_bytes(), None, None);
    for packet in stream.packets().take(LOOK_AHEAD) {
        let packet = packet?;
        let head =
            match packet.key.is_encrypted().then(|| Head::read(&stream.value(&packet))).transpose()
            {
                Ok(head) => head,
                Err(cause) => {
                    fault.get_or_insert(cause.context("its encrypted frames cannot be read"));
                    continue;
                }
            };
        match head.as_ref().map_or(packet.key, |head| head.key).element() {
            Some(number) if number == stated => return Ok((number, head)),
            Some(number)
                if is_alone && other.as_ref().is_some_and(|it: &(_, _)| it.0 == number) =>
            {
                break;
            }
            number => other = other.or(number.map(|number| (number, head))),
        }
    }
    match (other.filter(|_| is_alone), fault) {
        (Some(found), _) => Ok(found),
        (None, Some(cause)) => Err(cause.into()),
        (None, None) if stream.len == 0 => {
            Err(anyhow!(stream.mxf.damage.clone().unwrap_or("it holds no essence".into())).into())
        }
        (None, None) => {
            let name = Coding::of(track, stated).describe(track);
            Err(Unserved::intact(format!("{name} has no essence elements of a known kind")))
        }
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
            Err(_) if !is_clip || track.duration() == Some(1) => whole,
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

/// Timed text (ST 429-5), whose fonts and images each have a generic stream.
fn text(elements: &Elements<'_>, descriptor: &Descriptor) -> Result<Found> {
    let (mxf, expected) =
        (elements.stream.mxf, Expected { lengths: Lengths::Read, signature: &[] });
    let document = elements.values(false, expected)?;
    let mut files = vec![("text.xml".to_owned(), document.joined())];
    let (mut damage, mut streams) = (document.damage.clone(), HashSet::new());
    // Encrypted resources go on from the document's sequence number, in the order of the file.
    let mut starts: Vec<_> = descriptor
        .resources
        .iter()
        .filter_map(|it| Stream::new(mxf, it.body_sid).start())
        .collect();
    starts.sort_unstable();
    for Resource { id, media_type, body_sid } in &descriptor.resources {
        let stream = Stream::new(mxf, *body_sid);
        let content = match (streams.insert(body_sid), &elements.lock) {
            (false, _) => Err(anyhow!("its stream is another's")),
            (true, None) => generic_stream(&stream, false).map(Content::from_iter),
            (true, Some(lock)) => generic_stream(&stream, true).and_then(|triplets| {
                let before =
                    document.all.len() + starts.partition_point(|&it| Some(it) < stream.start());
                let plain = lock.decrypt((before as u64 + 1..).zip(triplets).collect(), expected);
                plain.damage.clone().map_or(Ok(plain.joined()), |damage| Err(anyhow!(damage)))
            }),
        };
        match content {
            Ok(content) => files.push((format!("{id}.{}", extension(media_type)), content)),
            Err(cause) => damage = Some(format!("its resource {id} cannot be read: {cause:#}")),
        }
    }
    Ok((Media::Text(files), damage))
}

fn generic_stream(stream: &Stream<'_>, is_encrypted: bool) -> Result<Vec<Content>> {
    let mut packets = stream.packets().take(LOOK_AHEAD).collect::<Result<Vec<_>>>()?;
    ensure!(packets.len() < LOOK_AHEAD, "it passes the limit of {LOOK_AHEAD} packets");
    packets
        .retain(|it| if is_encrypted { it.key.is_encrypted() } else { it.key.is_generic_data() });
    ensure!(!packets.is_empty(), "its stream is empty, or not encrypted as the text is");
    Ok(packets.iter().map(|packet| stream.value(packet)).collect())
}

fn extension(media_type: &str) -> &'static str {
    match media_type {
        "image/png" => "png",
        font if font.contains("opentype") || font.ends_with("otf") => "otf",
        font if font.contains("font") => "ttf",
        _ => "bin",
    }
}

//! The kinds of track: how each describes its samples, and puts them in chunks.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::atom::{Atom, runs};
use super::{CHUNKS_A_SECOND, Chunk, MATRIX, Track};
use crate::storage::Content;

/// Readers count samples in 32 bits: 24 hours of sound at 48 kHz.
const MOST_SAMPLES: u64 = u32::MAX as u64;

/// How often a track has a sample: every `step` ticks, of `scale` in a second.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    pub scale: u32,
    pub step: u32,
}

impl Pace {
    /// The chunk of the movie in which a sample is due.
    fn slot(self, sample: u64) -> u64 {
        sample * u64::from(self.step) * CHUNKS_A_SECOND / u64::from(self.scale)
    }
}

/// What a player is told of a track's pictures.
#[derive(Clone)]
pub(crate) struct Format {
    pub fourcc: [u8; 4],
    /// The coded width and height.
    pub size: (u16, u16),
    /// The width and height of a pixel.
    pub pixel: (u32, u32),
    pub fields: Fields,
    /// The primaries, transfer function and matrix, as H.273 numbers them.
    pub colour: Option<[u16; 3]>,
    pub is_full_range: bool,
    /// For JPEG 2000: the bits of a component, and whether the components are Y, Cb and Cr.
    pub jp2: Option<(u8, bool)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Fields {
    One,
    TopFirst,
    BottomFirst,
}

/// A picture, in the order of storing.
pub(crate) struct Picture {
    pub bytes: Content,
    /// Its place among the track's pictures when they are shown.
    pub shown: u32,
    /// The frame of the movie by which it must have been read. These never descend.
    pub due: u32,
    pub is_key: bool,
}

/// The start of every sample description.
fn description(fourcc: &[u8; 4]) -> Atom {
    Atom::new(fourcc).zeros(6).u16(1)
}

impl Format {
    fn description(&self) -> Atom {
        let (width, height) = self.size;
        let fields = match self.fields {
            Fields::One => [1, 0],
            Fields::TopFirst => [2, 9],
            Fields::BottomFirst => [2, 14],
        };
        let jp2 = self.jp2.map(|(bits, is_ycc)| {
            let image = Atom::new(b"ihdr").words([height.into(), width.into()]).u16(3);
            let colour = Atom::new(b"colr").bytes(&[1, 0, 0]).u32(if is_ycc { 18 } else { 16 });
            Atom::new(b"jp2h").child(image.bytes(&[bits.saturating_sub(1), 7, 0, 0])).child(colour)
        });
        // QuickTime's own form cannot state the range, so MP4's is used where that is needed.
        let (form, range): (_, &[u8]) =
            if self.is_full_range { (b"nclx", &[0x80]) } else { (b"nclc", &[]) };
        let colour = self
            .colour
            .map(|it| it.into_iter().fold(Atom::new(b"colr").bytes(form), Atom::u16).bytes(range));
        // 72 dots an inch, one frame in a sample, no compressor's name, 24 bits and no palette.
        let head = description(&self.fourcc).zeros(16).u16(width).u16(height);
        let head = head.words([72 << 16, 72 << 16, 0]).u16(1).zeros(32).u16(24).u16(0xffff);
        head.children(jp2)
            .child(Atom::new(b"fiel").bytes(&fields))
            .children(colour)
            .child(Atom::new(b"pasp").words([self.pixel.0, self.pixel.1]))
    }
}

impl Track {
    /// `keep` is the runs of the pictures, as they are shown, that the movie plays.
    pub fn pictures(
        format: &Format,
        pace: Pace,
        pictures: &[Picture],
        keep: &[Range<u64>],
    ) -> Result<Self> {
        let (count, step) = (pictures.len() as u32, u64::from(pace.step));
        let fits = |it: &Picture| (1..=i32::MAX as u64).contains(&it.bytes.len());
        ensure!(pictures.iter().all(fits), "a frame is empty, or passes the limit of 2 GiB");
        // No picture may be shown before it is decoded, so all are shown this much later.
        let delay = (0..)
            .zip(pictures)
            .map(|(at, it): (u32, _)| at.saturating_sub(it.shown))
            .max()
            .unwrap_or(0);
        let offsets = (0..)
            .zip(pictures)
            .map(|(at, it): (u32, _)| (it.shown + delay - at).saturating_mul(pace.step));
        let keys: Vec<_> = (1..).zip(pictures).filter(|it| it.1.is_key).map(|it| [it.0]).collect();
        let sizes = Atom::full(b"stsz", 0, 0)
            .words([0, count])
            .words(pictures.iter().map(|it| it.bytes.len() as u32));
        let tables = [
            Some(Atom::table(b"stts", &[[count, pace.step]])),
            (delay > 0).then(|| Atom::table(b"ctts", &runs(offsets))),
            (keys.len() < pictures.len()).then(|| Atom::table(b"stss", &keys)),
            Some(sizes),
        ];
        let chunk = |pictures: &[Picture]| Chunk {
            slot: pace.slot(pictures[0].due.into()),
            samples: pictures.len() as u32,
            bytes: pictures.iter().map(|it| it.bytes.clone()).collect(),
        };
        let edit = |run: &Range<u64>| {
            (run.start + u64::from(delay)) * step..(run.end + u64::from(delay)) * step
        };
        let width =
            u64::from(format.size.0) * u64::from(format.pixel.0) / u64::from(format.pixel.1);
        Ok(Self {
            header: Atom::full(b"vmhd", 0, 1).u16(0x40).u16(0x8000).u16(0x8000).u16(0x8000),
            size: (width.min(0x7fff) as u16, format.size.1),
            tables: tables.into_iter().flatten().collect(),
            chunks: pictures
                .chunk_by(|a, b| pace.slot(a.due.into()) == pace.slot(b.due.into()))
                .map(chunk)
                .collect(),
            edits: keep.iter().map(edit).collect(),
            ..Self::new(b"vide", format.description(), pace.scale, u64::from(count) * step)
        })
    }

    /// Little-endian PCM. `labels` are Core Audio's for the channels, if they are known.
    pub fn sound(
        rate: u32,
        channels: u16,
        bits: u16,
        labels: Option<Vec<u32>>,
        samples: &Content,
    ) -> Result<Self> {
        let block = u32::from(channels) * u32::from(bits / 8);
        let count = samples.len() / u64::from(block);
        ensure!(count <= MOST_SAMPLES, "it passes a movie's limit of {MOST_SAMPLES} samples");
        ensure!(
            count / u64::from(rate.max(1)) <= 48 * 3600,
            "it passes a movie's limit of 48 hours"
        );
        // Packed, and signed unless it has eight bits.
        let flags = if bits == 8 { 8 } else { 12 };
        let layout = labels.map(|labels| {
            let described = labels.iter().flat_map(|&label| [label, 0, 0, 0, 0]);
            Atom::full(b"chan", 0, 0).words([0, 0, labels.len() as u32]).words(described)
        });
        // Version 2, whose first fields are constants that keep older readers away.
        let head = description(b"lpcm")
            .u16(2)
            .zeros(6)
            .u16(3)
            .u16(16)
            .u16(0xfffe)
            .u16(0)
            .words([1 << 16, 72]);
        let own = [channels.into(), 0x7f00_0000, bits.into(), flags, block, 1];
        let description = head.u64(f64::from(rate).to_bits()).words(own).children(layout);
        let (pace, each) = (
            Pace { scale: rate.max(1), step: 1 },
            u64::from(rate.max(1)).div_ceil(CHUNKS_A_SECOND),
        );
        let chunk = |first: u64| {
            let bytes = samples.slice(first * u64::from(block), each * u64::from(block));
            Chunk {
                slot: pace.slot(first),
                samples: (bytes.len() / u64::from(block)) as u32,
                bytes,
            }
        };
        Ok(Self {
            header: Atom::full(b"smhd", 0, 0).u32(0),
            tables: vec![
                Atom::table(b"stts", &[[count as u32, 1]]),
                Atom::full(b"stsz", 0, 0).words([block, count as u32]),
            ],
            chunks: (0..count).step_by(each as usize).map(chunk).collect(),
            ..Self::new(b"soun", description, pace.scale, count)
        })
    }

    /// One sample, the number of the first frame, which lasts for so many frames.
    pub fn timecode(pace: Pace, base: u8, is_drop_frame: bool, start: u32, frames: u64) -> Self {
        // The second flag says that the hours wrap at 24.
        let flags = u32::from(is_drop_frame) | 2;
        let description =
            description(b"tmcd").words([0, flags, pace.scale, pace.step]).bytes(&[base, 0]).u16(0);
        // The font, size and colours in which a player would draw it.
        let style =
            Atom::full(b"tcmi", 0, 0).zeros(4).u16(12).zeros(8).bytes(&[0xff; 6]).bytes(&[0]);
        let sample = (frames.saturating_mul(pace.step.into()), start.to_be_bytes().into());
        Self::notes(b"tmcd", description, Atom::new(b"tmcd").child(style), pace.scale, vec![sample])
    }

    /// Each chapter's length in ticks, and its title.
    pub fn chapters(scale: u32, chapters: &[(u64, String)]) -> Self {
        let sample = |(ticks, title): &(u64, String)| {
            let utf8 = Atom::new(b"encd").u32(0x100).finish();
            (*ticks, [&(title.len() as u16).to_be_bytes()[..], title.as_bytes(), &utf8].concat())
        };
        let (description, own) = (description(b"text").zeros(44), Atom::new(b"text").words(MATRIX));
        Self::notes(b"text", description, own, scale, chapters.iter().map(sample).collect())
            .disabled()
    }

    /// A track of a few small samples, each with its length in ticks, which all come first.
    fn notes(
        handler: &[u8; 4],
        description: Atom,
        own: Atom,
        scale: u32,
        samples: Vec<(u64, Vec<u8>)>,
    ) -> Self {
        let lengths: Vec<_> = samples.iter().map(|it| it.0.min(i32::MAX as u64) as u32).collect();
        let count = samples.len() as u32;
        let sizes = Atom::full(b"stsz", 0, 0)
            .words([0, count])
            .words(samples.iter().map(|it| it.1.len() as u32));
        let base = Atom::full(b"gmin", 0, 0).u16(0x40).u16(0x8000).u16(0x8000).u16(0x8000).u32(0);
        let bytes = Content::memory(samples.into_iter().flat_map(|it| it.1).collect::<Vec<_>>());
        Self {
            header: Atom::new(b"gmhd").child(base).child(own),
            tables: vec![Atom::table(b"stts", &runs(lengths.iter().copied())), sizes],
            chunks: vec![Chunk { slot: 0, samples: count, bytes }],
            ..Self::new(handler, description, scale, lengths.into_iter().map(u64::from).sum())
        }
    }
}

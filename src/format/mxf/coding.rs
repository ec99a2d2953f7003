//! What a track holds, by its coding label, or failing that by its container's label or its keys.

use super::klv::TrackNumber;
use super::metadata::Descriptor;
use super::{Track, TrackKind};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Codec {
    Jpeg2000,
    Aces,
    Mpeg2,
    Avc,
    Dv,
    Vc3,
    ProRes,
}

impl Codec {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jpeg2000 => "JPEG 2000",
            Self::Aces => "ACES",
            Self::Mpeg2 => "MPEG-2",
            Self::Avc => "AVC",
            Self::Dv => "DV",
            Self::Vc3 => "VC-3",
            Self::ProRes => "ProRes",
        }
    }

    /// Of its file in the essence view. Programs read ProRes only in a movie.
    pub fn extension(self) -> &'static str {
        match self {
            Self::Jpeg2000 => "j2c",
            Self::Aces => "exr",
            Self::Mpeg2 => "m2v",
            Self::Avc => "h264",
            Self::Dv => "dv",
            Self::Vc3 => "dnxhd",
            Self::ProRes => "mov",
        }
    }

    /// Whether each frame is a file of its own.
    pub fn is_stills(self) -> bool {
        matches!(self, Self::Jpeg2000 | Self::Aces)
    }

    /// Whether a picture may need others.
    pub fn has_groups(self) -> bool {
        matches!(self, Self::Mpeg2 | Self::Avc)
    }

    /// What every frame begins with.
    pub fn signature(self) -> &'static [u8] {
        match self {
            Self::Jpeg2000 => &[0xff, 0x4f, 0xff, 0x51],
            Self::Aces => &[0x76, 0x2f, 0x31, 0x01],
            Self::Mpeg2 | Self::Avc | Self::Vc3 => &[0, 0],
            Self::Dv | Self::ProRes => &[],
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Coding {
    Picture(Codec),
    Pcm,
    /// PCM in the words of D-10.
    Aes3,
    Text,
    /// With its name, if it has one.
    Unsupported(Option<&'static str>),
}

use Coding::{Picture, Unsupported};

impl Coding {
    /// `number` is from the keys of the track's elements, where any were found.
    pub fn of(track: &Track, number: TrackNumber) -> Self {
        let descriptor = &track.descriptor;
        match (track.kind, number[0], number[2]) {
            (_, 0x17, 0x0b) => Self::Text,
            (TrackKind::Picture, ..) => picture(descriptor, number),
            (_, 0x06, 0x10) => Self::Aes3,
            (_, 0x16, 0x01..=0x04) | (TrackKind::Sound, ..) => sound(descriptor, number),
            (TrackKind::Data, ..) => Unsupported(data(descriptor)),
        }
    }

    /// A track of this coding in words, such as "its picture (VC-3)".
    pub fn describe(self, track: &Track) -> String {
        let descriptor = &track.descriptor;
        let name = match self {
            Picture(codec) => codec.name().into(),
            Self::Pcm | Self::Aes3 => "PCM".into(),
            Self::Text => "timed text".into(),
            Unsupported(Some(name)) => name.into(),
            Unsupported(None) => {
                format!(
                    "unknown coding {}",
                    hex::encode(descriptor.coding.unwrap_or(descriptor.container))
                )
            }
        };
        let kind = match track.kind {
            TrackKind::Picture => "picture",
            TrackKind::Sound => "sound",
            TrackKind::Data => "data",
        };
        format!("its {kind} track {} ({name})", track.id)
    }
}

/// Codecs share element keys and containers, so those decide only where the label does not.
fn picture(descriptor: &Descriptor, number: TrackNumber) -> Coding {
    let by_label = descriptor.coding.and_then(|label| {
        Some(match label[8..14] {
            [4, 1, 2, 2, 1, 0x00..=0x1f] => Picture(Codec::Mpeg2),
            [4, 1, 2, 2, 1, 0x20..=0x2f] => Unsupported(Some("MPEG-4 Visual")),
            [4, 1, 2, 2, 1, 0x30..=0x3f] => Picture(Codec::Avc),
            [4, 1, 2, 2, 1, 0x40..=0x4f] => Unsupported(Some("HEVC")),
            [4, 1, 2, 2, 1, _] => Unsupported(None),
            [4, 1, 2, 2, 2, _] => Picture(Codec::Dv),
            [4, 1, 2, 2, 3, 1] => Picture(Codec::Jpeg2000),
            // The second is older, and the third is Avid's own.
            [4, 1, 2, 2, 0x71, _] | [4, 1, 2, 2, 3, 2] | [0x0e, 4, 2, 1, 2, 4] => {
                Picture(Codec::Vc3)
            }
            [4, 1, 2, 2, 3, 4] => Picture(Codec::Aces),
            [4, 1, 2, 2, 3, 6] => Picture(Codec::ProRes),
            [4, 1, 2, 2, 3, 8] => Unsupported(Some("JPEG XS")),
            [4, 1, 2, 2, 3, 9] => Unsupported(Some("FFV1")),
            [4, 1, 2, 1, _, _] if descriptor.container[13] != 0x19 => {
                Unsupported(Some("uncompressed"))
            }
            _ => return None,
        })
    });
    by_label.unwrap_or(match (descriptor.container[13], descriptor.container[14], number) {
        (0x19, ..) => Picture(Codec::Aces),
        (0x0c, ..) | (.., [0x15, _, 0x08 | 0x09, _]) => Picture(Codec::Jpeg2000),
        (0x02, ..) | (.., [0x18, _, 0x01 | 0x02, _]) => Picture(Codec::Dv),
        (0x01, ..) | (0x04, 0x60, _) => Picture(Codec::Mpeg2),
        (0x10, ..) => Picture(Codec::Avc),
        (0x11, ..) => Picture(Codec::Vc3),
        (0x1c, ..) => Picture(Codec::ProRes),
        (0x03, ..) => Unsupported(Some("HDCAM")),
        (0x05, ..) => Unsupported(Some("uncompressed")),
        (0x15, ..) => Unsupported(Some("VC-2")),
        _ => Unsupported(None),
    })
}

/// Only little-endian PCM is a WAV file's data as it stands.
fn sound(descriptor: &Descriptor, number: TrackNumber) -> Coding {
    Unsupported(match (&descriptor.coding.unwrap_or_default()[8..15], number) {
        ([4, 2, 2, 2, 3, 1, 1], _) | (_, [0x16, _, 0x08..=0x0a, _]) => Some("A-law"),
        ([4, 2, 2, 2, 3, 2, 1], _) => Some("AC-3"),
        ([4, 2, 2, 2, 3, 2, 4..=6], _) => Some("MPEG audio"),
        ([4, 2, 2, 2, 3, 2, 0x1c], _) => Some("Dolby E"),
        ([4, 2, 2, 2, 3, 3, _] | [4, 2, 2, 2, 4, 3, _], _) => Some("AAC"),
        ([4, 2, 2, 2, ..], _) => Some("compressed sound"),
        ([_, _, _, _, 0x7e, ..], _) => Some("big-endian PCM"),
        (_, [0x16, _, 0x01..=0x04, _]) if matches!(descriptor.kind, 0x42 | 0x47 | 0x48) => {
            return Coding::Pcm;
        }
        (_, [0x18, ..]) => Some("sound within DV frames"),
        _ => data(descriptor),
    })
}

fn data(descriptor: &Descriptor) -> Option<&'static str> {
    match descriptor.container[8..14] {
        [0x0d, 1, 3, 1, 2, 0x0d] => Some("VBI"),
        [0x0d, 1, 3, 1, 2, 0x0e] => Some("ANC"),
        [0x0d, 1, 3, 1, 2, 0x13] => Some("timed text"),
        [0x0d, 1, 3, 1, 2, 0x1d] => Some("immersive audio"),
        [0x0e, 9, 6, 5, _, _] => Some("Dolby Atmos"),
        [0x0e, 9, 6, 7, _, _] => Some("ISXD metadata"),
        _ => None,
    }
}

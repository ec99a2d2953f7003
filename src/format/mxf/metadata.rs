//! Structural metadata (ST 377-1 annexes A and B): packages, tracks, clips and descriptors.

mod read;

use std::collections::HashMap;
use std::fmt;

use uuid::Uuid;

use super::{Rate, Seconds, Timecode};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Umid(pub [u8; 32]);

impl Umid {
    /// Its material number, by which DCP, IMF and AS-02 name a file.
    pub fn uuid(&self) -> Uuid {
        Uuid::from_bytes(std::array::from_fn(|at| self.0[16 + at]))
    }
}

impl fmt::Display for Umid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "urn:smpte:umid:{}",
            self.0.chunks(4).map(hex::encode).collect::<Vec<_>>().join(".")
        )
    }
}

pub(crate) struct Metadata {
    pub packages: Vec<MxfPackage>,
    pub primary: Option<Umid>,
    pub(super) contexts: Vec<CryptoContext>,
    by_umid: HashMap<Umid, usize>,
}

/// How a track is encrypted (ST 429-6).
#[derive(Clone, Copy)]
pub(super) struct CryptoContext {
    pub id: Uuid,
    pub key_id: Uuid,
    pub has_mic: bool,
}

pub(crate) struct MxfPackage {
    pub umid: Umid,
    pub name: Option<String>,
    pub is_material: bool,
    /// Its picture, sound and data tracks.
    pub tracks: Vec<Track>,
    pub timecode: Option<Timecode>,
    pub locators: Vec<String>,
    /// The stream in this file that holds its essence.
    pub(super) body_sid: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TrackKind {
    Picture,
    Sound,
    Data,
}

pub(crate) struct Track {
    pub id: u32,
    pub number: u32,
    pub kind: TrackKind,
    pub rate: Rate,
    /// How many stored edit units come before the track's zero.
    origin: i64,
    pub components: Vec<Component>,
    pub(super) descriptor: Descriptor,
}

pub(crate) enum Component {
    Clip {
        package: Umid,
        track: u32,
        start: u64,
        duration: Option<u64>,
    },
    Filler(u64),
    /// A transition or effect, or a reference that leads nowhere.
    Unknown,
}

#[derive(Clone, Default)]
pub(super) struct Descriptor {
    pub kind: u8,
    pub sample_rate: Option<Rate>,
    pub container: [u8; 16],
    pub coding: Option<[u8; 16]>,
    /// The width and height that are shown.
    pub size: Option<(u64, u64)>,
    pub raster: Raster,
    pub is_stereoscopic: bool,
    pub audio_rate: Option<Rate>,
    pub channels: u64,
    pub bits: u64,
    pub block: u64,
    /// The fonts and images of timed text.
    pub resources: Vec<Resource>,
    /// The labels of single channels (ST 377-4), each with its channel's number if it states one.
    pub channel_labels: Vec<(Option<u64>, [u8; 16])>,
    pub channel_assignment: Option<[u8; 16]>,
}

/// What else a player needs to know of a picture.
#[derive(Clone, Default)]
pub(super) struct Raster {
    pub stored: (u64, u64),
    pub aspect: Option<Rate>,
    pub bits: Option<u64>,
    /// Black is zero, and white the largest value.
    pub is_full_range: bool,
    pub is_interlaced: bool,
    pub is_second_field_first: bool,
    pub primaries: Option<[u8; 16]>,
    pub transfer: Option<[u8; 16]>,
    pub equations: Option<[u8; 16]>,
}

#[derive(Clone)]
pub(super) struct Resource {
    pub id: Uuid,
    pub media_type: String,
    pub body_sid: u32,
}

impl MxfPackage {
    /// Whether its essence is in the file.
    pub fn is_stored(&self) -> bool {
        self.body_sid.is_some()
    }

    pub fn track(&self, id: u32) -> Option<&Track> {
        self.tracks.iter().find(|track| track.id == id)
    }
}

impl Track {
    /// A time on the track as one from its first stored edit unit; `None` if it is before that.
    pub fn stored_time(&self, time: Seconds) -> Option<Seconds> {
        let origin = self.rate.time(self.origin.unsigned_abs());
        if self.origin < 0 {
            (time >= origin).then(|| time.minus(origin))
        } else {
            Some(time.plus(origin))
        }
    }

    /// Whether it is Wave or AES3 sound with an element for each frame.
    pub fn is_frame_wrapped_sound(&self) -> bool {
        matches!(self.descriptor.container[13..15], [0x06, 0x01 | 0x03])
    }

    /// Whether it is sound that is all in one element. Encryption hides the label, but not the rate.
    pub(super) fn is_clip_wrapped_sound(&self) -> bool {
        matches!(self.descriptor.container[13..15], [0x06, 0x02 | 0x04])
            || self.rate.rounded() >= 8000
    }

    /// In edit units, if every component's is known.
    pub fn duration(&self) -> Option<u64> {
        self.components.iter().try_fold(0_u64, |total, component| match component {
            Component::Clip { duration, .. } => total.checked_add((*duration)?),
            Component::Filler(duration) => total.checked_add(*duration),
            Component::Unknown => None,
        })
    }
}

impl Metadata {
    pub fn package(&self, umid: Umid) -> Option<&MxfPackage> {
        Some(&self.packages[*self.by_umid.get(&umid)?])
    }

    /// What the file plays: the primary package if that is a material one, else the first that is.
    pub fn material(&self) -> Option<&MxfPackage> {
        let all = || self.packages.iter().filter(|package| package.is_material);
        all().find(|package| Some(package.umid) == self.primary).or_else(|| all().next())
    }

    /// The packages whose essence is in the file.
    pub fn stored(&self) -> impl Iterator<Item = &MxfPackage> {
        self.packages.iter().filter(|package| package.is_stored())
    }

    pub fn stored_tracks(&self) -> impl Iterator<Item = (&MxfPackage, &Track)> {
        self.stored().flat_map(|package| package.tracks.iter().map(move |track| (package, track)))
    }

    /// The UMID that identifies the file (AS-02 §4.3.4 and §4.3.5).
    pub fn identity(&self) -> Option<Umid> {
        self.stored().next().or(self.material()).map(|package| package.umid)
    }
}

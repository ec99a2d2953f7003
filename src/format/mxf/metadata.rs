//! Structural metadata (ST 377-1 annexes A and B): packages, tracks, clips and descriptors.

use std::fmt;

use anyhow::{Context, Result};
use uuid::Uuid;

use super::Rate;
use super::partition::Partition;
use super::sets::{Set, Sets};
use super::time::Timecode;
use crate::storage::Content;

/// Sets may be referred to many times over, so what is made from them is counted.
const MOST_ITEMS: usize = 1_000_000;
const SUB_DESCRIPTORS: u64 = 0x0601_0104_0610_0000;
const RESOURCE_ID: u64 = 0x0101_1513_0000_0000;
const MEDIA_TYPE: u64 = 0x0409_0201_0000_0000;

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
    pub origin: u64,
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
    pub size: Option<(u64, u64)>,
    pub is_stereoscopic: bool,
    pub audio_rate: Option<Rate>,
    pub channels: u64,
    pub bits: u64,
    pub block: u64,
    /// The fonts and images of timed text.
    pub resources: Vec<Resource>,
}

#[derive(Clone)]
pub(super) struct Resource {
    pub id: Uuid,
    pub media_type: String,
    pub body_sid: u32,
}

impl Track {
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
    pub(super) fn read(content: &Content, partition: &Partition) -> Result<Self> {
        let sets = Sets::read(content, partition)?;
        let preface = sets.of_kind(0x2f).next().context("its header metadata has no Preface")?;
        let mut reader = Reader { sets: &sets, allowance: MOST_ITEMS };
        let packages = sets.all.iter().filter(|set| matches!(set.kind, 0x36 | 0x37));
        Ok(Self {
            packages: packages.map(|set| reader.package(set)).collect::<Result<_>>()?,
            primary: sets
                .target(preface, 0x3b08)
                .and_then(|package| package.array(0x4401))
                .map(Umid),
        })
    }

    pub fn package(&self, umid: Umid) -> Option<&MxfPackage> {
        self.packages.iter().find(|package| package.umid == umid)
    }

    /// What the file plays: the primary package if that is a material one, else the first that is.
    pub fn material(&self) -> Option<&MxfPackage> {
        let all = || self.packages.iter().filter(|package| package.is_material);
        all().find(|package| Some(package.umid) == self.primary).or_else(|| all().next())
    }

    /// The packages whose essence is in the file.
    pub fn stored(&self) -> impl Iterator<Item = &MxfPackage> {
        self.packages.iter().filter(|package| package.body_sid.is_some())
    }

    /// The UMID that identifies the file (AS-02 §4.3.4 and §4.3.5).
    pub fn identity(&self) -> Option<Umid> {
        self.stored().next().or(self.material()).map(|package| package.umid)
    }
}

struct Reader<'a> {
    sets: &'a Sets,
    allowance: usize,
}

impl<'a> Reader<'a> {
    fn spend(&mut self, items: usize) -> Result<()> {
        let left = self.allowance.checked_sub(items + 1);
        self.allowance = left.with_context(|| {
            format!("its header metadata passes the limit of {MOST_ITEMS} tracks and clips")
        })?;
        Ok(())
    }

    fn package(&mut self, set: &'a Set) -> Result<MxfPackage> {
        let sets = self.sets;
        let umid = Umid(set.array(0x4401).unwrap_or_default());
        let descriptor = sets.target(set, 0x4701);
        let mut descriptors = Vec::from_iter(descriptor);
        descriptors
            .extend(descriptor.into_iter().flat_map(|multiple| sets.targets(multiple, 0x3f01)));
        let stream = sets.of_kind(0x23).find(|data| data.array(0x2701) == Some(umid.0));
        self.spend(sets.all.len() / 1000)?;
        let mut package = MxfPackage {
            umid,
            name: set.text(0x4402).filter(|name| !name.is_empty()),
            is_material: set.kind == 0x36,
            tracks: Vec::new(),
            timecode: None,
            locators: Vec::new(),
            body_sid: stream
                .and_then(|data| data.number(0x3f07))
                .map(|sid| sid as u32)
                .filter(|&sid| sid != 0),
        };
        for locator in descriptors.iter().flat_map(|descriptor| sets.targets(descriptor, 0x2f01)) {
            self.spend(locator.bytes.len() / 64)?;
            package.locators.extend(locator.text(0x4001).or(locator.text(0x4101)));
        }
        for track in sets.targets(set, 0x4403) {
            let Some((rate, sequence)) = track.rate(0x4b01).zip(sets.target(track, 0x4803)) else {
                continue;
            };
            let components: Vec<_> = match sequence.kind {
                0x0f => sequence.items(0x1001).map(|reference| sets.resolve(reference)).collect(),
                _ => vec![Some(sequence)],
            };
            self.spend(components.len() + descriptors.len())?;
            let Some(kind) = sequence.array(0x0201).and_then(track_kind) else {
                let timecode =
                    components.into_iter().flatten().find(|component| component.kind == 0x14);
                package.timecode = package.timecode.or(timecode.map(|set| Timecode {
                    start: set.count(0x1501).unwrap_or(0),
                    base: set.number(0x1502).unwrap_or(1),
                    drop_frame: set.number(0x1503).is_some_and(|flag| flag != 0),
                }));
                continue;
            };
            let id = track.number(0x4801).unwrap_or(0);
            let own = match &descriptors[..] {
                [only] => Some(only),
                several => {
                    several.iter().skip(1).find(|descriptor| descriptor.number(0x3006) == Some(id))
                }
            };
            package.tracks.push(Track {
                id: id as u32,
                number: track.number(0x4804).unwrap_or(0) as u32,
                kind,
                rate,
                origin: track.count(0x4b02).unwrap_or(0),
                components: components.into_iter().map(component).collect(),
                descriptor: own.map(|set| self.descriptor(set)).transpose()?.unwrap_or_default(),
            });
        }
        Ok(package)
    }

    fn descriptor(&mut self, set: &'a Set) -> Result<Descriptor> {
        let sets = self.sets;
        let subs: Vec<_> = sets.targets(set, sets.tag(SUB_DESCRIPTORS)).collect();
        self.spend(subs.iter().map(|sub| 1 + sub.bytes.len() / 64).sum())?;
        let resource = |sub: &&Set| {
            Some(Resource {
                id: Uuid::from_bytes(sub.array(sets.tag(RESOURCE_ID))?),
                media_type: sub.text(sets.tag(MEDIA_TYPE)).unwrap_or_default(),
                body_sid: sub.number(0x3f07)? as u32,
            })
        };
        // With separate fields, heights are those of one field.
        let fields = if set.number(0x320c) == Some(1) { 2 } else { 1 };
        let height =
            set.number(0x3208).or(set.number(0x3202)).map(|height| height.saturating_mul(fields));
        Ok(Descriptor {
            kind: set.kind,
            sample_rate: set.rate(0x3001),
            container: set.array(0x3004).unwrap_or_default(),
            coding: set.array(0x3201).or(set.array(0x3d06)),
            size: set.number(0x3209).or(set.number(0x3203)).zip(height),
            is_stereoscopic: subs.iter().any(|sub| sub.kind == 0x63),
            audio_rate: set.rate(0x3d03),
            channels: set.number(0x3d07).unwrap_or(0),
            bits: set.number(0x3d01).unwrap_or(0),
            block: set.number(0x3d0a).unwrap_or(0),
            resources: subs.iter().filter(|sub| sub.kind == 0x65).filter_map(resource).collect(),
        })
    }
}

fn track_kind(definition: [u8; 16]) -> Option<TrackKind> {
    match definition[8..13] {
        [1, 3, 2, 2, 1] => Some(TrackKind::Picture),
        [1, 3, 2, 2, 2] => Some(TrackKind::Sound),
        [1, 3, 2, 2, _] => Some(TrackKind::Data),
        _ => None,
    }
}

fn component(set: Option<&Set>) -> Component {
    match set.map(|set| (set, set.count(0x0202))) {
        Some((set @ Set { kind: 0x11, .. }, duration)) => Component::Clip {
            package: Umid(set.array(0x1101).unwrap_or_default()),
            track: set.number(0x1102).unwrap_or(0) as u32,
            start: set.count(0x1201).unwrap_or(0),
            duration,
        },
        Some((Set { kind: 0x09, .. }, Some(duration))) => Component::Filler(duration),
        _ => Component::Unknown,
    }
}

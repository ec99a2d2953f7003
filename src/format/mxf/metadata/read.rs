//! Makes packages, tracks and descriptors of the sets that refer to one another in a header.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;

use super::{
    Component, CryptoContext, Descriptor, Metadata, MxfPackage, Raster, Resource, Track, TrackKind,
    Umid,
};
use crate::format::mxf::klv::CRYPTO_CONTEXT;
use crate::format::mxf::partition::Partition;
use crate::format::mxf::sets::{Set, Sets};
use crate::format::mxf::{MOST_TRACKS, Timecode};
use crate::storage::Content;

/// Sets may be referred to many times over, so the references that are followed are counted.
const MOST_REFERENCES: usize = 1_000_000;

// The kinds of set.
const FILLER: u8 = 0x09;
const SEQUENCE: u8 = 0x0f;
const SOURCE_CLIP: u8 = 0x11;
const TIMECODE: u8 = 0x14;
const CONTAINER_DATA: u8 = 0x23;
const PREFACE: u8 = 0x2f;
const MATERIAL_PACKAGE: u8 = 0x36;
const SOURCE_PACKAGE: u8 = 0x37;
const STEREOSCOPIC: u8 = 0x63;
const TEXT_RESOURCE: u8 = 0x65;
const CHANNEL_LABEL: u8 = 0x6b;

// The ends of the labels whose tags each file chooses for itself.
const SUB_DESCRIPTORS: u64 = 0x0601_0104_0610_0000;
const RESOURCE_ID: u64 = 0x0101_1513_0000_0000;
const MEDIA_TYPE: u64 = 0x0409_0201_0000_0000;
const LABEL_ID: u64 = 0x0103_0701_0100_0000;
const CHANNEL_NUMBER: u64 = 0x0103_040a_0000_0000;
const CONTEXT_ID: u64 = 0x0101_1511_0000_0000;
const KEY_ID: u64 = 0x0209_0301_0200_0000;
const MIC_ALGORITHM: u64 = 0x0209_0302_0100_0000;

impl Metadata {
    pub(in crate::format::mxf) fn read(content: &Content, partition: &Partition) -> Result<Self> {
        let sets = Sets::read(content, partition)?;
        let preface = sets.of_kind(PREFACE).next().context("its header metadata has no Preface")?;
        let primary = sets.target(preface, 0x3b08).and_then(|package| package.array(0x4401));
        let stream = |data: &Set| {
            Some((Umid(data.array(0x2701)?), data.number(0x3f07).filter(|&sid| sid != 0)? as u32))
        };
        let streams = sets.of_kind(CONTAINER_DATA).filter_map(stream).collect();
        let mut reader = Reader { sets: &sets, streams, allowance: MOST_REFERENCES };
        let packages =
            sets.all.iter().filter(|set| matches!(set.kind, MATERIAL_PACKAGE | SOURCE_PACKAGE));
        let packages: Vec<_> = packages.map(|set| reader.package(set)).collect::<Result<_>>()?;
        let by_umid = packages.iter().enumerate().rev().map(|(at, it)| (it.umid, at)).collect();
        let context = |set: &Set| {
            let id = |label| set.array(sets.tag(label)).map(Uuid::from_bytes);
            let has_mic = id(MIC_ALGORITHM).is_some_and(|it| !it.is_nil());
            Some(CryptoContext {
                id: id(CONTEXT_ID).unwrap_or_default(),
                key_id: id(KEY_ID)?,
                has_mic,
            })
        };
        let contexts = sets.of_kind(CRYPTO_CONTEXT).filter_map(context).collect();
        Ok(Self { packages, primary: primary.map(Umid), contexts, by_umid })
    }
}

struct Reader<'a> {
    sets: &'a Sets,
    /// The BodySID of each package whose essence is in the file.
    streams: HashMap<Umid, u32>,
    allowance: usize,
}

impl<'a> Reader<'a> {
    fn spend(&mut self, references: usize) -> Result<()> {
        self.allowance = self.allowance.checked_sub(references).with_context(|| {
            format!("its header metadata passes the limit of {MOST_REFERENCES} references")
        })?;
        Ok(())
    }

    /// What each of a list of references leads to.
    fn follow(&mut self, set: &Set, tag: u16) -> Result<Vec<Option<&'a Set>>> {
        let targets: Vec<_> =
            set.items(tag).map(|reference| self.sets.resolve(reference)).collect();
        self.spend(targets.len())?;
        Ok(targets)
    }

    fn targets(&mut self, set: &Set, tag: u16) -> Result<Vec<&'a Set>> {
        Ok(self.follow(set, tag)?.into_iter().flatten().collect())
    }

    fn text(&mut self, set: &Set, tag: u16) -> Result<Option<String>> {
        self.spend(set.get(tag).map_or(0, |text| text.len() / 64))?;
        Ok(set.text(tag))
    }

    fn package(&mut self, set: &Set) -> Result<MxfPackage> {
        let umid = Umid(set.array(0x4401).unwrap_or_default());
        let top = self.sets.target(set, 0x4701);
        let parts =
            top.map(|multiple| self.targets(multiple, 0x3f01)).transpose()?.unwrap_or_default();
        let by_track: HashMap<_, _> =
            parts.iter().map(|&part| (part.number(0x3006), part)).collect();
        let mut package = MxfPackage {
            umid,
            name: set.text(0x4402).filter(|name| !name.is_empty()),
            is_material: set.kind == MATERIAL_PACKAGE,
            tracks: Vec::new(),
            timecode: None,
            locators: self.locators(top.iter().chain(&parts).copied())?,
            body_sid: self.streams.get(&umid).copied(),
        };
        for track in self.targets(set, 0x4403)? {
            let descriptor =
                if parts.is_empty() { top } else { by_track.get(&track.number(0x4801)).copied() };
            self.add_track(&mut package, track, descriptor)?;
        }
        ensure!(package.tracks.len() <= MOST_TRACKS, "it passes the limit of {MOST_TRACKS} tracks");
        Ok(package)
    }

    fn locators(&mut self, descriptors: impl Iterator<Item = &'a Set>) -> Result<Vec<String>> {
        let mut found = Vec::new();
        for descriptor in descriptors {
            for locator in self.targets(descriptor, 0x2f01)? {
                found.extend(self.text(locator, 0x4001)?.or(self.text(locator, 0x4101)?));
            }
        }
        Ok(found)
    }

    /// Adds a track of essence, or takes the timecode from one of that kind.
    fn add_track(
        &mut self,
        package: &mut MxfPackage,
        set: &Set,
        descriptor: Option<&Set>,
    ) -> Result<()> {
        let Some((rate, sequence)) = set.rate(0x4b01).zip(self.sets.target(set, 0x4803)) else {
            return Ok(());
        };
        let components = match sequence.kind {
            SEQUENCE => self.follow(sequence, 0x1001)?,
            _ => vec![Some(sequence)],
        };
        let Some(kind) = sequence.array(0x0201).and_then(track_kind) else {
            let own = components.into_iter().flatten().find(|set| set.kind == TIMECODE);
            package.timecode = package.timecode.or(own.map(|it| timecode(it).running_at(rate)));
            return Ok(());
        };
        package.tracks.push(Track {
            id: set.number(0x4801).unwrap_or(0) as u32,
            number: set.number(0x4804).unwrap_or(0) as u32,
            kind,
            rate,
            origin: set.number(0x4b02).unwrap_or(0).cast_signed(),
            components: components
                .into_iter()
                .map(|set| set.map_or(Component::Unknown, component))
                .collect(),
            descriptor: descriptor.map(|set| self.descriptor(set)).transpose()?.unwrap_or_default(),
        });
        Ok(())
    }

    fn descriptor(&mut self, set: &Set) -> Result<Descriptor> {
        let subs = self.targets(set, self.sets.tag(SUB_DESCRIPTORS))?;
        let mut resources = Vec::new();
        for sub in subs.iter().filter(|sub| sub.kind == TEXT_RESOURCE) {
            let id = Uuid::from_bytes(sub.array(self.sets.tag(RESOURCE_ID)).unwrap_or_default());
            let media_type = self.text(sub, self.sets.tag(MEDIA_TYPE))?.unwrap_or_default();
            resources.push(Resource {
                id,
                media_type,
                body_sid: sub.number(0x3f07).unwrap_or(0) as u32,
            });
        }
        // With separate fields, heights are those of one field.
        let fields = if set.number(0x320c) == Some(1) { 2 } else { 1 };
        let height = set.number(0x3208).or(set.number(0x3202)).map(|it| it.saturating_mul(fields));
        let label = |sub: &&Set| {
            Some((sub.number(self.sets.tag(CHANNEL_NUMBER)), sub.array(self.sets.tag(LABEL_ID))?))
        };
        let channel_labels =
            subs.iter().filter(|sub| sub.kind == CHANNEL_LABEL).filter_map(label).collect();
        Ok(Descriptor {
            raster: raster(set),
            channel_labels,
            channel_assignment: set.array(0x3d32),
            kind: set.kind,
            sample_rate: set.rate(0x3001),
            container: set.array(0x3004).unwrap_or_default(),
            coding: set.array(0x3201).or(set.array(0x3d06)),
            size: set.number(0x3209).or(set.number(0x3203)).zip(height),
            is_stereoscopic: subs.iter().any(|sub| sub.kind == STEREOSCOPIC),
            audio_rate: set.rate(0x3d03),
            channels: set.number(0x3d07).unwrap_or(0),
            bits: set.number(0x3d01).unwrap_or(0),
            block: set.number(0x3d0a).unwrap_or(0),
            resources,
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

fn timecode(set: &Set) -> Timecode {
    let drop_frame = set.number(0x1503).is_some_and(|flag| flag != 0);
    Timecode::new(set.count(0x1501).unwrap_or(0), set.number(0x1502).unwrap_or(1), drop_frame)
}

fn raster(set: &Set) -> Raster {
    let layout = set.number(0x320c);
    let fields = if layout == Some(1) { 2 } else { 1 };
    let largest_value = set.number(0x3406).and_then(u64::checked_ilog2);
    Raster {
        stored: (
            set.number(0x3203).unwrap_or(0),
            set.number(0x3202).unwrap_or(0).saturating_mul(fields),
        ),
        aspect: set.rate(0x320e),
        bits: set.number(0x3301).or(largest_value.map(|it| u64::from(it) + 1)),
        is_full_range: set.number(0x3304) == Some(0)
            && set
                .number(0x3305)
                .map(|white| white.trailing_ones().into())
                .is_some_and(|it| Some(it) == set.number(0x3301)),
        is_interlaced: matches!(layout, Some(1 | 3)),
        is_second_field_first: set.number(0x3212) == Some(2),
        primaries: set.array(0x3219),
        transfer: set.array(0x3210),
        equations: set.array(0x321a),
    }
}

fn component(set: &Set) -> Component {
    // A start that is left out is zero, but a negative one cannot be played.
    let start = if set.get(0x1201).is_some() { set.count(0x1201) } else { Some(0) };
    match (set.kind, start, set.count(0x0202)) {
        (SOURCE_CLIP, Some(start), duration) => Component::Clip {
            package: Umid(set.array(0x1101).unwrap_or_default()),
            track: set.number(0x1102).unwrap_or(0) as u32,
            start,
            duration,
        },
        (FILLER, _, Some(duration)) => Component::Filler(duration),
        _ => Component::Unknown,
    }
}

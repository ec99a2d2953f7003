//! Header metadata: a primer and a tree of sets.

use super::coding::*;

pub const SUB_DESCRIPTORS: u16 = 0xfff0;
pub const RESOURCE_ID: u16 = 0xfff1;
pub const MEDIA_TYPE: u16 = 0xfff2;
pub const CONTEXT_ID: u16 = 0xfff3;
pub const KEY_ID: u16 = 0xfff4;
pub const MIC_ALGORITHM: u16 = 0xfff5;
/// The TrackID of the one essence track in a file package.
pub const TRACK_ID: u32 = 2;

/// A set's InstanceUID.
pub type Reference = Vec<u8>;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Picture = 1,
    Sound = 2,
    Data = 3,
}

impl Kind {
    fn definition(self) -> Vec<u8> {
        label(&format!("04010101 01030202 {:02x}000000", self as u8))
    }
}

#[derive(Clone, Copy)]
pub enum Segment {
    /// The source file's number, a start and a duration. Number 0 is no source.
    Clip(u32, u64, u64),
    Filler(u64),
}

#[derive(Clone)]
pub struct Track {
    pub kind: Kind,
    pub rate: Rate,
    pub number: u32,
    pub origin: u64,
    pub segments: Vec<Segment>,
}

impl Track {
    pub fn new(kind: Kind, rate: Rate, segments: &[Segment]) -> Self {
        Self { kind, rate, number: 0, origin: 0, segments: segments.into() }
    }
}

#[derive(Default)]
pub struct Header {
    sets: Vec<Vec<u8>>,
}

impl Header {
    pub fn set(&mut self, kind: u8, mut items: Items) -> Reference {
        let instance = (self.sets.len() as u128 + 1).to_be_bytes().to_vec();
        items.insert(0, (0x3c0a, instance.clone()));
        self.sets.push(local_set(&label(&format!("02530101 0d010101 0101{kind:02x}00")), &items));
        instance
    }

    /// Adds a set that has its key already.
    pub fn add(&mut self, set: Vec<u8>) {
        self.sets.push(set);
    }

    pub fn track(&mut self, id: u32, track: &Track) -> Reference {
        let (definition, mut total) = ((0x0201, track.kind.definition()), 0_u64);
        let component = |segment: &Segment| {
            let (Segment::Clip(.., duration) | Segment::Filler(duration)) = *segment;
            total = total.saturating_add(duration);
            let mut items = vec![definition.clone(), (0x0202, be64(duration))];
            let Segment::Clip(source, start, _) = *segment else { return self.set(0x09, items) };
            let (package, id) =
                if source == 0 { (vec![0; 32], 0) } else { (umid(source), TRACK_ID) };
            items.extend([(0x1201, be64(start)), (0x1101, package), (0x1102, be32(id))]);
            self.set(0x11, items)
        };
        let components: Vec<_> = track.segments.iter().map(component).collect();
        let sequence = vec![definition, (0x0202, be64(total)), (0x1001, batch(&components))];
        self.timeline(id, track.number, track.rate, track.origin, sequence)
    }

    /// A timecode track that starts at ten hours.
    pub fn timecode(&mut self, rate: Rate, duration: u64) -> Reference {
        let base = rate.0.div_ceil(rate.1);
        let common = vec![(0x0201, label("04010101 01030201 01000000")), (0x0202, be64(duration))];
        let own = vec![
            (0x1501, be64(36_000 * u64::from(base))),
            (0x1502, (base as u16).to_be_bytes().into()),
            (0x1503, vec![0]),
        ];
        let component = self.set(0x14, [common.clone(), own].concat());
        self.timeline(1, 0, rate, 0, [common, vec![(0x1001, batch(&[component]))]].concat())
    }

    fn timeline(&mut self, id: u32, number: u32, rate: Rate, origin: u64, run: Items) -> Reference {
        let sequence = self.set(0x0f, run);
        let items = vec![
            (0x4801, be32(id)),
            (0x4804, be32(number)),
            (0x4b01, rational(rate)),
            (0x4b02, be64(origin)),
            (0x4803, sequence),
        ];
        self.set(0x3b, items)
    }

    /// A source package if it has a descriptor, else a material package.
    pub fn package(
        &mut self,
        number: u32,
        tracks: &[Reference],
        descriptor: Option<Reference>,
    ) -> Reference {
        let kind = if descriptor.is_some() { 0x37 } else { 0x36 };
        let mut items = vec![(0x4401, umid(number)), (0x4403, batch(tracks))];
        items.extend(descriptor.map(|descriptor| (0x4701, descriptor)));
        self.set(kind, items)
    }

    /// The first of `packages` is the primary one.
    pub fn finish(mut self, packages: &[Reference], data: &[Reference], pattern: &[u8]) -> Vec<u8> {
        let storage = self.set(0x18, vec![(0x1901, batch(packages)), (0x1902, batch(data))]);
        self.set(
            0x2f,
            vec![(0x3b03, storage), (0x3b08, packages[0].clone()), (0x3b09, pattern.into())],
        );
        self.sets.rotate_right(1);
        let dynamic = [
            (SUB_DESCRIPTORS, "01010109 06010104 06100000"),
            (RESOURCE_ID, "0101010c 01011513 00000000"),
            (MEDIA_TYPE, "01010107 04090201 00000000"),
            (CONTEXT_ID, "01010109 01011511 00000000"),
            (KEY_ID, "01010109 02090301 02000000"),
            (MIC_ALGORITHM, "01010109 02090302 01000000"),
        ];
        let items = dynamic.map(|(tag, name)| [tag.to_be_bytes().into(), label(name)].concat());
        [klv(&label("02050101 0d010201 01050100"), &batch(&items)), self.sets.concat()].concat()
    }
}

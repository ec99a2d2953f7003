//! An OP1a file with one essence track, laid out in any of the ways that writers use.

use std::fs::File;
use std::io::{BufWriter, Cursor, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::coding::*;
use super::encryption::Encryption;
use super::header::*;
use super::{codestream, pattern};

const BODY_SID: u32 = 1;
/// A local set's 16-bit lengths allow few more.
const ENTRIES_IN_A_SEGMENT: usize = 5000;

#[derive(Clone)]
pub enum Coding {
    /// At 48 kHz.
    Pcm {
        channels: u32,
        bits: u32,
    },
    Jpeg2000,
    /// Left and right frames alternate.
    Stereoscopic,
    Mpeg2,
    /// With the number, media type and bytes of each resource.
    TimedText(Vec<(u32, &'static str, Vec<u8>)>),
    ProRes,
    /// A picture with this coding label, from its fifth byte on, under the keys of MPEG.
    Labelled(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Index {
    None,
    Constant,
    Variable,
}

#[derive(Clone)]
pub struct TrackFile {
    /// It gives the file package's UMID.
    pub number: u32,
    pub coding: Coding,
    pub rate: Rate,
    pub origin: u64,
    /// The elements' values.
    pub frames: Vec<Vec<u8>>,
    pub is_clip_wrapped: bool,
    /// Zeros at the start of a clip, left as a hole in the file.
    pub hole: u64,
    pub index: Index,
    pub frames_in_a_partition: usize,
    /// The frames that are followed by fill.
    pub padded: Vec<usize>,
    /// The frames whose length is written in nine bytes rather than four.
    pub long_lengths: Vec<usize>,
    pub run_in: usize,
    pub has_random_index: bool,
    /// The header is open and has no durations; the footer has the final metadata.
    pub closes_in_footer: bool,
    pub encryption: Option<Encryption>,
}

impl TrackFile {
    pub fn new(number: u32, coding: Coding, frames: Vec<Vec<u8>>) -> Self {
        Self {
            number,
            coding,
            rate: (24, 1),
            origin: 0,
            frames,
            is_clip_wrapped: false,
            hole: 0,
            index: Index::Variable,
            frames_in_a_partition: usize::MAX,
            padded: Vec::new(),
            long_lengths: Vec::new(),
            run_in: 0,
            has_random_index: true,
            closes_in_footer: false,
            encryption: None,
        }
    }

    /// JPEG 2000 frames, each a little longer than `size`, and no two alike.
    pub fn picture(number: u32, count: u32, size: usize) -> Self {
        let frame = |at: u32| codestream(&pattern(number << 20 | at, size + at as usize * 7 % 61));
        Self::new(number, Coding::Jpeg2000, (0..count).map(frame).collect())
    }

    /// Frame-wrapped 16-bit stereo: 8000 bytes a frame.
    pub fn sound(number: u32, count: u32) -> Self {
        let frames = (0..count).map(|at| pattern(number << 20 | at, 8000)).collect();
        let coding = Coding::Pcm { channels: 2, bits: 16 };
        Self { index: Index::Constant, ..Self::new(number, coding, frames) }
    }

    /// Clip-wrapped 16-bit stereo, whose edit unit is a sample.
    pub fn sound_clip(number: u32, samples: usize) -> Self {
        let frames = vec![pattern(number, samples * 4)];
        Self { rate: (48_000, 1), is_clip_wrapped: true, frames, ..Self::sound(number, 0) }
    }

    pub fn essence(&self) -> Vec<u8> {
        self.frames.concat()
    }

    pub fn kind(&self) -> Kind {
        match self.coding {
            Coding::Pcm { .. } => Kind::Sound,
            Coding::TimedText(_) => Kind::Data,
            _ => Kind::Picture,
        }
    }

    /// In edit units.
    pub fn duration(&self) -> u64 {
        match self.block() {
            Some(block) if self.is_clip_wrapped => self.clip_len() / u64::from(block),
            _ => (self.frames.len() / self.elements_in_a_unit()) as u64,
        }
    }

    fn block(&self) -> Option<u32> {
        let Coding::Pcm { channels, bits } = self.coding else { return None };
        Some(channels * bits.div_ceil(8))
    }

    fn clip_len(&self) -> u64 {
        self.hole + self.frames.iter().map(|frame| frame.len() as u64).sum::<u64>()
    }

    fn elements_in_a_unit(&self) -> usize {
        if matches!(self.coding, Coding::Stereoscopic) { 2 } else { 1 }
    }

    fn track_number(&self) -> [u8; 4] {
        let (item, element) = match self.coding {
            Coding::Pcm { .. } => (0x16, 0x01),
            Coding::Jpeg2000 | Coding::Stereoscopic => (0x15, 0x08),
            Coding::Mpeg2 | Coding::Labelled(_) => (0x15, 0x05),
            Coding::TimedText(_) => (0x17, 0x0b),
            Coding::ProRes => (0x15, 0x17),
        };
        [item, 1, element + u8::from(self.is_clip_wrapped), 1]
    }

    pub fn element_key(&self) -> Vec<u8> {
        [label("01020101 0d010301"), self.track_number().into()].concat()
    }

    fn container(&self) -> Vec<u8> {
        let wrapping = 1 + u8::from(self.is_clip_wrapped);
        let mapping = match self.coding {
            Coding::Pcm { .. } => [0x06, wrapping, 0],
            Coding::Jpeg2000 | Coding::Stereoscopic => [0x0c, wrapping, 0],
            Coding::Mpeg2 | Coding::Labelled(_) => [0x04, 0x60, wrapping],
            Coding::TimedText(_) => [0x13, 1, 1],
            Coding::ProRes => [0x1c, 1, 0],
        };
        [label("04010107 0d010301 02"), mapping.into()].concat()
    }

    fn descriptor(&self, header: &mut Header, locator: Option<&str>) -> Reference {
        let sample_rate = (self.rate.0 * self.elements_in_a_unit() as u32, self.rate.1);
        let mut items = vec![
            (0x3001, rational(sample_rate)),
            (0x3002, be64(self.duration())),
            (0x3004, self.container()),
            (0x3006, be32(TRACK_ID)),
        ];
        let locator = locator.map(|url| header.set(0x32, vec![(0x4001, text(url))]));
        items.extend(locator.map(|locator| (0x2f01, batch(&[locator]))));
        let picture = |coding: &str| {
            let coding = label(&format!("04010107 04010202 {coding}"));
            vec![(0x3203, be32(64)), (0x3202, be32(36)), (0x320c, vec![0]), (0x3201, coding)]
        };
        let (kind, own) = match &self.coding {
            &Coding::Pcm { channels, bits } => {
                let block = self.block().unwrap();
                let own = vec![
                    (0x3d03, rational((48_000, 1))),
                    (0x3d07, be32(channels)),
                    (0x3d01, be32(bits)),
                    (0x3d0a, (block as u16).to_be_bytes().into()),
                    (0x3d09, be32(block * 48_000)),
                ];
                (0x48, own)
            }
            Coding::Jpeg2000 => (0x29, picture("03010100")),
            Coding::Stereoscopic => {
                let sub = header.set(0x63, Vec::new());
                (0x29, [picture("03010100"), vec![(SUB_DESCRIPTORS, batch(&[sub]))]].concat())
            }
            Coding::Mpeg2 => (0x51, picture("01011100")),
            Coding::ProRes => (0x28, picture("03060300")),
            Coding::Labelled(coding) => (0x28, picture(coding)),
            Coding::TimedText(resources) => {
                let sub = |&(number, media_type, _): &(u32, &str, _)| {
                    let id = (RESOURCE_ID, umid(number)[16..].into());
                    header
                        .set(0x65, vec![id, (MEDIA_TYPE, text(media_type)), (0x3f07, be32(number))])
                };
                (
                    0x64,
                    vec![(SUB_DESCRIPTORS, batch(&resources.iter().map(sub).collect::<Vec<_>>()))],
                )
            }
        };
        header.set(kind, [items, own].concat())
    }

    /// Its file package, or with a locator the copy of it that a version file holds.
    pub(super) fn file_package(&self, header: &mut Header, locator: Option<&str>) -> Reference {
        let whole = [Segment::Clip(0, 0, self.duration() - self.origin)];
        let track = Track {
            number: u32::from_be_bytes(self.track_number()),
            origin: self.origin,
            ..Track::new(self.kind(), self.rate, &whole)
        };
        let mut tracks = vec![header.track(TRACK_ID, &track)];
        if self.kind() == Kind::Picture {
            tracks.push(header.timecode(self.rate, self.duration()));
        }
        let descriptor = self.descriptor(header, locator);
        header.package(self.number, &tracks, Some(descriptor))
    }

    fn metadata(&self, duration: u64) -> Vec<u8> {
        let mut header = Header::default();
        let file = self.file_package(&mut header, None);
        let whole = Track::new(self.kind(), self.rate, &[Segment::Clip(self.number, 0, duration)]);
        let track = header.track(TRACK_ID, &whole);
        let material = header.package(self.number | 1 << 31, &[track], None);
        let data =
            vec![(0x2701, umid(self.number)), (0x3f06, be32(INDEX_SID)), (0x3f07, be32(BODY_SID))];
        let data = header.set(0x23, data);
        self.encryption.iter().for_each(|it| header.add(it.context()));
        header.finish(&[file, material], &[data], &op1a())
    }

    /// `offsets` are those of the elements in the essence stream, and of its end.
    fn index_segments(&self, offsets: &[u64]) -> Vec<u8> {
        let segment = |start: usize, duration: u64, own: Items| {
            let common = vec![
                (0x3c0a, (1 << 64 | start as u128).to_be_bytes().into()),
                (0x3f0b, rational(self.rate)),
                (0x3f0c, be64(start as u64)),
                (0x3f0d, be64(duration)),
                (0x3f06, be32(INDEX_SID)),
                (0x3f07, be32(BODY_SID)),
            ];
            local_set(&label("02530101 0d010201 01100100"), &[common, own].concat())
        };
        match self.index {
            Index::None => Vec::new(),
            Index::Constant => {
                let sample = self.block().filter(|_| self.is_clip_wrapped);
                let size = sample.unwrap_or(offsets[self.elements_in_a_unit()] as u32);
                segment(0, self.duration(), vec![(0x3f05, be32(size))])
            }
            Index::Variable => {
                let units = offsets[..self.frames.len()].iter().step_by(self.elements_in_a_unit());
                let entries: Vec<_> =
                    units.map(|&offset| [vec![0, 0, 0x80], be64(offset)].concat()).collect();
                let part = |(nth, entries): (usize, &[Vec<u8>])| {
                    let own = vec![(0x3f05, be32(0)), (0x3f0a, batch(entries))];
                    segment(nth * ENTRIES_IN_A_SEGMENT, entries.len() as u64, own)
                };
                entries.chunks(ENTRIES_IN_A_SEGMENT).enumerate().flat_map(part).collect()
            }
        }
    }

    fn write_body(&self, out: &mut Output<impl Write + Seek>) -> Vec<u64> {
        let key =
            self.encryption.as_ref().map_or(self.element_key(), |_| Encryption::triplet_key());
        let mut offsets = vec![0];
        for (place, frame) in self.frames.iter().enumerate() {
            let triplet = self.encryption.as_ref().map(|it| it.triplet(self, place));
            let frame = triplet.as_ref().unwrap_or(frame);
            let offset = offsets[place];
            if place % self.frames_in_a_partition == 0 {
                out.partition([3, 4], |it| (it.body_sid, it.body_offset) = (BODY_SID, offset));
            }
            if self.is_clip_wrapped && place == 0 {
                out.put(&head(&key, self.clip_len(), 8));
                out.skip(self.hole);
            }
            let start = out.offset;
            if !self.is_clip_wrapped {
                let digits = if self.long_lengths.contains(&place) { 8 } else { 3 };
                out.put(&head(&key, frame.len() as u64, digits));
            }
            out.put(frame);
            if self.padded.contains(&place) {
                out.put(&fill(11));
            }
            offsets.push(offset + out.offset - start);
        }
        offsets
    }

    fn write_to(&self, mut file: impl Write + Seek) {
        file.write_all(&vec![b'r'; self.run_in]).unwrap();
        let mut out =
            Output { file, offset: 0, partitions: Vec::new(), container: self.container() };
        let closed = self.metadata(self.duration() - self.origin);
        let (status, first, last) = match self.closes_in_footer {
            true => (1, self.metadata(u64::MAX), closed),
            false => (4, closed, Vec::new()),
        };
        out.partition([2, status], |it| it.header_len = first.len() as u64);
        out.put(&first);
        let index = self.index_segments(&self.write_body(&mut out));
        if let Coding::TimedText(resources) = &self.coding {
            for (number, _, bytes) in resources {
                out.partition([3, 0x11], |it| it.body_sid = *number);
                out.put(&klv(&label("0101010c 0d010509 01000000"), bytes));
            }
        }
        let footer = out.offset;
        out.partition([4, 4], |it| {
            (it.footer, it.header_len, it.index_len) =
                (footer, last.len() as u64, index.len() as u64);
        });
        out.put(&[last, index].concat());
        if self.has_random_index {
            out.put(&random_index(&out.partitions));
        }
        if !self.closes_in_footer {
            out.file.seek(SeekFrom::Start(self.run_in as u64)).unwrap();
            out.put(&Partition { footer, ..out.partitions[0].clone() }.pack());
        }
        out.file.flush().unwrap();
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        self.write_to(&mut bytes);
        bytes.into_inner()
    }

    pub fn write(&self, path: impl AsRef<Path>) -> PathBuf {
        std::fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
        self.write_to(BufWriter::new(File::create(&path).unwrap()));
        path.as_ref().into()
    }
}

fn op1a() -> Vec<u8> {
    label("04010101 0d010201 01010100")
}

struct Output<W> {
    file: W,
    /// From the end of the run-in.
    offset: u64,
    partitions: Vec<Partition>,
    container: Vec<u8>,
}

impl<W: Write + Seek> Output<W> {
    fn put(&mut self, bytes: &[u8]) {
        self.file.write_all(bytes).unwrap();
        self.offset += bytes.len() as u64;
    }

    fn skip(&mut self, len: u64) {
        self.file.seek_relative(len as i64).unwrap();
        self.offset += len;
    }

    fn partition(&mut self, kind: [u8; 2], complete: impl FnOnce(&mut Partition)) {
        let mut partition = Partition {
            kind,
            offset: self.offset,
            previous: self.partitions.last().map_or(0, |last| last.offset),
            pattern: op1a(),
            containers: vec![self.container.clone()],
            ..Partition::default()
        };
        complete(&mut partition);
        self.put(&partition.pack());
        self.partitions.push(partition);
    }
}

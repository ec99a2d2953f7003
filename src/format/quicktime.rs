//! Writes a QuickTime movie around essence that stays where it is.
//!
//! A movie is a header, which has the size and place of every sample, and then the samples. Each
//! track's are grouped in chunks of half a second, and the chunks of all tracks take turns, so that a
//! player reads straight through. Only the header is in memory; the rest is ranges of the sources.

mod atom;
mod tracks;

use std::ops::Range;

use anyhow::{Result, ensure};

use super::LARGEST_FILE;
use crate::storage::{Content, Joiner};
use atom::{Atom, runs, version_for};
pub(crate) use tracks::{Fields, Format, Pace, Picture};

const CHUNKS_A_SECOND: u64 = 2;
/// The most chunks of all tracks together.
const MOST_CHUNKS: usize = 10_000_000;
/// No rotation and no scaling.
const MATRIX: [u32; 9] = [1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30];

struct Chunk {
    /// Its half second of the movie.
    slot: u64,
    samples: u32,
    bytes: Content,
}

pub(crate) struct Track {
    handler: [u8; 4],
    /// The header that its kind of media has.
    header: Atom,
    description: Atom,
    /// The tables of its samples' times and sizes.
    tables: Vec<Atom>,
    chunks: Vec<Chunk>,
    /// Its ticks in a second, and in all its samples.
    scale: u32,
    ticks: u64,
    /// The runs of ticks that are played.
    edits: Vec<Range<u64>>,
    size: (u16, u16),
    is_enabled: bool,
}

impl Track {
    fn new(handler: &[u8; 4], description: Atom, scale: u32, ticks: u64) -> Self {
        Self {
            handler: *handler,
            header: Atom::full(b"nmhd", 0, 0),
            description,
            tables: Vec::new(),
            chunks: Vec::new(),
            scale,
            ticks,
            edits: std::iter::once(0..ticks).collect(),
            size: (0, 0),
            is_enabled: true,
        }
    }

    /// Players leave it out unless they are asked for it.
    pub fn disabled(self) -> Self {
        Self { is_enabled: false, ..self }
    }

    /// So many of its ticks in those of the movie, rounded up so that no sample is cut off.
    fn in_movie(&self, ticks: u64, scale: u32) -> u64 {
        (u128::from(ticks) * u128::from(scale)).div_ceil(self.scale.into()) as u64
    }

    fn duration(&self, scale: u32) -> u64 {
        self.edits.iter().map(|edit| self.in_movie(edit.end - edit.start, scale)).sum()
    }

    fn edit_list(&self, scale: u32) -> Option<Atom> {
        let version = version_for(self.duration(scale).max(self.ticks));
        let add = |list: Atom, edit: &Range<u64>| {
            list.time(version, self.in_movie(edit.end - edit.start, scale))
                .time(version, edit.start)
                .u32(1 << 16)
        };
        let list = Atom::full(b"elst", version, 0).u32(self.edits.len() as u32);
        let is_whole = matches!(&self.edits[..], [only] if *only == (0..self.ticks));
        (!is_whole).then(|| Atom::new(b"edts").child(self.edits.iter().fold(list, add)))
    }

    /// `offsets` are those of its chunks in the file.
    fn atom(self, id: u32, scale: u32, references: Option<Atom>, offsets: &[u64]) -> Atom {
        let (duration, edits) = (self.duration(scale), self.edit_list(scale));
        let version = version_for(duration);
        let header = Atom::full(b"tkhd", version, 2 | u32::from(self.is_enabled))
            .time(version, 0)
            .time(version, 0);
        let volume = if &self.handler == b"soun" { 0x100 } else { 0 };
        let header = header
            .words([id, 0])
            .time(version, duration)
            .zeros(12)
            .u16(volume)
            .u16(0)
            .words(MATRIX);
        let header = header.u16(self.size.0).u16(0).u16(self.size.1).u16(0);

        let mut first = 1;
        let run = |[chunks, samples]: [u32; 2]| {
            first += chunks;
            [first - chunks, samples, 1]
        };
        let chunking: Vec<_> =
            runs(self.chunks.iter().map(|it| it.samples)).into_iter().map(run).collect();
        let places = Atom::full(b"co64", 0, 0).u32(offsets.len() as u32);
        let samples = Atom::new(b"stbl")
            .child(Atom::full(b"stsd", 0, 0).u32(1).child(self.description))
            .children(self.tables)
            .child(Atom::table(b"stsc", &chunking))
            .child(offsets.iter().copied().fold(places, Atom::u64));

        let handler = |role: &[u8; 4], kind: &[u8; 4]| {
            Atom::full(b"hdlr", 0, 0).bytes(role).bytes(kind).zeros(13)
        };
        // The flag says that the samples are in this same file.
        let data = Atom::full(b"dref", 0, 0).u32(1).child(Atom::full(b"alis", 0, 1));
        let information =
            [self.header, handler(b"dhlr", b"alis"), Atom::new(b"dinf").child(data), samples];
        let version = version_for(self.ticks);
        let times =
            Atom::full(b"mdhd", version, 0).time(version, 0).time(version, 0).u32(self.scale);
        let no_language = 0x7fff;
        let media = Atom::new(b"mdia")
            .child(times.time(version, self.ticks).u16(no_language).u16(0))
            .child(handler(b"mhlr", &self.handler))
            .child(Atom::new(b"minf").children(information));
        Atom::new(b"trak").child(header).children(edits).children(references).child(media)
    }
}

/// The movie of some tracks. The first one sets its time scale, and is tied to any timecode and chapters.
pub(crate) fn movie(tracks: Vec<Track>) -> Result<Content> {
    let scale = tracks.first().map_or(1, |track| track.scale);
    let duration = tracks.iter().map(|track| track.duration(scale)).max().unwrap_or(0);
    let (samples, offsets) = interleave(&tracks)?;
    let reference = |kind: &[u8; 4], handler: &[u8; 4]| {
        let place = tracks.iter().position(|track| &track.handler == handler)?;
        Some(Atom::new(kind).u32(place as u32 + 1))
    };
    let references: Vec<_> =
        [reference(b"tmcd", b"tmcd"), reference(b"chap", b"text")].into_iter().flatten().collect();
    let mut references = (!references.is_empty()).then(|| Atom::new(b"tref").children(references));

    let version = version_for(duration);
    let header = Atom::full(b"mvhd", version, 0)
        .time(version, 0)
        .time(version, 0)
        .u32(scale)
        .time(version, duration);
    let header = header
        .u32(1 << 16)
        .u16(0x100)
        .zeros(10)
        .words(MATRIX)
        .zeros(24)
        .u32(tracks.len() as u32 + 1);
    let mut atoms = vec![header.finish()];
    for ((id, track), offsets) in (1..).zip(tracks).zip(&offsets) {
        atoms.push(track.atom(id, scale, references.take(), offsets).finish());
    }
    let kind = Atom::new(b"ftyp").bytes(b"qt  ").u32(0x200).bytes(b"qt  ").finish();
    let samples_head =
        [&1_u32.to_be_bytes()[..], b"mdat", &(16 + samples.len()).to_be_bytes()].concat();
    // The header's length is known only now. A track ends with its offsets, which move by as much.
    let len = kind.len() + 8 + atoms.iter().map(Vec::len).sum::<usize>() + samples_head.len();
    ensure!(len < 1 << 31, "its header would pass the limit of 2 GiB");
    for (track, offsets) in atoms[1..].iter_mut().zip(&offsets) {
        for offset in track.as_rchunks_mut().1.iter_mut().rev().take(offsets.len()) {
            *offset = (u64::from_be_bytes(*offset) + len as u64).to_be_bytes();
        }
    }
    let contents = atoms.iter().fold(Atom::new(b"moov"), |all, atom| all.bytes(atom)).finish();
    Ok(samples.finish_after(&Content::memory([kind, contents, samples_head].concat())))
}

/// All the chunks in the order of their times, and for each track where its own are among them.
fn interleave(tracks: &[Track]) -> Result<(Joiner, Vec<Vec<u64>>)> {
    let count: usize = tracks.iter().map(|track| track.chunks.len()).sum();
    ensure!(count <= MOST_CHUNKS, "it passes the limit of {MOST_CHUNKS} chunks");
    let mut chunks = Vec::with_capacity(count);
    for (nth, track) in tracks.iter().enumerate() {
        chunks.extend(track.chunks.iter().map(|chunk| (nth, chunk)));
    }
    // Players read the timecode and the chapters when they open it, so those go beside the header.
    let is_media = |nth: usize| matches!(&tracks[nth].handler, b"vide" | b"soun");
    chunks.sort_by_key(|&(nth, chunk)| (is_media(nth), chunk.slot));
    let (mut samples, mut offsets) = (Joiner::default(), vec![Vec::new(); tracks.len()]);
    for (nth, chunk) in chunks {
        offsets[nth].push(samples.len());
        samples.push(&chunk.bytes);
    }
    ensure!(samples.len() <= LARGEST_FILE, "it would pass the limit of 1 PiB");
    Ok((samples, offsets))
}

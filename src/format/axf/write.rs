//! Writes an object, spanned if need be, reading each file once and holding none in memory.
//!
//! Every length is known beforehand, so the header has all positions; it is written last, into the
//! space left for it, so that it has all checksums too. Either end alone then describes the object.
//! In a spanned object, positions count as if it were not spanned.

mod structures;

use std::ffi::OsString;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use uuid::Uuid;

use super::container::{Kind, LARGEST_CHUNK};
use super::describe::span_point::MOST_FRAGMENTS;
use crate::digest::{Algorithm, Digest, Hasher};
use crate::storage::{Access, Aside, Content, Existing, Folder, Staged};
use crate::tree::Meta;
use structures::{Side, SpanPoint, Structures};

const BLOCK: usize = 1 << 20;

/// The algorithms of §10.21.1.3 with their names there, and whether a container may use each.
pub(crate) const CHECKSUMS: [(Algorithm, &str, bool); 11] = [
    (Algorithm::Crc32, "CRC32", false),
    (Algorithm::Crc64, "CRC64", true),
    (Algorithm::Md4, "MD4", false),
    (Algorithm::Md5, "MD5", true),
    (Algorithm::Sha1, "SHA-1", true),
    (Algorithm::Sha224, "SHA-224", true),
    (Algorithm::Sha256, "SHA-256", true),
    (Algorithm::Sha384, "SHA-384", true),
    (Algorithm::Sha512, "SHA-512", true),
    (Algorithm::Sha512_224, "SHA-512/224", false),
    (Algorithm::Sha512_256, "SHA-512/256", false),
];

pub(crate) struct Plan {
    pub name: String,
    pub description: Option<String>,
    pub chunk: u64,
    pub checksums: Vec<Algorithm>,
    /// The most bytes in one fragment.
    pub span: Option<u64>,
    /// The Collected Set to add to, and the sequence number to take.
    pub follows: Option<(Uuid, u64)>,
    /// Each Generic Metadata Container's description, media type and payload.
    pub metadata: Vec<(String, &'static str, Content)>,
    /// The File Tree in index order (§10.10.1.2), starting with the root folder.
    pub items: Vec<Item>,
}

pub(crate) struct Item {
    /// As a FilePath gives it; empty for the root.
    pub path: String,
    pub kind: ItemKind,
    pub change: Change,
    pub meta: Meta,
}

pub(crate) enum ItemKind {
    Folder,
    File(Content),
    Link(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Add,
    Replace,
    Delete,
}

impl Item {
    /// Its length in the payload, if it has a place there.
    fn stored_len(&self, chunk: u64) -> Option<u64> {
        match &self.kind {
            _ if self.change == Change::Delete => None,
            ItemKind::Folder => None,
            ItemKind::File(content) => Some(content.len()),
            ItemKind::Link(_) => Some(chunk),
        }
    }
}

/// Counts what passes through it, and hashes it.
struct Tally<W> {
    inner: W,
    len: u64,
    hashers: Vec<Hasher>,
}

impl<W: Write> Write for Tally<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write_all(bytes)?;
        self.hashers.iter_mut().for_each(|hasher| hasher.update(bytes));
        self.len += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

fn zeros(out: &mut dyn Write, len: u64) -> io::Result<()> {
    io::copy(&mut io::repeat(0).take(len), out).map(drop)
}

/// The lengths that decide where a file must span.
struct Room {
    fragment: u64,
    /// Of a Fragment Footer, at most.
    link_len: u64,
    /// Of what must share a fragment with the file's last chunk.
    after: u64,
}

struct Writer<'a> {
    structures: Structures<'a>,
    folder: &'a Folder,
    name_of: &'a dyn Fn(Option<u64>) -> OsString,
    progress: &'a dyn Fn(u64),
    out: Tally<BufWriter<Staged>>,
    buffer: Vec<u8>,
    done: Vec<Aside>,
}

/// Writes the object into `folder`, and gives the names of its files. `name_of` names a fragment
/// by its number, or the whole object. `progress` is told of each run of bytes copied.
pub(crate) fn write(
    plan: &Plan,
    folder: &Folder,
    name_of: &dyn Fn(Option<u64>) -> OsString,
    existing: Existing,
    progress: &dyn Fn(u64),
) -> Result<Vec<OsString>> {
    ensure!(
        (1..=LARGEST_CHUNK).contains(&plan.chunk),
        "the chunk size must be from 1 byte to 4 GiB"
    );
    let structures = Structures::new(plan, Uuid::new_v4(), Timestamp::now())?;
    let span = plan.span.filter(|&span| span < structures.total_len);
    let out = open(folder, &name_of(span.map(|_| 1)), structures.header_len)?;
    let buffer = vec![0; BLOCK];
    let mut writer =
        Writer { structures, folder, name_of, progress, out, buffer, done: Vec::new() };
    writer.write_payload(span)?;

    let Writer { structures, out, mut done, .. } = writer;
    done.push(close(out)?);
    for fragment in &done {
        let mut file = BufWriter::new(fragment.reopen()?);
        structures.write_end(&mut file, Kind::Header)?;
        file.into_inner()?.sync_all()?;
    }
    let names: Vec<_> =
        (1..=done.len() as u64).map(|number| name_of(span.map(|_| number))).collect();
    for name in names.iter().filter(|_| existing == Existing::Keep) {
        let path = folder.path().join(name);
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists; use --overwrite to replace it",
            path.display()
        );
    }
    done.into_iter()
        .zip(&names)
        .try_for_each(|(fragment, name)| fragment.commit(name, existing))?;
    folder.sync()?;
    Ok(names)
}

/// Starts a fragment, leaving room for its header.
fn open(folder: &Folder, name: &OsString, header_len: u64) -> Result<Tally<BufWriter<Staged>>> {
    let staged = folder.stage(name)?;
    staged.file().seek(SeekFrom::Start(header_len))?;
    Ok(Tally {
        inner: BufWriter::with_capacity(BLOCK, staged),
        len: header_len,
        hashers: Vec::new(),
    })
}

fn close(out: Tally<BufWriter<Staged>>) -> Result<Aside> {
    out.inner.into_inner().map_err(io::IntoInnerError::into_error)?.set_aside()
}

impl Writer<'_> {
    /// Writes everything after the first header, by the rules of §8.4.
    fn write_payload(&mut self, span: Option<u64>) -> Result<()> {
        let plan = self.structures.plan;
        let stored: Vec<_> = (plan.items.iter().enumerate())
            .filter_map(|(place, it)| Some((place, it.stored_len(plan.chunk)?)))
            .collect();
        let link_len = self.structures.longest_link(&self.label(MOST_FRAGMENTS))?;
        let least = self.structures.least_span(link_len);
        let room = span.map_or(u64::MAX, |span| span - span % plan.chunk);
        ensure!(
            room >= least && (span.is_none() || !stored.is_empty()),
            "each fragment of this object needs at least {least} bytes; give a larger --span"
        );

        self.structures.write_opening(&mut self.out)?;
        for (rank, &(place, len)) in stored.iter().enumerate() {
            // A File Footer stays with the last byte of its file, and the Object Footer with the last file.
            let is_last = rank + 1 == stored.len();
            let after = if is_last { self.structures.closing_len } else { link_len };
            let after = after + self.structures.footer_lens[place];
            self.write_file(place, len, Room { fragment: room, link_len, after })?;
        }
        self.structures.write_closing(&mut self.out)
    }

    /// Writes a file and its footer, starting new fragments as need be.
    fn write_file(&mut self, place: usize, len: u64, room: Room) -> Result<()> {
        let plan = self.structures.plan;
        let Item { path, kind, .. } = &plan.items[place];
        let content = match kind {
            ItemKind::File(content) => content.clone(),
            _ => Content::repeat(0, len),
        };
        let before = content.stamp()?;
        let mut hashers: Vec<_> = plan.checksums.iter().map(|&it| Hasher::new(it)).collect();
        let mut done = 0;
        loop {
            let left = (len - done).next_multiple_of(plan.chunk);
            let free = room.fragment - self.out.len;
            let fits = left + room.after <= free;
            // A file that spans keeps at least one chunk to go with its File Footer.
            let most = left.saturating_sub(plan.chunk).min(free.saturating_sub(room.link_len));
            let end = if fits { len } else { done + most };
            self.copy(&content, done..end, &mut hashers).with_context(|| path.clone())?;
            done = end;
            if fits {
                break;
            }
            self.next_fragment(place, done)?;
        }
        let unchanged = content.stamp()?.version == before.version && before.len == len;
        ensure!(unchanged, "{path} changed while it was being packed; nothing was written");
        zeros(&mut self.out, len.next_multiple_of(plan.chunk) - len)?;
        let digests: Vec<Digest> = hashers.into_iter().map(Hasher::finish).collect();
        self.structures.record(place, &digests);
        self.structures.write_file_footer(&mut self.out, place)
    }

    fn copy(&mut self, content: &Content, range: Range<u64>, hashers: &mut [Hasher]) -> Result<()> {
        for at in range.clone().step_by(BLOCK) {
            let block = &mut self.buffer[..(range.end - at).min(BLOCK as u64) as usize];
            content.read_at(block, at, Access::Serve)?;
            hashers.iter_mut().for_each(|hasher| hasher.update(block));
            self.out.write_all(block).context("it cannot be written to the object")?;
            (self.progress)(block.len() as u64);
        }
        Ok(())
    }

    /// A fragment's file name stands in for its medium's label, so that an absent one can be named.
    fn label(&self, number: u64) -> String {
        (self.name_of)(Some(number)).to_string_lossy().into_owned()
    }

    fn next_fragment(&mut self, place: usize, offset: u64) -> Result<()> {
        let number = self.done.len() as u64 + 1;
        ensure!(
            number < MOST_FRAGMENTS,
            "the object would pass the limit of {MOST_FRAGMENTS} fragments; give a larger --span"
        );
        let point = SpanPoint { pair: Uuid::new_v4(), place, offset };
        let position = self.out.len / self.structures.plan.chunk;
        let previous = if number > 1 { self.label(number - 1) } else { String::new() };
        let (own, next) = (self.label(number), self.label(number + 1));
        let footer = Side::Footer { previous: &previous, next: &next, position };
        self.structures.write_link(&mut self.out, &point, number, footer)?;
        let next =
            open(self.folder, &(self.name_of)(Some(number + 1)), self.structures.header_len)?;
        self.done.push(close(std::mem::replace(&mut self.out, next))?);
        self.structures.write_link(
            &mut self.out,
            &point,
            number + 1,
            Side::Header { previous: &own },
        )
    }
}

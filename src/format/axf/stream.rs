//! Reads an object or a whole medium from a stream, in one pass.
//!
//! Nothing is decided on the way. Every container that goes by is kept in a `Spool`, whoever's it is,
//! and the bytes between containers are stored or hashed. When the stream has ended, the spool is opened
//! as any image is, so the same evidence gives the same folders and the same errors.

mod hashing;

use std::ops::Range;

use anyhow::Result;

use super::container::{Container, LONGEST_HEAD, Outline, TRAILER};
use crate::format::xml::LARGEST_DOCUMENT;
use crate::storage::{Spool, Stream};
use hashing::Hashing;

/// So much of the start is kept, for a label and its padding.
const LEAD: u64 = 1 << 20;
/// How many containers may have begun and not ended. Only damage or chance makes it more than one.
const MOST_BEGUN: usize = 64;

struct Splitter<'a> {
    spool: &'a Spool,
    position: u64,
    /// The ranges ahead that may be parts of containers.
    wanted: Vec<Range<u64>>,
    /// The start of each container that has begun, with an end that it may have.
    begun: Vec<(u64, u64)>,
    hashing: Option<Hashing>,
}

/// `advance` is told of each run of bytes.
pub(crate) fn read_stream(stream: &mut Stream, spool: &Spool, advance: &dyn Fn(u64)) -> Result<()> {
    let hashing = (!spool.keeps_pieces()).then(Hashing::default);
    let mut splitter = Splitter {
        spool,
        position: 0,
        wanted: Vec::from([0..LEAD; 1]),
        begun: Vec::new(),
        hashing,
    };
    let mut window = Vec::new();
    loop {
        let block = stream.next_block();
        advance(block.len() as u64);
        window.extend_from_slice(block);
        if block.is_empty() {
            return splitter.take(&window, window.len());
        }
        // The rest is held back, so that a container's first fields are never cut in two.
        if window.len() >= 8 * LONGEST_HEAD {
            let len = window.len() - LONGEST_HEAD;
            splitter.take(&window, len)?;
            window.drain(..len);
        }
    }
}

impl Splitter<'_> {
    /// Takes in the first `len` bytes of `window`.
    fn take(&mut self, window: &[u8], len: usize) -> Result<()> {
        let mut done = 0;
        for hit in memchr::memmem::find_iter(window, b"AXF_").take_while(|&hit| hit < len) {
            self.pass(&window[done..hit])?;
            self.begin(&window[hit..]);
            done = hit;
        }
        self.pass(&window[done..len])
    }

    /// Notes what may be the start of a container.
    fn begin(&mut self, head: &[u8]) {
        let start = self.position;
        // A container repeats its identifier near its end.
        let is_tail = self.begun.iter().any(|&(_, end)| end - 48 == start);
        if is_tail || !Outline::may_start(head) || self.begun.len() >= MOST_BEGUN {
            return;
        }
        // What is left of a container is evidence too.
        self.wanted.push(start..start + 256);
        if let Some(outline) = Outline::of(head).filter(|it| it.payload_len <= LARGEST_DOCUMENT) {
            self.wanted.push(start..start + outline.payload_offset + outline.payload_len);
            for end in outline.lengths().map(|len| start + len) {
                self.wanted.push(end - TRAILER..end);
                self.begun.push((start, end));
            }
        }
    }

    /// Passes bytes on, stopping wherever something is to change.
    fn pass(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let at = self.position;
            let edges = self.wanted.iter().flat_map(|range| [range.start, range.end]);
            let next = edges.filter(|&edge| edge > at).min().unwrap_or(u64::MAX);
            let (part, rest) = bytes.split_at((next - at).min(bytes.len() as u64) as usize);
            self.spool.push(part, self.wanted.iter().any(|range| range.contains(&at)))?;
            self.hashing.iter_mut().for_each(|hashing| hashing.feed(part));
            (self.position, bytes) = (at + part.len() as u64, rest);
            self.end_containers();
        }
        Ok(())
    }

    fn end_containers(&mut self) {
        let at = self.position;
        self.wanted.retain(|range| range.end > at);
        let ended: Vec<_> = self.begun.extract_if(.., |it| it.1 == at).collect();
        if ended.is_empty() {
            return;
        }
        let source = self.spool.content();
        let mut found = ended.iter().filter_map(|&(start, _)| Container::read(&source, start));
        if let Some(container) = found.find(|container| container.end == at) {
            self.spool.cut();
            self.hashing.iter_mut().for_each(|it| it.meet(&container, &source, self.spool));
        }
    }
}

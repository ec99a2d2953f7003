//! KLV packets (ST 336), of which an MXF file is one unbroken chain after any run-in.

use anyhow::{Context, Result, bail, ensure};

use crate::storage::{Access, Content};

const PREFIX: [u8; 4] = [0x06, 0x0e, 0x2b, 0x34];
/// The start of every partition pack's key, which run-in never contains (ST 377-1 §6.5).
const PARTITION: [u8; 11] = [0x06, 0x0e, 0x2b, 0x34, 0x02, 0x05, 0x01, 0x01, 0x0d, 0x01, 0x02];
pub(super) const LONGEST_RUN_IN: usize = 65_535;
/// A key, and a length in its longest form.
pub(super) const LONGEST_HEAD: usize = 25;

/// The last four bytes of an essence element's key: item type, count, element type and number.
pub(super) type TrackNumber = [u8; 4];

/// What encrypted triplets have in its place, whatever their track.
pub(super) const TRIPLET: TrackNumber = [0x02, 0x7e, 0x01, 0x00];
/// The kind that is given to a Cryptographic Context, whose key is not of the structural sets' form.
pub(super) const CRYPTO_CONTEXT: u8 = 0xff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(pub [u8; 16]);

impl Key {
    /// Whether bytes 4 to 6 and those from 8 on begin as given. Byte 7 is a registry's version.
    fn is(&self, class: [u8; 3], rest: &[u8]) -> bool {
        self.0[4..7] == class && self.0[8..].starts_with(rest)
    }

    pub fn is_fill(&self) -> bool {
        self.is([1, 1, 1], &[0x03, 0x01, 0x02, 0x10, 0x01])
    }

    fn pack_kind(&self) -> Option<u8> {
        self.is([2, 5, 1], &[0x0d, 0x01, 0x02, 0x01, 0x01]).then_some(self.0[13])
    }

    pub fn is_partition(&self) -> bool {
        matches!(self.pack_kind(), Some(2..=4))
    }

    pub fn is_primer(&self) -> bool {
        self.pack_kind() == Some(5)
    }

    pub fn is_random_index(&self) -> bool {
        self.pack_kind() == Some(0x11)
    }

    pub fn is_index_segment(&self) -> bool {
        self.is([2, 0x53, 1], &[0x0d, 0x01, 0x02, 0x01, 0x01, 0x10])
    }

    /// The type byte of a structural metadata set.
    pub fn set_kind(&self) -> Option<u8> {
        let is_context = self.is([2, 0x53, 1], &[0x0d, 0x01, 0x04, 0x01, 0x02, 0x02]);
        let is_structural = self.is([2, 0x53, 1], &[0x0d, 0x01, 0x01, 0x01, 0x01, 0x01]);
        is_structural.then_some(self.0[14]).or(is_context.then_some(CRYPTO_CONTEXT))
    }

    /// The track number of an essence element: the generic container's, Avid's or an encrypted one.
    pub fn element(&self) -> Option<TrackNumber> {
        let is_plain = [[0x0d, 1, 3, 1], [0x0e, 4, 3, 1]].iter().any(|it| self.is([1, 2, 1], it));
        let number = is_plain.then(|| [self.0[12], self.0[13], self.0[14], self.0[15]]);
        number.or(self.is_encrypted().then_some(TRIPLET))
    }

    /// Any essence element, a vendor's private ones included.
    pub fn is_essence(&self) -> bool {
        self.is([1, 2, 1], &[])
    }

    pub fn is_encrypted(&self) -> bool {
        self.is([2, 4, 1], &[0x0d, 0x01, 0x03, 0x01, 0x02, 0x7e])
    }

    pub fn is_generic_data(&self) -> bool {
        self.is([1, 1, 1], &[0x0d, 0x01, 0x05])
    }
}

#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub key: Key,
    pub offset: u64,
    pub value_offset: u64,
    pub len: u64,
}

impl Packet {
    pub fn end(&self) -> u64 {
        self.value_offset + self.len
    }

    /// The packet whose first bytes are `head`; `None` if more of them are needed.
    pub fn parse(head: &[u8], offset: u64) -> Result<Option<Self>> {
        ensure!(
            PREFIX.starts_with(&head[..head.len().min(4)]),
            "there is no KLV key at byte {offset}"
        );
        let Some((&key, [first, rest @ ..])) = head.split_first_chunk() else { return Ok(None) };
        let (len, digits) = match usize::from(*first) {
            short @ ..=0x7f => (short as u64, 0),
            long @ 0x81..=0x88 => {
                let Some(digits) = rest.get(..long - 0x80) else { return Ok(None) };
                (big_endian(digits), digits.len() as u64)
            }
            _ => bail!("the packet at byte {offset} has no valid length"),
        };
        ensure!(len <= i64::MAX as u64 / 2, "the packet at byte {offset} has an impossible length");
        Ok(Some(Self { key: Key(key), offset, value_offset: offset + 17 + digits, len }))
    }

    /// The packet at `offset`, which must lie wholly in the file.
    pub fn read(content: &Content, offset: u64) -> Result<Self> {
        Self::within(content.len(), &content.bytes(offset, LONGEST_HEAD)?, offset)
    }

    fn within(limit: u64, head: &[u8], offset: u64) -> Result<Self> {
        let packet = Self::parse(head, offset)?.filter(|packet| packet.end() <= limit);
        packet.with_context(|| format!("it is cut short inside the packet at byte {offset}"))
    }

    /// Its value, if that is no longer than `limit` bytes.
    pub fn value(&self, content: &Content, limit: usize) -> Result<Vec<u8>> {
        let Self { offset, len, .. } = *self;
        ensure!(
            len <= limit as u64,
            "the packet at byte {offset} is {len} bytes long, past the limit of {limit} for its kind"
        );
        Ok(content.bytes(self.value_offset, len as usize)?)
    }
}

/// The last eight bytes, or fewer, as a number.
pub(super) fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The packets that start in a range. It ends after the first error.
pub(super) struct Packets<'a> {
    content: &'a Content,
    pub offset: u64,
    end: u64,
    /// No packet may reach past this.
    limit: u64,
    /// Bytes from `window_start`. It grows while packets are small, to save a read for each.
    window: Vec<u8>,
    window_start: u64,
    small_run: usize,
}

impl<'a> Packets<'a> {
    pub fn new(content: &'a Content, offset: u64, end: u64) -> Self {
        let end = end.min(content.len());
        Self {
            content,
            offset,
            end,
            limit: content.len(),
            window: Vec::new(),
            window_start: 0,
            small_run: 0,
        }
    }

    /// Lets the last packet run past the end of the file, for the caller to judge.
    pub fn unbounded(self) -> Self {
        Self { limit: u64::MAX, ..self }
    }

    fn read(&mut self) -> Result<Packet> {
        let skip = self.offset.wrapping_sub(self.window_start);
        if skip.saturating_add(LONGEST_HEAD as u64) > self.window.len() as u64 {
            let left = self.content.len() - self.offset;
            let wanted =
                (self.small_run * 256).min(64 << 10).min((self.end - self.offset) as usize);
            self.window.resize(left.min(wanted.max(LONGEST_HEAD) as u64) as usize, 0);
            self.window_start = self.offset;
            // The bytes past the key are only a guess at what comes next, and may be absent.
            if self.content.read_at(&mut self.window, self.offset, Access::Parse).is_err() {
                self.window.truncate(LONGEST_HEAD);
                self.content.read_at(&mut self.window, self.offset, Access::Parse)?;
            }
        }
        let head = &self.window[(self.offset - self.window_start) as usize..];
        let packet = Packet::within(self.limit, head, self.offset)?;
        self.small_run = if packet.len < 1024 { self.small_run + 1 } else { 0 };
        Ok(packet)
    }
}

impl Iterator for Packets<'_> {
    type Item = Result<Packet>;

    fn next(&mut self) -> Option<Result<Packet>> {
        let packet = (self.offset < self.end).then(|| self.read())?;
        self.offset = packet.as_ref().map_or(self.end, Packet::end);
        Some(packet)
    }
}

/// Where the header partition is among a file's first bytes.
pub(super) fn header_in(start: &[u8]) -> Option<usize> {
    // A file that has lost its beginning would match at a body partition.
    memchr::memmem::find(start, &PARTITION)
        .filter(|&at| at <= LONGEST_RUN_IN && start.get(at + 13) == Some(&2))
}

/// The length of the run-in; `None` if the file is not MXF.
pub(super) fn run_in(content: &Content) -> Result<Option<u64>> {
    if header_in(&content.bytes(0, 16)?).is_some() {
        return Ok(Some(0));
    }
    Ok(header_in(&content.bytes(0, LONGEST_RUN_IN + 16)?).map(|at| at as u64))
}

pub(crate) fn is_mxf(content: &Content) -> bool {
    matches!(run_in(content), Ok(Some(_)))
}

/// The same for a file without run-in, at the cost of a few bytes rather than 64 KiB.
pub(crate) fn starts_as_mxf(content: &Content) -> bool {
    content.bytes(0, 16).is_ok_and(|start| header_in(&start).is_some())
}

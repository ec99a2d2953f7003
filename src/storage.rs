//! Bytes: where they lie, and files made of ranges of them.

mod carrier;
mod content;
mod hint;
mod local;
pub(crate) mod medium;
mod place;
#[cfg(feature = "remote")]
mod remote;
mod source;
mod spool;
mod staged;
mod stream;
mod traffic;
mod transform;

use std::io;
use std::ops::Range;
use std::time::Instant;

pub(crate) use carrier::{Carrier, Held, Notebook};
pub(crate) use content::{Content, Joiner, Span, Store};
pub(crate) use hint::Hint;
pub(crate) use local::{Descriptor, LocalFile, close_idle_descriptors, open_file};
pub(crate) use place::{Kind, Medium, Place};
pub(crate) use source::{
    Address, Listing, Login, Object, open_named, source_name, split_sources, without_secrets,
};
pub(crate) use spool::Spool;
pub(crate) use staged::{Aside, Existing, Folder, PARTIAL, Staged};
pub(crate) use stream::Stream;
pub(crate) use traffic::Traffic;
pub(crate) use transform::{LONGEST_BLOCK, Transform, transformed};

/// Why bytes are read, which decides what may supply them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// For a user: only from the source that was opened, or one confirmed to be the same.
    Serve,
    /// For a parser's many small reads: the same, but the source is not looked at after each.
    Parse,
    /// For a checksum: from whatever is there now, since the checksum will judge it.
    Check,
    /// The same, from the medium itself and past the page cache.
    Medium,
}

/// The condition of a source at one moment. Any change to the source gives another stamp.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    pub version: u64,
    /// The size now, which may no longer be the size that was found on opening.
    pub len: u64,
    /// File times advance in steps, so a write before this moment may leave `version` as it is.
    pub settled: Instant,
    /// A version that is the same in any process and at any mount point, where there can be one.
    pub signature: Option<u64>,
}

impl Stamp {
    /// That of something which cannot change, and will not outlast the process.
    fn fixed(len: u64) -> Self {
        Self { version: 0, len, settled: Instant::now(), signature: None }
    }
}

/// Something that holds bytes and can be read at any position.
///
/// An error of kind `NotFound` means that the bytes are not there; any other, that reading failed.
pub(crate) trait Backing: Send + Sync {
    /// What messages call it.
    fn name(&self) -> String;

    /// Its size when it was found.
    fn len(&self) -> u64;

    /// Fills all of `buffer`, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()>;

    fn stamp(&self) -> io::Result<Stamp>;

    /// The same, for a caller that is about to read it.
    fn stamp_to_read(&self) -> io::Result<Stamp> {
        self.stamp()
    }

    /// Whether it is on a server, and so wants hints.
    fn is_remote(&self) -> bool {
        false
    }

    fn hint(&self, _hint: Hint<'_>) {}

    /// What it lies on, and where.
    fn place(&self) -> Place {
        Place::default()
    }

    /// Drops a range from any cache, so that it is next read from the medium.
    fn forget(&self, _range: Range<u64>) {}

    /// How many bytes from `offset` on are known, without reading them, to be zeros.
    fn hole_len(&self, _offset: u64) -> u64 {
        0
    }

    /// How many bytes from `offset` on are known, without trying them, not to be had.
    fn absent_len(&self, _offset: u64) -> u64 {
        0
    }

    /// The medium that it is on, if that has left. It looks, and so can block.
    fn wanted(&self) -> Option<String> {
        None
    }

    /// Whether its bytes are made a block at a time, so that reading across a gap could only do harm.
    fn has_own_blocks(&self) -> bool {
        false
    }

    /// Whether the right to read it may end, so that nobody else's cache may keep its bytes.
    fn can_lapse(&self) -> bool {
        false
    }

    fn is_on_carrier(&self) -> bool {
        false
    }

    fn as_held(&self) -> Option<&Held> {
        None
    }

    /// An open descriptor with the right to serve a range, where the storage has such a thing.
    fn descriptor(&self, _range: Range<u64>) -> Option<Descriptor> {
        None
    }

    /// States that a few bytes identify it, as a header with a UUID does. A copy put in its place
    /// is then recognised even though its times differ, and a medium used again is not.
    fn add_landmark(&self, _range: Range<u64>) {}

    fn as_spool(&self) -> Option<&Spool> {
        None
    }

    /// States that it is shown only as a part of another file.
    fn set_part(&self) {}

    /// States that a range has matched a checksum, and may be served while the stamp has `version`.
    fn confirm(&self, _version: u64, _range: Range<u64>) {}
}

fn not_found(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, message)
}

/// The range from the first byte that is not zero to the last, if there is one.
pub(crate) fn without_zeros(bytes: &[u8]) -> Option<Range<usize>> {
    const STEP: usize = 256;
    let has_data = |part: &[u8]| part.iter().fold(0, |all, byte| all | byte) != 0;
    let start = bytes.chunks(STEP).position(has_data)? * STEP;
    let end = bytes.len() - bytes.rchunks(STEP).position(has_data)? * STEP;
    let is_data = |&byte: &u8| byte != 0;
    Some(
        start + bytes[start..].iter().position(is_data)?
            ..bytes[..end].iter().rposition(is_data)? + 1,
    )
}

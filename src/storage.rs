//! Bytes: where they lie, and files made of ranges of them.

mod content;
mod descriptors;
mod local;
mod staged;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use content::{Content, Joiner, Span, Store};
pub(crate) use descriptors::close_idle_descriptors;
pub(crate) use local::{LocalFile, open_file};
pub(crate) use staged::{Aside, Existing, Folder, Staged};

/// Why bytes are read, which decides what may supply them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// For a user: only from the source that was opened, or one confirmed to be the same.
    Serve,
    /// For a checksum: from whatever is there now, since the checksum will judge it.
    Check,
    /// The same, from the medium itself and past the page cache.
    Medium,
}

/// The condition of a source at one moment. Any change to the source gives another stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub version: u64,
    /// The size now, which may no longer be the size that was found on opening.
    pub len: u64,
    pub changed: SystemTime,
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

    /// Hints that a range will soon be read.
    fn prefetch(&self, _offset: u64, _len: u64) {}

    /// An open descriptor with the right to serve, where the storage has such a thing.
    fn descriptor(&self) -> Option<Arc<File>> {
        None
    }

    /// States that its first bytes identify it, as a header with a UUID does, so that a copy put
    /// in its place can be recognised even though its times differ.
    fn identify_by_head(&self) {}

    /// States that all its bytes have just matched a checksum: what is there now may be served.
    fn confirm(&self) {}
}

fn not_found(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, message)
}

//! Where the bytes are kept that parsers have read of some carriers, and how those are to behave.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use crate::storage::{Access, Backing, Content, Folder, Staged, Stamp, without_zeros};

/// So much is kept in memory, and the rest in a temporary file.
const IN_MEMORY: u64 = 16 << 20;
/// Only the search of a damaged medium reads this much.
const MOST: u64 = 4 << 30;

#[derive(Default)]
pub(crate) struct Notebook {
    /// The package is being opened, so what parsers read is kept.
    pub is_opening: AtomicBool,
    /// Media are being swapped, so each carrier is looked for before it is trusted.
    pub is_watched: AtomicBool,
    /// A file that has left keeps its last stamp, and with that its verdict.
    pub keeps_stamps: AtomicBool,
    len: AtomicU64,
    spill: OnceLock<Option<(Arc<Staged>, Content)>>,
}

struct Spill(Arc<Staged>);

impl Notebook {
    pub(super) fn is_full(&self) -> bool {
        self.len.load(Ordering::Relaxed) >= MOST
    }

    /// A copy of `bytes`, if there is room.
    pub(super) fn copy(&self, bytes: &[u8]) -> Option<Content> {
        let len = bytes.len() as u64;
        if without_zeros(bytes).is_none() {
            return Some(Content::repeat(0, len));
        }
        let at = self.len.fetch_add(len, Ordering::Relaxed);
        if at < IN_MEMORY {
            return Some(Content::memory(bytes));
        }
        let start = || {
            let staged =
                Folder::open(&std::env::temp_dir()).and_then(|it| it.stage("reelfs".as_ref()));
            let complain =
                |cause: &_| log::warn!("{cause:#}; parts that leave may be needed again");
            let staged = Arc::new(staged.inspect_err(complain).ok()?);
            Some((staged.clone(), Content::whole(Box::new(Spill(staged)))))
        };
        let write = |(staged, all): &(Arc<Staged>, Content)| {
            staged.file().write_all_at(bytes, at).ok().map(|()| all.slice(at, len))
        };
        let copy = self.spill.get_or_init(start).as_ref().filter(|_| at < MOST).and_then(write);
        if copy.is_none() {
            self.len.fetch_max(MOST, Ordering::Relaxed);
        }
        copy
    }
}

impl Backing for Spill {
    fn name(&self) -> String {
        "a temporary file".into()
    }

    fn len(&self) -> u64 {
        2 * MOST
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, _: Access) -> io::Result<()> {
        self.0.file().read_exact_at(buffer, offset)
    }

    fn stamp(&self) -> io::Result<Stamp> {
        Ok(Stamp::fixed(self.len()))
    }
}

//! A regular file or block device, known by its path.
//!
//! The path may come to name another file: a drive is swapped, or a clip restored. Such a file is
//! served only once it is confirmed to be the same.

use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use parking_lot::Mutex;
use rustix::fs::{Advice, CWD, Mode, OFlags, ResolveFlags, fadvise, openat2};
use rustix::io::Errno;

use super::descriptors::{self, Key};
use super::{Access, Backing, Content, Stamp, not_found};

/// How much of a file's start is remembered, as a hash, to recognise it by.
const HEAD: u64 = 4096;
/// Direct reads are aligned to this, a multiple of every usual sector size.
const SECTOR: usize = 4096;

pub(crate) struct LocalFile {
    /// Free of symlinks, and kept so: see `open`.
    path: Box<Path>,
    len: u64,
    key: u64,
    known: Mutex<Known>,
}

struct Known {
    /// The file that may be served.
    accepted: Identity,
    /// The file last seen at the path, which any cached descriptor is of.
    seen: Identity,
    modified: (i64, i64),
    head: Option<u64>,
    head_suffices: bool,
}

/// The time of birth tells a new file from an old one whose inode number it took.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Identity(u64, u64, Option<SystemTime>);

impl Identity {
    fn of(metadata: &Metadata) -> Self {
        Self(metadata.dev(), metadata.ino(), metadata.created().ok())
    }
}

/// Opens a regular file or block device that the user named.
pub(crate) fn open_file(path: &Path) -> anyhow::Result<Content> {
    let open = || {
        let real = path.canonicalize()?;
        let metadata = real.metadata()?;
        if !metadata.is_file() && !metadata.file_type().is_block_device() {
            bail!("not a regular file or a block device");
        }
        let len = File::open(&real)?.seek(SeekFrom::End(0))?;
        Ok(LocalFile::content(real, &metadata, len))
    };
    open().with_context(|| path.display().to_string())
}

impl LocalFile {
    /// The whole of the file at `path`, which must be absolute and free of symlinks.
    pub fn content(path: PathBuf, metadata: &Metadata, len: u64) -> Content {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        let identity = Identity::of(metadata);
        Content::whole(Box::new(Self {
            path: path.into(),
            len,
            key: NEXT_KEY.fetch_add(1, Ordering::Relaxed),
            known: Mutex::new(Known {
                accepted: identity,
                seen: identity,
                modified: (metadata.mtime(), metadata.mtime_nsec()),
                head: None,
                head_suffices: false,
            }),
        }))
    }

    fn error(&self, error: io::Error) -> io::Error {
        let kind = match error.kind() {
            io::ErrorKind::NotADirectory => io::ErrorKind::NotFound,
            kind => kind,
        };
        io::Error::new(kind, format!("{}: {error}", self.path.display()))
    }

    /// Refuses symlinks, which could lead out of the source, and does not wait on a FIFO.
    fn open(&self, extra: OFlags) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | extra;
        let opened =
            match openat2(CWD, &*self.path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
                Err(Errno::NOSYS | Errno::PERM) => {
                    rustix::fs::open(&*self.path, flags, Mode::empty())
                }
                opened => opened,
            };
        Ok(opened?.into())
    }

    fn see(&self, known: &mut Known, metadata: &Metadata) -> io::Result<()> {
        if !metadata.is_file() && !metadata.file_type().is_block_device() {
            descriptors::close(self.key);
            return Err(not_found(format!("{} is no longer a file", self.path.display())));
        }
        if known.seen != Identity::of(metadata) {
            known.seen = Identity::of(metadata);
            descriptors::close(self.key);
        }
        Ok(())
    }

    fn head(&self, file: &File) -> Option<u64> {
        let head = &mut [0; HEAD as usize][..self.len.min(HEAD) as usize];
        file.read_exact_at(head, 0).ok()?;
        Some(twox_hash::XxHash64::oneshot(0, head))
    }

    fn is_same(&self, known: &Known, mut file: &File) -> bool {
        let Ok(metadata) = file.metadata() else { return false };
        let same_time = (metadata.mtime(), metadata.mtime_nsec()) == known.modified;
        file.seek(SeekFrom::End(0)).is_ok_and(|len| len == self.len)
            && match known.head {
                Some(head) => (same_time || known.head_suffices) && self.head(file) == Some(head),
                None => same_time,
            }
    }

    fn file(&self, access: Access) -> io::Result<Arc<File>> {
        let key = Key { file: self.key, direct: access == Access::Medium };
        let mut known = self.known.lock();
        let file = match descriptors::get(key) {
            Some(file) => file,
            None => {
                let extra = if key.direct { OFlags::DIRECT } else { OFlags::empty() };
                let file = Arc::new(self.open(extra).map_err(|error| self.error(error))?);
                self.see(&mut known, &file.metadata().map_err(|error| self.error(error))?)?;
                if known.head.is_none() && known.seen == known.accepted && !key.direct {
                    known.head = self.head(&file);
                }
                descriptors::insert(key, file.clone());
                file
            }
        };
        if access == Access::Serve && known.seen != known.accepted {
            if !self.is_same(&known, &file) {
                // The right one may take its place at any moment.
                descriptors::close(self.key);
                return Err(not_found(format!(
                    "{} was replaced by another file; put the first back, or mount again",
                    self.path.display()
                )));
            }
            known.accepted = known.seen;
        }
        Ok(file)
    }

    fn read_cached(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        let read = self.file(access)?.read_exact_at(buffer, offset);
        read.map_err(|error| self.read_error(&error, offset, buffer.len()))
    }

    fn read_error(&self, error: &io::Error, offset: u64, len: usize) -> io::Error {
        // The descriptor may be of a mount that has since gone and come back.
        descriptors::close(self.key);
        let (path, last) = (self.path.display(), offset + len as u64 - 1);
        match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                not_found(format!("{path} has shrunk, and no longer holds bytes {offset}-{last}"))
            }
            kind => {
                io::Error::new(kind, format!("{path}: cannot read bytes {offset}-{last}: {error}"))
            }
        }
    }

    /// `None` if the filesystem does not read directly.
    fn read_direct(&self, buffer: &mut [u8], offset: u64) -> Option<io::Result<()>> {
        let lead = (offset % SECTOR as u64) as usize;
        let wanted = lead + buffer.len();
        let mut space = vec![0; wanted.next_multiple_of(SECTOR) + SECTOR];
        let skip = space.as_ptr().align_offset(SECTOR);
        let aligned = &mut space[skip..][..wanted.next_multiple_of(SECTOR)];
        let (file, mut got) = (self.file(Access::Medium).ok()?, 0);
        while got < wanted {
            let error = match file.read_at(&mut aligned[got..], offset - lead as u64 + got as u64) {
                Ok(0) => io::ErrorKind::UnexpectedEof.into(),
                Ok(more) => {
                    got += more;
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return None,
                Err(error) => error,
            };
            return Some(Err(self.read_error(&error, offset, buffer.len())));
        }
        buffer.copy_from_slice(&aligned[lead..wanted]);
        Some(Ok(()))
    }

    fn advise(&self, offset: u64, len: u64, advice: Advice) {
        if let (Ok(file), Some(len)) = (self.file(Access::Check), NonZeroU64::new(len)) {
            // Advice that is not taken costs time and nothing else.
            let _ = fadvise(&*file, offset, Some(len), advice);
        }
    }
}

impl Backing for LocalFile {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn len(&self) -> u64 {
        self.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        if access != Access::Medium {
            return self.read_cached(buffer, offset, access);
        }
        // Not every filesystem reads directly, and some finish a direct read that meets an error
        // from the cache. The kernel drops only whole folios, hence the margin.
        const FOLIO: u64 = 2 << 20;
        self.advise(offset - offset % FOLIO, buffer.len() as u64 + 2 * FOLIO, Advice::DontNeed);
        let direct = self.read_direct(buffer, offset);
        direct.unwrap_or_else(|| self.read_cached(buffer, offset, Access::Check))
    }

    fn stamp(&self) -> io::Result<Stamp> {
        let mut known = self.known.lock();
        let metadata = fs::symlink_metadata(&self.path).map_err(|error| {
            descriptors::close(self.key);
            self.error(error)
        })?;
        self.see(&mut known, &metadata)?;
        let len = if metadata.is_file() { metadata.len() } else { self.len };
        let since_epoch =
            Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        let mut version = DefaultHasher::new();
        (known.seen, len, since_epoch, metadata.mtime(), metadata.mtime_nsec()).hash(&mut version);
        Ok(Stamp { version: version.finish(), len, changed: SystemTime::UNIX_EPOCH + since_epoch })
    }

    fn prefetch(&self, offset: u64, len: u64) {
        self.advise(offset, len, Advice::WillNeed);
    }

    fn descriptor(&self) -> Option<Arc<File>> {
        self.file(Access::Serve).ok()
    }

    fn identify_by_head(&self) {
        self.known.lock().head_suffices = true;
    }

    fn confirm(&self) {
        let mut known = self.known.lock();
        if known.accepted != known.seen {
            known.accepted = known.seen;
            known.head = None;
        }
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        descriptors::close(self.key);
    }
}

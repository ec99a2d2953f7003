//! A regular file or block device, found by its path.
//!
//! The path may come to hold something else: a drive is swapped, or a clip restored. `identity`
//! decides what may then be served, from a `sight` of the file and a few of its bytes. All the
//! looking is done here, outside its lock, so that a drive which hangs holds up no other thread.

mod descriptors;
mod identity;
mod in_hand;
mod sight;

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;

use super::{Access, Backing, Content, Place, Stamp, medium, not_found, place};
use descriptors::Key;
pub(crate) use descriptors::{Descriptor, close_idle_descriptors};
use identity::{Evidence, Fingerprint, Identity, Landmark};
use sight::Sight;

/// How much of a file's start is remembered, as a hash, to recognise it by.
const HEAD: u64 = 4096;
/// For a read shorter than the first, a check fetches as much as the second.
const SHORT_READ: usize = 64 << 10;
const NEIGHBOURS: u64 = 512 << 10;
/// The step in which file times advance, at most: with the kernel's clock, and on FAT.
const TICK: Duration = Duration::from_millis(12);
const COARSE_TICK: Duration = Duration::from_millis(2012);
/// A server's clock, or the time zone of a FAT drive, may be this far from ours.
const CLOCK_ERROR: Duration = Duration::from_secs(27 * 3600);

pub(crate) struct LocalFile {
    /// Free of symlinks, and kept so: see `open`.
    path: Box<Path>,
    len: u64,
    key: u64,
    /// The device that it was found on, or that it is.
    device: u64,
    identity: Mutex<Identity>,
}

/// Opens a regular file or block device that the user named.
pub(crate) fn open_file(path: &Path) -> anyhow::Result<Content> {
    let open = || {
        let real = path.canonicalize()?;
        let sight = Sight::of(&real.metadata()?).context("not a regular file or a block device")?;
        let len = File::open(&real)?.seek(SeekFrom::End(0))?;
        anyhow::Ok(LocalFile::whole(real, &sight, len))
    };
    open().with_context(|| path.display().to_string())
}

fn fingerprint(file: &File, range: Range<u64>) -> Option<Fingerprint> {
    let bytes = &mut [0; HEAD as usize][..(range.end - range.start).min(HEAD) as usize];
    file.read_exact_at(bytes, range.start).ok()?;
    Some(Fingerprint::of(bytes))
}

/// The moment from which any further write will give the file another time.
fn settled(sight: &Sight, seen_since: Instant) -> Instant {
    let (now, clock) = (Instant::now(), SystemTime::now());
    let age = clock.duration_since(sight.changed).unwrap_or_else(|ahead| ahead.duration());
    match sight.is_coarse && age < CLOCK_ERROR {
        true => seen_since + COARSE_TICK,
        false => now + TICK.saturating_sub(age),
    }
}

impl LocalFile {
    /// The whole of the regular file at `path`, which must be absolute and free of symlinks.
    pub fn content(path: PathBuf, metadata: &Metadata) -> Option<Content> {
        let sight = Sight::of(metadata).filter(|_| metadata.is_file())?;
        Some(Self::whole(path, &sight, metadata.len()))
    }

    fn whole(path: PathBuf, sight: &Sight, len: u64) -> Content {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        let key = NEXT_KEY.fetch_add(1, Ordering::Relaxed);
        let identity = Mutex::new(Identity::new(sight, len));
        Content::whole(Box::new(Self {
            path: path.into(),
            len,
            key,
            device: sight.device,
            identity,
        }))
    }

    fn error(&self, error: io::Error) -> io::Error {
        descriptors::close(self.key);
        let kind = match error.kind() {
            io::ErrorKind::NotADirectory => io::ErrorKind::NotFound,
            kind => kind,
        };
        io::Error::new(kind, format!("{}: {error}", self.path.display()))
    }

    /// Tells the state machine what is at the path, and drops the descriptors of anything else.
    fn see(&self, metadata: io::Result<Metadata>) -> io::Result<Sight> {
        let gone = || not_found("it is no longer a file".into());
        let sight = metadata.and_then(|metadata| Sight::of(&metadata).ok_or_else(gone));
        let sight = sight.map_err(|error| self.error(error))?;
        let is_new = self.identity.lock().saw(sight.version);
        if is_new {
            descriptors::close(self.key);
        }
        Ok(sight)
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

    fn cached(&self, key: Key) -> Option<Descriptor> {
        let version = self.identity.lock().version();
        descriptors::get(key).filter(|descriptor| descriptor.version == version)
    }

    /// A descriptor of whatever is at the path. Each opening has its identity judged afresh.
    fn current(&self) -> io::Result<Descriptor> {
        self.cached(self.plain_key()).map_or_else(|| Ok(self.open_and_judge()?.0), Ok)
    }

    fn plain_key(&self) -> Key {
        Key { file: self.key, direct: false }
    }

    fn open_and_judge(&self) -> io::Result<(Descriptor, Sight)> {
        let file = self.open(OFlags::empty()).map_err(|error| self.error(error))?;
        let sight = self.see(file.metadata())?;
        let landmarks = self.identity.lock().landmarks_to_visit(sight.version);
        // One that cannot be read is damage, which says nothing of whose bytes these are.
        let holds = |it: &Landmark| {
            fingerprint(&file, it.range.clone()).is_none_or(|found| found == it.fingerprint)
        };
        let is_settled = settled(&sight, self.identity.lock().seen_since()) <= Instant::now();
        let mut head = vec![0; self.len.min(HEAD) as usize];
        let head = file.read_exact_at(&mut head, 0).ok().map(|()| head);
        let evidence = Evidence {
            sight,
            head: head.as_deref().map(Fingerprint::of),
            has_landmarks_in_place: landmarks.is_none_or(|all| all.iter().all(holds)),
        };
        self.identity.lock().opened(&evidence);
        let descriptor =
            Descriptor { file: Arc::new(file), version: sight.version, in_hand: Arc::default() };
        // Until it has settled, a write could change those bytes and leave no trace.
        head.into_iter().filter(|_| is_settled).for_each(|it| descriptor.in_hand.put(it, 0, 0));
        descriptors::insert(self.plain_key(), descriptor.clone());
        Ok((descriptor, sight))
    }

    /// A descriptor from which `range` may be served.
    fn trusted(&self, range: &Range<u64>) -> io::Result<Descriptor> {
        let descriptor = self.current()?;
        if self.identity.lock().may_serve(descriptor.version, range) {
            return Ok(descriptor);
        }
        // The right one may take its place at any moment, so this is not kept open.
        descriptors::close(self.key);
        Err(not_found(format!(
            "{} was replaced or overwritten; put the first back, or mount again",
            self.path.display()
        )))
    }

    fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let read = file.read_exact_at(buffer, offset);
        read.map_err(|error| self.read_error(&error, offset, buffer.len()))
    }

    /// Reads what is not in hand already. A check's short read fetches its neighbours too.
    fn read_on(
        &self,
        descriptor: &Descriptor,
        buffer: &mut [u8],
        offset: u64,
        access: Access,
    ) -> io::Result<()> {
        let known = descriptor.in_hand.take(buffer, offset);
        let (rest, offset) = (&mut buffer[known..], offset + known as u64);
        let more = self.len.saturating_sub(offset).min(NEIGHBOURS) as usize;
        // The start of a file is no evidence that small things follow, and a bad sector among the
        // neighbours is none of this read's concern.
        if access == Access::Check
            && offset > HEAD
            && (1..SHORT_READ.min(more)).contains(&rest.len())
        {
            let mut bytes = vec![0; more];
            if descriptor.file.read_exact_at(&mut bytes, offset).is_ok() {
                rest.copy_from_slice(&bytes[..rest.len()]);
                descriptor.in_hand.put(bytes, offset, rest.len());
                return Ok(());
            }
        }
        self.read(&descriptor.file, rest, offset)
    }

    fn stamp_of(&self, sight: &Sight) -> Stamp {
        let identity = self.identity.lock();
        // Another thread may have seen a later version meanwhile.
        let is_latest = identity.version() == sight.version;
        Stamp {
            version: if is_latest { identity.revision() } else { sight.version.0 },
            len: sight.len.unwrap_or(self.len),
            settled: settled(sight, identity.seen_since()),
            signature: Some(sight.signature),
        }
    }

    /// Looks at the file after each read, since it can be overwritten through a path at any time.
    fn serve(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        const TRIES: u32 = 3;
        for _ in 0..TRIES {
            let descriptor = self.trusted(&(offset..offset + buffer.len() as u64))?;
            let read = self.read(&descriptor.file, buffer, offset);
            if descriptor.is_current() {
                return read;
            }
            descriptors::close(self.key);
        }
        Err(io::Error::other(format!("{} is being written to", self.path.display())))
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
    fn direct(&self) -> Option<Descriptor> {
        let key = Key { file: self.key, direct: true };
        self.cached(key).or_else(|| {
            let file = self.open(OFlags::DIRECT).ok()?;
            let version = self.see(file.metadata()).ok()?.version;
            let descriptor = Descriptor { file: Arc::new(file), version, in_hand: Arc::default() };
            descriptors::insert(key, descriptor.clone());
            Some(descriptor)
        })
    }

    fn read_medium(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        // Not every filesystem reads directly, and some finish a direct read that meets an error
        // from the cache.
        let Descriptor { file: plain, in_hand, .. } = self.current()?;
        in_hand.clear();
        medium::forget(&plain, offset, buffer.len() as u64);
        match self.direct().and_then(|it| medium::read_direct(&it.file, buffer, offset)) {
            Some(read) => read.map_err(|error| self.read_error(&error, offset, buffer.len())),
            None => self.read(&plain, buffer, offset),
        }
    }
}

impl Descriptor {
    /// Whether its file is as it was when it was opened.
    pub fn is_current(&self) -> bool {
        let sight = self.file.metadata().ok().and_then(|metadata| Sight::of(&metadata));
        sight.is_some_and(|sight| sight.version == self.version)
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
        let range = offset..offset + buffer.len() as u64;
        match access {
            Access::Serve => self.serve(buffer, offset),
            Access::Parse => self.read_on(&self.trusted(&range)?, buffer, offset, access),
            Access::Check => self.read_on(&self.current()?, buffer, offset, access),
            Access::Medium => self.read_medium(buffer, offset),
        }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        Ok(self.stamp_of(&self.see(fs::symlink_metadata(&self.path))?))
    }

    /// An opening looks at the file in any case.
    fn stamp_to_read(&self) -> io::Result<Stamp> {
        let opened = self.cached(self.plain_key()).is_none().then(|| self.open_and_judge().ok());
        opened.flatten().map_or_else(|| self.stamp(), |(_, sight)| Ok(self.stamp_of(&sight)))
    }

    fn place(&self) -> Place {
        place::of(&self.path, self.device, || self.open(OFlags::empty()).ok())
    }

    fn forget(&self, range: Range<u64>) {
        if let Ok(descriptor) = self.current() {
            descriptor.in_hand.clear();
            medium::forget(&descriptor.file, range.start, range.end - range.start);
        }
    }

    fn hole_len(&self, offset: u64) -> u64 {
        let seek = |it: Descriptor| rustix::fs::seek(&*it.file, rustix::fs::SeekFrom::Data(offset));
        match self.current().map(seek) {
            Ok(Ok(data)) => data.saturating_sub(offset),
            Ok(Err(Errno::NXIO)) => self.len.saturating_sub(offset),
            _ => 0,
        }
    }

    fn descriptor(&self, range: Range<u64>) -> Option<Descriptor> {
        self.trusted(&range).ok()
    }

    fn add_landmark(&self, range: Range<u64>) {
        let descriptor = self.trusted(&range).ok();
        if let Some(fingerprint) = descriptor.and_then(|it| fingerprint(&it.file, range.clone())) {
            self.identity.lock().add_landmark(Landmark { range, fingerprint });
        }
    }

    fn set_part(&self) {
        self.identity.lock().set_part();
    }

    fn confirm(&self, version: u64, range: Range<u64>) {
        let needs_proof = {
            let identity = self.identity.lock();
            identity.revision() == version && !identity.may_serve(identity.version(), &range)
        };
        if needs_proof
            && let Ok(descriptor) = self.current()
            && let Ok(sight) = self.see(descriptor.file.metadata())
        {
            let mut identity = self.identity.lock();
            if identity.revision() == version {
                identity.proved(&sight, range);
            }
        }
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        descriptors::close(self.key);
    }
}

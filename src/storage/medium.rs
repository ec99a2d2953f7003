//! Reading the medium itself, past the caches in front of it, and saying where that cannot be done.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl, fstatfs, major, minor};

/// Direct reads are aligned to this, a multiple of every usual sector size.
const SECTOR: usize = 4096;
/// The kernel drops only whole folios, which are at most this long.
const FOLIO: u64 = 2 << 20;
const LOOP_DEVICES: u32 = 7;

const FUSE: u32 = 0x6573_5546;
/// The numbers by which `statfs` names the filesystems that have a cache of their own below ours.
const CACHING: [(u32, &str); 6] = [
    (FUSE, "a FUSE filesystem, whose program"),
    (0x6969, "an NFS share, whose server"),
    (0xff53_4d42, "an SMB share, whose server"),
    (0xfe53_4d42, "an SMB share, whose server"),
    (0x0102_1997, "a 9P share, whose server"),
    (0x00c3_6400, "a Ceph share, whose server"),
];

pub(super) fn has_own_cache(filesystem: u32) -> bool {
    CACHING.iter().any(|it| it.0 == filesystem)
}

fn kind_of(file: &File) -> Option<u32> {
    fstatfs(file).ok().map(|it| it.f_type as u32)
}

/// The block device that a file's filesystem lies on, if that reads it through the device's cache,
/// as ntfs-3g and exfat-fuse do.
fn cached_device(file: &File) -> Option<PathBuf> {
    let device = file.metadata().ok()?.dev();
    (major(device) != 0 && kind_of(file) == Some(FUSE)).then_some(())?;
    let entry = fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
    Some(Path::new("/dev").join(entry.ok()?.file_name()?))
}

/// Drops a range of a file from the kernel's caches, as far as it will let go of it.
pub(super) fn forget(file: &File, offset: u64, len: u64) {
    let len = NonZeroU64::new(len.saturating_add(2 * FOLIO).min(i64::MAX as u64));
    let _ = fadvise(file, offset - offset % FOLIO, len, Advice::DontNeed);
    // Only root may open the device. `cache_in_the_way` warns of such a filesystem in any case.
    if let Some(device) = cached_device(file).and_then(|path| File::open(path).ok()) {
        let _ = fadvise(&device, 0, None, Advice::DontNeed);
    }
}

/// Fills `buffer` from a file that is open for direct I/O. `None` if it turns out not to do that.
pub(super) fn read_direct(file: &File, buffer: &mut [u8], offset: u64) -> Option<io::Result<()>> {
    let lead = (offset % SECTOR as u64) as usize;
    let wanted = lead + buffer.len();
    let mut space = vec![0; wanted.next_multiple_of(SECTOR) + SECTOR];
    let skip = space.as_ptr().align_offset(SECTOR);
    let aligned = &mut space[skip..][..wanted.next_multiple_of(SECTOR)];
    let mut got = 0;
    while got < wanted {
        match file.read_at(&mut aligned[got..], offset - lead as u64 + got as u64) {
            Ok(0) => return Some(Err(io::ErrorKind::UnexpectedEof.into())),
            Ok(more) => got += more,
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return None,
            Err(error) => return Some(Err(error)),
        }
    }
    buffer.copy_from_slice(&aligned[lead..wanted]);
    Some(Ok(()))
}

/// Puts an open file on its medium, and reads it back from there, giving `each` its blocks.
pub(crate) fn read_back(file: &File, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    const BLOCK: u64 = 8 << 20;
    file.sync_all()?;
    let (len, flags) = (file.metadata()?.len(), fcntl_getfl(file)?);
    forget(file, 0, len);
    let mut is_direct = fcntl_setfl(file, flags | OFlags::DIRECT).is_ok();
    let mut buffer = vec![0; len.min(BLOCK) as usize];
    for offset in (0..len).step_by(BLOCK as usize) {
        let block = &mut buffer[..(len - offset).min(BLOCK) as usize];
        match is_direct.then(|| read_direct(file, block, offset)).flatten() {
            Some(read) => read?,
            None => {
                is_direct = false;
                fcntl_setfl(file, flags)?;
                file.read_exact_at(block, offset)?;
            }
        }
        each(block);
    }
    Ok(fcntl_setfl(file, flags)?)
}

/// What may answer a read of `path` in place of its medium, where reelfs cannot get past it.
pub(crate) fn cache_in_the_way(path: &Path) -> Option<String> {
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
    let metadata = file.metadata().ok()?;
    let is_device = metadata.file_type().is_block_device();
    let kind = kind_of(&file).filter(|_| !is_device);
    let device = if is_device { metadata.rdev() } else { metadata.dev() };
    let of_loop = (major(device) == LOOP_DEVICES).then_some("a loop device, whose image file");
    let of_kind = CACHING.iter().find(|it| Some(it.0) == kind).map(|it| it.1);
    Some(format!("it is on {} may answer from a cache", of_kind.or(of_loop)?))
}

/// Whether a file can be opened for direct I/O. Each filesystem is tried once.
pub(crate) fn opens_directly(file: &File) -> bool {
    /// Its device number, which may be used again, and its kind.
    type Filesystem = (u64, Option<u32>);
    static TRIED: LazyLock<Mutex<HashMap<Filesystem, bool>>> = LazyLock::new(Mutex::default);
    let Ok(metadata) = file.metadata() else { return false };
    let filesystem = (metadata.dev(), kind_of(file));
    if let Some(&known) = TRIED.lock().get(&filesystem) {
        return known;
    }
    let again = format!("/proc/self/fd/{}", file.as_raw_fd());
    let opened = File::options().read(true).custom_flags(libc::O_DIRECT).open(again);
    let does = !opened.is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput);
    TRIED.lock().insert(filesystem, does);
    does
}

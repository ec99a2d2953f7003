//! What the system says of a file or block device at one moment, without reading it.

use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rustix::fs::{major, minor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Any change to a source, as far as the system tells of it, gives another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::storage) struct Version(pub u64);

/// Which file it is, or which medium is in a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileId(pub u64);

/// The time of the last write, which copying tools keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct WriteTime(pub u64);

#[derive(Clone, Copy, Debug)]
pub(super) struct Sight {
    pub version: Version,
    /// The same, without the numbers that a drive gets anew each time that it is mounted.
    pub signature: u64,
    pub file: FileId,
    /// Whether no other file can have this `FileId`. Inode numbers are reused, and some
    /// filesystems make them from the path; only a time of birth tells such files apart.
    pub is_unique: bool,
    /// The device that it is on, or that it is.
    pub device: u64,
    pub written: WriteTime,
    /// `None` for a block device of which sysfs does not tell.
    pub len: Option<u64>,
    pub changed: SystemTime,
    /// Its times may move in steps of up to two seconds, as on FAT.
    pub is_coarse: bool,
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Sight {
    /// `None` if it is neither a regular file nor a block device.
    pub fn of(metadata: &Metadata) -> Option<Self> {
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        let written = (metadata.mtime(), metadata.mtime_nsec());
        let (file, is_unique, written, len) = if metadata.is_file() {
            let born = metadata.created().ok().filter(|&born| born > SystemTime::UNIX_EPOCH);
            let file = hash((metadata.dev(), metadata.ino(), born));
            (file, born.is_some(), hash(written), Some(metadata.len()))
        } else if metadata.file_type().is_block_device() {
            // The node's times stay as they are when the medium is swapped.
            let Drive { medium, len, sectors_written } = Drive::of(metadata.rdev());
            let file = hash((metadata.rdev(), medium));
            (file, false, hash((file, written, sectors_written)), len)
        } else {
            return None;
        };
        let born =
            metadata.created().ok().and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        let times = [
            metadata.mtime(),
            metadata.mtime_nsec(),
            metadata.ctime(),
            metadata.ctime_nsec(),
            born.map_or(0, |it| it.as_nanos() as i64),
        ];
        // The times of a device's node are not its medium's.
        let times = if metadata.is_file() { times } else { [0; 5] };
        Some(Self {
            signature: xxh3_64_with_seed(
                times.map(i64::to_le_bytes).as_flattened(),
                len.unwrap_or(0),
            ),
            version: Version(hash((file, written, len, changed))),
            file: FileId(file),
            is_unique,
            device: if metadata.is_file() { metadata.dev() } else { metadata.rdev() },
            written: WriteTime(written),
            len,
            changed: SystemTime::UNIX_EPOCH + changed,
            is_coarse: changed.subsec_nanos().is_multiple_of(10_000_000),
        })
    }
}

/// What sysfs says of a block device.
struct Drive {
    /// Since Linux 5.15 each medium that is put in any drive gets a new number.
    medium: Option<u64>,
    len: Option<u64>,
    sectors_written: Option<u64>,
}

impl Drive {
    fn of(device: u64) -> Self {
        let folder = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
        let field = |name: &str, nth: usize| -> Option<u64> {
            fs::read_to_string(folder.join(name)).ok()?.split_whitespace().nth(nth)?.parse().ok()
        };
        Self {
            // A partition has its disk's.
            medium: field("diskseq", 0).or_else(|| field("../diskseq", 0)),
            len: field("size", 0).and_then(|sectors| sectors.checked_mul(512)),
            sectors_written: field("stat", 6),
        }
    }
}

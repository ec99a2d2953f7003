//! What medium a file is on and where, so that many files can be read in the order in which they lie.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::Path;
use std::sync::LazyLock;

use parking_lot::Mutex;
use rustix::fs::{major, minor};

use super::medium::has_own_cache;
use crate::parallel::default_jobs;

const LTFS_BLOCK: &str = "user.ltfs.startblock";
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    /// A spinning disk or a tape, on which a second reader costs a seek for every block.
    Sequential,
    /// A share or a FUSE filesystem, any of whose files may stall by itself.
    #[default]
    Remote,
    /// A local filesystem that does not name one disk, such as Btrfs or ZFS.
    Pooled,
    /// An SSD, a virtual disk or memory.
    Random,
    /// An object store or a web server, which needs many requests under way to be fast.
    #[cfg_attr(not(feature = "remote"), allow(dead_code))]
    Store,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Medium {
    pub kind: Kind,
    /// The partitions of a disk have the same.
    pub id: u64,
}

impl Medium {
    /// How many readers suit it.
    pub fn readers(self) -> usize {
        match self.kind {
            Kind::Sequential => 1,
            Kind::Store => 32,
            _ => default_jobs(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    pub medium: Medium,
    /// It grows along a sequential medium. Zero where it is not known.
    pub position: u64,
}

/// What is known of a device or filesystem.
#[derive(Clone, Copy)]
struct Volume {
    medium: Medium,
    is_ltfs: bool,
    /// Where its partition starts, in bytes.
    start: u64,
}

fn ltfs_block(path: &Path) -> Option<u64> {
    let mut value = [0; 32];
    let len = rustix::fs::lgetxattr(path, LTFS_BLOCK, &mut value).ok()?;
    std::str::from_utf8(&value[..len]).ok()?.trim_end_matches('\0').trim().parse().ok()
}

fn first_extent(file: &File) -> Option<u64> {
    Some(fiemap::Fiemap::new(file).next()?.ok()?.fe_physical)
}

impl Volume {
    fn of_disk(device: u64) -> Option<Self> {
        let own =
            fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()?;
        let text = |path: &Path| Some(fs::read_to_string(path).ok()?.trim().to_owned());
        let start = text(&own.join("start")).and_then(|sectors| sectors.parse::<u64>().ok());
        let disk = if start.is_some() { own.parent()? } else { &own };
        // Virtual disks say that they spin, whatever is behind them.
        let name = disk.file_name()?.to_str()?;
        let spins = text(&disk.join("queue/rotational"))? == "1"
            && !name.starts_with("vd")
            && !name.starts_with("xvd");
        let numbers = text(&disk.join("dev"))?;
        let (major, minor) = numbers.split_once(':')?;
        let id = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        let medium = Medium { kind: if spins { Kind::Sequential } else { Kind::Random }, id };
        Some(Self { medium, is_ltfs: false, start: start.unwrap_or(0).saturating_mul(512) })
    }

    fn of(path: &Path, device: u64) -> Option<Self> {
        Self::of_disk(device).or_else(|| {
            let filesystem = rustix::fs::statfs(path).ok()?.f_type as u32;
            let is_ltfs = has_own_cache(filesystem) && ltfs_block(path).is_some();
            let kind = match filesystem {
                _ if is_ltfs => Kind::Sequential,
                _ if has_own_cache(filesystem) => Kind::Remote,
                _ if IN_MEMORY.contains(&filesystem) => Kind::Random,
                _ => Kind::Pooled,
            };
            Some(Self { medium: Medium { kind, id: device }, is_ltfs, start: 0 })
        })
    }
}

/// Where the file at `path` is, which was found on `device`. `open` is used only on a spinning disk.
pub(super) fn of(path: &Path, device: u64, open: impl FnOnce() -> Option<File>) -> Place {
    static KNOWN: LazyLock<Mutex<HashMap<u64, Volume>>> = LazyLock::new(Mutex::default);
    let known = KNOWN.lock().get(&device).copied();
    let learn = || Volume::of(path, device).inspect(|&it| KNOWN.lock().extend([(device, it)]));
    let Some(Volume { medium, is_ltfs, start }) = known.or_else(learn) else {
        return Place::default();
    };
    let position = match medium.kind {
        _ if is_ltfs => ltfs_block(path),
        Kind::Sequential => {
            open().and_then(|file| Some(start.saturating_add(first_extent(&file)?)))
        }
        _ => None,
    };
    Place { medium, position: position.unwrap_or(0) }
}

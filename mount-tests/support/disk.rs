//! Loop devices, and real filesystems on them. Both need root.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{run, scratch, shell};

pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    pub fn new(image: &Path) -> Self {
        Self(run(&mut shell("losetup --find --show $1", &[&image])).ok().out.trim().into())
    }

    /// Puts another medium in the same drive. Nothing may have the device open.
    pub fn swap(&self, image: &Path) {
        let script = "losetup --detach $1; until losetup $1 $2; do sleep .1; done";
        run(&mut shell(script, &[&self.0, &image])).ok();
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).output();
    }
}

/// The commands that make a filesystem on `$1`, and mount it on `$2`.
pub const EXFAT: &str = "mkfs.exfat $1; mount.exfat-fuse $1 $2";
pub const NTFS: &str = "mkntfs -Q $1; ntfs-3g $1 $2";
/// Its small inodes have times in whole seconds, and no time of birth.
pub const COARSE: &str = "mke2fs -q -t ext4 -I 128 $1; mount $1 $2";

pub struct Disk {
    pub root: PathBuf,
    pub image: PathBuf,
    _device: LoopDevice,
    _dir: TempDir,
}

impl Disk {
    pub fn new(script: &str) -> Self {
        let dir = scratch();
        let [root, image] = ["disk", "image"].map(|name| dir.path().join(name));
        std::fs::File::create(&image).unwrap().set_len(64 << 20).unwrap();
        std::fs::create_dir(&root).unwrap();
        let disk = Self { _device: LoopDevice::new(&image), root, image, _dir: dir };
        let script = format!("PATH=$PATH:/usr/sbin; {script}");
        run(&mut shell(&script, &[&disk._device.0, &disk.root])).ok();
        disk
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.root).output();
    }
}

//! Opening files: kernel passthrough where it is possible, and when cached pages may be kept.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fuser::{BackingId, Errno, FileHandle, FopenFlags, ReplyOpen};
use parking_lot::Mutex;

use crate::storage::Content;
use crate::tree::NodeId;

#[derive(Default)]
pub(super) struct Handles {
    pub may_pass_through: AtomicBool,
    files: Mutex<HashMap<NodeId, File>>,
}

#[derive(Default)]
struct File {
    open: u32,
    /// The version of the source at the last opening, which the kernel's cached pages are of.
    version: Option<u64>,
    /// The kernel wants all handles on a file to pass through to one backing file, or none to.
    passthrough: Option<Arc<Passthrough>>,
}

struct Passthrough {
    id: BackingId,
    inode: Option<(u64, u64)>,
}

const HANDLE: FileHandle = FileHandle(0);

impl Handles {
    /// Opening succeeds even if the source is away, since part of the file may still be there.
    pub fn open(&self, node: NodeId, content: &Content, reply: ReplyOpen) {
        let stamp = content.stamp().ok();
        // The kernel would end a shrunken file early, where a read of ours gives an error.
        let is_intact = stamp.is_some_and(|stamp| stamp.len == content.len());
        let backing =
            content.sole_backing().filter(|_| self.may_pass_through.load(Ordering::Relaxed));
        let descriptor = backing.and_then(|backing| backing.descriptor());
        let inode = descriptor
            .as_ref()
            .and_then(|file| file.metadata().ok())
            .map(|it| (it.dev(), it.ino()));
        let offered = descriptor.filter(|_| is_intact).and_then(|descriptor| {
            let refused = |cause: &std::io::Error| {
                log::debug!("no passthrough: {cause}");
                if cause.kind() == std::io::ErrorKind::PermissionDenied {
                    self.may_pass_through.store(false, Ordering::Relaxed);
                }
            };
            Some(Arc::new(Passthrough {
                id: reply.open_backing(&*descriptor).inspect_err(refused).ok()?,
                inode,
            }))
        });

        let mut files = self.files.lock();
        let file = files.entry(node).or_default();
        if file.open == 0 {
            file.passthrough.clone_from(&offered);
        }
        let passthrough = file.passthrough.clone();
        if passthrough.as_ref().is_some_and(|shared| shared.inode != inode) {
            log::warn!(
                "a source file was replaced or removed while open; close it everywhere before opening it again"
            );
            return reply.error(Errno::EIO);
        }
        // Passthrough caches no page, so it must not vouch for those of an earlier version.
        let version = stamp.map(|stamp| stamp.version).filter(|_| passthrough.is_none());
        let is_unchanged =
            std::mem::replace(&mut file.version, version) == version && version.is_some();
        file.open += 1;
        drop(files);

        let mut flags = FopenFlags::FOPEN_NOFLUSH;
        match passthrough {
            Some(shared) => {
                flags.set(FopenFlags::FOPEN_DIRECT_IO, !is_intact);
                reply.opened_passthrough(HANDLE, flags, &shared.id);
            }
            None => {
                flags.set(FopenFlags::FOPEN_KEEP_CACHE, is_unchanged);
                // The page cache reads whole pages, and would lose the good bytes beside a gap.
                flags.set(FopenFlags::FOPEN_DIRECT_IO, content.has_gaps());
                reply.opened(HANDLE, flags);
            }
        }
    }

    pub fn release(&self, node: NodeId) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&node) else { return };
        file.open = file.open.saturating_sub(1);
        let closed = if file.open == 0 { file.passthrough.take() } else { None };
        if file.open == 0 && file.version.is_none() {
            files.remove(&node);
        }
        drop(files);
        drop(closed);
    }
}

//! Opening files: kernel passthrough where it is possible, and when cached pages may be kept.
//!
//! The kernel ties all the handles on an inode to one backing file, for as long as any is open. So
//! when a good file takes the place of that one, the node moves on to a new *generation*. At its
//! next lookup the kernel makes a fresh inode of the same number, and fails the old one's handles.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use fuser::{BackingId, Errno, FileHandle, FopenFlags, Generation, INodeNo, ReplyOpen};
use parking_lot::{Mutex, RwLock};

use crate::storage::{Content, Descriptor, medium};

#[derive(Default)]
pub(super) struct Handles {
    pub may_pass_through: AtomicBool,
    files: Mutex<HashMap<INodeNo, File>>,
    /// For the few nodes that are past their first. A handle's number is its generation.
    generations: RwLock<HashMap<INodeNo, u64>>,
}

#[derive(Default)]
struct File {
    /// How many handles of the present generation are open.
    open: u32,
    /// The version of the source at the last opening, which the kernel's cached pages are of.
    version: Option<u64>,
    passthrough: Option<Arc<Passthrough>>,
}

struct Passthrough {
    id: BackingId,
    inode: Option<Inode>,
}

/// Which file a descriptor is of. Without a time of birth, that of its last write stands in.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Inode(u64, u64, SystemTime);

impl Inode {
    fn of(descriptor: &Descriptor) -> Option<Self> {
        let metadata = descriptor.file.metadata().ok()?;
        let time = metadata.created().or_else(|_| metadata.modified()).ok()?;
        Some(Self(metadata.dev(), metadata.ino(), time))
    }
}

/// What the kernel must be told to let go of.
pub(super) enum Outdated {
    Nothing,
    Pages,
    Inode,
}

fn whole_descriptor(content: &Content) -> Option<Descriptor> {
    content.sole_backing()?.descriptor(0..content.len())
}

impl Handles {
    pub fn generation(&self, node: INodeNo) -> Generation {
        Generation(self.generations.read().get(&node).copied().unwrap_or(0))
    }

    pub fn may_be_cached(&self, node: INodeNo) -> bool {
        self.files.lock().get(&node).is_some_and(|file| file.version.is_some())
    }

    /// Starts a new generation, and gives what is left of the old, to be dropped outside the lock.
    fn renew(&self, files: &mut HashMap<INodeNo, File>, node: INodeNo) -> Option<File> {
        *self.generations.write().entry(node).or_default() += 1;
        files.remove(&node)
    }

    /// The kernel opens the backing file with the caller's flags, so one that refuses `O_DIRECT`
    /// would fail callers whom the daemon can serve.
    fn offer(&self, descriptor: &Descriptor, reply: &ReplyOpen) -> Option<BackingId> {
        let refused = |cause: &std::io::Error| {
            log::debug!("no passthrough: {cause}");
            if cause.kind() == std::io::ErrorKind::PermissionDenied {
                self.may_pass_through.store(false, Ordering::Relaxed);
            }
        };
        medium::opens_directly(&descriptor.file).then_some(())?;
        reply.open_backing(&*descriptor.file).inspect_err(refused).ok()
    }

    /// Opening succeeds even if the source is away, since part of the file may still be there.
    pub fn open(&self, node: INodeNo, content: &Content, is_direct: bool, reply: ReplyOpen) {
        let stamp = content.stamp().ok();
        // The kernel would end a shrunken file early, where a read of ours gives an error.
        let is_intact = stamp.is_some_and(|stamp| stamp.len == content.len());
        let passes_through = self.may_pass_through.load(Ordering::Relaxed);
        let descriptor = passes_through.then(|| whole_descriptor(content)).flatten();
        let inode = descriptor.as_ref().and_then(Inode::of);
        let offered = descriptor.filter(|_| is_intact).and_then(|it| self.offer(&it, &reply));
        let offered = offered.map(|id| Arc::new(Passthrough { id, inode }));

        let mut files = self.files.lock();
        let file = files.entry(node).or_default();
        if file.open == 0 {
            file.passthrough.clone_from(&offered);
        }
        let passthrough = file.passthrough.clone();
        if passthrough.as_ref().is_some_and(|shared| shared.inode != inode) {
            let old = inode.and_then(|_| self.renew(&mut files, node));
            drop(files);
            if old.is_none() {
                log::warn!("a source file was replaced or removed while open");
            }
            // On ESTALE the kernel looks the name up again, and repeats the call.
            return reply.error(if old.is_some() { Errno::ESTALE } else { Errno::EIO });
        }
        // Passthrough caches no page, so it must not vouch for those of an earlier version.
        let version = stamp.map(|stamp| stamp.version).filter(|_| passthrough.is_none());
        let is_unchanged =
            std::mem::replace(&mut file.version, version) == version && version.is_some();
        file.open += 1;
        let handle = FileHandle(self.generation(node).0);
        drop(files);

        let mut flags = FopenFlags::FOPEN_NOFLUSH;
        match passthrough {
            Some(shared) => {
                flags.set(FopenFlags::FOPEN_DIRECT_IO, !is_intact);
                reply.opened_passthrough(handle, flags, &shared.id);
            }
            None => {
                flags.set(FopenFlags::FOPEN_KEEP_CACHE, is_unchanged);
                flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
                reply.opened(handle, flags);
            }
        }
    }

    pub fn release(&self, node: INodeNo, handle: FileHandle) {
        let mut files = self.files.lock();
        let is_current = handle.0 == self.generation(node).0;
        let Some(file) = files.get_mut(&node).filter(|_| is_current) else { return };
        file.open = file.open.saturating_sub(1);
        let closed = if file.open == 0 { file.passthrough.take() } else { None };
        if file.open == 0 && file.version.is_none() {
            files.remove(&node);
        }
        drop(files);
        drop(closed);
    }

    /// Notes that what was read of a file so far is not to be used again.
    pub fn outdate(&self, node: INodeNo, content: &Content) -> Outdated {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&node) else { return Outdated::Nothing };
        // The next opening drops the pages, which is all that a file needs while nobody has it open.
        file.version = None;
        let shared = match file.passthrough.clone() {
            Some(shared) => shared,
            None if file.open > 0 => return Outdated::Pages,
            None => return Outdated::Nothing,
        };
        drop(files);
        let inode = whole_descriptor(content).as_ref().and_then(Inode::of);
        let mut files = self.files.lock();
        let in_use = files.get(&node).and_then(|file| file.passthrough.as_ref());
        if inode.is_none_or(|inode| Some(inode) == shared.inode)
            || !in_use.is_some_and(|it| Arc::ptr_eq(it, &shared))
        {
            return Outdated::Nothing;
        }
        self.renew(&mut files, node);
        drop(files);
        Outdated::Inode
    }
}

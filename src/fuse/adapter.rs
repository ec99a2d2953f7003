//! Translates the kernel's requests. The mount is read-only, so the kernel itself refuses writes.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenAccMode, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};

use super::Policy;
use super::filesystem::{Filesystem, Read};
use super::lanes::lane_of;
use super::read::LARGEST_READ;
use super::stat;
use crate::tree::{Body, Mark, NodeId, Tree};

/// The kernel is told when a tree gives way to another, so until then it may keep what it learns.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Adapter {
    pub filesystem: Arc<Filesystem>,
    /// The kernel can do without `opendir`, and then caches listings by itself.
    pub skips_opendir: bool,
}

/// A folder's entries from `offset` on, each with the offset of the one after it.
fn entries(
    tree: &Tree,
    folder: NodeId,
    offset: u64,
) -> impl Iterator<Item = (u64, &OsStr, NodeId)> {
    let dots = [(".", folder), ("..", tree.parent(folder).unwrap_or(folder))];
    let entry = move |place: u64| match dots.get(place as usize) {
        Some(&(name, node)) => Some((place + 1, OsStr::new(name), node)),
        None => tree
            .children(folder)
            .get(place as usize - 2)
            .map(|&node| (place + 1, OsStr::from_bytes(tree.name(node)), node)),
    };
    (offset..u64::MAX).map_while(entry).filter(|&(.., node)| !tree.is(node, Mark::Hidden))
}

/// Gives the scene and the node of an inode, or answers that an `attach` has done away with it.
macro_rules! node {
    ($adapter:expr, $inode:expr, $reply:expr) => {{
        let scene = $adapter.filesystem.scene();
        match scene.node($inode) {
            Some(node) => (scene, node),
            None => return $reply.error(Errno::ESTALE),
        }
    }};
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // An older kernel may lack any of these, and the mount works without them.
        for wanted in [
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_ASYNC_DIO,
        ] {
            let _ = config.add_capabilities(wanted);
        }
        let maps_direct = config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok();
        self.filesystem.cache.maps_direct.store(maps_direct, Ordering::Relaxed);
        let _ = config.set_max_write(LARGEST_READ);
        // Read-ahead that is stuck on a stalled source must not use up the kernel's allowance.
        let _ = config.set_max_background(1024);
        self.skips_opendir = config.add_capabilities(InitFlags::FUSE_NO_OPENDIR_SUPPORT).is_ok();
        // A handle that passes through could neither wait nor follow its file to another medium.
        let passes_through = !self.filesystem.settings.no_passthrough
            && !self.filesystem.settings.waits
            && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok()
            && config.set_max_stack_depth(1).is_ok();
        self.filesystem.handles.may_pass_through.store(passes_through, Ordering::Relaxed);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (scene, parent) = node!(self, parent, reply);
        match scene.tree().child(parent, name.as_bytes()).map(|node| scene.attr(node)) {
            Some(attr) => {
                reply.entry(&FOREVER, &attr, self.filesystem.handles.generation(attr.ino))
            }
            None if name.len() > 255 => reply.error(Errno::ENAMETOOLONG),
            // Inode zero is a "no" that the kernel may remember.
            None => reply.entry(
                &FOREVER,
                &FileAttr { ino: INodeNo(0), ..scene.attr(parent) },
                Generation(0),
            ),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (scene, node) = node!(self, inode, reply);
        reply.attr(&FOREVER, &scene.attr(node));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let (scene, node) = node!(self, inode, reply);
        match scene.tree().body(node) {
            Body::Link(link) => reply.data(&link.target),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (filesystem, (scene, node)) = (&self.filesystem, node!(self, inode, reply));
        // Root can remount as writable, and a handle that passes through would then reach the source.
        if flags.acc_mode() != OpenAccMode::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        let (this, own, thread) = (filesystem.clone(), scene.clone(), request.pid());
        let lane = || scene.tree().file(node).map_or(0, |content| lane_of(content, 0, 1));
        filesystem.lanes.run(lane, move || match this.settings.policy {
            Policy::Open => this.open_after_check(&own, node, thread, reply),
            Policy::Demand | Policy::Background => this.open(&own, node, thread, reply),
        });
        filesystem.pace();
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (filesystem, (scene, node)) = (&self.filesystem, node!(self, inode, reply));
        let (this, own, unique, thread) =
            (filesystem.clone(), scene.clone(), request.unique().0, request.pid());
        // The page cache's reads have no owner.
        let read = Read { inode, offset, size, unique, thread, is_direct: owner.is_some(), reply };
        let lane =
            || scene.tree().file(node).map_or(0, |content| lane_of(content, offset, size.into()));
        filesystem.lanes.run(lane, move || this.read(own, read));
        filesystem.pace();
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.filesystem.handles.release(inode, handle);
        reply.ok();
        self.filesystem.pace();
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.skips_opendir {
            true => reply.error(Errno::ENOSYS),
            false => reply
                .opened(FileHandle(0), FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let (scene, folder) = node!(self, inode, reply);
        for (next, name, node) in entries(scene.tree(), folder, offset) {
            if reply.add(scene.inode(node), next, stat::kind(scene.tree(), node), name) {
                break;
            }
        }
        reply.ok();
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (scene, folder) = node!(self, inode, reply);
        for (next, name, node) in entries(scene.tree(), folder, offset) {
            let attr = scene.attr(node);
            let generation = self.filesystem.handles.generation(attr.ino);
            if reply.add(attr.ino, next, name, &FOREVER, &attr, generation) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let scene = self.filesystem.scene();
        let (tree, blocks) = (scene.tree(), scene.stats.total_bytes.div_ceil(4096));
        // `df` hides a filesystem of no blocks.
        reply.statfs(blocks.max(1), 0, 0, tree.span(tree.root()).len() as u64, 0, 4096, 255, 4096);
    }

    fn getxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let (scene, node) = node!(self, inode, reply);
        match name.to_str().and_then(|name| name.strip_prefix("user.")) {
            Some(name) => {
                self.filesystem.get_attribute(scene, node, name, size, request.pid(), reply)
            }
            None => reply.error(Errno::NO_XATTR),
        }
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let (scene, node) = node!(self, inode, reply);
        self.filesystem.list_attributes(scene.tree(), node, size, reply);
    }
}

//! Translates the kernel's requests. The mount is read-only, so the kernel itself refuses writes.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, Notifier, OpenAccMode, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};
use parking_lot::Mutex;

use super::caching::Cache;
use super::handles::{Handles, Outdated};
use super::lanes::{Lanes, lane_of};
use super::probes::Probes;
use super::read::{LARGEST_READ, Reader};
use super::standby::Standby;
use super::stat::{self, Stats};
use super::waiting::Waiting;
use super::{Policy, Settings};
use crate::tree::{Body, Mark, NodeId, Tree};
use crate::verify::{Goal, State, Verifier};

/// The tree never changes, so the kernel may keep what it learns.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// A program that retries an unreadable file is logged no more often than this.
const QUIET: Duration = Duration::from_secs(10);
/// Without it, a request waits out a hashing thread's time slice whenever all cores are checking.
const CHECKS_NICENESS: i32 = 7;

pub(super) struct Filesystem {
    pub verifier: Verifier,
    pub settings: Settings,
    pub lanes: Lanes,
    pub reader: Reader,
    pub waiting: Waiting,
    pub probes: Probes,
    pub has_remote_sources: bool,
    cache: Cache,
    stats: Stats,
    handles: Handles,
    standby: Standby,
    last_complaint: Mutex<Option<(NodeId, Instant)>>,
}

pub(super) struct Adapter {
    pub filesystem: Arc<Filesystem>,
    /// The kernel can do without `opendir`, and then caches listings by itself.
    pub skips_opendir: bool,
}

impl Filesystem {
    /// `threads` is the number of FUSE threads.
    pub fn new(tree: Tree, settings: Settings, threads: usize) -> Self {
        let (reader, waiting, probes, handles, standby, last_complaint) = Default::default();
        let (stats, lanes) = (Stats::new(&tree, &settings), Lanes::new(threads - 1));
        let has_remote_sources = tree.files(tree.root()).any(|(_, content)| content.is_remote());
        let verifier = Verifier::with_niceness(tree.into(), settings.jobs, CHECKS_NICENESS);
        Self {
            verifier,
            cache: Cache::new(settings.caching),
            settings,
            lanes,
            reader,
            waiting,
            probes,
            has_remote_sources,
            stats,
            handles,
            standby,
            last_complaint,
        }
    }

    fn tree(&self) -> &Tree {
        self.verifier.tree()
    }

    fn attr(&self, node: NodeId) -> FileAttr {
        self.stats.attr(self.tree(), node)
    }

    /// A folder's entries from `offset` on, each with the offset of the one after it.
    fn entries(&self, folder: NodeId, offset: u64) -> impl Iterator<Item = (u64, &OsStr, NodeId)> {
        let tree = self.tree();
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

    fn open(&self, node: NodeId, thread: u32, reply: ReplyOpen) {
        match self.tree().file(node) {
            Some(content) => {
                // No request would tell of a change, if the kernel has the pages already.
                if self.has_remote_sources && self.handles.may_be_cached(node) {
                    content.look_again(Instant::now(), false);
                }
                content.will_serve();
                self.handles.open(node, content, self.cache.is_direct(content, thread), reply)
            }
            None => reply.error(Errno::EISDIR),
        }
    }

    /// Has the kernel let go of what it holds of a file, which may not be what was just checked.
    pub fn refresh(&self, node: NodeId, notifier: &Notifier) {
        let tree = self.tree();
        let (Some(content), Some(folder)) = (tree.file(node), tree.parent(node)) else { return };
        // Either fails only if the kernel has forgotten the file already.
        let _ = match self.handles.outdate(node, content) {
            Outdated::Nothing => Ok(()),
            Outdated::Pages => notifier.inval_inode(stat::inode(tree, node), 0, 0),
            Outdated::Inode => {
                notifier.inval_entry(stat::inode(tree, folder), OsStr::from_bytes(tree.name(node)))
            }
        };
    }

    fn open_after_check(self: &Arc<Self>, node: NodeId, thread: u32, reply: ReplyOpen) {
        if !self.verifier.needs_reading(node) {
            return self.open_if_sound(node, thread, reply);
        }
        let this = self.clone();
        self.waiting.wait(&self.verifier, node, Goal::Verify, thread, move |done| match done {
            Ok(_) => this.open_if_sound(node, thread, reply),
            Err(error) => reply.error(error),
        });
    }

    fn open_if_sound(&self, node: NodeId, thread: u32, reply: ReplyOpen) {
        let verdict = self.verifier.verdict(node).0;
        if !matches!(verdict.state, State::Failed | State::Unverified) {
            return self.open(node, thread, reply);
        }
        self.complain(
            node,
            &format!(
                "not opened, because {}",
                verdict.reason.as_deref().unwrap_or("its source is changing")
            ),
        );
        reply.error(Errno::EIO);
    }

    /// Ends a request of a kind that comes in streams.
    fn pace(&self) {
        if let Some(device) = self.reader.device.get() {
            self.standby.after_reply(device, self.lanes.spare());
        }
    }

    fn complain(&self, node: NodeId, text: &str) {
        let mut last = self.last_complaint.lock();
        if last.is_none_or(|(about, when)| about != node || when.elapsed() > QUIET) {
            *last = Some((node, Instant::now()));
            log::warn!("{}: {text}", self.tree().display(node));
        }
    }
}

/// Gives the node of an inode, or answers that there is none.
macro_rules! node {
    ($adapter:expr, $inode:expr, $reply:expr) => {
        match stat::node($adapter.filesystem.tree(), $inode) {
            Some(node) => node,
            None => return $reply.error(Errno::ENOENT),
        }
    };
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
        let passes_through = !self.filesystem.settings.no_passthrough
            && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok()
            && config.set_max_stack_depth(1).is_ok();
        self.filesystem.handles.may_pass_through.store(passes_through, Ordering::Relaxed);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (filesystem, parent) = (&self.filesystem, node!(self, parent, reply));
        match filesystem.tree().child(parent, name.as_bytes()) {
            Some(node) => {
                reply.entry(&FOREVER, &filesystem.attr(node), filesystem.handles.generation(node))
            }
            None if name.len() > 255 => reply.error(Errno::ENAMETOOLONG),
            // Inode zero is a "no" that the kernel may remember.
            None => reply.entry(
                &FOREVER,
                &FileAttr { ino: INodeNo(0), ..filesystem.attr(parent) },
                Generation(0),
            ),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let node = node!(self, inode, reply);
        reply.attr(&FOREVER, &self.filesystem.attr(node));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.filesystem.tree().body(node!(self, inode, reply)) {
            Body::Link(link) => reply.data(&link.target),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (filesystem, node) = (&self.filesystem, node!(self, inode, reply));
        // Root can remount as writable, and a handle that passes through would then reach the source.
        if flags.acc_mode() != OpenAccMode::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        let (this, thread) = (filesystem.clone(), request.pid());
        let lane = || filesystem.tree().file(node).map_or(0, |content| lane_of(content, 0, 1));
        filesystem.lanes.run(lane, move || match this.settings.policy {
            Policy::Open => this.open_after_check(node, thread, reply),
            Policy::Demand | Policy::Background => this.open(node, thread, reply),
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
        let (filesystem, node) = (&self.filesystem, node!(self, inode, reply));
        let (this, unique, thread) = (filesystem.clone(), request.unique().0, request.pid());
        let lane = || {
            filesystem.tree().file(node).map_or(0, |content| lane_of(content, offset, size.into()))
        };
        filesystem.lanes.run(lane, move || {
            let Some(content) = this.tree().file(node) else { return reply.error(Errno::EISDIR) };
            // A read ends before a gap, as at a bad sector, and the next one fails. The page cache,
            // whose reads have no owner, would take a short one for the end and fill in zeros.
            let may_stop = owner.is_some() && content.has_gaps();
            let present =
                if may_stop { content.present_len(offset, size.into()) as u32 } else { 0 };
            let size = if present > 0 { present } else { size };
            if let Err(cause) = this.reader.read(content, offset, size, unique, reply) {
                // The whole extent of what is absent tells more than the part that was asked for.
                let absence = content.slice(offset, size.into()).absence().and(content.absence());
                this.complain(node, &absence.unwrap_or_else(|| cause.to_string()));
            } else if owner.is_some() {
                this.cache.watch(node, thread, offset, size);
            }
        });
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
        self.filesystem.handles.release(node!(self, inode, reply), handle);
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
        let tree = self.filesystem.tree();
        for (next, name, node) in self.filesystem.entries(node!(self, inode, reply), offset) {
            if reply.add(stat::inode(tree, node), next, stat::kind(tree, node), name) {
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
        for (next, name, node) in self.filesystem.entries(node!(self, inode, reply), offset) {
            let attr = self.filesystem.attr(node);
            if reply.add(
                attr.ino,
                next,
                name,
                &FOREVER,
                &attr,
                self.filesystem.handles.generation(node),
            ) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (tree, blocks) =
            (self.filesystem.tree(), self.filesystem.stats.total_bytes.div_ceil(4096));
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
        match name.to_str().and_then(|name| name.strip_prefix("user.")) {
            Some(name) => self.filesystem.get_attribute(
                node!(self, inode, reply),
                name,
                size,
                request.pid(),
                reply,
            ),
            None => reply.error(Errno::NO_XATTR),
        }
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        self.filesystem.list_attributes(node!(self, inode, reply), size, reply);
    }
}

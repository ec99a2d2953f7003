//! What the threads of one mount share, and the opening and reading of files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, INodeNo, Notifier, ReplyData, ReplyOpen};
use parking_lot::{Mutex, RwLock};

use super::Settings;
use super::caching::Cache;
use super::handles::{Handles, Outdated};
use super::lanes::Lanes;
use super::probes::Probes;
use super::read::Reader;
use super::scene::Scene;
use super::standby::Standby;
use super::waiting::{Ending, Waiting};
use crate::journal::Journal;
use crate::storage::Content;
use crate::tree::NodeId;
use crate::verify::{Goal, Hashed, State};

/// A program that retries an unreadable file is logged no more often than this.
const QUIET: Duration = Duration::from_secs(10);

pub(super) struct Filesystem {
    pub scene: RwLock<Arc<Scene>>,
    pub settings: Settings,
    pub journal: Option<Arc<Journal>>,
    pub lanes: Lanes,
    pub reader: Reader,
    pub waiting: Waiting,
    pub probes: Probes,
    pub cache: Cache,
    pub handles: Handles,
    standby: Standby,
    last_complaint: Mutex<Option<(NodeId, Instant)>>,
}

pub(super) struct Read {
    pub inode: INodeNo,
    pub offset: u64,
    pub size: u32,
    /// The number of the request, and the thread that made it.
    pub unique: u64,
    pub thread: u32,
    /// It is a program's own, and not the page cache's, which may only be reading ahead.
    pub is_direct: bool,
    pub reply: ReplyData,
}

/// The scene in which a check ended, the node that was checked, and its digest if one was asked for.
pub(super) type Checked = Result<(Arc<Scene>, NodeId, Option<Hashed>), Errno>;

impl Filesystem {
    /// `threads` is the number of FUSE threads.
    pub fn new(
        scene: Arc<Scene>,
        settings: Settings,
        journal: Option<Arc<Journal>>,
        threads: usize,
    ) -> Self {
        let (reader, waiting, probes, handles, standby, last_complaint) = Default::default();
        let (scene, cache, lanes) =
            (scene.into(), Cache::new(settings.caching), Lanes::new(threads - 1));
        Self {
            scene,
            settings,
            journal,
            lanes,
            reader,
            waiting,
            probes,
            cache,
            handles,
            standby,
            last_complaint,
        }
    }

    pub fn scene(&self) -> Arc<Scene> {
        self.scene.read().clone()
    }

    /// Whether a reader of this may have to wait for a medium.
    fn may_wait_for(&self, content: &Content) -> bool {
        self.settings.waits && (content.has_gaps() || content.is_on_carriers())
    }

    pub fn open(&self, scene: &Scene, node: NodeId, thread: u32, reply: ReplyOpen) {
        let Some(content) = scene.tree().file(node) else { return reply.error(Errno::EISDIR) };
        // No request would tell of a change, if the kernel has the pages already.
        if scene.has_remote_sources && self.handles.may_be_cached(scene.inode(node)) {
            content.look_again(Instant::now(), false);
        }
        content.will_serve();
        let is_direct = self.may_wait_for(content) || self.cache.is_direct(content, thread);
        self.handles.open(scene.inode(node), content, is_direct, reply);
    }

    pub fn open_after_check(
        self: &Arc<Self>,
        scene: &Scene,
        node: NodeId,
        thread: u32,
        reply: ReplyOpen,
    ) {
        if !scene.verifier.needs_reading(node) {
            return self.open_if_sound(scene, node, thread, reply);
        }
        let this = self.clone();
        let then = move |checked: Checked| match checked {
            Ok((scene, node, _)) => this.open_if_sound(&scene, node, thread, reply),
            Err(error) => reply.error(error),
        };
        self.check(scene.inode(node), Goal::Verify, thread, Box::new(then));
    }

    fn open_if_sound(&self, scene: &Scene, node: NodeId, thread: u32, reply: ReplyOpen) {
        let verdict = scene.verifier.verdict(node).0;
        if !matches!(verdict.state, State::Failed | State::Unverified) {
            return self.open(scene, node, thread, reply);
        }
        let reason = verdict.reason.as_deref().unwrap_or("its source is changing");
        self.complain(scene, node, &format!("not opened, because {reason}"));
        reply.error(Errno::EIO);
    }

    /// Has a node checked for `thread`, through as many attachments as that takes, and then calls `then`.
    pub fn check(
        self: &Arc<Self>,
        inode: INodeNo,
        goal: Goal,
        thread: u32,
        then: Box<dyn FnOnce(Checked) + Send>,
    ) {
        let (this, scene) = (self.clone(), self.scene());
        let Some(node) = scene.node(inode) else { return then(Err(Errno::ESTALE)) };
        self.waiting.for_check(scene.clone(), node, goal, thread, move |ending| match ending {
            Ending::Refused(error) => then(Err(error)),
            Ending::Again => this.check(inode, goal, thread, then),
            Ending::Done(hashed) if !this.settings.waits || matches!(goal, Goal::Hash(_)) => {
                then(Ok((scene, node, hashed)))
            }
            Ending::Done(_) => this.clone().lanes.queue(inode.0 as usize, move || {
                let wanted = scene.verifier.wanted(node);
                if wanted.is_empty() {
                    return then(Ok((scene, node, None)));
                }
                this.clone().waiting.for_media(scene, node, wanted, thread, move |ending| {
                    match ending {
                        Ending::Refused(error) => then(Err(error)),
                        // What has been read afresh need not be again.
                        _ => this.check(inode, Goal::Verify, thread, then),
                    }
                });
            }),
        });
    }

    pub fn read(self: &Arc<Self>, scene: Arc<Scene>, read: Read) {
        let Read { inode, offset, size, unique, thread, is_direct, .. } = read;
        let Some(node) = scene.node(inode) else { return read.reply.error(Errno::ESTALE) };
        let Some(content) = scene.tree().file(node) else { return read.reply.error(Errno::EISDIR) };
        if is_direct && let Some(medium) = self.awaited(content, offset) {
            return self.read_later(scene, node, medium, read);
        }
        // A read ends before a gap, as at a bad sector, and the next one fails. The page cache
        // would take a short one for the end and fill in zeros.
        let may_stop = is_direct && (content.has_gaps() || self.may_wait_for(content));
        let present = if may_stop { content.present_len(offset, size.into()) as u32 } else { 0 };
        let size = if present > 0 { present } else { size };
        match self.reader.read(content, offset, size, unique, read.reply) {
            Ok(()) if is_direct => self.cache.watch(node, thread, offset, size),
            Ok(()) => {}
            Err((cause, reply)) => {
                // The medium may have left during the read.
                if is_direct
                    && let Some(medium) = self.awaited(&content.slice(offset, size.into()), 0)
                {
                    return self.read_later(scene, node, medium, Read { reply, ..read });
                }
                reply.error(Errno::EIO);
                // The whole extent of what is absent tells more than the part that was asked for.
                let absence = content.slice(offset, size.into()).absence().and(content.absence());
                self.complain(&scene, node, &absence.unwrap_or_else(|| cause.to_string()));
            }
        }
    }

    /// The medium that a read at `offset` is to wait for. A file that ends in a gap may turn out longer.
    fn awaited(&self, content: &Content, offset: u64) -> Option<String> {
        self.may_wait_for(content).then_some(())?;
        match offset < content.len() {
            true => content.slice(offset, 1).wanted(),
            false => content.spans().last().filter(|span| span.backing().is_none())?.wanted(),
        }
    }

    fn read_later(self: &Arc<Self>, scene: Arc<Scene>, node: NodeId, medium: String, read: Read) {
        let this = self.clone();
        self.waiting.for_media(
            scene,
            node,
            vec![medium],
            read.thread,
            move |ending| match ending {
                Ending::Refused(error) => read.reply.error(error),
                _ => this
                    .clone()
                    .lanes
                    .queue(read.inode.0 as usize, move || this.read(this.scene(), read)),
            },
        );
    }

    /// Has the kernel let go of what it holds of a file, which may not be what was just checked.
    pub fn refresh(&self, scene: &Scene, node: NodeId, notifier: &Notifier) {
        let tree = scene.tree();
        let (Some(content), Some(folder)) = (tree.file(node), tree.parent(node)) else { return };
        // Either fails only if the kernel has forgotten the file already.
        let _ = match self.handles.outdate(scene.inode(node), content) {
            Outdated::Nothing => Ok(()),
            Outdated::Pages => notifier.inval_inode(scene.inode(node), 0, 0),
            Outdated::Inode => {
                notifier.inval_entry(scene.inode(folder), OsStr::from_bytes(tree.name(node)))
            }
        };
    }

    /// Ends a request of a kind that comes in streams.
    pub fn pace(&self) {
        if let Some(device) = self.reader.device.get() {
            self.standby.after_reply(device, self.lanes.spare());
        }
    }

    fn complain(&self, scene: &Scene, node: NodeId, text: &str) {
        let mut last = self.last_complaint.lock();
        if last.is_none_or(|(about, when)| about != node || when.elapsed() > QUIET) {
            *last = Some((node, Instant::now()));
            log::warn!("{}: {text}", scene.tree().display(node));
        }
    }
}

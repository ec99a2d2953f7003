//! Puts each scene of a mount to work: the first, and one more for each `attach`.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use fuser::Notifier;
use parking_lot::Mutex;

use super::Policy;
use super::filesystem::Filesystem;
use super::scene::Scene;
use crate::discover::{Dock, real_sources};
use crate::journal::Recorder;
use crate::ops::keep_out_of;
use crate::tree::Tree;
use crate::verify::{Bookmarks, Goal, Priority, Ticket};

/// So many names are spelt out in a message.
const NAMED: usize = 5;

pub(super) struct Stage {
    pub filesystem: Arc<Filesystem>,
    notifier: Notifier,
    point: PathBuf,
    /// `None` if no package in the mount is spanned.
    dock: Mutex<Option<Dock>>,
    bookmarks: Arc<Bookmarks>,
    running: Mutex<Running>,
}

/// What belongs to the present scene.
#[derive(Default)]
struct Running {
    background: Option<(Arc<Scene>, Ticket)>,
    recorder: Option<Recorder>,
}

fn some_of(names: &[String]) -> String {
    let more = names
        .len()
        .checked_sub(NAMED + 1)
        .map_or(String::new(), |more| format!(" and {} more", more + 1));
    format!("{}{more}", names[..names.len().min(NAMED)].join(", "))
}

impl Stage {
    /// `tree` is that of the filesystem's first scene.
    pub fn new(
        filesystem: Arc<Filesystem>,
        tree: &Arc<Tree>,
        dock: Option<Dock>,
        notifier: Notifier,
        point: &Path,
    ) -> Self {
        let (bookmarks, running) = Default::default();
        let this = Self {
            filesystem,
            notifier,
            point: point.into(),
            dock: dock.into(),
            bookmarks,
            running,
        };
        this.start(&this.filesystem.scene(), tree);
        this
    }

    fn start(&self, scene: &Arc<Scene>, tree: &Arc<Tree>) {
        let Filesystem { settings, journal, .. } = &*self.filesystem;
        if settings.waits {
            scene.verifier.use_bookmarks(self.bookmarks.clone());
        }
        let recorder =
            journal.as_ref().map(|journal| Recorder::start(journal.clone(), tree.clone()));
        let record = recorder.as_ref().map(Recorder::listener);
        let (filesystem, own, notifier) =
            (Arc::downgrade(&self.filesystem), Arc::downgrade(scene), self.notifier.clone());
        scene.verifier.on_verdict(move |file, verdict| {
            record.iter().for_each(|record| record(file, verdict));
            filesystem
                .upgrade()
                .zip(own.upgrade())
                .inspect(|(it, scene)| it.refresh(scene, file, &notifier));
        });
        self.stop();
        let background = (settings.policy == Policy::Background).then(|| {
            let done = |_| log::info!("the background check is complete");
            (
                scene.clone(),
                scene.verifier.request(tree.root(), Goal::Verify, Priority::Background, done),
            )
        });
        *self.running.lock() = Running { background, recorder };
    }

    /// Ends the work that nobody asked for, and writes what the journal has yet to get.
    pub fn stop(&self) {
        let Running { background, recorder } = std::mem::take(&mut *self.running.lock());
        background.into_iter().for_each(|(scene, ticket)| scene.verifier.cancel(ticket));
        // A failure was logged when it happened.
        drop(recorder.map(Recorder::finish));
    }

    /// Lets those go on whose medium has come back to where it was. It looks, and so can block.
    pub fn notice_returns(&self) {
        let (scene, wanted) = (self.filesystem.scene(), self.filesystem.waiting.wanted());
        let carriers = scene.tree().spanned_parts().filter_map(|(part, _)| part.carrier.as_ref());
        for carrier in carriers.filter(|it| wanted.contains(&it.name()) && it.is_present()) {
            self.filesystem.waiting.restart_for(&carrier.name());
        }
    }

    /// Gives what to tell the user. If it fails, nothing has changed.
    pub fn attach(&self, sources: &[PathBuf]) -> Result<Vec<String>> {
        let (mut dock, filesystem) = (self.dock.lock(), &self.filesystem);
        let known = dock.as_ref().context(
            "no package that is mounted there is spanned, so other sources take a new mount",
        )?;
        let real = real_sources(sources)?;
        for source in &real {
            let overlaps = source.starts_with(&self.point) || self.point.starts_with(source);
            ensure!(
                !overlaps,
                "{}: a source cannot hold the mount point, nor lie in it",
                source.display()
            );
        }
        filesystem.journal.iter().try_for_each(|journal| keep_out_of(&real, journal.path()))?;
        let (mut next, places) = known.with(sources, &|_, _, _| {})?;
        let was_watched = next.notebook().is_watched.swap(true, Relaxed);
        let opened = next.open_in_place(&|_, _, _| {});
        let (tree, left_out) =
            opened.inspect_err(|_| next.notebook().is_watched.store(was_watched, Relaxed))?;
        *dock = Some(next);

        let (old, tree) = (filesystem.scene(), Arc::new(tree));
        let new = Arc::new(old.followed_by(tree.clone(), &filesystem.settings));
        self.start(&new, &tree);
        *filesystem.scene.write() = new.clone();
        let mut lines = describe(&tree, &places);
        let complaints = tree.spanned_parts().filter_map(|(part, _)| part.complaint.as_ref());
        let known: HashSet<_> =
            old.tree().problems.iter().map(|it| &it.text).chain(complaints).collect();
        let new_faults = tree
            .problems_below(tree.root())
            .filter(|it| it.severity.is_error() && !known.contains(&it.text));
        lines.extend(new_faults.take(MOST_FAULTS).map(|it| format!("Not well: {}.", it.text)));
        lines.extend(self.tell_kernel(&old, &new));
        lines.extend(
            (!left_out.is_empty())
                .then(|| format!("It takes a new mount to see {}.", some_of(&left_out))),
        );
        lines.iter().for_each(|line| log::info!("{line}"));
        filesystem.waiting.restart_outdated(&new);
        Ok(lines)
    }

    /// Has it forget what is no longer true. Gives what to say of the names that came and went.
    fn tell_kernel(&self, old: &Scene, new: &Scene) -> Vec<String> {
        let mut lines = Vec::new();
        for (scene, other, what) in [
            (new, old, "New names, which a copy that has begun may lack"),
            (old, new, "Names that are gone"),
        ] {
            let (tree, mut names) = (scene.tree(), Vec::new());
            // Each of these fails only if the kernel has nothing to forget.
            for (folder, node) in scene.entries_not_in(other) {
                let _ = self.notifier.inval_entry(folder, OsStr::from_bytes(tree.name(node)));
                let _ = self.notifier.inval_inode(folder, 0, 0);
                let namesake =
                    other.node(folder).and_then(|it| other.tree().child(it, tree.name(node)));
                names.extend(namesake.is_none().then(|| tree.display(node)));
            }
            lines.extend((!names.is_empty()).then(|| format!("{what}: {}.", some_of(&names))));
        }
        for (file, content) in new.tree().files(new.tree().root()) {
            if content.is_on_carriers() || content.has_gaps() {
                self.filesystem.refresh(new, file, &self.notifier);
                // A negative offset stands for its attributes alone.
                let _ = self.notifier.inval_inode(new.inode(file), -1, 0);
            }
        }
        lines
    }
}

/// How many of the faults that a part brings are told to whoever attaches it.
const MOST_FAULTS: usize = 8;

fn describe(tree: &Tree, places: &[String]) -> Vec<String> {
    let (mut lines, mut away) = (Vec::new(), Vec::new());
    for (part, _) in tree.spanned_parts() {
        match part.present_at() {
            Some(place) if places.iter().any(|it| it == place) => {
                lines.push(format!("Attached {} from {place}.", part.name))
            }
            Some(_) => {}
            None => away.push(part.name.clone()),
        }
    }
    lines.extend((!away.is_empty()).then(|| format!("Not present: {}.", some_of(&away))));
    lines
}

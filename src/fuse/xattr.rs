//! The `getxattr` and `listxattr` calls.

use std::sync::Arc;
use std::time::Instant;

use fuser::{Errno, ReplyXattr};

use super::attributes::{self, DAEMON, LAST_VERIFIED, Query, STATUS, WANTED};
use super::filesystem::{Checked, Filesystem};
use super::lanes::lane_of;
use super::probes::{Call, send};
use super::scene::Scene;
use crate::journal::Journal;
use crate::tree::{Body, NodeId, Tree};
use crate::verify::{Goal, State};

impl Filesystem {
    pub fn list_attributes(&self, tree: &Tree, node: NodeId, size: u32, reply: ReplyXattr) {
        let mut names = String::new();
        // Linux allows no user attribute on a symlink, and would refuse to fetch one that was listed.
        if !matches!(tree.body(node), Body::Link(_)) {
            let facts = attributes::facts(tree, node);
            let all = facts
                .iter()
                .map(|fact| &*fact.name)
                .chain(self.settings.list_status.then_some(STATUS));
            names.extend(all.flat_map(|name| ["user.", name, "\0"]));
        }
        send(names.as_bytes(), size, reply);
    }

    /// `thread` is the caller's.
    pub fn get_attribute(
        self: &Arc<Self>,
        scene: Arc<Scene>,
        node: NodeId,
        name: &str,
        size: u32,
        thread: u32,
        reply: ReplyXattr,
    ) {
        let (tree, inode) = (scene.tree(), scene.inode(node));
        let is_root = node == tree.root();
        let query = match (name, Query::parse(tree, node, name)) {
            (_, Some(query)) => query,
            (DAEMON, _) if is_root => {
                return send(std::process::id().to_string().as_bytes(), size, reply);
            }
            // It may change between the call for its size and that for its value, as a verdict may.
            (WANTED, _) if is_root => Query::Status,
            (LAST_VERIFIED, _) if let Some(journal) = self.journal.clone() => {
                let answer =
                    move || send_if_any(last_verified(&journal, &scene, node), size, reply);
                return self.lanes.queue(usize::MAX, answer);
            }
            _ => return send_if_any(attributes::fact(tree, node, name), size, reply),
        };
        let (this, call) =
            (self.clone(), Call { asker: (thread, inode, name.to_owned()), query, size, reply });
        if let Some(value) = self.probes.take(&call.asker).filter(|_| size > 0) {
            return self.probes.answer(call, value);
        }
        if name == WANTED {
            return self
                .probes
                .answer(call, attributes::fit_lines(self.waiting.wanted().into_iter()));
        }
        if !scene.has_remote_sources || matches!(query, Query::Parts | Query::Probe) {
            return self.look_up(scene, node, call);
        }
        let since = Instant::now();
        self.lanes.queue(inode.0 as usize, move || {
            scene.verifier.look_again(node, since);
            this.look_up(scene, node, call);
        });
    }

    fn look_up(self: &Arc<Self>, scene: Arc<Scene>, node: NodeId, call: Call) {
        let (this, own, query) = (self.clone(), scene.clone(), call.query);
        match (query, scene.tree().content(node)) {
            (Query::Work(goal @ (Goal::Reverify | Goal::Hash(_))), _)
            | (Query::Work(goal), None) => self.work(goal, call),
            (_, None) => self.answer(own, node, call),
            (_, Some(content)) => self.lanes.run(
                || lane_of(content, 0, 1),
                move || match query {
                    Query::Work(goal)
                        if this.settings.waits || own.verifier.needs_reading(node) =>
                    {
                        this.work(goal, call)
                    }
                    _ => this.answer(own, node, call),
                },
            ),
        }
    }

    fn work(self: &Arc<Self>, goal: Goal, call: Call) {
        let (this, (thread, inode, _)) = (self.clone(), call.asker.clone());
        let then = move |checked: Checked| match checked {
            Err(error) => call.reply.error(error),
            Ok((scene, node, None)) if !matches!(goal, Goal::Hash(_)) => {
                this.answer(scene, node, call)
            }
            Ok((.., Some(Ok(digest)))) => this.probes.answer(call, digest.to_string()),
            Ok((scene, node, failed)) => {
                let cause = failed.and_then(Result::err).unwrap_or_default();
                log::warn!("{}: it cannot be hashed: {cause}", scene.tree().display(node));
                call.reply.error(Errno::EIO);
            }
        };
        self.check(inode, goal, thread, Box::new(then));
    }

    /// Summing up a folder looks at every source in it, so that is done on a thread of its own.
    fn answer(self: &Arc<Self>, scene: Arc<Scene>, node: NodeId, call: Call) {
        let (this, is_folder, lane) =
            (self.clone(), scene.tree().is_folder(node), call.asker.1.0 as usize);
        let answer = move || {
            let value = call.query.value(&scene.verifier, node, &call.asker.2);
            this.probes.answer(call, value);
        };
        if is_folder { self.lanes.queue(lane, answer) } else { answer() }
    }
}

fn send_if_any(value: Option<String>, size: u32, reply: ReplyXattr) {
    match value {
        Some(value) => send(value.as_bytes(), size, reply),
        None => reply.error(Errno::NO_XATTR),
    }
}

/// The mount's own check may not have been written yet.
fn last_verified(journal: &Journal, scene: &Scene, file: NodeId) -> Option<String> {
    let own = scene.verifier.last_outcome(file).filter(|it| it.verdict.state == State::Verified);
    let recorded =
        journal.last_verified(scene.tree(), file).inspect_err(|cause| log::warn!("{cause:#}"));
    Some(format!("{:.0}", own.map(|it| it.checked).max(recorded.ok().flatten())?))
}

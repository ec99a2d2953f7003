//! The `getxattr` and `listxattr` calls.

use std::sync::Arc;
use std::time::Instant;

use fuser::{Errno, ReplyXattr};

use super::adapter::Filesystem;
use super::attributes::{self, DAEMON, Query, STATUS};
use super::lanes::lane_of;
use super::probes::{Call, send};
use crate::tree::{Body, NodeId};
use crate::verify::Goal;

impl Filesystem {
    pub fn list_attributes(&self, node: NodeId, size: u32, reply: ReplyXattr) {
        let tree = self.verifier.tree();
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
        node: NodeId,
        name: &str,
        size: u32,
        thread: u32,
        reply: ReplyXattr,
    ) {
        let tree = self.verifier.tree();
        let Some(query) = Query::parse(tree, node, name) else {
            let daemon =
                (name == DAEMON && node == tree.root()).then(|| std::process::id().to_string());
            return match daemon.or_else(|| attributes::fact(tree, node, name)) {
                Some(value) => send(value.as_bytes(), size, reply),
                None => reply.error(Errno::NO_XATTR),
            };
        };
        let asker = (thread, node, name.to_owned());
        if let Some(value) = self.probes.take(&asker).filter(|_| size > 0) {
            return self.probes.answer(Call { asker, query, size, reply }, value);
        }
        let (this, call) = (self.clone(), Call { asker, query, size, reply });
        if !self.has_remote_sources || matches!(query, Query::Parts | Query::Probe) {
            return self.look_up(call);
        }
        let since = Instant::now();
        self.lanes.queue(tree.number(node), move || {
            this.verifier.look_again(node, since);
            this.look_up(call);
        });
    }

    fn look_up(self: &Arc<Self>, call: Call) {
        let (this, query, node) = (self.clone(), call.query, call.asker.1);
        match (query, self.verifier.tree().content(node)) {
            (Query::Work(goal @ (Goal::Reverify | Goal::Hash(_))), _)
            | (Query::Work(goal), None) => self.work(goal, call),
            (_, None) => self.answer(call),
            (_, Some(content)) => self.lanes.run(
                || lane_of(content, 0, 1),
                move || match query {
                    Query::Work(goal) if this.verifier.needs_reading(node) => this.work(goal, call),
                    _ => this.answer(call),
                },
            ),
        }
    }

    fn work(self: &Arc<Self>, goal: Goal, call: Call) {
        let (this, (thread, node, _)) = (self.clone(), call.asker.clone());
        self.waiting.wait(&self.verifier, node, goal, thread, move |done| match done {
            Err(error) => call.reply.error(error),
            Ok(None) if !matches!(goal, Goal::Hash(_)) => this.answer(call),
            Ok(Some(Ok(digest))) => this.probes.answer(call, digest.to_string()),
            Ok(failed) => {
                let cause = failed.and_then(Result::err).unwrap_or_default();
                log::warn!("{}: it cannot be hashed: {cause}", this.verifier.tree().display(node));
                call.reply.error(Errno::EIO);
            }
        });
    }

    /// Summing up a folder looks at every source in it, so that is done on a thread of its own.
    fn answer(self: &Arc<Self>, call: Call) {
        let (this, tree, node) = (self.clone(), self.verifier.tree(), call.asker.1);
        let answer = move || {
            let value = call.query.value(&this.verifier, node, &call.asker.2);
            this.probes.answer(call, value);
        };
        if tree.is_folder(node) { self.lanes.queue(tree.number(node), answer) } else { answer() }
    }
}

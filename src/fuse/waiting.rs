//! Requests that wait for a check or for a medium, and letting their callers go when they are interrupted.
//!
//! fuser ignores FUSE_INTERRUPT, and the kernel holds even a killed caller until it is answered. So
//! each caller's pending signals are watched.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use fuser::Errno;
use parking_lot::Mutex;

use super::scene::Scene;
use crate::tree::NodeId;
use crate::verify::{Goal, Hashed, Priority, Ticket};

/// The signals that mean "stop". Any fatal one shows as SIGKILL. Others, such as SIGCHLD or a
/// runtime's own, would fail a call that its program does not expect to be interrupted.
const STOPPING: [i32; 6] =
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGKILL, libc::SIGALRM, libc::SIGTERM];

pub(super) enum Ending {
    Done(Option<Hashed>),
    /// A medium has come, so the request is to start again, in the scene that there is now.
    Again,
    Refused(Errno),
}

enum Until {
    Checked(Ticket),
    /// Any of these has come.
    Media(Vec<String>),
}

struct Waiter {
    thread: u32,
    scene: Arc<Scene>,
    until: Until,
    answer: Box<dyn FnOnce(Ending) + Send>,
}

#[derive(Default)]
pub(super) struct Waiting(Arc<Mutex<Waiters>>);

#[derive(Default)]
struct Waiters {
    next: u64,
    all: HashMap<u64, Waiter>,
}

impl Waiters {
    fn wanted(&self) -> BTreeSet<String> {
        let lists = self
            .all
            .values()
            .filter_map(|it| if let Until::Media(names) = &it.until { Some(names) } else { None });
        lists.flatten().cloned().collect()
    }
}

impl Waiting {
    /// Has the work done, and then calls `answer`; or calls it early.
    pub fn for_check(
        &self,
        scene: Arc<Scene>,
        node: NodeId,
        goal: Goal,
        thread: u32,
        answer: impl FnOnce(Ending) + Send + 'static,
    ) {
        let mut waiters = self.0.lock();
        waiters.next += 1;
        let (number, all) = (waiters.next, self.0.clone());
        let ticket =
            scene.verifier.request(node, goal, Priority::of(scene.tree(), node), move |hashed| {
                let waiter = all.lock().all.remove(&number);
                waiter.into_iter().for_each(|waiter| (waiter.answer)(Ending::Done(hashed.clone())));
            });
        waiters.all.insert(
            number,
            Waiter { thread, scene, until: Until::Checked(ticket), answer: Box::new(answer) },
        );
    }

    pub fn for_media(
        &self,
        scene: Arc<Scene>,
        node: NodeId,
        media: Vec<String>,
        thread: u32,
        answer: impl FnOnce(Ending) + Send + 'static,
    ) {
        let mut waiters = self.0.lock();
        let known = waiters.wanted();
        let name = Some(scene.tree().display(node))
            .filter(|it| !it.is_empty())
            .unwrap_or("the mount's check".into());
        for medium in media.iter().filter(|&it| !known.contains(it)) {
            log::warn!("{name} is waiting for {medium}: insert it, and run `reelfs attach`");
        }
        waiters.next += 1;
        let number = waiters.next;
        waiters.all.insert(
            number,
            Waiter { thread, scene, until: Until::Media(media), answer: Box::new(answer) },
        );
    }

    /// The media that callers are waiting for.
    pub fn wanted(&self) -> BTreeSet<String> {
        self.0.lock().wanted()
    }

    pub fn release_interrupted(&self) {
        let threads: Vec<_> =
            self.0.lock().all.iter().map(|(number, waiter)| (*number, waiter.thread)).collect();
        let interrupted: Vec<_> =
            threads.into_iter().filter(|it| is_interrupted(it.1)).map(|it| it.0).collect();
        self.release(|number, _| interrupted.contains(&number), || Ending::Refused(Errno::EINTR));
    }

    pub fn release_all(&self) {
        self.release(|_, _| true, || Ending::Refused(Errno::ENOTCONN));
    }

    /// Has those start again that began in any other scene than this.
    pub fn restart_outdated(&self, scene: &Arc<Scene>) {
        self.release(|_, waiter| !Arc::ptr_eq(&waiter.scene, scene), || Ending::Again);
    }

    pub fn restart_for(&self, medium: &String) {
        self.release(
            |_, waiter| matches!(&waiter.until, Until::Media(names) if names.contains(medium)),
            || Ending::Again,
        );
    }

    fn release(&self, is_chosen: impl Fn(u64, &Waiter) -> bool, ending: impl Fn() -> Ending) {
        let chosen: Vec<_> =
            self.0.lock().all.extract_if(|&number, waiter| is_chosen(number, waiter)).collect();
        for (_, Waiter { scene, until, answer, .. }) in chosen {
            if let Until::Checked(ticket) = until {
                scene.verifier.cancel(ticket);
            }
            answer(ending());
        }
    }
}

fn is_interrupted(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name));
        value.and_then(|value| u64::from_str_radix(value.trim(), 16).ok()).unwrap_or(0)
    };
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    STOPPING.iter().any(|signal| pending & 1 << (signal - 1) != 0)
}

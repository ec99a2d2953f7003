//! One version of one object, as a `Backing`.
//!
//! Its stamp costs no request: it tells what the server said last. Each part that is fetched is such a
//! word, and whoever needs a newer one asks with `Hint::LookAgain`.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::ahead::{self, Ahead, Wanted};
use super::fault::Fault;
use super::listing::{self, Keys};
use super::parts::{self, Part, Pool};
use super::range::{Target, Version};
use super::server::{Server, block_on};
use crate::storage::{Access, Backing, Content, Hint, Kind, Medium, Place, Stamp};

/// For so long after a fault, parsers are refused at once.
const RESPITE: Duration = Duration::from_secs(60);

/// A prefix that was listed. One new listing tells of all its objects.
pub(super) struct Prefix {
    server: Arc<Server>,
    text: String,
    latest: Mutex<Option<(Instant, Result<Keys, Fault>)>>,
}

impl Prefix {
    pub fn new(server: Arc<Server>, text: String) -> Self {
        Self { server, text, latest: Mutex::default() }
    }

    /// What a listing that began after `since` says of a key, and when that began.
    fn look_up(&self, key: &str, since: Instant) -> (Instant, Result<Version, Fault>) {
        let mut latest = self.latest.lock();
        latest.take_if(|(asked, _)| *asked < since);
        let list = || (Instant::now(), block_on(listing::all(&self.server, &self.text)));
        let (asked, keys) = latest.get_or_insert_with(list);
        let gone = || Fault::Gone("the server no longer lists it".into());
        (
            *asked,
            keys.as_ref()
                .map_err(Fault::clone)
                .and_then(|keys| keys.get(key).cloned().ok_or_else(gone)),
        )
    }
}

enum Origin {
    Alone(Arc<Target>),
    Listed(Arc<Prefix>, String),
}

pub(super) struct RemoteObject {
    origin: Origin,
    version: Version,
    state: Mutex<State>,
}

struct State {
    /// Why it is not known to be the version that was opened.
    doubt: Option<Box<Fault>>,
    /// When the request was made that last said so.
    heard: Instant,
    /// What a parser was last refused with, and when.
    last_fault: Option<Box<(Fault, Instant)>>,
    /// Most objects of a large prefix are never read.
    reading: Option<Box<Reading>>,
}

#[derive(Default)]
struct Reading {
    /// By their starts. They do not overlap.
    parts: BTreeMap<u64, Weak<Part>>,
    /// Those that have gone are cleared out when there are so many.
    sweep_at: usize,
    ahead: Ahead,
}

impl Reading {
    fn forget(&mut self, is_stale: impl Fn(&Part) -> bool) {
        self.parts.retain(|_, part| {
            part.upgrade().is_some_and(|part| is_stale(&part).then(|| part.discard()).is_none())
        });
        self.sweep_at = 2 * self.parts.len() + 64;
    }

    /// The parts that cover `range`. What none has, of those asked for `since`, goes to `start`.
    fn cover(
        &mut self,
        range: Range<u64>,
        since: Option<Instant>,
        start: impl Fn(Range<u64>) -> Arc<Part>,
    ) -> Vec<Arc<Part>> {
        if self.parts.len() > self.sweep_at {
            self.forget(|_| false);
        }
        let first = self.parts.range(..=range.start).next_back().map_or(range.start, |it| *it.0);
        let mut found = Vec::new();
        for (at, part) in self
            .parts
            .range(first..range.end)
            .map(|(&at, it)| (at, it.upgrade()))
            .collect::<Vec<_>>()
        {
            match part {
                Some(part) if part.range.end <= range.start => {}
                Some(part) if !part.has_failed() && since.is_none_or(|it| part.asked >= it) => {
                    found.push(part)
                }
                unfit => {
                    unfit.inspect(|part| part.discard());
                    self.parts.remove(&at);
                }
            }
        }
        let starts = found.iter().map(|part| part.range.start).chain([range.end]);
        let ends = [range.start].into_iter().chain(found.iter().map(|part| part.range.end));
        let gaps = ends.zip(starts).filter(|(from, to)| from < to);
        let new: Vec<_> = gaps.map(|(from, to)| start(from..to)).collect();
        self.parts.extend(new.iter().map(|part| (part.range.start, Arc::downgrade(part))));
        found.extend(new);
        found
    }
}

impl RemoteObject {
    fn new(origin: Origin, version: Version, heard: Instant) -> Self {
        Self {
            origin,
            version,
            state: Mutex::new(State { doubt: None, heard, last_fault: None, reading: None }),
        }
    }

    /// `head` is its first bytes, which came with its version.
    pub fn alone(target: Target, version: Version, head: Vec<u8>) -> Content {
        let this = Self::new(Origin::Alone(target.into()), version, Instant::now());
        let start = |range| Part::start(range, Pool::Index, std::future::ready(Ok(head.clone())));
        this.state.lock().reading.get_or_insert_default().cover(0..head.len() as u64, None, start);
        Content::whole(Box::new(this))
    }

    pub fn listed(prefix: &Arc<Prefix>, key: String, version: Version, heard: Instant) -> Content {
        Content::whole(Box::new(Self::new(Origin::Listed(prefix.clone(), key), version, heard)))
    }

    fn target(&self) -> Arc<Target> {
        match &self.origin {
            Origin::Alone(target) => target.clone(),
            Origin::Listed(prefix, key) => Target::of_key(&prefix.server, key).into(),
        }
    }

    fn fetch(&self, range: Range<u64>, pool: Pool) -> Arc<Part> {
        let (target, version) = (self.target(), self.version.clone());
        Part::start(range.clone(), pool, async move { target.fetch(&version, range).await })
    }

    /// Asks for all that a read calls for, and gives the parts that hold its bytes.
    fn ask(&self, read: &Range<u64>, access: Access) -> Vec<Arc<Part>> {
        let mut state = self.state.lock();
        let reading = state.reading.get_or_insert_default();
        let is_check = matches!(access, Access::Check | Access::Medium);
        let planned = is_check.then(|| reading.ahead.for_check(read)).flatten();
        let is_planned = planned.is_some();
        let (wanted, since) = match (planned, access) {
            (Some(wanted), _) => {
                (wanted, reading.ahead.planned_at().filter(|_| access == Access::Medium))
            }
            (None, Access::Medium) => (Wanted::just(read.clone()), Some(Instant::now())),
            (None, _) if let Some(wanted) = reading.ahead.for_foretold(read) => (wanted, None),
            (None, _) => {
                (reading.ahead.for_reader(read, self.len(), access == Access::Parse), None)
            }
        };
        let pool = if wanted.is_stream { Pool::Stream } else { Pool::Index };
        let start = |range| self.fetch(range, pool);
        let mut parts = Vec::new();
        for range in wanted.now {
            parts.extend(reading.cover(range, since, start));
        }
        for range in wanted.later.into_iter().take_while(|_| parts::has_room_ahead()) {
            match is_planned {
                true => reading.ahead.asked_as_planned(&range),
                false => reading.ahead.asked_to(range.end),
            }
            reading.cover(range, since, start);
        }
        parts.retain(|part| part.range.start < read.end && read.start < part.range.end);
        parts
    }

    /// A parser that meets an error tries elsewhere, and each of those would be waited for in turn.
    fn recent_fault(&self) -> Option<Fault> {
        let state = self.state.lock();
        state.last_fault.as_deref().filter(|it| it.1.elapsed() < RESPITE).map(|it| it.0.clone())
    }

    /// Notes what a request that was made at `asked` found.
    fn hear(&self, asked: Instant, doubt: Option<Fault>) {
        let mut state = self.state.lock();
        if asked >= state.heard {
            if doubt.is_some() {
                state.reading.iter_mut().for_each(|reading| reading.forget(|_| true));
            }
            (state.heard, state.doubt) = (asked, doubt.map(Box::new));
        }
    }

    fn look_again(&self, since: Instant, is_one_of_many: bool) {
        if self.state.lock().heard >= since {
            return;
        }
        let (asked, found) = match &self.origin {
            Origin::Listed(prefix, key) if is_one_of_many => prefix.look_up(key, since),
            _ => (Instant::now(), block_on(self.target().probe(1)).map(|(version, _)| version)),
        };
        self.state.lock().last_fault = None;
        let found =
            found.and_then(|now| self.version.is(&now).then_some(()).ok_or(Fault::Replaced));
        self.hear(asked, found.err());
    }
}

impl Backing for RemoteObject {
    fn name(&self) -> String {
        self.target().name.clone()
    }

    fn len(&self) -> u64 {
        self.version.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        if let Some(fault) = self.recent_fault().filter(|_| access == Access::Parse) {
            return Err(fault.to_io(&self.name()));
        }
        for part in self.ask(&(offset..offset + buffer.len() as u64), access) {
            let copied = part.copy_to(buffer, offset, access != Access::Parse);
            match &copied {
                Ok(()) => self.hear(part.asked, None),
                Err(fault @ (Fault::Replaced | Fault::Gone(_))) => {
                    self.hear(Instant::now(), Some(fault.clone()))
                }
                Err(_) => {}
            }
            if access == Access::Parse || copied.is_ok() {
                self.state.lock().last_fault =
                    copied.clone().err().map(|fault| Box::new((fault, Instant::now())));
            }
            copied.map_err(|fault| fault.to_io(&self.name()))?;
        }
        Ok(())
    }

    fn stamp(&self) -> io::Result<Stamp> {
        match &self.state.lock().doubt {
            Some(fault) => Err(fault.to_io(&self.name())),
            None => {
                let Version { len, tag, modified, .. } = &self.version;
                // Copies in other buckets may have the same ETag.
                let text = format!(
                    "{} {len} {tag:?} {:?}",
                    self.name(),
                    modified.map(|it| it.as_second())
                );
                let signature =
                    (tag.is_some() || modified.is_some()).then(|| xxh3_64(text.as_bytes()));
                Ok(Stamp { signature, ..Stamp::fixed(*len) })
            }
        }
    }

    fn place(&self) -> Place {
        Place { medium: Medium { kind: Kind::Store, id: 0 }, position: 0 }
    }

    fn absent_len(&self, offset: u64) -> u64 {
        self.recent_fault().map_or(0, |_| self.len().saturating_sub(offset))
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn forget(&self, range: Range<u64>) {
        let Some(reading) = &mut self.state.lock().reading else { return };
        // Only a check asks this, and what was fetched for its own plan is fresh enough.
        let planned_at = reading.ahead.planned_at();
        reading.forget(|part| {
            part.range.start < range.end
                && range.start < part.range.end
                && planned_at.is_none_or(|it| part.asked < it)
        });
    }

    fn hint(&self, hint: Hint<'_>) {
        let with_reading =
            |act: &dyn Fn(&mut Reading)| act(self.state.lock().reading.get_or_insert_default());
        match hint {
            Hint::Soon(range) => with_reading(&|reading| {
                for range in ahead::cut(range.clone(), ahead::BLOCK).take(8) {
                    if !reading.ahead.will_ask_for(range.start) {
                        reading.ahead.foretell(range.clone());
                        reading.cover(range, None, |range| self.fetch(range, Pool::Index));
                    }
                }
            }),
            Hint::Witness(_) | Hint::WantedLater(_) => {}
            Hint::Planned(ranges) => with_reading(&|reading| reading.ahead.plan(ranges)),
            Hint::FileEnds(offset) => with_reading(&|reading| reading.ahead.fence(offset)),
            Hint::LookAgain { since, is_one_of_many } => self.look_again(since, is_one_of_many),
        }
    }
}

//! Writes one tree and its verdicts to a journal, on a thread of its own.
//!
//! It commits about once a second, which bounds both what a kill loses and how long another writer waits.
//! Between verdicts it enters the files that have none yet, so that they can be found later.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use parking_lot::{Condvar, Mutex};
use rusqlite::{Connection, TransactionBehavior};

use super::Journal;
use super::keys::{Key, Keys};
use crate::storage::Content;
use crate::tree::{Mark, NodeId, Part, Tree};
use crate::verify::{State, Verdict};

const PERIOD: Duration = Duration::from_millis(500);
/// So many files without a verdict are entered in one transaction, after which others get a turn.
const BATCH: usize = 50_000;
const TURN: Duration = Duration::from_millis(120);

pub(crate) struct Recorder {
    queue: Arc<Queue>,
    thread: Option<JoinHandle<Result<()>>>,
}

#[derive(Default)]
struct Queue {
    pending: Mutex<Pending>,
    ended: Condvar,
}

#[derive(Default)]
struct Pending {
    verdicts: Vec<(NodeId, Verdict, Timestamp)>,
    is_ended: bool,
}

impl Recorder {
    pub fn start(journal: Arc<Journal>, tree: Arc<Tree>) -> Self {
        let queue = Arc::<Queue>::default();
        let own = queue.clone();
        let thread = std::thread::spawn(move || {
            write(&journal, &tree, &own).inspect_err(|cause| {
                log::error!("{cause:#}; nothing more is recorded");
                own.pending.lock().is_ended = true;
            })
        });
        Self { queue, thread: Some(thread) }
    }

    /// What to tell of each verdict that came of reading.
    pub fn listener(&self) -> impl Fn(NodeId, &Verdict) + Send + Sync + use<> {
        let queue = self.queue.clone();
        move |file, verdict| {
            let mut pending = queue.pending.lock();
            if !pending.is_ended {
                pending.verdicts.push((file, verdict.clone(), Timestamp::now()));
            }
        }
    }

    /// Waits until all is written.
    pub fn finish(mut self) -> Result<()> {
        self.end()
    }

    fn end(&mut self) -> Result<()> {
        self.queue.pending.lock().is_ended = true;
        self.queue.ended.notify_one();
        let written =
            self.thread.take().is_none_or(|thread| thread.join().is_ok_and(|it| it.is_ok()));
        written.then_some(()).ok_or_else(|| anyhow!("the journal lacks some of this run's results"))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // What was checked before an error is worth keeping too.
        drop(self.end());
    }
}

fn write(journal: &Journal, tree: &Tree, queue: &Queue) -> Result<()> {
    let (places, packages) = Default::default();
    let mut writer = Writer {
        keys: Keys::new(tree),
        run: None,
        places,
        packages,
        files: vec![(0, None); tree.span(tree.root()).end],
    };
    let mut unentered = tree.files(tree.root()).map(|it| it.0).peekable();
    loop {
        let mut pending = queue.pending.lock();
        let (verdicts, is_ended) = (std::mem::take(&mut pending.verdicts), pending.is_ended);
        drop(pending);
        if !verdicts.is_empty() || unentered.peek().is_some() {
            journal.with(|connection| {
                let transaction =
                    connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
                for (file, verdict, time) in &verdicts {
                    writer.add_check(&transaction, *file, verdict, *time)?;
                }
                for file in unentered.by_ref().take(BATCH) {
                    let verdict = Verdict::before_reading(tree, file, &tree.claims(file));
                    match verdict.state.is_bad() {
                        true => writer.add_check(&transaction, file, &verdict, Timestamp::now())?,
                        false => _ = writer.file(&transaction, file)?,
                    }
                }
                Ok(transaction.commit()?)
            })?;
        }
        let mut pending = queue.pending.lock();
        match unentered.peek() {
            None if is_ended => return Ok(()),
            _ if pending.is_ended => {}
            more => {
                _ = queue.ended.wait_for(&mut pending, if more.is_some() { TURN } else { PERIOD })
            }
        }
    }
}

struct Writer<'a> {
    keys: Keys<'a>,
    // The rows that have been made or found so far.
    run: Option<i64>,
    packages: HashMap<usize, i64>,
    /// By package, and by part unless it is the package's own folder.
    places: HashMap<(usize, Option<usize>), i64>,
    /// By the nodes' numbers: each file, or 0 for none, and the first place that has some of it.
    files: Vec<(i64, Option<i64>)>,
}

/// Whether some of a file's bytes come from a part that this run has.
fn holds(part: &Part, content: &Content) -> bool {
    match (&part.carrier, &part.source) {
        (Some(carrier), _) => !carrier.is_recalled() && content.held().any(|it| it.is_on(carrier)),
        (None, Some(source)) => {
            content.backings().any(|it| Path::new(&it.name()).starts_with(source))
        }
        (None, None) => false,
    }
}

impl Writer<'_> {
    fn package(&mut self, connection: &Connection, nth: usize) -> Result<i64> {
        if !self.packages.contains_key(&nth) {
            let insert = "INSERT INTO packages (format, identity) VALUES (?, ?) ON CONFLICT DO UPDATE SET format = format RETURNING id";
            self.packages.insert(
                nth,
                connection.query_row(insert, self.keys.identity(nth), |row| row.get(0))?,
            );
        }
        Ok(self.packages[&nth])
    }

    fn place(
        &mut self,
        connection: &Connection,
        key @ (nth, part): (usize, Option<usize>),
    ) -> Result<i64> {
        if !self.places.contains_key(&key) {
            let (id, tree) = (self.package(connection, nth)?, self.keys.tree);
            let package = &tree.packages[nth];
            let part = part.map(|it| &package.parts[it]);
            let source = part
                .and_then(|it| it.source.clone())
                .unwrap_or_else(|| tree.location(package.node));
            let folder = || Some(Path::new(&source).file_name()?.to_string_lossy().into());
            let name = package.name.clone().or_else(folder).unwrap_or_default();
            let (part, medium) = part.map_or(("", None), |it| (&it.name, it.medium.as_deref()));
            let insert = "INSERT INTO places (package, source, part, medium, name, seen) VALUES (?, ?, ?, ?, ?, ?)
                          ON CONFLICT DO UPDATE SET name = excluded.name, seen = excluded.seen RETURNING id";
            let values = (
                id,
                &source,
                part,
                medium.unwrap_or_default(),
                name,
                Timestamp::now().as_millisecond(),
            );
            self.places.insert(key, connection.query_row(insert, values, |row| row.get(0))?);
        }
        Ok(self.places[&key])
    }

    /// Enters a file and where it is, unless that has been done.
    fn file(&mut self, connection: &Connection, file: NodeId) -> Result<Option<i64>> {
        let tree = self.keys.tree;
        if let (id @ 1.., _) = self.files[tree.number(file)] {
            return Ok(Some(id));
        }
        let (Some(Key { package, path, checksums }), Some(content)) =
            (self.keys.of(file), tree.content(file))
        else {
            return Ok(None);
        };
        let is_somewhere = content.backings().next().is_some();
        if checksums.is_empty()
            && (!is_somewhere || tree.is(file, Mark::Index) || tree.is(file, Mark::Ignored))
        {
            return Ok(None);
        }
        let values = (self.package(connection, package)?, &path, &checksums, content.len() as i64);
        let insert =
            "INSERT OR IGNORE INTO files (package, path, checksums, size) VALUES (?, ?, ?, ?)";
        let id = match connection.prepare_cached(insert)?.execute(values)? {
            0 => {
                let update = "UPDATE files SET size = max(size, ?4) WHERE package = ?1 AND path = ?2 AND checksums = ?3 RETURNING id";
                connection.prepare_cached(update)?.query_row(values, |row| row.get(0))?
            }
            _ => connection.last_insert_rowid(),
        };
        self.files[tree.number(file)].0 = id;
        // The parts of some packages are not media, and hold none of their files.
        let parts = tree.packages[package].parts.iter().enumerate().filter(|it| it.1.is_medium);
        let mut places: Vec<_> =
            parts.clone().filter(|it| holds(it.1, content)).map(|it| Some(it.0)).collect();
        places.extend(
            (places.is_empty()
                && (parts.count() == 0 || is_somewhere && !content.is_on_carriers()))
            .then_some(None),
        );
        for part in places {
            let place = self.place(connection, (package, part))?;
            self.files[tree.number(file)].1.get_or_insert(place);
            connection
                .prepare_cached("INSERT OR IGNORE INTO holdings VALUES (?, ?)")?
                .execute((id, place))?;
        }
        Ok(Some(id))
    }

    fn add_check(
        &mut self,
        connection: &Connection,
        file: NodeId,
        verdict: &Verdict,
        time: Timestamp,
    ) -> Result<()> {
        let id = self.file(connection, file)?;
        // That another medium was not at hand says nothing of what is on it.
        let is_elsewhere = |it: &Content| {
            it.is_only_awaited() && it.wanted().is_some() || it.held().any(|it| it.is_recalled())
        };
        // Nor does the fate of a copy that an earlier extraction made of it.
        let is_copy = |it: &Content| it.is_on_carriers() && it.held().all(|it| it.is_recalled());
        let content = self.keys.tree.content(file);
        let is_result = verdict.state == State::Verified
            || verdict.state.is_bad()
                && !content.is_some_and(|it| {
                    is_copy(it) || verdict.state == State::Missing && is_elsewhere(it)
                });
        let Some(id) = id.filter(|_| is_result) else { return Ok(()) };
        if self.run.is_none() {
            let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
            connection.execute(
                "INSERT INTO runs (uuid, host) VALUES (?, ?)",
                (uuid::Uuid::new_v4().to_string(), host),
            )?;
            self.run = Some(connection.last_insert_rowid());
        }
        let Verdict { state, reason, signature } = verdict;
        let values = (
            id,
            time.as_millisecond(),
            self.run,
            state.name(),
            reason,
            signature.map(u64::cast_signed),
            self.files[self.keys.tree.number(file)].1,
        );
        connection
            .prepare_cached("INSERT OR IGNORE INTO checks VALUES (?, ?, ?, ?, ?, ?, ?)")?
            .execute(values)?;
        Ok(())
    }
}

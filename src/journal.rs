//! What was found where, and what came of each check, kept in SQLite from one run to the next.
//!
//! `docs/journal.md` describes the schema, which is a stored format. History is only ever used to say when
//! a file was last checked, or to pass over it. It never makes a file `verified`.

mod keys;
mod listing;
mod merge;
mod recorder;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior};

use crate::tree::{NodeId, Tree};
use crate::verify::{State, Verdict};
use keys::Keys;
pub(crate) use listing::{Entry, Latest};
pub(crate) use recorder::Recorder;

/// "reel", in the file's header.
const APPLICATION: i32 = 0x7265_656c;
const VERSION: i32 = 1;
const SCHEMA: &str = include_str!("journal/schema.sql");
/// How long another writer is waited for.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Journal {
    path: PathBuf,
    connection: Mutex<Connection>,
}

/// Whether a file holds a journal already, rather than nothing.
fn is_begun(connection: &Connection) -> Result<bool> {
    let query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version";
    match connection.query_row(query, [], |row| <(i32, i32, i64)>::try_from(row)) {
        Ok((0, 0, 0)) => Ok(false),
        Ok((APPLICATION, VERSION, _)) => Ok(true),
        Ok((APPLICATION, later, _)) if later > VERSION => {
            bail!(
                "it is a journal of version {later}, and this reelfs knows only version {VERSION}; use a later reelfs"
            )
        }
        Err(cause) if cause.sqlite_error_code() != Some(ErrorCode::NotADatabase) => {
            Err(cause.into())
        }
        _ => bail!("it is not a reelfs journal, and is left as it is; give another name"),
    }
}

fn time_of(milliseconds: i64) -> Timestamp {
    Timestamp::from_millisecond(milliseconds).unwrap_or_default()
}

/// Whether a check at `time` is no older than `age`. One in the future shows only that a clock was wrong.
pub(crate) fn is_recent(time: Timestamp, age: Duration) -> bool {
    Duration::try_from(Timestamp::now().duration_since(time)).is_ok_and(|since| since <= age)
}

impl Journal {
    /// Makes it if need be.
    pub fn create(path: &Path) -> Result<Self> {
        Self::connect(path, true).with_context(|| path.display().to_string())
    }

    pub fn open(path: &Path) -> Result<Self> {
        Self::connect(path, false).with_context(|| path.display().to_string())
    }

    fn connect(path: &Path, is_written: bool) -> Result<Self> {
        // SQLite gives some relative names a meaning, such as `:memory:`.
        let path = std::path::absolute(path)?;
        match path.metadata() {
            Ok(metadata) => ensure!(metadata.is_file(), "it is not a regular file"),
            Err(cause) if !is_written => return Err(cause.into()),
            Err(_) => {}
        }
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, is_written);
        let mut connection = Connection::open_with_flags(&path, flags)?;
        connection.busy_timeout(PATIENCE)?;
        // SQLite takes a file of one byte for an empty one.
        let is_stump = path.metadata().is_ok_and(|it| it.len() == 1);
        ensure!(!is_stump && (is_begun(&connection)? || is_written), "it is not a reelfs journal");
        if is_written {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if !is_begun(&transaction)? {
                transaction.execute_batch(SCHEMA)?;
                transaction.pragma_update(None, "application_id", APPLICATION)?;
            }
            // It is written each time, so that a journal which cannot be is found out before the work.
            transaction.pragma_update(None, "user_version", VERSION)?;
            transaction.commit()?;
        }
        connection.pragma_update(None, "cache_size", -65536)?;
        Ok(Self { path, connection: connection.into() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn with<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        work(&mut self.connection.lock()).with_context(|| self.path.display().to_string())
    }

    /// When a file last matched the checksums that it has now.
    pub fn last_verified(&self, tree: &Tree, file: NodeId) -> Result<Option<Timestamp>> {
        let checks = self.with(|connection| checks_of(connection, &Keys::new(tree), file))?;
        Ok(checks.iter().find(|check| check.is_good).map(|check| check.time))
    }

    /// For each file that has ever matched its checksums: when it last did, and whether that spares it a
    /// check now. It does if this very copy matched within `age`, has not changed, and nothing bad came after.
    pub fn history(&self, tree: &Tree, age: Duration) -> Result<Vec<(NodeId, Timestamp, bool)>> {
        let (keys, mut all) = (Keys::new(tree), Vec::new());
        // A reader keeps writers out, so it lets go now and then, and never while it looks at a source.
        for files in tree.files(tree.root()).collect::<Vec<_>>().chunks(4096) {
            let histories = self.with(|connection| {
                let transaction = connection.transaction()?;
                files
                    .iter()
                    .map(|it| checks_of(&transaction, &keys, it.0))
                    .collect::<Result<Vec<_>>>()
            })?;
            for (&(file, content), checks) in files.iter().zip(histories) {
                let Some(good) = checks.iter().find(|check| check.is_good) else { continue };
                let signature = content.stamp().ok().and_then(|stamp| stamp.signature);
                let own = checks.iter().find(|it| {
                    signature.is_some() && it.signature == signature
                        || !it.is_good && it.signature.is_none()
                });
                let is_spared = checks[0].is_good
                    && own.is_some_and(|it| it.is_good && is_recent(it.time, age))
                    && Verdict::before_reading(tree, file, &tree.claims(file)).state
                        == State::Unverified;
                all.push((file, good.time, is_spared));
            }
        }
        Ok(all)
    }
}

struct Check {
    time: Timestamp,
    is_good: bool,
    signature: Option<u64>,
}

/// The latest first. Of two at one time, the bad one is taken to be the later.
fn checks_of(connection: &Connection, keys: &Keys<'_>, file: NodeId) -> Result<Vec<Check>> {
    let Some(key) = keys.of(file) else { return Ok(Vec::new()) };
    let (format, identity) = keys.identity(key.package);
    let query = "SELECT files.id FROM packages JOIN files ON package = packages.id
                 WHERE format = ? AND identity = ? AND path = ? AND checksums = ?";
    let id = connection
        .prepare_cached(query)?
        .query_row((format, identity, &key.path, &key.checksums), |row| row.get::<_, i64>(0));
    let query =
        "SELECT time, state = 'verified', signature FROM checks WHERE file = ? ORDER BY 1 DESC, 2";
    let check = |row: &rusqlite::Row<'_>| {
        let (time, is_good, signature) = <(i64, bool, Option<i64>)>::try_from(row)?;
        Ok(Check { time: time_of(time), is_good, signature: signature.map(i64::cast_unsigned) })
    };
    Ok(connection
        .prepare_cached(query)?
        .query_map([id.optional()?], check)?
        .collect::<Result<_, _>>()?)
}

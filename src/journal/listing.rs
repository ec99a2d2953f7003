//! What a journal says of its files, with no medium at hand.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Row};

use super::{Journal, Keys, is_recent, time_of};
use crate::tree::Tree;

/// So many files are read at a time, so that a slow reader of the output keeps no writer waiting.
const BATCH: i64 = 2000;

pub(crate) struct Entry {
    pub path: Vec<u8>,
    pub size: u64,
    pub checksums: String,
    pub format: String,
    pub identity: String,
    /// The one where it was seen last comes first.
    pub places: Vec<Place>,
    pub latest: Option<Latest>,
    pub last_verified: Option<Timestamp>,
}

pub(crate) struct Place {
    /// The package's name there.
    pub name: String,
    pub source: String,
    pub part: String,
    pub medium: String,
    pub seen: Timestamp,
}

pub(crate) struct Latest {
    pub state: String,
    pub reason: Option<String>,
    pub time: Timestamp,
    pub host: String,
    /// Where the copy that was checked is, or begins.
    pub source: Option<String>,
}

impl Entry {
    /// Whether it has checksums, and no good result within `age` that is also its latest.
    pub fn is_due(&self, age: Duration) -> bool {
        let is_good = |it: &Latest| it.state == "verified" && is_recent(it.time, age);
        !self.checksums.is_empty() && !self.latest.as_ref().is_some_and(is_good)
    }
}

fn entry(connection: &Connection, row: &Row<'_>, path: &[u8]) -> Result<Entry> {
    let id: i64 = row.get(0)?;
    let query = "SELECT name, source, part, medium, seen FROM holdings JOIN places ON place = id WHERE file = ? ORDER BY seen DESC, part";
    let place = |row: &Row<'_>| {
        let (name, source, part, medium, seen) = row.try_into()?;
        Ok(Place { name, source, part, medium, seen: time_of(seen) })
    };
    let places =
        connection.prepare_cached(query)?.query_map([id], place)?.collect::<Result<_, _>>()?;
    // A copy that failed is not mended by another's good result: only by one of its own, or in its place.
    let query = "SELECT state, reason, time, host, source FROM checks own
                 JOIN runs ON run = runs.id LEFT JOIN places ON place = places.id WHERE file = ?
                 ORDER BY state = 'failed' AND place NOTNULL AND NOT EXISTS (
                     SELECT 1 FROM checks WHERE file = own.file AND time > own.time
                     AND (place = own.place OR state = 'verified' AND signature = own.signature)
                 ) DESC, time DESC, state = 'verified'";
    let latest = connection.prepare_cached(query)?.query_row([id], |row| {
        let (state, reason, time, host, source) = row.try_into()?;
        Ok(Latest { state, reason, time: time_of(time), host, source })
    });
    let query = "SELECT max(time) FROM checks WHERE file = ? AND state = 'verified'";
    let last_verified: Option<i64> =
        connection.prepare_cached(query)?.query_row([id], |row| row.get(0))?;
    Ok(Entry {
        path: path.into(),
        size: row.get::<_, i64>(2)?.max(0) as u64,
        checksums: row.get(3)?,
        format: row.get(4)?,
        identity: row.get(5)?,
        places,
        latest: latest.optional()?,
        last_verified: last_verified.map(time_of),
    })
}

impl Journal {
    /// Where packages were seen in these folders that the tree of them does not have.
    pub fn not_found(&self, folders: &[PathBuf], tree: &Tree) -> Result<Vec<String>> {
        let keys = Keys::new(tree);
        let found: HashSet<_> = (0..tree.packages.len()).map(|nth| keys.identity(nth)).collect();
        let query = "SELECT format, identity, source, max(seen) FROM places JOIN packages ON package = packages.id GROUP BY package";
        self.with(|connection| {
            let (mut statement, mut lost) = (connection.prepare(query)?, Vec::new());
            for row in
                statement.query_map([], |row| <(String, String, String, i64)>::try_from(row))?
            {
                let (format, identity, source, _) = row?;
                let was_here = folders.iter().any(|folder| Path::new(&source).starts_with(folder));
                lost.extend(
                    (was_here && !found.contains(&(&*format, &*identity))).then_some(source),
                );
            }
            Ok(lost)
        })
    }

    /// Gives `each` the files whose paths are wanted, in the order in which they were entered.
    pub fn list(
        &self,
        is_wanted: impl Fn(&[u8]) -> bool,
        mut each: impl FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let query = "SELECT files.id, path, size, checksums, format, identity FROM files JOIN packages ON package = packages.id
                     WHERE files.id > ? ORDER BY files.id LIMIT ?";
        let mut after = 0;
        loop {
            let (before, mut entries) = (after, Vec::new());
            self.with(|connection| {
                let transaction = connection.transaction()?;
                let mut statement = transaction.prepare_cached(query)?;
                let mut rows = statement.query((after, BATCH))?;
                while let Some(row) = rows.next()? {
                    let path = row.get_ref(1)?.as_bytes()?;
                    entries.extend(
                        is_wanted(path).then(|| entry(&transaction, row, path)).transpose()?,
                    );
                    after = row.get(0)?;
                }
                Ok(())
            })?;
            entries.into_iter().try_for_each(&mut each)?;
            if after == before {
                return Ok(());
            }
        }
    }
}

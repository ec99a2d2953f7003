//! Takes all that one journal knows into another. Doing it twice adds nothing.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use rusqlite::TransactionBehavior;

use super::Journal;

/// Each table's rows are matched by their unique columns, and the pairs of numbers kept for the next.
const MERGE: &str = "
INSERT OR IGNORE INTO main.packages (format, identity) SELECT format, identity FROM other.packages;
INSERT OR IGNORE INTO main.runs (uuid, host) SELECT uuid, host FROM other.runs;
CREATE TEMP TABLE same_packages (theirs INTEGER PRIMARY KEY, ours);
INSERT INTO same_packages SELECT t.id, o.id FROM other.packages t JOIN main.packages o USING (format, identity);

INSERT INTO main.places (package, source, part, medium, name, seen)
    SELECT ours, source, part, medium, name, seen FROM other.places JOIN same_packages ON theirs = package WHERE true
    ON CONFLICT DO UPDATE SET name = excluded.name, seen = excluded.seen WHERE excluded.seen > seen;
CREATE TEMP TABLE same_places (theirs INTEGER PRIMARY KEY, ours);
INSERT INTO same_places SELECT t.id, o.id FROM other.places t JOIN same_packages ON theirs = t.package
    JOIN main.places o ON (o.package, o.source, o.part, o.medium) = (ours, t.source, t.part, t.medium);

INSERT INTO main.files (package, path, checksums, size)
    SELECT ours, path, checksums, size FROM other.files JOIN same_packages ON theirs = package WHERE true
    ON CONFLICT DO UPDATE SET size = max(size, excluded.size);
CREATE TEMP TABLE same_files (theirs INTEGER PRIMARY KEY, ours);
INSERT INTO same_files SELECT t.id, o.id FROM other.files t JOIN same_packages ON theirs = t.package
    JOIN main.files o ON (o.package, o.path, o.checksums) = (ours, t.path, t.checksums);

INSERT OR IGNORE INTO main.holdings SELECT f.ours, p.ours FROM other.holdings
    JOIN same_files f ON f.theirs = file JOIN same_places p ON p.theirs = place;
INSERT OR IGNORE INTO main.checks SELECT f.ours, time, o.id, state, reason, signature, p.ours FROM other.checks
    LEFT JOIN same_places p ON p.theirs = place
    JOIN same_files f ON f.theirs = file JOIN other.runs t ON t.id = run JOIN main.runs o ON o.uuid = t.uuid;
DROP TABLE same_packages; DROP TABLE same_places; DROP TABLE same_files;";

impl Journal {
    pub fn merge(&self, other: &Self) -> Result<()> {
        let identity = |it: &Self| it.path.metadata().map(|it| (it.dev(), it.ino()));
        if identity(self)? == identity(other)? {
            return Ok(());
        }
        self.with(|connection| {
            connection
                .execute("ATTACH CAST(? AS TEXT) AS other", [other.path.as_os_str().as_bytes()])?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Deferred)?;
            transaction.execute_batch(MERGE)?;
            transaction.commit()?;
            Ok(connection.execute_batch("DETACH other")?)
        })
    }
}

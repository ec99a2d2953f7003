//! What the sources hold on disk, apart from any package in them. It is taken before a copy and
//! again after it, since a recorder or another copy may still be writing there.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::storage::{Address, Listing, Login, Object};
use crate::tree::{Patterns, is_litter};

/// A file's length and time of writing. A folder has none, since litter changes its time.
type Stamp = Option<(u64, i64, i64)>;

#[derive(Default)]
pub(crate) struct Inventory {
    /// Real paths.
    pub sources: Vec<PathBuf>,
    ignore: Vec<String>,
    entries: BTreeMap<PathBuf, Stamp>,
    /// The device and inode of each entry, by which it is known under any other path.
    identities: HashSet<(u64, u64)>,
    /// How many folders cannot be listed.
    pub unlisted: u64,
    remote: Vec<(Address, Login)>,
}

impl Inventory {
    /// What matches a pattern in `ignore` may change freely, as may a system's litter.
    pub fn take(sources: Vec<PathBuf>, ignore: &[String]) -> Self {
        let mut this = Self { ignore: ignore.into(), ..Self::default() };
        let patterns = Patterns::new(ignore).0;
        for source in &sources {
            let mut pending = vec![(source.clone(), true)];
            while let Some((path, counts)) = pending.pop() {
                let Ok(metadata) = path.symlink_metadata() else { continue };
                let inside = path.strip_prefix(source).unwrap_or(&path);
                let is_excused = inside.file_name().is_some_and(|name| {
                    is_litter(name.as_bytes(), metadata.is_file().then_some(metadata.len()))
                        || patterns.match_entry(inside.as_os_str().as_bytes(), metadata.is_dir())
                });
                let counts = counts && !is_excused;
                match metadata.is_dir().then(|| fs::read_dir(&path)) {
                    Some(Ok(listing)) => {
                        pending.extend(listing.flatten().map(|it| (it.path(), counts)))
                    }
                    Some(Err(_)) => this.unlisted += 1,
                    None => {}
                }
                this.identities.insert((metadata.dev(), metadata.ino()));
                let stamp = (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
                this.entries.extend(counts.then(|| (path, metadata.is_file().then_some(stamp))));
            }
        }
        Self { sources, ..this }
    }

    /// Adds the keys of a remote source. If it cannot be listed they are all gone, which is a change.
    pub fn add_remote(&mut self, address: &Address, login: &Login) {
        let objects = match address.list(login) {
            Ok(Listing::File(object)) => vec![object],
            Ok(Listing::Prefix(objects)) => objects,
            Err(_) => Vec::new(),
        };
        for Object { key, content, modified } in objects {
            let stamp = (content.len(), modified.as_second(), modified.subsec_nanosecond().into());
            self.entries
                .insert(Path::new(&address.name()).join(key.trim_start_matches('/')), Some(stamp));
        }
        self.remote.push((address.clone(), login.clone()));
    }

    /// Whether this is one of the sources' own entries, by a bind mount or a hard link.
    pub fn holds(&self, metadata: &Metadata) -> bool {
        self.identities.contains(&(metadata.dev(), metadata.ino()))
    }

    /// Whether a path leads into a source.
    pub fn contains(&self, path: &Path) -> bool {
        path.ancestors().any(|it| it.metadata().is_ok_and(|it| it.is_dir() && self.holds(&it)))
    }

    /// The paths that have come, gone or been written to since it was taken.
    pub fn changes(&self) -> Vec<PathBuf> {
        let mut now = Self::take(self.sources.clone(), &self.ignore);
        self.remote.iter().for_each(|(address, login)| now.add_remote(address, login));
        let now = now.entries;
        let differing = now.iter().filter(|(path, stamp)| self.entries.get(*path) != Some(stamp));
        let gone = self.entries.iter().filter(|(path, _)| !now.contains_key(*path));
        differing.chain(gone).map(|(path, _)| path.clone()).collect()
    }
}

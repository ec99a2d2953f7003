//! One file or folder's records in a history, whatever it was called at the time.

use super::Record;

#[derive(Clone, Default)]
pub(crate) struct Lineage {
    pub path: String,
    pub is_folder: bool,
    /// The places of its generations and of its records in them, oldest first.
    pub(super) entries: Vec<(u32, u32)>,
}

impl Lineage {
    pub(super) fn add(&mut self, record: &Record, entry: (u32, u32)) {
        // A folder has no bytes to lose, so a file that takes its name starts afresh. A file whose
        // name a folder takes stays a file, and is missing.
        if self.is_folder && !record.is_folder {
            self.entries.clear();
        }
        self.is_folder = record.is_folder && (self.is_folder || self.entries.is_empty());
        self.entries.push(entry);
    }

    /// Takes in a lineage that was renamed to this one's path. Whatever was listed here still is,
    /// so that no rename can drop a file from the history.
    pub(super) fn absorb(&mut self, other: &Self) {
        self.is_folder = other.is_folder && (self.is_folder || self.entries.is_empty());
        self.entries.extend(&other.entries);
        self.entries.sort_unstable();
        self.entries.dedup();
    }
}

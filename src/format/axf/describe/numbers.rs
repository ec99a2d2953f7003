//! The numbers that an entry of a File Tree has. Offsets and lengths, in bytes, are plain `u64`s.

use std::fmt;

/// Which entry of a `Catalogue` it is. This is ours, and counts in the order of the XML.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EntryId(pub u32);

/// The parent of the entries that are in no folder.
pub(crate) const TOP: EntryId = EntryId(u32::MAX);

impl EntryId {
    pub fn nth(nth: usize) -> Self {
        Self(nth as u32)
    }

    /// For looking it up in a list that has a slot for each entry.
    pub fn slot(self) -> usize {
        self.0 as usize
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..).map(Self)
    }
}

/// The `index` that the writer gave it (§10.11), counting from 1. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileIndex(u32);

impl FileIndex {
    pub const FIRST: Self = Self(1);

    pub fn parse(text: &str) -> Self {
        Self(text.trim().parse().unwrap_or(0))
    }

    pub fn is_known(self) -> bool {
        self.0 > 0
    }

    pub fn follows(self, other: Self) -> bool {
        other.0.checked_add(1) == Some(self.0)
    }
}

impl fmt::Display for FileIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A distance from an Object Header, in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(pub u64);

impl Position {
    /// That of the Object Header. Nothing else can be there, so for a file it stands for none.
    pub const ZERO: Self = Self(0);

    pub fn is_known(self) -> bool {
        self != Self::ZERO
    }

    pub fn in_bytes(self, chunk: u64) -> Option<u64> {
        self.0.checked_mul(chunk)
    }
}

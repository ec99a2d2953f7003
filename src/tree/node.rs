//! What one node is: its body, its time and mode, and its marks.

use std::time::SystemTime;

use jiff::Timestamp;

use crate::storage::Content;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub(super) u32);

impl NodeId {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone)]
pub(crate) enum Body {
    Folder(Vec<NodeId>),
    File(Content),
    Link(Box<Link>),
}

#[derive(Clone)]
pub(crate) struct Link {
    pub target: Box<[u8]>,
    /// The target's bytes, once a manifest has listed the link as a file.
    pub content: Option<Content>,
}

impl Body {
    pub fn folder() -> Self {
        Self::Folder(Vec::new())
    }

    pub fn link(target: &[u8]) -> Self {
        Self::Link(Box::new(Link { target: target.into(), content: None }))
    }
}

/// A node's recorded time and permissions.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(2))]
pub(crate) struct Meta {
    seconds: i64,
    nanoseconds: i32,
    mode: u16,
}

impl Meta {
    pub fn new(modified: Timestamp, mode: Option<u16>) -> Self {
        let (seconds, nanoseconds) = (modified.as_second(), modified.subsec_nanosecond());
        // The bit above the permissions tells mode 000 from none recorded.
        Self { seconds, nanoseconds, mode: mode.map_or(0, |mode| mode & 0o777 | 0o1000) }
    }

    pub fn modified(self) -> Timestamp {
        Timestamp::new(self.seconds, self.nanoseconds).unwrap_or_default()
    }

    pub fn system_time(self) -> SystemTime {
        SystemTime::try_from(self.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// The permission bits, never set-id or sticky.
    pub fn mode(self) -> Option<u16> {
        (self.mode != 0).then_some(self.mode & 0o777)
    }

    /// For a node made from this one: the same time, and readable by the same people.
    pub fn derived(self, is_folder: bool) -> Self {
        let mode = self.mode().map(|mode| mode & 0o666);
        let search = |mode: u16| if is_folder { mode | (mode & 0o444) >> 2 } else { mode };
        Self::new(self.modified(), mode.map(search))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// Checked and reported but not shown, as a listed file that is gone. Its name may be a path.
    Hidden = 1,
    /// One of a package's own index files, which nothing is expected to list.
    Index = 2,
    /// An ignore pattern matches it.
    Ignored = 4,
    /// A folder whose files must keep their stored bytes, for the sake of outer checksums.
    Sealed = 8,
    /// A folder known to lack files that cannot be named.
    Incomplete = 16,
    /// A folder whose index cannot be read, so that what it should hold is unknown.
    Unindexed = 32,
    /// It has an error among its problems. A finished tree marks these by itself.
    Faulty = 64,
    /// The user's patterns leave it out of a check or a copy.
    LeftOut = 128,
    /// A hidden file that is a second copy or an earlier version of one that is shown.
    Spare = 256,
    /// A package's index names it, though perhaps with no checksum of its own.
    Mapped = 512,
    /// A hidden file whose bytes are shown joined or unpacked. It is kept only to be checked.
    Stored = 1024,
    /// It is left out because an earlier run has dealt with it.
    Done = 2048,
}

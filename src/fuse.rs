//! The kernel's view of a tree. Knows no format.
//!
//! A few threads take requests from the device, and three modules schedule them. What the tree alone
//! can answer is answered at once. Work that touches a source goes through `lanes`, which always keeps
//! one thread free, so that a stalled drive cannot freeze the mount. A request for a verdict is handed
//! to the verifier by `waiting`, and holds no thread meanwhile; nor does one that waits for a medium. While
//! one thread keeps up with a stream of reads, `standby` keeps the others asleep.

mod adapter;
mod attributes;
mod caching;
mod door;
mod filesystem;
mod handles;
mod lanes;
mod mounts;
mod probes;
mod read;
mod scene;
mod session;
mod stage;
mod standby;
mod stat;
mod waiting;
mod xattr;

use std::num::NonZeroUsize;

pub(crate) use attributes::INFO;
pub(crate) use door::attach;
pub(crate) use mounts::{live_attribute, unmount};
pub(crate) use session::{MountPoint, mount};

/// When files are checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Policy {
    /// When an attribute asks for it
    #[default]
    Demand,
    /// When opened too; a file that fails cannot be opened
    Open,
    /// All of them, at low priority, from the start
    Background,
}

/// Whether the kernel keeps the mount's own copy of the pages of files that the daemon serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Caching {
    /// For files under 64 MiB, and for programs that were seen to read in small pieces
    #[default]
    Auto,
    Always,
    Never,
}

#[derive(Clone, Default)]
pub(crate) struct Settings {
    pub caching: Caching,
    /// What `findmnt` and `df` show as the source.
    pub source_name: String,
    pub policy: Policy,
    pub jobs: Option<NonZeroUsize>,
    /// A read or check of absent bytes waits for their medium.
    pub waits: bool,
    pub list_status: bool,
    pub no_passthrough: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub no_exec: bool,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub umask: Option<u16>,
}

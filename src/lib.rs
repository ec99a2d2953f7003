//! Reads and verifies film and broadcast packages: AXF objects, DCP and IMF volumes, AS-02 bundles
//! and ASC MHL folders. It is the library behind the `reelfs` filesystem, and needs no FUSE.
//!
//! [`Tree::open`] joins sources into one tree, the same that `reelfs mount` shows. Each [`Entry`]
//! in it can be read and verified.
//!
//! ```
//! use reelfs::{Kind, State, Tree};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let card = tempfile::tempdir()?;
//! # std::fs::write(card.path().join("clip.mov"), "abc")?;
//! # std::fs::write(card.path().join("card.mhl"), "<hashlist version='1.1'><hash>\
//! #     <file>clip.mov</file><md5>900150983cd24fb0d6963f7d28e17f72</md5></hash></hashlist>")?;
//! let tree = Tree::open([card.path()])?;
//! for entry in tree.root().walk().filter(|entry| entry.kind() == Kind::File) {
//!     println!("{} {}", entry.verify(), entry.path().display());
//! }
//!
//! let clip = tree.get("clip.mov").ok_or("no such file")?;
//! assert_eq!(clip.verify(), State::Verified);
//!
//! let mut start = [0; 2];
//! assert_eq!(clip.read_at(&mut start, 0)?, 2);
//! assert_eq!(&start, b"ab");
//! # Ok(())
//! # }
//! ```

mod api;
mod cli;
mod digest;
mod discover;
mod format;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod journal;
mod ops;
mod parallel;
mod storage;
mod tree;
mod verify;

pub use api::{Entry, Error, Kind, Problem, Tree};
pub use verify::State;

/// Runs the `reelfs` program. Not part of the API.
#[doc(hidden)]
pub fn program() -> std::process::ExitCode {
    cli::main()
}

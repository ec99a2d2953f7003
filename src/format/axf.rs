//! The Archive eXchange Format (ST 2034-1).
//!
//! `survey` finds the fragments in one source, by their two ends or else by a `walk`. `object`
//! joins an object's fragments, `placement` works out where its files lie, and `set` applies the
//! objects of a Collected Set to a folder.

mod catalogue;
mod container;
mod dump;
mod fragment;
mod medium;
mod metadata;
mod nesting;
mod object;
mod placement;
mod set;
mod survey;
mod walk;
mod write;

pub(crate) use dump::dump;
pub(crate) use metadata::build_metadata;
pub(crate) use set::{Set, assemble};
pub(crate) use survey::{Depth, ScanProgress, Survey, is_axf, search};
pub(crate) use write::{CHECKSUMS, Change, Item, ItemKind, Plan, write};

//! The Archive eXchange Format (ST 2034-1).
//!
//! `survey` finds the fragments in one source, by their two ends or else by a `walk`. `object`
//! puts an object's fragments in a `chain`, enters its File Footers (`sightings`) in a `register`
//! of its files, and has `placement` work out where those lie. `assemble` sorts objects into
//! Collected Sets, and `set` applies those to a folder.

mod assemble;
mod catalogue;
mod chain;
mod container;
mod dump;
mod fragment;
mod inspection;
mod locations;
mod medium;
mod metadata;
mod nesting;
mod object;
mod pieces;
mod placement;
mod record;
mod register;
mod scan;
mod set;
mod sightings;
mod survey;
mod walk;
mod write;

pub(crate) use assemble::assemble;
pub(crate) use dump::dump;
pub(crate) use metadata::build_metadata;
pub(crate) use pieces::join_pieces;
pub(crate) use set::Set;
pub(crate) use survey::{Depth, ScanProgress, Survey, is_axf, same_object, search};
pub(crate) use write::{CHECKSUMS, Change, Item, ItemKind, Plan, write};

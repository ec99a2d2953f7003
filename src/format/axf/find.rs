//! Finds the containers in one source, and sorts them into fragments.
//!
//! A `survey` is all that one source holds. It is made by a `walk` from container to container, which
//! falls back on a `scan` of the bytes where it loses its way.

pub(super) mod fragment;
pub(super) mod nesting;
pub(super) mod pieces;
pub(super) mod scan;
pub(super) mod survey;
mod unused_end;
pub(super) mod walk;

//! Works out which bytes of its fragments are each file's.
//!
//! `footers` has the evidence of the File Footers, and `positions` that of the File Tree. What they
//! come to is kept as `extents`.

pub(super) mod extents;
pub(super) mod footers;
pub(super) mod positions;

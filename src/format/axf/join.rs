//! Joins the fragments of all sources into objects.

pub(super) mod assemble;
pub(super) mod inspection;
pub(super) mod object;

//! Builds folders from objects.

pub(super) mod metadata;
pub(super) mod set;

//! Builds folders from objects.

pub(super) mod collect;
pub(super) mod metadata;
pub(super) mod set;

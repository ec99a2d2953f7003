//! Reads what the containers' XML says of an object, its files and its medium.

pub(super) mod claims;
pub(super) mod file_footer;
pub(super) mod file_tree;
pub(super) mod medium;
pub(super) mod numbers;
pub(super) mod span_point;

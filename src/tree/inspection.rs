//! Checks of a package's structure that read too much to be made when it is opened.

use super::Severity;
use crate::storage::Content;

/// It is made when its folder is checked, and until then that folder is `unverified`.
pub(crate) trait Inspection: Send + Sync {
    /// What it reads. Its findings stand for as long as that is unchanged.
    fn content(&self) -> &Content;

    /// Gives the problems that it finds. Once `is_wanted` returns false it may stop early.
    fn run(&self, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)>;
}

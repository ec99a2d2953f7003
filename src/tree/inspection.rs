//! Checks of a package's structure that read too much to be made when it is opened.

use super::Severity;
use crate::storage::{Access, Content};

/// It is made when its folder is checked, and until then that folder is `unverified`.
pub(crate) trait Inspection: Send + Sync {
    /// What it reads. Its findings stand for as long as that is unchanged.
    fn content(&self) -> &Content;

    /// Whether most of what it reads lies between files, and can be read while those are.
    fn is_made_in_passing(&self) -> bool {
        false
    }

    /// Is told, if so, that a reader of files has come to an offset in one of its stores.
    fn reach(&self, _store: usize, _offset: u64, _access: Access) {}

    /// Gives the problems that it finds. Once `is_wanted` returns false it may stop early.
    fn run(&self, access: Access, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)>;
}

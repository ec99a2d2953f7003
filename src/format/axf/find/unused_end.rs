//! The part of a medium that a mount only samples, to be read when its folder is checked.

use super::scan::{Blank, blank};
use crate::storage::{Access, Content};
use crate::tree::{Inspection, Severity};

/// The end of a medium, which was taken for unused after a look at some of it.
pub(crate) struct UnusedEnd {
    pub place: String,
    pub start: u64,
    pub content: Content,
}

impl Inspection for UnusedEnd {
    fn content(&self) -> &Content {
        &self.content
    }

    fn run(&self, _access: Access, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        match blank(&self.content, 0..self.content.len(), u64::MAX, &|_| is_wanted()) {
            Blank::Whole => Vec::new(),
            Blank::Until(at) | Blank::AtLeast(at) => vec![(
                Severity::Error,
                format!(
                    "{}: it is not blank at byte {}, past all that is shown; `reelfs verify` and \
                 `extract` search the whole medium",
                    self.place,
                    self.start + at
                ),
            )],
        }
    }
}

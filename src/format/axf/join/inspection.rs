//! What a mount leaves unread when it opens a source by its ends, to be read when it is checked.

use std::ops::Range;

use super::assemble::assemble;
use crate::format::axf::find::scan::{Blank, blank};
use crate::format::axf::find::survey::Survey;
use crate::format::axf::span::Chain;
use crate::storage::Content;
use crate::tree::Inspection;

/// All the containers of one object.
pub(crate) struct Containers {
    /// Each fragment's source, the name of that, and where in it the fragment lies.
    fragments: Vec<(Content, String, Range<u64>)>,
    content: Content,
}

impl Containers {
    pub fn of(chain: &Chain) -> Self {
        let all = chain.all().map(|it| (it.source.clone(), it.place.clone(), it.start..it.end()));
        let fragments: Vec<_> = all.collect();
        let parts =
            fragments.iter().map(|(source, _, at)| source.slice(at.start, at.end - at.start));
        Self { content: parts.collect(), fragments }
    }
}

impl Inspection for Containers {
    fn content(&self) -> &Content {
        &self.content
    }

    fn run(&self, is_wanted: &dyn Fn() -> bool) -> Vec<String> {
        let survey = |(source, place, range): &(Content, String, Range<u64>)| {
            Survey::of_part(source, place, range.clone(), &|_| is_wanted())
        };
        let mut surveys: Vec<_> = self.fragments.iter().map(survey).collect();
        let sets = assemble(&mut surveys, &|_, _, _| {});
        let outside = surveys.iter().flat_map(Survey::problems).filter(|it| it.1).map(|it| it.0);
        outside.chain(sets.iter().flat_map(|set| set.damage()).cloned()).collect()
    }
}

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

    fn run(&self, is_wanted: &dyn Fn() -> bool) -> Vec<String> {
        match blank(&self.content, 0..self.content.len(), u64::MAX, &|_| is_wanted()) {
            Blank::Whole => Vec::new(),
            Blank::Until(at) | Blank::AtLeast(at) => vec![format!(
                "{}: it is not blank at byte {}, past all that is shown; `reelfs verify` and \
                 `extract` search the whole medium",
                self.place,
                self.start + at
            )],
        }
    }
}

//! What a mount leaves unread when it opens a source by its ends, to be read when it is checked.

use std::ops::Range;
use std::sync::Arc;

use super::assemble::join_objects;
use super::object::Object;
use crate::format::axf::find::survey::Survey;
use crate::storage::Content;
use crate::tree::{Inspection, Severity};

/// All the containers of one object.
pub(crate) struct Containers {
    /// Each fragment's source, the name of that, and where in it the fragment lies.
    fragments: Vec<(Content, String, Range<u64>)>,
    content: Content,
}

impl Containers {
    /// `None` if they have all been read, or if the object is known to be damaged in any case.
    pub fn unread_in(Object { chain, damage, .. }: &Object) -> Option<Arc<dyn Inspection>> {
        (damage.is_empty() && chain.all().any(|fragment| !fragment.walked)).then_some(())?;
        let all = chain.all().map(|it| (it.source.clone(), it.place.clone(), it.start..it.end()));
        let fragments: Vec<_> = all.collect();
        let parts =
            fragments.iter().map(|(source, _, at)| source.slice(at.start, at.end - at.start));
        Some(Arc::new(Self { content: parts.collect(), fragments }))
    }
}

impl Inspection for Containers {
    fn content(&self) -> &Content {
        &self.content
    }

    fn run(&self, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        let survey = |(source, place, range): &(Content, String, Range<u64>)| {
            Survey::of_part(source, place, range.clone(), &|_| is_wanted())
        };
        let mut surveys: Vec<_> = self.fragments.iter().map(survey).collect();
        let objects = join_objects(&mut surveys, &|_, _, _| {});
        let outside = surveys.iter().flat_map(Survey::problems).filter(|it| it.0.is_error());
        let inside = objects.into_iter().flat_map(|object| object.damage);
        outside.chain(inside.map(|text| (Severity::Error, text))).collect()
    }
}

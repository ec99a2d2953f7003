//! What is left unread when an object is opened by its ends: the containers between its files.
//!
//! They are read in passing, while the files are, and each is only held to what is expected there. If
//! anything is amiss, the object is surveyed in full, which takes a second pass and says what.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::assemble::join_objects;
use super::object::Object;
use crate::format::axf::container::{Container, Kind};
use crate::format::axf::describe::claims::Record;
use crate::format::axf::describe::file_footer::Described;
use crate::format::axf::describe::file_tree::EntryKind;
use crate::format::axf::find::fragment::Fragment;
use crate::format::axf::find::survey::Survey;
use crate::format::axf::place::extents::{Extent, Locations};
use crate::storage::{Access, Content};
use crate::tree::{Inspection, Severity};

/// The most that lies between two files and is read at once.
const LONGEST_GAP: u64 = 64 << 20;
/// A server is asked for so many of those at a time.
const GAPS_AHEAD: usize = 24;

/// All the containers of one object.
pub(crate) struct Containers {
    record: Arc<Record>,
    locations: Arc<Locations>,
    parts: Vec<Part>,
    content: Content,
}

struct Part {
    fragment: Fragment,
    /// Its files in order, listed on first need.
    files: OnceLock<Vec<Extent>>,
    pass: Mutex<Pass>,
}

/// How far the containers after a fragment's files have been read.
#[derive(Default)]
struct Pass {
    done: usize,
    /// That of the source, when the first was read.
    version: Option<u64>,
    used_cache: bool,
    is_amiss: bool,
}

impl Containers {
    /// `None` if they have all been read, or if the object is known to be damaged in any case.
    pub fn unread_in(
        Object { chain, damage, record, locations, .. }: &Object,
    ) -> Option<Arc<dyn Inspection>> {
        (damage.is_empty() && chain.all().any(|fragment| !fragment.walked)).then_some(())?;
        let content =
            chain.all().map(|it| it.source.slice(it.start, it.end() - it.start)).collect();
        let part = |it: &Fragment| Part {
            fragment: it.clone(),
            files: OnceLock::new(),
            pass: Mutex::default(),
        };
        let (record, locations, parts) =
            (record.clone(), locations.clone(), chain.all().map(part).collect());
        Some(Arc::new(Self { record, locations, parts, content }))
    }

    /// Reads what follows each file of the `nth` fragment that ends by `offset`, or has no bytes to read.
    fn go_on(
        &self,
        nth: usize,
        pass: &mut Pass,
        offset: u64,
        access: Access,
        is_wanted: &dyn Fn() -> bool,
    ) {
        let Part { fragment, files, .. } = &self.parts[nth];
        let entries = &self.record.catalogue.entries;
        let files = files.get_or_init(|| self.locations.in_fragment(nth, entries));
        let is_passed = |it: &&Extent| {
            it.offset + it.len <= offset
                || it.len == 0
                || entries[it.entry.slot()].kind == EntryKind::Link
        };
        while let Some(file) =
            files.get(pass.done).filter(is_passed).filter(|_| !pass.is_amiss && is_wanted())
        {
            if pass.done == 0 {
                pass.version = version(fragment);
            }
            let first_unhinted = if pass.done == 0 { 0 } else { pass.done + GAPS_AHEAD - 1 };
            for nth in (first_unhinted..pass.done + GAPS_AHEAD).take_while(|&nth| nth < files.len())
            {
                let start = files[nth].offset + files[nth].len;
                let end = files.get(nth + 1).map_or(fragment.payload_end, |next| next.offset);
                fragment.source.will_parse(start, end.saturating_sub(start));
            }
            pass.done += 1;
            pass.used_cache |= access != Access::Medium;
            let next = files.get(pass.done).map_or(fragment.payload_end, |next| next.offset);
            pass.is_amiss = self.hold_gap(fragment, file, next, access).is_none();
        }
    }

    /// `Some` if from the end of `file` up to `next` there is just its File Footer, and what may follow one.
    fn hold_gap(
        &self,
        fragment: &Fragment,
        file: &Extent,
        next: u64,
        access: Access,
    ) -> Option<()> {
        let catalogue = &self.record.catalogue;
        let entry = &catalogue.entries[file.entry.slot()];
        let stored = if entry.kind == EntryKind::Link { fragment.chunk } else { file.len };
        let start = file.offset + stored.next_multiple_of(fragment.chunk);
        let len = next.checked_sub(start).filter(|&len| len <= LONGEST_GAP)?;
        if len == 0 {
            // Its File Footer is in a later fragment.
            return (next == fragment.payload_end && fragment.exit.is_some()).then_some(());
        }
        let mut bytes = vec![0; len as usize];
        let access = if access == Access::Medium { access } else { Access::Parse };
        fragment.source.read_at(&mut bytes, start, access).ok()?;
        let (gap, mut at) = (Content::memory(bytes), 0);
        while at < len {
            let container = Container::read(&gap, at).filter(|it| it.id == fragment.id)?;
            container.check(&gap).is_good().then_some(())?;
            let is_expected = match container.kind {
                Kind::FileFooter if at == 0 => {
                    Described::read(&gap, &container).ok()?.agrees_with(catalogue, entry)
                }
                kind => {
                    at > 0
                        && (kind.is_extra()
                            || kind == Kind::PayloadStop && next == fragment.payload_end)
                }
            };
            at = is_expected.then_some(container.end)?;
        }
        Some(())
    }

    /// Whether the `nth` fragment is as expected throughout. The next call starts afresh.
    fn finish(&self, nth: usize, access: Access, is_wanted: &dyn Fn() -> bool) -> bool {
        let fragment = &self.parts[nth].fragment;
        let (mut pass, now) =
            (std::mem::take(&mut *self.parts[nth].pass.lock()), version(fragment));
        if pass.version != now || pass.used_cache && access == Access::Medium {
            pass = Pass::default();
        }
        self.go_on(nth, &mut pass, u64::MAX, access, is_wanted);
        // Its ends were read on opening, and that stands while its source is unchanged.
        let are_ends_known = access != Access::Medium && now.is_some() && now == fragment.version;
        let is_sound = |it: &Container| {
            Container::read(&fragment.source, it.offset)
                .is_some_and(|now| (now.kind, now.id, now.end) == (it.kind, it.id, it.end))
                && it.check(&fragment.source).is_good()
        };
        !pass.is_amiss && (are_ends_known || fragment.containers.iter().all(is_sound))
    }

    fn survey(&self, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        let survey = |Part { fragment: it, .. }: &Part| {
            Survey::of_part(&it.source, &it.place, it.start..it.end(), &|_| is_wanted())
        };
        let mut surveys: Vec<_> = self.parts.iter().map(survey).collect();
        let objects = join_objects(&mut surveys, &|_, _, _| {});
        let outside = surveys.iter().flat_map(Survey::problems).filter(|it| it.0.is_error());
        let mut inside: Vec<_> = objects.iter().flat_map(|object| object.damage.clone()).collect();
        // The tree was built without what only the File Footers say, so that would go unchecked.
        if let [object] = &objects[..]
            && let Some(path) = self.record.catalogue.first_unlike(&object.record.catalogue)
        {
            let place = &self.parts[0].fragment.place;
            inside
                .push(format!("{place}: its File Tree and its File Footers disagree about {path}"));
        }
        outside.chain(inside.into_iter().map(|text| (Severity::Error, text))).collect()
    }
}

fn version(fragment: &Fragment) -> Option<u64> {
    fragment.source.stamp().ok().map(|stamp| stamp.version)
}

impl Inspection for Containers {
    fn content(&self) -> &Content {
        &self.content
    }

    fn is_made_in_passing(&self) -> bool {
        true
    }

    fn reach(&self, store: usize, offset: u64, access: Access) {
        for (nth, Part { fragment, pass, .. }) in self.parts.iter().enumerate() {
            let [span] = fragment.source.spans() else { continue };
            let offset = offset
                .checked_sub(span.offset)
                .filter(|it| (fragment.start..=fragment.end()).contains(it));
            // Another reader is at it, and this one need not wait.
            if let Some((offset, mut pass)) = offset
                .filter(|_| span.store_id() == store)
                .and_then(|it| Some((it, pass.try_lock()?)))
            {
                self.go_on(nth, &mut pass, offset, access, &|| true);
            }
        }
    }

    fn run(&self, access: Access, is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        let amiss = (0..self.parts.len()).filter(|&nth| !self.finish(nth, access, is_wanted));
        if amiss.count() == 0 { Vec::new() } else { self.survey(is_wanted) }
    }
}

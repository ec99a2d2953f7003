//! Finds what a file, image or device holds: medium structures, objects and fragments.

use super::container::{Container, Kind, SMALLEST};
use super::fragment::Fragment;
use super::medium::{Medium, VOL1_LEN, vol1_label};
use super::scan::scan;
use super::walk::walk;
use crate::storage::Content;

/// How far from each end a file is searched before it is taken for something other than AXF.
const SEARCH: u64 = 256 << 20;

/// Told of a scan as it goes: the source, the position reached, and the source's length.
pub(crate) type ScanProgress<'a> = &'a (dyn Fn(&str, u64, u64) + Sync);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// An object whose two ends are sound is known by them alone.
    Ends,
    /// Every container is visited and checked. Files' bytes are still stepped over where possible.
    Every,
}

pub(crate) struct Survey {
    pub(super) source: Content,
    pub(super) place: String,
    pub(super) medium: Medium,
    pub(super) fragments: Vec<Fragment>,
    /// What is wrong outside any object.
    pub(super) damage: Vec<String>,
    pub(super) remarks: Vec<String>,
}

/// Whether a file starts or ends as AXF does. `head` is its first bytes.
pub(crate) fn is_axf(source: &Content, head: &[u8]) -> bool {
    let starts = head.starts_with(b"AXF_")
        && head.get(..32).and_then(Kind::of_field).is_some_and(|it| it != Kind::Unknown);
    let ends =
        || Container::ending_at(source, source.len()).is_some_and(|it| it.kind != Kind::Unknown);
    vol1_label(head).is_some()
        || starts && head.get(32..36) == Some(&[1, 0, 0, 0])
        || source.len() >= SMALLEST && ends()
}

/// Whether there is a container near either end of a file that has lost both.
pub(crate) fn search(source: &Content) -> bool {
    let tail = source.len().saturating_sub(SEARCH).max(SEARCH);
    [0..SEARCH, tail..source.len()]
        .into_iter()
        .any(|range| scan(source, range, &|_| {}).found.is_some())
}

impl Survey {
    pub fn new(source: &Content, place: &str, depth: Depth, progress: ScanProgress<'_>) -> Self {
        let label = vol1_label(&source.bytes(0, VOL1_LEN as usize).unwrap_or_default());
        let start = if label.is_some() { VOL1_LEN } else { 0 };
        let mut survey = Self {
            source: source.clone(),
            place: place.into(),
            medium: Medium { has_vol1: label.is_some(), label, ..Medium::default() },
            fragments: Vec::new(),
            damage: Vec::new(),
            remarks: Vec::new(),
        };
        if Container::read(source, start).is_some() {
            source.backings().for_each(|backing| backing.identify_by_head());
        }
        let walked =
            walk(source, start, depth, &|position| progress(place, position, source.len()));
        progress(place, source.len(), source.len());
        survey.damage.extend(
            walked
                .unreadable
                .iter()
                .map(|cause| format!("the scan skipped what it could not read: {cause}")),
        );
        survey.remarks.extend(
            walked
                .blank_from
                .map(|at| format!("it is blank from byte {at}, and was searched no further")),
        );

        let (mut previous_end, mut of_medium) = (start, Vec::new());
        for run in &walked.runs {
            let first = run.containers[0];
            // What precedes an object with no header is that header, and is reported as lost.
            let starts_here = first.kind == Kind::Header || first.kind.is_of_medium();
            if starts_here && previous_end < first.offset {
                survey.note_gap(previous_end, first.offset);
            }
            match first.kind.is_of_medium() {
                true => of_medium.push(first),
                false => survey.fragments.push(Fragment::new(source, place, run, previous_end)),
            }
            previous_end = run.limit;
        }
        of_medium.iter().for_each(|container| survey.add_medium_structure(container));
        if previous_end < source.len() && walked.blank_from.is_none() {
            survey.note_gap(previous_end, source.len());
        }
        survey
    }

    /// Whether it holds anything of an object, rather than only a medium's label or index.
    pub fn has_objects(&self) -> bool {
        !self.fragments.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_objects() && !self.medium.exists()
    }

    /// What is wrong with the source outside any object, and whether each thing is damage.
    pub fn problems(&self) -> impl Iterator<Item = (String, bool)> {
        let all = self
            .damage
            .iter()
            .map(|text| (text, true))
            .chain(self.remarks.iter().map(|text| (text, false)));
        all.map(|(text, is_damage)| (format!("{}: {text}", self.place), is_damage))
    }

    /// Reports bytes between objects, unless they only pad a label or fill out a block device.
    fn note_gap(&mut self, from: u64, to: u64) {
        let sample = self.source.bytes(from, (to - from).min(1 << 20) as usize).unwrap_or_default();
        let is_blank = sample.iter().all(|&byte| byte == 0 || byte == b' ');
        let text = format!("bytes {from}-{} hold no readable structure", to - 1);
        if !is_blank {
            self.damage.push(text);
        } else if from > VOL1_LEN && to < self.source.len() {
            self.remarks.push(text);
        }
    }

    fn add_medium_structure(&mut self, container: &Container) {
        let form = self.fragments.iter().find_map(|fragment| fragment.crc.form());
        let fault = container.check(&self.source).fault(form).or_else(|| {
            let cause = self.medium.read(&self.source, container).err()?;
            Some(format!("cannot be read: {cause:#}"))
        });
        if let Some(fault) = fault {
            let (name, offset) = (container.kind.name(), container.offset);
            self.damage.push(format!("the {name} at byte {offset} {fault}"));
            self.medium.unsound.push(*container);
        }
    }
}

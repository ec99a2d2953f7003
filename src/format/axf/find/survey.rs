//! Finds what a file, image or device holds: medium structures, objects and fragments.

use std::ops::Range;
use std::sync::Arc;

use super::fragment::Fragment;
use super::nesting::Run;
use super::scan::{Blank, Progress, blank, scan};
use super::unused_end::UnusedEnd;
use super::walk::{Depth, walk};
use crate::format::axf::container::{Container, Kind, SMALLEST};
use crate::format::axf::describe::medium::{Medium, VOL1_LEN, vol1_label};
use crate::format::opening::ScanProgress;
use crate::storage::Content;
use crate::tree::{Inspection, Severity};

/// How far from each end a file is searched before it is taken for something other than AXF.
const SEARCH: u64 = 256 << 20;

pub(crate) struct Survey {
    pub source: Content,
    pub place: String,
    pub medium: Medium,
    pub fragments: Vec<Fragment>,
    /// What is wrong outside any object.
    pub damage: Vec<String>,
    pub remarks: Vec<String>,
    /// From where its blank end was only sampled.
    unread_from: Option<u64>,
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
        .any(|range| scan(source, range, &|_| true).found.is_some())
}

/// Whether two files both start with the header of one object.
pub(crate) fn same_object(one: &Content, other: &Content) -> bool {
    let id = |file| Container::read(file, 0).filter(|it| it.kind == Kind::Header).map(|it| it.id);
    id(one).is_some_and(|first| id(other) == Some(first))
}

/// Has the source known by where its objects begin and end, or by a fair sample of them. An Object
/// Header alone would not do, since every fragment of an object has the same.
fn add_landmarks(source: &Content, runs: &[Run]) {
    const MOST_RUNS: usize = 32;
    let sample =
        runs.iter().step_by(runs.len() / MOST_RUNS + 1).chain(runs.iter().skip(MOST_RUNS).last());
    for run in sample {
        let ends = run.containers.iter().take(2).chain(run.containers.iter().skip(2).last());
        ends.for_each(|it| source.add_landmark(it.offset, (it.end - it.offset).min(1024)));
    }
}

impl Survey {
    pub fn new(source: &Content, place: &str, depth: Depth, progress: ScanProgress<'_>) -> Self {
        let label = vol1_label(&source.bytes(0, VOL1_LEN as usize).unwrap_or_default());
        let start = if label.is_some() { VOL1_LEN } else { 0 };
        let mut survey = Self::blank(source.clone(), place, label);
        let runs = survey.walk_from(start, depth, &|position| {
            progress(place, position, source.len());
            true
        });
        progress(place, source.len(), source.len());
        add_landmarks(source, &runs);
        survey
    }

    /// Visits every container in a part of a source.
    pub fn of_part(
        source: &Content,
        place: &str,
        part: Range<u64>,
        progress: Progress<'_>,
    ) -> Self {
        let mut survey = Self::blank(source.slice(0, part.end), place, None);
        survey.walk_from(part.start, Depth::Every, progress);
        survey
    }

    fn blank(source: Content, place: &str, label: Option<String>) -> Self {
        let (fragments, damage, remarks, unread_from) = Default::default();
        let (place, medium) = (place.into(), Medium::new(label));
        Self { source, place, medium, fragments, damage, remarks, unread_from }
    }

    fn walk_from(&mut self, start: u64, depth: Depth, progress: Progress<'_>) -> Vec<Run> {
        let version = self.source.stamp().ok().map(|stamp| stamp.version);
        let walked = walk(&self.source, start, depth, progress);
        let skipped = |cause| format!("the scan skipped what it could not read: {cause}");
        self.damage.extend(walked.unreadable.iter().map(skipped));
        self.unread_from = walked.unread_from;
        self.remarks.extend(walked.blank_from.filter(|_| self.unread_from.is_some()).map(|at| {
            format!("it looks blank from byte {at}; the rest is read when its folder is checked")
        }));

        // Where the last container ends, and the bytes that are accounted for with it.
        let (mut last_end, mut accounted) = (start, start);
        let (mut of_medium, mut gaps) = (Vec::new(), Vec::new());
        for run in &walked.runs {
            let first = run.containers[0];
            // What precedes an object with no header is that header, and is reported as lost.
            let starts_here = first.kind == Kind::Header || first.kind.is_of_medium();
            if starts_here && accounted < first.offset {
                gaps.push((accounted..first.offset, Some(first.kind)));
            }
            match first.kind.is_of_medium() {
                true => of_medium.push(first),
                false => {
                    let mut fragment = Fragment::new(&self.source, &self.place, run, last_end);
                    fragment.version = version;
                    self.fragments.push(fragment);
                }
            }
            (last_end, accounted) = (run.containers[run.containers.len() - 1].end, run.limit);
        }
        if accounted < self.source.len() && walked.blank_from.is_none() {
            gaps.push((accounted..self.source.len(), None));
        }
        of_medium.iter().for_each(|container| self.add_medium_structure(container));
        gaps.into_iter().for_each(|(gap, next)| self.note_gap(gap, next));
        walked.runs
    }

    /// What is left to read of it, besides the containers of its objects.
    pub fn inspection(&self) -> Option<Arc<dyn Inspection>> {
        let (start, place) = (self.unread_from?, self.place.clone());
        Some(Arc::new(UnusedEnd { place, start, content: self.source.slice(start, u64::MAX) }))
    }

    /// Whether it holds anything of an object, rather than only a medium's label or index.
    pub fn has_objects(&self) -> bool {
        !self.fragments.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_objects() && !self.medium.exists()
    }

    /// What is wrong with the source outside any object.
    pub fn problems(&self) -> impl Iterator<Item = (Severity, String)> {
        let all = self
            .damage
            .iter()
            .map(|text| (Severity::Error, text))
            .chain(self.remarks.iter().map(|text| (Severity::Warning, text)));
        all.map(|(severity, text)| (severity, format!("{}: {text}", self.place)))
    }

    /// Reports bytes that are no object's, unless they are padding or the unused end of a medium.
    /// `next` is the kind of container that follows them.
    fn note_gap(&mut self, gap: Range<u64>, next: Option<Kind>) {
        let (len, label_len) = (gap.end - gap.start, u64::from(self.medium.has_vol1) * VOL1_LEN);
        let is_zeros =
            matches!(blank(&self.source, gap.clone(), u64::MAX, &|_| true), Blank::Whole);
        let is_blank = |bytes: Vec<u8>| bytes.iter().all(|&byte| byte == 0 || byte == b' ');
        let pads_label = || {
            (gap.start, next) == (VOL1_LEN, Some(Kind::Medium))
                && (is_zeros
                    || len < 16 << 20
                        && self.source.bytes(gap.start, len as usize).is_ok_and(is_blank))
        };
        // Where each object starts a block, one that was wiped would leave at least a block of zeros.
        let pads_block = |block: u64| {
            len < block && [gap.end, gap.end - label_len].iter().any(|at| at.is_multiple_of(block))
        };
        let is_padding =
            next.is_none() || gap.start > 0 && self.medium.block_size.is_some_and(pads_block);
        if !(is_zeros && is_padding || pads_label()) {
            let what = if is_zeros {
                "are zeros, where a structure should be"
            } else {
                "hold no readable structure"
            };
            self.damage.push(format!("bytes {}-{} {what}", gap.start, gap.end - 1));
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

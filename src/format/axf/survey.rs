//! Finds what a file, image or device holds: medium structures, objects and fragments.

use uuid::Uuid;

use super::container::{Container, Kind, SMALLEST, Verdict};
use super::fragment::{Crc, Fragment, Link, peek_identity};
use super::medium::{Medium, VOL1_LEN, vol1_label};
use super::walk::{self, Run};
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
    pub(super) depth: Depth,
    pub(super) medium: Medium,
    pub(super) fragments: Vec<Fragment>,
    pub(super) crc: Crc,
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
        .any(|range| walk::scan(source, range, &|_| {}).found.is_some())
}

impl Survey {
    pub fn new(source: &Content, place: &str, depth: Depth, progress: ScanProgress<'_>) -> Self {
        let label = vol1_label(&source.bytes(0, VOL1_LEN as usize).unwrap_or_default());
        let start = if label.is_some() { VOL1_LEN } else { 0 };
        let mut survey = Self {
            source: source.clone(),
            place: place.into(),
            depth,
            medium: Medium { has_vol1: label.is_some(), label, ..Medium::default() },
            fragments: Vec::new(),
            crc: Crc::Unused,
            damage: Vec::new(),
            remarks: Vec::new(),
        };
        if Container::read(source, start).is_some() {
            source.backings().for_each(|backing| backing.identify_by_head());
        }
        let walked =
            walk::walk(source, start, depth, &|position| progress(place, position, source.len()));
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

        let verdicts: Vec<Vec<_>> = (walked.runs.iter())
            .map(|run| {
                run.containers
                    .iter()
                    .map(|it| if run.checked { None } else { Some(it.check(source)) })
                    .map(unless_good)
                    .collect()
            })
            .collect();
        survey.crc = walked.crc.map_or(Crc::Unused, Crc::Fits);
        for verdict in verdicts.iter().flatten().flatten() {
            match (survey.crc, &**verdict) {
                (Crc::Unused | Crc::NeverFits, Verdict::Crc64(form)) => {
                    survey.crc = Crc::Fits(*form)
                }
                (Crc::Unused, Verdict::Crc64Unfit) => survey.crc = Crc::NeverFits,
                _ => {}
            }
        }
        let mut previous_end = start;
        for (run, verdicts) in walked.runs.iter().zip(verdicts) {
            let verdicts = verdicts.into_iter();
            previous_end = match run.containers[0].kind.is_of_medium() {
                true => survey.add_medium_structure(
                    &run.containers[0],
                    verdicts.flatten().next().as_deref(),
                    previous_end,
                ),
                false => survey.add_fragment(run, verdicts, previous_end),
            };
        }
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

    fn add_medium_structure(
        &mut self,
        container: &Container,
        verdict: Option<&Verdict>,
        previous_end: u64,
    ) -> u64 {
        if previous_end < container.offset {
            self.note_gap(previous_end, container.offset);
        }
        let fault = verdict.and_then(|verdict| verdict.fault(self.crc.form()));
        let fault = fault.or_else(|| {
            self.medium
                .read(&self.source, container)
                .err()
                .map(|cause| format!("cannot be read: {cause:#}"))
        });
        self.medium.unsound.extend(fault.as_ref().map(|_| *container));
        self.damage.extend(fault.map(|fault| {
            format!("the {} at byte {} {fault}", container.kind.name(), container.offset)
        }));
        container.end
    }

    fn add_fragment(
        &mut self,
        run: &Run,
        verdicts: impl Iterator<Item = Option<Box<Verdict>>>,
        previous_end: u64,
    ) -> u64 {
        let (first, source) = (run.containers[0], self.source.clone());
        let has_header = first.kind == Kind::Header;
        if has_header && previous_end < first.offset {
            self.note_gap(previous_end, first.offset);
        }
        // Its own UUID field is outside the header's checksum, so the next container's is safer.
        let id = run.containers.get(1).unwrap_or(&first).id;
        let mut fragment = Fragment {
            source_index: 0,
            source: source.clone(),
            place: self.place.clone(),
            medium: None,
            uuid: Uuid::nil(),
            id,
            chunk: first.chunk,
            start: if has_header { first.offset } else { previous_end },
            payload_start: None,
            payload_end: run.limit,
            entry: None,
            exit: None,
            containers: Vec::new(),
            unsound: Vec::new(),
            walked: !run.checked,
            crc: self.crc,
            damage: Vec::new(),
            remarks: Vec::new(),
        };
        for (container, verdict) in run.containers.iter().zip(verdicts) {
            let mut fault = verdict.as_ref().and_then(|verdict| verdict.fault(self.crc.form()));
            if let (None, Kind::FragmentHeader | Kind::FragmentFooter) = (&fault, container.kind) {
                let link =
                    if container.kind.closes() { &mut fragment.exit } else { &mut fragment.entry };
                *link = Link::of(&source, container)
                    .map_err(|cause| fault = Some(format!("cannot be read: {cause:#}")))
                    .ok();
            }
            if let Some(Verdict::UnknownAlgorithm(name)) = verdict.as_deref()
                && fragment.remarks.is_empty()
            {
                fragment.remarks.push(format!(
                    "its containers cannot be checked: the algorithm \"{name}\" is not known"
                ));
            }
            match container.kind {
                Kind::PayloadStart | Kind::FragmentHeader => {
                    fragment.payload_start = Some(container.end)
                }
                Kind::PayloadStop | Kind::Footer | Kind::FragmentFooter => {
                    fragment.payload_end = fragment.payload_end.min(container.offset)
                }
                _ => {}
            }
            match fault {
                None => fragment.containers.push(*container),
                Some(fault) => {
                    fragment.damage.push(format!(
                        "the {} at byte {} {fault}",
                        container.kind.name(),
                        container.offset
                    ));
                    fragment.unsound.push(*container);
                }
            }
        }
        if self.crc == Crc::NeverFits {
            fragment.remarks.push("no known variant of CRC64 fits its containers".into());
        }
        let mut ends =
            [Kind::Footer, Kind::Header].into_iter().filter_map(|kind| fragment.find(kind));
        fragment.uuid =
            ends.find_map(|end| peek_identity(&source, end).uuid).unwrap_or(id.readings()[0].0);
        if !has_header {
            fragment.damage.push("its Object Header is lost".into());
        }
        if !run.containers.iter().any(|container| container.kind.closes()) {
            fragment.damage.push(format!("it ends at byte {} with no Object Footer or Fragment Footer: it is cut short, or its end is lost", run.limit));
        }
        self.fragments.push(fragment);
        run.limit
    }
}

/// Only what is out of the ordinary is kept, since there may be millions of containers.
fn unless_good(verdict: Option<Verdict>) -> Option<Box<Verdict>> {
    verdict.filter(|verdict| !matches!(verdict, Verdict::Good(_))).map(Box::new)
}

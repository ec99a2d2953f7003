//! Reads all the File Footers of a fragment that was walked. Each shows where its file lies, since
//! it follows the file's last chunk (§6.4.3.7); bytes that none accounts for have lost a container.

use super::extents::Evidence;
use super::positions::{Anchor, Starts};
use crate::format::axf::container::{Container, Kind, SMALLEST};
use crate::format::axf::describe::file_footer::{Described, Register};
use crate::format::axf::describe::numbers::{FileIndex, Position};
use crate::format::axf::span::Stretch;

#[derive(Default)]
pub(crate) struct Sightings {
    pub starts: Starts,
    pub damage: Vec<String>,
    /// Some bytes may be those of a file whose File Footer is lost.
    pub has_orphans: bool,
}

struct Reader<'a> {
    stretch: &'a Stretch<'a>,
    register: &'a mut Register,
    anchor: Option<Anchor>,
    /// The container before the one in hand.
    before: Option<&'a Container>,
    /// The index in the last File Footer.
    last_index: Option<FileIndex>,
    seen: Sightings,
}

impl Sightings {
    pub fn of(stretch: &Stretch<'_>, register: &mut Register) -> Self {
        let fragment = stretch.fragment;
        if !fragment.walked {
            return Self::default();
        }
        let sound = fragment.containers.iter().map(|it| (it, true));
        let mut all: Vec<_> = sound.chain(fragment.unsound.iter().map(|it| (it, false))).collect();
        all.sort_by_key(|(container, _)| container.offset);
        let anchor = Anchor::at_header(stretch);
        let (before, last_index, seen) = Default::default();
        let mut reader = Reader { stretch, register, anchor, before, last_index, seen };
        for (container, is_sound) in all {
            reader.visit(container, is_sound);
            reader.before = Some(container);
        }
        reader.seen
    }
}

impl Reader<'_> {
    fn floor(&self) -> u64 {
        self.before.map_or(self.stretch.fragment.start, |before| before.end)
    }

    fn visit(&mut self, container: &Container, is_sound: bool) {
        let accounted_from = match container.kind {
            Kind::FileFooter if is_sound => self.file_footer(container),
            Kind::FileFooter => None,
            Kind::FragmentFooter => Some(self.start_of_leaving_file(container)),
            _ => Some(container.offset),
        };
        let floor = self.floor();
        match (accounted_from, self.before) {
            (Some(from), _) if from <= floor => {}
            (Some(from), Some(_)) => {
                self.seen.damage.push(format!("a container is lost in bytes {floor}-{}", from - 1));
                self.seen.has_orphans = true;
            }
            // Before the first container lies the lost Object Header, which is reported already.
            (Some(_), None) => self.seen.has_orphans |= container.kind == Kind::FileFooter,
            (None, _) => self.seen.has_orphans = true,
        }
    }

    /// Enters the footer's file, and gives where it starts.
    fn file_footer(&mut self, footer: &Container) -> Option<u64> {
        let at = footer.offset;
        let complain = |cause| format!("the File Footer at byte {at} cannot be read: {cause:#}");
        let described = Described::read(&self.stretch.fragment.source, footer)
            .map_err(|cause| self.seen.damage.push(complain(cause)))
            .ok()?;
        let entry = described.entry();
        let is_entering = |index| index == entry.index && self.seen.starts.is_empty();
        let entering = self.stretch.entry.filter(|link| is_entering(link.file_index));
        let done = entering.map_or(0, |link| link.file_offset);
        let len = entry.stored_len(footer.chunk).saturating_sub(done);
        let position = if done == 0 { entry.position } else { Position::ZERO };
        let chunks = len.div_ceil(footer.chunk);
        let start = at.checked_sub(chunks * footer.chunk);
        let start = start.filter(|&start| entry.is_sized && self.may_start_at(start, position));
        let evidence = start.map(|start| self.evidence(start, position, entry.index));
        // Even one that does not fit shows how far positions have slipped.
        self.anchor = Anchor::new(position, at).map(|it| it.chunks_on(chunks));
        self.last_index = Some(entry.index);
        let id = self.register.enter(&described, start.is_some());
        let Some((id, (start, evidence))) = id.zip(start.zip(evidence)) else {
            if self.before.is_some_and(|it| it.kind != Kind::Header) {
                let path = &described.path;
                self.seen.damage.push(format!(
                    "the File Footer of {path} at byte {at} does not fit the bytes before it"
                ));
            }
            return None;
        };
        self.seen.starts.entry(id).or_insert((start, evidence));
        Some(start)
    }

    /// A File Footer bounds its file's end. What bounds its start?
    fn evidence(&self, start: u64, position: Position, index: FileIndex) -> Evidence {
        let (fragment, entry) = (self.stretch.fragment, self.stretch.entry);
        let agrees = |anchor: Anchor| anchor.offset_of(position, fragment.chunk) == Some(start);
        // If blocks were dropped, the bytes that fill its place may begin as another file's.
        let is_next = match (self.last_index, self.before.map(|it| it.kind), entry) {
            (Some(last), ..) if index.follows(last) => true,
            (None, Some(Kind::FragmentHeader), Some(link)) => link.file_index == index,
            _ => !position.is_known() || self.anchor.is_none(),
        };
        let is_placed =
            position.is_known() && agrees(self.anchor.unwrap_or(Anchor::at(fragment.start)));
        match is_placed || is_next && self.before.is_some_and(|before| before.end == start) {
            true => Evidence::Bounded,
            false => Evidence::Expected,
        }
    }

    fn may_start_at(&self, start: u64, position: Position) -> bool {
        let (Stretch { fragment, is_first, entry, .. }, floor) = (self.stretch, self.floor());
        let follows_header = self.before.is_some_and(|it| it.kind == Kind::Header);
        // With the span point lost, the file may have begun in the fragment before.
        if !is_first && entry.is_none() && (follows_header || self.before.is_none()) {
            return false;
        }
        // No file follows a header directly: the container that belongs between them is lost.
        let earliest = floor + if follows_header { SMALLEST } else { 0 };
        let agrees = |anchor: Anchor| anchor.offset_of(position, fragment.chunk) == Some(start);
        start >= earliest
            && (start == floor || !position.is_known() || self.anchor.is_none_or(agrees))
    }

    fn start_of_leaving_file(&self, fragment_footer: &Container) -> u64 {
        let Some(exit) = self.stretch.exit else { return 0 };
        let entering = self.stretch.entry.filter(|it| it.file_index == exit.file_index);
        let len = exit.file_offset.saturating_sub(entering.map_or(0, |it| it.file_offset));
        fragment_footer.offset.saturating_sub(len.next_multiple_of(fragment_footer.chunk))
    }
}

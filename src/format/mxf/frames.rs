//! Finds the essence elements of one track, from the index wherever there is one.
//!
//! An index says where an edit unit starts, not how long its value is. Where a unit is exactly one
//! element, the length follows from the next entry. That is tested on a sample of the units and
//! then assumed, with a `guard` on every read. Otherwise each unit's keys are read, and no values.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::guard::Guard;
use super::index::{Index, Order};
use super::klv::{Packet, Packets};
use super::{MOST_FRAMES, Mxf};
use crate::storage::Content;

/// Up to this many units are all read, rather than sampled.
const SAMPLE: usize = 128;

/// An essence stream: the bodies of the partitions with one BodySID, end to end.
pub(super) struct Stream<'a> {
    mxf: &'a Mxf,
    body_sid: u32,
    /// Each body's offset in the stream, and its range in the file.
    bodies: Vec<(u64, Range<u64>)>,
    len: u64,
}

pub(super) struct Frames {
    source: Content,
    /// The same bytes, behind a guard if any lengths were assumed.
    guarded: Content,
    /// The values' ranges in the file, in stored order.
    values: Vec<Range<u64>>,
    /// For each edit unit; empty if the index does not say.
    pub order: Vec<Order>,
    /// Why there may be more frames than these.
    pub damage: Option<String>,
}

impl Frames {
    fn new(
        source: &Content,
        values: Vec<Range<u64>>,
        order: Vec<Order>,
        damage: Option<String>,
    ) -> Self {
        Self { source: source.clone(), guarded: source.clone(), values, order, damage }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn frame(&self, place: usize) -> Content {
        let Range { start, end } = self.values[place];
        let plain = self.source.slice(start, end - start);
        if plain.absence().is_some() { plain } else { self.guarded.slice(start, end - start) }
    }

    pub fn joined(&self) -> Content {
        (0..self.len()).map(|place| self.frame(place)).collect()
    }
}

impl<'a> Stream<'a> {
    pub fn new(mxf: &'a Mxf, body_sid: u32) -> Self {
        let (mut bodies, mut len) = (Vec::new(), 0);
        for body in mxf
            .partitions
            .iter()
            .filter(|it| it.body_sid == body_sid)
            .map(|it| it.body())
            .filter(|it| !it.is_empty())
        {
            bodies.push((len, body.clone()));
            len += body.end - body.start;
        }
        Self { mxf, body_sid, bodies, len }
    }

    /// The file's ranges that hold a range of the stream.
    fn in_file(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first =
            self.bodies.partition_point(|(offset, _)| *offset <= range.start).saturating_sub(1);
        self.bodies[first..].iter().take_while(move |(offset, _)| *offset < range.end).map(
            move |(offset, body)| {
                body.start + range.start.saturating_sub(*offset)
                    ..body.end.min(body.start.saturating_add(range.end - offset))
            },
        )
    }

    fn packets_in(&self, range: Range<u64>) -> impl Iterator<Item = Result<Packet>> {
        self.in_file(range)
            .flat_map(|range| Packets::new(&self.mxf.content, range.start, range.end))
    }

    pub fn packets(&self) -> impl Iterator<Item = Result<Packet>> {
        self.packets_in(0..self.len)
    }

    /// Adds the values of a track's elements in a range of the stream, up to any fault.
    fn collect(
        &self,
        range: Range<u64>,
        track: [u8; 4],
        values: &mut Vec<Range<u64>>,
    ) -> Result<()> {
        for packet in self.packets_in(range) {
            let packet = packet?;
            ensure!(
                !packet.key.is_encrypted(),
                "it turns to encrypted essence at byte {}",
                packet.offset
            );
            if packet.key.element() == Some(track) {
                ensure!(
                    (values.len() as u64) < MOST_FRAMES,
                    "it passes the limit of {MOST_FRAMES} frames"
                );
                ensure!(
                    values.last().is_none_or(|last| last.end <= packet.offset),
                    "two frames overlap at byte {}",
                    packet.offset
                );
                values.push(packet.value_offset..packet.end());
            }
        }
        Ok(())
    }

    /// Every element of a track, by walking the whole stream.
    pub fn walk(&self, track: [u8; 4]) -> Frames {
        let mut values = Vec::new();
        let damage =
            self.collect(0..self.len, track, &mut values).err().map(|cause| format!("{cause:#}"));
        Frames::new(&self.mxf.content, values, Vec::new(), damage.or(self.mxf.damage.clone()))
    }

    /// The frames of a track that has an element for each.
    pub fn frame_wrapped(&self, track: [u8; 4]) -> Frames {
        let index = Index::read(self.mxf, self.body_sid, self.len).ok();
        let index = index.filter(|index| index.offsets.first() == Some(&0));
        index.and_then(|index| self.by_index(index, track).ok()).unwrap_or_else(|| self.walk(track))
    }

    fn by_index(&self, index: Index, track: [u8; 4]) -> Result<Frames> {
        let source = &self.mxf.content;
        let units: Vec<_> = index.offsets.windows(2).map(|pair| pair[0]..pair[1]).collect();
        let head = self.uniform_head(&units, track);
        let (mut values, mut assumed) = (Vec::with_capacity(index.offsets.len()), None);
        for unit in &units {
            match (head, self.contiguous(unit)) {
                (Some(head), Some(range)) if range.end - range.start >= head => {
                    values.push(range.start + head..range.end);
                    assumed = Some(head).filter(|_| units.len() > SAMPLE);
                }
                _ => self.collect(unit.clone(), track, &mut values)?,
            }
        }
        let guard = assumed.map(|head| Guard::over(source, track, head, values.clone()));
        // The last unit has no next entry, and the index may stop before the essence does.
        let last = index.offsets.last().copied().unwrap_or(0);
        let mut damage = self
            .collect(last..self.len, track, &mut values)
            .err()
            .map(|cause| format!("{cause:#}"));
        if let Some((head, range)) =
            head.zip(self.contiguous(&(last..self.len))).filter(|_| values.len() == units.len())
            && source.slice(range.start, head).absence().is_some()
            && range.end - range.start >= head
        {
            values.push(range.start + head..range.end);
            damage = None;
        }
        let mut frames =
            Frames::new(source, values, index.order, damage.or(self.mxf.damage.clone()));
        frames.guarded = guard.unwrap_or(frames.guarded);
        Ok(frames)
    }

    fn contiguous(&self, unit: &Range<u64>) -> Option<Range<u64>> {
        self.in_file(unit.clone())
            .next()
            .filter(|range| range.end.checked_sub(range.start) == Some(unit.end - unit.start))
    }

    /// The length of key and length, if every sampled unit is one element with a head that long.
    fn uniform_head(&self, units: &[Range<u64>], track: [u8; 4]) -> Option<u64> {
        let source = &self.mxf.content;
        let spread = (0..units.len()).step_by(units.len().div_ceil(SAMPLE).max(1));
        // Writers pad, if anywhere, before a partition; and the shortest form of a length varies with size.
        let before_partitions = self.bodies.iter().filter_map(|(offset, _)| {
            units.partition_point(|unit| unit.start < *offset).checked_sub(1)
        });
        let by_size =
            || (0..units.len()).map(|place| (units[place].end - units[place].start, place));
        let extremes =
            [by_size().min(), by_size().max()].into_iter().flatten().map(|(_, place)| place);
        let mut head = None;
        for place in spread.chain(before_partitions).chain(extremes) {
            let range = self.contiguous(&units[place])?;
            if source.slice(range.start, 25).absence().is_none() {
                let packet = Packet::read(source, range.start).ok()?;
                let own = packet.value_offset - packet.offset;
                (packet.key.element() == Some(track)
                    && packet.end() == range.end
                    && *head.get_or_insert(own) == own)
                    .then_some(())?;
            }
        }
        head
    }

    /// The frames of a track that is all in one element, where the index counts from its value.
    pub fn clip_wrapped(&self, track: [u8; 4]) -> Result<Frames> {
        let whole = self.walk(track);
        ensure!(
            whole.len() == 1,
            "{}",
            whole.damage.as_deref().unwrap_or("its essence is not one clip")
        );
        let clip = whole.values[0].clone();
        let Index { mut offsets, order } =
            Index::read(self.mxf, self.body_sid, clip.end - clip.start)?;
        ensure!(
            offsets.first() == Some(&0),
            "it is clip-wrapped, and has no index to tell its frames apart"
        );
        offsets.push(clip.end - clip.start);
        let values =
            offsets.windows(2).map(|pair| clip.start + pair[0]..clip.start + pair[1]).collect();
        Ok(Frames::new(&self.mxf.content, values, order, whole.damage))
    }
}

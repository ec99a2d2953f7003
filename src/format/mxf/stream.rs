//! An essence stream (ST 377-1 §11.1): the bodies of the partitions with one BodySID, end to end.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::Mxf;
use super::klv::{Packet, Packets};
use crate::format::LARGEST_FILE;
use crate::storage::Content;

pub(super) struct Stream<'a> {
    pub mxf: &'a Mxf,
    pub body_sid: u32,
    /// Each body's offset in the stream, and its range in the file.
    bodies: Vec<(u64, Range<u64>)>,
    pub len: u64,
    /// Its elements are triplets.
    pub is_encrypted: bool,
}

impl<'a> Stream<'a> {
    pub fn new(mxf: &'a Mxf, body_sid: u32) -> Self {
        let (mut bodies, mut len) = (Vec::new(), 0);
        for body in mxf.bodies.get(&body_sid).into_iter().flatten() {
            bodies.push((len, body.clone()));
            len += body.end - body.start;
        }
        Self { mxf, body_sid, bodies, len, is_encrypted: false }
    }

    /// Where it begins in the file.
    pub fn start(&self) -> Option<u64> {
        self.bodies.first().map(|(_, body)| body.start)
    }

    /// The bodies from the one that holds a stream offset on.
    fn bodies_from(&self, offset: u64) -> &[(u64, Range<u64>)] {
        &self.bodies[self.bodies.partition_point(|(start, _)| *start <= offset).saturating_sub(1)..]
    }

    /// The file's ranges that hold a range of the stream.
    fn in_file(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let bodies = self.bodies_from(range.start).iter();
        bodies.take_while(move |(offset, _)| *offset < range.end).map(move |(offset, body)| {
            let start = body.start + range.start.saturating_sub(*offset);
            start..body.end.min(body.start + (range.end - offset))
        })
    }

    /// Where a range of the stream is in the file, unless a partition splits it.
    pub fn contiguous(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let first = self.in_file(range.clone()).next()?;
        (first.end - first.start == range.end - range.start).then_some(first)
    }

    /// Whether a range of the stream reaches the end of its partition.
    pub fn ends_a_body(&self, range: &Range<u64>) -> bool {
        let first = self.bodies_from(range.start).first();
        first.is_none_or(|(offset, body)| range.end - offset >= body.end - body.start)
    }

    /// Why some of a range is not to be had, as on an absent volume.
    pub fn absence(&self, range: &Range<u64>) -> Option<String> {
        let part = |part: Range<u64>| self.mxf.content.slice(part.start, part.end - part.start);
        self.in_file(range.clone()).find_map(|range| part(range).absence())
    }

    /// The packets in a range of the stream. None may run past its end, where the bytes are
    /// something else, except the last of a file that is cut short.
    pub fn packets_in(&self, range: Range<u64>) -> impl Iterator<Item = Result<Packet>> {
        let content = &self.mxf.content;
        self.in_file(range).flat_map(move |Range { start, end }| {
            let is_cut = self.mxf.damage.is_some() && end == content.len();
            let limit = if is_cut { LARGEST_FILE } else { end };
            Packets::new(content, start, end).unbounded().map(move |packet| {
                let packet = packet?;
                ensure!(packet.end() <= limit, "the packet at byte {} is too long", packet.offset);
                Ok(packet)
            })
        })
    }

    pub fn packets(&self) -> impl Iterator<Item = Result<Packet>> {
        self.packets_in(0..self.len)
    }

    /// A packet's value, at its full length even if the file ends inside it.
    pub fn value(&self, packet: &Packet) -> Content {
        let beyond = || "past the end of the file, which is cut short".into();
        self.mxf.content.slice_padded(packet.value_offset, packet.len, beyond)
    }
}

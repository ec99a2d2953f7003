//! From indexed edit units to the elements in them.
//!
//! An index says where a unit starts, not how long a value is. Reading every key of a feature
//! takes a seek for each frame. But where a unit is exactly one element, the length follows from
//! the next entry. That is tested on a sample of the units and then assumed, with a `guard` on
//! every read. Otherwise each unit's keys are read, and no values.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Result, anyhow, ensure};

use super::MOST_TRACKS;
use super::elements::{Tracks, elements};
use super::guard::{self, Plain};
use super::klv::{LONGEST_HEAD, Packet, TrackNumber};
use super::stream::Stream;
use crate::storage::Content;

/// How many evenly spaced units are tested, and how many of different sizes.
const SAMPLE: usize = 128;
/// Reading every key of a stream this short costs no more than the sample's seeks.
const SHORT_STREAM: u64 = 16 << 20;

type Unit = Range<u64>;

/// Whether reading something of each of so many units is worth avoiding.
pub(super) fn is_long(units: usize, bytes: u64) -> bool {
    units > SAMPLE && bytes > SHORT_STREAM
}

/// `offsets` ascend from zero, and lie within the stream.
pub(super) fn read(stream: &Stream<'_>, offsets: &[u64]) -> Result<Tracks> {
    let ends = offsets.iter().skip(1).chain([&stream.len]);
    let units: Vec<_> = offsets.iter().zip(ends).map(|(&start, &end)| start..end).collect();
    let mut reader = Reader::new(stream, &units)?;
    let Some(plain) = test_sample(stream, &units) else {
        units.iter().try_for_each(|unit| reader.read(unit))?;
        return Ok(reader.tracks);
    };
    let is_long = is_long(units.len(), stream.len);
    let assume = |unit: &Unit| {
        let range = stream.contiguous(unit).filter(|it| it.end - it.start >= plain.head)?;
        // Writers pad, if anywhere, before a partition; and an index may stop before the essence.
        let is_routine = is_long && !stream.ends_a_body(unit);
        (is_routine || is_key_absent(stream, &range)).then_some(range.start + plain.head..range.end)
    };
    let assumed: Vec<_> = units.iter().map(assume).collect();
    let guarded =
        guard::over(&stream.mxf.content, plain, assumed.iter().flatten().cloned().collect());
    for (unit, value) in units.iter().zip(assumed) {
        match value {
            Some(Range { start, end }) => {
                reader.tracks.push(plain.number, guarded.slice(start, end - start))?;
            }
            None => reader.read(unit)?,
        }
    }
    Ok(reader.tracks)
}

fn is_key_absent(stream: &Stream<'_>, in_file: &Range<u64>) -> bool {
    stream.mxf.content.slice(in_file.start, LONGEST_HEAD as u64).absence().is_some()
}

/// What the units have in common, if every one that is tested is a single element.
fn test_sample(stream: &Stream<'_>, units: &[Unit]) -> Option<Plain> {
    let inner: Vec<_> = units.iter().filter(|unit| !stream.ends_a_body(unit)).collect();
    let size = |unit: &&Unit| unit.end - unit.start;
    let mut sample: Vec<_> =
        inner.iter().copied().step_by(inner.len().div_ceil(SAMPLE).max(1)).collect();
    // Sound and DV come in very few sizes, so a unit with anything unusual in it has its own.
    let mut by_size = BTreeMap::new();
    for unit in &inner {
        if by_size.len() < SAMPLE {
            by_size.entry(size(unit)).or_insert(*unit);
        }
    }
    sample.extend(by_size.into_values());
    // The shortest form of a length varies with the size.
    sample.extend(inner.iter().copied().min_by_key(size));
    sample.extend(inner.iter().copied().max_by_key(size));
    sample.sort_by_key(|unit| unit.start);
    sample.dedup();

    let mut common = None;
    for range in sample.into_iter().filter_map(|unit| stream.contiguous(unit)) {
        if !is_key_absent(stream, &range) {
            let packet = Packet::read(&stream.mxf.content, range.start).ok()?;
            let own =
                Plain { number: packet.key.element()?, head: packet.value_offset - range.start };
            if packet.end() != range.end || *common.get_or_insert(own) != own {
                return None;
            }
        }
    }
    common
}

/// Reads the keys of units, and holds each to the pattern of the first few.
struct Reader<'a> {
    stream: &'a Stream<'a>,
    /// The track and length of each element of a usual unit.
    model: Vec<(TrackNumber, u64)>,
    tracks: Tracks,
    /// Bytes that cannot be read, to stand in for lost frames.
    lost: Content,
}

impl<'a> Reader<'a> {
    fn new(stream: &'a Stream<'a>, units: &[Unit]) -> Result<Self> {
        let pattern = |unit: &Unit| -> Result<Vec<_>> {
            let all = elements(stream, unit.clone()).take(MOST_TRACKS + 1);
            all.map(|it| it.map(|(number, value)| (number, value.len()))).collect()
        };
        let numbers =
            |pattern: &[(TrackNumber, u64)]| Vec::from_iter(pattern.iter().map(|it| it.0));
        // The first may itself be damaged, so it is outvoted by two that agree.
        let next: Vec<_> =
            units.iter().skip(1).take(2).filter_map(|unit| pattern(unit).ok()).collect();
        let model = match (pattern(&units[0]), &next[..]) {
            (Ok(first), [second, _]) if numbers(&first) == numbers(second) => first,
            (_, [second, third]) if numbers(second) == numbers(third) => second.clone(),
            (first, _) => first?,
        };
        ensure!((1..=MOST_TRACKS).contains(&model.len()), "its index does not fit its essence");
        let whereabouts = "in an edit unit that is damaged or on an absent volume";
        Ok(Self {
            stream,
            model,
            tracks: Tracks::default(),
            lost: Content::absent(u64::MAX, whereabouts),
        })
    }

    /// A unit is served whole or not at all: a fault in it may be a wrong length on an element
    /// that seemed sound, and of two eyes it would not be known which one is left.
    fn read(&mut self, unit: &Unit) -> Result<()> {
        if unit.end == self.stream.len {
            return self.read_last(unit);
        }
        let found = elements(self.stream, unit.clone()).take(MOST_TRACKS + 1);
        let found = match found.collect::<Result<Vec<_>>>() {
            Ok(found) => found,
            Err(cause) => return self.lose(unit, 0, &cause),
        };
        if !found.iter().map(|it| it.0).eq(self.model.iter().map(|it| it.0)) {
            return self.lose(unit, 0, &anyhow!("its elements are not those of the others"));
        }
        found.into_iter().try_for_each(|(number, value)| self.tracks.push(number, value))
    }

    /// The index may stop before the essence does, so this may be any number of units.
    fn read_last(&mut self, unit: &Unit) -> Result<()> {
        for (count, element) in elements(self.stream, unit.clone()).enumerate() {
            match element {
                Ok((number, value)) => self.tracks.push(number, value)?,
                Err(cause) => return self.lose(unit, count % self.model.len(), &cause),
            }
        }
        Ok(())
    }

    /// Puts stand-ins for a unit's elements, but for the first `kept`.
    fn lose(&mut self, unit: &Unit, kept: usize, cause: &anyhow::Error) -> Result<()> {
        if self.tracks.damage.is_none() && self.stream.absence(unit).is_none() {
            let offset = unit.start;
            self.tracks.damage =
                Some(format!("the edit unit at stream offset {offset} is damaged: {cause:#}"));
        }
        let mut lost = self.model[kept..].iter();
        lost.try_for_each(|&(number, len)| {
            self.tracks.push_lost(number, self.lost.slice(0, len.max(1)))
        })
    }
}

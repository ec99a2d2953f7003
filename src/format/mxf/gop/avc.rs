//! The headers of an AVC picture in a byte stream (ITU-T H.264 §7.3), as far as they give its order.

use std::collections::HashMap;

use memchr::memmem::find_iter;

use super::{Header, Key, Rank};

// The types of NAL unit.
const SLICE: u8 = 1;
const IDR_SLICE: u8 = 5;
const SEQUENCE_SET: u8 = 7;
const PICTURE_SET: u8 = 8;
/// More of a unit than any of its headers needs.
const LONGEST_HEADER: usize = 1024;

/// The low bits of a picture's order count.
#[derive(Clone, Copy)]
pub(super) struct Count {
    low: u32,
    bits: u32,
    is_reference: bool,
}

/// What a sequence parameter set says of the slice headers.
#[derive(Clone, Copy)]
struct Sequence {
    has_colour_planes: bool,
    frame_number_bits: u32,
    /// `None` if the slices carry no count.
    count_bits: Option<u32>,
    has_fields: bool,
}

/// The parameter sets that have been met.
#[derive(Default)]
pub(super) struct Parser {
    sequences: HashMap<u32, Sequence>,
    /// The sequence of each picture parameter set.
    pictures: HashMap<u32, u32>,
}

impl Parser {
    /// `None` if the bytes end before the first slice's header does.
    pub fn parse(&mut self, bytes: &[u8]) -> Option<Header> {
        let (mut start, mut end, mut is_after_set) = (None, 0, false);
        for at in find_iter(bytes, &[0, 0, 1]) {
            let (&first, rest) = bytes[at + 3..].split_first()?;
            let (kind, boundary) = (first & 0x1f, at - usize::from(at > 0 && bytes[at - 1] == 0));
            if std::mem::replace(&mut is_after_set, matches!(kind, SEQUENCE_SET | PICTURE_SET)) {
                end = boundary;
            }
            match kind {
                SEQUENCE_SET => {
                    start.get_or_insert(boundary);
                    self.sequences.extend(sequence(&mut Bits::of(rest)));
                }
                PICTURE_SET => {
                    let mut bits = Bits::of(rest);
                    self.pictures.extend(bits.number().zip(bits.number()));
                }
                SLICE | IDR_SLICE => {
                    let parameters = start.map(|start| start as u64..end as u64);
                    return Some(Header { parameters, ..self.slice(first, &mut Bits::of(rest))? });
                }
                _ => {}
            }
        }
        None
    }

    fn slice(&self, first: u8, bits: &mut Bits) -> Option<Header> {
        let is_idr = first & 0x1f == IDR_SLICE;
        let (_first_block, kind, set) = (bits.number()?, bits.number()? % 5, bits.number()?);
        let sequence = self.pictures.get(&set).and_then(|id| self.sequences.get(id));
        let mut count = None;
        if let Some(sequence) = sequence
            && let Some(count_bits) = sequence.count_bits
        {
            bits.take(2 * u32::from(sequence.has_colour_planes) + sequence.frame_number_bits)?;
            if sequence.has_fields && bits.flag()? {
                bits.flag()?;
            }
            if is_idr {
                bits.number()?;
            }
            let is_reference = first & 0x60 != 0;
            count = Some(Count { low: bits.take(count_bits)?, bits: count_bits, is_reference });
        }
        let key = match kind {
            _ if is_idr => Key::Closed,
            2 => Key::Open,
            _ => Key::No,
        };
        Some(Header { key, is_bidirectional: kind == 1, count, parameters: None })
    }
}

fn sequence(bits: &mut Bits) -> Option<(u32, Sequence)> {
    let (profile, _level, id) = (bits.take(8)?, bits.take(16)?, bits.number()?);
    let mut has_colour_planes = false;
    if !matches!(profile, 66 | 77 | 88) {
        let is_444 = bits.number()? == 3;
        has_colour_planes = is_444 && bits.flag()?;
        let (_luma_depth, _chroma_depth, _bypass) = (bits.number()?, bits.number()?, bits.flag()?);
        let lists = if is_444 { 12 } else { 8 } * u32::from(bits.flag()?);
        for nth in 0..lists {
            if bits.flag()? {
                skip_scaling_list(bits, if nth < 6 { 16 } else { 64 })?;
            }
        }
    }
    let width = |bits: &mut Bits| bits.number().filter(|&it| it <= 12).map(|it| it + 4);
    let (frame_number_bits, mut count_bits) = (width(bits)?, None);
    match bits.number()? {
        0 => count_bits = Some(width(bits)?),
        1 => {
            let (_flag, _offset, _field_offset) = (bits.flag()?, bits.number()?, bits.number()?);
            (0..bits.number()?).try_for_each(|_| bits.number().map(drop))?;
        }
        _ => {}
    }
    let (_references, _gaps) = (bits.number()?, bits.flag()?);
    let (_width, _height, has_fields) = (bits.number()?, bits.number()?, !bits.flag()?);
    Some((id, Sequence { has_colour_planes, frame_number_bits, count_bits, has_fields }))
}

fn skip_scaling_list(bits: &mut Bits, len: usize) -> Option<()> {
    let mut scale = 8_u8;
    for _ in 0..len {
        let code = bits.number()?;
        let step = code.div_ceil(2) as u8;
        scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
        if scale == 0 {
            break;
        }
    }
    Some(())
}

/// An IDR picture opens a period, in which the counts give the order (§8.2.1.1).
pub(super) fn ranks(headers: &[Header]) -> Vec<Rank> {
    // `known` is the count of the last reference picture.
    let (mut period, mut known, mut latest) = (0, None, 0);
    let rank = |header: &Header| {
        if header.key == Key::Closed {
            (period, known, latest) = (period + 1, None, 0);
        }
        let Some(Count { low, bits, is_reference }) = header.count else { return (period, latest) };
        let (low, cycle) = (i64::from(low), 1 << bits);
        let from = known.unwrap_or(low);
        let ahead = (low - from).rem_euclid(cycle);
        let count = from + if ahead > cycle / 2 { ahead - cycle } else { ahead };
        known = if is_reference || known.is_none() { Some(count) } else { known };
        latest = latest.max(count);
        (period, count)
    };
    headers.iter().map(rank).collect()
}

/// The start of a unit, without the bytes that keep it from looking like a start code.
struct Bits {
    bytes: Vec<u8>,
    at: usize,
}

impl Bits {
    fn of(unit: &[u8]) -> Self {
        let is_kept = |&(at, &byte): &(usize, &u8)| byte != 3 || !unit[..at].ends_with(&[0, 0]);
        let kept = unit.iter().enumerate().take(LONGEST_HEADER).filter(is_kept);
        Self { bytes: kept.map(|(_, &byte)| byte).collect(), at: 0 }
    }

    fn flag(&mut self) -> Option<bool> {
        let bit = self.bytes.get(self.at / 8)? << (self.at % 8) & 0x80;
        self.at += 1;
        Some(bit != 0)
    }

    fn take(&mut self, count: u32) -> Option<u32> {
        (0..count).try_fold(0, |number, _| Some(number << 1 | u32::from(self.flag()?)))
    }

    /// In the exponential Golomb code.
    fn number(&mut self) -> Option<u32> {
        let mut zeros = 0;
        while !self.flag()? {
            zeros = Some(zeros + 1).filter(|&it| it < 32)?;
        }
        Some((1 << zeros) - 1 + self.take(zeros)?)
    }
}

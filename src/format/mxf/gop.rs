//! Groups of pictures: the order in which MPEG-2 and AVC are shown, and what a cut of them needs.
//!
//! The pictures' own headers are the truth, but reading them all takes a seek for each. An index has
//! the same facts, unless its one-byte offsets have overflowed or its writer left them zero, as FFmpeg
//! does for AVC. So the index is believed only while it agrees with the headers: at several places when
//! it is first used, and around every cut. Otherwise all the headers are read.

mod avc;
mod mpeg2;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Context, Result};

use super::coding::Codec;
use super::elements::Frames;
use super::index::Entry;
use crate::storage::Content;

/// How far into a frame its picture header is looked for: at first, and at most.
const HEADER_WINDOWS: [usize; 3] = [1 << 10, 16 << 10, 1 << 20];
/// The index is held to the headers at so many places, for so many pictures at each.
const TESTS: usize = 8;
const TESTED: usize = 48;
/// How far back an AVC cut looks for an IDR picture. After any other, a decoder may stumble at a join.
const FARTHEST_IDR: usize = 600;

/// Whether decoding can start at a picture.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    No,
    /// Only the pictures that are shown after it come out right.
    Open,
    Closed,
}

#[derive(Clone)]
struct Header {
    key: Key,
    is_bidirectional: bool,
    count: Option<avc::Count>,
    /// Where its sequence header or parameter sets are, if it has any.
    parameters: Option<Range<u64>>,
}

/// Pictures are shown in the order of these, and where they are equal as they are stored.
type Rank = (u32, i64);

/// For each stored picture, its place when shown and whether it is a key.
struct Order {
    shown: Vec<u32>,
    keys: Vec<Key>,
    /// The other way: where each picture that is shown is stored.
    stored: Vec<u32>,
    is_from_index: bool,
}

/// One picture of a cut.
pub(super) struct Coded {
    pub bytes: Content,
    /// Its place among those of the cut when they are shown.
    pub shown: usize,
    /// A player may start here.
    pub is_key: bool,
}

/// A cut of coded pictures, in the order in which they are stored.
pub(super) struct Selection {
    pub frames: Vec<Coded>,
    /// How many of them a decoder shows before the first one that is wanted.
    pub lead_in: usize,
    /// It starts at an AVC picture that does not reset the decoder.
    pub is_rough: bool,
}

/// What has been found out about a track, so that many cuts read nothing twice.
pub(super) struct Groups {
    codec: Codec,
    frames: Rc<Frames>,
    entries: Vec<Entry>,
    order: RefCell<Option<Rc<Order>>>,
    headers: RefCell<HashMap<usize, Header>>,
    avc: RefCell<avc::Parser>,
    repeats_parameters: OnceCell<bool>,
    /// The parameters in force at a key that has none of its own.
    inherited: RefCell<HashMap<usize, Option<Content>>>,
}

/// The place of each when they are sorted.
fn places<T: Ord>(ranks: &[T]) -> Vec<u32> {
    let mut sorted: Vec<_> = (0..ranks.len() as u32).collect();
    sorted.sort_by_key(|&at| &ranks[at as usize]);
    inverse(&sorted)
}

fn inverse(permutation: &[u32]) -> Vec<u32> {
    let mut inverse = vec![0; permutation.len()];
    (0..).zip(permutation).for_each(|(from, &to)| inverse[to as usize] = from);
    inverse
}

impl Order {
    fn new(codec: Codec, shown: Vec<u32>, mut keys: Vec<Key>, is_from_index: bool) -> Self {
        // In MPEG-2 a group is open only by the pictures that are shown before its key.
        for (at, key) in keys.iter_mut().enumerate() {
            let is_led = shown.get(at + 1).is_some_and(|&next| next < shown[at]);
            if codec == Codec::Mpeg2 && *key == Key::Open && !is_led {
                *key = Key::Closed;
            }
        }
        Self { stored: inverse(&shown), shown, keys, is_from_index }
    }

    /// Where decoding can start for the picture shown at `place`, and for all later ones.
    fn key_for(&self, place: usize) -> usize {
        let opens = |&at: &usize| match self.keys[at] {
            Key::No => false,
            Key::Open => self.shown[at] as usize <= place,
            Key::Closed => at <= place,
        };
        (1..=self.stored[place] as usize).rfind(opens).unwrap_or(0)
    }
}

impl Groups {
    /// `entries` are those of the index, if it has any.
    pub fn new(codec: Codec, frames: Rc<Frames>, entries: Vec<Entry>) -> Self {
        let (order, headers, avc, repeats_parameters, inherited) = Default::default();
        Self { codec, frames, entries, order, headers, avc, repeats_parameters, inherited }
    }

    fn header(&self, at: usize) -> Result<Header> {
        if let Some(header) = self.headers.borrow().get(&at) {
            return Ok(header.clone());
        }
        for window in HEADER_WINDOWS {
            let bytes = self.frames.all[at].bytes(0, window);
            let bytes = bytes.with_context(|| format!("frame {at}, near a cut, cannot be read"))?;
            let header = match self.codec {
                Codec::Avc => self.avc.borrow_mut().parse(&bytes),
                _ => mpeg2::parse(&bytes),
            };
            if let Some(header) = header {
                self.headers.borrow_mut().insert(at, header.clone());
                return Ok(header);
            }
        }
        anyhow::bail!("frame {at}, near a cut, has no picture header")
    }

    fn order_of(&self, headers: &[Header]) -> Order {
        let ranks =
            if self.codec == Codec::Avc { avc::ranks(headers) } else { mpeg2::ranks(headers) };
        Order::new(self.codec, places(&ranks), headers.iter().map(|it| it.key).collect(), false)
    }

    /// A picture that cannot be read is taken to be shown where it is stored.
    fn read_all(&self) -> Rc<Order> {
        let unknown =
            Header { key: Key::No, is_bidirectional: false, count: None, parameters: None };
        let headers =
            (0..self.frames.all.len()).map(|at| self.header(at).unwrap_or(unknown.clone()));
        self.order.borrow_mut().insert(Rc::new(self.order_of(&headers.collect::<Vec<_>>()))).clone()
    }

    /// What the index says, if that is an order at all. One without entries says that all are keys.
    fn indexed(&self) -> Option<Order> {
        let count = self.frames.all.len();
        if self.entries.is_empty() {
            return Some(Order::new(
                self.codec,
                (0..count as u32).collect(),
                vec![Key::Closed; count],
                true,
            ));
        }
        let entries = self.entries.get(..count)?;
        let stored = (0..)
            .zip(entries)
            .map(|(shown, it): (u32, _)| shown.checked_add_signed(it.temporal_offset.into()));
        let stored: Vec<_> = stored.collect::<Option<_>>()?;
        (places(&stored) == stored).then_some(())?;
        let closed = if self.codec == Codec::Avc { Entry::IDR } else { Entry::RANDOM_ACCESS };
        let key = |entry: &Entry| match entry.flags {
            flags if flags & Entry::PREDICTED != 0 => Key::No,
            flags if flags & closed != 0 => Key::Closed,
            _ => Key::Open,
        };
        Some(Order::new(self.codec, inverse(&stored), entries.iter().map(key).collect(), true))
    }

    /// Whether the headers of some stored pictures bear out an order.
    fn agrees(&self, order: &Order, stored: Range<usize>) -> Result<bool> {
        let stored = stored.start..stored.end.min(order.shown.len());
        let own =
            self.order_of(&stored.clone().map(|at| self.header(at)).collect::<Result<Vec<_>>>()?);
        // Whether the last is open cannot be told without the next.
        let told = stored.len().saturating_sub(1);
        Ok(own.shown == places(&order.shown[stored.clone()])
            && own.keys[..told] == order.keys[stored][..told])
    }

    fn order(&self) -> Rc<Order> {
        if let Some(order) = &*self.order.borrow() {
            return order.clone();
        }
        let count = self.frames.all.len();
        let is_borne_out = |order: &Order| {
            let mut starts = (0..TESTS).map(|nth| order.key_for(count * nth / TESTS));
            starts.all(|start| self.agrees(order, start..start + TESTED).unwrap_or(true))
        };
        match self.indexed().filter(is_borne_out) {
            Some(order) => self.order.borrow_mut().insert(Rc::new(order)).clone(),
            None => self.read_all(),
        }
    }

    /// The stored pictures that a decoder is given for the pictures `wanted`, and for any between.
    fn extent(&self, order: &Order, wanted: &Range<usize>) -> Range<usize> {
        let key = order.key_for(wanted.start);
        let idr =
            (key.saturating_sub(FARTHEST_IDR)..=key).rfind(|&at| order.keys[at] == Key::Closed);
        let start = idr.filter(|_| self.codec == Codec::Avc).unwrap_or(key);
        let needed = &order.stored[start.min(wanted.start)..wanted.end];
        start..needed.iter().max().map_or(start, |&last| last as usize).max(start) + 1
    }

    /// `wanted` is in display order, not empty, and within the track. For a player that seeks, every key
    /// gets the parameters that decoding needs; else only the first does.
    pub fn select(&self, wanted: Range<usize>, for_seeking: bool) -> Result<Selection> {
        let (count, mut order) = (self.frames.all.len(), self.order());
        let mut extent = if wanted == (0..count) { 0..count } else { self.extent(&order, &wanted) };
        // The headers around each cut must be read, even if only to learn that they can be.
        let mut agrees = true;
        if wanted.start > 0 {
            agrees &= self.agrees(
                &order,
                extent.start..(order.stored[wanted.start] as usize).max(wanted.start) + 2,
            )?;
        }
        if wanted.end < count {
            agrees &= self.agrees(&order, order.key_for(wanted.end - 1)..extent.end + 1)?;
        }
        if !agrees && order.is_from_index {
            order = self.read_all();
            extent = self.extent(&order, &wanted);
        }
        // Pictures shown before the key go unless they are wanted: they may need one that is left out.
        let key_shown = order.shown[extent.start];
        let earliest = if wanted.start < key_shown as usize { 0 } else { key_shown };
        let kept: Vec<_> = extent.clone().filter(|&at| order.shown[at] >= earliest).collect();
        let shown: Vec<_> = kept.iter().map(|&at| order.shown[at]).collect();
        let mends_all = for_seeking
            && !self.repeats_parameters.get_or_init(|| self.keys_have_parameters(&order));
        let coded = |(&at, shown): (&usize, u32)| {
            let is_first = at == extent.start;
            // A player that started in the lead-in would lack what the cut's first pictures need.
            let is_key =
                is_first || order.keys[at] != Key::No && at > order.stored[wanted.start] as usize;
            let is_mended = is_first && at > 0 || is_key && mends_all;
            let bytes = if is_mended {
                self.with_parameters(&order, at)
            } else {
                self.frames.all[at].clone()
            };
            Coded { bytes, shown: shown as usize, is_key }
        };
        Ok(Selection {
            frames: kept.iter().zip(places(&shown)).map(coded).collect(),
            lead_in: shown.iter().filter(|&&it| (it as usize) < wanted.start).count(),
            is_rough: self.codec == Codec::Avc && order.keys[extent.start] == Key::Open,
        })
    }

    /// Whether all the keys that have been looked at have their own.
    fn keys_have_parameters(&self, order: &Order) -> bool {
        let count = order.keys.len();
        let places = (0..TESTS).map(|nth| count * nth / TESTS).chain([1, count - 1]);
        let mut keys = places.filter(|&it| it < count).map(|it| order.key_for(it));
        keys.all(|at| self.header(at).ok().is_none_or(|it| it.parameters.is_some()))
    }

    /// A key that a stream can begin with. Not every group repeats the parameters, and some AVC-Intra
    /// has none anywhere, since a decoder is to know them.
    fn with_parameters(&self, order: &Order, key: usize) -> Content {
        let frames = &self.frames.all;
        let own = |at: usize| {
            Some(self.header(at).ok()?.parameters?)
                .map(|it| frames[at].slice(it.start, it.end - it.start))
        };
        if own(key).is_some() {
            return frames[key].clone();
        }
        let mut inherited = self.inherited.borrow_mut();
        let mut earlier = (0..key).rev().filter(|&at| at == 0 || order.keys[at] != Key::No);
        let found = earlier
            .find_map(|at| inherited.get(&at).cloned().or_else(|| own(at).map(Some)))
            .flatten();
        inherited.insert(key, found.clone());
        found.into_iter().chain([frames[key].clone()]).collect()
    }
}

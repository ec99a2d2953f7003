//! A version or playlist as lanes of clips and gaps, whatever format it was written in.

use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::{Essence, MOST_FRAMES, Rate, Seconds, Timecode, TrackKind, Unserved};

/// A version or playlist, with its sources found.
#[derive(Default)]
pub(crate) struct Edit {
    pub title: String,
    pub timecode: Option<Timecode>,
    pub lanes: Vec<Lane>,
    /// When each reel starts, if it has such things.
    pub reels: Vec<Seconds>,
    /// Why a movie lacks its other tracks.
    pub left_out: Vec<String>,
}

impl Edit {
    /// Its lanes of one kind, with what files and messages call them.
    pub(super) fn named_lanes(&self, kind: TrackKind) -> Vec<(String, &Lane)> {
        let lanes: Vec<_> = self.lanes.iter().filter(|lane| lane.kind == kind).collect();
        let name = |nth: usize, lane: &Lane| match lane.eye {
            Some(eye) => eye.into(),
            None if kind == TrackKind::Sound => format!("audio{}", nth + 1),
            None => format!("video{}", suffix(nth, lanes.len())),
        };
        lanes.iter().enumerate().map(|(nth, &lane)| (name(nth, lane), lane)).collect()
    }
}

/// What tells the `nth` of `count` tracks of a kind from the others.
pub(super) fn suffix(nth: usize, count: usize) -> String {
    if count > 1 { (nth + 1).to_string() } else { String::new() }
}

/// One picture or sound track of an edit.
pub(crate) struct Lane {
    pub kind: TrackKind,
    /// `left` or `right`, where each eye has track files of its own.
    pub eye: Option<&'static str>,
    pub(super) pieces: Vec<Piece>,
    pub(super) duration: Seconds,
}

pub(crate) enum Piece {
    /// `start` counts from the first edit unit that is stored.
    Clip {
        essence: Rc<Essence>,
        start: Seconds,
        duration: Seconds,
        repeats: u64,
    },
    Gap(Seconds),
    /// A clip whose source is absent, encrypted or unreadable.
    Unavailable(Seconds, Unserved),
}

impl Piece {
    /// How long one play of it lasts, and how often it is played.
    fn plays(&self) -> (Seconds, u64) {
        match *self {
            Self::Clip { duration, repeats, .. } => (duration, repeats),
            Self::Gap(duration) | Self::Unavailable(duration, _) => (duration, 1),
        }
    }
}

impl Lane {
    pub fn new(kind: TrackKind, eye: Option<&'static str>) -> Self {
        Self { kind, eye, pieces: Vec::new(), duration: Seconds::ZERO }
    }

    pub fn duration(&self) -> Seconds {
        self.duration
    }

    /// Adds a piece. A clip that only carries on from the last is no cut, so the two become one.
    pub fn push(&mut self, piece: Piece) {
        let (once, plays) = piece.plays();
        self.duration = self.duration.plus(once.times(plays));
        if let Some(Piece::Clip { essence, start, duration, repeats: 1 }) = self.pieces.last_mut()
            && let Piece::Clip { essence: next, start: next_start, repeats: 1, .. } = &piece
            && Rc::ptr_eq(essence, next)
            && start.plus(*duration) == *next_start
        {
            *duration = duration.plus(once);
        } else if once.times(plays) != Seconds::ZERO {
            self.pieces.push(piece);
        }
    }

    /// Adds a gap up to a time, unless the lane reaches it already.
    pub fn pad_to(&mut self, time: Seconds) {
        self.push(Piece::Gap(time.minus(self.duration)));
    }

    pub(super) fn essences(&self) -> impl Iterator<Item = &Rc<Essence>> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Clip { essence, .. } => Some(essence),
            _ => None,
        })
    }

    /// Every play of every piece, with its place in edit units at `rate`. The places come from
    /// the running time, so that rounding never adds up.
    pub(super) fn play(&self, rate: Rate) -> Result<impl Iterator<Item = (&Piece, Range<u64>)>> {
        let count = self.pieces.iter().fold(0_u64, |sum, it| sum.saturating_add(it.plays().1));
        ensure!(count <= MOST_FRAMES, "it passes the limit of {MOST_FRAMES} clips and repeats");
        let (end, mut time, mut reached) = (rate.units(self.duration), Seconds::ZERO, 0);
        let plays =
            self.pieces.iter().flat_map(|it| std::iter::repeat_n(it, it.plays().1 as usize));
        Ok(plays.map(move |piece| {
            let from = reached;
            time = time.plus(piece.plays().0);
            reached = rate.units(time).clamp(from, end);
            (piece, from..reached)
        }))
    }
}

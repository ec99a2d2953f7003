//! Decides what to fetch for a read of one object, and what after it. It does no I/O.
//!
//! A check says beforehand which ranges it will read, so it is read ahead along those, at full speed and
//! with no waste. Any other reader is watched. Reads that follow one another are a *stream*, whose window
//! grows with the distance that it has run. A seek starts a new stream, which has no window yet.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

/// The least that is fetched for a reader of whom nothing is known.
pub(super) const BLOCK: u64 = 128 << 10;
const LARGEST_PART: u64 = 4 << 20;
const LARGEST_WINDOW: u64 = 80 << 20;
/// A window is fetched as about so many requests at once.
const PARTS_IN_A_WINDOW: u64 = 16;
const MOST_PLANNED_PARTS: usize = 48;
/// Planned ranges are fetched as one if no more than this lies between them.
const BRIDGE: u64 = 16 << 10;
const MOST_STREAMS: usize = 8;
const MOST_FENCES: usize = 64;
const MOST_FORETOLD: usize = 256;

#[derive(Default)]
pub(super) struct Ahead {
    plan: Option<Plan>,
    /// The one that was read last is first.
    streams: VecDeque<Stream>,
    /// Where files end that are open.
    fences: VecDeque<u64>,
    /// The latest ranges that a parser has said it will want.
    foretold: VecDeque<Range<u64>>,
}

/// What a check is to read, in order, and when it said so.
struct Plan {
    parts: Vec<Planned>,
    made: Instant,
}

struct Planned {
    range: Range<u64>,
    is_asked: bool,
}

struct Stream {
    end: u64,
    run: u64,
    asked_to: u64,
}

/// The ranges to fetch, as far as they are not at hand.
pub(super) struct Wanted {
    /// They cover the read.
    pub now: Vec<Range<u64>>,
    pub later: Vec<Range<u64>>,
    pub is_stream: bool,
}

/// Cuts a range into parts of `size`, from its start.
pub(super) fn cut(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(size as usize).map(move |start| start..(start + size).min(range.end))
}

impl Wanted {
    pub fn just(range: Range<u64>) -> Self {
        Self { now: cut(range, LARGEST_PART).collect(), later: Vec::new(), is_stream: true }
    }
}

impl Ahead {
    pub fn plan(&mut self, ranges: &[Range<u64>]) {
        let (mut ranges, mut runs) = (ranges.to_vec(), Vec::<Range<u64>>::new());
        ranges.sort_by_key(|range| range.start);
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            match runs.last_mut().filter(|last| range.start <= last.end + BRIDGE) {
                Some(last) => last.end = last.end.max(range.end),
                None => runs.push(range),
            }
        }
        let total: u64 = runs.iter().map(|run| run.end - run.start).sum();
        let size = (total / PARTS_IN_A_WINDOW).clamp(LARGEST_PART / 4, LARGEST_PART);
        let parts = runs.into_iter().flat_map(|run| cut(run, size));
        let parts = parts.map(|range| Planned { range, is_asked: false }).collect();
        self.plan = Some(Plan { parts, made: Instant::now() });
    }

    pub fn fence(&mut self, offset: u64) {
        self.fences.push_front(offset);
        self.fences.truncate(MOST_FENCES);
    }

    pub fn foretell(&mut self, range: Range<u64>) {
        self.foretold.push_front(range);
        self.foretold.truncate(MOST_FORETOLD);
    }

    /// For a read of what was foretold. However close such reads lie, they are no stream.
    pub fn for_foretold(&self, read: &Range<u64>) -> Option<Wanted> {
        let is_within = self.foretold.iter().any(|it| it.start <= read.start && read.end <= it.end);
        is_within.then(|| Wanted { is_stream: false, ..Wanted::just(read.clone()) })
    }

    /// Whether a check is yet to ask for the part in which `offset` lies.
    pub fn will_ask_for(&self, offset: u64) -> bool {
        let parts = self.plan.as_ref().map_or(&[][..], |plan| &plan.parts);
        let part = parts.get(parts.partition_point(|part| part.range.end <= offset));
        part.is_some_and(|part| part.range.start <= offset && !part.is_asked)
    }

    pub fn planned_at(&self) -> Option<Instant> {
        self.plan.as_ref().map(|plan| plan.made)
    }

    /// For a read that lies within the plan. Readers pass one another, so a part that is not at hand
    /// may be one that is done with. Each is therefore asked for ahead only once.
    pub fn for_check(&mut self, read: &Range<u64>) -> Option<Wanted> {
        let parts = &mut self.plan.as_mut()?.parts;
        let first = parts.partition_point(|part| part.range.end <= read.start);
        let count = parts[first..].partition_point(|part| part.range.start < read.end);
        let (now, later) = parts[first..].split_at_mut(count);
        let is_covered = now.first()?.range.start <= read.start
            && now.last()?.range.end >= read.end
            && now.windows(2).all(|pair| pair[0].range.end == pair[1].range.start);
        is_covered.then_some(())?;
        let now = now.iter_mut().map(|Planned { range, is_asked }| {
            match std::mem::replace(is_asked, true) {
                false => range.clone(),
                true if read.end - read.start < BLOCK => {
                    range.start.max(read.start)..range.end.min(read.end)
                }
                true => range.start.max(read.start)..range.end,
            }
        });
        let mut window = 0;
        let later = later.iter().take(MOST_PLANNED_PARTS).take_while(|part| {
            window += part.range.end - part.range.start;
            window <= LARGEST_WINDOW
        });
        let later = later.filter(|part| !part.is_asked).map(|part| part.range.clone()).collect();
        Some(Wanted { now: now.collect(), later, is_stream: true })
    }

    /// Notes that one of a check's `later` ranges was asked for.
    pub fn asked_as_planned(&mut self, range: &Range<u64>) {
        let Some(Plan { parts, .. }) = &mut self.plan else { return };
        if let Ok(nth) = parts.binary_search_by_key(&range.start, |part| part.range.start) {
            parts[nth].is_asked = true;
        }
    }

    /// For any other read, of an object of `len` bytes. A parser's window grows slowly, since it soon stops.
    pub fn for_reader(&mut self, read: &Range<u64>, len: u64, is_parser: bool) -> Wanted {
        // The kernel's reads come a little out of order, and files lie a little apart.
        let goes_on = |it: &Stream| {
            (it.end.saturating_sub(it.run.min(LARGEST_PART))..=it.end + 2 * BLOCK)
                .contains(&read.start)
        };
        let known = self.streams.iter().position(goes_on).and_then(|nth| self.streams.remove(nth));
        let is_known = known.is_some();
        let mut stream = known.unwrap_or(Stream { end: read.start, run: 0, asked_to: 0 });
        stream.run += read.end.saturating_sub(stream.end);
        stream.end = stream.end.max(read.end);
        let window = match stream.run {
            run if !is_known || run <= BLOCK => 0,
            run if is_parser => run / 2,
            run => run * 2,
        };
        let window = window.min(LARGEST_WINDOW);
        let size = (window / PARTS_IN_A_WINDOW).next_power_of_two().clamp(BLOCK, LARGEST_PART);
        let fence = self.fences.iter().copied().filter(|&at| at >= read.end).fold(len, u64::min);
        let is_stream = !is_parser && window > 0 || size > BLOCK;
        // What lies before a stream's read has been read and let go.
        let from = if is_stream { read.start } else { read.start - read.start % BLOCK };
        let now = from..read.end.next_multiple_of(size).min(fence);
        // Only whole parts are asked for, or a window that moves by a read at a time would make a request of each.
        let until = ((stream.end + window) / size * size).min(fence);
        let later = cut(now.end.max(stream.asked_to)..until, size).collect();
        self.streams.push_front(stream);
        self.streams.truncate(MOST_STREAMS);
        Wanted { now: cut(now, size.max(LARGEST_PART / 4)).collect(), later, is_stream }
    }

    /// Notes how far the last reader's `later` ranges were asked for.
    pub fn asked_to(&mut self, offset: u64) {
        self.streams.front_mut().into_iter().for_each(|stream| stream.asked_to = offset);
    }
}

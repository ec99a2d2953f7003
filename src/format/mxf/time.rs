//! Edit rates, exact times and timecode.

use std::cmp::Ordering;
use std::fmt;

/// Edit units in a second. Neither part is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate(u32, u32);

/// A time as an exact fraction, whose parts fit in 64 bits so that no product of two overflows.
/// Anything too large or too fine to be real becomes the largest value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seconds(u128, u128);

fn gcd(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl Rate {
    pub fn new(numerator: u64, denominator: u64) -> Option<Self> {
        let part = |part| i32::try_from(part).ok().filter(|&part| part > 0).map(i32::unsigned_abs);
        Some(Self(part(numerator)?, part(denominator)?))
    }

    /// `24 1` or `24/1`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts =
            text.split(|it: char| it == '/' || it.is_whitespace()).filter(|it| !it.is_empty());
        Self::new(parts.next()?.parse().ok()?, parts.next().unwrap_or("1").parse().ok()?)
    }

    /// Its numerator and denominator.
    pub fn parts(self) -> (u32, u32) {
        (self.0, self.1)
    }

    pub fn reduced(self) -> Self {
        let common = gcd(self.0.into(), self.1.into()) as u32;
        Self(self.0 / common, self.1 / common)
    }

    /// How long so many edit units last.
    pub fn time(self, units: u64) -> Seconds {
        Seconds::new(u128::from(units) * u128::from(self.1), self.0.into())
    }

    /// The nearest whole number of edit units in a time.
    pub fn units(self, time: Seconds) -> u64 {
        let (top, bottom) = (time.0 * u128::from(self.0), time.1 * u128::from(self.1));
        let is_endless = time == Seconds::ENDLESS;
        u64::try_from((top + bottom / 2) / bottom).ok().filter(|_| !is_endless).unwrap_or(u64::MAX)
    }

    /// So many edit units as hours, minutes, seconds and frames.
    pub fn label(self, units: u64) -> String {
        let base = self.rounded().max(1);
        let seconds = units / base;
        format!(
            "{:02}:{:02}:{:02}:{:02}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60,
            units % base
        )
    }

    pub fn rounded(self) -> u64 {
        self.units(Seconds(1, 1))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0, self.1)
    }
}

impl Seconds {
    pub const ZERO: Self = Self(0, 1);
    const ENDLESS: Self = Self(u64::MAX as u128, 1);

    fn new(top: u128, bottom: u128) -> Self {
        let common = gcd(top, bottom);
        let (top, bottom) = (top / common, bottom / common);
        if top.max(bottom) > u64::MAX.into() { Self::ENDLESS } else { Self(top, bottom) }
    }

    pub fn plus(self, other: Self) -> Self {
        let top = (self.0 * other.1).checked_add(other.0 * self.1);
        top.map_or(Self::ENDLESS, |top| Self::new(top, self.1 * other.1))
    }

    /// Zero if `other` is the longer.
    pub fn minus(self, other: Self) -> Self {
        Self::new((self.0 * other.1).saturating_sub(other.0 * self.1), self.1 * other.1)
    }

    pub fn times(self, count: u64) -> Self {
        Self::new(self.0 * u128::from(count), self.1)
    }
}

impl Ord for Seconds {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0 * other.1).cmp(&(other.0 * self.1))
    }
}

impl PartialOrd for Seconds {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timecode {
    /// Frames since 00:00:00:00.
    pub start: u64,
    pub base: u64,
    pub drop_frame: bool,
    /// Its seconds are a thousandth too long, as in NTSC.
    is_slow: bool,
}

impl Timecode {
    pub fn new(start: u64, base: u64, drop_frame: bool) -> Self {
        Self { start, base: base.clamp(1, 1000), drop_frame, is_slow: false }
    }

    /// The same, on a timeline with this edit rate.
    pub fn running_at(self, rate: Rate) -> Self {
        Self { is_slow: !rate.0.is_multiple_of(rate.1), ..self }
    }

    /// How often it counts.
    pub fn rate(self) -> Rate {
        let base = self.base as u32;
        if self.is_slow || self.dropped() > 0 { Rate(base * 1000, 1001) } else { Rate(base, 1) }
    }

    pub fn parse(label: &str, base: u64, drop_frame: bool) -> Option<Self> {
        let parts =
            label.split([':', ';', '.', ',']).map(|part| part.parse::<u16>().ok().map(u64::from));
        let [hours, minutes, seconds, frames] = parts.collect::<Option<Vec<_>>>()?[..] else {
            return None;
        };
        let zero = Self::new(0, base, drop_frame);
        let minutes = hours * 60 + minutes;
        let start = (minutes * 60 + seconds) * zero.base + frames
            - zero.dropped() * (minutes - minutes / 10);
        Some(Self { start, ..zero })
    }

    /// Drop frame skips so many labels at each minute but every tenth; the count has no gaps.
    fn dropped(&self) -> u64 {
        if self.drop_frame && matches!(self.base, 30 | 60 | 120) { self.base / 15 } else { 0 }
    }
}

impl fmt::Display for Timecode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (base, dropped) = (self.base, self.dropped());
        let (minute, ten_minutes) = (base * 60 - dropped, base * 600 - 9 * dropped);
        let count = self.start % (144 * ten_minutes);
        let label = count
            + 9 * dropped * (count / ten_minutes)
            + dropped * ((count % ten_minutes).saturating_sub(dropped) / minute);
        let (seconds, separator) = (label / base, if dropped > 0 { ';' } else { ':' });
        write!(
            f,
            "{:02}:{:02}:{:02}{separator}{:02}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60,
            label % base
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timecode_skips_labels_only_in_drop_frame() {
        for (start, base, drop_frame, label) in [
            (900_000, 25, false, "10:00:00:00"),
            (107_890, 30, true, "00:59:59;28"),
            (1799, 30, true, "00:00:59;29"),
            (1800, 30, true, "00:01:00;02"),
            (17_982, 30, true, "00:10:00;00"),
            (3600, 60, true, "00:01:00;04"),
        ] {
            assert_eq!(Timecode::new(start, base, drop_frame).to_string(), label);
            assert_eq!(Timecode::parse(label, base, drop_frame).unwrap().start, start);
        }
    }

    #[test]
    fn absurd_times_come_out_as_the_largest_count() {
        let fine = [2_147_483_647, 2_147_483_629, 2_147_483_587].map(|rate| Rate(rate, 1).time(1));
        let sum = fine.into_iter().fold(Seconds::ZERO, Seconds::plus);
        let long = Rate(1, 1000).time(u64::MAX).times(u64::MAX);
        assert_eq!([sum, long].map(|time| Rate(1, 2_147_483_647).units(time)), [u64::MAX; 2]);
    }

    #[test]
    fn ntsc_frames_fall_on_the_usual_sample_sequence() {
        let (video, audio) = (Rate::parse("30000 1001").unwrap(), Rate::parse("48000/1").unwrap());
        let ends: Vec<_> = (1..=5).map(|frames| audio.units(video.time(frames))).collect();
        assert_eq!(ends, [1602, 3203, 4805, 6406, 8008]);
    }
}

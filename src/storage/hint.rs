//! What readers can tell a source whose every request is slow, or that may leave. Others need none of it.

use std::ops::Range;
use std::time::Instant;

use super::Content;

#[derive(Clone)]
#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub(crate) enum Hint<'a> {
    /// A parser is about to want these few bytes.
    Soon(Range<u64>),
    /// A check is about to read all of these, and no others.
    Planned(&'a [Range<u64>]),
    /// A file that someone has opened ends here, so reading further ahead would be waste.
    FileEnds(u64),
    /// These few bytes tell its medium from the package's others.
    Witness(Range<u64>),
    /// A parser may want these once the package's other parts have come.
    WantedLater(Range<u64>),
    /// Its next stamp must tell of a moment after `since`.
    LookAgain { since: Instant, is_one_of_many: bool },
}

/// A smaller file's neighbours are worth reading ahead into.
const WORTH_A_FENCE: u64 = 16 << 20;

impl Content {
    pub fn is_remote(&self) -> bool {
        self.backings().any(|backing| backing.is_remote())
    }

    /// States that a few bytes are about to be parsed.
    pub fn will_parse(&self, offset: u64, len: u64) {
        self.each_stretch(offset, len, |backing, span| backing.hint(Hint::Soon(span.range())));
    }

    /// States that its start tells its medium from the package's others.
    pub fn bear_witness(&self) {
        self.each_stretch(0, u64::MAX, |backing, span| backing.hint(Hint::Witness(span.range())));
    }

    /// States that a parser may want a range once the package's other parts have come.
    pub fn will_parse_later(&self, offset: u64, len: u64) {
        self.each_stretch(offset, len, |backing, span| {
            backing.hint(Hint::WantedLater(span.range()))
        });
    }

    /// States that it has been opened by someone who may read it to its end.
    pub fn will_serve(&self) {
        if let Some(last) = self.spans().last().filter(|_| self.len() >= WORTH_A_FENCE) {
            last.backing().inspect(|backing| backing.hint(Hint::FileEnds(last.range().end)));
        }
    }

    pub fn look_again(&self, since: Instant, is_one_of_many: bool) {
        self.backings().for_each(|backing| backing.hint(Hint::LookAgain { since, is_one_of_many }));
    }
}

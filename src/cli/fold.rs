//! Keeps a thousand like messages from burying the one that differs.

use std::collections::HashMap;

use crate::verify::State;

/// So many like problems become one line.
const MANY: usize = 5;
/// Of like files, so many are named as they come, before it is known how many there will be.
const NAMED: u64 = 10;

/// A message without its names and numbers.
fn pattern(text: &str) -> String {
    let is_plain = |word: &&str| {
        word.trim_end_matches([':', ',', ';', '?']).bytes().all(|it| it.is_ascii_lowercase())
    };
    // What comes before the first colon is a path, which may have any words in it.
    let text = text.split_once(": ").filter(|it| it.0.starts_with('/')).map_or(text, |it| it.1);
    text.split(' ').filter(is_plain).collect::<Vec<_>>().join(" ")
}

/// Problems, each with whether it is an error, with many like ones given as the first of them.
pub(super) fn problems<'a>(
    all: impl Iterator<Item = (bool, &'a str)>,
    shows_all: bool,
) -> Vec<(bool, String)> {
    let all: Vec<_> = all.map(|(is_error, text)| ((is_error, pattern(text)), text)).collect();
    let mut counts = HashMap::<_, usize>::new();
    all.iter().for_each(|(kind, _)| *counts.entry(kind).or_default() += 1);
    let line = |(kind, text): &'_ ((bool, String), &str)| match counts.get_mut(kind)? {
        0 => None,
        count @ MANY.. if !shows_all => {
            let more = std::mem::take(count) - 1;
            Some((kind.0, format!("{text} (and {more} more like it; -v shows them)")))
        }
        _ => Some((kind.0, (*text).into())),
    };
    all.iter().filter_map(line).collect()
}

/// Counts the files whose lines are left out.
#[derive(Default)]
pub(super) struct Files {
    counts: HashMap<(State, String), u64>,
}

impl Files {
    /// Whether a file's line is to be printed.
    pub fn admit(&mut self, state: State, reason: Option<&str>) -> bool {
        let count = self.counts.entry((state, pattern(reason.unwrap_or_default()))).or_default();
        *count += 1;
        *count <= NAMED
    }

    /// A line for those of each state that were not.
    pub fn rest(&self) -> impl Iterator<Item = (State, String)> {
        State::ALL.into_iter().filter_map(|state| {
            let own = self.counts.iter().filter(|(kind, _)| kind.0 == state);
            let more: u64 = own.map(|(_, count)| count.saturating_sub(NAMED)).sum();
            (more > 0).then(|| (state, format!("and {more} more like those above; -v shows them")))
        })
    }
}

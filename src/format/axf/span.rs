//! The fragments of one object in their order (§8.1), and what is known of those not given.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use super::container::Kind;
use super::describe::numbers::FileIndex;
use super::describe::span_point::Link;
use super::find::fragment::Fragment;
use crate::storage::Content;
use crate::tree::{Part, PartId};

/// Past this many, absent fragments are not each reported as a problem.
const MOST_REPORTED: usize = 100;

pub(crate) struct Chain {
    /// Each with its number, in order. Of two copies, the less damaged comes first.
    pub fragments: Vec<(u64, Fragment)>,
    /// The Fragment Headers and Footers, by their fragments' numbers.
    entries: HashMap<u64, Link>,
    exits: HashMap<u64, Link>,
    /// The fragments that were not given, and what each is called in messages.
    absent: BTreeMap<u64, String>,
}

/// A fragment, and the span points on either side of it, from whichever fragment records them.
pub(crate) struct Stretch<'a> {
    pub fragment: &'a Fragment,
    pub is_first: bool,
    pub entry: Option<&'a Link>,
    pub exit: Option<&'a Link>,
}

/// Gives each fragment its number. One that has lost its links is most likely the first or last.
fn number(fragments: Vec<Fragment>) -> Vec<(u64, Fragment)> {
    let taken: HashSet<_> = fragments.iter().filter_map(Fragment::number).collect();
    let exits = fragments.iter().filter_map(|it| it.exit.as_ref().map(|link| link.number));
    let last = taken.iter().copied().chain(exits).max().map(|highest| highest + 1);
    let first_free = (1..).find(|number| !taken.contains(number)).unwrap_or(1);
    let guess = |fragment: &Fragment| match last {
        _ if fragment.has_any(Kind::PayloadStart) => 1,
        Some(last) if fragment.has_any(Kind::Footer) => last,
        Some(_) => first_free,
        None if fragment.has_any(Kind::FragmentHeader) => 2,
        None => 1,
    };
    let mut numbered: Vec<_> =
        fragments.into_iter().map(|it| (it.number().unwrap_or_else(|| guess(&it)), it)).collect();
    numbered.sort_by_key(|(number, fragment)| (*number, fragment.damage.len()));
    numbered
}

pub(crate) fn not_given(title: &str, fragment: &str) -> String {
    format!("{title}: {fragment} was not given")
}

fn with_medium(name: String, label: Option<&String>) -> String {
    label.into_iter().fold(name, |name, label| format!("{name} (medium {label})"))
}

impl Chain {
    pub fn new(fragments: Vec<Fragment>) -> Self {
        let fragments = number(fragments);
        let (mut entries, mut exits, mut count) = (HashMap::new(), HashMap::new(), 1);
        for (number, fragment) in &fragments {
            entries.extend(fragment.entry.clone().map(|link| (*number, link)));
            exits.extend(fragment.exit.clone().map(|link| (*number, link)));
            count = count.max(number + u64::from(fragment.has_any(Kind::FragmentFooter)));
        }
        let mut chain = Self { fragments, entries, exits, absent: BTreeMap::new() };
        let absent = (1..=count).filter(|&number| chain.given(number).is_none());
        chain.absent = absent.map(|number| (number, chain.name_absent(number))).collect();
        chain
    }

    fn given(&self, number: u64) -> Option<&Fragment> {
        let found = self.fragments.get(self.fragments.partition_point(|it| it.0 < number))?;
        (found.0 == number).then_some(&found.1)
    }

    fn name_absent(&self, number: u64) -> String {
        let before = self.exits.get(&(number - 1)).and_then(|link| link.next_medium.as_ref());
        let after = self.entries.get(&(number + 1)).or(self.exits.get(&(number + 1)));
        let label = before.or(after.and_then(|link| link.previous_medium.as_ref()));
        with_medium(format!("fragment {number}"), label)
    }

    pub fn all(&self) -> impl Iterator<Item = &Fragment> {
        self.fragments.iter().map(|(_, fragment)| fragment)
    }

    pub fn first(&self) -> &Fragment {
        &self.fragments[0].1
    }

    /// The most fragments that the object can have.
    pub fn most_fragments(&self) -> u64 {
        let (number, last) = &self.fragments[self.fragments.len() - 1];
        let is_known = last.ends_payload() || !self.all().any(Fragment::is_spanned);
        if is_known { *number } else { u64::MAX }
    }

    /// Whether the whole File Payload is here, from its start to its stop.
    pub fn is_unbroken(&self) -> bool {
        self.absent.is_empty()
            && self.first().has_any(Kind::PayloadStart)
            && self.all().all(|it| it.ends_payload() || it.has_any(Kind::FragmentFooter))
    }

    pub fn stretches(&self) -> Vec<Stretch<'_>> {
        let stretches = self.fragments.iter().map(|(number, fragment)| {
            let following = self.entries.get(&(number + 1));
            Stretch {
                fragment,
                is_first: *number == 1,
                entry: fragment.entry.as_ref().or(self.exits.get(&(number - 1))),
                exit: fragment.exit.as_ref().or(following.filter(|_| !fragment.ends_payload())),
            }
        });
        stretches.collect()
    }

    pub fn absent(&self) -> impl Iterator<Item = &String> {
        self.absent.values().take(MOST_REPORTED)
    }

    /// What is irregular in how the fragments fit together.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = Vec::new();
        for pair in self.fragments.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let (number, first, second) = (pair[0].0, &pair[0].1.place, &pair[1].1.place);
            remarks.push(format!(
                "{first} and {second} are both fragment {number}; \
                 both are checked, and the second is shown only where the first falls short"
            ));
        }
        for (number, Fragment { place, entry, .. }) in &self.fragments {
            let before = number - 1;
            if self.exits.get(&before).zip(entry.as_ref()).is_some_and(|(a, b)| a.pair != b.pair) {
                remarks.push(format!(
                    "{place}: fragments {before} and {number} are from different copies of the object"
                ));
            }
        }
        remarks
    }

    /// Which reading of `position` puts it `shift` chunks past the header of fragment `number`.
    pub fn reading(&self, number: u64, shift: i128) -> &'static str {
        let chunks = |it: &Fragment| i128::from((it.end() - it.start) / it.chunk);
        let before: Option<i128> = (1..number).map(|it| self.given(it).map(chunks)).sum();
        match before {
            _ if shift == 0 => "from each fragment's own header",
            Some(before) if shift == before => "through all fragments end to end",
            Some(_) => "as if the object were not spanned",
            None => "across fragments",
        }
    }

    /// Bytes of a file that could not be placed, which say where they should be.
    pub fn gap(&self, index: FileIndex, range: Range<u64>) -> Content {
        let offset = range.start;
        let has_passed = |link: &Link| (link.file_index, link.file_offset) <= (index, offset);
        // Span points rise with the fragments' numbers, so only the neighbours need be asked.
        let later =
            self.fragments.partition_point(|(_, it)| it.entry.as_ref().is_none_or(has_passed));
        let (mut from, mut to) = (1, u64::MAX);
        for (number, fragment) in self.fragments.iter().skip(later.saturating_sub(2)).take(4) {
            for (link, later) in [(&fragment.entry, *number), (&fragment.exit, number + 1)] {
                match link.as_ref().map(has_passed) {
                    Some(true) => from = from.max(later),
                    Some(false) => to = to.min(later - 1),
                    None => {}
                }
            }
        }
        let names: Vec<_> =
            self.absent.range(from..=to.max(from)).map(|(_, name)| name.as_str()).take(4).collect();
        let is_last = self.fragments.last().is_some_and(|(number, _)| from > *number);
        let medium = names.first().filter(|_| self.given(from).is_none()).map(|&name| name.into());
        let whereabouts = match self.given(from) {
            None if names.is_empty() => "in a fragment that was not given".into(),
            None if is_last => format!("in {} or a later one, which was not given", names[0]),
            None => format!("in {}, which was not given", names.join(" or ")),
            Some(it) if it.is_closed() => format!("in a damaged part of {}", it.place),
            Some(it) => {
                format!("past the last sound structure in {}, which is cut short", it.place)
            }
        };
        Content::awaited(range.end - range.start, &whereabouts, medium)
    }

    /// Its fragments, present and absent, each named after `prefix`. `title` is the object's.
    pub fn parts(&self, prefix: &str, title: &str) -> Vec<Part> {
        let is_spanned = self.fragments.len() + self.absent.len() > 1;
        let mut parts: Vec<_> =
            self.absent.iter().map(|(number, name)| (*number, name.clone(), None, None)).collect();
        for (number, Fragment { medium, place, .. }) in &self.fragments {
            let name = if is_spanned { format!("fragment {number}") } else { "object".into() };
            parts.push((
                *number,
                with_medium(name, medium.as_ref()),
                Some(place.clone()),
                medium.clone(),
            ));
        }
        parts.sort();
        let has_links = self.all().any(Fragment::is_spanned);
        let part = |(number, name, source, medium): (u64, String, Option<String>, _)| Part {
            id: has_links.then(|| PartId { package: format!("axf {}", self.first().uuid), number }),
            complaint: source.is_none().then(|| not_given(title, &name)),
            name: format!("{prefix}{name}"),
            source,
            medium,
            is_medium: true,
            carrier: None,
        };
        parts.into_iter().map(part).collect()
    }
}

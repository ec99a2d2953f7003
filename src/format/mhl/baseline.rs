//! Chooses the digests that a file must match (§5.6.4).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{Action, Generation, Hash, History, Lineage, Record};
use crate::digest::{Algorithm, Digest};

/// More digests than there are algorithms, so two of them differ, and no file can match them all.
const MOST: usize = 16;

/// A digest that a file must match, and where it stands.
pub(crate) struct Recorded<'a> {
    pub generation: &'a Generation,
    pub record: &'a Record,
    pub hash: &'a Hash,
}

pub(crate) struct Baseline<'a> {
    /// The oldest first. There are none if nothing says what the file should be.
    pub digests: Vec<Recorded<'a>>,
    /// Why a match with them would prove nothing.
    pub doubt: Option<Arc<str>>,
}

/// Whether a record's digests are those found, or `None` if they have no algorithm in common.
fn agrees(found: &[Recorded<'_>], record: &Record) -> Option<bool> {
    let compare =
        |it: &Recorded<'_>| Some(record.digest(it.hash.digest.algorithm())? == it.hash.digest);
    found.iter().filter_map(compare).reduce(|all, one| all && one)
}

fn digests(record: &Record) -> impl Iterator<Item = Digest> {
    record.hashes.iter().map(|hash| hash.digest)
}

/// What other tools may have compared a file with, instead of its baseline. The reference takes
/// the first digest of each algorithm under the file's present name, even a failed one; others
/// start afresh at a later `original`.
#[derive(Default)]
struct Yardsticks<'a>(HashMap<(&'a str, Algorithm), Digest>);

impl<'a> Yardsticks<'a> {
    fn note(&mut self, record: &'a Record) {
        for digest in digests(record) {
            let yardstick = self.0.entry((&record.path, digest.algorithm())).or_insert(digest);
            if record.action() == Some(Action::Original) {
                *yardstick = digest;
            }
        }
    }

    /// Whether a record's digests are these, or `None` if there is none to compare with.
    fn fit(&self, record: &'a Record) -> Option<bool> {
        let compare = |it: Digest| Some(*self.0.get(&(&*record.path, it.algorithm()))? == it);
        digests(record).filter_map(compare).reduce(|all, one| all && one)
    }
}

impl History {
    /// The earliest `original` or `verified` digest of each algorithm. Manifests in doubt are heard
    /// only if no trusted one can be.
    pub fn baseline<'a>(&'a self, lineage: &'a Lineage) -> Baseline<'a> {
        let digests = self.earliest(lineage, false);
        if !digests.is_empty() {
            return Baseline { doubt: self.contradiction(lineage, &digests), digests };
        }
        let digests = self.earliest(lineage, true);
        Baseline { doubt: digests.first().and_then(|it| it.generation.doubt.clone()), digests }
    }

    /// The same, or nothing if it is in doubt: what may be handed on to another record.
    pub fn sound_baseline<'a>(&'a self, lineage: &'a Lineage) -> Vec<Recorded<'a>> {
        let Baseline { digests, doubt } = self.baseline(lineage);
        if doubt.is_none() { digests } else { Vec::new() }
    }

    fn earliest<'a>(&'a self, lineage: &'a Lineage, in_doubt: bool) -> Vec<Recorded<'a>> {
        let mut found: Vec<Recorded<'a>> = Vec::new();
        let Some((first, _)) = self.records(lineage).next() else { return found };
        // The digests of copies not known to be good. To verify one of them again proves nothing.
        let mut suspect: HashSet<Digest> = HashSet::new();
        for (generation, record) in
            self.records(lineage).filter(|(it, _)| it.doubt.is_some() == in_doubt)
        {
            let is_good = match (record.action(), agrees(&found, record)) {
                (None, _) => continue,
                // If one digest of a record failed, the others are of the same bad copy.
                (Some(Action::Failed), _) => false,
                _ if std::ptr::eq(first, generation) => true,
                (_, Some(agrees)) => agrees,
                // A later `original` would let a changed file start afresh.
                (Some(Action::Original), None) => false,
                (Some(Action::Verified), None) => !digests(record).any(|it| suspect.contains(&it)),
            };
            if !is_good {
                suspect.extend(digests(record));
                continue;
            }
            for hash in record.hashes.iter().filter(|hash| hash.action.is_some()) {
                // Within one manifest, two digests of a kind are both claims, and must both hold.
                let outranks = |it: &Recorded<'_>| {
                    it.hash.digest.algorithm() == hash.digest.algorithm()
                        && (!std::ptr::eq(it.generation, generation)
                            || it.hash.digest == hash.digest)
                };
                if found.len() < MOST && !found.iter().any(outranks) {
                    found.push(Recorded { generation, record, hash });
                }
            }
        }
        found
    }

    /// Each later verdict tells what the baseline was at the time. If it was not this one, a
    /// manifest has been edited since, even though the chain was mended to hide it.
    fn contradiction(&self, lineage: &Lineage, baseline: &[Recorded<'_>]) -> Option<Arc<str>> {
        let since = baseline.first()?.generation;
        let trusted = self.records(lineage).filter(|(it, _)| it.doubt.is_none());
        let records = trusted.skip_while(|(it, _)| !std::ptr::eq(*it, since));
        let mut yardsticks = Yardsticks::default();
        for (generation, record) in records {
            let finding = match (record.action(), agrees(baseline, record)) {
                _ if std::ptr::eq(generation, since) => None,
                (Some(Action::Verified), Some(false)) if yardsticks.fit(record) != Some(true) => {
                    Some("verified it with another digest")
                }
                (Some(Action::Failed), Some(true)) if yardsticks.fit(record) != Some(false) => {
                    Some("says that this very digest failed")
                }
                _ => None,
            };
            if let Some(finding) = finding {
                let name = &generation.name;
                return Some(format!("the history contradicts itself: {name} {finding}").into());
            }
            yardsticks.note(record);
        }
        None
    }

    /// Why a listed file has no baseline.
    pub fn why_no_baseline(&self, lineage: &Lineage) -> String {
        let Some((_, first)) = self.records(lineage).next() else { return String::new() };
        match (first.hashes.first().map(|_| first.action()), first.unreadable.first()) {
            (Some(Some(_)), _) => {
                "its first digests are marked failed, so none says what it should be".into()
            }
            (Some(None), _) => {
                "its digest has no action, so it may be that of a failed copy".into()
            }
            (None, Some(reason)) => reason.clone(),
            (None, None) => "it is listed without a digest".into(),
        }
    }
}

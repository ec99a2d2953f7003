//! Follows each file through a history's generations and renames (§5.3.3), to the digests that it
//! must match and to its chain of custody.

use std::collections::{BTreeMap, HashSet};

use serde_json::json;

use super::{Action, FolderHash, Generation, Hash, History, Record};
use crate::tree::{Checksum, Claim, Expect, Fact, Ledger};

#[derive(Clone, Default)]
pub(crate) struct Lineage {
    pub path: String,
    pub is_folder: bool,
    /// The places of its generations and of its records in them, oldest first.
    entries: Vec<(u32, u32)>,
}

/// A digest that a file must match, and where it stands.
pub(crate) struct Baseline<'a> {
    pub generation: &'a Generation,
    pub record: &'a Record,
    pub hash: &'a Hash,
}

impl History {
    /// Works out `lineages`. Call it once it is settled which generations are in doubt.
    pub(super) fn trace(&mut self) {
        let mut known: BTreeMap<String, Lineage> = BTreeMap::new();
        for (place, generation) in self.generations.iter().enumerate() {
            if generation.doubt.is_none() {
                self.rename(&mut known, &generation.manifest.records);
            }
            let records = generation.manifest.records.iter().enumerate();
            for (index, record) in records.filter(|(_, record)| !matches!(&*record.path, "" | "."))
            {
                let lineage = known.entry(record.path.clone()).or_default();
                lineage.is_folder =
                    record.is_folder && (lineage.is_folder || lineage.entries.is_empty());
                lineage.entries.push((place as u32, index as u32));
            }
        }
        self.lineages =
            known.into_iter().map(|(path, lineage)| Lineage { path, ..lineage }).collect();
    }

    /// Applies one generation's renames, all at once, since two files may have swapped names.
    fn rename(&self, known: &mut BTreeMap<String, Lineage>, records: &[Record]) {
        let vacated: HashSet<_> =
            records.iter().filter_map(|it| it.previous_path.as_ref()).collect();
        // Some tools say previousPath again in later generations (against §5.6.6).
        let is_repeat = |record: &Record| {
            let latest =
                known.get(&record.path).and_then(|lineage| self.records(lineage).next_back());
            latest.is_some_and(|(_, latest)| latest.previous_path == record.previous_path)
                && !vacated.contains(&record.path)
        };
        let mut renames: Vec<_> = (records.iter())
            .filter_map(|record| Some((record.previous_path.as_ref()?, record)))
            .filter(|(_, record)| !is_repeat(record))
            .collect();
        // Longer paths come later, so that a file's own rename overrides its folder's.
        renames.sort_by_key(|(from, _)| from.len());
        let mut moves: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for (from, record) in renames.iter().filter(|(_, record)| record.is_folder) {
            for (inside, _) in known.range(format!("{from}/")..format!("{from}0")) {
                moves.insert(
                    inside.clone(),
                    vec![format!("{}{}", record.path, &inside[from.len()..])],
                );
            }
        }
        renames.iter().for_each(|(from, _)| drop(moves.remove(*from)));
        for (from, record) in renames {
            moves.entry(from.clone()).or_default().push(record.path.clone());
        }
        let moved: Vec<_> =
            moves.into_iter().filter_map(|(from, to)| Some((known.remove(&from)?, to))).collect();
        for (lineage, paths) in moved {
            known.extend(paths.into_iter().map(|path| (path, lineage.clone())));
        }
    }

    pub fn records<'a>(
        &'a self,
        lineage: &'a Lineage,
    ) -> impl DoubleEndedIterator<Item = (&'a Generation, &'a Record)> {
        lineage.entries.iter().map(|&(generation, record)| {
            let generation = &self.generations[generation as usize];
            (generation, &generation.manifest.records[record as usize])
        })
    }

    /// The earliest `original` or `verified` digest of each algorithm.
    ///
    /// A later `original` would let a changed file start afresh, so it counts only beside a digest
    /// that agrees with the baseline. Manifests in doubt are heard only if no trusted one can be.
    pub fn baseline<'a>(&'a self, lineage: &'a Lineage) -> Vec<Baseline<'a>> {
        let gather = |in_doubt: bool| {
            let mut found: Vec<Baseline<'a>> = Vec::new();
            for (place, (generation, record)) in self.records(lineage).enumerate() {
                let same_generation =
                    |(first, _): (&Generation, _)| std::ptr::eq(first, generation);
                let is_first =
                    place == 0 || self.records(lineage).next().is_some_and(same_generation);
                let agrees = found
                    .iter()
                    .any(|it| record.digest(it.hash.digest.algorithm()) == Some(it.hash.digest));
                for hash in record.hashes.iter().filter(|_| generation.doubt.is_some() == in_doubt)
                {
                    let counts = match hash.action {
                        Some(Action::Verified) => true,
                        Some(Action::Original) => is_first || agrees,
                        Some(Action::Failed) | None => false,
                    };
                    // Within one manifest, two digests of a kind are both claims, and must both hold.
                    let outranked = found.iter().any(|it| {
                        it.hash.digest.algorithm() == hash.digest.algorithm()
                            && (!std::ptr::eq(it.generation, generation)
                                || it.hash.digest == hash.digest)
                    });
                    if counts && !outranked {
                        found.push(Baseline { generation, record, hash });
                    }
                }
            }
            found
        };
        Some(gather(false)).filter(|trusted| !trusted.is_empty()).unwrap_or_else(|| gather(true))
    }

    /// Why a listed file has no baseline.
    pub fn why_no_baseline(&self, lineage: &Lineage) -> String {
        let Some((_, first)) = self.records(lineage).next() else { return String::new() };
        match (first.hashes.first().map(|hash| hash.action), first.unreadable.first()) {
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

    fn custody(&self, lineage: &Lineage) -> serde_json::Value {
        let entry = |(generation, record): (&Generation, &Record)| {
            let hash = |hash: &Hash| {
                json!({
                    "algorithm": hash.digest.algorithm().name(),
                    "value": hash.digest.to_string(),
                    "action": hash.action.map(Action::name),
                    "hashdate": hash.date,
                })
            };
            let of_record = json!({
                "path": record.path,
                "previous_path": record.previous_path,
                "size": record.size,
                "action": action(record).map(Action::name),
                "hashes": record.hashes.iter().map(hash).collect::<Vec<_>>(),
            });
            let fields = [generation.summary(), of_record].map(|part| part.as_object().cloned());
            fields.into_iter().flatten().flatten().collect::<serde_json::Value>()
        };
        self.records(lineage).map(entry).collect()
    }
}

impl Generation {
    /// Who wrote it, where and when.
    pub(super) fn summary(&self) -> serde_json::Value {
        let creator = &self.manifest.creator;
        json!({
            "generation": self.number,
            "manifest": self.name,
            "trusted": self.doubt.is_none(),
            "date": creator.date,
            "host": creator.host,
            "tool": creator.software(),
            "authors": creator.authors.iter().map(|author| &author.name).collect::<Vec<_>>(),
            "location": creator.location,
            "comment": creator.comment,
            "process": self.manifest.process,
        })
    }
}

/// The gravest of a record's actions.
fn action(record: &Record) -> Option<Action> {
    record.hashes.iter().filter_map(|hash| hash.action).max()
}

impl Ledger for History {
    fn claims(&self, item: u32) -> Vec<Claim> {
        let lineage = &self.lineages[item as usize];
        let Some((generation, record)) =
            self.records(lineage).next().filter(|_| !lineage.is_folder)
        else {
            return Vec::new();
        };
        let baseline = self.baseline(lineage);
        let Some(first) = baseline.first() else {
            // The size beside a failed digest is that of the bad copy.
            let size = record.size.filter(|_| record.hashes.is_empty()).map(Expect::Size);
            let unusable = Expect::Unusable(self.why_no_baseline(lineage));
            return size
                .into_iter()
                .chain([unusable])
                .map(|it| it.by(&generation.origin))
                .collect();
        };
        let size = first.record.size.map(|size| Expect::Size(size).by(&first.generation.origin));
        let checksums = baseline.iter().map(|Baseline { generation, hash, .. }| {
            let checksum =
                Checksum { doubt: generation.doubt.clone(), ..Checksum::whole(hash.digest) };
            Expect::Checksum(checksum).by(&generation.origin)
        });
        size.into_iter().chain(checksums).collect()
    }

    fn facts(&self, item: u32) -> Vec<Fact> {
        let lineage = &self.lineages[item as usize];
        let trusted = || self.records(lineage).filter(|(generation, _)| generation.doubt.is_none());
        let Some((generation, record)) = trusted().next_back() else { return Vec::new() };
        let date = record.hashes.iter().find_map(|hash| hash.date.clone());
        let mut facts = Fact::known([
            ("ascmhl.action", action(record).map(|action| action.name().into())),
            ("ascmhl.generation", Some(generation.number.to_string())),
            ("ascmhl.hashdate", date.or_else(|| Some(generation.manifest.creator.date.clone()))),
            ("ascmhl.manifest", Some(generation.name.clone())),
            (
                "ascmhl.previous_path",
                trusted().rev().find_map(|(_, record)| record.previous_path.clone()),
            ),
        ]);
        facts.extend(record.folder_hashes.iter().flat_map(FolderHash::facts));
        facts
    }

    fn unlisted_fact(&self, item: u32, name: &str) -> Option<String> {
        (name == "ascmhl.history").then(|| self.custody(&self.lineages[item as usize]).to_string())
    }
}

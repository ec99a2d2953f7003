//! What a history tells the tree: claims, attributes and each file's chain of custody.

use std::sync::Arc;

use serde_json::json;

use super::baseline::{Baseline, Recorded};
use super::{Action, FolderHash, Generation, Hash, History, Lineage, Record};
use crate::tree::{Checksum, Claim, Expect, Fact, Ledger};

impl History {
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
                "action": record.action().map(Action::name),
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
    fn summary(&self) -> serde_json::Value {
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

impl Ledger for History {
    fn claims(&self, item: u32) -> Vec<Claim> {
        let lineage = &self.lineages[item as usize];
        let Some((generation, record)) =
            self.records(lineage).next().filter(|_| !lineage.is_folder)
        else {
            return Vec::new();
        };
        let Baseline { digests, doubt } = self.baseline(lineage);
        let Some(first) = digests.first() else {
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
        let checksums = digests.iter().map(|Recorded { generation, hash, .. }| {
            let (doubt, byte_order) = (doubt.clone(), hash.byte_order);
            let checksum = Checksum {
                doubt,
                byte_order,
                notation: hash.notation,
                ..Checksum::whole(hash.digest)
            };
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
            ("ascmhl.action", record.action().map(|action| action.name().into())),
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

/// A stand-alone manifest's word on a file whose attributes come from its history.
pub(super) struct ClaimsOnly(pub Arc<History>);

impl Ledger for ClaimsOnly {
    fn claims(&self, item: u32) -> Vec<Claim> {
        self.0.claims(item)
    }

    fn facts(&self, _item: u32) -> Vec<Fact> {
        Vec::new()
    }
}

/// What a history says of its scope as a whole.
pub(super) struct Summary(pub Arc<History>);

impl Ledger for Summary {
    fn facts(&self, _item: u32) -> Vec<Fact> {
        let Some(latest) = self.0.trusted().next_back() else { return Vec::new() };
        let mut facts = Fact::known([
            ("ascmhl.generation", Some(latest.number.to_string())),
            ("ascmhl.hashdate", Some(latest.manifest.creator.date.clone())),
            ("ascmhl.manifest", Some(latest.name.clone())),
        ]);
        facts.extend(latest.manifest.root_hashes.iter().flat_map(FolderHash::facts));
        facts
    }

    fn unlisted_fact(&self, _item: u32, name: &str) -> Option<String> {
        let generations = self.0.generations.iter().map(Generation::summary);
        (name == "ascmhl.history").then(|| generations.collect::<serde_json::Value>().to_string())
    }
}

//! Flatten (§5.6.7): one manifest from a history and those nested in it, in a collection.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};

use super::{Card, Code, Findings, name_ending, signed};
use crate::digest::Algorithm;
use crate::format::mhl::{
    self, COLLECTION, ChainEntry, Creator, DEFAULT_PATTERNS, History, Lineage, Manifest, Record,
    Reference,
};
use crate::format::xml;
use crate::ops::keep_out_of;
use crate::storage::{Existing, Folder, open_file};

/// Writes into `collection_DATE` in `destination`, as the reference does. `patterns` are those that
/// the card was loaded with.
pub(crate) fn flatten(
    card: &Card,
    destination: &Path,
    creator: &Creator,
    patterns: &[String],
    findings: &mut Findings,
) -> Result<Code> {
    if let Some(code) = card.admit(findings, true) {
        return Ok(code);
    }
    if card.scopes.iter().any(|scope| !scope.history.damage.is_empty()) {
        return Ok(Code::NoHistory);
    }
    keep_out_of(std::slice::from_ref(&card.path), destination)?;
    let now = Timestamp::now();
    let manifest = Manifest {
        creator: signed(creator, now),
        process: "flatten".into(),
        ignore: ignore_list(card, patterns),
        records: records(card, findings),
        ..Manifest::default()
    };
    let folder = Folder::create(&destination.join(now.strftime("collection_%F").to_string()))?;
    let name = add_to_collection(&folder, &card.path, &manifest.write(), now)?;
    findings.results.push(format!("wrote {}", folder.path().join(name).display()));
    Ok(Code::Success)
}

fn ignore_list(card: &Card, given: &[String]) -> Vec<String> {
    let recorded = card.scopes.iter().flat_map(|scope| {
        let folder = card.nodes.relative(card.root, scope.folder);
        let own =
            scope.history.patterns().iter().filter(|it| !DEFAULT_PATTERNS.contains(&it.as_str()));
        own.map(move |pattern| mhl::pass_up(pattern, &folder))
    });
    mhl::distinct(
        DEFAULT_PATTERNS.map(String::from).into_iter().chain(recorded).chain(given.to_vec()),
    )
}

/// A record for each listed file, whether or not it is there now.
fn records(card: &Card, findings: &mut Findings) -> Vec<Record> {
    let mut records = BTreeMap::new();
    for scope in &card.scopes {
        for (lineage, node) in scope.history.lineages.iter().zip(&scope.listed) {
            let Some(node) = node.filter(|_| !lineage.is_folder) else { continue };
            let path = String::from_utf8(card.nodes.path(card.root, node))
                .unwrap_or_else(|_| card.joined(scope.folder, &lineage.path));
            let mut record = Record { path, ..consolidate(&scope.history, lineage) };
            record.previous_path = record.previous_path.map(|it| card.joined(scope.folder, &it));
            // An outer history that lists the file too had it first.
            records.entry(record.path.clone()).or_insert(record);
        }
    }
    for record in records.values().filter(|record| record.hashes.is_empty()) {
        let why = "the history has no digest for it that can be trusted";
        findings.warnings.push(format!("{} is listed without a digest: {why}", record.path));
    }
    records.into_values().collect()
}

/// What a history knows of a file, but for its path. A file without a sound baseline stays listed,
/// so that it is still uncheckable rather than forgotten.
fn consolidate(history: &History, lineage: &Lineage) -> Record {
    let mut baseline = history.sound_baseline(lineage);
    let algorithms: HashSet<_> = baseline.iter().map(|it| it.hash.digest.algorithm()).collect();
    if algorithms.len() < baseline.len() {
        baseline.clear();
    }
    let newest_first = || history.records(lineage).rev().map(|(_, record)| record);
    Record {
        previous_path: newest_first().find_map(|record| record.previous_path.clone()),
        // The latest record may be that of a failed copy, and its size the wrong one.
        size: baseline.first().and_then(|first| first.record.size),
        created: newest_first().find_map(|record| record.created.clone()),
        modified: newest_first().find_map(|record| record.modified.clone()),
        hashes: baseline.iter().map(|it| it.hash.clone()).collect(),
        ..Record::default()
    }
}

/// Writes the manifest and enters it in the collection file. Gives its name.
fn add_to_collection(folder: &Folder, card: &Path, text: &str, now: Timestamp) -> Result<String> {
    super::commit::lock(folder);
    let (collection, mut entries) = (folder.path().join(COLLECTION), Vec::new());
    if collection.exists() {
        let parsed = xml::parse(&open_file(&collection)?, mhl::read_chain);
        entries = parsed.with_context(|| collection.display().to_string())?.value;
    }
    // Two in one second would have one name, so the later takes the next free second's.
    let name_at = |later| {
        format!("packinglist_{}", name_ending(card, now + SignedDuration::from_secs(later)))
    };
    let name = (0..).map(name_at).find(|it| !folder.path().join(it).exists()).unwrap_or_default();
    folder.write(name.as_ref(), text.as_bytes(), Existing::Keep)?;
    let c4 = Some(Algorithm::C4.hash(text.as_bytes()).to_string());
    let number = entries.last().map_or(1, |last| last.number.saturating_add(1));
    entries.push(ChainEntry { number, manifest: Reference { path: name.clone(), c4 } });
    folder.write(COLLECTION.as_ref(), mhl::write_chain(&entries).as_bytes(), Existing::Replace)?;
    folder.sync().map(|()| name)
}

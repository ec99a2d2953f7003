//! Flatten (§5.6.7): one stand-alone manifest from a history and those nested in it, in a collection.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use jiff::Timestamp;

use super::{Card, Code, Findings, name_ending, signed};
use crate::digest::Algorithm;
use crate::format::mhl::{
    self, COLLECTION, ChainEntry, Creator, DEFAULT_PATTERNS, Manifest, Record, Reference,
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
    let mut ignore = Vec::from(DEFAULT_PATTERNS.map(String::from));
    let mut records = BTreeMap::new();
    for scope in &card.scopes {
        let (history, prefix) = (&scope.history, card.joined(scope.folder, ""));
        ignore.extend(
            history
                .patterns()
                .iter()
                .filter(|it| !DEFAULT_PATTERNS.contains(&it.as_str()))
                .map(|it| rebase(it, &prefix)),
        );
        for (lineage, node) in
            history.lineages.iter().zip(&scope.listed).filter(|(lineage, _)| !lineage.is_folder)
        {
            let (Some(node), baseline) = (*node, history.baseline(lineage)) else { continue };
            let (Some(first), Some((_, latest))) =
                (baseline.first(), history.records(lineage).next_back())
            else {
                findings.warnings.push(format!(
                    "{} is left out: {}",
                    card.name(node),
                    history.why_no_baseline(lineage)
                ));
                continue;
            };
            let previous_path = history
                .records(lineage)
                .rev()
                .find_map(|(_, record)| record.previous_path.as_ref());
            records.entry(card.name(node)).or_insert_with_key(|path| Record {
                path: path.clone(),
                previous_path: previous_path.map(|previous| format!("{prefix}{previous}")),
                // The latest record may be that of a failed copy, and its size the wrong one.
                size: first.record.size,
                created: latest.created.clone(),
                modified: latest.modified.clone(),
                hashes: baseline.iter().map(|it| it.hash.clone()).collect(),
                ..Record::default()
            });
        }
    }
    ignore.extend_from_slice(patterns);
    let mut seen = std::collections::HashSet::new();
    ignore.retain(|pattern| seen.insert(pattern.clone()));

    let now = Timestamp::now();
    let (creator, records) = (signed(creator, now), records.into_values().collect());
    let text =
        Manifest { creator, process: "flatten".into(), ignore, records, ..Manifest::default() }
            .write();
    let folder = Folder::create(&destination.join(now.strftime("collection_%F").to_string()))?;
    super::commit::lock(&folder);
    let collection = folder.path().join(COLLECTION);
    let mut entries = match collection.exists() {
        true => {
            xml::parse(&open_file(&collection)?, mhl::read_chain)
                .with_context(|| collection.display().to_string())?
                .value
        }
        false => Vec::new(),
    };
    // Two in one second would have one name, so the later takes the next free second's.
    let names = (0..).map(|later| {
        format!(
            "packinglist_{}",
            name_ending(&card.path, now + jiff::SignedDuration::from_secs(later))
        )
    });
    let name =
        names.into_iter().find(|name| !folder.path().join(name).exists()).unwrap_or_default();
    folder.write(name.as_ref(), text.as_bytes(), Existing::Keep)?;
    findings.results.push(format!("wrote {}", folder.path().join(&name).display()));
    let manifest =
        Reference { path: name, c4: Some(Algorithm::C4.hash(text.as_bytes()).to_string()) };
    entries.push(ChainEntry {
        number: entries.last().map_or(1, |last| last.number.saturating_add(1)),
        manifest,
    });
    folder.write(COLLECTION.as_ref(), mhl::write_chain(&entries).as_bytes(), Existing::Replace)?;
    folder.sync()?;
    Ok(Code::Success)
}

/// A nested history's pattern, as it reads from the outer root. `prefix` ends in a slash.
fn rebase(pattern: &str, prefix: &str) -> String {
    let (negation, body) = pattern.strip_prefix('!').map_or(("", pattern), |body| ("!", body));
    let prefix = globset::escape(prefix);
    match body.trim_end_matches('/').contains('/') {
        _ if prefix.is_empty() => pattern.into(),
        true => format!("{negation}{prefix}{}", body.trim_start_matches('/')),
        false => format!("{negation}{prefix}**/{body}"),
    }
}

//! Create, Append and Rename (§5.6.2, §5.6.5, §5.6.6): verifies files, and records the result as a
//! new generation in each history concerned.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::commit::{self, Locks};
use super::compare::{judge, read};
use super::folders::folder_hashes;
use super::renames::{self, Renames};
use super::{Card, Code, Findings, date, relative_to};
use crate::digest::Algorithm;
use crate::format::mhl::{self, Action, Creator, Damage, FolderHash, Hash, Manifest, Record};
use crate::format::xml;
use crate::ops::Progress;
use crate::tree::{Mark, NodeId};
use crate::verify::{Outcome, State};

#[derive(Default)]
pub(crate) struct Append {
    pub algorithms: Vec<Algorithm>,
    pub folder_hashes: bool,
    pub detect_renames: bool,
    /// Record only these, and do not look for missing files.
    pub only: Vec<PathBuf>,
    pub patterns: Vec<String>,
    pub creator: Creator,
    pub jobs: usize,
}

/// What was read, from which the records are made.
struct Reading<'a> {
    card: &'a Card,
    algorithms: &'a [Algorithm],
    outcomes: HashMap<NodeId, Outcome>,
    folders: HashMap<NodeId, Vec<FolderHash>>,
    renames: Renames,
    now: Timestamp,
}

pub(crate) fn create(
    root: &Path,
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let now = Timestamp::now();
    let (locks, mut card) = Locks::load(root, &append.patterns)?;
    if let Some(code) = admit(&card, findings) {
        return Ok(code);
    }
    let is_whole = append.only.is_empty();
    let tops = if is_whole {
        vec![card.root]
    } else {
        append.only.iter().map(|path| card.find(path)).collect::<Result<_>>()?
    };
    let files: BTreeSet<_> = tops.iter().flat_map(|&top| card.files(top, findings)).collect();
    let files = Vec::from_iter(files);
    ensure!(
        is_whole || !files.is_empty(),
        "there is no file to record: those given are ignored, or are empty folders"
    );
    let recorded: Vec<_> = match is_whole {
        true => card
            .managed(card.root)
            .into_iter()
            .filter(|node| card.nodes.is_folder(*node) || files.binary_search(node).is_ok())
            .collect(),
        false => files.clone(),
    };
    ensure_nameable(&card, &recorded)?;

    let sought: BTreeSet<_> = renames::lost_digests(&card)
        .filter(|_| append.detect_renames)
        .map(|it| it.algorithm())
        .collect();
    let more = |file| {
        append
            .algorithms
            .iter()
            .chain(sought.iter().filter(|_| card.lineage(file).is_none()))
            .copied()
            .collect()
    };
    let outcomes = read(&card, &files, &more, append.jobs, progress);
    let folders = if is_whole && append.folder_hashes {
        folder_hashes(&card, &outcomes, &append.algorithms)
    } else {
        HashMap::new()
    };
    let new: Vec<_> = recorded
        .iter()
        .copied()
        .filter(|&node| node != card.root && card.lineage(node).is_none())
        .collect();
    let renames = if append.detect_renames {
        renames::detect(&card, &new, &outcomes, &folders)
    } else {
        Renames::new()
    };
    let reading =
        Reading { card: &card, algorithms: &append.algorithms, outcomes, folders, renames, now };

    let manifests = reading.manifests(&recorded, findings);
    if is_whole {
        let moved: HashSet<_> = reading
            .renames
            .keys()
            .filter_map(|&node| reading.previous_path_from_root(node))
            .collect();
        card.report_missing(findings, |path| moved.contains(path));
    }
    commit::commit(&card, &locks, manifests, append, true, now, findings)?;
    Ok(match findings.worst(&[Code::Mismatch, Code::NewFiles, Code::Missing]) {
        // Here that means a listed file with nothing to check it against, not a new one.
        Code::NewFiles => Code::Mismatch,
        code => code,
    })
}

/// Files whose nested history is gone would be recorded afresh, as if they had no past.
fn admit(card: &Card, findings: &mut Findings) -> Option<Code> {
    card.admit(findings, false).or_else(|| {
        let has_lost_one = card
            .scopes
            .iter()
            .any(|scope| scope.history.damage.contains(&Damage::NestedHistoryMissing));
        let is_orphaned = |&gone: &NodeId| {
            card.nodes.name(gone).starts_with(format!("{}/", mhl::FOLDER).as_bytes())
                || card.nodes.parent(gone).is_some_and(|it| card.nodes.is(it, Mark::Ignored))
        };
        (has_lost_one && card.gone().iter().any(is_orphaned)).then(|| {
            findings.errors.push(
                "nothing was written; put the nested history back, or ignore its folder with -i"
                    .into(),
            );
            Code::NoHistory
        })
    })
}

fn ensure_nameable(card: &Card, nodes: &[NodeId]) -> Result<()> {
    for &node in nodes {
        let is_writable = std::str::from_utf8(&card.nodes.path(card.root, node))
            .is_ok_and(|path| xml::is_writable(path) && path.trim_matches('\n') == path);
        ensure!(
            is_writable,
            "{}: a manifest cannot hold a name that is not UTF-8 or has control characters; rename it, or ignore it with -i",
            card.name(node)
        );
    }
    Ok(())
}

/// Renames a file or folder, unless that has been done already, and records it.
pub(crate) fn rename(
    root: &Path,
    [old, new]: [&Path; 2],
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let (locks, card) = Locks::load(root, &[])?;
    if let Some(code) = card.admit(findings, true) {
        return Ok(code);
    }
    let (old, new) = (relative_to(&card.path, old)?, relative_to(&card.path, new)?);
    let (from, to) = (card.path.join(&old), card.path.join(&new));
    let moves = from.symlink_metadata().is_ok();
    if moves {
        ensure!(to.symlink_metadata().is_err(), "{} exists", to.display());
        ensure!(
            card.lineage(card.find(&from)?).is_some() || from.is_dir(),
            "{} is not in the history, so it needs no record",
            from.display()
        );
        let moved = std::fs::create_dir_all(to.parent().unwrap_or(&card.path)).and_then(|()| {
            renameat_with(CWD, &from, CWD, &to, RenameFlags::NOREPLACE).or_else(|error| match error
            {
                rustix::io::Errno::INVAL => std::fs::rename(&from, &to),
                error => Err(error.into()),
            })
        });
        moved.with_context(|| format!("cannot rename {} to {}", from.display(), to.display()))?;
    }
    let recorded =
        record_rename(&card.path, &locks, &old.to_string_lossy(), &to, append, progress, findings);
    if moves && !matches!(recorded, Ok(Code::Success)) {
        std::fs::rename(&to, &from)
            .with_context(|| format!("cannot give {} its old name back", to.display()))?;
    }
    recorded
}

fn record_rename(
    root: &Path,
    locks: &Locks,
    old: &str,
    new: &Path,
    append: &Append,
    progress: &dyn Progress,
    findings: &mut Findings,
) -> Result<Code> {
    let (now, mut card) = (Timestamp::now(), Card::load(root, &[], None)?);
    let node = card.find(new)?;
    let mut files = card.files(node, findings);
    let renames = renames::stated(&card, node, old);
    ensure!(
        !renames.is_empty(),
        "{old} is not in the history that covers {}, or the new name is ignored",
        card.name(node)
    );
    let recorded: Vec<_> =
        card.managed(node).into_iter().filter(|node| renames.contains_key(node)).collect();
    ensure_nameable(&card, &recorded)?;
    files.retain(|file| renames.contains_key(file));
    let scope = card.owner(node);
    let history = &card.scopes[scope].history;
    let more = |file| {
        history
            .baseline(&history.lineages[renames[&file]])
            .iter()
            .map(|it| it.hash.digest.algorithm())
            .collect()
    };
    let outcomes = read(&card, &files, &more, append.jobs, progress);
    for &file in files
        .iter()
        .filter(|file| !renames::matches_baseline(&card, scope, renames[file], &outcomes[file]))
    {
        let was = &history.lineages[renames[&file]].path;
        findings.fault(
            Code::Mismatch,
            format!("hash mismatch: {was} does not match its record, so nothing was renamed"),
        );
    }
    if findings.worst(&[Code::Mismatch]) != Code::Success {
        return Ok(Code::Mismatch);
    }
    let reading =
        Reading { card: &card, algorithms: &[], outcomes, folders: HashMap::new(), renames, now };
    commit::commit(
        &card,
        locks,
        reading.manifests(&recorded, findings),
        append,
        false,
        now,
        findings,
    )?;
    Ok(Code::Success)
}

impl Reading<'_> {
    fn previous_path(&self, node: NodeId) -> Option<&str> {
        Some(
            &self.card.scopes[self.card.owner(node)].history.lineages[*self.renames.get(&node)?]
                .path,
        )
    }

    fn previous_path_from_root(&self, node: NodeId) -> Option<String> {
        Some(
            self.card
                .joined(self.card.scopes[self.card.owner(node)].folder, self.previous_path(node)?),
        )
    }

    /// The new manifest of each scope that gets one, by the scope's place.
    fn manifests(&self, recorded: &[NodeId], findings: &mut Findings) -> HashMap<usize, Manifest> {
        let (card, mut manifests) = (self.card, HashMap::<usize, Manifest>::new());
        for &node in recorded {
            let hashes = self.folders.get(&node).cloned().unwrap_or_default();
            if let Some(&scope) = card.by_folder.get(&node).filter(|_| !self.algorithms.is_empty())
            {
                manifests.entry(scope).or_default().root_hashes.clone_from(&hashes);
            }
            if node == card.root {
                continue;
            }
            let owner = card.owner(node);
            let path = card.nodes.relative(card.scopes[owner].folder, node);
            // A path that was matched loosely is tied to its earlier spelling in the same way as a rename.
            let listed_as = card
                .lineages
                .get(&node)
                .filter(|(scope, _)| *scope == owner)
                .and(card.lineage(node))
                .map(|(_, it)| &*it.path);
            let previous_path = self
                .previous_path(node)
                .or(listed_as)
                .filter(|&previous| previous != path)
                .map(String::from);
            findings.results.extend(
                self.previous_path_from_root(node)
                    .map(|from| format!("renamed: {from} to {}", card.name(node))),
            );
            let record = Record {
                path,
                previous_path,
                modified: Some(date(card.nodes.meta(node).modified())),
                ..Record::default()
            };
            let record = match card.nodes.content(node) {
                None => Some(Record { is_folder: true, folder_hashes: hashes, ..record }),
                Some(content) => self.hashes(node, findings).map(|hashes| Record {
                    size: Some(content.len()),
                    hashes,
                    ..record
                }),
            };
            manifests.entry(owner).or_default().records.extend(record);
        }
        manifests
    }

    /// The digests to record for a file; `None` if it is not to be recorded.
    fn hashes(&self, file: NodeId, findings: &mut Findings) -> Option<Vec<Hash>> {
        let (card, outcome) = (self.card, &self.outcomes[&file]);
        judge(card, file, &outcome.verdict, outcome.digests.is_some(), findings);
        let history = &card.scopes[card.owner(file)].history;
        let renamed = self.renames.get(&file).map(|&item| &history.lineages[item]);
        let own = card
            .lineage(file)
            .filter(|(listing, _)| std::ptr::eq(*listing, &**history))
            .map(|(_, lineage)| lineage);
        let known: Vec<_> = renamed
            .or(own)
            .iter()
            .flat_map(|it| history.baseline(it))
            .map(|it| it.hash.digest.algorithm())
            .collect();
        let action = match outcome.verdict.state {
            State::Failed => Action::Failed,
            // Recording it as original would silently make a new baseline.
            State::Uncheckable | State::Missing => return None,
            _ if known.is_empty() => Action::Original,
            _ => Action::Verified,
        };
        if action == Action::Original {
            findings.details.push(format!("recorded: {}", card.name(file)));
        }
        // One algorithm must link the record to the past (§5.6.1.3). A failed file gets no new ones.
        let mut algorithms = self.algorithms.to_vec();
        algorithms.retain(|algorithm| {
            action != Action::Failed || known.is_empty() || known.contains(algorithm)
        });
        algorithms
            .extend(known.first().filter(|_| !algorithms.iter().any(|it| known.contains(it))));
        let hash = |algorithm| {
            Some(Hash {
                digest: outcome.digests.as_ref()?.whole(algorithm)?,
                action: Some(action),
                date: Some(date(self.now)),
            })
        };
        algorithms.into_iter().map(hash).collect()
    }
}

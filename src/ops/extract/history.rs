//! A second offload of a card meets the history that the first one left. Either may have
//! generations that the other lacks, and the copy must lose none.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};

use anyhow::{Result, bail};

use crate::format::mhl::{
    self, CHAIN, ChainEntry, FOLDER, Generation, IgnoreList, Manifest, Reference,
};
use crate::format::xml;
use crate::storage::{Content, Folder, open_file};
use crate::tree::{Mark, NodeId, Tree};

pub(super) enum ChainUpdate {
    /// The destination's chain has all that the source's has.
    Keep,
    /// The source's chain has all that the destination's has, and is copied over it.
    Replace,
    /// Each has generations of its own. This chain has the source's after the destination's.
    Merge(String),
}

pub(super) struct Plan {
    pub chain: NodeId,
    pub update: ChainUpdate,
    /// The source's manifests that bear other numbers in the destination.
    pub renamed: Vec<(NodeId, OsString)>,
}

fn is_same(one: &ChainEntry, other: &ChainEntry) -> bool {
    match one.manifest.digest().zip(other.manifest.digest()) {
        Some((one, other)) => one == other,
        None => one.manifest.path == other.manifest.path,
    }
}

/// The first number from `number` on that no other file has, and the manifest's name with it.
fn renumbered(name: &str, number: u64, listed: &HashSet<OsString>) -> Option<(u64, String)> {
    let ending = name.trim_start_matches(|it: char| it.is_ascii_digit());
    let named = (number..u64::MAX).map(|number| (number, format!("{number:04}{ending}")));
    named.take(listed.len() + 1).find(|(number, name)| {
        let start = format!("{number:04}_");
        let is_rival = |other: &OsString| other.to_string_lossy().starts_with(&start);
        listed.contains(OsStr::new(name)) || !listed.iter().any(is_rival)
    })
}

/// `None` unless `node` is a history's folder, and `folder` has a chain that can be reconciled with
/// it. Then the chain is a file like any other. `may_merge` allows adding to a history that has gone
/// another way than the source's.
pub(super) fn plan(
    tree: &Tree,
    node: NodeId,
    folder: &Folder,
    listed: &HashSet<OsString>,
    may_merge: bool,
) -> Result<Option<Plan>> {
    let plan = reconcile(tree, node, folder, listed, may_merge);
    if let Some(Plan { update: ChainUpdate::Merge(_), renamed, .. }) = &plan {
        let place = folder.path().display();
        if let Some(path) = renamed.last().and_then(|it| unsealed_by(tree, it.0, folder, listed)) {
            bail!(
                "{place}: the source's history ignores {path}, which is sealed here and would no \
                 longer be checked; copy into a folder of its own"
            );
        }
        log::warn!("{place}: the source has generations of its own, which are added after these");
    }
    Ok(plan)
}

/// A file that the destination's history lists, that the source lacks, and that the patterns of the
/// source's `newest` manifest would take out of the history.
fn unsealed_by(
    tree: &Tree,
    newest: NodeId,
    folder: &Folder,
    listed: &HashSet<OsString>,
) -> Option<String> {
    let read = |content: &Content| Some(Generation::read(content, 0, "").ok()?.value.manifest);
    let list = IgnoreList::new(&read(tree.file(newest)?)?.ignore).0;
    let scope = tree.ancestry(newest).nth(2)?;
    let in_source =
        |path: &str| path.split('/').try_fold(scope, |at, it| tree.child(at, it.as_bytes()));
    let names = listed.iter().filter(|name| name.as_encoded_bytes().ends_with(b".mhl"));
    let manifests = names.filter_map(|name| read(&open_file(&folder.path().join(name)).ok()?));
    let paths = manifests.flat_map(|it: Manifest| it.records).filter(|it| !it.is_folder);
    paths.map(|it| it.path).find(|it| list.ignores(it.as_bytes(), false) && in_source(it).is_none())
}

fn reconcile(
    tree: &Tree,
    node: NodeId,
    folder: &Folder,
    listed: &HashSet<OsString>,
    may_merge: bool,
) -> Option<Plan> {
    let is_history = tree.name(node) == FOLDER.as_bytes() && listed.contains(OsStr::new(CHAIN));
    let chain = tree
        .child(node, CHAIN.as_bytes())
        .filter(|&it| is_history && !tree.is(it, Mark::LeftOut))?;
    let path = Some(folder.path().join(CHAIN)).filter(|path| !path.is_symlink())?;
    let ours = xml::parse(tree.file(chain)?, mhl::read_chain).ok()?.value;
    let mut theirs = xml::parse(&open_file(&path).ok()?, mhl::read_chain).ok()?.value;
    let is_same_so_far =
        |(a, b): (&ChainEntry, &ChainEntry)| is_same(a, b) && a.manifest.path == b.manifest.path;
    if theirs.len() <= ours.len() && theirs.iter().zip(&ours).all(is_same_so_far) {
        let is_longer = theirs.len() < ours.len();
        return is_longer.then(|| Plan {
            chain,
            update: ChainUpdate::Replace,
            renamed: Vec::new(),
        });
    }
    // An outer manifest refers to a nested one by name, so that keeps its name under its new number.
    let is_nested =
        tree.ancestry(node).skip(2).any(|it| tree.child(it, FOLDER.as_bytes()).is_some());
    let (own_len, mut renamed) = (theirs.len(), Vec::new());
    for entry in &ours {
        let file = tree.child(node, entry.manifest.path.as_bytes())?;
        let name = match theirs.iter().find(|other| is_same(entry, other)) {
            Some(known) => known.manifest.path.clone(),
            None if may_merge => {
                let next = theirs.last()?.number.checked_add(1)?;
                let (number, path) = match &entry.manifest.path {
                    path if is_nested && theirs.iter().all(|it| it.manifest.path != *path) => {
                        (next, path.clone())
                    }
                    path => renumbered(path, next, listed)?,
                };
                let manifest = Reference { path: path.clone(), ..entry.manifest.clone() };
                theirs.push(ChainEntry { number, manifest });
                path
            }
            None => return None,
        };
        crate::tree::is_usable_name(name.as_bytes()).then_some(())?;
        renamed.push((file, name.into()));
    }
    let update = match theirs.len() > own_len {
        true => ChainUpdate::Merge(mhl::write_chain(&theirs)),
        false => ChainUpdate::Keep,
    };
    Some(Plan { chain, update, renamed })
}

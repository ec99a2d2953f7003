//! A second offload of a card meets the history that the first one left. Either may have
//! generations that the other lacks, and the copy must lose none.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};

use crate::format::mhl::{self, CHAIN, ChainEntry, FOLDER, Reference};
use crate::format::xml;
use crate::storage::{Folder, open_file};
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
/// it. Then the chain is a file like any other.
pub(super) fn plan(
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
    let (own_len, mut renamed) = (theirs.len(), Vec::new());
    for entry in &ours {
        let file = tree.child(node, entry.manifest.path.as_bytes())?;
        let name = match theirs.iter().find(|other| is_same(entry, other)) {
            Some(known) => known.manifest.path.clone(),
            None if may_merge => {
                let next = theirs.last()?.number.checked_add(1)?;
                let (number, path) = renumbered(&entry.manifest.path, next, listed)?;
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

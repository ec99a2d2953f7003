//! Finds where missing files and folders have gone (§5.6.6).

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use super::Card;
use crate::digest::{Algorithm, Digest};
use crate::format::mhl::FolderHash;
use crate::tree::{Mark, NodeId};
use crate::verify::Outcome;

/// For each renamed node, the place of its lineage in the scope that owns it.
pub(super) type Renames = HashMap<NodeId, usize>;

/// The lineages of a scope whose files are gone, or whose folders are.
fn lost(card: &Card, scope: usize) -> impl Iterator<Item = usize> {
    let scope = &card.scopes[scope];
    let missing: HashSet<_> = scope.missing_folders.iter().collect();
    let is_lost = move |&item: &usize| match scope.listed[item] {
        Some(node) => card.nodes.is(node, Mark::Hidden),
        None => missing.contains(&scope.history.lineages[item].path),
    };
    (0..scope.listed.len()).filter(is_lost)
}

/// The digests by which a file would be known under another name.
pub(super) fn baseline(card: &Card, scope: usize, item: usize) -> Vec<Digest> {
    let history = &card.scopes[scope].history;
    history.sound_baseline(&history.lineages[item]).iter().map(|it| it.hash.digest).collect()
}

/// The algorithms of those digests, for all the missing files.
pub(super) fn lost_algorithms(card: &Card) -> BTreeSet<Algorithm> {
    let of_scope = |scope| lost(card, scope).flat_map(move |item| baseline(card, scope, item));
    (0..card.scopes.len()).flat_map(of_scope).map(|digest| digest.algorithm()).collect()
}

pub(super) fn matches_baseline(card: &Card, scope: usize, item: usize, outcome: &Outcome) -> bool {
    let (expected, digests) = (baseline(card, scope, item), outcome.digests.as_ref());
    !expected.is_empty()
        && expected
            .into_iter()
            .all(|it| digests.and_then(|all| all.whole(it.algorithm())) == Some(it))
}

/// A scope's place, a digest, and a name if that must be the same too.
type Key<'a> = (usize, Digest, Option<&'a [u8]>);

/// The new files or folders. A shot may have thousands of identical frames, so each is looked at
/// only once.
#[derive(Default)]
struct Candidates<'a>(HashMap<Key<'a>, VecDeque<NodeId>>);

impl<'a> Candidates<'a> {
    fn add(&mut self, card: &'a Card, node: NodeId, digest: Digest) {
        for name in [None, Some(card.nodes.name(node))] {
            self.0.entry((card.owner(node), digest, name)).or_default().push_back(node);
        }
    }

    /// The first that is not spoken for.
    fn first(&mut self, key: Key<'a>, taken: &Renames) -> Option<NodeId> {
        let queue = self.0.get_mut(&key)?;
        while queue.front().is_some_and(|node| taken.contains_key(node)) {
            queue.pop_front();
        }
        queue.front().copied()
    }
}

/// Pairs new files with missing ones of the same content, and folders likewise.
pub(super) fn detect(
    card: &Card,
    new: &[NodeId],
    outcomes: &HashMap<NodeId, Outcome>,
    folders: &HashMap<NodeId, Vec<FolderHash>>,
) -> Renames {
    let (mut new_files, mut new_folders) = (Candidates::default(), Candidates::default());
    for &node in new {
        let digests = outcomes.get(&node).and_then(|outcome| outcome.digests.as_ref());
        digests.iter().flat_map(|it| it.iter()).for_each(|it| new_files.add(card, node, it));
        let hashes = folders.get(&node).into_iter().flatten();
        hashes.for_each(|hash| new_folders.add(card, node, hash.content));
    }
    let mut renames = Renames::new();
    for scope in 0..card.scopes.len() {
        let moved = pair_files(card, scope, &mut new_files, outcomes, &mut renames);
        pair_folders(card, scope, &mut new_folders, &moved, &mut renames);
    }
    renames
}

/// Gives where the folders of the paired files now are, by their old paths.
fn pair_files<'a>(
    card: &'a Card,
    scope: usize,
    candidates: &mut Candidates<'a>,
    outcomes: &HashMap<NodeId, Outcome>,
    renames: &mut Renames,
) -> HashMap<&'a str, NodeId> {
    let lineages = &card.scopes[scope].history.lineages;
    let mut unpaired: Vec<_> =
        lost(card, scope).filter(|&item| !lineages[item].is_folder).collect();
    let mut moved = HashMap::new();
    // Among files of one content, those that kept their names are paired first.
    for by_name in [true, false] {
        unpaired.retain(|&item| {
            let path = &lineages[item].path;
            let name = path.rsplit('/').next().map(str::as_bytes).filter(|_| by_name);
            let digest = baseline(card, scope, item).first().copied();
            let found = digest.and_then(|digest| candidates.first((scope, digest, name), renames));
            let Some(node) = found.filter(|it| matches_baseline(card, scope, item, &outcomes[it]))
            else {
                return true;
            };
            renames.insert(node, item);
            let old_folders = path.rmatch_indices('/').map(|(slash, _)| &path[..slash]);
            moved.extend(old_folders.zip(card.nodes.ancestry(node).skip(1)));
            false
        });
    }
    moved
}

/// A folder is known by where its files went, or else by its content hash.
fn pair_folders(
    card: &Card,
    scope: usize,
    candidates: &mut Candidates<'_>,
    moved: &HashMap<&str, NodeId>,
    renames: &mut Renames,
) {
    let history = &card.scopes[scope].history;
    for item in lost(card, scope).filter(|&item| history.lineages[item].is_folder) {
        let lineage = &history.lineages[item];
        let is_free = |node: &NodeId| {
            *node != card.root
                && card.owner(*node) == scope
                && card.lineage(*node).is_none()
                && !renames.contains_key(node)
        };
        let found = moved.get(&*lineage.path).copied().filter(is_free).or_else(|| {
            let mut hashes = history.records(lineage).rev().flat_map(|(_, it)| &it.folder_hashes);
            hashes.find_map(|hash| candidates.first((scope, hash.content, None), renames))
        });
        renames.extend(found.map(|node| (node, item)));
    }
}

/// The renames that follow from `node` having been at `old`, a path from the root.
pub(super) fn stated(card: &Card, node: NodeId, old: &str) -> Renames {
    let place = card.owner(node);
    let scope = &card.scopes[place];
    // What was renamed only in letter case or Unicode form is still found, and so is not lost.
    let respelled = card.managed(node).into_iter().filter(|&it| card.owner(it) == place);
    let by_path: HashMap<_, _> = lost(card, place)
        .chain(respelled.filter_map(|it| card.own_item(it)))
        .map(|item| (card.joined(scope.folder, &scope.history.lineages[item].path), item))
        .collect();
    let earlier_self = |below: NodeId| {
        let path = if below == node {
            old.into()
        } else {
            format!("{old}/{}", card.nodes.relative(node, below))
        };
        let item = *by_path.get(&path)?;
        (card.owner(below) == place
            && path != card.name(below)
            && scope.history.lineages[item].is_folder == card.nodes.is_folder(below))
        .then_some((below, item))
    };
    card.managed(node).into_iter().filter_map(earlier_self).collect()
}

//! Finds where missing files and folders have gone (§5.6.6).

use std::collections::HashMap;

use super::Card;
use crate::digest::Digest;
use crate::format::mhl::FolderHash;
use crate::tree::NodeId;
use crate::verify::Outcome;

/// For each renamed node, the place of its lineage in the scope that owns it.
pub(super) type Renames = HashMap<NodeId, usize>;

/// The lineages of a scope whose files are gone, or whose folders are.
fn lost(card: &Card, scope: usize) -> impl Iterator<Item = usize> {
    let scope = &card.scopes[scope];
    let missing: std::collections::HashSet<_> = scope.missing_folders.iter().collect();
    let is_lost = move |&item: &usize| match scope.listed[item] {
        Some(node) => card.nodes.is(node, crate::tree::Mark::Hidden),
        None => missing.contains(&scope.history.lineages[item].path),
    };
    (0..scope.listed.len()).filter(is_lost)
}

fn baseline(card: &Card, scope: usize, item: usize) -> Vec<Digest> {
    let history = &card.scopes[scope].history;
    history.baseline(&history.lineages[item]).iter().map(|it| it.hash.digest).collect()
}

/// The digests by which the missing files would be known.
pub(super) fn lost_digests(card: &Card) -> impl Iterator<Item = Digest> {
    (0..card.scopes.len())
        .flat_map(move |scope| lost(card, scope).flat_map(move |item| baseline(card, scope, item)))
}

pub(super) fn matches_baseline(card: &Card, scope: usize, item: usize, outcome: &Outcome) -> bool {
    let (expected, digests) = (baseline(card, scope, item), outcome.digests.as_ref());
    !expected.is_empty()
        && expected
            .into_iter()
            .all(|it| digests.and_then(|all| all.whole(it.algorithm())) == Some(it))
}

/// Pairs new files with missing ones of the same content, and folders likewise.
pub(super) fn detect(
    card: &Card,
    new: &[NodeId],
    outcomes: &HashMap<NodeId, Outcome>,
    folders: &HashMap<NodeId, Vec<FolderHash>>,
) -> Renames {
    let mut renames = Renames::new();
    let mut by_digest: HashMap<(usize, Digest), Vec<NodeId>> = HashMap::new();
    for &node in new {
        let of_file = outcomes
            .get(&node)
            .and_then(|outcome| outcome.digests.as_ref())
            .into_iter()
            .flat_map(|it| it.iter());
        let of_folder = folders.get(&node).into_iter().flatten().map(|hash| hash.content);
        of_file
            .chain(of_folder)
            .for_each(|digest| by_digest.entry((card.owner(node), digest)).or_default().push(node));
    }
    for (place, scope) in card.scopes.iter().enumerate() {
        let lineages = &scope.history.lineages;
        // Where the folders of the moved files now are, by their old paths.
        let mut moved_folders = HashMap::new();
        for item in lost(card, place).filter(|&item| !lineages[item].is_folder) {
            let candidates = baseline(card, place, item)
                .first()
                .and_then(|digest| by_digest.get(&(place, *digest)));
            let fits = |node: &&NodeId| {
                !renames.contains_key(node)
                    && outcomes.get(node).is_some_and(|it| matches_baseline(card, place, item, it))
            };
            let path = &lineages[item].path;
            let keeps_name = |node: &&NodeId| {
                path.rsplit('/').next().map(str::as_bytes) == Some(card.nodes.name(**node))
            };
            let free = || candidates.into_iter().flatten().filter(fits);
            let Some(&node) = free().find(keeps_name).or_else(|| free().next()) else { continue };
            renames.insert(node, item);
            moved_folders.extend(
                path.rmatch_indices('/')
                    .map(|(slash, _)| &path[..slash])
                    .zip(card.nodes.ancestry(node).skip(1)),
            );
        }
        for item in lost(card, place).filter(|&item| lineages[item].is_folder) {
            let recorded = scope
                .history
                .records(&lineages[item])
                .rev()
                .flat_map(|(_, record)| &record.folder_hashes);
            let alike = recorded.filter_map(|hash| by_digest.get(&(place, hash.content))).flatten();
            let is_free = |node: &&NodeId| {
                card.nodes.is_folder(**node)
                    && card.lineage(**node).is_none()
                    && !renames.contains_key(node)
                    && **node != scope.folder
            };
            let found = moved_folders
                .get(&*lineages[item].path)
                .into_iter()
                .chain(alike)
                .find(is_free)
                .copied();
            renames
                .extend(found.filter(|&node| card.owner(node) == place).map(|node| (node, item)));
        }
    }
    renames
}

/// The renames that follow from `node` having been at `old`, a path from the root.
pub(super) fn stated(card: &Card, node: NodeId, old: &str) -> Renames {
    let place = card.owner(node);
    let scope = &card.scopes[place];
    let by_path: HashMap<_, _> = lost(card, place)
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
            && scope.history.lineages[item].is_folder == card.nodes.is_folder(below))
        .then_some((below, item))
    };
    card.managed(node).into_iter().filter_map(earlier_self).collect()
}

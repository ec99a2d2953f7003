//! The directory hashes of the folders as they are now.

use std::collections::HashMap;

use super::Card;
use crate::digest::Algorithm;
use crate::format::mhl::FolderHash;
use crate::tree::NodeId;
use crate::verify::Outcome;

/// Each folder's hashes. One above a file that could not be read has none.
pub(super) fn folder_hashes(
    card: &Card,
    outcomes: &HashMap<NodeId, Outcome>,
    algorithms: &[Algorithm],
) -> HashMap<NodeId, Vec<FolderHash>> {
    let mut all: HashMap<NodeId, Vec<FolderHash>> = HashMap::new();
    let folders = card.managed(card.root).into_iter().filter(|&node| card.nodes.is_folder(node));
    for folder in folders.rev() {
        let mut children = card.nodes.list(folder);
        children.retain(|child| outcomes.contains_key(child) || all.contains_key(child));
        let hash_in = |algorithm| {
            let of_child = |child: &NodeId| match outcomes.get(child) {
                Some(outcome) => {
                    outcome.digests.as_ref()?.whole(algorithm).map(FolderHash::of_file)
                }
                None => all[child].iter().copied().find(|hash| hash.algorithm() == algorithm),
            };
            let named: Option<Vec<_>> = children
                .iter()
                .map(|child| Some((card.nodes.name(*child), of_child(child)?)))
                .collect();
            Some(FolderHash::of_folder(algorithm, &named?))
        };
        let hashes = algorithms.iter().copied().filter_map(hash_in).collect();
        all.insert(folder, hashes);
    }
    all
}

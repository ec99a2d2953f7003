//! What speaks of a card's files besides its own histories: the histories above it, and the loose
//! manifests in it. A file that one of them fails must not be given a fresh baseline.

use std::collections::HashSet;

use anyhow::Result;

use super::Card;
use crate::format::mhl;
use crate::ops::mirror_folder;
use crate::tree::{Claim, Mark, NodeId, Nodes, Notes};

fn loose_manifests(nodes: &Nodes, root: NodeId) -> Vec<NodeId> {
    let mut all = nodes.subtree(root);
    all.retain(|&file| {
        nodes.name(file).to_ascii_lowercase().ends_with(b".mhl")
            && nodes.litter(file).is_none()
            && nodes.parent(file).is_some_and(|folder| nodes.name(folder) != mhl::FOLDER.as_bytes())
    });
    all
}

/// Puts their checksums on those of `files` that are new to the card, and gives those files.
pub(super) fn hear(card: &mut Card, files: &[NodeId]) -> Result<HashSet<NodeId>> {
    let mut manifests = loose_manifests(&card.nodes, card.root);
    manifests.retain(|&file| !card.nodes.is(file, Mark::Ignored));
    let mut heard = HashSet::new();
    if manifests.is_empty() && mhl::enclosing_scopes(&card.path).next().is_none() {
        return Ok(heard);
    }
    // They are applied to a tree of their own, since their patterns and their missing files are no
    // concern of the card's histories.
    let (mut other, root, path) = mirror_folder(&card.path)?;
    mhl::apply_enclosing_histories(&mut other, root, &path);
    let twin = |other: &Nodes, card: &Card, node| {
        let path = card.nodes.path(card.root, node);
        path.split(|&byte| byte == b'/').try_fold(root, |folder, name| other.child(folder, name))
    };
    for manifest in manifests {
        if let Some(file) = twin(&other, card, manifest) {
            mhl::apply_found(&mut other, root, file, &[]);
        }
    }
    for &file in files {
        let claims = twin(&other, card, file).map_or(Vec::new(), |twin| other.claims(twin));
        let is_trusted = claims.iter().filter_map(Claim::checksum).any(|it| it.doubt.is_none());
        if is_trusted && card.lineage(file).is_none() {
            card.nodes.add_notes(file, Notes { claims, facts: Vec::new() });
            heard.insert(file);
        }
    }
    Ok(heard)
}

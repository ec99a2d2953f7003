//! Makes assets into a valid single-volume package, since no player or checker reads chunks.

use std::collections::{HashMap, HashSet};

use super::{AssetMap, Chunk, Dcp, MapAsset, Volume};
use crate::format::xml::urn;
use crate::storage::Content;
use crate::tree::{Mark, Meta, NodeId, Nodes};

/// Refills the first volume's folder with the whole assets, a new map and index, and whatever else
/// the volumes hold. `used` are the files that the assets were made from.
pub(super) fn merge(
    nodes: &mut Nodes,
    volumes: &[Volume],
    used: impl Iterator<Item = NodeId>,
    dcp: &mut Dcp,
) {
    let meta = nodes.meta(volumes[0].index_files[0]);
    let index_files = volumes.iter().flat_map(|volume| volume.index_files.iter().copied());
    let mut emptied = HashSet::new();
    for file in used.chain(index_files).collect::<Vec<_>>() {
        emptied.extend(nodes.ancestry(file));
        nodes.detach(file);
    }
    // Assets have first call on their names, so everything else steps out and comes back.
    volumes[1..].iter().for_each(|volume| nodes.detach(volume.folder));
    let others: Vec<_> = volumes.iter().flat_map(|volume| nodes.list(volume.folder)).collect();
    others.iter().for_each(|&other| nodes.detach(other));

    let reserved = add_index_files(nodes, dcp.root, &dcp.map.derive("", 1, Vec::new()), meta);
    let annotations: HashMap<_, _> =
        dcp.map.assets.iter().map(|it| (it.id, &it.annotation)).collect();
    let mut entries = Vec::new();
    for asset in dcp.assets.iter_mut().filter(|asset| asset.path != urn(asset.id).as_bytes()) {
        if !nodes.is(asset.node, Mark::Hidden) {
            nodes.attach_at(dcp.root, &asset.path, asset.node);
            asset.path = nodes.path(dcp.root, asset.node);
        }
        let len = nodes.content(asset.node).map_or(0, Content::len);
        entries.push(MapAsset {
            id: asset.id,
            annotation: annotations.get(&asset.id).and_then(|&text| text.clone()),
            is_packing_list: asset.is_packing_list,
            chunks: vec![Chunk::new(&asset.path, 1, 0, len)],
        });
    }
    reserved.into_iter().for_each(|file| nodes.detach(file));
    add_index_files(nodes, dcp.root, &dcp.map.derive("single volume", 1, entries), meta);
    others.into_iter().for_each(|other| bring(nodes, dcp.root, other, &emptied));
}

/// Moves a node into `folder`, merging folders of one name, and dropping those that held only chunks.
fn bring(nodes: &mut Nodes, folder: NodeId, node: NodeId, emptied: &HashSet<NodeId>) {
    let name = nodes.name(node).to_vec();
    let namesake = nodes.child(folder, &name).filter(|&other| nodes.is_folder(other));
    match namesake.filter(|_| nodes.is_folder(node)) {
        Some(namesake) => {
            nodes.list(node).into_iter().for_each(|it| bring(nodes, namesake, it, emptied))
        }
        None if nodes.subtree(node).iter().all(|below| emptied.contains(below)) => {}
        None => nodes.attach(folder, &name, node),
    }
}

pub(super) fn add_index_files(
    nodes: &mut Nodes,
    root: NodeId,
    map: &AssetMap,
    meta: Meta,
) -> [NodeId; 2] {
    map.index_files(1).map(|(name, text)| nodes.add_generated(root, name, text, meta))
}

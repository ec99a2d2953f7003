//! Recognises volumes (ST 429-9 §9), and sorts them into sets.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, bail};

use super::asset_map::{AssetMap, read_volume_index};
use crate::format::xml;
use crate::storage::Content;
use crate::tree::{Mark, NodeId, Nodes, Package, Resolver, Spelling};

/// Two copies of a volume are compared by so much of each end of each file.
pub(super) const SAMPLE: usize = 1 << 20;

pub(crate) struct Volume {
    pub folder: NodeId,
    pub map: AssetMap,
    pub index: u64,
    /// Its asset map first, then any other asset map and its volume index.
    pub index_files: Vec<NodeId>,
    /// The folders of other copies of this volume.
    pub copies: Vec<NodeId>,
}

fn index_files(nodes: &Nodes, folder: NodeId, name: &str) -> Vec<(NodeId, Content)> {
    let named = [format!("{name}.xml"), name.into()].map(|name| nodes.child_named(folder, &name));
    let with_content = |file| Some((file, nodes.file(nodes.follow(file)?)?.clone()));
    named.into_iter().flatten().filter_map(with_content).collect()
}

/// The volume that `folder` is, if it holds an asset map that can be read.
pub(crate) fn find_volume(nodes: &mut Nodes, folder: NodeId) -> Option<Volume> {
    let maps = index_files(nodes, folder, "ASSETMAP");
    maps.first()?;
    let indexes = index_files(nodes, folder, "VOLINDEX");
    let mut index_files: Vec<_> = maps.iter().chain(&indexes).map(|&(file, _)| file).collect();
    index_files.iter().for_each(|&file| nodes.mark(file, Mark::Index));

    let read = maps.iter().enumerate().find_map(|(place, (file, content))| {
        let parsed = xml::parse(content, AssetMap::read);
        let parsed = parsed.map_err(|cause| nodes.unreadable_index(folder, *file, &cause)).ok()?;
        index_files.swap(0, place);
        Some(parsed.reported(nodes, folder, *file))
    });
    let Some(map) = read else {
        nodes.packages.push(Package::new(folder, "dcp"));
        return None;
    };
    if let [(first, _), (second, content)] = &maps[..]
        && *first == index_files[0]
    {
        let both = format!("{} is a second asset map in its folder", nodes.location(*second));
        let is_alike = |other: &AssetMap| other.assets == map.assets;
        match xml::parse(content, AssetMap::read).is_ok_and(|parsed| is_alike(&parsed.value)) {
            true => nodes.warn(folder, format!("{both}, of the same assets")),
            false => nodes.error(folder, format!("{both}, and what it maps is not checked")),
        }
    }
    if !map.has_known_namespace() {
        let (place, namespace) = (nodes.location(index_files[0]), &map.namespace);
        let flavour = if map.is_interop() { "Interop" } else { "SMPTE" };
        nodes
            .warn(folder, format!("{place}: unknown namespace \"{namespace}\"; read as {flavour}"));
    }
    let index = indexes.first().map_or(1, |(file, content)| {
        xml::parse(content, read_volume_index).map(|parsed| parsed.value).unwrap_or_else(|cause| {
            let (place, index) = (nodes.location(*file), likeliest_index(nodes, folder, &map));
            nodes.error(folder, format!("{place}: {cause:#}; its files suggest volume {index}"));
            index
        })
    });
    Some(Volume { folder, map, index, index_files, copies: Vec::new() })
}

/// The volume of which the most chunks are in `folder`.
fn likeliest_index(nodes: &Nodes, folder: NodeId, map: &AssetMap) -> u64 {
    let mut resolver = Resolver::new(nodes, folder, []);
    let mut found = BTreeMap::new();
    for chunk in map.chunks() {
        if resolver.find(nodes, &Spelling::uri(&chunk.path)).is_some() {
            *found.entry(chunk.volume).or_insert(0) += 1;
        }
    }
    found.into_iter().rev().max_by_key(|&(_, count)| count).map_or(1, |(index, _)| index)
}

/// Joins the volumes of each asset map, in order. A package on one volume is a set by itself, so
/// that two copies of it are both shown and both checked.
pub(crate) fn group_volumes(nodes: &mut Nodes, volumes: Vec<Volume>) -> Result<Vec<Vec<Volume>>> {
    let by_map = group_by(volumes, |volume| {
        let assets: Vec<_> = volume.map.assets.iter().map(|asset| asset.id).collect();
        (volume.map.id, assets, (!volume.map.has_several_volumes).then_some(volume.folder))
    });
    let mut sets = Vec::new();
    for mut set in by_map {
        set.sort_by_key(|volume| volume.index);
        let repeats = set.windows(2).any(|pair| pair[0].index == pair[1].index);
        // A drive may hold the whole set twice, in two folders.
        for set in group_by(set, |volume| nodes.parent(volume.folder).filter(|_| repeats)) {
            sets.push(separate_repeats(nodes, set)?);
        }
    }
    Ok(sets)
}

fn group_by<T, K: Eq + std::hash::Hash>(items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<Vec<T>> {
    let (mut places, mut groups) = (HashMap::new(), Vec::<Vec<T>>::new());
    for item in items {
        let place = *places.entry(key(&item)).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(item);
    }
    groups
}

/// Leaves one volume of each index. Which of two different ones is meant cannot be known.
fn separate_repeats(nodes: &mut Nodes, sorted: Vec<Volume>) -> Result<Vec<Volume>> {
    let mut set: Vec<Volume> = Vec::new();
    for volume in sorted {
        let Some(kept) = set.last_mut().filter(|kept| kept.index == volume.index) else {
            set.push(volume);
            continue;
        };
        let (first, second) = (nodes.location(kept.folder), nodes.location(volume.folder));
        let both = format!("{first} and {second} are both volume {} of one asset map", kept.index);
        let named_by_user = nodes.ancestry(volume.folder).count() <= 2;
        if look_alike(nodes, kept.folder, volume.folder) {
            nodes.warn(kept.folder, format!("{both}; the first is shown, and both are checked"));
            kept.copies.push(volume.folder);
            if named_by_user {
                nodes.detach(volume.folder);
            }
        } else if named_by_user {
            bail!("{both}, and they differ; give only one of them");
        } else {
            nodes.error(volume.folder, format!("{both}, and they differ; the first is used"));
        }
    }
    Ok(set)
}

/// Whether two folders have the same files, with the same sizes, beginnings and ends.
fn look_alike(nodes: &Nodes, first: NodeId, second: NodeId) -> bool {
    let files = |folder| -> BTreeMap<_, _> {
        let all = nodes.subtree(folder).into_iter();
        all.filter_map(|node| Some((nodes.path(folder, node), nodes.file(node)?))).collect()
    };
    let sample = |content: &Content| {
        let ends = [0, content.len().saturating_sub(SAMPLE as u64)];
        (content.len(), ends.map(|offset| content.bytes(offset, SAMPLE).ok()))
    };
    let (first, second) = (files(first), files(second));
    first.keys().eq(second.keys())
        && first.values().zip(second.values()).all(|(a, b)| sample(a) == sample(b))
}

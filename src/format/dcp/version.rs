//! A composition playlist as a package of its own, with assets from every package at hand.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use uuid::Uuid;

use super::packing_list::{Listing, PackingList};
use super::single_volume::add_index_files;
use super::{Asset, Chunk, Dcp, MapAsset, Playlist};
use crate::format::xml::{self, Xml, urn};
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, NodeId, Nodes, Resolver, Spelling};

/// The assets of all packages, by UUID.
pub(crate) struct Library<'a> {
    by_id: HashMap<Uuid, Vec<(&'a Dcp, &'a Asset)>>,
    by_node: HashMap<NodeId, &'a Asset>,
    /// Each distinct playlist, and where it was found.
    pub playlists: Vec<(Playlist, &'a Dcp, &'a Asset)>,
}

fn is_whole(nodes: &Nodes, asset: &Asset) -> bool {
    nodes.content(asset.node).is_some_and(|content| content.absence().is_none())
}

impl<'a> Library<'a> {
    pub fn new(nodes: &mut Nodes, packages: &'a [Dcp]) -> Self {
        let mut library =
            Self { by_id: HashMap::new(), by_node: HashMap::new(), playlists: Vec::new() };
        let mut seen = HashSet::new();
        for dcp in packages {
            for asset in &dcp.assets {
                library.by_id.entry(asset.id).or_default().push((dcp, asset));
                library.by_node.insert(asset.node, asset);
                let media_type =
                    asset.listing.as_ref().and_then(|(_, it)| it.media_type.as_deref());
                let Some(content) = nodes.content(asset.node).filter(|content| {
                    !media_type.is_some_and(|it| it.contains("mxf"))
                        && xml::sniff(content).as_deref() == Some("CompositionPlaylist")
                }) else {
                    continue;
                };
                match xml::parse(content, Playlist::read) {
                    Ok(_) if !seen.insert(asset.id) => {}
                    Ok(parsed) => library.playlists.push((parsed.value, dcp, asset)),
                    Err(cause) => {
                        nodes.error(dcp.root, format!("{}: {cause:#}", nodes.location(asset.node)))
                    }
                }
            }
        }
        library
    }

    /// The best copy of an asset: one that is all there, and from `home` if it has one.
    pub fn find(&self, nodes: &Nodes, id: Uuid, home: &Dcp) -> Option<(&'a Dcp, &'a Asset)> {
        let rank = |(dcp, asset): &(&Dcp, &Asset)| {
            (!is_whole(nodes, asset), asset.listing.is_none(), dcp.root != home.root)
        };
        self.by_id.get(&id)?.iter().copied().min_by_key(rank)
    }

    /// The images and fonts of an Interop subtitle file, which names them by path.
    fn resources(&self, nodes: &Nodes, dcp: &'a Dcp, asset: &Asset) -> Vec<&'a Asset> {
        fn collect(xml: &mut Xml<'_>, paths: &mut Vec<String>) -> Result<()> {
            xml.all_children(|xml| match xml.name() {
                "Image" => xml.text().map(|path| paths.push(path)),
                "LoadFont" => xml.attribute("URI").map(|path| paths.extend(path)),
                _ => collect(xml, paths),
            })
        }
        let is_subtitle = |content: &&Content| xml::sniff(content).as_deref() == Some("DCSubtitle");
        let content = nodes.content(asset.node).filter(is_subtitle);
        let (Some(content), Some(folder)) = (content, nodes.parent(asset.node)) else {
            return Vec::new();
        };
        let mut paths = Vec::new();
        // A subtitle file that breaks off fails its own hash; what it names up to there is kept.
        let _ = xml::parse(content, |xml| collect(xml, &mut paths));
        let mut resolver = Resolver::new(nodes, folder, []);
        let prefix = &asset.path[..memchr::memrchr(b'/', &asset.path).map_or(0, |slash| slash + 1)];
        let by_path: HashMap<_, _> = dcp.assets.iter().map(|asset| (&asset.path, asset)).collect();
        let mut find = |path: &String| {
            let spelling = Spelling::uri(path);
            let present = resolver.find(nodes, &spelling).and_then(|node| self.by_node.get(&node));
            present.or_else(|| by_path.get(&[prefix, &spelling.path()].concat())).copied()
        };
        paths.iter().filter_map(&mut find).collect()
    }
}

/// Builds the package of one playlist, in no folder yet.
pub(crate) fn build_version(
    nodes: &mut Nodes,
    library: &Library<'_>,
    (playlist, home, own): &(Playlist, &Dcp, &Asset),
) -> NodeId {
    let meta = nodes.meta(own.node);
    let root = nodes.create(Body::folder(), nodes.meta(home.root));
    let title = playlist.name();
    let model = own.listing.as_ref().map(|(list, _)| &home.packing_lists[*list]);
    let mut list = PackingList {
        id: Uuid::new_v5(&own.id, b"packing list"),
        annotation: playlist.title.clone(),
        assets: Vec::new(),
        ..model.or(home.packing_lists.first()).cloned().unwrap_or_default()
    };
    let (mut entries, mut seen) = (Vec::new(), HashSet::new());
    let wanted = playlist.clips().map(|clip| (clip.asset, clip.hash.as_ref()));
    for (id, hash) in std::iter::once((own.id, None)).chain(wanted) {
        if seen.contains(&id) {
            continue;
        }
        let Some((dcp, asset)) = library.find(nodes, id, home) else {
            seen.insert(id);
            nodes.gone(root, urn(id).as_bytes(), 0, "in none of the packages given");
            nodes.error(
                root,
                format!("{title} uses {}, which is in none of the packages given", urn(id)),
            );
            continue;
        };
        let mut group = vec![asset];
        group.extend(library.resources(nodes, dcp, asset));
        // A subtitle file and its images must keep their relative paths, so they move as one.
        let clashes = group.len() > 1
            && group.iter().any(|it| !seen.contains(&it.id) && is_taken(nodes, root, &it.path));
        for asset in group.into_iter().filter(|asset| seen.insert(asset.id)) {
            let folder = if clashes { format!("{id}/") } else { String::new() };
            let (path, len) = place(nodes, root, asset, &[folder.as_bytes(), &asset.path].concat());
            if !is_whole(nodes, asset) {
                let name = String::from_utf8_lossy(&path);
                nodes.error(
                    root,
                    format!("{title} uses {name} ({}), which is missing", urn(asset.id)),
                );
            }
            let from_playlist = || {
                let hash = hash.filter(|_| asset.id == id)?.clone();
                Some(Listing { id, hash, size: Some(len), ..Listing::default() })
            };
            list.assets
                .extend(asset.listing.as_ref().map(|(_, it)| it.clone()).or_else(from_playlist));
            entries.push(MapAsset {
                id: asset.id,
                chunks: vec![Chunk::new(&path, 1, 0, len)],
                ..MapAsset::default()
            });
        }
    }
    let text = list.write();
    let len = text.len() as u64;
    let file = nodes.add_generated(root, &format!("PKL_{}.xml", list.id), text, meta);
    let chunks = vec![Chunk::new(nodes.name(file), 1, 0, len)];
    entries.insert(0, MapAsset { id: list.id, annotation: None, is_packing_list: true, chunks });
    let mut map = home.map.derive(&urn(own.id), 1, entries);
    map.annotation.clone_from(&playlist.title);
    add_index_files(nodes, root, &map, meta);
    nodes.state(
        root,
        Fact::known([("dcp.id", Some(urn(own.id))), ("dcp.title", playlist.title.clone())]),
    );
    root
}

fn is_taken(nodes: &Nodes, root: NodeId, path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/')
        .try_fold(root, |folder, name| nodes.child(folder, name))
        .is_some()
}

/// Puts a copy of an asset's node in the new package. Gives the path that it got, and its size.
fn place(nodes: &mut Nodes, root: NodeId, asset: &Asset, path: &[u8]) -> (Vec<u8>, u64) {
    // An asset that was hidden only because its chunks had to stay as stored is shown here.
    let shown = !nodes.is(asset.node, Mark::Hidden) || is_whole(nodes, asset);
    let copy = nodes.duplicate_file(asset.node);
    if shown {
        nodes.unmark(copy, Mark::Hidden);
        nodes.attach_at(root, path, copy);
    } else {
        nodes.attach(root, path, copy);
    }
    (nodes.path(root, copy), nodes.content(copy).map_or(0, Content::len))
}

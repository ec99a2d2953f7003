//! A composition playlist as a package of its own, with assets from every package at hand.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Result, ensure};
use uuid::Uuid;

use super::packing_list::{Listing, PackingList};
use super::single_volume::add_index_files;
use super::{Asset, Chunk, Clip, Dcp, MapAsset, Playlist};
use crate::format::xml::{self, Xml, urn};
use crate::storage::Content;
use crate::tree::{Body, Fact, Mark, NodeId, Nodes, Notes, Resolver, Spelling};

/// The assets of all packages, by UUID.
pub(crate) struct Library<'a> {
    by_id: HashMap<Uuid, Vec<(&'a Dcp, &'a Asset)>>,
    by_node: HashMap<NodeId, &'a Asset>,
    /// By their package's root, and their path in it.
    by_path: HashMap<(NodeId, &'a [u8]), &'a Asset>,
    /// Each distinct playlist, and where it was found.
    pub playlists: Vec<(Playlist, &'a Dcp, &'a Asset)>,
}

fn is_whole(nodes: &Nodes, asset: &Asset) -> bool {
    nodes.content(asset.node).is_some_and(|content| content.absence().is_none())
}

impl<'a> Library<'a> {
    pub fn new(nodes: &mut Nodes, packages: &'a [Dcp]) -> Self {
        let (by_id, by_node, by_path, playlists) = Default::default();
        let mut library = Self { by_id, by_node, by_path, playlists };
        let assets = || packages.iter().flat_map(|dcp| dcp.assets.iter().map(move |it| (dcp, it)));
        for (dcp, asset) in assets() {
            library.by_id.entry(asset.id).or_default().push((dcp, asset));
            library.by_node.insert(asset.node, asset);
            library.by_path.insert((dcp.root, &asset.path), asset);
        }
        let mut seen = HashSet::new();
        for (dcp, asset) in assets().filter(|(_, asset)| seen.insert(asset.id)) {
            let (dcp, asset) = library.find(nodes, asset.id, dcp).unwrap_or((dcp, asset));
            match read_playlist(nodes, asset) {
                Ok(playlist) => library.playlists.extend(playlist.map(|it| (it, dcp, asset))),
                Err(cause) => {
                    nodes.error(dcp.root, format!("{}: {cause:#}", nodes.location(asset.node)))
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

    /// What a path in an Interop subtitle file means. It counts from that file's folder.
    fn resource(
        &self,
        nodes: &Nodes,
        resolver: &mut Resolver,
        (dcp, subtitle): (&Dcp, &Asset),
        path: &str,
    ) -> Option<&'a Asset> {
        let spelling = Spelling::uri(path);
        let present = resolver.find(nodes, &spelling).and_then(|node| self.by_node.get(&node));
        if present.is_some() {
            return present.copied();
        }
        let (relative, is_slash) = (spelling.path(), |&byte: &u8| byte == b'/');
        let mut names: Vec<_> = subtitle.path.split(is_slash).collect();
        names.pop();
        for name in relative.split(is_slash) {
            if name == b".." {
                names.pop()?;
            } else {
                names.push(name);
            }
        }
        self.by_path.get(&(dcp.root, &names.join(&b'/'))).copied()
    }
}

/// `None` if the asset is something else.
fn read_playlist(nodes: &Nodes, asset: &Asset) -> Result<Option<Playlist>> {
    let media_type = asset.listing.as_ref().and_then(|(_, it)| it.media_type.as_deref());
    let media_type = media_type.unwrap_or_default().to_lowercase();
    let Some(content) = nodes.content(asset.node).filter(|_| !media_type.contains("mxf")) else {
        return Ok(None);
    };
    let root = xml::sniff(content);
    if root.as_deref() == Some("CompositionPlaylist") {
        return Ok(Some(xml::parse(content, Playlist::read)?.value));
    }
    // Otherwise a version would vanish from the view without a word.
    let may_be_one = media_type.contains("xml") && !media_type.contains("subtitle");
    ensure!(root.is_some() || !may_be_one, "it may be a playlist, and is missing or is not XML");
    Ok(None)
}

/// The paths of the images and fonts that a file names, if it is one of Interop subtitles.
fn subtitle_paths(content: &Content) -> Vec<String> {
    fn collect(xml: &mut Xml<'_>, paths: &mut Vec<String>) -> Result<()> {
        xml.all_children(|xml| match xml.name() {
            "Image" => xml.text().map(|path| paths.push(path)),
            "LoadFont" => xml.attribute("URI").map(|path| paths.extend(path)),
            _ => collect(xml, paths),
        })
    }
    let mut paths = Vec::new();
    if xml::sniff(content).as_deref() == Some("DCSubtitle") {
        // A subtitle file that breaks off fails its own hash; what it names up to there is kept.
        let _ = xml::parse(content, |xml| collect(xml, &mut paths));
    }
    paths
}

/// Builds the package of one playlist, in no folder yet.
pub(crate) fn build_version(
    nodes: &mut Nodes,
    library: &Library<'_>,
    (playlist, home, own): &(Playlist, &Dcp, &Asset),
) -> NodeId {
    let root = nodes.create(Body::folder(), nodes.meta(home.root));
    let (placed, listings, entries) = Default::default();
    let mut package =
        Merged { nodes, library, root, title: playlist.name(), placed, listings, entries };
    package.add(own.id, home);
    let mut hashes = HashSet::new();
    for clip in playlist.clips() {
        package.add(clip.asset, home);
        if hashes.insert((clip.asset, &clip.hash)) {
            package.claim_for(clip);
        }
    }
    let Merged { listings, mut entries, .. } = package;

    let model = own.listing.as_ref().map(|(list, _)| &home.packing_lists[*list]);
    let model = model.or(home.packing_lists.first());
    let list = PackingList {
        namespace: model.map(|it| it.namespace.clone()).unwrap_or_default(),
        id: Uuid::new_v5(&own.id, b"packing list"),
        annotation: playlist.title.clone(),
        issuer: model.and_then(|it| it.issuer.clone()),
        issued: model.and_then(|it| it.issued),
        assets: listings,
    };
    let (meta, text) = (nodes.meta(own.node), list.write());
    let len = text.len() as u64;
    let file = nodes.add_generated(root, &format!("PKL_{}.xml", list.id), text, meta);
    let chunks = vec![Chunk::new(nodes.name(file), 1, 0, len)];
    entries.insert(0, MapAsset { id: list.id, annotation: None, is_packing_list: true, chunks });
    let mut map = home.map.derive(&urn(own.id), 1, entries);
    map.annotation.clone_from(&playlist.title);
    add_index_files(nodes, root, &map, meta);
    let facts = [("dcp.id", Some(urn(own.id))), ("dcp.title", playlist.title.clone())];
    nodes.state(root, Fact::known(facts));
    root
}

/// A package that is being put together.
struct Merged<'a> {
    nodes: &'a mut Nodes,
    library: &'a Library<'a>,
    root: NodeId,
    title: String,
    /// Each asset that has been dealt with and, if any package has it, its node here.
    placed: HashMap<Uuid, Option<(NodeId, &'a Asset)>>,
    listings: Vec<Listing>,
    entries: Vec<MapAsset>,
}

impl<'a> Merged<'a> {
    fn lack(&mut self, what: &str) {
        self.nodes.error(self.root, format!("{} uses {what}", self.title));
    }

    /// Adds an asset, with any images and fonts that it names.
    fn add(&mut self, id: Uuid, home: &Dcp) {
        if self.placed.contains_key(&id) {
            return;
        }
        let Some((dcp, asset)) = self.library.find(self.nodes, id, home) else {
            self.placed.insert(id, None);
            self.nodes.gone(self.root, urn(id).as_bytes(), 0, "in none of the packages given");
            return self.lack(&format!("{}, which is in none of the packages given", urn(id)));
        };
        let group: Vec<_> = [asset].into_iter().chain(self.resources(dcp, asset)).collect();
        // A folder keeps a subtitle file's relative paths true, and puts no space in a name.
        let is_new = |asset: &&&Asset| !self.placed.contains_key(&asset.id);
        let clashes =
            group.iter().filter(is_new).any(|it| is_taken(self.nodes, self.root, &it.path));
        let folder = if clashes { format!("{id}/") } else { String::new() };
        for asset in group {
            if !self.placed.contains_key(&asset.id) {
                self.place(asset, &[folder.as_bytes(), &asset.path].concat());
            }
        }
    }

    fn resources(&mut self, dcp: &Dcp, asset: &Asset) -> Vec<&'a Asset> {
        let paths = self.nodes.content(asset.node).map(subtitle_paths).unwrap_or_default();
        let folder = self.nodes.parent(asset.node).unwrap_or(dcp.root);
        let (mut resolver, mut found) = (Resolver::new(self.nodes, folder, []), Vec::new());
        for path in paths {
            match self.library.resource(self.nodes, &mut resolver, (dcp, asset), &path) {
                Some(resource) => found.push(resource),
                None => {
                    let subtitle = self.nodes.location(asset.node);
                    self.nodes.mark(self.root, Mark::Incomplete);
                    self.lack(&format!("{subtitle}, whose {path} is no asset of that package"));
                }
            }
        }
        found
    }

    fn place(&mut self, asset: &'a Asset, path: &[u8]) {
        let (copy, is_whole) = (self.nodes.duplicate_file(asset.node), is_whole(self.nodes, asset));
        // An asset that was hidden only because its chunks had to stay as stored is shown here.
        if is_whole || !self.nodes.is(copy, Mark::Hidden) {
            self.nodes.unmark(copy, Mark::Hidden);
            self.nodes.attach_at(self.root, path, copy);
        } else {
            self.nodes.attach(self.root, path, copy);
        }
        let path = self.nodes.path(self.root, copy);
        if !is_whole {
            self.lack(&format!(
                "{} ({}), which is missing",
                String::from_utf8_lossy(&path),
                urn(asset.id)
            ));
        }
        let chunks =
            vec![Chunk::new(&path, 1, 0, self.nodes.content(copy).map_or(0, Content::len))];
        self.entries.push(MapAsset { id: asset.id, chunks, ..MapAsset::default() });
        self.listings.extend(asset.listing.iter().map(|(_, listing)| listing.clone()));
        self.placed.insert(asset.id, Some((copy, asset)));
    }

    /// Holds an asset to the playlist's hash of it too. Another package may have a different file
    /// under the same Id, which its own packing list would pass.
    fn claim_for(&mut self, clip: &Clip) {
        let (Some(hash), Some(&Some((node, asset)))) = (&clip.hash, self.placed.get(&clip.asset))
        else {
            return;
        };
        let listing = Listing {
            id: clip.asset,
            hash: hash.clone(),
            hash_algorithm: clip.hash_algorithm.clone(),
            size: self.nodes.content(node).map(Content::len),
            ..Listing::default()
        };
        let mut claims = listing.claims(&Arc::from(format!("playlist {}", self.title)));
        claims.retain(|claim| claim.checksum().is_some());
        if asset.listing.as_ref().is_none_or(|(_, own)| own.hash != *hash) {
            self.nodes.add_notes(node, Notes { claims, facts: Vec::new() });
        }
        if asset.listing.is_none() && self.listings.last().is_none_or(|last| last.id != clip.asset)
        {
            self.listings.push(listing);
        }
    }
}

fn is_taken(nodes: &Nodes, root: NodeId, path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/')
        .try_fold(root, |folder, name| nodes.child(folder, name))
        .is_some()
}

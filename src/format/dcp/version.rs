//! A composition playlist as a package of its own, with assets from every package at hand.

use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use super::library::{Held, Library};
use super::packing_list::{Listing, PackingList};
use super::single_volume::add_index_files;
use super::{Asset, Chunk, Clip, Dcp, MapAsset, Playlist};
use crate::format::xml::urn;
use crate::format::xmldsig::Signature;
use crate::storage::Content;
use crate::tree::{Body, Claim, Fact, Mark, NodeId, Nodes, Notes};

/// Builds a folder in `root` for each playlist, and names the assets that none of them takes.
pub(super) fn build_versions(nodes: &mut Nodes, packages: &[Dcp], root: NodeId) {
    let (library, mut shown) = (Library::new(packages), HashSet::new());
    for (playlist, (home, own)) in library.playlists(nodes, root) {
        let folder = nodes.create(Body::folder(), nodes.meta(home.root));
        let (title, (placed, listings, entries)) = (playlist.name(), Default::default());
        let mut package =
            Merged { nodes, library: &library, root: folder, title, placed, listings, entries };
        package.fill(playlist, home, own);
        shown.extend(package.placed.into_keys());
        nodes.attach(root, playlist.name().as_bytes(), folder);
    }
    for dcp in packages.iter().filter(|_| !shown.is_empty()) {
        let place = nodes.location(dcp.root);
        for asset in dcp.assets.iter().filter(|it| !it.is_packing_list && !shown.contains(&it.id)) {
            nodes.warn(
                root,
                format!("{place}: {} is left out, since no playlist uses it", asset.name()),
            );
        }
        let own: HashSet<_> = dcp.assets.iter().map(|asset| asset.node).collect();
        let is_other = |&it: &NodeId| {
            nodes.file(it).is_some()
                && !own.contains(&it)
                && nodes.litter(it).is_none()
                && !nodes.is(it, Mark::Index)
                && !nodes.is(it, Mark::Mapped)
        };
        for other in nodes.subtree(dcp.root).into_iter().filter(is_other).collect::<Vec<_>>() {
            nodes
                .warn(root, format!("{} is left out, since it is no asset", nodes.location(other)));
        }
    }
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
    fn fill(&mut self, playlist: &Playlist, home: &'a Dcp, own: &'a Asset) {
        self.add(own.id, Some((home, own)));
        let mut hashes = HashSet::new();
        for clip in playlist.clips() {
            self.add(clip.asset, self.library.played(self.nodes, clip, home));
            if hashes.insert((clip.asset, &clip.hash)) {
                self.claim_for(clip);
            }
        }
        let list = self
            .keep_packing_list(home, own)
            .unwrap_or_else(|| self.make_packing_list(playlist, home, own));
        self.entries.insert(0, list);
        let mut map = home.map.derive(&urn(own.id), 1, std::mem::take(&mut self.entries));
        map.annotation.clone_from(&playlist.title);
        add_index_files(self.nodes, self.root, &map, self.nodes.meta(own.node));
        let facts = [("dcp.id", Some(urn(own.id))), ("dcp.title", playlist.title.clone())];
        self.nodes.state(self.root, Fact::known(facts));
    }

    /// Keeps a signed packing list that has all that the playlist needs, and no other playlist, with
    /// whatever else it lists. Gives its entry for the map.
    fn keep_packing_list(&mut self, home: &'a Dcp, own: &Asset) -> Option<MapAsset> {
        let (file, list) = home.packing_list_of(own)?;
        let signature = file.signature().filter(|it| !matches!(it, Signature::Unsigned))?;
        let listed: HashMap<_, _> = list.assets.iter().map(|it| (it.id, it.digest())).collect();
        let has_all = self.placed.iter().all(|(id, placed)| {
            let listing = placed.and_then(|(_, asset)| asset.listing.as_ref());
            listing.is_some_and(|(_, listing)| listed.get(id) == Some(&listing.digest()))
        });
        let is_alone =
            home.playlists().all(|(it, ..)| it.id == own.id || !listed.contains_key(&it.id));
        if !(has_all && is_alone) {
            let (name, title) = (file.name(), &self.title);
            match signature {
                // A new list must not launder what it copies from that one.
                Signature::Invalid(why) => {
                    self.lack(&format!("{name}, whose signature is invalid: {why}"))
                }
                _ => self.nodes.warn(
                    self.root,
                    format!("{title}: its new packing list is not signed, as {name} is"),
                ),
            }
            return None;
        }
        for listing in &list.assets {
            self.add(
                listing.id,
                self.library.find(self.nodes, listing.id, listing.digest().ok(), home),
            );
        }
        self.add(file.id, Some((home, file)));
        let place = self.entries.iter().position(|entry| entry.id == file.id)?;
        Some(MapAsset { is_packing_list: true, ..self.entries.remove(place) })
    }

    fn make_packing_list(&mut self, playlist: &Playlist, home: &Dcp, own: &Asset) -> MapAsset {
        let model =
            home.packing_list_of(own).map(|it| it.1).or(home.packing_lists.first().map(|it| &it.1));
        let list = PackingList {
            namespace: model.map(|it| it.namespace.clone()).unwrap_or_default(),
            id: Uuid::new_v5(&own.id, b"packing list"),
            annotation: playlist.title.clone(),
            issuer: model.and_then(|it| it.issuer.clone()),
            issued: model.and_then(|it| it.issued),
            assets: std::mem::take(&mut self.listings),
        };
        let (name, text) = (format!("PKL_{}.xml", list.id), list.write());
        let len = text.len() as u64;
        let file = self.nodes.add_generated(self.root, &name, text, self.nodes.meta(own.node));
        let chunks = vec![Chunk::new(self.nodes.name(file), 1, 0, len)];
        MapAsset { id: list.id, annotation: None, is_packing_list: true, chunks }
    }

    fn lack(&mut self, what: &str) {
        self.nodes.error(self.root, format!("{} uses {what}", self.title));
    }

    /// Adds an asset, with any images and fonts that it names.
    fn add(&mut self, id: Uuid, found: Option<Held<'a>>) {
        if self.placed.contains_key(&id) {
            return;
        }
        let Some((dcp, asset)) = found else {
            self.placed.insert(id, None);
            self.nodes.gone(
                self.root,
                urn(id).as_bytes(),
                0,
                "not found in any of the packages given",
            );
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
        let mut found = Vec::new();
        for (path, resource) in self.library.resources(self.nodes, (dcp, asset)) {
            let Some(resource) = resource else {
                let subtitle = self.nodes.location(asset.node);
                self.nodes.mark(self.root, Mark::Incomplete);
                self.lack(&format!("{subtitle}, whose {path} is no asset of that package"));
                continue;
            };
            // Another copy will do only if it lies where the subtitles look for it.
            let best = self.library.find(self.nodes, resource.id, None, dcp).map(|it| it.1);
            found.push(best.filter(|best| best.path == resource.path).unwrap_or(resource));
        }
        found
    }

    fn place(&mut self, asset: &'a Asset, path: &[u8]) {
        let copy = self.nodes.duplicate_file(asset.node);
        let is_there = self.nodes.content(copy).is_some_and(|content| !content.has_gaps());
        // An asset that was hidden only because its chunks had to stay as stored is shown here.
        if is_there || !self.nodes.is(copy, Mark::Hidden) {
            self.nodes.unmark(copy, Mark::Hidden);
            self.nodes.attach_at(self.root, path, copy);
        } else {
            self.nodes.attach(self.root, path, copy);
        }
        let path = self.nodes.path(self.root, copy);
        if !is_there {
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
        let (Some(listing), Some(&Some((node, asset)))) =
            (clip.listing(), self.placed.get(&clip.asset))
        else {
            return;
        };
        let known = self.nodes.claims(node);
        let mut claims = listing.claims(&format!("playlist {}", self.title).into());
        claims.retain(|claim| {
            let mut known = known.iter().filter_map(Claim::checksum);
            claim.checksum().is_some_and(|new| known.all(|it| it.digest != new.digest))
        });
        self.nodes.add_notes(node, Notes { claims, facts: Vec::new() });
        if asset.listing.is_none() && self.listings.iter().all(|other| other.id != clip.asset) {
            self.listings
                .push(Listing { size: self.nodes.content(node).map(Content::len), ..listing });
        }
    }
}

fn is_taken(nodes: &Nodes, root: NodeId, path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/')
        .try_fold(root, |folder, name| nodes.child(folder, name))
        .is_some()
}

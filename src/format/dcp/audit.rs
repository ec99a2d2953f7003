//! Holds a package to itself: its map, packing lists and playlists must tell one story.
//!
//! A fault is an error where a server would refuse the package or playback would stop, and otherwise
//! a warning. Only XML is read here. What needs the track files is left to `tracks`.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use uuid::Uuid;

use super::library::Library;
use super::tracks::{Played, Use};
use super::{Asset, Clip, Dcp, Playlist};
use crate::format::mxf::TrackKind;
use crate::format::opening::{Options, View};
use crate::format::xml::urn;
use crate::format::xmldsig::Signature;
use crate::tree::{Composition, Inspection, Need, Nodes, Notes, Severity};

struct Audit<'a> {
    nodes: &'a mut Nodes,
    library: &'a Library<'a>,
    dcp: &'a Dcp,
    options: &'a Options,
    place: String,
    /// What its playlists play, from any package.
    played: BTreeMap<Uuid, Played>,
    /// The assets that a playlist has given a hash, with that playlist and that hash.
    claimed: HashSet<(Uuid, Uuid, &'a str)>,
}

pub(super) fn audit(nodes: &mut Nodes, library: &Library<'_>, dcp: &Dcp, options: &Options) {
    let (place, played, claimed) = (nodes.location(dcp.root), BTreeMap::new(), HashSet::new());
    let mut audit = Audit { nodes, library, dcp, options, place, played, claimed };
    for (mapped, list) in &dcp.packing_lists {
        library.own(*mapped, dcp).inspect(|asset| audit.hold_to_id(asset, list.id));
    }
    for (asset, document, playlist) in dcp.playlists() {
        audit.describe(asset, playlist);
        // One that fails its hash is reported as that, and what it says may be any rot.
        if document.is_intact {
            audit.playlist(asset, playlist);
        }
    }
    audit.leave_inspections();
}

impl<'a> Audit<'a> {
    fn report(&mut self, severity: Severity, text: String) {
        // The other views follow a playlist as far as they can, and say where they cannot.
        if matches!(self.options.view, View::Files | View::Versions) {
            self.nodes.report(self.dcp.root, severity, format!("{}: {text}", self.place));
        }
    }

    fn hold_to_id(&mut self, asset: &Asset, own: Uuid) {
        if own != asset.id {
            let (name, own, mapped) = (asset.name(), urn(own), urn(asset.id));
            self.report(
                Severity::Error,
                format!("{name} has the Id {own}, and the asset map calls it {mapped}"),
            );
        }
    }

    fn playlist(&mut self, own: &'a Asset, playlist: &'a Playlist) {
        self.hold_to_id(own, playlist.id);
        match self.dcp.packing_list_of(own) {
            None => self.report_unlisted(&format!("the playlist {}", own.name())),
            Some((list, _))
                if playlist.is_encrypted()
                    && matches!(list.signature(), Some(Signature::Unsigned)) =>
            {
                let text = format!(
                    "{} is not signed, which a server may require of an encrypted package",
                    list.name()
                );
                self.report(Severity::Warning, text);
            }
            Some(_) => {}
        }
        if playlist.clips().next().is_none() {
            self.report(Severity::Error, format!("the playlist {} plays nothing", own.name()));
        }
        for reel in playlist.uneven_reels() {
            self.report(
                Severity::Warning,
                format!("the picture and sound of reel {reel} in {} differ in length", own.name()),
            );
        }
        for (reel, track, clip) in playlist.placed_clips() {
            let user = format!("{} of reel {reel} in {}", track.label, own.name());
            if let Some(fault) = clip
                .fault
                .as_deref()
                .or(clip.contradiction().filter(|_| track.kind != TrackKind::Data))
            {
                self.report(Severity::Error, format!("{user}: {fault}"));
            }
            let own_copy = self.library.own(clip.asset, self.dcp).map(|it| (self.dcp, it));
            let Some((dcp, asset)) =
                own_copy.or_else(|| self.library.played(self.nodes, clip, self.dcp))
            else {
                continue;
            };
            if !self.played.contains_key(&asset.id) {
                self.first_use(dcp, asset, &user);
            }
            self.claim(own, clip, asset, own_copy.is_some());
            let is_segment = playlist.reels[reel - 1].is_segment;
            let needed = Use::of(clip, track.kind, is_segment, user);
            self.played.entry(asset.id).and_modify(|played| played.uses.push(needed));
        }
    }

    fn report_unlisted(&mut self, what: &str) {
        // If a packing list cannot be read, that is reported, and may be the whole reason.
        if self.dcp.packing_lists.len()
            >= self.dcp.assets.iter().filter(|it| it.is_packing_list).count().max(1)
        {
            self.report(Severity::Error, format!("{what} is in no packing list"));
        }
    }

    fn first_use(&mut self, dcp: &Dcp, asset: &Asset, user: &str) {
        let (name, is_own) = (asset.name(), std::ptr::eq(dcp, self.dcp));
        // A supplement's map may name what its original's packing list has.
        let best = self.library.find(self.nodes, asset.id, None, self.dcp);
        if best.is_none_or(|(_, best)| best.listing.is_none()) && asset.listing.is_none() {
            self.report_unlisted(&format!("{name}, the {user},"));
        }
        for (path, resource) in self.library.resources(self.nodes, (dcp, asset)) {
            if is_own && resource.is_none_or(|it| it.listing.is_none()) {
                self.report_unlisted(&format!("{path}, which the subtitles {name} use,"));
            } else if resource.is_some_and(|it| {
                it.is_whole(self.nodes)
                    && self.nodes.content(it.node).is_some_and(|it| it.len() == 0)
            }) {
                self.report(
                    Severity::Error,
                    format!("{path}, which the subtitles {name} use, is empty"),
                );
            }
        }
        self.played.insert(asset.id, Played::new(self.nodes, dcp, asset));
    }

    /// Puts a playlist's hash of an asset on it, to be checked in the same pass as the packing list's.
    fn claim(&mut self, playlist: &Asset, clip: &'a Clip, asset: &Asset, is_own: bool) {
        let Some((listing, hash)) = clip.listing().zip(clip.hash.as_deref()) else { return };
        if !self.claimed.insert((playlist.id, asset.id, hash)) {
            return;
        }
        let (origin, name) = (format!("playlist {}", playlist.name()), asset.name());
        let wanted = match listing.digest() {
            Ok(wanted) => wanted,
            Err(why) => {
                return self.report(Severity::Suspicion, format!("{origin}, of {name}: {why}"));
            }
        };
        let listed = asset.listing.as_ref().and_then(|(_, listing)| listing.digest().ok());
        match listed.filter(|it| !is_own && it.algorithm() == wanted.algorithm()) {
            // The other package's file is not at fault, and is held to its own packing list.
            Some(listed) if listed != wanted => {
                let text =
                    format!("{origin} has another hash for {name} than the package that holds it");
                self.report(Severity::Error, text);
            }
            Some(_) => {}
            None => {
                let notes = Notes { claims: listing.claims(&origin.into()), facts: Vec::new() };
                let target = self.nodes.follow(asset.node).filter(|&it| it != asset.node);
                for node in [asset.node].into_iter().chain(target) {
                    self.nodes.add_notes(node, notes.clone());
                }
            }
        }
    }

    /// What it plays, fonts and images included, of which no source has all.
    fn needs(&self, playlist: &Playlist) -> Vec<Need> {
        let (nodes, mut needs, mut seen) = (&*self.nodes, Vec::new(), HashSet::new());
        for (reel, track, clip) in playlist.placed_clips() {
            if !seen.insert((clip.asset, reel, &track.label)) {
                continue;
            }
            let mut need = |id, is_mapped| {
                needs.push(Need { id, reel, track: track.label.clone(), is_mapped })
            };
            match self.library.played(nodes, clip, self.dcp) {
                None => need(urn(clip.asset), false),
                Some((_, asset)) if asset.lacks_bytes(nodes) => need(urn(clip.asset), true),
                Some(held) => {
                    for (path, resource) in self.library.resources(nodes, held) {
                        if resource.is_none_or(|it| it.lacks_bytes(nodes)) {
                            need(resource.map_or(path, |it| urn(it.id)), true);
                        }
                    }
                }
            }
        }
        needs
    }

    fn describe(&mut self, own: &Asset, playlist: &Playlist) {
        let needs = self.needs(playlist);
        let played =
            playlist.clips().filter_map(|clip| self.library.played(self.nodes, clip, self.dcp));
        let borrowed =
            played.filter(|(dcp, _)| dcp.root != self.dcp.root).map(|it| it.1.node).collect();
        let (length, signature) = (playlist.length(), own.signature());
        let composition = Composition {
            id: urn(playlist.id),
            title: playlist.title.clone(),
            frames: length.map(|(frames, _)| frames),
            edit_rate: length.map(|(_, rate)| rate.to_string()),
            length: length.map(|(frames, rate)| rate.label(frames)),
            is_encrypted: playlist.is_encrypted(),
            signature: signature.map_or("uncheckable", Signature::name),
            signer: signature.and_then(|it| it.signer()),
            needs,
            borrowed,
        };
        let (title, needs) = (playlist.name(), &composition.needs);
        let foreign = needs.iter().filter(|need| !need.is_mapped).count();
        let text = match foreign {
            0 => format!("\"{title}\" lacks {} of its assets", needs.len()),
            _ => format!("\"{title}\" needs another package for {foreign} of its tracks"),
        };
        if self.options.needs_complete && !needs.is_empty() {
            self.report(Severity::Error, text);
        } else if foreign > 0 && self.options.view == View::Files {
            self.report(Severity::Warning, text);
        }
        self.nodes.packages[self.dcp.package].compositions.push(composition);
    }

    fn leave_inspections(mut self) {
        if !matches!(self.options.view, View::Files | View::Versions) {
            return;
        }
        // A package with no playlist at all is only a carrier of files.
        for asset in self
            .dcp
            .assets
            .iter()
            .filter(|it| it.is_track_file() && self.dcp.playlists().next().is_some())
        {
            self.played.entry(asset.id).or_insert_with(|| Played::new(self.nodes, self.dcp, asset));
        }
        for played in self.played.into_values().filter(Played::is_there) {
            self.nodes.inspections.push((self.dcp.root, Arc::new(played) as Arc<dyn Inspection>));
        }
    }
}

//! A version file (§4.3.5), with its components found by locator and confirmed by UMID (§5.4).

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use anyhow::{Context, Result, bail};

use super::{LEGACY_MEDIA, MEDIA};
use crate::format::mxf::{
    Component, Edit, Essence, Lane, Mxf, MxfCache, MxfPackage, Piece, Seconds, Track, TrackKind,
    Umid, Unserved,
};
use crate::tree::{NodeId, Nodes, Resolver, Spelling};

pub(crate) struct Version {
    pub file: NodeId,
    pub(super) mxf: Rc<Mxf>,
    /// Each component that it uses, in order of first use.
    pub(super) sources: Vec<Source>,
    places: HashMap<Umid, usize>,
}

pub(super) struct Source {
    pub umid: Umid,
    /// Where its locator says it is, from the version file's folder.
    pub locator: Option<Vec<u8>>,
    pub file: Option<NodeId>,
}

impl Source {
    pub fn name(&self) -> String {
        self.locator.as_ref().map_or(self.umid.to_string(), |path| {
            format!("{} ({})", String::from_utf8_lossy(path), self.umid)
        })
    }
}

impl Version {
    pub fn open(nodes: &Nodes, cache: &mut MxfCache, file: NodeId) -> Result<Self> {
        let mxf = cache.file(nodes, file)?;
        let material = mxf.metadata.material().context("it has no material package")?;
        let folder = nodes.parent(file).unwrap_or(file);
        let mut finder = Finder {
            nodes,
            cache,
            file,
            folder,
            resolver: Resolver::new(nodes, folder, []),
            media: None,
        };
        let (mut sources, mut places) = (Vec::new(), HashMap::new());
        for component in material.tracks.iter().flat_map(|track| &track.components) {
            if let &Component::Clip { package: umid, .. } = component
                && umid != Umid::default()
                && let Entry::Vacant(place) = places.entry(umid)
            {
                place.insert(sources.len());
                let locators = mxf.metadata.package(umid).map_or(&[][..], |it| &it.locators);
                let locator = locators.first().map(|it| Spelling::uri(it).path());
                sources.push(Source { umid, locator, file: finder.find(umid, locators) });
            }
        }
        Ok(Self { file, mxf, sources, places })
    }

    pub(super) fn material(&self) -> &MxfPackage {
        self.mxf.metadata.material().expect("opening found a material package")
    }

    /// Its tracks in order of precedence, which their numbers give within each kind.
    pub(super) fn tracks(&self) -> Vec<&Track> {
        let mut tracks: Vec<_> = self.material().tracks.iter().collect();
        tracks.sort_by_key(|track| (track.kind, track.number == 0, track.number));
        tracks
    }

    /// The files that it plays, as far as they were found.
    pub fn components(&self) -> impl Iterator<Item = NodeId> {
        self.sources.iter().filter_map(|source| source.file)
    }

    pub(super) fn source(&self, umid: Umid) -> Option<&Source> {
        Some(&self.sources[*self.places.get(&umid)?])
    }

    pub fn edit(&self, nodes: &Nodes, cache: &mut MxfCache) -> Result<Edit> {
        let mut lanes = Vec::new();
        for track in self.tracks().into_iter().filter(|track| track.kind != TrackKind::Data) {
            let mut lane = Lane::new(track.kind, None);
            for component in &track.components {
                lane.push(self.piece(nodes, cache, track, component)?);
            }
            lanes.push(lane);
        }
        let data = self.tracks().into_iter().filter(|track| track.kind == TrackKind::Data);
        let left_out =
            data.map(|it| format!("its data track {} has no place in a movie", it.id)).collect();
        let (title, timecode) = (nodes.location(self.file), self.material().timecode);
        Ok(Edit { title, timecode, lanes, reels: Vec::new(), left_out })
    }

    fn piece(
        &self,
        nodes: &Nodes,
        cache: &mut MxfCache,
        track: &Track,
        component: &Component,
    ) -> Result<Piece> {
        let time = |units| track.rate.time(units);
        match *component {
            Component::Filler(duration) => Ok(Piece::Gap(time(duration))),
            Component::Clip { package, track: id, start, duration: Some(duration) } => {
                let (start, duration) = (time(start), time(duration));
                // A clip of nothing ends the chain of sources, and plays as filler does.
                let Some(source) = self.source(package) else { return Ok(Piece::Gap(duration)) };
                Ok(match self.locate(nodes, cache, source, id, start) {
                    Ok((essence, start)) => Piece::Clip { essence, start, duration, repeats: 1 },
                    Err(why) => Piece::Unavailable(duration, why.of(&source.name())),
                })
            }
            Component::Clip { .. } => bail!("track {} has a clip of unknown duration", track.id),
            Component::Unknown => {
                bail!("track {} has a component that is no valid clip or filler", track.id)
            }
        }
    }

    /// The essence of a source's track, and where in it a time on that track is.
    fn locate(
        &self,
        nodes: &Nodes,
        cache: &mut MxfCache,
        source: &Source,
        id: u32,
        time: Seconds,
    ) -> Result<(Rc<Essence>, Seconds), Unserved> {
        let file = source.file.context("no file in the bundle has its UMID")?;
        let component = cache.file(nodes, file)?;
        let package = component.metadata.package(source.umid).context("it has no such package")?;
        let track = package.track(id).with_context(|| format!("it has no track {id}"))?;
        // Trims are stored as the source track's Origin, and the version's own copy of it holds.
        let copy = self.mxf.metadata.package(source.umid).and_then(|copy| copy.track(id));
        let start = copy
            .unwrap_or(track)
            .stored_time(time)
            .context("it is entered before its first frame")?;
        Ok((cache.essence(file, &component, package, track)?, start))
    }
}

/// Finds the components of one version file.
struct Finder<'a> {
    nodes: &'a Nodes,
    cache: &'a mut MxfCache,
    file: NodeId,
    folder: NodeId,
    resolver: Resolver,
    /// The components in the media folders, which are all opened only if some locator is stale.
    media: Option<HashMap<Umid, NodeId>>,
}

impl Finder<'_> {
    fn find(&mut self, umid: Umid, locators: &[String]) -> Option<NodeId> {
        let Self { nodes, cache, resolver, .. } = self;
        let located = locators
            .iter()
            .filter_map(|it| nodes.follow(resolver.find(nodes, &Spelling::uri(it))?));
        let holds = |&node: &NodeId| {
            let is_stored =
                |mxf: Rc<Mxf>| mxf.metadata.package(umid).is_some_and(MxfPackage::is_stored);
            cache.file(nodes, node).is_ok_and(is_stored)
        };
        located.chain([self.file]).find(holds).or_else(|| {
            self.media.get_or_insert_with(|| search(nodes, cache, self.folder)).get(&umid).copied()
        })
    }
}

/// The UMID of every component in the media folders.
fn search(nodes: &Nodes, cache: &mut MxfCache, folder: NodeId) -> HashMap<Umid, NodeId> {
    let media =
        [MEDIA, LEGACY_MEDIA].into_iter().filter_map(|name| nodes.child_named(folder, name));
    let files =
        media.flat_map(|media| nodes.subtree(media)).filter(|&node| nodes.file(node).is_some());
    let mut found = HashMap::new();
    for node in files {
        for package in cache.file(nodes, node).iter().flat_map(|mxf| mxf.metadata.stored()) {
            found.entry(package.umid).or_insert(node);
        }
    }
    found
}

//! A version file (§4.3.5), with its components found by locator and confirmed by UMID (§5.4).

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail};

use super::{LEGACY_MEDIA, MEDIA};
use crate::format::mxf::{
    Component, Edit, Lane, Mxf, MxfCache, MxfPackage, Piece, Track, TrackKind, Umid, Unserved,
};
use crate::tree::{NodeId, Nodes, Resolver, Spelling};

pub(crate) struct Version {
    pub file: NodeId,
    pub(super) mxf: Rc<Mxf>,
    /// Each component that it uses, in order of first use.
    pub(super) sources: Vec<Source>,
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
        let mut resolver = Resolver::new(nodes, folder, []);
        let mut by_umid: Option<HashMap<Umid, NodeId>> = None;
        let (mut sources, mut seen) = (Vec::new(), std::collections::HashSet::new());
        for component in material.tracks.iter().flat_map(|track| &track.components) {
            let &Component::Clip { package: umid, .. } = component else { continue };
            if umid == Umid::default() || !seen.insert(umid) {
                continue;
            }
            let locators = mxf.metadata.package(umid).map_or(&[][..], |package| &package.locators);
            let mut holds = |&node: &NodeId| {
                cache
                    .file(nodes, node)
                    .is_ok_and(|it| it.metadata.stored().any(|it| it.umid == umid))
            };
            let located = locators
                .iter()
                .filter_map(|locator| nodes.follow(resolver.find(nodes, &Spelling::uri(locator))?));
            let found = located.chain([file]).find(&mut holds);
            let found = found.or_else(|| {
                by_umid.get_or_insert_with(|| search(nodes, cache, folder)).get(&umid).copied()
            });
            sources.push(Source {
                umid,
                locator: locators.first().map(|it| Spelling::uri(it).path()),
                file: found,
            });
        }
        Ok(Self { file, mxf, sources })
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

    pub(super) fn source(&self, umid: Umid) -> Option<&Source> {
        self.sources.iter().find(|source| source.umid == umid)
    }

    pub fn edit(&self, nodes: &Nodes, cache: &mut MxfCache) -> Result<Edit> {
        let mut lanes = Vec::new();
        for track in self.tracks().into_iter().filter(|track| track.kind != TrackKind::Data) {
            let mut lane = Lane { kind: track.kind, pieces: Vec::new() };
            for component in &track.components {
                lane.push(match *component {
                    Component::Filler(duration) => Piece::Gap(track.rate.time(duration)),
                    Component::Clip { package, track: id, start, duration: Some(duration) } => {
                        let (start, duration) = (track.rate.time(start), track.rate.time(duration));
                        // A clip of nothing ends the chain of sources, and plays as filler does.
                        self.source(package).map_or(Piece::Gap(duration), |source| {
                            self.clip(nodes, cache, source, id, [start, duration]).unwrap_or_else(
                                |why| {
                                    Piece::Unavailable(
                                        duration,
                                        Unserved {
                                            reason: format!("{}: {}", source.name(), why.reason),
                                            ..why
                                        },
                                    )
                                },
                            )
                        })
                    }
                    Component::Clip { .. } => {
                        bail!("track {} has a clip of unknown duration", track.id)
                    }
                    Component::Unknown => bail!(
                        "track {} has a component that is neither a clip nor filler",
                        track.id
                    ),
                });
            }
            lanes.push(lane);
        }
        Ok(Edit { title: nodes.location(self.file), timecode: self.material().timecode, lanes })
    }

    fn clip(
        &self,
        nodes: &Nodes,
        cache: &mut MxfCache,
        source: &Source,
        id: u32,
        [start, duration]: [crate::format::mxf::Seconds; 2],
    ) -> Result<Piece, Unserved> {
        let file = source.file.context("no file in the bundle has its UMID")?;
        let component = cache.file(nodes, file)?;
        let track_in =
            |package: &'_ MxfPackage| package.tracks.iter().position(|track| track.id == id);
        let package = component.metadata.package(source.umid).context("it has no such package")?;
        let track =
            &package.tracks[track_in(package).ok_or_else(|| anyhow!("it has no track {id}"))?];
        // Trims are stored as the source track's Origin, and the version's own copy of it holds.
        let copy = self
            .mxf
            .metadata
            .package(source.umid)
            .and_then(|copy| Some(&copy.tracks[track_in(copy)?]))
            .unwrap_or(track);
        let start = start.plus(copy.rate.time(copy.origin));
        Ok(Piece::Clip {
            essence: cache.essence(file, &component, package, track)?,
            start,
            duration,
            repeats: 1,
        })
    }
}

/// The UMID of every component in the media folders.
fn search(nodes: &Nodes, cache: &mut MxfCache, folder: NodeId) -> HashMap<Umid, NodeId> {
    let media =
        [MEDIA, LEGACY_MEDIA].into_iter().filter_map(|name| nodes.child_named(folder, name));
    let mut found = HashMap::new();
    for node in
        media.flat_map(|media| nodes.subtree(media)).filter(|&node| nodes.file(node).is_some())
    {
        for package in cache.file(nodes, node).iter().flat_map(|mxf| mxf.metadata.stored()) {
            found.entry(package.umid).or_insert(node);
        }
    }
    found
}

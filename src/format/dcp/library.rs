//! The assets of all the packages at hand, among which a playlist's are looked for.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use uuid::Uuid;

use super::{Asset, Clip, Dcp, Playlist};
use crate::digest::Digest;
use crate::format::xml::{self, Xml, urn};
use crate::format::xmldsig::Signature;
use crate::storage::Content;
use crate::tree::{NodeId, Nodes, Resolver, Spelling};

/// An asset, and the package that has it.
pub(super) type Held<'a> = (&'a Dcp, &'a Asset);

pub(crate) struct Library<'a> {
    packages: &'a [Dcp],
    by_id: HashMap<Uuid, Vec<Held<'a>>>,
    by_node: HashMap<NodeId, &'a Asset>,
    /// By their package's root, and their path in it.
    by_path: HashMap<(NodeId, &'a [u8]), &'a Asset>,
}

impl<'a> Library<'a> {
    pub(super) fn new(packages: &'a [Dcp]) -> Self {
        let (by_id, by_node, by_path) = Default::default();
        let mut library = Self { packages, by_id, by_node, by_path };
        for (dcp, asset) in
            packages.iter().flat_map(|dcp| dcp.assets.iter().map(move |it| (dcp, it)))
        {
            library.by_id.entry(asset.id).or_default().push((dcp, asset));
            library.by_node.insert(asset.node, asset);
            library.by_path.insert((dcp.root, &asset.path), asset);
        }
        library
    }

    /// Each distinct playlist, from its best copy. One that cannot be had is reported on `folder`,
    /// as are two that share an Id.
    pub(super) fn playlists(
        &self,
        nodes: &mut Nodes,
        folder: NodeId,
    ) -> Vec<(&'a Playlist, Held<'a>)> {
        let (mut all, mut seen) = (Vec::new(), HashMap::<Uuid, Vec<Digest>>::new());
        for (dcp, asset) in
            self.packages.iter().flat_map(|dcp| dcp.assets.iter().map(move |it| (dcp, it)))
        {
            let is_sound = |it: &Held<'_>| it.1.document.as_ref().is_some_and(|it| it.is_intact);
            let has_sound_copy = || self.copies(asset.id).any(|it| is_sound(&it));
            let place = || format!("{}/{}", nodes.location(dcp.root), asset.name());
            let Some(document) = &asset.document else {
                let media_type = asset.media_type();
                let is_xml = media_type.contains("xml") && !media_type.contains("subtitle");
                if is_xml && !asset.is_whole(nodes) && !has_sound_copy() {
                    nodes.error(
                        folder,
                        format!("{}: it may be a playlist, and is missing", place()),
                    );
                }
                continue;
            };
            let Some(playlist) = &document.playlist else { continue };
            if !document.is_intact && has_sound_copy() {
                nodes.warn(folder, format!("{}: it fails its hash; another copy is used", place()));
                continue;
            }
            let others = seen.entry(asset.id).or_default();
            if others.contains(&document.digest) {
                nodes.warn(folder, format!("{}: the playlist is there twice, and only the better copy of each file is used", place()));
                continue;
            }
            if !others.is_empty() {
                nodes.warn(
                    folder,
                    format!(
                        "{}: another playlist has its Id, {}; both are shown",
                        place(),
                        urn(asset.id)
                    ),
                );
            }
            others.push(document.digest);
            // Of copies of one package, the one that lacks least.
            let is_same = |it: &Held<'_>| {
                it.1.document.as_ref().is_some_and(|it| it.digest == document.digest)
            };
            let lacks = |(dcp, _): &Held<'_>| {
                dcp.assets
                    .iter()
                    .filter(|it| {
                        !it.is_whole(nodes) || matches!(it.signature(), Some(Signature::Invalid(_)))
                    })
                    .count()
            };
            all.extend(
                self.copies(asset.id).filter(is_same).min_by_key(lacks).map(|it| (playlist, it)),
            );
        }
        all
    }

    fn copies(&self, id: Uuid) -> impl Iterator<Item = Held<'a>> {
        self.by_id.get(&id).into_iter().flatten().copied()
    }

    /// A package's own entry for an asset.
    pub(super) fn own(&self, id: Uuid, home: &Dcp) -> Option<&'a Asset> {
        self.copies(id).find(|(dcp, _)| std::ptr::eq(*dcp, home)).map(|it| it.1)
    }

    /// The best copy of an asset: one that is whole, that has the hash `wanted`, and from `home`.
    pub(super) fn find(
        &self,
        nodes: &Nodes,
        id: Uuid,
        wanted: Option<Digest>,
        home: &Dcp,
    ) -> Option<Held<'a>> {
        self.copies(id).min_by_key(|(dcp, asset)| {
            let listed = asset.listing.as_ref().and_then(|(_, listing)| listing.digest().ok());
            let differs = wanted.is_some() && listed != wanted;
            let has_gaps = nodes.content(asset.node).is_none_or(Content::has_gaps);
            (!asset.is_whole(nodes), has_gaps, differs, listed.is_none(), dcp.root != home.root)
        })
    }

    /// The best copy of what a clip plays.
    pub(super) fn played(&self, nodes: &Nodes, clip: &Clip, home: &Dcp) -> Option<Held<'a>> {
        self.find(nodes, clip.asset, clip.listing().and_then(|it| it.digest().ok()), home)
    }

    /// The images and fonts that an Interop subtitle file names, each with its asset if there is one.
    pub(super) fn resources(
        &self,
        nodes: &Nodes,
        (dcp, subtitle): Held<'_>,
    ) -> Vec<(String, Option<&'a Asset>)> {
        let content = nodes.content(subtitle.node).filter(|_| !subtitle.is_track_file());
        let folder = nodes.parent(subtitle.node).unwrap_or(dcp.root);
        let mut resolver = Resolver::new(nodes, folder, []);
        let find = |path: String| {
            let spelling = Spelling::uri(&path);
            let present = resolver.find(nodes, &spelling).and_then(|node| self.by_node.get(&node));
            let asset = present.copied().or_else(|| self.beside(dcp, subtitle, &spelling.path()));
            (path, asset)
        };
        let (paths, mut seen) = (content.map(subtitle_paths).unwrap_or_default(), HashSet::new());
        paths.into_iter().filter(|path| seen.insert(path.clone())).map(find).collect()
    }

    /// The asset at a path that counts from another's folder.
    fn beside(&self, dcp: &Dcp, other: &Asset, relative: &[u8]) -> Option<&'a Asset> {
        let is_slash = |&byte: &u8| byte == b'/';
        let mut names: Vec<_> = other.path.split(is_slash).collect();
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
        // What one that breaks off names up to there is kept. Its track's inspection reports it.
        let _ = xml::parse(content, |xml| collect(xml, &mut paths));
    }
    paths
}

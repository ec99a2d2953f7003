//! Describes a bundle's versions, and holds the bundle to the rules of §4.3. It reads MXF headers,
//! which mounting does not.

use std::collections::HashSet;

use super::{Bundle, LEGACY_MEDIA, MEDIA, SHIM, Version};
use crate::format::mxf::{Component, Mxf, MxfCache, Track, TrackKind, Umid};
use crate::format::xml::parse_uuid;
use crate::tree::{Body, Mark, NodeId, Nodes, Package};

pub(crate) fn audit(nodes: &mut Nodes, cache: &mut MxfCache, bundle: &Bundle) {
    let (root, package) = (bundle.root, nodes.packages[bundle.package].clone());
    let media = [MEDIA, LEGACY_MEDIA].map(|name| nodes.child_named(root, name));
    let version_files = bundle.version_files(nodes);
    let mut audit = Audit { nodes, cache, bundle, package, media, used: HashSet::new() };
    version_files.iter().for_each(|&file| audit.version(file));
    let version_files: HashSet<_> = version_files.into_iter().collect();
    for node in audit.nodes.subtree(root).split_off(1) {
        audit.member(node, version_files.contains(&node));
    }
    if version_files.is_empty() {
        audit.breach("there is no version file (§4.3.3)");
    }
    if audit.nodes.child_named(root, SHIM).is_none() {
        audit.breach("there is no shim.xml (§4.3.12)");
    }
    nodes.packages[bundle.package] = audit.package;
}

struct Audit<'a> {
    nodes: &'a mut Nodes,
    cache: &'a mut MxfCache,
    bundle: &'a Bundle,
    package: Package,
    media: [Option<NodeId>; 2],
    /// The components that some version plays.
    used: HashSet<NodeId>,
}

impl Audit<'_> {
    fn breach(&mut self, text: &str) {
        let root = self.bundle.root;
        self.nodes.warn(root, format!("{}: breach of AS-02: {text}", self.nodes.location(root)));
    }

    fn breaches_by(&mut self, file: NodeId, texts: impl IntoIterator<Item = impl AsRef<str>>) {
        for text in texts {
            self.breach(&format!(
                "{} {}",
                self.nodes.relative(self.bundle.root, file),
                text.as_ref()
            ));
        }
    }

    fn version(&mut self, file: NodeId) {
        let (root, place) = (self.bundle.root, self.nodes.location(file));
        let version = match Version::open(self.nodes, self.cache, file) {
            Ok(version) => version,
            Err(cause) => return self.nodes.error(root, format!("{place}: {cause:#}")),
        };
        describe_version(self.nodes, &version, &mut self.package);
        self.used.extend(version.sources.iter().filter_map(|source| source.file));
        for name in version.sources.iter().filter(|it| it.file.is_none()).map(|it| it.name()) {
            self.nodes.error(
                root,
                format!("{place} uses {name}, and no file in the bundle has that UMID"),
            );
        }
        let breaches: Vec<_> = version_breaches(self.nodes, root, &version).collect();
        self.breaches_by(file, breaches);
        self.breaches_by(file, id_breach(self.bundle, file, &version.mxf));
    }

    /// Any file, folder or symlink in the bundle.
    fn member(&mut self, node: NodeId, is_version: bool) {
        if matches!(self.nodes.body(node), Body::Link(_)) {
            self.breaches_by(node, ["is a symlink (§4.3.7)"]);
        }
        if self.nodes.file(node).is_none() {
            return;
        }
        let entry = self.bundle.entry(node);
        if entry.is_none()
            && !self.nodes.is(node, Mark::Index)
            && !self.nodes.is(node, Mark::Ignored)
        {
            self.breaches_by(node, ["is not in the manifest (§4.3.11)"]);
        }
        let is_in_media = self.nodes.ancestry(node).any(|above| self.media.contains(&Some(above)));
        let is_component = entry.map_or(is_in_media, |entry| entry.role == "essencecomponent");
        if !is_version && (is_component || self.used.contains(&node)) {
            self.breaches_by(
                node,
                (!is_in_media).then_some("is a component outside the media folder (§4.3.7)"),
            );
            self.component(node);
        }
    }

    fn component(&mut self, file: NodeId) {
        match self.cache.file(self.nodes, file) {
            Ok(mxf) => self.breaches_by(
                file,
                component_breaches(&mxf).chain(id_breach(self.bundle, file, &mxf)),
            ),
            Err(cause) => {
                self.breaches_by(file, [format!("is not a readable component (§4.3.4): {cause:#}")])
            }
        }
        if !self.used.contains(&file) {
            self.package
                .describe("unreferenced component", self.nodes.relative(self.bundle.root, file));
        }
    }
}

pub(super) fn describe_version(nodes: &Nodes, version: &Version, package: &mut Package) {
    let (material, name) = (version.material(), nodes.name_text(version.file));
    let title = material.name.as_ref().map_or(String::new(), |title| format!(" \"{title}\""));
    let timecode = material.timecode.map_or(String::new(), |it| format!(", timecode {it}"));
    let (pattern, umid) = (version.mxf.pattern(), material.umid);
    package.describe("version", format!("{name}{title}: {pattern}{timecode}, {umid}"));
    for alike in version.tracks().chunk_by(|a, b| a.kind == b.kind) {
        for (nth, track) in (1..).zip(alike) {
            package.describe(
                "track",
                format!("{name} {}", describe_track(nodes, version, track, nth)),
            );
        }
    }
    // bmx always does both of these, and is the one writer whose bundles are public: no warning.
    if version.mxf.metadata.primary.is_none() {
        package.describe("remark", format!("{name} names no primary package (§4.3.5)"));
    }
    let numbers: HashSet<_> = material.tracks.iter().map(|track| track.number).collect();
    if numbers.len() < material.tracks.len() || numbers.contains(&0) {
        package.describe(
            "remark",
            format!("{name} has track numbers that are zero or repeat (§4.3.5)"),
        );
    }
}

fn describe_track(nodes: &Nodes, version: &Version, track: &Track, nth: usize) -> String {
    let kind = match track.kind {
        TrackKind::Picture => "picture",
        TrackKind::Sound => "sound",
        TrackKind::Data => "data",
    };
    let (folder, mut seen) = (nodes.parent(version.file).unwrap_or(version.file), HashSet::new());
    let source = |component: &Component| match *component {
        Component::Clip { package, .. } if seen.insert(package) => version.source(package),
        _ => None,
    };
    let sources = track.components.iter().filter_map(source);
    let names: Vec<_> =
        sources.map(|it| it.file.map_or(it.name(), |file| nodes.relative(folder, file))).collect();
    let duration = track.duration().map_or("unknown".into(), |units| units.to_string());
    format!("{kind} {nth}: duration {duration} at {}, from {}", track.rate, names.join(", "))
}

fn version_breaches(
    nodes: &Nodes,
    root: NodeId,
    version: &Version,
) -> impl Iterator<Item = String> {
    let (mxf, pattern) = (&version.mxf, version.mxf.pattern());
    let materials = mxf.metadata.packages.iter().filter(|package| package.is_material).count();
    let misplaced = version.sources.iter().filter(|source| {
        source.file.is_some_and(|file| {
            source.locator.as_ref().is_none_or(|path| *path != nodes.path(root, file))
        })
    });
    let stale: Vec<_> = misplaced
        .map(|source| {
            format!("has a locator that does not lead to its component (§5.4): {}", source.name())
        })
        .collect();
    [
        (nodes.parent(version.file) != Some(root))
            .then(|| "is a version file outside the root folder (§4.3.7)".into()),
        (materials > 1).then(|| format!("has {materials} material packages (§4.3.5)")),
        mxf.has_essence().then(|| "is a version file that holds essence (§4.3.5)".into()),
        (!["OP1b", "OP2a", "OP2b", "OP3a", "OP3b"].contains(&&*pattern))
            .then(|| format!("is {pattern}, not OP1b, OP2b or OP3b (§4.3.5)")),
    ]
    .into_iter()
    .flatten()
    .chain(stale)
}

fn component_breaches(mxf: &Mxf) -> impl Iterator<Item = String> {
    let tracks = mxf.metadata.stored_tracks().count();
    let is_misfit = mxf.metadata.stored_tracks().any(|(_, track)| track.is_frame_wrapped_sound());
    [
        is_misfit.then(|| "has PCM sound that is not clip-wrapped (§4.3.4)".into()),
        (!mxf.is_finished()).then(|| "is not closed and complete (§4.3.4)".into()),
        (!mxf.has_index()).then(|| "has no index table (§4.3.4)".into()),
        (tracks != 1).then(|| format!("has {tracks} essence tracks, not one (§4.3.4)")),
        (mxf.pattern() != "OP1a").then(|| format!("is {}, not OP1a (§4.3.4)", mxf.pattern())),
        (mxf.alignment() > 1)
            .then(|| format!("has a KAG size of {}, not 1 (§4.3.4)", mxf.alignment())),
        (mxf.metadata.primary != mxf.metadata.identity())
            .then(|| "does not have its file package as its primary package (§4.3.4)".into()),
        (mxf.run_in > 0).then(|| "has run-in (§6.3)".into()),
    ]
    .into_iter()
    .flatten()
}

fn id_breach(bundle: &Bundle, file: NodeId, mxf: &Mxf) -> Option<String> {
    let (id, umid) = (&bundle.entry(file)?.id, mxf.metadata.identity()?);
    let as_umid = hex::decode(id.rsplit(':').next()?.replace('.', ""))
        .ok()
        .and_then(|bytes| bytes.try_into().ok())
        .map(Umid);
    let agrees = as_umid == Some(umid) || parse_uuid(id) == Some(umid.uuid());
    (!agrees).then(|| format!("has the FileID {id}, which is not its UMID {umid} (§9.2.1)"))
}

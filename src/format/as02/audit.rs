//! Describes a bundle's versions, and holds the bundle to the rules of §4.3. It reads MXF headers,
//! which mounting does not.

use std::collections::HashSet;

use super::{Bundle, LEGACY_MEDIA, MEDIA, SHIM, Version};
use crate::format::mxf::{Component, Mxf, MxfCache, TrackKind, Umid};
use crate::format::xml::parse_uuid;
use crate::tree::{Body, Mark, NodeId, Nodes, Package};

pub(crate) fn audit(nodes: &mut Nodes, cache: &mut MxfCache, bundle: &Bundle) {
    let root = bundle.root;
    let mut package = nodes.packages[bundle.package].clone();
    let (mut breaches, mut used) = (Vec::new(), HashSet::new());
    let version_files = bundle.version_files(nodes);
    for &file in &version_files {
        let name = nodes.relative(root, file);
        let version = match Version::open(nodes, cache, file) {
            Ok(version) => version,
            Err(cause) => {
                nodes.error(root, format!("{}: {cause:#}", nodes.location(file)));
                continue;
            }
        };
        describe_version(nodes, &version, &mut package);
        used.extend(version.sources.iter().filter_map(|source| source.file));
        for source in version.sources.iter().filter(|source| source.file.is_none()) {
            nodes.error(
                root,
                format!(
                    "{} uses {}, and no file in the bundle has that UMID",
                    nodes.location(file),
                    source.name()
                ),
            );
        }
        breaches.extend(
            version_breaches(nodes, root, &version).map(|breach| format!("{name} {breach}")),
        );
        breaches
            .extend(id_breach(bundle, file, &version.mxf).map(|breach| format!("{name} {breach}")));
    }
    let media = [MEDIA, LEGACY_MEDIA].map(|name| nodes.child_named(root, name));
    for node in nodes.subtree(root).split_off(1) {
        let name = nodes.relative(root, node);
        let is_listed = bundle.entry(node).is_some()
            || nodes.is(node, Mark::Index)
            || nodes.is(node, Mark::Ignored);
        let is_in_media = nodes.ancestry(node).any(|above| media.contains(&Some(above)));
        let is_component =
            bundle.entry(node).map_or(is_in_media, |entry| entry.role == "essencecomponent")
                || used.contains(&node);
        let mut own = Vec::new();
        if matches!(nodes.body(node), Body::Link(_)) {
            own.push("is a symlink (§4.3.7)".to_owned());
        }
        if !is_listed && nodes.file(node).is_some() {
            own.push("is not in the manifest (§4.3.11)".into());
        }
        if is_component && nodes.file(node).is_some() && !version_files.contains(&node) {
            own.extend(
                (!is_in_media).then(|| "is a component outside the media folder (§4.3.7)".into()),
            );
            match cache.file(nodes, node) {
                Ok(mxf) => {
                    own.extend(component_breaches(&mxf).chain(id_breach(bundle, node, &mxf)))
                }
                Err(cause) => own.push(format!("is not a readable component (§4.3.4): {cause:#}")),
            }
            package
                .describe("unreferenced component", (!used.contains(&node)).then(|| name.clone()));
        }
        breaches.extend(own.into_iter().map(|breach| format!("{name} {breach}")));
    }
    breaches.extend(version_files.is_empty().then(|| "there is no version file (§4.3.3)".into()));
    breaches.extend(
        nodes.child_named(root, SHIM).is_none().then(|| "there is no shim.xml (§4.3.12)".into()),
    );
    let place = nodes.location(root);
    breaches
        .into_iter()
        .for_each(|breach| nodes.warn(root, format!("{place}: breach of AS-02: {breach}")));
    nodes.packages[bundle.package] = package;
}

pub(super) fn describe_version(nodes: &Nodes, version: &Version, package: &mut Package) {
    let (material, name) = (version.material(), nodes.name_text(version.file));
    let title = material.name.as_ref().map_or(String::new(), |title| format!(" \"{title}\""));
    let timecode =
        material.timecode.map_or(String::new(), |timecode| format!(", timecode {timecode}"));
    package.describe(
        "version",
        format!("{name}{title}: {}{timecode}, {}", version.mxf.pattern(), material.umid),
    );
    let mut counts = [0; 3];
    for track in version.tracks() {
        let kind = match track.kind {
            TrackKind::Picture => "picture",
            TrackKind::Sound => "sound",
            TrackKind::Data => "data",
        };
        counts[track.kind as usize] += 1;
        let mut sources: Vec<_> = (track.components.iter())
            .filter_map(|it| {
                if let Component::Clip { package, .. } = it {
                    version.source(*package)
                } else {
                    None
                }
            })
            .map(|source| {
                source.file.map_or(source.name(), |file| {
                    nodes.relative(nodes.parent(version.file).unwrap_or(file), file)
                })
            })
            .collect();
        sources.dedup();
        let duration = track.duration().map_or("unknown".into(), |units| units.to_string());
        let nth = counts[track.kind as usize];
        package.describe(
            "track",
            format!(
                "{name} {kind} {nth}: duration {duration} at {}, from {}",
                track.rate,
                sources.join(", ")
            ),
        );
    }
    // bmx, the one writer whose bundles are public, always does both of these, so they are no warning.
    let numbers: HashSet<_> =
        material.tracks.iter().map(|track| track.number).filter(|&number| number > 0).collect();
    package.describe(
        "remark",
        version
            .mxf
            .metadata
            .primary
            .is_none()
            .then(|| format!("{name} names no primary package (§4.3.5)")),
    );
    package.describe(
        "remark",
        (numbers.len() < material.tracks.len())
            .then(|| format!("{name} has track numbers that are zero or repeat (§4.3.5)")),
    );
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
    let tracks: usize = mxf.metadata.stored().map(|package| package.tracks.len()).sum();
    [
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

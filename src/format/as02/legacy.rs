//! Legacy bundles (§7.1): version files side by side, with no manifest and one `media.dir`.

use super::audit::describe_version;
use super::simple::build_simple_bundle;
use super::{LEGACY_MEDIA, MANIFEST, Version};
use crate::format::mxf::{MxfCache, is_mxf};
use crate::tree::{NodeId, Nodes, Package, stem};

/// The legacy bundles in a folder, each described as a package.
pub(crate) fn find_legacy(
    nodes: &mut Nodes,
    cache: &mut MxfCache,
    folder: NodeId,
) -> Vec<(Version, usize)> {
    let has_media =
        nodes.child_named(folder, LEGACY_MEDIA).is_some_and(|media| nodes.is_folder(media));
    if !has_media || nodes.child_named(folder, MANIFEST).is_some() {
        return Vec::new();
    }
    let mut found = Vec::new();
    for file in nodes.list(folder) {
        if !nodes.file(file).is_some_and(is_mxf) {
            continue;
        }
        match Version::open(nodes, cache, file) {
            Ok(version) if version.mxf.has_essence() => {}
            Ok(version) => {
                let mut package = Package::new(folder, "as02");
                package.id = Some(version.material().umid.to_string());
                package.name = Some(String::from_utf8_lossy(stem(nodes.name(file))).into_owned());
                package.describe("layout", "legacy".to_owned());
                describe_version(nodes, &version, &mut package);
                nodes.packages.push(package);
                found.push((version, nodes.packages.len() - 1));
            }
            Err(cause) => nodes.error(folder, format!("{}: {cause:#}", nodes.location(file))),
        }
    }
    found
}

/// Gives each legacy bundle a folder of its own. What none of them uses stays where it is.
pub(crate) fn present_legacy(nodes: &mut Nodes, folder: NodeId, found: &[(Version, usize)]) {
    let roots: Vec<_> =
        found.iter().map(|(version, _)| build_simple_bundle(nodes, version, None)).collect();
    for ((version, package), root) in found.iter().zip(roots) {
        let name = stem(nodes.name(version.file)).to_vec();
        version
            .sources
            .iter()
            .filter_map(|source| source.file)
            .chain([version.file])
            .for_each(|used| nodes.detach(used));
        nodes.attach(folder, &name, root);
        nodes.packages[*package].node = root;
    }
    let media = nodes.child_named(folder, LEGACY_MEDIA).filter(|_| !found.is_empty());
    media
        .filter(|&media| nodes.subtree(media).iter().all(|&it| nodes.is_folder(it)))
        .into_iter()
        .for_each(|it| nodes.detach(it));
}

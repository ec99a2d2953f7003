//! The trees other than the default one, each built from it.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::explore::Explorer;
use super::{Options, View};
use crate::format::dcp::{self, Library};
use crate::format::mxf::{self, MxfCache};
use crate::format::{as02, axf};
use crate::tree::{Body, Mark, NodeId, Nodes, stem};

/// In a folder with more files than this, only those named like MXF files may have run-in.
const CROWD: usize = 256;

/// The root of the view that the options ask for. `files` is the root of the default one.
pub(super) fn build(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    match explorer.options.view {
        View::Files => Ok(files),
        View::Versions => versions(explorer, files),
        View::Essence => essence(explorer, files),
        View::Metadata => metadata(explorer, files),
    }
}

fn versions(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    let Explorer { nodes, options, progress, mut cache, dcps, bundles, legacy, archives, .. } =
        explorer;
    let root = nodes.create(Body::folder(), nodes.meta(files));
    let sets: Vec<_> = archives.iter().flat_map(|archives| &archives.sets).collect();
    for (set, name, meta) in &sets {
        let folder = if sets.len() > 1 || options.object_folders.is_some() {
            nodes.add(root, name, Body::folder(), meta.derived(true))
        } else {
            root
        };
        for (count, version) in (1..).zip(set.versions()) {
            let product = set.build(nodes, count, *meta);
            nodes.attach(folder, version.to_string().as_bytes(), product);
            let plain = Options { view: View::Files, ..options.clone() };
            Explorer::new(nodes, &plain, progress).explore(product, Vec::new())?;
        }
    }
    let add_bundle = |nodes: &mut Nodes, version: &as02::Version, bundle| {
        let name = stem(nodes.name(version.file)).to_vec();
        let simple = as02::build_simple_bundle(nodes, version, bundle);
        nodes.attach(root, &name, simple);
    };
    for bundle in &bundles {
        for file in bundle.version_files(nodes) {
            match as02::Version::open(nodes, &mut cache, file) {
                Ok(version) => add_bundle(nodes, &version, Some(bundle)),
                Err(cause) => fault(nodes, root, file, &cause),
            }
        }
    }
    legacy.iter().for_each(|version| add_bundle(nodes, version, None));
    let library = Library::new(nodes, &dcps);
    for entry in &library.playlists {
        let package = dcp::build_version(nodes, &library, entry);
        nodes.attach(root, entry.0.name().as_bytes(), package);
    }
    finished(
        nodes,
        root,
        "no AXF object, AS-02 version file or composition playlist, so they have no versions",
    )
}

fn fault(nodes: &mut Nodes, folder: NodeId, file: NodeId, cause: &anyhow::Error) {
    nodes.error(folder, format!("{}: {cause:#}", nodes.location(file)));
    nodes.mark(folder, Mark::Incomplete);
}

/// An empty view is an error, unless there are problems that say why it is empty.
fn finished(nodes: &Nodes, root: NodeId, lack: &str) -> Result<NodeId> {
    let is_explained = nodes.problems.iter().any(|problem| problem.severity.is_error());
    ensure!(!nodes.children(root).is_empty() || is_explained, "the sources hold {lack}");
    Ok(root)
}

/// Copies of the default tree's folders, made as they are needed.
struct Twins(HashMap<NodeId, NodeId>);

impl Twins {
    fn of(&mut self, nodes: &mut Nodes, folder: NodeId) -> NodeId {
        let lacking = nodes.ancestry(folder).take_while(|it| !self.0.contains_key(it));
        for original in lacking.collect::<Vec<_>>().into_iter().rev() {
            let (twin, name) = (nodes.duplicate(original), nodes.name(original).to_vec());
            if let Some(parent) = nodes.parent(original) {
                nodes.attach(self.0[&parent], &name, twin);
            }
            self.0.insert(original, twin);
        }
        self.0[&folder]
    }
}

/// A file that is named like an MXF file counts whatever it holds, so that damage is reported.
fn is_mxf(nodes: &Nodes, folder: NodeId, file: NodeId) -> bool {
    let name = nodes.name(file);
    let is_named = name.to_ascii_lowercase().ends_with(b".mxf") && !name.starts_with(b"._");
    // Looking for run-in reads 64 KiB, and a drive may hold a million frames of something else.
    let look = if nodes.children(folder).len() > CROWD { mxf::starts_as_mxf } else { mxf::is_mxf };
    nodes.content(file).is_some_and(|content| is_named || look(content))
}

fn essence(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    let Explorer { nodes, mut cache, dcps, .. } = explorer;
    let root = nodes.duplicate(files);
    let mut twins = Twins(HashMap::from([(files, root)]));
    for file in nodes.subtree(files) {
        let Some(parent) = nodes.parent(file).filter(|&folder| is_mxf(nodes, folder, file)) else {
            continue;
        };
        let (name, parent) = (stem(nodes.name(file)).to_vec(), twins.of(nodes, parent));
        match media_folder(nodes, &mut cache, file) {
            Ok(folder) => add_media(nodes, parent, &name, folder),
            Err(cause) => fault(nodes, parent, file, &cause),
        }
    }
    let library = Library::new(nodes, &dcps);
    for (playlist, home, asset) in &library.playlists {
        let parent = twins.of(nodes, home.root);
        match dcp::edit(nodes, &mut cache, &library, playlist, home) {
            Ok(edit) => {
                let folder = mxf::build_edit(nodes, &mut cache, &edit, nodes.meta(asset.node));
                add_media(nodes, parent, edit.title.as_bytes(), folder);
            }
            Err(cause) => fault(nodes, parent, asset.node, &cause),
        }
    }
    if twins.0.len() == 1 && nodes.problems.is_empty() {
        return finished(nodes, root, "no MXF file, so they have no essence to show");
    }
    Ok(root)
}

fn media_folder(nodes: &mut Nodes, cache: &mut MxfCache, file: NodeId) -> Result<NodeId> {
    let mxf = cache.file(nodes, file)?;
    if mxf.has_essence() || mxf.metadata.stored().next().is_some() {
        return Ok(mxf::build_track_file(nodes, cache, file, &mxf));
    }
    let edit = as02::Version::open(nodes, cache, file)?.edit(nodes, cache)?;
    Ok(mxf::build_edit(nodes, cache, &edit, nodes.meta(file)))
}

/// A folder with nothing in it is left out. Its problems then pass to the root.
fn add_media(nodes: &mut Nodes, parent: NodeId, name: &[u8], folder: NodeId) {
    if !nodes.children(folder).is_empty() {
        nodes.attach(parent, name, folder);
    } else if nodes.is(folder, Mark::Incomplete) {
        nodes.mark(parent, Mark::Incomplete);
    }
}

fn metadata(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    let Explorer { nodes, options, archives, .. } = explorer;
    let root = nodes.create(Body::folder(), nodes.meta(files));
    for archives in &archives {
        for (set, name, meta) in &archives.sets {
            let folder = axf::build_metadata(nodes, set, &archives.surveys, *meta);
            nodes.attach(root, name, folder);
        }
    }
    match *nodes.children(root) {
        [only] if options.object_folders.is_none() => Ok(only),
        _ => finished(nodes, root, "no AXF object, and only those have a metadata view"),
    }
}

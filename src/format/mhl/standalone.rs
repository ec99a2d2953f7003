//! Manifests outside a history: stand-alone, flattened and legacy ones, and collections (§5.5).

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{CHAIN, COLLECTION, ChainEntry, Generation, Reference, apply_standalone, read_chain};
use crate::format::xml;
use crate::storage::{Content, open_file};
use crate::tree::{Mark, NodeId, Nodes, Resolver, Spelling};

/// How many of a manifest's paths are tried in each folder, to find its scope.
const SAMPLE: usize = 32;

/// The files that vouch for the manifests beside them, and what they are called in messages. A
/// chain is among them since a history's manifest may be named by itself, or its folder renamed.
const INDEXES: [(&str, &str); 2] = [(COLLECTION, "collection"), (CHAIN, "chain")];

fn sample(generation: &Generation) -> Vec<&str> {
    let files: Vec<_> = generation.manifest.records.iter().filter(|it| !it.is_folder).collect();
    files.iter().step_by(files.len() / SAMPLE + 1).map(|record| &*record.path).collect()
}

fn found_exactly(nodes: &Nodes, folder: NodeId, paths: &[&str]) -> usize {
    let find =
        |path: &str| path.split('/').try_fold(folder, |at, name| nodes.child(at, name.as_bytes()));
    paths.iter().filter(|path| find(path).is_some()).count()
}

fn found_loosely(nodes: &Nodes, folder: NodeId, paths: &[&str]) -> usize {
    let mut resolver = Resolver::new(nodes, folder, []);
    paths.iter().filter(|path| resolver.find(nodes, &Spelling::literal(path)).is_some()).count()
}

/// The folder at or below `root` that a manifest is about, if any holds one of its files.
///
/// Camera cards often have the same file names, so the folder that the manifest is named after
/// (§6.3) comes first, then the one with most of the files, then the highest.
pub(crate) fn find_scope(nodes: &Nodes, root: NodeId, generation: &Generation) -> Option<NodeId> {
    let (paths, all) = (sample(generation), nodes.folders(root));
    let is_named = |&it: &NodeId| generation.name.contains(&format!("_{}_", nodes.name_text(it)));
    let named: Vec<_> = all.iter().copied().filter(is_named).collect();
    let best = |folders: &[NodeId], count: fn(&Nodes, NodeId, &[&str]) -> usize| {
        let scored = folders.iter().rev().map(|&folder| (count(nodes, folder, &paths), folder));
        scored.filter(|&(found, _)| found > 0).max_by_key(|&(found, _)| found)
    };
    // A loose search reads every name in the tree, so it comes last.
    let whole = || best(&all, found_exactly).filter(|&(found, _)| found == paths.len());
    let (_, folder) =
        best(&named, found_loosely).or_else(whole).or_else(|| best(&all, found_loosely))?;
    Some(folder)
}

/// Puts a manifest in doubt if it does not fit its entry or itself. Gives any lesser complaint.
fn examine(generation: &mut Generation, entry: Option<&Reference>, index: &str) -> Option<String> {
    generation.examine(entry, index).unwrap_or_else(|why| {
        generation.doubt = Some(why.into());
        None
    })
}

fn read_index(path: &Path) -> Result<Vec<ChainEntry>> {
    let parsed = xml::parse(&open_file(path)?, read_chain);
    Ok(parsed.with_context(|| path.display().to_string())?.value)
}

fn read_manifest(path: &Path, name: &OsStr) -> Result<Generation> {
    let parsed = Generation::read(&open_file(path)?, 1, &name.to_string_lossy());
    Ok(parsed.with_context(|| path.display().to_string())?.value)
}

/// Reads what the user named: a manifest, a collection file, or a folder that holds one.
pub(crate) fn load_given(path: &Path) -> Result<Vec<Generation>> {
    let path = if path.is_dir() { path.join(COLLECTION) } else { path.into() };
    let folder = Path::new(".").join(path.parent().unwrap_or(Path::new("")));
    if xml::sniff(&open_file(&path)?).as_deref() == Some("ascmhldirectory") {
        return load_collection(&path, &folder);
    }
    let mut generation = read_manifest(&path, path.file_name().unwrap_or_default())?;
    let index = INDEXES.into_iter().find(|(name, _)| folder.join(name).exists());
    let entries = index.map(|(name, _)| read_index(&folder.join(name))).transpose()?;
    let entry = entries.iter().flatten().find(|entry| entry.manifest.path == generation.name);
    examine(&mut generation, entry.map(|it| &it.manifest), index.map_or("", |(_, kind)| kind));
    Ok(vec![generation])
}

fn load_collection(path: &Path, folder: &Path) -> Result<Vec<Generation>> {
    let (entries, real_folder) = (read_index(path)?, folder.canonicalize()?);
    ensure!(!entries.is_empty(), "{}: the collection names no manifest", path.display());
    let load = |ChainEntry { manifest: entry, .. }: &ChainEntry| {
        let (name, place) = (&entry.path, path.display());
        let file = folder.join(name).canonicalize();
        let file = file.with_context(|| format!("{place}: its manifest {name} cannot be found"))?;
        ensure!(
            file.starts_with(&real_folder),
            "{place}: {name} is outside the collection's folder"
        );
        let mut generation = read_manifest(&file, name.as_ref())?;
        examine(&mut generation, Some(entry), "collection");
        Ok(generation)
    };
    entries.iter().map(load).collect()
}

/// Applies a manifest that lies among the files below `root`, and the rest of its collection.
pub(crate) fn apply_found(nodes: &mut Nodes, root: NodeId, file: NodeId, content: &Content) {
    let Some(folder) = nodes.parent(file) else { return };
    let index = INDEXES
        .iter()
        .find_map(|&(name, kind)| Some((nodes.child(folder, name.as_bytes())?, kind)));
    if let Some((index, kind)) = index.filter(|&(index, _)| !nodes.is(index, Mark::Index)) {
        apply_collection(nodes, root, folder, index, kind);
    }
    if !nodes.is(file, Mark::Index) {
        apply_loose(nodes, root, file, content, None);
    }
}

fn apply_collection(nodes: &mut Nodes, root: NodeId, folder: NodeId, index: NodeId, kind: &str) {
    nodes.mark(index, Mark::Index);
    let entries = match nodes.file(index).map(|content| xml::parse(content, read_chain)) {
        Some(Ok(parsed)) => parsed.reported(nodes, folder, index),
        Some(Err(cause)) => return nodes.unreadable_index(folder, index, &cause),
        None => return,
    };
    let mut resolver = Resolver::new(nodes, folder, []);
    for ChainEntry { manifest: entry, .. } in &entries {
        let file = resolver.find(nodes, &Spelling::literal(&entry.path));
        match file.and_then(|file| Some((file, nodes.file(file)?.clone()))) {
            Some((file, _)) if nodes.is(file, Mark::Index) => {}
            Some((file, content)) => apply_loose(nodes, root, file, &content, Some((entry, kind))),
            None => {
                let (place, name) = (nodes.location(index), &entry.path);
                nodes.error(folder, format!("{place}: its manifest {name} is missing"));
                nodes.gone(folder, name.as_bytes(), 0, &format!("not beside the {kind}"));
            }
        }
    }
}

/// `entry` is the manifest's in an index, with what that index is called.
fn apply_loose(
    nodes: &mut Nodes,
    root: NodeId,
    file: NodeId,
    content: &Content,
    entry: Option<(&Reference, &str)>,
) {
    let Some(folder) = nodes.parent(file) else { return };
    nodes.mark(file, Mark::Index);
    let mut generation = match Generation::read(content, 1, &nodes.name_text(file)) {
        Ok(parsed) => parsed.reported(nodes, folder, file),
        Err(cause) => return nodes.unreadable_index(folder, file, &cause),
    };
    let (place, (entry, kind)) = (nodes.location(file), entry.unzip());
    if let Some(warning) = examine(&mut generation, entry, kind.unwrap_or_default()) {
        nodes.warn(folder, format!("{place}: {warning}"));
    }
    // A legacy manifest's paths are relative to itself. ASC MHL does not say to what (§5.2).
    let is_here = generation.manifest.is_legacy
        || entry.is_none() && found_loosely(nodes, folder, &sample(&generation)) > 0;
    match is_here.then_some(folder).or_else(|| find_scope(nodes, root, &generation)) {
        Some(scope) => drop(apply_standalone(nodes, scope, generation, &[])),
        None => {
            let advice = "name it with --mhl, beside its media";
            nodes.warn(
                folder,
                format!("{place}: none of the files that it lists is here; {advice}"),
            );
        }
    }
}

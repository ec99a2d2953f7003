//! Manifests outside a history: stand-alone, flattened and legacy ones, and collections (§5.5).

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::siting::{Sample, find_scope, is_named_after, rebase};
use super::{CHAIN, COLLECTION, ChainEntry, Generation, Reference, apply_standalone, read_chain};
use crate::digest::Digest;
use crate::format::xml;
use crate::storage::open_file;
use crate::tree::{Mark, NodeId, Nodes, Resolver, Severity, Spelling};

/// The files that vouch for the manifests beside them, and what they are called in messages. A
/// chain is among them since a history's manifest may be named by itself, or its folder renamed.
const INDEXES: [(&str, &str); 2] = [(COLLECTION, "collection"), (CHAIN, "chain")];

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

fn apply_at(nodes: &mut Nodes, scope: NodeId, generation: Generation) {
    apply_standalone(nodes, scope, generation, &[]).report_missing_folders(nodes);
}

/// Applies a manifest that the user named, or gives it back if none of its files is below `root`.
pub(crate) fn apply_named(
    nodes: &mut Nodes,
    root: NodeId,
    generation: Generation,
) -> Option<Generation> {
    let sited = find_scope(nodes, root, &generation).map(|scope| (scope, None)).or_else(|| {
        let (rebased, _) = rebase(&generation, |it| find_scope(nodes, root, it).is_some())?;
        Some((find_scope(nodes, root, &rebased)?, Some(rebased)))
    });
    let Some((scope, rebased)) = sited else { return Some(generation) };
    apply_at(nodes, scope, rebased.unwrap_or(generation));
    None
}

/// Applies a manifest that lies among the files below `root`, and the rest of its collection.
/// `named` are the c4s of the manifests that the user named, which are applied as such.
pub(crate) fn apply_found(nodes: &mut Nodes, root: NodeId, file: NodeId, named: &[Digest]) {
    let Some(folder) = nodes.parent(file) else { return };
    let mut found = Found { nodes, root, folder, named };
    let nodes = &*found.nodes;
    let index = INDEXES
        .iter()
        .find_map(|&(name, kind)| Some((nodes.child(folder, name.as_bytes())?, kind)));
    if let Some((index, kind)) = index.filter(|&(index, _)| !nodes.is(index, Mark::Index)) {
        found.apply_collection(index, kind);
    }
    found.apply_loose(file, None);
}

/// The manifests that lie in one folder.
struct Found<'a> {
    nodes: &'a mut Nodes,
    root: NodeId,
    folder: NodeId,
    named: &'a [Digest],
}

impl Found<'_> {
    fn apply_collection(&mut self, index: NodeId, kind: &str) {
        let (nodes, folder) = (&mut *self.nodes, self.folder);
        nodes.mark(index, Mark::Index);
        let entries = match nodes.file(index).map(|content| xml::parse(content, read_chain)) {
            Some(Ok(parsed)) => parsed.reported(nodes, folder, index),
            Some(Err(cause)) => return nodes.unreadable_index(folder, index, &cause),
            None => return,
        };
        let mut resolver = Resolver::new(nodes, folder, []);
        for ChainEntry { manifest: entry, .. } in &entries {
            let nodes = &mut *self.nodes;
            let file = resolver.find(nodes, &Spelling::literal(&entry.path));
            match file.filter(|&file| nodes.file(file).is_some()) {
                Some(file) => self.apply_loose(file, Some((entry, kind))),
                None => {
                    let (place, name) = (nodes.location(index), &entry.path);
                    nodes.error(folder, format!("{place}: its manifest {name} is missing"));
                    nodes.gone(folder, name.as_bytes(), 0, &format!("not found beside the {kind}"));
                }
            }
        }
    }

    /// `entry` is the manifest's in an index, with what that index is called.
    fn apply_loose(&mut self, file: NodeId, entry: Option<(&Reference, &str)>) {
        let nodes = &mut *self.nodes;
        let folder = nodes.parent(file).unwrap_or(self.folder);
        let Some(content) = nodes.file(file).filter(|_| !nodes.is(file, Mark::Index)) else {
            return;
        };
        let read = Generation::read(content, 1, &nodes.name_text(file));
        nodes.mark(file, Mark::Index);
        let mut generation = match read {
            Ok(parsed) => parsed.reported(nodes, folder, file),
            Err(cause) => return nodes.unreadable_index(folder, file, &cause),
        };
        let (place, (entry, kind)) = (nodes.location(file), entry.unzip());
        if let Some(warning) = examine(&mut generation, entry, kind.unwrap_or_default()) {
            nodes.warn(folder, format!("{place}: {warning}"));
        }
        let is_here = |it: &Generation| entry.is_none() && Sample::of(it).has_any_in(nodes, folder);
        if is_here(&generation) {
            apply_at(nodes, folder, generation);
        } else if let Some((rebased, start)) = rebase(&generation, is_here) {
            nodes.warn(
                folder,
                format!("{place}: \"{start}\" in its paths is taken for its own folder"),
            );
            apply_at(nodes, folder, rebased);
        } else if !self.named.contains(&generation.c4) {
            self.apply_elsewhere(folder, &place, generation, entry.is_some());
        }
    }

    /// For a manifest that has none of its files beside it. Either it was filed apart from them, or
    /// they are all gone; and then the files of another card, or of a backup, must not stand in.
    fn apply_elsewhere(&mut self, folder: NodeId, place: &str, it: Generation, is_collected: bool) {
        let nodes = &mut *self.nodes;
        let is_at_home = !is_collected && is_named_after(nodes, &it, folder);
        let scope = find_scope(nodes, self.root, &it);
        let names_it = |&scope: &NodeId| !is_at_home && is_named_after(nodes, &it, scope);
        let text = format!("{place}: none of the files that it lists is here");
        match if it.manifest.is_legacy { scope.filter(names_it) } else { scope } {
            Some(scope) => {
                if is_at_home || it.manifest.is_legacy {
                    let severity = if is_at_home { Severity::Suspicion } else { Severity::Warning };
                    let text = format!("{text}; it is held against {}", nodes.location(scope));
                    nodes.report(folder, severity, text);
                }
                apply_at(nodes, scope, it);
            }
            // A legacy list's paths are relative to itself.
            None if it.manifest.is_legacy => apply_at(nodes, folder, it),
            None if Sample::of(&it).is_empty() => {
                nodes.report(folder, Severity::Suspicion, format!("{place}: it lists no file"));
            }
            None => {
                let text = format!("{text}; name it with --mhl, beside its media");
                nodes.report(folder, Severity::Suspicion, text);
            }
        }
    }
}

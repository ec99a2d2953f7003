//! Manifests outside a history: stand-alone, flattened and legacy ones, and collections (§5.5).

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{COLLECTION, ChainEntry, Generation, Manifest, apply_standalone, read_chain};
use crate::format::xml;
use crate::storage::{Content, open_file};
use crate::tree::{Mark, NodeId, Nodes, Resolver, Spelling};

/// How many of a manifest's paths are tried in each folder, to find its scope.
const SAMPLE: usize = 32;

/// The folder at or below `root` that holds most of a manifest's files, if any holds one.
///
/// Camera cards often have the same file names, so a tie goes to the folder that the manifest is
/// named after (§6.3), and otherwise to the highest.
pub(crate) fn find_scope(nodes: &Nodes, root: NodeId, generation: &Generation) -> Option<NodeId> {
    let score = |folder| {
        let is_named = generation.name.contains(&format!("_{}_", nodes.name_text(folder)));
        (files_found(nodes, folder, &generation.manifest), is_named)
    };
    let scored = nodes.folders(root).into_iter().rev().map(|folder| (score(folder), folder));
    let candidates = scored.filter(|((found, _), _)| *found > 0);
    candidates.max_by_key(|&((found, is_named), _)| (is_named, found)).map(|(_, folder)| folder)
}

fn files_found(nodes: &Nodes, folder: NodeId, manifest: &Manifest) -> usize {
    let mut resolver = Resolver::new(nodes, folder, []);
    let files = manifest
        .records
        .iter()
        .step_by(manifest.records.len() / SAMPLE + 1)
        .filter(|it| !it.is_folder);
    files.filter(|record| resolver.find(nodes, &Spelling::literal(&record.path)).is_some()).count()
}

fn hold_to_collection(generation: &mut Generation, collection: &[ChainEntry]) {
    let mut entries = collection.iter().filter(|entry| entry.manifest.path == generation.name);
    if entries.any(|entry| entry.manifest.matches(generation.c4) == Some(false)) {
        generation.doubt = Some("it was changed: its c4 is not the one in the collection".into());
    }
}

/// Reads what the user named: a manifest, a collection file, or a folder that holds one.
pub(crate) fn load_given(path: &Path) -> Result<Vec<Generation>> {
    let path = if path.is_dir() { path.join(COLLECTION) } else { path.into() };
    let folder = path.parent().unwrap_or(Path::new(""));
    let entries = |path: &Path| -> Result<Vec<ChainEntry>> {
        Ok(xml::parse(&open_file(path)?, read_chain)
            .with_context(|| path.display().to_string())?
            .value)
    };
    let is_collection = xml::sniff(&open_file(&path)?).as_deref() == Some("ascmhldirectory");
    let collection = if is_collection {
        entries(&path)?
    } else {
        entries(&folder.join(COLLECTION)).unwrap_or_default()
    };
    let names: Vec<OsString> = match is_collection {
        true => collection.iter().map(|entry| entry.manifest.path.clone().into()).collect(),
        false => path.file_name().map(Into::into).into_iter().collect(),
    };
    let read = |name: &OsString| {
        let file = folder.join(name);
        let content = open_file(&file)?;
        let is_inside = file == path
            || file.canonicalize()?.starts_with(Path::new(".").join(folder).canonicalize()?);
        ensure!(
            is_inside,
            "{}: {} is outside the collection's folder",
            path.display(),
            name.display()
        );
        let parsed = Generation::read(&content, 1, &name.to_string_lossy());
        let mut generation = parsed.with_context(|| file.display().to_string())?.value;
        hold_to_collection(&mut generation, &collection);
        Ok(generation)
    };
    names.iter().map(read).collect()
}

/// Applies a manifest that lies among the files below `root`.
pub(crate) fn apply_found(nodes: &mut Nodes, root: NodeId, file: NodeId, content: &Content) {
    let Some(folder) = nodes.parent(file) else { return };
    nodes.mark(file, Mark::Index);
    let mut generation = match Generation::read(content, 1, &nodes.name_text(file)) {
        Ok(parsed) => parsed.reported(nodes, folder, file),
        Err(cause) => return nodes.unreadable_index(folder, file, &cause),
    };
    let place = nodes.location(file);
    let collection = nodes.child_named(folder, COLLECTION);
    if let Some(collection) = collection {
        nodes.mark(collection, Mark::Index);
        let entries =
            nodes.file(collection).and_then(|content| xml::parse(content, read_chain).ok());
        hold_to_collection(
            &mut generation,
            &entries.map(|parsed| parsed.value).unwrap_or_default(),
        );
    }
    // A legacy manifest's paths are relative to itself. ASC MHL leaves the scope to the user (§5.2).
    let here = generation.manifest.is_legacy
        || collection.is_none() && files_found(nodes, folder, &generation.manifest) > 0;
    let Some(scope) = here.then_some(folder).or_else(|| find_scope(nodes, root, &generation))
    else {
        return nodes.warn(folder, format!("{place}: none of the files that it lists is here; name it with --mhl, beside its media"));
    };
    apply_standalone(nodes, scope, generation, &[]);
}

//! Looks into files to find the AXF objects and loose MHL manifests among them.
//!
//! Content decides what a file is. A name only decides how hard to look, since every look is a
//! seek, and a drive or tape may hold a million frames.

use std::collections::HashMap;

use crate::format::{axf, mhl, mxf, xml};
use crate::parallel;
use crate::tree::{Mark, NodeId, Nodes};

/// In a numbered sequence at least this long, the first few files speak for the rest.
const SEQUENCE: usize = 256;
const SAMPLE: usize = 16;
/// No AXF container is smaller. The one smaller thing of interest is a tape's label.
const SMALLEST: u64 = 696;
const LABEL: u64 = 80;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Axf,
    Manifest,
}

fn has_ending(nodes: &Nodes, file: NodeId, endings: &[&str]) -> bool {
    let name = nodes.name(file);
    let ends_with = |ending: &&str| {
        name.len()
            .checked_sub(ending.len())
            .is_some_and(|at| name[at..].eq_ignore_ascii_case(ending.as_bytes()))
    };
    endings.iter().any(ends_with) && !name.starts_with(b"._")
}

fn look(nodes: &Nodes, file: NodeId, looks_hard: bool) -> Option<Kind> {
    let content = nodes.file(file)?;
    let head = content.bytes(0, 4096).unwrap_or_default();
    let is_manifest = match xml::root_name(&head).as_deref() {
        Some("hashlist") => true,
        Some(_) => nodes.name(file) == mhl::COLLECTION.as_bytes(),
        // A manifest that was emptied or cannot be read must not pass for no manifest at all.
        None => has_ending(nodes, file, &[".mhl"]) && head.iter().all(|&byte| byte == 0),
    };
    if is_manifest {
        return Some(Kind::Manifest);
    }
    // An object that has lost both its ends may start with any file that it holds.
    let is_other = || {
        head.starts_with(b"\x7fELF") || has_ending(nodes, file, &[".mxf"]) && mxf::is_mxf(content)
    };
    (axf::is_axf(content, &head) || looks_hard && !is_other() && axf::search(content))
        .then_some(Kind::Axf)
}

/// The files of interest directly in `folder`. Where `may_open` is false nothing but a manifest
/// would be used, so only files named like one are read. `are_sources` if the user named them.
pub(super) fn sniff(
    nodes: &Nodes,
    folder: NodeId,
    may_open: bool,
    are_sources: bool,
) -> Vec<(NodeId, Kind)> {
    let mut hinted = Vec::new();
    let mut sequences: HashMap<Vec<u8>, Vec<NodeId>> = HashMap::new();
    for file in nodes.list(folder).into_iter().filter(|&file| !nodes.is(file, Mark::Index)) {
        let Some(content) = nodes.file(file) else { continue };
        if are_sources
            || has_ending(nodes, file, &[".mhl", mhl::COLLECTION])
            || may_open && has_ending(nodes, file, &[".axf"])
        {
            hinted.push(file);
        } else if may_open && (content.len() >= SMALLEST || content.len() == LABEL) {
            let pattern =
                nodes.name(file).iter().copied().filter(|byte| !byte.is_ascii_digit()).collect();
            sequences.entry(pattern).or_default().push(file);
        }
    }
    let examine = |files: &[NodeId], looks_hard| -> Vec<_> {
        let jobs = if files.len() > SAMPLE { parallel::default_jobs() } else { 1 };
        parallel::map(files, jobs, |&file| Some((file, look(nodes, file, looks_hard)?)))
            .into_iter()
            .flatten()
            .collect()
    };
    let is_worth_it = |files: &Vec<NodeId>| {
        files.len() < SEQUENCE || !examine(&files[..SAMPLE], false).is_empty()
    };
    let mut others: Vec<_> = sequences.into_values().filter(is_worth_it).flatten().collect();
    others.sort();
    let mut found = examine(&hinted, may_open);
    found.extend(examine(&others, false));
    found.sort_by_key(|&(file, _)| file);
    found
}

//! Looks into files to find the AXF objects, loose MHL manifests and stray index files among them.
//!
//! Content decides what a file is. A name only decides how hard to look, since every look is a
//! seek, and a drive or tape may hold a million frames.

use std::collections::HashMap;

use super::wrapper::Wrapper;
use crate::format::{axf, mhl, mxf, xml};
use crate::parallel;
use crate::tree::{Mark, NodeId, Nodes};

/// In a numbered sequence at least this long, the first few files speak for the rest.
const SEQUENCE: usize = 256;
const SAMPLE: usize = 16;
/// No AXF container is smaller. The one smaller thing of interest is a tape's label.
const SMALLEST: u64 = 696;
const LABEL: u64 = 80;
const AXF_ENDINGS: [&str; 3] = [".axf", ".axfm", ".axfi"];

pub(super) enum Kind {
    Axf,
    Manifest,
    /// Unless some package turns out to list it, it is unaccounted for, for this reason.
    Suspect(String),
    /// The same, unless it lies in a package.
    Playlist,
}

/// The root elements of index files, what each is called, and what it needs beside it.
const INDEXES: [(&str, &str, &str); 4] = [
    ("AssetMap", "an asset map", "it is read only under the name ASSETMAP or ASSETMAP.xml"),
    ("VolumeIndex", "a volume index", "its asset map is missing"),
    ("PackingList", "a packing list", "no asset map names it"),
    ("Shim", "an AS-02 shim", "its manifest.xml is missing"),
];

fn has_ending(nodes: &Nodes, file: NodeId, endings: &[&str]) -> bool {
    let name = nodes.name(file);
    let ends_with = |ending: &&str| {
        name.len()
            .checked_sub(ending.len())
            .is_some_and(|at| name[at..].eq_ignore_ascii_case(ending.as_bytes()))
    };
    endings.iter().any(ends_with) && !name.starts_with(b"._")
}

fn is_named_like_an_index(nodes: &Nodes, file: NodeId) -> bool {
    let start = nodes.name(file).get(..8).unwrap_or_default();
    has_ending(nodes, file, &[".xml", ".pkl", ".cpl"])
        || [b"ASSETMAP", b"VOLINDEX"].iter().any(|name| start.eq_ignore_ascii_case(*name))
}

fn look(nodes: &Nodes, file: NodeId, looks_hard: bool) -> Option<Kind> {
    let content = nodes.file(file)?;
    let read = content.bytes(0, 4096);
    let head = read.as_deref().unwrap_or_default();
    let root = xml::root_name(head);
    // A manifest that was emptied or cannot be read must not pass for no manifest at all.
    let is_ruined = || head.iter().all(|&byte| byte == 0) || nodes.claims(file).is_empty();
    if root.as_deref() == Some("hashlist")
        || [mhl::COLLECTION, mhl::CHAIN].iter().any(|name| nodes.name(file) == name.as_bytes())
        || has_ending(nodes, file, &[".mhl"]) && is_ruined()
    {
        return Some(Kind::Manifest);
    }
    let wrapper = Wrapper::of(content, head);
    // An object that has lost both its ends may start with any file that it holds.
    let is_program = head.starts_with(b"\x7fELF");
    let is_other = || {
        is_program
            || wrapper.is_some()
            || has_ending(nodes, file, &[".mxf"]) && mxf::is_mxf(content)
    };
    let is_simh = wrapper == Some(Wrapper::Simh { holds_axf: true });
    if !is_simh && (axf::is_axf(content, head) || looks_hard && !is_other() && axf::search(content))
    {
        return Some(Kind::Axf);
    }
    let index = INDEXES.iter().find(|index| Some(index.0) == root.as_deref());
    Some(Kind::Suspect(match (&read, index) {
        (Err(cause), _) => format!("it cannot be read, and may be a package or an index: {cause}"),
        (_, Some((_, what, why))) => format!("it is {what} of no package that was opened: {why}"),
        _ if root.as_deref() == Some("CompositionPlaylist") => return Some(Kind::Playlist),
        _ if is_simh => wrapper?.advice().into(),
        _ if has_ending(nodes, file, &AXF_ENDINGS) && !is_program => {
            "it is named as AXF, and holds no AXF structure".into()
        }
        _ => return None,
    }))
}

/// The files of interest directly in `folder`. Where `may_open` is false no object would be
/// opened, so only files named like an index are read. `are_sources` if the user named them.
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
            || has_ending(nodes, file, &[".mhl", mhl::COLLECTION, mhl::CHAIN])
            || may_open && has_ending(nodes, file, &AXF_ENDINGS)
        {
            hinted.push(file);
        } else if may_open && (content.len() >= SMALLEST || content.len() == LABEL)
            || is_named_like_an_index(nodes, file) && nodes.claims(file).is_empty()
        {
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

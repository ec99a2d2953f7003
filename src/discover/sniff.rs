//! Chooses the files of a folder that are worth a look, and asks the formats what they are.
//!
//! Content decides what a file is. A name only decides how hard to look, since every look is a
//! seek, and a drive or tape may hold a million frames.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::format::FORMATS;
use crate::format::opening::{Finding, Glimpse, Interest, Site};
use crate::parallel;
use crate::storage::Content;
use crate::tree::{Mark, NodeId, Nodes, stem};

/// In a numbered sequence at least this long, the first few files speak for the rest.
const SEQUENCE: usize = 256;
const SAMPLE: usize = 16;
/// Of more keys of one kind than this, whose names give no reason to look, only a sample is looked into.
const FEW_KEYS: usize = 64;
/// A server is asked beforehand for the starts of so many index files, and for so much of each.
const INDEXES_AHEAD: usize = 256;
const INDEX_START: u64 = 128 << 10;

pub(super) struct Seen {
    pub file: NodeId,
    /// Which of `FORMATS` found it so.
    pub format: usize,
    pub finding: Finding,
}

#[derive(Default)]
pub(super) struct Candidates {
    /// A package in the folder would be opened.
    may_open: bool,
    /// The user named the files.
    are_sources: bool,
    manifests: Vec<NodeId>,
    likely: Vec<NodeId>,
    possible: Vec<NodeId>,
}

impl Candidates {
    pub fn new(site: &Site<'_>, folder: NodeId) -> Self {
        let (may_open, are_sources) = (site.may_open(folder), site.holds_sources(folder));
        let mut candidates = Self { may_open, are_sources, ..Self::default() };
        candidates.add(site.nodes, site.nodes.list(folder));
        candidates
    }

    pub fn add(&mut self, nodes: &Nodes, files: Vec<NodeId>) {
        for file in files.into_iter().filter(|&file| !nodes.is(file, Mark::Index)) {
            let Some(content) = nodes.file(file) else { continue };
            let (name, len) = (nodes.name(file), content.len());
            match interest(name, len) {
                _ if self.are_sources => self.likely.push(file),
                Some(Interest::Manifest) => self.manifests.push(file),
                Some(Interest::Package) if self.may_open => self.likely.push(file),
                Some(Interest::AnyName) if self.may_open => self.possible.push(file),
                Some(Interest::Stray) if self.may_open || nodes.claims(file).is_empty() => {
                    self.possible.push(file)
                }
                _ => {}
            }
        }
    }

    pub fn examine_manifests(&self, site: &Site<'_>) -> Vec<Seen> {
        examine(site, &self.manifests, self.may_open)
    }

    pub fn examine_others(mut self, site: &Site<'_>, passed_over: &HashSet<NodeId>) -> Vec<Seen> {
        let nodes = &*site.nodes;
        let is_left = |&file: &NodeId| nodes.parent(file).is_some() && !nodes.is(file, Mark::Index);
        let mut sequences: HashMap<Vec<u8>, Vec<NodeId>> = HashMap::new();
        for file in self.possible.into_iter().filter(is_left).filter(|it| !passed_over.contains(it))
        {
            let pattern = nodes.name(file).iter().copied().filter(|byte| !byte.is_ascii_digit());
            sequences.entry(pattern.collect()).or_default().push(file);
        }
        let is_worth_it = |files: &Vec<NodeId>| {
            files.len() < SEQUENCE || !examine(site, &files[..SAMPLE], false).is_empty()
        };
        let mut others: Vec<_> = sequences.into_values().filter(is_worth_it).flatten().collect();
        others.sort();
        self.likely.retain(is_left);
        let mut seen = examine(site, &self.likely, self.may_open);
        seen.extend(examine(site, &others, false));
        seen.sort_by_key(|seen| seen.file);
        seen
    }
}

/// The files in these folders that are on a server, each with the reason that its name gives to look.
fn keys<'a>(
    nodes: &'a Nodes,
    folders: &'a [NodeId],
) -> impl Iterator<Item = (NodeId, &'a Content, Interest)> {
    folders.iter().flat_map(|&folder| nodes.list(folder)).filter_map(|file| {
        let content =
            nodes.file(file).filter(|it| it.sole_backing().is_some() && it.is_remote())?;
        Some((file, content, interest(nodes.name(file), content.len())?))
    })
}

fn interest(name: &[u8], len: u64) -> Option<Interest> {
    FORMATS.iter().map(|format| format.interest(name, len)).max()
}

/// The formats read their index files one after another, which on a server is a round trip for each.
pub(super) fn ask_for_indexes(site: &Site<'_>, folders: &[NodeId]) {
    let indexes = keys(site.nodes, folders).filter(|it| it.2 > Interest::AnyName);
    indexes.take(INDEXES_AHEAD).for_each(|(_, content, _)| content.will_parse(0, INDEX_START));
}

/// The keys that are not worth a request each, since a sample of those with their extension holds no package.
pub(super) fn sample_keys(site: &Site<'_>, folders: &[NodeId]) -> HashSet<NodeId> {
    let nodes = &*site.nodes;
    let is_open =
        |file| nodes.parent(file).is_some_and(|it| site.may_open(it) && !site.holds_sources(it));
    let mut kinds = BTreeMap::<Vec<u8>, Vec<_>>::new();
    for (file, content, _) in
        keys(nodes, folders).filter(|it| it.2 == Interest::AnyName && is_open(it.0))
    {
        let name = nodes.name(file);
        let letters = name[stem(name).len()..].iter().filter(|byte| !byte.is_ascii_digit());
        let kind = letters.map(u8::to_ascii_lowercase).collect();
        // Names with dots in them could each be a kind of their own.
        let is_one_too_many = kinds.len() >= FEW_KEYS && !kinds.contains_key(&kind);
        kinds
            .entry(if is_one_too_many { Vec::new() } else { kind })
            .or_default()
            .push((file, content));
    }
    let (many, few): (Vec<_>, Vec<_>) = kinds.into_values().partition(|it| it.len() > FEW_KEYS);
    few.iter()
        .flatten()
        .take(INDEXES_AHEAD)
        .for_each(|(_, content)| content.will_parse(0, INDEX_START));
    // The sample is the largest, as images are, and others from all over.
    let plain = many.into_iter().filter_map(|mut all| {
        let mut sample: Vec<_> = all.iter().step_by(all.len() / SAMPLE).map(|it| it.0).collect();
        all.sort_by_key(|(_, content)| std::cmp::Reverse(content.len()));
        sample.extend(all[..SAMPLE].iter().map(|it| it.0));
        examine(site, &sample, false).is_empty().then_some(all)
    });
    plain.flatten().map(|it| it.0).collect()
}

fn examine(site: &Site<'_>, files: &[NodeId], are_likely: bool) -> Vec<Seen> {
    let nodes = &*site.nodes;
    let first = files.first().and_then(|&file| nodes.file(file));
    let many = first.filter(|it| files.len() > SAMPLE || it.is_remote());
    let jobs = many.map_or(1, |file| site.options.readers(file));
    let seen = parallel::map(files, jobs, |&file| look(&Glimpse::of(nodes, file, are_likely)?));
    seen.into_iter().flatten().collect()
}

/// The first format that calls a file its own has it. Failing that, the first suspicion holds.
fn look(glimpse: &Glimpse<'_>) -> Option<Seen> {
    let unreadable = glimpse.error.as_ref().map(|cause| {
        Finding::Suspect(format!("it cannot be read, and may be a package or an index: {cause}"))
    });
    let (file, mut suspicion) = (glimpse.file, unreadable);
    for (format, it) in FORMATS.iter().enumerate() {
        match it.recognise(glimpse) {
            Some(Finding::Own) => return Some(Seen { file, format, finding: Finding::Own }),
            finding => suspicion = suspicion.or(finding),
        }
    }
    suspicion.map(|finding| Seen { file, format: 0, finding })
}

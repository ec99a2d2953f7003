//! Finds the folder that a stand-alone manifest is about. ASC MHL does not record it (§5.2), and a
//! legacy list is often moved from it.

use super::{Generation, Record};
use crate::tree::{NodeId, Nodes, Resolver, Spelling};

/// How many of a manifest's paths are tried in each folder.
const SAMPLE: usize = 32;

/// Some of the paths that a manifest lists, each with its size if that is given.
pub(super) struct Sample<'a>(Vec<(&'a str, Option<u64>)>);

impl<'a> Sample<'a> {
    /// A day's manifest may list no file of its own, and only refer to its cards' histories.
    pub fn of(generation: &'a Generation) -> Self {
        let manifest = &generation.manifest;
        let files = manifest.records.iter().filter(|record| !record.is_folder);
        let mut all: Vec<_> = files.map(|record| (&*record.path, record.size)).collect();
        if all.is_empty() {
            all.extend(manifest.references.iter().map(|reference| (&*reference.path, None)));
        }
        Self(all.iter().copied().step_by(all.len() / SAMPLE + 1).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many are found, and how many of those have the right size.
    fn score(&self, nodes: &Nodes, mut find: impl FnMut(&str) -> Option<NodeId>) -> (usize, usize) {
        let found = self.0.iter().filter_map(|&(path, size)| Some((find(path)?, size)));
        found.fold((0, 0), |(found, sized), (node, size)| {
            (found + 1, sized + usize::from(nodes.content(node).map(|it| it.len()) == size))
        })
    }

    fn exactly(&self, nodes: &Nodes, folder: NodeId) -> (usize, usize) {
        let child = |at, name: &str| nodes.child(at, name.as_bytes());
        self.score(nodes, |path| path.split('/').try_fold(folder, child))
    }

    fn loosely(&self, nodes: &Nodes, folder: NodeId) -> (usize, usize) {
        let mut resolver = Resolver::new(nodes, folder, []);
        self.score(nodes, |path| resolver.find(nodes, &Spelling::literal(path)))
    }

    pub fn has_any_in(&self, nodes: &Nodes, folder: NodeId) -> bool {
        self.loosely(nodes, folder).0 > 0
    }
}

/// Whether a folder's name is a word in a manifest's, as in `0001_A001_DATE.mhl` or `A001.mhl`.
pub(super) fn is_named_after(nodes: &Nodes, generation: &Generation, folder: NodeId) -> bool {
    let (name, word) = (&generation.name, nodes.name_text(folder));
    let is_break = |character: Option<char>| character.is_none_or(|it| "_ .-".contains(it));
    let mut places = name.match_indices(&word).filter(|_| !word.is_empty());
    places.any(|(at, _)| {
        is_break(name[..at].chars().next_back()) && is_break(name[at + word.len()..].chars().next())
    })
}

/// The folder at or below `root` that a manifest is about, if any holds one of its files.
///
/// Camera cards often have the same file names, so the folder that the manifest is named after
/// (§6.3) comes first, then the one with most of the files, then of their sizes, then the highest.
pub(crate) fn find_scope(nodes: &Nodes, root: NodeId, generation: &Generation) -> Option<NodeId> {
    let (sample, all) = (Sample::of(generation), nodes.folders(root));
    let mut named = all.clone();
    named.retain(|&folder| is_named_after(nodes, generation, folder));
    // Of A001 and A001_B, a manifest that is named after both means the second.
    named.sort_by_key(|&folder| std::cmp::Reverse(nodes.name(folder).len()));
    let best = |folders: &[NodeId], score: &dyn Fn(NodeId) -> (usize, usize)| {
        let scored = folders.iter().rev().map(|&folder| (score(folder), folder));
        scored.filter(|&((found, _), _)| found > 0).max_by_key(|&(score, _)| score)
    };
    let loosely = |folder| sample.loosely(nodes, folder);
    // A loose search reads every name in the tree, so it comes last.
    let whole = || {
        let best = best(&all, &|folder| sample.exactly(nodes, folder));
        best.filter(|&((found, _), _)| found == sample.0.len())
    };
    Some(best(&named, &loosely).or_else(whole).or_else(|| best(&all, &loosely))?.1)
}

/// A legacy list whose paths start higher up, at the card's own name or at `/Volumes`, with that
/// start taken off. `fits` tells when enough is. Also gives the start.
pub(super) fn rebase(
    generation: &Generation,
    fits: impl Fn(&Generation) -> bool,
) -> Option<(Generation, String)> {
    const SEPARATORS: [char; 2] = ['/', '\\'];
    let records = &generation.manifest.records;
    let first = &records.first().filter(|_| generation.manifest.is_legacy)?.path;
    let starts = first.match_indices(SEPARATORS).map(|(at, _)| &first[..=at]);
    let shared = starts.take_while(|start| records.iter().all(|it| it.path.starts_with(start)));
    shared.filter(|start| start.len() > 1).find_map(|start| {
        let mut rebased = generation.clone();
        let shorten = |record: &mut Record| drop(record.path.drain(..start.len()));
        rebased.manifest.records.iter_mut().for_each(shorten);
        fits(&rebased).then(|| (rebased, start.into()))
    })
}

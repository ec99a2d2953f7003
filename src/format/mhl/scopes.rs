//! Finds histories in the tree, and puts their claims on the files.

use std::collections::HashMap;
use std::sync::Arc;

use super::ledger::{ClaimsOnly, Summary};
use super::nesting::{Referrals, check_references};
use super::{Damage, FOLDER, Generation, History, IgnoreList, Lineage, distinct};
use crate::tree::{Mark, NodeId, Nodes, Package, Resolver, Spelling};

/// A folder, and the history that covers it.
pub(crate) struct Scope {
    pub folder: NodeId,
    pub history: Arc<History>,
    /// The node of each lineage, hidden if the file is gone. `None` if it is ignored.
    pub listed: Vec<Option<NodeId>>,
    /// Listed folders that are gone.
    pub missing_folders: Vec<String>,
}

/// The ignore lists that hold in one folder, each with the path from its own folder to that one.
struct Rules<'a>(Vec<(Vec<u8>, &'a IgnoreList)>);

impl<'a> Rules<'a> {
    fn of(nodes: &Nodes, lists: &'a HashMap<NodeId, IgnoreList>, folder: NodeId) -> Self {
        let rule = |above| lists.get(&above).map(|list| (nodes.path(above, folder), list));
        Self(nodes.ancestry(folder).filter_map(rule).collect())
    }

    fn ignore(&self, path: &[u8], is_folder: bool) -> bool {
        self.0.iter().any(|(prefix, list)| match &prefix[..] {
            [] => list.ignores(path, is_folder),
            prefix => list.ignores(&[prefix, path].join(&b'/'), is_folder),
        })
    }
}

/// Applies every history at or below `root`, outer ones first. `more_patterns` are ignored at
/// `root` beside those that the histories record. With them `root` is always the first scope, even
/// if it has no history yet.
pub(crate) fn apply_histories(
    nodes: &mut Nodes,
    root: NodeId,
    more_patterns: Option<&[String]>,
) -> Vec<Scope> {
    let (mut found, mut lists, mut referrals) = (Vec::new(), HashMap::new(), Referrals::default());
    for folder in nodes.folders(root) {
        if nodes.is(folder, Mark::Ignored) {
            continue;
        }
        let more = more_patterns.filter(|_| folder == root);
        let Some(mut history) = History::load(nodes, folder).or(more.map(|_| History::default()))
        else {
            continue;
        };
        // References are checked before patterns count, or an edited manifest could hide a file.
        referrals.check(nodes, folder, &mut history);
        let patterns = history.patterns().iter().chain(more.unwrap_or_default());
        lists.insert(folder, mark_ignored(nodes, folder, patterns));
        let rules = Rules::of(nodes, &lists, folder);
        let is_ignored = |path: &str| rules.ignore(&Spelling::literal(path).path(), true);
        referrals.gather(nodes, folder, &history, is_ignored);
        found.push((folder, history));
    }
    referrals.report_missing(nodes, &mut found);
    let apply = |(folder, history): (NodeId, History)| {
        if history.exists() {
            nodes.mark(folder, Mark::Sealed);
        }
        let rules = Rules::of(nodes, &lists, folder);
        claim(nodes, folder, history, &rules)
    };
    found.into_iter().map(apply).collect()
}

/// Applies a manifest that is part of no history to the files in `folder`.
pub(crate) fn apply_standalone(
    nodes: &mut Nodes,
    folder: NodeId,
    generation: Generation,
    more_patterns: &[String],
) -> Scope {
    let has_patterns = !generation.manifest.is_legacy || !more_patterns.is_empty();
    let mut history = History::default();
    if let Some(doubt) = &generation.doubt {
        nodes.error(folder, format!("{}: {doubt}", generation.name));
        history.damage.push(Damage::ManifestChanged);
    }
    history.generations.push(generation);
    let patterns = history.patterns().iter().chain(more_patterns);
    let list = has_patterns.then(|| mark_ignored(nodes, folder, patterns));
    let rules = Rules(list.iter().map(|list| (Vec::new(), list)).collect());
    let is_ignored = |path: &str| rules.ignore(&Spelling::literal(path).path(), true);
    check_references(nodes, folder, &mut history, is_ignored);
    claim(nodes, folder, history, &rules)
}

fn mark_ignored<'a>(
    nodes: &mut Nodes,
    scope: NodeId,
    patterns: impl Iterator<Item = &'a String>,
) -> IgnoreList {
    let (list, complaints) = IgnoreList::new(&distinct(patterns.cloned()));
    for complaint in complaints {
        nodes.warn(scope, format!("{}: {complaint}", nodes.location(scope)));
    }
    let mut pending = vec![(scope, Vec::new())];
    while let Some((folder, mut path)) = pending.pop() {
        let len = path.len();
        for child in nodes.list(folder) {
            path.truncate(len);
            path.extend(nodes.name(child));
            if list.matches(&path, nodes.is_folder(child)) {
                nodes.subtree(child).into_iter().for_each(|it| nodes.mark(it, Mark::Ignored));
            } else if nodes.is_folder(child) {
                pending.push((child, [&path[..], b"/"].concat()));
            }
        }
    }
    list
}

/// A manifest that is lost or changed may have listed more files in any folder, so none of them
/// can be called verified. Nested histories answer for themselves.
fn mark_unindexed(nodes: &mut Nodes, scope: NodeId) {
    let mut pending = vec![scope];
    while let Some(folder) = pending.pop() {
        nodes.mark(folder, Mark::Unindexed);
        pending.extend(nodes.list(folder).into_iter().filter(|&child| {
            nodes.is_folder(child)
                && !nodes.is(child, Mark::Ignored)
                && nodes.child(child, FOLDER.as_bytes()).is_none()
        }));
    }
}

fn has_history(nodes: &Nodes, node: NodeId) -> bool {
    nodes.facts(node).iter().any(|fact| fact.name == "ascmhl.manifest")
}

fn claim(nodes: &mut Nodes, folder: NodeId, mut history: History, rules: &Rules<'_>) -> Scope {
    history.trace();
    let history = Arc::new(history);
    let ledger = nodes.add_ledger(history.clone());
    let claims_only = nodes.add_ledger(Arc::new(ClaimsOnly(history.clone())));
    // Offload tools often write a legacy manifest beside a history, which keeps the attributes.
    let yields = |nodes: &Nodes, node| history.chain.is_empty() && has_history(nodes, node);
    let paths = history.lineages.iter().map(|lineage| Spelling::literal(&lineage.path));
    let (mut resolver, place) = (Resolver::new(nodes, folder, paths), nodes.location(folder));
    let mut scope =
        Scope { folder, history: history.clone(), listed: Vec::new(), missing_folders: Vec::new() };
    for (item, lineage) in (0..).zip(&history.lineages) {
        let targets =
            match rules.ignore(&Spelling::literal(&lineage.path).path(), lineage.is_folder) {
                true => Vec::new(),
                false => scope.locate(nodes, &mut resolver, lineage, &place),
            };
        for &node in &targets {
            nodes.note(node, if yields(nodes, node) { claims_only } else { ledger }, item);
        }
        scope.listed.push(targets.first().copied());
    }
    resolver.report(nodes, &place);
    if history.damage.iter().any(|&damage| damage != Damage::NestedHistoryMissing) {
        mark_unindexed(nodes, folder);
    }
    if history.exists() {
        if !yields(nodes, folder) {
            let summary = nodes.add_ledger(Arc::new(Summary(history.clone())));
            nodes.note(folder, summary, 0);
        }
        nodes.packages.push(describe(folder, &history));
    }
    scope
}

impl Scope {
    /// The `mhl` commands report these in their own way, since a rename may explain them.
    pub fn report_missing_folders(&self, nodes: &mut Nodes) {
        self.missing_folders.iter().for_each(|path| nodes.missing_folder(self.folder, path));
    }

    /// The nodes that a lineage is about. A file that is gone gets a hidden one.
    fn locate(
        &mut self,
        nodes: &mut Nodes,
        resolver: &mut Resolver,
        lineage: &Lineage,
        place: &str,
    ) -> Vec<NodeId> {
        let spelling = Spelling::literal(&lineage.path);
        if lineage.is_folder {
            let found = resolver.find(nodes, &spelling).and_then(|it| nodes.follow(it));
            let found = found.filter(|&it| nodes.is_folder(it));
            if found.is_none() {
                self.missing_folders.push(lineage.path.clone());
            }
            return Vec::from_iter(found);
        }
        let files = resolver.find_file(nodes, &spelling);
        if !files.is_empty() {
            return files;
        }
        let size = self.history.records(lineage).next().and_then(|(_, record)| record.size);
        vec![nodes.gone(
            self.folder,
            &spelling.path(),
            size.unwrap_or(0),
            &format!("not found in {place}"),
        )]
    }
}

fn describe(folder: NodeId, history: &History) -> Package {
    let is_legacy = history.generations.iter().any(|generation| generation.manifest.is_legacy);
    let mut package = Package::new(folder, if is_legacy { "mhl" } else { "ascmhl" });
    package.parts.clone_from(&history.parts);
    package.birthmark = history.generations.first().map(|first| first.c4.to_string());
    for generation in &history.generations {
        let creator = &generation.manifest.creator;
        let (name, tool) = (&generation.name, creator.software());
        package.describe(
            "manifest",
            format!("{name}, written {} by {tool} on {}", creator.date, creator.host),
        );
    }
    package
}

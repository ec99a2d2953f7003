//! Finds histories in the tree, checks nested ones against their parents (§5.3.2), and puts their
//! claims on the files.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::history::distrust;
use super::{Damage, FOLDER, FolderHash, Generation, History, IgnoreList, Reference};
use crate::digest::{Algorithm, Digest};
use crate::tree::{Fact, Ledger, Mark, NodeId, Nodes, Package, Resolver, Spelling};

/// A folder, and the history that covers it.
pub(crate) struct Scope {
    pub folder: NodeId,
    pub history: Arc<History>,
    /// The node of each lineage, hidden if the file is gone. `None` if it is ignored.
    pub listed: Vec<Option<NodeId>>,
    /// Listed folders that are gone.
    pub missing_folders: Vec<String>,
}

/// An ignore list, and the folder that its patterns are relative to.
type Rule = (NodeId, IgnoreList);

fn is_ignored(nodes: &Nodes, rules: &[Rule], folder: NodeId, path: &[u8], is_folder: bool) -> bool {
    rules.iter().any(|(base, list)| match nodes.path(*base, folder) {
        prefix if prefix.is_empty() => list.ignores(path, is_folder),
        prefix => list.ignores(&[&prefix, path].join(&b'/'), is_folder),
    })
}

/// Applies every history at or below `root`, outer ones first. `more_patterns` are ignored at
/// `root` beside those that the histories record.
pub(crate) fn apply_histories(
    nodes: &mut Nodes,
    root: NodeId,
    more_patterns: Option<&[String]>,
) -> Vec<Scope> {
    let mut found: Vec<(NodeId, History)> = Vec::new();
    let mut lists: HashMap<NodeId, IgnoreList> = HashMap::new();
    let rules_for = |nodes: &Nodes, lists: &HashMap<NodeId, IgnoreList>, folder| -> Vec<Rule> {
        nodes
            .ancestry(folder)
            .filter_map(|above| Some((above, lists.get(&above)?.clone())))
            .collect()
    };
    let mut references: HashMap<NodeId, Vec<(String, Reference)>> = HashMap::new();
    let mut referrals = Vec::new();
    for folder in nodes.folders(root) {
        let more = more_patterns.filter(|_| folder == root);
        if nodes.is(folder, Mark::Ignored)
            || more.is_none() && nodes.child(folder, FOLDER.as_bytes()).is_none()
        {
            continue;
        }
        // A caller that gives patterns is about to write here, whether or not a history exists yet.
        let Some(mut history) = History::load(nodes, folder).or(more.map(|_| History::default()))
        else {
            continue;
        };
        for (referrer, reference) in references.remove(&folder).unwrap_or_default() {
            check_reference(nodes, folder, &mut history, &referrer, &reference);
        }
        lists.insert(
            folder,
            mark_ignored(nodes, folder, history.patterns().iter().chain(more.unwrap_or_default())),
        );
        let rules = rules_for(nodes, &lists, folder);
        let mut resolver = Resolver::new(nodes, folder, []);
        for generation in history.trusted() {
            for reference in &generation.manifest.references {
                let path = reference.path.replace('\\', "/");
                let path = path.rsplit_once("/ascmhl/").map_or(&*path, |(scope, _)| scope);
                if !is_ignored(nodes, &rules, folder, path.as_bytes(), true) {
                    let nested = resolver
                        .find(nodes, &Spelling::literal(path))
                        .and_then(|it| nodes.follow(it));
                    let entry = (generation.name.clone(), reference.clone());
                    referrals.push((found.len(), nested, entry.clone()));
                    nested
                        .into_iter()
                        .for_each(|it| references.entry(it).or_default().push(entry.clone()));
                }
            }
        }
        found.push((folder, history));
    }
    report_missing_nested(nodes, &mut found, referrals);
    let apply = |(folder, history): (NodeId, History)| {
        if !history.generations.is_empty() || !history.damage.is_empty() {
            nodes.mark(folder, Mark::Sealed);
        }
        let rules = rules_for(nodes, &lists, folder);
        claim(nodes, folder, history, &rules)
    };
    found.into_iter().map(apply).collect()
}

/// Holds a nested history to a reference that an outer manifest makes to it.
fn check_reference(
    nodes: &mut Nodes,
    scope: NodeId,
    history: &mut History,
    referrer: &str,
    reference: &Reference,
) {
    let name = reference.path.rsplit(['/', '\\']).next().unwrap_or_default();
    if history.generations.iter().any(|it| reference.matches(it.c4).unwrap_or(it.name == name)) {
        return;
    }
    // If the chain names it and it could not be read, that has been reported.
    let is_chained = history.chain.iter().any(|entry| entry.manifest.path == name);
    for generation in history.generations.iter_mut().filter(|it| it.doubt.is_none()) {
        let (why, c4) = match generation.name == name {
            true => (
                format!("its c4 is not the one that {referrer} refers to it by"),
                reference.c4.as_deref(),
            ),
            false if is_chained => continue,
            false => (format!("{referrer} refers to {name}, which is not in this history"), None),
        };
        let file = Resolver::new(nodes, scope, [])
            .find(nodes, &Spelling::literal(&format!("{FOLDER}/{}", generation.name)));
        distrust(nodes, scope, file.unwrap_or(scope), generation, &why, c4);
        history.damage.push(Damage::ManifestChanged);
    }
}

type Referral = (usize, Option<NodeId>, (String, Reference));

/// Reports references to histories that are nowhere. One whose folder was renamed is still there.
fn report_missing_nested(
    nodes: &mut Nodes,
    found: &mut [(NodeId, History)],
    referrals: Vec<Referral>,
) {
    let scopes: HashSet<_> = found.iter().map(|(folder, _)| *folder).collect();
    let manifests: HashSet<_> =
        found.iter().flat_map(|(_, it)| &it.generations).map(|it| it.c4).collect();
    let mut reported = HashSet::new();
    for (outer, nested, (referrer, reference)) in referrals {
        let c4 = reference.c4.as_ref().and_then(|text| Digest::parse(Algorithm::C4, text));
        let (folder, history) = &mut found[outer];
        if nested.is_some_and(|it| scopes.contains(&it))
            || c4.is_some_and(|c4| manifests.contains(&c4))
            || !reported.insert((outer, reference.path.clone()))
        {
            continue;
        }
        let (place, path) = (nodes.location(*folder), &reference.path);
        nodes.error(
            *folder,
            format!("{place}: a nested history is missing: {referrer} refers to {path}"),
        );
        nodes.gone(*folder, path.as_bytes(), 0, "in a nested history that is gone");
        history.damage.push(Damage::NestedHistoryMissing);
    }
}

fn mark_ignored<'a>(
    nodes: &mut Nodes,
    folder: NodeId,
    patterns: impl Iterator<Item = &'a String>,
) -> IgnoreList {
    let (list, complaints) = IgnoreList::new(patterns);
    let place = nodes.location(folder);
    complaints
        .into_iter()
        .for_each(|complaint| nodes.warn(folder, format!("{place}: {complaint}")));
    for node in nodes.subtree(folder).split_off(1) {
        if list.ignores(&nodes.path(folder, node), nodes.is_folder(node)) {
            nodes.mark(node, Mark::Ignored);
        }
    }
    list
}

/// Applies a manifest that is part of no history to the files in `folder`.
pub(crate) fn apply_standalone(
    nodes: &mut Nodes,
    folder: NodeId,
    generation: Generation,
    more_patterns: &[String],
) -> Scope {
    let has_patterns = !generation.manifest.is_legacy || !more_patterns.is_empty();
    let (mut history, mut rules) = (History::default(), Vec::new());
    if let Some(doubt) = &generation.doubt {
        nodes.error(folder, format!("{}: {doubt}", generation.name));
        history.damage.push(Damage::ManifestChanged);
    }
    history.generations.push(generation);
    if has_patterns {
        rules.push((
            folder,
            mark_ignored(nodes, folder, history.patterns().iter().chain(more_patterns)),
        ));
    }
    claim(nodes, folder, history, &rules)
}

fn claim(nodes: &mut Nodes, folder: NodeId, mut history: History, rules: &[Rule]) -> Scope {
    history.trace();
    let history = Arc::new(history);
    let ledger = nodes.add_ledger(history.clone());
    let place = nodes.location(folder);
    let paths = history.lineages.iter().map(|lineage| Spelling::literal(&lineage.path));
    let mut resolver = Resolver::new(nodes, folder, paths);
    let mut scope =
        Scope { folder, history: history.clone(), listed: Vec::new(), missing_folders: Vec::new() };
    for (item, lineage) in history.lineages.iter().enumerate() {
        let spelling = Spelling::literal(&lineage.path);
        let path = spelling.path();
        let targets = if is_ignored(nodes, rules, folder, &path, lineage.is_folder) {
            Vec::new()
        } else if lineage.is_folder {
            let found = resolver
                .find(nodes, &spelling)
                .and_then(|it| nodes.follow(it))
                .filter(|&it| nodes.is_folder(it));
            if found.is_none() {
                nodes.warn(
                    folder,
                    format!("{place}: the listed folder {} is missing", lineage.path),
                );
                scope.missing_folders.push(lineage.path.clone());
            }
            Vec::from_iter(found)
        } else {
            Some(resolver.find_file(nodes, &spelling))
                .filter(|files| !files.is_empty())
                .unwrap_or_else(|| {
                    let size = history.records(lineage).next().and_then(|(_, record)| record.size);
                    vec![nodes.gone(folder, &path, size.unwrap_or(0), &format!("not in {place}"))]
                })
        };
        targets.iter().for_each(|&node| nodes.note(node, ledger, item as u32));
        scope.listed.push(targets.first().copied());
    }
    resolver.report(nodes, &place);
    if !history.generations.is_empty() || !history.damage.is_empty() {
        let summary = nodes.add_ledger(Arc::new(Summary(history.clone())));
        nodes.note(folder, summary, 0);
        nodes.packages.push(describe(folder, &history));
    }
    scope
}

fn describe(folder: NodeId, history: &History) -> Package {
    let is_legacy = history.generations.iter().any(|generation| generation.manifest.is_legacy);
    let mut package = Package::new(folder, if is_legacy { "mhl" } else { "ascmhl" });
    package.parts.clone_from(&history.parts);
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

/// What a history says of its scope as a whole.
struct Summary(Arc<History>);

impl Ledger for Summary {
    fn facts(&self, _item: u32) -> Vec<Fact> {
        let Some(latest) = self.0.trusted().next_back() else { return Vec::new() };
        let mut facts = Fact::known([
            ("ascmhl.generation", Some(latest.number.to_string())),
            ("ascmhl.hashdate", Some(latest.manifest.creator.date.clone())),
            ("ascmhl.manifest", Some(latest.name.clone())),
        ]);
        facts.extend(latest.manifest.root_hashes.iter().flat_map(FolderHash::facts));
        facts
    }

    fn unlisted_fact(&self, _item: u32, name: &str) -> Option<String> {
        let generations = self.0.generations.iter().map(Generation::summary);
        (name == "ascmhl.history").then(|| generations.collect::<serde_json::Value>().to_string())
    }
}

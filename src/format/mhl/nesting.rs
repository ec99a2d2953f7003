//! Holds nested histories to the references that outer manifests make to them (§5.3.2).

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Damage, Generation, History, Reference};
use crate::tree::{NodeId, Nodes, Resolver, Spelling};

/// One manifest's reference to a nested one.
struct Referral {
    /// The scope of the history that makes it.
    outer: NodeId,
    referrer: String,
    reference: Reference,
}

/// The references whose histories have not been met yet, by the folder that should have each.
/// `None` stands for a folder that is not there.
#[derive(Default)]
pub(super) struct Referrals(BTreeMap<Option<NodeId>, Vec<Referral>>);

/// A history's references, each with the path that its scope has after the recorded renames.
fn referrals(outer: NodeId, history: &History) -> Vec<(String, Referral)> {
    let mut all: Vec<(String, Referral)> = Vec::new();
    for generation in &history.generations {
        let folders = generation.manifest.records.iter().filter(|record| record.is_folder);
        let moves: HashMap<_, _> =
            folders.filter_map(|it| Some((it.previous_path.as_deref()?, &it.path))).collect();
        if !moves.is_empty() && generation.doubt.is_none() {
            for (path, _) in &mut all {
                let mut ends = path.match_indices('/').map(|(at, _)| at).chain([path.len()]).rev();
                if let Some((end, to)) = ends.find_map(|end| Some((end, moves.get(&path[..end])?)))
                {
                    path.replace_range(..end, to);
                }
            }
        }
        for reference in generation.manifest.references.iter().cloned() {
            let parts =
                ["/ascmhl/", "\\ascmhl\\"].iter().find_map(|it| reference.path.rsplit_once(it));
            let scope = parts.map_or(&*reference.path, |(scope, _)| scope).to_owned();
            all.push((scope, Referral { outer, referrer: generation.name.clone(), reference }));
        }
    }
    all
}

impl Referrals {
    /// Notes the references of the history at `outer`, but for those into ignored folders. Those
    /// of a manifest in doubt count too, since a reference can only add doubt.
    pub fn gather(
        &mut self,
        nodes: &Nodes,
        outer: NodeId,
        history: &History,
        is_ignored: impl Fn(&str) -> bool,
    ) {
        let mut resolver = Resolver::new(nodes, outer, []);
        for (path, referral) in referrals(outer, history) {
            if !is_ignored(&path) {
                let found = resolver.find(nodes, &Spelling::literal(&path));
                self.0.entry(found.and_then(|it| nodes.follow(it))).or_default().push(referral);
            }
        }
    }

    /// Puts in doubt whatever in the history at `scope` does not fit the references to it.
    pub fn check(&mut self, nodes: &mut Nodes, scope: NodeId, history: &mut History) {
        let present: HashSet<_> = history.generations.iter().map(|it| it.c4).collect();
        for referral in self.0.remove(&Some(scope)).unwrap_or_default() {
            if !referral.reference.digest().is_some_and(|c4| present.contains(&c4)) {
                referral.hold(nodes, scope, history);
            }
        }
    }

    /// Reports the references that no history has answered.
    pub fn report_missing(self, nodes: &mut Nodes, found: &mut [(NodeId, History)]) {
        let present: HashSet<_> =
            found.iter().flat_map(|(_, it)| &it.generations).map(|it| it.c4).collect();
        let mut histories: HashMap<_, _> =
            found.iter_mut().map(|(scope, it)| (*scope, it)).collect();
        let mut reported = HashSet::new();
        for (folder, referrals) in self.0 {
            for Referral { outer, referrer, reference } in referrals {
                // A history whose folder was renamed is still there. But a copy elsewhere does not
                // make up for one that is gone from its folder.
                let has_moved =
                    folder.is_none() && reference.digest().is_some_and(|c4| present.contains(&c4));
                if has_moved || !reported.insert((outer, reference.path.clone())) {
                    continue;
                }
                report_gone(nodes, outer, &referrer, &reference.path);
                if let Some(history) = histories.get_mut(&outer) {
                    history.damage.push(Damage::NestedHistoryMissing);
                }
            }
        }
    }
}

/// Holds a manifest that is part of no history to its references. The histories below `scope` have
/// been applied already, so it is enough that each has the very manifest that is referred to.
pub(super) fn check_references(
    nodes: &mut Nodes,
    scope: NodeId,
    history: &mut History,
    is_ignored: impl Fn(&str) -> bool,
) {
    let (place, mut resolver) = (nodes.location(scope), Resolver::new(nodes, scope, []));
    for (folder, Referral { referrer, reference, .. }) in referrals(scope, history) {
        if is_ignored(&folder) {
            continue;
        }
        let path = &reference.path;
        let file = resolver.find(nodes, &Spelling::literal(path));
        let read = file.and_then(|file| nodes.file(file)).map(|it| Generation::read(it, 0, ""));
        match read.map(|read| read.is_ok_and(|it| reference.matches(it.value.c4) != Some(false))) {
            Some(true) => {}
            Some(false) => {
                let text = format!("{place}: {path} is not the manifest that {referrer} refers to");
                let holder = file.and_then(|file| nodes.ancestry(file).nth(2));
                nodes.error(holder.unwrap_or(scope), text);
                history.damage.push(Damage::ManifestChanged);
            }
            None => {
                report_gone(nodes, scope, &referrer, path);
                history.damage.push(Damage::NestedHistoryMissing);
            }
        }
    }
}

fn report_gone(nodes: &mut Nodes, outer: NodeId, referrer: &str, path: &str) {
    let place = nodes.location(outer);
    nodes
        .error(outer, format!("{place}: a nested history is missing: {referrer} refers to {path}"));
    nodes.gone(outer, path.as_bytes(), 0, "not found: its nested history is gone");
}

impl Referral {
    /// For a history that has no manifest of the c4 referred to.
    fn hold(&self, nodes: &mut Nodes, scope: NodeId, history: &mut History) {
        let Self { referrer, reference, .. } = self;
        let name = reference.path.rsplit(['/', '\\']).next().unwrap_or_default();
        let (first, why) = match history.generations.iter().position(|it| it.name == name) {
            Some(_) if reference.c4.is_none() => return,
            // It does not fit its own chain either, so no tool has appended to it since.
            Some(place) if history.generations[place].doubt.is_some() => return,
            Some(place) => {
                (place, format!("the c4 of {name} is not the one that {referrer} refers to it by"))
            }
            // It could not be read, which has been reported.
            None if history.chain.iter().any(|entry| entry.manifest.path == name) => return,
            None => (0, format!("{referrer} refers to {name}, which is not in this history")),
        };
        // The chain was mended, so later generations may rest on the changed one.
        for generation in history.generations[first..].iter_mut().filter(|it| it.doubt.is_none()) {
            let c4 = reference.digest().filter(|_| generation.name == name);
            generation.distrust(nodes, scope, &why, c4);
            history.damage.push(Damage::ManifestChanged);
        }
    }
}

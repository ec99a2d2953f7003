//! Keeps a spanned package at the path that it first had.
//!
//! Its folder is named after its lowest volume, or after a lone fragment's file, and whether it is the root
//! depends on what lies beside it. Any of that may change with the next part.

use std::collections::BTreeMap;

use crate::discover::build::usual_root;
use crate::format::opening::Site;
use crate::tree::{NodeId, Package};

#[derive(Clone, Default)]
pub(crate) struct Homes {
    /// The path from the root of each package, by what its parts call it.
    pub paths: BTreeMap<String, Vec<u8>>,
    /// The root was no source's own folder, but had one for each.
    pub has_shared_root: bool,
}

/// What to do with what comes with a later part, if there is no place for it beside the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Strangers {
    LeaveOut,
    TakeIn,
}

fn names(package: &Package) -> impl Iterator<Item = &String> {
    package.parts.iter().filter_map(|part| Some(&part.id.as_ref()?.package))
}

/// Drops the packages that lay whole in one of these places, since an earlier run has dealt with them.
pub(super) fn discard_whole_packages(Site { nodes, .. }: &mut Site<'_>, places: &[&str]) {
    let is_there =
        |source: &Option<String>| source.as_deref().is_some_and(|it| places.contains(&it));
    let is_whole = |it: &&Package| {
        names(it).next().is_none() && it.parts.iter().any(|part| is_there(&part.source))
    };
    let whole: Vec<_> =
        nodes.packages.iter().filter(is_whole).map(|package| package.node).collect();
    whole.into_iter().for_each(|node| nodes.discard(node));
}

impl Homes {
    /// Gives the root, and notes the homes of packages that are new. `given` are the sources' nodes.
    pub(super) fn arrange(
        &mut self,
        site: &mut Site<'_>,
        given: &[NodeId],
        strangers: Strangers,
        left_out: &mut Vec<String>,
    ) -> NodeId {
        let home = |package: &Package| {
            Some((package.node, names(package).find_map(|it| self.paths.get(it))?.clone()))
        };
        let known: Vec<_> = site.nodes.packages.iter().filter_map(home).collect();
        let root = match known.is_empty() {
            true => usual_root(site),
            false => self.rehome(site, known, given, strangers, left_out),
        };
        self.has_shared_root |= self.paths.is_empty() && root == site.top;
        for package in site
            .nodes
            .packages
            .iter()
            .filter(|it| site.nodes.ancestry(it.node).any(|above| above == root))
        {
            for name in names(package) {
                self.paths
                    .entry(name.clone())
                    .or_insert_with(|| site.nodes.path(root, package.node));
            }
        }
        root
    }

    fn rehome(
        &self,
        Site { nodes, top, .. }: &mut Site<'_>,
        known: Vec<(NodeId, Vec<u8>)>,
        given: &[NodeId],
        strangers: Strangers,
        left_out: &mut Vec<String>,
    ) -> NodeId {
        known.iter().for_each(|(node, _)| nodes.detach(*node));
        let rest = nodes.list(*top);
        let folder = rest.iter().copied().find(|it| given.contains(it) && nodes.is_folder(*it));
        let folder = folder.filter(|_| {
            !self.has_shared_root && (strangers == Strangers::LeaveOut || rest.len() == 1)
        });
        let root =
            known.iter().find(|it| it.1.is_empty()).map(|it| it.0).or(folder).unwrap_or(*top);
        for (node, path) in known.into_iter().filter(|it| it.0 != root) {
            let name = nodes.name(node).to_vec();
            nodes.attach_at(root, if path.is_empty() { &name } else { &path }, node);
        }
        for other in rest.into_iter().filter(|&it| it != root && root != *top) {
            let name = nodes.name(other).to_vec();
            let is_bare = given.contains(&other)
                && nodes.subtree(other).iter().all(|&it| nodes.is_folder(it));
            match strangers {
                Strangers::TakeIn if is_bare => nodes.detach(other),
                Strangers::TakeIn => nodes.attach(root, &name, other),
                Strangers::LeaveOut => {
                    left_out.push(nodes.name_text(other));
                    nodes.discard(other);
                }
            }
        }
        root
    }
}

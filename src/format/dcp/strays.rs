//! Points from a missing asset to a file that may be it: cloud drives and browsers rename large files,
//! and put them beside the package that they were downloaded apart from.

use std::collections::HashMap;

use super::{Asset, Dcp};
use crate::tree::{Mark, NodeId, Nodes, stem};

pub(super) fn point_out(nodes: &mut Nodes, top: NodeId, packages: &[Dcp]) {
    let size = |asset: &Asset| nodes.content(asset.node).map(|it| it.len()).filter(|&it| it > 0);
    let mut gone = HashMap::<_, Vec<_>>::new();
    for dcp in packages {
        for asset in dcp.assets.iter().filter(|asset| asset.is_gone) {
            size(asset).inspect(|&size| gone.entry(size).or_default().push((dcp, asset)));
        }
    }
    if gone.is_empty() {
        return;
    }
    let mut strays = HashMap::<_, Vec<_>>::new();
    for node in nodes.subtree(top) {
        let len = nodes.file(node).map(|it| it.len()).filter(|len| gone.contains_key(len));
        let is_stray = || !nodes.is(node, Mark::Mapped) && !nodes.is(node, Mark::Index);
        len.filter(|_| is_stray()).inspect(|&len| strays.entry(len).or_default().push(node));
    }
    let mut hints = Vec::new();
    for (size, strays) in &strays {
        for &(dcp, asset) in &gone[size] {
            let start = stem(asset.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default());
            let is_alike = |&it: &NodeId| {
                let rest = nodes.name(it).strip_prefix(start);
                rest.is_some_and(|rest| !rest.first().is_some_and(u8::is_ascii_alphanumeric))
            };
            // Reels are often equally long, so size alone tells only where there is no other choice.
            let is_only = |&it: &NodeId| {
                (strays.len(), gone[size].len()) == (1, 1)
                    && nodes.ancestry(it).any(|it| it == dcp.root)
            };
            let stray = strays.iter().copied().take(1000).find(|it| is_alike(it) || is_only(it));
            hints.extend(stray.map(|stray| {
                let (place, name, stray) = (&dcp.place, asset.name(), nodes.location(stray));
                (
                    dcp.root,
                    format!(
                        "{place}: {name} is missing, but {stray} has its size: was it renamed?"
                    ),
                )
            }));
        }
    }
    hints.sort();
    hints.into_iter().for_each(|(root, text)| nodes.error(root, text));
}

//! The trees other than the default one, each built from it.

use anyhow::{Result, bail, ensure};

use super::explore::Explorer;
use crate::format::opening::{Options, Showing, Site, View};
use crate::tree::{Body, NodeId};

/// How many of the reasons for an empty view are told.
const MOST_REASONS: usize = 12;

/// The root of the view that the options ask for. `files` is the root of the default one.
pub(super) fn build(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    let Explorer { mut site, mut openers, .. } = explorer;
    let view = site.options.view;
    let root = match view {
        View::Files => return Ok(files),
        View::Essence => site.nodes.duplicate(files),
        View::Versions | View::Movies | View::Metadata => {
            site.nodes.create(Body::folder(), site.nodes.meta(files))
        }
    };
    let (mut showing, known) = (Showing::new(files, root), site.nodes.problems.len());
    openers.iter_mut().for_each(|opener| opener.show(&mut site, &mut showing));
    let Site { nodes, options, progress, .. } = site;
    let plain = Options { view: View::Files, manifests: Vec::new(), ..options.clone() };
    for &folder in &showing.unexplored {
        Explorer::new(Site::new(nodes, folder, &plain, progress))?.explore()?;
    }
    let is_empty = match view {
        View::Essence => nodes.subtree(showing.root).into_iter().all(|node| nodes.is_folder(node)),
        _ => nodes.children(showing.root).is_empty(),
    };
    // Damage that leaves a view empty has a status of its own. But one who wants to play a film, or
    // has given keys, is better served by a refusal than by an empty mount.
    let is_damaged = nodes.problems.iter().any(|problem| problem.severity.is_error());
    if !is_empty || is_damaged && view != View::Movies && options.keys.is_empty() {
        return Ok(showing.root);
    }
    ensure!(view.is_of_media() && nodes.problems.len() > known, "the sources hold {}", view.lack());
    let reasons: Vec<_> =
        nodes.problems[known..].iter().take(MOST_REASONS).map(|it| it.text.as_str()).collect();
    bail!("this view has nothing to show: {}", reasons.join("; "))
}

//! The trees other than the default one, each built from it.

use anyhow::{Result, ensure};

use super::explore::Explorer;
use crate::format::opening::{Options, Showing, Site, View};
use crate::tree::{Body, NodeId};

/// The root of the view that the options ask for. `files` is the root of the default one.
pub(super) fn build(explorer: Explorer<'_>, files: NodeId) -> Result<NodeId> {
    let Explorer { mut site, mut openers, .. } = explorer;
    let view = site.options.view;
    let root = match view {
        View::Files => return Ok(files),
        View::Essence => site.nodes.duplicate(files),
        View::Versions | View::Metadata => {
            site.nodes.create(Body::folder(), site.nodes.meta(files))
        }
    };
    let mut showing = Showing::new(files, root);
    openers.iter_mut().for_each(|opener| opener.show(&mut site, &mut showing));
    let Site { nodes, options, progress, .. } = site;
    let plain = Options { view: View::Files, manifests: Vec::new(), ..options.clone() };
    for &folder in &showing.unexplored {
        Explorer::new(Site::new(nodes, folder, &plain, progress))?.explore()?;
    }
    // An empty view is an error, unless there are problems that say why it is empty.
    let is_explained = match view {
        View::Essence => showing.has_twins() || !nodes.problems.is_empty(),
        _ => nodes.problems.iter().any(|problem| problem.severity.is_error()),
    };
    let is_empty = nodes.children(showing.root).is_empty();
    ensure!(!is_empty || is_explained, "the sources hold {}", view.lack());
    Ok(showing.root)
}

//! From mirrored sources to a finished tree.

use std::path::Path;

use anyhow::{Result, bail};

use super::explore::Explorer;
use super::mirrored::Mirrored;
use super::selection::Selection;
use super::views;
use crate::format::FORMATS;
use crate::format::opening::{Glimpse, Leftover, Options, ScanProgress, Site};
use crate::parallel;
use crate::storage::Access;
use crate::tree::{Inspection, NodeId, Nodes, Tree};

impl Mirrored {
    pub fn open(
        self,
        options: &Options,
        selection: &Selection,
        progress: ScanProgress<'_>,
    ) -> Result<Tree> {
        let (nodes, root) = self.build(options, progress, |site| usual_root(site))?;
        finish(nodes, root, selection)
    }

    /// Opens the packages, and gives the root of the view that is asked for. `arrange` gives that of the
    /// default view.
    pub(super) fn build(
        self,
        options: &Options,
        progress: ScanProgress<'_>,
        arrange: impl FnOnce(&mut Site<'_>) -> NodeId,
    ) -> Result<(Nodes, NodeId)> {
        let Self { mut nodes, top, folders } = self;
        let mut explorer = Explorer::new(Site::new(&mut nodes, top, options, progress))?;
        folders.iter().for_each(|(source, path)| explorer.receive(*source, path));
        explorer.explore()?;
        refuse_plain_files(&mut explorer)?;
        let files = arrange(&mut explorer.site);
        let root = views::build(explorer, files)?;
        if options.check_containers {
            inspect_now(&mut nodes, options);
        }
        Ok((nodes, root))
    }
}

/// One package, or one folder, is the root itself.
pub(super) fn usual_root(Site { nodes, top, named, .. }: &Site<'_>) -> NodeId {
    match nodes.list(*top)[..] {
        [only] if nodes.is_folder(only) && !named.contains(&only) => only,
        _ => *top,
    }
}

pub(super) fn finish(mut nodes: Nodes, root: NodeId, selection: &Selection) -> Result<Tree> {
    selection.apply(&mut nodes, root)?;
    Ok(Tree::new(nodes, root))
}

/// Turns the inspections into problems like any other, but for those that can wait for the files' pass.
fn inspect_now(nodes: &mut Nodes, options: &Options) {
    let can_wait = |it: &dyn Inspection| options.will_read_all() && it.is_made_in_passing();
    let inspections: Vec<_> = nodes.inspections.extract_if(.., |it| !can_wait(&*it.1)).collect();
    let first = inspections.first().map(|it| it.1.content());
    let jobs = first.map_or(1, |content| options.readers(content));
    let findings = parallel::map(&inspections, jobs, |(_, inspection)| {
        inspection.run(Access::Check, &|| true)
    });
    for ((folder, _), found) in inspections.iter().zip(findings) {
        found.into_iter().for_each(|(severity, text)| nodes.report(*folder, severity, text));
    }
}

/// A source that is still a file was no package.
fn refuse_plain_files(Explorer { site, openers, .. }: &mut Explorer<'_>) -> Result<()> {
    for source in site.nodes.list(site.top) {
        let glimpse = Glimpse::of(site.nodes, source, true);
        let Some(glimpse) = glimpse.filter(|_| site.nodes.claims(source).is_empty()) else {
            continue;
        };
        let leftover = openers.iter().find_map(|opener| opener.leftover(site, &glimpse));
        let why = match (&glimpse, &leftover) {
            (_, Some(Leftover::Shown)) => continue,
            (Glimpse { error: Some(cause), .. }, _) => cause.to_string(),
            (Glimpse { head, .. }, _) if head.is_empty() => "it is empty".into(),
            (Glimpse { wrapper: Some(wrapper), .. }, _) => wrapper.advice().into(),
            (_, Some(Leftover::Damaged(why) | Leftover::Refused(why))) => (*why).into(),
            (_, None) => {
                let kinds: Vec<_> = FORMATS.iter().filter_map(|format| format.source()).collect();
                format!("it is not {}", kinds.join(", nor "))
            }
        };
        let place = site.nodes.location(source);
        let advice = FORMATS.iter().filter(|_| Path::new(&place).is_absolute());
        let advice = advice.filter_map(|format| format.advice(place.as_ref()));
        let text = advice
            .fold(format!("{place}: not a package: {why}"), |text, it| format!("{text}; {it}"));
        if !matches!(leftover, Some(Leftover::Damaged(_))) {
            bail!(text);
        }
        site.nodes.error(site.top, text);
        site.nodes.detach(source);
    }
    Ok(())
}

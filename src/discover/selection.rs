//! The part of a tree that the user's patterns choose, and which problems count for that part.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, ensure};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::shard::Shard;
use crate::tree::{Mark, NodeId, Nodes, Patterns, Problem, Severity};

/// What the tree is wanted for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Purpose {
    #[default]
    Check,
    /// A suspicion is an error.
    StrictCheck,
    /// Files that a history ignores are wanted too.
    Copy,
}

#[derive(Clone, Default)]
pub(crate) struct Selection {
    pub purpose: Purpose,
    /// Globs. One without a slash matches a name at any depth; a folder brings all that is in it.
    pub only: Vec<String>,
    /// Lines of a `.gitignore`. They apply only to what no manifest lists.
    pub ignore: Vec<String>,
    pub shard: Option<Shard>,
}

/// A pattern of `--only`, as a glob of whole paths from the root.
fn anchored(pattern: &str) -> String {
    let pattern = pattern.trim_end_matches('/');
    let from_root = (pattern.strip_prefix("./").or(pattern.strip_prefix('/')))
        .or(pattern.contains('/').then_some(pattern));
    from_root.map_or_else(|| format!("**/{pattern}"), String::from)
}

/// What matches whole paths as the patterns of `--only` do.
pub(crate) fn globs(patterns: &[String]) -> Result<GlobSet> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        set.add(GlobBuilder::new(&anchored(pattern)).literal_separator(true).build()?);
    }
    Ok(set.build()?)
}

impl Selection {
    /// Marks what is ignored or left out below `root`, and settles each problem's severity.
    pub(super) fn apply(&self, nodes: &mut Nodes, root: NodeId) -> Result<()> {
        if !self.ignore.is_empty() {
            self.mark_ignored(nodes, root)?;
        }
        if !self.only.is_empty() {
            self.mark_unmatched(nodes, root)?;
        }
        // Problems are judged first, so that each counts in every share.
        nodes.judge_problems(|nodes, problem| self.severity(nodes, root, problem));
        nodes.split = self.shard.map(|shard| shard.apply(nodes, root));
        Ok(())
    }

    fn mark_ignored(&self, nodes: &mut Nodes, root: NodeId) -> Result<()> {
        let (list, complaints) = Patterns::new(&self.ignore);
        ensure!(complaints.is_empty(), "{}", complaints.join("; "));
        let mark = if self.purpose == Purpose::Copy { Mark::LeftOut } else { Mark::Ignored };
        // The deepest first, since a folder stays if anything in it does.
        for node in nodes.subtree(root).into_iter().skip(1).rev() {
            let is_needed = match nodes.is_folder(node) {
                true => nodes.list(node).iter().any(|&child| !nodes.is(child, mark)),
                false => nodes.is(node, Mark::Index) || !nodes.claims(node).is_empty(),
            };
            if !is_needed && list.cover(&nodes.path(root, node), nodes.is_folder(node)) {
                nodes.mark(node, mark);
            }
        }
        Ok(())
    }

    fn mark_unmatched(&self, nodes: &mut Nodes, root: NodeId) -> Result<()> {
        let globs = globs(&self.only)?;
        let mut unused: BTreeSet<_> = (0..self.only.len()).collect();
        for node in nodes.subtree(root).into_iter().skip(1).rev() {
            let path = nodes.path(root, node);
            let mut above = Path::new(OsStr::from_bytes(&path)).ancestors();
            let matches = above.any(|it| it != Path::new("") && globs.is_match(it));
            if matches && !unused.is_empty() {
                let used = globs.matches(OsStr::from_bytes(&path));
                unused.retain(|nth| !used.contains(nth));
            }
            if !matches && nodes.list(node).iter().all(|&child| nodes.is(child, Mark::LeftOut)) {
                nodes.mark(node, Mark::LeftOut);
            }
        }
        let has_any = nodes.list(root).iter().any(|&child| !nodes.is(child, Mark::LeftOut));
        ensure!(has_any, "nothing matches --only {}", self.only.join(", "));
        unused.iter().for_each(|&nth| log::warn!("nothing matches --only {}", self.only[nth]));
        Ok(())
    }

    /// Whether `--only` could match something at or below a path that was not seen whole.
    fn may_match_within(&self, path: &str) -> bool {
        self.only.iter().any(|pattern| {
            let glob = anchored(pattern);
            let literal = &glob[..glob.find(['*', '?', '[', '{', '\\']).unwrap_or(glob.len())];
            let folder = format!("{path}/");
            folder.starts_with(literal) || literal.starts_with(&folder)
        })
    }

    fn severity(&self, nodes: &Nodes, root: NodeId, problem: &Problem) -> Severity {
        let (node, is_copy) = (problem.node, self.purpose == Purpose::Copy);
        let is_beside_the_point =
            nodes.is(node, Mark::LeftOut) && !self.may_match_within(&nodes.relative(root, node));
        match problem.severity {
            Severity::Warning => Severity::Warning,
            Severity::Error if is_copy => Severity::Error,
            _ if is_beside_the_point => Severity::Warning,
            Severity::Suspicion if self.purpose != Purpose::StrictCheck => Severity::Warning,
            Severity::Unaccounted if nodes.is(node, Mark::Ignored) && !is_copy => Severity::Warning,
            _ => Severity::Error,
        }
    }
}

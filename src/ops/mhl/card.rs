//! A folder on disk with its histories, as the operations see it.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::DirEntry;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Code, Findings, PARTIAL};
use crate::format::mhl::{self, Damage, History, IgnoreList, Lineage, Scope};
use crate::ops::{mirror_folder, real_path};
use crate::tree::{Body, Mark, NodeId, Nodes, Severity};

/// A folder on disk with its histories applied.
pub(crate) struct Card {
    pub nodes: Nodes,
    pub root: NodeId,
    pub path: PathBuf,
    /// Outer ones first. The first is the root's, and may have no generation yet.
    pub scopes: Vec<Scope>,
    pub(super) by_folder: HashMap<NodeId, usize>,
    /// For each listed node, the innermost scope that lists it, and its lineage there.
    lineages: HashMap<NodeId, (usize, usize)>,
    /// The folders of which something was left out when they were listed.
    troubled: BTreeSet<NodeId>,
}

/// One manifest is about `root`. Each of a collection's several has a folder of its own.
fn apply_given(
    nodes: &mut Nodes,
    root: NodeId,
    manifest: &Path,
    patterns: &[String],
) -> Result<Vec<Scope>> {
    let given = mhl::load_given(manifest)?;
    let are_several = given.len() > 1;
    let apply = |generation| {
        let own = are_several.then(|| mhl::find_scope(nodes, root, &generation)).flatten();
        mhl::apply_standalone(nodes, own.unwrap_or(root), generation, patterns)
    };
    Ok(given.into_iter().map(apply).collect())
}

impl Card {
    /// `patterns` are ignored beside the recorded ones. `manifest` stands in for the histories.
    pub fn load(path: &Path, patterns: &[String], manifest: Option<&Path>) -> Result<Self> {
        let (_, complaints) = IgnoreList::new(patterns);
        ensure!(complaints.is_empty(), "{}", complaints.join("; "));
        let (mut nodes, root, path) = mirror_folder(path)?;
        let unread = nodes.problems.iter().filter(|problem| problem.severity.is_error());
        let troubled = unread.map(|problem| problem.node).collect();
        let scopes = match manifest {
            None => mhl::apply_histories(&mut nodes, root, Some(patterns)),
            Some(manifest) => apply_given(&mut nodes, root, manifest, patterns)?,
        };
        let by_folder =
            scopes.iter().enumerate().map(|(place, scope)| (scope.folder, place)).collect();
        let mut lineages = HashMap::new();
        for (place, scope) in scopes.iter().enumerate() {
            lineages.extend(
                scope
                    .listed
                    .iter()
                    .enumerate()
                    .filter_map(|(item, node)| Some(((*node)?, (place, item)))),
            );
        }
        let mut card = Self { nodes, root, path, scopes, by_folder, lineages, troubled };
        // A manifest that lies among its files is not a new one of them.
        if let Some(own) = manifest.and_then(|path| card.find(path).ok()).filter(|&it| it != root) {
            card.nodes.subtree(own).into_iter().for_each(|it| card.nodes.mark(it, Mark::Index));
        }
        Ok(card)
    }

    /// Reports the problems met in loading. Gives a code to stop with if a history is unusable.
    pub fn admit(&self, findings: &mut Findings, needs_history: bool) -> Option<Code> {
        for problem in &self.nodes.problems {
            let list = if problem.severity == Severity::Error {
                &mut findings.errors
            } else {
                &mut findings.warnings
            };
            list.push(problem.text.clone());
        }
        match self.scopes.iter().flat_map(|scope| &scope.history.damage).min() {
            Some(Damage::NoChain) => Some(Code::NoChain),
            Some(Damage::ManifestChanged) => Some(Code::ManifestChanged),
            Some(Damage::ManifestMissing) => Some(Code::ManifestMissing),
            _ if needs_history && self.scopes[0].history.generations.is_empty() => {
                let (place, advice) = (self.path.display(), self.advice());
                findings.errors.push(format!("{place} has no ASC MHL history; {advice}"));
                Some(Code::NoHistory)
            }
            Some(Damage::NestedHistoryMissing) | None => None,
        }
    }

    /// What to do with a folder that has no history of its own.
    fn advice(&self) -> String {
        let is_list = |&it: &NodeId| self.nodes.name(it).to_ascii_lowercase().ends_with(b".mhl");
        let of_list = self.nodes.list(self.root).into_iter().find(is_list).map(|list| {
            let name = self.name(list);
            format!(
                "`reelfs verify` checks it against {name}, as it does any legacy or loose manifest"
            )
        });
        let advice = of_list.or_else(|| mhl::enclosing_advice(&self.path));
        advice.unwrap_or("`reelfs mhl create` starts one".into())
    }

    pub fn name(&self, node: NodeId) -> String {
        if node == self.root { ".".into() } else { self.nodes.relative(self.root, node) }
    }

    pub fn lineage(&self, node: NodeId) -> Option<(&History, &Lineage)> {
        let &(scope, item) = self.lineages.get(&node)?;
        let history = &*self.scopes[scope].history;
        Some((history, &history.lineages[item]))
    }

    /// The place of a node's lineage in the scope that records it.
    pub(super) fn own_item(&self, node: NodeId) -> Option<usize> {
        let &(scope, item) = self.lineages.get(&node)?;
        (scope == self.owner(node)).then_some(item)
    }

    pub(super) fn path_of(&self, node: NodeId) -> PathBuf {
        let relative = self.nodes.path(self.root, node);
        self.path.join(OsStr::from_bytes(&relative)).components().collect()
    }

    /// Fails if files may lie unseen in a folder, since a generation would pass for complete.
    pub(super) fn ensure_seen(&self, top: NodeId) -> Result<()> {
        let matters = |&&it: &&NodeId| {
            !self.nodes.is(it, Mark::Ignored) && self.nodes.ancestry(it).any(|above| above == top)
        };
        for &folder in self.troubled.iter().filter(matters) {
            let is_seen = |entry: io::Result<DirEntry>| {
                entry.is_ok_and(|entry| {
                    self.nodes.child(folder, entry.file_name().as_bytes()).is_some()
                        || entry.file_type().is_ok_and(|kind| !kind.is_file() && !kind.is_dir())
                })
            };
            ensure!(
                self.path_of(folder).read_dir().is_ok_and(|mut entries| entries.all(is_seen)),
                "{} cannot be read in full, so nothing was written; mend that, or ignore it with -i",
                self.name(folder)
            );
        }
        Ok(())
    }

    /// The place of the scope that records a node: the nearest above it (§5.3.2).
    pub(super) fn owner(&self, node: NodeId) -> usize {
        self.nodes
            .ancestry(node)
            .skip(1)
            .find_map(|above| self.by_folder.get(&above))
            .copied()
            .unwrap_or(0)
    }

    /// What is there and not ignored at and below a node, each folder before its children.
    pub(super) fn managed(&self, node: NodeId) -> Vec<NodeId> {
        let is_leftover = |node| {
            self.nodes.ancestry(node).any(|it| self.nodes.name(it).starts_with(PARTIAL.as_bytes()))
        };
        let mut all = self.nodes.subtree(node);
        all.retain(|&node| {
            !self.nodes.is(node, Mark::Ignored)
                && !self.nodes.is(node, Mark::Hidden)
                && !is_leftover(node)
        });
        all
    }

    /// The files among them, and the symlinks to files, which are followed.
    pub(super) fn files(&mut self, node: NodeId, findings: &mut Findings) -> Vec<NodeId> {
        let mut files = self.managed(node);
        files.retain(|&node| match self.nodes.body(node) {
            Body::Folder(_) => false,
            Body::File(_) => true,
            Body::Link(_) => {
                self.nodes.follow_to_file(node).is_some() || {
                    findings.warnings.push(format!(
                        "{} is a symlink to no file in {}; it is left out",
                        self.name(node),
                        self.path.display()
                    ));
                    false
                }
            }
        });
        files
    }

    /// The listed files that are gone.
    pub(super) fn gone(&self) -> Vec<NodeId> {
        self.nodes
            .subtree(self.root)
            .into_iter()
            .filter(|&node| self.nodes.is(node, Mark::Hidden))
            .collect()
    }

    pub(super) fn report_missing(
        &self,
        findings: &mut Findings,
        is_explained: impl Fn(&str) -> bool,
    ) {
        let folders = self.scopes.iter().flat_map(|scope| {
            scope.missing_folders.iter().map(|path| self.joined(scope.folder, path))
        });
        for path in self
            .gone()
            .into_iter()
            .map(|node| self.name(node))
            .chain(folders)
            .filter(|path| !is_explained(path))
        {
            findings.fault(Code::Missing, format!("missing: {path}"));
        }
        for &folder in self.troubled.iter().filter(|&&it| !self.nodes.is(it, Mark::Ignored)) {
            findings.fault(Code::Missing, format!("cannot be read in full: {}", self.name(folder)));
        }
    }

    /// A path in a folder, as a path from the root.
    pub(super) fn joined(&self, folder: NodeId, path: &str) -> String {
        if folder == self.root { path.into() } else { format!("{}/{path}", self.name(folder)) }
    }

    /// The node of a path that the user gave, taken from the working folder or else from the root.
    pub fn find(&self, path: &Path) -> Result<NodeId> {
        let relative = relative_to(&self.path, path)?;
        let found = relative
            .iter()
            .try_fold(self.root, |folder, name| self.nodes.child(folder, name.as_encoded_bytes()));
        found.with_context(|| format!("{} is not in {}", path.display(), self.path.display()))
    }
}

/// A path that the user gave, as a path from `root`. Its last name is not followed.
pub(super) fn relative_to(root: &Path, path: &Path) -> Result<PathBuf> {
    let inside = |path: &Path| {
        let real = match path.parent().zip(path.file_name()) {
            Some((parent, name)) => real_path(&Path::new(".").join(parent)).ok()?.join(name),
            None => real_path(path).ok()?,
        };
        Some(real.strip_prefix(root).ok()?.to_path_buf())
    };
    let candidates = [inside(path), inside(&root.join(path))];
    let exists = |relative: &&PathBuf| root.join(relative).symlink_metadata().is_ok();
    match candidates.iter().flatten().find(exists).or(candidates.iter().flatten().next()) {
        Some(relative) => Ok(relative.clone()),
        None => bail!("{} is not in {}", path.display(), root.display()),
    }
}

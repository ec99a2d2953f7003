//! The operations of ASC MHL (§5.6), with the reference tool's exit codes.

mod append;
mod commit;
mod compare;
mod flatten;
mod folders;
mod renames;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;

use super::{mirror_folder, real_path};
use crate::format::mhl::{self, Creator, Damage, History, Lineage, Scope};
use crate::tree::{Body, Mark, NodeId, Nodes};
pub(crate) use append::{Append, create, rename};
pub(crate) use compare::{FolderCheck, diff, verify, verify_folders};
pub(crate) use flatten::flatten;

/// How an operation ends. The numbers are the reference tool's exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Success = 0,
    Missing = 10,
    Mismatch = 11,
    FolderMismatch = 12,
    NothingVerified = 20,
    NewFiles = 21,
    NoHistory = 30,
    ManifestChanged = 31,
    NoChain = 32,
    ManifestMissing = 33,
}

/// What an operation found, for the user.
#[derive(Default)]
pub(crate) struct Findings {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    pub results: Vec<String>,
    /// What only `-v` shows.
    pub details: Vec<String>,
    codes: Vec<Code>,
}

impl Findings {
    fn fault(&mut self, code: Code, text: String) {
        self.codes.push(code);
        self.errors.push(text);
    }

    /// The first of `ranking` that was met.
    fn worst(&self, ranking: &[Code]) -> Code {
        ranking.iter().copied().find(|code| self.codes.contains(code)).unwrap_or(Code::Success)
    }
}

/// A folder on disk with its histories applied.
pub(crate) struct Card {
    pub nodes: Nodes,
    pub root: NodeId,
    pub path: PathBuf,
    /// Outer ones first. The first is the root's, and may have no generation yet.
    pub scopes: Vec<Scope>,
    by_folder: HashMap<NodeId, usize>,
    /// For each listed node, the innermost scope that lists it, and its lineage there.
    lineages: HashMap<NodeId, (usize, usize)>,
}

impl Card {
    /// `patterns` are ignored beside the recorded ones. `manifest` stands in for the histories.
    pub fn load(path: &Path, patterns: &[String], manifest: Option<&Path>) -> Result<Self> {
        let (mut nodes, root, path) = mirror_folder(path)?;
        let scopes = match manifest {
            None => mhl::apply_histories(&mut nodes, root, Some(patterns)),
            Some(manifest) => {
                let given = mhl::load_given(manifest)?.into_iter();
                given
                    .map(|generation| mhl::apply_standalone(&mut nodes, root, generation, patterns))
                    .collect()
            }
        };
        ensure!(!scopes.is_empty(), "the collection names no manifest");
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
        Ok(Self { nodes, root, path, scopes, by_folder, lineages })
    }

    /// Reports the problems met in loading. Gives the code to stop with if a history cannot be used.
    pub fn admit(&self, findings: &mut Findings, needs_history: bool) -> Option<Code> {
        for problem in &self.nodes.problems {
            let list = if problem.severity == crate::tree::Severity::Error {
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
                findings.errors.push(format!(
                    "{} has no ASC MHL history; `reelfs mhl create` starts one",
                    self.path.display()
                ));
                Some(Code::NoHistory)
            }
            Some(Damage::NestedHistoryMissing) | None => None,
        }
    }

    pub fn name(&self, node: NodeId) -> String {
        if node == self.root { ".".into() } else { self.nodes.relative(self.root, node) }
    }

    pub fn lineage(&self, node: NodeId) -> Option<(&History, &Lineage)> {
        let &(scope, item) = self.lineages.get(&node)?;
        let history = &*self.scopes[scope].history;
        Some((history, &history.lineages[item]))
    }

    /// The place of the scope that records a node: the nearest above it (§5.3.2).
    fn owner(&self, node: NodeId) -> usize {
        self.nodes
            .ancestry(node)
            .skip(1)
            .find_map(|above| self.by_folder.get(&above))
            .copied()
            .unwrap_or(0)
    }

    /// What is there and not ignored at and below a node, each folder before its children.
    fn managed(&self, node: NodeId) -> Vec<NodeId> {
        let is_leftover = |node| {
            self.nodes.ancestry(node).any(|it| self.nodes.name(it).starts_with(b".reelfs-partial-"))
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
    fn files(&mut self, node: NodeId, findings: &mut Findings) -> Vec<NodeId> {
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
    fn gone(&self) -> Vec<NodeId> {
        self.nodes
            .subtree(self.root)
            .into_iter()
            .filter(|&node| self.nodes.is(node, Mark::Hidden))
            .collect()
    }

    fn report_missing(&self, findings: &mut Findings, is_explained: impl Fn(&str) -> bool) {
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
    }

    /// A path in a folder, as a path from the root.
    fn joined(&self, folder: NodeId, path: &str) -> String {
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
fn relative_to(root: &Path, path: &Path) -> Result<PathBuf> {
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

fn date(time: Timestamp) -> String {
    time.strftime("%FT%T+00:00").to_string()
}

/// The user's part of `creatorinfo`, completed with the machine's.
fn signed(creator: &Creator, now: Timestamp) -> Creator {
    Creator {
        date: date(now),
        host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
        tool: "reelfs".into(),
        tool_version: Some(env!("CARGO_PKG_VERSION").into()),
        ..creator.clone()
    }
}

/// The part of a manifest's name after its number (§6.3).
fn name_ending(folder: &Path, now: Timestamp) -> String {
    let name: String = super::folder_name(folder)
        .chars()
        .map(|it| if it.is_control() || it == '\\' { '_' } else { it })
        .collect();
    format!("{}_{}.mhl", &name[..name.floor_char_boundary(200)], now.strftime("%F_%H%M%SZ"))
}

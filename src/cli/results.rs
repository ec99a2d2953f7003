//! What a run found of each file, and what that comes to for each package.

use std::collections::BTreeSet;

use super::describe;
use crate::digest::Digest;
use crate::tree::{NodeId, Package, Problem, Tree};
use crate::verify::{Conclusion, State, Tally, Verdict};

pub(super) struct Row {
    pub node: NodeId,
    pub verdict: Verdict,
    /// What `extract` did with it, and whether that leaves the copy without it.
    pub action: Option<(String, bool)>,
    /// That of its copy, as it was read back.
    pub read_back: Option<Digest>,
}

impl Row {
    pub fn is_unwell(&self) -> bool {
        self.verdict.state.is_bad() || self.action.as_ref().is_some_and(|action| action.1)
    }
}

pub(super) struct Results<'a> {
    pub tree: &'a Tree,
    pub is_strict: bool,
    /// The tree is the default view, in which each package has its own folder.
    pub has_packages: bool,
    pub tally: Tally,
    /// By the files' numbers.
    states: Vec<Option<State>>,
    /// The numbers of the entries that a copy lacks.
    lacking: BTreeSet<usize>,
    /// Those that were found while the files were read.
    pub problems: Vec<Problem>,
    /// The numbers of the folders that have errors among them.
    faulty: BTreeSet<usize>,
    /// Kept only for a report.
    pub rows: Option<Vec<Row>>,
}

pub(super) struct PackageResult<'a> {
    pub package: &'a Package,
    pub title: String,
    pub tally: Tally,
    pub conclusion: Conclusion,
    pub outcome: &'static str,
}

impl<'a> Results<'a> {
    pub fn new(tree: &'a Tree, is_strict: bool, has_packages: bool, keeps_rows: bool) -> Self {
        let (tally, states) =
            (Tally::of_structure(tree, tree.root()), vec![None; tree.span(tree.root()).end]);
        Self {
            tree,
            is_strict,
            has_packages,
            tally,
            states,
            lacking: BTreeSet::new(),
            problems: Vec::new(),
            faulty: BTreeSet::new(),
            rows: keeps_rows.then(Vec::new),
        }
    }

    pub fn add(&mut self, row: Row) {
        let (node, state) = (row.node, row.verdict.state);
        if self.tree.content(node).is_some() {
            self.tally.add(self.tree, node, state);
            self.states[self.tree.number(node)] = Some(state);
        }
        if row.is_unwell() && !state.is_bad() {
            self.lacking.insert(self.tree.number(node));
        }
        if let Some(rows) = self.rows.as_mut().filter(|_| Tally::counts(self.tree, node, state)) {
            rows.push(row);
        }
    }

    pub fn add_problems(&mut self, problems: Vec<Problem>) {
        for problem in problems.iter().filter(|problem| problem.severity.is_error()) {
            self.tally.at_best(State::Uncheckable);
            self.faulty.insert(self.tree.number(problem.node));
        }
        self.problems.extend(problems);
    }

    pub fn packages(&self) -> impl Iterator<Item = PackageResult<'a>> {
        self.tree.packages.iter().filter(|_| self.has_packages).map(|package| self.of(package))
    }

    fn of(&self, package: &'a Package) -> PackageResult<'a> {
        let (tree, node) = (self.tree, package.node);
        let mut tally = Tally::of_structure(tree, node);
        for (&file, state) in tree.walk(node).iter().zip(&self.states[tree.span(node)]) {
            state.inspect(|&state| tally.add(tree, file, state));
        }
        if self.faulty.range(tree.span(node)).next().is_some() {
            tally.at_best(State::Uncheckable);
        }
        if self.lacking.range(tree.span(node)).next().is_some() {
            tally.at_best(State::Missing);
        }
        let borrowed = package.compositions.iter().flat_map(|it| &it.borrowed);
        let borrowed: Vec<_> =
            borrowed.map(|&file| self.states.get(tree.number(file)).copied().flatten()).collect();
        let is_sound_itself = tally.conclusion(self.is_strict) == Conclusion::Well;
        if borrowed.iter().flatten().any(|state| state.is_bad()) {
            tally.at_best(State::Missing);
        }
        let conclusion = tally.conclusion(self.is_strict);
        let lacks_playlist =
            matches!(package.format, "dcp" | "imf") && package.compositions.is_empty();
        let is_supplement = package.compositions.iter().any(|it| !it.needs.is_empty());
        let outcome = match conclusion {
            Conclusion::Unwell if is_sound_itself => {
                "did not pass, for what it plays from another package"
            }
            Conclusion::Unwell => "did not pass",
            Conclusion::HasStrays => "did not pass, for its unlisted files",
            Conclusion::Well if tally.count(State::Verified) == 0 => "nothing was checked",
            Conclusion::Well
                if tally.left_out() + tally.count(State::Unverified) > 0
                    || borrowed.contains(&None) =>
            {
                "passed, as far as it was checked"
            }
            Conclusion::Well if is_supplement => "passed, but needs another package to play",
            Conclusion::Well if lacks_playlist => "passed, but has no playlist",
            Conclusion::Well => "passed",
        };
        let title = describe::package(package.format, package.name.as_deref(), &tree.display(node));
        PackageResult { package, title, tally, conclusion, outcome }
    }
}

//! The one account of a folder. Its state, a command's status and the line that the command ends
//! with all follow from it, so that they cannot disagree.

use std::fmt;

use super::State;
use crate::tree::{Mark, NodeId, Tree};

#[derive(Clone, Default)]
pub(crate) struct Tally {
    /// How many files are in each state.
    counts: [u64; 7],
    /// The best state that what is no one file's allows.
    limit: Option<State>,
    /// Unlisted files that are neither a package's own index files nor a system's litter.
    strays: u64,
    /// Unlisted files that are a package's own index files.
    index_files: u64,
    /// Files that `--only` or `-i` left out.
    left_out: u64,
}

/// What a tally comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conclusion {
    Well,
    /// A file is failed, missing or uncheckable, or something is damaged or unaccounted for.
    Unwell,
    /// The check was strict, and some files are unlisted.
    HasStrays,
}

impl Tally {
    /// What is known at and below `node` before any file is counted.
    pub fn of_structure(tree: &Tree, node: NodeId) -> Self {
        let mut tally = Self::default();
        for &below in tree.walk(node) {
            let is_left_out = tree.is(below, Mark::LeftOut);
            if is_left_out && tree.file(below).is_some() && !tree.is(below, Mark::Done) {
                tally.left_out += 1;
            }
            if tree.is(below, Mark::Incomplete) && !is_left_out {
                tally.at_best(State::Missing);
            }
            if tree.is(below, Mark::Faulty) || tree.is(below, Mark::Unindexed) && !is_left_out {
                tally.at_best(State::Uncheckable);
            }
        }
        tally
    }

    /// Whether a file is counted and reported by itself. A spare copy is only if it is not well.
    pub fn counts(tree: &Tree, file: NodeId, state: State) -> bool {
        !tree.is(file, Mark::Spare) || state.is_bad()
    }

    pub fn is_stray(tree: &Tree, file: NodeId, state: State) -> bool {
        state == State::Unlisted && !tree.is(file, Mark::Index) && tree.litter(file).is_none()
    }

    pub fn is_index(tree: &Tree, file: NodeId, state: State) -> bool {
        matches!(state, State::Unlisted) && tree.is(file, Mark::Index)
    }

    pub fn add(&mut self, tree: &Tree, file: NodeId, state: State) {
        if Self::counts(tree, file, state) {
            self.counts[state as usize] += 1;
            self.index_files += u64::from(Self::is_index(tree, file, state));
            self.strays += u64::from(Self::is_stray(tree, file, state));
        } else if state == State::Unverified {
            self.at_best(state);
        }
    }

    /// Records something that is no one file's.
    pub fn at_best(&mut self, state: State) {
        self.limit = self.limit.filter(|&limit| (limit as usize) < state as usize).or(Some(state));
    }

    pub fn count(&self, state: State) -> u64 {
        self.counts[state as usize]
    }

    pub fn index_files(&self) -> u64 {
        self.index_files
    }

    /// The states that any files are in, with how many. To people, index files are not unlisted.
    pub fn for_people(&self) -> impl Iterator<Item = (State, u64)> {
        let own = |state| if state == State::Unlisted { self.index_files } else { 0 };
        State::ALL
            .into_iter()
            .map(move |state| (state, self.count(state) - own(state)))
            .filter(|it| it.1 > 0)
    }

    pub fn strays(&self) -> u64 {
        self.strays
    }

    pub fn left_out(&self) -> u64 {
        self.left_out
    }

    /// Whether something is wrong beyond the states of files.
    pub fn has_damage(&self) -> bool {
        self.limit.is_some_and(State::is_bad)
    }

    /// The state of the folder.
    pub fn worst(&self) -> State {
        let mut listed = State::ALL.into_iter().take_while(|&state| state != State::Unlisted);
        listed
            .find(|&state| self.count(state) > 0 || self.limit == Some(state))
            .unwrap_or(State::Unlisted)
    }

    pub fn conclusion(&self, is_strict: bool) -> Conclusion {
        match self.worst().is_bad() {
            true => Conclusion::Unwell,
            false if is_strict && self.strays > 0 => Conclusion::HasStrays,
            false => Conclusion::Well,
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> =
            self.for_people().map(|(state, count)| format!("{count} {state}")).collect();
        f.write_str(&if parts.is_empty() { "no files".into() } else { parts.join(", ") })
    }
}

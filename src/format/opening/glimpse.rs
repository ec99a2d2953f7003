//! A first look into a file, and what a format can make of it.

use std::io;

use super::Wrapper;
use crate::format::xml;
use crate::storage::Content;
use crate::tree::{NodeId, Nodes};

/// How much reason there is to read a file's start, the least first. Every look is a seek.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Interest {
    None,
    /// It may be a package under any name. It is read only where it could be opened.
    AnyName,
    /// It is named as a package is, and is searched hard where it could be opened.
    Package,
    /// It is named as an index file may be. It is read unless something lists it.
    Stray,
    /// It is named as a manifest is. It is always read, and before the files beside it.
    Manifest,
}

pub(crate) enum Finding {
    /// The format's opener is to take it.
    Own,
    /// Unless some package turns out to list it, it is unaccounted for, for this reason.
    Suspect(String),
    /// The same, unless it lies in a package.
    SuspectIfApart(String),
}

pub(crate) enum Leftover {
    /// A view shows it.
    Shown,
    /// It is an error, for this reason, and the other sources are opened without it.
    Damaged(&'static str),
    Refused(&'static str),
}

pub(crate) struct Glimpse<'a> {
    pub nodes: &'a Nodes,
    pub file: NodeId,
    pub content: &'a Content,
    /// Its first bytes; none if they cannot be read.
    pub head: Vec<u8>,
    pub error: Option<io::Error>,
    /// The name of its root element, if it is XML.
    pub root: Option<String>,
    pub wrapper: Option<Wrapper>,
    /// It is worth more than a look at its start.
    pub is_likely: bool,
}

impl<'a> Glimpse<'a> {
    pub fn of(nodes: &'a Nodes, file: NodeId, is_likely: bool) -> Option<Self> {
        let content = nodes.file(file)?;
        let (head, error) = match content.bytes(0, 4096) {
            Ok(head) => (head, None),
            Err(error) => (Vec::new(), Some(error)),
        };
        let (root, wrapper) = (xml::root_name(&head), Wrapper::of(content, &head));
        Some(Self { nodes, file, content, head, error, root, wrapper, is_likely })
    }

    pub fn name(&self) -> &[u8] {
        self.nodes.name(self.file)
    }

    /// Finds an index file, called `what`, that belongs to no package, because of `why`.
    pub fn stray_index(what: &str, why: &str) -> Finding {
        Finding::Suspect(format!("it is {what} of no package that was opened: {why}"))
    }

    /// Refuses a source that has one of these root elements.
    pub fn part_of_package(&self, roots: &[&str]) -> Option<Leftover> {
        let text = "it is one file of a package; give the package's folder";
        roots.contains(&self.root.as_deref()?).then_some(Leftover::Refused(text))
    }
}

/// Whether a name has one of these endings, in any case, and is not that of a macOS resource fork.
pub(crate) fn has_ending(name: &[u8], endings: &[&str]) -> bool {
    let ends_with = |ending: &&str| {
        name.len()
            .checked_sub(ending.len())
            .is_some_and(|at| name[at..].eq_ignore_ascii_case(ending.as_bytes()))
    };
    endings.iter().any(ends_with) && !name.starts_with(b"._")
}

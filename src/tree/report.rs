//! What was learnt while building the tree, beyond the files themselves.

use super::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    /// Irregular, but understood, and it hides nothing.
    Warning,
    /// It may be a trace of a loss, or quite innocent. A strict check takes it for an error.
    Suspicion,
    /// An entry that nothing lists, and that may hold or name more than was seen of it. It is an
    /// error unless the entry is ignored.
    Unaccounted,
    /// Damage.
    Error,
}

impl Severity {
    pub fn is_error(self) -> bool {
        self >= Self::Unaccounted
    }

    pub fn name(self) -> &'static str {
        if self.is_error() { "error" } else { "warning" }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    /// The folder of the package that has it, or the entry that is unaccounted for.
    pub node: NodeId,
    pub severity: Severity,
    pub text: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Package {
    pub node: NodeId,
    /// A short name for programs, such as `axf`.
    pub format: &'static str,
    pub id: Option<String>,
    pub name: Option<String>,
    /// Labelled descriptions. A label may occur more than once.
    pub details: Vec<(&'static str, String)>,
    pub parts: Vec<Part>,
}

impl Package {
    pub fn new(node: NodeId, format: &'static str) -> Self {
        Self { node, format, id: None, name: None, details: Vec::new(), parts: Vec::new() }
    }

    /// Adds a description, if there is one.
    pub fn describe(&mut self, label: &'static str, text: impl Into<Option<String>>) {
        self.details.extend(text.into().filter(|text| !text.is_empty()).map(|text| (label, text)));
    }
}

/// A volume, fragment or generation.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub name: String,
    /// Where it was found; `None` if it is absent.
    pub source: Option<String>,
}

//! What was learnt while building the tree, beyond the files themselves.

use super::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    /// Irregular, but understood.
    Warning,
    /// Damage.
    Error,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    /// The folder of the package that has it.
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

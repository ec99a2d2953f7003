//! What was learnt while building the tree, beyond the files themselves.

use std::sync::Arc;

use super::NodeId;
use crate::storage::Carrier;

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
    /// What tells it from other packages, if it has no `id`.
    pub birthmark: Option<String>,
    pub name: Option<String>,
    /// Labelled descriptions. A label may occur more than once.
    pub details: Vec<(&'static str, String)>,
    pub parts: Vec<Part>,
    pub compositions: Vec<Composition>,
}

impl Package {
    pub fn new(node: NodeId, format: &'static str) -> Self {
        let (id, name, details, parts, compositions) = Default::default();
        Self { node, format, id, birthmark: None, name, details, parts, compositions }
    }

    /// Adds a description, if there is one.
    pub fn describe(&mut self, label: &'static str, text: impl Into<Option<String>>) {
        self.details.extend(text.into().filter(|text| !text.is_empty()).map(|text| (label, text)));
    }
}

/// Something that a package plays.
#[derive(Clone, Debug)]
pub(crate) struct Composition {
    pub id: String,
    pub title: Option<String>,
    pub frames: Option<u64>,
    pub edit_rate: Option<String>,
    /// In hours, minutes, seconds and frames.
    pub length: Option<String>,
    pub is_encrypted: bool,
    pub signature: &'static str,
    /// Whom the certificate of a valid signature names.
    pub signer: Option<String>,
    pub needs: Vec<Need>,
    /// The files of other packages that it plays.
    pub borrowed: Vec<NodeId>,
}

/// An asset that a composition plays, and that no source has.
#[derive(Clone, Debug)]
pub(crate) struct Need {
    pub id: String,
    /// From 1.
    pub reel: usize,
    pub track: String,
    /// A package at hand should have it. If not, it is another package's.
    pub is_mapped: bool,
}

/// A volume, fragment or generation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Part {
    pub name: String,
    /// Where it was found; `None` if it is absent.
    pub source: Option<String>,
    /// It holds files, as a volume or a fragment does, and a generation does not.
    pub is_medium: bool,
    /// The label or UUID of its medium.
    pub medium: Option<String>,
    /// Only a part of a spanned package has one.
    pub id: Option<PartId>,
    /// The problem that says that it is absent, if it is.
    pub complaint: Option<String>,
    /// Where parts may come and go, what it is on.
    pub carrier: Option<Arc<Carrier>>,
}

/// The same wherever the part is found, and whatever others are with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PartId {
    pub package: String,
    pub number: u64,
}

impl Part {
    /// Where it is now. It may look, and so can block.
    pub fn present_at(&self) -> Option<&str> {
        self.source.as_deref().filter(|_| self.carrier.as_ref().is_none_or(|it| it.is_present()))
    }
}

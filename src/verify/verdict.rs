//! The states, and how claims and digests come to one.

use std::fmt;

use super::hashing::Digests;
use crate::tree::{Checksum, Claim, Expect, Mark, NodeId, Nodes, Scope};

/// Whether a file is still what its manifests promise. A folder has the worst state below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// A checksum or a size differs, or a signature is invalid.
    Failed,
    /// It is listed, but some or all of its bytes are not to be had.
    Missing,
    /// It is listed with nothing usable to check against, or its source gave a read error.
    Uncheckable,
    /// It has checksums, and has not been checked since its source last changed.
    Unverified,
    /// It was read from the source, and every checkable checksum and size matched.
    Verified,
    /// No manifest gives a checksum for it.
    Unlisted,
    /// An ASC MHL ignore pattern matches it.
    Ignored,
}

impl State {
    /// The worst first.
    pub(crate) const ALL: [Self; 7] = [
        Self::Failed,
        Self::Missing,
        Self::Uncheckable,
        Self::Unverified,
        Self::Verified,
        Self::Unlisted,
        Self::Ignored,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["failed", "missing", "uncheckable", "unverified", "verified", "unlisted", "ignored"]
            [self as usize]
    }

    pub(crate) fn is_bad(self) -> bool {
        matches!(self, Self::Failed | Self::Missing | Self::Uncheckable)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub state: State,
    pub reason: Option<String>,
    /// The signature of the source that was read for it.
    pub signature: Option<u64>,
}

impl Verdict {
    pub fn plain(state: State) -> Self {
        Self { state, reason: None, signature: None }
    }

    pub fn because(state: State, reason: impl ToString) -> Self {
        Self { state, reason: Some(reason.to_string()), signature: None }
    }

    /// What can be said without reading. `Unverified` means that hashing is needed.
    pub fn before_reading(nodes: &Nodes, file: NodeId, claims: &[Claim]) -> Self {
        let Some(content) = nodes.content(file) else { return Self::plain(State::Unlisted) };
        if let Some(absence) = content.absence() {
            return Self::because(State::Missing, absence);
        }
        if let Some(Expect::Broken(why)) =
            claims.iter().map(|it| &it.expect).find(|it| matches!(it, Expect::Broken(_)))
        {
            return Self::because(State::Failed, why);
        }
        if claims.is_empty() {
            return Self::plain(if nodes.is(file, Mark::Ignored) {
                State::Ignored
            } else {
                State::Unlisted
            });
        }
        Self::of_size(claims, content.len()).unwrap_or_else(|| {
            match claims.iter().find_map(Claim::checksum) {
                Some(_) => Self::plain(State::Unverified),
                None => Self::because(
                    State::Uncheckable,
                    claims.iter().find_map(unusable).unwrap_or("only its size is listed".into()),
                ),
            }
        })
    }

    pub(super) fn of_size(claims: &[Claim], len: u64) -> Option<Self> {
        claims.iter().find_map(|claim| match claim.expect {
            Expect::Size(size) if size != len => Some(Self::because(
                State::Failed,
                format!("it is {len} bytes long, and {} says {size}", claim.origin),
            )),
            _ => None,
        })
    }

    /// One mismatch fails the file. To be verified, it must match a checksum that is not in doubt.
    pub(super) fn after_reading(claims: &[Claim], digests: &Digests) -> Self {
        let checksums = || claims.iter().filter_map(|claim| Some((claim, claim.checksum()?)));
        if let Some((claim, checksum)) =
            checksums().find(|(_, checksum)| digests.matching(checksum).is_none())
        {
            return Self::because(State::Failed, mismatch(claim, checksum, digests));
        }
        let doubts: Option<Vec<_>> =
            checksums().map(|(claim, it)| Some((claim, it.doubt.as_ref()?))).collect();
        match doubts.as_deref() {
            None => Self::plain(State::Verified),
            Some([(claim, doubt), ..]) => Self::because(
                State::Uncheckable,
                format!("it matches {}, which cannot be trusted: {doubt}", claim.origin),
            ),
            Some([]) => Self::because(State::Uncheckable, "it has no checksum"),
        }
    }
}

fn unusable(claim: &Claim) -> Option<String> {
    let Expect::Unusable(reason) = &claim.expect else { return None };
    Some(format!("{}: {reason}", claim.origin))
}

fn mismatch(claim: &Claim, checksum: &Checksum, digests: &Digests) -> String {
    let (algorithm, expected, origin) =
        (checksum.digest.algorithm(), checksum.digest, &claim.origin);
    let of = if checksum.scope == Scope::Essence { "essence's " } else { "" };
    let Some(actual) = digests.get(&checksum.method(algorithm)) else {
        return format!(
            "its essence cannot be hashed: {}",
            digests.essence_fault.as_deref().unwrap_or_default()
        );
    };
    let note = match checksum.mistaken {
        Some(other) if digests.matches(checksum, other) => format!(
            "; the zlib {other} would have matched, so the writer may have used that by mistake"
        ),
        Some(other) => format!("; the zlib {other} does not match either"),
        None if checksum.key.is_some() => "; a wrong key would also give this".into(),
        None => String::new(),
    };
    let [actual, expected] = [actual, expected].map(|digest| checksum.notation.spell(digest));
    format!("its {of}{algorithm} is {actual}, and {origin} says {expected}{note}")
}

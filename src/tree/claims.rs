//! What manifests say about a file: claims, which can be checked, and facts, which are passed on.

use std::borrow::Cow;
use std::sync::Arc;

use crate::digest::{Algorithm, Digest, Notation};

#[derive(Clone, Debug)]
pub(crate) struct Claim {
    /// Who makes it, such as "packing list pkl.xml".
    pub origin: Arc<str>,
    pub expect: Expect,
}

#[derive(Clone, Debug)]
pub(crate) enum Expect {
    Size(u64),
    Checksum(Checksum),
    /// The file is listed, with nothing that can be checked, for this reason.
    Unusable(String),
    /// The file is already known to have failed, for this reason.
    Broken(String),
}

#[derive(Clone, Debug)]
pub(crate) struct Checksum {
    pub digest: Digest,
    /// How the manifest spells it.
    pub notation: Notation,
    pub scope: Scope,
    pub key: Option<Arc<[u8]>>,
    /// Other algorithms that the manifest's name for this one may mean. A match with any will do.
    pub variants: &'static [Algorithm],
    pub byte_order: ByteOrder,
    /// An algorithm that writers use by mistake. A match with it is pointed out, and still fails.
    pub mistaken: Option<Algorithm>,
    /// Why a match would prove nothing, if the manifest itself is in doubt.
    pub doubt: Option<Arc<str>>,
}

/// How far the order of a digest's bytes can be relied on. Unless it is certain, either will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ByteOrder {
    Certain,
    /// The format states it, and some writers use the other.
    Disputed,
    /// The format leaves it open.
    Open,
}

/// The bytes that a checksum covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Whole,
    /// The values of an MXF file's essence elements, joined.
    Essence,
}

/// One way of hashing a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Method {
    pub algorithm: Algorithm,
    pub scope: Scope,
    pub key: Option<Arc<[u8]>>,
}

impl Method {
    pub fn whole(algorithm: Algorithm) -> Self {
        Self { algorithm, scope: Scope::Whole, key: None }
    }
}

impl Checksum {
    pub fn whole(digest: Digest) -> Self {
        Self {
            digest,
            notation: Notation::Usual,
            scope: Scope::Whole,
            key: None,
            variants: &[],
            byte_order: ByteOrder::Certain,
            mistaken: None,
            doubt: None,
        }
    }

    pub fn method(&self, algorithm: Algorithm) -> Method {
        Method { algorithm, scope: self.scope, key: self.key.clone() }
    }

    /// The algorithms under which a match counts.
    pub fn accepted(&self) -> impl Iterator<Item = Algorithm> {
        std::iter::once(self.digest.algorithm()).chain(self.variants.iter().copied())
    }

    /// Whether a file's digest, by one of the accepted algorithms, is the one recorded.
    pub fn is_matched_by(&self, actual: Digest) -> bool {
        let recorded = self.digest.relabel(actual.algorithm());
        actual == recorded || self.byte_order != ByteOrder::Certain && actual == recorded.reversed()
    }

    /// Whether the digest is a plain, trusted one of the whole file, true of any sound copy.
    pub fn is_plain(&self) -> bool {
        self.scope == Scope::Whole
            && self.key.is_none()
            && self.doubt.is_none()
            && self.variants.is_empty()
            && self.byte_order != ByteOrder::Open
    }
}

impl Expect {
    pub fn digest(digest: Digest) -> Self {
        Self::Checksum(Checksum::whole(digest))
    }

    pub fn by(self, origin: &Arc<str>) -> Claim {
        Claim { origin: origin.clone(), expect: self }
    }
}

impl Claim {
    pub fn checksum(&self) -> Option<&Checksum> {
        match &self.expect {
            Expect::Checksum(checksum) => Some(checksum),
            _ => None,
        }
    }
}

/// A recorded identifier or description, such as `dcp.id`. It stays true on a copy.
#[derive(Clone, Debug)]
pub(crate) struct Fact {
    pub name: Cow<'static, str>,
    pub value: String,
}

impl Fact {
    pub fn new(name: impl Into<Cow<'static, str>>, value: impl ToString) -> Self {
        Self { name: name.into(), value: value.to_string() }
    }

    /// The facts among `pairs` that have a value.
    pub fn known<const N: usize>(pairs: [(&'static str, Option<String>); N]) -> Vec<Self> {
        let known = pairs.into_iter().filter_map(|(name, value)| Some(Self::new(name, value?)));
        known.filter(|fact| !fact.value.is_empty()).collect()
    }
}

/// A format's own record of its files, which the tree asks by item number.
///
/// Claims and facts are made when wanted, so that a million files cost what the format's compact
/// record of them costs.
pub(crate) trait Ledger: Send + Sync {
    fn claims(&self, _item: u32) -> Vec<Claim> {
        Vec::new()
    }

    fn facts(&self, item: u32) -> Vec<Fact>;

    /// A fact that is given only when asked for by name.
    fn unlisted_fact(&self, _item: u32, _name: &str) -> Option<String> {
        None
    }

    /// How to get the value of an attribute for which the file must be read, if it has one so named.
    fn probe(&self, _name: &str) -> Option<Box<dyn FnOnce() -> String + '_>> {
        None
    }
}

/// The simplest ledger: the same claims and facts for every item.
#[derive(Clone, Default)]
pub(crate) struct Notes {
    pub claims: Vec<Claim>,
    pub facts: Vec<Fact>,
}

impl Ledger for Notes {
    fn claims(&self, _item: u32) -> Vec<Claim> {
        self.claims.clone()
    }

    fn facts(&self, _item: u32) -> Vec<Fact> {
        self.facts.clone()
    }
}

//! Feeds a file's blocks to every algorithm that is wanted of it. It does no I/O.

use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::mxf::EssenceSieve;
use crate::tree::{Checksum, Claim, Method, Scope};

pub(super) struct Hashing {
    hashers: Vec<(Method, Hasher)>,
    sieve: Option<EssenceSieve>,
}

#[derive(Clone, Default)]
pub(crate) struct Digests {
    values: Vec<(Method, Digest)>,
    /// Why the file has no digests of its essence.
    pub(super) essence_fault: Option<String>,
}

/// The methods by which a file must be hashed for these claims.
pub(super) fn claimed_methods(claims: &[Claim]) -> impl Iterator<Item = Method> {
    let checksums = claims.iter().filter_map(Claim::checksum);
    checksums.flat_map(|it| it.accepted().chain(it.mistaken).map(|algorithm| it.method(algorithm)))
}

/// Whether a file with these claims is hashed faster together with others.
pub(super) fn gains_by_company(claims: &[Claim]) -> bool {
    claimed_methods(claims).any(|it| it.scope == Scope::Whole && Hasher::has_lanes(it.algorithm))
}

impl Hashing {
    pub fn new(methods: impl IntoIterator<Item = Method>) -> Self {
        let mut hashers: Vec<(Method, Hasher)> = Vec::new();
        for method in methods {
            if hashers.iter().all(|(other, _)| *other != method) {
                let hasher =
                    Hasher::keyed(method.algorithm, method.key.as_deref().unwrap_or_default());
                hashers.push((method, hasher));
            }
        }
        let sieve =
            hashers.iter().any(|it| it.0.scope == Scope::Essence).then(EssenceSieve::default);
        Self { hashers, sieve }
    }

    pub fn update(&mut self, block: &[u8]) {
        self.sift(block).for_each(|hasher| hasher.update(block));
    }

    /// Gives each of several files its next block.
    pub fn update_together<'a>(all: impl Iterator<Item = (&'a mut Self, &'a [u8])>) {
        Hasher::update_all(
            all.flat_map(|(it, block)| it.sift(block).map(move |hasher| (hasher, block))),
        );
    }

    /// Hashes the essence in a block. Gives the hashers of the whole file, which have yet to take it.
    fn sift<'a>(&'a mut self, block: &[u8]) -> impl Iterator<Item = &'a mut Hasher> + use<'a> {
        if let Some(sieve) = &mut self.sieve {
            sieve.feed(block, &mut |essence| {
                let own = self.hashers.iter_mut().filter(|it| it.0.scope == Scope::Essence);
                own.for_each(|(_, hasher)| hasher.update(essence));
            });
        }
        self.hashers.iter_mut().filter(|it| it.0.scope == Scope::Whole).map(|it| &mut it.1)
    }

    pub fn finish(self) -> Digests {
        let essence_fault = self.sieve.and_then(|sieve| sieve.finish().err());
        let sound = self
            .hashers
            .into_iter()
            .filter(|it| it.0.scope == Scope::Whole || essence_fault.is_none());
        Digests {
            values: sound.map(|(method, hasher)| (method, hasher.finish())).collect(),
            essence_fault,
        }
    }
}

impl Digests {
    pub(super) fn of_whole(digests: Vec<Digest>) -> Self {
        let values = digests.into_iter().map(|it| (Method::whole(it.algorithm()), it)).collect();
        Self { values, essence_fault: None }
    }

    pub fn get(&self, method: &Method) -> Option<Digest> {
        self.values.iter().find(|(other, _)| other == method).map(|(_, digest)| *digest)
    }

    pub fn iter(&self) -> impl Iterator<Item = Digest> {
        self.values.iter().map(|(_, digest)| *digest)
    }

    pub fn whole(&self, algorithm: Algorithm) -> Option<Digest> {
        self.get(&Method::whole(algorithm))
    }

    pub(super) fn matches(&self, checksum: &Checksum, algorithm: Algorithm) -> bool {
        self.get(&checksum.method(algorithm)).is_some_and(|actual| checksum.is_matched_by(actual))
    }

    /// The algorithm under which a checksum matches, if it does.
    pub(super) fn matching(&self, checksum: &Checksum) -> Option<Algorithm> {
        checksum.accepted().find(|&algorithm| self.matches(checksum, algorithm))
    }
}

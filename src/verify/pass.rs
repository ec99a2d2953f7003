//! One read of a file, feeding every algorithm that is wanted of it.

use std::io;

use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::mxf::EssenceSieve;
use crate::storage::{Access, Content};
use crate::tree::{Checksum, Method, Scope};

/// Small enough to stay in the CPU's cache between the read and the hashes.
const BLOCK: u64 = 256 << 10;
/// Reads that bypass the page cache get no read-ahead, so they have to be large.
const DIRECT_BLOCK: u64 = 8 << 20;
/// The kernel is asked for each stretch of this length while the one before is being hashed.
const AHEAD: u64 = 8 << 20;

pub(super) struct Pass {
    content: Content,
    access: Access,
    pub position: u64,
    hashers: Vec<(Method, Hasher)>,
    sieve: Option<EssenceSieve>,
}

#[derive(Clone, Default)]
pub(crate) struct Digests {
    values: Vec<(Method, Digest)>,
    /// Why the file has no digests of its essence.
    pub(super) essence_fault: Option<String>,
}

impl Pass {
    pub fn new(content: &Content, methods: &[Method], access: Access) -> Self {
        let mut hashers: Vec<(Method, Hasher)> = Vec::new();
        for method in methods {
            if hashers.iter().all(|(other, _)| other != method) {
                hashers.push((
                    method.clone(),
                    Hasher::keyed(method.algorithm, method.key.as_deref().unwrap_or_default()),
                ));
            }
        }
        let sieve =
            methods.iter().any(|method| method.scope == Scope::Essence).then(EssenceSieve::default);
        Self { content: content.clone(), access, position: 0, hashers, sieve }
    }

    /// Reads and hashes the next block, and gives it. It is empty at the end.
    pub fn step<'a>(&mut self, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
        let (left, is_direct) = (self.content.len() - self.position, self.access == Access::Medium);
        let len = left.min(if is_direct { DIRECT_BLOCK } else { BLOCK }) as usize;
        buffer.resize(buffer.len().max(len), 0);
        let block = &mut buffer[..len];
        self.content.read_at(block, self.position, self.access)?;
        if !is_direct && left > AHEAD && self.position.is_multiple_of(AHEAD) {
            self.content.prefetch(self.position + AHEAD, AHEAD);
        }
        self.position += len as u64;
        let mut feed = |scope, bytes: &[u8]| {
            self.hashers
                .iter_mut()
                .filter(|(method, _)| method.scope == scope)
                .for_each(|(_, hasher)| hasher.update(bytes));
        };
        feed(Scope::Whole, block);
        if let Some(sieve) = &mut self.sieve {
            sieve.feed(block, &mut |essence| feed(Scope::Essence, essence));
        }
        Ok(block)
    }

    pub fn finish(&mut self) -> Digests {
        let essence_fault = self.sieve.take().and_then(|sieve| sieve.finish().err());
        let sound = self
            .hashers
            .drain(..)
            .filter(|(method, _)| method.scope == Scope::Whole || essence_fault.is_none());
        Digests {
            values: sound.map(|(method, hasher)| (method, hasher.finish())).collect(),
            essence_fault,
        }
    }
}

impl Digests {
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

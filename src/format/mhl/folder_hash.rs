//! Directory hashes (§6.5.2 and appendix G), as the reference tool computes them.

use crate::digest::{Algorithm, Digest, Hasher};
use crate::tree::Fact;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FolderHash {
    pub content: Digest,
    /// Some tools leave it out.
    pub structure: Option<Digest>,
}

fn hash_of_hashes(algorithm: Algorithm, mut digests: Vec<Digest>) -> Digest {
    digests.sort_unstable();
    let mut hasher = Hasher::new(algorithm);
    digests.iter().for_each(|digest| hasher.update(digest.as_bytes()));
    hasher.finish()
}

impl FolderHash {
    /// What a file contributes to its folder: its digest, to both hashes.
    pub fn of_file(digest: Digest) -> Self {
        Self { content: digest, structure: Some(digest) }
    }

    pub fn of_folder(algorithm: Algorithm, children: &[(&[u8], Self)]) -> Self {
        let named = |(name, child): &(&[u8], Self)| {
            Some(algorithm.hash(&[name, child.structure?.as_bytes()].concat()))
        };
        let structures: Option<_> = children.iter().map(named).collect();
        Self {
            content: hash_of_hashes(
                algorithm,
                children.iter().map(|(_, child)| child.content).collect(),
            ),
            structure: structures.map(|structures| hash_of_hashes(algorithm, structures)),
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.content.algorithm()
    }

    pub(super) fn facts(&self) -> impl Iterator<Item = Fact> {
        let fact = |kind, digest: Digest| {
            Fact::new(format!("ascmhl.{kind}.{}", digest.algorithm()), digest)
        };
        [Some(fact("content", self.content)), self.structure.map(|it| fact("structure", it))]
            .into_iter()
            .flatten()
    }

    pub fn agrees_with(&self, other: &Self) -> bool {
        self.content == other.content
            && self.structure.zip(other.structure).is_none_or(|(a, b)| a == b)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folder_of_one_file_has_the_reference_tools_hashes() {
        let file = FolderHash::of_file(Algorithm::Xxh64.hash(b"b"));
        let folder = FolderHash::of_folder(Algorithm::Xxh64, &[(b"b.mov", file)]);
        assert_eq!(folder.content.to_string(), "5440db7ccaeb952d");
        assert_eq!(folder.structure.unwrap().to_string(), "51311183d1a48ce1");
    }
}

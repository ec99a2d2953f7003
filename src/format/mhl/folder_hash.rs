//! Directory hashes (§6.5.2 and appendix G), as the reference tool computes them.

use std::collections::HashMap;

use super::{Manifest, Record};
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

impl Record {
    /// What it contributes to its folder's hashes.
    fn contribution(&self, algorithm: Algorithm) -> Option<FolderHash> {
        let of_folder =
            || self.folder_hashes.iter().copied().find(|it| it.algorithm() == algorithm);
        self.digest(algorithm).map(FolderHash::of_file).or_else(of_folder)
    }
}

impl Manifest {
    /// A folder whose hashes do not follow from this manifest's own records.
    pub fn contradicted_folder(&self) -> Option<&str> {
        // A backslash may part folders, or belong to a name.
        self.contradiction(&['/']).and_then(|_| self.contradiction(&['/', '\\']))
    }

    fn contradiction(&self, separators: &[char]) -> Option<&str> {
        let records = || self.records.iter().filter(|record| !record.is_of_root());
        let mut children: HashMap<&str, Vec<(&str, &Record)>> = HashMap::new();
        for record in records() {
            let (folder, name) = record.path.rsplit_once(separators).unwrap_or(("", &record.path));
            children.entry(folder).or_default().push((name, record));
        }
        let derive = |folder: &str, algorithm| {
            let named = children
                .get(folder)?
                .iter()
                .map(|(name, record)| Some((name.as_bytes(), record.contribution(algorithm)?)));
            Some(FolderHash::of_folder(algorithm, &named.collect::<Option<Vec<_>>>()?))
        };
        let folders = records().map(|record| (&*record.path, &record.folder_hashes));
        let (path, _) = folders.chain([("", &self.root_hashes)]).find(|(path, hashes)| {
            let differs = |recorded: &FolderHash| {
                derive(path, recorded.algorithm()).is_some_and(|it| !it.agrees_with(recorded))
            };
            hashes.iter().any(differs)
        })?;
        Some(if path.is_empty() { "." } else { path })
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

//! Holds a manifest's directory hashes to its own records.

use std::collections::HashMap;

use super::{FolderHash, Manifest, Record};
use crate::digest::Algorithm;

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

//! What a journal knows a file by: its package, its path there, and its checksums.

use std::collections::HashMap;

use rusqlite::types::Value;

use crate::tree::{Claim, Mark, NodeId, Tree};

pub(super) struct Keys<'a> {
    pub tree: &'a Tree,
    /// The place among the tree's packages of the one that each folder is.
    packages: HashMap<NodeId, usize>,
}

pub(super) struct Key {
    pub package: usize,
    /// Text, unless it is not UTF-8.
    pub path: Value,
    pub checksums: String,
}

impl<'a> Keys<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        // A folder may be several packages. One with an identifier stays itself when a history is added.
        let mut all: Vec<_> = tree.packages.iter().enumerate().collect();
        all.sort_by_key(|(nth, package)| (package.id.is_some(), std::cmp::Reverse(*nth)));
        Self { tree, packages: all.into_iter().map(|(nth, package)| (package.node, nth)).collect() }
    }

    pub fn identity(&self, package: usize) -> (&'static str, &str) {
        let package = &self.tree.packages[package];
        // Which of the two it is shows only in the packing list, which may be on another volume.
        let format = if package.format == "imf" { "dcp" } else { package.format };
        (format, package.id.as_deref().or(package.birthmark.as_deref()).unwrap_or_default())
    }

    /// `None` for a file in no package, and for a spare copy, whose name is only a description.
    pub fn of(&self, file: NodeId) -> Option<Key> {
        let tree = self.tree;
        tree.content(file).filter(|_| !tree.is(file, Mark::Spare))?;
        let (folder, &package) =
            tree.ancestry(file).find_map(|it| Some((it, self.packages.get(&it)?)))?;
        let claims = tree.claims(file);
        let digests = claims.iter().filter_map(Claim::checksum).map(|it| it.digest);
        let mut checksums: Vec<_> = digests.map(|it| format!("{}:{it}", it.algorithm())).collect();
        checksums.sort();
        checksums.dedup();
        let path = String::from_utf8(tree.path(folder, file))
            .map_or_else(|it| Value::Blob(it.into_bytes()), Value::Text);
        Some(Key { package, path, checksums: checksums.join(" ") })
    }
}

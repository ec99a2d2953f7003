//! Matches File Footers (§10.4) to the entries of a File Tree, and adds the files that it lacks.

use std::collections::HashMap;

use anyhow::Result;

use super::file_tree::{Catalogue, Entry, EntryKind};
use super::numbers::{EntryId, FileIndex, TOP};
use super::span_point::Link;
use crate::digest::Digest;
use crate::format::axf::container::Container;
use crate::format::xml;
use crate::storage::Content;

/// What one File Footer says.
pub(crate) struct Described {
    scratch: Catalogue,
    id: EntryId,
    pub path: String,
}

impl Described {
    pub fn read(source: &Content, footer: &Container) -> Result<Self> {
        let mut scratch = Catalogue::default();
        let (id, path) = footer.parse(source, |xml| scratch.read_file_footer(xml))?;
        Ok(Self { scratch, id, path })
    }

    pub fn entry(&self) -> &Entry {
        &self.scratch.entries[self.id.slot()]
    }

    /// Whether it is the File Footer of `entry`, and says nothing that contradicts that.
    pub fn agrees_with(&self, catalogue: &Catalogue, entry: &Entry) -> bool {
        let (own, name) = (self.entry(), self.name());
        (own.kind, own.index, own.size) == (entry.kind, entry.index, entry.size)
            && (name.is_empty() || name == catalogue.name(entry))
            && !catalogue.is_contradicted(entry, self.digests())
    }

    pub fn digests(&self) -> impl Iterator<Item = Digest> {
        self.scratch.digests(self.entry())
    }

    fn name(&self) -> &str {
        self.scratch.name(self.entry())
    }

    /// Its folders' path, and its name. The name is taken off whole, since it may hold a slash.
    fn split_path(&self) -> (&str, &str) {
        let (path, name) = (self.path.trim_end_matches(['\n', '\t']), self.name());
        match path.strip_suffix(name) {
            Some(folders) if !name.is_empty() && folders.ends_with('/') => (folders, name),
            _ => {
                let (folders, last) = path.trim_end().rsplit_once('/').unwrap_or(("", path));
                (folders, if name.is_empty() { last } else { name })
            }
        }
    }
}

/// An entry's folder, its name, and whether it is stored rather than a folder itself.
type Key = (EntryId, String, bool);

pub(crate) struct Register {
    pub catalogue: Catalogue,
    /// The catalogue is an Object Footer's. A header may have been written before its files.
    pub is_final: bool,
    /// Some File Footer described a file that the catalogue lacked.
    pub has_grown: bool,
    /// Both are made on first need: an intact, unspanned object needs neither.
    by_index: Option<HashMap<FileIndex, Option<EntryId>>>,
    by_name: Option<HashMap<Key, EntryId>>,
    /// A file's entry and its FilePath, which show whether the top folder is the root.
    witness: Option<(EntryId, String)>,
}

impl Register {
    pub fn new(catalogue: Catalogue, is_final: bool) -> Self {
        Self { catalogue, is_final, has_grown: false, by_index: None, by_name: None, witness: None }
    }

    pub fn finish(mut self) -> Catalogue {
        self.settle_root();
        self.catalogue
    }

    pub fn entry(&self, id: EntryId) -> &Entry {
        &self.catalogue.entries[id.slot()]
    }

    /// Whether there is reason to think that the File Tree names every file.
    pub fn lists_all(&self) -> bool {
        let says_something = |entry: &Entry| entry.is_stored() || entry.deletes;
        self.is_final || !self.has_grown && self.catalogue.entries.iter().any(says_something)
    }

    /// The file at a span point.
    pub fn spanned(&mut self, link: &Link) -> Option<EntryId> {
        self.with_index(link.file_index).or_else(|| {
            let (folders, name) = link.file_path.rsplit_once('/')?;
            let names = self.names();
            let folder = folder_names(folders)
                .try_fold(TOP, |above, name| names.get(&(above, name.into(), false)).copied())?;
            names.get(&(folder, name.into(), true)).copied()
        })
    }

    /// Takes in a File Footer that must be that of the entry at `id`.
    pub fn confirm(&mut self, id: EntryId, described: &Described) -> Option<()> {
        let (own, entry) = (described.entry(), self.entry(id));
        let agrees = self.is(id, described) && (own.size, own.index) == (entry.size, entry.index);
        agrees.then(|| self.merge(id, described))?
    }

    /// Finds or makes the entry for a File Footer's file. `fits` if the bytes before the footer
    /// bear it out, in which case it overrules a header.
    pub fn enter(&mut self, described: &Described, fits: bool) -> Option<EntryId> {
        let own = described.entry();
        let known = self.with_index(own.index).filter(|&id| self.is(id, described));
        let id = known.or_else(|| self.find_or_adopt(described))?;
        let overrules = fits && !self.is_final;
        let entry = &mut self.catalogue.entries[id.slot()];
        if entry.is_sized && entry.size != own.size && !overrules {
            return None;
        }
        (entry.size, entry.is_sized) = (own.size, own.is_sized);
        if overrules {
            entry.position = own.position;
        }
        self.merge(id, described).map(|()| id)
    }

    fn is(&self, id: EntryId, described: &Described) -> bool {
        let (entry, name) = (self.entry(id), described.name());
        entry.kind == described.entry().kind
            && (name.is_empty() || name == self.catalogue.name(entry))
    }

    fn merge(&mut self, id: EntryId, described: &Described) -> Option<()> {
        self.witness = Some((id, described.path.clone()));
        self.catalogue.supplement(id, &described.scratch, described.entry()).ok()
    }

    /// An index that two files share stands for neither.
    fn with_index(&mut self, index: FileIndex) -> Option<EntryId> {
        let all = self.by_index.get_or_insert_with(|| {
            let mut all = HashMap::new();
            for (id, entry) in
                EntryId::all().zip(&self.catalogue.entries).filter(|it| it.1.is_stored())
            {
                note_index(&mut all, entry.index, id);
            }
            all
        });
        all.get(&index).copied().flatten().filter(|_| index.is_known())
    }

    fn find_or_adopt(&mut self, described: &Described) -> Option<EntryId> {
        let (folders, name) = described.split_path();
        let folder = folder_names(folders).try_fold(TOP, |above, name| self.folder(above, name))?;
        if let Some(&id) = self.names().get(&(folder, name.into(), true)) {
            return Some(id);
        }
        let own = described.entry();
        let id = self.catalogue.adopt(folder, name, &described.scratch, own).ok()?;
        note_index(self.by_index.get_or_insert_default(), own.index, id);
        self.has_grown = true;
        Some(id)
    }

    /// The folder of this name, made if there is none.
    fn folder(&mut self, above: EntryId, name: &str) -> Option<EntryId> {
        let key = (above, name.into(), false);
        if let Some(&id) = self.names().get(&key) {
            return Some(id);
        }
        let id = self.catalogue.add_folder(above, name).ok()?;
        self.names().insert(key, id);
        Some(id)
    }

    fn names(&mut self) -> &mut HashMap<Key, EntryId> {
        self.settle_root();
        let Self { catalogue, by_name, .. } = self;
        by_name.get_or_insert_with(|| {
            let key = |entry: &Entry| {
                let above = catalogue.entries.get(entry.parent.slot());
                let is_at_top = above.is_none_or(|it| it.kind == EntryKind::Root);
                let folder = if is_at_top { TOP } else { entry.parent };
                (folder, catalogue.name(entry).into(), entry.is_stored())
            };
            let all = (0..catalogue.entries.len()).map(EntryId::nth).zip(&catalogue.entries);
            let named = all.filter(|(_, it)| it.kind != EntryKind::Root && !it.deletes);
            // Backwards, so that of two with one name the first is kept.
            named.rev().map(|(id, entry)| (key(entry), id)).collect()
        })
    }

    /// Only before any path is followed: a folder made from a FilePath is never the root.
    fn settle_root(&mut self) {
        if self.by_name.is_none() {
            let witness = self.witness.as_ref().map(|(id, path)| (*id, &**path));
            self.catalogue.settle_root(witness);
        }
    }
}

fn note_index(all: &mut HashMap<FileIndex, Option<EntryId>>, index: FileIndex, id: EntryId) {
    all.entry(index).and_modify(|shared| *shared = None).or_insert(Some(id));
}

fn folder_names(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|name| !name.is_empty()).take(xml::DEEPEST)
}

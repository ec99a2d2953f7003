//! What an Object Header or Footer says (§10.2, §10.6): the object's identity and its File Tree
//! (§10.10-10.14), kept compactly enough for millions of files.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result};
use jiff::Timestamp;
use uuid::Uuid;

use super::numbers::{EntryId, FileIndex, Position, TOP};
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::axf::container::Container;
use crate::format::xml::{Xml, parse_number, parse_time, parse_uuid};
use crate::format::{LARGEST_FILE, same_text};
use crate::storage::Content;
use crate::tree::Meta;

#[derive(Clone, Default)]
pub(crate) struct Identity {
    pub uuid: Option<Uuid>,
    pub name: Option<String>,
    pub description: Option<String>,
    pub created: Option<Timestamp>,
    pub set: Option<Uuid>,
    pub sequence: Option<u64>,
    pub footer_position: Option<Position>,
    pub application: Option<String>,
    pub identifiers: Vec<String>,
    pub version: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    Folder,
    /// The folder that is the object itself, rather than one in it.
    Root,
    File,
    Link,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub kind: EntryKind,
    pub deletes: bool,
    pub replaces: bool,
    /// A header that was written before its files may give them no size.
    pub is_sized: bool,
    pub parent: EntryId,
    pub index: FileIndex,
    pub position: Position,
    pub size: u64,
    pub meta: Meta,
    name: Range<u32>,
    checksums: Range<u32>,
    traits: u32,
}

/// Attributes that few entries have, or that many share.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Traits {
    pub owner: String,
    pub group: String,
    pub media_type: String,
    pub target: String,
    pub identifiers: Vec<String>,
    /// Why checksums of it could not be read.
    pub unreadable: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Catalogue {
    pub identity: Identity,
    /// Each folder comes before what is in it.
    pub entries: Vec<Entry>,
    /// How its first checksum was spelt.
    pub notation: Option<Notation>,
    names: String,
    /// For each digest, its algorithm's place in `Algorithm::ALL` and then its bytes.
    digests: Vec<u8>,
    traits: Vec<Traits>,
    traits_places: HashMap<Traits, u32>,
}

impl Entry {
    /// Whether it has a place in the File Payload, and a File Footer.
    pub fn is_stored(&self) -> bool {
        !self.deletes && matches!(self.kind, EntryKind::File | EntryKind::Link)
    }

    /// How many bytes of the payload are its own. A symlink has one chunk of padding (§6.4.3.7).
    pub fn stored_len(&self, chunk: u64) -> u64 {
        if self.kind == EntryKind::Link { chunk } else { self.size }
    }
}

impl Traits {
    /// As `==`, but quick where the texts are empty, as most are.
    fn is_like(&self, other: &Self) -> bool {
        same_text(&self.owner, &other.owner)
            && same_text(&self.group, &other.group)
            && same_text(&self.media_type, &other.media_type)
            && same_text(&self.target, &other.target)
            && (&self.identifiers, &self.unreadable) == (&other.identifiers, &other.unreadable)
    }

    /// These, with `other`'s in place of those that are empty.
    fn or(&self, other: &Self) -> Self {
        fn either<T: Clone + Default + PartialEq>(own: &T, other: &T) -> T {
            if *own == T::default() { other } else { own }.clone()
        }
        Self {
            owner: either(&self.owner, &other.owner),
            group: either(&self.group, &other.group),
            media_type: either(&self.media_type, &other.media_type),
            target: either(&self.target, &other.target),
            identifiers: either(&self.identifiers, &other.identifiers),
            unreadable: either(&self.unreadable, &other.unreadable),
        }
    }
}

impl Identity {
    /// Reads a header or footer, calling `tree` at its File Tree. What was read before an error stays.
    pub fn read(
        &mut self,
        xml: &mut Xml<'_>,
        mut tree: impl FnMut(&mut Xml<'_>) -> Result<()>,
    ) -> Result<()> {
        self.version = xml.attribute("version")?;
        xml.children(|xml| {
            match xml.name() {
                "UUID" => self.uuid = parse_uuid(&xml.text()?),
                "ObjectName" => self.name = xml.some_text()?,
                "ObjectDescription" => self.description = xml.some_text()?,
                "CreationTime" | "Creationtime" => self.created = parse_time(&xml.text()?),
                "CollectedSetUUID" | "CollectionSetUUID" => {
                    self.set = parse_uuid(&xml.text()?).filter(|id| !id.is_nil())
                }
                "CollectedSetSequence" | "CollectionSetSequence" => self.sequence = xml.number()?,
                "FooterPosition" => {
                    self.footer_position = xml.number()?.map(Position).filter(|it| it.is_known())
                }
                "Identifiers" => self.identifiers = identifiers(xml)?,
                "Application" => {
                    let mut words = Vec::new();
                    xml.children(|xml| match xml.name() {
                        "ApplicationName" | "ApplicationVersion" => {
                            xml.text().map(|word| words.push(word))
                        }
                        _ => Ok(()),
                    })?;
                    self.application = Some(words.join(" "));
                }
                "FileTree" => tree(xml)?,
                _ => {}
            }
            Ok(())
        })
    }
}

fn identifiers(xml: &mut Xml<'_>) -> Result<Vec<String>> {
    let mut all = Vec::new();
    xml.each("Identifier", |xml| {
        let name = xml.attribute("name")?.unwrap_or_default();
        xml.text().map(|value| all.push(format!("{name}={value}")))
    })?;
    Ok(all)
}

/// `permission` is free text (§10.10.1.5). Octal and `ls` style are understood.
fn permission(text: &str) -> Option<u16> {
    let text = text.trim().trim_end_matches(['+', '@', '.']);
    if let Ok(mode) = u32::from_str_radix(text.trim_start_matches("0o"), 8) {
        return Some((mode & 0o777) as u16);
    }
    let letters = text.as_bytes().get(text.len().checked_sub(9).filter(|&extra| extra <= 1)?..)?;
    letters.iter().zip(b"rwxrwxrwx").try_fold(0, |mode, (letter, wanted)| match (letter, wanted) {
        (b's' | b't', b'x') => Some(mode << 1 | 1),
        (b'-', _) | (b'S' | b'T', b'x') => Some(mode << 1),
        _ => (letter == wanted).then_some(mode << 1 | 1),
    })
}

/// Zeros only keep the room for a checksum that was not yet known, unless they are a CRC of nothing.
fn is_placeholder(digest: Digest, size: u64) -> bool {
    let bytes = digest.as_bytes();
    bytes.iter().all(|&byte| byte == 0) && (size > 0 || bytes.len() > 8)
}

fn span(start: usize, end: usize) -> Result<Range<u32>> {
    Ok(start as u32..u32::try_from(end).context("its File Tree passes the limit of 4 GiB")?)
}

impl Catalogue {
    pub fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let (mut catalogue, mut identity) = (Self::default(), Identity::default());
        let mut has_tree = false;
        identity.read(xml, |xml| {
            has_tree = true;
            xml.children(|xml| catalogue.read_entry(xml, TOP).map(drop))
        })?;
        anyhow::ensure!(
            has_tree || identity.uuid.is_some(),
            "it has neither a UUID nor a File Tree"
        );
        catalogue.identity = identity;
        Ok(catalogue)
    }

    /// Reads a File Footer (§10.4). Gives its entry, and its FilePath.
    pub fn read_file_footer(&mut self, xml: &mut Xml<'_>) -> Result<(EntryId, String)> {
        let (mut entry, mut path) = (None, String::new());
        xml.children(|xml| match xml.name() {
            "FilePath" => xml.exact_text().map(|text| path = text),
            "File" | "Symlink" => self.read_entry(xml, TOP).map(|read| entry = read),
            _ => Ok(()),
        })?;
        Ok((entry.context("it describes no file")?, path.trim_start().into()))
    }

    fn read_entry(&mut self, xml: &mut Xml<'_>, parent: EntryId) -> Result<Option<EntryId>> {
        let kind = match xml.name() {
            "File" => EntryKind::File,
            "Folder" => EntryKind::Folder,
            "Symlink" | "SymLink" => EntryKind::Link,
            _ => return Ok(None),
        };
        let (mut entry, mut traits) = (Self::blank(kind, parent), Traits::default());
        let (mut modified, mut created, mut mode, mut size) = (None, None, None, Some(0));
        let name_start = self.names.len();
        xml.attributes(|name, value| match name {
            "name" => self.names.push_str(value),
            "index" => entry.index = FileIndex::parse(value),
            "position" => entry.position = Position(parse_number(value).unwrap_or(0)),
            "size" => {
                entry.is_sized = true;
                size = parse_number(value).filter(|&size| size <= LARGEST_FILE);
            }
            "processing" => {
                entry.deletes = value.trim().eq_ignore_ascii_case("DELETE");
                entry.replaces = value.trim().eq_ignore_ascii_case("REPLACE");
            }
            "last_modified_time" => modified = parse_time(value),
            "creation_time" => created = parse_time(value),
            "permission" => mode = permission(value),
            "owner" => traits.owner = value.into(),
            "group" => traits.group = value.into(),
            "media_type" => traits.media_type = value.into(),
            "target" => traits.target = value.into(),
            _ => {}
        })?;
        entry.name = span(name_start, self.names.len())?;
        entry.size = size.with_context(|| {
            format!("the size of {} is no number up to the limit of 1 PiB", self.name(&entry))
        })?;
        entry.meta = Meta::new(modified.or(created).unwrap_or_default(), mode);
        if kind == EntryKind::Folder
            && parent == TOP
            && matches!(self.name(&entry), "/" | "" | "." | "\\")
        {
            entry.kind = EntryKind::Root;
        }
        let (id, digests_start) = (EntryId::nth(self.entries.len()), self.digests.len());
        let size = entry.size;
        self.entries.push(entry);
        xml.children(|xml| match (xml.name(), kind) {
            ("Identifiers", _) => identifiers(xml).map(|all| traits.identifiers = all),
            (_, EntryKind::Folder) => self.read_entry(xml, id).map(drop),
            ("Checksums", EntryKind::File) => {
                xml.children(|xml| self.read_checksum(xml, size, &mut traits))
            }
            ("Checksum", EntryKind::File) => self.read_checksum(xml, size, &mut traits),
            _ => Ok(()),
        })?;
        if kind == EntryKind::File {
            self.entries[id.slot()].checksums = span(digests_start, self.digests.len())?;
        }
        self.entries[id.slot()].traits = self.intern(traits);
        Ok(Some(id))
    }

    fn blank(kind: EntryKind, parent: EntryId) -> Entry {
        let (meta, name, checksums) = Default::default();
        Entry {
            kind,
            deletes: false,
            replaces: false,
            is_sized: kind != EntryKind::File,
            parent,
            index: FileIndex::default(),
            position: Position::ZERO,
            size: 0,
            meta,
            name,
            checksums,
            traits: 0,
        }
    }

    /// §10.21, and the `type` and `value` attributes of early writers.
    fn read_checksum(&mut self, xml: &mut Xml<'_>, size: u64, traits: &mut Traits) -> Result<()> {
        let (mut algorithm, mut value) = (Err(String::new()), None);
        xml.attributes(|name, text| match name {
            "algorithm" | "type" => {
                algorithm = Algorithm::from_name(text).ok_or_else(|| text.to_owned())
            }
            "value" => value = Some(text.to_owned()),
            _ => {}
        })?;
        let value = value.map_or_else(|| xml.text(), Ok)?;
        match algorithm.map(|algorithm| (algorithm, Digest::parse(algorithm, &value))) {
            _ if value.is_empty() => {}
            Ok((_, Some(digest))) if is_placeholder(digest, size) => {}
            Ok((_, Some(digest))) => {
                self.notation.get_or_insert_with(|| Notation::of(digest, &value));
                self.push_digest(digest)
            }
            Ok((algorithm, None)) => {
                traits.unreadable.push(format!("\"{value}\" is not a {algorithm} checksum"))
            }
            Err(name) => traits.unreadable.push(format!("the algorithm \"{name}\" is not known")),
        }
        Ok(())
    }

    fn push_digest(&mut self, digest: Digest) {
        self.digests.push(digest.algorithm() as u8);
        self.digests.extend_from_slice(digest.as_bytes());
    }

    fn intern(&mut self, traits: Traits) -> u32 {
        if self.traits.last().is_some_and(|last| last.is_like(&traits)) {
            return self.traits.len() as u32 - 1;
        }
        *self.traits_places.entry(traits).or_insert_with_key(|traits| {
            self.traits.push(traits.clone());
            self.traits.len() as u32 - 1
        })
    }

    pub fn name(&self, entry: &Entry) -> &str {
        &self.names[entry.name.start as usize..entry.name.end as usize]
    }

    pub fn traits(&self, entry: &Entry) -> &Traits {
        &self.traits[entry.traits as usize]
    }

    /// Whether it is a file for which no checksum is given, not even one that cannot be read.
    pub fn lacks_checksums(&self, entry: &Entry) -> bool {
        entry.kind == EntryKind::File
            && entry.checksums.is_empty()
            && self.traits(entry).unreadable.is_empty()
    }

    pub fn digests(&self, entry: &Entry) -> impl Iterator<Item = Digest> {
        let mut rest = &self.digests[entry.checksums.start as usize..entry.checksums.end as usize];
        std::iter::from_fn(move || {
            let algorithm = Algorithm::ALL[usize::from(*rest.split_off_first()?)];
            Digest::new(algorithm, rest.split_off(..algorithm.digest_len())?)
        })
    }

    /// Whether one of `digests` differs from an entry's own by the same algorithm.
    pub fn is_contradicted(
        &self,
        entry: &Entry,
        mut digests: impl Iterator<Item = Digest>,
    ) -> bool {
        digests.any(|other| {
            self.digests(entry).any(|own| own.algorithm() == other.algorithm())
                && self.digests(entry).all(|own| own != other)
        })
    }

    /// The path of the first entry that a fuller catalogue of the same object adds or contradicts.
    pub fn first_unlike(&self, fuller: &Self) -> Option<String> {
        let is_unlike = |(id, other): &(EntryId, &Entry)| {
            self.entries
                .get(id.slot())
                .is_none_or(|own| self.is_contradicted(own, fuller.digests(other)))
        };
        EntryId::all().zip(&fuller.entries).find(is_unlike).map(|(id, _)| fuller.path(id))
    }

    /// The path of an entry as a FilePath would give it.
    pub fn path(&self, id: EntryId) -> String {
        let above = |entry: &&Entry| self.entries.get(entry.parent.slot());
        let line = std::iter::successors(self.entries.get(id.slot()), above);
        let names: Vec<_> =
            line.filter(|it| it.kind != EntryKind::Root).map(|it| self.name(it)).collect();
        names.iter().rev().flat_map(|name| ["/", name]).collect()
    }

    /// The prose has one root folder, numbered 1, under any name; the schema allows any entries at
    /// the top. `witness` is a file's entry and the FilePath in its footer, which settles it.
    pub fn settle_root(&mut self, witness: Option<(EntryId, &str)>) {
        let mut tops = self.entries.iter().filter(|entry| entry.parent == TOP);
        let (Some(top), None) = (tops.next(), tops.next()) else { return };
        let depth = |path: &str| path.split(['/', '\\']).filter(|name| !name.is_empty()).count();
        let is_root = witness.map_or(top.index <= FileIndex::FIRST, |(id, path)| {
            depth(path) < depth(&self.path(id))
        });
        if top.kind == EntryKind::Folder && !top.deletes && is_root {
            self.entries[0].kind = EntryKind::Root;
        }
    }

    pub fn add_folder(&mut self, parent: EntryId, name: &str) -> Result<EntryId> {
        let mut entry = Self::blank(EntryKind::Folder, parent);
        entry.name = self.push_name(name)?;
        entry.traits = self.intern(Traits::default());
        self.entries.push(entry);
        Ok(EntryId::nth(self.entries.len() - 1))
    }

    fn push_name(&mut self, name: &str) -> Result<Range<u32>> {
        self.names.push_str(name);
        span(self.names.len() - name.len(), self.names.len())
    }

    /// Adds an entry from another catalogue.
    pub fn adopt(
        &mut self,
        parent: EntryId,
        name: &str,
        from: &Self,
        entry: &Entry,
    ) -> Result<EntryId> {
        let (name, traits) = (self.push_name(name)?, self.intern(from.traits(entry).clone()));
        self.entries.push(Entry { parent, name, traits, checksums: 0..0, ..entry.clone() });
        let id = EntryId::nth(self.entries.len() - 1);
        self.supplement(id, from, entry)?;
        Ok(id)
    }

    /// Gives an entry those checksums and traits of another catalogue's entry that it lacks.
    pub fn supplement(&mut self, id: EntryId, from: &Self, entry: &Entry) -> Result<()> {
        let own = self.entries[id.slot()].clone();
        if self.traits(&own) != from.traits(entry) {
            let traits = self.traits(&own).or(from.traits(entry));
            self.entries[id.slot()].traits = self.intern(traits);
        }
        self.notation = self.notation.or(from.notation);
        let mut all: Vec<_> = self.digests(&own).collect();
        let more: Vec<_> = from.digests(entry).filter(|digest| !all.contains(digest)).collect();
        if !more.is_empty() {
            let start = self.digests.len();
            all.extend(more);
            all.into_iter().for_each(|digest| self.push_digest(digest));
            self.entries[id.slot()].checksums = span(start, self.digests.len())?;
        }
        Ok(())
    }
}

/// The identity at the start of an Object Header or Footer, without reading its whole File Tree.
pub(crate) fn peek_identity(source: &Content, container: &Container) -> Identity {
    let mut identity = Identity::default();
    // A long document is cut short here on purpose. A malformed one is reported when it is read whole.
    let _ = container.parse_start(source, 64 << 10, |xml| identity.read(xml, |_| Ok(())));
    identity
}

pub(crate) fn read_catalogue(source: &Content, container: &Container) -> Result<Catalogue> {
    container.parse(source, Catalogue::read)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permissions_are_read_in_octal_or_letters_and_never_set_id() {
        for (text, mode) in [
            ("644", Some(0o644)),
            ("0104755", Some(0o755)),
            ("rw-r-----", Some(0o640)),
            ("drwsr-Sr-t+", Some(0o745)),
            ("Read & Write", None),
            ("", None),
        ] {
            assert_eq!(permission(text), mode, "{text}");
        }
    }
}

//! Reads a manifest (ASC MHL §6). A legacy MHL 1.x file is read into the same form.

use anyhow::{Result, ensure};

use super::{ALGORITHMS, FolderHash, OTHER_ALGORITHMS};
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::xml::{Xml, parse_number};
use crate::tree::ByteOrder;

#[derive(Clone, Default)]
pub(crate) struct Manifest {
    pub is_legacy: bool,
    pub creator: Creator,
    pub process: String,
    pub root_hashes: Vec<FolderHash>,
    pub ignore: Vec<String>,
    pub records: Vec<Record>,
    pub references: Vec<Reference>,
}

#[derive(Clone, Default)]
pub(crate) struct Creator {
    pub date: String,
    pub host: String,
    pub tool: String,
    pub tool_version: Option<String>,
    pub authors: Vec<Author>,
    pub location: Option<String>,
    pub comment: Option<String>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Author {
    pub name: String,
    pub email: Option<String>,
    pub phone: Option<String>,
    pub role: Option<String>,
}

/// A `hash` or `directoryhash` element.
#[derive(Clone, Default)]
pub(crate) struct Record {
    pub path: String,
    pub previous_path: Option<String>,
    pub is_folder: bool,
    pub size: Option<u64>,
    pub created: Option<String>,
    pub modified: Option<String>,
    pub hashes: Vec<Hash>,
    pub folder_hashes: Vec<FolderHash>,
    /// Why digests in it could not be read.
    pub unreadable: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Hash {
    pub digest: Digest,
    pub action: Option<Action>,
    pub date: Option<String>,
    pub byte_order: ByteOrder,
    pub notation: Notation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Action {
    Original,
    Verified,
    Failed,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Original => "original",
            Self::Verified => "verified",
            Self::Failed => "failed",
        }
    }

    fn from_name(name: &str) -> Option<Self> {
        [Self::Original, Self::Verified, Self::Failed]
            .into_iter()
            .find(|it| it.name().eq_ignore_ascii_case(name))
    }
}

/// Another manifest, by its path and its c4 as written: an entry of a chain, or a nested reference.
#[derive(Clone, Default)]
pub(crate) struct Reference {
    pub path: String,
    pub c4: Option<String>,
}

impl Reference {
    pub(super) fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut reference = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "path" => reference.path = path(xml)?,
                "c4" => reference.c4 = xml.some_text()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(reference)
    }

    pub fn digest(&self) -> Option<Digest> {
        Digest::parse(Algorithm::C4, self.c4.as_ref()?)
    }

    /// Whether the manifest with this c4 is the one meant; `None` if no c4 was recorded.
    pub fn matches(&self, c4: Digest) -> Option<bool> {
        self.c4.is_some().then(|| self.digest() == Some(c4))
    }
}

/// White space in a path counts (§6.4.8), but the specification's own examples wrap the line.
pub(crate) fn is_wrapped(path: &str) -> bool {
    let path = path.trim_matches([' ', '\t']);
    path.starts_with('\n') || path.ends_with('\n')
}

pub(super) fn path(xml: &mut Xml<'_>) -> Result<String> {
    xml.exact_text().map(|text| tidy_path(&text))
}

pub(super) fn tidy_path(text: &str) -> String {
    let text = if is_wrapped(text) { text.trim() } else { text };
    text.trim_start_matches("./").trim_end_matches('/').to_owned()
}

pub(super) fn algorithm(name: &str) -> Option<Algorithm> {
    let mut known = ALGORITHMS.into_iter().chain(OTHER_ALGORITHMS);
    known.find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
}

impl Manifest {
    pub fn read(xml: &mut Xml<'_>) -> Result<Self> {
        xml.expect("hashlist")?;
        let mut manifest = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "creatorinfo" => manifest.creator = Creator::read(xml)?,
                "processinfo" => manifest.read_process(xml)?,
                "hashes" => xml.children(|xml| {
                    if matches!(xml.name(), "hash" | "directoryhash") {
                        manifest.records.push(Record::read(xml)?);
                    }
                    Ok(())
                })?,
                "references" => xml.each("hashlistreference", |xml| {
                    Reference::read(xml).map(|reference| manifest.references.push(reference))
                })?,
                "hash" => {
                    manifest.is_legacy = true;
                    manifest.records.push(Record::read_legacy(xml)?);
                }
                _ => {}
            }
            Ok(())
        })?;
        // Dropping such a record would leave a listed file unchecked, and nobody told.
        let is_nameless = |record: &Record| !record.is_folder && record.is_of_root();
        ensure!(!manifest.records.iter().any(is_nameless), "it has a hash without a file's path");
        Ok(manifest)
    }

    fn read_process(&mut self, xml: &mut Xml<'_>) -> Result<()> {
        xml.children(|xml| {
            match xml.name() {
                "process" => self.process = xml.text()?,
                "roothash" => self.root_hashes = Record::read(xml)?.folder_hashes,
                "ignore" => {
                    xml.each("pattern", |xml| xml.some_text().map(|it| self.ignore.extend(it)))?
                }
                _ => {}
            }
            Ok(())
        })
    }
}

impl Creator {
    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut creator = Self::default();
        xml.children(|xml| {
            match xml.name() {
                "creationdate" | "startdate" => creator.date = xml.text()?,
                "hostname" => creator.host = xml.text()?,
                "tool" => {
                    (creator.tool_version, creator.tool) = (xml.attribute("version")?, xml.text()?)
                }
                "author" | "name" => creator.authors.push(Author {
                    email: xml.attribute("email")?,
                    phone: xml.attribute("phone")?,
                    role: xml.attribute("role")?,
                    name: xml.text()?,
                }),
                "location" => creator.location = xml.some_text()?,
                "comment" => creator.comment = xml.some_text()?,
                _ => {}
            }
            Ok(())
        })?;
        Ok(creator)
    }

    /// The tool with its version.
    pub fn software(&self) -> String {
        self.tool_version
            .iter()
            .fold(self.tool.clone(), |tool, version| format!("{tool} {version}"))
    }
}

impl Record {
    pub fn digest(&self, algorithm: Algorithm) -> Option<Digest> {
        self.hashes.iter().map(|hash| hash.digest).find(|digest| digest.algorithm() == algorithm)
    }

    /// The gravest of its actions.
    pub fn action(&self) -> Option<Action> {
        self.hashes.iter().filter_map(|hash| hash.action).max()
    }

    pub(super) fn is_of_root(&self) -> bool {
        matches!(&*self.path, "" | ".")
    }

    fn read(xml: &mut Xml<'_>) -> Result<Self> {
        let mut record = Self { is_folder: xml.name() != "hash", ..Self::default() };
        let (mut contents, mut structures) = (Vec::new(), Vec::new());
        xml.children(|xml| {
            match xml.name() {
                "path" => {
                    xml.attributes(|name, value| match name {
                        "size" => record.size = parse_number(value),
                        "creationdate" => record.created = Some(value.trim().into()),
                        "lastmodificationdate" => record.modified = Some(value.trim().into()),
                        _ => {}
                    })?;
                    record.path = path(xml)?;
                }
                "previousPath" => {
                    record.previous_path = Some(path(xml)?).filter(|it| !it.is_empty())
                }
                "content" => {
                    xml.children(|xml| Hash::read(xml).map(|hash| contents.extend(hash)))?
                }
                "structure" => {
                    xml.children(|xml| Hash::read(xml).map(|hash| structures.extend(hash)))?
                }
                "metadata" => {}
                _ => record.keep(Hash::read(xml)?),
            }
            Ok(())
        })?;
        for Hash { digest: content, .. } in contents {
            let structure = structures
                .iter()
                .map(|hash| hash.digest)
                .find(|it| it.algorithm() == content.algorithm());
            record.folder_hashes.push(FolderHash { content, structure });
        }
        Ok(record)
    }

    pub(super) fn keep(&mut self, hash: Result<Hash, String>) {
        match hash {
            Ok(hash) => {
                // Nearly every record has one, and a growing list would make room for four.
                self.hashes.reserve_exact(1);
                self.hashes.push(hash);
            }
            Err(reason) => self.unreadable.push(reason),
        }
    }
}

impl Hash {
    /// The inner error says why a well-formed element is of no use.
    fn read(xml: &mut Xml<'_>) -> Result<Result<Self, String>> {
        let Some(algorithm) = algorithm(xml.name()) else {
            return Ok(Err(format!("the algorithm {} is not known", xml.name())));
        };
        let (mut action, mut date) = (None, None);
        xml.attributes(|name, value| match name {
            "action" => action = Action::from_name(value.trim()),
            "hashdate" => date = Some(value.trim().into()),
            _ => {}
        })?;
        let text = xml.text()?;
        let byte_order = ByteOrder::Certain;
        let hash = Digest::parse(algorithm, &text).map(|digest| Self {
            digest,
            action,
            date,
            byte_order,
            notation: Notation::of(digest, &text),
        });
        Ok(hash.ok_or_else(|| format!("\"{text}\" is not a valid {algorithm} digest")))
    }
}

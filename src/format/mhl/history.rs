//! Loads a history (§5.3): its chain, its generations, and how far each can be trusted.

use std::collections::HashSet;
use std::io::{self, Read};
use std::sync::Arc;

use anyhow::Result;

use super::{CHAIN, ChainEntry, FOLDER, Lineage, Manifest, read_chain};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::xml::{self, Parsed};
use crate::storage::Content;
use crate::tree::{Expect, Mark, NodeId, Nodes, Part, Resolver, Spelling};

#[derive(Default)]
pub(crate) struct History {
    pub chain: Vec<ChainEntry>,
    /// The manifests that could be read, oldest first.
    pub generations: Vec<Generation>,
    /// The highest number that the chain or any file in the folder has used.
    pub highest_number: u64,
    pub damage: Vec<Damage>,
    pub parts: Vec<Part>,
    /// Every file and folder that any generation lists, under its latest name.
    pub lineages: Vec<Lineage>,
}

pub(crate) struct Generation {
    pub number: u64,
    pub name: String,
    pub origin: Arc<str>,
    pub c4: Digest,
    pub manifest: Manifest,
    /// Why the manifest is not to be trusted.
    pub doubt: Option<Arc<str>>,
}

/// The kinds of damage that the reference tool's exit codes tell apart, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Damage {
    NoChain,
    ManifestChanged,
    ManifestMissing,
    NestedHistoryMissing,
}

impl Generation {
    /// Parses and hashes in one read, so that the c4 is of the very bytes that were parsed.
    pub fn read(content: &Content, number: u64, name: &str) -> Result<Parsed<Self>> {
        struct Hashing<R>(R, Hasher);
        impl<R: Read> Read for Hashing<R> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.0.read(buffer).inspect(|&len| self.1.update(&buffer[..len]))
            }
        }
        let mut input = Hashing(content.reader(), Hasher::new(Algorithm::C4));
        let Parsed { value: manifest, warning } =
            xml::parse_stream(&mut input, content.len(), Manifest::read)?;
        io::copy(&mut input, &mut io::sink())?;
        let origin =
            format!("{} manifest {name}", if manifest.is_legacy { "MHL" } else { "ASC MHL" })
                .into();
        let value =
            Self { number, name: name.into(), origin, c4: input.1.finish(), manifest, doubt: None };
        Ok(Parsed { value, warning })
    }
}

/// The number that a manifest's name starts with (§6.3).
fn number_in(name: &[u8]) -> Option<u64> {
    let name =
        std::str::from_utf8(name).ok().filter(|name| name.to_lowercase().ends_with(".mhl"))?;
    name[..name.find(|it: char| !it.is_ascii_digit())?].parse().ok()
}

impl History {
    pub fn trusted(&self) -> impl DoubleEndedIterator<Item = &Generation> {
        self.generations.iter().filter(|generation| generation.doubt.is_none())
    }

    /// The ignore patterns in force. A manifest in doubt cannot hide a file by adding one.
    pub fn patterns(&self) -> &[String] {
        let mut lists = self.trusted().map(|generation| &generation.manifest.ignore);
        lists.rfind(|list| !list.is_empty()).map_or(&[], Vec::as_slice)
    }

    /// Loads the history whose scope is `scope`, if there is one, and reports what is wrong with it.
    pub(super) fn load(nodes: &mut Nodes, scope: NodeId) -> Option<Self> {
        let folder = nodes.child(scope, FOLDER.as_bytes()).filter(|&it| nodes.is_folder(it))?;
        let mut numbered: Vec<_> = nodes
            .list(folder)
            .into_iter()
            .filter_map(|file| Some((number_in(nodes.name(file))?, file)))
            .collect();
        numbered.sort();
        let chain_file = nodes
            .child_named(folder, CHAIN)
            .and_then(|file| Some((file, nodes.file(file)?.clone())));
        if chain_file.is_none() && numbered.is_empty() {
            return None;
        }
        let mut history =
            Self { highest_number: numbered.last().map_or(0, |it| it.0), ..Self::default() };
        let place = nodes.location(folder);
        match chain_file.map(|(file, content)| (file, xml::parse(&content, read_chain))) {
            Some((file, Ok(parsed))) if !parsed.value.is_empty() => {
                history.chain = parsed.reported(nodes, scope, file);
                let chained = history.read_chained(nodes, scope, folder);
                for (_, stray) in numbered.into_iter().filter(|(_, file)| !chained.contains(file)) {
                    let name = nodes.name_text(stray);
                    nodes.warn(
                        scope,
                        format!("{place}: the chain does not name {name}, so it is not trusted"),
                    );
                }
            }
            other => {
                let why = match other {
                    Some((_, Err(cause))) => format!("{CHAIN} cannot be read: {cause:#}"),
                    Some(_) => format!("{CHAIN} names no manifest"),
                    None if nodes.child_named(folder, "chain.txt").is_some() => {
                        "it has a chain.txt, from a draft of ASC MHL before 1.0 that no current tool \
                         reads; check it with the tool that wrote it, then start a new history".into()
                    }
                    None => format!("{CHAIN} is missing"),
                };
                nodes.error(scope, format!("{place}: the history is damaged: {why}"));
                nodes.mark(scope, Mark::Unindexed);
                history.damage.push(Damage::NoChain);
                for (number, file) in numbered {
                    let read = nodes
                        .file(file)
                        .map(|it| Generation::read(it, number, &nodes.name_text(file)));
                    let Some(Ok(Parsed { value, .. })) = read else { continue };
                    history.generations.push(Generation {
                        doubt: Some("no chain vouches for it".into()),
                        ..value
                    });
                }
            }
        }
        Some(history)
    }

    /// Reads the manifests that the chain names, and gives their nodes.
    fn read_chained(
        &mut self,
        nodes: &mut Nodes,
        scope: NodeId,
        folder: NodeId,
    ) -> HashSet<NodeId> {
        let place = nodes.location(folder);
        let paths = self.chain.iter().map(|entry| Spelling::literal(&entry.manifest.path));
        let (mut resolver, mut files) = (Resolver::new(nodes, folder, paths), HashSet::new());
        for ChainEntry { number, manifest: reference } in self.chain.clone() {
            let name = &reference.path;
            self.highest_number =
                self.highest_number.max(number).max(number_in(name.as_bytes()).unwrap_or(0));
            let found = resolver.find(nodes, &Spelling::literal(name));
            let found = found.and_then(|file| Some((file, nodes.file(file)?.clone())));
            let source = found.as_ref().map(|(file, _)| nodes.location(*file));
            self.parts.push(Part { name: format!("generation {number}"), source });
            let Some((file, content)) = found else {
                nodes.error(
                    scope,
                    format!("{place}: the history is damaged: its manifest {name} is missing"),
                );
                nodes.gone(folder, name.as_bytes(), 0, "not in the history's folder");
                self.damage.push(Damage::ManifestMissing);
                continue;
            };
            if !files.insert(file) {
                continue;
            }
            let mut generation = match Generation::read(&content, number, name) {
                Ok(parsed) => parsed.reported(nodes, scope, file),
                Err(cause) => {
                    nodes.unreadable_index(scope, file, &cause.context("the history is damaged"));
                    self.damage.push(Damage::ManifestChanged);
                    continue;
                }
            };
            let contradiction = (generation.manifest.contradicted_folder()).map(|path| {
                format!("its directory hash of \"{path}\" does not follow from its file hashes")
            });
            let doubt = match (reference.matches(generation.c4), contradiction) {
                (Some(false), _) => {
                    Some("it was changed: its c4 is not the one in the chain".to_owned())
                }
                (None, Some(contradiction)) => {
                    Some(format!("{contradiction}, and the chain has no c4 for it"))
                }
                (None, None) => {
                    nodes.warn(scope, format!("{place}: the chain has no c4 for {name}, so a change to it could go unseen"));
                    None
                }
                // At least one vendor's tool computes directory hashes in its own way.
                (Some(true), contradiction) => {
                    contradiction
                        .into_iter()
                        .for_each(|text| nodes.warn(scope, format!("{place}/{name}: {text}")));
                    None
                }
            };
            if let Some(doubt) = doubt {
                distrust(nodes, scope, file, &mut generation, &doubt, reference.c4.as_deref());
                self.damage.push(Damage::ManifestChanged);
            }
            self.generations.push(generation);
        }
        resolver.report(nodes, &format!("{place}/{CHAIN}"));
        files
    }
}

/// Puts a manifest in doubt. Its own file then fails, or cannot be checked, and so its folder too.
pub(super) fn distrust(
    nodes: &mut Nodes,
    scope: NodeId,
    file: NodeId,
    generation: &mut Generation,
    why: &str,
    recorded_c4: Option<&str>,
) {
    nodes.error(scope, format!("{}: the history is damaged: {why}", nodes.location(file)));
    let recorded = recorded_c4.and_then(|text| Digest::parse(Algorithm::C4, text));
    nodes.claim(
        file,
        "ASC MHL history",
        recorded.map_or_else(|| Expect::Unusable(why.into()), Expect::digest),
    );
    generation.doubt = Some(why.into());
}

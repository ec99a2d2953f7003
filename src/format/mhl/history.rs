//! Loads a history (§5.3): its chain, its generations, and how far each can be trusted.

use std::collections::HashSet;

use super::{CHAIN, ChainEntry, FOLDER, Generation, Lineage, Record, read_chain};
use crate::format::xml::{self, Parsed};
use crate::tree::{NodeId, Nodes, Part, Resolver, Severity, Spelling};

const DRAFT_CHAIN: &str = "chain.txt";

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

/// The kinds of damage that the reference tool's exit codes tell apart, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Damage {
    NoChain,
    ManifestChanged,
    ManifestMissing,
    NestedHistoryMissing,
}

/// The number that a manifest's name starts with (§6.3).
fn number_in(name: &[u8]) -> Option<u64> {
    let name =
        std::str::from_utf8(name).ok().filter(|name| name.to_lowercase().ends_with(".mhl"))?;
    name[..name.find(|it: char| !it.is_ascii_digit())?].parse().ok()
}

/// Whether a folder named `ascmhl` that holds no manifest is still what is left of a history,
/// rather than something else of that name.
fn is_remnant(nodes: &Nodes, folder: NodeId) -> bool {
    let is_incidental =
        |&file: &NodeId| nodes.name(file).starts_with(b".") || nodes.name(file) == b"README.txt";
    [CHAIN, DRAFT_CHAIN].iter().any(|name| nodes.child_named(folder, name).is_some())
        || nodes.list(folder).iter().all(is_incidental)
}

/// The entries of the chain in `folder`, or why there are none.
fn load_chain(nodes: &mut Nodes, scope: NodeId, folder: NodeId) -> Result<Vec<ChainEntry>, String> {
    let file = nodes.child_named(folder, CHAIN);
    let Some((file, content)) = file.and_then(|file| Some((file, nodes.file(file)?))) else {
        return Err(match nodes.child_named(folder, DRAFT_CHAIN) {
            Some(_) => format!(
                "it has a {DRAFT_CHAIN}, from a draft of ASC MHL before 1.0 that no current tool \
                 reads; check it with the tool that wrote it, then start a new history"
            ),
            None => format!("{CHAIN} is missing"),
        });
    };
    match xml::parse(content, read_chain) {
        Err(cause) => Err(format!("{CHAIN} cannot be read: {cause:#}")),
        Ok(parsed) if parsed.value.is_empty() => Err(format!("{CHAIN} names no manifest")),
        Ok(parsed) => Ok(parsed.reported(nodes, scope, file)),
    }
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

    /// Whether there is anything of it on disk, sound or not.
    pub fn exists(&self) -> bool {
        !self.generations.is_empty() || !self.damage.is_empty()
    }

    /// Loads the history of `scope`, if there is one, and reports what is wrong with it.
    pub(super) fn load(nodes: &mut Nodes, scope: NodeId) -> Option<Self> {
        let folder = nodes.child(scope, FOLDER.as_bytes()).filter(|&it| nodes.is_folder(it))?;
        let files = nodes.list(folder).into_iter();
        let mut numbered: Vec<_> =
            files.filter_map(|file| Some((number_in(nodes.name(file))?, file))).collect();
        numbered.sort();
        if numbered.is_empty() && !is_remnant(nodes, folder) {
            return None;
        }
        let highest_number = numbered.last().map_or(0, |&(number, _)| number);
        let mut history = Self { highest_number, ..Self::default() };
        let place = nodes.location(folder);
        match load_chain(nodes, scope, folder) {
            Ok(chain) => {
                let chained = history.read_chained(nodes, scope, folder, &chain);
                history.chain = chain;
                numbered.retain(|(_, file)| !chained.contains(file));
                history.report_unchained(nodes, scope, &place, &numbered);
            }
            Err(why) => {
                nodes.error(scope, format!("{place}: the history is damaged: {why}"));
                history.damage.push(Damage::NoChain);
                history.read_without_chain(nodes, &numbered);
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
        chain: &[ChainEntry],
    ) -> HashSet<NodeId> {
        let place = nodes.location(folder);
        let paths = chain.iter().map(|entry| Spelling::literal(&entry.manifest.path));
        let (mut resolver, mut files) = (Resolver::new(nodes, folder, paths), HashSet::new());
        for entry in chain {
            let (number, name) = (entry.number, &entry.manifest.path);
            self.highest_number =
                self.highest_number.max(number).max(number_in(name.as_bytes()).unwrap_or(0));
            let found = resolver.find(nodes, &Spelling::literal(name));
            let found = found.filter(|&file| nodes.file(file).is_some());
            let source = found.map(|file| nodes.location(file));
            self.parts.push(Part {
                name: format!("generation {number}"),
                source,
                ..Part::default()
            });
            match found {
                Some(file) if files.insert(file) => self.read_generation(nodes, scope, file, entry),
                Some(_) => {}
                None => {
                    let text =
                        format!("{place}: the history is damaged: its manifest {name} is missing");
                    nodes.error(scope, text);
                    nodes.gone(folder, name.as_bytes(), 0, "not found in the history's folder");
                    self.damage.push(Damage::ManifestMissing);
                }
            }
        }
        resolver.report(nodes, &format!("{place}/{CHAIN}"));
        files
    }

    fn read_generation(
        &mut self,
        nodes: &mut Nodes,
        scope: NodeId,
        file: NodeId,
        entry: &ChainEntry,
    ) {
        let Some(content) = nodes.file(file) else { return };
        let mut generation = match Generation::read(content, entry.number, &entry.manifest.path) {
            Ok(parsed) => Generation { file: Some(file), ..parsed.reported(nodes, scope, file) },
            Err(cause) => {
                nodes.unreadable_index(scope, file, &cause.context("the history is damaged"));
                return self.damage.push(Damage::ManifestChanged);
            }
        };
        match generation.examine(Some(&entry.manifest), "chain") {
            Ok(None) => {}
            Ok(Some(warning)) => nodes.warn(scope, format!("{}: {warning}", nodes.location(file))),
            Err(why) => {
                generation.distrust(nodes, scope, &why, entry.manifest.digest());
                self.damage.push(Damage::ManifestChanged);
            }
        }
        self.generations.push(generation);
    }

    /// Such manifests can still show that a file is wrong, though not that it is right.
    fn read_without_chain(&mut self, nodes: &Nodes, numbered: &[(u64, NodeId)]) {
        for &(number, file) in numbered {
            let read =
                nodes.file(file).map(|it| Generation::read(it, number, &nodes.name_text(file)));
            if let Some(Ok(Parsed { value, .. })) = read {
                let doubt = Some("no chain vouches for it".into());
                self.generations.push(Generation { doubt, ..value });
            }
        }
    }

    /// Whether a manifest that is not trusted may be the last trace of a file: one that the history
    /// does not know, and that is not there.
    fn may_hide_a_loss(&self, nodes: &Nodes, scope: NodeId, stray: NodeId) -> bool {
        let Some(Ok(stray)) = nodes.file(stray).map(|it| Generation::read(it, 0, "")) else {
            return true;
        };
        let records = self.generations.iter().flat_map(|it| &it.manifest.records);
        let known: HashSet<_> = records.map(|record| &record.path).collect();
        let mut resolver = Resolver::new(nodes, scope, []);
        stray.value.manifest.records.iter().any(|Record { path, is_folder, .. }| {
            !is_folder
                && !known.contains(path)
                && resolver.find(nodes, &Spelling::literal(path)).is_none()
        })
    }

    /// Reports the manifests that the chain does not name, and numbers that nothing bears.
    fn report_unchained(
        &self,
        nodes: &mut Nodes,
        scope: NodeId,
        place: &str,
        strays: &[(u64, NodeId)],
    ) {
        for &(_, stray) in strays {
            let name = nodes.name_text(stray);
            let text = format!("{place}: the chain does not name {name}, so it is not trusted");
            match self.may_hide_a_loss(nodes, scope, stray) {
                true => {
                    let text = format!("{text}; it may list files that are gone");
                    nodes.report(scope, Severity::Suspicion, text);
                }
                false => nodes.warn(scope, text),
            }
        }
        let chained = self.chain.iter().map(|entry| entry.number);
        let used: HashSet<_> = chained.chain(strays.iter().map(|&(number, _)| number)).collect();
        if let Some(gap) = (1..self.highest_number).find(|number| !used.contains(number)) {
            let text =
                format!("{place}: the chain skips generation {gap}, which may have been removed");
            nodes.report(scope, Severity::Suspicion, text);
        }
    }
}

//! A manifest as it was found, and whether it can be trusted.

use std::io::{self, Read};
use std::sync::Arc;

use anyhow::Result;

use super::{Manifest, Reference};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::xml::{self, Parsed};
use crate::storage::Content;
use crate::tree::{Expect, NodeId, Nodes};

/// The tools whose directory hashes are known to follow from their file hashes. At least one
/// vendor's do not, so from other tools a contradiction proves no change.
const EXACT_TOOLS: [&str; 2] = ["reelfs", "ascmhl"];

#[derive(Clone)]
pub(crate) struct Generation {
    pub number: u64,
    pub name: String,
    pub origin: Arc<str>,
    pub c4: Digest,
    pub manifest: Manifest,
    /// Its own file, if that is in the tree.
    pub file: Option<NodeId>,
    /// Why the manifest is not to be trusted.
    pub doubt: Option<Arc<str>>,
}

struct Hashing<R>(R, Hasher);

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1.update(&buffer[..len]))
    }
}

impl Generation {
    /// Parses and hashes in one read, so that the c4 is of the very bytes that were parsed.
    pub fn read(content: &Content, number: u64, name: &str) -> Result<Parsed<Self>> {
        let mut input = Hashing(content.reader(), Hasher::new(Algorithm::C4));
        let Parsed { value: manifest, warning } =
            xml::parse_stream(&mut input, content.len(), Manifest::read)?;
        io::copy(&mut input, &mut io::sink())?;
        let format = if manifest.is_legacy { "MHL" } else { "ASC MHL" };
        let (origin, c4) = (format!("{format} manifest {name}").into(), input.1.finish());
        let value =
            Self { number, name: name.into(), origin, c4, manifest, file: None, doubt: None };
        Ok(Parsed { value, warning })
    }

    /// Holds it to its entry in a chain or collection, and to its own directory hashes.
    /// The error says why it cannot be trusted; otherwise there may be a warning.
    pub(super) fn examine(
        &self,
        entry: Option<&Reference>,
        index: &str,
    ) -> Result<Option<String>, String> {
        let vouched = entry.map(|entry| entry.matches(self.c4));
        if vouched == Some(Some(false)) {
            return Err(format!("it was changed: its c4 is not the one in the {index}"));
        }
        let lacks_c4 = vouched == Some(None);
        let Some(folder) = self.manifest.contradicted_folder() else {
            return Ok(lacks_c4.then(|| {
                format!("the {index} has no c4 for it, so a change to it could go unseen")
            }));
        };
        let text =
            format!("its directory hash of \"{folder}\" does not follow from its file hashes");
        if EXACT_TOOLS.contains(&&*self.manifest.creator.tool) {
            Err(format!("it was changed: {text}"))
        } else if lacks_c4 {
            Err(format!("{text}, and the {index} has no c4 for it"))
        } else {
            Ok(Some(text))
        }
    }

    /// Puts it in doubt. Its own file then fails, or cannot be checked, and so its folder too.
    pub(super) fn distrust(
        &mut self,
        nodes: &mut Nodes,
        scope: NodeId,
        why: &str,
        c4: Option<Digest>,
    ) {
        let place = self.file.map_or_else(|| self.name.clone(), |file| nodes.location(file));
        nodes.error(scope, format!("{place}: the history is damaged: {why}"));
        if let Some(file) = self.file {
            let recorded = c4.filter(|&c4| c4 != self.c4);
            let expect = recorded.map_or_else(|| Expect::Unusable(why.into()), Expect::digest);
            nodes.claim(file, "ASC MHL history", expect);
        }
        self.doubt = Some(why.into());
    }
}

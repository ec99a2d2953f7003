//! Finds histories and loose manifests, and applies those that the user named.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::enclosing::{apply_enclosing_histories, enclosing_advice, enclosing_scopes};
use super::standalone::{apply_found, apply_named, load_given};
use super::{CHAIN, COLLECTION, FOLDER, Generation, apply_histories, apply_standalone};
use crate::digest::Digest;
use crate::format::opening::{
    Finding, Format, Glimpse, Interest, Leftover, Opener, Options, Site, has_ending,
};
use crate::format::xml;
use crate::storage::open_file;
use crate::tree::{Mark, NodeId};

pub(crate) struct Mhl;

struct Manifests {
    /// Those that the user named, and whose files have not been found yet.
    given: Vec<Generation>,
    /// The c4s of all that the user named.
    named: Vec<Digest>,
}

impl Format for Mhl {
    fn source(&self) -> Option<&'static str> {
        Some("a folder with an ASC MHL history")
    }

    fn opener(&self, options: &Options) -> Result<Box<dyn Opener>> {
        let mut given = Vec::new();
        for path in &options.manifests {
            given.extend(load_given(path)?);
        }
        let named = given.iter().map(|generation| generation.c4).collect();
        Ok(Box::new(Manifests { given, named }))
    }

    /// A manifest or a chain stands for the folder that it is in, and a history's for its scope.
    fn settle_sources(&self, paths: &mut Vec<PathBuf>) {
        for path in paths {
            let is_in_history = path.parent().is_some_and(|folder| folder.ends_with(FOLDER));
            let content = path.is_file().then(|| open_file(path).ok()).flatten();
            match content.and_then(|content| xml::sniff(&content)).as_deref() {
                Some("hashlist") => drop(path.pop()),
                Some("ascmhldirectory") if is_in_history => drop(path.pop()),
                _ => {}
            }
            if path.ends_with(FOLDER) && enclosing_scopes(path).next().as_deref() == path.parent() {
                path.pop();
            }
        }
    }

    fn advice(&self, path: &Path) -> Option<String> {
        enclosing_advice(path)
    }

    fn interest(&self, name: &[u8], _len: u64) -> Interest {
        match has_ending(name, &[".mhl", COLLECTION, CHAIN]) {
            true => Interest::Manifest,
            false => Interest::None,
        }
    }

    fn recognise(&self, glimpse: &Glimpse<'_>) -> Option<Finding> {
        let Glimpse { nodes, file, head, root, .. } = glimpse;
        // A manifest that was emptied or cannot be read must not pass for no manifest at all.
        let is_ruined = || head.iter().all(|&byte| byte == 0) || nodes.claims(*file).is_empty();
        let is_own = root.as_deref() == Some("hashlist")
            || [COLLECTION, CHAIN].iter().any(|name| glimpse.name() == name.as_bytes())
            || has_ending(glimpse.name(), &[".mhl"]) && is_ruined();
        is_own.then_some(Finding::Own)
    }

    fn keeps_to_itself(&self, folder: &[u8]) -> bool {
        folder == FOLDER.as_bytes()
    }
}

impl Opener for Manifests {
    fn receive(&mut self, site: &mut Site<'_>, source: NodeId, path: &Path) {
        if site.options.is_for_sealing {
            site.nodes.mark(source, Mark::Sealed);
            apply_enclosing_histories(site.nodes, source, path);
        } else if site.nodes.child(source, FOLDER.as_bytes()).is_none()
            && let Some(advice) = enclosing_advice(path)
        {
            site.nodes.warn(source, format!("{}: {advice}", path.display()));
        }
    }

    fn find(&mut self, site: &mut Site<'_>, folders: &[NodeId]) {
        for scope in apply_histories(site.nodes, folders[0], None) {
            scope.report_missing_folders(site.nodes);
        }
    }

    fn take(&mut self, site: &mut Site<'_>, region: NodeId, file: NodeId) {
        if !site.nodes.is(file, Mark::Ignored) {
            apply_found(site.nodes, region, file, &self.named);
        }
    }

    fn leave(&mut self, site: &mut Site<'_>, region: NodeId) {
        let given = std::mem::take(&mut self.given).into_iter();
        self.given = given.filter_map(|it| apply_named(site.nodes, region, it)).collect();
    }

    fn join(&mut self, Site { nodes, top, .. }: &mut Site<'_>) -> Result<()> {
        for generation in self.given.drain(..) {
            let scope =
                nodes.list(*top).into_iter().find(|&it| nodes.is_folder(it)).unwrap_or(*top);
            let text =
                format!("none of the files that {} lists is in the sources", generation.name);
            nodes.warn(scope, text);
            apply_standalone(nodes, scope, generation, &[]).report_missing_folders(nodes);
        }
        Ok(())
    }

    fn leftover(&self, _site: &Site<'_>, glimpse: &Glimpse<'_>) -> Option<Leftover> {
        glimpse.part_of_package(&["ascmhldirectory"])
    }
}

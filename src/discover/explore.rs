//! Finds the packages in a tree of plain files, and opens them in place.

use std::collections::HashSet;

use anyhow::Result;

use super::sniff::{self, Kind};
use super::{ObjectFolders, Options, View};
use crate::digest::Digest;
use crate::format::axf::{self, Depth, ScanProgress, Set, Survey};
use crate::format::dcp::{self, Dcp, Presentation};
use crate::format::mxf::MxfCache;
use crate::format::{as02, mhl};
use crate::storage::PARTIAL;
use crate::tree::{Mark, Meta, NodeId, Nodes, Severity, stem};

/// How deep `--recursive` follows objects within objects.
const DEEPEST: usize = 16;

pub(super) struct Explorer<'a> {
    pub nodes: &'a mut Nodes,
    pub options: &'a Options,
    pub progress: ScanProgress<'a>,
    pub cache: MxfCache,
    pub dcps: Vec<Dcp>,
    pub bundles: Vec<as02::Bundle>,
    pub legacy: Vec<as02::Version>,
    /// Kept only for the views that build from them again.
    pub archives: Vec<Archives>,
    /// The folders of volumes and bundles, which are shown byte for byte.
    packaged: HashSet<NodeId>,
    /// The folders of objects that keep their names even if they are alone.
    pub named: HashSet<NodeId>,
    /// Files that some package should turn out to list.
    suspects: Vec<(NodeId, Kind)>,
}

/// AXF sources that were opened together.
pub(super) struct Archives {
    pub surveys: Vec<Survey>,
    /// Each set with its folder's name, and its first file's time and mode.
    pub sets: Vec<(Set, Vec<u8>, Meta)>,
}

impl<'a> Explorer<'a> {
    pub fn new(nodes: &'a mut Nodes, options: &'a Options, progress: ScanProgress<'a>) -> Self {
        let (cache, dcps, bundles, legacy, archives, packaged) = Default::default();
        let (named, suspects) = Default::default();
        Self {
            nodes,
            options,
            progress,
            cache,
            dcps,
            bundles,
            legacy,
            archives,
            packaged,
            named,
            suspects,
        }
    }

    /// `given` are the manifests that the user named.
    pub fn explore(&mut self, top: NodeId, mut given: Vec<mhl::Generation>) -> Result<()> {
        let (mut regions, mut volumes) = (vec![top], Vec::new());
        let named: Vec<_> = given.iter().map(|generation| generation.c4).collect();
        for depth in 0.. {
            let mut archives = Vec::new();
            for &region in &regions {
                for scope in mhl::apply_histories(self.nodes, region, None) {
                    scope.report_missing_folders(self.nodes);
                }
                let folders = self.nodes.folders(region);
                for &folder in &folders {
                    let volume = dcp::find_volume(self.nodes, folder);
                    let bundle = as02::open(self.nodes, folder, self.options.hmac_key.as_ref());
                    self.packaged.extend((volume.is_some() || bundle.is_some()).then_some(folder));
                    volumes.extend(volume);
                    self.bundles.extend(bundle);
                }
                archives.extend(self.sniff(region, &folders, top, &named));
                given = self.apply_given(region, given);
            }
            // A file that a manifest lists must stay a file, or its checksum would go unchecked.
            archives.retain(|&file| self.may_open(file));
            if let Some(&file) = archives.first().filter(|_| depth == DEEPEST) {
                self.nodes.warn(
                    file,
                    format!(
                        "{}: objects nest deeper than the limit of {DEEPEST}",
                        self.nodes.location(file)
                    ),
                );
                break;
            }
            regions = self.open_archives(&archives, top);
            if regions.is_empty() {
                break;
            }
        }
        for generation in given {
            let scope = self
                .nodes
                .list(top)
                .into_iter()
                .find(|&it| self.nodes.is_folder(it))
                .unwrap_or(top);
            self.nodes.warn(
                scope,
                format!("none of the files that {} lists is in the sources", generation.name),
            );
            mhl::apply_standalone(self.nodes, scope, generation, &[])
                .report_missing_folders(self.nodes);
        }
        self.open_volumes(volumes)?;
        self.open_legacy_bundles(top);
        self.report_unaccounted();
        for bundle in self.bundles.iter().filter(|_| self.options.audit_bundles) {
            as02::audit(self.nodes, &mut self.cache, bundle);
        }
        Ok(())
    }

    fn report_unaccounted(&mut self) {
        for (file, kind) in std::mem::take(&mut self.suspects) {
            let nodes = &*self.nodes;
            let is_accounted_for = nodes.parent(file).is_none()
                || nodes.is(file, Mark::Index)
                || nodes.is(file, Mark::Mapped)
                || nodes.litter(file).is_some()
                || nodes.ancestry(file).any(|it| nodes.name(it).starts_with(PARTIAL.as_bytes()))
                || !nodes.claims(file).is_empty();
            let why = match kind {
                _ if is_accounted_for => continue,
                Kind::Suspect(why) => why,
                _ if nodes.ancestry(file).any(|it| self.packaged.contains(&it)) => continue,
                _ => "it is a playlist of no package that was opened: no asset map names it".into(),
            };
            let text = format!("{}: {why}", nodes.location(file));
            self.nodes.report(file, Severity::Unaccounted, text);
        }
    }

    fn is_sealed(&self, node: NodeId) -> bool {
        !self.options.recursive
            && (self.nodes.ancestry(node).any(|it| self.nodes.is(it, Mark::Sealed))
                || !self.nodes.claims(node).is_empty())
    }

    fn may_open(&self, node: NodeId) -> bool {
        self.options.recursive
            || !self.is_sealed(node)
                && !self.nodes.ancestry(node).any(|it| self.packaged.contains(&it))
    }

    /// Applies the manifests that lie loose in `folders`, and gives the AXF files. `named` are the
    /// c4s of the manifests that the user named.
    fn sniff(
        &mut self,
        region: NodeId,
        folders: &[NodeId],
        top: NodeId,
        named: &[Digest],
    ) -> Vec<NodeId> {
        let mut archives = Vec::new();
        for &folder in folders {
            if self.nodes.name(folder) == mhl::FOLDER.as_bytes() {
                continue;
            }
            let are_sources = folder == top && !self.nodes.is(top, Mark::Sealed);
            let may_open = self.may_open(folder);
            if may_open {
                let mut files = self.nodes.list(folder);
                files.retain(|&file| self.may_open(file));
                axf::join_pieces(self.nodes, folder, &files);
            }
            for (file, kind) in sniff::sniff(self.nodes, folder, may_open, are_sources) {
                match kind {
                    Kind::Manifest if self.nodes.is(file, Mark::Ignored) => {}
                    Kind::Manifest => mhl::apply_found(self.nodes, region, file, named),
                    Kind::Axf => archives.push(file),
                    // A source that is no package is refused.
                    _ if are_sources => {}
                    kind => self.suspects.push((file, kind)),
                }
            }
        }
        archives
    }

    /// Applies those manifests whose files are in `region`, and gives back the rest.
    fn apply_given(&mut self, region: NodeId, given: Vec<mhl::Generation>) -> Vec<mhl::Generation> {
        given.into_iter().filter_map(|it| mhl::apply_named(self.nodes, region, it)).collect()
    }

    /// Replaces AXF files by the folders of their objects, and gives those folders.
    fn open_archives(&mut self, files: &[NodeId], top: NodeId) -> Vec<NodeId> {
        let is_deep = self.options.check_containers || self.options.view == View::Metadata;
        let depth = if is_deep { Depth::Every } else { Depth::Ends };
        let survey = |&file: &NodeId| {
            Some((
                file,
                Survey::new(
                    self.nodes.file(file)?,
                    &self.nodes.location(file),
                    depth,
                    self.progress,
                ),
            ))
        };
        let (files, mut surveys): (Vec<_>, Vec<_>) = files.iter().filter_map(survey).unzip();
        let sets = axf::assemble(&mut surveys, self.progress);
        let folders: Vec<_> =
            files.iter().map(|&file| self.nodes.parent(file).unwrap_or(top)).collect();
        for ((&file, &folder), survey) in files.iter().zip(&folders).zip(&surveys) {
            survey
                .problems()
                .for_each(|(severity, text)| self.nodes.report(folder, severity, text));
            self.nodes.inspections.extend(survey.inspection().map(|it| (folder, it)));
            if survey.has_objects() || folder == top && !survey.is_empty() {
                self.nodes.detach(file);
            } else if !survey.is_empty() {
                self.nodes.mark(file, Mark::Index);
            }
        }
        let (mut roots, mut kept) = (Vec::new(), Vec::new());
        for set in sets {
            let first = set.sources().next().unwrap_or(0);
            let name = match self.options.object_folders {
                Some(ObjectFolders::Name) => Some(set.title()),
                Some(ObjectFolders::Uuid) => Some(set.uuid().to_string()),
                None => set.name(),
            };
            let name = name
                .map_or_else(|| stem(self.nodes.name(files[first])).to_vec(), String::into_bytes);
            let meta = self.nodes.meta(files[first]);
            let root = set.build_newest(self.nodes, meta);
            self.named.extend(self.options.object_folders.map(|_| root));
            self.nodes.attach(folders[first], &name, root);
            roots.push(root);
            if matches!(self.options.view, View::Versions | View::Metadata) {
                kept.push((set, name, meta));
            }
        }
        self.archives.push(Archives { surveys, sets: kept });
        roots
    }

    fn open_volumes(&mut self, volumes: Vec<dcp::Volume>) -> Result<()> {
        let mut sets = dcp::group_volumes(self.nodes, volumes)?;
        // A package inside another's folder is opened before that folder is rearranged.
        sets.sort_by_key(|set| std::cmp::Reverse(self.nodes.ancestry(set[0].folder).count()));
        for set in sets {
            let is_stored = self.options.view == View::Files
                && set.iter().any(|volume| self.is_sealed(volume.index_files[0]));
            self.dcps.push(dcp::open(
                self.nodes,
                &set,
                if is_stored { Presentation::Stored } else { Presentation::Joined },
            ));
        }
        Ok(())
    }

    fn open_legacy_bundles(&mut self, top: NodeId) {
        for folder in self.nodes.folders(top) {
            let found = as02::find_legacy(self.nodes, &mut self.cache, folder);
            if self.options.view == View::Files
                && !found.iter().any(|(version, _)| self.is_sealed(version.file))
            {
                as02::present_legacy(self.nodes, folder, &found);
            }
            self.legacy.extend(found.into_iter().map(|(version, _)| version));
        }
    }
}

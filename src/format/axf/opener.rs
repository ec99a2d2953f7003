//! Finds the files that hold objects, and replaces them by those objects' folders.

use anyhow::{Result, ensure};

use super::build::metadata::build_metadata;
use super::container::SMALLEST;
use super::describe::medium::VOL1_LEN;
use super::find::pieces::join_pieces;
use super::find::survey::search;
use super::{Depth, Set, Survey, assemble, is_axf};
use crate::format::mxf::is_mxf;
use crate::format::opening::{
    Finding, Format, Glimpse, Interest, Leftover, ObjectFolders, Opener, Options, Showing, Site,
    View, Wrapper, has_ending,
};
use crate::tree::{Body, Mark, Meta, NodeId, stem};

/// How deep `--recursive` follows objects within objects.
const DEEPEST: usize = 16;
const ENDINGS: [&str; 3] = [".axf", ".axfm", ".axfi"];
const PROGRAM: &[u8] = b"\x7fELF";

pub(crate) struct Axf;

#[derive(Default)]
struct Archives {
    /// The files that were found since the last were opened.
    files: Vec<NodeId>,
    has_objects: bool,
    /// Kept only for the views that build from them again.
    batches: Vec<Batch>,
}

/// Sources that were opened together.
struct Batch {
    surveys: Vec<Survey>,
    /// Each set with its folder's name, and its first file's time and mode.
    sets: Vec<(Set, Vec<u8>, Meta)>,
}

impl Format for Axf {
    fn source(&self) -> Option<&'static str> {
        Some("an AXF object or medium")
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::<Archives>::default())
    }

    fn interest(&self, name: &[u8], len: u64) -> Interest {
        match len {
            _ if has_ending(name, &ENDINGS) => Interest::Package,
            VOL1_LEN | SMALLEST.. => Interest::AnyName,
            _ => Interest::None,
        }
    }

    fn recognise(&self, glimpse: &Glimpse<'_>) -> Option<Finding> {
        let Glimpse { content, head, wrapper, is_likely, .. } = glimpse;
        if let Some(image @ Wrapper::Simh { holds_axf: true }) = wrapper {
            return Some(Finding::Suspect(image.advice().into()));
        }
        // An object that has lost both its ends may start with any file that it holds.
        let is_program = head.starts_with(PROGRAM);
        let is_other = || {
            is_program
                || wrapper.is_some()
                || has_ending(glimpse.name(), &[".mxf"]) && is_mxf(content)
        };
        if is_axf(content, head) || *is_likely && !is_other() && search(content) {
            return Some(Finding::Own);
        }
        let is_named = has_ending(glimpse.name(), &ENDINGS) && !is_program;
        is_named.then(|| Finding::Suspect("it is named as AXF, and holds no AXF structure".into()))
    }
}

impl Opener for Archives {
    fn gather(&mut self, site: &mut Site<'_>, folder: NodeId) -> Vec<NodeId> {
        if !site.may_open(folder) {
            return Vec::new();
        }
        let mut files = site.nodes.list(folder);
        files.retain(|&file| site.options.recursive || site.nodes.claims(file).is_empty());
        join_pieces(site.nodes, folder, &files)
    }

    fn take(&mut self, _site: &mut Site<'_>, _region: NodeId, file: NodeId) {
        self.files.push(file);
    }

    fn unpack(&mut self, site: &mut Site<'_>, depth: usize) -> Vec<NodeId> {
        let mut files = std::mem::take(&mut self.files);
        // A file that a manifest lists must stay a file, or its checksum would go unchecked.
        files.retain(|&file| site.may_open(file));
        if let Some(&file) = files.first().filter(|_| depth == DEEPEST) {
            let place = site.nodes.location(file);
            site.nodes
                .warn(file, format!("{place}: objects nest deeper than the limit of {DEEPEST}"));
            return Vec::new();
        }
        self.open(site, &files)
    }

    fn join(&mut self, site: &mut Site<'_>) -> Result<()> {
        let is_bare = site.holds_sources(site.top) && site.nodes.list(site.top).is_empty();
        ensure!(!is_bare, "the sources hold an AXF medium's label or index, and no object");
        Ok(())
    }

    fn leftover(
        &self,
        _site: &Site<'_>,
        Glimpse { head, error, .. }: &Glimpse<'_>,
    ) -> Option<Leftover> {
        if head.starts_with(PROGRAM) {
            let text = "it is an ELF program image, for which ARM's tools also use the name .axf";
            return Some(Leftover::Refused(text));
        }
        let is_stump = error.is_none() && b"AXF_".starts_with(&head[..head.len().min(4)]);
        let text =
            "it starts as an AXF object does, but is cut short before its first container ends";
        // What is left of one fragment must not keep its object's others from being read.
        is_stump.then_some(if self.has_objects {
            Leftover::Damaged(text)
        } else {
            Leftover::Refused(text)
        })
    }

    fn show(&mut self, site: &mut Site<'_>, showing: &mut Showing) {
        let Site { nodes, options, .. } = site;
        let count: usize = self.batches.iter().map(|batch| batch.sets.len()).sum();
        let is_alone = count == 1 && options.object_folders.is_none();
        for Batch { surveys, sets } in &self.batches {
            for (set, name, meta) in sets {
                if options.view == View::Metadata {
                    let folder = build_metadata(nodes, set, surveys, *meta);
                    match is_alone {
                        true => showing.root = folder,
                        false => nodes.attach(showing.root, name, folder),
                    }
                    continue;
                }
                let folder = match is_alone {
                    true => showing.root,
                    false => nodes.add(showing.root, name, Body::folder(), meta.derived(true)),
                };
                for (count, version) in (1..).zip(set.versions()) {
                    let product = set.build(nodes, count, *meta);
                    nodes.attach(folder, version.to_string().as_bytes(), product);
                    showing.unexplored.push(product);
                }
            }
        }
    }
}

impl Archives {
    /// Gives the folders of the objects in `files`.
    fn open(&mut self, site: &mut Site<'_>, files: &[NodeId]) -> Vec<NodeId> {
        let Site { nodes, top, options, progress, named, .. } = site;
        let is_deep = options.check_containers || options.view == View::Metadata;
        let depth = match is_deep {
            _ if options.will_read_all() => Depth::EndsAndBlanks,
            true => Depth::Every,
            false => Depth::Ends,
        };
        let survey = |&file: &NodeId| {
            Some((file, Survey::new(nodes.file(file)?, &nodes.location(file), depth, progress)))
        };
        let (files, mut surveys): (Vec<_>, Vec<_>) = files.iter().filter_map(survey).unzip();
        let sets = assemble(&mut surveys, progress);
        let folders: Vec<_> =
            files.iter().map(|&file| nodes.parent(file).unwrap_or(*top)).collect();
        for ((&file, &folder), survey) in files.iter().zip(&folders).zip(&surveys) {
            survey.problems().for_each(|(severity, text)| nodes.report(folder, severity, text));
            nodes.inspections.extend(survey.inspection().map(|it| (folder, it)));
            if survey.has_objects() || folder == *top && !survey.is_empty() {
                nodes.detach(file);
            } else if !survey.is_empty() {
                nodes.mark(file, Mark::Index);
            }
        }
        let (mut roots, mut kept) = (Vec::new(), Vec::new());
        for set in sets {
            let first = set.sources().next().unwrap_or(0);
            let name = match options.object_folders {
                Some(ObjectFolders::Name) => Some(set.title()),
                Some(ObjectFolders::Uuid) => Some(set.uuid().to_string()),
                None => set.name(),
            };
            let name =
                name.map_or_else(|| stem(nodes.name(files[first])).to_vec(), String::into_bytes);
            let meta = nodes.meta(files[first]);
            let root = set.build_newest(nodes, meta);
            named.extend(options.object_folders.map(|_| root));
            nodes.attach(folders[first], &name, root);
            roots.push(root);
            if matches!(options.view, View::Versions | View::Metadata) {
                kept.push((set, name, meta));
            }
        }
        self.has_objects |= !roots.is_empty();
        self.batches.extend((!kept.is_empty()).then_some(Batch { surveys, sets: kept }));
        roots
    }
}

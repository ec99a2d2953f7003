//! Opens spanned packages from parts that are never all there at once.
//!
//! A `Dock` keeps the mirror of every part that it has been given, each as a `Unit`. What parsers read
//! of them is remembered, so whenever a part comes, the whole is simply opened again, and the formats
//! see what they would if all the parts were present. A part that comes a second time takes its own place.

mod homes;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};

use super::build::finish;
use super::mirrored::Mirrored;
use super::selection::Selection;
use crate::format::opening::{Options, ScanProgress, View};
use crate::storage::{Carrier, Content, Held, Notebook};
use crate::tree::{Body, Meta, NodeId, Nodes, PartId, Tree};
pub(crate) use homes::Homes;
use homes::Strangers;

#[derive(Clone)]
pub(crate) struct Dock {
    sources: Mirrored,
    units: Vec<Unit>,
    notebook: Arc<Notebook>,
    options: Options,
    pub homes: Homes,
}

/// A volume, or a file or image with fragments in it.
#[derive(Clone)]
pub(crate) struct Unit {
    node: NodeId,
    /// Where it was found. No two have the same.
    pub place: String,
    pub parts: Vec<PartId>,
    pub carrier: Arc<Carrier>,
}

/// A file or folder of a unit, each after its folder. The unit's own path is empty.
pub(crate) struct Entry {
    pub path: Vec<u8>,
    pub meta: Meta,
    pub kind: EntryKind,
}

pub(crate) enum EntryKind {
    Folder,
    Link(Vec<u8>),
    File(Held),
}

/// The places in which a tree found parts, each with those parts.
fn places(tree: &Tree) -> Vec<(String, Vec<PartId>)> {
    let mut all = std::collections::BTreeMap::<_, Vec<_>>::new();
    for (part, id) in tree.spanned_parts() {
        part.source.iter().for_each(|place| all.entry(place.clone()).or_default().push(id.clone()));
    }
    all.into_iter().collect()
}

fn find(nodes: &Nodes, sources: &[NodeId], place: &str) -> Option<NodeId> {
    sources.iter().find_map(|&source| {
        let inside = Path::new(place).strip_prefix(nodes.location(source)).ok()?;
        inside.iter().try_fold(source, |folder, name| nodes.child(folder, name.as_encoded_bytes()))
    })
}

impl Dock {
    /// `plain` is what `sources` gave when they were opened by themselves. It must have a spanned package.
    /// With `is_thorough`, all structures are read while their part is there.
    pub fn new(sources: Mirrored, plain: &Tree, options: &Options, is_thorough: bool) -> Self {
        let mut options = options.clone();
        if is_thorough {
            (options.check_containers, options.reads_files) = (true, false);
        }
        let (units, notebook, homes) = Default::default();
        let mut this = Self { sources, units, notebook, options, homes };
        let all = this.sources.nodes.list(this.sources.top);
        for (place, parts) in places(plain) {
            if let Some(node) = find(&this.sources.nodes, &all, &place) {
                this.add_live(node, place, parts);
            }
        }
        this.hold(this.sources.top, None);
        this
    }

    pub fn notebook(&self) -> &Arc<Notebook> {
        &self.notebook
    }

    pub fn units(&self) -> &[Unit] {
        &self.units
    }

    /// Wraps the files at and below a node that are not wrapped yet.
    fn hold(&mut self, top: NodeId, carrier: Option<&Arc<Carrier>>) {
        let nodes = &mut self.sources.nodes;
        for file in nodes.subtree(top) {
            let is_bare = |it: &&Content| it.backings().all(|backing| backing.as_held().is_none());
            if let Some(content) = nodes.file(file).filter(is_bare) {
                let held = Held::live(content, carrier.cloned(), &self.notebook);
                nodes.set_body(file, Body::File(held.content()));
            }
        }
    }

    fn add_live(&mut self, node: NodeId, place: String, parts: Vec<PartId>) {
        let carrier = Arc::default();
        self.hold(node, Some(&carrier));
        self.units.push(Unit { node, place, parts, carrier });
    }

    /// A name for an earlier part that was at `place`.
    fn earlier_place(&self, place: &str) -> String {
        let numbered = (2..).map(|nth| format!("{place} (earlier, {nth})"));
        let mut names = [format!("{place} (earlier)")].into_iter().chain(numbered);
        names.find(|name| self.units.iter().all(|unit| unit.place != *name)).unwrap_or_default()
    }

    /// Adds a part that only an earlier run saw. `entries` gives its files, which lie on the carrier.
    pub fn add_recalled(
        &mut self,
        place: &str,
        parts: Vec<PartId>,
        entries: impl FnOnce(&Arc<Carrier>) -> Result<Vec<Entry>>,
    ) -> Result<()> {
        let (carrier, mut root) = (Arc::new(Carrier::recalled()), None);
        let (place, nodes) = (self.earlier_place(place), &mut self.sources.nodes);
        for Entry { path, meta, kind } in entries(&carrier)? {
            let body = match kind {
                EntryKind::Folder => Body::folder(),
                EntryKind::Link(target) => Body::link(&target),
                EntryKind::File(held) => Body::File(held.content()),
            };
            let node = nodes.create(body, meta);
            match root {
                Some(root) => nodes.attach_at(root, &path, node),
                None => root = Some(node),
            }
        }
        if let Some(node) = root {
            self.sources.attach(node, b"earlier part", place.as_ref());
            self.units.push(Unit { node, place, parts, carrier });
        }
        Ok(())
    }

    pub fn entries(&self, unit: &Unit) -> Vec<Entry> {
        let nodes = &self.sources.nodes;
        let entry = |node| {
            let kind = match nodes.body(node) {
                Body::Folder(_) => EntryKind::Folder,
                Body::Link(link) => EntryKind::Link(link.target.to_vec()),
                Body::File(content) => EntryKind::File(content.held().next()?.clone()),
            };
            Some(Entry { path: nodes.path(unit.node, node), meta: nodes.meta(node), kind })
        };
        nodes.subtree(unit.node).into_iter().filter_map(entry).collect()
    }

    /// The dock with the parts that `sources` hold of its packages, and the places of those parts.
    pub fn with(
        &self,
        sources: &[PathBuf],
        progress: ScanProgress<'_>,
    ) -> Result<(Self, Vec<String>)> {
        let plain = Options {
            login: self.options.login.clone(),
            jobs: self.options.jobs,
            view: View::Files,
            ..Options::default()
        };
        let alone = super::open(sources, &plain, &Selection::default(), progress)?;
        let known: HashSet<_> =
            self.units.iter().flat_map(|unit| &unit.parts).map(|id| &id.package).collect();
        let mut found = places(&alone);
        found.retain(|(_, parts)| parts.iter().any(|id| known.contains(&id.package)));

        let mut this = self.clone();
        let added = this.sources.add(sources, &plain)?;
        let nodes = &this.sources.nodes;
        let found: Vec<_> = found
            .into_iter()
            .filter_map(|(place, parts)| Some((find(nodes, &added, &place)?, place, parts)))
            .collect();
        for &source in &added {
            let is_of_use =
                found.iter().any(|it| nodes.ancestry(it.0).any(|above| above == source));
            ensure!(
                is_of_use,
                "{}: it holds no part of a spanned package that is mounted there",
                nodes.location(source)
            );
        }
        this.sources.folders.retain(|(node, _)| !added.contains(node));
        let names: Vec<_> = found.iter().map(|it| this.sources.nodes.name(it.0).to_vec()).collect();
        let mut new_places = Vec::new();
        found.iter().for_each(|(_, place, parts)| this.make_room(place, parts));
        for ((node, place, parts), name) in found.into_iter().zip(names) {
            this.sources.attach(node, &name, place.as_ref());
            new_places.push(place.clone());
            this.add_live(node, place, parts);
        }
        let unused =
            added.into_iter().filter(|&source| this.units.iter().all(|unit| unit.node != source));
        unused
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|source| this.sources.nodes.discard(source));
        Ok((this, new_places))
    }

    /// Drops the units that these parts replace, and renames any other that was at their place.
    fn make_room(&mut self, place: &str, parts: &[PartId]) {
        for unit in self.units.extract_if(.., |unit| unit.parts.iter().all(|id| parts.contains(id)))
        {
            self.sources.nodes.discard(unit.node);
            self.sources.folders.retain(|(node, _)| *node != unit.node);
        }
        let earlier = self.earlier_place(place);
        if let Some(unit) = self.units.iter_mut().find(|unit| unit.place == place) {
            self.sources.nodes.set_boundary(unit.node, Some(earlier.clone().into()));
            unit.place = earlier;
        }
    }

    /// Opens all the parts for a mount, in which nothing may move. Also names what had to be left out.
    pub fn open_in_place(&mut self, progress: ScanProgress<'_>) -> Result<(Tree, Vec<String>)> {
        let (nodes, root, left_out) = self.build(Strangers::LeaveOut, progress)?;
        Ok((finish(nodes, root, &Selection::default())?, left_out))
    }

    /// Opens all the parts for a copy. `amend` may change the nodes before they are finished.
    pub fn open(
        &mut self,
        selection: &Selection,
        progress: ScanProgress<'_>,
        amend: impl FnOnce(&mut Nodes, NodeId),
    ) -> Result<Tree> {
        let (mut nodes, root, _) = self.build(Strangers::TakeIn, progress)?;
        amend(&mut nodes, root);
        finish(nodes, root, selection)
    }

    fn build(
        &mut self,
        strangers: Strangers,
        progress: ScanProgress<'_>,
    ) -> Result<(Nodes, NodeId, Vec<String>)> {
        self.units.iter().for_each(|unit| unit.carrier.was_missed.store(false, Relaxed));
        let recalled = self.units.iter().filter(|unit| unit.carrier.is_recalled());
        let recalled: Vec<_> = recalled.map(|unit| unit.place.as_str()).collect();
        let (given, mut left_out) = (self.sources.nodes.list(self.sources.top), Vec::new());
        self.notebook.is_opening.store(true, Relaxed);
        let built = self.sources.clone().build(&self.options, progress, |site| {
            homes::discard_whole_packages(site, &recalled);
            self.homes.arrange(site, &given, strangers, &mut left_out)
        });
        self.notebook.is_opening.store(false, Relaxed);
        let (mut nodes, root) = built?;
        for part in
            nodes.packages.iter_mut().rev().flat_map(|package| package.parts.iter_mut().rev())
        {
            let unit = self
                .units
                .iter()
                .find(|unit| part.id.is_some() && part.source.as_ref() == Some(&unit.place));
            part.carrier = unit
                .map(|unit| unit.carrier.clone())
                .inspect(|carrier| carrier.set_name(&part.name));
        }
        Ok((nodes, root, left_out))
    }
}

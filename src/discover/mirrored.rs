//! The sources as plain files and folders, before any package in them is opened.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;

use crate::format::FORMATS;
use crate::format::opening::Options;
use crate::parallel;
use crate::storage::{Address, Content, Listing, Stream, open_file};
use crate::tree::{Body, Mark, Meta, NodeId, Nodes, meta_of, mirror, mirror_keys};

/// How many remote sources are listed at once.
const AT_ONCE: usize = 16;

#[derive(Clone)]
pub(crate) struct Mirrored {
    pub(super) nodes: Nodes,
    /// The sources are its children.
    pub(super) top: NodeId,
    /// The local folders among them.
    pub(super) folders: Vec<(NodeId, PathBuf)>,
}

/// The remote ones among these sources.
pub(crate) fn addresses(sources: &[PathBuf]) -> Vec<Address> {
    let mut all: Vec<_> = sources.iter().filter_map(Address::of).collect();
    all.sort();
    all.dedup();
    all
}

/// The real paths of the files and folders that are read for the local ones among these sources.
pub(crate) fn real_sources(sources: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if let Some(stream) = sources.iter().find(|source| Stream::is_at(source)) {
        bail!(
            "{}: it is a stream, which can be read only once and in order, so it cannot be mounted or listed; `verify` and `extract` take one, or save it as an image with dd",
            stream.display()
        );
    }
    let real =
        |source: &PathBuf| source.canonicalize().with_context(|| source.display().to_string());
    ensure!(!sources.is_empty(), "no source was given");
    let local = sources.iter().filter(|source| Address::of(source).is_none());
    let mut paths = local.map(real).collect::<Result<Vec<_>>>()?;
    FORMATS.iter().for_each(|format| format.settle_sources(&mut paths));
    // Their order must not show, not even in who gets " (2)".
    paths.sort();
    paths.dedup();
    Ok(paths)
}

impl Mirrored {
    fn empty() -> Self {
        let mut nodes = Nodes::default();
        Self { top: nodes.create(Body::folder(), Meta::default()), nodes, folders: Vec::new() }
    }

    pub fn of(sources: &[PathBuf], options: &Options) -> Result<Self> {
        let mut this = Self::empty();
        this.add(sources, options).map(|_| this)
    }

    /// One source that is at no path. `errors` were met in getting it.
    pub fn of_content(name: &str, content: Content, errors: &[String]) -> Self {
        let mut this = Self::empty();
        let source = this.nodes.create(Body::File(content), Meta::new(Timestamp::now(), None));
        this.attach(source, b"stream", name.as_ref());
        errors.iter().for_each(|text| this.nodes.error(this.top, format!("{name}: {text}")));
        this
    }

    /// Gives the new sources' nodes.
    pub(super) fn add(&mut self, sources: &[PathBuf], options: &Options) -> Result<Vec<NodeId>> {
        let paths = real_sources(sources)?;
        let mut all = paths.iter().map(|path| self.add_path(path)).collect::<Result<Vec<_>>>()?;
        let addresses = addresses(sources);
        let listings = parallel::map(&addresses, AT_ONCE, |address| address.list(&options.login));
        for (address, listing) in addresses.iter().zip(listings) {
            let source = self.add_listing(address, listing?);
            if options.is_for_sealing && self.nodes.is_folder(source) {
                self.nodes.mark(source, Mark::Sealed);
            }
            all.push(source);
        }
        Ok(all)
    }

    fn add_path(&mut self, path: &Path) -> Result<NodeId> {
        let metadata = path.metadata().with_context(|| path.display().to_string())?;
        let node = match metadata.is_dir() {
            true => mirror(&mut self.nodes, path)?,
            false => self.nodes.create(Body::File(open_file(path)?), meta_of(&metadata)),
        };
        ensure!(
            !metadata.is_dir() || !self.nodes.children(node).is_empty(),
            "{}: the folder is empty, so it is no package; is its drive mounted?",
            path.display()
        );
        self.attach(node, path.file_name().map_or(b"root", |name| name.as_encoded_bytes()), path);
        self.folders.extend(metadata.is_dir().then(|| (node, path.into())));
        Ok(node)
    }

    fn add_listing(&mut self, address: &Address, listing: Listing) -> NodeId {
        let place = address.name();
        let place = place.strip_suffix('/').unwrap_or(&place);
        let node = match listing {
            Listing::File(it) => {
                self.nodes.create(Body::File(it.content), Meta::new(it.modified, None))
            }
            Listing::Prefix(objects) => mirror_keys(&mut self.nodes, place, objects),
        };
        self.attach(node, &address.file_name(), place.as_ref());
        node
    }

    /// Makes a source of a node. `place` is where messages say that it is.
    pub(super) fn attach(&mut self, node: NodeId, name: &[u8], place: &Path) {
        let Self { nodes, top, .. } = self;
        nodes.set_boundary(node, Some(place.into()));
        nodes.attach(*top, name, node);
        let latest = nodes.meta(*top).modified().max(nodes.meta(node).modified());
        nodes.set_meta(*top, Meta::new(latest, None));
    }
}

//! From sources to a tree. It knows the formats only through their list.

mod explore;
mod selection;
mod shard;
mod sniff;
mod views;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;

use crate::format::FORMATS;
use crate::format::opening::{Glimpse, Leftover, ScanProgress, Site};
pub(crate) use crate::format::opening::{ObjectFolders, Options, View};
use crate::parallel;
use crate::storage::{Access, Address, Content, Listing, Stream, open_file};
use crate::tree::{
    Body, Inspection, Mark, Meta, NodeId, Nodes, Tree, meta_of, mirror, mirror_keys,
};
use explore::Explorer;
pub(crate) use selection::{Purpose, Selection};
pub(crate) use shard::Shard;

/// How many remote sources are listed at once.
const AT_ONCE: usize = 16;

pub(crate) fn open(
    sources: &[PathBuf],
    options: &Options,
    selection: &Selection,
    progress: ScanProgress<'_>,
) -> Result<Tree> {
    let mut nodes = Nodes::default();
    let top = nodes.create(Body::folder(), Meta::default());
    let mut explorer = Explorer::new(Site::new(&mut nodes, top, options, progress))?;
    for path in real_sources(sources)? {
        let source = add_source(explorer.site.nodes, top, &path)?;
        if explorer.site.nodes.is_folder(source) {
            explorer.receive(source, &path);
        }
    }
    let addresses = addresses(sources);
    let listings = parallel::map(&addresses, AT_ONCE, |address| address.list(&options.login));
    for (address, listing) in addresses.iter().zip(listings) {
        let source = add_listing(explorer.site.nodes, top, address, listing?);
        if options.is_for_sealing && explorer.site.nodes.is_folder(source) {
            explorer.site.nodes.mark(source, Mark::Sealed);
        }
    }
    let root = build(explorer)?;
    finish(nodes, root, options, selection)
}

/// Opens one source that is at no path. `errors` were met in getting it.
pub(crate) fn open_content(
    name: &str,
    content: Content,
    errors: &[String],
    options: &Options,
    selection: &Selection,
    progress: ScanProgress<'_>,
) -> Result<Tree> {
    let (mut nodes, meta) = (Nodes::default(), Meta::new(Timestamp::now(), None));
    let top = nodes.create(Body::folder(), meta);
    let source = nodes.add(top, b"stream", Body::File(content), meta);
    nodes.set_boundary(source, Some(name.into()));
    errors.iter().for_each(|text| nodes.error(top, format!("{name}: {text}")));
    let root = build(Explorer::new(Site::new(&mut nodes, top, options, progress))?)?;
    finish(nodes, root, options, selection)
}

fn finish(
    mut nodes: Nodes,
    root: NodeId,
    options: &Options,
    selection: &Selection,
) -> Result<Tree> {
    if options.check_containers {
        inspect_now(&mut nodes, options);
    }
    selection.apply(&mut nodes, root)?;
    Ok(Tree::new(nodes, root))
}

/// Opens sources that are already in memory, as the children of `top`.
#[cfg(any(fuzzing, test))]
pub(crate) fn open_nodes(mut nodes: Nodes, top: NodeId, options: &Options) -> Result<Tree> {
    let root = build(Explorer::new(Site::new(&mut nodes, top, options, &|_, _, _| {}))?)?;
    finish(nodes, root, options, &Selection::default())
}

/// Turns the inspections into problems like any other, but for those that can wait for the files' pass.
fn inspect_now(nodes: &mut Nodes, options: &Options) {
    let can_wait = |it: &dyn Inspection| options.will_read_all() && it.is_made_in_passing();
    let inspections: Vec<_> = nodes.inspections.extract_if(.., |it| !can_wait(&*it.1)).collect();
    let first = inspections.first().map(|it| it.1.content());
    let jobs = first.map_or(1, |content| options.readers(content));
    let findings = parallel::map(&inspections, jobs, |(_, inspection)| {
        inspection.run(Access::Check, &|| true)
    });
    for ((folder, _), found) in inspections.iter().zip(findings) {
        found.into_iter().for_each(|(severity, text)| nodes.report(*folder, severity, text));
    }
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

fn add_source(nodes: &mut Nodes, top: NodeId, path: &Path) -> Result<NodeId> {
    let metadata = path.metadata().with_context(|| path.display().to_string())?;
    let node = match metadata.is_dir() {
        true => mirror(nodes, path)?,
        false => nodes.create(Body::File(open_file(path)?), meta_of(&metadata)),
    };
    ensure!(
        !metadata.is_dir() || !nodes.children(node).is_empty(),
        "{}: the folder is empty, so it is no package; is its drive mounted?",
        path.display()
    );
    attach_source(
        nodes,
        top,
        node,
        path.file_name().map_or(b"root", |name| name.as_encoded_bytes()),
        path,
    );
    Ok(node)
}

fn add_listing(nodes: &mut Nodes, top: NodeId, address: &Address, listing: Listing) -> NodeId {
    let place = address.name();
    let place = place.strip_suffix('/').unwrap_or(&place);
    let node = match listing {
        Listing::File(it) => nodes.create(Body::File(it.content), Meta::new(it.modified, None)),
        Listing::Prefix(objects) => mirror_keys(nodes, place, objects),
    };
    attach_source(nodes, top, node, &address.file_name(), place.as_ref());
    node
}

fn attach_source(nodes: &mut Nodes, top: NodeId, node: NodeId, name: &[u8], place: &Path) {
    nodes.set_boundary(node, Some(place.into()));
    nodes.attach(top, name, node);
    nodes.set_meta(
        top,
        Meta::new(nodes.meta(top).modified().max(nodes.meta(node).modified()), None),
    );
}

/// Opens the packages in the sources, and gives the root of the view that is asked for.
fn build(mut explorer: Explorer<'_>) -> Result<NodeId> {
    explorer.explore()?;
    refuse_plain_files(&mut explorer)?;
    let Site { nodes, top, named, .. } = &explorer.site;
    let files = match nodes.list(*top)[..] {
        [only] if nodes.is_folder(only) && !named.contains(&only) => only,
        _ => *top,
    };
    views::build(explorer, files)
}

/// A source that is still a file was no package.
fn refuse_plain_files(Explorer { site, openers, .. }: &mut Explorer<'_>) -> Result<()> {
    for source in site.nodes.list(site.top) {
        let glimpse = Glimpse::of(site.nodes, source, true);
        let Some(glimpse) = glimpse.filter(|_| site.nodes.claims(source).is_empty()) else {
            continue;
        };
        let leftover = openers.iter().find_map(|opener| opener.leftover(site, &glimpse));
        let why = match (&glimpse, &leftover) {
            (_, Some(Leftover::Shown)) => continue,
            (Glimpse { error: Some(cause), .. }, _) => cause.to_string(),
            (Glimpse { head, .. }, _) if head.is_empty() => "it is empty".into(),
            (Glimpse { wrapper: Some(wrapper), .. }, _) => wrapper.advice().into(),
            (_, Some(Leftover::Damaged(why) | Leftover::Refused(why))) => (*why).into(),
            (_, None) => {
                let kinds: Vec<_> = FORMATS.iter().filter_map(|format| format.source()).collect();
                format!("it is not {}", kinds.join(", nor "))
            }
        };
        let place = site.nodes.location(source);
        let advice = FORMATS.iter().filter(|_| Path::new(&place).is_absolute());
        let advice = advice.filter_map(|format| format.advice(place.as_ref()));
        let text = advice
            .fold(format!("{place}: not a package: {why}"), |text, it| format!("{text}; {it}"));
        if !matches!(leftover, Some(Leftover::Damaged(_))) {
            bail!(text);
        }
        site.nodes.error(site.top, text);
        site.nodes.detach(source);
    }
    Ok(())
}

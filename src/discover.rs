//! From sources to a tree: what each source is, which parts belong together, and which view.

mod explore;
mod mirror;
mod selection;
mod sniff;
mod views;
mod wrapper;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::format::axf::ScanProgress;
use crate::format::{mhl, mxf, xml};
use crate::storage::{Content, open_file};
use crate::tree::{Body, Mark, Meta, NodeId, Nodes, Tree};
use explore::Explorer;
pub(crate) use mirror::{apply_enclosing_histories, meta_of, mirror};
pub(crate) use selection::{Purpose, Selection};
use wrapper::Wrapper;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum View {
    /// The packages' own files; a Collected Set at its newest version
    #[default]
    Files,
    /// Each version or playlist as a self-contained package
    Versions,
    /// MXF track files, versions and playlists as plain media
    Essence,
    /// AXF metadata containers and each structure's XML
    Metadata,
}

/// What the folder of each AXF object is named after.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum ObjectFolders {
    /// Its ObjectName, or its UUID if it has none
    Name,
    /// Its UUID
    Uuid,
}

#[derive(Clone, Default)]
pub(crate) struct Options {
    pub view: View,
    pub selection: Selection,
    /// Give every AXF object a folder, even one that is alone.
    pub object_folders: Option<ObjectFolders>,
    /// The tree is to be copied and sealed, so each folder is treated as if it were sealed already.
    pub is_for_sealing: bool,
    /// Also open the packages inside AXF objects and MHL scopes.
    pub recursive: bool,
    /// Manifests kept apart from their media.
    pub manifests: Vec<PathBuf>,
    pub hmac_key: Option<Arc<[u8]>>,
    /// Check every AXF container now, rather than when its folder is checked.
    pub check_containers: bool,
    /// Read AS-02 version files and components, to describe and audit them.
    pub audit_bundles: bool,
}

pub(crate) fn open(
    sources: &[PathBuf],
    options: &Options,
    progress: ScanProgress<'_>,
) -> Result<Tree> {
    let mut nodes = Nodes::default();
    let top = nodes.create(Body::folder(), Meta::default());
    let mut given = Vec::new();
    for path in &options.manifests {
        given.extend(mhl::load_given(path)?);
    }
    let paths = real_sources(sources)?;
    for path in &paths {
        let source = add_source(&mut nodes, top, path)?;
        if !nodes.is_folder(source) {
            continue;
        }
        if options.is_for_sealing {
            nodes.mark(source, Mark::Sealed);
            apply_enclosing_histories(&mut nodes, source, path);
        } else if nodes.child(source, mhl::FOLDER.as_bytes()).is_none()
            && let Some(advice) = mhl::enclosing_advice(path)
        {
            nodes.warn(source, format!("{}: {advice}", path.display()));
        }
    }
    build(nodes, top, given, options, progress)
}

/// The real paths of the files and folders that are read for these sources.
pub(crate) fn real_sources(sources: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for source in sources {
        let mut path = source.canonicalize().with_context(|| source.display().to_string())?;
        // A manifest or a chain stands for the folder that it is in, and a history's for its scope.
        let is_in_history = path.parent().is_some_and(|folder| folder.ends_with(mhl::FOLDER));
        let root = path.is_file().then(|| open_file(source)).transpose()?;
        match root.and_then(|content| xml::sniff(&content)).as_deref() {
            Some("hashlist") => drop(path.pop()),
            Some("ascmhldirectory") if is_in_history => drop(path.pop()),
            _ => {}
        }
        if path.ends_with(mhl::FOLDER)
            && mhl::enclosing_scopes(&path).next().as_deref() == path.parent()
        {
            path.pop();
        }
        paths.push(path);
    }
    // Their order must not show, not even in who gets " (2)".
    paths.sort();
    paths.dedup();
    ensure!(!paths.is_empty(), "no source was given");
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
    nodes.set_boundary(node, Some(path.into()));
    nodes.attach(top, path.file_name().map_or(b"root", |name| name.as_encoded_bytes()), node);
    nodes.set_meta(
        top,
        Meta::new(nodes.meta(top).modified().max(nodes.meta(node).modified()), None),
    );
    Ok(node)
}

/// Opens the packages below `top`, whose children are the sources.
pub(crate) fn build(
    mut nodes: Nodes,
    top: NodeId,
    given: Vec<mhl::Generation>,
    options: &Options,
    progress: ScanProgress<'_>,
) -> Result<Tree> {
    let mut explorer = Explorer::new(&mut nodes, options, progress);
    explorer.explore(top, given)?;
    refuse_plain_files(explorer.nodes, top, options.view)?;
    let sources = explorer.nodes.list(top);
    ensure!(!sources.is_empty(), "the sources hold an AXF medium's label or index, and no object");
    let files = match sources[..] {
        [only] if explorer.nodes.is_folder(only) && !explorer.named.contains(&only) => only,
        _ => top,
    };
    let root = views::build(explorer, files)?;
    options.selection.apply(&mut nodes, root)?;
    Ok(Tree::new(nodes, root))
}

/// A source that is still a file was no package.
fn refuse_plain_files(nodes: &mut Nodes, top: NodeId, view: View) -> Result<()> {
    for source in nodes.list(top) {
        let Some(content) = nodes.file(source) else { continue };
        let is_bare = || Wrapper::of(content, &content.bytes(0, 512).unwrap_or_default()).is_none();
        if view == View::Essence && is_bare() && mxf::is_mxf(content)
            || !nodes.claims(source).is_empty()
        {
            continue;
        }
        let place = nodes.location(source);
        let advice = mhl::enclosing_advice(place.as_ref()).map(|it| format!("; {it}"));
        let text = format!("{place}: {}{}", why_no_package(content), advice.unwrap_or_default());
        // What is left of one fragment must not keep its object's others from being read.
        let is_stump = content.bytes(0, 4).is_ok_and(|head| b"AXF_".starts_with(&head));
        ensure!(is_stump && nodes.packages.iter().any(|package| package.format == "axf"), text);
        nodes.error(top, text);
        nodes.detach(source);
    }
    Ok(())
}

fn why_no_package(content: &Content) -> String {
    let head = match content.bytes(0, 512) {
        Ok(head) => head,
        Err(cause) => return cause.to_string(),
    };
    let what = match xml::sniff(content).as_deref() {
        _ if head.is_empty() => "it is empty",
        _ if let Some(wrapper) = Wrapper::of(content, &head) => wrapper.advice(),
        _ if head.starts_with(b"\x7fELF") => {
            "it is an ELF program image, for which ARM's tools also use the name .axf"
        }
        _ if head.starts_with(b"AXF_") => {
            "it starts as an AXF object does, but is cut short before its first container ends"
        }
        Some(
            "AssetMap" | "PackingList" | "CompositionPlaylist" | "Manifest" | "ascmhldirectory",
        ) => "it is one file of a package; give the package's folder",
        _ if mxf::is_mxf(content) => {
            "it is a single MXF file; give its package's folder, or use --view essence"
        }
        _ => {
            "it is not an AXF object or medium, nor the folder of a DCP, IMF package, AS-02 bundle or ASC MHL history"
        }
    };
    format!("not a package: {what}")
}

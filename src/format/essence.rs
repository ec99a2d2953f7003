//! MXF track files and version files, in a package or not, which two views show as media.

use std::collections::HashSet;
use std::rc::Rc;

use anyhow::Result;

use super::as02::Version;
use super::mxf::{self, Edit, Mxf, MxfCache};
use super::opening::{Format, Glimpse, Leftover, Opener, Options, Showing, Site, View, has_ending};
use crate::tree::{Mark, NodeId, Nodes, stem};

/// In a folder with more files than this, only those named like MXF files may have run-in.
const CROWD: usize = 256;

pub(super) struct MxfFiles;

impl Format for MxfFiles {
    fn source(&self) -> Option<&'static str> {
        None
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::new(Self))
    }
}

impl Opener for MxfFiles {
    fn leftover(&self, site: &Site<'_>, glimpse: &Glimpse<'_>) -> Option<Leftover> {
        let text = "it is a single MXF file; give its package's folder, or use --view essence or --view movies";
        let is_shown = site.options.view.is_of_media();
        (glimpse.wrapper.is_none() && mxf::is_mxf(glimpse.content)).then_some(if is_shown {
            Leftover::Shown
        } else {
            Leftover::Refused(text)
        })
    }

    fn show(
        &mut self,
        Site { nodes, options, cache, played, .. }: &mut Site<'_>,
        showing: &mut Showing,
    ) {
        if !options.view.is_of_media() {
            return;
        }
        let in_folder =
            |file| Some((nodes.parent(file)?, file)).filter(|it| is_mxf(nodes, it.0, file));
        let files: Vec<_> = nodes
            .subtree(showing.files)
            .into_iter()
            .filter(|it| !played.contains(it))
            .filter_map(in_folder)
            .collect();
        if options.view == View::Movies {
            return add_movies(
                nodes,
                cache,
                files.into_iter().map(|it| it.1).collect(),
                showing.root,
            );
        }
        for (parent, file) in files {
            let (name, parent) = (stem(nodes.name(file)).to_vec(), showing.twin(nodes, parent));
            match media_folder(nodes, cache, file) {
                Ok(folder) => Showing::add(nodes, parent, &name, folder),
                Err(cause) => Showing::fault(nodes, parent, file, &cause),
            }
        }
    }
}

/// Adds a movie for each version file, and for each other file that no version plays.
fn add_movies(nodes: &mut Nodes, cache: &mut MxfCache, files: Vec<NodeId>, root: NodeId) {
    let is_version = |mxf: Rc<Mxf>| !is_track_file(&mxf) || mxf.is_edited();
    let (versions, others): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|&file| cache.file(nodes, file).is_ok_and(is_version));
    let mut played = HashSet::new();
    let add = |nodes: &mut Nodes, cache: &mut MxfCache, file, edit: Result<Edit>| match edit {
        Ok(edit) => {
            let (name, like) = (stem(nodes.name(file)).to_vec(), nodes.meta(file));
            mxf::add_movie(nodes, cache, &edit, (root, &name), like);
        }
        Err(cause) => Showing::fault(nodes, root, file, &cause),
    };
    for file in versions {
        let edit = Version::open(nodes, cache, file).and_then(|version| {
            played.extend(version.components());
            version.edit(nodes, cache)
        });
        add(nodes, cache, file, edit);
    }
    for file in others.into_iter().filter(|file| !played.contains(file)) {
        let edit = cache
            .file(nodes, file)
            .map(|mxf| mxf::lone_edit(cache, file, &mxf, nodes.location(file)));
        add(nodes, cache, file, edit);
    }
}

fn is_track_file(mxf: &Mxf) -> bool {
    mxf.has_essence() || mxf.metadata.stored().next().is_some()
}

/// A file that is named like an MXF file counts whatever it holds, so that damage is reported.
fn is_mxf(nodes: &Nodes, folder: NodeId, file: NodeId) -> bool {
    let is_named = has_ending(nodes.name(file), &[".mxf"]);
    // Looking for run-in reads 64 KiB, and a drive may hold a million frames of something else.
    let look = if nodes.children(folder).len() > CROWD { mxf::starts_as_mxf } else { mxf::is_mxf };
    !nodes.is(file, Mark::Stored)
        && nodes.content(file).is_some_and(|content| is_named || look(content))
}

fn media_folder(nodes: &mut Nodes, cache: &mut MxfCache, file: NodeId) -> Result<NodeId> {
    let mxf = cache.file(nodes, file)?;
    if is_track_file(&mxf) {
        return Ok(mxf::build_track_file(nodes, cache, file, &mxf));
    }
    let edit = Version::open(nodes, cache, file)?.edit(nodes, cache)?;
    Ok(mxf::build_edit(nodes, cache, &edit, nodes.meta(file)))
}

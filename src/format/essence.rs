//! MXF track files and version files, in a package or not, which the essence view shows as media.

use anyhow::Result;

use super::as02::Version;
use super::mxf::{self, MxfCache};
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
        let text = "it is a single MXF file; give its package's folder, or use --view essence";
        let is_shown = site.options.view == View::Essence;
        (glimpse.wrapper.is_none() && mxf::is_mxf(glimpse.content)).then_some(if is_shown {
            Leftover::Shown
        } else {
            Leftover::Refused(text)
        })
    }

    fn show(&mut self, Site { nodes, options, cache, .. }: &mut Site<'_>, showing: &mut Showing) {
        if options.view != View::Essence {
            return;
        }
        for file in nodes.subtree(showing.files) {
            let Some(parent) = nodes.parent(file).filter(|&folder| is_mxf(nodes, folder, file))
            else {
                continue;
            };
            let (name, parent) = (stem(nodes.name(file)).to_vec(), showing.twin(nodes, parent));
            match media_folder(nodes, cache, file) {
                Ok(folder) => Showing::add(nodes, parent, &name, folder),
                Err(cause) => Showing::fault(nodes, parent, file, &cause),
            }
        }
    }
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
    if mxf.has_essence() || mxf.metadata.stored().next().is_some() {
        return Ok(mxf::build_track_file(nodes, cache, file, &mxf));
    }
    let edit = Version::open(nodes, cache, file)?.edit(nodes, cache)?;
    Ok(mxf::build_edit(nodes, cache, &edit, nodes.meta(file)))
}

//! Finds volumes, opens them as packages, and shows their playlists.

use anyhow::Result;

use super::audit::audit;
use super::edit::edit;
use super::library::Library;
use super::version::build_versions;
use super::volume::group_volumes;
use super::{Asset, Dcp, Presentation, Volume, find_volume, open};
use super::{documents, strays};
use crate::format::mxf::{add_movie, build_edit};
use crate::format::opening::{
    Finding, Format, Glimpse, Interest, Leftover, Opener, Options, Showing, Site, View, has_ending,
};
use crate::tree::NodeId;

pub(crate) struct DcpAndImf;

#[derive(Default)]
struct Packages {
    volumes: Vec<Volume>,
    opened: Vec<Dcp>,
}

impl Format for DcpAndImf {
    fn source(&self) -> Option<&'static str> {
        Some("a DCP or IMF volume")
    }

    fn opener(&self, _options: &Options) -> Result<Box<dyn Opener>> {
        Ok(Box::<Packages>::default())
    }

    fn interest(&self, name: &[u8], _len: u64) -> Interest {
        let start = name.get(..8).unwrap_or_default();
        let is_named = has_ending(name, &[".xml", ".pkl", ".cpl"])
            || [b"ASSETMAP", b"VOLINDEX"].iter().any(|name| start.eq_ignore_ascii_case(*name));
        if is_named { Interest::Stray } else { Interest::None }
    }

    fn recognise(&self, glimpse: &Glimpse<'_>) -> Option<Finding> {
        Some(match glimpse.root.as_deref()? {
            "AssetMap" => Glimpse::stray_index(
                "an asset map",
                "it is read only under the name ASSETMAP or ASSETMAP.xml",
            ),
            "VolumeIndex" => Glimpse::stray_index("a volume index", "its asset map is missing"),
            "PackingList" => Glimpse::stray_index("a packing list", "no asset map names it"),
            "CompositionPlaylist" => Finding::SuspectIfApart(
                "it is a playlist of no package that was opened: no asset map names it".into(),
            ),
            _ => return None,
        })
    }
}

impl Opener for Packages {
    fn find(&mut self, site: &mut Site<'_>, folders: &[NodeId]) {
        for volume in folders.iter().filter_map(|&folder| find_volume(site.nodes, folder)) {
            site.packaged.insert(volume.folder);
            self.volumes.push(volume);
        }
    }

    fn join(&mut self, site: &mut Site<'_>) -> Result<()> {
        let mut sets = group_volumes(site.nodes, std::mem::take(&mut self.volumes))?;
        // A package inside another's folder is opened before that folder is rearranged.
        sets.sort_by_key(|set| std::cmp::Reverse(site.nodes.ancestry(set[0].folder).count()));
        for set in sets {
            let is_stored = site.options.view == View::Files
                && set.iter().any(|volume| site.is_sealed(volume.index_files[0]));
            let presentation = if is_stored { Presentation::Stored } else { Presentation::Joined };
            self.opened.push(open(site.nodes, &set, presentation));
        }
        Ok(())
    }

    fn finish(&mut self, site: &mut Site<'_>) {
        strays::point_out(site.nodes, site.top, &self.opened);
        self.opened.iter_mut().for_each(|dcp| documents::read(site.nodes, dcp));
        let library = Library::new(&self.opened);
        self.opened.iter().for_each(|dcp| audit(site.nodes, &library, dcp, site.options));
        let assets = || self.opened.iter().flat_map(|dcp| &dcp.assets);
        let is_playlist = |it: &Asset| it.document.as_ref().is_some_and(|it| it.playlist.is_some());
        if site.options.view == View::Movies && assets().any(is_playlist) {
            site.played.extend(assets().map(|asset| asset.node));
        }
    }

    fn leftover(&self, _site: &Site<'_>, glimpse: &Glimpse<'_>) -> Option<Leftover> {
        glimpse.part_of_package(&["AssetMap", "PackingList", "CompositionPlaylist"])
    }

    fn show(&mut self, Site { nodes, options, cache, .. }: &mut Site<'_>, showing: &mut Showing) {
        match options.view {
            View::Versions => return build_versions(nodes, &self.opened, showing.root),
            View::Essence | View::Movies => {}
            View::Files | View::Metadata => return,
        }
        let library = Library::new(&self.opened);
        for (playlist, (home, asset)) in library.playlists(nodes, showing.root) {
            let is_movie = options.view == View::Movies;
            let parent = if is_movie { showing.root } else { showing.twin(nodes, home.root) };
            match edit(nodes, cache, &library, playlist, home) {
                Ok(edit) if is_movie => {
                    let like = nodes.meta(asset.node);
                    add_movie(nodes, cache, &edit, (parent, edit.title.as_bytes()), like);
                }
                Ok(edit) => {
                    let folder = build_edit(nodes, cache, &edit, nodes.meta(asset.node));
                    Showing::add(nodes, parent, edit.title.as_bytes(), folder);
                }
                Err(cause) => Showing::fault(nodes, parent, asset.node, &cause),
            }
        }
    }
}

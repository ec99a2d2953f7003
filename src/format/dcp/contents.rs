//! What an opened package holds.

use uuid::Uuid;

use super::packing_list::{Listing, PackingList};
use super::{AssetMap, Playlist};
use crate::digest::Digest;
use crate::format::LARGEST_FILE;
use crate::format::xmldsig::Signature;
use crate::tree::{NodeId, Nodes};

pub(crate) struct Dcp {
    pub root: NodeId,
    /// The place of its description among the packages.
    pub(super) package: usize,
    /// Where its map is, for messages.
    pub(super) place: String,
    pub map: AssetMap,
    /// Each with its Id in the map.
    pub packing_lists: Vec<(Uuid, PackingList)>,
    pub assets: Vec<Asset>,
}

pub(crate) struct Asset {
    pub id: Uuid,
    pub node: NodeId,
    /// Its path in the package as a single volume.
    pub path: Vec<u8>,
    pub is_packing_list: bool,
    /// The first entry for it, and the place of the packing list that holds it.
    pub listing: Option<(usize, Listing)>,
    /// No file of it was found, though its volumes were.
    pub(super) is_gone: bool,
    pub(super) document: Option<Document>,
}

/// What was read of a playlist or a packing list.
pub(super) struct Document {
    /// `None` for a packing list.
    pub playlist: Option<Playlist>,
    pub signature: Signature,
    /// It has the hash that its packing list gives, if that gives one.
    pub is_intact: bool,
    /// Tells it from another with the same Id.
    pub digest: Digest,
}

impl Asset {
    pub(super) fn name(&self) -> String {
        String::from_utf8_lossy(&self.path).into()
    }

    /// Whether all its bytes are there, and are as many as its packing list says.
    pub(super) fn is_whole(&self, nodes: &Nodes) -> bool {
        let size = self.listing.as_ref().and_then(|(_, listing)| listing.size);
        nodes
            .content(self.node)
            .is_some_and(|it| !it.has_gaps() && size.is_none_or(|size| size == it.len()))
    }

    /// Whether some of its bytes are absent, or it is shorter than its packing list believably says.
    pub(super) fn lacks_bytes(&self, nodes: &Nodes) -> bool {
        let size = self.listing.as_ref().and_then(|(_, listing)| listing.size);
        let size = size.filter(|&size| size <= LARGEST_FILE).unwrap_or(0);
        nodes.content(self.node).is_none_or(|it| it.has_gaps() || it.len() < size)
    }

    /// In lower case; empty if it has none.
    pub(super) fn media_type(&self) -> String {
        self.listing
            .as_ref()
            .and_then(|(_, it)| it.media_type.as_deref())
            .unwrap_or_default()
            .to_lowercase()
    }

    /// Whether its type or its name says that it is an MXF file.
    pub(super) fn is_track_file(&self) -> bool {
        let name = self.path.to_ascii_lowercase();
        name.ends_with(b".mxf") || self.media_type().contains("mxf") && !name.ends_with(b".xml")
    }

    pub(super) fn signature(&self) -> Option<&Signature> {
        self.document.as_ref().map(|document| &document.signature)
    }
}

impl Dcp {
    pub(super) fn playlists(&self) -> impl Iterator<Item = (&Asset, &Document, &Playlist)> {
        self.assets.iter().filter_map(|asset| {
            let document = asset.document.as_ref()?;
            Some((asset, document, document.playlist.as_ref()?))
        })
    }

    /// The packing list that holds an asset, as an asset itself and as read.
    pub(super) fn packing_list_of(&self, asset: &Asset) -> Option<(&Asset, &PackingList)> {
        let (id, list) = &self.packing_lists[asset.listing.as_ref()?.0];
        Some((self.assets.iter().find(|it| it.id == *id)?, list))
    }
}

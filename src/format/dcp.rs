//! DCP and IMF packages: asset maps (ST 429-9), packing lists (ST 429-8, ST 2067-2) and playlists.

mod asset_map;
mod audit;
mod chunks;
mod contents;
mod documents;
mod edit;
mod library;
mod opener;
mod package;
mod packing_list;
mod playlist;
mod single_volume;
mod strays;
mod tracks;
mod version;
mod volume;

use uuid::Uuid;

pub(crate) use asset_map::{AssetMap, Chunk, MapAsset};
pub(crate) use contents::{Asset, Dcp};
pub(super) use opener::DcpAndImf;
pub(crate) use package::{Presentation, open};
pub(crate) use playlist::{Clip, Playlist};
pub(crate) use volume::{Volume, find_volume};

/// An `Id`. One that is no UUID still matches itself wherever it is written.
fn identifier(text: &str) -> Uuid {
    super::xml::parse_uuid(text)
        .unwrap_or_else(|| Uuid::new_v5(&Uuid::NAMESPACE_OID, text.to_lowercase().as_bytes()))
}

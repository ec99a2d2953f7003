//! What an opened package holds.

use uuid::Uuid;

use super::AssetMap;
use super::packing_list::{Listing, PackingList};
use crate::tree::NodeId;

pub(crate) struct Dcp {
    pub root: NodeId,
    pub map: AssetMap,
    pub packing_lists: Vec<PackingList>,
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
}

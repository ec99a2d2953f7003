//! What macOS and Windows leave on every volume that they mount.

use super::{NodeId, Nodes};

/// The folders that a system keeps for itself at the top of a volume.
const FOLDERS: [&str; 10] = [
    ".Trashes",
    ".Trash",
    ".fseventsd",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".DocumentRevisions-V100",
    "System Volume Information",
    "$RECYCLE.BIN",
    "RECYCLER",
    "RECYCLED",
];

const FILES: [&str; 11] = [
    ".DS_Store",
    ".localized",
    ".apdisk",
    ".VolumeIcon.icns",
    ".metadata_never_index",
    ".com.apple.timemachine.donotpresent",
    ".com.apple.timemachine.supported",
    "Icon\r",
    "Thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
];

/// A resource fork holds at most 16 MiB, so a much longer `._NAME` is something else.
const LARGEST_FORK: u64 = 17 << 20;

fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Whether a folder of this name, at the top of a volume, is the system's and not a user's.
pub(crate) fn is_system_folder(name: &[u8]) -> bool {
    is_among(name, &FOLDERS) || name == b"lost+found" || name.starts_with(b".Trash-")
}

/// `len` is that of a file, and `None` for a folder.
pub(crate) fn is_litter(name: &[u8], len: Option<u64>) -> bool {
    match len {
        Some(len) if name.starts_with(b"._") => len <= LARGEST_FORK,
        // Where CR cannot be stored, macOS writes a character of its own for it.
        Some(_) => is_among(name, &FILES) || name == "Icon\u{f00d}".as_bytes(),
        None => is_among(name, &FOLDERS) || name == b"__MACOSX",
    }
}

impl Nodes {
    /// The piece of litter that a node is or lies in.
    pub fn litter(&self, id: NodeId) -> Option<NodeId> {
        let is_litter =
            |&it: &NodeId| is_litter(self.name(it), self.content(it).map(|it| it.len()));
        // A source that the user named is never litter.
        self.ancestry(id).take_while(|&it| self.boundary(it).is_none()).filter(is_litter).last()
    }
}

//! What `stat` says of a node.

use std::collections::HashMap;

use fuser::{FileAttr, FileType, INodeNo};

use super::Settings;
use crate::tree::{Body, NodeId, Tree};

/// `cp`, `cat` and stdio size their reads by `st_blksize`.
const PREFERRED_READ: u32 = 1 << 20;

pub(super) struct Stats {
    uid: u32,
    gid: u32,
    umask: Option<u16>,
    /// For each folder that has any, how many folders it holds. `find` relies on the link count.
    subfolders: HashMap<NodeId, u32>,
    pub total_bytes: u64,
}

pub(super) fn kind(tree: &Tree, node: NodeId) -> FileType {
    match tree.body(node) {
        Body::Folder(_) => FileType::Directory,
        Body::File(_) => FileType::RegularFile,
        Body::Link(_) => FileType::Symlink,
    }
}

impl Stats {
    pub fn new(tree: &Tree, settings: &Settings) -> Self {
        let (mut subfolders, mut total_bytes) = (HashMap::new(), 0_u64);
        for &node in tree.walk(tree.root()) {
            total_bytes =
                total_bytes.saturating_add(tree.file(node).map_or(0, |content| content.len()));
            if let Some(parent) = tree.parent(node).filter(|_| tree.is_folder(node)) {
                *subfolders.entry(parent).or_insert(0) += 1;
            }
        }
        let uid = settings.uid.unwrap_or_else(|| rustix::process::getuid().as_raw());
        let gid = settings.gid.unwrap_or_else(|| rustix::process::getgid().as_raw());
        Self { uid, gid, umask: settings.umask, subfolders, total_bytes }
    }

    pub fn attr(&self, tree: &Tree, node: NodeId, ino: INodeNo) -> FileAttr {
        let (size, nlink) = match tree.body(node) {
            Body::Folder(_) => (4096, 2 + self.subfolders.get(&node).unwrap_or(&0)),
            Body::File(content) => (content.len(), 1),
            Body::Link(link) => (link.target.len() as u64, 1),
        };
        let (kind, mode) = (kind(tree, node), tree.mode(node));
        let perm = match (kind, self.umask) {
            (FileType::Symlink, _) => 0o777,
            (_, None) => mode,
            (_, Some(umask)) => !umask & if mode & 0o100 != 0 { 0o777 } else { 0o666 },
        };
        let time = tree.meta(node).system_time();
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind,
            perm,
            nlink,
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: PREFERRED_READ,
            flags: 0,
        }
    }
}

//! Copies the shape of a folder on disk into the tree.

use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use jiff::Timestamp;

use crate::storage::LocalFile;
use crate::tree::{Body, Meta, NodeId, Nodes};

const DEEPEST: usize = 256;

pub(crate) fn meta_of(metadata: &Metadata) -> Meta {
    let modified =
        Timestamp::new(metadata.mtime(), metadata.mtime_nsec() as i32).unwrap_or_default();
    Meta::new(modified, Some(metadata.mode() as u16))
}

/// Mirrors the folder at `path`, which must be canonical, into a node that is in no folder yet.
///
/// Symlinks stay symlinks. What cannot be read is left out with a warning, except `path` itself.
pub(crate) fn mirror(nodes: &mut Nodes, path: &Path) -> Result<NodeId> {
    let metadata = fs::read_dir(path)
        .and_then(|_| path.metadata())
        .with_context(|| path.display().to_string())?;
    let root = nodes.create(Body::folder(), meta_of(&metadata));
    nodes.set_boundary(root, Some(path.into()));
    let mut pending = vec![(root, path.to_path_buf(), 0)];
    while let Some((folder, path, depth)) = pending.pop() {
        let mut entries = Vec::new();
        let listed = match fs::read_dir(&path) {
            _ if depth >= DEEPEST => Err(std::io::Error::other(format!(
                "folders nest deeper than the limit of {DEEPEST}"
            ))),
            Ok(mut listing) => listing.try_for_each(|entry| {
                entry.map(|it| entries.push((it.file_name(), it.metadata())))
            }),
            Err(cause) => Err(cause),
        };
        if let Err(cause) = listed {
            leave_out(nodes, folder, &path, &cause);
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (name, metadata) in entries {
            let path = path.join(&name);
            let described = metadata.and_then(|metadata| {
                let body = match metadata.file_type() {
                    kind if kind.is_dir() => Body::folder(),
                    kind if kind.is_file() => {
                        Body::File(LocalFile::content(path.clone(), &metadata, metadata.len()))
                    }
                    kind if kind.is_symlink() => {
                        Body::link(fs::read_link(&path)?.as_os_str().as_bytes())
                    }
                    _ => return Err(std::io::Error::other("it is a device, socket or pipe")),
                };
                Ok((body, meta_of(&metadata)))
            });
            match described {
                Ok((body, meta)) => {
                    let node = nodes.add(folder, name.as_bytes(), body, meta);
                    pending.extend(nodes.is_folder(node).then_some((node, path, depth + 1)));
                }
                Err(cause) => leave_out(nodes, folder, &path, &cause),
            }
        }
    }
    Ok(root)
}

fn leave_out(nodes: &mut Nodes, folder: NodeId, path: &Path, cause: &std::io::Error) {
    nodes.warn(folder, format!("{} is left out: {cause}", path.display()));
}

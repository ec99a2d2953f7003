//! Copies the shape of a folder on disk into the tree.

use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use jiff::Timestamp;

use super::litter::is_system_folder;
use super::{Body, Meta, NodeId, Nodes, Severity};
use crate::storage::LocalFile;

pub(super) const DEEPEST: usize = 256;

pub(crate) fn meta_of(metadata: &Metadata) -> Meta {
    let modified =
        Timestamp::new(metadata.mtime(), metadata.mtime_nsec() as i32).unwrap_or_default();
    Meta::new(modified, Some(metadata.mode() as u16))
}

/// Mirrors the folder at `path`, which must be canonical, into a node that is in no folder yet.
///
/// Symlinks stay symlinks. What cannot be read is left out and reported, except `path` itself.
pub(crate) fn mirror(nodes: &mut Nodes, path: &Path) -> Result<NodeId> {
    let metadata = fs::read_dir(path)
        .and_then(|_| path.metadata())
        .with_context(|| path.display().to_string())?;
    let root = nodes.create(Body::folder(), meta_of(&metadata));
    nodes.set_boundary(root, Some(path.into()));
    let (mut pending, source) = (vec![(root, path.to_path_buf(), 0)], path);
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
        let leave_out = |nodes: &mut Nodes, what: String| match is_systems_own(source, &path) {
            true => nodes.warn(folder, what),
            false => nodes.report(folder, Severity::Unaccounted, what),
        };
        if let Err(cause) = listed {
            let path = path.display();
            leave_out(nodes, format!("what is in {path} is left out: {cause}"));
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (name, metadata) in entries {
            let path = path.join(&name);
            match metadata.and_then(|metadata| Ok((body_of(&path, &metadata)?, metadata))) {
                Ok((Some(body), metadata)) => {
                    let node = nodes.add(folder, name.as_bytes(), body, meta_of(&metadata));
                    pending.extend(nodes.is_folder(node).then_some((node, path, depth + 1)));
                }
                Ok((None, _)) => {
                    let path = path.display();
                    nodes.warn(
                        folder,
                        format!("{path} is left out: it is a device, socket or pipe"),
                    );
                }
                Err(cause) => leave_out(nodes, format!("{} is left out: {cause}", path.display())),
            }
        }
    }
    Ok(root)
}

/// `None` for what holds no bytes of its own.
fn body_of(path: &Path, metadata: &Metadata) -> std::io::Result<Option<Body>> {
    Ok(match metadata.file_type() {
        kind if kind.is_dir() => Some(Body::folder()),
        kind if kind.is_symlink() => Some(Body::link(fs::read_link(path)?.as_os_str().as_bytes())),
        _ => LocalFile::content(path.into(), metadata).map(Body::File),
    })
}

/// Whether a folder is, or lies in, one that the system keeps at the top of a source or a drive.
fn is_systems_own(source: &Path, folder: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let is_top = |it: &Path| it == source || it.parent().is_none_or(|up| device(up) != device(it));
    folder.ancestors().take_while(|&it| it != source).any(|it| {
        it.file_name().is_some_and(|name| is_system_folder(name.as_bytes()))
            && it.parent().is_some_and(is_top)
    })
}

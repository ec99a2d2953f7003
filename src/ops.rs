//! The operations that write: extracting, packing, splitting, and keeping ASC MHL histories.

pub(crate) mod extract;
pub(crate) mod mhl;
pub(crate) mod pack;
pub(crate) mod split;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::storage::{Address, source_name};
use crate::tree::{self, NodeId, Nodes};

/// Follows the bytes that an operation reads.
pub(crate) trait Progress: Sync {
    fn expect(&self, bytes: u64);
    fn advance(&self, bytes: u64);
}

/// The real path that `path` has, or will have once it is made.
pub(crate) fn real_path(path: &Path) -> Result<PathBuf> {
    /// As many as the kernel follows.
    const MOST_LINKS: usize = 40;
    let mut absolute = std::path::absolute(path).with_context(|| path.display().to_string())?;
    // Whoever makes a file at a link that leads nowhere makes it where the link leads.
    for _ in 0..MOST_LINKS {
        let Some(target) = absolute.read_link().ok().filter(|_| !absolute.exists()) else { break };
        absolute.pop();
        absolute.push(target);
    }
    let (real, existing) = absolute
        .ancestors()
        .find_map(|it| Some((it.canonicalize().ok()?, it)))
        .context("there is no root folder")?;
    let rest = absolute.strip_prefix(existing)?;
    ensure!(
        rest.iter().all(|name| name != ".."),
        "{}: it goes up from a folder that does not exist",
        path.display()
    );
    Ok(real.components().chain(rest.components()).collect())
}

/// Refuses a destination that is, or lies in, a source.
pub(crate) fn keep_out_of(sources: &[PathBuf], destination: &Path) -> Result<()> {
    let real = real_path(destination)?;
    // A bind mount gives a source a second path.
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let above: Vec<_> = real.ancestors().filter_map(identity).collect();
    match sources.iter().find(|source| identity(source).is_some_and(|it| above.contains(&it))) {
        Some(source) => bail!(
            "{} is inside the source {}, which is never written to",
            destination.display(),
            source.display()
        ),
        None => Ok(()),
    }
}

/// A folder's files as they are on disk, with no package opened.
fn mirror_folder(path: &Path) -> Result<(Nodes, NodeId, PathBuf)> {
    ensure!(
        Address::of(path).is_none(),
        "{}: this command takes only a local folder; `verify` and `extract` read remote ones",
        source_name(path)
    );
    let real = path.canonicalize().with_context(|| path.display().to_string())?;
    let mut nodes = Nodes::default();
    let root = tree::mirror(&mut nodes, &real)?;
    Ok((nodes, root, real))
}

fn folder_name(real: &Path) -> String {
    real.file_name().map_or("root".into(), |name| name.to_string_lossy().into_owned())
}

fn total_len(nodes: &Nodes, files: impl IntoIterator<Item = NodeId>) -> u64 {
    files
        .into_iter()
        .filter_map(|file| nodes.content(file))
        .fold(0, |total, content| total.saturating_add(content.len()))
}

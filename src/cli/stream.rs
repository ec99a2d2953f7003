//! A stream as the source of `verify` or `extract`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::progress::{Bar, scan_progress};
use crate::discover::{Mirrored, Options, Selection, View};
use crate::format::axf;
use crate::ops::Progress;
use crate::storage::{Folder, Spool, Stream};
use crate::tree::Tree;

/// The stream among `sources`, if there is one.
pub(super) fn among(sources: &[PathBuf]) -> Result<Option<&Path>> {
    let stream = sources.iter().find(|source| Stream::is_at(source));
    ensure!(stream.is_none() || sources.len() == 1, "a stream must be the only source");
    Ok(stream.map(PathBuf::as_path))
}

/// Reads it to its end. Its files are kept in `destination` if there is one, and else only hashed.
pub(super) fn open(
    path: &Path,
    destination: Option<&Path>,
    options: &Options,
    selection: &Selection,
) -> Result<(Tree, Spool, Mirrored)> {
    let is_plain =
        options.view == View::Files && !options.recursive && options.manifests.is_empty();
    ensure!(
        is_plain || destination.is_some(),
        "a stream's files are gone once they are hashed, so `verify` of one takes no --view, --recursive or --mhl"
    );
    let name =
        if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
    let (mut stream, scratch) = (Stream::open(path)?, std::env::temp_dir());
    let spool = Spool::new(
        &name,
        &Folder::create(destination.unwrap_or(&scratch))?,
        destination.is_some(),
    )?;
    let bar = Bar::new("reading");
    axf::read_stream(&mut stream, &spool, &|len| {
        bar.expect(len);
        bar.advance(len);
    })?;
    drop(bar);
    stream
        .errors
        .iter()
        .filter(|_| spool.content().len() == 0)
        .for_each(|text| log::error!("{name}: {text}"));
    let options =
        Options { reads_files: false, is_shallow: destination.is_none(), ..options.clone() };
    if options.is_shallow {
        log::warn!(
            "a stream is held only to its AXF checksums; any history, bag or DCP inside goes unchecked unless you extract it"
        );
    }
    let mirrored = Mirrored::of_content(&name, spool.content(), &stream.errors);
    Ok((mirrored.clone().open(&options, selection, &scan_progress())?, spool, mirrored))
}

//! `reelfs attach`

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output::Output;
use crate::discover::real_sources;
use crate::storage::Address;

/// Give a live mount more volumes or fragments
///
/// A part may be at the path that another has just left. Parts that have left are absent until
/// they are attached again.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  reelfs mount --wait /media/dock film; cp -r film restored &
  getfattr -n user.reelfs.wanted film     Which medium to insert
  reelfs attach film /media/dock")]
pub(super) struct Args {
    mountpoint: PathBuf,
    /// Volumes, AXF files, images or block devices, or folders that hold them
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let mut sources = real_sources(&args.sources)?;
    sources.extend(args.sources.iter().filter(|source| Address::of(source).is_some()).cloned());
    let attached = crate::fuse::attach(&args.mountpoint, &sources);
    let mut out = Output::new();
    attached
        .with_context(|| args.mountpoint.display().to_string())?
        .iter()
        .try_for_each(|line| out.line(line))?;
    out.flush().map(|()| super::WELL)
}

//! `reelfs dcp`

use std::path::PathBuf;

use anyhow::Result;

use super::output::Output;
use super::parse_size;
use super::progress::Bar;
use crate::ops::split::{Damaged, Split};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Split a DCP or IMF package over volumes, checking it on the way
    ///
    /// Writes OUT/vol1, OUT/vol2 and so on. Assets stay whole unless one cannot fit or chunks are
    /// asked for: few players read chunks, though a mount joins them.
    #[command(after_help = "\
Examples:
  reelfs dcp split feature out --volume-size 250GB
  reelfs dcp split feature out --volume-size 64GB --chunk-size 4095M     For FAT32")]
    Split {
        /// The package's folder
        package: PathBuf,
        /// The folder to make the volumes in
        out: PathBuf,
        /// The most bytes of files on one volume
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        volume_size: u64,
        /// Fill each volume, cutting assets into chunks where it ends
        #[arg(long)]
        chunks: bool,
        /// Cut assets into chunks of at most this size
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        chunk_size: Option<u64>,
    },
}

pub(super) fn run(
    Command::Split { package, out, volume_size, chunks, chunk_size }: Command,
) -> Result<u8> {
    let volumes = match (Split { volume_size, fill: chunks, chunk_size }).run(
        &package,
        &out,
        &Bar::new("splitting"),
    ) {
        Err(cause) if cause.is::<Damaged>() => {
            log::error!("{cause:#}");
            return Ok(super::DAMAGED);
        }
        volumes => volumes?,
    };
    let mut output = Output::new();
    volumes.iter().try_for_each(|volume| output.line(volume.display()))?;
    output.flush().map(|()| super::WELL)
}

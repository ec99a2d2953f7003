//! `reelfs hash`

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::output::Output;
use super::progress::{Bar, suspended};
use super::sources::{Signing, shown};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::ops::Progress;
use crate::parallel::{self, default_jobs};
use crate::storage::open_named;
use crate::verify::hash_file;

/// Print files' digests, as "VALUE  FILE" lines
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reelfs hash -a c4 A001/*.mov\n  reelfs hash -a mxf-digest video.mxf"
)]
pub(super) struct Args {
    #[arg(short, long, value_parser = algorithm_among(Algorithm::keyless()), ignore_case = true)]
    algorithm: Algorithm,
    /// Files, block devices, s3:// keys or web addresses; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Read at most this many files at once
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    signing: Signing,
}

pub(super) fn algorithm_among(
    all: impl IntoIterator<Item = Algorithm>,
) -> impl TypedValueParser<Value = Algorithm> {
    PossibleValuesParser::new(all.into_iter().map(Algorithm::name))
        .try_map(|name| Algorithm::from_name(&name).ok_or("unknown algorithm"))
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let (jobs, bar) = (args.jobs.map_or_else(default_jobs, NonZeroUsize::get), Bar::new("hashing"));
    bar.expect(
        args.files
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|metadata| metadata.len())
            .sum(),
    );
    // MXF-DIGEST spreads each file over the threads itself.
    let at_once = if args.algorithm == Algorithm::MxfDigest { 1 } else { jobs };
    let (mut out, mut status) = (Output::new(), super::WELL);
    for batch in args.files.chunks(if at_once == 1 { 1 } else { at_once * 16 }) {
        for (path, digest) in
            batch.iter().zip(parallel::map(batch, at_once, |path| hash(path, args, jobs, &bar)))
        {
            match digest {
                Ok(digest) => suspended(|| {
                    out.line(format_args!("{digest}  {}", shown(path))).and_then(|()| out.flush())
                })?,
                Err(cause) => {
                    log::error!("{cause:#}");
                    status = super::COULD_NOT_RUN;
                }
            }
        }
    }
    Ok(status)
}

fn hash(path: &Path, args: &Args, threads: usize, bar: &Bar) -> Result<Digest> {
    let algorithm = args.algorithm;
    if path == Path::new("-") {
        anyhow::ensure!(
            algorithm != Algorithm::MxfDigest,
            "mxf-digest needs a file, not standard input"
        );
        let mut hasher = Hasher::new(algorithm);
        std::io::copy(&mut std::io::stdin(), &mut hasher).context("standard input")?;
        return Ok(hasher.finish());
    }
    let advance = |bytes| {
        bar.advance(bytes);
        true
    };
    Ok(hash_file(&open_named(path, &args.signing.login())?, algorithm, threads, &advance)
        .with_context(|| shown(path))?
        .1)
}

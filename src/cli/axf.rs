//! `reelfs axf`

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::hash::algorithm_among;
use super::output::Output;
use super::parse_size;
use super::progress::{Bar, scan_progress};
use super::sources::{Signing, shown};
use crate::digest::Algorithm;
use crate::format::axf::{self, CHECKSUMS, Depth, Survey};
use crate::ops::pack::Packing;
use crate::storage::{Existing, open_named};
use crate::tree::Severity;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    Pack(Pack),
    Dump(Dump),
}

/// Pack a folder as an AXF object
///
/// Prints the files written. No vendor's reader has been tried on them.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  reelfs axf pack film film.axf
  reelfs axf pack --span 2TB film film.axf          Writes film.001.axf, film.002.axf, ...
  reelfs axf pack film v2.axf --update film.axf     Stores only what has changed")]
pub(super) struct Pack {
    /// The folder to pack
    dir: PathBuf,
    /// The file to write, or a folder to write it in
    out: PathBuf,
    /// More objects for --update, so that a shell pattern can follow it
    #[arg(requires = "update", value_name = "OBJECT")]
    more: Vec<PathBuf>,
    /// The size that everything in the object is aligned to
    #[arg(long, value_name = "SIZE", default_value = "4096", value_parser = parse_size)]
    chunk_size: u64,
    /// The files' checksum; may be repeated
    #[arg(
        long,
        value_name = "ALGORITHM",
        default_value = "sha256",
        value_delimiter = ',',
        ignore_case = true
    )]
    #[arg(value_parser = algorithm_among(CHECKSUMS.map(|(algorithm, ..)| algorithm)))]
    checksum: Vec<Algorithm>,
    /// Span the object over fragments of at most this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    span: Option<u64>,
    /// Write a Subsequent Object of this Collected Set: give all its objects, or their folder
    #[arg(long, value_name = "OBJECT")]
    update: Vec<PathBuf>,
    /// The object's name; else the folder's
    #[arg(long)]
    name: Option<String>,
    /// The object's description
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// Store this file as a Generic Metadata Container; may be repeated
    #[arg(long, value_name = "FILE")]
    metadata: Vec<PathBuf>,
    /// Replace output files that exist
    #[arg(long, visible_alias = "force")]
    overwrite: bool,
}

/// Print every structure with its offset, checksum result and XML, and none of the payload
///
/// File names and the object's description are in the XML.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  reelfs axf dump broken.axf > broken.txt")]
pub(super) struct Dump {
    /// AXF files, images or block devices
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    signing: Signing,
}

pub(super) fn run(command: Command) -> Result<u8> {
    let mut out = Output::new();
    let status = match command {
        Command::Pack(args) => pack(args, &mut out),
        Command::Dump(args) => dump(&args, &mut out),
    };
    out.flush().and(status)
}

fn pack(args: Pack, out: &mut Output) -> Result<u8> {
    let packing = Packing {
        folder: args.dir,
        output: args.out,
        name: args.name,
        description: args.description,
        chunk: args.chunk_size,
        checksums: args.checksum,
        span: args.span,
        earlier: [args.update, args.more].concat(),
        metadata: args.metadata,
        existing: if args.overwrite { Existing::Replace } else { Existing::Keep },
    };
    let written = packing.run(&Bar::new("packing"))?;
    written.iter().try_for_each(|path| out.line(path.display()))?;
    Ok(super::WELL)
}

fn dump(args: &Dump, out: &mut Output) -> Result<u8> {
    let (mut surveys, progress) = (Vec::new(), scan_progress());
    for path in &args.files {
        let survey = Survey::new(
            &open_named(path, &args.signing.login())?,
            &shown(path),
            Depth::Every,
            &progress,
        );
        ensure!(!survey.is_empty(), "{}: it holds no AXF structure", shown(path));
        axf::dump(&survey, &mut |text| out.text(text))?;
        out.line("")?;
        surveys.push(survey);
    }
    let sets = axf::assemble(&mut surveys, &progress);
    let of_sets =
        sets.iter().flat_map(|set| set.damage()).map(|text| (Severity::Error, text.clone()));
    let mut is_damaged = false;
    for (severity, text) in surveys.iter().flat_map(Survey::problems).chain(of_sets) {
        is_damaged |= severity.is_error();
        out.line(format_args!("{}: {text}", severity.name()))?;
    }
    Ok(super::status(is_damaged))
}

//! `reelfs extract`

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;

use super::output::{Output, with_reason};
use super::progress::{Bar, suspended};
use super::sources::{self, Opening};
use crate::ops::extract::{Action, Extracted, Extraction};
use crate::parallel::default_jobs;
use crate::storage::Existing;
use crate::tree::Tree;
use crate::verify::{Tally, file_line};

/// Copy files out, checking them in the same pass
///
/// A file gets its name only when it is whole and has not failed its check. Run again, the command
/// skips what is already there and right.
#[derive(clap::Args)]
#[command(
    override_usage = "reelfs extract [OPTIONS] SOURCE... DEST",
    after_help = "\
Examples:
  reelfs extract tape1.img tape2.img restored
  reelfs extract --view essence --only '*.wav' /media/dcp sound"
)]
pub(super) struct Args {
    /// The sources: folders, AXF files, images or block devices. Then the folder to copy into,
    /// which is made if need be
    #[arg(required = true, value_name = "SOURCE... DEST")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Copy only what matches; without a slash, a name at any depth. May be repeated
    #[arg(long, value_name = "GLOB")]
    only: Vec<String>,
    /// Replace files that are already there and differ
    #[arg(long, visible_alias = "force")]
    overwrite: bool,
    /// Keep a file that fails its check, with .failed added to its name
    #[arg(long)]
    keep_failed: bool,
    /// Copy at most this many files at once; 1 suits spinning disks and tape
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Print JSON Lines, with a line for every file
    #[arg(long)]
    json: bool,
}

struct Report {
    out: Output,
    tally: Tally,
    /// Copied, already there, and not copied.
    counts: [u64; 3],
    has_refusals: bool,
    /// Copying goes on even if the report cannot be written.
    printed: Result<()>,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let (sources, destination) = sources::and_last(&args.paths, "destination")?;
    let tree = sources::open(sources, &args.opening.options()?)?;
    let mut out = Output::new();
    let is_damaged = out.problems(&tree, args.json)?;
    let extraction = Extraction {
        sources,
        destination,
        only: &args.only,
        existing: if args.overwrite { Existing::Replace } else { Existing::Keep },
        keep_failed: args.keep_failed,
        jobs: args.jobs.map_or_else(default_jobs, NonZeroUsize::get),
    };
    let report = Mutex::new(Report {
        out,
        tally: Tally::default(),
        counts: [0; 3],
        has_refusals: false,
        printed: Ok(()),
    });
    extraction
        .run(&tree, &Bar::new("extracting"), &|file| report.lock().add(&tree, &file, args.json))?;
    let Report { mut out, tally, counts: [copied, skipped, left], has_refusals, printed } =
        report.into_inner();
    printed?;
    if !args.json {
        out.line(format_args!(
            "{copied} copied, {skipped} already there, {left} not copied ({tally})"
        ))?;
    }
    out.flush()?;
    Ok(if has_refusals {
        super::COULD_NOT_RUN
    } else {
        super::status(is_damaged || left > 0 || tally.worst().is_bad())
    })
}

impl Report {
    fn add(&mut self, tree: &Tree, Extracted { node, verdict, action }: &Extracted, as_json: bool) {
        let (column, word) = match action {
            Action::Copied => (0, "copied"),
            Action::Skipped => (1, "skipped"),
            Action::Withheld => (2, "withheld"),
            Action::KeptAsFailed => (2, "kept_as_failed"),
            Action::Refused(cause) => {
                log::error!("{cause}");
                self.has_refusals = true;
                (2, "refused")
            }
        };
        self.counts[column] += 1;
        if tree.content(*node).is_some() {
            self.tally.add(verdict.state);
        }
        if self.printed.is_ok() && (as_json || verdict.state.is_bad()) {
            let mut line = file_line(tree, *node, verdict);
            line["action"] = word.into();
            self.printed = suspended(|| {
                let text = with_reason(&tree.display(*node), verdict.reason.as_deref());
                if as_json { self.out.json(&line) } else { self.out.state(verdict.state, text) }
                    .and_then(|()| self.out.flush())
            });
        }
    }
}

//! `reelfs verify`

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, bail};

use super::output::{Output, count, warn_of_cache, with_reason};
use super::progress::{Bar, suspended};
use super::sources::{self, Choosing, Opening};
use crate::discover::{Options, Purpose};
use crate::ops::Progress;
use crate::tree::NodeId;
use crate::verify::{Conclusion, Goal, Priority, State, Tally, Verdict, Verifier, file_line};

/// Check every file against its checksums
///
/// Prints the files that are not well, and a summary. Nothing is written to the sources.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  reelfs verify --strict --fresh /media/backup/A001
  reelfs verify --only 'A001C00[1-3]*' -i '*.log' /media/A001
  reelfs verify --json film.001.axf film.002.axf
  reelfs verify --mhl packinglist.mhl /media/delivery")]
pub(super) struct Args {
    /// Folders, AXF files, images or block devices
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    #[command(flatten)]
    choosing: Choosing,
    /// Print JSON Lines, with a line for every file
    #[arg(long)]
    json: bool,
    /// Also fail on unlisted files, other than index files and what macOS and Windows leave, and
    /// on a manifest that has none of its files there
    #[arg(long)]
    strict: bool,
    /// Read the medium itself, past the page cache
    #[arg(long)]
    fresh: bool,
    /// Check at most this many files at once; 1 suits spinning disks and tape
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Print every file, not only those that are not well
    #[arg(short, long)]
    verbose: bool,
}

struct Report<'a> {
    args: &'a Args,
    verifier: &'a Verifier,
    out: Output,
    tally: Tally,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let purpose = if args.strict { Purpose::StrictCheck } else { Purpose::Check };
    let selection = args.choosing.selection(purpose);
    let options = Options { check_containers: true, ..args.opening.options()? };
    let verifier =
        Verifier::new(sources::open_chosen(&args.sources, &options, &selection)?.into(), args.jobs);
    let tree = verifier.tree();
    let tally = Tally::of_structure(tree, tree.root());
    let mut report = Report { args, verifier: &verifier, out: Output::new(), tally };
    report.out.problems(tree, args.json)?;
    args.sources.iter().filter(|_| args.fresh).for_each(|it| warn_of_cache("--fresh", it));

    let (sender, finished) = mpsc::channel::<()>();
    let goal = if args.fresh { Goal::Reverify } else { Goal::Verify };
    verifier.request(tree.root(), goal, Priority::Folder, move |_| drop(sender));
    let (bar, mut files) = (Bar::new("verifying"), Vec::new());
    for (file, content) in tree.files(tree.root()) {
        let needs_reading =
            Verdict::before_reading(tree, file, &tree.claims(file)).state == State::Unverified;
        bar.expect(if needs_reading { content.len() } else { 0 });
        files.push((file, needs_reading));
    }
    // Lines come in the tree's order, each as soon as those before it are known.
    let mut files = files.into_iter().peekable();
    while files.peek().is_some() {
        let is_over =
            finished.recv_timeout(Duration::from_millis(100)) != Err(RecvTimeoutError::Timeout);
        bar.set_position(verifier.bytes_read());
        suspended(|| {
            while let Some((file, _)) = files.next_if(|&(file, needs_reading)| {
                is_over || !needs_reading || verifier.was_checked(file)
            }) {
                report.file(file)?;
            }
            report.out.flush()
        })?;
    }
    drop(bar);
    report.finish()
}

impl Report<'_> {
    fn file(&mut self, file: NodeId) -> Result<()> {
        let (tree, (mut verdict, outcome)) = (self.verifier.tree(), self.verifier.verdict(file));
        if verdict.state == State::Unverified {
            verdict =
                Verdict::because(State::Uncheckable, "its source changed just after it was read");
        }
        let is_stray = Tally::is_stray(tree, file, verdict.state);
        self.tally.add(tree, file, verdict.state);
        if !Tally::counts(tree, file, verdict.state) {
            Ok(())
        } else if self.args.json {
            let mut line = file_line(tree, file, &verdict);
            line["checksums"] = self.verifier.checksums(file, outcome.as_deref());
            self.out.json(&line)
        } else if self.args.verbose
            || verdict.state.is_bad()
            || is_stray && (self.args.strict || self.tally.strays() <= 20)
        {
            self.out
                .state(verdict.state, with_reason(&tree.display(file), verdict.reason.as_deref()))
        } else {
            Ok(())
        }
    }

    fn finish(mut self) -> Result<u8> {
        let (tally, conclusion) = (&self.tally, self.tally.conclusion(self.args.strict));
        if conclusion != Conclusion::Unwell && tally.count(State::Verified) == 0 {
            let which = if tally.left_out() > 0 { "that --only chose" } else { "in the sources" };
            bail!("there is nothing to check: no file {which} has a checksum");
        }
        if !self.args.json {
            self.out.line(tally)?;
            advice(tally).try_for_each(|text| self.out.line(text))?;
            self.out.line(match conclusion {
                Conclusion::Well if tally.left_out() > 0 => {
                    "Every listed file that --only chose is intact."
                }
                Conclusion::Well => "Every listed file is intact.",
                Conclusion::HasStrays => {
                    "The check did not pass, because --strict allows no unlisted file."
                }
                Conclusion::Unwell => "The check did not pass.",
            })?;
        }
        self.out.flush()?;
        Ok(super::status(conclusion != Conclusion::Well))
    }
}

fn advice(tally: &Tally) -> impl Iterator<Item = String> {
    let has = |state| tally.count(state) > 0;
    let all = [
        (
            has(State::Failed),
            "Failed files differ from their checksums: restore them from another copy.".into(),
        ),
        (
            has(State::Missing),
            "Missing files are listed but not all there: add the absent parts, or restore them."
                .into(),
        ),
        (has(State::Uncheckable), "Uncheckable files are not known to be good.".into()),
        (
            tally.has_damage(),
            "Something is damaged or unaccounted for: see the errors above.".into(),
        ),
        (
            tally.strays() > 0,
            format!("No manifest vouches for {}.", count(tally.strays(), "unlisted file")),
        ),
        (
            tally.left_out() > 0,
            format!("--only left {} unchecked.", count(tally.left_out(), "file")),
        ),
    ];
    all.into_iter().filter_map(|(applies, text): (bool, String)| applies.then_some(text))
}

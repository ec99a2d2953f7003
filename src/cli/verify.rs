//! `reelfs verify`

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, bail};

use super::output::{Output, count, with_reason};
use super::progress::{Bar, suspended};
use super::sources::{self, Opening};
use crate::discover::Options;
use crate::ops::Progress;
use crate::tree::{Mark, NodeId};
use crate::verify::{Goal, Priority, State, Tally, Verdict, Verifier, file_line};

/// Check every file against its checksums
///
/// Prints the files that are not well, and a summary. Nothing is written to the sources.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  reelfs verify --strict --fresh /media/backup/A001     Before erasing the card
  reelfs verify --json film.001.axf film.002.axf
  reelfs verify --mhl packinglist.mhl /media/delivery")]
pub(super) struct Args {
    /// Folders, AXF files, images or block devices
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Print JSON Lines, with a line for every file
    #[arg(long)]
    json: bool,
    /// Also fail on unlisted files, other than a package's own index files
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
    /// Unlisted files that are no package's index files.
    strays: u64,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let options = Options { check_containers: true, ..args.opening.options()? };
    let verifier = Verifier::new(sources::open(&args.sources, &options)?.into(), args.jobs);
    let tree = verifier.tree();
    let mut report = Report {
        args,
        verifier: &verifier,
        out: Output::new(),
        tally: Tally::default(),
        strays: 0,
    };
    let is_damaged = report.out.problems(tree, args.json)?;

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
    report.finish(is_damaged)
}

impl Report<'_> {
    fn file(&mut self, file: NodeId) -> Result<()> {
        let (tree, (mut verdict, outcome)) = (self.verifier.tree(), self.verifier.verdict(file));
        if verdict.state == State::Unverified {
            verdict =
                Verdict::because(State::Uncheckable, "its source changed just after it was read");
        }
        let is_stray = verdict.state == State::Unlisted && !tree.is(file, Mark::Index);
        self.tally.add(verdict.state);
        self.strays += u64::from(is_stray);
        if self.args.json {
            let mut line = file_line(tree, file, &verdict);
            line["checksums"] = self.verifier.checksums(file, outcome.as_deref());
            self.out.json(&line)
        } else if self.args.verbose
            || verdict.state.is_bad()
            || is_stray && (self.args.strict || self.strays <= 20)
        {
            self.out
                .state(verdict.state, with_reason(&tree.display(file), verdict.reason.as_deref()))
        } else {
            Ok(())
        }
    }

    fn finish(mut self, is_damaged: bool) -> Result<u8> {
        let Self { tally, strays, args, .. } = &self;
        let is_bad = tally.worst().is_bad();
        if !is_bad && !is_damaged && tally.count(State::Verified) == 0 {
            bail!("there is nothing to check: no file in the sources has a checksum");
        }
        let advice = [
            (tally.count(State::Failed) > 0, "Failed files differ from their checksums: restore them from another copy.".into()),
            (tally.count(State::Missing) > 0, "Missing files are listed but not all there: add the absent parts, or restore them.".into()),
            (tally.count(State::Uncheckable) > 0, "Uncheckable files are not known to be good.".into()),
            (is_damaged, "A package or history is damaged: see the errors above.".into()),
            (*strays > 0, format!("No manifest vouches for {}.", count(*strays, "unlisted file"))),
            (!is_bad && !is_damaged, "Every listed file is intact.".to_owned()),
        ];
        let status = super::status(is_bad || is_damaged || args.strict && *strays > 0);
        if !args.json {
            self.out.line(&self.tally)?;
            advice
                .iter()
                .filter(|(applies, _)| *applies)
                .try_for_each(|(_, text)| self.out.line(text))?;
        }
        self.out.flush()?;
        Ok(status)
    }
}

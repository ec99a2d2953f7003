//! `reelfs verify`

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use jiff::Timestamp;

use super::journal::{Journalling, parse_age, time_text};
use super::output::{Output, count, warn_of_cache, with_reason};
use super::progress::{Bar, suspended};
use super::report::Report;
use super::results::{PackageResult, Results, Row};
use super::sources::{self, Choosing, Opening};
use super::{describe, fold, stream};
use crate::discover::{Options, Purpose, Selection, Shard, View};
use crate::journal::Recorder;
use crate::ops::Progress;
use crate::storage::Traffic;
use crate::tree::{Mark, NodeId};
use crate::verify::{
    Conclusion, Goal, Priority, State, Tally, Verdict, Verifier, composition_line, file_line,
};

/// Check every file against its checksums
///
/// Prints the files that are not well, and a summary. Nothing is written to the sources.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  reelfs verify --strict --fresh /media/backup/A001
  reelfs verify --only 'A001C00[1-3]*' -i '*.log' /media/A001
  reelfs verify --complete --report delivery.html /media/OV /media/VF
  reelfs verify --json film.001.axf film.002.axf
  reelfs verify --mhl packinglist.mhl /media/delivery")]
pub(super) struct Args {
    /// Folders, AXF files, images, block devices, s3:// keys and prefixes, or web addresses; or one stream: - for standard input, a pipe or a tape drive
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
    /// Also fail if a composition needs assets that no source has
    #[arg(long)]
    complete: bool,
    /// Write a report to hand over, as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Check only the K-th of N shares, which are the same on every host and about even by bytes
    #[arg(long, value_name = "K/N")]
    shard: Option<Shard>,
    #[command(flatten)]
    journalling: Journalling,
    /// Check only what has no good result in the journal within this time, such as 12h or 90d
    #[arg(long, value_name = "AGE", value_parser = parse_age, requires = "journal")]
    due: Option<Duration>,
    /// Read the medium itself, past the page cache
    #[arg(long)]
    fresh: bool,
    /// Check at most this many files at once; 1 suits spinning disks and tape
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Print every file and every problem
    #[arg(short, long)]
    verbose: bool,
}

struct Printer<'a> {
    args: &'a Args,
    verifier: &'a Verifier,
    out: Output,
    results: Results<'a>,
    folded: fold::Files,
    /// With `--due`, when each file last matched.
    history: HashMap<NodeId, Timestamp>,
    /// The bytes of the files that were not due.
    passed_over: u64,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let report =
        args.report.as_ref().map(|path| Report::begin(path, "Verification", &args.sources));
    Report::around(report.transpose()?, |report| verify(args, report))
}

fn verify(args: &Args, report: Option<&Report>) -> Result<u8> {
    let purpose = if args.strict { Purpose::StrictCheck } else { Purpose::Check };
    let selection = Selection { shard: args.shard, ..args.choosing.selection(purpose) };
    let options = Options {
        check_containers: true,
        reads_files: true,
        jobs: args.jobs,
        needs_complete: args.complete,
        ..args.opening.options()?
    };
    let journal = args.journalling.open(&args.sources)?;
    let mut tree = match stream::among(&args.sources)? {
        Some(stream) => stream::open(stream, None, &options, &selection)?.0,
        None => sources::open_chosen(&args.sources, &options, &selection)?,
    };
    let mut history = HashMap::new();
    if let (Some(journal), Some(age)) = (&journal, args.due) {
        for (file, time, is_spared) in journal.history(&tree, age)? {
            history.insert(file, time);
            is_spared.then(|| tree.leave_out(file, Mark::Done));
        }
        // It is no fault: the folder may be a dock, which holds one drive after another.
        let folders: Vec<_> = args.sources.iter().filter_map(|it| it.canonicalize().ok()).collect();
        if let [first, more @ ..] = &journal.not_found(&folders, &tree)?[..] {
            let count = count(1 + more.len() as u64, "package");
            log::warn!(
                "the journal last saw {count} here that this run did not find, such as at {first}"
            );
        }
    }
    let tree = Arc::new(tree);
    let recorder = journal.map(|journal| Recorder::start(journal, tree.clone()));
    let verifier = Verifier::new(tree, args.jobs);
    recorder.iter().for_each(|recorder| verifier.on_verdict(recorder.listener()));
    let tree = verifier.tree();
    let results = Results::new(tree, args.strict, options.view == View::Files, report.is_some());
    let (out, folded) = (Output::new(), fold::Files::default());
    let mut printer =
        Printer { args, verifier: &verifier, out, results, folded, history, passed_over: 0 };
    printer.out.problems(tree, args.json, args.verbose)?;
    args.sources.iter().filter(|_| args.fresh).for_each(|it| warn_of_cache("--fresh", it));

    let (sender, finished) = mpsc::channel::<()>();
    let goal = if args.fresh { Goal::Reverify } else { Goal::Verify };
    verifier.request(tree.root(), goal, Priority::Folder, move |_| drop(sender));
    let (bar, mut files) = (Bar::new("verifying"), Vec::new());
    let is_reported = |&&file: &&NodeId| !tree.is(file, Mark::LeftOut) || tree.is(file, Mark::Done);
    for (file, content) in tree
        .walk(tree.root())
        .iter()
        .filter(is_reported)
        .filter_map(|&it| Some((it, tree.content(it)?)))
    {
        let needs_reading = !tree.is(file, Mark::Done)
            && Verdict::before_reading(tree, file, &tree.claims(file)).state == State::Unverified;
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
                is_over || !needs_reading || verifier.last_outcome(file).is_some()
            }) {
                printer.file(file)?;
            }
            printer.out.flush()
        })?;
    }
    // The only thing that happens to the channel is that it closes.
    let _ = finished.recv();
    drop(bar);
    let findings = verifier.findings();
    printer.out.more_problems(tree, &findings, args.json, args.verbose)?;
    printer.results.add_problems(findings);
    let status = recorder.map_or(Ok(()), Recorder::finish).and_then(|()| printer.finish(report));
    // Its threads may outlive the process, and must not keep a spool from being removed.
    verifier.close();
    status
}

impl Printer<'_> {
    fn file(&mut self, file: NodeId) -> Result<()> {
        let (tree, outcome) = (self.verifier.tree(), self.verifier.last_outcome(file));
        let mut verdict = outcome.as_ref().map_or_else(
            || Verdict::before_reading(tree, file, &tree.claims(file)),
            |it| it.verdict.clone(),
        );
        let last_verified = self.history.get(&file).map(|&time| time_text(time));
        if tree.is(file, Mark::Done) {
            verdict.reason = last_verified
                .as_ref()
                .map(|time| format!("it is not due: it was verified at {time}"));
            self.passed_over += tree.content(file).map_or(0, |content| content.len());
        } else if verdict.state == State::Unverified {
            verdict = Verdict::because(State::Uncheckable, "it was not read");
        }
        let (state, reason) = (verdict.state, verdict.reason.as_deref());
        let is_notable = state.is_bad() || Tally::is_stray(tree, file, state);
        if !Tally::counts(tree, file, state) {
        } else if self.args.json {
            let mut line = file_line(tree, file, &verdict);
            line["checksums"] = self.verifier.checksums(file, outcome.as_deref());
            if self.args.due.is_some() {
                let own = outcome
                    .as_ref()
                    .filter(|_| state == State::Verified)
                    .map(|it| time_text(it.checked));
                line["last_verified"] = own.or(last_verified).into();
            }
            self.out.json(&line)?;
        } else if self.args.verbose && Tally::is_index(tree, file, state) {
            self.out.line(format_args!("{:11} {}", "index", tree.display(file)))?;
        } else if self.args.verbose || is_notable && self.folded.admit(state, reason) {
            self.out.state(state, with_reason(&tree.display(file), reason))?;
        }
        self.results.add(Row { node: file, verdict, action: None, read_back: None });
        Ok(())
    }

    fn finish(mut self, report: Option<&Report>) -> Result<u8> {
        let tally = &self.results.tally;
        let conclusion = tally.conclusion(self.args.strict);
        // A share may be empty, but not all of them.
        let tree = self.results.tree;
        let has_checksum =
            |&node: &NodeId| tree.claims(node).iter().any(|it| it.checksum().is_some());
        let is_share = self.args.shard.is_some() && tree.walk(tree.root()).iter().any(has_checksum);
        let not_due = tally.count(State::Unverified);
        if conclusion != Conclusion::Unwell
            && tally.count(State::Verified) + not_due == 0
            && !is_share
        {
            let which = if tally.left_out() > 0 { "that --only chose" } else { "in the sources" };
            bail!("there is nothing to check: no file {which} has a checksum");
        }
        let verdict = match conclusion {
            Conclusion::Well if not_due > 0 && tally.count(State::Verified) == 0 => {
                "No file was due, so none was checked."
            }
            Conclusion::Well if not_due > 0 => "Every file that was checked is intact.",
            Conclusion::Well if is_share => "Every listed file in this share is intact.",
            Conclusion::Well if tally.left_out() > 0 => {
                "Every listed file that --only chose is intact."
            }
            Conclusion::Well => "Every listed file is intact.",
            Conclusion::HasStrays => {
                "The check did not pass, because --strict allows no unlisted file."
            }
            Conclusion::Unwell => "The check did not pass.",
        };
        let passed_over = self.args.due.map(|_| {
            format!(
                "Passed over {} ({}) as not due.",
                count(not_due, "file"),
                HumanBytes(self.passed_over)
            )
        });
        let advice: Vec<_> =
            advice(&self.results, self.args.shard).chain(passed_over.clone()).collect();
        if let Some(report) = report {
            // The page's heading says that already.
            let lead = (conclusion != Conclusion::Unwell).then(|| verdict.into());
            let closing: Vec<_> = advice.iter().rev().cloned().chain(lead).collect();
            report.finish(&self.results, conclusion == Conclusion::Well, &closing)?;
        }
        let fetched = Traffic::so_far().map(|Traffic { requests, bytes }| {
            format!(
                "Fetched {} ({bytes} bytes) in {}.",
                HumanBytes(bytes),
                count(requests, "request")
            )
        });
        if !self.args.json {
            self.folded.rest().try_for_each(|(state, text)| self.out.state(state, text))?;
            self.compositions()?;
            advice.iter().try_for_each(|text| self.out.line(text))?;
            for PackageResult { title, outcome, tally, .. } in self.results.packages() {
                self.out.line(format_args!("{title}: {outcome} ({tally})"))?;
            }
            self.out.line(&self.results.tally)?;
            fetched.iter().try_for_each(|text| self.out.line(text))?;
            self.out.line(verdict)?;
        } else {
            // Every line of JSON is a file or a problem.
            share(&self.results, self.args.shard)
                .iter()
                .chain(&passed_over)
                .chain(&fetched)
                .for_each(|text| eprintln!("reelfs: {text}"));
        }
        self.out.flush()?;
        Ok(super::status(conclusion != Conclusion::Well))
    }

    fn compositions(&mut self) -> Result<()> {
        let all = || self.results.tree.packages.iter().flat_map(|package| &package.compositions);
        for composition in all() {
            let (line, needs) = describe::composition(&composition_line(composition));
            self.out.line(format_args!("Composition {line}"))?;
            needs.iter().try_for_each(|line| self.out.line(format_args!("  {line}")))?;
        }
        if all().any(|composition| composition.signer.is_some()) {
            self.out.line(describe::NO_TRUST)?;
        }
        Ok(())
    }
}

fn share(Results { tree, tally, .. }: &Results<'_>, shard: Option<Shard>) -> Option<String> {
    let (shard, split, others) = (shard?, tree.split?, count(tally.left_out(), "other file"));
    Some(format!(
        "This is share {shard} of the split {split:08x}, which leaves {others} unchecked."
    ))
}

fn advice(
    results @ Results { tree, tally, .. }: &Results<'_>,
    shard: Option<Shard>,
) -> impl Iterator<Item = String> {
    let compositions = tree.packages.iter().flat_map(|package| &package.compositions);
    let supplements = compositions.filter(|it| it.needs.iter().any(|need| !need.is_mapped)).count();
    let has = |state| tally.count(state) > 0;
    let all = [
        (
            has(State::Failed),
            "Failed files are not as their manifests or signatures say: restore them from another copy, or have the package made again.".into(),
        ),
        (
            has(State::Missing),
            "Missing files are listed but not all there: add the absent parts, or restore them."
                .into(),
        ),
        (has(State::Uncheckable), "Uncheckable files are not known to be good.".into()),
        (
            tally.has_damage(),
            "Something is damaged or unaccounted for: see the errors.".into(),
        ),
        (
            supplements > 0,
            format!(
                "{} will play only together with another package.",
                count(supplements as u64, "composition")
            ),
        ),
        (
            tally.strays() > 0,
            format!("No manifest vouches for {}.", count(tally.strays(), "unlisted file")),
        ),
        (
            tally.left_out() > 0 && shard.is_none(),
            format!("--only left {} unchecked.", count(tally.left_out(), "file")),
        ),
    ];
    all.into_iter()
        .filter_map(|(applies, text): (bool, String)| applies.then_some(text))
        .chain(share(results, shard))
}

//! `reelfs extract`

mod opened;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use super::journal::Journalling;
use super::output::{Output, count, warn_of_cache, with_reason};
use super::progress::{Bar, suspended};
use super::report::Report;
use super::results::{Results, Row};
use super::sources::{self, Choosing, Opening};
use super::{COULD_NOT_RUN, DAMAGED, WELL, fold};
use crate::discover::{Options, Purpose, View};
use crate::journal::Recorder;
use crate::ops::extract::{Action, Extracted, Extraction, Fates, READ_BACK, fate};
use crate::ops::mhl::{self, Append, Code, Findings};
use crate::ops::real_path;
use crate::parallel::default_jobs;
use crate::storage::Existing;
use crate::tree::Mark;
use crate::verify::{Conclusion, Digests, State, Tally, file_line};
use opened::Opened;

/// Copy files out, checking them in the same pass
///
/// A file gets its name only when it is whole and has not failed its check. Run again, the command
/// skips what is already there and right.
#[derive(clap::Args)]
#[command(
    override_usage = "reelfs extract [OPTIONS] SOURCE... DEST",
    after_help = "\
Examples:
  reelfs extract --read-back --seal /media/card /backup/A001     Before erasing the card
  dd if=/dev/nst0 bs=1M | reelfs extract - restored
  reelfs extract tape1.img tape2.img restored
  reelfs extract --view essence --only '*.wav' /media/dcp sound"
)]
pub(super) struct Args {
    /// The sources: folders, AXF files, images, block devices, s3:// or web addresses. Then the folder to copy into,
    /// which is made if need be
    #[arg(required = true, value_name = "SOURCE... DEST")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    #[command(flatten)]
    choosing: Choosing,
    /// Read each copy back from its medium, and hold it to the bytes read from the source
    #[arg(long)]
    read_back: bool,
    /// Start or extend an ASC MHL history on the copy. It implies --read-back, and folders are
    /// copied as they are stored
    #[arg(long)]
    seal: bool,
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
    /// Write a report to hand over, as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    journalling: Journalling,
    /// Print every problem, however many are alike
    #[arg(short, long)]
    verbose: bool,
}

struct Printer<'a> {
    args: &'a Args,
    out: Output,
    results: Results<'a>,
    folded: fold::Files,
    copied: u64,
    already_there: u64,
    not_copied: u64,
    has_refusals: bool,
    /// What went wrong that is no one file's, and no problem of the tree's.
    remarks: Vec<String>,
    /// What to say of the media that are yet to come.
    still_to_do: Vec<String>,
    /// Copying goes on even if nothing can be printed.
    printed: Result<()>,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let (sources, destination) = sources::and_last(&args.paths, "destination")?;
    for (path, what) in [(&args.report, "report"), (&args.journalling.journal, "journal")] {
        let Some(path) = path.as_ref().filter(|_| args.seal) else { continue };
        ensure!(
            !real_path(path)?.starts_with(real_path(destination)?),
            "{}: the {what} is written last, so it cannot lie in a copy that is sealed",
            path.display()
        );
    }
    let report =
        args.report.as_ref().map(|path| Report::begin(path, "Copy", sources)).transpose()?;
    Report::around(report, |report| extract(args, sources, destination, report))
}

fn extract(
    args: &Args,
    sources: &[PathBuf],
    destination: &Path,
    report: Option<&Report>,
) -> Result<u8> {
    let options = Options {
        check_containers: true,
        reads_files: true,
        jobs: args.jobs,
        is_for_sealing: args.seal,
        ..args.opening.options()?
    };
    ensure!(
        !args.seal || options.view == View::Files && !options.recursive,
        "--seal copies folders as they are stored, so it takes neither --view nor --recursive"
    );
    let selection = args.choosing.selection(Purpose::Copy);
    let journal = args.journalling.open(sources)?;
    let Opened { inventory, tree, spool, shelf } =
        Opened::new(sources, destination, (&options, &selection), args.read_back || args.seal)?;
    let tree = Arc::new(tree);
    let recorder = journal.map(|journal| Recorder::start(journal, tree.clone()));
    let mut out = Output::new();
    out.problems(&tree, args.json, args.verbose)?;
    if let Some((file, _)) = tree.files(tree.root()).find(|it| tree.is(it.0, Mark::Stored)) {
        log::warn!(
            "{} is copied joined or unpacked, so the copy will not match the bag or list that has its checksum; --seal copies a folder as it is stored",
            tree.display(file)
        );
    }
    let extraction = Extraction {
        inventory: &inventory,
        destination,
        existing: if args.overwrite { Existing::Replace } else { Existing::Keep },
        keep_failed: args.keep_failed,
        read_back: args.read_back || args.seal,
        will_seal: args.seal,
        outdated: shelf.as_ref().map(|it| it.outdated.clone()).unwrap_or_default(),
        // Files are moved out of a spool, which no other reader may meet halfway.
        jobs: spool.as_ref().map_or(args.jobs, |_| Some(NonZeroUsize::MIN)),
    };
    let results = Results::new(&tree, false, options.view == View::Files, report.is_some());
    let printer = Mutex::new(Printer::new(args, out, results));
    let (record, fates) = (recorder.as_ref().map(Recorder::listener), Mutex::new(Fates::new()));
    let (digests, findings) = extraction.run(&tree, &Bar::new("extracting"), &|it| {
        record
            .iter()
            .filter(|_| it.tells_of_source())
            .for_each(|record| record(it.node, &it.verdict));
        fates.lock().extend(shelf.as_ref().map(|_| fate(it)));
        printer.lock().add(it);
    })?;
    let mut printer = printer.into_inner();
    let printed = printer.out.more_problems(&tree, &findings, args.json, args.verbose);
    printer.printed = printer.printed.and(printed);
    printer.results.add_problems(findings);
    if extraction.read_back {
        warn_of_cache("--read-back", destination);
        if let [first, more @ ..] = &inventory.changes()[..] {
            let (first, more) = (first.display(), more.len());
            let text = format!(
                "the source changed during the copy: {first} and {more} more; run it again"
            );
            log::error!("{text}");
            printer.remarks.push(text);
            printer.results.tally.at_best(State::Uncheckable);
        }
    }
    let is_well = printer.status() == WELL;
    printer.still_to_do = shelf
        .map(|it| it.close(&tree, &fates.into_inner(), is_well))
        .transpose()?
        .unwrap_or_default();
    spool.inspect(|spool| spool.discard());
    recorder.map(Recorder::finish).transpose()?;
    let (status, seal) = match printer.status() {
        WELL if args.seal => {
            seal(destination, digests, args.jobs.map_or_else(default_jobs, NonZeroUsize::get))
        }
        status => (status, "It was not sealed.".into()),
    };
    let whole = match inventory.unlisted {
        _ if options.view != View::Files => "Every file of the view read back right.".into(),
        0 => "The copy is whole: every file read back right.".into(),
        own => format!(
            "Every file read back right, but for any in {} of the drive's own that cannot be read.",
            count(own, "folder")
        ),
    };
    printer.finish(
        extraction.read_back.then_some(whole),
        status,
        args.seal.then_some(&seal),
        report,
    )
}

/// Adds a generation to the copy's history, and gives the status that follows and what to say.
fn seal(destination: &Path, digests: HashMap<Vec<u8>, Digests>, jobs: usize) -> (u8, String) {
    let (algorithms, transferred) = (vec![READ_BACK], Some(digests));
    let append = Append { algorithms, folder_hashes: true, transferred, jobs, ..Append::default() };
    let mut findings = Findings::default();
    let code = mhl::create(destination, &append, &Bar::new("sealing"), &mut findings);
    findings.warnings.iter().for_each(|text| log::warn!("{text}"));
    findings.errors.iter().for_each(|text| log::error!("{text}"));
    let failure = "It could not be sealed: see the errors.".into();
    match (code.inspect_err(|cause| log::error!("{cause:#}")), &findings.unsealed[..]) {
        (Ok(Code::Success), []) => (WELL, "It is sealed.".into()),
        (Ok(Code::Success), all @ [first, ..]) => {
            let files = count(all.len() as u64, "file");
            (
                WELL,
                format!("It is sealed, but for {files} that its history ignores, such as {first}."),
            )
        }
        (Ok(_), _) => (DAMAGED, failure),
        (Err(_), _) => (COULD_NOT_RUN, failure),
    }
}

impl<'a> Printer<'a> {
    fn new(args: &'a Args, out: Output, results: Results<'a>) -> Self {
        let (folded, copied, already_there, not_copied, has_refusals, remarks) = Default::default();
        let printed = Ok(());
        Self {
            args,
            out,
            results,
            folded,
            copied,
            already_there,
            not_copied,
            has_refusals,
            remarks,
            still_to_do: Vec::new(),
            printed,
        }
    }

    fn add(&mut self, extracted: &Extracted) {
        let (tree, Extracted { node, verdict, action, .. }) = (self.results.tree, extracted);
        let (counter, word, text) = match action {
            Action::Copied => (&mut self.copied, "copied", "copied".into()),
            Action::Skipped => (&mut self.already_there, "skipped", "already there".into()),
            Action::Withheld => (&mut self.not_copied, "withheld", "not copied".into()),
            Action::KeptAsFailed => {
                (&mut self.not_copied, "kept_as_failed", "kept as .failed".into())
            }
            Action::Refused(cause) => {
                log::error!("{cause}");
                self.has_refusals = true;
                (&mut self.not_copied, "refused", format!("not copied: {cause}"))
            }
        };
        // A hidden file that is well has nothing to copy.
        let is_counted = !tree.is(*node, Mark::Hidden) || !extracted.is_there();
        *counter += u64::from(is_counted);
        let (state, reason) = (verdict.state, verdict.reason.as_deref());
        let is_printed = Tally::counts(tree, *node, state)
            && (self.args.json
                || state.is_bad() && (self.args.verbose || self.folded.admit(state, reason)));
        if self.printed.is_ok() && is_printed {
            let mut line = file_line(tree, *node, verdict);
            line["action"] = word.into();
            self.printed = suspended(|| {
                match self.args.json {
                    true => self.out.json(&line)?,
                    false => self.out.state(state, with_reason(&tree.display(*node), reason))?,
                }
                self.out.flush()
            });
        }
        let action = is_counted.then_some((text, !extracted.is_there()));
        let read_back = extracted.read_back().filter(|_| self.args.read_back || self.args.seal);
        self.results.add(Row { node: *node, verdict: verdict.clone(), action, read_back });
    }

    fn status(&self) -> u8 {
        match self.not_copied > 0 || self.results.tally.conclusion(false) != Conclusion::Well {
            _ if self.has_refusals => COULD_NOT_RUN,
            true => DAMAGED,
            false => WELL,
        }
    }

    /// `whole` is what to say if all read back right, and `seal` what became of sealing, if those
    /// were asked for.
    fn finish(
        mut self,
        whole: Option<String>,
        status: u8,
        seal: Option<&str>,
        report: Option<&Report>,
    ) -> Result<u8> {
        let (copying, tally) = (self.status(), &self.results.tally);
        let Self { copied, already_there, not_copied, .. } = self;
        let counts = format!(
            "{copied} copied, {already_there} already there, {not_copied} not copied ({tally})"
        );
        let verdict = match copying {
            _ if not_copied > 0 => Some("The copy is not whole.".into()),
            WELL if whole.is_none() => None,
            WELL if tally.left_out() > 0 => Some(format!(
                "The files that were chosen read back right; the patterns left out {}.",
                count(tally.left_out(), "file")
            )),
            WELL if status == WELL => whole,
            WELL => Some("Every file read back right.".into()),
            _ => Some("The copy is not known to be whole: see the errors.".to_owned()),
        };
        let verdict =
            verdict.map(|it| seal.into_iter().fold(it, |line, seal| format!("{line} {seal}")));
        if let Some(report) = report {
            let which =
                if tally.left_out() > 0 { "The files that were chosen" } else { "The files" };
            let unread = format!("{which} were copied, and were not read back.");
            self.remarks.extend(self.still_to_do.clone());
            self.remarks.extend([counts.clone(), verdict.clone().unwrap_or(unread)]);
            report.finish(&self.results, status == WELL, &self.remarks)?;
        }
        self.printed?;
        if !self.args.json {
            self.folded.rest().try_for_each(|(state, text)| self.out.state(state, text))?;
            self.still_to_do
                .iter()
                .chain([&counts])
                .chain(&verdict)
                .try_for_each(|line| self.out.line(line))?;
        } else {
            self.still_to_do.iter().for_each(|line| log::warn!("{line}"));
        }
        self.out.flush().map(|()| status)
    }
}

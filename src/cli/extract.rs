//! `reelfs extract`

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use super::output::{Output, count, warn_of_cache, with_reason};
use super::progress::{Bar, suspended};
use super::sources::{self, Choosing, Opening};
use super::{COULD_NOT_RUN, DAMAGED, WELL};
use crate::discover::{Options, Purpose, View, real_sources};
use crate::ops::extract::{Action, Extracted, Extraction, Inventory, READ_BACK};
use crate::ops::mhl::{self, Append, Code, Findings};
use crate::parallel::default_jobs;
use crate::storage::Existing;
use crate::tree::{Mark, Tree};
use crate::verify::{Conclusion, Digests, State, Tally, file_line};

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
}

struct Report {
    out: Output,
    as_json: bool,
    tally: Tally,
    copied: u64,
    already_there: u64,
    not_copied: u64,
    has_refusals: bool,
    /// Copying goes on even if the report cannot be written.
    printed: Result<()>,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let (sources, destination) = sources::and_last(&args.paths, "destination")?;
    let options =
        Options { check_containers: true, is_for_sealing: args.seal, ..args.opening.options()? };
    ensure!(
        !args.seal || options.view == View::Files && !options.recursive,
        "--seal copies folders as they are stored, so it takes neither --view nor --recursive"
    );
    let selection = args.choosing.selection(Purpose::Copy);
    let inventory = Inventory::take(real_sources(sources)?, &selection.ignore);
    let tree = sources::open_chosen(sources, &options, &selection)?;
    let mut out = Output::new();
    out.problems(&tree, args.json)?;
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
        jobs: args.jobs.map_or_else(default_jobs, NonZeroUsize::get),
    };
    let report = Mutex::new(Report::new(out, &tree, args.json));
    let digests =
        extraction.run(&tree, &Bar::new("extracting"), &|it| report.lock().add(&tree, it))?;
    let mut report = report.into_inner();
    if extraction.read_back {
        warn_of_cache("--read-back", destination);
        if let [first, more @ ..] = &inventory.changes()[..] {
            let (first, more) = (first.display(), more.len());
            log::error!(
                "the source changed during the copy: {first} and {more} more; run it again"
            );
            report.tally.at_best(State::Uncheckable);
        }
    }
    let (status, seal) = match report.status() {
        WELL if args.seal => seal(destination, digests, extraction.jobs),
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
    report.finish(extraction.read_back.then_some(whole), status, args.seal.then_some(&seal))
}

/// Adds a generation to the copy's history, and gives the status that follows and what to say.
fn seal(destination: &Path, digests: HashMap<Vec<u8>, Digests>, jobs: usize) -> (u8, String) {
    let (algorithms, transferred) = (vec![READ_BACK], Some(digests));
    let append = Append { algorithms, folder_hashes: true, transferred, jobs, ..Append::default() };
    let mut findings = Findings::default();
    let code = mhl::create(destination, &append, &Bar::new("sealing"), &mut findings);
    findings.warnings.iter().for_each(|text| log::warn!("{text}"));
    findings.errors.iter().for_each(|text| log::error!("{text}"));
    let failure = "It could not be sealed: see the errors above.".into();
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

impl Report {
    fn new(out: Output, tree: &Tree, as_json: bool) -> Self {
        let tally = Tally::of_structure(tree, tree.root());
        let (copied, already_there, not_copied, has_refusals) = Default::default();
        Self {
            out,
            as_json,
            tally,
            copied,
            already_there,
            not_copied,
            has_refusals,
            printed: Ok(()),
        }
    }

    fn add(&mut self, tree: &Tree, Extracted { node, verdict, action, .. }: &Extracted) {
        let (counter, word) = match action {
            Action::Copied => (&mut self.copied, "copied"),
            Action::Skipped => (&mut self.already_there, "skipped"),
            Action::Withheld => (&mut self.not_copied, "withheld"),
            Action::KeptAsFailed => (&mut self.not_copied, "kept_as_failed"),
            Action::Refused(cause) => {
                log::error!("{cause}");
                self.has_refusals = true;
                (&mut self.not_copied, "refused")
            }
        };
        // A hidden file that is well has nothing to copy.
        *counter += u64::from(!tree.is(*node, Mark::Hidden) || verdict.state.is_bad());
        if tree.content(*node).is_some() {
            self.tally.add(tree, *node, verdict.state);
        }
        let is_printed = self.as_json || verdict.state.is_bad();
        if self.printed.is_ok() && is_printed && Tally::counts(tree, *node, verdict.state) {
            let mut line = file_line(tree, *node, verdict);
            line["action"] = word.into();
            self.printed = suspended(|| {
                let text = with_reason(&tree.display(*node), verdict.reason.as_deref());
                if self.as_json {
                    self.out.json(&line)
                } else {
                    self.out.state(verdict.state, text)
                }
                .and_then(|()| self.out.flush())
            });
        }
    }

    fn status(&self) -> u8 {
        match self.not_copied > 0 || self.tally.conclusion(false) != Conclusion::Well {
            _ if self.has_refusals => COULD_NOT_RUN,
            true => DAMAGED,
            false => WELL,
        }
    }

    /// `whole` is what to say if all read back right, and `seal` what became of sealing, if those
    /// were asked for.
    fn finish(mut self, whole: Option<String>, status: u8, seal: Option<&str>) -> Result<u8> {
        let (copying, left_out) = (self.status(), self.tally.left_out());
        let Self { copied, already_there, not_copied, ref tally, .. } = self;
        self.printed?;
        let verdict = match copying {
            _ if not_copied > 0 => Some("The copy is not whole.".into()),
            WELL if whole.is_none() => None,
            WELL if left_out > 0 => Some(format!(
                "The files that were chosen read back right; the patterns left out {}.",
                count(left_out, "file")
            )),
            WELL if status == WELL => whole,
            WELL => Some("Every file read back right.".into()),
            _ => Some("The copy is not known to be whole: see above.".to_owned()),
        };
        if !self.as_json {
            self.out.line(format_args!(
                "{copied} copied, {already_there} already there, {not_copied} not copied ({tally})"
            ))?;
            if let Some(verdict) = verdict {
                self.out
                    .line(seal.into_iter().fold(verdict, |line, seal| format!("{line} {seal}")))?;
            }
        }
        self.out.flush().map(|()| status)
    }
}

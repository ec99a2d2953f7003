//! `reelfs mhl`, with the flags and exit codes of the ASC's reference tool.

mod flags;
mod info;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;

use super::hash::algorithm_among;
use super::output::Output;
use super::progress::Bar;
use crate::digest::Algorithm;
use crate::format::mhl::ALGORITHMS;
use crate::ops::mhl::{self, Append, Card, Code, Findings, FolderCheck};
use flags::{Common, Ignores, Signature};

/// The reference's flags of two letters after one hyphen, which clap cannot parse.
const RESPELLED: [(&str, &str); 7] = [
    ("-sf", "--single_file"),
    ("-dr", "--detect_renaming"),
    ("-ii", "--ignore_spec"),
    ("-pl", "--packing_list"),
    ("-dh", "--directory_hash"),
    ("-co", "--calculate_only"),
    ("-ro", "--root_only"),
];

pub(super) fn respell_flags(mut args: Vec<OsString>) -> Vec<OsString> {
    if args.get(1).is_some_and(|command| command == "mhl") {
        for arg in args.iter_mut().take_while(|arg| *arg != "--") {
            *arg = RESPELLED
                .iter()
                .find(|(short, _)| arg == short)
                .map_or(arg.clone(), |(_, long)| long.into());
        }
    }
    args
}

const CODES: &str = "Exit status: 0 all is well; 2 could not run; 10 missing files; 11 mismatch; 12 directory hash \
mismatch; 20 nothing verified; 21 new files; 30 no history; 31 manifest changed; 32 no chain; 33 manifest missing.";

fn help(examples: &str) -> String {
    format!("Examples:\n{examples}\n\n{CODES}")
}

#[derive(clap::Subcommand)]
#[command(rename_all = "snake_case")]
pub(super) enum Command {
    /// Verify a folder and append a generation, or start a history
    #[command(disable_help_flag = true, after_help = help("  reelfs mhl create A001\n  reelfs mhl create -h md5 -h xxh64 -i '*.tmp' A001"))]
    Create(Create),
    /// Verify a folder against its history, and write nothing
    #[command(disable_help_flag = true, after_help = help("  reelfs mhl verify A001\n  reelfs mhl verify -pl packinglist.mhl A001"))]
    Verify(Verify),
    /// Name the files that are new or missing, without hashing
    #[command(after_help = help("  reelfs mhl diff A001"))]
    Diff {
        root: PathBuf,
        #[command(flatten)]
        ignores: Ignores,
        #[command(flatten)]
        common: Common,
    },
    /// Rename a file or folder, or record that it was renamed, once it verifies
    #[command(after_help = help("  reelfs mhl rename A001 Clips/0001.mov Clips/A001C001.mov"))]
    Rename {
        root: PathBuf,
        old: PathBuf,
        new: PathBuf,
        #[command(flatten)]
        signature: Signature,
        #[command(flatten)]
        common: Common,
    },
    /// Write one stand-alone manifest for a history and those nested in it
    #[command(after_help = help("  reelfs mhl flatten A001 receipts"))]
    Flatten {
        root: PathBuf,
        /// The folder to make a collection in
        dest: PathBuf,
        /// Has no effect: a flattened manifest has no directory hashes
        #[arg(short, long = "no_directory_hashes")]
        no_directory_hashes: bool,
        #[command(flatten)]
        ignores: Ignores,
        #[command(flatten)]
        signature: Signature,
        #[command(flatten)]
        common: Common,
    },
    /// Print a history's generations, or a file's records in them
    #[command(after_help = help("  reelfs mhl info -v A001\n  reelfs mhl info -sf A001/Clips/A001C001.mov"))]
    Info {
        /// Else the nearest history above the file
        #[arg(required_unless_present = "single_file")]
        root: Option<PathBuf>,
        /// (-sf) Print this file's records; may be repeated
        #[arg(long = "single_file", value_name = "PATH")]
        single_file: Vec<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub(super) struct Create {
    root: PathBuf,
    /// The algorithm; may be repeated
    #[arg(short, long = "hash_format", value_name = "FORMAT", default_value = "xxh128", value_parser = algorithm_among(ALGORITHMS))]
    hash_format: Vec<Algorithm>,
    /// Record folders without directory hashes
    #[arg(short, long = "no_directory_hashes")]
    no_directory_hashes: bool,
    /// (-dr) Record a new file with a missing one's content as a rename
    #[arg(long = "detect_renaming")]
    detect_renaming: bool,
    /// (-sf) Record only this file or folder; may be repeated
    #[arg(long = "single_file", value_name = "PATH")]
    single_file: Vec<PathBuf>,
    #[command(flatten)]
    ignores: Ignores,
    #[command(flatten)]
    signature: Signature,
    #[command(flatten)]
    common: Common,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

#[derive(clap::Args)]
pub(super) struct Verify {
    root: PathBuf,
    /// (-sf) Verify only this file
    #[arg(long = "single_file", value_name = "PATH")]
    single_file: Option<PathBuf>,
    /// (-pl) Verify against this manifest instead of the history
    #[arg(long = "packing_list", value_name = "MANIFEST")]
    packing_list: Option<PathBuf>,
    /// (-dh) Verify the directory hashes
    #[arg(long = "directory_hash")]
    directory_hash: bool,
    /// With -dh: the algorithm
    #[arg(short, long = "hash_format", value_name = "FORMAT", value_parser = algorithm_among(ALGORITHMS))]
    hash_format: Option<Algorithm>,
    /// (-co) With -dh: print the hashes, and compare nothing
    #[arg(long = "calculate_only")]
    calculate_only: bool,
    /// (-ro) With -dh: only the root's hash
    #[arg(long = "root_only")]
    root_only: bool,
    #[command(flatten)]
    ignores: Ignores,
    #[command(flatten)]
    common: Common,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Create {
    fn run(mut self, bar: &Bar, findings: &mut Findings) -> Result<Code> {
        self.hash_format.sort();
        self.hash_format.dedup();
        let append = Append {
            algorithms: self.hash_format,
            folder_hashes: !self.no_directory_hashes,
            detect_renames: self.detect_renaming,
            only: self.single_file,
            patterns: self.ignores.patterns()?,
            creator: self.signature.creator(),
            transferred: None,
            jobs: self.common.jobs(),
        };
        mhl::create(&self.root, &append, bar, findings)
    }
}

impl Verify {
    fn run(self, bar: &Bar, findings: &mut Findings) -> Result<Code> {
        let (manifest, jobs) = (self.packing_list.as_deref(), self.common.jobs());
        let mut card = Card::load(&self.root, &self.ignores.patterns()?, manifest)?;
        if !self.directory_hash || manifest.is_some() {
            return Ok(mhl::verify(&mut card, self.single_file.as_deref(), jobs, bar, findings));
        }
        let check = FolderCheck {
            algorithm: self.hash_format,
            only_calculate: self.calculate_only,
            only_root: self.root_only,
        };
        Ok(mhl::verify_folders(&mut card, &check, jobs, bar, findings))
    }
}

impl Command {
    fn common(&self) -> &Common {
        match self {
            Self::Create(Create { common, .. })
            | Self::Verify(Verify { common, .. })
            | Self::Diff { common, .. }
            | Self::Rename { common, .. }
            | Self::Flatten { common, .. }
            | Self::Info { common, .. } => common,
        }
    }

    fn run(self, bar: &Bar, findings: &mut Findings) -> Result<Code> {
        match self {
            Self::Create(create) => create.run(bar, findings),
            Self::Verify(verify) => verify.run(bar, findings),
            Self::Diff { root, ignores, .. } => {
                Ok(mhl::diff(&mut Card::load(&root, &ignores.patterns()?, None)?, findings))
            }
            Self::Rename { root, old, new, signature, common } => {
                let (creator, jobs) = (signature.creator(), common.jobs());
                let append = Append { creator, jobs, ..Append::default() };
                mhl::rename(&root, [&old, &new], &append, bar, findings)
            }
            Self::Flatten { root, dest, ignores, signature, .. } => {
                let patterns = ignores.patterns()?;
                let card = Card::load(&root, &patterns, None)?;
                mhl::flatten(&card, &dest, &signature.creator(), &patterns, findings)
            }
            Self::Info { root, single_file, common } => {
                info::info(root, &single_file, common.verbose, findings)
            }
        }
    }
}

pub(super) fn run(command: Command) -> Result<u8> {
    let (mut findings, verbose) = (Findings::default(), command.common().verbose);
    let code = command.run(&Bar::new("hashing"), &mut findings);
    findings.warnings.iter().for_each(|text| log::warn!("{text}"));
    findings.errors.iter().for_each(|text| log::error!("{text}"));
    // What was written before a failure is still reported.
    let (mut out, details) = (Output::new(), findings.details.iter().filter(|_| verbose));
    let printed = details.chain(&findings.results).try_for_each(|text| out.line(text));
    let printed = printed.and_then(|()| out.flush());
    match code? {
        Code::Success => printed.map(|()| 0),
        // A closed pipe is a quiet success, which must not take the place of a bad verdict.
        code => Ok(code as u8),
    }
}

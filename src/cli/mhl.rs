//! `reelfs mhl`, with the flags and exit codes of the ASC's reference tool.

mod info;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::hash::algorithm_among;
use super::output::Output;
use super::progress::Bar;
use crate::digest::Algorithm;
use crate::format::mhl::{ALGORITHMS, Author, Creator};
use crate::ops::mhl::{self, Append, Card, Findings, FolderCheck};
use crate::parallel::default_jobs;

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
    Create {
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
    },
    /// Verify a folder against its history, and write nothing
    #[command(disable_help_flag = true, after_help = help("  reelfs mhl verify A001\n  reelfs mhl verify -pl packinglist.mhl A001"))]
    Verify {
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
    },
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
pub(super) struct Common {
    /// Say more
    #[arg(short, long)]
    verbose: bool,
    /// Read at most this many files at once
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Ignores {
    /// A pattern to ignore, as in .gitignore; may be repeated
    #[arg(short, long, value_name = "PATTERN")]
    ignore: Vec<String>,
    /// (-ii) A file of such patterns
    #[arg(long, value_name = "FILE")]
    ignore_spec: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Signature {
    /// Who ran the command, for the manifest
    #[arg(long, value_name = "TEXT")]
    author_name: Option<String>,
    /// Their e-mail address
    #[arg(long, value_name = "ADDRESS", value_parser = email)]
    author_email: Option<String>,
    /// Their telephone number
    #[arg(long, value_name = "TEXT")]
    author_phone: Option<String>,
    /// Their role
    #[arg(long, value_name = "TEXT")]
    author_role: Option<String>,
    /// Where it was run
    #[arg(long, value_name = "TEXT")]
    location: Option<String>,
    /// Why it was run
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

/// The schema's pattern, without which the manifest would not be valid.
fn email(text: &str) -> Result<String, &'static str> {
    let parts =
        text.split_once('@').and_then(|(user, domain)| Some((user, domain.split_once('.')?)));
    let is_valid = parts.is_some_and(|(user, (host, rest))| ![user, host, rest].contains(&""));
    is_valid.then(|| text.into()).ok_or("expected an address such as name@example.org")
}

impl Common {
    fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, NonZeroUsize::get)
    }
}

impl Ignores {
    fn patterns(self) -> Result<Vec<String>> {
        let text = self
            .ignore_spec
            .map(|path| std::fs::read_to_string(&path).with_context(|| path.display().to_string()))
            .transpose()?;
        let lines = text
            .iter()
            .flat_map(|text| text.trim_start_matches('\u{feff}').lines())
            .map(String::from);
        Ok(self
            .ignore
            .into_iter()
            .chain(lines)
            .filter(|line| !line.trim().is_empty() && !line.starts_with('#'))
            .collect())
    }
}

impl Signature {
    fn creator(self) -> Creator {
        let author = Author {
            name: self.author_name.unwrap_or_default(),
            email: self.author_email,
            phone: self.author_phone,
            role: self.author_role,
        };
        let authors = Vec::from_iter(Some(author).filter(|author| *author != Author::default()));
        Creator { authors, location: self.location, comment: self.comment, ..Creator::default() }
    }
}

pub(super) fn run(command: Command) -> Result<u8> {
    let (mut findings, bar) = (Findings::default(), Bar::new("hashing"));
    let found = &mut findings;
    let (code, common) = match command {
        Command::Create {
            root,
            mut hash_format,
            no_directory_hashes,
            detect_renaming,
            single_file,
            ignores,
            signature,
            common,
            ..
        } => {
            hash_format.sort();
            hash_format.dedup();
            let append = Append {
                algorithms: hash_format,
                folder_hashes: !no_directory_hashes,
                detect_renames: detect_renaming,
                only: single_file,
                patterns: ignores.patterns()?,
                creator: signature.creator(),
                jobs: common.jobs(),
            };
            (mhl::create(&root, &append, &bar, found), common)
        }
        Command::Verify {
            root,
            single_file,
            packing_list,
            directory_hash,
            hash_format,
            calculate_only,
            root_only,
            ignores,
            common,
            ..
        } => {
            let mut card = Card::load(&root, &ignores.patterns()?, packing_list.as_deref())?;
            let check = FolderCheck {
                algorithm: hash_format,
                only_calculate: calculate_only,
                only_root: root_only,
            };
            let code = match directory_hash && packing_list.is_none() {
                true => mhl::verify_folders(&mut card, &check, common.jobs(), &bar, found),
                false => mhl::verify(&mut card, single_file.as_deref(), common.jobs(), &bar, found),
            };
            (Ok(code), common)
        }
        Command::Diff { root, ignores, common } => {
            (Ok(mhl::diff(&mut Card::load(&root, &ignores.patterns()?, None)?, found)), common)
        }
        Command::Rename { root, old, new, signature, common } => {
            let append =
                Append { creator: signature.creator(), jobs: common.jobs(), ..Append::default() };
            (mhl::rename(&root, [&old, &new], &append, &bar, found), common)
        }
        Command::Flatten { root, dest, ignores, signature, common, .. } => {
            let patterns = ignores.patterns()?;
            (
                mhl::flatten(
                    &Card::load(&root, &patterns, None)?,
                    &dest,
                    &signature.creator(),
                    &patterns,
                    found,
                ),
                common,
            )
        }
        Command::Info { root, single_file, common } => {
            (info::info(root, &single_file, common.verbose, found), common)
        }
    };
    drop(bar);
    findings.warnings.iter().for_each(|text| log::warn!("{text}"));
    findings.errors.iter().for_each(|text| log::error!("{text}"));
    let (mut out, code) = (Output::new(), code?);
    findings
        .details
        .iter()
        .filter(|_| common.verbose)
        .chain(&findings.results)
        .try_for_each(|text| out.line(text))?;
    out.flush().map(|()| code as u8)
}

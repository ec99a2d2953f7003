//! The commands: parsing and printing only.

mod attach;
mod axf;
mod daemon;
mod dcp;
mod describe;
mod extract;
mod fold;
mod generate;
mod hash;
mod info;
mod journal;
mod logging;
mod ls;
mod mhl;
mod mount;
mod mount_helper;
mod output;
mod progress;
mod report;
mod results;
mod sources;
mod stream;
mod unmount;
mod verify;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::storage::without_secrets;
use output::Closed;

/// Show AXF, DCP, IMF, AS-02 and ASC MHL packages as ordinary folders, and verify their files
#[derive(Parser)]
#[command(
    name = "reelfs",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  reelfs mount /media/vol2 /media/vol1 film     Join a DCP's volumes on the folder film
  getfattr -n user.reelfs.verify film/video.mxf Ask whether a file is intact
  reelfs unmount film
  reelfs verify /media/A001                     Check a camera card, without mounting it

Exit status: 0 all is well; 1 a file is failed, missing or uncheckable, or a package is damaged; \
2 could not run."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mount(mount::Args),
    Attach(attach::Args),
    Unmount(unmount::Args),
    Ls(ls::Args),
    Info(info::Args),
    Verify(verify::Args),
    Extract(extract::Args),
    Hash(hash::Args),
    Journal(journal::Args),
    /// Create, verify and maintain ASC MHL histories
    #[command(subcommand)]
    Mhl(mhl::Command),
    /// Write and examine AXF objects
    #[command(subcommand)]
    Axf(axf::Command),
    /// Split DCP and IMF packages
    #[command(subcommand)]
    Dcp(dcp::Command),
    #[command(hide = true)]
    Generate(generate::Args),
}

const WELL: u8 = 0;
const DAMAGED: u8 = 1;
const COULD_NOT_RUN: u8 = 2;
/// What a shell reports of a program that SIGPIPE ended. A check that was cut off has no verdict.
const CUT_OFF: u8 = 141;

fn status(is_damaged: bool) -> u8 {
    if is_damaged { DAMAGED } else { WELL }
}

pub(crate) fn main() -> ExitCode {
    logging::start();
    let args: Vec<OsString> = std::env::args_os().collect();
    let called_as = args.first().and_then(|path| Path::new(path).file_name()?.to_str());
    let is_helper = called_as.is_some_and(|name| name.starts_with("mount."));
    let Some(args) =
        (if is_helper { mount_helper::translate(args) } else { Some(mhl::respell_flags(args)) })
    else {
        return ExitCode::SUCCESS;
    };
    let command = Cli::try_parse_from(args).unwrap_or_else(|error| refuse(&error)).command;
    let only_lists = matches!(
        command,
        Command::Ls(_)
            | Command::Info(_)
            | Command::Journal(_)
            | Command::Axf(axf::Command::Dump(_))
    );
    let result = match command {
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Attach(args) => attach::run(&args),
        Command::Journal(args) => journal::run(&args),
        Command::Ls(args) => ls::run(&args),
        Command::Info(args) => info::run(&args),
        Command::Verify(args) => verify::run(&args),
        Command::Extract(args) => extract::run(&args),
        Command::Hash(args) => hash::run(&args),
        Command::Mhl(command) => mhl::run(command),
        Command::Axf(command) => axf::run(command),
        Command::Dcp(command) => dcp::run(command),
        Command::Generate(args) => generate::run(&args),
    };
    ExitCode::from(result.unwrap_or_else(|error| match error.is::<Closed>() {
        true if only_lists => WELL,
        true => CUT_OFF,
        false => {
            log::error!("{error:#}");
            COULD_NOT_RUN
        }
    }))
}

/// Clap repeats a wrong argument, which may be a presigned address.
fn refuse(error: &clap::Error) -> ! {
    let text = error.to_string();
    match without_secrets(&text) {
        safe if safe == text => error.exit(),
        safe => eprint!("{safe}"),
    }
    std::process::exit(COULD_NOT_RUN.into())
}

/// A number of bytes. K, M, G and T, alone or with iB, count in 1024s; with B, in 1000s, as for `dd`.
fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) =
        text.split_at(text.find(|it: char| it.is_ascii_alphabetic()).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power =
        unit.chars().next().and_then(|letter| "KMGT".find(letter)).map(|place| place as u32 + 1);
    let scale = match (power, unit.get(1..)) {
        _ if unit.is_empty() || unit == "B" => Some(1),
        (Some(power), Some("" | "IB")) => Some(1024_u64.pow(power)),
        (Some(power), Some("B")) => Some(1000_u64.pow(power)),
        _ => None,
    };
    let size = scale.and_then(|scale| match number.trim().parse::<u64>() {
        Ok(whole) => whole.checked_mul(scale),
        Err(_) => Some((number.trim().parse::<f64>().ok()? * scale as f64).round() as u64)
            .filter(|&size| size < u64::MAX),
    });
    size.filter(|&size| size > 0)
        .ok_or_else(|| "expected a size such as 4096, 64K, 1.5GiB or 2TB".into())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn command_definitions_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, size) in
            [("1", 1), ("64k", 65_536), ("1.5GiB", 3 << 29), ("2 TB", 2_000_000_000_000)]
        {
            assert_eq!(parse_size(text), Ok(size));
        }
        for text in ["", "0", "-1", "5X", "99999999999T", "1KK"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}

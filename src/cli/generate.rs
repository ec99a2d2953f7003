//! `reelfs generate`, which packaging runs to get manual pages and completions from the one
//! definition of the commands.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

/// Write manual pages and shell completions into a folder
#[derive(clap::Args)]
pub(super) struct Args {
    dir: PathBuf,
}

pub(super) fn run(Args { dir }: &Args) -> Result<u8> {
    let write = || {
        std::fs::create_dir_all(dir)?;
        clap_mangen::generate_to(super::Cli::command(), dir)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut super::Cli::command(), "reelfs", dir)?;
        }
        std::io::Result::Ok(super::WELL)
    };
    write().with_context(|| dir.display().to_string())
}

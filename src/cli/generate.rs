//! `reelfs generate`, which packaging runs to get manual pages and completions from the one
//! definition of the commands.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

/// Write manual pages and shell completions into a folder that is laid out as /usr/share is
#[derive(clap::Args)]
pub(super) struct Args {
    dir: PathBuf,
}

pub(super) fn run(Args { dir }: &Args) -> Result<u8> {
    let write = || {
        let folder = |path: &str| fs::create_dir_all(dir.join(path)).map(|()| dir.join(path));
        clap_mangen::generate_to(super::Cli::command(), folder("man/man1")?)?;
        for (shell, place, name) in [
            (Shell::Bash, "bash-completion/completions", "reelfs"),
            (Shell::Zsh, "zsh/vendor-completions", "_reelfs"),
            (Shell::Fish, "fish/vendor_completions.d", "reelfs.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut super::Cli::command(), "reelfs", &mut script);
            fs::write(folder(place)?.join(name), script)?;
        }
        std::io::Result::Ok(super::WELL)
    };
    write().with_context(|| dir.display().to_string())
}

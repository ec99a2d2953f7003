//! The flags that several `mhl` commands share.

use std::fs::File;
use std::io::Read;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::format::mhl::{Author, Creator};
use crate::format::xml;
use crate::parallel::default_jobs;

#[derive(clap::Args)]
pub(in crate::cli) struct Common {
    /// Say more
    #[arg(short, long)]
    pub verbose: bool,
    /// Read at most this many files at once
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(in crate::cli) struct Ignores {
    /// A pattern to ignore, as in .gitignore; may be repeated
    #[arg(short, long, value_name = "PATTERN")]
    ignore: Vec<String>,
    /// (-ii) A file of such patterns
    #[arg(long, value_name = "FILE")]
    ignore_spec: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(in crate::cli) struct Signature {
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

fn pattern_file(path: &Path) -> Result<String> {
    const LONGEST: u64 = 1 << 20;
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LONGEST, "it passes the limit of 1 MiB for a file of patterns");
    let text = xml::decode_text(&bytes)?;
    let text = text.trim_end_matches(['\0', '\u{1a}']);
    ensure!(!text.contains('\0'), "it is not text; save it as UTF-8, with one pattern a line");
    Ok(text.into())
}

impl Common {
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, NonZeroUsize::get)
    }
}

impl Ignores {
    pub fn patterns(self) -> Result<Vec<String>> {
        let read = |path: PathBuf| pattern_file(&path).with_context(|| path.display().to_string());
        let text = self.ignore_spec.map(read).transpose()?;
        let lines = text.iter().flat_map(|text| text.split(['\r', '\n'])).map(String::from);
        Ok(self
            .ignore
            .into_iter()
            .chain(lines)
            .filter(|line| !line.trim().is_empty() && !line.starts_with('#'))
            .collect())
    }
}

impl Signature {
    pub fn creator(self) -> Creator {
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

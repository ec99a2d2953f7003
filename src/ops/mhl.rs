//! The operations of ASC MHL (§5.6), with the reference tool's exit codes.

mod append;
mod card;
mod commit;
mod compare;
mod create;
mod flatten;
mod folders;
mod records;
mod rename;
mod whereabouts;
mod witnesses;

use std::path::Path;

use jiff::Timestamp;

use crate::format::mhl::Creator;
use crate::storage::PARTIAL;
pub(crate) use append::Append;
pub(crate) use card::Card;
pub(crate) use compare::{diff, verify};
pub(crate) use create::create;
pub(crate) use flatten::flatten;
pub(crate) use folders::{FolderCheck, verify_folders};
pub(crate) use rename::rename;

/// How an operation ends. The numbers are the reference tool's exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Success = 0,
    Missing = 10,
    Mismatch = 11,
    FolderMismatch = 12,
    NothingVerified = 20,
    NewFiles = 21,
    NoHistory = 30,
    ManifestChanged = 31,
    NoChain = 32,
    ManifestMissing = 33,
}

/// What an operation found, for the user.
#[derive(Default)]
pub(crate) struct Findings {
    /// The files of a fresh copy that its histories ignore.
    pub unsealed: Vec<String>,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    pub results: Vec<String>,
    /// What only `-v` shows.
    pub details: Vec<String>,
    codes: Vec<Code>,
}

impl Findings {
    fn fault(&mut self, code: Code, text: String) {
        self.codes.push(code);
        self.errors.push(text);
    }

    /// The first of `ranking` that was met.
    fn worst(&self, ranking: &[Code]) -> Code {
        ranking.iter().copied().find(|code| self.codes.contains(code)).unwrap_or(Code::Success)
    }
}

fn date(time: Timestamp) -> String {
    time.strftime("%FT%T+00:00").to_string()
}

/// The user's part of `creatorinfo`, completed with the machine's.
fn signed(creator: &Creator, now: Timestamp) -> Creator {
    Creator {
        date: date(now),
        host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
        tool: "reelfs".into(),
        tool_version: Some(env!("CARGO_PKG_VERSION").into()),
        ..creator.clone()
    }
}

/// The part of a manifest's name after its number (§6.3).
fn name_ending(folder: &Path, now: Timestamp) -> String {
    let name: String = super::folder_name(folder)
        .chars()
        .map(|it| if it.is_control() || it == '\\' { '_' } else { it })
        .collect();
    format!("{}_{}.mhl", &name[..name.floor_char_boundary(200)], now.strftime("%F_%H%M%SZ"))
}

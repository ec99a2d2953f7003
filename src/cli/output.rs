//! Results, on standard output. Names come from the input, so none may carry a control character
//! to the terminal.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use anyhow::Result;

use super::fold;
use crate::tree::{Problem, Tree};
use crate::verify::{State, problem_line};

/// The reader of standard output has gone.
#[derive(Debug)]
pub(super) struct Closed;

impl Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for Closed {}

/// Control characters, and those that reverse the direction of text.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, keep: &[char], escaped: impl Fn(char) -> String) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) && !keep.contains(&character) {
            plain += &escaped(character)
        } else {
            plain.push(character)
        }
    }
    plain
}

pub(super) fn plain(text: &str) -> String {
    escape(text, &[], |character| character.escape_default().to_string())
}

pub(super) struct Output {
    out: BufWriter<Stdout>,
    in_colour: bool,
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::anyhow!("cannot write to standard output: {error}"),
    }
}

impl Output {
    pub fn new() -> Self {
        let is_refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self {
            out: BufWriter::new(io::stdout()),
            in_colour: io::stdout().is_terminal() && !is_refused,
        }
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.out, "{}", plain(&text.to_string())).map_err(explain)
    }

    /// Text that has line ends of its own.
    pub fn text(&mut self, text: &str) -> Result<()> {
        let text = escape(&text.replace("\r\n", "\n"), &['\n', '\t'], |character| {
            character.escape_default().to_string()
        });
        self.bytes(text.as_bytes())
    }

    /// For a program to read, exactly as given.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.out.write_all(bytes).map_err(explain)
    }

    pub fn json(&mut self, value: &serde_json::Value) -> Result<()> {
        writeln!(
            self.out,
            "{}",
            escape(&value.to_string(), &[], |it| format!("\\u{:04x}", u32::from(it)))
        )
        .map_err(explain)
    }

    /// A line that starts with a state, in a column of its own.
    pub fn state(&mut self, state: State, text: impl Display) -> Result<()> {
        let colour = match state {
            _ if !self.in_colour => None,
            State::Failed | State::Missing => Some(31),
            State::Uncheckable => Some(33),
            State::Verified => Some(32),
            _ => None,
        };
        let label = colour
            .map_or(format!("{state:11}"), |colour| format!("\x1b[{colour}m{state:11}\x1b[0m"));
        writeln!(self.out, "{label} {}", plain(&text.to_string())).map_err(explain)
    }

    /// Gives a tree's problems as JSON, or else on standard error.
    pub fn problems(&mut self, tree: &Tree, as_json: bool, shows_all: bool) -> Result<()> {
        let all: Vec<_> = tree.problems_below(tree.root()).cloned().collect();
        self.more_problems(tree, &all, as_json, shows_all)
    }

    /// The same for problems that were found later.
    pub fn more_problems(
        &mut self,
        tree: &Tree,
        all: &[Problem],
        as_json: bool,
        shows_all: bool,
    ) -> Result<()> {
        if !as_json {
            log_problems(all.iter(), shows_all);
            return Ok(());
        }
        all.iter().try_for_each(|it| self.json(&problem_line(tree, it)))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.out.flush().map_err(explain)
    }
}

pub(super) fn log_problems<'a>(all: impl Iterator<Item = &'a Problem>, shows_all: bool) {
    let all = all.map(|it| (it.severity.is_error(), &*it.text));
    for (is_error, text) in fold::problems(all, shows_all) {
        log::log!(if is_error { log::Level::Error } else { log::Level::Warn }, "{text}");
    }
}

/// Warns if reading `path` afresh may still not reach its medium.
pub(super) fn warn_of_cache(flag: &str, path: &std::path::Path) {
    if let Some(why) = crate::storage::medium::cache_in_the_way(path) {
        let advice = "to be sure, unmount it, mount it again, and verify it";
        log::warn!("{}: {flag} may not reach the medium: {why}; {advice}", path.display());
    }
}

/// A file's path, and why it is in its state.
pub(super) fn with_reason(path: &str, reason: Option<&str>) -> String {
    reason.map_or(path.into(), |reason| format!("{path}: {reason}"))
}

pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

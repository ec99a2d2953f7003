//! `reelfs journal`, and the options that other commands have for one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use base64::Engine;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::output::{Output, count};
use crate::discover::{globs, real_sources};
use crate::journal::{Entry, Journal, Latest};
use crate::ops::keep_out_of;
use crate::storage::Stream;

/// Say where files are and when each was last checked, with no medium at hand
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  reelfs journal audit.db --find 'reel3*.mxf'      Which tape has this file?
  reelfs journal audit.db --due 90d                What is overdue?
  reelfs journal audit.db --merge 1.db --merge 2.db")]
pub(super) struct Args {
    /// A journal that --journal has written
    file: PathBuf,
    /// Show only what matches; without a slash, a name at any depth. May be repeated
    #[arg(long, value_name = "GLOB")]
    find: Vec<String>,
    /// Show only what has no good result within this time, such as 12h or 90d
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    due: Option<Duration>,
    /// First take in all that another journal holds; may be repeated
    #[arg(long, value_name = "OTHER")]
    merge: Vec<PathBuf>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Journalling {
    /// Record what is found and checked in this SQLite file, which is made if need be
    #[arg(long, value_name = "FILE")]
    pub journal: Option<PathBuf>,
}

impl Journalling {
    pub fn open(&self, sources: &[PathBuf]) -> Result<Option<Arc<Journal>>> {
        let Some(path) = &self.journal else { return Ok(None) };
        if !sources.iter().any(|source| Stream::is_at(source)) {
            keep_out_of(&real_sources(sources)?, path)?;
        }
        Ok(Some(Journal::create(path)?.into()))
    }
}

pub(super) fn parse_age(text: &str) -> Result<Duration, String> {
    const DAY: u64 = 24 * 3600;
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', DAY), ('w', 7 * DAY), ('y', 365 * DAY)];
    let seconds = units
        .into_iter()
        .find_map(|(unit, len)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(len));
    let seconds = seconds.or((text == "0").then_some(0));
    seconds
        .map(Duration::from_secs)
        .ok_or("expected a whole number and s, m (minutes), h, d, w or y, such as 90d".into())
}

/// RFC 3339, to the second.
pub(super) fn time_text(time: Timestamp) -> String {
    format!("{time:.0}")
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let wanted = globs(&args.find)?;
    let others = args.merge.iter().map(|path| Journal::open(path)).collect::<Result<Vec<_>>>()?;
    let journal =
        if others.is_empty() { Journal::open(&args.file) } else { Journal::create(&args.file) }?;
    others.iter().try_for_each(|other| journal.merge(other))?;
    let (mut out, mut shown) = (Output::new(), 0);
    if !others.is_empty() && args.find.is_empty() && args.due.is_none() && !args.json {
        out.line(format_args!("Merged {}.", count(others.len() as u64, "journal")))?;
        return out.flush().map(|()| super::WELL);
    }
    let matches = |path: &[u8]| {
        Path::new(OsStr::from_bytes(path))
            .ancestors()
            .any(|it| it != Path::new("") && wanted.is_match(it))
    };
    journal.list(
        |path| args.find.is_empty() || matches(path),
        |entry| {
            if args.due.is_some_and(|age| !entry.is_due(age)) {
                return Ok(());
            }
            shown += 1;
            if args.json { out.json(&line(&entry)) } else { print(&mut out, &entry) }
        },
    )?;
    if !args.json {
        out.line(format_args!(
            "{}{}",
            count(shown, "file"),
            if args.due.is_some() { " due" } else { "" }
        ))?;
    }
    out.flush().map(|()| super::WELL)
}

fn state(entry: &Entry) -> &str {
    let unchecked = if entry.checksums.is_empty() { "unlisted" } else { "unverified" };
    entry.latest.as_ref().map_or(unchecked, |it| &it.state)
}

fn package(entry: &Entry) -> &str {
    entry.places.first().map_or(&entry.identity, |it| &it.name)
}

fn line(entry: &Entry) -> Value {
    let (latest, some) =
        (entry.latest.as_ref(), |text: &String| Some(text.clone()).filter(|it| !it.is_empty()));
    // The latest place of each part.
    let firsts = entry
        .places
        .iter()
        .enumerate()
        .filter(|(nth, it)| entry.places[..*nth].iter().all(|other| other.part != it.part));
    let mut sources: Vec<_> = firsts.map(|(_, it)| (&it.part, &*it.source)).collect();
    sources.sort();
    let places = entry.places.iter().map(|it| json!({"source": it.source, "part": some(&it.part), "medium": some(&it.medium), "seen": time_text(it.seen)}));
    let mut line = json!({
        "path": String::from_utf8_lossy(&entry.path),
        "size": entry.size,
        "package": package(entry),
        "source": some(&sources.iter().map(|it| it.1).collect::<Vec<_>>().join(", ")),
        "state": state(entry),
        "checked": latest.map(|it| time_text(it.time)),
        "last_verified": entry.last_verified.map(time_text),
        "reason": latest.map(|it| &it.reason),
        "host": latest.map(|it| &it.host),
        "checked_at": latest.map(|it| &it.source),
        "format": entry.format,
        "id": some(&entry.identity),
        "checksums": entry.checksums.split_whitespace().collect::<Value>(),
        "places": places.collect::<Value>(),
    });
    if std::str::from_utf8(&entry.path).is_err() {
        line["path_base64"] = base64::engine::general_purpose::STANDARD.encode(&entry.path).into();
    }
    line
}

fn print(out: &mut Output, entry: &Entry) -> Result<()> {
    let when = entry.latest.as_ref().map_or("never checked".into(), |it| time_text(it.time));
    out.line(format_args!(
        "{:11} {when:20} {}: {}",
        state(entry),
        package(entry),
        String::from_utf8_lossy(&entry.path)
    ))?;
    for place in &entry.places {
        let part =
            if place.part.is_empty() { String::new() } else { format!("{} in ", place.part) };
        let is_checked =
            |it: &&Latest| entry.places.len() > 1 && it.source.as_ref() == Some(&place.source);
        let result = entry.latest.as_ref().filter(is_checked).filter(|_| part.is_empty());
        let remark = match result {
            Some(result) => format!(" ({})", result.state),
            None if !place.medium.is_empty() && !place.source.ends_with(&place.medium) => {
                format!(" (medium {})", place.medium)
            }
            None => String::new(),
        };
        out.line(format_args!("{:33}{part}{}{remark}", "", place.source))?;
    }
    Ok(())
}

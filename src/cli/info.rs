//! `reelfs info`

use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::describe::{self, text};
use super::fold;
use super::output::{Output, count, with_reason};
use super::sources::{self, Opening};
use crate::discover::Options;
use crate::fuse;
use crate::verify::{State, Verifier, package_lines};

/// Describe the packages: their parts, present and absent, and their problems
///
/// It reads indexes and headers, and hashes no media. Given a live mount point, it describes what
/// is mounted there, with the results of the checks so far.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reelfs info tape1.img tape2.img\n  reelfs info --json /mnt/archive"
)]
pub(super) struct Args {
    /// Folders, AXF files, images, block devices, s3:// keys and prefixes, or web addresses; or one live mount point
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
    /// Print every problem, however many are alike
    #[arg(short, long)]
    verbose: bool,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let live =
        if let [path] = &args.sources[..] { fuse::live_attribute(path, fuse::INFO) } else { None };
    let lines = match live.transpose()? {
        // Its last line may only say how many were left out.
        Some(text) => text
            .lines()
            .map(|line| {
                serde_json::from_str(line)
                    .unwrap_or_else(|_| json!({"problem": line, "severity": "warning"}))
            })
            .collect(),
        None => {
            let options =
                Options { check_containers: true, audit_bundles: true, ..args.opening.options()? };
            package_lines(&Verifier::new(sources::open(&args.sources, &options)?.into(), None))
        }
    };
    let mut out = Output::new();
    match args.json {
        true => lines.iter().try_for_each(|line| out.json(line))?,
        false => print(&mut out, &lines, args.verbose)?,
    }
    out.flush()?;
    Ok(super::status(
        lines.iter().any(|line| line["severity"] == "error" || line.get("path").is_some()),
    ))
}

fn print(out: &mut Output, lines: &[Value], shows_all: bool) -> Result<()> {
    let having = |key| lines.iter().filter(move |line| line.get(key).is_some());
    let problems = having("problem").map(|it| (it["severity"] == "error", text(&it["problem"])));
    let problems = fold::problems(problems, shows_all).into_iter();
    let mut rest: Vec<_> = problems
        .map(|(is_error, text)| format!("{}: {text}", if is_error { "error" } else { "warning" }))
        .collect();
    let mut folded = fold::Files::default();
    for line in having("path") {
        let (name, reason) = (text(&line["state"]), line["reason"].as_str());
        let state = State::ALL.into_iter().find(|state| state.name() == name);
        if shows_all || state.is_none_or(|state| folded.admit(state, reason)) {
            rest.push(format!("{name}: {}", with_reason(text(&line["path"]), reason)));
        }
    }
    rest.extend(folded.rest().map(|(state, text)| format!("{state}: {text}")));
    let is_signed = |it: &Value| list(it, "details").any(|detail| detail["label"] == "certificate");
    let note = Vec::from_iter(having("package").any(is_signed).then(|| describe::NO_TRUST.into()));
    let paragraphs = having("package").map(package).chain([note, rest]).filter(|it| !it.is_empty());
    let paragraphs: Vec<_> = paragraphs.collect();
    paragraphs.join(&String::new()).iter().try_for_each(|line| out.line(line))
}

fn list<'a>(line: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> {
    line[key].as_array().into_iter().flatten()
}

fn package(line: &Value) -> Vec<String> {
    let number = |value: &Value| value.as_u64().unwrap_or(0);
    let counts = line["counts"].as_object().into_iter().flatten().map(|(state, count)| {
        let own = if state == "unlisted" { number(&line["index_files"]) } else { 0 };
        (number(count).saturating_sub(own), state)
    });
    let counts: Vec<_> =
        counts.filter(|it| it.0 > 0).map(|(count, state)| format!("{count} {state}")).collect();
    let (files, bytes) = (number(&line["files"]), HumanBytes(number(&line["bytes"])));
    let contents = format!("{}, {bytes}: {}", count(files, "file"), counts.join(", "));
    let row = |label: &str, value: &str| format!("  {:17} {value}", format!("{label}:"));

    let mut rows = vec![describe::package(
        text(&line["format"]),
        line["name"].as_str(),
        text(&line["package"]),
    )];
    rows.extend(line["id"].as_str().map(|id| row("id", id)));
    rows.push(row("contents", contents.trim_end_matches(": ")));
    for (composition, needs) in list(line, "compositions").map(describe::composition) {
        rows.push(row("composition", &composition));
        rows.extend(needs.iter().map(|need| format!("{:22}{need}", "")));
    }
    rows.extend(list(line, "details").map(|it| row(text(&it["label"]), text(&it["text"]))));
    rows.extend(
        list(line, "parts")
            .map(|it| row(text(&it["name"]), it["source"].as_str().unwrap_or("absent"))),
    );
    rows
}

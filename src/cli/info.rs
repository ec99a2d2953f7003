//! `reelfs info`

use std::path::PathBuf;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::output::{Output, count, with_reason};
use super::sources::{self, Opening};
use crate::discover::Options;
use crate::fuse;
use crate::verify::{Verifier, package_lines};

/// Describe the packages: their parts, present and absent, and their problems
///
/// It reads indexes and headers, and hashes no media. Given a live mount point, it describes what
/// is mounted there, with the results of the checks so far.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reelfs info tape1.img tape2.img\n  reelfs info --json /mnt/archive"
)]
pub(super) struct Args {
    /// Folders, AXF files, images or block devices; or one live mount point
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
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
    let (mut out, mut was_package) = (Output::new(), None);
    for line in &lines {
        let is_package = line.get("package").is_some();
        if !args.json && was_package.replace(is_package).is_some_and(|was| was || is_package) {
            out.line("")?;
        }
        match (line["problem"].as_str(), line["path"].as_str()) {
            _ if args.json => out.json(line)?,
            (Some(problem), _) => {
                out.line(format_args!("{}: {problem}", text(&line["severity"])))?
            }
            (_, Some(path)) => out.line(format_args!(
                "{}: {}",
                text(&line["state"]),
                with_reason(path, line["reason"].as_str())
            ))?,
            _ => package(&mut out, line)?,
        }
    }
    out.flush()?;
    Ok(super::status(
        lines.iter().any(|line| line["severity"] == "error" || line.get("path").is_some()),
    ))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn package(out: &mut Output, line: &Value) -> Result<()> {
    let kind = match text(&line["format"]) {
        "axf" => "AXF object",
        "dcp" => "DCP",
        "imf" => "IMF package",
        "as02" => "AS-02 bundle",
        "ascmhl" => "ASC MHL history",
        "mhl" => "MHL 1.x manifest",
        other => other,
    };
    let name = line["name"].as_str().map_or(String::new(), |name| format!(" \"{name}\""));
    let place = Some(text(&line["package"]))
        .filter(|&path| path != ".")
        .map_or(String::new(), |path| format!(" in {path}"));
    out.line(format_args!("{kind}{name}{place}"))?;
    let counts = line["counts"].as_object().into_iter().flatten().filter(|(_, count)| **count != 0);
    let counts: Vec<_> = counts.map(|(state, count)| format!("{count} {state}")).collect();
    let (files, bytes) =
        (line["files"].as_u64().unwrap_or(0), HumanBytes(line["bytes"].as_u64().unwrap_or(0)));
    let contents = format!("{}, {bytes}: {}", count(files, "file"), counts.join(", "));
    let list = |key: &str| line[key].as_array().into_iter().flatten();
    let rows = (line["id"].as_str().map(|id| ("id", id)).into_iter())
        .chain([("contents", contents.trim_end_matches(": "))])
        .chain(list("details").map(|detail| (text(&detail["label"]), text(&detail["text"]))))
        .chain(
            list("parts")
                .map(|part| (text(&part["name"]), part["source"].as_str().unwrap_or("absent"))),
        );
    rows.into_iter().try_for_each(|(label, value)| {
        out.line(format_args!("  {:17} {value}", format!("{label}:")))
    })
}

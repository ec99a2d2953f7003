//! The report's HTML. It has no script and fetches nothing, and every text goes through `Text`.
//!
//! A browser lays out nothing inside a closed `<details>`, and still finds text there. So long lists
//! are cut into parts, of which only the first are open.

use std::fmt::{self, Display};

use indicatif::HumanBytes;
use jiff::Timestamp;

use crate::cli::describe::{self, NO_TRUST};
use crate::cli::output::plain;
use crate::cli::results::{PackageResult, Results, Row};
use crate::format::xml::Escaped;
use crate::tree::{Claim, Tree};
use crate::verify::{Conclusion, State, Tally, composition_line};

/// By which an earlier report is known.
pub(super) const GENERATOR: &str = "<meta name=\"generator\" content=\"reelfs\">";
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
/// How many items are in each part of a list.
const PART: usize = 1000;
const OPEN_PARTS: usize = 2;

pub(super) struct Run {
    pub task: &'static str,
    pub started: Timestamp,
    pub host: String,
    pub arguments: Vec<String>,
    pub sources: Vec<String>,
}

/// Text that stays text, and shows its control characters.
struct Text<T>(T);

impl<T: AsRef<str>> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&plain(self.0.as_ref())).fmt(f)
    }
}

fn joined<T>(items: impl IntoIterator<Item = T>, each: impl FnMut(T) -> String) -> String {
    items.into_iter().map(each).collect()
}

fn frame(run: &Run, class: &str, verdict: &str, lead: &str, body: &str) -> String {
    let (task, style) = (run.task, include_str!("style.css"));
    let word = |it: &String| match it.is_empty()
        || it.contains(|it: char| !it.is_alphanumeric() && !"-_./=:,".contains(it))
    {
        true => format!(" '{}'", it.replace('\'', r"'\''")),
        false => format!(" {it}"),
    };
    let time = |time: &Timestamp| time.strftime("%F %T UTC").to_string();
    let facts = [
        ("Sources", joined(&run.sources, |it| format!("<div>{}</div>", Text(it)))),
        ("Started", time(&run.started)),
        ("Written", time(&Timestamp::now())),
        ("Host", Text(&run.host).to_string()),
        ("Program", concat!("reelfs ", env!("CARGO_PKG_VERSION")).into()),
        ("Command", format!("<code>reelfs{}</code>", Text(joined(&run.arguments, word)))),
    ];
    let facts = joined(facts, |(name, value)| format!("<dt>{name}</dt><dd>{value}</dd>"));
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">{GENERATOR}\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{verdict}: {task} report</title>\n<style>\n{style}</style></head><body>\n\
         <header class=\"{class}\"><h1>{verdict}</h1>{lead}</header>\n\
         <dl class=\"run\"><dt>Report of</dt><dd>{task}</dd>{facts}</dl>\n{body}</body></html>\n"
    )
}

pub(super) fn unfinished(run: &Run, why: &str) -> String {
    frame(run, "uncheckable", "No result", &format!("<p>{}</p>", Text(why)), "")
}

pub(super) fn finished(
    run: &Run,
    results: &Results<'_>,
    has_passed: bool,
    closing: &[String],
) -> String {
    let tree = results.tree;
    let lead = joined(closing.iter().rev(), |line| format!("<p>{}</p>", Text(line)))
        + &bar(&results.tally);
    let mut packages: Vec<_> = results.packages().collect();
    packages.sort_by_key(|it| it.conclusion == Conclusion::Well);
    let mut body = section("Packages", &packages, |part| joined(part, package));
    let is_signed =
        |it: &PackageResult<'_>| it.package.details.iter().any(|it| it.0 == "certificate");
    if packages.iter().any(is_signed) {
        body += &format!("<p class=\"note\">{NO_TRUST}</p>\n");
    }

    let mut problems: Vec<_> = tree.problems_below(tree.root()).chain(&results.problems).collect();
    problems.sort_by_key(|problem| !problem.severity.is_error());
    body += &section("Problems", &problems, |part| {
        let rows = joined(part, |it| {
            format!("<tr><td><b class=\"{0}\">{0}</b><td>{1}\n", it.severity.name(), Text(&it.text))
        });
        format!("<table><col class=\"state\"><col>{rows}</table>")
    });

    let mut rows: Vec<_> = results.rows.iter().flatten().collect();
    let is_stray =
        |row: &Row| results.is_strict && Tally::is_stray(tree, row.node, row.verdict.state);
    rows.sort_by_key(|row| {
        let (state, is_index) =
            (row.verdict.state, Tally::is_index(tree, row.node, row.verdict.state));
        (!row.is_unwell(), !is_stray(row), is_index, state as usize, tree.number(row.node))
    });
    body += &section("Files", &rows, |part| {
        format!(
            "<table><col class=\"state\"><col><col class=\"size\"><col class=\"digest\"><thead><tr>\
             <th>State<th>File<th class=\"size\">Bytes<th>Recorded digests</thead>\n{}</table>",
            joined(part, |row| file(tree, row))
        )
    });
    match has_passed {
        true => frame(run, "verified", "Passed", &lead, &body),
        false => frame(run, "failed", "Did not pass", &lead, &body),
    }
}

fn section<T>(title: &str, items: &[T], render: impl Fn(&[T]) -> String) -> String {
    if items.is_empty() {
        return String::new();
    }
    let (len, open) = (items.len(), OPEN_PARTS * PART);
    let mut html =
        format!("<h2>{title} <span>{len}</span></h2>\n{}\n", render(&items[..len.min(open)]));
    if len > open {
        html += &format!(
            "<p class=\"note\">The other {} are folded away in the HTML file, and print only if opened.</p>\n",
            len - open
        );
    }
    for (nth, part) in items.chunks(PART).enumerate().skip(OPEN_PARTS) {
        let (first, last) = (nth * PART + 1, nth * PART + part.len());
        html +=
            &format!("<details><summary>{first} to {last}</summary>{}</details>\n", render(part));
    }
    html
}

/// A bar of the files' states, and the same in words.
fn bar(tally: &Tally) -> String {
    let parts = joined(tally.for_people(), |(state, count)| {
        format!("<i class=\"{state}\" style=\"flex-grow:{count}\"></i>")
    });
    let key = joined(tally.for_people(), |(state, count)| {
        format!("<b class=\"{state}\">{count} {state}</b> ")
    });
    format!("<div class=\"bar\" aria-hidden=\"true\">{parts}</div><div class=\"key\">{key}</div>")
}

fn package(result: &PackageResult<'_>) -> String {
    let PackageResult { package, title, tally, conclusion, outcome } = result;
    let class = match conclusion {
        Conclusion::Well if *outcome == "passed" => "verified",
        Conclusion::Well => "uncheckable",
        _ => "failed",
    };
    let compositions = package.compositions.iter().flat_map(|it| {
        let (line, needs) = describe::composition(&composition_line(it));
        [("composition", line)].into_iter().chain(needs.into_iter().map(|line| ("", line)))
    });
    let absent =
        package.parts.iter().filter(|it| it.source.is_none()).map(|it| ("absent", it.name.clone()));
    let rows = package
        .id
        .iter()
        .map(|id| ("id", id.clone()))
        .chain(compositions)
        .chain(absent)
        .chain(package.details.iter().cloned());
    let rows = joined(rows, |(label, text)| format!("<dt>{label}</dt><dd>{}</dd>", Text(text)));
    format!(
        "<section><h3><span>{}</span><b class=\"{class}\">{outcome}</b></h3>{}<dl>{rows}</dl></section>\n",
        Text(title),
        bar(tally)
    )
}

fn file(tree: &Tree, Row { node, verdict, action, read_back }: &Row) -> String {
    let state = verdict.state;
    let label = if Tally::is_index(tree, *node, state) { "index" } else { state.name() };
    let action = action.as_ref().map(|(text, is_lacking)| match is_lacking {
        true => format!("<small class=\"lacking\">{}</small>", Text(text)),
        false => format!("<small>{}</small>", Text(text)),
    });
    let reason = verdict.reason.as_ref().map(|reason| format!("<small>{}</small>", Text(reason)));
    let claims = tree.claims(*node);
    let recorded = claims.iter().filter_map(Claim::checksum);
    let mut digests: Vec<_> = recorded
        .map(|it| (it.digest.algorithm().to_string(), it.notation.spell(it.digest)))
        .collect();
    digests.sort();
    digests.dedup();
    digests.extend(read_back.map(|it| (format!("copy's {}", it.algorithm()), it.to_string())));
    let len =
        tree.content(*node).map(|it| it.len()).filter(|&len| len > 0 || state != State::Missing);
    let size = len.map(|len| match len {
        ..1_000_000 => len.to_string(),
        _ => format!("{len}<small>{}</small>", HumanBytes(len)),
    });
    format!(
        "<tr><td><b class=\"{state}\">{label}</b><td><bdi>{}</bdi>{}{}<td class=\"size\">{}<td>{}\n",
        Text(tree.display(*node)),
        reason.unwrap_or_default(),
        action.unwrap_or_default(),
        size.unwrap_or_default(),
        joined(digests, |(algorithm, value)| format!("<code><u>{algorithm}</u> {value}</code>")),
    )
}

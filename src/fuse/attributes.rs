//! The names and values of the extended attributes.
//!
//! Copying tools read every listed attribute and stamp it on the copy. So listed ones are recorded
//! facts that read no media, and verdicts are given only when asked for by name.

use serde_json::{Value, json};

use crate::digest::Algorithm;
use crate::storage::Store;
use crate::tree::{Claim, Fact, NodeId, Tree};
use crate::verify::{Goal, State, Verifier, package_lines};

/// The kernel's limit on a value.
const LONGEST: usize = 64 << 10;
/// Room for the words that say what was left out.
const MARGIN: usize = 100;

pub(super) const STATUS: &str = "reelfs.status";
/// On the root: the daemon's process, for `unmount`.
pub(super) const DAEMON: &str = "reelfs.daemon";
/// On the root: the media that callers are waiting for.
pub(super) const WANTED: &str = "reelfs.wanted";
pub(super) const LAST_VERIFIED: &str = "reelfs.last_verified";
/// On the root: what `info` says, as JSON Lines.
pub(crate) const INFO: &str = "reelfs.info";

/// An attribute that is asked for by name and is not a fact.
#[derive(Clone, Copy)]
pub(super) enum Query {
    Status,
    Detail,
    Missing,
    Problems,
    Parts,
    Info,
    /// One of a format's own, for which the file is read.
    Probe,
    Work(Goal),
}

impl Query {
    /// `name` is without its `user.`.
    pub fn parse(tree: &Tree, node: NodeId, name: &str) -> Option<Self> {
        let is_folder = tree.is_folder(node);
        match name {
            STATUS => Some(Self::Status),
            "reelfs.verify" => Some(Self::Work(Goal::Verify)),
            "reelfs.reverify" => Some(Self::Work(Goal::Reverify)),
            "reelfs.detail" => Some(Self::Detail),
            "reelfs.missing" if is_folder => Some(Self::Missing),
            "reelfs.problems" if is_folder => Some(Self::Problems),
            "reelfs.parts" => Some(Self::Parts),
            INFO if node == tree.root() => Some(Self::Info),
            _ if tree.probe(node, name).is_some() => Some(Self::Probe),
            _ => {
                let algorithm =
                    Algorithm::from_name(name.strip_prefix("reelfs.hash.").filter(|_| !is_folder)?);
                Algorithm::keyless()
                    .find(|&it| Some(it) == algorithm)
                    .map(|it| Self::Work(Goal::Hash(it)))
            }
        }
    }

    /// The value as things stand. It may look at the sources, but reads no media.
    pub fn value(self, verifier: &Verifier, node: NodeId, name: &str) -> String {
        let tree = verifier.tree();
        match self {
            Self::Status | Self::Work(_) => verifier.state(node).to_string(),
            Self::Detail => fit_json(verifier.detail(node)),
            Self::Missing => {
                let missing = tree
                    .files(node)
                    .filter(|&(file, _)| verifier.verdict(file).0.state == State::Missing);
                fit_lines(missing.map(|(file, _)| tree.relative(node, file)))
            }
            Self::Problems => fit_lines(
                verifier
                    .problems(node)
                    .iter()
                    .map(|it| format!("{}: {}", it.severity.name(), it.text)),
            ),
            Self::Probe => tree.probe(node, name).map(|read| read()).unwrap_or_default(),
            Self::Parts => fit_lines(parts(tree, node).into_iter()),
            Self::Info => fit_lines(package_lines(verifier).iter().map(Value::to_string)),
        }
    }
}

/// For a file, each range and where it lies. For a package's folder, its volumes or fragments.
fn parts(tree: &Tree, node: NodeId) -> Vec<String> {
    let Some(content) = tree.content(node) else {
        let parts = tree
            .packages
            .iter()
            .filter(|package| package.node == node)
            .flat_map(|package| &package.parts);
        return parts
            .map(|part| format!("{}\t{}", part.name, part.present_at().unwrap_or("absent")))
            .collect();
    };
    let mut start = 0;
    let describe = |span: &crate::storage::Span| {
        let range = |from: u64| format!("{from}-{}", from + span.len - 1);
        let place = match &*span.store {
            Store::Backing(backing) if let Some(medium) = backing.wanted() => {
                format!("absent: on {medium}, which has left")
            }
            Store::Backing(backing) => format!("{}\t{}", backing.name(), range(span.offset)),
            Store::Memory(_) | Store::Repeat(_) => "generated".into(),
            Store::Absent(absence) => format!("absent: {}", absence.whereabouts),
        };
        start += span.len;
        format!("{}\t{place}", range(start - span.len))
    };
    content.spans().iter().filter(|span| span.len > 0).map(describe).collect()
}

/// The listed attributes.
pub(super) fn facts(tree: &Tree, node: NodeId) -> Vec<Fact> {
    let mut facts = tree.facts(node);
    for checksum in tree.claims(node).iter().filter_map(Claim::checksum).filter(|it| it.is_plain())
    {
        let name = format!("checksum.{}", checksum.digest.algorithm());
        if facts.iter().all(|fact| fact.name != name) {
            facts.push(Fact::new(name, checksum.digest));
        }
    }
    facts
}

/// A recorded attribute, listed or not.
pub(super) fn fact(tree: &Tree, node: NodeId, name: &str) -> Option<String> {
    let value = tree
        .unlisted_fact(node, name)
        .or_else(|| Some(facts(tree, node).into_iter().find(|it| it.name == name)?.value))?;
    Some(match value.len() {
        ..=LONGEST => value,
        _ => serde_json::from_str(&value).map_or_else(|_| fit_text(&value), fit_json),
    })
}

fn fit_text(text: &str) -> String {
    let end = text.floor_char_boundary(LONGEST - MARGIN);
    format!("{}\n[{} more bytes left out]", &text[..end], text.len() - end)
}

pub(super) fn fit_lines(mut lines: impl Iterator<Item = String>) -> String {
    let mut text = String::new();
    while let Some(line) = lines.next() {
        if text.len() + line.len() > LONGEST - MARGIN {
            return format!("{text}[{} more lines left out]", 1 + lines.count());
        }
        text.extend([&line.replace('\n', "\\n"), "\n"]);
    }
    text.pop();
    text
}

/// It stays valid JSON: a list loses its end, and its last item says how many are left out.
fn fit_json(mut value: Value) -> String {
    let text = value.to_string();
    if text.len() <= LONGEST {
        return text;
    }
    let list = if value.is_array() { Some(&mut value) } else { value.get_mut("checksums") };
    if let Some(items) = list.and_then(Value::as_array_mut) {
        let (count, mut len) = (items.len(), text.len());
        while len > LONGEST - MARGIN
            && let Some(item) = items.pop()
        {
            len -= item.to_string().len() + 1;
        }
        items.push(json!({"left_out": count - items.len()}));
    }
    Some(value.to_string()).filter(|text| text.len() <= LONGEST).unwrap_or_else(|| fit_text(&text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_values_end_early_and_say_how_much_is_left_out() {
        let text = fit_lines((0..20_000).map(|n| format!("clip{n:05}")));
        let kept = text.lines().count() - 1;
        assert!(
            text.len() <= LONGEST
                && text.ends_with(&format!("[{} more lines left out]", 20_000 - kept))
        );

        let text = fit_json((0..20_000).map(|n| json!({"generation": n})).collect());
        let items: Vec<Value> = serde_json::from_str(&text).unwrap();
        assert!(
            text.len() <= LONGEST
                && items[items.len() - 1]["left_out"] == 20_000 - (items.len() - 1)
        );
    }
}

//! Joins the numbered pieces that `split` makes of an object or an image.
//!
//! They are not fragments: a fragment starts with a header and ends with a footer, and a piece is
//! cut anywhere. Names suggest a series, and the files' ends decide.

use std::collections::BTreeMap;

use super::survey::is_axf;
use crate::format::axf::container::{Container, Kind};
use crate::storage::Content;
use crate::tree::{Body, Mark, NodeId, Nodes, Severity};

/// The pieces of one series, by their numbers.
type Series = BTreeMap<u64, (NodeId, Content)>;

/// A name's start and its number: digits as from `split -d`, or else two letters as from `split`.
fn numbered(name: &[u8]) -> Option<(&[u8], u64)> {
    let digits = name.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    if digits > 0 {
        let (start, number) = name.split_at(name.len() - digits);
        return Some((start, std::str::from_utf8(number).ok()?.parse().ok()?));
    }
    match *name {
        [ref start @ .., first @ b'a'..=b'z', second @ b'a'..=b'z'] => {
            Some((start, u64::from(first - b'a') * 26 + u64::from(second - b'a')))
        }
        _ => None,
    }
}

fn starts_anew(piece: &Content) -> bool {
    let head = piece.bytes(0, 32).unwrap_or_default();
    let opens = |kind| matches!(kind, Kind::Header | Kind::Medium);
    head.starts_with(b"VOL1") || Kind::of_field(&head).is_some_and(opens)
}

fn is_closed(piece: &Content) -> bool {
    let last = Container::ending_at(piece, piece.len());
    last.is_some_and(|it| it.kind.closes() || it.kind.is_of_medium())
}

/// A cut may fall just where an object ends. Such pieces need no joining, but one may be absent.
fn report_gap(nodes: &mut Nodes, folder: NodeId, series: &Series) {
    let pairs = || series.iter().zip(series.iter().skip(1));
    let Some(((_, (_, before)), (_, (after, content)))) = pairs().find(|(a, b)| b.0 - a.0 > 1)
    else {
        return;
    };
    let is_even = series.values().rev().skip(1).all(|(_, it)| it.len() == before.len());
    if is_even && content.len() <= before.len() && is_closed(before) && starts_anew(content) {
        let text = format!("{}: the piece before it was not given", nodes.location(*after));
        nodes.report(folder, Severity::Unaccounted, text);
    }
}

fn is_split_object(start: &[u8], series: &Series) -> bool {
    let pieces: Vec<_> = series.values().map(|(_, content)| content).collect();
    let [first, second, ..] = pieces[..] else { return false };
    let last = pieces[pieces.len() - 1];
    let span = series.keys().next_back().zip(series.keys().next()).map_or(0, |(z, a)| z - a);
    let is_named = memchr::memmem::find(&start.to_ascii_lowercase(), b".axf").is_some();
    let is_even = first.len().abs_diff(second.len()) <= 1;
    let begins = || is_axf(first, &first.bytes(0, 128).unwrap_or_default());
    let is_cut = |pair: &[&Content]| !is_closed(pair[0]) && !starts_anew(pair[1]);
    span < 2 * pieces.len() as u64 + 16
        && (is_named || is_even || pieces.len() == 2)
        && match is_named {
            true => begins() || is_closed(last),
            false => begins() && (is_even || is_closed(last)),
        }
        && pieces.windows(2).any(is_cut)
}

/// Puts one file in the place of each series of pieces among `files`, which are all in `folder`.
/// Gives those files.
pub(crate) fn join_pieces(nodes: &mut Nodes, folder: NodeId, files: &[NodeId]) -> Vec<NodeId> {
    let mut all: BTreeMap<(Vec<u8>, usize), Series> = BTreeMap::new();
    // Most names end in two letters. Only where a series of letters starts are they worth sorting.
    let starts_letters = |name: &[u8]| {
        matches!(name, [.., b'a', b'a'..=b'b'])
            || name.windows(5).any(|it| it[..4].eq_ignore_ascii_case(b".axf"))
    };
    let has_letters = files.iter().any(|&file| starts_letters(nodes.name(file)));
    let may_be_piece =
        |&&file: &&NodeId| has_letters || nodes.name(file).last().is_some_and(u8::is_ascii_digit);
    for &file in files.iter().filter(may_be_piece).filter(|&&file| !nodes.is(file, Mark::Index)) {
        let name = nodes.name(file);
        if let (Some((start, number)), Some(content)) = (numbered(name), nodes.file(file)) {
            // Pieces numbered by hand have no leading zeros, and so no one width.
            let width = if name[start.len()].is_ascii_digit() { 0 } else { name.len() };
            all.entry((start.into(), width)).or_default().insert(number, (file, content.clone()));
        }
    }
    let mut made = Vec::new();
    for ((start, width), series) in &all {
        // `split` starts at aa or at 0, and people at 1.
        let first = if *width == 0 { 1 } else { 0 };
        match is_split_object(start, series) {
            true => made.extend(join(nodes, folder, start, first, series)),
            // Any two extensions may look like letters of a series, as .axfi and .axfm do.
            false if *width == 0 || series.contains_key(&0) => report_gap(nodes, folder, series),
            false => {}
        }
    }
    made
}

/// `latest_first` is the highest number that a first piece can have.
fn join(
    nodes: &mut Nodes,
    folder: NodeId,
    start: &[u8],
    latest_first: u64,
    series: &Series,
) -> Option<NodeId> {
    let (&(mut expected), (first, content)) = series.first_key_value()?;
    let (piece_len, meta) = (content.len(), nodes.meta(*first));
    if expected > latest_first {
        nodes.error(
            folder,
            format!("{}: the piece before it was not given", nodes.location(*first)),
        );
    }
    let mut parts = Vec::new();
    for (&number, (file, content)) in series {
        if number > expected {
            let before = nodes.location(*file);
            nodes.error(folder, format!("{before}: the piece before it was not given"));
            let len = piece_len.saturating_mul(number - expected);
            parts.push(Content::absent(len, &format!("in a piece before {before}")));
        }
        content.backings().for_each(|backing| backing.set_part());
        parts.push(content.clone());
        expected = number + 1;
    }
    let end = start.iter().rposition(|byte| !b"._-".contains(byte)).map_or(0, |last| last + 1);
    let name = if end > 0 { start[..end].to_vec() } else { nodes.name(*first).to_vec() };
    series.values().for_each(|(file, _)| nodes.detach(*file));
    Some(nodes.add(folder, &name, Body::File(parts.into_iter().collect()), meta))
}

//! Reads the lines of a list.

use anyhow::{Result, ensure};

use super::names::ALGORITHMS;
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::text;

pub(super) struct Line {
    /// Empty if the line is a bare digest.
    pub path: Vec<u8>,
    /// Or why it cannot be used.
    pub digest: Result<(Digest, Notation), String>,
}

#[derive(Default)]
pub(super) struct List {
    pub lines: Vec<Line>,
    /// The number of the first line that seems to be what is left of a checksum and a name.
    pub first_damaged: Option<usize>,
    /// That of the first other line that is not understood.
    pub first_strange: Option<usize>,
}

impl List {
    /// `named` is the algorithm that the list's name gives. `None` if the text is no list.
    pub fn parse(text: &[u8], named: Option<Algorithm>) -> Result<Option<Self>> {
        let is_all = |byte| !text.is_empty() && text.iter().all(|&it| it == byte);
        ensure!(!is_all(0) && !is_all(0xff), "it has been blanked");
        let (mut list, mut bare) = (Self::default(), Vec::new());
        for (number, line) in text::lines(text) {
            let line = line.trim_ascii_start();
            if line.starts_with(b"-----BEGIN PGP SIGNATURE") {
                break;
            }
            match read(line, named) {
                Some(line) if line.path.is_empty() => bare.push((number, line)),
                Some(line) => list.lines.push(line),
                None if is_damaged(line) => {
                    list.first_damaged = list.first_damaged.or(Some(number))
                }
                None if is_comment(line) => {}
                None => list.first_strange = list.first_strange.or(Some(number)),
            }
        }
        let is_all = list.first_damaged.or(list.first_strange).is_none();
        if list.lines.is_empty() && is_all && bare.len() == 1 {
            list.lines.push(bare.remove(0).1);
        }
        list.first_damaged = list.first_damaged.or(bare.first().map(|it| it.0));
        let rest = text.trim_ascii();
        let is_cut =
            list.lines.is_empty() && rest.len() >= 10 && rest.iter().all(u8::is_ascii_hexdigit);
        ensure!(!is_cut, "it holds only a part of a digest");
        Ok(Some(list).filter(|list| !list.lines.is_empty()))
    }
}

fn is_comment(line: &[u8]) -> bool {
    // Windows' certutil puts "MD5 hash of NAME:" above a bare digest.
    line.ends_with(b":") && memchr::memmem::find(line, b" hash of ").is_some()
        || ["#", ";", "//", "-----BEGIN PGP SIGNED", "Hash: ", "CertUtil: "]
            .iter()
            .any(|it| line.starts_with(it.as_bytes()))
}

fn is_damaged(line: &[u8]) -> bool {
    let mut runs = line.split(|byte| !byte.is_ascii_hexdigit());
    let is_cut_tag = ["MD5 (", "SHA1 (", "SHA256 (", "SHA512 ("]
        .iter()
        .any(|it| line.starts_with(it.as_bytes()));
    line.contains(&0)
        || is_cut_tag
        || !is_comment(line) && runs.any(|run| run.len() >= 15 || run.len() == line.len())
}

fn read(line: &[u8], named: Option<Algorithm>) -> Option<Line> {
    // A backslash before the line says that the name has escapes.
    let (is_escaped, line) = line.strip_prefix(b"\\").map_or((false, line), |rest| (true, rest));
    let (digest, name) = gnu(line, named).or_else(|| bsd(line)).filter(|_| !line.contains(&0))?;
    let is_upper = |it: Digest| memchr::memmem::find(line, it.to_string().as_bytes()).is_none();
    let digest =
        digest.map(|it| (it, if is_upper(it) { Notation::UpperHex } else { Notation::Usual }));
    Some(Line { path: if is_escaped { unescape(name) } else { name.into() }, digest })
}

type Parts<'a> = (Result<Digest, String>, &'a [u8]);

/// `DIGEST  NAME`, with a star for the second space in binary mode, or just one space from BSD's `-r`.
fn gnu(line: &[u8], named: Option<Algorithm>) -> Option<Parts<'_>> {
    let end = line.iter().position(|byte| !byte.is_ascii_hexdigit()).unwrap_or(line.len());
    let value = hex::decode(&line[..end]).ok()?;
    let mut algorithms = named.into_iter().chain(ALGORITHMS[..6].iter().copied());
    let digest = algorithms.find_map(|algorithm| Digest::new(algorithm, &value))?;
    let name = match &line[end..] {
        // One that was cut may have another algorithm's length.
        rest if rest.trim_ascii().is_empty() => {
            named.is_none_or(|named| named.digest_len() <= value.len()).then_some(&[][..])?
        }
        [b' ' | b'\t', b' ' | b'*', name @ ..] | [b' ' | b'\t', name @ ..] => name,
        _ => return None,
    };
    Some((Ok(digest), name))
}

/// `ALGORITHM (NAME) = DIGEST`, from which `openssl` leaves out two of the spaces.
fn bsd(line: &[u8]) -> Option<Parts<'_>> {
    let (tag, rest) = line.split_at(memchr::memchr(b'(', line)?);
    let (name, value) = rest.split_at(memchr::memrchr(b'=', rest)?);
    let name = name[1..].trim_ascii_end().strip_suffix(b")")?;
    let (tag, value) =
        (std::str::from_utf8(tag.trim_ascii()).ok()?, hex::decode(value[1..].trim_ascii()).ok()?);
    let is_tag = tag.starts_with(char::is_alphabetic) && !tag.contains(' ');
    (is_tag && !name.is_empty() && !value.is_empty()).then_some(())?;
    let known = Algorithm::from_name(&tag.replace("SHA2-", "SHA"));
    let digest = match known.filter(|&it| it != Algorithm::HmacSha1) {
        Some(algorithm) => Ok(Digest::new(algorithm, &value)?),
        None => Err(format!("the algorithm {tag} is not known")),
    };
    Some((digest, name))
}

fn unescape(name: &[u8]) -> Vec<u8> {
    let (mut bytes, mut plain) = (name.iter(), Vec::new());
    while let Some(&byte) = bytes.next() {
        plain.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(&other) => other,
            None => byte,
        });
    }
    plain
}

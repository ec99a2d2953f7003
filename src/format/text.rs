//! Files of lines, as people and their tools save them.

use anyhow::{Result, ensure};
use encoding_rs::{Encoding, UTF_8};

use super::xml;
use crate::storage::Content;

const LONGEST: u64 = 1 << 30;

/// A file's text in UTF-8. A byte-order mark overrules what is `declared`. Bytes that are not the
/// UTF-8 they should be are kept, since they may be a file's name.
pub(super) fn read(content: &Content, declared: Option<&'static Encoding>) -> Result<Vec<u8>> {
    ensure!(content.len() <= LONGEST, "it passes the limit of 1 GiB for a list");
    let mut bytes = content.bytes(0, content.len() as usize)?;
    let is_wide = matches!(
        bytes[..],
        [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [0, 0, 0xfe, 0xff, ..]
            | [1..=0x7f, 0, ..]
            | [0, 1..=0x7f, ..]
    );
    if is_wide {
        bytes = xml::decode_text(&bytes)?.into();
    } else if bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    } else if let Some(encoding) = declared.filter(|&it| it != UTF_8 && it.is_ascii_compatible()) {
        bytes = encoding.decode_without_bom_handling(&bytes).0.into_owned().into();
    }
    // DOS ends a file so.
    bytes.pop_if(|last| *last == 0x1a);
    Ok(bytes)
}

/// The lines that are not blank, each with its number and without its end. A CR alone ends lines
/// only in a text that has no other ends, since a name may hold one.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let end = if text.trim_ascii_end().contains(&b'\n') { b'\n' } else { b'\r' };
    let all = text.split(move |&byte| byte == end || byte == b'\n').map(|mut line| {
        while let [rest @ .., b'\r'] = line {
            line = rest;
        }
        line
    });
    (1..).zip(all).filter(|(_, line)| !line.trim_ascii().is_empty())
}

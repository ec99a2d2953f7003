//! The headers of an MPEG-2 picture (ISO 13818-2 §6.2).
//!
//! The kinds of the pictures alone give their order: a B picture is shown one place before it is
//! stored, and any other is held back until the next that is not a B picture.

use memchr::memmem::find;

use super::{Header, Key, Rank};

const INTRA: u8 = 1;
const BIDIRECTIONAL: u8 = 3;

/// `None` if the bytes end before the picture's header does.
pub(super) fn parse(bytes: &[u8]) -> Option<Header> {
    let picture = find(bytes, &[0, 0, 1, 0x00])?;
    let group = find(&bytes[..picture], &[0, 0, 1, 0xb8]);
    let sequence = find(&bytes[..picture], &[0, 0, 1, 0xb3]);
    let kind = bytes.get(picture + 5)? >> 3 & 7;
    let is_closed = group.and_then(|at| bytes.get(at + 7)).is_some_and(|it| it & 0x40 != 0);
    Some(Header {
        key: match kind {
            INTRA if is_closed => Key::Closed,
            INTRA => Key::Open,
            _ => Key::No,
        },
        is_bidirectional: kind == BIDIRECTIONAL,
        count: None,
        parameters: sequence.map(|_| 0..group.unwrap_or(picture) as u64),
    })
}

/// An anchor opens a period, and is the last of it to be shown.
pub(super) fn ranks(headers: &[Header]) -> Vec<Rank> {
    let mut period = 0;
    let rank = |header: &Header| {
        period += u32::from(!header.is_bidirectional);
        (period, i64::from(!header.is_bidirectional))
    };
    headers.iter().map(rank).collect()
}

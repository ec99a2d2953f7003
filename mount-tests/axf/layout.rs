//! Reads containers strictly by Table 2 of ST 2034-1, without any of reelfs's own code.

use std::ops::Range;

use super::builder::digest;

pub struct Container {
    pub identifier: String,
    pub range: Range<usize>,
    pub chunk: usize,
    pub uuid: uuid::Uuid,
    pub xml: String,
}

fn text(field: &[u8]) -> String {
    String::from_utf8(field.to_vec()).unwrap().trim_end_matches('\0').into()
}

/// The container at `start`, every field of which must be as the table says.
pub fn container_at(bytes: &[u8], start: usize) -> Container {
    let own = &bytes[start..];
    let number = |at: usize, len: usize| {
        own[at..at + len].iter().rev().fold(0, |all, &byte| all << 8 | usize::from(byte))
    };
    let (chunk, format_at) = (number(36, 8), 110 + number(108, 2));
    let payload_at = format_at + 10 + number(format_at, 2);
    let payload = &own[payload_at..][..number(payload_at - 8, 8)];
    let len = (payload_at + payload.len() + 576).next_multiple_of(chunk);
    assert_eq!((start % chunk, number(32, 4), &*text(&own[68..108])), (0, 1, "UTF-8"));
    assert!(own[payload_at + payload.len()..len - 576].iter().all(|&byte| byte == 0));
    let mut checksum = digest(&text(&own[len - 576..len - 560]), payload);
    checksum.resize(512, 0);
    assert_eq!(own[len - 560..len - 48], checksum);
    assert_eq!((&own[len - 48..len - 16], number(len - 16, 8)), (&own[..32], chunk));
    assert_eq!(number(len - 8, 8) as i64, -(((len - 8) / chunk) as i64));
    Container {
        identifier: text(&own[..32]),
        range: start..start + len,
        chunk,
        uuid: uuid::Uuid::from_u128(u128::from_le_bytes(own[44..60].try_into().unwrap())),
        xml: String::from_utf8_lossy(payload).into(),
    }
}

/// The ranges of the containers that have the first one's UUID, found by their two identifiers.
pub fn ranges(bytes: &[u8]) -> Vec<Range<usize>> {
    let (mut all, mut at) = (Vec::new(), 0);
    while let Some(start) = memchr::memmem::find(&bytes[at..], b"AXF_").map(|hit| at + hit) {
        at = start + 1;
        if bytes.get(start + 32..start + 60) == Some(&bytes[32..60]) {
            at += memchr::memmem::find(&bytes[at..], &bytes[start..start + 32]).unwrap() + 48;
            all.push(start..at);
        }
    }
    all
}

impl Container {
    fn between(&self, before: &str, after: char) -> Option<&str> {
        self.xml.split_once(before)?.1.split(after).next()
    }

    #[track_caller]
    pub fn element(&self, name: &str) -> &str {
        self.between(&format!("<{name}>"), '<').unwrap()
    }

    pub fn attribute(&self, name: &str) -> Option<usize> {
        self.between(&format!(" {name}=\""), '"')?.parse().ok()
    }
}

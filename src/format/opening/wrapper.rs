//! Files that wrap others, and are not opened. What is in them must not be taken for what they are.

use crate::storage::Content;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wrapper {
    Zip,
    Tar,
    /// A tape image in which each block lies between two copies of its length.
    Simh {
        holds_axf: bool,
    },
}

impl Wrapper {
    /// `head` is the file's first bytes.
    pub fn of(content: &Content, head: &[u8]) -> Option<Self> {
        if head.starts_with(b"PK\x03\x04") {
            return Some(Self::Zip);
        }
        if head.get(257..262) == Some(b"ustar") && !head.starts_with(b"AXF_") {
            return Some(Self::Tar);
        }
        let (field, block) = head.split_first_chunk::<4>()?;
        let holds_axf = block.starts_with(b"AXF_")
            || block.starts_with(b"VOL1") && block.get(24..27) == Some(b"AXF");
        (holds_axf || block.starts_with(b"VOL1")).then_some(())?;
        let len = u64::from(u32::from_le_bytes(*field));
        let is_repeated = |at| content.bytes(4 + at, 4).is_ok_and(|again| again == field);
        (is_repeated(len) || is_repeated(len.next_multiple_of(2)))
            .then_some(Self::Simh { holds_axf })
    }

    /// What it is, and what to do about it.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Zip => {
                "it is a zip archive; unpack it, or mount it with a tool such as fuse-archive"
            }
            Self::Tar => {
                "it is a tar archive; unpack it, or mount it with a tool such as fuse-archive"
            }
            Self::Simh { .. } => {
                "it is a SIMH tape image, with record lengths among its data; write its records out \
                 as a plain image first"
            }
        }
    }
}

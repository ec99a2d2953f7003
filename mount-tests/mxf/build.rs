//! Writes MXF files, AS-02 bundles and DCPs for tests and samples, without any of reelfs's code.

#![allow(dead_code, unused_imports)]

mod coding;
mod encryption;
mod header;
mod packages;
mod track_file;
mod version_file;

pub use coding::{klv, umid, uuid};
pub use encryption::Encryption;
pub use packages::*;
pub use track_file::*;
pub use version_file::*;

/// Bytes that follow from `seed`.
pub fn pattern(seed: u32, len: usize) -> Vec<u8> {
    let mut state = u64::from(seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(len + 8);
    while bytes.len() < len {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        bytes.extend_from_slice(&(state ^ state >> 32).to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

/// A JPEG 2000 codestream of a grey 64 by 36 picture. Its comment makes it unlike any other.
pub fn codestream(comment: &[u8]) -> Vec<u8> {
    let segment = |marker: u8, body: &[u8]| {
        [&[0xff, marker][..], &(body.len() as u16 + 2).to_be_bytes(), body].concat()
    };
    let grid = [64_u32, 36, 0, 0, 64, 36, 0, 0].map(u32::to_be_bytes).concat();
    [
        vec![0xff, 0x4f],
        segment(0x51, &[&[0, 0][..], &grid, &[0, 3], &[7, 1, 1].repeat(3)].concat()),
        segment(0x52, &[0, 0, 0, 1, 0, 0, 4, 4, 0, 1]),
        segment(0x5c, &[0x40, 0x40]),
        segment(0x64, &[&[0, 0], comment].concat()),
        segment(0x90, &[0, 0, 0, 0, 0, 17, 0, 1]),
        // One empty packet for each component.
        vec![0xff, 0x93, 0, 0, 0, 0xff, 0xd9],
    ]
    .concat()
}

//! One read of a file, from its start to its end. It knows nothing of hashes or verdicts.

use std::io;

use crate::storage::{Access, Content};

/// Small enough to stay in the CPU's cache between the read and the hashes.
pub(super) const BLOCK: u64 = 256 << 10;
/// Reads that bypass the page cache get no read-ahead, so they have to be large.
const DIRECT_BLOCK: u64 = 8 << 20;

pub(super) struct Reading {
    content: Content,
    access: Access,
    pub position: u64,
}

impl Reading {
    pub fn new(content: &Content, access: Access) -> Self {
        Self { content: content.clone(), access, position: 0 }
    }

    pub fn left(&self) -> u64 {
        self.content.len() - self.position
    }

    /// Reads about `wanted` more bytes into the start of `buffer`. Gives how many: none at the end.
    /// The kernel sees that the reads follow one another, and reads ahead by itself.
    pub fn next(&mut self, buffer: &mut Vec<u8>, wanted: u64) -> io::Result<usize> {
        let least = if self.access == Access::Medium { DIRECT_BLOCK } else { 0 };
        let len = self.left().min(wanted.max(least)) as usize;
        if len > 0 {
            buffer.resize(buffer.len().max(len), 0);
            self.content.read_at(&mut buffer[..len], self.position, self.access)?;
        }
        self.position += len as u64;
        Ok(len)
    }
}

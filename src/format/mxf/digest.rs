//! MXF-DIGEST: SHA-512 of the SHA-512 of each KLV packet, with the packets hashed in parallel.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use parking_lot::{Condvar, Mutex};

use super::klv::{Packets, run_in};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::storage::{Access, Content};

/// A worker takes packets until it has this many bytes, or this many packets.
const BATCH_BYTES: u64 = 2 << 20;
const BATCH_PACKETS: usize = 256;
/// Finished batches wait here for an earlier one. It bounds memory behind one huge packet.
const MOST_WAITING: usize = 1024;
const BLOCK: u64 = 256 << 10;

struct Shared<'a> {
    packets: Packets<'a>,
    taken: u64,
    folded: u64,
    waiting: BTreeMap<u64, Vec<Digest>>,
    sequence: Hasher,
    error: Option<anyhow::Error>,
}

/// `advance` is told of each run of bytes hashed, and stops the work by returning false.
pub(crate) fn mxf_digest(
    content: &Content,
    threads: usize,
    advance: &(dyn Fn(u64) -> bool + Sync),
) -> Result<Digest> {
    let start = run_in(content)?.context("it is not an MXF file")?;
    let shared = Mutex::new(Shared {
        packets: Packets::new(content, start, content.len()),
        taken: 0,
        folded: 0,
        waiting: BTreeMap::new(),
        sequence: Hasher::new(Algorithm::MxfDigest),
        error: None,
    });
    let moved_on = Condvar::new();
    let work = || {
        let mut buffer = vec![0; BLOCK as usize];
        let mut state = shared.lock();
        loop {
            moved_on.wait_while(&mut state, |state| {
                state.waiting.len() >= MOST_WAITING && state.error.is_none()
            });
            let Some((number, bounds)) = state.take() else { break };
            let hashed = parking_lot::MutexGuard::unlocked(&mut state, || {
                hash(content, &bounds, &mut buffer, advance)
            });
            state.fold(number, hashed);
            moved_on.notify_all();
        }
        moved_on.notify_all();
    };
    std::thread::scope(|scope| {
        (1..threads).for_each(|_| drop(scope.spawn(work)));
        work();
    });
    let state = shared.into_inner();
    state.error.map_or_else(|| Ok(state.sequence.finish()), Err)
}

impl Shared<'_> {
    /// The next batch: its number, and the offsets at which its packets start and end.
    fn take(&mut self) -> Option<(u64, Vec<u64>)> {
        let mut bounds = vec![self.packets.offset];
        while self.error.is_none()
            && bounds.len() <= BATCH_PACKETS
            && self.packets.offset - bounds[0] < BATCH_BYTES
        {
            match self.packets.next() {
                Some(Ok(packet)) => bounds.push(packet.end()),
                Some(Err(cause)) => self.error = Some(cause),
                None => break,
            }
        }
        self.taken += 1;
        (self.error.is_none() && bounds.len() > 1).then_some((self.taken - 1, bounds))
    }

    fn fold(&mut self, number: u64, hashed: Result<Vec<Digest>>) {
        match hashed {
            Ok(digests) => drop(self.waiting.insert(number, digests)),
            Err(cause) => drop(self.error.get_or_insert(cause)),
        }
        while let Some(digests) = self.waiting.remove(&self.folded) {
            digests.iter().for_each(|digest| self.sequence.update(digest.as_bytes()));
            self.folded += 1;
        }
    }
}

fn hash(
    content: &Content,
    bounds: &[u64],
    buffer: &mut [u8],
    advance: &dyn Fn(u64) -> bool,
) -> Result<Vec<Digest>> {
    let (mut position, end) = (bounds[0], bounds[bounds.len() - 1]);
    let (mut digests, mut hasher) = (Vec::new(), Hasher::new(Algorithm::Sha512));
    while position < end {
        let block = &mut buffer[..(end - position).min(BLOCK) as usize];
        content.read_at(block, position, Access::Parse)?;
        ensure!(advance(block.len() as u64), "it was cancelled");
        let mut block = &*block;
        while !block.is_empty() {
            let packet_end = bounds[digests.len() + 1];
            let (own, rest) =
                block.split_at((packet_end - position).min(block.len() as u64) as usize);
            hasher.update(own);
            (position, block) = (position + own.len() as u64, rest);
            if position == packet_end {
                digests
                    .push(std::mem::replace(&mut hasher, Hasher::new(Algorithm::Sha512)).finish());
            }
        }
    }
    Ok(digests)
}

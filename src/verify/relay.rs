//! Checks a large file on three threads: one reads, one hashes, and one takes the blocks on, as to
//! write them. A few buffers go round between them, so the slowest sets the pace.

use std::sync::mpsc::sync_channel;

use super::check::{Check, Outcome, Start};
use crate::digest::Algorithm;
use crate::storage::Access;
use crate::tree::{NodeId, Nodes};

/// A shorter file is over before the threads would pay.
const WORTH_THREADS: u64 = 8 << 20;
const BLOCK: u64 = 1 << 20;
const BUFFERS: usize = 6;

/// Checks a file, for its claims and `more` algorithms, and gives `each` its blocks. The error is `each`'s.
pub(crate) fn check_and_pass_on<E>(
    nodes: &Nodes,
    file: NodeId,
    more: &[Algorithm],
    each: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<Outcome, E> {
    match Check::start(nodes, file, more, Access::Check) {
        Start::Ended(outcome) => Ok(*outcome),
        Start::Reading(check) if check.content.len() < WORTH_THREADS => check.run(each),
        Start::Reading(check) => relay(check, each),
    }
}

fn relay<E>(
    mut check: Box<Check>,
    mut each: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<Outcome, E> {
    let Check { reading, hashing, .. } = &mut *check;
    let read = std::thread::scope(|scope| {
        let [(to_read, empty), (to_hash, read), (to_take, hashed)] =
            [(); 3].map(|()| sync_channel::<(Vec<u8>, usize)>(BUFFERS));
        (0..BUFFERS).for_each(|_| drop(to_read.send((Vec::new(), 0))));
        // Each stage ends when a neighbour has: a send or a receive then fails.
        let reader = scope.spawn(move || {
            for (mut buffer, _) in empty {
                let len = reading.next(&mut buffer, BLOCK)?;
                if len == 0 || to_hash.send((buffer, len)).is_err() {
                    break;
                }
            }
            Ok(())
        });
        scope.spawn(move || {
            read.into_iter().try_for_each(|(buffer, len)| {
                hashing.update(&buffer[..len]);
                to_take.send((buffer, len))
            })
        });
        for (buffer, len) in hashed {
            each(&buffer[..len])?;
            drop(to_read.send((buffer, 0)));
        }
        Ok(reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })?;
    Ok(check.end(read))
}

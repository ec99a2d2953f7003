//! The check of one file: its reading and its hashing, between two looks at its source, and the verdict
//! that they come to. It can be set aside between blocks and taken up by another thread.

use std::convert::Infallible;
use std::io;
use std::time::Instant;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::hashing::{Digests, Hashing, claimed_methods};
use super::reading::{BLOCK, Reading};
use super::{State, Verdict};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::mxf::mxf_digest;
use crate::storage::{Access, Content, Stamp};
use crate::tree::{Claim, Method, NodeId, Nodes};

/// A write in the same step of the clock as the last would leave no trace, so reading waits.
pub(super) fn wait_until_settled(stamp: &Stamp) {
    std::thread::sleep(stamp.settled.saturating_duration_since(Instant::now()));
}

pub(crate) struct Outcome {
    pub verdict: Verdict,
    /// The version of the source that it is true of; `None` if the source was not there.
    pub(super) version: Option<u64>,
    pub checked: Timestamp,
    /// `None` if the file was not read to its end.
    pub digests: Option<Digests>,
    pub(super) access: Access,
    /// The source failed or changed, so another try may go differently.
    pub is_transient: bool,
    pub(super) source_changed: bool,
    /// It is missing only because a medium is not there.
    pub(super) is_for_want_of_medium: bool,
    /// The medium that its check needs next, if that is not simply the first that it lacks.
    pub(super) wanted: Option<String>,
}

/// What comes of asking to begin a check.
pub(crate) enum Start {
    Reading(Box<Check>),
    /// The file cannot be read, or has changed size and so need not be.
    Ended(Box<Outcome>),
}

pub(crate) struct Check {
    pub(super) content: Content,
    claims: Vec<Claim>,
    before: Verdict,
    stamp: Stamp,
    pub(super) access: Access,
    pub(super) reading: Reading,
    pub(super) hashing: Hashing,
}

fn failure(error: &io::Error) -> Verdict {
    match error.kind() {
        io::ErrorKind::NotFound => Verdict::because(State::Missing, error),
        _ => Verdict::because(State::Uncheckable, format!("read error: {error}")),
    }
}

impl Outcome {
    pub(super) fn new(verdict: Verdict, stamp: Option<Stamp>, access: Access) -> Self {
        let verdict = Verdict { signature: stamp.and_then(|stamp| stamp.signature), ..verdict };
        let (version, checked) = (stamp.map(|stamp| stamp.version), Timestamp::now());
        Self {
            verdict,
            version,
            checked,
            digests: None,
            access,
            is_transient: false,
            source_changed: false,
            is_for_want_of_medium: false,
            wanted: None,
        }
    }

    /// For a file whose source no longer has the size that it had.
    pub(super) fn resized(
        claims: &[Claim],
        content: &Content,
        stamp: Stamp,
        access: Access,
    ) -> Self {
        let changed = || {
            let (from, to) = (content.len(), stamp.len);
            Verdict::because(
                State::Failed,
                format!("its size has changed from {from} to {to} bytes"),
            )
        };
        Self::new(Verdict::of_size(claims, stamp.len).unwrap_or_else(changed), Some(stamp), access)
    }

    pub(super) fn unread(error: &io::Error, stamp: Option<Stamp>, access: Access) -> Self {
        Self { is_transient: true, ..Self::new(failure(error), stamp, access) }
    }
}

impl Outcome {
    /// The outcome for a file whose digests are known already, if they are all that it needs.
    pub fn of_known(nodes: &Nodes, file: NodeId, digests: &Digests) -> Option<Self> {
        let claims = nodes.claims(file);
        let mut verdict = Verdict::before_reading(nodes, file, &claims);
        claimed_methods(&claims).try_for_each(|method| digests.get(&method).map(drop))?;
        if verdict.state == State::Unverified {
            verdict = Verdict::after_reading(&claims, digests);
        }
        Some(Self { digests: Some(digests.clone()), ..Self::new(verdict, None, Access::Medium) })
    }
}

impl Check {
    /// Begins to read a file, for its claims and for `more` algorithms.
    pub fn start(nodes: &Nodes, file: NodeId, more: &[Algorithm], access: Access) -> Start {
        let claims = nodes.claims(file);
        let before = Verdict::before_reading(nodes, file, &claims);
        let Some(content) = nodes.content(file).filter(|_| before.state != State::Missing) else {
            return Start::Ended(Outcome::new(before, None, access).into());
        };
        if let Some(digests) = content.recall() {
            let unforeseen = || {
                Outcome::new(
                    Verdict::because(
                        State::Uncheckable,
                        "it passed in the stream before its algorithm was known",
                    ),
                    None,
                    access,
                )
            };
            return Start::Ended(
                Outcome::of_known(nodes, file, &Digests::of_whole(digests))
                    .unwrap_or_else(unforeseen)
                    .into(),
            );
        }
        let stamp = match content.stamp_to_read() {
            Ok(stamp) => stamp,
            Err(error) => return Start::Ended(Outcome::unread(&error, None, access).into()),
        };
        if stamp.len != content.len() {
            return Start::Ended(Outcome::resized(&claims, content, stamp, access).into());
        }
        wait_until_settled(&stamp);
        // Where no checksum will judge the bytes, they must come from the source that was opened.
        let access = if before.state == State::Unverified { access } else { Access::Parse };
        let more = more.iter().copied().map(Method::whole);
        let (reading, hashing) =
            (Reading::new(content, access), Hashing::new(claimed_methods(&claims).chain(more)));
        Start::Reading(Box::new(Self {
            content: content.clone(),
            claims,
            before,
            stamp,
            access,
            reading,
            hashing,
        }))
    }

    /// Judges the file, once `read` says that it was read to its end, or why it was not.
    pub(super) fn end(self, read: io::Result<()>) -> Outcome {
        let Self { content, claims, before, stamp, access, hashing, .. } = self;
        let outcome = match read {
            Ok(()) => {
                let digests = hashing.finish();
                let verdict = match before.state {
                    State::Unverified => Verdict::after_reading(&claims, &digests),
                    _ => before,
                };
                Outcome { digests: Some(digests), ..Outcome::new(verdict, Some(stamp), access) }
            }
            Err(error) => Outcome::unread(&error, Some(stamp), access),
        };
        let after = match outcome.verdict.state {
            State::Verified => content.confirm(&stamp),
            _ => content.stamp(),
        };
        if after.as_ref().is_ok_and(|after| after.version == stamp.version) {
            return outcome;
        }
        let verdict = after.as_ref().map_or_else(failure, |_| {
            Verdict::because(State::Uncheckable, "its source changed while it was being read")
        });
        Outcome {
            is_transient: true,
            source_changed: true,
            ..Outcome::new(verdict, after.ok(), access)
        }
    }

    /// Reads and hashes the rest on this thread, giving `each` the blocks. The error is `each`'s.
    pub(super) fn run<E>(
        mut self,
        mut each: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Outcome, E> {
        let mut buffer = Vec::new();
        loop {
            match self.reading.next(&mut buffer, BLOCK) {
                Ok(len @ 1..) => {
                    self.hashing.update(&buffer[..len]);
                    each(&buffer[..len])?;
                }
                read => return Ok(self.end(read.map(drop))),
            }
        }
    }

    /// Reads a whole file at once, telling `advance` of each run of bytes.
    pub fn run_to_end(
        nodes: &Nodes,
        file: NodeId,
        more: &[Algorithm],
        advance: impl Fn(u64),
    ) -> Outcome {
        let Ok(outcome) = match Self::start(nodes, file, more, Access::Check) {
            Start::Ended(outcome) => Ok(*outcome),
            Start::Reading(check) => check.run(|block| {
                advance(block.len() as u64);
                Ok::<_, Infallible>(())
            }),
        };
        outcome
    }
}

/// One digest of any file, with the version of the source that it is of. `advance` is told of each
/// run of bytes, and stops the work by returning false.
pub(crate) fn hash_file(
    content: &Content,
    algorithm: Algorithm,
    threads: usize,
    advance: &(dyn Fn(u64) -> bool + Sync),
) -> Result<(u64, Digest)> {
    let stamp = content.stamp()?;
    ensure!(stamp.len == content.len(), "its size has changed");
    wait_until_settled(&stamp);
    let digest = if algorithm == Algorithm::MxfDigest {
        mxf_digest(content, threads, advance)?
    } else {
        let (mut reading, mut buffer) = (Reading::new(content, Access::Parse), Vec::new());
        let mut hasher = Hasher::new(algorithm);
        while let len @ 1.. = reading.next(&mut buffer, BLOCK)? {
            hasher.update(&buffer[..len]);
            ensure!(advance(len as u64), "it was cancelled");
        }
        hasher.finish()
    };
    ensure!(content.stamp()?.version == stamp.version, "it changed while it was being read");
    Ok((stamp.version, digest))
}

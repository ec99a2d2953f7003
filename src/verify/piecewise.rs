//! Checks a file whose pieces are on media that are there one at a time.
//!
//! A hash must take the pieces in order, so a `Bookmark` keeps its state while the next medium is fetched.
//! It also has a quick hash of each piece. A medium that comes back may be another copy, or changed: then
//! that piece alone is read again and held to its quick hash, and the other media are not needed.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3Default;

use super::check::{Outcome, wait_until_settled};
use super::hashing::{Digests, Hashing, claimed_methods};
use super::{State, Verdict};
use crate::storage::{Access, Content};
use crate::tree::{Claim, Method};

const BLOCK: u64 = 1 << 20;

/// By the files' paths, so that they outlast a tree.
#[derive(Default)]
pub(crate) struct Bookmarks(Mutex<HashMap<Vec<u8>, Slot>>);

type Slot = Arc<Mutex<Option<Bookmark>>>;

struct Bookmark {
    methods: Vec<Method>,
    len: u64,
    access: Access,
    /// What has been hashed, from the start on.
    pieces: Vec<Piece>,
    hashing: Option<Hashing>,
    digests: Digests,
}

/// A stretch that was read from one version of one source.
struct Piece {
    range: Range<u64>,
    version: u64,
    quick: Xxh3Default,
}

enum Stop {
    Wants(String),
    Failed(io::Error),
    /// A piece is no longer what was hashed.
    Differs,
}

/// Is told of each run of bytes, and stops the work by returning false.
pub(super) type Advance<'a> = &'a dyn Fn(u64) -> bool;

/// Whether a file has pieces on several media, and lacks none that no medium could bring.
pub(super) fn suits(content: &Content, claims: &[Claim]) -> bool {
    let is_spread = content.has_gaps() || content.held().nth(1).is_some();
    is_spread && content.is_only_awaited() && claims.iter().any(|claim| claim.checksum().is_some())
}

/// Gives `each` the blocks of a range that lies in one source, which must have `version` throughout.
fn read(
    content: &Content,
    range: Range<u64>,
    version: u64,
    access: Access,
    advance: Advance<'_>,
    mut each: impl FnMut(&[u8]),
) -> Result<(), Stop> {
    let (piece, mut buffer) = (content.slice(range.start, range.end - range.start), Vec::new());
    let stop = |error| piece.wanted().map_or(Stop::Failed(error), Stop::Wants);
    for offset in (0..piece.len()).step_by(BLOCK as usize) {
        buffer.resize((piece.len() - offset).min(BLOCK) as usize, 0);
        piece.read_at(&mut buffer, offset, access).map_err(stop)?;
        if piece.stamp().map_err(stop)?.version != version {
            return Err(stop(io::Error::other("its source changed while it was being read")));
        }
        each(&buffer);
        if !advance(buffer.len() as u64) {
            return Err(Stop::Failed(io::ErrorKind::Interrupted.into()));
        }
    }
    Ok(())
}

fn version_of(content: &Content, range: &Range<u64>) -> Result<u64, Stop> {
    let stamp =
        content.slice(range.start, range.end - range.start).stamp().map_err(Stop::Failed)?;
    wait_until_settled(&stamp);
    Ok(stamp.version)
}

impl Bookmark {
    fn new(methods: Vec<Method>, len: u64, access: Access) -> Self {
        let hashing = Some(Hashing::new(methods.clone()));
        Self { methods, len, access, pieces: Vec::new(), hashing, digests: Digests::default() }
    }

    /// Holds each piece whose source is another now to what was hashed. It goes past those that are away.
    fn confirm(&mut self, content: &Content, advance: Advance<'_>) -> Result<(), Stop> {
        let mut wanted = Ok(());
        for piece in &mut self.pieces {
            let version = version_of(content, &piece.range)?;
            if version == piece.version {
                continue;
            }
            let mut quick = Xxh3Default::new();
            match read(content, piece.range.clone(), version, self.access, advance, |block| {
                quick.update(block)
            }) {
                Ok(()) if quick.digest128() == piece.quick.digest128() => piece.version = version,
                Ok(()) => return Err(Stop::Differs),
                Err(stop @ Stop::Wants(_)) => wanted = wanted.and(Err(stop)),
                Err(stop) => return Err(stop),
            }
        }
        wanted
    }

    fn go_on(&mut self, content: &Content, advance: Advance<'_>) -> Result<(), Stop> {
        let Some(hashing) = &mut self.hashing else { return Ok(()) };
        let mut at = self.pieces.last().map_or(0, |piece| piece.range.end);
        for span in content.ranges(at, u64::MAX) {
            let range = at..at + span.len;
            let mut piece = Piece {
                range: at..at,
                version: version_of(content, &range)?,
                quick: Xxh3Default::new(),
            };
            let result = read(content, range, piece.version, self.access, advance, |block| {
                hashing.update(block);
                piece.quick.update(block);
                piece.range.end += block.len() as u64;
            });
            at = piece.range.end;
            self.pieces.extend((!piece.range.is_empty()).then_some(piece));
            result?;
        }
        self.digests = self.hashing.take().map(Hashing::finish).unwrap_or_default();
        Ok(())
    }
}

impl Bookmarks {
    /// Takes a file's check as far as the media that are there allow. With `Access::Medium` it starts afresh.
    pub(super) fn advance(
        &self,
        path: Vec<u8>,
        content: &Content,
        claims: &[Claim],
        access: Access,
        advance: Advance<'_>,
    ) -> Outcome {
        let slot = self.0.lock().entry(path).or_default().clone();
        let (mut slot, methods) = (slot.lock(), Vec::from_iter(claimed_methods(claims)));
        let fits = |it: &mut Bookmark| {
            it.len == content.len() && methods.iter().all(|method| it.methods.contains(method))
        };
        slot.take_if(|it| access == Access::Medium || !fits(it));
        let before = match content.stamp() {
            Ok(stamp) if stamp.len == content.len() => stamp,
            Ok(stamp) => return Outcome::resized(claims, content, stamp, access),
            Err(error) => return Outcome::unread(&error, None, Access::Check),
        };
        let bookmark =
            slot.get_or_insert_with(|| Bookmark::new(methods.clone(), content.len(), access));
        let mut confirmed = bookmark.confirm(content, advance);
        if let Err(Stop::Differs) = confirmed {
            (*bookmark, confirmed) =
                (Bookmark::new(methods, content.len(), bookmark.access), Ok(()));
        }
        let result = bookmark.go_on(content, advance).and(confirmed);
        let verdict = result.and_then(|()| {
            let verdict = Verdict::of_size(claims, content.len())
                .unwrap_or_else(|| Verdict::after_reading(claims, &bookmark.digests));
            let after = if verdict.state == State::Verified {
                content.confirm(&before)
            } else {
                content.stamp()
            };
            (after.map_err(Stop::Failed)?.version == before.version)
                .then_some(verdict)
                .ok_or(Stop::Differs)
        });
        let unread = |error: io::Error| Outcome::unread(&error, Some(before), Access::Check);
        match verdict {
            Ok(verdict) => Outcome {
                digests: Some(bookmark.digests.clone()),
                ..Outcome::new(verdict, Some(before), bookmark.access)
            },
            Err(Stop::Wants(medium)) => {
                let error = io::Error::new(
                    io::ErrorKind::NotFound,
                    format!("its check goes on with {medium}"),
                );
                Outcome { wanted: Some(medium), ..unread(error) }
            }
            Err(Stop::Failed(error)) => unread(error),
            Err(Stop::Differs) => {
                unread(io::Error::other("its source changed while it was being read"))
            }
        }
    }
}

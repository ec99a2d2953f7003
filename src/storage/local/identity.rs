//! Whether the file at a path is still the source that the tree was built from.
//!
//! This is a state machine, and does no I/O: its owner looks at the file, and tells it what was
//! found. Seeing a new version puts the source `InDoubt`. Each opening then brings `Evidence`, and
//! makes it `Same` or `Other`. Of an `Other` file only those ranges are served that have matched a
//! checksum; when all of it has, it is `Same` again.
//!
//! ```text
//!          saw a new version             opened, and recognised
//!    any  ------------------->  InDoubt ------------------------> Same
//!                                  |                              |  ^  recognised, or
//!                                  |      opened, not recognised  v  |  proven whole
//!                                  +----------------------------> Other
//! ```

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::sight::{FileId, Sight, Version, WriteTime};

/// A hash of each quarter of some of a file's bytes, which tells a spot of damage from other content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint([u16; 4]);

impl Fingerprint {
    pub fn of(bytes: &[u8]) -> Self {
        let quarter = |nth: usize| &bytes[bytes.len() * nth / 4..bytes.len() * (nth + 1) / 4];
        Self([0, 1, 2, 3].map(|nth| xxhash_rust::xxh64::xxh64(quarter(nth), 0) as u16))
    }

    fn is_nearly(self, other: Self) -> bool {
        self.0.into_iter().zip(other.0).filter(|(a, b)| a != b).count() <= 1
    }
}

/// Bytes that no other source has at this place, such as a header with a UUID.
#[derive(Clone, Debug)]
pub(super) struct Landmark {
    pub range: Range<u64>,
    pub fingerprint: Fingerprint,
}

/// What was found in a file that has just been opened.
pub(super) struct Evidence {
    pub sight: Sight,
    /// Of its first bytes, if they could be read.
    pub head: Option<Fingerprint>,
    /// No landmark was found to differ.
    pub has_landmarks_in_place: bool,
}

#[derive(Debug, PartialEq)]
enum Standing {
    Same,
    InDoubt,
    Other(Box<Stranger>),
}

#[derive(Debug, PartialEq)]
struct Stranger {
    head: Option<Fingerprint>,
    /// The ranges that have matched checksums: apart, and in order.
    proven: Vec<Range<u64>>,
}

pub(super) struct Identity {
    standing: Standing,
    /// The version last seen, which `standing` is about, and when it was first seen.
    version: Version,
    seen_since: Instant,
    /// How often the bytes turned out to have changed although the version had not.
    surprises: u32,
    // What the source was like when it was last `Same`.
    len: u64,
    file: FileId,
    written: WriteTime,
    head: Option<Fingerprint>,
    landmarks: Option<Arc<Vec<Landmark>>>,
    /// It is shown only as a part of another file, so other bytes would go by a false name.
    is_part: bool,
}

impl Identity {
    pub fn new(sight: &Sight, len: u64) -> Self {
        Self {
            standing: Standing::Same,
            version: sight.version,
            seen_since: Instant::now(),
            surprises: 0,
            len,
            file: sight.file,
            written: sight.written,
            head: None,
            landmarks: None,
            is_part: false,
        }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// Changes whenever the source is known to have.
    pub fn revision(&self) -> u64 {
        self.version.0.wrapping_add(self.surprises.into())
    }

    pub fn seen_since(&self) -> Instant {
        self.seen_since
    }

    pub fn add_landmark(&mut self, landmark: Landmark) {
        let known = Arc::make_mut(self.landmarks.get_or_insert_default());
        if known.iter().all(|it| it.range != landmark.range) {
            known.push(landmark);
        }
    }

    pub fn set_part(&mut self) {
        self.is_part = true;
    }

    /// The landmarks to look for on opening this version. Each is a seek, so a source that shows no
    /// sign of change is spared them.
    pub fn landmarks_to_visit(&self, version: Version) -> Option<Arc<Vec<Landmark>>> {
        let is_settled = self.version == version && self.standing == Standing::Same;
        self.landmarks.clone().filter(|_| !is_settled)
    }

    /// Notes the version that is at the path now. Tells whether it is a new one.
    pub fn saw(&mut self, version: Version) -> bool {
        let is_new = version != self.version;
        if is_new {
            (self.version, self.seen_since) = (version, Instant::now());
            self.standing = Standing::InDoubt;
        }
        is_new
    }

    /// Judges a file that was opened. Evidence about a version that has since gone is of no use.
    pub fn opened(&mut self, evidence: &Evidence) {
        if evidence.sight.version != self.version {
            return;
        }
        let standing = match (self.recognises(evidence), &self.standing) {
            (true, _) => Standing::Same,
            (false, Standing::Other(known)) if known.head == evidence.head => return,
            _ => Standing::Other(Box::new(Stranger { head: evidence.head, proven: Vec::new() })),
        };
        if self.standing != Standing::InDoubt && self.standing != standing {
            self.surprises = self.surprises.wrapping_add(1);
        }
        if standing == Standing::Same {
            self.accept(&evidence.sight, evidence.head.or(self.head));
        }
        self.standing = standing;
    }

    fn recognises(&self, Evidence { sight, head, has_landmarks_in_place }: &Evidence) -> bool {
        let has_len = sight.len.is_none_or(|len| len == self.len);
        let is_untouched = has_len && sight.written == self.written;
        let is_in_place = sight.file == self.file;
        // A file that was written to is a damaged source, which stays readable, not another one.
        let is_edited = is_in_place && sight.is_unique;
        *has_landmarks_in_place
            && match self.head.zip(*head) {
                Some((known, found)) if known != found => {
                    is_edited
                        && has_len
                        && known.is_nearly(found)
                        && self.standing == Standing::InDoubt
                }
                _ if is_untouched || self.standing == Standing::Same => true,
                Some(_) if self.landmarks.is_some() => has_len || is_in_place,
                Some(_) => is_edited,
                None => is_edited && has_len && !self.is_part && self.head.is_none(),
            }
    }

    fn accept(&mut self, sight: &Sight, head: Option<Fingerprint>) {
        (self.file, self.written, self.head) = (sight.file, sight.written, head);
    }

    /// Notes that a range of this version has matched a checksum.
    pub fn proved(&mut self, sight: &Sight, range: Range<u64>) {
        let Standing::Other(stranger) = &mut self.standing else { return };
        if sight.version != self.version {
            return;
        }
        let Stranger { head, proven } = &mut **stranger;
        let first = proven.partition_point(|it| it.end < range.start);
        let after = proven.partition_point(|it| it.start <= range.end);
        let join = |a: Range<u64>, b: &Range<u64>| a.start.min(b.start)..a.end.max(b.end);
        let joined = proven[first..after].iter().fold(range, join);
        let (is_whole, head) = (joined == (0..self.len), *head);
        proven.splice(first..after, [joined]);
        if is_whole {
            self.accept(sight, head);
            self.standing = Standing::Same;
        }
    }

    /// Whether a range of this version may be given to a user.
    pub fn may_serve(&self, version: Version, range: &Range<u64>) -> bool {
        version == self.version
            && match &self.standing {
                Standing::Same => true,
                Standing::InDoubt => false,
                Standing::Other(stranger) => {
                    let proven = &stranger.proven;
                    let next = proven.get(proven.partition_point(|it| it.end < range.end));
                    next.is_some_and(|it| it.start <= range.start)
                }
            }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    const LEN: u64 = 1000;

    fn sight(file: u64, written: u64) -> Sight {
        Sight {
            signature: 0,
            version: Version(file * 100 + written),
            file: FileId(file),
            is_unique: true,
            device: 0,
            written: WriteTime(written),
            len: Some(LEN),
            changed: SystemTime::UNIX_EPOCH,
            is_coarse: false,
        }
    }

    /// Opens the file, and tells whether all of it is then served.
    fn open(identity: &mut Identity, sight: Sight, head: u16) -> bool {
        identity.saw(sight.version);
        let head = Some(Fingerprint([head; 4]));
        identity.opened(&Evidence { sight, head, has_landmarks_in_place: true });
        identity.may_serve(sight.version, &(0..LEN))
    }

    fn known() -> Identity {
        let mut identity = Identity::new(&sight(1, 1), LEN);
        assert!(open(&mut identity, sight(1, 1), 7));
        identity
    }

    #[test]
    fn a_faithful_copy_or_an_edit_is_the_same_and_anything_else_is_not() {
        assert!(open(&mut known(), sight(2, 1), 7));
        assert!(open(&mut known(), sight(1, 2), 7));
        assert!(!open(&mut known(), sight(2, 2), 7));
        assert!(!open(&mut known(), sight(1, 2), 8));
        assert!(!open(&mut known(), Sight { is_unique: false, ..sight(1, 2) }, 7));
    }

    #[test]
    fn other_bytes_under_the_same_version_change_the_revision() {
        let mut identity = known();
        let before = identity.revision();
        assert!(!open(&mut identity, sight(1, 1), 8));
        assert_ne!(identity.revision(), before);
        assert!(open(&mut identity, sight(1, 1), 7));
    }

    #[test]
    fn a_stranger_is_served_only_where_and_while_it_is_proven() {
        let (mut identity, stranger) = (known(), sight(2, 2));
        open(&mut identity, stranger, 8);
        identity.proved(&stranger, 500..600);
        identity.proved(&stranger, 100..200);
        identity.proved(&sight(3, 3), 200..500);
        open(&mut identity, stranger, 8);
        let serves = |identity: &Identity, range| identity.may_serve(stranger.version, &range);
        assert!(serves(&identity, 100..200) && serves(&identity, 550..560));
        assert!(!serves(&identity, 99..150) && !serves(&identity, 150..550));
        identity.proved(&stranger, 0..LEN);
        assert!(open(&mut identity, stranger, 8));
        assert!(identity.saw(Version(0)) && !serves(&identity, 100..200));
    }
}

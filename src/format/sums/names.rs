//! Tells a list by its name. Nothing else could: most are too short to be worth a look otherwise.

use crate::digest::Algorithm;

/// The algorithms that a name may end in. A digest's length tells the first six apart.
pub(super) const ALGORITHMS: [Algorithm; 9] = [
    Algorithm::Md5,
    Algorithm::Sha1,
    Algorithm::Sha224,
    Algorithm::Sha256,
    Algorithm::Sha384,
    Algorithm::Sha512,
    Algorithm::Xxh32,
    Algorithm::Xxh64,
    Algorithm::Xxh128,
];

pub(super) struct ListName<'a> {
    pub algorithm: Option<Algorithm>,
    /// The name of the file that it is about, if it is a sidecar.
    pub stem: &'a [u8],
}

fn without<'a>(name: &'a [u8], ending: &str) -> Option<&'a [u8]> {
    let (start, end) = name.split_at_checked(name.len().checked_sub(ending.len())?)?;
    end.eq_ignore_ascii_case(ending.as_bytes()).then_some(start)
}

impl<'a> ListName<'a> {
    /// Takes `clip.mov.md5`, `all.sha256sum`, `SHA256SUMS`, `reel_md5.txt`, `checksums.txt` and the like.
    pub fn of(name: &'a [u8]) -> Option<Self> {
        let name = without(name, ".txt").unwrap_or(name);
        let before_sum = without(name, "sum").or_else(|| without(name, "sums"));
        let (algorithm, start) = match before_sum.and_then(|it| without(it, "check")) {
            Some(start) => (None, start),
            None => {
                let name = before_sum.unwrap_or(name);
                // This turns nearly every file away at once.
                name.last().filter(|last| last.is_ascii_digit())?;
                ALGORITHMS.into_iter().find_map(|it| Some((Some(it), without(name, it.name())?)))?
            }
        };
        match start {
            [] => Some(Self { algorithm, stem: start }),
            [stem @ .., b'.' | b'_' | b'-' | b' '] => Some(Self { algorithm, stem }),
            _ => None,
        }
    }
}

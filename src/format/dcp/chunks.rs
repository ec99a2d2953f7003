//! Joins an asset's chunks (ST 429-9 §7), when the map's numbers may be wrong and files short.
//!
//! Chunks go in list order, at the sizes of their files. The map's lengths take over only where
//! something else bears them out, so that a short or absent chunk does not shift those after it.

use super::Chunk;
use crate::format::LARGEST_FILE;
use crate::storage::{Content, Joiner};

/// What was found for one chunk.
#[derive(Clone)]
pub(super) enum Found {
    File(Content),
    /// The text completes "bytes 0-99 are …".
    Absent(String),
    /// It is on the volume of this number, which was not given.
    Elsewhere(u64),
}

impl Found {
    fn len(&self) -> Option<u64> {
        match self {
            Self::File(content) => Some(content.len()),
            _ => None,
        }
    }

    /// What stands for `len` bytes of it.
    fn gap(&self, len: u64) -> Content {
        match self {
            Self::File(content) => content.slice(0, len),
            Self::Absent(whereabouts) => Content::absent(len, whereabouts),
            Self::Elsewhere(number) => {
                let volume = format!("volume {number}");
                Content::awaited(len, &format!("on {volume}, which was not given"), Some(volume))
            }
        }
    }
}

/// The asset's bytes, and what is irregular about them. `size` is the packing list's.
pub(super) fn join(chunks: &[Chunk], found: &[Found], size: Option<u64>) -> (Content, Vec<String>) {
    let size = size.filter(|&size| size <= LARGEST_FILE);
    let lengths = lengths(chunks, found, size);
    let (mut joined, mut remarks) = (Joiner::default(), Vec::new());
    for ((chunk, found), length) in chunks.iter().zip(found).zip(lengths) {
        let (path, start) = (&chunk.path, joined.len());
        if let Some(offset) = chunk.offset.filter(|&offset| offset != start) {
            remarks
                .push(format!("{path} has Offset {offset} in the map, but follows {start} bytes"));
        }
        match (found, length) {
            (Found::File(content), length) => {
                let real = content.len();
                if chunks.len() > 1 {
                    content.backings().for_each(|backing| backing.set_part());
                }
                if let Some(stated) = chunk.length.filter(|&stated| stated != real) {
                    remarks.push(format!(
                        "{path} has Length {stated} in the map, but is {real} bytes"
                    ));
                }
                let short = || format!("past the end of {path}, which is only {real} bytes long");
                joined.push(&content.slice_padded(0, length.unwrap_or(real), short));
            }
            (_, Some(length)) if length > 0 || chunks.len() == 1 => joined.push(&found.gap(length)),
            _ => {
                // Nothing says how long the gap is, so nothing after it can be placed.
                let rest = size.unwrap_or(0).saturating_sub(start).max(start.min(1));
                joined.push(&found.gap(rest));
                break;
            }
        }
    }
    (joined.finish(), remarks)
}

fn total(lengths: &[Option<u64>]) -> Option<u64> {
    lengths.iter().try_fold(0_u64, |total, length| total.checked_add((*length)?))
}

/// The length that each chunk takes in the asset, where that can be known.
fn lengths(chunks: &[Chunk], found: &[Found], size: Option<u64>) -> Vec<Option<u64>> {
    let real: Vec<_> = found.iter().map(Found::len).collect();
    let believable = |length: Option<u64>| length.filter(|&length| length <= LARGEST_FILE);
    if let [chunk] = chunks {
        return vec![real[0].or(size).or(believable(chunk.length))];
    }
    if size.is_some() && total(&real) == size {
        return real;
    }
    let by_offsets: Vec<_> = (0..chunks.len())
        .map(|n| {
            let start = chunks[n].offset.or((n == 0).then_some(0))?;
            believable(chunks.get(n + 1).map_or(size, |next| next.offset)?.checked_sub(start))
        })
        .collect();
    let stated: Vec<_> = chunks.iter().map(|chunk| believable(chunk.length)).collect();
    let preferring = |first: &[Option<u64>], second: &[Option<u64>]| -> Vec<_> {
        first.iter().zip(second).map(|(first, second)| first.or(*second)).collect()
    };
    let mapped = preferring(&stated, &by_offsets);
    let Some(size) = size else {
        // With no size to go by, a Length is borne out by the next chunk's Offset.
        let agreed = |n: usize| {
            stated[n].filter(|len| by_offsets[n].is_some_and(|it| it.abs_diff(*len) <= 1))
        };
        return (0..chunks.len()).map(|n| real[n].max(agreed(n)).or(mapped[n])).collect();
    };
    let mut by_remainder = real.clone();
    if let [gap] = (0..real.len()).filter(|&n| real[n].is_none()).collect::<Vec<_>>()[..] {
        by_remainder[gap] = size.checked_sub(real.iter().flatten().sum());
    }
    let candidates = [preferring(&real, &mapped), preferring(&mapped, &real), by_remainder];
    let fits = candidates.into_iter().find(|lengths| total(lengths) == Some(size));
    fits.unwrap_or_else(|| preferring(&real, &mapped))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Joins (Offset, Length, file) triples, and shows absent bytes as `?`.
    fn joined(chunks: &[(Option<u64>, Option<u64>, Option<&str>)], size: Option<u64>) -> String {
        let chunk =
            |&(offset, length, _): &_| Chunk { path: "c".into(), volume: 1, offset, length };
        let found = chunks.iter().map(|(.., file)| {
            file.map_or(Found::Absent("away".into()), |text| Found::File(Content::memory(text)))
        });
        let listed: Vec<_> = chunks.iter().map(chunk).collect();
        let content = join(&listed, &found.collect::<Vec<_>>(), size).0;
        (0..content.len())
            .map(|at| content.bytes(at, 1).map_or('?', |byte| byte[0].into()))
            .collect()
    }

    const HUGE: Option<u64> = Some(8_500_000_000_000_000_000);

    #[test]
    fn wrong_numbers_give_way_to_the_files() {
        for size in [None, Some(5), HUGE] {
            assert_eq!(
                joined(&[(Some(0), Some(3), Some("abc")), (Some(4), Some(2), Some("de"))], size),
                "abcde"
            );
            assert_eq!(
                joined(&[(None, HUGE, Some("abc")), (HUGE, HUGE, Some("de"))], size),
                "abcde"
            );
            assert_eq!(joined(&[(None, Some(9), Some("abc"))], size), "abc");
        }
    }

    #[test]
    fn short_or_long_chunk_shifts_nothing() {
        let last = (Some(3), Some(2), Some("de"));
        for size in [None, Some(5)] {
            assert_eq!(joined(&[(Some(0), Some(3), Some("a")), last], size), "a??de");
        }
        assert_eq!(joined(&[(None, None, Some("a")), last], Some(5)), "a??de");
        assert_eq!(joined(&[(Some(0), Some(3), Some("abcXX")), last], Some(5)), "abcde");
    }

    #[test]
    fn absent_chunk_takes_its_length_from_whatever_is_known() {
        let (first, last) = ((None, None, Some("a")), (None, None, Some("de")));
        assert_eq!(joined(&[first, (None, Some(2), None), last], None), "a??de");
        assert_eq!(joined(&[first, (None, HUGE, None), last], Some(5)), "a??de");
        assert_eq!(
            joined(&[first, (None, None, None), (None, None, None), last], Some(5)),
            "a????"
        );
    }
}

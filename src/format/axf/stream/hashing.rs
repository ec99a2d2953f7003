//! Hashes files as they pass in a stream, before their File Footers say how long they are.
//!
//! A *run* is all since an object's last container. Its end is held back, since the padding and the
//! File Footer must not be hashed. An object inside another has a run of its own beside the outer one,
//! so it does not matter yet whether it is nested, or follows an object that was cut.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::axf::CHECKSUMS;
use crate::format::axf::container::{CRC64_VARIANTS, Container, Kind, RawId};
use crate::format::axf::describe::file_footer::Described;
use crate::format::axf::describe::file_tree::read_catalogue;
use crate::format::axf::describe::span_point::Link;
use crate::storage::{Content, Spool};

/// So much is held back, and three chunks more. A shorter file is hashed only at its File Footer.
const HELD: u64 = 1 << 20;
const MOST_HELD: u64 = 256 << 20;
/// How many objects are followed at once. Past that, the one that was silent longest is dropped.
const MOST_OBJECTS: usize = 4;

#[derive(Default)]
pub(super) struct Hashing {
    objects: Vec<Object>,
}

struct Object {
    id: RawId,
    /// Those that its files have been seen to use. With none known, all are tried.
    algorithms: BTreeSet<Algorithm>,
    run: Option<Run>,
    /// The start of a file that goes on in the next fragment.
    bridging: Option<Run>,
}

#[derive(Default)]
struct Run {
    /// Where its bytes were in the stream.
    ranges: Vec<Range<u64>>,
    hashers: Vec<Hasher>,
    hashed: u64,
    held: VecDeque<u8>,
    most_held: usize,
}

fn total_len(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

impl Run {
    /// Hashes the first `len` bytes that are held.
    fn hash(&mut self, len: usize, algorithms: &BTreeSet<Algorithm>) {
        if self.hashed == 0 {
            let mut all = if algorithms.is_empty() {
                CHECKSUMS.map(|it| it.0).into()
            } else {
                algorithms.clone()
            };
            all.extend(
                all.contains(&Algorithm::Crc64).then_some(CRC64_VARIANTS).into_iter().flatten(),
            );
            self.hashers = all.into_iter().map(Hasher::new).collect();
        }
        let (front, back) = self.held.as_slices();
        for part in [&front[..len.min(front.len())], &back[..len.saturating_sub(front.len())]] {
            self.hashers.iter_mut().for_each(|hasher| hasher.update(part));
        }
        self.held.drain(..len);
        self.hashed += len as u64;
    }

    /// Ends it after `len` bytes, if those and their padding are just what lies before `next`.
    fn cut(mut self, len: u64, next: &Container) -> Option<Self> {
        let (last, earlier) = self.ranges.split_last_mut()?;
        let own = len.checked_sub(total_len(earlier))?;
        (last.start + own.next_multiple_of(next.chunk) == next.offset).then_some(())?;
        last.end = last.start + own;
        self.held.truncate(len.checked_sub(self.hashed)? as usize);
        self.ranges.retain(|range| !range.is_empty());
        Some(self)
    }
}

impl Hashing {
    pub fn feed(&mut self, bytes: &[u8]) {
        for Object { run, algorithms, .. } in &mut self.objects {
            let Some(run) = run else { continue };
            run.held.extend(bytes);
            if let Some(excess @ 1..) = run.held.len().checked_sub(run.most_held) {
                run.hash(excess, algorithms);
            }
        }
    }

    /// Is told of a container that has just ended.
    pub fn meet(&mut self, container: &Container, source: &Content, spool: &Spool) {
        let Container { id, kind, .. } = *container;
        let known = self.objects.extract_if(.., |object| object.id == id).last();
        let mut object =
            known.unwrap_or(Object { id, algorithms: BTreeSet::new(), run: None, bridging: None });
        let (ended, mut next) = (object.run.take(), Run::default());
        let link = || Link::of(source, container).ok();
        match kind {
            Kind::Footer | Kind::Medium | Kind::Index => return,
            Kind::Header => {
                let catalogue = read_catalogue(source, container).unwrap_or_default();
                let digests = catalogue.entries.iter().flat_map(|entry| catalogue.digests(entry));
                object.algorithms.extend(digests.map(|digest| digest.algorithm()));
            }
            Kind::FileFooter => object.end_file(ended, container, source, spool),
            Kind::FragmentFooter => {
                object.bridging =
                    link().zip(ended).and_then(|(link, run)| run.cut(link.file_offset, container))
            }
            Kind::FragmentHeader => {
                let fits = |run: &Run| {
                    link().is_some_and(|it| it.file_offset == run.hashed + run.held.len() as u64)
                };
                next = object.bridging.take().filter(fits).unwrap_or_default();
            }
            // These may stand between a Fragment Header and the rest of its file.
            _ => {
                let without_gap = |run: Run| {
                    let len = total_len(&run.ranges);
                    run.cut(len, container)
                };
                next = ended.and_then(without_gap).unwrap_or_default();
            }
        }
        next.ranges.push(container.end..container.end);
        next.most_held = (HELD + 3 * container.chunk).min(MOST_HELD) as usize;
        object.run = (kind != Kind::FragmentFooter).then_some(next);
        self.objects.push(object);
        self.objects.drain(..self.objects.len().saturating_sub(MOST_OBJECTS));
    }
}

impl Object {
    fn end_file(&mut self, run: Option<Run>, footer: &Container, source: &Content, spool: &Spool) {
        let Ok(described) = Described::read(source, footer) else { return };
        self.algorithms.extend(described.digests().map(|digest| digest.algorithm()));
        if let Some(mut run) = run.and_then(|run| run.cut(described.entry().size, footer)) {
            run.hash(run.held.len(), &self.algorithms);
            let digests: Vec<Digest> = run.hashers.into_iter().map(Hasher::finish).collect();
            spool.remember(run.ranges, digests);
        }
    }
}

//! The model of damaged media: random tapes, with aborts, cuts, zeroed stretches and a blank tail.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::builder::*;
use super::*;

/// A place on a tape. Real faults fall between blocks or structures as often as within them.
#[derive(Clone, Debug)]
enum Place {
    Byte(Index),
    Chunk(Index),
    Boundary(Index),
}

#[derive(Clone, Debug)]
struct Tape {
    /// Each object, and where its writing was aborted.
    objects: Vec<(Object, Option<Place>)>,
    is_labelled: bool,
    is_indexed: bool,
    zeroed: Vec<(Place, usize)>,
    /// A stretch that a copy of the tape has dropped.
    dropped: Option<(Place, usize)>,
    end: Option<Place>,
    blank_tail: usize,
}

const CHUNK: usize = 512;

fn place() -> impl Strategy<Value = Place> {
    let kinds = [Place::Byte, Place::Chunk, Place::Boundary];
    (any::<Index>(), 0..3_usize).prop_map(move |(at, kind)| kinds[kind](at))
}

fn stretch() -> impl Strategy<Value = (Place, usize)> {
    (place(), prop_oneof![1..40_000_usize, (1..80_usize).prop_map(|chunks| chunks * CHUNK)])
}

prop_compose! {
    /// Files are often of one size, so that one could pass for another.
    fn object()(
        sizes in vec(prop_oneof![select(&[0, 2048, 2048, 2567, 2567, 9216][..]), 1..12_000_usize], 1..6),
        seed: u64,
        has_checksums in prop::bool::weighted(0.6),
        header in select(&[Detail::Full, Detail::Full, Detail::Sizes, Detail::Nothing][..]),
        has_stop: bool,
    ) -> Object {
        let item = |(nth, len): (u64, &usize)| (format!("d{}/f{nth}", nth / 3), file(seed ^ nth << 40, *len));
        let detail = if has_checksums { Detail::Full } else { Detail::NoChecksums };
        Object {
            uuid: uuid::Uuid::from_u64_pair(seed, !seed),
            header: if header == Detail::Full { detail } else { header },
            footer: detail,
            file_footers: detail,
            stop: has_stop.then_some(STOP),
            ..Object::new((0..).zip(&sizes).map(item))
        }
    }
}

prop_compose! {
    fn tape()(
        objects in vec((object(), option::weighted(0.2, place())), 2..6),
        (is_labelled, is_indexed) in any::<(bool, bool)>(),
        zeroed in vec(stretch(), 0..3),
        dropped in option::weighted(0.3, stretch()),
        end in option::weighted(0.3, place()),
        blank_tail in select(&[0, 0, 100, 4096, 100_000][..]),
    ) -> Tape {
        Tape { objects, is_labelled, is_indexed, zeroed, dropped, end, blank_tail }
    }
}

impl Place {
    fn within(&self, len: usize, boundaries: &[usize]) -> usize {
        match self {
            Self::Byte(at) => at.index(len + 1),
            Self::Chunk(at) => len - at.index(len / CHUNK + 1) * CHUNK,
            Self::Boundary(at) => *at.get(boundaries).min(&len),
        }
    }
}

/// What became of a tape's bytes, by their offsets before anything was dropped.
struct Damaged {
    written: Vec<u8>,
    /// `None` for a byte that is gone.
    left: Vec<Option<u8>>,
    /// Each object as it was built, and the range of as much of it as was written.
    objects: Vec<(Fragment, Range<usize>)>,
    index: Range<usize>,
}

impl Tape {
    fn damage(&self) -> Damaged {
        let label = [vol1("TAPE01"), medium_identifier("TAPE01")].concat();
        let mut written = if self.is_labelled { label } else { Vec::new() };
        let (mut objects, mut boundaries, mut footers) = (Vec::new(), vec![0], Vec::new());
        for (object, abort) in &self.objects {
            let (built, start) = (object.whole(), written.len());
            let own: Vec<_> =
                built.containers.iter().flat_map(|it| [it.1.start, it.1.end]).collect();
            let len =
                abort.as_ref().map_or(built.bytes.len(), |at| at.within(built.bytes.len(), &own));
            written.extend(&built.bytes[..len]);
            boundaries.extend(own.iter().map(|at| start + at.min(&len)));
            footers.extend((len == built.bytes.len()).then(|| object.footer_xml()));
            objects.push((built, start..start + len));
        }
        let index_start = written.len();
        if self.is_indexed {
            written.extend(object_index("TAPE01", &footers));
        }
        let len = written.len();
        let range = |(at, long): &(Place, usize)| {
            let start = at.within(len, &boundaries);
            start..len.min(start + long)
        };
        let mut left: Vec<_> = written.iter().copied().map(Some).collect();
        self.zeroed.iter().for_each(|stretch| left[range(stretch)].fill(Some(0)));
        self.dropped.iter().for_each(|stretch| left[range(stretch)].fill(None));
        self.end.iter().for_each(|at| left[at.within(len, &boundaries)..].fill(None));
        Damaged { written, left, objects, index: index_start..len }
    }
}

impl Damaged {
    fn is_intact(&self, range: Range<usize>) -> bool {
        range.end <= self.left.len()
            && range.into_iter().all(|at| self.left[at] == Some(self.written[at]))
    }

    /// Asserts that each byte of a file that can be read is right, or one that was overwritten.
    fn assert_no_wrong_byte(&self, path: &Path, right: &[u8], start: usize) {
        let Ok(file) = std::fs::File::open(path) else { return };
        let mut block = [0; 64];
        for offset in (0..right.len()).step_by(block.len()) {
            let len = file.read_at(&mut block, offset as u64).unwrap_or(0);
            for (at, &byte) in (offset..).zip(&block[..len]) {
                let is_zeroed = byte == 0 && self.left.get(start + at) == Some(&Some(0));
                assert!(right.get(at) == Some(&byte) || is_zeroed, "{}: byte {at}", path.display());
            }
        }
    }
}

fn hold_to_the_model(tape: &Tape) {
    let damaged = tape.damage();
    let image: Vec<u8> = damaged.left.iter().flatten().copied().collect();
    let saved = Saved::image(&[&image, &vec![0; tape.blank_tail]]);
    let [source, out] = [saved.paths[0].clone(), saved.dir.path().join("out")];
    let verified = reelfs!("verify", "--json", "--object-folders", "uuid", source);
    let extracted = reelfs!("extract", "--object-folders", "uuid", source, out);
    let mount = (verified.code != 2).then(|| mount!("--object-folders", "uuid", source));
    let (states, has_index) =
        (verified.states(), tape.is_indexed && damaged.is_intact(damaged.index.clone()));
    let context = format!("{}{}", verified.out, verified.err);
    assert_eq!(verified.code == 0, extracted.code == 0, "{context}");
    assert_eq!(
        verified.code == 0,
        mount.as_ref().is_some_and(|it| it.verify("") == "verified"),
        "{context}"
    );

    let streamed = saved.dir.path().join("streamed");
    let flags = ["--object-folders", "uuid"];
    let piped = through_a_pipe(&source, &[&"verify", &"--json", &flags[0], &flags[1], &"-"]);
    assert_eq!(
        (piped.code, piped.states()),
        (verified.code, states.clone()),
        "{context}{}{}",
        piped.out,
        piped.err
    );
    let piped = through_a_pipe(&source, &[&"extract", &flags[0], &flags[1], &"-", &streamed]);
    assert_eq!(piped.code, extracted.code, "{context}{}{}", piped.out, piped.err);
    if piped.code != 2 {
        assert!(snapshot(&streamed) == snapshot(&out), "{context}{}{}", piped.out, piped.err);
    }

    for ((object, _), (built, range)) in tape.objects.iter().zip(&damaged.objects) {
        let is_whole = range.len() == built.bytes.len();
        let is_untouched = is_whole && damaged.is_intact(range.clone());
        let mut has_lost = false;
        for (path, item) in &object.items {
            let (Item::File(bytes), path_in_tape) = (item, format!("{}/{path}", object.uuid))
            else {
                continue;
            };
            let own = if bytes.is_empty() { 0..0 } else { built.bytes_of(path) };
            let start = range.start + own.start;
            has_lost |= own.end > range.len() || !damaged.is_intact(start..start + own.len());
            for root in mount.iter().map(|mount| &mount.root).chain([&out]) {
                damaged.assert_no_wrong_byte(&root.join(&path_in_tape), bytes, start);
            }
            if is_untouched {
                let state = if object.footer == Detail::Full { "verified" } else { "uncheckable" };
                assert_eq!(
                    states.get(&path_in_tape).map(|it| &**it),
                    Some(state),
                    "{path_in_tape}\n{context}"
                );
                assert!(mount.as_ref().unwrap().read(&path_in_tape) == *bytes);
                assert!(std::fs::read(out.join(&path_in_tape)).unwrap() == *bytes);
            }
        }
        let is_data = |byte: &Option<u8>| byte.is_some_and(|byte| byte != 0);
        let is_wiped_in_front = damaged.left[range.clone()].contains(&Some(0))
            && damaged.left[range.end..].iter().any(is_data);
        let has_trace = damaged.left[range.clone()].iter().any(is_data)
            || is_wiped_in_front
            || has_index && is_whole;
        assert!(!(has_lost && has_trace) || verified.code != 0, "{}\n{context}", object.uuid);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_damaged_tape_serves_no_wrong_byte_and_hides_no_loss(tape in tape()) {
        hold_to_the_model(&tape);
    }
}

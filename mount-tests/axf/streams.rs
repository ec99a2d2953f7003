//! Objects and media that come through a pipe. The model of damaged tapes runs on streams too.

use std::os::unix::fs::MetadataExt;

use super::builder::*;
use super::*;

/// Asserts that both commands pass, and that the copy is the object and nothing else.
#[track_caller]
fn assert_streams(object: &Object) {
    let bytes: Vec<_> = object.build().into_iter().flat_map(|it| it.bytes).collect();
    let saved = Saved::image(&[&bytes]);
    let (image, out) = (&saved.paths[0], saved.dir.path().join("out"));
    let states = through_a_pipe(image, &[&"verify", &"--json", &"-"]).ok().states();
    assert_eq!(states, reelfs!("verify", "--json", image).ok().states());
    through_a_pipe(image, &[&"extract", &"-", &out]).ok();
    assert_eq!(snapshot(&out), object.model());
}

#[test]
fn stream_is_read_whichever_structure_describes_its_files() {
    assert_streams(&film());
    assert_streams(&spanned_film());
    for detail in [Detail::NoChecksums, Detail::Placeholders, Detail::Names, Detail::Nothing] {
        assert_streams(&Object { header: detail, checksum: "SHA-256", ..film() });
        // An empty folder has no File Footer.
        let mut bare = Object { header: detail, footer: detail, ..film() };
        bare.items.remove("docs/nothing");
        assert_streams(&bare);
    }
}

#[test]
fn sample_fragments_stream_in_any_order() {
    let Some(samples) = samples() else { return };
    let read = |name| std::fs::read(samples.join("axf/spanned-fragment").join(name)).unwrap();
    let all = ["a.AXF", "b.axf", "c.axf", "d.axf"].map(read);
    for order in (0..256).map(|code| [0, 2, 4, 6].map(|shift| code >> shift & 3)) {
        if (0..4).all(|nth| order.contains(&nth)) {
            let saved = Saved::image(&order.map(|nth| &all[nth][..]));
            through_a_pipe(&saved.paths[0], &[&"verify", &"-"]).ok().says("6 verified");
            saved.info().ok();
        }
    }
}

#[test]
fn damage_between_files_is_judged_alike_in_one_pass_in_two_and_in_a_stream() {
    let built = film().whole();
    let footers = built.containers.iter().filter(|it| it.0 == "AXF_FILE_FOOTER");
    let footer = footers.map(|it| it.1.clone()).nth(3).unwrap();
    for start in footer.step_by(16) {
        let mut bytes = built.bytes.clone();
        bytes[start..start + 16].fill(0);
        let saved = Saved::image(&[&bytes]);
        let streamed = through_a_pipe(&saved.paths[0], &[&"verify", &"-"]);
        assert_eq!([saved.verify().code, streamed.code], [saved.info().code; 2], "{start}");
    }
}

#[test]
fn stream_keeps_an_inner_object_and_zeros_as_they_are() {
    let ends_in_zeros = [noise(1, 2 << 20), vec![0; 5000]].concat();
    assert_streams(&Object::new([
        ("a-tail.bin", Item::File(ends_in_zeros)),
        ("blank.bin", Item::File(vec![0; 70_000])),
        ("inner.axf", Item::File(film().whole().bytes)),
        ("last.bin", file(2, 3000)),
    ]));
}

#[test]
fn bad_or_cut_file_of_a_stream_never_gets_its_name() {
    let built = film().whole();
    let within = built.bytes_of("picture/reel1.mxf").start + 100;
    let mut flipped = built.bytes.clone();
    flipped[within] ^= 1;
    for bytes in [&flipped[..], &built.bytes[..within]] {
        let saved = Saved::image(&[bytes]);
        let out = saved.dir.path().join("out");
        through_a_pipe(&saved.paths[0], &[&"verify", &"-"]).exits(1);
        through_a_pipe(&saved.paths[0], &[&"extract", &"-", &out]).exits(1);
        let (copied, model) = (snapshot(&out), film().model());
        assert!(copied.contains_key("audio/mix & stems.wav"));
        assert!(!copied.contains_key("picture/reel1.mxf"));
        assert!(copied.iter().all(|(path, found)| model.get(path) == Some(found)));
    }
}

#[test]
fn stream_larger_than_the_memory_allowed_is_written_once() {
    let dir = scratch();
    let big = write(dir.path().join("film/big.mxf"), noise(1, 1 << 20).repeat(96));
    let (object, out) = (dir.path().join("film.axf"), dir.path().join("out"));
    reelfs!("axf", "pack", dir.path().join("film"), object).ok();
    let script = "ulimit -d 80000
        cat $1 | $REELFS verify -j1 -
        cat $1 | strace -qfo $3 -e write,pwrite64 $REELFS extract - $2";
    let trace = dir.path().join("trace");
    run(&mut shell(script, &[&object, &out, &trace])).ok();
    assert_eq!(snapshot(&out), snapshot(dir.path().join("film")));
    let trace = std::fs::read_to_string(trace).unwrap();
    let written: u64 =
        trace.lines().filter_map(|it| it.rsplit_once("= ")?.1.parse::<u64>().ok()).sum();
    let len = big.metadata().unwrap().size();
    assert!((len..len + len / 20).contains(&written), "{written}");
}

#[test]
fn named_pipe_is_a_stream_and_its_copy_can_be_sealed() {
    let saved = Saved::new(&Object::new([("a.mov", file(1, 3 << 20))]).build());
    let script = "cd $1; mkfifo pipe; timeout 20 cp 0.axf pipe & $REELFS extract --seal pipe out";
    run(&mut shell(script, &[&saved.dir.path()])).ok().says("It is sealed.");
    let out = saved.dir.path().join("out");
    assert_eq!(names(&out), ["a.mov", "ascmhl"]);
    reelfs!("verify", "--strict", out).ok();
}

#[test]
fn stream_with_no_object_is_refused_and_none_is_mounted() {
    for bytes in [Vec::new(), vec![0; 9000], noise(1, 9000)] {
        through_a_pipe(&Saved::image(&[&bytes]).paths[0], &[&"verify", &"-"]).exits(2);
    }
    let (saved, point) = (Saved::new(&film().build()), scratch());
    through_a_pipe(&saved.paths[0], &[&"mount", &"-", &point.path()]).exits(2).says("stream");
}

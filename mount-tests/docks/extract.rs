//! `extract`, one medium at a time.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::process::Signal;

use super::{Film, ORDERS, cmp, digests};
use crate::reelfs;
use crate::support::*;

fn extract(film: &Film, nth: usize, out: &Path) -> Ran {
    reelfs!("extract", film.insert(nth), out)
}

#[test]
fn parts_in_any_order_complete_the_copy_with_kills_in_between() {
    for film in Film::all() {
        let expected = film.expected();
        for (round, order) in (0..).zip(ORDERS) {
            let out = film.path(&format!("out{round}"));
            for (step, nth) in (0..).zip(order) {
                let mut doomed = start(&mut shell(
                    "exec $REELFS extract $1 $2 >/dev/null 2>&1",
                    &[&film.insert(nth), &out],
                ));
                std::thread::sleep(Duration::from_millis(5 + (round * 3 + step) * 37 % 150));
                doomed.signal(Signal::KILL);
                if doomed.wait() == 0 || step == 2 && !out.join(".reelfs-parts").exists() {
                    fs::remove_dir_all(out.join(".reelfs-parts-cleared")).ok();
                    break;
                }
                let ran = extract(&film, nth, &out).exits((step < 2).into());
                assert_eq!(ran.out.contains("Still needed: "), step < 2, "{}", ran.out);
                let named = digests(&out)
                    .into_iter()
                    .filter(|it| !it.0.starts_with(".reelfs") && it.0 != "ASSETMAP.xml");
                named.for_each(|(path, digest)| {
                    assert_eq!(expected.get(&path), Some(&digest), "{path}")
                });
            }
            assert_eq!(digests(&out), expected, "{order:?}");
        }
    }
}

#[test]
fn fragments_complete_the_copy_from_streams_and_one_given_again_changes_nothing() {
    let film = Film::axf();
    let expected = film.expected();
    for (round, order) in ORDERS.into_iter().enumerate() {
        let out = film.path(&format!("out{round}"));
        for (step, nth) in order.into_iter().enumerate() {
            through_a_pipe(&film.parts[nth], &[&"extract", &"-", &out]).exits((step < 2).into());
        }
        assert_eq!(digests(&out), expected);
        extract(&film, order[0], &out).ok().says("6 already there");
        assert_eq!(digests(&out), expected);
    }
}

#[test]
fn other_writers_fragments_and_chunked_indexes_complete_too() {
    let (Some(samples), dir) = (samples(), scratch()) else { return };
    let sets = [
        "axf/spanned-fragment",
        "axf/spanned-logical",
        "axf/spanned-physical",
        "dcp-volumes/imf-2-volumes-all-chunked",
        "dcp-volumes/interop-2-volumes-whole-files",
        "dcp-volumes/as-the-standards-sample",
    ];
    for (nth, mut parts) in sets.map(|set| children(samples.join(set))).into_iter().enumerate() {
        let together = dir.path().join(format!("{nth}"));
        reelfs!("extract"; parts.iter().chain([&together])).ok();
        for round in 0..parts.len() {
            let out = dir.path().join(format!("{nth}-{round}"));
            for (step, part) in (1..).zip(&parts) {
                reelfs!("extract", part, out).exits((step < parts.len()).into());
            }
            assert_eq!(digests(&out), digests(&together), "{parts:?}");
            parts.rotate_left(1);
        }
    }
}

#[test]
fn bad_piece_never_gets_a_name_and_a_good_copy_of_its_part_mends_it() {
    let film = Film::axf();
    let out = film.path("out");
    flip(film.insert(0), 900_000);
    reelfs!("extract", film.dock, out).exits(1).says("Still needed: fragment 2");
    extract(&film, 2, &out).exits(1);
    extract(&film, 1, &out).exits(1).says("failed      reels/1.mxf").says("Bytes from fragment 1");
    assert!(!out.join("reels/1.mxf").exists());
    extract(&film, 0, &out).ok();
    assert_eq!(digests(&out), film.expected());
}

#[test]
fn last_run_with_only_keeps_the_pieces_of_other_files() {
    let film = Film::axf();
    let out = film.path("out");
    extract(&film, 0, &out).exits(1);
    extract(&film, 1, &out).exits(1);
    reelfs!("extract", "--only", "5.mxf", film.insert(2), out).ok().says("unfinished waits");
    extract(&film, 2, &out).ok();
    assert_eq!(digests(&out), film.expected());
}

#[test]
fn last_run_does_not_take_earlier_ones_on_trust() {
    type Harm = fn(&Path);
    let harms: [Harm; 4] = [
        |out| flip(out.join("reels/0.mxf"), 7),
        |out| fs::remove_file(out.join("reels/0.mxf")).unwrap(),
        |out| drop(run(&mut shell("truncate -s 1000 $1/.reelfs-parts/*/data", &[&out])).ok()),
        |out| drop(run(&mut shell("truncate -s 100 $1/.reelfs-parts/*/record.json", &[&out])).ok()),
    ];
    let film = Film::axf();
    for (nth, harm) in harms.into_iter().enumerate() {
        let out = film.path(&format!("out{nth}"));
        extract(&film, 0, &out).exits(1);
        harm(&out);
        extract(&film, 1, &out).exits(1);
        extract(&film, 2, &out).exits(1);
        extract(&film, 0, &out).ok();
        (0..6).for_each(|nth| {
            cmp(out.join(format!("reels/{nth}.mxf")), film.path(&format!("film/reels/{nth}.mxf")))
        });
    }
}

#[test]
fn tapes_that_each_end_one_object_and_begin_the_next_migrate_in_any_order() {
    let one = Film::axf();
    let other = one.path("other");
    write(other.join("long.mov"), noise(9, 1_000_000));
    let second = reelfs!("axf", "pack", "--span", "600K", other, one.path("second.axf")).ok().out;
    let second: Vec<_> = second.lines().map(Into::into).collect();
    let tapes = [
        vec![&one.parts[0]],
        vec![&one.parts[1]],
        vec![&one.parts[2], &second[0]],
        vec![&second[1]],
    ];
    let tapes = tapes.map(|parts| {
        parts.into_iter().flat_map(|part| fs::read(part).unwrap()).collect::<Vec<_>>()
    });
    for (round, order) in [[0, 1, 2, 3], [3, 0, 1, 2], [2, 3, 1, 0]].into_iter().enumerate() {
        let out = one.path(&format!("out{round}"));
        for (step, nth) in order.into_iter().enumerate() {
            reelfs!("extract", "--object-folders=name", write(&one.dock, &tapes[nth]), out)
                .exits((step < 3).into());
        }
        assert_eq!(names(&out), ["film", "other"]);
        assert_eq!(
            [digests(&out.join("film")), digests(&out.join("other"))],
            [digests(&one.path("film")), digests(&other)]
        );
    }
}

#[test]
fn record_of_a_later_version_is_refused_and_left() {
    let film = Film::axf();
    let out = film.path("out");
    extract(&film, 0, &out).exits(1);
    run(&mut shell(
        r#"sed -i 's/"version":1/"version":2/' $1/.reelfs-parts/*/record.json"#,
        &[&out],
    ))
    .ok();
    let before = digests(&out);
    extract(&film, 1, &out).exits(2).says("a later reelfs");
    assert_eq!(digests(&out), before);
}

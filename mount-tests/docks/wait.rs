//! `mount --wait`.

use std::fs;

use rustix::process::Signal;

use super::{Film, ask, digests, serve};
use crate::support::*;
use crate::{mount, reelfs};

#[test]
fn copy_and_check_get_through_three_parts_with_one_dock() {
    for film in Film::all() {
        let expected = film.expected();
        for first in 0..3 {
            let (mount, out) =
                (mount!("--wait", film.insert(first)), film.path(&format!("copy{first}")));
            let mut cp = start(&mut shell("exec cp -r $1 $2", &[&mount.root, &out]));
            assert_eq!(serve(&film, &mount, &mut cp).0, 0, "{}", mount.log());
            assert_eq!(digests(&out), expected);

            drop(mount);
            let mount = mount!("--wait", film.insert(first));
            let (state, swaps) = ask(&film, &mount, "", "reelfs.verify");
            assert!(
                state == "verified" && swaps <= 8,
                "{state} after {swaps}: {}",
                mount.get("", "reelfs.info")
            );
            assert_eq!(ask(&film, &mount, "", "reelfs.verify"), ("verified".into(), 0));
        }
    }
}

#[test]
fn check_keeps_its_place_and_finds_damage_in_any_piece() {
    for damaged in [None, Some(0), Some(1), Some(2)] {
        let film = Film::dcp();
        damaged.inspect(|&nth: &usize| flip(film.parts[nth].join("picture.mxf"), 500_000));
        let mount = mount!("--wait", film.insert(0));
        let state = if damaged.is_some() { "failed" } else { "verified" };
        assert_eq!(ask(&film, &mount, "picture.mxf", "reelfs.verify"), (state.into(), 2));
        assert_eq!((mount.status("picture.mxf"), mount.bytes_hashed()), (state.into(), 3_000_000));
    }
}

#[test]
fn verdict_stands_while_a_part_is_away_and_not_for_a_copy_that_comes_back() {
    let film = Film::dcp();
    let mount = mount!("--wait", film.insert(0));
    assert_eq!(ask(&film, &mount, "picture.mxf", "reelfs.verify").0, "verified");
    film.attach(&mount, 1);
    assert_ne!(mount.status("picture.mxf"), "verified");
    assert_eq!(ask(&film, &mount, "picture.mxf", "reelfs.verify"), ("verified".into(), 0));
    assert_eq!(ask(&film, &mount, "picture.mxf", "reelfs.reverify"), ("verified".into(), 3));

    flip(film.parts[0].join("picture.mxf"), 5);
    film.attach(&mount, 0);
    film.attach(&mount, 1);
    assert_ne!(mount.status("picture.mxf"), "verified");
    assert_eq!(ask(&film, &mount, "picture.mxf", "reelfs.verify").0, "failed");
}

#[test]
fn waiters_hold_up_nothing_and_are_freed_by_a_signal_or_an_unmount() {
    let film = Film::axf();
    let mount = mount!("--wait", "--verify", "background", film.insert(0));
    read_range(mount.path("reels/1.mxf"), 0, 800_000).unwrap();
    eventually("the background check ends", || mount.log().contains("check is complete"));
    assert_eq!(mount.get("", "reelfs.wanted"), "");

    let waiter = |script| start(&mut shell(script, &[&mount.path("reels/1.mxf")]));
    let mut readers: Vec<_> = (0..20).map(|_| waiter("exec cat $1 >/dev/null")).collect();
    readers.push(waiter("exec getfattr -n user.reelfs.verify $1"));
    eventually("they wait", || mount.get("", "reelfs.wanted").starts_with("fragment 2"));
    assert_eq!(
        (mount.read("reels/0.mxf"), mount.verify("reels/0.mxf")),
        (noise(0, 200_000), "verified".into())
    );
    for reader in &mut readers {
        reader.signal(Signal::TERM);
        assert_ne!(reader.wait(), 0);
    }
    assert_eq!(mount.get("", "reelfs.wanted"), "");

    let mut last = waiter("exec cat $1 >/dev/null 2>&1");
    eventually("it waits", || !mount.get("", "reelfs.wanted").is_empty());
    reelfs!("unmount", mount.root).ok();
    assert_eq!(last.wait(), 1);
}

#[test]
fn part_that_returns_to_its_place_needs_no_attach_and_a_lost_chunk_is_not_waited_for() {
    let film = Film::dcp();
    fs::remove_file(film.parts[2].join("sound.mxf")).unwrap();
    let mount = mount!("--wait"; &film.parts);
    assert_eio(fs::read(mount.path("sound.mxf")));
    fs::rename(&film.parts[1], &film.dock).unwrap();
    let mut cmp = start(&mut shell(
        "exec cmp $1 $2",
        &[&mount.path("picture.mxf"), &write(film.path("picture"), noise(1, 3_000_000))],
    ));
    eventually("it waits", || mount.get("", "reelfs.wanted") == "volume 2");
    fs::rename(&film.dock, &film.parts[1]).unwrap();
    assert_eq!((cmp.wait(), mount.verify("")), (0, "missing".into()));
}

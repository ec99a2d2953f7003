//! What is read, how often and in what order, by the count of system calls.

use std::ops::Range;
use std::path::Path;

use crate::axf::builder::{Item, Object};
use crate::reelfs;
use crate::support::*;

/// The calls of these kinds that a command makes, with the paths of their descriptors.
fn trace(calls: &str, command: &str, dir: &Path) -> Vec<String> {
    let script = format!("cd $1; strace -qfy -s 0 -o trace -e {calls} $REELFS {command}");
    run(&mut shell(&script, &[&dir])).ok();
    // A call during which another thread makes one is written in two lines.
    let mut calls = Vec::<String>::new();
    for line in std::fs::read_to_string(dir.join("trace")).unwrap().lines() {
        let Some((thread, rest)) = line.split_once("<... ") else {
            calls.push(line.trim_end_matches(" <unfinished ...>").into());
            continue;
        };
        let start = calls.iter_mut().rfind(|it| it.starts_with(thread)).unwrap();
        start.push_str(rest.split_once("resumed>").unwrap().1);
    }
    // The second line is padded before its result.
    calls.iter().map(|call| call.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn reads(command: &str, dir: &Path, name: &str) -> Vec<Range<u64>> {
    let range = |line: &String| {
        let (call, len) = line.rsplit_once(") = ")?;
        let offset: u64 = call.rsplit_once(", ")?.1.parse().ok()?;
        Some(offset..offset + len.parse::<u64>().ok()?)
    };
    let lines = trace(&format!("pread64 -P {name}"), command, dir);
    lines.iter().filter_map(range).collect()
}

fn bytes(reads: &[Range<u64>]) -> u64 {
    reads.iter().map(|it| it.end - it.start).sum()
}

fn backward_seeks(reads: &[Range<u64>]) -> usize {
    reads.windows(2).filter(|pair| pair[1].start < pair[0].end).count()
}

#[test]
fn medium_is_read_once_from_front_to_back() {
    let object = |name| {
        let files = (0..100).map(|nth| (format!("{nth}.dpx"), Item::File(noise(nth, 40_000))));
        Object { name, ..Object::new(files) }.whole().bytes
    };
    for image in [object("Film"), [object("Zulu"), object("Alpha")].concat()] {
        let (dir, len) = (scratch(), image.len() as u64);
        write(dir.path().join("tape.img"), image);
        let listing = reads("ls tape.img", dir.path(), "tape.img");
        for command in ["verify -j1 tape.img", "extract -j1 tape.img out"] {
            let all = reads(command, dir.path(), "tape.img");
            let read = bytes(&all);
            assert!(read >= len * 9 / 10, "{command}: {read} of {len}");
            assert!(read <= bytes(&listing) + len * 105 / 100, "{command}: {read} of {len}");
            let start = all.iter().position(|it| it.end - it.start == 512 << 10).unwrap();
            assert!(all.len() - start < len as usize / 200_000, "{command}: {} reads", all.len());
            assert_eq!(backward_seeks(&all[start..]), 0, "{command}");
            assert!(start <= listing.len() + 4, "{command}: {start} reads before the first file");
        }
    }
}

#[test]
fn listed_file_is_opened_and_read_once() {
    let dir = scratch();
    for nth in 0..50 {
        write(dir.path().join(format!("card/clip{nth}.mov")), noise(nth, 9000));
    }
    reelfs!("mhl", "create", dir.path().join("card")).ok();
    let calls = trace("openat,openat2", "verify -j1 card", dir.path());
    assert_eq!(calls.iter().filter(|it| it.contains("/clip7.mov>")).count(), 1, "{calls:#?}");
    assert_eq!(bytes(&reads("verify -j1 card", dir.path(), "card/clip7.mov")), 9000);
    let stats = |command| {
        trace("%%stat", command, dir.path()).iter().filter(|it| it.contains("clip7.mov")).count()
    };
    assert!(stats("verify -j1 card") <= stats("ls card") + 2);
}

/// Seals 20 clips that are written in the reverse order of their names.
fn card_written_backwards(folder: &Path) {
    for nth in 0..20 {
        let clip = write(folder.join(format!("clip{:02}.mov", 19 - nth)), noise(nth, 200_000));
        std::fs::File::open(&clip).unwrap().sync_all().unwrap();
    }
    reelfs!("mhl", "create", "-h", "sha1", folder).ok();
}

/// The clips in the order in which `verify`, left to itself, reads them. Two at once would show twice.
fn clips_as_read(folder: &Path) -> Vec<String> {
    let dir = scratch();
    let calls = trace("pread64", &format!("verify {}", folder.display()), dir.path());
    let bodies = calls.iter().filter(|it| it.contains(", 4096) = 195904"));
    let name =
        |call: &String| Some(format!("clip{}", call.split_once("/clip")?.1.split_once('>')?.0));
    let mut threads: Vec<_> = bodies.clone().filter_map(|it| it.split(' ').next()).collect();
    threads.dedup();
    assert_eq!(threads.len(), 1, "{calls:#?}");
    bodies.filter_map(name).collect()
}

#[test]
fn ltfs_is_read_by_one_reader_in_the_order_of_its_blocks() {
    let dir = scratch();
    let (tape, point) = (dir.path().join("tape"), dir.path().join("ltfs"));
    card_written_backwards(&tape);
    let script = "cd $1; block=8; for file in ascmhl/* $(ls -r *.mov); do
        setfattr -n user.ltfs.startblock -v $((block++)) $file; done; mkdir $2; bindfs --no-allow-other $1 $2";
    run(&mut shell(script, &[&tape, &point])).ok();
    let order = std::panic::catch_unwind(|| clips_as_read(&point));
    crate::run!("fusermount3", "-uz", point).ok();
    assert_eq!(
        order.unwrap(),
        Vec::from_iter((0..20).rev().map(|nth| format!("clip{nth:02}.mov")))
    );
}

#[test]
fn spinning_disk_is_read_by_one_reader_in_the_order_of_its_sectors() {
    if !is_root() {
        return;
    }
    let disk = disk::Disk::new(
        "mke2fs -q -t ext4 $1; echo 1 >/sys/block/${1#/dev/}/queue/rotational; mount $1 $2",
    );
    card_written_backwards(&disk.root.join("card"));
    let sector = |name: &String| {
        let script = "/usr/sbin/filefrag -v $1 | awk '$1 == \"0:\" { print $4 + 0 }'";
        let found = run(&mut shell(script, &[&disk.root.join("card").join(name)])).ok();
        found.out.trim().parse::<u64>().unwrap()
    };
    let order = clips_as_read(&disk.root.join("card"));
    assert!(
        order.len() == 20 && order.iter().map(sector).is_sorted() && !order.is_sorted(),
        "{order:?}"
    );
}

#[test]
fn files_hashed_together_get_their_own_verdicts() {
    let dir = scratch();
    let name = |nth: u64| format!("{nth:02}.dpx");
    for nth in 0..70 {
        write(dir.path().join(name(nth)), noise(nth, 1 + (nth * nth * 131) as usize));
    }
    reelfs!("mhl", "create", "-h", "md5", "-h", "c4", dir.path()).ok();
    let damaged = [0, 15, 16, 41, 69];
    damaged.iter().for_each(|&nth| flip(dir.path().join(name(nth)), nth * nth * 131));
    let state = |nth| if damaged.contains(&nth) { "failed" } else { "verified" };
    for jobs in ["-j1", "-j2"] {
        let states = reelfs!("verify", "--json", jobs, dir.path()).exits(1).states();
        (0..70).for_each(|nth| assert_eq!(states[&name(nth)], state(nth), "{nth}"));
    }
}

#[test]
fn large_assembled_file_is_the_same_with_any_caching() {
    let dir = scratch();
    let big = write(dir.path().join("film/big.mxf"), noise(1, 1_000_003).repeat(68));
    let object = dir.path().join("film.axf");
    reelfs!("axf", "pack", dir.path().join("film"), object).ok();
    let mapped = "import mmap, sys
a, b = (open(path, 'rb') for path in sys.argv[1:])
assert mmap.mmap(a.fileno(), 0, prot=mmap.PROT_READ)[:] == b.read()";
    for caching in ["auto", "always", "never"] {
        let mount = crate::mount!("--cache", caching, object);
        crate::run!("cmp", mount.path("big.mxf"), big).ok();
        run(python().args(["-c", mapped]).args([&mount.path("big.mxf"), &big])).ok();
    }
    reelfs!("extract", object, dir.path().join("out")).ok();
    crate::run!("cmp", dir.path().join("out/big.mxf"), big).ok();
}

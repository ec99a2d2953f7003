//! Checksum lists and sidecars, with coreutils as the judge.

use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, select, subsequence};

use crate::support::*;
use crate::{mount, reelfs};

#[track_caller]
fn within(folder: &Path, script: &str) -> Ran {
    run(shell(script, &[]).current_dir(folder))
}

fn clips(folder: &Path) {
    write(folder.join("Clips/é 1.mov"), "one");
    write(folder.join("b.wav"), "two");
}

const NAMES: [&str; 9] = [
    "a.mov",
    "d/é 1.wav",
    "back\\slash",
    "two\nlines",
    "Icon\r1",
    " lead",
    "*star",
    "(a) = b",
    "#1",
];

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn each_file_of_a_list_is_judged_as_coreutils_judges_it(
        names in subsequence(&NAMES[..], 2..9),
        (tool, list) in select(&[("md5sum", "all.md5"), ("sha1sum", "checksums.txt"), ("sha256sum", "SHA256SUMS"), ("sha512sum", "x.sha512.txt")][..]),
        flag in select(&["--text", "--binary", "--tag"][..]),
        start in select(&["", "./"][..]),
        victim: Index,
        fault in 0..3,
    ) {
        let dir = scratch();
        let paths: Vec<_> = names.iter().map(|name| format!("{start}{name}")).collect();
        names.iter().for_each(|name| drop(write(dir.path().join(name), name)));
        let arguments: Vec<_> = paths.iter().map(|it| it as _).collect();
        run(shell(&format!("{tool} {flag} \"$@\" >{list}"), &arguments).current_dir(&dir)).ok();
        let victim = victim.get(&names);
        match fault {
            0 => flip(dir.path().join(victim), 0),
            1 => fs::remove_file(dir.path().join(victim)).unwrap(),
            _ => {}
        }
        let theirs = within(dir.path(), &format!("{tool} -c {list}"));
        let states = reelfs!("verify", "--strict", "--json", dir.path()).exits(theirs.code).states();
        let verified = states.values().filter(|&state| state == "verified").count();
        prop_assert_eq!(verified, theirs.out.matches(": OK\n").count());
        // A name that is not there may have been written on Windows.
        let state = states.get(*victim).unwrap_or_else(|| &states[&victim.replace('\\', "/")]);
        prop_assert_eq!(state,  ["failed", "missing", "verified"][fault as usize]);
    }
}

#[test]
fn list_is_read_as_people_save_it() {
    for change in [
        "iconv -t UTF-16",
        "iconv -t UTF-16BE",
        "iconv -t WINDOWS-1252",
        r"sed '1s/^/\xef\xbb\xbf/'",
        r"sed 's/$/\r/'",
        r"tr '\n' '\r'",
        r"sed -E 's/^\w+/\U&/'",
        r"tr / '\\'",
        r"sed 's/  /\t/'",
        "sed 's/  / /'",
        "sed 's/$/ /'",
        "head -c -1",
        r"sed '1i# made on Monday\n\n; by hand'",
        r"sed -E 's/(\w+)  (.*)/MD5(\2)= \1/'",
        "sed 's,  ,  /Volumes/RAID/A001/,'",
        r"sed 's,  ,  D:\\A001\\,'",
        "sed 's,  ,  card/,'",
    ] {
        let dir = scratch();
        let card = dir.path().join("card");
        clips(&card);
        within(&card, &format!("export LC_ALL=C.UTF-8; md5sum Clips/* b.wav | {change} >all.md5"))
            .ok();
        reelfs!("verify", "--strict", card).ok().says("2 verified");
        flip(card.join("Clips/é 1.mov"), 0);
        reelfs!("verify", card.join("all.md5")).exits(1).says("1 failed, 1 verified");
    }
}

#[test]
fn sidecar_is_about_the_file_that_it_is_named_after() {
    for script in [
        "md5sum <a.mov | cut -c-32 >a.mov.md5",
        "sha256sum <a.mov >a.mov.SHA256",
        "md5sum <a.mov | cut -c-32 >a.md5",
        "sha1sum $PWD/a.mov >a.mov.sha1",
        r"printf 'MD5 hash of a.mov:\r\n%s\r\nCertUtil: done\r\n' $(md5sum <a.mov | cut -c-32) >a.mov.md5",
        "md5sum a.mov | sed s/a.mov/old.mov/ >a.mov.md5",
    ] {
        let dir = scratch();
        let clip = write(dir.path().join("a.mov"), "abc");
        within(dir.path(), script).ok();
        reelfs!("verify", "--strict"; children(dir.path())).ok().says("1 verified");
        flip(&clip, 0);
        assert_eq!(mount!(dir.path()).verify("a.mov"), "failed", "{script}");
        fs::remove_file(clip).unwrap();
        reelfs!("verify", dir.path()).exits(1).says("1 missing");
    }
}

#[test]
fn list_finds_files_above_it_but_never_outside_its_source() {
    let dir = scratch();
    clips(dir.path());
    within(dir.path(), "mkdir sums; cd sums; md5sum ../Clips/* ../b.wav >all.md5").ok();
    reelfs!("verify", "--strict", dir.path()).ok().says("2 verified");
    reelfs!("verify", dir.path().join("sums")).exits(1).says("2 missing");
    within(dir.path(), "find . -type f -exec md5sum {} + >sums/all.md5").ok();
    reelfs!("verify", "--strict", dir.path()).ok().says("2 verified");
}

#[test]
fn another_copy_never_stands_in_for_files_that_are_lost() {
    for script in [
        "mkdir spare; cp b.wav spare; md5sum spare/* >all.md5; rm -r spare",
        "mkdir spare; cp b.wav spare; cd spare; md5sum * >all.md5; rm b.wav",
    ] {
        let dir = scratch();
        clips(dir.path());
        within(dir.path(), script).ok();
        reelfs!("verify", dir.path()).exits(1).says("1 missing");
    }
}

#[test]
fn what_is_no_list_is_a_warning_and_a_damaged_list_is_an_error() {
    let dir = scratch();
    clips(dir.path());
    within(dir.path(), "md5sum b.wav Clips/* >all.md5").ok();
    let of_frames = format!("#format: frame checksums\n0, 0, 0, 1, 100, {}\n", md5("frame"));
    for text in ["", "see the label\n", &of_frames, &format!("MD5={}\n", md5("decoded"))] {
        write(dir.path().join("b.wav.md5"), text);
        reelfs!("verify", dir.path()).ok().says("b.wav.md5: it is named as a checksum list");
    }
    for ruin in [&[0; 65][..], &[0xff; 65], &[b'a'; 20], &[b'a'; 32]] {
        let sidecar = write(dir.path().join("b.wav.sha256"), ruin);
        reelfs!("verify", dir.path()).exits(1).says("b.wav.sha256: it cannot be read");
        fs::remove_file(sidecar).unwrap();
    }
    let list = fs::read(dir.path().join("all.md5")).unwrap();
    // Cut anywhere in its second line, or zeroed from there.
    for len in 41..list.len() - 1 {
        write(dir.path().join("all.md5"), &list[..len]);
        reelfs!("verify", dir.path()).exits(1);
        open_rw(dir.path().join("all.md5")).set_len(list.len() as u64).unwrap();
        reelfs!("verify", dir.path()).exits(1);
    }
}

#[test]
fn object_with_a_sidecar_still_opens_and_the_sidecar_is_checked_too() {
    let dir = scratch();
    let (film, shelf) = (dir.path().join("film"), dir.path().join("shelf"));
    clips(&film);
    reelfs!("axf", "pack", film, shelf.join("film.axf")).ok();
    within(&shelf, "md5sum film.axf >film.axf.md5").ok();
    let mount = mount!(shelf);
    assert_eq!(names(mount.path("")), ["film", "film.axf.md5"]);
    assert_eq!(
        (snapshot(mount.path("film")), mount.verify("")),
        (snapshot(&film), "verified".into())
    );
    write(shelf.join("film.axf.md5"), md5("something else"));
    reelfs!("verify", shelf).exits(1).says("1 failed, 2 verified");
    reelfs!("verify"; children(&shelf)).exits(1).says("1 failed, 2 verified");
}

#[test]
fn volumes_with_a_list_each_are_still_joined_at_the_root() {
    let (dir, bytes) = (scratch(), noise(1, 9000));
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes)]);
    volumes.iter().for_each(|volume| drop(within(volume, "md5sum * >all.md5").ok()));
    assert_eq!(mount!(; &volumes).read("a.mxf"), bytes);
    reelfs!("verify", "--strict"; &volumes).ok();
    edit(volumes[1].join("VOLINDEX.xml"), "<Index>", "<Index >");
    reelfs!("verify"; &volumes).exits(1).says("vol2/VOLINDEX.xml");
}

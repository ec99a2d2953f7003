//! BagIt, with the Library of Congress's `bagit` as the judge.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::sample::{Index, subsequence};

use crate::support::*;
use crate::{mount, reelfs};

fn bagit(flags: &[&str], folder: &Path) -> Ran {
    run(python().args(["-m", "bagit", "--quiet"]).args(flags).arg(folder))
}

/// Turns a folder into a bag.
fn bag(folder: &Path) -> PathBuf {
    bagit(&["--md5", "--sha256", "--external-identifier", "reel 7"], folder).ok();
    folder.into()
}

/// A bag of version 1.0, with files at the first paths that are listed under the second.
fn by_hand(root: &Path, encoding: &str, files: &[(&str, &str)]) -> String {
    write(
        root.join("bagit.txt"),
        format!("BagIt-Version: 1.0\nTag-File-Character-Encoding: {encoding}\n"),
    );
    let line = |&(name, listed): &(&str, &str)| {
        write(root.join("data").join(name), name);
        format!("{}  data/{listed}\n", md5(name))
    };
    let manifest: String = files.iter().map(line).collect();
    write(root.join("manifest-md5.txt"), &manifest);
    manifest
}

const NAMES: [&str; 7] =
    ["a.mov", "Reel 1/é.wav", "100%.txt", "a%25b", "two\nlines", "empty", ".hidden"];

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn a_bag_with_one_fault_is_judged_as_bagit_judges_it(
        names in subsequence(&NAMES[..], 1..7), victim: Index, fault in 0..6,
    ) {
        let dir = scratch();
        for name in names {
            write(dir.path().join(name), name.replace("empty", ""));
        }
        let root = bag(dir.path());
        reelfs!("verify", "--strict", root).ok();
        let mut files: Vec<_> = snapshot(&root).into_keys().map(|it| root.join(it)).collect();
        files.retain(|it| it.is_file());
        let victim = victim.get(&files);
        match fault {
            0 => fs::remove_file(victim).unwrap(),
            1 if victim.metadata().unwrap().len() > 0 => flip(victim, 0),
            2 => drop(write(victim, "")),
            3 => drop(write(victim.with_file_name("stray"), "")),
            4 => fs::rename(victim, victim.with_file_name("moved")).unwrap(),
            _ => drop(write(victim, [fs::read(victim).unwrap(), b"x".into()].concat())),
        }
        let (ours, theirs) = (reelfs!("verify", root), bagit(&["--validate"], &root));
        // It does not mind an emptied tag manifest, which vouched for the others.
        let is_stricter = fault == 2 && victim.to_str().unwrap().contains("tagmanifest");
        let expected = i32::from(theirs.code != 0 || is_stricter);
        prop_assert_eq!(ours.code, expected, "{:?}\n{}{}{}", victim, ours.out, ours.err, theirs.err);
        prop_assert_eq!(mount!(root).verify("") == "verified", expected == 0);
    }
}

#[test]
fn bag_is_shown_as_stored_with_its_checksums_and_tags() {
    let dir = scratch();
    write(dir.path().join("a.mov"), "abc");
    let mount = mount!(bag(dir.path()).join("bagit.txt"));
    assert_eq!(snapshot(mount.path("")), snapshot(dir.path()));
    assert_eq!(attribute(mount.path("data/a.mov"), "user.checksum.md5").unwrap(), md5("abc"));
    assert_eq!(attribute(mount.path(""), "user.bagit.identifier").unwrap(), "reel 7");
    assert_eq!(mount.verify("bag-info.txt"), "verified");
}

#[test]
fn names_are_percent_decoded_once_and_read_in_the_declared_encoding() {
    let files = [
        ("50%", "50%25"),
        ("%0A", "%250A"),
        ("a\r\nb", "a%0d%0Ab"),
        ("a%20b", "a%20b"),
        ("ő", "ő"),
    ];
    for encoding in ["UTF-8", "UTF-16", "UTF-16BE", "ISO-8859-2"] {
        let dir = scratch();
        by_hand(dir.path(), encoding, &files);
        let script = format!(
            "cd $1; iconv -f UTF-8 -t {encoding} manifest-md5.txt >m; mv m manifest-md5.txt"
        );
        run(&mut shell(&script, &[&dir.path()])).ok();
        let ran = reelfs!("verify", "--strict", dir.path()).ok().says("5 verified");
        assert_eq!(ran.err, "");
    }
}

#[test]
fn every_manifest_must_list_every_file_from_version_1_on() {
    let dir = scratch();
    by_hand(dir.path(), "UTF-8", &[("a", "a"), ("b", "b")]);
    run(&mut shell("cd $1; sha1sum data/a >manifest-sha1.txt", &[&dir.path()])).ok();
    reelfs!("verify", dir.path()).exits(1).says("manifest-sha1.txt does not list data/b");
    edit(dir.path().join("bagit.txt"), "1.0", "0.97");
    reelfs!("verify", dir.path()).ok();
    write(dir.path().join("data/c"), "");
    reelfs!("verify", dir.path()).exits(1).says("incomplete: no manifest lists data/c");
}

#[test]
fn oxum_finds_a_file_that_was_lost_with_its_line() {
    let dir = scratch();
    by_hand(dir.path(), "UTF-8", &[("a", "a")]);
    write(dir.path().join("bag-info.txt"), "Payload-Oxum: 2.2\n");
    reelfs!("verify", dir.path()).exits(1).says("Payload-Oxum is 2.2");
}

#[test]
fn nothing_is_fetched_and_no_path_leaves_the_bag() {
    let (dir, server) = (scratch(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let root = dir.path().join("bag");
    let manifest = by_hand(&root, "UTF-8", &[("a", "a"), ("b", "b")]);
    fs::rename(root.join("data/b"), dir.path().join("b")).unwrap();
    write(root.join("manifest-md5.txt"), format!("{manifest}{}  ../b\n", md5("b")));
    let url = format!("http://{}/b", server.local_addr().unwrap());
    write(root.join("fetch.txt"), format!("{url} 1 data/b\n{url} - data/c d\n"));
    let states = reelfs!("verify", "--json", root).exits(1).says("never followed").states();
    assert_eq!(["data/b", "data/c d", "../b"].map(|path| &states[path]), ["missing"; 3]);
    server.set_nonblocking(true).unwrap();
    assert!(server.accept().is_err());
}

#[test]
fn packages_in_a_bag_still_open_and_the_bags_digests_are_checked_too() {
    let (dir, bytes) = (scratch(), noise(1, 9000));
    let (root, film) = (dir.path().join("bag"), write(dir.path().join("film/a.mov"), &bytes));
    dcp::volumes(&root, 2, &[("a.mxf", &bytes)]);
    reelfs!("axf", "pack", film.parent().unwrap(), root.join("film.axf")).ok();
    let before = snapshot(mount!(root).path(""));
    bag(&root);
    assert_eq!(snapshot(mount!(root).path("data")), before);
    reelfs!("verify", "--strict", root).ok();
    reelfs!("extract", root, dir.path().join("out")).ok().says("will not match the bag");
    // Only the bag vouches for a volume's map, and for the padding in an object.
    let map = root.join("data/vol2/ASSETMAP.xml");
    write(&map, fs::read_to_string(&map).unwrap().replacen("<Id>", "<Id >", 1));
    let object = fs::read(root.join("data/film.axf")).unwrap();
    let end = object.windows(64).position(|it| *it == bytes[bytes.len() - 64..]).unwrap() + 64;
    flip(root.join("data/film.axf"), end as u64 + 1);
    let mut states = reelfs!("verify", "--json", root).exits(1).states();
    states.retain(|_, state| state == "failed");
    assert_eq!(Vec::from_iter(states.keys()), ["data/film.axf", "vol2/ASSETMAP.xml"]);
    assert_eq!(mount!(root).verify(""), "failed");
}

//! Volumes, chunks, and the irregular packages that have broken other tools.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use proptest::prelude::*;

use crate::support::dcp::{packing_list, sha1_base64, uuid, write_indexes};
use crate::support::*;
use crate::{mount, reelfs};

const HUGE: &str = "8500000000000000000";

fn small(dir: &Path) -> PathBuf {
    dcp::dcp(dir.join("dcp"), &[("a.mxf", b"picture"), ("b.mxf", b"sound")])
}

/// Writes `bytes` at `base` in an asset that is otherwise zeros, cut at `cuts` over three volumes.
fn cut_up(dir: &Path, base: u64, bytes: &[u8], cuts: &[u64]) -> Vec<PathBuf> {
    let volumes: Vec<_> = (1..=3).map(|index| dir.join(format!("vol{index}"))).collect();
    let len = base + bytes.len() as u64;
    let mut edges = [&[0, len], cuts].concat();
    edges.sort();
    edges.dedup();
    let chunk = |(nth, pair): (usize, &[u64])| {
        let (path, volume) = (format!("a.mxf.{nth}"), (pair[0] % 3) as usize);
        let file = open_rw(write(volumes[volume].join(&path), ""));
        file.set_len(pair[1] - pair[0]).unwrap();
        let [from, to] = [pair[0], pair[1]].map(|edge| edge.saturating_sub(base) as usize);
        file.write_all_at(&bytes[from..to], base.saturating_sub(pair[0])).unwrap();
        (
            if edges.len() == 2 { path } else { format!("./{path}") },
            volume + 1,
            pair[0],
            pair[1] - pair[0],
        )
    };
    let chunks = edges.windows(2).enumerate().map(chunk).collect();
    write_indexes(&volumes, &packing_list(&[("a.mxf", len, sha1_base64(bytes))]), &[chunks]);
    volumes
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn random_reads_of_randomly_cut_files_give_the_plain_bytes(
        len in 2..3_000_000_usize,
        past_4_gib: bool,
        cuts in prop::collection::vec(any::<prop::sample::Index>(), 1..12),
        reads in prop::collection::vec((any::<prop::sample::Index>(), 1..1_500_000_usize), 12),
    ) {
        let (dir, bytes) = (scratch(), noise(len as u64, len));
        let base = if past_4_gib { (1 << 32) - len as u64 / 2 } else { 0 };
        let cuts: Vec<_> = cuts.iter().map(|cut| 1 + cut.index(len - 1)).collect();
        let volumes = cut_up(dir.path(), base, &bytes, &cuts.iter().map(|&cut| base + cut as u64).collect::<Vec<_>>());
        let mount = mount!(; volumes.iter().rev());
        prop_assert_eq!(mount.path("a.mxf").metadata()?.len(), base + len as u64);
        let across = cuts.iter().copied().chain([len / 2]).flat_map(|cut| [(cut - 1, 2), (cut.saturating_sub(70_000), 140_000)]);
        for (start, wanted) in across.chain(reads.iter().map(|(at, wanted)| (at.index(len), *wanted))) {
            let expected = &bytes[start..len.min(start + wanted)];
            prop_assert!(read_range(mount.path("a.mxf"), base + start as u64, expected.len())? == expected);
        }
        if !past_4_gib {
            prop_assert_eq!(mount.verify("a.mxf"), "verified");
        }
    }
}

#[test]
fn absent_volume_reads_as_eio_and_the_rest_stays_readable() {
    let (dir, bytes) = (scratch(), noise(1, 3_000_000));
    let volumes = dcp::volumes(dir.path(), 3, &[("a.mxf", &bytes)]);
    let mount = mount!(volumes[2], volumes[0]);
    let file = mount.path("a.mxf");
    assert_eq!(file.metadata().unwrap().len(), 3_000_000);
    assert_eio(fs::read(&file));
    // Right up to the gap, though it starts and ends inside a page.
    assert!(read_range(&file, 0, 1_000_000).unwrap() == bytes[..1_000_000]);
    assert!(read_range(&file, 2_000_000, 1_000_000).unwrap() == bytes[2_000_000..]);
    for offset in [1_000_000, 1_500_000, 1_999_999] {
        assert_eio(read_range(&file, offset, 1));
    }
    let copied = run(&mut shell("cat $1", &[&file])).exits(1);
    assert!(copied.bytes == bytes[..1_000_000]);
    // A mapping cannot show half a page, and must not make up the rest.
    let touch = "import mmap, sys\n\
                 with open(sys.argv[1]) as f: m = mmap.mmap(f.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ)\n\
                 print(m[0], flush=True); m[1000000]";
    run(python().args(["-c", touch]).arg(&file)).exits(-libc::SIGBUS).says(&bytes[0].to_string());
    assert_eq!([mount.verify("a.mxf"), mount.verify("")], ["missing"; 2]);
    assert_eq!(mount.get("", "reelfs.missing"), "a.mxf");
    assert!(
        mount.log().contains("a.mxf: bytes 1000000-1999999 are on volume 2, which was not given")
    );
    reelfs!("info", volumes[0], volumes[2]).exits(1).says("volume 2 of 3 was not given");
}

#[test]
fn short_chunk_does_not_shift_the_next() {
    let (dir, bytes) = (scratch(), noise(1, 200_000));
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes)]);
    open_rw(volumes[0].join("a.mxf.1")).set_len(50_000).unwrap();
    let mount = mount!(; volumes);
    assert!(read_range(mount.path("a.mxf"), 100_000, 100_000).unwrap() == bytes[100_000..]);
    assert_eio(read_range(mount.path("a.mxf"), 70_000, 1));
    assert_eq!(mount.verify("a.mxf"), "missing");
}

#[test]
fn two_different_volumes_with_one_index_are_refused() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]);
    let (twin, point) = (copy(&volumes[1], dir.path().join("twin")), dir.path().join("mnt"));
    let mount = mount!(twin; &volumes);
    assert!(mount.warnings.contains("both volume 2") && mount.read("a.mxf") == b"abcd");
    flip(twin.join("a.mxf.2"), 0);
    let _guard = Unmounter(point.clone());
    reelfs!("mount", volumes[0], volumes[1], twin, point).exits(2).says("and they differ");
}

#[test]
fn joined_asset_is_named_by_packing_list_else_stem_else_uuid() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]);
    let has = |name: &str| assert_eq!(mount!(; &volumes).read(name), b"abcd");
    edit(volumes[0].join("pkl.xml"), ">a.mxf<", ">original.mxf<");
    has("original.mxf");
    edit(volumes[0].join("pkl.xml"), "<OriginalFileName>original.mxf</OriginalFileName>", "");
    has("a.mxf");
    fs::rename(volumes[1].join("a.mxf.2"), volumes[1].join("other")).unwrap();
    volumes.iter().for_each(|volume| edit(volume.join("ASSETMAP.xml"), "a.mxf.2", "other"));
    has(&uuid(1)["urn:uuid:".len()..]);
}

#[test]
fn drive_is_mirrored_with_each_package_opened_in_place() {
    let dir = scratch();
    let drive = dir.path().join("drive");
    dcp::dcp(drive.join("OV"), &[("a.mxf", b"one")]);
    dcp::dcp(drive.join("OV/VF"), &[("a.mxf", b"two")]);
    dcp::volumes(drive.join("split"), 2, &[("a.mxf", b"three"), ("b.mxf", b"four")]);
    write(drive.join("notes.txt"), "hello");
    for name in ["._ASSETMAP.xml", "OV/._pkl.xml", "OV/._ASSETMAP.xml"] {
        write(drive.join(name), b"\0\x05\x16\x07\0\x02\0\0Mac OS X");
    }
    let mount = mount!(drive);
    assert_eq!(mount.warnings, "");
    for (path, state) in [
        ("OV/a.mxf", "verified"),
        ("OV/VF/a.mxf", "verified"),
        ("split/vol1/a.mxf", "verified"),
        ("notes.txt", "unlisted"),
    ] {
        assert_eq!(mount.verify(path), state, "{path}");
    }
    assert_eq!(mount.read("split/vol1/a.mxf"), b"three");
}

#[test]
fn several_sources_get_a_folder_each_and_a_clash_gets_a_number() {
    let dir = scratch();
    let mount = mount!(small(&dir.path().join("x")), small(&dir.path().join("y")));
    assert_eq!(names(&mount.root), ["dcp", "dcp (2)"]);
}

#[test]
fn absurd_size_or_cut_file_fails_unhashed_with_both_sizes() {
    for size in [HUGE, "6000000000"] {
        let dir = scratch();
        let package = small(dir.path());
        edit(package.join("pkl.xml"), "<Size>7<", &format!("<Size>{size}<"));
        edit(package.join("ASSETMAP.xml"), "<Length>7<", &format!("<Length>{size}<"));
        let mount = mount!(package);
        assert_eq!(
            (mount.read("a.mxf"), mount.verify("a.mxf")),
            (b"picture".into(), "failed".into())
        );
        let reason = mount.detail("a.mxf")["reason"].to_string();
        assert!(reason.contains(size) && reason.contains(" 7 "), "{reason}");
        assert_eq!(mount.bytes_hashed(), 0);
    }
}

#[test]
fn repeated_asset_is_one_file_hashed_once() {
    let dir = scratch();
    let package = small(dir.path());
    for index in ["pkl.xml", "ASSETMAP.xml"] {
        let text = fs::read_to_string(package.join(index)).unwrap();
        let line = text.lines().find(|line| line.contains("a.mxf")).unwrap();
        edit(package.join(index), line, &line.repeat(2));
    }
    let mount = mount!(package);
    assert!(mount.warnings.contains("twice"));
    assert_eq!((mount.verify(""), mount.bytes_hashed()), ("verified".into(), 12));
}

#[test]
fn every_spelling_of_a_path_finds_its_file() {
    for (on_disk, in_map, warns) in [
        ("a.mxf", "file://a.mxf", false),
        ("a.mxf", "file:///a.mxf", false),
        ("sub/a.mxf", "sub\\a.mxf", true),
        ("a b.mxf", "a%20b.mxf", false),
        ("a%20b.mxf", "a%20b.mxf", false),
        ("100%.mxf", "100%.mxf", false),
        ("e\u{301}.mxf", "\u{e9}.mxf", true),
        ("\u{e9}.mxf", "e\u{301}.mxf", true),
        ("SUB/A.MXF", "sub/a.mxf", true),
    ] {
        let dir = scratch();
        let package = dcp::dcp(dir.path(), &[(on_disk, b"abc")]);
        edit(package.join("ASSETMAP.xml"), &format!(">{on_disk}<"), &format!(">{in_map}<"));
        let mount = mount!(package);
        assert_eq!(mount.verify(on_disk), "verified", "{in_map}");
        assert_eq!(!mount.warnings.is_empty(), warns, "{in_map}: {}", mount.warnings);
    }
}

#[test]
fn exact_name_wins_and_an_ambiguous_one_is_missing() {
    let dir = scratch();
    let package = small(dir.path());
    write(package.join("A.MXF"), "picture");
    let states = reelfs!("verify", "--json", package).ok().states();
    assert_eq!([&states["a.mxf"], &states["A.MXF"]], ["verified", "unlisted"]);
    fs::rename(package.join("a.mxf"), package.join("A.mxf")).unwrap();
    assert_eq!(reelfs!("verify", "--json", package).exits(1).states()["a.mxf"], "missing");
}

#[test]
fn optional_parts_and_other_spellings_change_nothing() {
    let flag = "<PackingList>true</PackingList>";
    for (file, from, to) in [
        ("ASSETMAP.xml", flag, "<PackingList/>"),
        ("ASSETMAP.xml", flag, "<PackingList>false</PackingList>"),
        ("ASSETMAP.xml", flag, ""),
        ("ASSETMAP.xml", "<VolumeIndex>1</VolumeIndex><Offset>0</Offset>", ""),
        ("ASSETMAP.xml", "<Length>7</Length>", ""),
        ("ASSETMAP.xml", "urn:uuid:", ""),
        ("ASSETMAP.xml", "urn:uuid:", "URN:UUID:"),
        ("ASSETMAP.xml", "429-9/2007/AM", "unheard-of"),
        (
            "pkl.xml",
            "http://www.smpte-ra.org/schemas/429-8/2007/PKL",
            "http://www.w3.org/2000/09/xmldsig#",
        ),
    ] {
        let dir = scratch();
        let package = small(dir.path());
        edit(package.join(file), from, to);
        fs::remove_file(package.join("VOLINDEX.xml")).unwrap();
        fs::rename(package.join("ASSETMAP.xml"), package.join("ASSETMAP")).unwrap();
        reelfs!("verify", "--strict", package).ok().says("2 verified");
    }
}

#[test]
fn imf_hash_algorithm_is_used_and_an_unknown_one_is_uncheckable() {
    use base64::Engine;
    use sha2::Digest;
    let sha256 = base64::engine::general_purpose::STANDARD.encode(sha2::Sha256::digest(b"abc"));
    for (algorithm, state) in
        [("http://www.w3.org/2001/04/xmlenc#sha256", "verified"), ("urn:whirlpool", "uncheckable")]
    {
        let dir = scratch();
        let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
        edit(
            package.join("pkl.xml"),
            &format!("{}</Hash>", sha1_base64(b"abc")),
            &format!("{sha256}</Hash><HashAlgorithm Algorithm=\"{algorithm}\"/>"),
        );
        assert_eq!(mount!(package).verify("a.mxf"), state);
    }
}

#[test]
fn empty_path_or_empty_map_is_a_named_problem_and_the_rest_mounts() {
    let dir = scratch();
    let package = small(dir.path());
    edit(package.join("ASSETMAP.xml"), "<Path>a.mxf</Path>", "<Path/>");
    let mount = mount!(package);
    assert!(mount.get("", "reelfs.problems").contains("ASSETMAP.xml: asset urn:uuid:"));
    assert_eq!([mount.verify("b.mxf"), mount.verify("")], ["verified", "missing"]);

    write(package.join("ASSETMAP.xml"), "");
    let mount = mount!(package);
    assert!(mount.get("", "reelfs.problems").contains("ASSETMAP.xml"));
    assert_eq!((mount.read("b.mxf"), mount.verify("")), (b"sound".into(), "uncheckable".into()));
    reelfs!("verify", package).exits(1);
}

#[test]
fn gone_file_is_not_shown_and_a_stray_of_its_size_is_pointed_out() {
    let dir = scratch();
    let package = small(dir.path());
    fs::rename(package.join("a.mxf"), package.join("a-002.mxf")).unwrap();
    let mount = mount!(package);
    assert!(!mount.path("a.mxf").exists());
    assert_eq!([mount.status(""), mount.get("", "reelfs.missing")], ["missing", "a.mxf"]);
    assert!(mount.get("", "reelfs.problems").contains("a-002.mxf has its size"));
}

#[test]
fn split_keeps_assets_whole_if_they_fit_and_refuses_a_damaged_package() {
    let dir = scratch();
    let (big, out) = (noise(1, 60_000), dir.path().join("out"));
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", &big), ("b.mxf", &big)]);
    reelfs!("dcp", "split", package, out, "--volume-size", "100KB").ok();
    assert!(
        fs::read(out.join("vol1/a.mxf")).unwrap() == big
            && fs::read(out.join("vol2/b.mxf")).unwrap() == big
    );
    reelfs!("dcp", "split", package, out, "--volume-size", "100KB").exits(2).says("vol1 exists");

    flip(package.join("b.mxf"), 9);
    reelfs!("dcp", "split", package, dir.path().join("bad"), "--volume-size", "100KB")
        .exits(1)
        .says("b.mxf");
    assert!(names(dir.path().join("bad")).is_empty());
}

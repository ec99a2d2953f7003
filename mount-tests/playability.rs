//! Whether a DCP or IMF package will play: faults that leave its packing list's hashes right.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::mxf::build::{Member, TrackFile, playlist, uuid, volume};
use crate::support::dcp::sha1_base64;
use crate::support::*;
use crate::{mount, reelfs};

const OTHER_ID: &str = "urn:uuid:11111111-2222-4333-8444-555555555555";

/// The file whose name starts so, in either case.
pub fn one(folder: &Path, start: &str) -> PathBuf {
    let name = names(folder).into_iter().find(|it| it.to_lowercase().starts_with(start));
    folder.join(name.unwrap())
}

fn text(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}

/// The text of the first element of this name.
fn value<'a>(text: &'a str, name: &str) -> &'a str {
    text.split(&format!("<{name}>")).nth(1).unwrap().split('<').next().unwrap()
}

/// The entry in a map or packing list that has this text in it.
fn entry(list: &Path, having: &str) -> Option<String> {
    let text = text(list);
    let mut entries = text.split("<Asset>").skip(1).map(|it| it.split("</Asset>").next().unwrap());
    entries.find(|it| it.contains(having)).map(|it| format!("<Asset>{it}</Asset>"))
}

fn id_of(folder: &Path, start: &str) -> String {
    let name = one(folder, start).file_name().unwrap().to_str().unwrap().to_owned();
    value(&entry(&one(folder, "assetmap"), &format!(">{name}<")).unwrap(), "Id").into()
}

fn remove_entry(list: &Path, id: &str) {
    edit(list, &entry(list, id).unwrap(), "");
}

/// Brings the packing list's hashes and sizes, and the map's lengths, up to date.
fn rehash(folder: &Path) {
    let (map, list) = (one(folder, "assetmap"), one(folder, "pkl"));
    let set = |file: &Path, id: &str, name: &str, new: String| {
        if let Some(old) = entry(file, id) {
            edit(
                file,
                &old,
                &old.replace(&format!("<{name}>{}", value(&old, name)), &format!("<{name}>{new}")),
            );
        }
    };
    for _ in 0..2 {
        for asset in text(&map).split("<Asset>").skip(1) {
            let (id, bytes) =
                (value(asset, "Id"), fs::read(folder.join(value(asset, "Path"))).unwrap());
            set(&list, id, "Hash", sha1_base64(&bytes));
            set(&list, id, "Size", bytes.len().to_string());
            set(&map, id, "Length", bytes.len().to_string());
        }
    }
}

/// Changes a track file, and gives the playlist its new hash.
fn remake(folder: &Path, start: &str, change: impl FnOnce(&Path)) {
    let (file, hash) = (one(folder, start), |path: &Path| sha1_base64(&fs::read(path).unwrap()));
    let old = hash(&file);
    change(&file);
    write(one(folder, "cpl"), text(&one(folder, "cpl")).replace(&old, &hash(&file)));
}

fn swap(picture: &Path) {
    flip(picture, picture.metadata().unwrap().len() / 2);
}

fn clairmeta_flags(sound: &Path, faulty: &Path) -> bool {
    let script = "import sys, clairmeta\n\
        def errors(path):\n    \
            report = clairmeta.DCP(path).check()[1]\n    \
            return {e.full_name() for c in report.checks for e in c.errors if e.criticality == 'ERROR'}\n\
        print('flags', bool(errors(sys.argv[2]) - errors(sys.argv[1])))";
    run(python().args(["-c", script]).arg(sound).arg(faulty)).ok().out.contains("flags True")
}

/// The fault, the sample that it is made in, how, what we say, and whether ClairMeta 1.6.3 flags it.
/// That is without asdcplib, which Debian lacks, and with which it would look into track files.
type Row = (&'static str, &'static str, fn(&Path), &'static str, bool);

const TABLE: [Row; 13] = [
    (
        "asset swapped, signed list re-hashed",
        "interop-dom2",
        |it| swap(&one(it, "j2c")),
        "signature is invalid",
        true,
    ),
    (
        "the same, playlist re-hashed too",
        "interop-dom2",
        |it| remake(it, "j2c", swap),
        "signature is invalid",
        true,
    ),
    (
        "playlist edited after signing",
        "smpte-dom1",
        |it| edit(one(it, "cpl"), "<Issuer>", "<Issuer>x"),
        "changed after it was signed",
        true,
    ),
    (
        "playlist's hash differs",
        "smpte-3d",
        |it| swap(&one(it, "video")),
        "and playlist cpl_",
        false,
    ),
    (
        "asset that exists nowhere",
        "smpte-3d",
        |it| {
            let id = id_of(it, "audio");
            ["pkl", "assetmap"].iter().for_each(|list| remove_entry(&one(it, list), &id));
            fs::remove_file(one(it, "audio")).unwrap();
        },
        "reel 1 needs from another package: MainSound",
        false,
    ),
    (
        "track in no packing list",
        "smpte-3d",
        |it| remove_entry(&one(it, "pkl"), &id_of(it, "video")),
        "is in no packing list",
        false,
    ),
    (
        "playlist in no packing list",
        "smpte-3d",
        |it| remove_entry(&one(it, "pkl"), &id_of(it, "cpl")),
        "is in no packing list",
        true,
    ),
    (
        "playlist's Id differs",
        "smpte-3d",
        |it| edit(one(it, "cpl"), &id_of(it, "cpl"), OTHER_ID),
        OTHER_ID,
        true,
    ),
    (
        "packing list's Id differs",
        "smpte-3d",
        |it| edit(one(it, "pkl"), &id_of(it, "pkl"), OTHER_ID),
        OTHER_ID,
        false,
    ),
    (
        "track file's Id differs",
        "smpte-3d",
        |it| {
            let id = id_of(it, "audio");
            ["cpl", "pkl", "assetmap"].iter().for_each(|file| edit(one(it, file), &id, OTHER_ID));
        },
        "audio.mxf: it has the Id",
        false,
    ),
    (
        "playlist longer than its track",
        "smpte-3d",
        |it| edit(one(it, "cpl"), "Duration>24", "Duration>25"),
        "plays up to 25",
        false,
    ),
    (
        "track cut before hashing",
        "smpte-3d",
        |it| remake(it, "video", |it| open_rw(it).set_len(1000).unwrap()),
        "video.mxf: it is cut short",
        false,
    ),
    (
        "missing font",
        "interop-png-subs-flat",
        |it| {
            remake(it, "sub", |it| {
                edit(it, "</Language>", "</Language><LoadFont Id=\"a\" URI=\"arial.ttf\"/>")
            })
        },
        "arial.ttf, which the subtitles",
        true,
    ),
];

#[test]
fn all_thirteen_faults_are_flagged_and_clairmetas_results_stand_beside_ours() {
    let Some(data) = samples() else { return };
    let mut theirs = Vec::new();
    for (fault, sample, make, said, _) in TABLE {
        let (dir, sound) = (scratch(), data.join("dcp").join(sample));
        reelfs!("verify", "--complete", sound).ok();
        let faulty = copy(&sound, dir.path().join(sample));
        make(&faulty);
        rehash(&faulty);
        reelfs!("verify", "--complete", faulty).exits(1).says(said);
        let is_supplement = fault.ends_with("nowhere");
        reelfs!("verify", faulty).exits(i32::from(!is_supplement));
        assert_eq!(mount!(faulty).verify("") == "verified", is_supplement, "{fault}");
        theirs.push((fault, clairmeta_flags(&sound, &faulty)));
    }
    assert_eq!(theirs, TABLE.map(|row| (row.0, row.4)));
}

proptest! {
    #![proptest_config(seeded(80))]

    #[test]
    fn a_package_passes_just_if_its_tracks_are_whole_and_long_enough(
        frames in 1..12_u32, entry in 0..6_u64, duration in 1..10_u64, of_sound: bool,
        cut in prop::option::weighted(0.4, (0.0..1.0, 1..3000_usize, any::<bool>())),
    ) {
        let dir = scratch();
        let track = if of_sound { TrackFile::sound(1, frames) } else { TrackFile::picture(1, frames, 700) };
        let (mut asset, mut list) = (Member::asset("a.mxf", &track), playlist(2, "Film", &[&[(&track, entry, duration)]]));
        let old = sha1_base64(&asset.bytes);
        if let Some((place, len, is_to_the_end)) = cut {
            let start = (place * asset.bytes.len() as f64) as usize;
            let end = if is_to_the_end { usize::MAX } else { start + len };
            asset.bytes.drain(start..end.min(asset.bytes.len()));
        }
        list.bytes = String::from_utf8(list.bytes).unwrap().replace(&old, &sha1_base64(&asset.bytes)).into();
        volume(dir.path(), &[list, asset]);
        let plays = cut.is_none() && entry + duration <= frames.into();
        reelfs!("verify", dir.path()).exits(i32::from(!plays));
        reelfs!("info", dir.path()).exits(i32::from(!plays));
    }
}

#[test]
fn a_mount_looks_into_track_files_only_when_their_folder_is_checked() {
    let (dir, track) = (scratch(), TrackFile::picture(1, 5, 700));
    let list = playlist(2, "Film", &[&[(&track, 0, 5)]]);
    volume(dir.path(), &[list, Member::asset("a.mxf", &track)]);
    edit(dir.path().join("cpl.xml"), "Duration>5", "Duration>6");
    rehash(dir.path());
    let mount = mount!(dir.path());
    assert_eq!([mount.verify("a.mxf"), mount.verify("cpl.xml")], ["verified"; 2]);
    assert_eq!([mount.status(""), mount.get("", "reelfs.problems")], ["unverified", ""]);
    assert_eq!(mount.verify(""), "uncheckable");
    assert!(mount.get("", "reelfs.problems").contains("it has 5 edit units"));
    assert_eq!(mount.detail("a.mxf")["checksums"].as_array().unwrap().len(), 2);
    assert_eq!(
        mount.bytes_hashed(),
        ["a.mxf", "cpl.xml"].map(|it| mount.read(it).len() as u64).iter().sum::<u64>()
    );
}

#[test]
fn a_playlist_that_contradicts_itself_or_its_tracks_is_reported() {
    let Some(data) = samples() else { return };
    for (sample, from, to, status, said) in [
        ("smpte-3d", "<Duration>24", "<Duration>0", 1, "it plays nothing"),
        ("smpte-3d", "<IntrinsicDuration>24", "<IntrinsicDuration>10", 1, "past its own"),
        ("smpte-3d", "CompositionPlaylist", "CompositionPlayList", 1, "its root element"),
        ("smpte-3d", "<EditRate>24", "<EditRate>25", 0, "its edit rate is 24/1"),
        ("smpte-encrypted", "KeyId>", "Other>", 1, "is encrypted, and the"),
    ] {
        let dir = scratch();
        let package = copy(data.join("dcp").join(sample), dir.path().join(sample));
        edit(one(&package, "cpl"), from, to);
        rehash(&package);
        reelfs!("verify", package).exits(status).says(said);
    }
    let dir = scratch();
    let (picture, sound) = (TrackFile::picture(1, 5, 70), TrackFile::sound(2, 5));
    let list = playlist(3, "Film", &[&[(&picture, 0, 5), (&sound, 0, 4)]]);
    volume(dir.path(), &[list, Member::asset("p.mxf", &picture), Member::asset("s.mxf", &sound)]);
    reelfs!("verify", dir.path()).ok().says("reel 1 in cpl.xml differ in length");
    let bare = dcp::dcp(dir.path().join("bare"), &[("a.mxf", b"abc")]);
    reelfs!("verify", bare).ok().says("passed, but has no playlist");
}

#[test]
fn rot_in_a_playlist_fails_no_sound_track() {
    let (dir, track) = (scratch(), TrackFile::picture(1, 5, 700));
    let asset = Member::asset("a.mxf", &track);
    let hash = sha1_base64(&asset.bytes);
    volume(dir.path(), &[playlist(2, "Film", &[&[(&track, 0, 5)]]), asset]);
    edit(dir.path().join("cpl.xml"), &hash, &sha1_base64(b"rot"));
    let states = reelfs!("verify", "--json", dir.path()).exits(1).states();
    assert_eq!([&states["a.mxf"], &states["cpl.xml"]], ["verified", "failed"]);
}

fn compositions(ran: Ran) -> Vec<Value> {
    ran.json()
        .iter()
        .filter_map(|line| line["compositions"].as_array().cloned())
        .flatten()
        .collect()
}

#[test]
fn a_supplement_says_what_it_needs_and_fails_only_with_complete() {
    let dir = scratch();
    let (picture, sound) = (TrackFile::picture(1, 30, 70), TrackFile::sound(2, 30));
    let original = [playlist(3, "OV", &[&[(&picture, 0, 30)]]), Member::asset("p.mxf", &picture)];
    let reels: [&[_]; 2] = [&[(&sound, 0, 4)], &[(&picture, 4, 26), (&sound, 4, 26)]];
    let ov = volume(dir.path().join("ov"), &original);
    let vf =
        volume(dir.path().join("vf"), &[playlist(4, "VF", &reels), Member::asset("s.mxf", &sound)]);
    let [alone] = &compositions(reelfs!("info", "--json", vf).ok())[..] else { panic!() };
    let need = json!({"id": uuid(1), "reel": 2, "track": "MainPicture", "mapped": false});
    let expected = json!({
        "id": uuid(4), "title": "VF", "frames": 30, "edit_rate": "24/1", "length": "00:00:01:06",
        "encrypted": false, "complete": false, "signature": "unsigned", "signer": null, "needs": [need],
    });
    assert_eq!(*alone, expected);
    reelfs!("verify", vf).ok().says("passed, but needs another package");
    reelfs!("verify", "--complete", vf).exits(1);
    reelfs!("verify", "--complete", "--strict", vf, ov).ok();
    assert!(
        compositions(reelfs!("info", "--json", vf, ov)).iter().all(|it| it["complete"] == true)
    );

    flip(ov.join("p.mxf"), 3000);
    reelfs!("verify", vf, ov).exits(1).says("in vf: did not pass, for what it plays");
    reelfs!("verify", "--only", "vf", vf, ov).ok().says("in vf: passed, as far as it was checked");
    fs::remove_file(ov.join("p.mxf")).unwrap();
    reelfs!("verify", "--complete", "--only", "vf", vf, ov).exits(1).says("lacks 1 of its assets");

    // Another picture under the same Id is the supplement's trouble, and not the original's.
    let other = TrackFile::picture(1, 30, 71);
    volume(&ov, &[playlist(3, "OV", &[&[(&other, 0, 30)]]), Member::asset("p.mxf", &other)]);
    let mount = mount!(vf, ov);
    assert_eq!([mount.verify("ov"), mount.verify("vf")], ["verified", "uncheckable"]);
}

#[test]
fn versions_take_whole_copies_and_name_what_they_leave_out() {
    let (dir, track) = (scratch(), TrackFile::picture(1, 5, 700));
    let package = |name: &str, title: &str| {
        let assets = [
            playlist(2, title, &[&[(&track, 0, 5)]]),
            Member::asset("a.mxf", &track),
            Member::new(3, "notes.txt", "text/plain", "x"),
        ];
        volume(dir.path().join(name), &assets)
    };
    open_rw(package("a", "Film").join("a.mxf")).set_len(1000).unwrap();
    package("b", "Film");
    write(package("c", "Recut").join("readme"), "");
    let mount = mount!("--view", "versions", dir.path());
    assert_eq!(
        (names(mount.path("")), mount.verify("")),
        (vec!["Film".into(), "Recut".into()], "verified".into())
    );
    let problems = mount.get("", "reelfs.problems");
    for said in ["another playlist has its Id", "notes.txt is left out", "readme is left out"] {
        assert!(problems.contains(said), "{problems}");
    }
}

#[test]
fn a_version_keeps_a_signed_packing_list_or_says_that_it_does_not() {
    let Some(data) = samples() else { return };
    let (dir, signed) = (scratch(), data.join("dcp/smpte-encrypted"));
    reelfs!("extract", "--view", "versions", signed, dir.path()).ok();
    let version = dir.path().join("A Test DCP");
    assert_eq!(text(&one(&version, "pkl")), text(&one(&signed, "pkl")));
    reelfs!("verify", "--strict", "--complete", version).ok().says("signature valid");
    let packages = ["interop-ov", "interop-vf"].map(|name| data.join("dcp").join(name));
    reelfs!("ls", "--view", "versions"; packages).says("VF: its new packing list is not signed");

    let list = one(&version, "pkl");
    write(&list, format!("{}</PackingList>", text(&list).split("<Signer").next().unwrap()));
    reelfs!("verify", version).ok().says("is not signed, which a server may require");
}

#[test]
fn a_renamed_track_is_pointed_to_only_where_its_name_or_size_leaves_no_doubt() {
    let dir = scratch();
    let film = dcp::dcp(
        dir.path().join("Film"),
        &[("r1.mxf", b"one"), ("r10.mxf", b"two"), ("r3.mxf", b"six")],
    );
    for (from, to) in
        [("r1.mxf", "../r1-002.mxf"), ("r10.mxf", "r10 (1).mxf"), ("r3.mxf", "other.mxf")]
    {
        fs::rename(film.join(from), film.join(to)).unwrap();
    }
    let ran = reelfs!("verify", dir.path()).exits(1);
    let hints: Vec<_> = ran.err.lines().filter(|line| line.contains("renamed")).collect();
    let has = |missing: &str, stray: &str| {
        hints.iter().any(|it| it.contains(missing) && it.contains(stray))
    };
    assert!(
        hints.len() == 2 && has(" r1.mxf", "r1-002.mxf") && has(" r10.mxf", "r10 (1).mxf"),
        "{hints:?}"
    );
}

//! Playlists in the versions view, as packages that stand alone.

use std::path::PathBuf;

use super::build::{playlist, volume};
use super::*;
use crate::reelfs;

/// The VF plays the OV's picture and sound, and then the picture again with sound of its own.
fn ov_and_vf(folder: &Path, shipped: &TrackFile) -> [PathBuf; 2] {
    let (picture, [original, dub]) =
        (TrackFile::picture(1, 24, 50), [2, 3].map(|it| TrackFile::sound(it, 24)));
    let first = [(&picture, 0, 24), (&original, 0, 24)];
    let ov = [
        playlist(8, "OV", &[&[(shipped, 0, 24), first[1]]]),
        Member::asset("video.mxf", shipped),
        Member::asset("audio.mxf", &original),
    ];
    let vf = [
        playlist(9, "VF", &[&first, &[first[0], (&dub, 0, 24)]]),
        Member::asset("audio.mxf", &dub),
    ];
    [volume(folder.join("ov"), &ov), volume(folder.join("vf"), &vf)]
}

/// The names of the checks that ClairMeta ran, and of those that failed.
fn clairmeta(package: &Path) -> [Vec<String>; 2] {
    let script =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("mount-tests/tools/clairmeta_checks.py");
    let lines = run(python().arg(script).arg(package)).ok().json();
    let name = |line: &serde_json::Value| line["check"].as_str().unwrap().to_owned();
    let failed = lines.iter().filter(|line| line["errors"] != serde_json::json!([]));
    [lines.iter().map(name).collect(), failed.map(name).collect()]
}

#[test]
fn clairmeta_finds_nothing_missing_or_wrong_in_a_merged_vf() {
    let dir = scratch();
    let [ov, vf] = ov_and_vf(dir.path(), &TrackFile::picture(1, 24, 50));
    assert!(clairmeta(&vf)[1].contains(&"check_assets_cpl_missing_from_vf".into()));
    let mount = mount!("--view", "versions", ov, vf);
    let [ran, failed] = clairmeta(&mount.path("VF"));
    for check in [
        "check_assets_cpl_missing_from_vf",
        "check_assets_cpl_hash",
        "check_assets_pkl_hash",
        "check_assets_pkl_size",
        "check_assets_am_path",
        "check_am_xml",
        "check_pkl_xml",
        "check_dcp_foreign_files",
    ] {
        assert!(
            ran.contains(&check.into()) && !failed.contains(&check.into()),
            "{check}: {failed:?}"
        );
    }
}

#[test]
fn merged_vf_keeps_its_assets_claims_and_stands_alone() {
    let dir = scratch();
    let [ov, vf] = ov_and_vf(dir.path(), &TrackFile::picture(1, 24, 50));
    let mount = mount!("--view", "versions", vf, ov);
    assert_eq!(names(&mount.root), ["OV", "VF"]);
    assert_eq!(mount.verify("VF"), "verified");
    reelfs!("verify", "--strict", mount.path("VF")).ok().says("4 verified");
    let sound = [2, 3].map(|number| TrackFile::sound(number, 24).essence()).concat();
    assert!(wav_data(&essence(mount.path("VF")), "VF/audio1.wav") == sound);
    flip(ov.join("video.mxf"), 3000);
    assert_eq!(mount!("--view", "versions", vf, ov).verify("VF/video.mxf"), "failed");
}

#[test]
fn ov_with_another_file_under_the_same_id_fails_the_vf() {
    let dir = scratch();
    let mount = mount!("--view", "versions"; ov_and_vf(dir.path(), &TrackFile::picture(1, 24, 51)));
    assert_eq!(mount.verify("OV"), "verified");
    assert_eq!(mount.verify("VF/video.mxf"), "failed");
}

#[test]
fn vf_alone_names_the_assets_that_it_lacks() {
    let dir = scratch();
    let [_, vf] = ov_and_vf(dir.path(), &TrackFile::picture(1, 24, 50));
    let mount = mount!("--view", "versions", vf);
    assert_eq!(
        mount.get("VF", "reelfs.missing").lines().collect::<Vec<_>>(),
        [1, 2].map(build::uuid)
    );
    assert_eq!(mount.verify("VF/audio.mxf"), "verified");
    assert_eq!(mount.verify("VF"), "missing");
}

#[test]
fn missing_playlist_does_not_just_vanish() {
    let dir = scratch();
    let [ov, vf] = ov_and_vf(dir.path(), &TrackFile::picture(1, 24, 50));
    std::fs::remove_file(vf.join("cpl.xml")).unwrap();
    reelfs!("verify", "--view", "versions", ov, vf).exits(1).says("cpl.xml: it may be a playlist");
}

#[test]
fn title_that_is_no_file_name_gets_a_stand_in() {
    let (dir, picture) = (scratch(), TrackFile::picture(1, 1, 50));
    let list = |number| Member {
        path: format!("{number}.xml"),
        ..playlist(number, "../A &amp; B", &[&[(&picture, 0, 1)]])
    };
    let mount =
        mount!("--view", "versions", volume(dir.path(), &[list(8), list(9), asset(&picture)]));
    assert_eq!(children(&mount.root).len(), 2);
    for package in children(&mount.root) {
        assert_eq!(mount.get(&package, "dcp.title"), "../A & B");
        reelfs!("verify", package).ok();
    }
}

#[test]
fn subtitles_bring_their_fonts_and_images_and_name_any_that_are_lacking() {
    let (dir, stand_in) =
        (scratch(), TrackFile::new(1, build::Coding::TimedText(Vec::new()), vec![vec![0]]));
    let text = "<DCSubtitle><LoadFont URI='../font.ttf'/><Font><Subtitle><Image>\n1.png\n</Image>\
                </Subtitle><Subtitle><Image>2.png</Image></Subtitle></Font></DCSubtitle>";
    let assets = [
        playlist(9, "Film", &[&[(&stand_in, 0, 1)]]),
        Member::new(1, "reel1/text.xml", "text/xml;asdcpKind=Subtitle", text),
        Member::new(2, "font.ttf", "application/ttf", "font"),
        Member::new(3, "reel1/1.png", "image/png", "image"),
        Member::new(4, "reel1/unused.png", "image/png", "other"),
    ];
    let mount = mount!("--view", "versions", volume(dir.path(), &assets));
    assert_eq!(names(mount.path("Film/reel1")), ["1.png", "text.xml"]);
    assert_eq!(mount.verify("Film/font.ttf"), "verified");
    assert!(mount.get("Film", "reelfs.problems").contains("whose 2.png is no asset"));
}

//! AS-02 bundles of kinds that no public sample has.

use std::fs;

use super::build::Segment::Clip;
use super::build::{Kind, bundle, version_file};
use super::*;
use crate::reelfs;

fn whole(file: &TrackFile) -> Track {
    Track::new(file.kind(), file.rate, &[Clip(file.number, 0, file.duration())])
}

/// A component whose essence is the string that the catalogues of CRCs give check values for.
fn checked(number: u32, kind: &'static str, value: &str) -> Member {
    let file =
        TrackFile { frames: vec![b"1234".into(), b"56789".into()], ..TrackFile::sound(number, 0) };
    Member { mic: (kind, "essence_only", value.into()), ..component(&file) }
}

#[test]
fn crc_mics_verify_and_zlibs_crc_is_pointed_out() {
    let cases = [
        ("crc32", "E3069283", "verified"),
        ("crc32", "cbf43926", "failed"),
        ("crc16", "29b1", "verified"),
        ("crc16", "31c3", "verified"),
        ("crc16", "29b2", "failed"),
        ("crc99", "00", "uncheckable"),
        ("md5", "not hex", "uncheckable"),
    ];
    let members: Vec<_> =
        (1..).zip(cases).map(|(nth, (kind, value, _))| checked(nth, kind, value)).collect();
    let dir = scratch();
    let mount = mount!(bundle(dir.path(), &members));
    for (member, case) in members.iter().zip(cases) {
        assert_eq!(mount.verify(&member.path), case.2, "{case:?}");
    }
    assert!(mount.get("media/2.mxf", "reelfs.detail").contains("zlib"));
    assert!(
        listed(mount.path("media/1.mxf")).iter().all(|name| !name.starts_with("user.checksum"))
    );
}

#[test]
fn hmac_mic_needs_the_right_key() {
    // The second test case of RFC 2202.
    let frames = vec![b"what do ya want ".into(), b"for nothing?".into()];
    let mic = ("hmac-sha1", "essence_only", "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79".into());
    let (dir, file) = (scratch(), TrackFile { frames, ..TrackFile::sound(1, 0) });
    let bundle = bundle(dir.path().join("bundle"), &[Member { mic, ..component(&file) }]);
    for (key, state) in [("Jefe", "verified"), ("Jeff", "failed")] {
        let key = write(dir.path().join("key"), key);
        assert_eq!(mount!("--hmac-key", key, bundle).verify("media/1.mxf"), state);
    }
    let mount = mount!(bundle);
    assert_eq!(mount.verify("media/1.mxf"), "uncheckable");
    assert!(mount.get("media/1.mxf", "reelfs.detail").contains("--hmac-key"));
}

#[test]
fn no_role_excuses_a_file_from_its_mic() {
    let dir = scratch();
    let members = ["folder", "manifest", "qc"]
        .map(|role| Member::new(1, &format!("extra/{role}"), role, "abc"));
    bundle(dir.path(), &members);
    members.iter().for_each(|member| flip(dir.path().join(&member.path), 0));
    let mount = mount!(dir.path());
    members.iter().for_each(|member| assert_eq!(mount.verify(&member.path), "failed"));
    assert_eq!(mount.get("extra/qc", "as02.role"), "qc");
}

#[test]
fn shared_component_is_in_each_versions_bundle() {
    let (dir, picture) = (scratch(), TrackFile::picture(1, 4, 50));
    let [english, french] = [2, 3].map(|number| TrackFile::sound_clip(number, 8000));
    let dub = |number, name, sound| {
        version(number, name, &[whole(&picture), whole(sound)], &[&picture, sound])
    };
    let members = [
        dub(8, "en", &english),
        dub(9, "fr", &french),
        component(&picture),
        component(&english),
        component(&french),
    ];
    let mount = mount!("--view", "versions", bundle(dir.path(), &members));
    assert_eq!(names(mount.path("en")), ["en.mxf", "manifest.xml", "media", "shim.xml"]);
    assert_eq!(names(mount.path("en/media")), ["1.mxf", "2.mxf"]);
    assert_eq!(names(mount.path("fr/media")), ["1.mxf", "3.mxf"]);
    assert_eq!(mount.verify(""), "verified");
    reelfs!("verify", "--strict", mount.path("fr")).ok().says("4 verified");
    assert_ne!(mount.get("en", "as02.id"), mount.get("fr", "as02.id"));
}

#[test]
fn stale_or_swapped_locators_give_way_to_the_umid() {
    let (dir, [one, two, three]) =
        (scratch(), [1, 2, 3].map(|number| TrackFile::sound_clip(number, 99)));
    let locators = [("media/2.mxf", &one), ("media/1.mxf", &two), ("file:///D:/old/x.mxf", &three)];
    let file = version_file(9, &[&one, &two, &three].map(whole), &locators);
    let members = [
        Member::new(9, "v.mxf", "version", file),
        component(&one),
        component(&two),
        component(&three),
    ];
    let mount = essence(bundle(dir.path(), &members));
    for file in [one, two, three] {
        assert!(wav_data(&mount, &format!("v/audio{}.wav", file.number)) == file.essence());
    }
    reelfs!("info", dir.path()).says("v.mxf has a locator that does not lead to its component");
}

#[test]
fn locators_may_be_escaped_or_literal() {
    let (dir, [one, two]) = (scratch(), [1, 2].map(|number| TrackFile::sound_clip(number, 99)));
    let file = version_file(
        9,
        &[whole(&one), whole(&two)],
        &[("other/%C3%A9%201.mxf\0", &one), ("other/50%25.mxf", &two)],
    );
    let members =
        [Member::component("other/é 1.mxf", &one), Member::component("other/50%25.mxf", &two)];
    write(bundle(dir.path(), &members).join("v.mxf"), file);
    let mount = essence(dir.path());
    assert!(wav_data(&mount, "v/audio1.wav") == one.essence());
    assert!(wav_data(&mount, "v/audio2.wav") == two.essence());
}

#[test]
fn no_locator_or_manifest_path_leaves_the_bundle() {
    let (dir, outside) = (scratch(), TrackFile::sound_clip(1, 99));
    let path = outside.write(dir.path().join("outside.mxf"));
    let absolute = path.to_str().unwrap();
    for way in [
        "../outside.mxf",
        "media/../../outside.mxf",
        absolute,
        &format!("file://{absolute}"),
        "media/link.mxf",
    ] {
        let root = dir.path().join("bundle");
        let file = Member::new(
            9,
            "v.mxf",
            "version",
            version_file(9, &[whole(&outside)], &[(way, &outside)]),
        );
        bundle(&root, &[file, component(&outside)]);
        edit(root.join("manifest.xml"), "media/1.mxf", way);
        fs::remove_file(root.join("media/1.mxf")).unwrap();
        std::os::unix::fs::symlink(&path, root.join("media/link.mxf")).unwrap();
        assert_eq!(mount!(root).verify(""), "missing", "{way}");
        assert!(!essence(&root).path("v").exists(), "{way}");
        let versions = mount!("--view", "versions", root);
        assert_eq!((names(versions.path("v/media")).len(), &*versions.verify("v")), (0, "missing"));
        fs::remove_dir_all(root).unwrap();
    }
}

#[test]
fn legacy_bundles_that_share_a_media_dir_are_each_a_proper_bundle() {
    let (dir, files) = (scratch(), [1, 2].map(|number| TrackFile::sound_clip(number, 99)));
    for (name, file) in ["news", "sport"].into_iter().zip(&files) {
        let locator = format!("media.dir/{name}_a0.mxf");
        file.write(dir.path().join(&locator));
        write(
            dir.path().join(format!("{name}.mxf")),
            version_file(file.number + 10, &[whole(file)], &[(&locator, file)]),
        );
    }
    for view in ["files", "versions"] {
        let mount = mount!("--view", view, dir.path());
        assert_eq!(names(&mount.root), ["news", "sport"]);
        assert_eq!(
            names(mount.path("news")),
            ["manifest.xml", "media", "media.dir", "news.mxf", "shim.xml"]
        );
        assert_eq!(names(mount.path("sport/media")), ["sport_a0.mxf"]);
        assert!(mount.read("sport/media.dir/sport_a0.mxf") == files[1].bytes());
    }
    assert!(wav_data(&essence(dir.path()), "news/audio1.wav") == files[0].essence());
}

#[test]
fn info_gives_versions_unreferenced_components_and_breaches() {
    let (dir, picture) = (scratch(), TrackFile::picture(1, 9, 50));
    let spare = TrackFile { run_in: 8, index: build::Index::None, ..TrackFile::sound(2, 1) };
    let members = [
        version(
            8,
            "parts",
            &[Track::new(Kind::Picture, (24, 1), &[Clip(1, 0, 9), Clip(1, 0, 9)])],
            &[&picture],
        ),
        version(9, "edit", &[Track::new(Kind::Picture, (24, 1), &[Clip(1, 3, 2)])], &[&picture]),
        Member { number: 77, ..component(&picture) },
        component(&spare),
    ];
    write(bundle(dir.path(), &members).join("stray.txt"), "");
    reelfs!("info", dir.path())
        .says("parts.mxf: OP2b, timecode 10:00:00:00")
        .says("parts.mxf picture 1: duration 18 at 24/1, from media/1.mxf\n")
        .says("edit.mxf: OP3b")
        .says("unreferenced component: media/2.mxf")
        .says(&format!("media/1.mxf has the FileID {}, which is not its UMID", build::uuid(77)))
        .says("media/2.mxf has run-in")
        .says("media/2.mxf has no index table")
        .says("media/2.mxf has PCM sound that is not clip-wrapped")
        .says("stray.txt is not in the manifest");
}

#[test]
fn manifest_as_other_writers_spell_it_gives_the_same_states() {
    let (dir, file) = (scratch(), TrackFile::sound_clip(0xabc, 99));
    let manifest =
        bundle(dir.path(), &[version(9, "v", &[whole(&file)], &[&file]), component(&file)])
            .join("manifest.xml");
    let id = build::uuid(0xabc);
    edit(&manifest, &id, &format!("\r\n  {}\r\n", id.to_uppercase()));
    edit(&manifest, "media/2748.mxf", "<![CDATA[.\\media\\2748.mxf]]>");
    edit(&manifest, "UTF-8", "UTF-16");
    let text = format!("\u{feff}{}", fs::read_to_string(&manifest).unwrap());
    write(&manifest, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let mount = mount!(dir.path());
    assert_eq!(mount.verify("media/2748.mxf"), "verified");
    assert_eq!(mount.get("media/2748.mxf", "as02.id"), id);
    assert_eq!(mount.get("", "as02.shim"), "Sample");
    assert!(!reelfs!("info", dir.path()).ok().err.contains("breach"));
}

//! Files that other programs wrote, against values that other programs found.

use std::path::PathBuf;

use super::*;
use crate::reelfs;

fn bundles(data: &Path) -> Vec<PathBuf> {
    let all = children(data.join("as02")).into_iter();
    let bundles: Vec<_> = all.filter(|it| it.join("manifest.xml").exists()).collect();
    assert_eq!(bundles.len(), 6);
    bundles
}

#[test]
fn every_bundle_mounts_byte_for_byte_and_every_mic_verifies() {
    let Some(data) = samples() else { return };
    for bundle in bundles(&data) {
        let (mount, stored) = (mount!(bundle), snapshot(&bundle));
        assert_eq!(snapshot(&mount.root), stored);
        let expected = if bundle.ends_with("trimmed_nomic") { "uncheckable" } else { "verified" };
        for (path, found) in stored.iter().filter(|(path, _)| *path != "manifest.xml") {
            assert!(*found == Found::Folder || mount.verify(path) == expected, "{path}");
        }
        assert_eq!(reelfs!("info", bundle).says("version:").err, "");
    }
}

#[test]
fn one_flipped_essence_byte_fails_in_either_scope() {
    let Some(data) = samples() else { return };
    for name in ["mpeg2_2pcm", "dv_pcm_micfile"] {
        let (dir, video) = (scratch(), format!("media/{name}_v0.mxf"));
        let bundle = copy(data.join("as02").join(name), dir.path().join(name));
        flip(bundle.join(&video), 163_000);
        let mount = mount!(bundle);
        assert_eq!(mount.verify(&video), "failed");
        assert_eq!(mount.verify(format!("media/{name}_a0.mxf")), "verified");
        assert_eq!(mount.verify(""), "failed");
    }
}

#[test]
fn mxf_digest_is_the_reference_value_by_command_and_by_attribute() {
    let Some(data) = samples().map(|it| it.join("as02")) else { return };
    let (mount, rows) = (mount!(data), table(data.join("MXF-DIGEST.tsv")));
    let ran =
        reelfs!("hash", "-a", "mxf-digest"; rows.iter().map(|it| data.join(&it["path"]))).ok();
    assert_eq!(ran.out.lines().count(), rows.len());
    for (row, line) in rows.iter().zip(ran.out.lines()) {
        assert_eq!(line.split(' ').next().unwrap(), row["urn"]);
        assert_eq!(mount.get(&row["path"], "reelfs.hash.mxf-digest"), row["urn"]);
    }
}

#[test]
fn essence_and_frames_are_what_went_into_the_files() {
    let Some(data) = samples().map(|it| it.join("as02")) else { return };
    let mount = essence(&data);
    for row in table(data.join("ESSENCE-MD5.tsv")) {
        let folder = row["path"].strip_suffix(".mxf").unwrap();
        let bytes = match &*names(mount.path(folder))[0] {
            "audio.wav" => wav_data(&mount, &format!("{folder}/audio.wav")),
            "000000.j2c" => frames(&mount, folder).concat(),
            stream => mount.read(format!("{folder}/{stream}")),
        };
        assert_eq!(md5(bytes), row["essence_md5"], "{folder}");
    }
    let mut rows = table(data.join("FRAMES.tsv"));
    rows.retain(|row| row["path"].contains("j2k"));
    assert_eq!(rows.len(), 30);
    for row in rows {
        let folder = row["path"].strip_suffix(".mxf").unwrap();
        let path = frame(folder, row["stored_index"].parse().unwrap());
        assert_eq!(md5(mount.read(&path)), row["value_md5"], "{path}");
    }
}

#[test]
fn trimmed_version_has_its_exact_samples_and_pictures() {
    let Some(data) = samples() else { return };
    let bundle = data.join("as02/trimmed_nomic");
    let (mount, video) = (essence(&bundle), "trimmed_nomic/video.m2v");
    assert_eq!(
        md5(wav_data(&mount, "trimmed_nomic/audio1.wav")),
        "91d41dbea4cc627d8b17a5c55edb2967"
    );
    assert_eq!(md5(mount.read(video)), "dad0a9d2abfe5bea668a9d03e8b9f116");
    assert_eq!(mount.get(video, "mxf.lead_in"), "3");
    assert_eq!(
        decoded(mount.path(video))[3..23],
        decoded(bundle.join("media/trimmed_nomic_v0.mxf"))[3..23]
    );
}

#[test]
fn attributes_give_rate_size_channels_and_timecode() {
    let Some(data) = samples() else { return };
    let name = "Café été 100% #1";
    let mount = essence(data.join("as02").join(name));
    let get = |file: &str, key: &str| mount.get(format!("{name}/{file}"), &format!("mxf.{key}"));
    let picture =
        ["edit_rate", "width", "height", "frames", "timecode"].map(|it| get("video.m2v", it));
    assert_eq!(picture, ["30000/1001", "1920", "1080", "31", "00:59:59;28"]);
    let sound = ["channels", "sample_rate", "bits", "samples"].map(|it| get("audio2.wav", it));
    assert_eq!(sound, ["6", "48000", "16", "49650"]);
}

#[test]
fn interleaved_file_gives_each_track_as_ffmpeg_decodes_it() {
    let Some(data) = samples() else { return };
    let file = data.join("as02/_loose/ffmpeg_op1a_interleaved.mxf");
    let mount = essence(&file);
    assert_eq!(decoded(mount.path("ffmpeg_op1a_interleaved/video.m2v")), decoded(&file));
    assert_eq!(heard(mount.path("ffmpeg_op1a_interleaved/audio.wav")), heard(&file));
}

/// The codestreams that FFmpeg finds in a picture file, end to end.
fn extracted(file: impl AsRef<Path>) -> Vec<u8> {
    let output = ["-c", "copy", "-f", "rawvideo", "-"];
    run!("ffmpeg", "-v", "error", "-i", file.as_ref(); output).ok().bytes
}

/// Compares each track's folder with its MXF file in `files`, and the playlist's with those.
fn assert_decodes_alike(view: &Mount, files: &Path) {
    let stem = |file: &PathBuf| file.file_stem().unwrap().to_str().unwrap().to_owned();
    let mut tracks = children(files);
    tracks.retain(|it| it.extension() == Some("mxf".as_ref()) && it.metadata().unwrap().len() > 0);
    let mut folders = names(&view.root);
    folders.retain(|name| tracks.iter().all(|file| stem(file) != *name));
    let ([playlist], 2) = (&folders[..], tracks.len()) else { panic!("{folders:?} {tracks:?}") };
    for file in &tracks {
        let (folder, sound) = (stem(file), format!("{}/audio.wav", stem(file)));
        if view.path(&sound).exists() {
            assert_eq!(heard(view.path(&sound)), heard(file), "{sound}");
            assert!(wav_data(view, &format!("{playlist}/audio1.wav")) == wav_data(view, &sound));
        } else {
            // Decoding at full size is slow, and the comparison of the codestreams covers the rest.
            let pictures = decoded_halved(file, 3);
            assert!(!pictures.is_empty());
            assert_eq!(
                decoded_halved(view.path(&folder).join("%06d.j2c"), 3),
                pictures,
                "{folder}"
            );
            assert!(frames(view, &folder).concat() == extracted(file), "{folder}");
            assert!(frames(view, playlist) == frames(view, &folder));
        }
    }
}

#[test]
fn ffmpeg_decodes_the_view_as_it_does_the_packages() {
    let Some(data) = samples() else { return };
    for name in
        ["smpte-libdcp", "smpte-dom1", "interop-dom2", "interop-extra-asset", "imf-amberfin"]
    {
        let package = data.join("dcp").join(name);
        assert_decodes_alike(&essence(&package), &package);
    }
}

#[test]
fn split_packages_give_the_essence_of_their_originals() {
    let Some(data) = samples() else { return };
    for (split, original) in [
        ("smpte-3-volumes-chunked", "smpte-libdcp"),
        ("as-the-standards-sample", "smpte-dom1"),
        ("interop-2-volumes-whole-files", "interop-dom2"),
        ("imf-2-volumes-all-chunked", "imf-amberfin"),
    ] {
        let view = mount!("--view", "essence"; children(data.join("dcp-volumes").join(split)));
        assert_eq!(snapshot(&view.root), snapshot(&essence(data.join("dcp").join(original)).root));
    }
}

/// FFmpeg cannot decode every JPEG 2000 profile, but it does extract the codestreams.
#[test]
fn stereoscopic_and_high_throughput_frames_are_those_that_ffmpeg_extracts() {
    let Some(data) = samples().map(|it| it.join("dcp")) else { return };
    let mount = essence(data.join("smpte-3d"));
    for folder in ["video", "A Test DCP"] {
        let [left, right] = ["left", "right"].map(|eye| frames(&mount, &format!("{folder}/{eye}")));
        assert_eq!((left.len(), right.len()), (24, 24));
        let pairs: Vec<_> = left.into_iter().zip(right).flat_map(<[_; 2]>::from).collect();
        assert!(pairs.concat() == extracted(data.join("smpte-3d/video.mxf")));
    }
    let package = data.join("imf-resolve-htj2k");
    let [sound, picture] = ["AUDIO", "VIDEO"].map(|kind| {
        package.join(names(&package).iter().find(|name| name.starts_with(kind)).unwrap())
    });
    let mount = essence(&package);
    assert!(frames(&mount, "Untitled Project").concat() == extracted(picture));
    assert_eq!(heard(mount.path("Untitled Project/audio1.wav")), heard(sound));
}

#[test]
fn encrypted_essence_is_left_out_and_named() {
    let Some(data) = samples() else { return };
    let said =
        crate::reelfs!("ls", "--view=essence", data.join("dcp/smpte-encrypted")).exits(2).err;
    assert!(said.contains("video.mxf: its picture track 2 (JPEG 2000) is encrypted"), "{said}");
}

#[test]
fn imf_timed_text_gives_its_document_and_images() {
    let Some(data) = samples() else { return };
    let mount = essence(data.join("dcp/imf-missing-entries/Image-IMP1_01_tt.mxf"));
    let document = String::from_utf8(mount.read("Image-IMP1_01_tt/text.xml")).unwrap();
    let images = children(mount.path("Image-IMP1_01_tt"));
    assert_eq!(images.len(), 5);
    for image in &images[..4] {
        assert_eq!(read_range(image, 0, 4).unwrap(), b"\x89PNG");
    }
    assert!(document.trim_end().ends_with("tt>"), "{document}");
}

#[test]
fn vf_with_its_ov_holds_what_the_ov_has_and_names_the_rest() {
    let Some(data) = samples().map(|it| it.join("dcp")) else { return };
    let mount = mount!("--view", "versions", data.join("interop-ov"), data.join("interop-vf"));
    let vf = names(&mount.root).into_iter().find(|name| name.ends_with("_VF")).unwrap();
    let tracks: Vec<_> =
        names(mount.path(&vf)).into_iter().filter(|it| it.ends_with(".mxf")).collect();
    let reels: Vec<_> = tracks.iter().map(|name| name.rsplit("IOP_").next().unwrap()).collect();
    let mut expected: Vec<_> = (1..=5).map(|reel| format!("OV_audio_0{reel}.mxf")).collect();
    expected.push("VF_audio_06.mxf".into());
    assert_eq!(reels, expected);
    tracks.iter().for_each(|name| assert_eq!(mount.verify(format!("{vf}/{name}")), "verified"));
    let missing = mount.get(&vf, "reelfs.missing");
    let lacking: Vec<_> = missing.lines().map(|name| name.rsplit("IOP_").next().unwrap()).collect();
    assert_eq!(lacking, (1..=6).map(|reel| format!("OV_0{reel}.mxf")).collect::<Vec<_>>());
    assert_eq!(mount.verify(&vf), "missing");
}

#[test]
fn version_of_an_interop_package_keeps_its_subtitle_images() {
    let Some(data) = samples() else { return };
    let package = data.join("dcp/interop-subs-subfolders");
    let mount = mount!("--view", "versions", package);
    let in_subfolders = |root: &Path| {
        snapshot(root).into_iter().filter(|it| it.0.contains('/')).collect::<Vec<_>>()
    };
    assert!(in_subfolders(&package).len() > 6);
    assert_eq!(in_subfolders(&children(&mount.root)[0]), in_subfolders(&package));
}

#[test]
fn each_version_of_a_bundle_is_a_simple_bundle_that_verifies() {
    let Some(data) = samples() else { return };
    let mount = mount!("--view", "versions", data.join("as02/two_versions"));
    assert_eq!(names(&mount.root), ["short_fr", "two_versions"]);
    for name in names(&mount.root) {
        assert_eq!(
            names(mount.path(&name).join("media")),
            ["a0", "v0"].map(|it| format!("{name}_{it}.mxf"))
        );
        reelfs!("verify", "--strict", mount.path(&name)).ok().says("4 verified");
        assert_eq!(reelfs!("info", mount.path(&name)).ok().err, "");
    }
}

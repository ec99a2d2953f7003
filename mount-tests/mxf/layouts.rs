//! The ways in which a sound file can be laid out, and how much of it is read.

use super::build::{Coding, Index, pattern};
use super::*;
use crate::reelfs;

/// More than is read key by key.
fn long_picture() -> TrackFile {
    TrackFile::picture(1, 2000, 9000)
}

#[test]
fn every_layout_gives_the_same_media() {
    type Change = fn(&mut TrackFile);
    let layouts: [(&str, Change); 10] = [
        ("plain", |_| {}),
        ("no_rip", |it| it.has_random_index = false),
        ("no_index", |it| it.index = Index::None),
        ("run_in", |it| it.run_in = 65_535),
        ("footer", |it| it.closes_in_footer = true),
        ("bare", |it| {
            (it.closes_in_footer, it.has_random_index, it.index) = (true, false, Index::None)
        }),
        ("partitions", |it| (it.frames_in_a_partition, it.has_random_index) = (7, false)),
        ("fill", |it| (it.padded, it.index) = (vec![0, 131, 299], Index::Variable)),
        ("lengths", |it| (it.long_lengths, it.index) = (vec![101], Index::Variable)),
        ("wrong_index", |it| (it.padded, it.index) = (vec![5], Index::Constant)),
    ];
    let (dir, picture, sound) =
        (scratch(), TrackFile::picture(1, 300, 50), TrackFile::sound(2, 300));
    for (name, change) in layouts {
        for mut file in [picture.clone(), sound.clone()] {
            change(&mut file);
            file.write(dir.path().join(format!("{name}/{}.mxf", file.number)));
        }
    }
    let mount = essence(dir.path());
    assert_eq!(mount.warnings, "");
    for (name, _) in layouts {
        assert!(frames(&mount, &format!("{name}/1")) == picture.frames, "{name}");
        assert!(wav_data(&mount, &format!("{name}/2/audio.wav")) == sound.essence(), "{name}");
    }
}

#[test]
fn clip_wrapped_pictures_are_split_by_the_index() {
    let (dir, file) =
        (scratch(), TrackFile { is_clip_wrapped: true, ..TrackFile::picture(1, 9, 50) });
    assert!(frames(&essence(file.write(dir.path().join("clip.mxf"))), "clip") == file.frames);
}

#[test]
fn partition_that_no_list_names_is_still_found() {
    let file =
        TrackFile { frames_in_a_partition: 4, has_random_index: false, ..TrackFile::sound(1, 12) };
    let (dir, mut bytes) = (scratch(), file.bytes());
    let body = hex::decode("060e2b34020501010d01020101030400").unwrap();
    let second = memchr::memmem::find_iter(&bytes, &body).nth(1).unwrap();
    // Its PreviousPartition, which now passes over the first body.
    bytes[second + 36..second + 44].fill(0);
    let mount = essence(write(dir.path().join("a.mxf"), bytes));
    assert!(wav_data(&mount, "a/audio.wav") == file.essence());
}

#[test]
fn long_sound_with_one_odd_frame_is_exact() {
    let (dir, sound) =
        (scratch(), TrackFile { index: Index::Variable, ..TrackFile::sound(1, 2200) });
    // Neither the smallest nor the largest unit gives the odd one away.
    let mut padded = TrackFile { padded: vec![1001], ..sound.clone() };
    padded.frames[7].extend([0; 400]);
    padded.write(dir.path().join("padded.mxf"));
    TrackFile { long_lengths: vec![1001], ..sound.clone() }.write(dir.path().join("length.mxf"));
    let mount = essence(dir.path());
    assert!(wav_data(&mount, "padded/audio.wav") == padded.essence());
    assert!(wav_data(&mount, "length/audio.wav") == sound.essence());
}

#[test]
fn fill_before_partitions_does_not_make_every_key_be_read() {
    let file =
        TrackFile { frames_in_a_partition: 500, padded: vec![499, 999, 1999], ..long_picture() };
    let dir = scratch();
    let mount = essence(file.write(dir.path().join("a.mxf")));
    assert!(mount.figure("io", "syscr") < 1000);
    assert!(frames(&mount, "a") == file.frames);
}

#[test]
fn odd_frame_that_the_sample_misses_is_eio_and_never_wrong_bytes() {
    let (dir, mut file) = (scratch(), TrackFile { padded: vec![1001], ..long_picture() });
    file.frames[1001] = file.frames[1].clone();
    let mount = essence(file.write(dir.path().join("a.mxf")));
    assert_eio(std::fs::read(mount.path(frame("a", 1001))));
    assert_eio(read_range(mount.path(frame("a", 1001)), 8192, 10));
    eventually("the log says why", || mount.log().contains("is not what its index"));
    for number in [1000, 1002] {
        assert!(mount.read(frame("a", number)) == file.frames[number]);
    }
}

#[test]
fn parts_of_a_frame_name_its_true_place_in_the_source() {
    let (dir, file) = (scratch(), TrackFile { run_in: 1000, ..long_picture() });
    let mount = essence(file.write(dir.path().join("a.mxf")));
    let offset = offset_of(&file.bytes(), &file.frames[77]);
    let parts = mount.get(frame("a", 77), "reelfs.parts");
    assert!(parts.contains("a.mxf") && parts.contains(&offset.to_string()), "{offset}: {parts}");
}

#[test]
fn track_files_inside_a_spanned_axf_object_give_their_media() {
    let (dir, picture, sound) = (scratch(), long_picture(), TrackFile::sound(2, 24));
    let list = build::playlist(9, "Film", &[&[(&picture, 1990, 10), (&sound, 14, 10)]]);
    let package = build::volume(dir.path().join("dcp"), &[list, asset(&picture), asset(&sound)]);
    let tapes = dir.path().join("tapes");
    std::fs::create_dir(&tapes).unwrap();
    reelfs!("axf", "pack", "--checksum", "md5", "--span", "7MB", package, tapes.join("a.axf")).ok();
    assert_eq!(children(&tapes).len(), 3);
    let mount = mount!("--view", "essence"; children(&tapes));
    assert!(frames(&mount, "1") == picture.frames);
    assert!(frames(&mount, "Film") == picture.frames[1990..]);
    assert!(wav_data(&mount, "Film/audio1.wav") == sound.frames[14..].concat());
}

#[test]
fn stereoscopic_frames_go_to_left_and_right() {
    let (dir, file) =
        (scratch(), TrackFile { coding: Coding::Stereoscopic, ..TrackFile::picture(1, 12, 50) });
    let list = build::playlist(9, "Film", &[&[(&file, 2, 3)]]);
    let mount = essence(build::volume(dir.path(), &[list, asset(&file)]));
    for (eye, first) in [("left", 0), ("right", 1)] {
        let own: Vec<_> = file.frames[first..].iter().step_by(2).cloned().collect();
        assert!(frames(&mount, &format!("1/{eye}")) == own);
        assert!(frames(&mount, &format!("Film/{eye}")) == own[2..5]);
    }
    assert_eq!(mount.get("Film", "mxf.frames"), "3");
}

#[test]
fn timed_text_gives_its_document_and_resources() {
    let resources =
        vec![(7, "application/x-font-opentype", pattern(7, 99)), (8, "image/png", pattern(8, 50))];
    let (dir, file) =
        (scratch(), TrackFile::new(1, Coding::TimedText(resources), vec![b"<tt/>".into()]));
    let mount = essence(file.write(dir.path().join("a.mxf")));
    assert_eq!(mount.read("a/text.xml"), b"<tt/>");
    assert_eq!(mount.read(format!("a/{}.otf", &build::uuid(7)[9..])), pattern(7, 99));
    assert_eq!(mount.read(format!("a/{}.png", &build::uuid(8)[9..])), pattern(8, 50));
}

#[test]
fn odd_sample_sizes_and_many_channels_decode_as_from_the_mxf() {
    let dir = scratch();
    for (channels, bits) in [(1, 24), (16, 24), (3, 16)] {
        let frames = vec![pattern(1, (channels * bits / 8) as usize * 1001)];
        let file = TrackFile {
            coding: Coding::Pcm { channels, bits },
            frames,
            ..TrackFile::sound_clip(1, 0)
        };
        let path = file.write(dir.path().join("a.mxf"));
        let mount = essence(&path);
        assert!(wav_data(&mount, "a/audio.wav") == file.essence());
        assert_eq!(heard(mount.path("a/audio.wav")), heard(path));
    }
}

#[test]
fn sound_past_4_gib_is_rf64() {
    let (dir, file) = (scratch(), TrackFile { hole: 5 << 30, ..TrackFile::sound_clip(1, 1000) });
    let mount = essence(file.write(dir.path().join("a.mxf")));
    let wav = mount.path("a/audio.wav");
    assert_eq!(read_range(&wav, 0, 4).unwrap(), b"RF64");
    assert_eq!(wav.metadata().unwrap().len(), 80 + (5 << 30) + 4000);
    assert!(read_range(&wav, 80 + (5 << 30), 4000).unwrap() == file.essence());
    let probed = run!(
        "ffprobe",
        "-v",
        "error",
        "-show_entries",
        "stream=duration_ts",
        "-of",
        "csv=p=0",
        wav
    );
    assert_eq!(probed.ok().out.trim(), file.duration().to_string());
}

#[test]
fn unknown_essence_is_left_out_and_named() {
    let dir = scratch();
    TrackFile::new(1, Coding::Labelled("01770000"), vec![pattern(1, 99)])
        .write(dir.path().join("odd.mxf"));
    TrackFile::sound(2, 1).write(dir.path().join("sound.mxf"));
    let mount = essence(dir.path());
    assert_eq!(names(&mount.root), ["sound"]);
    assert!(
        mount
            .get("", "reelfs.problems")
            .contains("odd.mxf: its picture track 2 (unknown coding 060e2b34")
    );
}

#[test]
fn default_view_reads_no_mxf_bytes() {
    let dir = scratch();
    let read_to_mount = |name: &str, frames: u32| {
        let file = TrackFile::picture(1, frames, 50);
        let list = build::playlist(9, "Film", &[&[(&file, 0, 1)]]);
        build::volume(dir.path().join(name).join("dcp"), &[list, asset(&file)]);
        let track = Track::new(
            file.kind(),
            file.rate,
            &vec![build::Segment::Clip(1, 0, 1); frames as usize],
        );
        build::bundle(
            dir.path().join(name).join("as02"),
            &[version(2, "v", &[track], &[&file]), component(&file)],
        );
        mount!(dir.path().join(name)).figure("io", "rchar")
    };
    // Only the digits of the sizes in the XML differ, and what the system says of itself.
    let (small, large) = (read_to_mount("small", 1), read_to_mount("large", 4000));
    assert!(large.abs_diff(small) < 2000, "{small} and {large}");
}

#[test]
fn two_hours_of_frames_are_listed_from_the_index() {
    let (dir, file) = (scratch(), TrackFile::picture(1, 172_800, 100));
    let path = file.write(dir.path().join("a.mxf"));
    let mount = essence(dir.path());
    assert_eq!(std::fs::read_dir(mount.path("a")).unwrap().count(), 172_800);
    assert!(mount.figure("io", "rchar") < path.metadata().unwrap().len() / 8);
    assert!(mount.figure("io", "syscr") < 172_800 / 8);
    assert!(mount.figure("status", "VmHWM") < 100 << 10);
    for number in [0, 4999, 5000, 172_799] {
        assert!(mount.read(frame("a", number)) == file.frames[number]);
    }
}

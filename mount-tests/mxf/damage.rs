//! Track files that are cut short, damaged or partly on an absent volume.

use super::build::{Coding, Index};
use super::*;
use crate::reelfs;

/// Asserts that each frame is right or gives EIO, and gives the numbers of those that do not read.
fn unreadable(mount: &Mount, folder: &str, expected: &[Vec<u8>]) -> Vec<usize> {
    let is_lost = |&number: &usize| match std::fs::read(mount.path(frame(folder, number))) {
        Ok(bytes) => {
            assert!(bytes == expected[number], "frame {number}");
            false
        }
        result => {
            assert_eio(result);
            true
        }
    };
    (0..expected.len()).filter(is_lost).collect()
}

/// Of a plain WAV file, with neither layout nor start time.
const WAV_HEADER: usize = 44;

#[test]
fn damaged_key_or_length_loses_only_its_own_frame() {
    let (picture, sound) = (TrackFile::picture(1, 20, 500), TrackFile::sound(2, 20));
    // Back from the value: the key's first byte, its track number, and two bytes of the length.
    for back in [20, 5, 3, 1] {
        let dir = scratch();
        for file in [&picture, &sound] {
            let path = file.write(dir.path().join(format!("{}.mxf", file.number)));
            flip(path, (offset_of(&file.bytes(), &file.frames[9]) - back) as u64);
        }
        let mount = essence(dir.path());
        assert_eq!(unreadable(&mount, "1", &picture.frames), [9], "{back}");
        let wav = mount.path("2/audio.wav");
        assert_eio(read_range(&wav, 9 * 8000 + 4000, 4));
        assert!(
            read_range(&wav, (WAV_HEADER + 11 * 8000) as u64, 9 * 8000).unwrap()
                == sound.frames[11..].concat()
        );
        assert!(mount.get("1", "reelfs.problems").contains("is damaged"));
        assert_eq!(mount.verify(""), "missing");
    }
}

#[test]
fn frame_lost_from_a_file_with_no_index_is_reported() {
    let (dir, file) =
        (scratch(), TrackFile { index: Index::None, ..TrackFile::picture(1, 20, 500) });
    let path = file.write(dir.path().join("a.mxf"));
    flip(&path, (offset_of(&file.bytes(), &file.frames[9]) - 5) as u64);
    reelfs!("ls", "--view", "essence", path).says("it has 19 of its 20 frames");
}

#[test]
fn clip_whose_length_runs_into_the_footer_is_not_served() {
    let (dir, file) = (scratch(), TrackFile::sound_clip(1, 64));
    let mut bytes = file.bytes();
    let last_digit = offset_of(&bytes, &file.frames[0]) - 1;
    bytes[last_digit] += 100;
    let mount = essence(write(dir.path().join("a.mxf"), bytes));
    assert_eq!(names(&mount.root), [""; 0]);
    assert!(mount.get("", "reelfs.problems").contains("is too long"));
}

#[test]
fn truncated_files_give_what_is_there_and_eio_past_the_cut() {
    let (dir, picture, sound) =
        (scratch(), TrackFile::picture(1, 20, 500), TrackFile::sound_clip(2, 50_000));
    let cut = offset_of(&picture.bytes(), &picture.frames[9]) + 100;
    write(dir.path().join("picture.mxf"), &picture.bytes()[..cut]);
    write(dir.path().join("sound.mxf"), &sound.bytes()[..150_000]);
    let mount = essence(dir.path());
    assert_eq!(names(mount.path("picture")).len(), 10);
    assert_eq!(unreadable(&mount, "picture", &picture.frames[..10]), [9]);
    let wav = mount.path("sound/audio.wav");
    assert_eq!(wav.metadata().unwrap().len(), 200_044);
    assert!(read_range(&wav, WAV_HEADER as u64, 100_000).unwrap() == sound.essence()[..100_000]);
    assert_eio(read_range(&wav, 160_000, 4));
    for folder in ["picture", "sound"] {
        assert!(mount.get(folder, "reelfs.problems").contains("cut short"));
        assert_eq!(mount.status(folder), "missing");
    }
}

#[test]
fn frames_after_an_absent_volume_keep_their_numbers() {
    let (dir, flat, sound) = (scratch(), TrackFile::picture(1, 60, 5000), TrackFile::sound(3, 30));
    let stereo = TrackFile { coding: Coding::Stereoscopic, ..flat.clone() };
    let assets = [
        ("flat.mxf", &flat.bytes()[..]),
        ("3d.mxf", &stereo.bytes()),
        ("sound.mxf", &sound.bytes()),
    ];
    let volumes = dcp::volumes(dir.path(), 3, &assets);
    let mount = mount!("--view", "essence", volumes[0], volumes[2]);
    let lost = unreadable(&mount, "flat", &flat.frames);
    assert!(lost.contains(&30) && lost.len() <= 22, "{lost:?}");
    assert_eq!(mount.status(frame("flat", 30)), "missing");
    let right: Vec<_> = flat.frames[1..].iter().step_by(2).cloned().collect();
    let lost = unreadable(&mount, "3d/right", &right);
    assert!(lost.contains(&15) && lost.len() <= 12, "{lost:?}");
    let wav = mount.path("sound/audio.wav");
    assert_eio(read_range(&wav, 15 * 8000, 4));
    assert!(
        read_range(&wav, (WAV_HEADER + 22 * 8000) as u64, 64_000).unwrap()
            == sound.frames[22..].concat()
    );
}

#[test]
fn mxf_digest_refuses_a_file_that_is_not_whole_packets() {
    let (dir, bytes) = (scratch(), TrackFile::sound(1, 2).bytes());
    let (short, long) = (&bytes[..bytes.len() - 1], [&bytes[..], b"junk"].concat());
    for (bytes, cause) in [(short, "cut short"), (&long, "no KLV key"), (&bytes[1..], "not an MXF")]
    {
        let ran =
            reelfs!("hash", "-a", "mxf-digest", write(dir.path().join("a.mxf"), bytes)).says(cause);
        assert!(ran.code != 0 && ran.out.is_empty());
    }
}

#[test]
fn no_mutation_of_a_bundle_crashes_the_views() {
    let (dir, picture, sound) =
        (scratch(), TrackFile::picture(1, 3, 10), TrackFile::sound_clip(2, 30));
    let tracks = [&picture, &sound]
        .map(|it| Track::new(it.kind(), it.rate, &[build::Segment::Clip(it.number, 1, 2)]));
    let members =
        [version(3, "v", &tracks, &[&picture, &sound]), component(&picture), component(&sound)];
    for (nth, dice) in noise(5, 300 * 12).chunks(12).enumerate() {
        let mut members = members.clone();
        let bytes = &mut members[nth % 3].bytes;
        for die in dice.chunks(4) {
            let at = usize::from(u16::from_le_bytes([die[0], die[1]])) % (bytes.len() - 8);
            let value = [0, 0xff, 0x7f, die[3]][usize::from(die[2] & 3)];
            bytes[at..][..if die[2] & 12 == 0 { 8 } else { 1 }].fill(value);
        }
        build::bundle(dir.path().join(nth.to_string()), &members);
    }
    for command in [&["ls", "--view", "essence"][..], &["ls", "--view", "versions"], &["info"]] {
        let ran = run(std::process::Command::new(REELFS).args(command).arg(dir.path()));
        assert!(matches!(ran.code, 0 | 1) && ran.out.lines().count() > 300, "{}", ran.code);
    }
}

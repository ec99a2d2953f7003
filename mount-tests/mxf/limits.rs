//! Input that asks for more than is allowed, with little memory to spare.

use super::build::{Kind, Segment, klv, volume};
use super::*;

#[track_caller]
fn assert_refused(source: &Path, cause: &str) {
    let script = r#"ulimit -v 400000; MALLOC_ARENA_MAX=1 exec "$REELFS" ls --view essence "$1""#;
    let ran = run(&mut shell(script, &[&source])).says(cause);
    assert!(matches!(ran.code, 0 | 1), "{}: {}", ran.code, ran.err);
}

fn key(digits: &str) -> Vec<u8> {
    hex::decode(format!("060e2b34{digits}")).unwrap()
}

#[test]
fn huge_set_is_refused_unread() {
    let (dir, mut bytes) = (scratch(), TrackFile::sound(1, 1).bytes());
    let preface = offset_of(&bytes, &key("025301010d01010101012f00"));
    bytes.splice(preface + 16..preface + 20, [0x85, 1, 0, 0, 0, 0]);
    let path = write(dir.path().join("a.mxf"), bytes);
    open_rw(&path).set_len(5 << 30).unwrap();
    assert_refused(&path, "4294967296 bytes long, past the limit");
}

#[test]
fn index_of_a_billion_frames_is_refused_unbuilt() {
    let frames = vec![vec![0; 4]];
    let clip = TrackFile { hole: 4 << 30, frames, ..TrackFile::sound_clip(1, 0) };
    let dir = scratch();
    let path = TrackFile { coding: build::Coding::Mpeg2, ..clip }.write(dir.path().join("a.mxf"));
    // A duration of zero makes the index's frames of four bytes fill the whole clip.
    let tail = path.metadata().unwrap().len() - 200;
    let duration = offset_of(&read_range(&path, tail, 200).unwrap(), &[0x3f, 0x0d, 0, 8]);
    flip(&path, tail + duration as u64 + 11);
    assert_refused(&path, "limit of 4000000 frames");
}

#[test]
fn sets_that_refer_to_each_other_many_times_over_are_refused() {
    let set = |kind: u8, instance: u8, items: &[(u16, Vec<u8>)]| {
        let item = |(tag, value): &(u16, Vec<u8>)| {
            [&tag.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value].concat()
        };
        let value: Vec<_> =
            [(0x3c0a, vec![instance; 16])].iter().chain(items).flat_map(item).collect();
        klv(&key(&format!("025301010d0101010101{kind:02x}00")), &value)
    };
    let references =
        |instance: u8| [vec![0, 0, 0x0f, 0xa0, 0, 0, 0, 16], vec![instance; 16 * 4000]].concat();
    let sets = [
        set(0x2f, 1, &[]),
        set(0x36, 2, &[(0x4403, references(3))]),
        set(0x3b, 3, &[(0x4b01, vec![0, 0, 0, 24, 0, 0, 0, 1]), (0x4803, vec![4; 16])]),
        set(0x0f, 4, &[(0x1001, references(4))]),
    ]
    .concat();
    let mut pack = vec![0; 88];
    pack[32..40].copy_from_slice(&(sets.len() as u64).to_be_bytes());
    let (dir, file) = (scratch(), [klv(&key("020501010d01020101020400"), &pack), sets].concat());
    assert_refused(&write(dir.path().join("a.mxf"), file), "limit of 1000000 references");
}

#[test]
fn playlist_of_endless_repeats_is_refused() {
    let (picture, sound) = (TrackFile::picture(1, 9, 50), TrackFile::sound_clip(2, 9));
    for (kind, resource, cause) in [
        ("Image", resource(&picture, 0, 9, 1_000_000), "limit of 4000000 frames"),
        ("Image", resource(&picture, u64::MAX, u64::MAX, u64::MAX), "limit of 4000000 frames"),
        ("Audio", resource(&sound, 0, 1, 5_000_000), "limit of 4000000 clips and repeats"),
        ("Audio", resource(&sound, u64::MAX, u64::MAX, 3), "limit of 1 PiB"),
    ] {
        let (dir, list) = (scratch(), imf_playlist(&[sequence(kind, 50, &[resource])]));
        assert_refused(&volume(dir.path(), &[list, asset(&picture), asset(&sound)]), cause);
    }
}

#[test]
fn version_of_endless_filler_or_too_many_tracks_is_refused() {
    let sound = TrackFile::sound_clip(1, 9);
    let track = |filler| {
        Track::new(Kind::Sound, (1, 1), &[Segment::Clip(1, 0, 1), Segment::Filler(filler)])
    };
    for (tracks, cause) in
        [(vec![track(1 << 62)], "limit of 1 PiB"), (vec![track(1); 1025], "limit of 1024 tracks")]
    {
        let dir = scratch();
        assert_refused(
            &build::bundle(dir.path(), &[version(9, "v", &tracks, &[&sound]), component(&sound)]),
            cause,
        );
    }
}

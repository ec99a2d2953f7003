//! Versions and playlists in the essence view, cut as they play.

use super::build::Segment::{Clip, Filler};
use super::build::{Kind, bundle, playlist, volume};
use super::*;

#[test]
fn reels_are_joined_from_their_entry_points() {
    let [first, second] = [1, 2].map(|number| TrackFile::picture(number, 10, 50));
    let (dir, sound) = (scratch(), TrackFile::sound(3, 10));
    let reels = [
        &[(&first, 2, 3), (&sound, 1, 3)][..],
        &[(&second, 0, 2)],
        &[(&first, 9, 1), (&sound, 9, 1)],
    ];
    let assets = [playlist(9, "Film", &reels), asset(&first), asset(&second), asset(&sound)];
    let mount = essence(volume(dir.path(), &assets));
    assert!(
        frames(&mount, "Film")
            == [&first.frames[2..5], &second.frames[..2], &first.frames[9..]].concat()
    );
    let samples = [sound.frames[1..4].concat(), vec![0; 16_000], sound.frames[9].clone()].concat();
    assert!(wav_data(&mount, "Film/audio1.wav") == samples);
}

#[test]
fn sound_longer_than_its_reels_picture_does_not_shift_the_next_reel() {
    let (dir, picture, sound) = (scratch(), TrackFile::picture(1, 4, 50), TrackFile::sound(2, 9));
    let reels = [&[(&picture, 0, 2), (&sound, 0, 3)][..], &[(&picture, 2, 2), (&sound, 7, 2)]];
    let mount =
        essence(volume(dir.path(), &[playlist(9, "Film", &reels), asset(&picture), asset(&sound)]));
    assert!(frames(&mount, "Film") == picture.frames);
    assert!(
        wav_data(&mount, "Film/audio1.wav")
            == [&sound.frames[..2], &sound.frames[7..]].concat().concat()
    );
}

#[test]
fn imf_resources_repeat_and_sound_is_exact_to_the_sample() {
    let (dir, picture, sound) =
        (scratch(), TrackFile::picture(1, 10, 50), TrackFile::sound_clip(2, 20_000));
    let segments = [
        sequence("Image", 50, &[resource(&picture, 3, 2, 2)])
            + &sequence("Audio", 51, &[resource(&sound, 7, 1001, 3), resource(&sound, 0, 4997, 1)]),
        sequence("Audio", 52, &[resource(&sound, 5, 2000, 1)])
            + &sequence("Image", 50, &[resource(&picture, 9, 1, 1)]),
    ];
    let mount =
        essence(volume(dir.path(), &[imf_playlist(&segments), asset(&picture), asset(&sound)]));
    assert!(frames(&mount, "Show") == [3, 4, 3, 4, 9].map(|at| picture.frames[at].clone()));
    let part = |first: usize, count: usize| sound.essence()[first * 4..][..count * 4].to_vec();
    assert!(
        wav_data(&mount, "Show/audio1.wav")
            == [part(7, 1001).repeat(3), part(0, 4997), vec![0; 8000]].concat()
    );
    assert!(wav_data(&mount, "Show/audio2.wav") == [vec![0; 32_000], part(5, 2000)].concat());
    assert_eq!(mount.get("Show", "mxf.timecode"), "01:00:00:00");
}

#[test]
fn stereoscopic_imf_playlist_takes_each_eye_from_its_own_file() {
    let (dir, [left, right]) = (scratch(), [1, 2].map(|number| TrackFile::picture(number, 6, 50)));
    let pair = format!(
        "<IntrinsicDuration>6</IntrinsicDuration><EntryPoint>2</EntryPoint>\
         <cc:LeftEye>{}</cc:LeftEye><cc:RightEye>{}</cc:RightEye>",
        resource(&left, 0, 6, 1),
        resource(&right, 0, 6, 1)
    );
    let list = imf_playlist(&[sequence("Image", 50, &[pair])]);
    let package = volume(dir.path(), &[list, asset(&left), asset(&right)]);
    let mount = essence(&package);
    assert!(frames(&mount, "Show/left") == left.frames[2..]);
    assert!(frames(&mount, "Show/right") == right.frames[2..]);
    assert_eq!(names(mount!("--view", "versions", package).path("Show"))[..2], ["1.mxf", "2.mxf"]);
}

#[test]
fn as02_edit_plays_clips_filler_and_origins() {
    let (dir, picture) = (scratch(), TrackFile { origin: 2, ..TrackFile::picture(1, 10, 50) });
    let (english, french) = (TrackFile::sound_clip(2, 20_000), TrackFile::sound_clip(3, 20_000));
    let tracks = [
        Track::new(Kind::Picture, (24, 1), &[Clip(1, 5, 2), Filler(1), Clip(1, 0, 1)]),
        Track::new(
            Kind::Sound,
            (48_000, 1),
            &[Clip(2, 11, 100), Filler(7), Clip(0, 0, 3), Clip(3, 0, 50)],
        ),
        Track::new(Kind::Sound, (24, 1), &[Clip(3, 1, 4)]),
    ];
    let sources = [&picture, &english, &french];
    let members = [&[version(9, "cut", &tracks, &sources)][..], &sources.map(component)].concat();
    let mount = essence(bundle(dir.path(), &members));
    assert_eq!(
        names(mount.path("cut")),
        ["000000.j2c", "000001.j2c", "000003.j2c", "audio1.wav", "audio2.wav"]
    );
    for (number, stored) in [(0, 7), (1, 8), (3, 2)] {
        assert!(mount.read(frame("cut", number)) == picture.frames[stored]);
    }
    let mixed = [&english.essence()[44..444], &[0; 40], &french.essence()[..200]].concat();
    assert!(wav_data(&mount, "cut/audio1.wav") == mixed);
    assert!(wav_data(&mount, "cut/audio2.wav") == french.essence()[8000..40_000]);
    assert!(mount.get("cut", "reelfs.problems").contains("video has a gap"));
}

#[test]
fn ntsc_cuts_do_not_drift() {
    let (dir, sound) = (scratch(), TrackFile::sound_clip(1, 4000));
    let track = Track::new(Kind::Sound, (30_000, 1001), &[Clip(1, 0, 1); 500]);
    let mount =
        essence(bundle(dir.path(), &[version(9, "cut", &[track], &[&sound]), component(&sound)]));
    assert_eq!(mount.get("cut/audio1.wav", "mxf.samples"), "800800");
}

#[test]
fn absent_or_overrun_sound_is_eio_and_not_silence() {
    let (dir, [here, gone]) = (scratch(), [1, 2].map(|number| TrackFile::sound(number, 4)));
    let reels = [&[(&gone, 0, 4)][..], &[(&here, 0, 4)], &[(&here, 4, 4)]];
    let mount = essence(volume(dir.path(), &[playlist(9, "Film", &reels), asset(&here)]));
    let wav = mount.path("Film/audio1.wav");
    assert_eio(read_range(&wav, 16_000, 4));
    assert!(read_range(&wav, 48_044, 4000).unwrap() == here.frames[2][..4000]);
    assert_eio(read_range(&wav, 80_000, 4));
    let problems = mount.get("Film", "reelfs.problems");
    assert!(
        problems.contains(&build::uuid(2)) && problems.contains("8000 samples past the end"),
        "{problems}"
    );
}

#[test]
fn stream_that_ends_before_its_clip_does_is_missing() {
    let (dir, file) = (scratch(), TrackFile::new(1, build::Coding::Mpeg2, vec![vec![0; 9]; 4]));
    let track = Track::new(Kind::Picture, (24, 1), &[Clip(1, 0, 6)]);
    let mount =
        essence(bundle(dir.path(), &[version(9, "cut", &[track], &[&file]), component(&file)]));
    assert_eq!(mount.status("cut/video.m2v"), "missing");
}

#[test]
fn playlist_that_cannot_be_cut_rightly_is_named_and_left_out() {
    let picture = TrackFile::picture(1, 30, 50);
    let list = playlist(9, "Film", &[&[(&picture, 24, 2)]]);
    for (from, to, cause) in [
        ("<EntryPoint>24", "<EntryPoint>-1", "EntryPoint \"-1\" is not valid"),
        ("<EditRate>24 1", "<EditRate>23.98", "EditRate \"23.98\" is not valid"),
        ("<EditRate>24 1", "<EditRate>25 1", "its edit rate is 24/1, and the playlist's is 25/1"),
        (&format!("<Id>{}</Id>", build::uuid(1)), "", "picture or sound with no identifier"),
    ] {
        let dir = scratch();
        let mount = essence(volume(dir.path(), &[altered(&list, from, to), asset(&picture)]));
        assert_eq!(names(&mount.root), ["1"]);
        assert!(mount.warnings.contains(cause), "{}", mount.warnings);
    }
}

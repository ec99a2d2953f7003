//! Movies of playlists and versions, against a model of what they should play.

use std::ops::Range;

use proptest::prelude::*;

use super::build::{Coding, Kind, Segment, bundle, playlist, volume};
use super::long_gop::{encode, encode_avc};
use super::*;
use crate::reelfs;

/// A clip of one of two files, or else a gap of so many frames.
type Cut = (Option<usize>, Range<usize>);

fn cuts(frames: usize) -> impl Strategy<Value = Vec<Cut>> {
    let clip = (0..2_usize, 0..frames, 1..14_usize)
        .prop_map(move |(file, start, len)| (Some(file), start..frames.min(start + len)));
    let gap = (1..4_usize).prop_map(|len| (None, 0..len));
    let all = prop::collection::vec(prop_oneof![5 => clip, 1 => gap], 1..6);
    all.prop_filter("some clip", |cuts| cuts.iter().any(|it| it.0.is_some()))
}

/// What cuts of two tracks play, with `fill` making a gap's frame from its neighbour.
fn played<T: Clone>(cuts: &[Cut], tracks: [&[T]; 2], fill: impl Fn(&T) -> T) -> Vec<T> {
    let first =
        cuts.iter().find_map(|(file, range)| Some(tracks[(*file)?][range.start].clone())).unwrap();
    let mut all = Vec::new();
    for (file, range) in cuts {
        match file {
            Some(file) => all.extend_from_slice(&tracks[*file][range.clone()]),
            None => all.extend(vec![fill(all.last().unwrap_or(&first)); range.len()]),
        }
    }
    all
}

fn track(kind: Kind, first_number: u32, cuts: &[Cut]) -> Track {
    let segment = |(file, range): &Cut| match file {
        Some(file) => {
            Segment::Clip(first_number + *file as u32, range.start as u64, range.len() as u64)
        }
        None => Segment::Filler(range.len() as u64),
    };
    Track::new(kind, (24, 1), &cuts.iter().map(segment).collect::<Vec<_>>())
}

/// The index says that every picture is a key frame, in order.
fn assert_versions_play(coding: Coding, coded: [Vec<Vec<u8>>; 2], cases: u32) {
    let dir = scratch();
    let pictures = [1, 2]
        .map(|number| TrackFile::new(number, coding.clone(), coded[number as usize - 1].clone()));
    let sounds = [3, 4].map(|number| TrackFile::sound(number, coded[0].len() as u32));
    let format = if matches!(coding, Coding::Mpeg2) { "m2v" } else { "h264" };
    let whole = coded
        .each_ref()
        .map(|it| decoded(write(dir.path().join(format!("whole.{format}")), it.concat())));
    let files: Vec<_> = pictures.iter().chain(&sounds).collect();
    proptest!(seeded(cases), |(cuts in cuts(coded[0].len()))| {
        let dir = scratch();
        let cut = version(9, "cut", &[track(Kind::Picture, 1, &cuts), track(Kind::Sound, 3, &cuts)], &files);
        let members: Vec<_> = files.iter().map(|it| component(it)).chain([cut]).collect();
        let mount = movies(bundle(dir.path(), &members));
        let movie = mount.path("cut.mov");
        assert_eq!(decoded(&movie), played(&cuts, [&whole[0], &whole[1]], Clone::clone), "{cuts:?}");
        let samples = played(&cuts, [&sounds[0].frames, &sounds[1].frames], |it| vec![0; it.len()]);
        assert!(packets(&movie, "a:0") == samples.concat(), "{cuts:?}");
        let has_gap = cuts.iter().any(|it| it.0.is_none());
        assert_eq!(mount.get("", "reelfs.problems").contains("held frame"), has_gap);
    });
}

#[test]
fn cuts_of_mpeg2_play_exactly() {
    assert_versions_play(
        Coding::Mpeg2,
        [encode(31, "-g 9 -bf 2"), encode(31, "-vf negate -g 9 -bf 2 -flags +cgop")],
        20,
    );
}

#[test]
fn cuts_of_avc_play_exactly() {
    let coded = [
        encode_avc(40, "-x264-params keyint=12:b-adapt=0"),
        encode_avc(40, "-vf negate -x264-params keyint=9:open-gop=1:b-adapt=0"),
    ];
    assert_versions_play(Coding::Labelled("01314001"), coded, 20);
}

#[test]
fn avc_frames_without_parameter_sets_get_them() {
    let mut coded = encode_avc(6, "-g 1");
    for picture in &mut coded[1..] {
        picture.drain(..offset_of(picture, &[0, 0, 1, 0x65]));
    }
    assert_versions_play(Coding::Labelled("01323001"), [coded.clone(), coded], 4);
}

#[test]
fn playlist_across_two_packages_has_its_reels_in_turn_and_a_chapter_for_each() {
    let dir = scratch();
    let (a, b, sound) =
        (TrackFile::picture(1, 60, 3000), TrackFile::picture(2, 30, 3000), TrackFile::sound(3, 90));
    let reels: [&[_]; 2] = [&[(&a, 12, 48), (&sound, 12, 48)], &[(&b, 0, 30), (&sound, 60, 30)]];
    let original = volume(
        dir.path().join("ov"),
        &[playlist(8, "Original", &reels[..1]), asset(&a), asset(&sound)],
    );
    let supplement = volume(dir.path().join("vf"), &[playlist(9, "Cut 2/3", &reels), asset(&b)]);
    let split = dir.path().join("split");
    reelfs!("dcp", "split", "--chunks", "--volume-size", "400K", original, split).ok();
    let mount = mount!("--view=movies", split, supplement);
    assert_eq!(names(mount.path("")), ["Cut 2%2F3.mov", "Original.mov"]);
    let movie = mount.path("Cut 2%2F3.mov");
    assert!(packets(&movie, "v") == [&a.frames[12..], &b.frames].concat().concat());
    assert!(packets(&movie, "a") == sound.frames[12..].concat());
    assert_eq!(
        probed(&movie, "chapter=start_time:chapter_tags=title"),
        "0.000000 Reel 1 2.000000 Reel 2"
    );
    // In the order of the file, no packet is a second behind one before it.
    let listed = run!(
        "ffprobe",
        "-v",
        "error",
        "-of",
        "csv=p=0",
        "-show_entries",
        "packet=pts_time,pos",
        movie
    )
    .ok()
    .out;
    let place = |line: &str| {
        line.split_once(',').map(|(time, at)| {
            (at.trim_end_matches(',').parse::<u64>().unwrap(), time.parse::<f64>().unwrap())
        })
    };
    let mut places: Vec<_> = listed.lines().filter_map(place).collect();
    places.sort_by_key(|it| it.0);
    assert!(places.len() > 78 && places[2..].windows(2).all(|pair| pair[0].1 - pair[1].1 < 1.0));

    // Alone, the supplement has only its second reel.
    reelfs!("extract", "--view=movies", supplement, dir.path().join("out")).exits(1);
    let alone = movies(&supplement);
    let (movie, last) = (alone.path("Cut 2%2F3.mov"), &b.frames[29]);
    assert_eio(std::fs::read(&movie));
    assert!(
        read_range(&movie, movie.metadata().unwrap().len() - last.len() as u64, last.len())
            .unwrap()
            == *last
    );
    assert_eq!(alone.status(""), "missing");
}

#[test]
fn stereoscopic_movie_has_the_left_eye_first() {
    let dir = scratch();
    let both = TrackFile { coding: Coding::Stereoscopic, ..TrackFile::picture(1, 12, 100) };
    let mount = movies(volume(dir.path(), &[playlist(9, "3D", &[&[(&both, 1, 4)]]), asset(&both)]));
    for (eye, stream) in ["v:0", "v:1"].into_iter().enumerate() {
        let frames: Vec<_> = both.frames[2 + eye..10].iter().step_by(2).cloned().collect();
        assert!(packets(mount.path("3D.mov"), stream) == frames.concat());
    }
}

#[test]
fn damaged_frame_of_a_long_track_is_not_spliced_into_its_movie() {
    let dir = scratch();
    let picture = TrackFile::picture(1, 300, 60_000);
    let file = picture.write(dir.path().join("a.mxf"));
    let mount = mount!("--view=movies", "--cache=never", file);
    let whole = mount.read("a.mov");
    assert!(whole.ends_with(&picture.essence()));
    drop(mount);
    flip(&file, offset_of(&picture.bytes(), &picture.frames[151]) as u64 - 6);
    let mount = mount!("--view=movies", "--cache=never", file);
    let read = |nth: usize| {
        read_range(mount.path("a.mov"), offset_of(&whole, &picture.frames[nth]) as u64, 60_000)
    };
    assert_eio(read(151));
    assert!(read(152).unwrap() == picture.frames[152][..60_000]);
}

#[test]
fn public_versions_and_playlists_play_as_their_essence_does() {
    let Some(samples) = samples() else { return };
    for (package, name, pictures) in [
        ("as02/mpeg2_2pcm", "mpeg2_2pcm", "video.m2v"),
        ("as02/trimmed_nomic", "trimmed_nomic", "video.m2v"),
        ("as02/two_versions", "short_fr", "video.dv"),
        ("dcp/smpte-libdcp", "A Test DCP", "%06d.j2c"),
    ] {
        let (movies, essence) = (movies(samples.join(package)), essence(samples.join(package)));
        let (movie, times) =
            (movies.path(format!("{name}.mov")), if pictures.ends_with("j2c") { 3 } else { 0 });
        let mut expected = decoded_halved(essence.path(format!("{name}/{pictures}")), times);
        if let Ok(keep) = attribute(essence.path(name), "user.mxf.keep") {
            let (first, count) = keep.split_once('+').unwrap();
            expected = expected[first.parse().unwrap()..][..count.parse().unwrap()].into();
        }
        assert_eq!(decoded_halved(&movie, times), expected, "{name}");
        assert!(
            packets(&movie, "a:0") == wav_data(&essence, &format!("{name}/audio1.wav")),
            "{name}"
        );
    }
}

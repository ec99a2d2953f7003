//! Cuts of long-GOP MPEG-2, checked by decoding them.

#![expect(clippy::single_range_in_vec_init, reason = "a lane may have just one cut")]

use std::ops::Range;

use memchr::memmem::{find, find_iter};

use super::build::{Coding, Kind, Segment, bundle};
use super::*;

/// The coded pictures of a test pattern, each with the headers before it.
pub(super) fn encode(count: usize, options: &str) -> Vec<Vec<u8>> {
    let arguments = format!(
        "-v error -f lavfi -i testsrc2=size=96x64:rate=24 -frames {count} -c mpeg2video \
         -sc_threshold 1000000000 {options} -f mpeg2video -"
    );
    let stream = run!("ffmpeg"; arguments.split(' ')).ok().bytes;
    let (mut starts, mut is_in_slices) = (vec![0], false);
    for at in find_iter(&stream, &[0, 0, 1]) {
        let is_slice = (1..=0xaf).contains(&stream[at + 3]);
        starts.extend((is_in_slices && !is_slice).then_some(at));
        is_in_slices = is_slice;
    }
    starts.push(stream.len());
    starts.windows(2).map(|pair| stream[pair[0]..pair[1]].into()).collect()
}

/// The same in AVC.
pub(super) fn encode_avc(count: usize, options: &str) -> Vec<Vec<u8>> {
    let arguments = format!(
        "-v error -f lavfi -i testsrc2=size=96x64:rate=24 -frames {count} -c libx264 -aud 1 \
         -sc_threshold 0 {options} -f h264 -"
    );
    let stream = run!("ffmpeg"; arguments.split(' ')).ok().bytes;
    let starts: Vec<_> = find_iter(&stream, &[0, 0, 0, 1, 9]).chain([stream.len()]).collect();
    starts.windows(2).map(|pair| stream[pair[0]..pair[1]].into()).collect()
}

/// Each of `lanes` is a list of cuts. The index says that every picture is a key frame, in order.
fn assert_cuts_decode(coded: Vec<Vec<u8>>, lanes: &[Vec<Range<usize>>]) {
    let (dir, file) = (scratch(), TrackFile::new(1, Coding::Mpeg2, coded));
    let clip = |cut: &Range<usize>| Segment::Clip(1, cut.start as u64, cut.len() as u64);
    let track = |cuts: &Vec<_>| {
        Track::new(Kind::Picture, (24, 1), &cuts.iter().map(clip).collect::<Vec<_>>())
    };
    let tracks: Vec<_> = lanes.iter().map(track).collect();
    let mount =
        essence(bundle(dir.path(), &[version(9, "cut", &tracks, &[&file]), component(&file)]));
    let whole = decoded(mount.path("media/1/video.m2v"));
    assert_eq!(whole.len(), file.frames.len());
    for (nth, cuts) in (1..).zip(lanes) {
        let path = format!("cut/video{nth}.m2v");
        let pictures = decoded(mount.path(&path));
        let number = |name: &str| mount.get(&path, name).parse::<usize>().unwrap();
        assert_eq!(pictures.len(), number("mxf.frames"), "{cuts:?}");
        assert_eq!(pictures[number("mxf.lead_in")], whole[cuts[0].start], "{cuts:?}");
        assert_eq!(
            pictures[pictures.len() - 1 - number("mxf.lead_out")],
            whole[cuts[cuts.len() - 1].end - 1]
        );
        let kept = |run: &str| {
            let [first, count] =
                <[_; 2]>::from(run.split_once('+').unwrap()).map(|it| it.parse().unwrap());
            pictures[first..][..count].to_vec()
        };
        let kept: Vec<_> = mount.get(&path, "mxf.keep").split(' ').map(kept).collect();
        assert_eq!(kept, cuts.iter().map(|cut| whole[cut.clone()].to_vec()).collect::<Vec<_>>());
    }
}

#[test]
fn cuts_at_every_place_in_open_and_closed_groups_decode() {
    let joined =
        (0..30).flat_map(|start| [start..start + 1, start..start + 2, start..(start + 8).min(31)]);
    let lanes = [joined.rev().collect(), vec![7..20], vec![8..31], vec![9..10]];
    for options in ["-g 9 -bf 2", "-g 9 -bf 2 -flags +cgop", "-g 9 -bf 0"] {
        assert_cuts_decode(encode(31, options), &lanes);
    }
}

#[test]
fn cut_deep_in_a_group_of_300_decodes() {
    assert_cuts_decode(encode(320, "-g 300 -bf 2"), &[vec![200..210], vec![299..305]]);
}

#[test]
fn cut_gets_a_sequence_header_where_its_group_has_none() {
    let mut coded = encode(31, "-g 9 -bf 2");
    for picture in &mut coded[1..] {
        picture.drain(..find(picture, &[0, 0, 1, 0xb8]).unwrap_or(0));
    }
    assert_cuts_decode(coded, &[vec![20..25], vec![28..30, 11..13]]);
}

//! An AS-02 version file: an edit of track files that lie outside it.

use super::TrackFile;
use super::coding::*;
use super::header::{Header, TRACK_ID};
pub use super::header::{Kind, Segment, Track};

/// `sources` are the track files that its clips name, each with its locator.
pub fn version_file(number: u32, tracks: &[Track], sources: &[(&str, &TrackFile)]) -> Vec<u8> {
    let mut header = Header::default();
    let mut own = vec![header.timecode((24, 1), 0)];
    for (nth, track) in (0..).zip(tracks) {
        own.push(header.track(TRACK_ID + nth, &Track { number: nth + 1, ..track.clone() }));
    }
    let mut packages = vec![header.package(number, &own, None)];
    packages.extend(sources.iter().map(|(url, file)| file.file_package(&mut header, Some(url))));

    let segments = || tracks.iter().flat_map(|track| &track.segments);
    let is_trimmed = segments().any(|segment| !matches!(segment, Segment::Clip(_, 0, _)));
    let complexity = if is_trimmed { 3 } else { 1 + u8::from(segments().count() > tracks.len()) };
    let pattern = label(&format!("04010101 0d010201 {complexity:02x}020700"));
    let metadata = header.finish(&packages, &[], &pattern);

    let blank = Partition { pattern, ..Partition::default() };
    let (header_len, footer) =
        (metadata.len() as u64, (blank.pack().len() + metadata.len()) as u64);
    let partitions = [
        Partition { kind: [2, 4], footer, header_len, ..blank.clone() },
        Partition { kind: [4, 4], footer, offset: footer, ..blank },
    ];
    [partitions[0].pack(), metadata, partitions[1].pack(), random_index(&partitions)].concat()
}

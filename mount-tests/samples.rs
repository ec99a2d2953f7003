//! Writes sample packages for the demo, the fuzz seeds and the benchmarks.
//!
//! `samples DIR` writes a small AS-02 bundle and a small DCP. `--tiny` makes them smaller still, and
//! adds a track file of each kind. `--long` writes a DCP of two hours, and `--heavy` two of frames as
//! large as real ones.

mod mxf {
    pub mod build;
}

use std::path::Path;
use std::process::ExitCode;

use mxf::build::*;

const TWO_HOURS: u32 = 172_800;

fn main() -> ExitCode {
    match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [flag, folder] if flag == "--long" => long_tracks(folder.as_ref()),
        [flag, folder] if flag == "--heavy" => heavy_packages(folder.as_ref()),
        [flag, folder] if flag == "--tiny" => {
            packages(folder.as_ref(), 2, 40);
            tiny_tracks(&Path::new(folder).join("tracks"));
        }
        [folder] if !folder.as_encoded_bytes().starts_with(b"-") => {
            packages(folder.as_ref(), 24, 12_000)
        }
        _ => {
            eprintln!("usage: samples [--tiny | --long | --heavy] DIR");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

fn packages(folder: &Path, frames: u32, frame_size: usize) {
    let (samples, duration) = (frames as usize * 200, frames.into());
    let (path, sound) = ("media/bundle_a0.mxf", TrackFile::sound_clip(1, samples));
    let track = Track::new(Kind::Sound, sound.rate, &[Segment::Clip(1, 0, samples as _)]);
    let version = version_file(2, &[track], &[(path, &sound)]);
    let members =
        [Member::new(2, "bundle.mxf", "version", version), Member::component(path, &sound)];
    bundle(folder.join("bundle"), &members);

    let (video, audio) = (TrackFile::picture(11, frames, frame_size), TrackFile::sound(12, frames));
    let assets = [
        playlist(10, "Sample", &[&[(&video, 0, duration), (&audio, 0, duration)]]),
        Member::asset("video.mxf", &video),
        Member::asset("audio.mxf", &audio),
    ];
    volume(folder.join("dcp"), &assets);
}

fn tiny_tracks(folder: &Path) {
    let picture = || TrackFile::picture(1, 6, 20);
    let coded = |coding| TrackFile { coding, ..picture() };
    let text = Coding::TimedText(vec![(7, "image/png", pattern(7, 30))]);
    let tracks = [
        TrackFile {
            frames_in_a_partition: 2,
            padded: vec![1],
            closes_in_footer: true,
            ..picture()
        },
        TrackFile { index: Index::None, has_random_index: false, run_in: 9, ..picture() },
        coded(Coding::Stereoscopic),
        coded(Coding::Mpeg2),
        TrackFile::new(1, text, vec![b"<SubtitleReel/>".into()]),
        TrackFile::sound(1, 1),
        encrypted(picture(), 4),
        encrypted(TrackFile::sound(1, 1), 0),
    ];
    std::fs::create_dir_all(folder).unwrap();
    std::fs::write(folder.join("keys"), Encryption::new(1).line()).unwrap();
    for (nth, track) in tracks.iter().enumerate() {
        track.write(folder.join(format!("{nth}.mxf")));
    }
}

fn encrypted(track: TrackFile, clear: usize) -> TrackFile {
    TrackFile { encryption: Some(Encryption { clear, ..Encryption::new(1) }), ..track }
}

/// A DCP of one reel.
fn feature(folder: &Path, picture: &TrackFile, sound: &TrackFile) {
    let reel = [picture, sound].map(|track| (track, 0, track.duration()));
    let tracks = [Member::asset("picture.mxf", picture), Member::asset("sound.mxf", sound)];
    volume(folder, &[&[playlist(10, "Feature", &[&reel])], &tracks[..]].concat());
}

/// Twenty seconds at the 250 Mbit/s of cinema, with six channels: plain, and encrypted.
fn heavy_packages(folder: &Path) {
    let frame = |at| [codestream(&[]), pattern(at, 1_300_000 - at as usize % 997)].concat();
    let picture = TrackFile::new(1, Coding::Jpeg2000, (0..480).map(frame).collect());
    let samples = (0..480).map(|at| pattern(at, 36_000)).collect();
    let sound = TrackFile::new(2, Coding::Pcm { channels: 6, bits: 24 }, samples);
    feature(&folder.join("plain"), &picture, &sound);
    feature(&folder.join("encrypted"), &encrypted(picture, 0), &encrypted(sound, 0));
    std::fs::write(folder.join("keys"), Encryption::new(1).line()).unwrap();
}

fn long_tracks(folder: &Path) {
    let frames = (0..TWO_HOURS).map(|at| pattern(at, 2000)).collect();
    let sound = TrackFile::new(2, Coding::Pcm { channels: 1, bits: 8 }, frames);
    let sound = TrackFile { index: Index::Constant, ..sound };
    feature(folder, &TrackFile::picture(1, TWO_HOURS, 500), &sound);
}

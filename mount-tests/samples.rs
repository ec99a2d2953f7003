//! Writes sample packages for the demo, the fuzz seeds and the benchmarks.
//!
//! `samples DIR` writes a small AS-02 bundle and a small DCP, and `samples --long DIR` two track
//! files of two hours each.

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
        [folder] if !folder.as_encoded_bytes().starts_with(b"-") => small_packages(folder.as_ref()),
        _ => {
            eprintln!("usage: samples [--long] DIR");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

fn small_packages(folder: &Path) {
    let (path, sound) = ("media/bundle_a0.mxf", TrackFile::sound_clip(1, 4800));
    let track = Track::new(Kind::Sound, sound.rate, &[Segment::Clip(1, 0, 4800)]);
    let version = version_file(2, &[track], &[(path, &sound)]);
    let members =
        [Member::new(2, "bundle.mxf", "version", version), Member::component(path, &sound)];
    bundle(folder.join("bundle"), &members);

    let (video, audio) = (TrackFile::picture(11, 24, 12_000), TrackFile::sound(12, 24));
    let assets = [
        playlist(10, "Sample", &[&[(&video, 0, 24), (&audio, 0, 24)]]),
        Member::asset("video.mxf", &video),
        Member::asset("audio.mxf", &audio),
    ];
    volume(folder.join("dcp"), &assets);
}

fn long_tracks(folder: &Path) {
    TrackFile::picture(1, TWO_HOURS, 500).write(folder.join("picture.mxf"));
    let frames = (0..TWO_HOURS).map(|at| pattern(at, 2000)).collect();
    let sound = TrackFile::new(2, Coding::Pcm { channels: 1, bits: 8 }, frames);
    TrackFile { index: Index::Constant, ..sound }.write(folder.join("sound.mxf"));
}

//! MXF files, AS-02 bundles, and the `versions`, `essence` and `movies` views.

mod as02;
pub mod build;
mod codecs;
mod cuts;
mod damage;
mod encrypted;
mod layouts;
mod limits;
mod long_gop;
mod movies;
mod public;
mod versions;

use std::ffi::OsStr;
use std::path::Path;

use crate::support::*;
use crate::{mount, run};
use build::{Member, Track, TrackFile};

fn essence(source: impl AsRef<OsStr>) -> Mount {
    mount!("--view", "essence", source)
}

/// The samples of a WAV file, whose header must count them rightly.
#[track_caller]
fn wav_data(mount: &Mount, path: &str) -> Vec<u8> {
    let wav = mount.read(path);
    let size = |at: usize| u32::from_le_bytes(wav[at..at + 4].try_into().unwrap()) as usize;
    assert_eq!((&wav[..4], size(4)), (&b"RIFF"[..], wav.len() - 8));
    let mut at = 12;
    while &wav[at..at + 4] != b"data" {
        at += 8 + size(at + 4);
    }
    assert_eq!(size(at + 4).next_multiple_of(2), wav.len() - at - 8);
    wav[at + 8..][..size(at + 4)].into()
}

fn movies(source: impl AsRef<OsStr>) -> Mount {
    mount!("--view", "movies", source)
}

/// Has FFmpeg write a file. `arguments` have spaces between them.
#[track_caller]
fn ffmpeg(arguments: &str, output: impl AsRef<Path>) -> std::path::PathBuf {
    let arguments = ["-v", "error"].into_iter().chain(arguments.split_whitespace());
    run!("ffmpeg"; arguments.map(OsStr::new).chain([output.as_ref().as_os_str()])).ok();
    output.as_ref().into()
}

/// What ffprobe says of some entries, with spaces between.
#[track_caller]
fn probed(input: impl AsRef<Path>, entries: &str) -> String {
    let ran = run!(
        "ffprobe",
        "-v",
        "error",
        "-of",
        "default=nw=1:nk=1",
        "-show_entries",
        entries,
        input.as_ref()
    );
    ran.ok().out.lines().collect::<Vec<_>>().join(" ")
}

/// The bytes of one stream's packets, such as `a:0`.
#[track_caller]
fn packets(input: impl AsRef<Path>, stream: &str) -> Vec<u8> {
    let output = ["-map", &format!("0:{stream}"), "-c", "copy", "-f", "data", "-"];
    run!("ffmpeg", "-v", "fatal", "-i", input.as_ref(); output).ok().bytes
}

fn frame(folder: &str, number: usize) -> String {
    format!("{folder}/{number:06}.j2c")
}

/// The frames in a folder, which must be numbered from zero without a gap.
#[track_caller]
fn frames(mount: &Mount, folder: &str) -> Vec<Vec<u8>> {
    let count = names(mount.path(folder)).iter().filter(|name| name.ends_with(".j2c")).count();
    (0..count).map(|number| mount.read(frame(folder, number))).collect()
}

/// The md5 of each picture that FFmpeg decodes.
#[track_caller]
fn decoded(input: impl AsRef<Path>) -> Vec<String> {
    decoded_halved(input, 0)
}

/// The same, with width and height halved so many times.
#[track_caller]
fn decoded_halved(input: impl AsRef<Path>, times: u8) -> Vec<String> {
    let output = ["-map", "0:v", "-fps_mode", "passthrough", "-f", "framemd5", "-"];
    let (times, input) = (times.to_string(), input.as_ref());
    let ran = run!("ffmpeg", "-v", "error", "-lowres", times, "-i", input; output).ok();
    // DV frames need not carry a timecode.
    assert!(ran.err.lines().all(|it| it.ends_with("Detected timecode is invalid")), "{}", ran.err);
    let lines = ran.out.lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

/// The md5 of the sound that FFmpeg decodes.
#[track_caller]
fn heard(input: impl AsRef<Path>) -> String {
    let output = ["-map", "0:a", "-c", "pcm_s32le", "-f", "md5", "-"];
    run!("ffmpeg", "-v", "error", "-i", input.as_ref(); output).ok().out
}

/// A bundle's version file `NAME.mxf`, whose locators are right.
fn version(number: u32, name: &str, tracks: &[Track], sources: &[&TrackFile]) -> Member {
    let paths: Vec<_> = sources.iter().map(|file| component(file).path).collect();
    let sources: Vec<_> = paths.iter().map(String::as_str).zip(sources.iter().copied()).collect();
    Member::new(
        number,
        &format!("{name}.mxf"),
        "version",
        build::version_file(number, tracks, &sources),
    )
}

fn component(file: &TrackFile) -> Member {
    Member::component(&format!("media/{}.mxf", file.number), file)
}

fn asset(file: &TrackFile) -> Member {
    Member::asset(&format!("{}.mxf", file.number), file)
}

/// Where some bytes first are.
#[track_caller]
fn offset_of(bytes: &[u8], wanted: &[u8]) -> usize {
    memchr::memmem::find(bytes, wanted).unwrap()
}

/// A member with some of its text replaced.
#[track_caller]
fn altered(member: &Member, from: &str, to: &str) -> Member {
    let text = String::from_utf8(member.bytes.clone()).unwrap();
    assert!(text.contains(from), "no {from:?} in {text}");
    Member { bytes: text.replace(from, to).into(), ..member.clone() }
}

/// An IMF playlist at 24 frames a second. A segment is the XML of its sequences.
fn imf_playlist(segments: &[String]) -> Member {
    let segment = |it| format!("<Segment><SequenceList>{it}</SequenceList></Segment>");
    let text = format!(
        "<CompositionPlaylist xmlns='http://www.smpte-ra.org/schemas/2067-3/2016' \
         xmlns:cc='http://www.smpte-ra.org/schemas/2067-2/2016'><Id>{}</Id>\
         <ContentTitle>Show</ContentTitle><CompositionTimecode>\
         <TimecodeDropFrame>false</TimecodeDropFrame><TimecodeRate>24</TimecodeRate>\
         <TimecodeStartAddress>01:00:00:00</TimecodeStartAddress></CompositionTimecode>\
         <EditRate>24 1</EditRate><SegmentList>{}</SegmentList></CompositionPlaylist>",
        build::uuid(100),
        segments.iter().map(segment).collect::<String>()
    );
    Member::new(100, "cpl.xml", "text/xml", text)
}

/// `kind` is `Image` or `Audio`, and a resource is the XML of its children.
fn sequence(kind: &str, track: u32, resources: &[String]) -> String {
    format!(
        "<cc:Main{kind}Sequence><TrackId>{}</TrackId>\
         <ResourceList>{}</ResourceList></cc:Main{kind}Sequence>",
        build::uuid(track),
        resources.iter().map(|it| format!("<Resource>{it}</Resource>")).collect::<String>()
    )
}

fn resource(file: &TrackFile, entry: u64, duration: u64, repeats: u64) -> String {
    format!(
        "<EditRate>{} {}</EditRate><IntrinsicDuration>{}</IntrinsicDuration>\
         <EntryPoint>{entry}</EntryPoint><SourceDuration>{duration}</SourceDuration>\
         <RepeatCount>{repeats}</RepeatCount><TrackFileId>{}</TrackFileId>",
        file.rate.0,
        file.rate.1,
        file.duration(),
        build::uuid(file.number)
    )
}

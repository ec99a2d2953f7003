//! Each codec, as FFmpeg writes it: in both views, against FFmpeg's reading of the track file.

use super::build::Coding;
use super::*;
use crate::reelfs;

const D10: &str = "-c:v mpeg2video -pix_fmt yuv422p -g 1 -flags +ildct+low_delay -dc 10 -non_linear_quant 1 \
    -intra_vlc 1 -qmin 1 -qmax 12 -top 1 -ps 1 -rc_max_vbv_use 1 -rc_min_vbv_use 1 -minrate 30M -maxrate 30M \
    -b:v 30M -f mxf_d10";

/// A test pattern with two channels of sound, unless the file can hold only one track.
fn encode(dir: &Path, name: &str, picture: &str, frames: u32, options: &str) -> std::path::PathBuf {
    let sound = if options.contains("opatom") {
        ""
    } else {
        "-f lavfi -i aevalsrc=random(0)|sin(999*t):s=48000"
    };
    let seconds = f64::from(frames) / rate(picture);
    let arguments = format!(
        "-f lavfi -i testsrc2={picture} {sound} -t {seconds} -timecode 10:00:00:00 {options}"
    );
    let file = dir.join(format!("{name}.mxf"));
    if !options.contains("prores") {
        return ffmpeg(&arguments, file);
    }
    // FFmpeg learns the profile only from a file.
    let movie = ffmpeg(&arguments, dir.join("first.mov"));
    ffmpeg(&format!("-i {} -r 25 -c:v copy -timecode 10:00:00:00", movie.display()), file)
}

fn rate(picture: &str) -> f64 {
    if picture.contains("30000") { 29.97 } else { 25.0 }
}

/// The frames from a time on, which FFmpeg seeks to.
fn decoded_from(input: &Path, seconds: f64) -> Vec<String> {
    let output = ["-map", "0:v", "-fps_mode", "passthrough", "-f", "framemd5", "-"];
    let ran = run!("ffmpeg", "-v", "fatal", "-ss", seconds.to_string(), "-i", input; output).ok();
    ran.out
        .lines()
        .filter(|it| !it.starts_with('#'))
        .map(|it| it.rsplit(' ').next().unwrap().into())
        .collect()
}

/// Has mpv and GStreamer play a movie to its end.
#[track_caller]
fn assert_plays(movie: &Path, frames: usize) {
    let quiet = [
        "--no-config",
        "--ao=null",
        "--ao-null-untimed",
        "--untimed",
        "--framedrop=no",
        "--msg-level=all=error",
    ];
    let shots = scratch();
    let images = format!("--vo-image-outdir={}", shots.path().display());
    let ran = run!("mpv", "--vo=image", "--vf=scale=32:32", images, movie; quiet).ok();
    assert_eq!(
        (&*ran.out, &*ran.err, names(shots.path()).len()),
        ("", "", frames),
        "mpv {movie:?}"
    );
    let uri = format!("uri=file://{}", movie.display());
    // The flags ask for picture and sound as they are, and so for no deinterlacing.
    let sinks = [
        "flags=0x63",
        "video-sink=fakesink name=screen silent=false sync=false",
        "audio-sink=fakesink sync=false",
    ];
    let ran = run!("gst-launch-1.0", "-v", "playbin", uri; sinks).ok();
    let shown = ran
        .out
        .lines()
        .filter(|it| it.contains("(screen:sink) (") && it.contains(" bytes"))
        .count();
    assert_eq!(shown, frames, "GStreamer {movie:?}");
}

/// `stream` is its file in the essence view.
fn assert_codec(name: &str, (picture, frames): (&str, u32), options: &str, stream: &str) {
    let dir = scratch();
    let file = encode(dir.path(), name, picture, frames, options);
    let (movies, essence, expected) = (movies(&file), essence(&file), decoded(&file));
    let movie = movies.path(format!("{name}.mov"));
    assert_eq!((names(movies.path("")).len(), expected.len()), (1, frames as usize), "{name}");
    assert_eq!(decoded(&movie), expected, "{name}");
    assert_eq!(decoded(essence.path(format!("{name}/{stream}"))), expected, "{name}");
    let middle = if options.contains("-bf") { 14 } else { 1 };
    assert_eq!(
        decoded_from(&movie, (middle as f64 - 0.1) / rate(picture)),
        expected[middle..],
        "{name}"
    );
    if !options.contains("opatom") {
        assert_eq!(heard(&movie), heard(&file), "{name}");
        assert_eq!(heard(essence.path(format!("{name}/audio.wav"))), heard(&file), "{name}");
    }
    assert!(probed(&movie, "stream_tags=timecode").starts_with("10:00:00:00"), "{name}");
    assert_eq!(movies.get("", "reelfs.problems"), "");
    assert_plays(&movie, expected.len());
}

const SMALL: (&str, u32) = ("s=256x128:r=25", 6);
const LONG: (&str, u32) = ("s=256x128:r=25", 30);

#[test]
fn avc_plays() {
    assert_codec("intra", SMALL, "-c:v libx264 -g 1 -pix_fmt yuv422p10le", "video.h264");
    assert_codec(
        "class100",
        ("s=1920x1080:r=25", 2),
        "-c:v libx264 -pix_fmt yuv422p10le -avcintra-class 100",
        "video.h264",
    );
    assert_codec(
        "pyramid",
        LONG,
        "-c:v libx264 -g 12 -bf 3 -pix_fmt yuv420p -c:a pcm_s24le",
        "video.h264",
    );
    assert_codec(
        "fields",
        LONG,
        "-c:v libx264 -g 12 -bf 2 -flags +ildct -x264-params cqm=jvt",
        "video.h264",
    );
}

#[test]
fn mpeg2_and_d10_play() {
    assert_codec("gop", LONG, "-c:v mpeg2video -g 12 -bf 2", "video.m2v");
    assert_codec("atom", LONG, "-c:v mpeg2video -g 12 -bf 2 -f mxf_opatom", "video.m2v");
    let buffer = |bits| format!("{D10} -bufsize {bits} -rc_init_occupancy {bits}");
    assert_codec(
        "pal",
        ("s=720x608:r=25", 3),
        &(buffer(1_200_000) + " -c:a pcm_s24le"),
        "video.m2v",
    );
    assert_codec("ntsc", ("s=720x512:r=30000/1001", 6), &buffer(1_001_000), "video.m2v");
}

#[test]
fn vc3_prores_dv_and_jpeg_2000_play() {
    let (vc3, j2k) = (
        "-c:v dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p",
        "-c:v libopenjpeg -format j2k -pix_fmt yuv422p10le",
    );
    assert_codec("vc3", SMALL, vc3, "video.dnxhd");
    assert_codec("vc3atom", SMALL, &format!("{vc3} -f mxf_opatom"), "video.dnxhd");
    assert_codec(
        "prores",
        SMALL,
        "-c:v prores_ks -profile:v 3 -pix_fmt yuv422p10le -c:a pcm_s16le",
        "video.mov",
    );
    assert_codec("dv", ("s=720x576:r=25", 3), "-c:v dvvideo -pix_fmt yuv420p", "video.dv");
    assert_codec("dv100", ("s=1440x1080:r=25", 2), "-c:v dvvideo -pix_fmt yuv422p", "video.dv");
    assert_codec("j2k", SMALL, j2k, "%06d.j2c");
    assert_codec("j2katom", SMALL, &format!("{j2k} -f mxf_opatom"), "%06d.j2c");
}

#[test]
fn full_range_stays_full() {
    let dir = scratch();
    for range in ["pc", "tv"] {
        let options =
            format!("-c:v dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p -color_range {range}");
        let file = encode(dir.path(), range, SMALL.0, 1, &options);
        let stated = probed(movies(&file).path(format!("{range}.mov")), "stream=color_range");
        assert_eq!(stated == "pc", range == "pc", "{stated}");
    }
}

#[test]
fn damaged_key_in_any_edit_unit_moves_no_other_frame() {
    let dir = scratch();
    let file =
        encode(dir.path(), "a", SMALL.0, 6, "-c:v libopenjpeg -format j2k -pix_fmt yuv422p10le");
    let (bytes, sound) = (std::fs::read(&file).unwrap(), frames(&essence(&file), "a"));
    for (nth, key) in
        memchr::memmem::find_iter(&bytes, &[0x0d, 1, 3, 1, 0x15, 1]).enumerate().take(5)
    {
        let mut damaged = bytes.clone();
        damaged[key + 7] ^= 8;
        let mount = essence(write(dir.path().join("b.mxf"), damaged));
        let read: Vec<_> =
            (0..6).map(|it| std::fs::read(mount.path(frame("b", it))).ok()).collect();
        assert!(
            read.iter().zip(&sound).all(|(read, sound)| read.as_ref().is_none_or(|it| it == sound)),
            "{nth}"
        );
        assert!(read.iter().flatten().count() >= 5, "{nth}");
    }
}

#[test]
fn aces_frames_are_exr_files_and_make_no_movie() {
    let dir = scratch();
    ffmpeg("-f lavfi -i testsrc2=s=64x36 -frames 3 -format half", dir.path().join("%d.exr"));
    let stills: Vec<_> = children(dir.path()).iter().map(|it| std::fs::read(it).unwrap()).collect();
    let file = TrackFile::new(1, Coding::Labelled("03040100"), stills.clone())
        .write(dir.path().join("a.mxf"));
    let mount = essence(&file);
    assert_eq!(Vec::from_iter((0..3).map(|it| mount.read(format!("a/{it:06}.exr")))), stills);
    assert!(reelfs!("ls", "--view=movies", file).exits(2).err.contains("ACES"));
}

#[test]
fn track_that_is_left_out_is_named_and_an_empty_view_is_an_error() {
    let dir = scratch();
    let file = TrackFile::new(1, Coding::Labelled("01200203"), vec![vec![1; 9]; 2])
        .write(dir.path().join("a/v.mxf"));
    for view in ["--view=essence", "--view=movies"] {
        let said = reelfs!("extract", view, file, dir.path().join("out")).exits(2).err;
        assert!(said.contains("picture track 2 (MPEG-4 Visual)"), "{said}");
    }
    TrackFile::sound(2, 1).write(dir.path().join("a/s.mxf"));
    assert!(
        reelfs!("ls", "--view=movies", dir.path().join("a")).ok().err.contains("MPEG-4 Visual")
    );
}

#[test]
fn wav_and_movie_carry_the_layout_and_the_start() {
    let dir = scratch();
    let sound = "-f lavfi -i sine=r=48000 -t 0.2 -c:v mpeg2video";
    for (nth, (rate, label, samples)) in [
        ("25", "10:00:00:00", 1_728_000_000),
        ("30000/1001", "00:10:00;00", 28_799_971),
        ("24000/1001", "01:00:00:00", 172_972_800),
    ]
    .into_iter()
    .enumerate()
    {
        let file = ffmpeg(
            &format!("-f lavfi -i testsrc2=s=64x48:r={rate} {sound} -timecode {label}"),
            dir.path().join(format!("{nth}.mxf")),
        );
        assert_eq!(
            probed(essence(&file).path(format!("{nth}/audio.wav")), "format_tags=time_reference"),
            samples.to_string()
        );
        assert!(
            probed(movies(&file).path(format!("{nth}.mov")), "stream_tags=timecode")
                .starts_with(label)
        );
    }
    let Some(samples) = samples() else { return };
    let (labelled, plain) =
        (samples.join("dcp/smpte-libdcp/audio.mxf"), samples.join("as02/_loose/asdcp_pcm.mxf"));
    let (mount, layout) = (essence(&labelled), "stream=channel_layout");
    assert_eq!(mount.get("audio/audio.wav", "mxf.layout"), "L R C LFE Ls Rs");
    assert_eq!(probed(mount.path("audio/audio.wav"), layout), probed(&labelled, layout));
    assert_eq!(probed(movies(&labelled).path("audio.mov"), layout), "5.1");
    assert_eq!(probed(movies(&plain).path("asdcp_pcm.mov"), layout), "unknown");
}

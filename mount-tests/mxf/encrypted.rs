//! Decryption: other people's tracks by their digests, and our own with every kind of fault.

use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use jiff::Timestamp;
use openssl::rsa::{Padding, Rsa};
use proptest::prelude::*;

use super::build::{Encryption, playlist, volume};
use super::*;
use crate::reelfs;

const HOUR: i64 = 3600;

fn encrypted(file: TrackFile) -> TrackFile {
    TrackFile { encryption: Some(Encryption::new(file.number)), ..file }
}

fn key_file(dir: &Path, numbers: &[u32]) -> PathBuf {
    write(
        dir.join("keys"),
        numbers.iter().map(|&it| Encryption::new(it).line()).collect::<String>(),
    )
}

struct Recipient(Rsa<openssl::pkey::Private>, PathBuf);

impl Recipient {
    fn new(path: PathBuf) -> Self {
        let key = Rsa::generate(2048).unwrap();
        write(&path, key.private_key_to_pem().unwrap());
        Self(key, path)
    }

    /// A KDM for keys by their identifiers, which holds between so many seconds from now. Its public
    /// dates have been altered to say "always".
    fn kdm(
        &self,
        name: &str,
        keys: &[(Vec<u8>, Vec<u8>)],
        seconds: [i64; 2],
        is_interop: bool,
    ) -> PathBuf {
        let date = |seconds| {
            Timestamp::from_second(Timestamp::now().as_second() + seconds + 2 * HOUR)
                .unwrap()
                .strftime("%FT%T+02:00")
                .to_string()
        };
        let encrypt = |(id, key): &(Vec<u8>, Vec<u8>)| {
            let start = hex::decode("f1dc124460169a0e85bc300642f866ab").unwrap();
            let kind: &[u8] = if is_interop { b"" } else { b"MDIK" };
            let block =
                [&start[..], &[9; 36], kind, id, seconds.map(date).concat().as_bytes(), key]
                    .concat();
            let mut cipher = [0; 256];
            self.0.public_encrypt(&block, &mut cipher, Padding::PKCS1_OAEP).unwrap();
            let text = base64::engine::general_purpose::STANDARD.encode(cipher);
            format!(
                "<e:EncryptedKey><e:CipherData><e:CipherValue>{}\n{}</e:CipherValue></e:CipherData></e:EncryptedKey>",
                &text[..76],
                &text[76..]
            )
        };
        let text = format!(
            "<DCinemaSecurityMessage xmlns='http://www.smpte-ra.org/schemas/430-3/2006/ETM'><AuthenticatedPublic>\
             <X509SubjectName>CN=Screen 1</X509SubjectName>\
             <ContentKeysNotValidBefore>2000-01-01T00:00:00+00:00</ContentKeysNotValidBefore>\
             <ContentKeysNotValidAfter>2999-01-01T00:00:00+00:00</ContentKeysNotValidAfter></AuthenticatedPublic>\
             <AuthenticatedPrivate xmlns:e='http://www.w3.org/2001/04/xmlenc#'>{}</AuthenticatedPrivate></DCinemaSecurityMessage>",
            keys.iter().map(encrypt).collect::<String>()
        );
        write(self.1.with_file_name(name), text)
    }
}

fn own_key(number: u32) -> [(Vec<u8>, Vec<u8>); 1] {
    [(Encryption::new(number).id(), Encryption::new(number).key())]
}

#[test]
fn public_tracks_decrypt_to_their_digests_by_key_file_and_by_kdm() {
    let Some(samples) = samples() else { return };
    let (dir, rows) = (scratch(), table(samples.join("encrypted/EXPECTED.tsv")));
    let recipient = Recipient::new(dir.path().join("screen.pem"));
    assert_eq!(rows.len(), 5);
    for (nth, row) in rows.iter().enumerate() {
        let file = samples.join(&row["file"]);
        let list = write(
            dir.path().join("keys"),
            format!("# Reel 1\r\nurn:uuid:{}\t{}\r\n", row["key_id"], row["key"].to_uppercase()),
        );
        let key =
            [row["key_id"].replace('-', ""), row["key"].clone()].map(|it| hex::decode(it).unwrap());
        let kdm = recipient.kdm("kdm.xml", &[key.into()], [-HOUR, HOUR], nth % 2 == 0);
        for flags in [
            vec!["--key-file".into(), list],
            vec!["--kdm".into(), kdm, "--private-key".into(), recipient.1.clone()],
        ] {
            let (mount, folder) = (mount!("--view=essence", file; &flags), stem(&file));
            let mut names = names(mount.path(&folder));
            names.sort_by_key(|name| name != "text.xml");
            let read = |name: &String| match format!("{folder}/{name}") {
                path if name.ends_with(".wav") => wav_data(&mount, &path),
                path => mount.read(path),
            };
            assert_eq!(
                md5(names.iter().flat_map(read).collect::<Vec<_>>()),
                row["md5"],
                "{folder}"
            );
            assert_eq!(mount.get("", "reelfs.problems"), "");
            if names[0] != "text.xml" {
                let movies = mount!("--view=movies", file; &flags);
                assert_eq!(
                    md5(packets(movies.path(format!("{folder}.mov")), "0")),
                    row["md5"],
                    "{folder}"
                );
            }
        }
    }
    let theirs = samples.join("encrypted/kdm.xml");
    let ran = reelfs!(
        "ls",
        "--view=essence",
        "--kdm",
        theirs,
        "--private-key",
        recipient.1,
        samples.join(&rows[0]["file"])
    );
    assert!(ran.exits(2).err.contains("CN=CS.smpte-430-2.LEAF"));
}

fn stem(file: &Path) -> String {
    file.file_stem().unwrap().to_str().unwrap().into()
}

#[test]
fn flipped_bit_gives_an_error_or_changes_nothing() {
    let sound = TrackFile {
        frames: (0..6).map(|at| build::pattern(at, 200)).collect(),
        rate: (960, 1),
        ..TrackFile::sound(1, 0)
    };
    let clear = Some(Encryption { clear: 35, ..Encryption::new(1) });
    let files = [
        encrypted(TrackFile::picture(1, 6, 60)),
        TrackFile { encryption: clear, ..TrackFile::picture(1, 6, 60) },
        encrypted(sound),
    ];
    proptest!(seeded(150), |(kind in 0..3_usize, frame in 0..6_usize, at in prop_oneof![0..100_usize, 0..400_usize], bit in 0..8_u8)| {
        let (dir, file) = (scratch(), &files[kind]);
        let (mut bytes, triplet) = (file.bytes(), file.encryption.as_ref().unwrap().triplet(file, frame));
        let place = offset_of(&bytes, &triplet) + at % triplet.len();
        bytes[place] ^= 1 << bit;
        let (source, out) = (write(dir.path().join("a.mxf"), bytes), dir.path().join("out"));
        let ran = reelfs!("extract", "--view=essence", "--key-file", key_file(dir.path(), &[1]), source, out);
        let copy = |name: String| std::fs::read(out.join(name)).ok();
        let whole: Vec<_> = match kind {
            2 => copy("a/audio.wav".into()).map(|wav| wav[44..].to_vec()).into_iter().collect(),
            _ => (0..6).filter_map(|nth| copy(super::frame("a", nth)).inspect(|it| assert!(*it == file.frames[nth]))).collect(),
        };
        assert!(kind != 2 || file.essence().starts_with(&whole.concat()), "{}", ran.err);
        assert_eq!(ran.code == 0, whole.concat() == file.essence(), "{}", ran.err);
        // The MIC covers all from the IV on. Other frames are not lost with this one.
        assert!(at % triplet.len() < 68 || ran.code == 1 && (kind == 2 || whole.len() == 5), "{}", ran.err);
    });
}

#[test]
fn frame_from_another_place_or_file_is_refused() {
    let dir = scratch();
    let file = encrypted(TrackFile {
        frames: (0..4).map(|at| build::codestream(&[at; 9])).collect(),
        ..TrackFile::picture(1, 0, 0)
    });
    let triplet = |file: &TrackFile, place| file.encryption.as_ref().unwrap().triplet(file, place);
    let mut bytes = file.bytes();
    for (place, other) in
        [(1, triplet(&file, 0)), (2, triplet(&TrackFile { number: 2, ..file.clone() }, 2))]
    {
        let at = offset_of(&bytes, &triplet(&file, place));
        bytes[at..at + other.len()].copy_from_slice(&other);
    }
    let mount = mount!(
        "--view=essence",
        "--key-file",
        key_file(dir.path(), &[1]),
        write(dir.path().join("a.mxf"), bytes)
    );
    [1, 2].into_iter().for_each(|nth| assert_eio(std::fs::read(mount.path(frame("a", nth)))));
    assert_eq!(mount.read(frame("a", 3)), file.frames[3]);
    eventually("it says why", || {
        ["sequence number is 1, not 2", "of the track file"]
            .iter()
            .all(|it| mount.log().contains(it))
    });

    let bare =
        TrackFile { encryption: Some(Encryption { has_mic: false, ..Encryption::new(1) }), ..file };
    let mount = mount!(
        "--view=essence",
        "--key-file",
        key_file(dir.path(), &[1]),
        bare.write(dir.path().join("b.mxf"))
    );
    assert_eq!(frames(&mount, "b"), bare.frames);
    assert!(mount.get("", "reelfs.problems").contains("without MICs"));
}

#[test]
fn long_encrypted_feature_plays_across_volumes() {
    let dir = scratch();
    let (picture, sound) =
        (encrypted(TrackFile::picture(1, 2200, 8000)), encrypted(TrackFile::sound(2, 2200)));
    let assets = [
        playlist(9, "Film", &[&[(&picture, 7, 2000), (&sound, 7, 2000)]]),
        asset(&picture),
        asset(&sound),
    ];
    let (keys, split) = (key_file(dir.path(), &[1, 2]), dir.path().join("split"));
    reelfs!(
        "dcp",
        "split",
        "--chunks",
        "--volume-size",
        "13M",
        volume(dir.path().join("a"), &assets),
        split
    )
    .ok();
    let mount = mount!("--view=movies", "--key-file", keys, split);
    assert!(packets(mount.path("Film.mov"), "a") == sound.frames[7..2007].concat());
    let padded = |frame: &Vec<u8>| [frame.clone(), vec![0; 16 - frame.len() % 16]].concat();
    assert!(
        packets(mount.path("Film.mov"), "v")
            == picture.frames[7..2007].iter().flat_map(padded).collect::<Vec<_>>()
    );
    assert!(
        frames(&mount!("--view=essence", "--key-file", keys, split), "vol1/Film")
            == picture.frames[7..2007]
    );
    assert!(mount!("--key-file", keys, split).read("vol1/1.mxf") == picture.bytes());
}

#[test]
fn wrong_or_absent_key_is_named_and_no_key_is_ever_shown() {
    let dir = scratch();
    let (picture, sound) =
        (encrypted(TrackFile::picture(1, 3, 99)), encrypted(TrackFile::sound(2, 3)));
    let source = volume(
        dir.path().join("a"),
        &[
            playlist(9, "Film", &[&[(&picture, 0, 3), (&sound, 0, 3)]]),
            asset(&picture),
            asset(&sound),
        ],
    );
    let [first, second] = [1, 2].map(|it| Encryption::new(it).line());
    let [(id, secret), (_, other)] = [&first, &second].map(|it| it.trim().split_once(' ').unwrap());
    let (keys, journal, report) =
        (dir.path().join("keys"), dir.path().join("j.db"), dir.path().join("r.html"));
    for (nth, (text, status, said)) in [
        (format!("{first}{second}"), 0, "1 copied".into()),
        (format!("{id} {other}\n{second}"), 1, format!("wrong key for urn:uuid:{id}")),
        (format!("{id} {other}\n"), 2, "check value".into()),
        (second.clone(), 1, format!("urn:uuid:{id} was not given")),
        (format!("{second}{secret} {id}\n"), 2, "line 2".into()),
        (format!("{id} {secret}0\n"), 2, "line 1".into()),
    ]
    .into_iter()
    .enumerate()
    {
        write(&keys, text);
        let out = dir.path().join(format!("out{nth}"));
        let ran = reelfs!(
            "extract",
            "-v",
            "--view=movies",
            "--key-file",
            keys,
            "--journal",
            journal,
            "--report",
            report,
            source,
            out
        )
        .exits(status);
        let stored = [&journal, &report]
            .map(|it| String::from_utf8_lossy(&std::fs::read(it).unwrap_or_default()).into_owned());
        let all = [ran.out, ran.err, stored.concat()].concat();
        assert!(all.contains(&said) && !all.contains(secret) && !all.contains(other), "{all}");
    }
    for flags in [
        ["--key-file", secret, "-r", "-r"],
        ["--kdm", keys.to_str().unwrap(), "--private-key", keys.to_str().unwrap()],
    ] {
        assert!(
            !reelfs!("ls", "--view=movies", source; &flags[..3 + usize::from(flags[0] == "--kdm")])
                .exits(2)
                .err
                .contains(secret)
        );
    }
    let mount = mount!("--view=movies", "--key-file", key_file(dir.path(), &[1, 2]), source);
    let limits =
        std::fs::read_to_string(format!("/proc/{}/limits", mount.pid.as_raw_nonzero())).unwrap();
    assert!(
        limits
            .lines()
            .any(|it| it.split_whitespace().eq("Max core file size 0 0 bytes".split(' ')))
    );
}

#[test]
fn kdm_is_honoured_only_between_its_dates() {
    let dir = scratch();
    let (recipient, stranger) = (
        Recipient::new(dir.path().join("screen.pem")),
        Recipient::new(dir.path().join("other.pem")),
    );
    let track = encrypted(TrackFile::picture(1, 3, 99));
    let file = track.write(dir.path().join("a.mxf"));
    let kdm = |name, seconds| recipient.kdm(name, &own_key(1), seconds, false);
    let (past, future, now) = (
        kdm("past.xml", [-2 * HOUR, -60]),
        kdm("future.xml", [600, HOUR]),
        kdm("now.xml", [-60, HOUR]),
    );
    let foreign = stranger.kdm("foreign.xml", &own_key(1), [-HOUR, HOUR], false);
    for (kdms, status, said) in [
        (vec![&past], 2, "has expired"),
        (vec![&past, &future], 1, "not valid yet"),
        (vec![&foreign], 2, "CN=Screen 1"),
        (vec![&past, &foreign, &now, &future], 0, ""),
    ] {
        let (out, flags) =
            (dir.path().join("out"), kdms.iter().map(|it| format!("--kdm={}", it.display())));
        let ran =
            reelfs!("extract", "--view=essence", "--private-key", recipient.1, file, out; flags)
                .exits(status);
        assert!(
            ran.err.contains(said) && out.join(frame("a", 0)).exists() == (status == 0),
            "{}",
            ran.err
        );
    }

    // Neither an open file nor the kernel's cache outlasts it.
    let (brief, made) = (kdm("brief.xml", [-60, 8]), std::time::Instant::now());
    let mount = mount!(
        "--view=essence",
        "--cache=always",
        "--kdm",
        brief,
        "--private-key",
        recipient.1,
        file
    );
    let open = std::fs::File::open(mount.path(frame("a", 0))).unwrap();
    let read = || std::os::unix::fs::FileExt::read_at(&open, &mut [0; 10], 0);
    assert_eq!(read().unwrap(), 10);
    std::thread::sleep(Duration::from_secs(9).saturating_sub(made.elapsed()));
    assert_eio(read());
    assert_eio(std::fs::read(mount.path(frame("a", 0))));
}

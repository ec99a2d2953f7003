//! `ls`, `info`, `verify`, `extract` and `hash`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;

use crate::support::drive::Drive;
use crate::support::*;
use crate::{mount, reelfs, run};

fn package(dir: &Path) -> PathBuf {
    dcp::dcp(dir.join("dcp"), &[("a.mxf", &noise(1, 2_000_000)), ("sub/b.xml", b"abc")])
}

#[test]
fn ls_gives_the_tree_that_a_mount_shows() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcde"), ("sub/b.xml", b"abc")]);
    let size =
        |(path, found)| if let Found::File(size, _) = found { Some((path, size)) } else { None };
    let mounted: Vec<_> = snapshot(&mount!(; &volumes).root).into_iter().filter_map(size).collect();
    let lines = reelfs!("ls", "--json"; &volumes).ok().json();
    let listed = lines
        .iter()
        .map(|line| (line["path"].as_str().unwrap().to_owned(), line["size"].as_u64().unwrap()));
    assert_eq!(listed.collect::<Vec<_>>(), mounted);
}

#[test]
fn info_describes_sources_and_live_mounts() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcde")]);
    let parts = &reelfs!("info", "--json", volumes[0]).exits(1).json()[0]["parts"];
    assert_eq!([&parts[0]["present"], &parts[1]["present"]], [true, false]);
    let mount = mount!(; &volumes);
    assert_eq!(mount.verify(""), "verified");
    reelfs!("info", mount.root).ok().says("1 verified").says(volumes[1].to_str().unwrap());
}

#[test]
fn verify_exit_status_follows_the_worst_file() {
    let dir = scratch();
    let package = package(dir.path());
    reelfs!("verify", "--strict", package).ok().says("Every listed file is intact.");
    write(package.join("stray"), "");
    reelfs!("verify", package).ok().says("1 unlisted file");
    reelfs!("verify", "--strict", package).exits(1).says("stray");
    flip(package.join("a.mxf"), 1);
    let ran = reelfs!("verify", package).exits(1).says("failed      a.mxf");
    assert!(!ran.out.contains("intact"));
    reelfs!("verify", dir.path().join("nothing")).exits(2);
}

#[test]
fn terminal_gets_progress_and_colour_unless_no_color_is_set() {
    let dir = scratch();
    let package = package(dir.path());
    flip(package.join("a.mxf"), 1);
    let drive = Drive::new(&package);
    let on_terminal = |no_color: &str| {
        let mut script =
            shell("script -qec \"stty cols 100; $REELFS verify $1\" /dev/null", &[&drive.root]);
        drive.hold("a.mxf", 1_000_000);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                drive.wait_until_held(1);
                std::thread::sleep(std::time::Duration::from_secs(1));
                drive.resume();
            });
            run(script.env("TERM", "xterm").env("NO_COLOR", no_color))
                .exits(1)
                .says("verifying")
                .says("/s")
                .out
        })
    };
    let is_coloured = |text: &str| {
        text.split("\x1b[").skip(1).any(|it| {
            it.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').starts_with('m')
        })
    };
    assert!(is_coloured(&on_terminal("")) && !is_coloured(&on_terminal("1")));
    assert!(!reelfs!("verify", package).out.contains('\x1b'));
}

#[test]
fn closed_pipe_is_a_quiet_exit_and_never_a_pass() {
    let dir = scratch();
    let package = package(dir.path());
    for (command, code) in [("ls", 0), ("info", 0), ("verify", 141)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let errors = dir.path().join("errors");
        let mut reelfs = Command::new(REELFS);
        reelfs.arg(command).arg(&package).stdout(writer).stderr(fs::File::create(&errors).unwrap());
        assert_eq!(
            (start(&mut reelfs).wait(), fs::read_to_string(errors).unwrap()),
            (code, String::new())
        );
    }
    run(&mut shell("$REELFS ls $1 >/dev/full", &[&package])).exits(2).says("No space left");
}

#[test]
fn extract_copies_and_then_skips_what_is_right_without_reading_its_source() {
    let dir = scratch();
    let source = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", &noise(1, 2_000_000))]);
    let (drive, out) = (Drive::new(&source), dir.path().join("out"));
    reelfs!("extract", drive.root, out).ok().says("4 copied");
    assert_eq!(snapshot(&out), snapshot(&source));
    let [from, to] = [&source, &out].map(|folder| folder.join("a.mxf").metadata().unwrap());
    assert_eq!(from.modified().unwrap(), to.modified().unwrap());
    reelfs!("extract", drive.root, out).ok().says("0 copied, 4 already there");
    assert_eq!(out.join("a.mxf").metadata().unwrap().ino(), to.ino());
    assert!(drive.bytes_read("a.mxf") < 2_100_000);
}

#[test]
fn extract_overwrites_only_when_told_and_never_with_a_failed_file() {
    let dir = scratch();
    let (package, out) = (package(dir.path()), dir.path().join("out"));
    let mine = write(out.join("sub/b.xml"), "xyz");
    reelfs!("extract", package, out).exits(2).says("use --overwrite");
    flip(package.join("sub/b.xml"), 0);
    reelfs!("extract", package, "--overwrite", out).exits(1);
    assert_eq!(
        (fs::read(&mine).unwrap(), names(out.join("sub"))),
        (b"xyz".into(), vec!["b.xml".into()])
    );
    reelfs!("extract", "--overwrite", "--keep-failed", package, out).exits(1);
    assert_eq!(names(out.join("sub")), ["b.xml", "b.xml.failed"]);
    flip(package.join("sub/b.xml"), 0);
    reelfs!("extract", "--overwrite", package, out).ok();
    assert_eq!(fs::read(mine).unwrap(), b"abc");
}

#[test]
fn extract_only_takes_names_paths_and_folders() {
    for (glob, expected) in [
        ("*.mxf", &["a.mxf"][..]),
        ("b.xml", &["sub", "sub/b.xml"]),
        ("sub", &["sub", "sub/b.xml"]),
        ("./p*", &["pkl.xml"]),
    ] {
        let dir = scratch();
        let (package, out) = (package(dir.path()), dir.path().join("out"));
        reelfs!("extract", "--only", glob, package, out).ok();
        assert_eq!(snapshot(&out).into_keys().collect::<Vec<_>>(), expected);
        reelfs!("extract", "--only", "none", package, out).exits(2).says("nothing matches");
    }
}

#[test]
fn killed_writer_leaves_no_partial_file_and_runs_again() {
    for (words, flags) in [
        (&["extract"][..], &[][..]),
        (&["axf", "pack"], &[]),
        (&["dcp", "split"], &["--volume-size", "900K"]),
    ] {
        let dir = scratch();
        let drive =
            Drive::new(&dcp::dcp(dir.path().join("dcp"), &[("a.mxf", &noise(1, 2_000_000))]));
        let out = dir.path().join("out");
        fs::create_dir(&out).unwrap();
        let mut writer = Command::new(REELFS);
        drive.hold("a.mxf", 1_500_000);
        let mut running = start(writer.args(words).arg(&drive.root).arg(&out).args(flags));
        drive.wait_until_held(1);
        running.signal(Signal::KILL);
        drive.resume();
        assert_eq!(running.wait(), -9);
        assert!(
            names(&out)
                .iter()
                .all(|name| name.ends_with(".xml") || name.starts_with(".reelfs-partial"))
        );
        run(&mut writer).ok();
        reelfs!("verify", out).ok();
    }
}

#[test]
fn full_disk_is_explained_and_leaves_no_partial_file() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let (package, disk) = (package(dir.path()), dir.path().join("disk"));
    fs::create_dir(&disk).unwrap();
    for command in
        ["extract --only a.mxf $1 $2", "axf pack $1 $2/a.axf", "dcp split $1 $2 --volume-size 500K"]
    {
        let script = format!(
            "mount -t tmpfs -o size=1m none $2; trap 'ls -A $2' EXIT; $REELFS {command} >&2"
        );
        let ran =
            run(&mut with_own_dev(&script, &[&package, &disk])).exits(2).says("No space left");
        assert_eq!(ran.out, "", "{command}");
    }
}

#[test]
fn hash_prints_a_line_a_file_and_goes_on_past_one_that_it_cannot_read() {
    let dir = scratch();
    let file = write(dir.path().join("a"), "abc");
    let ran = reelfs!("hash", "-a", "xxh64", dir.path().join("nothing"), dir.path(), file)
        .exits(2)
        .says("nothing");
    assert_eq!(ran.out, format!("44bc2cf5ad770999  {}\n", file.display()));
    assert_eq!(
        run(&mut shell("printf abc | $REELFS hash -a md5 -", &[])).ok().out,
        format!("{}  -\n", md5("abc"))
    );
    run!(REELFS, "hash", "-a", "nonsense", file).exits(2).says("sha256");
}

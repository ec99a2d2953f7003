//! Sources that shrink, change, vanish, fail and stall.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Stdio;

use crate::support::drive::Drive;
use crate::support::*;
use crate::{mount, reelfs};

const LEN: usize = 24_000_000;
/// Far past anything that read-ahead has fetched.
const FAR: u64 = LEN as u64 - 1_000_000;

#[test]
fn source_truncated_during_a_read_gives_eio_and_never_zeros() {
    let (dir, bytes) = (scratch(), noise(1, LEN));
    for (count, cut) in [(1, "a.mxf"), (2, "a.mxf.2")] {
        let volumes = dcp::volumes(dir.path().join(cut), count, &[("a.mxf", &bytes)]);
        let mount = mount!("--no-passthrough"; &volumes);
        let (file, mut block) = (File::open(mount.path("a.mxf")).unwrap(), vec![0; 200_000]);
        file.read_exact_at(&mut block, 0).unwrap();
        assert_eq!(mount.verify("a.mxf"), "verified");
        open_rw(volumes[count - 1].join(cut)).set_len(1_000_001).unwrap();
        assert_eio(file.read_exact_at(&mut block, FAR));
        file.read_exact_at(&mut block, 500_000).unwrap();
        assert!(block == bytes[500_000..700_000]);
        assert_eq!([mount.status("a.mxf"), mount.verify("a.mxf")], ["unverified", "failed"]);
        assert!(mount.log().contains("has shrunk"));
    }
}

#[test]
fn whole_file_truncated_before_it_is_opened_gives_eio_and_not_an_early_end() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", &noise(1, 100_000))]);
    let mount = mount!(package);
    let held = File::open(mount.path("a.mxf")).unwrap();
    open_rw(package.join("a.mxf")).set_len(50_000).unwrap();
    assert_eio(fs::read(mount.path("a.mxf")));
    drop(held);
    assert_eio(fs::read(mount.path("a.mxf")));
}

#[test]
fn replaced_source_is_served_only_once_it_proves_to_be_the_same() {
    let (dir, bytes) = (scratch(), noise(1, 100_000));
    for (count, name) in [(1, "a.mxf"), (2, "a.mxf.1")] {
        let volumes = dcp::volumes(dir.path().join(name), count, &[("a.mxf", &bytes)]);
        let (mount, source) = (mount!(; &volumes), volumes[0].join(name));
        let original = fs::read(&source).unwrap();
        let replace =
            |bytes: &[u8]| fs::rename(write(dir.path().join("new"), bytes), &source).unwrap();
        assert_eq!(mount.verify("a.mxf"), "verified");

        replace(&noise(2, original.len()));
        assert_eq!(mount.status("a.mxf"), "unverified");
        assert_eio(fs::read(mount.path("a.mxf")));
        assert_eq!(mount.verify("a.mxf"), "failed");
        assert_eio(fs::read(mount.path("a.mxf")));

        replace(&original);
        assert_eq!(mount.verify("a.mxf"), "verified");
        assert!(mount.read("a.mxf") == bytes);
    }
}

#[test]
fn volume_that_goes_away_and_comes_back_reads_again_without_a_remount() {
    let (dir, bytes) = (scratch(), noise(1, LEN));
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes)]);
    let (mount, shelf) = (mount!(; &volumes), copy(&volumes[1], dir.path().join("shelf")));
    assert_eq!(mount.verify("a.mxf"), "verified");
    let (file, mut block) = (File::open(mount.path("a.mxf")).unwrap(), vec![0; 100_000]);

    fs::remove_dir_all(&volumes[1]).unwrap();
    assert_eq!(mount.verify("a.mxf"), "missing");
    assert_eio(file.read_exact_at(&mut block, FAR));
    assert!(read_range(mount.path("a.mxf"), 0, 1000).unwrap() == bytes[..1000]);

    // Another volume in its place, with the same names, sizes and times.
    copy(&shelf, &volumes[1]);
    let (chunk, time) =
        (volumes[1].join("a.mxf.2"), shelf.join("a.mxf.2").metadata().unwrap().modified().unwrap());
    open_rw(write(&chunk, noise(2, LEN / 2))).set_modified(time).unwrap();
    assert_eio(file.read_exact_at(&mut block, FAR));

    fs::remove_dir_all(&volumes[1]).unwrap();
    copy(&shelf, &volumes[1]);
    eventually("it reads again", || file.read_exact_at(&mut block, FAR).is_ok());
    assert!(block == bytes[FAR as usize..][..block.len()]);
    assert_eq!([mount.status("a.mxf"), mount.verify("a.mxf")], ["unverified", "verified"]);
}

#[test]
fn idle_mount_lets_its_drives_be_unmounted() {
    let dir = scratch();
    let mount = mount!(; dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]));
    assert_eq!(mount.read("a.mxf"), b"abcd");
    let is_held =
        |link: &std::path::PathBuf| link.read_link().is_ok_and(|file| file.starts_with(dir.path()));
    eventually("it lets go", || !children(format!("/proc/{}/fd", mount.pid)).iter().any(is_held));
}

#[test]
fn read_error_spoils_only_its_own_range_and_only_while_it_lasts() {
    let (dir, bytes) = (scratch(), noise(1, 4_000_000));
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes), ("b.mxf", b"abcd")]);
    let drive = Drive::new(&volumes[1]);
    let mount = mount!(volumes[0], drive.root);
    drive.fail("a.mxf.2", 1_000_000..1_000_512);
    assert_eio(fs::read(mount.path("a.mxf")));
    for offset in [2_900_000, 3_010_000] {
        assert!(
            read_range(mount.path("a.mxf"), offset as u64, 90_000).unwrap()
                == bytes[offset..][..90_000]
        );
    }
    assert_eq!([mount.verify("a.mxf"), mount.verify("b.mxf")], ["uncheckable", "verified"]);
    assert!(mount.log().contains("a.mxf.2: cannot read bytes"));
    let out = dir.path().join("out");
    reelfs!("extract", volumes[0], drive.root, out).exits(1).says("read error");
    assert!(!out.join("a.mxf").exists() && out.join("b.mxf").exists());
    drive.mend();
    assert!(mount.read("a.mxf") == bytes && mount.verify("a.mxf") == "verified");
}

#[test]
fn stalled_source_does_not_freeze_files_on_other_volumes() {
    let (dir, bytes) = (scratch(), noise(1, 2_000_000));
    let stuck: Vec<_> = (0..12).map(|n| format!("{n}.mxf")).collect();
    dcp::dcp(
        dir.path().join("slow"),
        &stuck.iter().map(|name| (&**name, &bytes[..])).collect::<Vec<_>>(),
    );
    let drive = Drive::new(&dir.path().join("slow"));
    let sound = dcp::dcp(dir.path().join("sound"), &[("a.mxf", &bytes)]);
    let mount = mount!("--no-passthrough", drive.root, sound);
    let slow = mount.path(drive.root.file_name().unwrap());
    for stall in [|drive: &Drive| drive.hold(".mxf", 100_000), Drive::freeze] {
        stall(&drive);
        let script = "getfattr -n user.reelfs.reverify $1 & getfattr -n user.reelfs.status $1 & dd if=$1 iflag=direct bs=1M status=none; wait";
        let read = |name| {
            start(shell(script, &[&slow.join(name)]).stdout(Stdio::null()).stderr(Stdio::null()))
        };
        let mut readers: Vec<_> = stuck.iter().map(read).collect();
        drive.wait_until_held(6);
        assert_eq!(names(&slow).len(), 15);
        assert!(
            run(&mut shell(
                "dd if=$1 iflag=direct bs=1M status=none",
                &[&mount.path("sound/a.mxf")]
            ))
            .ok()
            .bytes
                == bytes
        );
        assert_eq!(mount.get("sound/a.mxf", "reelfs.reverify"), "verified");
        assert!(!drive.held().is_empty());
        drive.resume();
        readers.iter_mut().for_each(|reader| assert_eq!(reader.wait(), 0));
    }
}

#[test]
fn source_that_stalls_in_a_stream_of_reads_holds_up_nothing_else() {
    let (dir, bytes) = (scratch(), noise(1, 4_000_000));
    let drive = Drive::new(&dcp::dcp(dir.path().join("slow"), &[("b.mxf", &bytes)]));
    let sound = dcp::dcp(dir.path().join("sound"), &[("a.mxf", &bytes)]);
    let mount = mount!("--no-passthrough", drive.root, sound);
    let slow = mount.path(drive.root.file_name().unwrap()).join("b.mxf");
    let stream = |path: PathBuf| shell("dd if=$1 iflag=direct bs=4k status=none", &[&path]);
    drive.hold(".mxf", 3_000_000);
    let mut reader = start(stream(slow).stdout(Stdio::null()));
    drive.wait_until_held(1);
    assert!(run(&mut stream(mount.path("sound/a.mxf"))).ok().bytes == bytes);
    assert!(!drive.held().is_empty());
    drive.resume();
    assert_eq!(reader.wait(), 0);
}

#[test]
fn more_files_than_descriptors_are_read_and_verified() {
    let dir = scratch();
    let names: Vec<_> = (0..400).map(|n| format!("{n}.mxf")).collect();
    let assets: Vec<_> = names.iter().map(|name| (&**name, name.as_bytes())).collect();
    for count in [1, 2] {
        dcp::volumes(dir.path().join(count.to_string()), count, &assets);
        let script = "ulimit -n 48; $REELFS verify $1/*; $REELFS mount $1/* \"${@:2}\"";
        let mount = Mount::new(&mut shell(script, &[&dir.path().join(count.to_string())]));
        let open: Vec<_> = names.iter().map(|name| File::open(mount.path(name)).unwrap()).collect();
        for (name, file) in names.iter().zip(open) {
            assert_eq!(std::io::read_to_string(file).unwrap(), *name);
        }
        assert_eq!(mount.verify(""), "verified");
    }
}

#[test]
fn passthrough_handle_sees_a_truncated_source_end_early() {
    if !can_pass_through() {
        return;
    }
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abcdef")]);
    let mount = mount!(package);
    let file = File::open(mount.path("a.mxf")).unwrap();
    open_rw(package.join("a.mxf")).set_len(3).unwrap();
    assert_eq!(std::io::read_to_string(file).unwrap(), "abc");
    assert_eq!(mount.verify("a.mxf"), "failed");
}

#[test]
fn stump_of_a_fragment_does_not_keep_the_others_from_being_read() {
    let dir = scratch();
    let fragments = children(sample_packages(dir.path()).join("tapes"));
    for len in [100, 0] {
        open_rw(&fragments[2]).set_len(len).unwrap();
        let mount = mount!(; &fragments);
        assert!(mount.get("", "reelfs.problems").contains("sample.003.axf"));
        assert_eq!([mount.verify("cpl.xml"), mount.verify("video.mxf")], ["verified", "missing"]);
    }
}

//! How checks run: shared, in order of urgency, interruptible, and never stale.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::support::drive::Drive;
use crate::support::*;
use crate::{mount, reelfs};

const LEN: usize = 3_000_000;
const HALF: u64 = LEN as u64 / 2;

fn package(dir: &Path, names: &[&str]) -> PathBuf {
    let bytes = noise(7, LEN);
    dcp::dcp(dir, &names.iter().map(|name| (*name, &bytes[..])).collect::<Vec<_>>())
}

fn ask(mount: &Mount, path: &str) -> Running {
    // Tests that are run as a background job inherit an ignored SIGINT.
    let mut getfattr = Command::new("env");
    start(
        getfattr
            .args(["--default-signal=INT", "getfattr", "-n", "user.reelfs.verify"])
            .arg(mount.path(path))
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    )
}

#[test]
fn concurrent_askers_and_all_algorithms_share_one_read() {
    let dir = scratch();
    let source = package(dir.path(), &["a.mxf"]);
    let list = format!(
        "<hashlist version='1.1'><hash><file>a.mxf</file><md5>{}</md5></hash></hashlist>",
        md5(noise(7, LEN))
    );
    write(source.join("card.mhl"), list);
    let drive = Drive::new(&source);
    let mount = mount!(drive.root);
    drive.hold("a.mxf", HALF);
    std::thread::scope(|scope| {
        for path in ["a.mxf", "a.mxf", "a.mxf", ""] {
            scope.spawn(|| assert_eq!(mount.verify(&*path), "verified"));
        }
        drive.wait_until_held(1);
        // Meanwhile the mount answers, and tells of the progress.
        let detail = mount.detail("a.mxf");
        assert!(detail["state"] == "unverified" && detail["progress"]["done"].as_u64() > Some(0));
        assert_eq!(read_range(mount.path("a.mxf"), 0, 9).unwrap(), noise(7, 9));
        drive.resume();
    });
    assert_eq!(mount.detail("a.mxf")["checksums"].as_array().unwrap().len(), 2);
    assert_eq!(mount.bytes_hashed(), LEN as u64);
    assert!(drive.bytes_read("a.mxf") < 2 * LEN as u64);
    assert_eq!(mount.get("a.mxf", "reelfs.reverify"), "verified");
    assert_eq!(mount.bytes_hashed(), 2 * LEN as u64);
}

#[test]
fn change_to_a_source_drops_its_result_even_if_its_time_is_put_back() {
    let (dir, bytes) = (scratch(), noise(1, 100_000));
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &bytes)]);
    let (mount, chunk) = (mount!(; &volumes), volumes[1].join("a.mxf.2"));
    let time = chunk.metadata().unwrap().modified().unwrap();
    for state in ["verified", "failed", "verified", "failed"] {
        assert_eq!(mount.status(""), "unverified");
        assert_eq!(mount.read("a.mxf") == bytes, state == "verified");
        assert_eq!(mount.verify("a.mxf"), state);
        flip(&chunk, 5);
        open_rw(&chunk).set_modified(time).unwrap();
    }
}

#[test]
fn change_behind_a_running_check_is_not_missed() {
    let dir = scratch();
    let drive = Drive::new(&package(dir.path(), &["a.mxf"]));
    let mount = mount!(drive.root);
    drive.hold("a.mxf", HALF);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(mount.verify("a.mxf"), "failed"));
        drive.wait_until_held(1);
        flip(dir.path().join("a.mxf"), 9000);
        drive.resume();
    });
}

#[test]
fn reverify_gets_past_the_page_cache_and_a_read_error_is_no_mismatch() {
    let dir = scratch();
    let drive = Drive::cached(&package(dir.path(), &["a.mxf"]));
    let mount = mount!(drive.root);
    assert_eq!(mount.verify("a.mxf"), "verified");
    drive.fail("a.mxf", HALF..HALF + 1);
    assert_eq!(mount.get("a.mxf", "reelfs.reverify"), "uncheckable");
    assert!(mount.detail("a.mxf")["reason"].as_str().unwrap().starts_with("read error"));
    assert_eq!(mount.verify("a.mxf"), "uncheckable");
    reelfs!("verify", "--fresh", drive.root).exits(1).says("read error");
    drive.mend();
    assert_eq!(mount.verify("a.mxf"), "verified");
}

#[test]
fn interrupted_caller_returns_while_its_source_still_stalls() {
    let dir = scratch();
    let drive = Drive::new(&package(dir.path(), &["a.mxf"]));
    for signal in [Signal::INT, Signal::KILL] {
        let mount = mount!(drive.root);
        drive.hold("a.mxf", HALF);
        let mut caller = ask(&mount, "a.mxf");
        drive.wait_until_held(1);
        caller.signal(signal);
        assert_eq!(caller.wait(), -signal.as_raw());
        drive.resume();
        eventually("the check is dropped", || mount.detail("a.mxf")["progress"].is_null());
        assert_eq!([mount.status("a.mxf"), mount.verify("a.mxf")], ["unverified", "verified"]);
    }
}

#[test]
fn unmounting_cancels_checks_and_frees_their_callers() {
    let dir = scratch();
    let drive = Drive::new(&package(dir.path(), &["a.mxf"]));
    let mount = mount!(drive.root);
    drive.hold("a.mxf", HALF);
    let mut caller = ask(&mount, "a.mxf");
    drive.wait_until_held(1);
    reelfs!("unmount", mount.root).ok();
    assert_eq!(caller.wait(), 1);
    drive.resume();
    eventually("the daemon exits", || !mount.is_alive());
    assert!(drive.bytes_read("a.mxf") < LEN as u64);
}

#[test]
fn with_verify_open_a_failed_file_cannot_be_opened() {
    let dir = scratch();
    let source = package(dir.path(), &["good.mxf", "bad.mxf"]);
    flip(source.join("bad.mxf"), HALF);
    let mount = mount!("--verify", "open", source);
    fs::File::open(mount.path("good.mxf")).unwrap();
    assert_eq!([mount.status("good.mxf"), mount.status("bad.mxf")], ["verified", "unverified"]);
    assert_eio(fs::File::open(mount.path("bad.mxf")));
    assert!(mount.log().contains("bad.mxf: not opened"));
    assert!(!mount.read("pkl.xml").is_empty());
}

#[test]
fn waiting_caller_goes_ahead_of_background_work_within_the_jobs_allowed() {
    let dir = scratch();
    let drive = Drive::new(&package(dir.path(), &["a.slow", "b.slow", "c.mxf"]));
    drive.hold(".slow", 100_000);
    let mount = mount!("--verify", "background", "--jobs", "1", drive.root);
    drive.wait_until_held(1);
    let mut caller = ask(&mount, "c.mxf");
    // The one reader is stuck, so nothing else may be read however long the caller waits.
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(drive.held() == ["a.slow"] && mount.status("c.mxf") == "unverified");
    while mount.status("c.mxf") != "verified" {
        drive.step();
        eventually("it reads on", || !drive.held().is_empty());
    }
    assert_eq!((caller.wait(), mount.status("a.slow")), (0, "unverified".into()));
    drive.resume();
    eventually("all is checked", || mount.status("") == "verified");
    assert_eq!(mount.bytes_hashed(), 3 * LEN as u64);
}

//! `mhl create` against other writers, SIGKILL, and disks that are full or cannot be written.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use super::card::*;
use crate::support::*;
use crate::{mount, run};

#[test]
fn simultaneous_writers_each_get_a_generation() {
    let card = Card::with(&[("top", "top"), ("B/a", "a")]);
    mhl!("create", card.join("B")).ok();
    let create = |scope| {
        let mut command = Command::new(REELFS);
        start(
            command
                .args(["mhl", "create"])
                .arg(card.join(scope))
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        )
    };
    for mut writer in ["", "B", "", "B", "", "B", "", ""].map(create) {
        assert_eq!(writer.wait(), 0);
    }
    assert_eq!([manifests(&card).len(), manifests(card.join("B")).len()], [5, 9]);
    assert_eq!(mhl!("verify", card).ok().err, "");
}

/// Runs `mhl create` on fresh copies, with a fault at each use in turn of each call that changes
/// the disk, and gives how many faults there were. The outer history is new and the inner is not.
fn survive(fault: &str, expected: i32) -> usize {
    let card = Card::with(&[("top", "top"), ("B/a", "a")]);
    mhl!("create", card.join("B")).ok();
    let first = latest(card.join("B"));
    let mut faults = 0;
    for call in ["write", "fsync", "linkat", "mkdirat", "?rename,?renameat", "renameat2"] {
        for nth in 1.. {
            let twin = copy(&card, card.beside(&format!("{call}-{nth}")));
            let inject = format!("inject={call}:{fault}:when={nth}");
            let ran =
                run!("strace", "-o", "/dev/null", "-e", inject, REELFS, "mhl", "create", twin);
            if ran.code == 0 {
                break;
            }
            ran.exits(expected);
            faults += 1;
            assert_eq!(text(&manifests(twin.join("B"))[0]), first);
            mhl!("verify", twin.join("B")).ok();
            let outer = if twin.join("ascmhl").exists() { 0 } else { 30 };
            mhl!("verify", twin).exits(outer);
            mhl!("create", twin).ok();
            mhl!("verify", "-dh", twin).ok();
            assert!(!snapshot(&twin).keys().any(|path| path.contains("partial")), "{inject}");
        }
    }
    faults
}

#[test]
fn sigkill_at_any_step_leaves_sound_histories_and_the_next_run_works() {
    assert!(survive("signal=KILL", -libc::SIGKILL) >= 18);
}

#[test]
fn lack_of_space_at_any_step_leaves_sound_histories_and_the_next_run_works() {
    assert!(survive("error=ENOSPC", 2) >= 18);
}

#[test]
fn full_disk_is_explained_and_leaves_the_history_as_it_was() {
    if !is_root() {
        return;
    }
    let card = Card::sealed();
    let script = r#"
        mkdir "$2"; mount -t tmpfs -o size=64k tmpfs "$2"; cp -a "$1" "$2/A001"
        cat /dev/zero > "$2/filler" 2>/dev/null || true
        for free in 0 4096; do
            truncate -s "-$free" "$2/filler"
            "$REELFS" mhl create "$2/A001" && exit 1 || test $? = 2
            diff -r "$1" "$2/A001"
        done
        rm "$2/filler"; "$REELFS" mhl create "$2/A001"; "$REELFS" mhl verify "$2/A001""#;
    let mut private = Command::new("unshare");
    private.args(["-m", "bash", "-ec", script, "bash"]).arg(&card).arg(card.beside("disk"));
    run(private.env("REELFS", REELFS)).ok().says("make room").says("0002_A001_").says("3 of 3");
}

#[test]
fn read_only_volume_is_explained_and_can_be_verified() {
    let card = Card::sealed();
    let mount = mount!(card);
    mhl!("create", mount.root).exits(2).says("the volume is read-only").says("reelfs mhl verify");
    mhl!("verify", mount.root).ok();
}

#[test]
fn folder_that_cannot_be_read_is_not_sealed_as_empty() {
    let card = Card::new();
    run!("mkfifo", card.join("pipe")).ok();
    // Root reads everything, unless it gives that up.
    let create = |flags: &[&str]| match rustix::process::geteuid().is_root() {
        true => {
            run!("setpriv", "--bounding-set=-dac_override,-dac_read_search", REELFS, "mhl", "create", card; flags)
        }
        false => mhl!("create", card; flags),
    };
    let set_mode =
        |path, mode| fs::set_permissions(card.join(path), Permissions::from_mode(mode)).unwrap();
    set_mode("Clips", 0);
    create(&[]).exits(2).says("Clips cannot be read in full");
    assert!(!card.join("ascmhl").exists());
    set_mode("Sidecar.txt", 0);
    create(&["-i", "Clips"]).exits(11).says("cannot be read: Sidecar.txt");
    assert!(!latest(&card).contains("Sidecar.txt"));
    set_mode("Clips", 0o755);
}

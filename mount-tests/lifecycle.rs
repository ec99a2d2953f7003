//! Mounting and unmounting.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;
use crate::{mount, reelfs, run};

#[test]
fn made_mount_point_is_removed_however_the_mount_ends() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    let mut endings =
        vec!["$REELFS unmount $1", "fusermount3 -u $1", "kill -INT $2", "kill -TERM $2"];
    endings.extend(is_root().then_some("umount $1"));
    for ending in endings {
        let mount = mount!(package);
        assert_eq!(mount.read("a.mxf"), b"abc");
        run(&mut shell(ending, &[&mount.root, &mount.pid.to_string()])).ok();
        eventually(ending, || {
            !is_mounted(&mount.root) && !mount.root.exists() && !mount.is_alive()
        });
    }
}

#[test]
fn foreground_mount_ends_cleanly_on_a_signal_even_when_busy() {
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let point = dir.path().join("mnt");
    std::fs::create_dir(&point).unwrap();
    let _guard = Unmounter(point.clone());
    for signal in [Signal::INT, Signal::TERM] {
        let mut daemon =
            start(Command::new(REELFS).args(["mount", "-f"]).arg(&package).arg(&point));
        eventually("it is mounted", || is_mounted(&point));
        let _busy = File::open(point.join("a.mxf")).unwrap();
        daemon.signal(signal);
        assert_eq!(daemon.wait(), 0);
        assert!(!is_mounted(&point) && point.is_dir());
    }
}

#[test]
fn busy_mount_is_detached_and_its_open_files_stay_readable() {
    let dir = scratch();
    let mount = mount!(; dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]));
    let (mut file, mut bytes) = (File::open(mount.path("a.mxf")).unwrap(), [0; 4]);
    reelfs!("unmount", mount.root).ok().says("was busy");
    file.read_exact(&mut bytes).unwrap();
    assert!(&bytes == b"abcd" && !is_mounted(&mount.root));
    drop(file);
    eventually("the daemon exits", || !mount.is_alive());
}

#[test]
fn unmount_clears_a_killed_daemons_mount() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    let mount = mount!(package);
    mount.kill();
    reelfs!("mount", package, mount.root).exits(2).says("reelfs unmount");
    reelfs!("info", mount.root).exits(2).says("its daemon is gone");
    reelfs!("unmount", mount.root).ok();
    assert!(!is_mounted(&mount.root));
    reelfs!("unmount", mount.root).exits(2).says("not a reelfs mount point");
}

#[test]
fn bad_source_or_mount_point_is_refused_with_status_2() {
    let dir = scratch();
    let at = |name: &str| dir.path().join(name);
    dcp::dcp(at("drive/dcp"), &[("a.mxf", b"abc")]);
    write(at("notes.txt"), noise(1, 9000));
    write(at("full/x"), "");
    std::fs::create_dir(at("empty")).unwrap();
    std::os::unix::fs::symlink("drive/dcp", at("alias")).unwrap();
    for (source, point, message) in [
        ("notes.txt", "mnt", "notes.txt: not a package"),
        ("empty", "mnt", "the folder is empty"),
        ("nothing", "mnt", "nothing: No such file"),
        ("drive/dcp/ASSETMAP.xml", "mnt", "give the package's folder"),
        ("drive/dcp", "notes.txt", "it is not a directory"),
        ("drive/dcp", "full", "it is not empty"),
        ("drive/dcp", "no/such", "its parent folder cannot be used"),
        ("drive/dcp", "drive/dcp/mnt", "it is inside the source"),
        ("drive/dcp", "alias/mnt", "it is inside the source"),
        ("drive/dcp", "drive", "it would hide the source"),
    ] {
        let (_guard, existed) = (Unmounter(at(point)), at(point).exists());
        reelfs!("mount", at(source), at(point)).exits(2).says(message);
        assert!(!is_mounted(at(point)) && at(point).exists() == existed);
    }
    let _guard = Unmounter(at("mnt"));
    reelfs!("mount", "-o", "bogus", at("drive"), at("mnt")).exits(2).says("unknown mount option");
}

#[test]
fn folder_without_a_package_mounts_with_a_warning_and_cannot_be_verified() {
    let dir = scratch();
    write(dir.path().join("a"), "abc");
    let mount = mount!(dir.path());
    assert!(mount.warnings.contains("no package was found"));
    assert_eq!(mount.verify(""), "unlisted");
    reelfs!("verify", dir.path()).exits(2).says("nothing to check");
}

#[test]
fn missing_fuse_device_is_explained_and_verify_does_without_it() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let script = "rm /dev/fuse; $REELFS verify $1; $REELFS mount $1 $2";
    run(&mut with_own_dev(script, &[&package, &dir.path().join("mnt")]))
        .exits(2)
        .says("1 verified")
        .says("cannot open /dev/fuse");
}

#[test]
fn ordinary_user_mounts_through_fusermount3() {
    if !is_root() {
        return;
    }
    let (dir, bytes) = (scratch(), noise(3, 6_000_000));
    dcp::volumes(dir.path().join("drive"), 2, &[("joined.mxf", &bytes)]);
    dcp::dcp(dir.path().join("drive/dcp"), &[("whole.mxf", &bytes)]);
    write(dir.path().join("drive/lost+found/x"), "");
    run!("chmod", "700", dir.path().join("drive/lost+found")).ok();
    let script = format!(
        "cd $1; cp $REELFS reelfs; chown 65534 .
         trap 'umount -l mnt 2>/dev/null || true' EXIT
         {AS_NOBODY} bash -ec './reelfs mount drive mnt; stat -c owner=%u mnt; md5sum mnt/*/*.mxf
             getfattr -n user.reelfs.verify mnt; ./reelfs unmount mnt; test ! -e mnt'"
    );
    let ran = run(&mut with_own_dev(&script, &[&dir.path()])).ok();
    assert_eq!(ran.out.matches(&md5(&bytes)).count(), 2);
    ran.says("owner=65534").says("\"verified\"").says("lost+found is left out: Permission denied");
}

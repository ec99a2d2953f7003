//! A source is what it holds, not where it is.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::process::{Signal, kill_process};

use crate::axf::builder::{Item, Object};
use crate::support::disk::{COARSE, Disk, LoopDevice, NTFS};
use crate::support::drive::Drive;
use crate::support::*;
use crate::{mount, reelfs};

const LEN: usize = 3_000_000;

fn object(seed: u64) -> Object {
    Object::new([("reel", Item::File(noise(seed, LEN))), ("other", Item::File(noise(seed + 1, 9)))])
}

fn sealed(folder: &Path) -> PathBuf {
    let clip = write(folder.join("clip"), noise(1, LEN));
    reelfs!("mhl", "create", folder).ok();
    clip
}

#[test]
fn source_overwritten_in_place_gives_eio_even_through_an_open_handle() {
    let dir = scratch();
    let path = object(1).whole().save(dir.path().join("film.axf"));
    let (mount, mut block) = (mount!(path), vec![0; 100_000]);
    let held = File::open(mount.path("reel")).unwrap();
    held.read_exact_at(&mut block, 0).unwrap();
    open_rw(&path).write_all_at(&object(7).whole().bytes, 0).unwrap();
    assert_eio(held.read_exact_at(&mut block, 2_500_000));
    assert_eio(fs::read(mount.path("other")));
    assert_eio(attribute(mount.path("other"), "user.reelfs.hash.md5"));

    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &noise(1, 20_000))]);
    let mount = mount!(; &volumes);
    fs::write(volumes[1].join("a.mxf.2"), noise(2, 10_000)).unwrap();
    assert_eio(fs::read(mount.path("a.mxf")));
}

#[test]
fn another_fragment_of_the_same_object_is_not_the_same_source() {
    let spans = [1, 2, 3].map(|nth| ("reel".into(), nth * 512_000)).into();
    let (dir, fragments) = (scratch(), Object { spans, chunk: 4096 * 5, ..object(1) }.build());
    let save = |nth: usize| fragments[nth].save(dir.path().join(format!("{nth}.axf")));
    let paths = [0, 1, 2, 3].map(save);
    assert_eq!(fragments[1].bytes.len(), fragments[2].bytes.len());
    let mount = mount!(; &paths);
    fs::copy(&paths[2], &paths[1]).unwrap();
    assert_eio(read_range(mount.path("reel"), 600_000, 10));
    save(1);
    assert!(mount.read("reel") == noise(1, LEN));
}

#[test]
fn verified_file_is_readable_from_a_source_that_was_replaced() {
    let dir = scratch();
    let path = object(1).whole().save(dir.path().join("film.axf"));
    let mount = mount!(path);
    let mut repacked = object(1);
    repacked.items.insert("other".into(), Item::File(noise(5, 9)));
    fs::rename(repacked.whole().save(dir.path().join("new")), &path).unwrap();
    assert_eio(fs::read(mount.path("reel")));
    assert_eq!([mount.verify("reel"), mount.verify("other")], ["verified", "failed"]);
    assert!(mount.read("reel") == noise(1, LEN));
    assert_eio(fs::read(mount.path("other")));
}

#[test]
fn medium_swapped_in_a_block_device_loses_its_verdict_and_is_not_served() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let [first, second] =
        [1, 7].map(|seed| object(seed).whole().save(dir.path().join(seed.to_string())));
    let device = LoopDevice::new(&first);
    let mount = mount!(device.0);
    assert_eq!(mount.verify("reel"), "verified");
    device.swap(&second);
    assert_eq!(mount.status("reel"), "unverified");
    assert_eio(fs::read(mount.path("reel")));
    device.swap(&first);
    assert!(mount.read("reel") == noise(1, LEN));
}

#[test]
fn write_within_one_step_of_a_coarse_clock_is_not_missed() {
    if !is_root() {
        return;
    }
    let disk = Disk::new(COARSE);
    let clip = sealed(&disk.root.join("card"));
    let mount = mount!(clip.parent().unwrap());
    let into_second = SystemTime::UNIX_EPOCH.elapsed().unwrap().subsec_millis();
    std::thread::sleep(Duration::from_millis(1050 - u64::from(into_second)));
    open_rw(&clip).write_all_at(&noise(1, 8), 0).unwrap();
    assert_eq!(mount.verify("clip"), "verified");
    flip(&clip, 1_000_000);
    assert_eq!(mount.verify("clip"), "failed");
}

#[test]
fn file_replaced_under_a_reused_inode_number_is_not_checked_through_the_old_descriptor() {
    let dir = scratch();
    let drive = Drive::new(&dcp::dcp(dir.path(), &[("a.mxf", &noise(1, LEN))]));
    let mount = mount!(drive.root);
    assert_eq!(mount.verify("a.mxf"), "verified");
    fs::rename(write(dir.path().join("new"), noise(2, LEN)), dir.path().join("a.mxf")).unwrap();
    assert_eq!(mount.verify("a.mxf"), "failed");
    assert_eio(fs::read(mount.path("a.mxf")));
}

#[test]
fn new_verdict_drops_the_kernels_pages_for_open_handles_too() {
    let dir = scratch();
    object(1).whole().save(dir.path().join("film.axf"));
    let drive = Drive::cached(dir.path());
    let mount = mount!(drive.root.join("film.axf"));
    for keeps_it_open in [true, false] {
        drive.garble("film.axf", 1_000_000);
        assert_eq!(mount.get("reel", "reelfs.reverify"), "failed");
        let held = keeps_it_open.then(|| File::open(mount.path("reel")).unwrap());
        assert!(mount.read("reel") != noise(1, LEN));
        drive.mend();
        assert_eq!(mount.get("reel", "reelfs.reverify"), "verified");
        let mut bytes = vec![0; LEN];
        let file = held.unwrap_or_else(|| File::open(mount.path("reel")).unwrap());
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == noise(1, LEN));
    }
}

#[test]
fn repaired_file_opens_while_a_handle_on_the_bad_one_is_held_and_that_handle_fails() {
    if !can_pass_through() {
        return;
    }
    let dir = scratch();
    let clip = sealed(&dir.path().join("card"));
    let good = copy(&clip, dir.path().join("good"));
    flip(&clip, 0);
    let mount = mount!(clip.parent().unwrap());
    let held = File::open(mount.path("clip")).unwrap();
    fs::rename(good, &clip).unwrap();
    assert_eq!(mount.verify("clip"), "verified");
    assert!(mount.read("clip") == noise(1, LEN));
    assert_eio(held.read_at(&mut [0], 0));
}

#[test]
fn direct_reads_work_on_a_source_that_has_none() {
    if !can_pass_through() {
        return;
    }
    let dir = scratch();
    sealed(&dir.path().join("card"));
    let script = format!("mksquashfs {}/card $1 -noappend; mount -r $1 $2", dir.path().display());
    let disk = Disk::new(&script);
    let mount = mount!(disk.root);
    let _held = File::open(mount.path("clip")).unwrap();
    let read = run(&mut shell("dd if=$1 iflag=direct bs=64k status=none", &[&mount.path("clip")]));
    assert!(read.ok().bytes == noise(1, LEN));
}

#[test]
fn fresh_gets_past_the_cache_below_ntfs_3g_and_warns_of_what_it_cannot() {
    if !is_root() {
        return;
    }
    let disk = Disk::new(NTFS);
    let clip = sealed(&disk.root.join("card"));
    File::open(&clip).unwrap().sync_all().unwrap();
    reelfs!("verify", "--fresh", disk.root).ok().says("may answer from a cache");
    let at = memchr::memmem::find(&fs::read(&disk.image).unwrap(), &noise(1, LEN)[LEN / 2..][..32]);
    flip(&disk.image, at.unwrap() as u64);
    reelfs!("verify", "--fresh", disk.root).exits(1);
}

#[test]
fn checks_stuck_on_one_source_do_not_hold_up_a_folder_on_another() {
    let (dir, bytes) = (scratch(), noise(1, 20_000));
    let stuck: Vec<_> = (0..20).map(|nth| format!("{nth}.mxf")).collect();
    let assets: Vec<_> = stuck.iter().map(|name| (&**name, &bytes[..])).collect();
    let drive = Drive::new(&dcp::dcp(dir.path().join("slow"), &assets));
    let mount = mount!(drive.root, dcp::dcp(dir.path().join("sound"), &assets));
    drive.hold(".mxf", 10_000);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(mount.verify(drive.root.file_name().unwrap()), "verified"));
        drive.wait_until_held(1);
        assert_eq!(mount.verify("sound"), "verified");
        assert!((1..=8).contains(&drive.held().len()));
        drive.resume();
    });
}

#[test]
fn sigterm_leaves_alone_what_is_mounted_on_top() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let mount = mount!(dcp::dcp(dir.path(), &[("a.mxf", b"abc")]));
    run(&mut shell("mount -t tmpfs other $1; touch $1/precious", &[&mount.root])).ok();
    kill_process(mount.pid, Signal::TERM).unwrap();
    eventually("the daemon has gone", || !mount.is_alive());
    let survives = mount.path("precious").exists();
    run(&mut shell("umount $1", &[&mount.root]));
    assert!(survives && mount.log().contains("mounted over"));
}

//! `attach`, on a mount that does not wait.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use super::{Film, ORDERS, cmp, digests};
use crate::support::*;
use crate::{mount, reelfs};

#[test]
fn parts_attached_in_any_order_give_what_all_give_together() {
    for film in Film::all() {
        let expected = film.expected();
        for order in ORDERS {
            let mount = mount!(film.parts[order[0]]);
            let name = expected
                .keys()
                .find(|it| it.ends_with(".mxf") && it.len() > 6 && !it.ends_with("0.mxf"))
                .unwrap();
            let (handle, inode) =
                (File::open(mount.path(name)).unwrap(), mount.path(name).metadata().unwrap().ino());
            assert_eq!(mount.status(""), "missing");
            order[1..].iter().for_each(|&nth| {
                drop(reelfs!("attach", mount.root, film.parts[nth]).ok().says("Attached "))
            });
            assert_eq!(digests(&mount.root), expected, "{order:?}");
            assert_eq!(
                (mount.verify(""), mount.path(name).metadata().unwrap().ino()),
                ("verified".into(), inode),
                "{order:?}"
            );
            let mut bytes = vec![0; handle.metadata().unwrap().len() as usize];
            handle.read_exact_at(&mut bytes, 0).unwrap();
            assert_eq!(md5(bytes), expected[name]);
            reelfs!("info", mount.root).ok();
        }
    }
}

#[test]
fn part_that_has_left_is_absent_and_can_come_back() {
    let film = Film::dcp();
    let (mount, picture) = (mount!(film.insert(0)), noise(1, 3_000_000));
    let handle = File::open(mount.path("picture.mxf")).unwrap();
    let third = |nth: usize| {
        let mut bytes = vec![0; 1_000_000];
        handle
            .read_exact_at(&mut bytes, nth as u64 * 1_000_000)
            .map(|()| assert!(bytes == picture[nth * 1_000_000..][..1_000_000]))
    };
    for nth in [1, 2, 0, 2] {
        film.attach(&mount, nth).says(&format!("Attached volume {}", nth + 1));
        (0..3).for_each(|other| {
            if other == nth { third(other).unwrap() } else { assert_eio(third(other)) }
        });
        let parts = reelfs!("info", "--json", mount.root).exits(1).json()[0]["parts"].clone();
        assert!((0..3).all(|other| parts[other]["present"] == (other == nth)), "{parts}");
        assert_eq!(mount.verify("picture.mxf"), "missing");
    }
}

#[test]
fn verdicts_stay_while_their_parts_do() {
    let film = Film::axf();
    let mount = mount!(film.insert(0));
    assert_eq!(mount.verify("reels/0.mxf"), "verified");
    reelfs!("attach", mount.root, film.parts[1]).ok();
    assert_eq!(
        [mount.status("reels/0.mxf"), mount.status("reels/1.mxf")],
        ["verified", "unverified"]
    );
    film.attach(&mount, 2);
    assert_eq!([mount.status("reels/0.mxf"), mount.verify("reels/4.mxf")], ["missing", "verified"]);

    // A bad copy comes back in its place.
    flip(film.insert(0), 100_000);
    reelfs!("attach", mount.root, film.dock).ok();
    assert_eq!(
        [mount.status("reels/0.mxf"), mount.verify("reels/0.mxf")],
        ["unverified", "failed"]
    );
}

#[test]
fn part_of_another_package_is_refused_and_changes_nothing() {
    let (film, other) = (Film::axf(), Film::axf());
    let mount = mount!(film.parts[0]);
    let before = mount.get("", "reelfs.info");
    reelfs!("attach", mount.root, other.parts[1]).exits(2).says("no part of");
    reelfs!("attach", mount.root, film.parts[1], other.path("film")).exits(2).says("no part of");
    reelfs!("attach", mount.root, mount.root).exits(2).says("mount point");
    reelfs!("attach", film.path("film"), film.parts[1]).exits(2).says("not a reelfs mount");
    assert_eq!(mount.get("", "reelfs.info"), before);

    let plain = mount!(film.path("film"));
    reelfs!("attach", plain.root, film.parts[1]).exits(2).says("new mount");
    mount.kill();
    reelfs!("attach", mount.root, film.parts[1]).exits(2).says("daemon is gone");
}

#[test]
fn package_in_a_drives_folder_keeps_its_path_and_new_names_appear() {
    let film = Film::dcp();
    write(film.parts[0].join("notes.txt"), "from volume 1");
    let drive = |nth: usize| {
        run(&mut shell("rm -rf $2; mkdir $2; cp -r $1 $2", &[&film.parts[nth], &film.dock])).ok();
        &film.dock
    };
    let mount = mount!(drive(1));
    assert!(fs::metadata(mount.path("vol2/notes.txt")).is_err());
    reelfs!("attach", mount.root, drive(0)).ok().says("vol2/notes.txt");
    cmp(mount.path("vol2/notes.txt"), film.parts[0].join("notes.txt"));
    assert_eq!(names(&mount.root), ["vol2"]);
}

#[test]
fn file_whose_name_only_a_later_volume_tells_keeps_its_handles() {
    let film = Film::dcp();
    edit(film.parts[0].join("pkl.xml"), ">sound.mxf<", ">dolby.mxf<");
    let mount = mount!(film.parts[1], film.parts[2]);
    let (handle, mut bytes) = (File::open(mount.path("sound.mxf")).unwrap(), vec![0; 300_000]);
    reelfs!("attach", mount.root, film.parts[0]).ok().says("dolby.mxf").says("gone: sound.mxf");
    handle.read_exact_at(&mut bytes, 0).unwrap();
    assert!(
        bytes == noise(2, 300_000)
            && bytes == mount.read("dolby.mxf")
            && !mount.path("sound.mxf").exists()
    );
}

#[test]
fn only_the_owner_or_root_may_attach() {
    if !is_root() {
        return;
    }
    let film = Film::axf();
    let mount = mount!("-o", "allow_other", film.parts[0]);
    let program = copy(REELFS, film.path("reelfs"));
    run(&mut shell("chmod a+rx $1 $(dirname $2)", &[&film.dir.path(), &mount.root])).ok();
    run(&mut shell(
        &format!("{AS_NOBODY} $1 attach $2 $3"),
        &[&program, &mount.root, &film.parts[1]],
    ))
    .exits(2)
    .says("only the user");
    // The daemon does not rely on the command to say so.
    let device = mount.root.metadata().unwrap().dev();
    let prefix = format!("@reelfs/{}:{}/", rustix::fs::major(device), rustix::fs::minor(device));
    let script = "import os, socket, sys
name = next(word for word in open('/proc/net/unix').read().split() if word.startswith(sys.argv[1]))
os.setuid(65534)
door = socket.socket(socket.AF_UNIX)
door.connect('\\0' + name[1:])
print(door.recv(999))";
    run(python().args(["-c", script, &prefix])).ok().says("only the user");
}

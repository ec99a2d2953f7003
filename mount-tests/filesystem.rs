//! The filesystem's operations.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::{StatVfsMountFlags, XattrFlags};

use crate::support::*;
use crate::{mount, run};

/// `whole/a.mxf` is one backing file, and `joined/a.mxf` three.
fn both_kinds(dir: &Path, bytes: &[u8]) -> Vec<PathBuf> {
    dcp::dcp(dir.join("whole"), &[("a.mxf", bytes)]);
    dcp::volumes(dir.join("set/joined"), 3, &[("a.mxf", bytes)]);
    vec![dir.join("whole"), dir.join("set/joined")]
}

fn both_files(mount: &Mount) -> Vec<PathBuf> {
    let found = snapshot(&mount.root).into_keys().filter(|path| path.ends_with("/a.mxf"));
    let files: Vec<_> = found.map(|path| mount.path(path)).collect();
    assert_eq!(files.len(), 2);
    files
}

#[test]
fn files_read_alike_by_read_seek_direct_io_and_mmap() {
    let (dir, bytes) = (scratch(), noise(1, 5_000_001));
    let sources = both_kinds(dir.path(), &bytes);
    for flags in [&[][..], &["--no-passthrough"]] {
        let mount = mount!(sources[0], sources[1]; flags);
        for path in both_files(&mount) {
            let mut file = File::open(&path).unwrap();
            #[allow(unsafe_code)]
            // SAFETY: nothing changes the sources while the mapping lives.
            let mapped = unsafe { memmap2::Mmap::map(&file) }.unwrap();
            assert!(*mapped == *bytes);
            let mut tail = Vec::new();
            file.seek(SeekFrom::End(-7)).unwrap();
            file.read_to_end(&mut tail).unwrap();
            assert_eq!(tail, bytes[bytes.len() - 7..]);
            file.seek(SeekFrom::Start(1 << 40)).unwrap();
            assert_eq!(file.read(&mut [0; 9]).unwrap(), 0);
            let direct = run(&mut shell("dd if=$1 iflag=direct bs=1M status=none", &[&path]));
            assert!(direct.ok().bytes == bytes);
        }
    }
}

#[test]
fn whole_files_bypass_the_daemon_unless_told_not_to() {
    let (dir, bytes) = (scratch(), noise(2, 3_000_000));
    if !can_pass_through() {
        return;
    }
    let package = dcp::dcp(dir.path(), &[("a.mxf", &bytes)]);
    for (flags, survives) in [(&[][..], true), (&["--no-passthrough"], false)] {
        let mount = mount!(package; flags);
        let mut file = File::open(mount.path("a.mxf")).unwrap();
        mount.kill();
        let mut read = vec![0; bytes.len()];
        assert_eq!(file.read_exact(&mut read).is_ok() && read == bytes, survives);
    }
}

#[test]
fn large_folder_lists_each_name_once_with_stable_inode_numbers() {
    let dir = scratch();
    let expected: Vec<_> = (0..3000).map(|n| format!("frame {n:06}.dpx")).collect();
    expected.iter().for_each(|name| drop(write(dir.path().join("scan").join(name), name)));
    let inodes = || {
        let mount = mount!(dir.path());
        assert_eq!(names(mount.path("scan")), expected);
        assert!(run!("ls", "-af", mount.path("scan")).ok().out.starts_with(".\n..\n"));
        let entries = fs::read_dir(mount.path("scan")).unwrap().map(Result::unwrap);
        let inode = |entry: fs::DirEntry| {
            let inode = entry.metadata().unwrap().ino();
            assert_eq!(std::os::unix::fs::DirEntryExt::ino(&entry), inode);
            inode
        };
        assert_eq!(mount.root.metadata().unwrap().nlink(), 3);
        entries.map(inode).collect::<Vec<_>>()
    };
    let first = inodes();
    assert_eq!(first.iter().collect::<HashSet<_>>().len(), expected.len());
    assert_eq!(inodes(), first);
}

#[test]
fn lookups_are_exact_and_symlinks_and_times_are_the_sources() {
    let dir = scratch();
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    open_rw(write(dir.path().join("sub/Clip.mov"), "abc")).set_modified(time).unwrap();
    symlink("sub/Clip.mov", dir.path().join("link")).unwrap();
    let mount = mount!(dir.path());
    let metadata = mount.path("sub/Clip.mov").metadata().unwrap();
    assert_eq!((metadata.modified().unwrap(), metadata.len()), (time, 3));
    assert_eq!(metadata.blksize(), 1 << 20);
    assert_eq!(mount.path("link").read_link().unwrap(), Path::new("sub/Clip.mov"));
    assert_eq!(mount.read("link"), b"abc");
    let error = |path: &str| mount.path(path).metadata().unwrap_err().raw_os_error().unwrap();
    assert_eq!(error("sub/clip.mov"), libc::ENOENT);
    assert_eq!(error("sub/Clip.mov/x"), libc::ENOTDIR);
    assert_eq!(error(&"x".repeat(256)), libc::ENAMETOOLONG);
}

#[test]
fn statfs_gives_the_trees_size_and_no_free_space() {
    let dir = scratch();
    write(dir.path().join("a"), noise(1, 1_000_000));
    let mount = mount!("-o", "suid,dev,rw", dir.path());
    let stats = rustix::fs::statvfs(&mount.root).unwrap();
    assert_eq!(stats.f_blocks, 1_000_000_u64.div_ceil(stats.f_frsize));
    assert_eq!((stats.f_bavail, stats.f_files, stats.f_namemax), (0, 2, 255));
    let always = StatVfsMountFlags::RDONLY | StatVfsMountFlags::NOSUID | StatVfsMountFlags::NODEV;
    assert!(stats.f_flag.contains(always));
}

#[test]
fn every_write_is_erofs() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc"), ("sub/b.xml", b"de")]);
    let (before, mount) = (snapshot(&package), mount!(package));
    let (file, new) = (mount.path("a.mxf"), mount.path("new"));
    let results = [
        File::options().write(true).open(&file).map(drop),
        File::options().read(true).custom_flags(libc::O_TRUNC).open(&file).map(drop),
        File::create(&new).map(drop),
        File::open(&file).unwrap().set_modified(SystemTime::now()),
        fs::set_permissions(&file, file.metadata().unwrap().permissions()),
        std::os::unix::fs::chown(&file, Some(0), None),
        fs::remove_file(&file),
        fs::remove_dir(mount.path("sub")),
        fs::create_dir(&new),
        fs::rename(&file, &new),
        fs::hard_link(&file, &new),
        symlink("a.mxf", &new),
        rustix::fs::setxattr(&file, "user.x", b"", XattrFlags::empty()).map_err(Into::into),
        rustix::fs::removexattr(&file, "user.dcp.id").map_err(Into::into),
    ];
    for (nth, result) in results.into_iter().enumerate() {
        assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::EROFS), "write {nth}");
    }
    if is_root() {
        run!("mount", "-i", "-o", "remount,rw", mount.root).ok();
        run(&mut shell("echo x >$1", &[&file])).exits(1);
        run(&mut shell("echo x >>$1", &[&file])).exits(1);
    }
    assert_eq!(snapshot(&package), before);
}

#[test]
fn usual_tools_copy_a_mount_whole_and_hash_nothing() {
    let dir = scratch();
    let volumes =
        dcp::volumes(dir.path(), 2, &[("a.mxf", &noise(1, 700_000)), ("sub/b.xml", b"de")]);
    let mount = mount!(; volumes);
    let script = "cd $2; cp -a $1 cp; rsync -aX $1/ rsync; mkdir tar; tar -C $1 --xattrs -c . | tar -C tar -x
                  ls -lR $1; du $1; getfattr -Rd $1";
    run(&mut shell(script, &[&mount.root, &dir.path()])).ok();
    for tool in ["cp", "rsync", "tar"] {
        assert_eq!(snapshot(dir.path().join(tool)), snapshot(&mount.root), "{tool}");
    }
    assert_eq!((mount.bytes_hashed(), mount.status("a.mxf")), (0, "unverified".into()));
}

#[test]
fn with_allow_other_the_kernel_enforces_the_owner_and_modes_shown() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    for (options, mode, may_read) in [
        ("umask=022", 0o644, false),
        ("allow_other,umask=022", 0o644, true),
        ("allow_other,umask=027", 0o640, false),
        ("allow_other,umask=027,gid=65534", 0o640, true),
        ("allow_other,umask=077,uid=65534", 0o600, true),
    ] {
        let mount = mount!("-o", options, package);
        assert_eq!(mount.path("a.mxf").metadata().unwrap().mode() & 0o7777, mode);
        for tool in ["cat", "getfattr -n user.reelfs.verify"] {
            let ran = run(&mut shell(&format!("{AS_NOBODY} {tool} $1"), &[&mount.path("a.mxf")]));
            assert_eq!(ran.code == 0, may_read, "{options}: {}", ran.err);
        }
    }
}

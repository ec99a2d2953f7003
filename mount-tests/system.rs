//! The system's habits: mount(8), fstab, logs, Samba, and sources that are FUSE mounts.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use crate::support::*;
use crate::{mount, reelfs, run};

#[test]
fn mount_and_fstab_take_several_sources_and_options() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", &noise(1, 3 << 20))]);
    let spec = format!("{}:{}", volumes[1].display(), volumes[0].display());
    let script = "cd $1; mkdir upper work mnt
        mount -t overlay -o lowerdir=/usr/sbin,upperdir=upper,workdir=work none /usr/sbin
        ln -sf $REELFS /usr/sbin/mount.reelfs
        mount -t reelfs -o list_status,verify=open $2 mnt; cat mnt/a.mxf >/dev/null; getfattr -d mnt/a.mxf; umount mnt
        echo \"$2 $1/mnt reelfs ro,nofail,allow_other,uid=7,x-systemd.automount 0 0\" >fstab
        mount -T fstab -a; mount -T fstab -a
        findmnt -rno SOURCE,FSTYPE mnt; stat -c owner=%u mnt; df -B1M --output=fstype,size mnt | tr -s ' '; umount mnt";
    let ran = run(&mut with_own_dev(script, &[&dir.path(), &spec])).ok();
    ran.says("status=\"verified\"")
        .says(&format!("{spec} fuse.reelfs\nowner=7"))
        .says("fuse.reelfs 4");
}

#[test]
fn daemon_logs_to_syslog_as_rust_log_says() {
    if !is_root() {
        return;
    }
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let socket = std::os::unix::net::UnixDatagram::bind(dir.path().join("syslog")).unwrap();
    socket.set_nonblocking(true).unwrap();
    let logged = |filter: &str| {
        let script = "ln -s $2/syslog /dev/log; RUST_LOG=$3 $REELFS mount $1 $2/mnt
                      getfattr -n user.reelfs.verify $2/mnt/a.mxf; $REELFS unmount $2/mnt";
        run(&mut with_own_dev(script, &[&package, &dir.path(), &filter])).ok();
        let mut buffer = [0; 4096];
        let next = || {
            socket
                .recv(&mut buffer)
                .ok()
                .map(|len| String::from_utf8_lossy(&buffer[..len]).into_owned())
        };
        std::iter::from_fn(next).collect::<String>()
    };
    let usual = logged("");
    assert!(
        usual.starts_with("<30>reelfs[") && usual.contains("mounted") && !usual.contains("a.mxf")
    );
    assert!(logged("reelfs=debug").contains("a.mxf: verified"));
    assert_eq!(logged("error"), "");
}

#[test]
fn every_command_has_examples_a_manual_page_and_completions() {
    let dir = scratch();
    reelfs!("generate", dir.path()).ok();
    let mhl =
        ["create", "verify", "diff", "rename", "flatten", "info"].map(|word| format!("mhl {word}"));
    let others = [
        "mount",
        "unmount",
        "ls",
        "info",
        "verify",
        "extract",
        "hash",
        "axf pack",
        "axf dump",
        "dcp split",
    ];
    for command in mhl.iter().map(String::as_str).chain(others) {
        run!(REELFS; command.split(' ').chain(["--help"]))
            .ok()
            .says(&format!("\n  reelfs {command} "));
        let page = dir.path().join(format!("man/man1/reelfs-{}.1", command.replace(' ', "-")));
        assert_eq!(run!("man", "--warnings", "-l", page).ok().says("SYNOPSIS").err, "");
    }
    let script = "set +e; . $1/bash-completion/completions/reelfs; COMP_WORDS=(reelfs mount --rec); COMP_CWORD=2
                  _reelfs reelfs --rec mount; echo $COMPREPLY";
    assert_eq!(run(&mut shell(script, &[&dir.path()])).ok().out, "--recursive\n");
}

#[test]
fn samba_serves_a_mount_and_browsing_hashes_nothing() {
    if !is_root() {
        return;
    }
    let (dir, bytes) = (scratch(), noise(1, 9_000_001));
    dcp::volumes(dir.path().join("drive"), 2, &[("joined.mxf", &bytes)]);
    dcp::dcp(dir.path().join("drive/dcp"), &[("whole.mxf", &bytes)]);
    let mount = mount!("-o", "allow_other,umask=022", dir.path().join("drive"));
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let state = dir.path().join("samba");
    let folders = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let folders: String = folders.map(|key| format!("{key} = {}\n", state.display())).concat();
    let config = format!(
        "[global]\n{folders}log file = {}/log\nsmb ports = {port}\ninterfaces = 127.0.0.1\nbind interfaces only = yes\n\
         map to guest = Bad User\nload printers = no\ndisable spoolss = yes\ndisable netbios = yes\n\
         [film]\npath = {}\nread only = yes\nguest ok = yes\n",
        state.display(),
        mount.root.display()
    );
    let config = write(state.join("smb.conf"), config);
    // In a process namespace of its own, all that the server starts ends with it.
    let mut server = Command::new("unshare");
    server
        .args([
            "--pid",
            "--kill-child",
            "setsid",
            "/usr/sbin/smbd",
            "--foreground",
            "--no-process-group",
            "-s",
        ])
        .arg(&config);
    let _server = start(server.stdin(Stdio::null()).stdout(Stdio::null()));
    eventually("Samba listens", || {
        std::net::TcpStream::connect(format!("127.0.0.1:{port}")).is_ok()
    });
    let client = |script: &str| {
        run!("smbclient", "-s", config, "-N", "-p", port, "//127.0.0.1/film", "-c", script).ok()
    };

    client("recurse; ls; allinfo dcp/whole.mxf").says("joined.mxf").says("9000001");
    client("geteas dcp/whole.mxf").says("checksum.sha1");
    let copy = dir.path().join("copy");
    std::fs::create_dir(&copy).unwrap();
    client(&format!("lcd {}; prompt; recurse; mget *", copy.display()));
    assert_eq!(snapshot(copy), snapshot(&mount.root));
    assert_eq!((mount.bytes_hashed(), mount.status("")), (0, "unverified".into()));
}

#[test]
fn source_may_be_an_rclone_mount() {
    struct Detach(std::path::PathBuf);
    impl Drop for Detach {
        fn drop(&mut self) {
            let _ = Command::new("fusermount3").arg("-uz").arg(&self.0).output();
        }
    }
    let (dir, bytes) = (scratch(), noise(1, 9_000_001));
    let (store, cloud) = (dir.path().join("store"), dir.path().join("cloud"));
    dcp::volumes(&store, 2, &[("joined.mxf", &bytes)]);
    let package = dcp::dcp(store.join("dcp"), &[("whole.mxf", &bytes)]);
    reelfs!("axf", "pack", package, store.join("film.axf")).ok();
    std::fs::create_dir(&cloud).unwrap();
    let mut rclone = Command::new("rclone");
    rclone
        .args(["mount", "--read-only", "--quiet", "--config", "/dev/null", "--dir-cache-time", "0"])
        .arg(&store)
        .arg(&cloud);
    let (_rclone, _detach) = (start(&mut rclone), Detach(cloud.clone()));
    eventually("rclone has mounted", || is_mounted(&cloud));

    let mount = mount!(cloud);
    for path in ["vol1/joined.mxf", "dcp/whole.mxf", "film/whole.mxf"] {
        assert!(mount.read(path) == bytes);
        assert_eq!([mount.verify(path), mount.get(path, "reelfs.reverify")], ["verified"; 2]);
    }
    flip(package.join("whole.mxf"), 5_000_000);
    assert_eq!(mount.get("dcp/whole.mxf", "reelfs.reverify"), "failed");
}

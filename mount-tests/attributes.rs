//! The extended attributes, and the states that they give.

use crate::support::*;
use crate::{mount, run};

const SHA1_ABC: &str = "a9993e364706816aba3e25717850c26c9cd0d89d";

#[test]
fn listed_attributes_are_recorded_facts_and_a_copy_inherits_no_verdict() {
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let mount = mount!(package);
    assert_eq!(mount.verify("a.mxf"), "verified");
    let facts = ["user.checksum.sha1", "user.dcp.id", "user.dcp.type"];
    assert_eq!(listed(mount.path("a.mxf")), facts);
    assert_eq!(
        [mount.get("a.mxf", "checksum.sha1"), mount.get("a.mxf", "dcp.id")],
        [SHA1_ABC, &dcp::uuid(1)]
    );
    run!("cp", "-a", mount.path("a.mxf"), dir.path()).ok();
    assert!(listed(dir.path().join("a.mxf")).iter().all(|name| facts.contains(&&**name)));
    for name in
        ["user.nothing", "user.reelfs.hash.nothing", "user.reelfs.missing", "security.selinux"]
    {
        assert_eq!(
            attribute(mount.path("a.mxf"), name).unwrap_err().raw_os_error(),
            Some(libc::ENODATA)
        );
    }
    let short = rustix::fs::getxattr(mount.path("a.mxf"), "user.reelfs.status", &mut [0_u8; 3][..]);
    assert_eq!(short, Err(rustix::io::Errno::RANGE));

    let mount = mount!("--list-status", package);
    run!("getfattr", "-d", mount.path("a.mxf")).ok().says("user.reelfs.status=\"unverified\"");
}

#[test]
fn folder_has_the_worst_state_below_it() {
    let dir = scratch();
    let assets: [(&str, &[u8]); 5] =
        [("1/2/3/4/a", b"a"), ("1/2/3/b", b"b"), ("1/2/c", b"c"), ("1/d", b"d"), ("e", b"e")];
    let package = dcp::dcp(dir.path(), &assets);
    edit(package.join("pkl.xml"), &format!("<Hash>{}</Hash>", dcp::sha1_base64(b"c")), "");
    std::fs::remove_file(package.join("1/d")).unwrap();
    flip(package.join("e"), 0);
    write(package.join("extras/f"), "f");
    let mount = mount!(package);
    assert_eq!([mount.verify("1/2/3/4/a"), mount.verify("e")], ["verified", "failed"]);
    let states = ["1/2/3/4", "1/2/3", "1/2", "1", "", "extras"].map(|folder| mount.status(folder));
    assert_eq!(states, ["verified", "unverified", "uncheckable", "missing", "failed", "unlisted"]);
    assert_eq!(mount.get("1", "reelfs.missing"), "d");
    let counts = &mount.detail("1")["counts"];
    assert!(
        ["verified", "unverified", "uncheckable", "missing"].iter().all(|state| counts[state] == 1)
    );
}

#[test]
fn detail_gives_each_checksums_origin_and_both_values() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abd")]);
    write(package.join("a.mxf"), "abc");
    let mount = mount!(package);
    assert!(mount.detail("a.mxf")["checksums"][0]["actual"].is_null());
    assert_eq!(mount.verify("a.mxf"), "failed");
    let detail = mount.detail("a.mxf");
    let checksum = &detail["checksums"][0];
    assert_eq!(
        [&checksum["origin"], &checksum["algorithm"], &checksum["actual"]],
        ["packing list pkl.xml", "sha1", SHA1_ABC]
    );
    assert_eq!(checksum["expected"], mount.get("a.mxf", "checksum.sha1"));
    detail["checked"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    // A failed file stays readable: it may be the only copy.
    assert_eq!(mount.read("a.mxf"), b"abc");
}

#[test]
fn parts_names_the_backing_files_and_ranges() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcde")]);
    let expected = format!(
        "0-1\t{}/a.mxf.1\t0-1\n2-4\tabsent: on volume 2, which was not given",
        volumes[0].display()
    );
    assert_eq!(mount!(volumes[0]).get("a.mxf", "reelfs.parts"), expected);
}

#[test]
fn any_file_is_hashed_on_demand_as_other_tools_hash_it() {
    let dir = scratch();
    let file = write(dir.path().join("a"), noise(1, 1_000_003));
    let mount = mount!(dir.path());
    for algorithm in ["md5", "sha1", "sha224", "sha256", "sha384", "sha512"] {
        let theirs = run!(format!("{algorithm}sum"), file).ok().out;
        assert_eq!(crate::reelfs!("hash", "-a", algorithm, file).ok().out, theirs);
        assert_eq!(
            Some(&*mount.get("a", &format!("reelfs.hash.{algorithm}"))),
            theirs.split(' ').next()
        );
    }
    assert_eio(attribute(mount.path("a"), "user.reelfs.hash.mxf-digest"));
}

#[test]
fn long_value_ends_early_and_says_how_much_is_left_out() {
    let dir = scratch();
    let names: Vec<_> = (0..400).map(|n| format!("{n:0200}")).collect();
    let package =
        dcp::dcp(dir.path(), &names.iter().map(|name| (&**name, &b"x"[..])).collect::<Vec<_>>());
    names.iter().for_each(|name| std::fs::remove_file(package.join(name)).unwrap());
    let missing = mount!(package).get("", "reelfs.missing");
    assert!(missing.ends_with(&format!("[{} more lines left out]", 401 - missing.lines().count())));
}

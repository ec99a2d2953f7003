//! The journal. Python's own SQLite is the other reader.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use super::Film;
use crate::support::drive::Drive;
use crate::support::*;
use crate::{mount, reelfs};

fn card(folder: PathBuf, clips: u64) -> PathBuf {
    (0..clips).for_each(|nth| drop(write(folder.join(format!("{nth}.mov")), noise(nth, 5000))));
    reelfs!("mhl", "create", folder).ok();
    folder
}

fn sql(journal: &Path, statement: &str) -> String {
    let script = "import sqlite3, sys
with sqlite3.connect(sys.argv[1], timeout=60) as db: print(*(cell for row in db.execute(sys.argv[2]) for cell in row))";
    run(python().args(["-c", script]).arg(journal).arg(statement)).ok().out.trim().into()
}

fn entries(journal: &Path, flags: &[&str]) -> BTreeMap<String, Value> {
    let lines = reelfs!("journal", journal, "--json"; flags).ok().json();
    lines.into_iter().map(|line| (line["path"].as_str().unwrap().into(), line)).collect()
}

/// The clips that a run with `--due` reads.
fn checked(journal: &Path, source: &Path, age: &str, status: i32) -> String {
    let states = reelfs!("verify", "--json", "--journal", journal, "--due", age, source)
        .exits(status)
        .states();
    states
        .into_iter()
        .filter(|it| it.0.ends_with(".mov") && it.1 != "unverified")
        .map(|it| it.0[..1].to_owned())
        .collect()
}

#[test]
fn file_is_due_if_it_is_old_bad_changed_or_another_copy() {
    let dir = scratch();
    let (journal, first) = (dir.path().join("audit.db"), card(dir.path().join("a"), 4));
    assert_eq!(
        [checked(&journal, &first, "90d", 0), checked(&journal, &first, "90d", 0)],
        ["0123", ""]
    );
    reelfs!("verify", "--journal", journal, "--due=1h", first)
        .ok()
        .says("Passed over 4 files")
        .says("none was checked");

    // The drive is mounted elsewhere, and its history has grown.
    let moved = dir.path().join("b");
    fs::rename(&first, &moved).unwrap();
    reelfs!("mhl", "create", moved).ok();
    assert_eq!(checked(&journal, &moved, "90d", 0), "");
    let shift = |path, days| {
        format!(
            "UPDATE checks SET time = time + {days} * 86400000 WHERE file = (SELECT id FROM files WHERE path = '{path}')"
        )
    };
    sql(&journal, &shift("0.mov", -91));
    assert!(entries(&journal, &["--due=90d"]).keys().eq(["0.mov"]));
    assert_eq!(checked(&journal, &moved, "90d", 0), "0");

    crate::run!("cp", "-a", moved, first).ok();
    flip(moved.join("2.mov"), 9);
    crate::run!("touch", "-r", first.join("2.mov"), moved.join("2.mov")).ok();
    fs::remove_file(moved.join("3.mov")).unwrap();
    assert_eq!(
        [checked(&journal, &moved, "90d", 1), checked(&journal, &moved, "90d", 1)],
        ["23", "23"]
    );
    let failed = &entries(&journal, &[])["2.mov"];
    assert!(
        failed["state"] == "failed"
            && failed["last_verified"].is_string()
            && failed["size"] == 5000,
        "{failed}"
    );
    assert_eq!(
        [checked(&journal, &first, "90d", 0), checked(&journal, &moved, "90d", 1)],
        ["0123", "23"]
    );

    sql(&journal, &shift("1.mov", 2));
    assert_eq!(checked(&journal, &first, "90d", 0), "123");
    write(first.join("ascmhl/ascmhl_chain.xml"), "ruined");
    reelfs!("verify", "--journal", journal, "--due=90d", first).exits(1);
}

#[test]
fn journal_says_which_tape_has_a_file_with_no_medium_there() {
    let film = Film::axf();
    let journal = film.path("audit.db");
    for (nth, part) in film.parts.iter().enumerate().rev() {
        reelfs!("extract", "--journal", journal, part, film.path("out")).exits((nth > 0).into());
    }
    reelfs!("verify", "--journal", journal, film.parts[2]).exits(1);
    film.parts.iter().for_each(|part| fs::remove_file(part).unwrap());
    let all = entries(&journal, &["--find", "[01].mxf"]);
    assert_eq!(all["reels/0.mxf"]["source"], film.parts[0].to_str().unwrap());
    assert_eq!(
        all["reels/1.mxf"]["source"],
        format!("{}, {}", film.parts[0].display(), film.parts[1].display())
    );
    assert!(
        all.len() == 2
            && all.values().all(|it| it["state"] == "verified" && it["package"] == "film"),
        "{all:?}"
    );
    reelfs!("journal", journal, "--due=1d").ok().says("0 files due");
}

#[test]
fn killed_run_is_resumed() {
    let dir = scratch();
    // Smaller files are read in batches, and get their verdicts together.
    let folder = dir.path().join("a");
    (0..6).for_each(|nth| drop(write(folder.join(format!("{nth}.mov")), vec![nth; 17 << 20])));
    reelfs!("mhl", "create", "-h", "xxh64", folder).ok();
    run(&mut shell("cd $1; mv ascmhl/*.mhl .; rm -r ascmhl", &[&folder])).ok();
    let (journal, drive) = (dir.path().join("audit.db"), Drive::new(&folder));
    drive.hold("4.mov", 1 << 20);
    let mut first = start(&mut shell(
        "exec $REELFS verify -j1 --journal $1 $2 >/dev/null",
        &[&journal, &drive.root],
    ));
    // Opening the card looks at the end of each file.
    eventually("the check is under way", || {
        let is_checking = drive.bytes_read("0.mov") > 1 << 20;
        (!is_checking).then(|| drive.step());
        is_checking
    });
    eventually("it is written", || sql(&journal, "SELECT count(*) FROM checks") == "4");
    first.signal(Signal::KILL);
    drive.resume();
    first.wait();
    assert_eq!(checked(&journal, &drive.root, "1d", 0), "45");
}

#[test]
fn good_copy_hides_no_bad_one_and_a_package_that_has_gone_is_named() {
    let dir = scratch();
    let (top, journal) = (dir.path().join("all"), dir.path().join("audit.db"));
    let (first, second) = (card(top.join("a"), 2), top.join("b"));
    run(&mut shell("cp -r $1 $2", &[&first, &second])).ok();
    let sound = fs::read(first.join("1.mov")).unwrap();
    write(first.join("1.mov"), noise(9, 5000));
    reelfs!("verify", "--journal", journal, first).exits(1);
    reelfs!("verify", "--journal", journal, second).ok();
    let merged = dir.path().join("merged.db");
    let due = entries(&merged, &["--merge", journal.to_str().unwrap(), "--due=1d"]);
    assert_eq!((due.len(), &due["1.mov"]["state"]), (1, &"failed".into()));
    assert_eq!(due["1.mov"]["checked_at"], first.to_str().unwrap());
    write(first.join("1.mov"), sound);
    reelfs!("verify", "--journal", journal, first).ok();
    reelfs!("journal", journal, "--due=1d").ok().says("0 files due");

    card(top.join("c"), 3);
    assert!(
        !reelfs!("verify", "--journal", journal, "--due=1d", top).ok().err.contains("last saw")
    );
    fs::remove_dir_all(top.join("c")).unwrap();
    assert!(
        reelfs!("verify", "--journal", journal, "--due=1d", top)
            .ok()
            .err
            .contains("last saw 1 package")
    );

    std::os::unix::fs::symlink("all/inside.db", dir.path().join("link.db")).unwrap();
    reelfs!("verify", "--journal", dir.path().join("link.db"), top).exits(2);
    assert!(!top.join("inside.db").exists());
}

#[test]
fn shards_write_one_journal_at_once_or_several_that_merge() {
    let dir = scratch();
    let source = card(dir.path().join("a"), 200);
    let script = "cd $1; for k in 1 2 3; do for j in shared $k; do $REELFS verify --shard $k/3 --journal $j.db a & p+=($!); done; done
        for p in ${p[@]}; do wait $p; done; for twice in 1 2; do $REELFS journal merged.db --merge 1.db --merge 2.db --merge 3.db; done";
    run(&mut shell(script, &[&dir.path()])).ok();
    for journal in ["shared.db", "merged.db"].map(|name| dir.path().join(name)) {
        assert_eq!(
            sql(
                &journal,
                "SELECT count(*), count(DISTINCT run), (SELECT count(*) FROM holdings) FROM checks"
            ),
            "200 3 200"
        );
        assert_eq!(checked(&journal, &source, "1d", 0), "");
    }
}

#[test]
fn mount_gives_last_verified_and_history_verifies_nothing() {
    let dir = scratch();
    let (journal, source) = (dir.path().join("audit.db"), card(dir.path().join("a"), 2));
    let mount = mount!("--journal", journal, source);
    assert_eq!(
        attribute(mount.path("0.mov"), "user.reelfs.last_verified").unwrap_err().raw_os_error(),
        Some(libc::ENODATA)
    );
    assert_eq!(mount.verify("0.mov"), "verified");
    let time: jiff::Timestamp = mount.get("0.mov", "reelfs.last_verified").parse().unwrap();
    drop(mount);
    let mount = mount!("--journal", journal, source);
    let later: jiff::Timestamp = mount.get("0.mov", "reelfs.last_verified").parse().unwrap();
    assert!((later.as_second() - time.as_second()).abs() <= 1);
    assert_eq!(mount.status("0.mov"), "unverified");
    assert!(listed(mount.path("0.mov")).iter().all(|name| !name.contains("last_verified")));
}

#[test]
fn what_is_no_journal_is_refused_and_left_as_it_is() {
    let dir = scratch();
    let source = card(dir.path().join("a"), 1);
    let [foreign, later] = ["foreign.db", "later.db"].map(|name| dir.path().join(name));
    sql(&foreign, "CREATE TABLE files (x)");
    reelfs!("verify", "--journal", later, source).ok();
    sql(&later, "PRAGMA user_version = 2");
    let [text, stump] = [("notes.txt", "some notes"), ("stump", "x")]
        .map(|(name, text)| write(dir.path().join(name), text));
    for (file, why) in [
        (foreign, "not a reelfs journal"),
        (text, "not a reelfs journal"),
        (stump, "not a reelfs journal"),
        (later, "version 2"),
    ] {
        let before = fs::read(&file).unwrap();
        reelfs!("verify", "--journal", file, source).exits(2).says(why);
        reelfs!("journal", file).exits(2).says(why);
        assert_eq!(fs::read(&file).unwrap(), before);
    }
    reelfs!("verify", "--journal", source.join("audit.db"), source)
        .exits(2)
        .says("inside the source");
    reelfs!("journal", source.join("audit.db")).exits(2);
    assert!(!source.join("audit.db").exists());
    reelfs!("verify", "--due=1d", source).exits(2).says("--journal");
}

//! What `verify` says of a delivery drive, on the terminal and in its report.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;
use crate::{reelfs, run};

/// A name that would do harm if it were taken for markup.
const HOSTILE: &str = "<img src=x onerror=\"document.title='hit'\">&amp;<!--.mov";

fn drive(dir: &Path) -> PathBuf {
    let drive = dir.join("drive");
    for card in ["A001", "A002"] {
        for name in [HOSTILE, "z.mov"] {
            write(drive.join(card).join(name), name);
        }
        reelfs!("mhl", "create", drive.join(card)).ok();
    }
    dcp::dcp(drive.join("Film"), &[("a.mxf", b"abc"), ("b.mxf", b"def")]);
    drive
}

/// Runs headless Chromium on a page, with no network.
fn chromium(page: &Path, task: &str) -> Ran {
    let profile = scratch();
    let mut command = std::process::Command::new("chromium");
    command.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-pdf-header-footer",
    ]);
    command.args(["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-dev-shm-usage", task]);
    run(command.arg(format!("--user-data-dir={}", profile.path().display())).arg(page)).ok()
}

/// The text of a page as it prints, in one line.
fn printed(page: &Path) -> String {
    let pdf = page.with_extension("pdf");
    chromium(page, &format!("--print-to-pdf={}", pdf.display()));
    run!("pdftotext", "-layout", pdf, "-").ok().out.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn verify_ends_with_a_line_for_each_package_and_then_the_result() {
    let dir = scratch();
    let drive = drive(dir.path());
    fs::remove_file(drive.join("Film/a.mxf")).unwrap();
    write(drive.join("Film/b.mxf"), "xyz");
    let ran = reelfs!("verify", drive).exits(1).says("missing     Film/a.mxf: not found\n");
    let [actual, expected] = [b"xyz", b"def"].map(|bytes| dcp::sha1_base64(bytes));
    let ran =
        ran.says(&format!("its sha1 is {actual}, and packing list pkl.xml says {expected}\n"));
    let ending = "ASC MHL history in A001: passed (2 verified, 2 ignored)\n\
                  ASC MHL history in A002: passed (2 verified, 2 ignored)\n\
                  DCP in Film: did not pass (1 failed, 1 missing)\n\
                  1 failed, 1 missing, 4 verified, 4 ignored\nThe check did not pass.\n";
    assert!(ran.out.ends_with(ending), "{}", ran.out);
    let lines = reelfs!("verify", "--json", drive).json();
    assert!(lines.iter().all(|it| it.get("path").is_some() != it.get("problem").is_some()));
    assert!(lines.iter().any(|it| it["path"] == "Film/pkl.xml" && it["state"] == "unlisted"));
    assert!(!reelfs!("info", drive).out.contains("unlisted"));
}

#[test]
fn many_like_lines_fold_and_the_odd_one_still_shows() {
    let dir = scratch();
    let names: Vec<_> = (0..200).map(|nth| format!("{nth:03}.png")).collect();
    let film = dcp::dcp(
        dir.path().join("Film"),
        &Vec::from_iter(names.iter().map(|it| (&**it, &b"png"[..]))),
    );
    edit(film.join("ASSETMAP.xml"), "<Length>3<", "<Length>4<");
    names[..100].iter().for_each(|name| fs::remove_file(film.join(name)).unwrap());
    write(film.join("199.png"), "gif");
    for command in [&["verify"][..], &["info"], &["extract", "out"]] {
        let said = |more: &str| {
            let ran = run(shell(
                &format!("$REELFS {} Film {} {more}", command[0], command[1..].join("")),
                &[],
            )
            .current_dir(&dir));
            let ran = ran.exits(1);
            ran.out + &ran.err
        };
        let (short, long) = (said(""), said("-v"));
        assert!(
            short.lines().count() < 30
                && short.contains("and 99 more like it")
                && short.contains("and 90 more"),
            "{short}"
        );
        assert!(command == ["info"] || short.contains("199.png: its sha1"));
        assert!(names.iter().all(|name| long.contains(name)) && !long.contains("more like"));
    }
}

#[test]
fn the_report_gives_the_verdict_first_and_failures_before_the_rest_and_keeps_names_text() {
    let dir = scratch();
    let (drive, page) = (drive(dir.path()), dir.path().join("report.html"));
    reelfs!("verify", "--report", page, drive).ok();
    assert!(printed(&page).starts_with("Passed Every listed file is intact."));

    flip(drive.join("A002/z.mov"), 0);
    reelfs!("verify", "--strict", "--report", page, drive).exits(1);
    let (text, host) = (printed(&page), run!("uname", "-n").out);
    let mut rest = &*text;
    let (version, digest) =
        (concat!("reelfs ", env!("CARGO_PKG_VERSION")), dcp::sha1_base64(b"abc"));
    for part in [
        "Did not pass",
        host.trim(),
        version,
        "verify --strict",
        "in A002 did not pass",
        "in A001 passed",
        "Files",
        "failed A002/z.mov",
        "verified A001/<img",
        &digest,
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no {part} in {text}")).1;
    }
    let dom = chromium(&page, "--dump-dom").out;
    assert!(dom.contains("<title>Did not pass") && dom.contains("&amp;amp;&lt;!--.mov"));
    assert!(["<img", "<script", "<link", "url("].iter().all(|it| !dom.contains(it)));
}

#[test]
fn a_report_never_keeps_an_earlier_pass_nor_takes_another_files_place() {
    let dir = scratch();
    let (drive, page) = (drive(dir.path()), dir.path().join("report.html"));
    let verdict = || {
        fs::read_to_string(&page)
            .unwrap()
            .split(['<', '>'])
            .skip_while(|&it| it != "h1")
            .nth(1)
            .unwrap()
            .to_owned()
    };
    reelfs!("verify", "--report", page, drive).ok();
    reelfs!("verify", "--report", page, dir.path().join("unplugged")).exits(2);
    assert_eq!(verdict(), "No result");
    reelfs!("verify", "--report", page, drive).ok();
    let killed = "strace -qfo /dev/null -P $2/A001/z.mov -e inject=pread64:signal=KILL $REELFS verify --report $1 $2";
    assert_ne!(run(&mut shell(killed, &[&page, &drive])).code, 0);
    assert_eq!(verdict(), "No result");

    let (before, clip) = (snapshot(&drive), write(dir.path().join("clip.mov"), "clip"));
    reelfs!("verify", "--report", drive.join("report.html"), drive)
        .exits(2)
        .says("never written to");
    reelfs!("verify", "--report", clip, drive).exits(2).says("is not a report");
    assert_eq!((snapshot(&drive), fs::read(clip).unwrap()), (before, b"clip".into()));
}

#[test]
fn a_report_of_a_copy_says_what_was_not_copied() {
    let dir = scratch();
    let (drive, page, copy) =
        (drive(dir.path()), dir.path().join("report.html"), dir.path().join("copy"));
    reelfs!("extract", "--seal", "--report", copy.join("report.html"), drive, copy)
        .exits(2)
        .says("sealed");
    reelfs!("extract", "--seal", "--report", page, drive, copy).ok();
    assert!(printed(&page).starts_with("Passed The copy is whole"));
    write(copy.join("Film/b.mxf"), "other");
    reelfs!("extract", "--report", page, drive, copy).exits(2);
    let text = printed(&page);
    assert!(
        text.starts_with("Did not pass The copy is not whole")
            && text.contains("DCP in Film did not pass"),
        "{text}"
    );
    assert!(
        text.split("Recorded digests").nth(1).unwrap().starts_with(" unverified Film/b.mxf"),
        "{text}"
    );
}

#[test]
fn a_report_of_100_000_files_has_them_all_and_lays_out_only_the_first() {
    let dir = scratch();
    let (reel, page) = (dir.path().join("reel"), dir.path().join("report.html"));
    let mut list = String::new();
    for nth in 0..100_000 {
        // Links are far quicker to make than files, and a file takes only so many.
        let (name, first) = (format!("{nth:06}.dpx"), format!("{:06}.dpx", nth / 10_000 * 10_000));
        match name == first {
            true => drop(write(reel.join(&name), "frame")),
            false => fs::hard_link(reel.join(first), reel.join(&name)).unwrap(),
        }
        list += &format!("{}  {name}\n", md5(if nth == 99_999 { "other" } else { "frame" }));
    }
    write(reel.join("all.md5"), list);
    reelfs!("verify", "--report", page, reel).exits(1);
    assert_eq!(chromium(&page, "--dump-dom").out.matches(".dpx<").count(), 100_000);
    let text = printed(&page);
    assert!(text.split("Recorded digests").nth(1).unwrap().starts_with(" failed 099999.dpx"));
    assert!(
        text.matches(".dpx").count() == 2000 && text.contains("The other 98001 are folded away")
    );
}

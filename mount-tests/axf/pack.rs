//! `reelfs axf pack`, held to the standard's text rather than only to our own reader.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use base64::Engine;

use super::builder::*;
use super::layout::{Container, container_at};
use super::*;

/// §10.5.2, without the two that it calls optional.
const FRAGMENT_FOOTER_ELEMENTS: &str = "FragmentNumber FragmentPairUUID SpannedFileIndex \
    SpannedFileOffset FilePath PreviousMediumLabel PreviousMediumUUID NextMediumLabel NextMediumUUID \
    PreviousObjectIndexPosition FragmentFooterPosition FragmentHeaderPosition HeaderPosition";

/// Makes `folder` hold exactly these items.
pub fn lay_out(folder: &Path, items: &BTreeMap<String, Item>) {
    let _ = fs::remove_dir_all(folder);
    fs::create_dir(folder).unwrap();
    for (path, item) in items {
        match item {
            Item::File(bytes) => fs::write(folder.join(path), bytes).unwrap(),
            Item::Link(target) => symlink(target, folder.join(path)).unwrap(),
            _ => fs::create_dir(folder.join(path)).unwrap(),
        }
    }
}

/// Asserts the order of §6.4.3 and the rules of §8.4, and that each file is the one in `source`.
pub fn assert_conforms(files: &[PathBuf], source: &Path) {
    let (mut carried, mut exit, mut uuid) = (Vec::new(), None::<Container>, None::<uuid::Uuid>);
    for (number, file) in (1..).zip(files) {
        let bytes = fs::read(file).unwrap();
        let all: Vec<_> =
            layout::ranges(&bytes).iter().map(|it| container_at(&bytes, it.start)).collect();
        let mut order: Vec<_> = all.iter().map(|it| &*it.identifier).collect();
        order.dedup();
        let opening = if number == 1 { START } else { FRAGMENT_HEADER };
        let closing = if number == files.len() { &[STOP, FOOTER][..] } else { &[FRAGMENT_FOOTER] };
        order.retain(|it| ![METADATA, FILE_FOOTER].contains(it));
        assert_eq!(order, [&[HEADER, opening], closing].concat());
        assert_eq!(all.last().unwrap().range.end, bytes.len());
        let uuid = *uuid.get_or_insert(all[0].element("UUID").parse().unwrap());
        let mut end = 0;
        for container in all {
            let before =
                &bytes[std::mem::replace(&mut end, container.range.end)..container.range.start];
            assert_eq!(container.uuid, uuid);
            carried.extend(before);
            match &*container.identifier {
                FILE_FOOTER => {
                    assert!(
                        !before.is_empty() || carried.is_empty(),
                        "a span before a File Footer"
                    );
                    assert_stores(&container, &std::mem::take(&mut carried), source);
                }
                FRAGMENT_FOOTER => {
                    assert_eq!(container.element("FragmentNumber"), number.to_string());
                    assert_eq!(container.element("SpannedFileOffset"), carried.len().to_string());
                    let position = container.range.start / container.chunk;
                    assert_eq!(container.element("FragmentFooterPosition"), position.to_string());
                    let elements = container.xml.split('<').filter_map(|it| it.split_once('>'));
                    let names =
                        elements.map(|it| it.0).filter(|it| it.chars().all(char::is_alphabetic));
                    assert_eq!(names.collect::<Vec<_>>().join(" "), FRAGMENT_FOOTER_ELEMENTS);
                    exit = Some(container);
                }
                FRAGMENT_HEADER => {
                    assert_eq!(container.element("FragmentNumber"), number.to_string());
                    for name in
                        ["FragmentPairUUID", "SpannedFileIndex", "SpannedFileOffset", "FilePath"]
                    {
                        assert_eq!(container.element(name), exit.as_ref().unwrap().element(name));
                    }
                }
                _ => assert!(before.is_empty() && !container.xml.contains("position=\"0\"")),
            }
        }
    }
}

fn assert_stores(footer: &Container, stored: &[u8], source: &Path) {
    let path = source.join(footer.element("FilePath")[1..].replace("&amp;", "&"));
    let mut expected = if path.is_symlink() { vec![0] } else { fs::read(&path).unwrap() };
    if !path.is_symlink() {
        let sha256 = base64::engine::general_purpose::STANDARD.encode(digest("SHA-256", &expected));
        let uri = "http://csrc.nist.gov/publications/fips/fips180-4/fips-180-4.pdf";
        let checksum = format!("algorithm=\"SHA-256\" authority=\"NIST\" uri=\"{uri}\">{sha256}<");
        assert!(footer.xml.contains(&checksum));
        assert_eq!(footer.attribute("size"), Some(expected.len()));
    }
    expected.resize(expected.len().next_multiple_of(footer.chunk), 0);
    assert!(stored == expected, "{}", path.display());
}

/// A folder that holds `film()` as `film`, and that path.
fn source() -> (tempfile::TempDir, PathBuf) {
    let dir = scratch();
    let path = dir.path().join("film");
    lay_out(&path, &film().items);
    (dir, path)
}

pub fn written(ran: Ran) -> Vec<PathBuf> {
    ran.ok().out.lines().map(PathBuf::from).collect()
}

#[test]
fn positions_count_chunks_from_the_header() {
    let (dir, film) = source();
    let files = written(reelfs!("axf", "pack", "--chunk-size", "100", film, dir.path()));
    assert_conforms(&files, &film);
    let bytes = fs::read(&files[0]).unwrap();
    let all: Vec<_> =
        layout::ranges(&bytes).iter().map(|it| container_at(&bytes, it.start)).collect();
    for pair in all.windows(2).filter(|pair| pair[1].identifier == FILE_FOOTER) {
        assert_eq!(pair[1].attribute("position"), Some(pair[0].range.end / 100));
    }
    let footer = all.last().unwrap();
    assert_eq!(all[0].element("FooterPosition"), (footer.range.start / 100).to_string());
}

#[test]
fn names_times_modes_and_metadata_come_back_as_they_were() {
    let (dir, film) = source();
    for name in [" edges ", "tab\tand\nline\r", "<&\"'>", "back\\slash", "e\u{301}", "\u{e9}"] {
        write(film.join(name).join(name), name);
    }
    symlink("/etc/a b%20", film.join("absolute")).unwrap();
    fs::set_permissions(film.join("notes.txt"), fs::Permissions::from_mode(0o550)).unwrap();
    let (notes, out) = (write(dir.path().join("rights.xml"), "<r/>"), dir.path().join("o.axf"));
    reelfs!("axf", "pack", "--name", "A & B", "--metadata", notes, film, out).ok();
    let mount = mount!(out);
    assert_shows(&mount, "", &snapshot(&film));
    let [shown, real] = [&mount.root, &film].map(|it| it.join("notes.txt").metadata().unwrap());
    assert_eq!(
        (shown.modified().unwrap(), shown.permissions()),
        (real.modified().unwrap(), real.permissions())
    );
    assert_eq!(mount.get("", "axf.name"), "A & B");
    assert_eq!(mount!("--view", "metadata", out).read("metadata/rights.xml"), b"<r/>");
    reelfs!("axf", "dump", out).ok().says("target=\"file:///etc/a%20b%2520\"");
}

#[test]
fn every_checksum_can_be_written_and_all_are_checked() {
    let (dir, film) = source();
    let all = "crc32,crc64,md4,md5,sha1,sha224,sha256,sha384,sha512,sha512-224,sha512-256";
    let files = written(reelfs!("axf", "pack", "--checksum", all, film, dir.path()));
    assert_conforms(&files, &film);
    let mount = mount!(; &files);
    assert_shows(&mount, "", &snapshot(&film));
    let names = listed(mount.path("notes.txt"));
    assert_eq!(names.iter().filter(|it| it.starts_with("user.checksum.")).count(), 11);
}

#[test]
fn a_refusal_leaves_nothing_behind() {
    let (dir, film) = source();
    let out = dir.path().join("out.axf");
    reelfs!("axf", "pack", "--span", "9000", film, out).exits(2).says("larger --span");
    reelfs!("axf", "pack", "--chunk-size", "0", film, out).exits(2);
    reelfs!("axf", "pack", "--name", "bell\u{7}", film, out).exits(2).says("control characters");
    reelfs!("axf", "pack", film, film.join("inside.axf")).exits(2);
    let odd = write(film.join(std::ffi::OsStr::from_bytes(b"\xff")), "");
    reelfs!("axf", "pack", film, out).exits(2).says("not UTF-8");
    fs::remove_file(odd).unwrap();
    let script = r#"trap "" XFSZ; ulimit -f 20; "$REELFS" axf pack "$1" "$2""#;
    run(&mut shell(script, &[&film, &out])).exits(2);
    assert_eq!(names(dir.path()), ["film"]);
    write(&out, "mine");
    reelfs!("axf", "pack", film, out).exits(2).says("--overwrite");
    assert_eq!(fs::read(out).unwrap(), b"mine");
}

#[test]
fn an_update_stores_only_changes_and_needs_the_whole_set() {
    let (dir, film) = source();
    let [v1, v2, v3] = ["1.axf", "2.axf", "3.axf"].map(|name| dir.path().join(name));
    reelfs!("axf", "pack", film, v1).ok();
    write(film.join("notes.txt"), noise(6, 70));
    fs::remove_file(film.join("latest")).unwrap();
    reelfs!("axf", "pack", film, v2, "--update", v1).ok();
    assert_conforms(std::slice::from_ref(&v2), &film);
    let dump = reelfs!("axf", "dump", v2).says("REPLACE").says("DELETE").out;
    assert_eq!(dump.matches(FILE_FOOTER).count(), 1);
    reelfs!("axf", "pack", film, v3, "--update", v2).exits(2).says("version 1 was not given");
    reelfs!("axf", "pack", "--overwrite", film, v2, "--update", v1, v2).exits(2);
}

#[test]
fn a_sealed_dcp_in_a_spanned_object_answers_to_all_three_manifests() {
    let video = noise(1, 60_000);
    for fault in [None, Some("packing list"), Some("mhl"), Some("AXF object")] {
        let dir = scratch();
        let package = dcp::dcp(dir.path().join("dcp"), &[("video.mxf", &video)]);
        let asset = package.join("video.mxf");
        // Each manifest is made wrong by hashing the asset while one bit of it differs.
        if fault == Some("packing list") {
            flip(&asset, 0);
        }
        let around_sealing = || (fault == Some("mhl")).then(|| flip(&asset, 0));
        around_sealing();
        reelfs!("mhl", "create", "-h", "xxh64", package).ok();
        around_sealing();
        if fault == Some("AXF object") {
            flip(&asset, 0);
        }
        let files = written(reelfs!("axf", "pack", "--span", "48000", package, dir.path()));
        assert!(files.len() > 1);
        for file in files.iter().filter(|_| fault == Some("AXF object")) {
            if let Some(at) = memchr::memmem::find(&fs::read(file).unwrap(), &video[1..32]) {
                flip(file, at as u64 - 1);
            }
        }
        let mount = mount!(; &files);
        let names = listed(mount.path("video.mxf"));
        for algorithm in ["sha1", "xxh64", "sha256"] {
            assert!(names.contains(&format!("user.checksum.{algorithm}")), "{names:?}");
        }
        assert_eq!(mount.verify("video.mxf"), if fault.is_some() { "failed" } else { "verified" });
        let detail = mount.detail("video.mxf");
        let checks = detail["checksums"].as_array().unwrap_or_else(|| panic!("{detail}"));
        let wrong: Vec<_> = checks.iter().filter(|it| it["expected"] != it["actual"]).collect();
        assert_eq!((checks.len(), wrong.len()), (3, fault.iter().len()), "{detail}");
        assert!(
            wrong.iter().all(|it| it["origin"].to_string().contains(fault.unwrap())),
            "{detail}"
        );
    }
}

#[test]
fn symlink_targets_are_uris_and_come_back_as_they_were() {
    let (dir, film) = source();
    for (nth, target) in ["100% final", "take[1]#2?", "file:///x", "a%20b", "é"].iter().enumerate()
    {
        symlink(target, film.join(nth.to_string())).unwrap();
    }
    let files = written(reelfs!("axf", "pack", film, dir.path()));
    assert_shows(&mount!(; &files), "", &snapshot(&film));
    reelfs!("axf", "dump"; &files).says("\"100%25%20final\"").says("\"take%5B1%5D%232%3F\"");

    let application = "<Application><ApplicationName>reelfs</ApplicationName>\
                       <ApplicationVersion>0.1.0</ApplicationVersion></Application><FileTree>";
    assert_sound(
        &Object::new([("a", Item::Link("a%20b".into())), ("b", file(1, 1))])
            .edited("<FileTree>", application),
    );
}

#[test]
fn an_update_lists_a_delete_before_the_add_of_its_name() {
    let (dir, film) = source();
    let first = written(reelfs!("axf", "pack", film, dir.path()));
    run(&mut shell("cd $1; rm -r notes.txt audio; mkdir notes.txt; echo >audio", &[&film])).ok();
    let second =
        written(reelfs!("axf", "pack", film, dir.path().join("2.axf"), "--update"; &first));
    let xml = container_at(&fs::read(&second[0]).unwrap(), 0).xml;
    for name in ["notes.txt", "audio"] {
        let lines = xml.lines().filter(|line| line.contains(&format!("name=\"{name}\"")));
        assert_eq!(lines.map(|line| line.contains("DELETE")).collect::<Vec<_>>(), [true, false]);
    }
    assert_shows(&mount!(first[0], second[0]), "", &snapshot(&film));
}

#[test]
fn overwriting_removes_the_old_objects_further_fragments_and_no_other_file() {
    let (dir, film) = source();
    let out = dir.path().join("out/o.axf");
    let old = written(reelfs!("axf", "pack", "--span", "32768", film, out));
    let other =
        self::film().whole().save(out.with_file_name(format!("o.{:03}.axf", old.len() + 1)));
    let ran =
        reelfs!("axf", "pack", "--overwrite", "--span", "45056", film, out).says("left as it is");
    let new = written(ran);
    assert!(new.len() < old.len());
    assert_eq!(children(out.parent().unwrap()), [new, vec![other]].concat());
}

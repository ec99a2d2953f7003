//! Nothing in a package reaches outside it, and its text stays text.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;
use crate::{mount, reelfs, run};

const SECRET: &[u8] = b"not for the mount";

#[test]
fn no_path_in_a_map_or_manifest_leaves_its_volume() {
    let dir = scratch();
    let outside = write(dir.path().join("outside/secret"), SECRET);
    let absolute = outside.to_str().unwrap();
    let paths = [
        "../outside/secret",
        "..\\outside\\secret",
        "%2e%2e/outside/secret",
        "sub/../../outside/secret",
        absolute,
        &format!("file://{absolute}"),
        "link",
        "folder/secret",
        "relative",
    ];
    for (nth, path) in paths.into_iter().enumerate() {
        for format in ["dcp", "mhl"] {
            let volume = dir.path().join(format!("{format}{nth}"));
            if format == "dcp" {
                dcp::dcp(&volume, &[("a.mxf", SECRET)]);
                edit(volume.join("ASSETMAP.xml"), ">a.mxf<", &format!(">{path}<"));
                fs::remove_file(volume.join("a.mxf")).unwrap();
            } else {
                write(
                    volume.join("a.mhl"),
                    format!(
                        "<hashlist version='1.1'><hash><file>{path}</file><md5>{}</md5></hash></hashlist>",
                        md5(SECRET)
                    ),
                );
            }
            for (target, name) in [
                (&*outside, "link"),
                (outside.parent().unwrap(), "folder"),
                ("../outside/secret".as_ref(), "relative"),
            ] {
                symlink(target, volume.join(name)).unwrap();
            }
            let mount = mount!(volume);
            assert_eq!(
                (mount.verify(""), mount.bytes_hashed()),
                ("missing".into(), 0),
                "{format} {path}"
            );
            assert!(
                !snapshot(&mount.root)
                    .values()
                    .any(|found| *found == Found::File(SECRET.len() as u64, Some(md5(SECRET))))
            );
        }
    }
}

#[test]
fn symlink_put_in_after_mounting_is_not_followed() {
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("sub/a.mxf", SECRET)]);
    let mount = mount!(package);
    fs::rename(package.join("sub"), dir.path().join("outside")).unwrap();
    symlink(dir.path().join("outside"), package.join("sub")).unwrap();
    assert_eio(fs::read(mount.path("sub/a.mxf")));
    assert_ne!(mount.verify("sub/a.mxf"), "verified");
}

#[test]
fn fifo_in_a_source_is_left_out_and_never_waited_for() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    run(&mut shell("cd $1; rm a.mxf VOLINDEX.xml; mkfifo a.mxf VOLINDEX.xml x.mhl", &[&package]))
        .ok();
    reelfs!("verify", package).exits(1).says("a.mxf is left out");
    reelfs!("hash", "-a", "md5", package.join("a.mxf")).exits(2);
}

#[test]
fn extract_follows_no_symlink_and_never_writes_into_a_source() {
    let dir = scratch();
    let (outside, out) = (dir.path().join("outside"), dir.path().join("out"));
    let precious = write(outside.join("a.mxf"), SECRET);
    let package = dcp::dcp(dir.path().join("dcp"), &[("sub/a.mxf", b"abc"), ("b.mxf", b"abc")]);
    // One object holds the symlinks, and the next has files to write through them.
    let (links, object) = (dir.path().join("links"), dir.path().join("links.axf"));
    fs::create_dir(&links).unwrap();
    symlink(&outside, links.join("sub")).unwrap();
    symlink(&precious, links.join("b.mxf")).unwrap();
    reelfs!("axf", "pack", links, object).ok();
    reelfs!("extract", object, out).ok();
    reelfs!("extract", "--overwrite", package, out).exits(2).says("symlink is in the way");
    assert_eq!((fs::read(precious).unwrap(), names(&outside).len()), (SECRET.into(), 1));

    let before = snapshot(&package);
    reelfs!("extract", package, package.join("out")).exits(2);
    reelfs!("dcp", "split", package, package.join("out"), "--volume-size", "1M").exits(2);
    assert_eq!(snapshot(&package), before);
}

#[test]
fn no_dtd_or_entity_is_processed() {
    let dir = scratch();
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let name = write(dir.path().join("name"), "a.mxf");
    let map = fs::read_to_string(package.join("ASSETMAP.xml")).unwrap();
    for entity in ["\"a.mxf\"".into(), format!("SYSTEM \"file://{}\"", name.display())] {
        let doctype = format!("<!DOCTYPE AssetMap [<!ENTITY name {entity}>]><AssetMap ");
        write(
            package.join("ASSETMAP.xml"),
            map.replace("<AssetMap ", &doctype).replace(">a.mxf<", ">&name;<"),
        );
        assert_eq!(reelfs!("verify", "--json", package).exits(1).states()["a.mxf"], "unlisted");
    }
}

#[test]
fn names_and_titles_stay_text_in_xml_json_and_on_a_terminal() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("a.mxf", b"abcd")]);
    edit(volumes[0].join("pkl.xml"), ">a.mxf<", ">a&lt;&amp;\"%41 b.mxf<");
    edit(
        volumes[0].join("pkl.xml"),
        "<AssetList>",
        "<AnnotationText>x&#x9b;2J&#10;y</AnnotationText><AssetList>",
    );
    let odd = "\x1b[2J\x07\r\n\u{9b}\"\\";
    write(volumes[0].join(odd), "");
    let mount = mount!(; &volumes);
    run!("xmllint", "--noout", mount.path("ASSETMAP.xml")).ok();
    let states = reelfs!("verify", "--json", mount.root).ok().states();
    assert_eq!([&states["a<&\"%41 b.mxf"], &states[odd]], ["verified", "unlisted"]);
    for words in [&["ls"][..], &["info"], &["verify"], &["ls", "--json"], &["info", "--json"]] {
        let ran = run(std::process::Command::new(REELFS).args(words).args(&volumes)).ok();
        assert!(
            !(ran.out + &ran.err).contains(|it: char| it.is_control() && it != '\n'),
            "{words:?}"
        );
    }
}

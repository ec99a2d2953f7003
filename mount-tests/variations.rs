//! An ordinary variation gives the same result as a clean file.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::support::*;
use crate::{mount, reelfs};

const NAME: &str = "caf\u{e9} & cr\u{e8}me.mxf";

type Variation = (&'static str, fn(&str) -> Vec<u8>);

/// The text without its XML declaration, or with one that names another encoding.
fn declaring(text: &str, encoding: Option<&str>) -> String {
    let body = text.split_once("?>").map_or(text, |(_, body)| body).trim_start();
    encoding
        .map_or(body.into(), |name| format!("<?xml version=\"1.0\" encoding=\"{name}\"?>\n{body}"))
}

fn wide<const N: usize>(units: impl Iterator<Item = [u8; N]>) -> Vec<u8> {
    units.flatten().collect()
}

/// Changes the text of each element that holds no other.
fn values(text: &str, change: impl Fn(&str) -> String) -> Vec<u8> {
    let piece = |piece: &str| match piece.split_once('>') {
        Some((tag, value)) if !value.trim().is_empty() => format!("{tag}>{}", change(value)),
        _ => piece.into(),
    };
    text.split('<').map(piece).collect::<Vec<_>>().join("<").into()
}

const VARIATIONS: [Variation; 17] = [
    ("UTF-8 mark", |text| format!("\u{feff}{text}").into()),
    ("no declaration", |text| declaring(text, None).into()),
    ("UTF-16LE", |text| {
        wide(
            format!("\u{feff}{}", declaring(text, Some("UTF-16")))
                .encode_utf16()
                .map(u16::to_le_bytes),
        )
    }),
    ("UTF-16BE, unmarked", |text| {
        wide(declaring(text, Some("UTF-16")).encode_utf16().map(u16::to_be_bytes))
    }),
    ("UTF-16, declared as UTF-8", |text| {
        wide(format!("\u{feff}{text}").encode_utf16().map(u16::to_le_bytes))
    }),
    ("UTF-32LE", |text| {
        wide(format!("\u{feff}{text}").chars().map(|it| (it as u32).to_le_bytes()))
    }),
    ("UTF-32BE", |text| {
        wide(format!("\u{feff}{text}").chars().map(|it| (it as u32).to_be_bytes()))
    }),
    ("Latin-1", |text| declaring(text, Some("ISO-8859-1")).chars().map(|it| it as u8).collect()),
    ("CR LF", |text| text.replace("><", ">\n<").replace('\n', "\r\n").into()),
    ("CR", |text| text.replace("><", ">\n<").replace('\n', "\r").into()),
    ("comments", |text| text.replace("</", "<!-- <Path>x</Path> --><?pi?></").into()),
    ("padding", |text| values(text, |value| format!("\n\t {value} \n"))),
    ("CDATA", |text| values(text, |value| format!("<![CDATA[{}]]>", value.replace("&amp;", "&")))),
    ("references", |text| {
        values(text, |value| {
            value.replace("&amp;", "&").chars().map(|it| format!("&#x{:x};", it as u32)).collect()
        })
    }),
    ("prefixes", |text| {
        let prefixed = declaring(text, None).replace('<', "<p:").replace("<p:/", "</p:");
        let declared = if text.contains("xmlns=") {
            prefixed.replace("xmlns=", "xmlns:p=")
        } else {
            prefixed.replacen(' ', " xmlns:p='urn:p' ", 1)
        };
        declared.into()
    }),
    ("foreign elements", |text| {
        text.replace("><", "><x:Note xmlns:x='urn:x'><x:Path>no</x:Path></x:Note><").into()
    }),
    ("order", |text| {
        let reverse = |line: &str| {
            let (start, rest) = line.split_once("<Asset>")?;
            let (id, rest) = rest.split_once("</Id>")?;
            Some(format!(
                "{start}<Asset>{}",
                rest.replace("</Asset>", &format!("{id}</Id></Asset>"))
            ))
        };
        text.lines().map(|line| reverse(line).unwrap_or(line.into())).collect::<String>().into()
    }),
];

#[test]
fn xml_variations_give_the_same_result() {
    let dir = scratch();
    let volumes = dcp::volumes(dir.path(), 2, &[("x.mxf", b"abcd")]);
    let escaped = NAME.replace('&', "&amp;");
    edit(volumes[0].join("pkl.xml"), "x.mxf", &escaped);
    write(dir.path().join("card").join(NAME), "abc");
    let list = format!(
        "<hashlist version='1.1'><hash><file>{escaped}</file><size>3</size><md5>{}</md5></hash></hashlist>",
        md5("abc")
    );
    write(dir.path().join("card/card.mhl"), list);
    let clean = reelfs!("verify", "--json", dir.path()).ok().states();
    assert_eq!([&clean[&format!("vol1/{NAME}")], &clean[&format!("card/{NAME}")]], ["verified"; 2]);
    for file in [
        "vol1/ASSETMAP.xml",
        "vol2/ASSETMAP.xml",
        "vol2/VOLINDEX.xml",
        "vol1/pkl.xml",
        "card/card.mhl",
    ] {
        let text = fs::read_to_string(dir.path().join(file)).unwrap();
        for (name, vary) in VARIATIONS {
            write(dir.path().join(file), vary(&text));
            let ran = reelfs!("verify", "--json", dir.path());
            assert_eq!((ran.code, ran.states()), (0, clean.clone()), "{file}, {name}: {}", ran.out);
        }
        write(dir.path().join(file), text);
    }
}

#[test]
fn broken_xml_is_named_with_its_cause_and_never_verifies() {
    let dir = scratch();
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc"), ("b.mxf", b"de")]);
    for file in ["ASSETMAP.xml", "pkl.xml"] {
        let text = fs::read(package.join(file)).unwrap();
        for broken in [&text[..text.len() - 30], &text[..text.len() / 2], &noise(1, 900), &[0; 900]]
        {
            write(package.join(file), broken);
            reelfs!("verify", package).exits(1).says(file);
        }
        write(package.join(file), text);
    }
}

#[test]
fn name_that_is_not_utf_8_is_shown_as_it_is() {
    let dir = scratch();
    let name = OsStr::from_bytes(b"caf\xe9.mxf");
    let package = dcp::dcp(dir.path(), &[("a.mxf", b"abc")]);
    fs::rename(package.join("a.mxf"), package.join(name)).unwrap();
    edit(package.join("ASSETMAP.xml"), ">a.mxf<", ">caf%E9.mxf<");
    assert_eq!(mount!(package).verify(name), "verified");
    assert!(
        reelfs!("ls", "--json", package)
            .ok()
            .json()
            .iter()
            .any(|line| line["path_base64"] == "Y2Fm6S5teGY=")
    );
}

#[test]
fn name_that_linux_cannot_hold_gets_a_stable_stand_in_and_keeps_its_original() {
    let dir = scratch();
    let volumes = dcp::volumes(
        dir.path(),
        2,
        &[("a.mxf", b"first"), ("b.mxf", b"second"), ("c.mxf", b"third")],
    );
    edit(volumes[0].join("pkl.xml"), ">b.mxf<", ">a.mxf<");
    let long = format!("{}.mxf", "\u{8a9e}".repeat(90));
    for volume in &volumes {
        edit(
            volume.join("ASSETMAP.xml"),
            "<Path>c.mxf.1</Path><VolumeIndex>1<",
            &format!("<Path>{long}.1</Path><VolumeIndex>3<"),
        );
        edit(
            volume.join("ASSETMAP.xml"),
            "<Path>c.mxf.2</Path><VolumeIndex>2<",
            &format!("<Path>{long}.2</Path><VolumeIndex>3<"),
        );
    }
    edit(volumes[0].join("pkl.xml"), ">c.mxf<", ">..<");
    let mount = mount!(; &volumes);
    assert_eq!(
        (mount.read("a (2).mxf"), mount.get("a (2).mxf", "reelfs.original_name")),
        (b"second".into(), "a.mxf".into())
    );
    let stand_in = names(&mount.root).pop().unwrap();
    assert!(stand_in.ends_with(".mxf") && mount.get(&stand_in, "reelfs.original_name") == long);
    assert_eq!(names(&mount!(volumes[1], volumes[0]).root), names(&mount.root));
}

#[test]
fn emptied_manifest_or_bare_collection_is_damage_and_not_the_absence_of_a_manifest() {
    let collection = "<ascmhldirectory><hashlist sequencenr='1'><path>gone.mhl</path></hashlist></ascmhldirectory>";
    for (name, bytes) in [
        ("card.mhl", &[][..]),
        ("card.mhl", &[0; 900]),
        ("ascmhl_collection.xml", collection.as_bytes()),
    ] {
        let dir = scratch();
        dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
        write(dir.path().join(name), bytes);
        reelfs!("verify", dir.path()).exits(1).says(name);
    }
}

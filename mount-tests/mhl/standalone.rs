//! Flattened, stand-alone and legacy manifests, collections, and histories inside packages.

use std::fs;

use super::card::*;
use crate::support::*;
use crate::{mount, reelfs};

#[test]
fn flatten_keeps_the_earliest_digests_under_current_names() {
    let card = Card::nested();
    write(card.join("B/x.tmp"), "scratch");
    mhl!("create", "-h", "c4", card).ok();
    mhl!("create", "-i", "*.tmp", card.join("B")).ok();
    mhl!("rename", card, "B/Clips/a.mov", "B/Clips/z.mov").ok();
    write(card.join("top.txt"), "damaged");
    mhl!("create", "-h", "md5", card).exits(11);
    write(card.join("top.txt"), "top");

    let collection = flatten(&card, "");
    let list = packing_list(&collection);
    let flat = text(&list);
    let first = text(&manifests(card.join("B"))[0]);
    let original = first.lines().find(|line| line.contains(&md5("good"))).unwrap();
    for part in [
        original,
        &c4("good"),
        "<previousPath>B/Clips/a.mov<",
        ">B/Clips/z.mov</path>",
        ">flatten<",
    ] {
        assert!(flat.contains(part), "no {part} in {flat}");
    }
    for part in ["failed", "x.tmp", "directoryhash"] {
        assert!(!flat.contains(part), "{part} in {flat}");
    }
    assert!(text(collection.join("ascmhl_collection.xml")).contains(&c4(&flat)));
    mhl!("verify", "-pl", list, card).ok().says("3 of 3");
    mhl!("flatten", card, card.join("inside")).exits(2).says("inside the source");
}

/// Two cards with the same file names and no histories, and a collection of their manifests.
fn delivery() -> (Card, std::path::PathBuf) {
    let drive = Card::with(&[("C1/Clips/a.mov", "good"), ("C2/Clips/a.mov", "fine")]);
    let collections = ["C1", "C2"].map(|scope| {
        mhl!("create", "-h", "md5", drive.join(scope)).ok();
        let collection = flatten(&drive, scope);
        fs::remove_dir_all(drive.join(scope).join("ascmhl")).unwrap();
        collection
    });
    let [_, collection] = collections;
    (drive, collection)
}

#[test]
fn collection_finds_each_card_whether_it_is_named_or_lies_on_the_drive() {
    let (drive, collection) = delivery();
    mhl!("verify", "-pl", collection, drive).ok().says("2 of 2");
    write(drive.join("C2/Clips/a.mov"), "good");
    let named = states(&drive, &["--mhl".as_ref(), &collection.join("ascmhl_collection.xml")]);
    copy(&collection, drive.join("receipts"));
    for all in [named, states(&drive, &[])] {
        assert_eq!([&all["C1/Clips/a.mov"], &all["C2/Clips/a.mov"]], ["verified", "failed"]);
    }
}

#[test]
fn collection_catches_an_edited_manifest() {
    let (drive, collection) = delivery();
    let list = packing_list(&collection);
    write(drive.join("C2/Clips/a.mov"), "evil");
    edit(&list, &md5("fine"), &md5("evil"));
    mhl!("verify", "-pl", list, drive.join("C2")).exits(31);
    assert_eq!(states(&drive, &["--mhl".as_ref(), &collection])["C2/Clips/a.mov"], "uncheckable");
    copy(&collection, drive.join("receipts"));
    assert_eq!(state(&drive, "C2/Clips/a.mov"), "uncheckable");
}

#[test]
fn collection_that_lacks_a_manifest_or_cannot_be_read_is_reported() {
    let (drive, collection) = delivery();
    let found = copy(&collection, drive.join("receipts"));
    fs::remove_file(packing_list(&found)).unwrap();
    reelfs!("verify", drive).exits(1).says("is missing");
    mhl!("verify", "-pl", found, drive).exits(2).says("cannot be found");
    write(found.join("ascmhl_collection.xml"), "<ascmhldirectory><hashl");
    reelfs!("verify", drive).exits(1).says("ascmhl_collection.xml");
    mhl!("verify", "-pl", packing_list(&found), drive).exits(2).says("ascmhl_collection.xml");
}

#[test]
fn collection_cannot_name_a_manifest_outside_its_folder() {
    let (drive, collection) = delivery();
    let list = packing_list(&collection);
    let name = list.file_name().unwrap().to_str().unwrap();
    fs::rename(&list, collection.with_file_name(name)).unwrap();
    edit(collection.join("ascmhl_collection.xml"), name, &format!("../{name}"));
    reelfs!("verify", "--mhl", collection, drive).exits(2).says("outside the collection's folder");
}

#[test]
fn manifest_among_its_files_applies_there_and_is_no_new_file() {
    for list in [manifest(&record("d/a", "x", "original")), legacy(&[("d/a", "x")])] {
        let card = Card::with(&[("d/a", "x"), ("list.mhl", &list)]);
        assert_eq!(state(&card, "d/a"), "verified");
        reelfs!("verify", "--strict", card).ok();
        mhl!("verify", "-pl", card.join("list.mhl"), card).ok().says("1 of 1");
        write(card.join("list.mhl"), &list[..list.len() - 5]);
        reelfs!("verify", card).exits(1);
    }
}

#[test]
fn legacy_manifest_beside_a_history_adds_its_claims_and_leaves_the_attributes() {
    let card = Card::sealed();
    write(card.join("offload.mhl"), legacy(&[(CLIP, "good"), ("Sidecar.txt", "NOTES")]));
    mhl!("create", card).ok();
    let mount = mount!(card);
    assert_eq!([mount.verify(CLIP), mount.verify("Sidecar.txt")], ["verified", "failed"]);
    for path in [CLIP, ""] {
        assert_eq!(mount.get(path, "ascmhl.generation"), "2");
        assert!(mount.get(path, "ascmhl.history").contains("0001_A001_"));
    }
}

/// The package's own checksum and the history's both apply to `path`, and the history alone covers
/// a file that the package does not list.
#[track_caller]
fn assert_sealed(source: &std::path::Path, path: &str, other: &str) {
    let mount = mount!(source);
    assert_eq!([mount.verify(""), mount.verify("extra.txt")], ["verified", "verified"]);
    let origins = mount.detail(path)["checksums"].to_string();
    assert!(origins.contains("ASC MHL") && origins.contains(other), "{origins}");
}

#[test]
fn history_in_a_dcp_applies_there_and_inside_an_axf_object() {
    let card = Card::with(&[("extra.txt", "extra")]);
    dcp::dcp(&card, &[("reel.mxf", &noise(1, 5000))]);
    mhl!("create", card).ok();
    assert_sealed(&card, "reel.mxf", "packing list");
    reelfs!("axf", "pack", card, card.beside("good.axf")).ok();
    assert_sealed(&card.beside("good.axf"), "reel.mxf", "sha256");

    // The object's own checksum is of the damaged file, so only the history can tell.
    flip(card.join("extra.txt"), 0);
    reelfs!("axf", "pack", card, card.beside("bad.axf")).ok();
    assert_eq!(state(card.beside("bad.axf"), "extra.txt"), "failed");
}

#[test]
fn history_in_an_as02_bundle_applies() {
    let Some(samples) = samples() else { return };
    let dir = scratch();
    let bundle = copy(samples.join("as02/audio_only"), dir.path().join("audio_only"));
    write(bundle.join("extra.txt"), "extra");
    mhl!("create", bundle).ok();
    assert_sealed(&bundle, &format!("media/{}", names(bundle.join("media"))[0]), "AS-02");
    flip(bundle.join("extra.txt"), 0);
    assert_eq!(state(&bundle, "extra.txt"), "failed");
}

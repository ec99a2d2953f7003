//! Manifests as offload tools, systems and people really leave them.

use std::fs;

use sha2::Digest;

use super::card::*;
use crate::reelfs;
use crate::support::*;

const CLIPS: [(&str, &str); 2] = [("Clips/1.mov", "one"), ("Clips/2.mov", "two")];

fn shoot(folder: impl AsRef<std::path::Path>, take: &str) -> Vec<(&'static str, String)> {
    let clips = CLIPS.map(|(path, text)| (path, format!("{text}{take}")));
    clips.iter().for_each(|(path, text)| drop(write(folder.as_ref().join(path), text)));
    clips.into()
}

fn list(clips: &[(&str, String)], prefix: &str) -> String {
    let paths: Vec<_> = clips.iter().map(|(path, _)| format!("{prefix}{path}")).collect();
    legacy(&paths.iter().zip(clips).map(|(path, it)| (&**path, &*it.1)).collect::<Vec<_>>())
}

#[test]
fn create_gives_no_baseline_to_a_file_that_another_manifest_fails() {
    let beside = Card::with(&CLIPS);
    write(beside.join("A001.mhl"), legacy(&CLIPS));
    let above = Card::with(&CLIPS);
    mhl!("create", above).ok();
    for (card, root) in [(&beside, ""), (&above, "Clips")] {
        write(card.join("Clips/1.mov"), "ONE");
        mhl!("create", card.join(root)).exits(11).says("1.mov");
        mhl!("verify", card.join(root)).exits(21);
        write(card.join("Clips/1.mov"), "one");
        mhl!("create", card.join(root)).ok();
        reference!("verify", card.join(root)).ok();
    }
}

#[test]
fn manifest_given_by_itself_is_held_to_the_histories_that_it_refers_to() {
    let dir = scratch();
    let day = dir.path().join("day");
    for scope in ["A001", "A002"] {
        shoot(day.join(scope), scope);
        mhl!("create", day.join(scope)).ok();
    }
    mhl!("create", day).ok();
    let receipt = copy(&manifests(&day)[0], dir.path().join("receipt.mhl"));
    fs::remove_dir_all(day.join("ascmhl")).unwrap();
    reelfs!("verify", "--strict", "--mhl", receipt, day).ok();
    fs::remove_dir_all(day.join("A002/ascmhl")).unwrap();
    reelfs!("verify", "--mhl", receipt, day).exits(1).says("nested history is missing");
    fs::remove_file(day.join("A002/Clips/2.mov")).unwrap();
    mhl!("create", day.join("A002")).ok();
    reelfs!("verify", "--mhl", receipt, day).exits(1).says("refers to");
}

#[test]
fn part_of_a_history_stands_for_it_and_a_folder_inside_is_told_of_it() {
    let card = Card::sealed();
    for source in [manifests(&card).remove(0), card.join("ascmhl"), card.join(CHAIN)] {
        reelfs!("verify", "--strict", source).ok().says("3 verified");
    }
    let history = card.join("ascmhl").display().to_string();
    reelfs!("verify", card.join("Clips")).exits(2).says(&history);
    reelfs!("verify", card.join(CLIP)).exits(2).says(&history);
    mhl!("verify", card.join("Clips")).exits(30).says(&history);
    reelfs!("verify", card, "--only", "/Clips").ok().says("2 verified");
}

#[test]
fn legacy_list_finds_its_own_card_among_cards_with_the_same_names() {
    let dir = scratch();
    let day = dir.path().join("day");
    shoot(day.join("A001"), "1");
    let (second, third) = (shoot(day.join("A002"), "2"), shoot(day.join("A003"), "longer"));
    for (name, text) in [
        ("A002_2024-01-01_120000.mhl", list(&second, "")),
        ("A002.mhl", list(&second, "/Volumes/Untitled/")),
        ("list.mhl", list(&third, "")),
    ] {
        reelfs!("verify", "--mhl", write(dir.path().join(name), text), day).ok().says("2 verified");
    }
    let filed = write(day.join("Reports/A002.mhl"), list(&second, ""));
    reelfs!("verify", day).ok().says("2 verified");
    reelfs!("verify", "--mhl", filed, day).ok().says("2 verified");
    write(day.join("A003/list.mhl"), list(&third, "CARD\\"));
    reelfs!("verify", "--strict", day.join("A003")).ok().says("2 verified");
    mhl!("verify", day.join("A003")).exits(30).says("`reelfs verify` checks it against list.mhl");
}

#[test]
fn backup_does_not_stand_in_for_a_card_that_has_lost_every_clip() {
    let dir = scratch();
    let clips = shoot(dir.path().join("backup/A001"), "");
    write(dir.path().join("A001/A001.mhl"), list(&clips, ""));
    reelfs!("verify", dir.path()).exits(1).says("2 missing");
}

#[test]
fn strict_fails_on_a_manifest_with_none_of_its_files_there() {
    let card = Card::sealed();
    let lost = write(card.beside("B001/receipt.mhl"), manifest(&record("x.mov", "x", "original")));
    reelfs!("verify", card.dir.path()).ok().says("none of the files");
    let lines = reelfs!("verify", "--strict", "--json", card.dir.path()).exits(1).json();
    assert_eq!([&lines[0]["severity"], &lines[0]["folder"]], ["error", "B001"]);

    fs::rename(lost, card.join("ascmhl/0002_A001.mhl")).unwrap();
    reelfs!("verify", card).ok();
    reelfs!("verify", "--strict", card).exits(1).says("may list files that are gone");
}

#[test]
fn sha256_is_checked_and_never_written_into_a_history() {
    let sum = hex::encode(sha2::Sha256::digest("good"));
    let record = format!("<hash><path>a</path><sha256 action=\"original\">{sum}</sha256></hash>");
    let (old, new) =
        (Card::with(&[("a", "good")]), Card::with(&[("a", "good")]).history(&[&record]));
    write(
        old.join("a.mhl"),
        format!("<hashlist><hash><file>a</file><sha256>{sum}</sha256></hash></hashlist>"),
    );
    mhl!("create", new).ok();
    assert!(
        latest(&new).contains("<xxh128 action=\"verified\"") && !latest(&new).contains("sha256")
    );
    for card in [old, new] {
        assert_eq!(state(&card, "a"), "verified");
        write(card.join("a"), "evil");
        assert_eq!(state(&card, "a"), "failed");
    }
}

#[test]
fn xxhash64_matches_in_either_byte_order() {
    for (digest, expected) in [
        ("44bc2cf5ad770999", "verified"),
        ("990977adf52cbc44", "verified"),
        ("44bc2cf5ad770998", "failed"),
    ] {
        let card = Card::with(&[("a", "abc")]);
        let hash = format!("<hash><file>a</file><xxhash64>{digest}</xxhash64></hash>");
        write(card.join("a.mhl"), format!("<hashlist>{hash}</hashlist>"));
        assert_eq!(state(&card, "a"), expected);
    }
}

#[test]
fn forbidden_character_is_found_under_its_stand_in_unless_that_is_anothers_name() {
    for stored in ["12%3A30%3f", "12\u{f022}30\u{f025}", "12\u{f03a}30\u{f03f}"] {
        let card = Card::with(&[("12:30?", "wave")]);
        mhl!("create", card).ok();
        card.rename("12:30?", stored);
        assert_eq!(state(&card, stored), "verified");
    }
    let card = Card::with(&[("a:", "same"), ("a%3A", "same")]);
    mhl!("create", card).ok();
    fs::remove_file(card.join("a:")).unwrap();
    assert_eq!(state(&card, "a:"), "missing");
}

#[test]
fn raw_cr_in_a_legacy_name_is_part_of_the_name() {
    let files = [("Icon\r", "icon"), ("Icon", "other"), ("a\rb", "c")];
    let card = Card::with(&files);
    let wrapped =
        legacy(&files).replace("<file>Icon<", "<file>\r  Icon\r<").replace("><hash>", ">\r<hash>");
    write(card.join("A001.mhl"), wrapped);
    assert_eq!(reelfs!("verify", "--strict", card).ok().says("3 verified").err, "");
}

#[test]
fn litter_does_not_fail_strict_and_create_says_when_it_seals_some() {
    let card = Card::with(&CLIPS);
    write(card.join("A001.mhl"), legacy(&CLIPS));
    for path in
        [".DS_Store", "Clips/._1.mov", "Clips/Thumbs.db", ".fseventsd/0", "$RECYCLE.BIN/S-1/x"]
    {
        write(card.join(path), "litter");
    }
    reelfs!("verify", "--strict", card).ok();
    write(card.join(".hidden.mov"), "");
    reelfs!("verify", "--strict", card).exits(1).says("1 unlisted file");
    mhl!("create", card).ok().says("-i '$RECYCLE.BIN' -i '._*' -i '.fseventsd' -i 'Thumbs.db'");
    assert_eq!(mhl!("create", card).ok().err, "");
    write(card.join(".fseventsd/0"), "LITTER");
    reelfs!("verify", card).exits(1);
}

#[test]
fn pattern_file_may_be_in_utf_16_and_have_any_line_ends() {
    for end in ["\n", "\r\n", "\r"] {
        let text = format!("\u{feff}# notes{end}*.txt{end}{end}caf\u{e9}{end}");
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let card = Card::with(&[("a.txt", ""), ("caf\u{e9}", ""), ("b.mov", "")]);
            mhl!("create", "-ii", write(card.beside("patterns"), bytes), card).ok();
            assert_eq!(latest(&card).matches("<hash>").count(), 1);
        }
    }
    let card = Card::new();
    let long = write(card.beside("patterns"), "a\n".repeat(1 << 20));
    mhl!("create", "-ii", long, card).exits(2).says("limit of 1 MiB");
}

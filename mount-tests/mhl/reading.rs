//! What a history means: baselines, renames, patterns, loose spellings and containment.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use super::card::*;
use crate::support::*;
use crate::{mount, reelfs};

/// A card with one file `a`, and these generations.
fn card_of(content: &str, generations: &[&str]) -> Card {
    Card::with(&[("a", content)]).history(generations)
}

fn renamed(path: &str, content: &str, from: &str) -> String {
    record_with(path, content, "verified", &format!("<previousPath>{from}</previousPath>"))
}

#[test]
fn baseline_is_the_earliest_good_digest() {
    let original = record("a", "good", "original");
    for later in [
        record("a", "evil", "failed"),
        record("a", "evil", "original"),
        format!("<hash><path>a</path><c4 action=\"original\">{}</c4></hash>", c4("evil")),
        record_with("a", "evil", "failed", &format!("<c4 action=\"verified\">{}</c4>", c4("evil"))),
    ] {
        assert_eq!(state(card_of("good", &[&original, &later]), "a"), "verified", "{later}");
        assert_eq!(state(card_of("evil", &[&original, &later]), "a"), "failed", "{later}");
    }
}

#[test]
fn another_tools_fresh_start_does_not_spoil_a_restored_file() {
    let records =
        [("good", "original"), ("evil", "original"), ("evil", "verified"), ("good", "failed")];
    let records = records.map(|(content, action)| record("a", content, action));
    assert_eq!(state(card_of("good", &records.each_ref().map(|it| &**it)), "a"), "verified");
}

#[test]
fn verified_digest_is_a_baseline_if_there_is_no_original() {
    let only = record("a", "good", "verified");
    assert_eq!(state(card_of("good", &[&only]), "a"), "verified");
    mhl!("create", card_of("evil", &[&only])).exits(11);
}

#[test]
fn file_without_a_usable_digest_is_uncheckable_and_gets_no_new_baseline() {
    let c4_original = format!("<c4 action=\"original\">{}</c4>", c4("x"));
    for (hash, why) in [
        (record("a", "x", "failed"), "marked failed"),
        (record_with("a", "x", "failed", &c4_original), "marked failed"),
        (record("a", "x", "").replace(" action=\"\"", ""), "no action"),
        (record("a", "x", "original").replace("md5", "blake3"), "blake3 is not known"),
        (record("a", "x", "original").replace(&md5("x"), "12"), "not a valid md5"),
    ] {
        let card = card_of("x", &[&hash]);
        write(card.join("b"), "new");
        mhl!("verify", card).exits(21).says(why);
        mhl!("create", card).exits(11).says(why);
        assert_eq!(state(&card, "a"), "uncheckable");
        assert_eq!(state(&card, "b"), "verified");
        mhl!("verify", "-dh", card).exits(12).says(why);
        let list = packing_list(&flatten(&card, ""));
        fs::remove_dir_all(card.join("ascmhl")).unwrap();
        assert_eq!(states(&card, &["--mhl".as_ref(), &list])["a"], "uncheckable");
    }
}

#[test]
fn renames_are_followed_in_a_row_back_again_and_in_a_swap() {
    let first = record("a", "1", "original") + &record("b", "2", "original");
    let swap = renamed("a", "2", "b") + &renamed("b", "1", "a");
    let generations = [&*first, &swap, &renamed("c", "1", "b"), &renamed("b", "1", "c")];
    let card = Card::with(&[("a", "2"), ("b", "1")]).history(&generations);
    mhl!("verify", card).ok().says("2 of 2");
    write(card.join("b"), "2");
    assert_eq!(state(&card, "b"), "failed");
}

#[test]
fn renamed_folder_takes_its_files_along() {
    let folder = "<directoryhash><path>New/</path><previousPath>Old</previousPath></directoryhash>";
    let first = record("Old/a", "1", "original") + &record("Older", "2", "original");
    let card = Card::with(&[("New/a", "1"), ("Older", "2")]).history(&[&first, folder]);
    mhl!("verify", card).ok().says("2 of 2");
}

#[test]
fn rename_onto_a_listed_file_does_not_erase_that_file_from_the_history() {
    let first = record("a", "1", "original") + &record("b", "2", "original");
    let card = Card::with(&[("b", "1")]).history(&[&first, &renamed("b", "1", "a")]);
    assert_eq!(state(&card, "b"), "failed");
}

#[test]
fn file_may_take_the_name_of_a_folder_but_not_the_reverse() {
    let card = Card::sealed();
    fs::create_dir(card.join("x")).unwrap();
    mhl!("create", card).ok();
    fs::remove_dir(card.join("x")).unwrap();
    write(card.join("x"), "now a file");
    mhl!("create", card).exits(10);
    assert_eq!(state(&card, "x"), "verified");
    fs::remove_file(card.join("x")).unwrap();
    fs::create_dir(card.join("x")).unwrap();
    mhl!("create", card).exits(10);
    mhl!("verify", card).exits(10);
}

#[test]
fn patterns_are_relative_to_the_scope_only_grow_and_pass_down() {
    let card = Card::nested();
    for path in ["skip", "B/skip", "B/C/proxy/p", "B/x.tmp", "B/C/.DS_Store", "x.mov"] {
        write(card.join(path), "new");
    }
    mhl!("create", "-i", "/skip", "-i", "B/C/proxy/", "-i", "A001", "-i", "*.{mov,wav}", card).ok();
    mhl!("create", "-i", "*.tmp", card).ok();
    let all = states(&card, &[]);
    for path in ["skip", "B/C/proxy/p", "B/x.tmp", "B/C/.DS_Store"] {
        assert_eq!(all[path], "ignored", "{path}");
    }
    for path in ["B/skip", "x.mov", "B/C/c.wav"] {
        assert_eq!(all[path], "verified", "{path}");
    }
    assert_eq!(state(card.join("B/C"), "proxy/p"), "ignored");
}

#[test]
fn loose_spellings_are_read_with_a_warning_and_tied_to_the_next_generation() {
    for (listed, path) in [("d\\a", "d/a"), ("e\u{301}", "\u{e9}"), ("CLIP.MOV", "clip.mov")] {
        let hash = record(listed, "x", "original").replace(&md5("x"), &md5("x").to_uppercase());
        let card = Card::with(&[(path, "x")]).history(&[&hash]);
        mhl!("create", card).ok().says("was taken for it");
        assert_eq!(mhl!("verify", card).ok().err, "");
        write(card.join(path), "y");
        assert_eq!(state(&card, path), "failed");
    }
}

#[test]
fn exact_spelling_wins_and_an_ambiguous_one_is_missing() {
    let hashes = record("d\\a", "1", "original") + &record("xy", "3", "original");
    let card =
        Card::with(&[("d\\a", "1"), ("d/a", "2"), ("Xy", "3"), ("xY", "3")]).history(&[&hashes]);
    let all = states(&card, &[]);
    assert_eq!([&all["d\\a"], &all["d/a"], &all["xy"]], ["verified", "unlisted", "missing"]);
}

#[test]
fn wrapped_text_prefixes_metadata_and_utf16_read_as_clean_xml_does() {
    let digest = c4("x");
    let (start, end) = digest.split_at(40);
    let hash = format!(
        "<m:hash xmlns:m=\"urn:ASC:MHL:v2.0\"><m:c4 action=\" original \">\r\n {start}\r\n {end}</m:c4>\
         <!-- a --><m:path size=\" 1\">\r\n  <![CDATA[a]]>\r\n</m:path><metadata><path>b</path></metadata>\
         <v:path xmlns:v=\"urn:vendor\">c</v:path></m:hash>"
    );
    let card = card_of("x", &[&hash]);
    let wide = format!("\u{feff}{}", latest(&card).replace("UTF-8", "UTF-16"));
    write(&manifests(&card)[0], wide.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    mend_chain(&card);
    assert_eq!(mhl!("verify", card).ok().says("1 of 1").err, "");
}

#[test]
fn record_without_a_path_makes_its_manifest_unreadable() {
    let card = card_of("x", &[&(record("a", "x", "original") + &record("", "y", "original"))]);
    mhl!("verify", card).exits(31).says("without a file's path");
    assert_eq!(mount!(card).verify(""), "uncheckable");
}

#[test]
fn no_listed_path_leaves_the_source() {
    let card = Card::with(&[("a", "x")]);
    let secret = write(card.beside("secret"), "secret");
    symlink("../secret", card.join("up")).unwrap();
    symlink(&secret, card.join("far")).unwrap();
    symlink("..", card.join("parent")).unwrap();
    let paths = ["../secret", "..\\secret", secret.to_str().unwrap(), "up", "far", "parent/secret"];
    for path in paths {
        let (hash, list) = (record(path, "secret", "original"), legacy(&[(path, "secret")]));
        let given = write(card.beside("given.mhl"), list);
        for manifest in [given, write(card.beside("asc.mhl"), manifest(&hash))] {
            let states = reelfs!("verify", "--json", "--mhl", manifest, card).exits(1).states();
            assert!(states.values().all(|state| state != "verified"), "{path}");
            assert!(states.values().any(|state| state == "missing"), "{path}");
        }
    }
    mhl!("create", "-h", "md5", card).ok().says("left out");
    assert!(!latest(&card).contains(&md5("secret")));
}

#[test]
fn chain_cannot_name_a_manifest_outside_its_folder() {
    let card = Card::sealed();
    let manifest = &manifests(&card)[0];
    let name = manifest.file_name().unwrap().to_str().unwrap();
    fs::rename(manifest, card.beside(name)).unwrap();
    edit(card.join(CHAIN), name, &format!("../../{name}"));
    mhl!("verify", card).exits(33);
}

#[test]
fn symlink_that_was_pointed_elsewhere_fails_and_spoils_no_other_file() {
    let card = Card::new();
    let point = |target| {
        let _ = fs::remove_file(card.join("link"));
        symlink(target, card.join("link")).unwrap();
    };
    point(CLIP);
    mhl!("create", card).ok();
    point("Sidecar.txt");
    mhl!("create", card).exits(11).says("hash mismatch: link");
    point(CLIP);
    mhl!("verify", card).ok().says("4 of 4");
}

#[test]
fn name_that_xml_cannot_hold_is_refused_until_it_is_ignored() {
    for name in [&b"caf\xe9.bad"[..], b"bell\x07.bad", b" \nline.bad"] {
        let card = Card::new();
        write(card.join(std::ffi::OsStr::from_bytes(name)), "x");
        mhl!("create", card).exits(2).says("rename it, or ignore it");
        assert!(!card.join("ascmhl").exists());
        mhl!("create", "-i", "*.bad", card).ok();
    }
}

#[test]
fn many_generations_and_more_histories_than_descriptors_verify() {
    let card = Card::with(&[]);
    let hash = record("a", "x", "original");
    let one = card_of("x", &[&hash]);
    run(&mut shell(r#"for n in $(seq 100); do cp -r "$1" "$2/$n"; done"#, &[&one, &card])).ok();
    run(&mut shell(r#"ulimit -Sn 64; "$REELFS" mhl create "$1""#, &[&card])).ok();
    mhl!("verify", card).ok().says("100 of 100");
    let later = record("a", "x", "verified");
    let long = card_of("x", &[&[&*hash][..], &[&*later; 500]].concat());
    mhl!("create", long).ok().says("0502_");
}

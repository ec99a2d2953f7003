//! Histories pass to and fro between reelfs and the ASC's reference tool.

use std::fs;
use std::path::Path;

use super::card::*;
use crate::support::*;

const ALGORITHMS: [&str; 6] = ["c4", "md5", "sha1", "xxh64", "xxh3", "xxh128"];

/// The reference says of some faults that they are errors, and still exits with 0.
#[track_caller]
fn clean(ran: Ran) {
    let ran = ran.ok();
    assert!(
        !format!("{}{}", ran.out, ran.err).to_lowercase().contains("error"),
        "{}{}",
        ran.out,
        ran.err
    );
}

#[track_caller]
fn both_verify(card: &Path) {
    clean(reference!("verify", card));
    clean(reference!("verify", "-dh", card));
    assert_eq!(mhl!("verify", card).ok().err, "");
    assert_eq!(mhl!("verify", "-dh", card).ok().err, "");
}

fn awkward_card() -> Card {
    let card = Card::with(&[
        ("B/Clips/a.mov", "same"),
        ("B/Clips/twin.mov", "same"),
        ("B/C/é & <ü>.wav", "sound"),
        ("B/.DS_Store", "ignored"),
        ("Docs/back\\slash ", "odd"),
        ("empty", ""),
    ]);
    fs::create_dir(card.join("hollow")).unwrap();
    std::os::unix::fs::symlink("B/Clips/a.mov", card.join("link.mov")).unwrap();
    card
}

#[test]
fn reference_verifies_and_extends_our_nested_histories_in_every_algorithm() {
    for algorithm in ALGORITHMS {
        let card = awkward_card();
        for scope in ["B/C", "B", ""] {
            mhl!("create", "-h", algorithm, card.join(scope)).ok();
        }
        clean(reference!("create", "-h", algorithm, card));
        assert!(!latest(&card).contains("original") && latest(&card).contains("verified"));
        // Its -dh compares with every generation, ours included.
        both_verify(&card);
    }
}

#[test]
fn we_verify_and_extend_the_references_nested_histories_in_every_algorithm() {
    for algorithm in ALGORITHMS {
        let card = awkward_card();
        for scope in ["B", ""] {
            clean(reference!("create", "-h", algorithm, card.join(scope)));
        }
        mhl!("verify", "-dh", card).ok();
        mhl!("create", "-h", algorithm, card).ok();
        assert!(!latest(card.join("B")).contains("original"));
        both_verify(&card);
    }
}

#[test]
fn either_tool_can_change_the_algorithm() {
    let card = Card::sealed();
    mhl!("create", "-h", "xxh64", "-h", "c4", card).ok();
    assert!(latest(&card).contains(&md5("good")), "an old algorithm links the record to its past");
    clean(reference!("create", "-h", "sha1", card));
    mhl!("create", card).ok();
    both_verify(&card);
}

#[test]
fn reference_follows_our_partial_generations_patterns_and_renames() {
    let card = Card::nested();
    write(card.join("B/new.mov"), "new");
    write(card.join("B/x.tmp"), "scratch");
    mhl!("create", "-sf", card.join("B/new.mov"), card).ok();
    mhl!("create", "-n", "-i", "*.tmp", card).ok();
    mhl!("rename", card, "top.txt", "renamed.txt").ok();
    clean(reference!("verify", card));
    clean(reference!("verify", card.join("B")));
    clean(reference!("create", "-h", "md5", card));
    assert_eq!(mhl!("verify", card).ok().err, "");
}

#[test]
fn we_follow_the_references_renames_and_failures() {
    let card = Card::new();
    clean(reference!("create", card));
    card.rename("Sidecar.txt", "Notes.txt");
    clean(reference!("create", "-dr", card));
    write(card.join(CLIP), "evil");
    reference!("create", card).exits(11);
    assert_eq!(state(&card, CLIP), "failed");
    write(card.join(CLIP), "good");
    assert_eq!(mhl!("verify", card).ok().err, "");
}

#[test]
fn references_verdicts_on_a_renamed_and_damaged_file_do_not_spoil_it_once_restored() {
    // It takes the damaged file for an original, and then verifies that.
    let card = Card::sealed();
    mhl!("rename", card, CLIP, "z.mov").ok();
    write(card.join("z.mov"), "evil");
    (0..2).for_each(|_| drop(reference!("create", "-h", "c4", card)));
    assert_eq!(state(&card, "z.mov"), "failed");
    write(card.join("z.mov"), "good");
    assert_eq!(state(&card, "z.mov"), "verified");

    // It holds the restored file to the failed md5, the first under the new name.
    let card = Card::sealed();
    card.rename("Sidecar.txt", "z.txt");
    reference!("create", "-dr", card).ok();
    write(card.join("z.txt"), "wrong");
    mhl!("create", "-h", "md5", card).exits(11);
    write(card.join("z.txt"), "notes");
    reference!("create", "-h", "md5", card).exits(11);
    assert_eq!(state(&card, "z.txt"), "verified");
}

#[test]
fn each_tool_verifies_against_the_others_flattened_manifest() {
    let card = Card::nested();
    let ours = packing_list(&flatten(&card, ""));
    clean(reference!("flatten", card, card.beside("theirs")));
    let theirs = packing_list(&card.beside("theirs"));
    clean(reference!("verify", "-pl", ours, card));
    mhl!("verify", "-pl", theirs, card).ok().says("3 of 3");
    write(card.join("B/C/c.wav"), "x");
    reference!("verify", "-pl", ours, card).exits(11);
    mhl!("verify", "-pl", theirs, card).exits(11);
}

#[test]
fn exit_codes_are_the_references() {
    // What is done to a sealed card, and then the codes of verify, diff and create.
    for (change, codes) in [
        ("echo > new", [21, 21, 0]),
        ("rm Sidecar.txt", [10, 10, 10]),
        ("rm Sidecar.txt; echo > new", [21, 10, 10]),
        ("printf evil > Clips/a.mov; rm Sidecar.txt; echo > new", [11, 10, 11]),
        ("rm -r Clips Sidecar.txt", [20, 10, 10]),
        ("rm -r ascmhl", [30, 30, 0]),
        ("echo >> ascmhl/0001*", [31, 31, 31]),
        ("rm ascmhl/*.xml", [32, 32, 32]),
        ("rm ascmhl/*", [32, 32, 32]),
        ("rm ascmhl/*.mhl", [33, 33, 33]),
    ] {
        let card = Card::sealed();
        run(shell(change, &[]).current_dir(&card)).ok();
        let twin = copy(&card, card.beside("twin"));
        let commands = ["verify", "diff", "create"];
        assert_eq!(commands.map(|it| mhl!(it, card).code), codes, "{change}");
        assert_eq!(commands.map(|it| reference!(it, twin).code), codes, "{change}");
    }
}

#[test]
fn flags_of_verify_give_the_references_codes() {
    let card = Card::sealed();
    write(card.join(CLIP), "evil");
    write(card.join("x.tmp"), "new");
    let patterns = write(card.beside("patterns"), "*.tmp\na.mov\n");
    for (flags, code) in [
        (&["-sf", "Sidecar.txt"][..], 0),
        (&["-sf", CLIP], 11),
        (&["-sf", "x.tmp"], 21),
        (&["-sf", "absent"], 20),
        (&["-i", "a.mov"], 21),
        (&["-v", "-ii", patterns.to_str().unwrap()], 0),
        (&["-dh"], 12),
        (&["-dh", "-h", "md5"], 12),
        (&["-h", "sha256"], 2),
    ] {
        mhl!("verify", card; flags).exits(code);
        reference!("verify", card; flags).exits(code);
    }
}

//! The `mhl` commands and their flags.

use std::fs;

use super::card::*;
use crate::mount;
use crate::support::*;

#[test]
fn create_defaults_to_xxh128_and_names_its_manifest_as_specified() {
    let card = Card::new();
    mhl!("create", "-v", card).ok().says("recorded: Clips/a.mov");
    let name = &names(card.join("ascmhl"))[0];
    assert_eq!(name.replace(char::is_numeric, "0"), "0000_A000_0000-00-00_000000Z.mhl");
    assert_eq!(latest(&card).matches("<xxh128 action=\"original\"").count(), 3);
}

#[test]
fn create_records_every_failure_and_a_restored_file_verifies_again() {
    let card = Card::sealed();
    write(card.join(CLIP), "evil");
    write(card.join("Clips/b.mov"), "cut");
    card.rename("Sidecar.txt", "../away");
    mhl!("create", card)
        .exits(11)
        .says("mismatch: Clips/a.mov")
        .says("mismatch: Clips/b.mov")
        .says("missing: Sidecar.txt");
    assert_eq!(latest(&card).matches("action=\"failed\"").count(), 2);
    mhl!("create", card).exits(11);
    write(card.join(CLIP), "good");
    write(card.join("Clips/b.mov"), "other");
    card.rename("../away", "Sidecar.txt");
    mhl!("create", card).ok();
    mhl!("verify", "-dh", card).ok();
}

#[test]
fn single_files_are_recorded_alone_in_the_nearest_history() {
    let card = Card::nested();
    write(card.join("B/new.mov"), "new");
    write(card.join("B/left.mov"), "left");
    run(shell(r#""$REELFS" mhl create -sf new.mov -sf Clips .."#, &[]).current_dir(card.join("B")))
        .ok();
    assert_eq!(latest(card.join("B")).matches("</hash>").count(), 2);
    assert!(
        latest(&card).contains(&c4(latest(card.join("B")))) && !latest(&card).contains("<hashes>")
    );
    mhl!("diff", card).exits(21).says("found new file: B/left.mov");
    mhl!("diff", "-i", "left.*", card).ok();
    mhl!("create", "-sf", write(card.beside("outside"), ""), card).exits(2).says("is not in");
}

#[test]
fn renaming_is_detected_for_files_folders_and_nested_histories() {
    let card = Card::nested();
    (0..3).for_each(|frame| drop(write(card.join(format!("Shot/{frame}.dpx")), "black")));
    mhl!("create", card).ok();
    card.rename("Shot", "Take");
    card.rename("Take/0.dpx", "Take/9.dpx");
    card.rename("top.txt", "Take/moved.txt");
    card.rename("B", "D");
    mhl!("create", "-dr", card)
        .ok()
        .says("Shot/1.dpx to Take/1.dpx")
        .says("Shot/0.dpx to Take/9.dpx")
        .says("B to D");
    assert!(!latest(&card).contains("original"));
    mhl!("create", card).ok();
    assert!(!latest(&card).contains("previousPath"));
    assert_eq!(mhl!("verify", card).ok().err, "");
}

#[test]
fn changed_file_is_not_taken_for_a_rename() {
    let card = Card::sealed();
    card.rename(CLIP, "z.mov");
    write(card.join("z.mov"), "evil");
    mhl!("create", "-dr", card).exits(10).says("missing: Clips/a.mov");
}

#[test]
fn rename_moves_a_file_or_folder_or_records_a_move() {
    let card = Card::sealed();
    mhl!("rename", card, "Clips", "Day 1/Takes").ok();
    card.rename("Sidecar.txt", "Notes.txt");
    mhl!("rename", card, "Sidecar.txt", "Notes.txt").ok();
    mhl!("rename", card, "Notes.txt", "NOTES.TXT").ok();
    assert!(
        latest(&card).contains("<previousPath>Notes.txt<")
            && latest(&card).contains("\"verified\"")
    );
    assert_eq!(mhl!("verify", card).ok().says("3 of 3").err, "");
    assert_eq!(state(&card, "Day 1/Takes/a.mov"), "verified");
}

#[test]
fn rename_that_cannot_be_recorded_changes_nothing() {
    let card = Card::nested();
    write(card.join("lost"), "lost");
    mhl!("create", card).ok();
    fs::remove_file(card.join("lost")).unwrap();
    write(card.join("B/Clips/a.mov"), "evil");
    write(card.join("unlisted"), "");
    let before = snapshot(card.dir.path());
    for (old, new, code, why) in [
        ("B/Clips/a.mov", "B/New/z.mov", 11, "does not match"),
        ("top.txt", "unlisted", 2, "exists"),
        ("top.txt", "lost", 2, "lists another file"),
        ("top.txt", "B/top.txt", 2, "not in the history"),
        ("top.txt", "../top.txt", 2, "is not in"),
        ("unlisted", "x", 2, "needs no record"),
        ("ascmhl", "x", 2, "needs no record"),
        ("absent", "x", 2, "is not in"),
    ] {
        mhl!("rename", card, old, new).exits(code).says(why);
        assert_eq!(snapshot(card.dir.path()), before, "{old} to {new}");
    }
}

#[test]
fn directory_hashes_are_compared_or_only_printed() {
    let card = Card::with(&[("d/b.mov", "b")]);
    mhl!("verify", "-dh", "-co", "-h", "xxh64", card)
        .ok()
        .says("d: xxh64 content 5440db7ccaeb952d");
    assert_eq!(
        mhl!("verify", "-dh", "-co", "-ro", card).ok().says(".: c4 ").out.lines().count(),
        1
    );
    mhl!("verify", "-dh", card).exits(30);
    mhl!("create", "-n", card).ok();
    mhl!("verify", "-dh", card).exits(20);
    mhl!("create", card).ok();
    mhl!("verify", "-dh", "-ro", card).ok();
    write(card.join("new"), "");
    mhl!("verify", "-dh", card).exits(12).says("directory hash mismatch: .:");
    // This generation's directory hashes are those of the damaged file.
    write(card.join("d/b.mov"), "c");
    mhl!("create", card).exits(11);
    mhl!("verify", "-dh", card).exits(12).says("hash mismatch: d/b.mov");
}

#[test]
fn info_prints_generations_and_a_files_records() {
    let card = Card::nested();
    mhl!("create", "-h", "md5", "--author_name", "Ann", "--author_role", "DIT", card).ok();
    mhl!("info", "-v", card).ok().says("Generation 2").says("Child History at").says("Ann, DIT");
    let digest = md5("good");
    mhl!("info", "-sf", card.join("B/Clips/a.mov"))
        .ok()
        .says(&format!("{digest} (original)"))
        .says(&format!("{digest} (verified)"));
    mhl!("info", card.join("B/Clips")).exits(30);
    mhl!("flatten", card.join("B/Clips"), card.beside("out")).exits(30);
}

#[test]
fn users_text_stays_text() {
    let card = Card::with(&[("</path>&\"\t.mov", "x")]);
    let comment = "</comment><!-- & \"q\" \u{9b}31m";
    mhl!("create", "--comment", comment, "--author_role", comment, "--location", "\u{1b}[2J", card)
        .ok();
    mhl!("verify", card).ok().says("1 of 1");
    let history: serde_json::Value =
        serde_json::from_str(&mount!(card).get("", "ascmhl.history")).unwrap();
    assert_eq!(history[0]["comment"], comment);
    write(card.join("\u{1b}[2J"), "");
    for ran in [mhl!("info", "-v", card).ok(), mhl!("diff", card).exits(21)] {
        assert!(!(ran.out + &ran.err).contains(['\u{1b}', '\u{9b}']));
    }
}

#[test]
fn bad_arguments_exit_2_and_write_nothing() {
    let card = Card::new();
    for flags in [["--author_email", "nobody"], ["-i", "[z-a]"], ["-ii", "absent"], ["-j", "0"]] {
        mhl!("create", card; flags).exits(2);
    }
    mhl!("create", card.join("absent")).exits(2);
    assert!(!card.join("ascmhl").exists());
}

#[test]
fn closed_pipe_does_not_hide_a_mismatch() {
    let card = Card::sealed();
    write(card.join(CLIP), "evil");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut verify = shell(r#"exec "$REELFS" mhl verify -v "$1" 2>/dev/null"#, &[&card]);
    assert_eq!(start(verify.stdout(writer)).wait(), 11);
}

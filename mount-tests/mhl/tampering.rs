//! A damaged or edited history never vouches for a file.

use std::fs;
use std::path::Path;

use super::card::*;
use crate::support::*;
use crate::{mount, reelfs};

/// Damages the clip in a scope, and edits the first manifest to match.
fn forge(scope: &Path) {
    write(scope.join(CLIP), "evil");
    edit(&manifests(scope)[0], &md5("good"), &md5("evil"));
}

/// Neither the clip nor any folder above it is verified, by any route, and nothing mends that.
#[track_caller]
fn assert_caught(card: &Card, clip: &str) {
    for _ in 0..2 {
        assert_ne!(state(card, clip), "verified");
        let mount = mount!(card);
        for path in Path::new(clip).ancestors() {
            assert_ne!(mount.verify(path), "verified", "{path:?}");
        }
        reelfs!("verify", card).exits(1);
        assert_ne!(mhl!("verify", card).code, 0);
        assert_ne!(mhl!("verify", "-dh", card).code, 0);
        assert_ne!(mhl!("create", card).code, 0);
    }
}

#[test]
fn edited_manifest_is_caught_by_the_chain() {
    let card = Card::sealed();
    forge(&card);
    let before = snapshot(&card);
    assert_caught(&card, CLIP);
    mhl!("create", card).exits(31).says("its c4 is not the one in the chain");
    mhl!("flatten", card, card.beside("out")).exits(31);
    mhl!("rename", card, CLIP, "b").exits(31);
    assert_eq!(snapshot(&card), before);
    assert!(!listed(mount!(card).path(CLIP)).contains(&"user.checksum.md5".into()));
}

#[test]
fn edited_manifest_is_caught_when_it_is_named_by_itself_or_its_folder_is_renamed() {
    let card = Card::new();
    mhl!("create", "-n", "-h", "md5", card).ok();
    forge(&card);
    mhl!("verify", "-pl", manifests(&card)[0], card).exits(31);
    card.rename("ascmhl", "ASCMHL");
    assert_eq!(state(&card, CLIP), "uncheckable");
}

#[test]
fn edit_is_caught_by_directory_hashes_whatever_is_done_to_the_chain() {
    let strip_c4 = |card: &Path| {
        mend_chain(card);
        edit(card.join(CHAIN), &c4(latest(card)), "");
    };
    let remove = |card: &Path| fs::remove_file(card.join(CHAIN)).unwrap();
    for cover_up in [&(|card: &Path| mend_chain(card)) as &dyn Fn(&Path), &strip_c4, &remove] {
        let card = Card::sealed();
        forge(&card);
        cover_up(&card);
        assert_caught(&card, CLIP);
    }
}

#[test]
fn swapped_clips_and_digests_are_caught_by_the_structure_hash() {
    let card = Card::sealed();
    for (from, to) in [("a.mov", "c.mov"), ("b.mov", "a.mov"), ("c.mov", "b.mov")] {
        card.rename(&format!("Clips/{from}"), &format!("Clips/{to}"));
        edit(&manifests(&card)[0], from, to);
    }
    mend_chain(&card);
    assert_caught(&card, CLIP);
}

#[test]
fn edit_with_a_mended_chain_is_caught_by_a_later_generation() {
    for (content, code) in [("good", 0), ("evil", 11)] {
        let card = Card::new();
        mhl!("create", "-n", "-h", "md5", card).ok();
        write(card.join(CLIP), content);
        mhl!("create", "-n", "-h", "md5", card).exits(code);
        forge(&card);
        mend_chain(&card);
        assert_caught(&card, CLIP);
        mhl!("verify", card).says("contradicts itself");
        mhl!("rename", card, CLIP, "b").exits(11);
        assert!(!text(packing_list(&flatten(&card, ""))).contains(&md5("evil")));
    }
}

#[test]
fn edited_nested_history_is_caught_by_the_outer_reference() {
    for steps in 0..4 {
        let card = Card::with(&[("B/Clips/a.mov", "good"), ("top", "top")]);
        let inner = card.join("B");
        write(inner.join("ascmhl/0001_B.mhl"), manifest(""));
        mend_chain(&inner);
        mhl!("create", "-n", "-h", "md5", card).ok();
        write(inner.join(CLIP), "evil");
        edit(&manifests(&inner)[1], &md5("good"), &md5("evil"));
        if steps >= 1 {
            mend_chain(&inner);
        }
        if steps >= 2 {
            // On its own the nested history now looks sound, and gains a generation.
            mhl!("create", "-h", "md5", inner).ok();
        }
        if steps >= 3 {
            edit(&manifests(&card)[0], "in-place", "transfer");
        }
        assert_caught(&card, "B/Clips/a.mov");
    }
}

#[test]
fn nested_history_that_was_started_afresh_is_caught() {
    let card = Card::nested();
    write(card.join("B/Clips/a.mov"), "evil");
    fs::remove_dir_all(card.join("B/ascmhl")).unwrap();
    mhl!("create", card.join("B")).ok();
    assert_caught(&card, "B/Clips/a.mov");
}

#[test]
fn references_follow_a_renamed_folder_and_leave_its_old_name_free() {
    let card = Card::nested();
    mhl!("rename", card, "B", "Day 1/D").ok();
    write(card.join("B/other.mov"), "another card");
    mhl!("create", card.join("B")).ok();
    mhl!("verify", card).ok().says("4 of 4");
    let moved = card.join("Day 1/D");
    write(moved.join(CLIP), "evil");
    fs::remove_dir_all(moved.join("ascmhl")).unwrap();
    mhl!("create", moved).ok();
    assert_caught(&card, "Day 1/D/Clips/a.mov");
}

#[test]
fn nested_history_that_is_gone_is_reported_even_if_a_copy_lies_elsewhere() {
    let card = Card::nested();
    copy(card.join("B"), card.join("Backup"));
    write(card.join("B/Clips/a.mov"), "evil");
    fs::remove_dir_all(card.join("B/ascmhl")).unwrap();
    assert_caught(&card, "B/Clips/a.mov");
    mhl!("create", card).exits(30).says("a nested history is missing");
    mhl!("create", "-i", "/B", card).ok();
}

#[test]
fn edit_cannot_hide_a_clip_by_a_pattern_or_by_dropping_its_record() {
    for (from, to) in [
        ("<pattern>ascmhl/", "<pattern>c.mov"),
        ("Clips/c.mov", "Clips/.DS_Store"),
        ("</hashlist>", ""),
    ] {
        let card = Card::sealed();
        write(card.join("Clips/c.mov"), "good");
        mhl!("create", "-sf", card.join("Clips/c.mov"), card).ok();
        write(card.join("Clips/c.mov"), "evil");
        edit(&manifests(&card)[1], from, to);
        assert_caught(&card, "Clips/c.mov");
    }
}

#[test]
fn sound_generation_still_speaks_for_its_files_beside_a_changed_one() {
    let card = Card::sealed();
    mhl!("create", "-h", "md5", card).ok();
    forge(&card);
    let all = states(&card, &[]);
    assert_eq!([&all[CLIP], &all["Sidecar.txt"]], ["failed", "verified"]);
}

#[test]
fn manifest_that_the_chain_does_not_name_is_not_trusted_and_keeps_its_number() {
    let card = Card::sealed();
    write(card.join("new"), "x");
    write(card.join("ascmhl/0002_stray.mhl"), manifest(&record("new", "x", "original")));
    assert_eq!(state(&card, "new"), "unlisted");
    mhl!("create", card).ok().says("does not name 0002_stray.mhl").says("0003_A001_");
    fs::remove_file(card.join("ascmhl/0002_stray.mhl")).unwrap();
    mhl!("verify", card).ok().says("skips generation 2");
}

#[test]
fn missing_manifest_is_reported_and_stops_appending() {
    let card = Card::sealed();
    mhl!("create", card).ok();
    fs::remove_file(&manifests(&card)[1]).unwrap();
    mhl!("create", card).exits(33);
    let mount = mount!(card);
    assert_eq!([mount.verify(""), mount.verify("Clips")], ["missing", "uncheckable"]);
    assert!(mount.get("", "reelfs.problems").contains("is missing"));
}

#[test]
fn chain_entry_without_c4_is_a_warning_and_is_kept() {
    let card = Card::sealed();
    edit(card.join(CHAIN), &format!("<c4>{}</c4>", c4(latest(&card))), "");
    mhl!("create", card).ok().says("has no c4");
    let chain = text(card.join(CHAIN));
    assert_eq!([chain.matches("<path>").count(), chain.matches("<c4>").count()], [2, 1]);
    assert_eq!(state(&card, CLIP), "verified");
}

#[test]
fn another_vendors_own_kind_of_directory_hash_is_only_a_warning() {
    let folder = format!(
        "<directoryhash><path>d</path><content><md5>{}</md5></content></directoryhash>",
        md5("")
    );
    let card = Card::with(&[("d/a", "x")]).history(&[&(record("d/a", "x", "original") + &folder)]);
    mhl!("verify", card).ok().says("does not follow from its file hashes");
}

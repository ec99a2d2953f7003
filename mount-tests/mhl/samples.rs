//! The public samples, against the tables that come with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::card::*;
use crate::reelfs;
use crate::support::*;

fn folder() -> Option<PathBuf> {
    Some(samples()?.join("mhl"))
}

/// A table's states by path, for each value of the column `key`.
fn expected(file: PathBuf, key: &str) -> BTreeMap<String, BTreeMap<String, String>> {
    let mut all = BTreeMap::<_, BTreeMap<_, _>>::new();
    for row in table(file) {
        let state = match &*row["state"] {
            "size-only" => "uncheckable",
            "conflict" => "failed",
            state => state,
        };
        let states = all.entry(row[key].clone()).or_default();
        if state != "-" {
            states.insert(row["path"].clone(), state.to_owned());
        }
    }
    assert!(!all.is_empty());
    all
}

#[test]
fn histories_give_the_expected_and_the_disputed_states() {
    let Some(folder) = folder() else { return };
    for name in ["EXPECTED.tsv", "DISPUTED.tsv"] {
        for (root, expected) in expected(folder.join(name), "root") {
            let mut states = states(folder.join(&root), &[]);
            states.retain(|path, _| !path.contains("ascmhl/"));
            assert_eq!(states, expected, "{root}");
            let is_bad = expected.values().any(|it| it == "failed" || it == "missing");
            reelfs!("verify", folder.join(&root)).exits(is_bad.into());
        }
    }
}

#[test]
fn mhl_verify_exits_as_the_reference_does_wherever_that_is_right() {
    let Some(folder) = folder() else { return };
    let disputed: BTreeSet<_> = expected(folder.join("DISPUTED.tsv"), "root").into_keys().collect();
    for row in table(folder.join("REFERENCE-EXIT.tsv")) {
        let is_disputed = disputed.contains(&row["root"]);
        let code = if is_disputed { 0 } else { row["verify_exit"].parse().unwrap() };
        mhl!("verify", folder.join(&row["root"])).exits(code);
    }
}

#[test]
fn directory_hashes_of_the_asc_scenarios_hold() {
    let Some(folder) = folder() else { return };
    let mut rows = table(folder.join("REFERENCE-EXIT.tsv"));
    rows.retain(|row| row["root"].starts_with("ascmitc"));
    for row in rows {
        let code = if row["verify_exit"] == "0" { 0 } else { 12 };
        mhl!("verify", "-dh", folder.join(&row["root"])).exits(code);
    }
}

#[test]
fn legacy_manifests_give_the_expected_states_in_place_and_apart() {
    let Some(folder) = folder() else { return };
    for (manifest, expected) in expected(folder.join("EXPECTED-legacy.tsv"), "manifest") {
        // Several manifests share a folder, and none may pass on another's word.
        let (manifest, dir) = (folder.join(manifest), scratch());
        let media = copy(manifest.parent().unwrap(), dir.path().join("media"));
        run(&mut shell(r#"rm "$1"/*.mhl"#, &[&media])).ok();
        let listed = |mut states: BTreeMap<String, String>| {
            states.retain(|_, state| state != "unlisted");
            states
        };
        assert_eq!(
            listed(states(&media, &[Path::new("--mhl"), &manifest])),
            expected,
            "{manifest:?}"
        );
        copy(&manifest, media.join("copy.mhl"));
        assert_eq!(listed(states(&media, &[])), expected, "{manifest:?}");
    }
}

#[test]
fn every_file_in_the_vendors_manifests_is_read_with_its_digest() {
    let Some(folder) = folder() else { return };
    let mut manifests = children(folder.join("vendor"));
    manifests.retain(|path| path.extension().is_some_and(|it| it == "mhl"));
    assert_eq!(manifests.len(), 7);
    for manifest in manifests {
        let card = Card::with(&[("unrelated", "")]);
        let lines = reelfs!("verify", "--json", "--mhl", manifest, card).exits(1).json();
        let missing: Vec<_> = lines.iter().filter(|line| line["state"] == "missing").collect();
        assert_eq!(missing.len(), text(&manifest).matches("</hash>").count(), "{manifest:?}");
        let mut errors = lines.iter().filter(|line| line["severity"] == "error");
        assert!(errors.all(|it| it.to_string().contains("the listed folder")), "{manifest:?}");
        for line in missing {
            assert!(line["checksums"][0]["expected"].is_string(), "{manifest:?}: {line}");
        }
    }
}

#[test]
fn draft_history_is_explained_and_not_appended_to() {
    let Some(folder) = folder() else { return };
    let dir = scratch();
    let old =
        copy(children(folder.join("ascmitc/old-chain-txt")).pop().unwrap(), dir.path().join("old"));
    let before = snapshot(&old);
    mhl!("create", old).exits(32).says("before 1.0");
    reelfs!("verify", old).exits(1).says("before 1.0");
    assert_eq!(snapshot(&old), before);
}

#[test]
fn all_that_we_write_is_valid_by_the_asc_schemas() {
    let Some(folder) = folder() else { return };
    let (card, empty) = (Card::nested(), Card::with(&[]));
    write(card.join("empty <&> \"é\""), "");
    std::fs::create_dir(card.join("hollow")).unwrap();
    let all = ["xxh64", "c4", "xxh3", "md5", "xxh128", "sha1"].map(|it| ["-h", it]).concat();
    let signature = [
        "--author_name",
        "<a>",
        "--author_email",
        "a@b.c",
        "--author_phone",
        "1",
        "--location",
        "&",
    ];
    mhl!("create", card, "-i", "*.tmp", "--author_role", "\"", "--comment", "]]>\u{1}"; all.iter().chain(&signature)).ok();
    mhl!("create", "-n", card).ok();
    mhl!("create", "-sf", card.join("B/C/c.wav"), card).ok();
    mhl!("rename", card, "B/Clips", "B/Takes").ok();
    write(card.join("top.txt"), "bad");
    mhl!("create", card).exits(11);
    mhl!("create", empty).ok();
    let collection = flatten(&card, "");

    // The chain's schema imports the other by its web address.
    let schemas = copy(folder.join("ascmitc/xsd"), card.beside("xsd"));
    edit(
        schemas.join("ASCMHLDirectory.xsd"),
        "https://raw.githubusercontent.com/ascmitc/mhl/master/xsd/",
        "",
    );
    let scopes = [card.join(""), card.join("B"), card.join("B/C"), empty.join("")];
    let written =
        scopes.iter().flat_map(|it| children(it.join("ascmhl"))).chain(children(collection));
    let (indexes, manifests): (Vec<_>, Vec<_>) =
        written.partition(|it| it.extension().unwrap() == "xml");
    for (schema, files) in [("ASCMHLDirectory.xsd", indexes), ("ASCMHL.xsd", manifests)] {
        crate::run!("xmllint", "--nonet", "--noout", "--schema", schemas.join(schema); files).ok();
    }
}

//! What a history shows in extended attributes.

use serde_json::{Value, json};

use super::card::*;
use crate::support::*;
use crate::{mount, run};

#[test]
fn file_shows_its_baseline_its_latest_record_and_its_chain_of_custody() {
    let card = Card::sealed();
    mhl!("rename", card, CLIP, "Clips/z.mov", "--author_name", "Ann", "--location", "Set").ok();
    write(card.join("Clips/z.mov"), "evil");
    mhl!("create", "-h", "md5", card).exits(11);
    let mount = mount!(card);
    let get = |name| mount.get("Clips/z.mov", name);
    let expected = ["action", "generation", "hashdate", "manifest", "previous_path"];
    let mut expected = Vec::from(expected.map(|name| format!("user.ascmhl.{name}")));
    expected.push("user.checksum.md5".into());
    assert_eq!(listed(mount.path("Clips/z.mov")), expected);
    assert_eq!(get("checksum.md5"), md5("good"));
    assert_eq!(
        ["ascmhl.action", "ascmhl.generation", "ascmhl.previous_path"].map(get),
        ["failed", "3", CLIP]
    );
    assert!(manifests(&card)[2].ends_with(get("ascmhl.manifest")));
    assert!(latest(&card).contains(&format!("hashdate=\"{}\"", get("ascmhl.hashdate"))));

    let history: Vec<Value> = serde_json::from_str(&get("ascmhl.history")).unwrap();
    let step =
        |it: &Value| json!([it["generation"], it["path"], it["action"], it["hashes"][0]["value"]]);
    assert_eq!(
        history.iter().map(step).collect::<Value>(),
        json!([
            [1, CLIP, "original", md5("good")],
            [2, "Clips/z.mov", "verified", md5("good")],
            [3, "Clips/z.mov", "failed", md5("evil")],
        ])
    );
    assert_eq!([&history[1]["authors"][0], &history[1]["location"]], ["Ann", "Set"]);
}

#[test]
fn folders_show_their_directory_hashes_and_the_scope_its_generations() {
    let card = Card::with(&[("d/b.mov", "b")]);
    mhl!("create", "-h", "xxh64", "-h", "c4", "--comment", "first", card).ok();
    let mount = mount!(card);
    assert_eq!(mount.get("d", "ascmhl.content.xxh64"), "5440db7ccaeb952d");
    assert_eq!(mount.get("d", "ascmhl.structure.xxh64"), "51311183d1a48ce1");
    assert_eq!(mount.get("d/b.mov", "checksum.c4"), c4("b"));
    assert!(latest(&card).contains(&mount.get("", "ascmhl.content.c4")));
    let generations: Value = serde_json::from_str(&mount.get("", "ascmhl.history")).unwrap();
    assert_eq!(
        json!([generations[0]["comment"], generations[0]["trusted"]]),
        json!(["first", true])
    );
}

#[test]
fn listing_and_copying_start_no_hashing_and_a_copy_inherits_no_verdict() {
    let card = Card::sealed();
    let mount = mount!(card);
    run!("getfattr", "-R", "-d", mount.root).ok().says(&md5("good"));
    run!("ls", "-lR", mount.root).ok();
    run!("cp", "-a", mount.root, card.beside("early")).ok();
    assert_eq!((mount.bytes_hashed(), mount.status(CLIP)), (0, "unverified".into()));

    assert_eq!(mount.verify(""), "verified");
    assert_eq!(mount.bytes_hashed(), 14);
    let copied = copy(&mount.root, card.beside("late"));
    assert!(listed(copied.join(CLIP)).iter().all(|name| !name.starts_with("user.reelfs.")));
    write(copied.join(CLIP), "evil");
    let again = mount!(copied);
    assert_eq!([again.status(CLIP), again.verify(CLIP)], ["unverified", "failed"]);
}

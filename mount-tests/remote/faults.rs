//! Servers that change, fail and refuse.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{card, pack, refusal};
use crate::support::proxy::Action;
use crate::support::store::{Store, Web};
use crate::support::*;

#[test]
fn replaced_object_gives_eio_and_loses_its_verdict() {
    for is_heeded in [true, false] {
        let store = Store::new();
        let folder = store.root.join("bucket/card");
        card(&folder);
        store.proxy.set(move |head| {
            match head.contains("if-match") && is_heeded && head.contains("clip2") {
                true => refusal(412, "PreconditionFailed"),
                false => Action::Pass,
            }
        });
        let mount = Mount::new(&mut store.reelfs(&["mount", "s3://bucket/card"]));
        let first = mount.read("clip0.mov");
        assert_eq!([mount.verify("clip0.mov"), mount.verify("clip1.mov")], ["verified"; 2]);
        (0..3).for_each(|nth| flip(folder.join(format!("clip{nth}.mov")), 600_000));
        assert_eio(std::fs::read(mount.path("clip2.mov")));
        assert_eio(std::fs::read(mount.path("clip0.mov")));
        assert_eq!(mount.detail("")["counts"]["verified"], 0);
        assert_eq!(mount.verify("clip1.mov"), "uncheckable");
        assert!(mount.log().contains("it was replaced"), "{}", mount.log());

        write(folder.join("clip0.mov"), &first);
        assert_eq!(
            (mount.verify("clip0.mov"), mount.read("clip0.mov")),
            ("verified".into(), first)
        );
        std::fs::remove_file(folder.join("clip0.mov")).unwrap();
        assert_eq!(mount.verify("clip0.mov"), "missing");
    }
}

#[test]
fn server_that_ignores_if_match_cannot_mix_two_versions() {
    let (dir, web) = (scratch(), Web::new());
    let object = web.root.join("film.axf");
    pack(dir.path(), &object, 1, 3_000_000);
    web.proxy.set(|_| Action::Without(&["if-match"]));
    let mount = Mount::new(&mut web.reelfs(&["mount", &web.url("film.axf")]));
    flip(&object, 2_000_000);
    crate::run!("touch", "-d", "2001-01-01", object).ok();
    assert_eio(std::fs::read(mount.path("0000.dpx")));
}

#[test]
fn faults_that_last_are_uncheckable_and_never_failed() {
    let store = Store::new();
    card(&store.root.join("bucket/card"));
    store.proxy.set(|head| match head.split(' ').nth(1).unwrap() {
        "/bucket/card/clip0.mov" => refusal(503, "SlowDown"),
        "/bucket/card/clip1.mov" => Action::Cut,
        "/bucket/card/clip2.mov" => refusal(403, "InvalidObjectState"),
        _ => Action::Pass,
    });
    let ran = run(&mut store.reelfs(&["verify", "s3://bucket/card/"])).exits(1);
    ran.says("3 uncheckable")
        .says("503 SlowDown, on each of 10 tries")
        .says("archived")
        .says("restore it");

    let mount = Mount::new(&mut store.reelfs(&["mount", "s3://bucket/card/"]));
    assert_eio(std::fs::read(mount.path("clip2.mov")));
    assert_eq!(mount.verify("clip2.mov"), "uncheckable");
    let has_stalled = AtomicBool::new(false);
    store.proxy.set(move |_| {
        if has_stalled.swap(true, Ordering::Relaxed) { Action::Pass } else { Action::Stall }
    });
    assert_eq!(mount.verify(""), "verified");
}

#[test]
fn each_refusal_says_what_to_do() {
    let (dir, store, web) = (scratch(), Store::new(), Web::new());
    pack(dir.path(), &web.root.join("film.axf"), 1, 1_000_000);
    copy(web.root.join("film.axf"), write(store.root.join("bucket/film.axf"), ""));
    let ls = |address| store.reelfs(&["ls", address]);
    run(&mut ls("s3://bucket/film.axf")).ok();
    run(ls("s3://bucket/film.axf").env("AWS_SECRET_ACCESS_KEY", "wrong"))
        .exits(2)
        .says("access is denied");
    run(&mut ls("s3://bucket/film")).exits(2).says("no such key");
    run(&mut ls("s3://other/")).exits(2).says("no such bucket");
    run(&mut ls("s3://")).exits(2).says("s3://BUCKET");
    store
        .proxy
        .set(|_| Action::Answer(301, "x-amz-bucket-region: eu-west-2\r\n".into(), Vec::new()));
    run(&mut ls("s3://bucket/film.axf")).exits(2).says("set AWS_REGION=eu-west-2");

    run(&mut web.reelfs(&["ls", &web.url("other.axf")])).exits(2).says("404");
    run(&mut web.reelfs(&["ls", &web.url("")])).exits(2).says("one file");
    web.proxy.set(|_| Action::Without(&["range"]));
    run(&mut web.reelfs(&["ls", &web.url("film.axf")])).exits(2).says("ignores Range");
}

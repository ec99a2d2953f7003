//! What is fetched, as the proxy counts it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{card, pack};
use crate::support::store::Store;
use crate::support::*;

#[test]
fn object_is_listed_from_its_ends_and_fetched_once() {
    let (dir, store) = (scratch(), Store::new());
    let object = store.root.join("bucket/film.axf");
    pack(dir.path(), &object, 300, 100_000);
    let len = object.metadata().unwrap().len();
    run(&mut store.reelfs(&["ls", "s3://bucket/film.axf"])).ok();
    let (requests, bytes) = store.proxy.take();
    assert!(requests.len() <= 12 && bytes < 2 << 20, "{} requests, {bytes} bytes", requests.len());

    let out = dir.path().join("out");
    for arguments in [&["verify"][..], &["verify", "--fresh"], &["verify", "-j1"], &["extract"]] {
        let mut command = store.reelfs(arguments);
        let ran = run(command
            .arg("s3://bucket/film.axf")
            .args((arguments == ["extract"]).then_some(&out)))
        .ok();
        let (requests, bytes) = store.proxy.take();
        assert!(
            (len..len * 11 / 10).contains(&bytes) && requests.len() < 150,
            "{arguments:?}: {bytes} of {len} in {}",
            requests.len()
        );
        assert!(
            requests[1..].iter().all(|it| it.starts_with("GET ") && it.contains("if-match: \""))
        );
        if arguments[0] == "verify" {
            ran.says(&format!(
                "({bytes} bytes) in {} requests.\nEvery listed file is intact.",
                requests.len()
            ));
        }
    }
    run(&mut store.reelfs(&["verify", "--only", "0150.dpx", "s3://bucket/film.axf"])).ok();
    let (requests, bytes) = store.proxy.take();
    assert!(bytes < len / 8, "{bytes} of {len} in {}", requests.len());
}

#[test]
fn stream_is_read_ahead_to_its_end_and_a_seek_is_not() {
    const LEN: u64 = 30_000_000;
    let (dir, store) = (scratch(), Store::with(None, Duration::from_millis(30)));
    let folder = pack(dir.path(), &store.root.join("bucket/film.axf"), 2, LEN as usize);
    let mount = Mount::new(&mut store.reelfs(&["mount", "--cache=never", "s3://bucket/film.axf"]));
    store.proxy.take();
    for nth in (1..10).rev() {
        read_range(mount.path("0001.dpx"), nth * 3_000_000, 4096).unwrap();
    }
    assert!(store.proxy.take().1 < 10 * (256 << 10));
    crate::run!("cmp", mount.path("0000.dpx"), folder.join("0000.dpx")).ok();
    let (requests, bytes) = store.proxy.take();
    assert!(bytes < LEN * 11 / 10 && requests.len() < 120, "{bytes} in {}", requests.len());
    assert!(store.proxy.most_at_once.load(Ordering::Relaxed) >= 4);
}

#[test]
fn large_prefix_is_paged_sampled_and_checked_with_many_requests_at_once() {
    let store = Store::with(None, Duration::from_millis(10));
    let name = |nth: u64| format!("bucket/all/{}/{}", nth % 50, hex::encode(noise(nth, 6)));
    (0..1100).for_each(|nth| drop(write(store.root.join(name(nth)), noise(nth, 3000))));
    assert_eq!(run(&mut store.reelfs(&["ls", "s3://bucket/all"])).ok().out.lines().count(), 1100);
    let requests = store.proxy.take().0;
    assert!(
        requests.len() < 50 && requests.iter().any(|it| it.contains("continuation-token")),
        "{}",
        requests.len()
    );

    let dir = scratch();
    pack(dir.path(), &store.root.join("bucket/all/7/tape.img"), 1, 10);
    run(&mut store.reelfs(&["ls", "s3://bucket/all"]))
        .ok()
        .says("7/tape/0000.dpx")
        .says("1100 keys such as");
    std::fs::remove_file(store.root.join("bucket/all/7/tape.img")).unwrap();
    store.proxy.take();

    crate::reelfs!("mhl", "create", store.root.join("bucket/all")).ok();
    store.proxy.most_at_once.store(0, Ordering::Relaxed);
    run(&mut store.reelfs(&["verify", "--strict", "s3://bucket/all/"])).ok().says("1100 verified");
    let requests = store.proxy.take().0;
    assert!(
        requests.len() < 1120 && requests.iter().all(|it| it.starts_with("GET ")),
        "{}",
        requests.len()
    );
    assert!(store.proxy.most_at_once.load(Ordering::Relaxed) >= 8);
}

#[test]
fn reverify_passes_the_cache() {
    let store = Store::new();
    card(&store.root.join("bucket/card"));
    let mount = Mount::new(&mut store.reelfs(&["mount", "s3://bucket/card/"]));
    read_range(mount.path("clip1.mov"), 0, 100).unwrap();
    assert_eq!(mount.verify("clip1.mov"), "verified");
    for _ in 0..2 {
        store.proxy.take();
        assert_eq!(mount.get("clip1.mov", "reelfs.reverify"), "verified");
        assert!(store.proxy.take().1 >= 700_000);
    }
}

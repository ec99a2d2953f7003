//! Keys that no folder could hold, from a store that the proxy plays.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::support::proxy::{Action, header};
use crate::support::store::Store;
use crate::support::*;

/// Each key's bytes are its own name, but that a marker has none. Two keys make a page.
fn answer(keys: &[&str], head: &str) -> Action {
    let bytes = |key: &str| if key.ends_with("marker/") { String::new() } else { key.to_owned() };
    let target = head.split(' ').nth(1).unwrap();
    if let Some(query) = target.strip_prefix("/bucket?") {
        let from = query
            .strip_prefix("continuation-token=")
            .map_or(0, |it| it.split('&').next().unwrap().parse().unwrap());
        let entry = |key: &&str| {
            let escaped =
                utf8_percent_encode(key, NON_ALPHANUMERIC).to_string().replace("%20", "+");
            format!(
                "<Contents><Key>{escaped}</Key><Size>{}</Size><ETag>\"{}\"</ETag></Contents>",
                bytes(key).len(),
                md5(key)
            )
        };
        let (entries, next) =
            (keys[from..].iter().take(2).map(entry).collect::<String>(), from + 2);
        let page = format!(
            "<ListBucketResult><EncodingType>url</EncodingType>{entries}<IsTruncated>{}</IsTruncated>\
             <NextContinuationToken>{next}</NextContinuationToken></ListBucketResult>",
            next < keys.len()
        );
        return Action::Answer(200, String::new(), page.into());
    }
    let key =
        percent_decode_str(target.strip_prefix("/bucket/").unwrap_or("")).decode_utf8().unwrap();
    if !keys.contains(&&*key) || header(head, "if-match") != Some(&format!("\"{}\"", md5(&*key))) {
        return Action::Answer(404, String::new(), Vec::new());
    }
    let lines = format!(
        "ETag: \"{}\"\r\nContent-Range: bytes 0-{}/{}\r\n",
        md5(&*key),
        key.len() - 1,
        key.len()
    );
    Action::Answer(206, lines, bytes(&key).into())
}

#[test]
fn every_key_gets_a_path_of_its_own_inside_the_tree() {
    const PATHS: [(&str, &str); 12] = [
        ("p/a b+c%20?#é\t&", "a b+c%20?#é\t&"),
        ("p/both", "both (2)"),
        ("p/both/x", "both/x"),
        ("p/d//x", "d/_ (2)/x"),
        ("p/d/_/x", "d/_/x"),
        ("p/d/x", "d/x"),
        ("p/d/../x", "d/_../x"),
        ("p/x", "x"),
        ("p/../../escape", "_../_../escape"),
        ("p/./x", "_./x"),
        ("p/full/", "full/_"),
        ("p/marker/", ""),
    ];
    let (dir, store) = (scratch(), Store::new());
    store.proxy.set(|head| answer(&PATHS.map(|it| it.0), head));
    let out = dir.path().join("a/b/out");
    run(store.reelfs(&["extract", "s3://bucket/p/"]).arg(&out)).ok();
    let files = snapshot(dir.path()).into_keys().filter(|path| dir.path().join(path).is_file());
    let found: BTreeMap<_, _> = files
        .map(|path| (std::fs::read_to_string(dir.path().join(&path)).unwrap(), path))
        .collect();
    assert_eq!(
        found,
        PATHS[..11]
            .iter()
            .map(|(key, path)| (key.to_string(), format!("a/b/out/{path}")))
            .collect()
    );
    assert!(out.join("marker").is_dir());
}

#[test]
fn keys_with_marks_in_them_are_signed_rightly() {
    let store = Store::new();
    let folder = store.root.join("bucket/a b+c");
    for name in ["a b", "a+b", "a%20b", "100%", "é&=?#'(x)*~"] {
        write(folder.join(name), name);
    }
    crate::reelfs!("mhl", "create", folder).ok();
    run(&mut store.reelfs(&["verify", "--strict", "s3://bucket/a b+c"])).ok().says("5 verified");
}

#[test]
fn listing_that_cannot_be_finished_opens_nothing() {
    let store = Store::new();
    store.proxy.set(|head| match head.contains("continuation-token") {
        true => super::refusal(403, "AccessDenied"),
        false => answer(&["p/a", "p/b", "p/c"], head),
    });
    run(&mut store.reelfs(&["ls", "s3://bucket/p/"])).exits(2).says("AccessDenied");
    store.proxy.set(|head| answer(&["p/a", "p/b", "p/c"], &head.replace("token=2", "token=0")));
    run(&mut store.reelfs(&["ls", "s3://bucket/p/"])).exits(2).says("circle");
}

//! `verify --shard`.

use std::collections::BTreeSet;
use std::path::Path;

use crate::reelfs;
use crate::support::store::Store;
use crate::support::*;

fn listed(ran: &Ran) -> BTreeSet<String> {
    ran.states().into_iter().filter(|it| it.1 != "unlisted").map(|it| it.0).collect()
}

#[test]
fn shares_are_disjoint_even_and_the_same_wherever_the_sources_are() {
    let (dir, store) = (scratch(), Store::new());
    let (card, len) =
        (store.root.join("bucket/card"), |nth: u64| (nth * nth * 97 % 50_000 * 8) as usize);
    (0..40).for_each(|nth| {
        drop(write(card.join(format!("{}/{nth}.mov", nth % 3)), noise(nth, len(nth))))
    });
    reelfs!("mhl", "create", card).ok();
    // Another host has it under another name, with a file lost, one damaged and one more.
    let other = copy(&card, dir.path().join("elsewhere"));
    std::fs::remove_file(other.join("1/7.mov")).unwrap();
    flip(other.join("0/9.mov"), 5);
    write(other.join("0/notes.txt"), noise(0, 900_000));

    let (mut all, total) = (Vec::new(), (0..40).map(len).sum::<usize>() as u64);
    for shard in ["--shard=1/3", "--shard=2/3", "--shard=3/3"] {
        let share =
            listed(&run(&mut store.reelfs(&["verify", "--json", shard, "s3://bucket/card/"])).ok());
        let (requests, bytes) = store.proxy.take();
        let read =
            requests.iter().filter_map(|it| it.split(' ').nth(1)?.strip_prefix("/bucket/card/"));
        assert!(read.filter(|it| it.ends_with(".mov")).all(|it| share.contains(it)));
        assert!(bytes.abs_diff(total / 3) < total / 30, "{bytes} of {total}");
        let is_unwell = share.contains("1/7.mov") || share.contains("0/9.mov");
        assert_eq!(
            listed(&reelfs!("verify", "--json", shard, other).exits(is_unwell.into())),
            share
        );
        all.extend(share);
    }
    all.sort();
    assert!(all.into_iter().eq(listed(&reelfs!("verify", "--json", card).ok())));
}

#[test]
fn empty_share_passes_and_a_source_without_checksums_does_not() {
    let dir = scratch();
    let verify = |shard: &str, source: &Path| reelfs!("verify", "--shard", shard, source);
    write(dir.path().join("clip.mov"), "abc");
    verify("9/9", dir.path()).exits(2).says("nothing to check");
    reelfs!("mhl", "create", dir.path()).ok();
    verify("9/9", dir.path()).ok().says("share 9/9").says("in this share is intact");
    for wrong in ["0/3", "4/3", "1/0", "3", "1/2/3"] {
        verify(wrong, dir.path()).exits(2).says("expected K/N");
    }
}

#[test]
fn damage_between_the_files_of_an_object_fails_some_share() {
    let dir = scratch();
    let object = dir.path().join("film.axf");
    super::pack(dir.path(), &object, 6, 10_000);
    let bytes = std::fs::read(&object).unwrap();
    let footer = memchr::memmem::find_iter(&bytes, b"<FileFooter").nth(3).unwrap();
    flip(&object, footer as u64 + 30);
    reelfs!("verify", object).exits(1);
    assert_eq!(
        ["1/2", "2/2"].map(|shard| reelfs!("verify", "--shard", shard, object).code),
        [1, 0]
    );
}

//! Sources in S3 and on web servers.

mod cost;
mod faults;
mod keys;
mod secrets;
mod shards;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::reelfs;
use crate::support::proxy::{Action, Proxy};
use crate::support::store::{Store, Web};
use crate::support::*;

fn refusal(status: u16, code: &str) -> Action {
    Action::Answer(status, String::new(), format!("<Error><Code>{code}</Code></Error>").into())
}

fn spoil_one_in_five(proxy: &Proxy) {
    let count = AtomicU64::new(0);
    proxy.set(move |_| match noise(count.fetch_add(1, Ordering::Relaxed), 8)[7] % 20 {
        0 => refusal(503, "SlowDown"),
        1 => refusal(500, "InternalError"),
        2 => Action::Cut,
        3 => Action::Drop,
        _ => Action::Pass,
    });
}

/// Packs `count` files of `len` bytes into an object at `path`, and gives the folder that they are in.
fn pack(dir: &Path, path: &Path, count: u64, len: usize) -> PathBuf {
    let folder = dir.join("film");
    (0..count).for_each(|nth| drop(write(folder.join(format!("{nth:04}.dpx")), noise(nth, len))));
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    reelfs!("axf", "pack", folder, path).ok();
    folder
}

/// Seals a card of three clips.
fn card(folder: &Path) {
    (0..3).for_each(|nth| drop(write(folder.join(format!("clip{nth}.mov")), noise(nth, 700_000))));
    reelfs!("mhl", "create", folder).ok();
}

#[test]
fn samples_are_the_same_from_a_store_as_from_disk_when_one_request_in_five_fails() {
    let Some(samples) = samples() else { return };
    let store = Store::with(samples.parent(), Default::default());
    spoil_one_in_five(&store.proxy);
    let folders = |name: &str| children(samples.join(name)).into_iter().filter(|it| it.is_dir());
    let sets = folders("axf").chain(folders("dcp-volumes")).map(children);
    let cards = table(samples.join("mhl/EXPECTED.tsv"))
        .into_iter()
        .map(|row| samples.join("mhl").join(&row["root"]));
    let singles: std::collections::BTreeSet<_> = folders("as02").chain(cards).collect();
    let all: Vec<_> = sets.chain(singles.into_iter().map(|it| vec![it])).collect();
    assert!(all.len() > 20);
    let compare = |sources: &Vec<PathBuf>| {
        let address =
            |it: &PathBuf| format!("s3://{}", it.strip_prefix(&store.root).unwrap().display());
        let addresses: Vec<_> = sources.iter().map(address).collect();
        let (local, remote) = (
            reelfs!("verify", "--json"; sources),
            run(store.reelfs(&["verify", "--json"]).args(&addresses)),
        );
        assert_eq!(
            (remote.code, remote.states()),
            (local.code, local.states()),
            "{addresses:?}: {}{}",
            remote.out,
            remote.err
        );
        if local.code == 0 {
            let mounts =
                [crate::mount!(; sources), Mount::new(store.reelfs(&["mount"]).args(&addresses))];
            let [local, remote] = mounts.each_ref().map(|mount| {
                let script = "cd $1; find . -type f -print0 | sort -z | xargs -0 -P 1 sha1sum";
                (run(&mut shell(script, &[&mount.root])).ok().out, mount.verify(""))
            });
            assert_eq!(remote, local, "{addresses:?}");
        }
    };
    std::thread::scope(|scope| {
        all.chunks(all.len() / 4)
            .for_each(|some| drop(scope.spawn(|| some.iter().for_each(compare))))
    });
}

#[test]
fn fragments_join_from_a_store_a_web_server_and_a_disk() {
    let (dir, store, web) = (scratch(), Store::new(), Web::new());
    let film = write(dir.path().join("film/reel.mxf"), noise(1, 2_500_000));
    let written =
        reelfs!("axf", "pack", "--span", "1M", film.parent().unwrap(), dir.path().join("film.axf"))
            .ok()
            .out;
    let [first, second, third] = written.lines().collect::<Vec<_>>()[..] else {
        panic!("{written}")
    };
    write(store.root.join("bucket/one.axf"), std::fs::read(first).unwrap());
    write(web.root.join("two é.axf"), std::fs::read(second).unwrap());
    let secure = format!("https://127.0.0.1:{}/two%20é.axf", web.secure_port);
    let sources = ["s3://bucket/one.axf", &secure, third];
    run(store.reelfs(&["verify"]).args(sources)).exits(2).says("certificate is not trusted");

    let out = dir.path().join("out");
    run(store
        .reelfs(&["extract", "--read-back"])
        .args(sources)
        .arg(&out)
        .env("SSL_CERT_FILE", &web.certificate))
    .ok();
    crate::run!("cmp", out.join("reel.mxf"), film).ok();

    // As mount(8) calls it for a line of fstab.
    let (helper, point) = (dir.path().join("mount.reelfs"), Unmounter(dir.path().join("mnt")));
    std::os::unix::fs::symlink(REELFS, &helper).unwrap();
    let spec = format!("s3://bucket/one.axf:{}?token=hush:{third}", web.url("two%20é.axf"));
    run(store.command(helper.to_str().unwrap()).arg(spec).arg(&point.0).args(["-o", "ro,_netdev"]))
        .ok();
    crate::run!("cmp", point.0.join("reel.mxf"), film).ok();
    assert!(!std::fs::read_to_string("/proc/self/mountinfo").unwrap().contains("hush"));

    let digest = md5(std::fs::read(first).unwrap());
    run(&mut store.reelfs(&["hash", "-a", "md5", "s3://bucket/one.axf"])).ok().says(&digest);
    run(&mut store.reelfs(&["axf", "dump", "s3://bucket/one.axf"])).says("reel.mxf");
}

#[test]
fn reads_at_random_give_the_right_bytes() {
    let (dir, web) = (scratch(), Web::new());
    let folder = pack(dir.path(), &web.root.join("film.axf"), 2, 17_000_001);
    spoil_one_in_five(&web.proxy);
    let mount = Mount::new(&mut web.reelfs(&["mount", "--cache=never", &web.url("film.axf")]));
    let read = |seed: u64| {
        let name = format!("{:04}.dpx", seed % 2);
        let (bytes, mut offset) = (std::fs::read(folder.join(&name)).unwrap(), 0);
        for step in
            noise(seed, 8 * 150).as_chunks().0.iter().map(|it| u64::from_le_bytes(*it) as usize)
        {
            offset = if step % 8 == 0 { step >> 20 } else { offset } % bytes.len();
            let len =
                (1 + (step >> 8) % (1 << (step >> 4 & 15).max(3) << 5)).min(bytes.len() - offset);
            assert!(
                read_range(mount.path(&name), offset as u64, len).unwrap()
                    == bytes[offset..][..len],
                "{offset}"
            );
            offset += len;
        }
    };
    std::thread::scope(|scope| {
        (0..4).for_each(|seed| drop(scope.spawn(move || read(seed))));
        assert_eq!(mount.verify(""), "verified");
    });
}

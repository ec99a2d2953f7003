//! Readers, walkers and verifiers all at once.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::support::*;
use crate::{mount, reelfs};

const LEN: usize = 6_000_000;
const READS_IN_A_ROUND: u64 = 1500;

/// The daemon's memory in KiB, and its descriptors.
fn usage(mount: &Mount) -> (u64, usize) {
    (mount.figure("status", "RssAnon"), children(format!("/proc/{}/fd", mount.pid)).len())
}

#[test]
fn busy_mount_gives_right_bytes_in_flat_memory_and_unmounts_under_load() {
    let (dir, bytes) = (scratch(), noise(1, LEN));
    let at = |path: &str| dir.path().join(path);
    dcp::dcp(at("drive/whole"), &[("a.mxf", &bytes)]);
    dcp::volumes(at("drive/split"), 3, &[("a.mxf", &bytes)]);
    write(at("film/a.mxf"), &bytes);
    (0..300).for_each(|n| drop(write(at(&format!("film/stills/{n}")), noise(n, 100))));
    reelfs!("axf", "pack", "--span", "2500K", at("film"), at("drive/film.axf")).ok();
    let mount = mount!(at("drive"));
    let files = ["whole/a.mxf", "split/vol1/a.mxf", "film/a.mxf"].map(|path| mount.path(path));
    let (model, reads, is_ending) =
        (snapshot(&mount.root), AtomicU64::new(0), AtomicBool::new(false));
    // Once the unmount has begun a call may fail, but it may never give a wrong answer.
    let repeat = |act: &mut dyn FnMut() -> std::io::Result<()>| loop {
        if let Err(cause) = act() {
            return assert!(is_ending.load(Ordering::SeqCst), "{cause}");
        }
    };
    std::thread::scope(|scope| {
        let _guard = Unmounter(mount.root.clone());
        for seed in 0..6 {
            let (files, bytes, reads, repeat) = (&files, &bytes, &reads, &repeat);
            scope.spawn(move || {
                let dice = noise(seed + 10, 1 << 16);
                let mut dice = dice
                    .chunks(4)
                    .map(|it| u32::from_le_bytes(it.try_into().unwrap()) as usize)
                    .cycle();
                let mut roll = move |sides: usize| dice.next().unwrap() % sides;
                repeat(&mut || {
                    let (file, start, scale) = (File::open(&files[roll(3)])?, roll(LEN), roll(21));
                    // Or the kernel would soon answer everything by itself.
                    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
                    let mut block = vec![0; (1 + roll(1 << scale)).min(LEN - start)];
                    file.read_exact_at(&mut block, start as u64)?;
                    assert!(block == bytes[start..][..block.len()]);
                    reads.fetch_add(1, Ordering::Relaxed);
                    Ok(())
                })
            });
        }
        for path in [&files[1], &files[2], &mount.root] {
            scope.spawn(|| {
                repeat(&mut || {
                    attribute(&*path, "user.reelfs.reverify")
                        .map(|state| assert_eq!(state, "verified"))
                })
            });
        }
        scope.spawn(|| {
            repeat(&mut || {
                model.iter().filter(|(path, _)| path.contains("stills/")).try_for_each(
                    |(path, found)| {
                        attribute(mount.path(path), "user.reelfs.status")?;
                        assert_eq!(
                            *found,
                            Found::File(100, Some(md5(std::fs::read(mount.path(path))?)))
                        );
                        mount.path("film/stills").read_dir()?.try_for_each(|entry| entry.map(drop))
                    },
                )
            })
        });
        let round = |nth: u64| {
            eventually("a round is over", || {
                reads.load(Ordering::Relaxed) >= nth * READS_IN_A_ROUND
            });
            usage(&mount)
        };
        let rounds = [1, 2, 3, 4].map(round);
        is_ending.store(true, Ordering::SeqCst);
        assert!(rounds[3].0 < rounds[0].0 + (64 << 10) && rounds[3].1 < 320, "{rounds:?}");
        reelfs!("unmount", mount.root).ok();
    });
    eventually("the daemon exits", || !mount.is_alive());
    assert!(!is_mounted(&mount.root) && !mount.log().contains("error"), "{}", mount.log());
}

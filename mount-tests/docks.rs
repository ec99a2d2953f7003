//! One folder or image stands for the dock, and holds one part at a time.

mod attach;
mod extract;
mod journal;
mod wait;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::*;
use crate::{reelfs, run};

const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// A package in three parts.
struct Film {
    parts: Vec<PathBuf>,
    dock: PathBuf,
    dir: TempDir,
}

impl Film {
    fn of(make: impl FnOnce(&Path) -> Vec<PathBuf>) -> Self {
        let dir = scratch();
        let parts = make(dir.path());
        assert_eq!(parts.len(), 3);
        Self { parts, dock: dir.path().join("dock"), dir }
    }

    /// Its chunks have the same names and sizes on each volume.
    fn dcp() -> Self {
        Self::of(|dir| {
            let volumes = dcp::volumes(
                dir,
                3,
                &[("picture.mxf", &noise(1, 3_000_000)), ("sound.mxf", &noise(2, 300_000))],
            );
            let script = r"cd $1; sed -i 's/\.mxf\.[123]</.mxf</g' vol*/ASSETMAP.xml; for f in vol*/*.mxf.?; do mv $f ${f%.?}; done";
            run(&mut shell(script, &[&dir])).ok();
            volumes
        })
    }

    /// One file bridges each span point, and others lie whole in each fragment.
    fn axf() -> Self {
        Self::of(|dir| {
            for (nth, len) in
                [200_000, 1_100_000, 100_000, 0, 1_000_000, 150_000].into_iter().enumerate()
            {
                write(dir.join(format!("film/reels/{nth}.mxf")), noise(nth as u64, len));
            }
            let written =
                reelfs!("axf", "pack", "--span", "1M", dir.join("film"), dir.join("film.axf")).ok();
            written.out.lines().map(Into::into).collect()
        })
    }

    /// Those above, and a real DCP whose chunks are in no order.
    fn all() -> Vec<Self> {
        let real = samples()
            .map(|it| Self::of(|_| children(it.join("dcp-volumes/smpte-3-volumes-chunked"))));
        [Self::dcp(), Self::axf()].into_iter().chain(real).collect()
    }

    /// Puts a new copy of a part in the dock.
    fn insert(&self, nth: usize) -> &Path {
        run(&mut shell("rm -rf $2; cp -r $1 $2; chmod -R u+w $2", &[&self.parts[nth], &self.dock]))
            .ok();
        &self.dock
    }

    #[track_caller]
    fn attach(&self, mount: &Mount, nth: usize) -> Ran {
        reelfs!("attach", mount.root, self.insert(nth)).ok()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// What all the parts give together.
    fn expected(&self) -> BTreeMap<String, String> {
        let out = self.path("together");
        reelfs!("extract"; self.parts.iter().chain([&out])).ok();
        digests(&out)
    }
}

/// Each file's MD5, hidden ones too.
fn digests(folder: &Path) -> BTreeMap<String, String> {
    let paths = snapshot(folder).into_keys();
    paths
        .map(|path| (path.clone(), fs::read(folder.join(path)).map_or("folder".into(), md5)))
        .collect()
}

/// Attaches whatever the mount asks for until `caller` ends. Gives its status, and how many swaps it took.
fn serve(film: &Film, mount: &Mount, caller: &mut Running) -> (i32, usize) {
    for swaps in 0..30 {
        let mut wanted = String::new();
        eventually("it ends or asks", || {
            wanted = mount.get("", "reelfs.wanted");
            !wanted.is_empty() || caller.0.try_wait().unwrap().is_some()
        });
        let Some(number) = wanted.split_whitespace().nth(1) else { return (caller.wait(), swaps) };
        assert!(
            mount.log().contains(&format!("waiting for {}", wanted.lines().next().unwrap())),
            "{}",
            mount.log()
        );
        film.attach(mount, number.parse::<usize>().unwrap() - 1);
    }
    panic!("it asks for ever: {}", mount.log());
}

/// The value of an attribute, with the swaps that it took.
fn ask(film: &Film, mount: &Mount, path: &str, name: &str) -> (String, usize) {
    let answer = film.path("answer");
    let mut caller = start(&mut shell(
        "exec getfattr --absolute-names --only-values -n user.$1 $2 >$3",
        &[&name, &mount.path(path), &answer],
    ));
    let (status, swaps) = serve(film, mount, &mut caller);
    assert_eq!(status, 0, "{}", mount.log());
    (fs::read_to_string(answer).unwrap(), swaps)
}

fn cmp(a: impl AsRef<Path>, b: impl AsRef<Path>) {
    run!("cmp", a.as_ref(), b.as_ref()).ok();
}

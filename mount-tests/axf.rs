//! AXF objects, sets and media: the samples, objects from an independent builder, and `axf pack`.

pub mod builder;
mod evidence;
mod forms;
mod layout;
mod media;
mod pack;
mod properties;
mod recovery;
mod samples;
mod sets;
mod streams;
mod tapes;
mod views;

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::support::*;
use crate::{mount, reelfs};
use builder::{Fragment, Item, Object};

type Model = BTreeMap<String, Found>;

fn file(seed: u64, len: usize) -> Item {
    Item::File(noise(seed, len))
}

/// A small object with one of everything, in chunks of 512 bytes.
fn film() -> Object {
    Object::new([
        ("audio/mix & stems.wav", file(1, 3000)),
        ("docs/empty.txt", file(2, 0)),
        ("docs/nothing", Item::Folder),
        ("picture/reel1.mxf", file(3, 9000)),
        ("picture/reel2.mxf", file(4, 2048)),
        ("latest", Item::Link("picture/reel2.mxf".into())),
        ("notes.txt", file(5, 70)),
    ])
}

/// The same in four fragments: two span points in one file, and one between files.
fn spanned_film() -> Object {
    let spans = [("picture/reel1.mxf", 1024), ("picture/reel1.mxf", 4096), ("latest", 0)];
    Object { spans: spans.map(|(path, offset)| (path.into(), offset)).into(), ..film() }
}

/// Files in a temporary folder.
struct Saved {
    paths: Vec<PathBuf>,
    dir: tempfile::TempDir,
}

impl Saved {
    fn new<'a>(fragments: impl IntoIterator<Item = &'a Fragment>) -> Self {
        let dir = scratch();
        let save = |(nth, it): (usize, &Fragment)| it.save(dir.path().join(format!("{nth}.axf")));
        Self { paths: fragments.into_iter().enumerate().map(save).collect(), dir }
    }

    fn image(parts: &[&[u8]]) -> Self {
        let dir = scratch();
        Self { paths: vec![write(dir.path().join("medium.img"), parts.concat())], dir }
    }

    #[track_caller]
    fn mount(&self) -> Mount {
        mount!(; &self.paths)
    }

    #[track_caller]
    fn info(&self) -> Ran {
        reelfs!("info"; &self.paths)
    }

    #[track_caller]
    fn verify(&self) -> Ran {
        reelfs!("verify"; &self.paths)
    }
}

/// Asserts that a folder of the mount is exactly `model`, with every file verified.
#[track_caller]
fn assert_shows(mount: &Mount, folder: &str, model: &Model) {
    assert_eq!(&snapshot(mount.path(folder)), model, "{}", mount.warnings);
    for (path, _) in model.iter().filter(|(_, found)| matches!(found, Found::File(..))) {
        let path = mount.path(folder).join(path);
        assert_eq!(mount.verify(&path), "verified", "{}", mount.detail(&path));
    }
}

/// Asserts that an object reads rightly both by its ends, as `mount` opens it, and container by
/// container, as `verify` does.
#[track_caller]
fn assert_sound(object: &Object) -> Saved {
    let saved = Saved::new(&object.build());
    assert_shows(&saved.mount(), "", &object.model());
    saved.verify().ok();
    saved
}

//! Camera cards for the tests, and histories written without any of reelfs's own code.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use sha2::Digest;
use tempfile::TempDir;

use crate::support::*;
use crate::{mount, reelfs};

pub const CLIP: &str = "Clips/a.mov";
pub const CHAIN: &str = "ascmhl/ascmhl_chain.xml";

/// A folder `A001` in a scratch folder of its own. It stands for its path.
pub struct Card {
    root: PathBuf,
    pub dir: TempDir,
}

impl std::ops::Deref for Card {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.root
    }
}

impl AsRef<Path> for Card {
    fn as_ref(&self) -> &Path {
        self
    }
}

impl AsRef<std::ffi::OsStr> for Card {
    fn as_ref(&self) -> &std::ffi::OsStr {
        self.as_os_str()
    }
}

impl Card {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let dir = scratch();
        let root = dir.path().join("A001");
        fs::create_dir(&root).unwrap();
        files.iter().for_each(|(path, text)| drop(write(root.join(path), text)));
        Self { root, dir }
    }

    pub fn new() -> Self {
        Self::with(&[(CLIP, "good"), ("Clips/b.mov", "other"), ("Sidecar.txt", "notes")])
    }

    /// With a first generation in md5.
    pub fn sealed() -> Self {
        let card = Self::new();
        mhl!("create", "-h", "md5", card).ok();
        card
    }

    /// With histories in `B` and `B/C` as well.
    pub fn nested() -> Self {
        let card = Self::with(&[("top.txt", "top"), ("B/Clips/a.mov", "good"), ("B/C/c.wav", "c")]);
        for scope in ["B/C", "B", ""] {
            mhl!("create", "-h", "md5", card.join(scope)).ok();
        }
        card
    }

    pub fn beside(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.join(from), self.join(to)).unwrap();
    }

    /// Adds a chained generation for each text, which is the content of its `hashes` element.
    pub fn history(self, generations: &[&str]) -> Self {
        for (number, hashes) in (1..).zip(generations) {
            let name = format!("ascmhl/{number:04}_A001_2024-01-01_000000Z.mhl");
            write(self.join(name), manifest(hashes));
        }
        mend_chain(&self);
        self
    }
}

pub fn manifest(hashes: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<hashlist version=\"2.0\" xmlns=\"urn:ASC:MHL:v2.0\">\
         <creatorinfo><creationdate>2024-01-01T00:00:00+00:00</creationdate><hostname>cart</hostname>\
         <tool>other</tool></creatorinfo><processinfo><process>in-place</process></processinfo>\
         <hashes>{hashes}</hashes></hashlist>"
    )
}

/// A `hash` element with the md5 of `content`.
pub fn record(path: &str, content: &str, action: &str) -> String {
    format!("<hash><path>{path}</path><md5 action=\"{action}\">{}</md5></hash>", md5(content))
}

/// The same with another element in it.
pub fn record_with(path: &str, content: &str, action: &str, more: &str) -> String {
    record(path, content, action).replace("</hash>", &format!("{more}</hash>"))
}

pub fn legacy(files: &[(&str, &str)]) -> String {
    let entry = |(path, text): &(&str, &str)| {
        format!(
            "<hash><file>{path}</file><size>{}</size><md5>{}</md5></hash>",
            text.len(),
            md5(text)
        )
    };
    format!("<hashlist version=\"1.1\">{}</hashlist>", files.iter().map(entry).collect::<String>())
}

pub fn c4(bytes: impl AsRef<[u8]>) -> String {
    const DIGITS: &[u8] = b"123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
    let mut number = sha2::Sha512::digest(bytes).to_vec();
    let mut divide = || {
        number.iter_mut().fold(0, |rest, byte| {
            let value = rest << 8 | usize::from(*byte);
            *byte = (value / 58) as u8;
            value % 58
        })
    };
    let digits: Vec<_> = (0..88).map(|_| char::from(DIGITS[divide()])).collect();
    format!("c4{}", digits.iter().rev().collect::<String>())
}

/// A history's manifests, oldest first.
pub fn manifests(scope: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut all = children(scope.as_ref().join("ascmhl"));
    all.retain(|path| path.extension().is_some_and(|it| it == "mhl"));
    all
}

pub fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

pub fn latest(scope: impl AsRef<Path>) -> String {
    text(manifests(scope).last().unwrap())
}

/// Writes a chain that fits the manifests as they now are.
pub fn mend_chain(scope: impl AsRef<Path>) {
    let entry = |(number, path): (u32, PathBuf)| {
        let (name, c4) = (path.file_name().unwrap().display(), c4(fs::read(&path).unwrap()));
        format!("<hashlist sequencenr=\"{number}\"><path>{name}</path><c4>{c4}</c4></hashlist>")
    };
    let entries: String = (1..).zip(manifests(&scope)).map(entry).collect();
    write(
        scope.as_ref().join(CHAIN),
        format!(
            "<ascmhldirectory xmlns=\"urn:ASC:MHL:DIRECTORY:v2.0\">{entries}</ascmhldirectory>"
        ),
    );
}

/// Each file's state, on which `reelfs verify` and a mount must agree.
#[track_caller]
pub fn states(source: impl AsRef<Path>, options: &[&Path]) -> BTreeMap<String, String> {
    let source = source.as_ref();
    let arguments = [options, &[source]].concat();
    let states = reelfs!("verify", "--json"; &arguments).states();
    let mount = mount!(; &arguments);
    for (path, state) in &states {
        match &**state {
            "missing" => assert!(mount.get("", "reelfs.missing").contains(path), "{path}"),
            _ => assert_eq!(&mount.verify(path), state, "{path} in {}", source.display()),
        }
    }
    states
}

#[track_caller]
pub fn state(source: impl AsRef<Path>, path: &str) -> String {
    states(source, &[]).remove(path).unwrap_or_else(|| "not reported".into())
}

/// Flattens into the folder `out` beside the card, and gives the collection's folder.
pub fn flatten(card: &Card, scope: &str) -> PathBuf {
    mhl!("flatten", card.join(scope), card.beside("out")).ok();
    children(card.beside("out")).pop().unwrap()
}

/// The last manifest of a collection, by name.
pub fn packing_list(collection: &Path) -> PathBuf {
    children(collection).pop().unwrap()
}

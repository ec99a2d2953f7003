//! Making, changing and comparing files.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use sha2::Digest;
use tempfile::TempDir;

/// A temporary folder that other users can look into.
pub fn scratch() -> TempDir {
    tempfile::Builder::new()
        .prefix("reelfs-")
        .permissions(Permissions::from_mode(0o755))
        .tempdir()
        .unwrap()
}

/// Bytes that follow from `seed` and repeat nowhere.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len + 8);
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    while bytes.len() < len {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

/// Writes a file, making its folders.
pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(&path, bytes).unwrap();
    path.as_ref().into()
}

pub fn open_rw(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// Changes one bit in place. Doing it again undoes it.
pub fn flip(path: impl AsRef<Path>, offset: u64) {
    let (file, mut byte) = (open_rw(path), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

/// Replaces text that must be there.
#[track_caller]
pub fn edit(path: impl AsRef<Path>, from: &str, to: &str) {
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains(from), "no {from:?} in {text}");
    fs::write(path, text.replace(from, to)).unwrap();
}

pub fn read_range(path: impl AsRef<Path>, offset: u64, len: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    File::open(path)?.read_exact_at(&mut bytes, offset).map(|()| bytes)
}

pub fn md5(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(md5::Md5::digest(bytes))
}

/// A writable copy of a file or folder, with its times, at the new path `to`.
pub fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> PathBuf {
    super::run(&mut super::shell(
        r#"mkdir -p "${2%/*}"; cp -a "$1" "$2"; chmod -R u+w "$2""#,
        &[&from.as_ref(), &to.as_ref()],
    ))
    .ok();
    to.as_ref().into()
}

/// The paths in a folder, sorted.
pub fn children(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Their names.
pub fn names(folder: impl AsRef<Path>) -> Vec<String> {
    children(folder).iter().map(|path| path.file_name().unwrap().to_string_lossy().into()).collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Folder,
    /// Its size, and its md5 unless reading it fails.
    File(u64, Option<String>),
    Link(PathBuf),
}

/// Everything below a folder, by relative path.
pub fn snapshot(root: impl AsRef<Path>) -> BTreeMap<String, Found> {
    let (mut all, mut pending) = (BTreeMap::new(), children(&root));
    while let Some(path) = pending.pop() {
        let found = match path.symlink_metadata().unwrap() {
            metadata if metadata.is_symlink() => Found::Link(path.read_link().unwrap()),
            metadata if metadata.is_file() => {
                Found::File(metadata.len(), fs::read(&path).ok().map(md5))
            }
            _ => {
                pending.extend(children(&path));
                Found::Folder
            }
        };
        all.insert(path.strip_prefix(&root).unwrap().to_string_lossy().into(), found);
    }
    all
}

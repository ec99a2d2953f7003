//! Output that takes its final name only when it is whole and on the disk.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, CWD, FlockOperation, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

/// How the name of unfinished output starts.
pub(crate) const PARTIAL: &str = ".reelfs-partial-";

/// The disk is set to work after each such stretch of a file, and not only at its end.
const WRITE_BEHIND: u64 = 32 << 20;

/// What to do when the final name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    Keep,
    Replace,
}

/// An open folder to write in. Nothing done through it follows a symlink.
#[derive(Clone)]
pub(crate) struct Folder {
    handle: Arc<File>,
    path: PathBuf,
}

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let handle = fs::open(path, FOLDER, Mode::empty()).map_err(|error| explain(error, path))?;
        Ok(Self { handle: Arc::new(handle.into()), path: path.into() })
    }

    /// Opens `path`, making it and its parents if need be.
    pub fn create(path: &Path) -> Result<Self> {
        std::fs::create_dir_all(path).map_err(|error| explain(error, path))?;
        Self::open(path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn handle(&self) -> &File {
        &self.handle
    }

    /// Opens a folder inside this one, making it if need be.
    pub fn subfolder(&self, name: &OsStr) -> Result<Self> {
        let path = self.path.join(name);
        match fs::mkdirat(&*self.handle, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(explain(error, &path)),
        }
        match fs::openat(&*self.handle, name, FOLDER | OFlags::NOFOLLOW, Mode::empty()) {
            Ok(handle) => Ok(Self { handle: Arc::new(handle.into()), path }),
            Err(Errno::LOOP | Errno::NOTDIR) => {
                Err(anyhow!("{}: a file or symlink is in the way of a folder", path.display()))
            }
            Err(error) => Err(explain(error, &path)),
        }
    }

    /// Starts a file that is to be called `name`.
    pub fn stage(&self, name: &OsStr) -> Result<Staged> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(0o666);
        // A file without a name leaves nothing behind, even after SIGKILL. Linking it needs /proc.
        let nameless = fs::openat(&*self.handle, ".", flags | OFlags::TMPFILE, mode);
        match nameless.ok().filter(|_| Path::new("/proc/self/fd").exists()) {
            Some(file) => Ok(self.staged(file.into(), name, None)),
            None => self.stage_named(name),
        }
    }

    fn stage_named(&self, name: &OsStr) -> Result<Staged> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::CREATE | OFlags::EXCL;
        let aside = aside_name();
        let file = fs::openat(&*self.handle, &aside, flags, Mode::from_raw_mode(0o666))
            .map_err(|error| explain(error, &self.path.join(name)))?;
        // It tells `sweep` that the file is in use. Not every filesystem can lock.
        let _ = fs::flock(&file, FlockOperation::NonBlockingLockExclusive);
        Ok(self.staged(file.into(), name, Some(Aside { folder: self.clone(), name: aside })))
    }

    /// Takes the first `len` bytes of a scratch file on the same filesystem as a file that is to be
    /// called `name`. It gives `None`, and leaves the file, if that cannot be moved here.
    pub fn adopt(&self, scratch: &Path, len: u64, name: &OsStr) -> Result<Option<Staged>> {
        let aside = Aside { folder: self.clone(), name: aside_name() };
        if fs::renameat(CWD, scratch, &*self.handle, &aside.name).is_err() {
            return Ok(None);
        }
        let file = aside.reopen()?;
        let _ = fs::flock(&file, FlockOperation::NonBlockingLockExclusive);
        file.set_len(len).map_err(|error| explain(error, &self.path.join(name)))?;
        Ok(Some(self.staged(file, name, Some(aside))))
    }

    /// The names in it, spelt as its filesystem keeps them.
    pub fn names(&self) -> Result<HashSet<OsString>> {
        let name = |entry: fs::DirEntry| OsStr::from_bytes(entry.file_name().to_bytes()).into();
        let listed = fs::Dir::read_from(&*self.handle)
            .and_then(|entries| entries.map(|entry| entry.map(name)).collect());
        listed.map_err(|error| explain(error, &self.path))
    }

    /// Whether a name leads to anything, as it may without being listed where case is ignored.
    pub fn has(&self, name: &OsStr) -> bool {
        fs::statat(&*self.handle, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Removes `name` if it is a file that a writer left unfinished, and none is still writing it.
    pub fn sweep(&self, name: &OsStr) {
        let ending = name.as_bytes().strip_prefix(PARTIAL.as_bytes());
        if !ending.is_some_and(|it| it.len() == 32 && it.iter().all(u8::is_ascii_hexdigit)) {
            return;
        }
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let locked = fs::openat(&*self.handle, name, flags, Mode::empty())
            .and_then(|file| fs::flock(&file, FlockOperation::NonBlockingLockShared));
        if locked != Err(Errno::WOULDBLOCK) {
            let _ = fs::unlinkat(&*self.handle, name, AtFlags::empty());
        }
    }

    fn staged(&self, file: File, name: &OsStr, aside: Option<Aside>) -> Staged {
        Staged { folder: self.clone(), name: name.into(), file, aside, written: 0 }
    }

    /// Starts a folder that is to get its name when it is complete.
    pub fn stage_folder(&self) -> Result<StagedFolder> {
        Ok(StagedFolder(self.subfolder(&aside_name())?))
    }

    /// Writes a small file whole.
    pub fn write(&self, name: &OsStr, bytes: &[u8], existing: Existing) -> Result<()> {
        let mut staged = self.stage(name)?;
        io::Write::write_all(&mut staged, bytes)?;
        staged.commit(existing)
    }

    /// Puts the folder's entries on the disk.
    pub fn sync(&self) -> Result<()> {
        match self.handle.sync_all() {
            // Some filesystems cannot sync a folder, and do not need to.
            Err(error) if error.kind() != io::ErrorKind::InvalidInput => {
                Err(explain(error, &self.path))
            }
            _ => Ok(()),
        }
    }
}

fn aside_name() -> OsString {
    format!("{PARTIAL}{}", uuid::Uuid::new_v4().simple()).into()
}

fn explain(error: impl Into<io::Error>, path: &Path) -> anyhow::Error {
    let error = error.into();
    let advice = match error.kind() {
        io::ErrorKind::ReadOnlyFilesystem => "; the volume is read-only, so nothing was written",
        io::ErrorKind::StorageFull => "; make room and run the command again",
        _ => "",
    };
    anyhow!("cannot write {}: {error}{advice}", path.display())
}

/// A folder being filled. Dropping it discards it.
pub(crate) struct StagedFolder(Folder);

impl StagedFolder {
    pub fn folder(&self) -> &Folder {
        &self.0
    }

    /// It takes the place of nothing but an empty folder.
    pub fn commit(self, name: &OsStr) -> Result<()> {
        let path = self.0.path.with_file_name(name);
        std::fs::rename(&self.0.path, &path).map_err(|error| explain(error, &path))
    }
}

impl Drop for StagedFolder {
    fn drop(&mut self) {
        // After a commit there is nothing left under this name.
        let _ = std::fs::remove_dir_all(&self.0.path);
    }
}

/// A file being written. Dropping it discards it.
pub(crate) struct Staged {
    folder: Folder,
    name: OsString,
    file: File,
    aside: Option<Aside>,
    written: u64,
}

/// A finished file under a temporary name. It holds no descriptor of its own, so a writer may
/// keep any number of them. Dropping it discards it.
pub(crate) struct Aside {
    folder: Folder,
    name: OsString,
}

impl Staged {
    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path.join(&self.name)
    }

    fn link(&self, name: &OsStr) -> rustix::io::Result<()> {
        let own = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        fs::linkat(CWD, own, self.folder.handle(), name, AtFlags::SYMLINK_FOLLOW)
    }

    /// Syncs and closes the file, without giving it its final name yet.
    pub fn set_aside(mut self) -> Result<Aside> {
        self.file.sync_all().map_err(|error| explain(error, &self.path()))?;
        if let Some(aside) = self.aside.take() {
            return Ok(aside);
        }
        let name = aside_name();
        self.link(&name).map_err(|error| explain(error, &self.path()))?;
        Ok(Aside { folder: self.folder, name })
    }

    pub fn commit(self, existing: Existing) -> Result<()> {
        let name = self.name.clone();
        self.commit_as(&name, existing)
    }

    pub fn commit_as(self, name: &OsStr, existing: Existing) -> Result<()> {
        if self.aside.is_some() || existing == Existing::Replace {
            return self.set_aside()?.commit(name, existing);
        }
        let path = self.folder.path.join(name);
        self.file.sync_all().map_err(|error| explain(error, &path))?;
        self.link(name).map_err(|error| explain(error, &path))
    }
}

impl io::Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self
            .file
            .write(bytes)
            .map_err(|error| io::Error::other(explain(error, &self.path())))?;
        let before = self.written / WRITE_BEHIND;
        self.written += len as u64;
        if self.written / WRITE_BEHIND > before {
            // It starts the disk on what is new, without waiting, and frees the pages of what is done.
            let from = self.written.saturating_sub(16 * WRITE_BEHIND);
            let _ = fs::fadvise(&self.file, from, None, fs::Advice::DontNeed);
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Aside {
    /// Opens the file again, to amend it.
    pub fn reopen(&self) -> Result<File> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let file = fs::openat(self.folder.handle(), &self.name, flags, Mode::empty());
        Ok(file.with_context(|| self.folder.path.join(&self.name).display().to_string())?.into())
    }

    pub fn commit(self, name: &OsStr, existing: Existing) -> Result<()> {
        debug_assert!(!name.as_bytes().contains(&b'/'));
        let folder = self.folder.handle();
        let rename = |flags| fs::renameat_with(folder, &self.name, folder, name, flags);
        let renamed = match existing {
            Existing::Replace => rename(RenameFlags::empty()),
            Existing::Keep => match rename(RenameFlags::NOREPLACE) {
                // NFS and many FUSE filesystems lack the flag, which leaves looking first.
                Err(Errno::INVAL) => {
                    // Two of our own threads may want names that the filesystem takes for one.
                    static TURN: Mutex<()> = Mutex::new(());
                    let _turn = TURN.lock();
                    match self.folder.has(name) {
                        true => Err(Errno::EXIST),
                        false => rename(RenameFlags::empty()),
                    }
                }
                renamed => renamed,
            },
        };
        renamed.map_err(|error| explain(error, &self.folder.path.join(name)))
    }
}

impl Drop for Aside {
    fn drop(&mut self) {
        // After a commit there is nothing left under this name.
        let _ = fs::unlinkat(self.folder.handle(), &self.name, AtFlags::empty());
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn only_a_committed_file_is_left_and_it_replaces_nothing_unasked() {
        for stage in [Folder::stage, Folder::stage_named] {
            let dir = tempfile::tempdir().unwrap();
            let folder = Folder::open(dir.path()).unwrap();
            let written = |text: &str| {
                let mut staged = stage(&folder, "a".as_ref()).unwrap();
                staged.write_all(text.as_bytes()).unwrap();
                staged
            };
            drop(written("dropped"));
            assert_eq!(dir.path().read_dir().unwrap().count(), 0);
            written("first").commit(Existing::Keep).unwrap();
            written("second").commit(Existing::Keep).unwrap_err();
            assert_eq!(std::fs::read(dir.path().join("a")).unwrap(), b"first");
            written("third").commit(Existing::Replace).unwrap();
            assert_eq!(std::fs::read(dir.path().join("a")).unwrap(), b"third");
            assert_eq!(dir.path().read_dir().unwrap().count(), 1);
        }
    }
}

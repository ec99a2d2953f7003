//! The public API. All that is here is a promise, so there is little.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Instant, SystemTime};
use std::{fmt, io};

use crate::discover;
use crate::storage::Access;
use crate::tree::{Body, Mark, NodeId};
use crate::verify::{Goal, State, Verifier};

/// Why sources could not be opened. The message names the file and the cause.
#[derive(Debug)]
pub struct Error(String);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// The packages in some sources, as one immutable tree of files.
pub struct Tree(Verifier);

/// A file, folder or symlink in a [`Tree`].
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    verifier: &'a Verifier,
    node: NodeId,
}

/// What an [`Entry`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link.
    Symlink,
}

/// Something wrong with a package, other than the state of one of its files.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// What is wrong, and where.
    pub message: String,
    /// Whether it is damage, rather than an irregularity that was understood.
    pub is_error: bool,
}

impl Tree {
    /// Opens files, folders, block devices and remote sources, in any order. It reads indexes, not media.
    ///
    /// # Errors
    ///
    /// If a source cannot be read or is no package. Damage is not an error: see [`Self::problems`].
    pub fn open(sources: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self, Error> {
        let sources: Vec<_> =
            sources.into_iter().map(|source| source.as_ref().to_path_buf()).collect();
        let tree =
            discover::open(&sources, &Default::default(), &Default::default(), &|_, _, _| {});
        Ok(Self(Verifier::new(tree.map_err(|cause| Error(format!("{cause:#}")))?.into(), None)))
    }

    /// The folder at the top.
    pub fn root(&self) -> Entry<'_> {
        Entry { verifier: &self.0, node: self.0.tree().root() }
    }

    /// The entry at a path from the root. Symlinks are not followed.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<Entry<'_>> {
        let tree = self.0.tree();
        let node =
            path.as_ref().components().try_fold(tree.root(), |folder, component| match component {
                Component::Normal(name) => tree.child(folder, name.as_encoded_bytes()),
                Component::ParentDir => tree.parent(folder),
                _ => Some(folder),
            });
        Some(Entry { verifier: &self.0, node: node? })
    }

    /// What is wrong with the packages.
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let all = self.0.problems(self.0.tree().root()).into_iter();
        all.map(|problem| Problem { is_error: problem.severity.is_error(), message: problem.text })
    }
}

impl<'a> Entry<'a> {
    /// Its path from the root; empty for the root itself.
    pub fn path(&self) -> PathBuf {
        let tree = self.verifier.tree();
        OsString::from_vec(tree.path(tree.root(), self.node)).into()
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        match self.verifier.tree().body(self.node) {
            Body::File(_) => Kind::File,
            Body::Folder(_) => Kind::Folder,
            Body::Link(_) => Kind::Symlink,
        }
    }

    /// A file's length in bytes.
    pub fn size(&self) -> u64 {
        self.verifier.tree().content(self.node).map_or(0, |content| content.len())
    }

    /// Its recorded time of last change.
    pub fn modified(&self) -> SystemTime {
        self.verifier.tree().meta(self.node).system_time()
    }

    /// Where a symlink points.
    pub fn link_target(&self) -> Option<PathBuf> {
        let Body::Link(link) = self.verifier.tree().body(self.node) else { return None };
        Some(OsString::from_vec(link.target.to_vec()).into())
    }

    /// Whether a mount shows it. A listed file that is gone is not shown, though a walk meets it.
    pub fn is_shown(&self) -> bool {
        !self.verifier.tree().is(self.node, Mark::Hidden)
    }

    /// Itself and everything below it, each folder before its entries, and those in order of name.
    pub fn walk(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let verifier = self.verifier;
        let all = verifier.tree().walk(self.node).iter();
        let own = all.filter(move |&&node| !verifier.tree().is(node, Mark::Spare));
        own.map(move |&node| Entry { verifier, node })
    }

    /// Reads from a file at `offset`. It fills less than all of `buffer` only at the file's end.
    ///
    /// # Errors
    ///
    /// If any of the bytes are absent or cannot be read. They are never made up.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let content = self
            .verifier
            .tree()
            .content(self.node)
            .ok_or_else(|| io::Error::other("not a file"))?;
        let len = content.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        content.read_at(&mut buffer[..len], offset.min(content.len()), Access::Serve).map(|()| len)
    }

    /// Its state now, without reading any media.
    pub fn state(&self) -> State {
        self.verifier.look_again(self.node, Instant::now());
        self.verifier.state(self.node)
    }

    /// Checks a file, or everything below a folder, where that has not been done; then gives the state.
    pub fn verify(&self) -> State {
        self.verifier.look_again(self.node, Instant::now());
        self.verifier.run(self.node, Goal::Verify);
        self.state()
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tree").finish_non_exhaustive()
    }
}

impl fmt::Debug for Entry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Entry").field(&self.path()).finish()
    }
}

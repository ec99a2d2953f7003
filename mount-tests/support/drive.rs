//! A faulty drive: a small FUSE filesystem that shows a folder, and fails or stalls when told to.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{LIMIT, children, eventually, scratch};

pub struct Drive {
    pub root: PathBuf,
    state: Arc<Mutex<State>>,
    _session: BackgroundSession,
    _dir: TempDir,
}

type Answer = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    bad: Option<(String, Range<u64>)>,
    /// The byte at this offset in this file reads wrongly.
    garbled: Option<(String, u64)>,
    /// The files that are open, by their handles' numbers.
    open: Vec<Arc<File>>,
    /// Reads wait if they go past this offset in a file whose name ends so.
    gate: Option<(String, u64)>,
    is_frozen: bool,
    held: Vec<(String, Answer)>,
    bytes_read: HashMap<String, u64>,
}

impl Drive {
    /// Every read reaches it, so that reads can be counted.
    pub fn new(folder: &Path) -> Self {
        Self::with(folder, FopenFlags::FOPEN_DIRECT_IO)
    }

    /// It has a page cache, as a disk does.
    pub fn cached(folder: &Path) -> Self {
        Self::with(folder, FopenFlags::FOPEN_KEEP_CACHE)
    }

    fn with(folder: &Path, flags: FopenFlags) -> Self {
        let (dir, state) = (scratch(), Arc::<Mutex<State>>::default());
        let paths = [vec![folder.into()], children(folder)].concat();
        let mirror = Mirror { paths, flags, state: state.clone() };
        let session = spawn_mount(mirror, dir.path(), &Config::default()).unwrap();
        let weak: Weak<_> = Arc::downgrade(&state);
        std::thread::spawn(move || {
            std::thread::sleep(LIMIT);
            weak.upgrade().inspect(|state| resume(state))
        });
        Self { root: dir.path().into(), state, _session: session, _dir: dir }
    }

    pub fn fail(&self, name: &str, range: Range<u64>) {
        self.state.lock().bad = Some((name.into(), range));
    }

    pub fn garble(&self, name: &str, offset: u64) {
        self.state.lock().garbled = Some((name.into(), offset));
    }

    pub fn mend(&self) {
        let mut state = self.state.lock();
        (state.bad, state.garbled) = (None, None);
    }

    /// Holds reads that go past `offset` in the files whose names end with `ending`.
    pub fn hold(&self, ending: &str, offset: u64) {
        self.state.lock().gate = Some((ending.into(), offset));
    }

    /// Holds every request, as a drive that has hung does.
    pub fn freeze(&self) {
        self.state.lock().is_frozen = true;
    }

    /// The files that have a request held, sorted.
    pub fn held(&self) -> Vec<String> {
        let mut names: Vec<_> = self.state.lock().held.iter().map(|it| it.0.clone()).collect();
        names.sort();
        names.dedup();
        names
    }

    #[track_caller]
    pub fn wait_until_held(&self, files: usize) {
        eventually("requests are held", || self.held().len() >= files);
    }

    /// Answers what is held now, and goes on holding.
    pub fn step(&self) {
        let held = std::mem::take(&mut self.state.lock().held);
        held.into_iter().for_each(|(_, answer)| answer());
    }

    pub fn resume(&self) {
        resume(&self.state);
    }

    pub fn bytes_read(&self, name: &str) -> u64 {
        self.state.lock().bytes_read.get(name).copied().unwrap_or(0)
    }
}

fn resume(state: &Mutex<State>) {
    let mut state = state.lock();
    (state.gate, state.is_frozen) = (None, false);
    let held = std::mem::take(&mut state.held);
    drop(state);
    held.into_iter().for_each(|(_, answer)| answer());
}

impl Drop for Drive {
    fn drop(&mut self) {
        self.resume();
    }
}

struct Mirror {
    /// By inode number, less one.
    paths: Vec<PathBuf>,
    flags: FopenFlags,
    state: Arc<Mutex<State>>,
}

impl Mirror {
    fn path(&self, inode: INodeNo) -> &Path {
        &self.paths[inode.0 as usize - 1]
    }

    fn name(&self, inode: INodeNo) -> String {
        self.path(inode).file_name().unwrap().to_string_lossy().into()
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        let real = self.path(ino).metadata().unwrap();
        let time = real.modified().unwrap();
        FileAttr {
            ino,
            size: real.len(),
            blocks: real.blocks(),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: SystemTime::UNIX_EPOCH,
            kind: FileType::from_std(real.file_type()).unwrap(),
            perm: 0o755,
            nlink: 1,
            uid: real.uid(),
            gid: real.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    /// `end` is where a read ends.
    fn answer(&self, inode: INodeNo, end: u64, answer: impl FnOnce() + Send + 'static) {
        let (name, mut state) = (self.name(inode), self.state.lock());
        if state.is_frozen
            || state.gate.as_ref().is_some_and(|(it, at)| name.ends_with(it) && end > *at)
        {
            state.held.push((name, Box::new(answer)));
        } else {
            drop(state);
            answer();
        }
    }
}

impl Filesystem for Mirror {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let Some(place) = self.paths[1..].iter().position(|it| it.file_name() == Some(name)) else {
            return reply.error(Errno::ENOENT);
        };
        let attr = self.attr(INodeNo(place as u64 + 2));
        self.answer(attr.ino, 0, move || reply.entry(&Duration::ZERO, &attr, Generation(0)));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = self.attr(inode);
        self.answer(inode, 0, move || reply.attr(&Duration::ZERO, &attr));
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = self.flags | FopenFlags::FOPEN_NOFLUSH;
        let handle = {
            let open = &mut self.state.lock().open;
            open.push(File::open(self.path(inode)).unwrap().into());
            FileHandle(open.len() as u64 - 1)
        };
        self.answer(inode, 0, move || reply.opened(handle, flags));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (name, state) = (self.name(inode), self.state.clone());
        let end = offset + u64::from(size);
        self.answer(inode, end, move || {
            let mut state = state.lock();
            if state
                .bad
                .as_ref()
                .is_some_and(|(it, bad)| *it == name && bad.start < end && offset < bad.end)
            {
                return reply.error(Errno::EIO);
            }
            let mut bytes = vec![0; size as usize];
            let len = state.open[handle.0 as usize].read_at(&mut bytes, offset).unwrap();
            if let Some((_, at)) =
                state.garbled.as_ref().filter(|it| it.0 == name && (offset..end).contains(&it.1))
            {
                bytes[(at - offset) as usize] ^= 1;
            }
            *state.bytes_read.entry(name).or_default() += len as u64;
            reply.data(&bytes[..len]);
        });
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        for place in offset + 1..self.paths.len() as u64 {
            let inode = INodeNo(place + 1);
            if reply.add(inode, place, FileType::RegularFile, self.name(inode)) {
                break;
            }
        }
        reply.ok();
    }
}

//! A mount that has a time limit, and goes away even if its test fails.

use std::ffi::{CString, OsStr};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use tempfile::TempDir;

use super::{LIMIT, REELFS, run, scratch};

/// Mounts, with arguments as for `reelfs!`: the options and sources, without the mount point.
#[macro_export]
macro_rules! mount {
    ($($argument:expr),* $(; $list:expr)? $(,)?) => {
        $crate::support::Mount::new(std::process::Command::new($crate::support::REELFS).arg("mount")$(.arg(&$argument))*$(.args($list))?)
    };
}

pub struct Mount {
    pub root: PathBuf,
    pub pid: Pid,
    /// What `mount` printed before it went to the background.
    pub warnings: String,
    dir: TempDir,
    /// Closing this, or the time running out, kills the daemon, which frees any caller stuck in it.
    watchdog: Option<(mpsc::Sender<()>, std::thread::JoinHandle<()>)>,
}

impl Mount {
    /// `command` is `reelfs mount`, complete but for the mount point.
    #[track_caller]
    pub fn new(command: &mut Command) -> Self {
        let dir = scratch();
        let root = dir.path().join("mnt");
        let warnings =
            run(command.arg(&root).arg("--log-file").arg(dir.path().join("log"))).ok().err;
        let pid = Pid::from_raw(attribute(&root, "user.reelfs.daemon").unwrap().parse().unwrap())
            .unwrap();
        let (daemon, (sender, receiver)) =
            (pidfd_open(pid, PidfdFlags::empty()).unwrap(), mpsc::channel());
        let watchdog = std::thread::spawn(move || {
            let _ = receiver.recv_timeout(LIMIT);
            let _ = pidfd_send_signal(daemon, Signal::KILL);
        });
        Self { root, pid, warnings, dir, watchdog: Some((sender, watchdog)) }
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        std::fs::read(self.path(&path))
            .unwrap_or_else(|cause| panic!("{}: {cause}\n{}", path.as_ref().display(), self.log()))
    }

    /// An attribute that must exist. `name` is without its `user.`.
    #[track_caller]
    pub fn get(&self, path: impl AsRef<Path>, name: &str) -> String {
        let value = attribute(self.path(&path), &format!("user.{name}"));
        value.unwrap_or_else(|cause| {
            panic!("{name} of {}: {cause}\n{}", path.as_ref().display(), self.log())
        })
    }

    #[track_caller]
    pub fn status(&self, path: impl AsRef<Path>) -> String {
        self.get(path, "reelfs.status")
    }

    #[track_caller]
    pub fn verify(&self, path: impl AsRef<Path>) -> String {
        self.get(path, "reelfs.verify")
    }

    #[track_caller]
    pub fn detail(&self, path: impl AsRef<Path>) -> serde_json::Value {
        serde_json::from_str(&self.get(path, "reelfs.detail")).unwrap()
    }

    /// All that checks have read so far.
    pub fn bytes_hashed(&self) -> u64 {
        self.detail("")["bytes_read"].as_u64().unwrap()
    }

    /// A number from one of the daemon's files in /proc, such as `rchar` in `io`.
    pub fn figure(&self, file: &str, name: &str) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid)).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn is_alive(&self) -> bool {
        std::fs::read_link(format!("/proc/{}/exe", self.pid)).is_ok()
    }

    /// Kills the daemon, which leaves the mount stale.
    pub fn kill(&self) {
        rustix::process::kill_process(self.pid, Signal::KILL).unwrap();
        super::eventually("the daemon is dead", || !self.is_alive());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new(REELFS).arg("unmount").arg(&self.root).output();
        if let Some((sender, watchdog)) = self.watchdog.take() {
            drop(sender);
            let _ = watchdog.join();
        }
    }
}

/// Unmounts whatever reelfs mount is at this path when the test ends.
pub struct Unmounter(pub PathBuf);

impl Drop for Unmounter {
    fn drop(&mut self) {
        let _ = Command::new(REELFS).arg("unmount").arg(&self.0).output();
    }
}

/// Asks for the size and then for the value, as `getfattr` does.
pub fn attribute(path: impl AsRef<Path>, name: &str) -> io::Result<String> {
    let (path, name) =
        (CString::new(path.as_ref().as_os_str().as_encoded_bytes())?, CString::new(name)?);
    let get = |value: &mut [u8]| {
        #[allow(unsafe_code)]
        // SAFETY: both strings end in NUL, and the buffer is as long as is said. rustix has no size probe.
        let len = unsafe {
            libc::getxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        };
        usize::try_from(len).map_err(|_| io::Error::last_os_error())
    };
    let mut value = vec![0; get(&mut [])?];
    let len = if value.is_empty() { 0 } else { get(&mut value)? };
    Ok(String::from_utf8(value[..len].to_vec()).unwrap())
}

/// The names of the listed attributes, sorted.
pub fn listed(path: impl AsRef<Path>) -> Vec<String> {
    let mut names = vec![0; 64 << 10];
    let len = rustix::fs::llistxattr(path.as_ref(), &mut names[..]).unwrap();
    let mut names: Vec<_> =
        String::from_utf8_lossy(&names[..len]).split_terminator('\0').map(String::from).collect();
    names.sort();
    names
}

pub fn is_mounted(path: impl AsRef<OsStr>) -> bool {
    let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
    table.lines().any(|line| line.split(' ').nth(4) == path.as_ref().to_str())
}

#[track_caller]
pub fn assert_eio<T>(result: io::Result<T>) {
    assert_eq!(result.err().and_then(|error| error.raw_os_error()), Some(libc::EIO));
}

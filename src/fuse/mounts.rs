//! Live mounts, seen from outside: finding, asking and unmounting them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::attributes::DAEMON;

const TABLE: &str = "/proc/self/mountinfo";
const TYPE: &str = "fuse.reelfs";
/// How long a daemon is given to answer, or to exit.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Mounted {
    /// As `major:minor`.
    pub device: String,
    pub point: PathBuf,
    pub is_ours: bool,
    /// The user who mounted it.
    pub owner: u32,
}

/// The mounts in this namespace, oldest first.
pub(super) fn all() -> std::io::Result<Vec<Mounted>> {
    let parse = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let kind = *fields.get(fields.iter().position(|field| *field == b"-")? + 1)?;
        let device = String::from_utf8_lossy(fields.get(2)?).into_owned();
        let options = String::from_utf8_lossy(fields.last()?);
        let owner = options
            .split(',')
            .find_map(|it| it.strip_prefix("user_id=")?.parse().ok())
            .unwrap_or(0);
        Some(Mounted {
            device,
            point: unescape(fields.get(4)?),
            is_ours: kind == TYPE.as_bytes(),
            owner,
        })
    };
    Ok(std::fs::read(TABLE)?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Tells when the mount table has changed, without reading it.
pub(super) struct Watch(Option<std::fs::File>, bool);

impl Watch {
    pub fn new() -> Self {
        Self(std::fs::File::open(TABLE).ok(), true)
    }

    /// True the first time, since a change may have come before the watch began.
    pub fn has_changed(&mut self) -> bool {
        let Some(table) = &self.0 else { return false };
        let signalled =
            poll(&mut [PollFd::new(table, PollFlags::PRI)], Some(&Timespec::default())) == Ok(1);
        std::mem::take(&mut self.1) || signalled
    }
}

/// The kernel writes spaces and the like as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

/// The real path of a mount point, found without looking into it: its daemon may be dead.
pub(super) fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?.components().collect::<PathBuf>();
    for _ in 0..40 {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { break };
        let parent = parent.canonicalize()?;
        match std::fs::read_link(parent.join(name)) {
            Ok(target) => path = parent.join(target).components().collect(),
            Err(_) => return Ok(parent.join(name)),
        }
    }
    path.canonicalize()
}

/// The reelfs mount that is uppermost at this real path.
pub(super) fn find(point: &Path) -> Option<Mounted> {
    all()
        .ok()?
        .into_iter()
        .rfind(|mounted| mounted.point == point)
        .filter(|mounted| mounted.is_ours)
}

fn attribute(point: &Path, name: &str) -> Result<String> {
    let mut value = vec![0; 64 << 10];
    let len =
        rustix::fs::getxattr(point, format!("user.{name}"), &mut value[..]).map_err(|error| {
            match error {
                Errno::NOTCONN => {
                    anyhow!("its daemon is gone; clear the mount with `reelfs unmount`")
                }
                error => std::io::Error::from(error).into(),
            }
        });
    Ok(String::from_utf8_lossy(&value[..len.with_context(|| point.display().to_string())?])
        .into_owned())
}

/// An attribute of the root of the live mount at `path`; `None` if there is no such mount.
pub(crate) fn live_attribute(path: &Path, name: &str) -> Option<Result<String>> {
    Some(attribute(&find(&resolve(path).ok()?)?.point, name))
}

/// Unmounts, even if the daemon is dead or files are open. Tells whether any were.
pub(crate) fn unmount(path: &Path) -> Result<bool> {
    let point = resolve(path).with_context(|| path.display().to_string())?;
    ensure!(find(&point).is_some(), "{}: it is not a reelfs mount point", path.display());
    let (sender, receiver) = std::sync::mpsc::channel();
    let asked = point.clone();
    std::thread::spawn(move || sender.send(attribute(&asked, DAEMON)));
    let daemon = receiver.recv_timeout(PATIENCE).ok().and_then(Result::ok);

    let was_busy = detach(&point, false).is_err();
    if was_busy {
        detach(&point, true).with_context(|| format!("cannot unmount {}", path.display()))?;
    }
    // Once the daemon is gone, its sources are free and any mount point that it made is removed.
    let deadline = Instant::now() + if was_busy { PATIENCE / 4 } else { PATIENCE };
    // A process that has ended has no memory. Little else can be read of one that holds keys.
    let is_alive = |pid: &String| {
        std::fs::read(format!("/proc/{pid}/statm")).is_ok_and(|it| !it.starts_with(b"0 "))
    };
    while daemon.as_ref().is_some_and(is_alive) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(was_busy && daemon.as_ref().is_some_and(is_alive))
}

fn detach(point: &Path, lazily: bool) -> Result<()> {
    match rustix::mount::unmount(
        point,
        if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::PERM) => {
            let output = Command::new("fusermount3")
                .arg(if lazily { "-uz" } else { "-u" })
                .arg("--")
                .arg(point)
                .output();
            let output = output.context("cannot run fusermount3; install the fuse3 package")?;
            if !output.status.success() {
                bail!("{}", String::from_utf8_lossy(&output.stderr).trim());
            }
            Ok(())
        }
        result => Ok(result.map_err(std::io::Error::from)?),
    }
}

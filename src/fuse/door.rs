//! How `reelfs attach` reaches a mount's daemon.
//!
//! The kernel refuses `setxattr` on a read-only mount, so it is a socket, in the abstract namespace. Its
//! name has the mount's device number, and a random ending so that nobody can take it first. Each side
//! asks the kernel who the other is. The request is paths, each ended by NUL; the answer is JSON.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::mounts;

const LONGEST_MESSAGE: u64 = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
const NOT_YOURS: &str = "only the user who mounted it, or root, may attach";

fn prefix(device: &str) -> String {
    format!("reelfs/{device}/")
}

/// Whether the other end of `stream` is root or `owner`.
fn is_trusted(stream: &UnixStream, owner: u32) -> bool {
    rustix::net::sockopt::socket_peercred(stream)
        .is_ok_and(|it| it.uid.is_root() || it.uid.as_raw() == owner)
}

fn receive(stream: &UnixStream) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(LONGEST_MESSAGE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LONGEST_MESSAGE, "the sources' names pass the limit of 16 MiB");
    Ok(bytes)
}

pub(super) fn listen(device: &str) -> std::io::Result<UnixListener> {
    let name = format!("{}{}", prefix(device), uuid::Uuid::new_v4().simple());
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Answers one caller after another, for good.
pub(super) fn serve(listener: &UnixListener, attach: impl Fn(&[PathBuf]) -> Result<Vec<String>>) {
    let owner = rustix::process::getuid().as_raw();
    for mut stream in listener.incoming().flatten() {
        let answer = || {
            ensure!(is_trusted(&stream, owner), NOT_YOURS);
            stream.set_read_timeout(Some(PATIENCE))?;
            let request = receive(&stream)?;
            let paths = request
                .strip_suffix(b"\0")
                .context("the request was cut short")?
                .split(|&byte| byte == 0);
            let paths: Vec<_> = paths.map(|path| OsStr::from_bytes(path).into()).collect();
            let attached =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| attach(&paths)));
            attached.ok().context("it met a bug in reelfs; the log has the details")?
        };
        let answer = answer().map_or_else(
            |cause| json!({"error": format!("{cause:#}")}),
            |lines| json!({"lines": lines}),
        );
        // A caller that has gone needs no answer.
        let _ = stream
            .set_write_timeout(Some(PATIENCE))
            .and_then(|()| stream.write_all(answer.to_string().as_bytes()));
    }
}

/// Gives the mount at `path` more sources, whose paths must be absolute. Gives what to tell the user.
pub(crate) fn attach(path: &Path, sources: &[PathBuf]) -> Result<Vec<String>> {
    let mounted =
        mounts::find(&mounts::resolve(path)?).context("it is not a reelfs mount point")?;
    let own = rustix::process::geteuid();
    ensure!(own.is_root() || own.as_raw() == mounted.owner, NOT_YOURS);
    let table = std::fs::read("/proc/net/unix").context("/proc/net/unix")?;
    let (table, prefix) = (String::from_utf8_lossy(&table), prefix(&mounted.device));
    let names = table.lines().filter_map(|line| line.rsplit(' ').next()?.strip_prefix('@'));
    let connect = |name| UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok();
    let found = names
        .filter(|name| name.starts_with(&prefix))
        .filter_map(connect)
        .find(|it| is_trusted(it, mounted.owner));
    let mut stream = found
        .context("its daemon is gone, or is of an older reelfs; unmount it, and mount it again")?;
    sources.iter().try_for_each(|source| {
        stream.write_all(&[source.as_os_str().as_bytes(), b"\0"].concat())
    })?;
    stream.shutdown(Shutdown::Write)?;
    let answer: Value = serde_json::from_slice(&receive(&stream)?)
        .ok()
        .context("its daemon ended before it answered")?;
    if let Some(error) = answer["error"].as_str() {
        bail!("{error}");
    }
    Ok(answer["lines"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|it| Some(it.as_str()?.into()))
        .collect())
}

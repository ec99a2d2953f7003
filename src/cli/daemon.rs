//! Going to the background. This is the one place with unsafe code.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, WaitOptions, setsid, waitpid};

pub(super) enum Role {
    /// The command that the user ran, with the status to exit with.
    Parent(u8),
    Child(Detacher),
}

pub(super) struct Detacher(PipeWriter);

/// Forks. The child keeps the terminal, so that its errors show and Ctrl-C stops it, until it
/// detaches. The parent waits for that, or for the child's exit.
///
/// It must be called before any thread is started.
pub(super) fn fork() -> Result<Role> {
    let (mut reader, writer) = std::io::pipe()?;
    #[allow(unsafe_code)]
    // SAFETY: the process has one thread, so the child inherits no lock that another thread holds.
    let forked = unsafe { libc::fork() };
    if forked < 0 {
        return Err(std::io::Error::last_os_error()).context("cannot go to the background");
    }
    let Some(child) = Pid::from_raw(forked) else { return Ok(Role::Child(Detacher(writer))) };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Role::Parent(0));
    }
    match waitpid(Some(child), WaitOptions::empty())?.and_then(|(_, status)| status.exit_status()) {
        Some(status) => Ok(Role::Parent(status as u8)),
        None => bail!("the daemon was killed before the mount was live"),
    }
}

impl Detacher {
    /// Leaves the terminal and the working folder, and lets the parent exit.
    pub fn detach(mut self) -> Result<()> {
        setsid()?;
        std::env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null").context("/dev/null")?;
        super::logging::detach();
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        Ok(self.0.write_all(&[0])?)
    }
}

//! Warnings and the daemon's log: to standard error, a file, or syslog. `RUST_LOG` filters them.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;
use std::time::Duration;

use log::{Level, Log, Metadata, Record};
use parking_lot::{Mutex, MutexGuard};

use super::output::plain;
use crate::storage::without_secrets;

const SYSLOG: &str = "/dev/log";

struct Logger {
    /// It only decides what is logged, since it knows neither syslog nor a change of sink.
    filter: env_logger::Logger,
    /// The user set `RUST_LOG`, and so wants more than warnings on the terminal too.
    is_tuned: bool,
    sinks: Mutex<Sinks>,
}

#[derive(Default)]
struct Sinks {
    file: Option<File>,
    is_daemon: bool,
}

static LOGGER: OnceLock<Logger> = OnceLock::new();

pub(super) fn start() {
    let wanted = std::env::var("RUST_LOG").ok().filter(|wanted| !wanted.is_empty());
    // fuser warns of each request that it answers with "not implemented", which is in order.
    let filter = env_logger::Builder::new()
        .parse_filters(wanted.as_deref().unwrap_or("reelfs=info,fuser=error"))
        .build();
    let logger = LOGGER.get_or_init(|| Logger {
        filter,
        is_tuned: wanted.is_some(),
        sinks: Mutex::default(),
    });
    log::set_max_level(logger.filter.filter().max(log::LevelFilter::Error));
    let _ = log::set_logger(logger);
    // A daemon has no standard error.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_logged = |sinks: MutexGuard<'_, Sinks>| sinks.is_daemon || sinks.file.is_some();
        if logger.sinks.try_lock_for(Duration::from_secs(1)).is_some_and(is_logged) {
            log::error!("{panic}");
        }
        usual(panic);
    }));
}

pub(super) fn also_to(file: File) {
    LOGGER.get().into_iter().for_each(|logger| logger.sinks.lock().file = file.try_clone().ok());
}

/// From now on there is no terminal. Without a file, the log goes to syslog.
pub(super) fn detach() {
    LOGGER.get().into_iter().for_each(|logger| logger.sinks.lock().is_daemon = true);
}

/// fuser calls it an error when the kernel no longer waits for a reply, as after an unmount.
fn is_unwanted_reply(record: &Record<'_>) -> bool {
    let no_such_request = std::io::Error::from_raw_os_error(libc::ENOENT);
    record.target() == "fuser::reply"
        && record.args().to_string() == format!("Failed to send FUSE reply: {no_such_request}")
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // No filter may hide why a command failed.
        metadata.level() == Level::Error && metadata.target().starts_with("reelfs")
            // What the HTTP libraries log may hold the secrets of a request.
            || self.filter.enabled(metadata) && ["reelfs", "fuser"].iter().any(|it| metadata.target().starts_with(it))
    }

    // A log that cannot be written has nowhere to say so, hence the ignored results.
    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) || is_unwanted_reply(record) {
            return;
        }
        let (label, severity) = match record.level() {
            Level::Error => ("error", 3),
            Level::Warn => ("warning", 4),
            Level::Info => ("info", 6),
            Level::Debug | Level::Trace => ("debug", 7),
        };
        let (text, mut sinks) =
            (plain(&without_secrets(&record.args().to_string())), self.sinks.lock());
        if let Some(file) = &mut sinks.file {
            let _ = file
                .write_all(format!("{:.3} {label}: {text}\n", jiff::Timestamp::now()).as_bytes());
        } else if sinks.is_daemon {
            const DAEMON: u8 = 3 << 3;
            let message = format!("<{}>reelfs[{}]: {text}", DAEMON | severity, std::process::id());
            let _ = UnixDatagram::unbound().and_then(|socket| {
                socket
                    .set_nonblocking(true)
                    .and_then(|()| socket.send_to(message.as_bytes(), SYSLOG))
            });
        }
        if !sinks.is_daemon && (self.is_tuned || record.level() <= Level::Warn) {
            let _ = super::progress::suspended(|| {
                std::io::stderr().write_all(format!("reelfs: {label}: {text}\n").as_bytes())
            });
        }
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reply_that_nobody_waits_for_is_hidden() {
        let is_hidden = |code| {
            let cause = std::io::Error::from_raw_os_error(code);
            let text = format_args!("Failed to send FUSE reply: {cause}");
            is_unwanted_reply(&Record::builder().target("fuser::reply").args(text).build())
        };
        assert!(is_hidden(libc::ENOENT) && !is_hidden(libc::EINVAL));
    }
}

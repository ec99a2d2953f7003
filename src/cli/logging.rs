//! Warnings and the daemon's log: to standard error, a file, or syslog. `RUST_LOG` filters them.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;
use std::time::Duration;

use log::{Level, Log, Metadata, Record};
use parking_lot::{Mutex, MutexGuard};

use super::output::plain;

const SYSLOG: &str = "/dev/log";

struct Logger {
    filter: env_filter::Filter,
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
    // fuser warns of each request that it answers with "not implemented", and calls it an error when
    // an unmount leaves a reply with nobody to take it. Both are in order.
    let filter = env_filter::Builder::new()
        .parse(wanted.as_deref().unwrap_or("reelfs=info,fuser=error,fuser::reply=off"))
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

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // No filter may hide why a command failed.
        metadata.level() == Level::Error && metadata.target().starts_with("reelfs")
            || self.filter.enabled(metadata)
    }

    // A log that cannot be written has nowhere to say so, hence the ignored results.
    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (label, severity) = match record.level() {
            Level::Error => ("error", 3),
            Level::Warn => ("warning", 4),
            Level::Info => ("info", 6),
            Level::Debug | Level::Trace => ("debug", 7),
        };
        let (text, mut sinks) = (plain(&record.args().to_string()), self.sinks.lock());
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

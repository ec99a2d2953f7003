//! A progress bar on standard error, drawn only on a terminal.

use indicatif::{ProgressBar, ProgressStyle, WeakProgressBar};
use parking_lot::Mutex;

use super::output::plain;
use crate::ops::Progress;

/// The bar now on the screen, which other output must step around.
static CURRENT: Mutex<Option<WeakProgressBar>> = Mutex::new(None);

pub(super) struct Bar(ProgressBar);

impl Bar {
    pub fn new(verb: &str) -> Self {
        let style = ProgressStyle::with_template(
            "{msg} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        );
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
        let bar = ProgressBar::new(0).with_style(style).with_message(plain(verb));
        *CURRENT.lock() = Some(bar.downgrade());
        Self(bar)
    }

    pub fn set_position(&self, bytes: u64) {
        self.0.set_position(bytes);
    }
}

impl Progress for Bar {
    fn expect(&self, bytes: u64) {
        self.0.inc_length(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// Writes something with the bar out of the way.
pub(super) fn suspended<T>(write: impl FnOnce() -> T) -> T {
    let bar = CURRENT.lock().as_ref().and_then(WeakProgressBar::upgrade);
    match bar {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

/// Follows the scans of AXF sources. One that takes long says so even where there is no terminal.
pub(super) fn scan_progress() -> impl Fn(&str, u64, u64) + Sync {
    const PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);
    let state = Mutex::new((std::time::Instant::now(), None::<Bar>));
    move |place, position, len| {
        let (started, bar) = &mut *state.lock();
        if position >= len {
            (*started, *bar) = (std::time::Instant::now(), None);
        } else if let Some(bar) = bar {
            bar.set_position(position);
        } else if started.elapsed() > PATIENCE {
            log::warn!("{place}: reading all its AXF structures, which may take a while");
            bar.insert(Bar::new("scanning")).expect(len);
        }
    }
}

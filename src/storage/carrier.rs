//! The media of a spanned package, which may come and go.
//!
//! A `Carrier` is one volume, or one file or image with fragments in it. Each file on it is wrapped in a
//! `Held`, which copies what parsers read of it into a `Notebook`. So when the next medium comes, the
//! package can be opened again from all its parts, though only one of them is there.

mod held;
mod notebook;

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::{Access, Content};
pub(crate) use held::Held;
pub(crate) use notebook::Notebook;

/// Each is a seek whenever the medium may have changed.
const MOST_WITNESSES: usize = 4;

#[derive(Default)]
pub(crate) struct Carrier {
    /// What to ask for, such as `volume 2`.
    name: Mutex<String>,
    /// It is known only from an earlier run, and will not come back.
    is_recalled: bool,
    /// A few bytes that tell it from the other parts, with their hash. Files may have the same names and
    /// sizes on every volume.
    witnesses: Mutex<Vec<(Content, u64)>>,
    /// The versions of the witnesses when they were last read, and whether they held.
    last_look: Mutex<Option<(Vec<u64>, bool)>>,
    was_away: AtomicBool,
    /// A parser wanted bytes of it that were not remembered.
    pub was_missed: AtomicBool,
}

impl std::fmt::Debug for Carrier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name())
    }
}

impl Carrier {
    pub fn recalled() -> Self {
        Self { is_recalled: true, ..Self::default() }
    }

    pub fn is_recalled(&self) -> bool {
        self.is_recalled
    }

    pub fn name(&self) -> String {
        Some(self.name.lock().clone()).filter(|it| !it.is_empty()).unwrap_or("another part".into())
    }

    pub fn set_name(&self, name: &str) {
        *self.name.lock() = name.into();
    }

    fn add_witness(&self, witness: Content) {
        let place = |it: &Content| it.spans().first().map(|span| (span.store_id(), span.offset));
        let mut all = self.witnesses.lock();
        if all.len() < MOST_WITNESSES
            && all.iter().all(|(known, _)| place(known) != place(&witness))
            && let Ok(bytes) = witness.bytes(0, witness.len() as usize)
        {
            all.push((witness, xxh3_64(&bytes)));
        }
    }

    /// Whether it is where it was found. It looks, and so can block.
    pub fn is_present(&self) -> bool {
        let witnesses = self.witnesses.lock().clone();
        let versions: Option<Vec<_>> =
            witnesses.iter().map(|it| Some(it.0.stamp().ok()?.version)).collect();
        let is_present = versions.filter(|_| !self.is_recalled).is_some_and(|versions| {
            let known = self.last_look.lock().as_ref().filter(|it| it.0 == versions).map(|it| it.1);
            // One that cannot be read is damage, which says nothing of whose bytes these are.
            let holds = |(witness, hash): &(Content, u64)| {
                let mut bytes = vec![0; witness.len() as usize];
                match witness.read_at(&mut bytes, 0, Access::Check) {
                    Ok(()) => xxh3_64(&bytes) == *hash,
                    Err(error) => error.kind() != std::io::ErrorKind::NotFound,
                }
            };
            let hold = known.unwrap_or_else(|| witnesses.iter().all(holds));
            *self.last_look.lock() = Some((versions, hold));
            hold
        });
        self.was_away.store(!is_present, Ordering::Relaxed);
        is_present
    }
}

//! Bytes of an open file that were read before anyone asked for them.
//!
//! They are of the descriptor's version of the file, and go with it. Each is given out at most once, so
//! a second check of the same bytes asks the file again.

use parking_lot::Mutex;

#[derive(Default)]
pub(in crate::storage) struct InHand(Mutex<Option<Window>>);

struct Window {
    bytes: Vec<u8>,
    offset: u64,
    /// How many of them have been given out or passed over.
    spent: usize,
}

impl InHand {
    pub fn put(&self, bytes: Vec<u8>, offset: u64, spent: usize) {
        *self.0.lock() = Some(Window { bytes, offset, spent });
    }

    pub fn clear(&self) {
        *self.0.lock() = None;
    }

    /// Fills as much of the start of `buffer` as it can, and gives how much.
    pub fn take(&self, buffer: &mut [u8], offset: u64) -> usize {
        let mut held = self.0.lock();
        let Some(window) = &mut *held else { return 0 };
        let fresh = window.offset + window.spent as u64..window.offset + window.bytes.len() as u64;
        if !fresh.contains(&offset) {
            // A reader just behind is a second one on the same stretch.
            held.take_if(|it| offset >= fresh.end || offset < it.offset);
            return 0;
        }
        let known = &window.bytes[(offset - window.offset) as usize..];
        let len = known.len().min(buffer.len());
        buffer[..len].copy_from_slice(&known[..len]);
        window.spent = (offset - window.offset) as usize + len;
        held.take_if(|it| it.spent == it.bytes.len());
        len
    }
}

//! Which stored pictures a decoder needs in order to show a range of long-GOP MPEG-2.

use std::ops::Range;

use anyhow::{Context, Result};

use super::frames::Frames;
use super::index::Order;

/// A cut of coded pictures.
pub(super) struct Selection {
    /// Places in stored order.
    pub stored: Vec<usize>,
    /// How many of them a decoder shows before the first one that is wanted.
    pub lead_in: usize,
}

/// `shown` is in display order, not empty, and within the track.
pub(super) fn select(order: &[Order], shown: Range<usize>) -> Result<Selection> {
    let stored_at = |display: usize| {
        display
            .checked_add_signed(order.get(display)?.temporal.into())
            .filter(|&at| at < order.len())
    };
    let wanted = shown
        .clone()
        .map(stored_at)
        .collect::<Option<Vec<_>>>()
        .context("its index reorders a picture out of the track")?;
    let first =
        wanted.iter().map(|&at| at.saturating_add_signed(order[at].key.into())).min().unwrap_or(0);
    let last = wanted.iter().copied().max().unwrap_or(0);
    // Reordering never reaches further than a signed byte can say.
    let earlier = || {
        (first.saturating_sub(128)..shown.start)
            .filter_map(|display| Some((display, stored_at(display)?)))
    };
    // The leading B pictures of an open group refer to the group before, which is left out.
    let key_shown_at =
        earlier().find(|&(_, at)| at == first).map_or(shown.start, |(display, _)| display);
    let broken: Vec<_> = earlier()
        .filter(|&(display, at)| {
            !order[first].is_random_access && display < key_shown_at && at > first
        })
        .map(|(_, at)| at)
        .collect();
    Ok(Selection {
        stored: (first..=last).filter(|at| !broken.contains(at)).collect(),
        lead_in: earlier()
            .filter(|(_, at)| (first..=last).contains(at) && !broken.contains(at))
            .count(),
    })
}

/// What an index would say, from the pictures' own headers (ISO 13818-2 §6.2.2.6 and §6.2.3).
pub(super) fn read_order(frames: &Frames) -> Result<Vec<Order>> {
    let mut order = vec![Order { temporal: 0, key: 0, is_random_access: false }; frames.len()];
    let (mut group_start, mut key, mut previous_key, mut key_reference) = (0, 0, 0, 0);
    for at in 0..frames.len() {
        let head = frames.frame(at).bytes(0, 4096)?;
        let after = |code: u8| {
            memchr::memmem::find(&head, &[0, 0, 1, code])
                .and_then(|found| head.get(found + 4..found + 8))
        };
        let picture = after(0x00).with_context(|| format!("frame {at} has no picture header"))?;
        let (reference, kind) =
            (usize::from(picture[0]) << 2 | usize::from(picture[1] >> 6), picture[1] >> 3 & 7);
        if let Some(group) = after(0xb8) {
            (group_start, previous_key, key, key_reference) = (at, key, at, reference);
            order[at].is_random_access = group[3] & 0x40 != 0;
        }
        let looks_back = kind == 3 && reference < key_reference && !order[key].is_random_access;
        order[at].key =
            -((at - if looks_back { previous_key } else { key }).min(i16::MAX as usize) as i16);
        if let Some(shown) = order.get_mut(group_start + reference) {
            shown.temporal = i8::try_from(at as i64 - (group_start + reference) as i64)
                .context("its pictures are out of order")?;
        }
    }
    Ok(order)
}

//! The sound of D-10 (ST 331): a short header, and then eight AES3 words of 32 bits for each sample.

use std::sync::Arc;

use super::elements::Frames;
use super::wav::Pcm;
use crate::storage::{Content, Transform, transformed};

const HEADER: usize = 4;
pub(super) const CHANNELS: u16 = 8;
const SAMPLE: usize = 4 * CHANNELS as usize;

/// The number of samples that an element's header gives, if the element has room for them.
fn count(header: &[u8], len: u64) -> Option<u64> {
    let stated = u16::from_le_bytes([*header.get(1)?, *header.get(2)?]).into();
    let room = len.checked_sub(HEADER as u64)? / SAMPLE as u64;
    // At 29.97 frames a second, some writers give every element room for the longest.
    match stated {
        0 => Some(room),
        _ => (stated <= room && room - stated <= 2).then_some(stated),
    }
}

/// The elements as plain PCM.
pub(super) fn unpacked(elements: &Frames, pcm: Pcm) -> Frames {
    let (mut first_lost, mut damage) = (elements.first_lost, elements.damage.clone());
    let block = |(nth, element): (usize, &Content)| {
        let header = element.bytes(0, HEADER);
        let count = header.as_ref().ok().and_then(|header| count(header, element.len()));
        if count.is_none() {
            first_lost = Some(first_lost.map_or(nth, |first| first.min(nth)));
        }
        if count.is_none() && !element.has_gaps() {
            damage.get_or_insert_with(|| format!("the sound of frame {nth} is damaged"));
        }
        (element.clone(), count.unwrap_or(element.len() / SAMPLE as u64) * pcm.block())
    };
    let blocks = elements.all.iter().enumerate().map(block).collect();
    Frames { all: transformed(blocks, Arc::new(Unpacking(pcm))), first_lost, damage }
}

struct Unpacking(Pcm);

impl Transform for Unpacking {
    fn name(&self) -> &'static str {
        "unpacked"
    }

    fn apply(&self, nth: usize, source: &[u8], len: usize) -> Result<Vec<u8>, String> {
        let count = count(source, source.len() as u64);
        let count = count.ok_or_else(|| format!("the sound of frame {nth} is damaged"))?;
        let (mut samples, width) = (Vec::with_capacity(len), usize::from(self.0.bits() / 8));
        for words in source[HEADER..].chunks_exact(SAMPLE).take(count as usize) {
            for &word in &words.as_chunks().0[..self.0.channels.into()] {
                // Bits 4 to 27 are the sample, and a shorter one has the highest of them.
                let sample = (u32::from_le_bytes(word) << 4 & !0xff).to_le_bytes();
                samples.extend_from_slice(&sample[4 - width..]);
            }
        }
        Ok(samples)
    }
}

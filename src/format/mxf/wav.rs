//! A WAV header for PCM samples, or an RF64 one (EBU Tech 3306) when 32 bits cannot count them.

use super::Rate;
use crate::storage::Content;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pcm {
    pub rate: Rate,
    pub channels: u16,
    /// The bytes of one sample of all channels.
    block: u16,
}

impl Pcm {
    pub fn new(rate: Rate, channels: u64, block: u64) -> Option<Self> {
        let (channels, block) = (u16::try_from(channels).ok()?, u16::try_from(block).ok()?);
        let is_whole =
            channels > 0 && block.is_multiple_of(channels) && (1..=4).contains(&(block / channels));
        let rate = if rate.time(rate.rounded()) == Rate::new(1, 1)?.time(1) {
            Rate::new(rate.rounded(), 1)?
        } else {
            rate
        };
        is_whole.then_some(Self { rate, channels, block })
    }

    pub fn block(self) -> u64 {
        self.block.into()
    }

    pub fn bits(self) -> u16 {
        self.block / self.channels * 8
    }

    pub fn silence(self, samples: u64) -> Content {
        // Eight-bit samples alone are unsigned.
        Content::repeat(
            if self.bits() == 8 { 0x80 } else { 0 },
            samples.saturating_mul(self.block()),
        )
    }

    /// Plain PCM is used for any number of channels, as in Broadcast WAV: the extensible form would
    /// state a speaker layout, which the track does not.
    pub fn wav(self, samples: Content) -> Content {
        let (len, rate) = (samples.len(), self.rate.rounded() as u32);
        let format = [
            &b"fmt "[..],
            &16_u32.to_le_bytes(),
            &1_u16.to_le_bytes(),
            &self.channels.to_le_bytes(),
            &rate.to_le_bytes(),
            &rate.saturating_mul(self.block.into()).to_le_bytes(),
            &self.block.to_le_bytes(),
            &self.bits().to_le_bytes(),
        ]
        .concat();
        let riff_len = 36 + len + len % 2;
        let header = match u32::try_from(riff_len).ok().filter(|&riff_len| riff_len < u32::MAX) {
            Some(riff_len) => [
                b"RIFF",
                &riff_len.to_le_bytes(),
                b"WAVE",
                &format[..],
                b"data",
                &(len as u32).to_le_bytes(),
            ]
            .concat(),
            None => {
                let sizes = [riff_len + 36, len, len / self.block()].map(u64::to_le_bytes).concat();
                [
                    &b"RF64\xff\xff\xff\xffWAVEds64\x1c\0\0\0"[..],
                    &sizes,
                    &[0; 4],
                    &format,
                    b"data\xff\xff\xff\xff",
                ]
                .concat()
            }
        };
        [Content::memory(header), samples, Content::repeat(0, len % 2)].into_iter().collect()
    }
}

//! A WAV header for PCM samples, or an RF64 one (EBU Tech 3306) when 32 bits cannot count them.

use super::layout::Layout;
use super::{Rate, Timecode};
use crate::storage::Content;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pcm {
    pub rate: Rate,
    pub channels: u16,
    /// The bytes of one sample of all channels.
    block: u16,
}

pub(super) struct Sound {
    pub pcm: Pcm,
    pub layout: Option<Layout>,
    pub samples: Content,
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
}

/// The extensible form is used only where the track says which speakers it is for.
fn format_chunk(pcm: Pcm, mask: u32) -> Vec<u8> {
    const PLAIN: u16 = 1;
    const EXTENSIBLE: u16 = 0xfffe;
    const PCM_GUID: &[u8; 16] = b"\x01\0\0\0\0\0\x10\0\x80\0\0\xaa\0\x38\x9b\x71";
    let rate = pcm.rate.rounded() as u32;
    let extension =
        [&22_u16.to_le_bytes()[..], &pcm.bits().to_le_bytes(), &mask.to_le_bytes(), PCM_GUID]
            .concat();
    let fields = [
        &(if mask == 0 { PLAIN } else { EXTENSIBLE }).to_le_bytes()[..],
        &pcm.channels.to_le_bytes(),
        &rate.to_le_bytes(),
        &rate.saturating_mul(pcm.block.into()).to_le_bytes(),
        &pcm.block.to_le_bytes(),
        &pcm.bits().to_le_bytes(),
        if mask == 0 { &[] } else { &extension },
    ];
    chunk(b"fmt ", &fields.concat())
}

/// Broadcast WAV's chunk (EBU Tech 3285), with nothing but the first sample's number since midnight.
fn broadcast_chunk(first_sample: u64) -> Vec<u8> {
    let version = 1_u16.to_le_bytes();
    chunk(b"bext", &[&[0; 338][..], &first_sample.to_le_bytes(), &version, &[0; 254]].concat())
}

fn chunk(kind: &[u8; 4], fields: &[u8]) -> Vec<u8> {
    [kind, &(fields.len() as u32).to_le_bytes(), fields].concat()
}

pub(super) fn file(Sound { pcm, layout, samples }: &Sound, start: Option<Timecode>) -> Content {
    let mut chunks = format_chunk(*pcm, layout.as_ref().map_or(0, |it| it.wav_mask()));
    if let Some(start) = start.filter(|it| it.start > 0) {
        chunks.extend(broadcast_chunk(pcm.rate.units(start.rate().time(start.start))));
    }
    let len = samples.len();
    let riff_len = 12 + chunks.len() as u64 + len + len % 2;
    let header = match u32::try_from(riff_len).ok().filter(|&riff_len| riff_len < u32::MAX) {
        Some(riff_len) => [
            b"RIFF",
            &riff_len.to_le_bytes(),
            b"WAVE",
            &chunks[..],
            b"data",
            &(len as u32).to_le_bytes(),
        ]
        .concat(),
        None => {
            let sizes = [riff_len + 36, len, len / pcm.block()].map(u64::to_le_bytes).concat();
            let sizes = chunk(b"ds64", &[&sizes[..], &[0; 4]].concat());
            [&b"RF64\xff\xff\xff\xffWAVE"[..], &sizes, &chunks, b"data\xff\xff\xff\xff"].concat()
        }
    };
    [Content::memory(header), samples.clone(), Content::repeat(0, len % 2)].into_iter().collect()
}

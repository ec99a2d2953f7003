//! Which loudspeaker each channel of a sound track is for. It is never guessed from their number.

use std::fmt;

/// A loudspeaker, as each format names it.
#[derive(Clone, Copy, PartialEq)]
struct Speaker {
    /// Bytes 11 and 12 of its label in ST 428-12 or ST 2067-8.
    label: [u8; 2],
    symbol: &'static str,
    /// Its label in a movie's `chan` atom.
    core_audio: u32,
    /// Its bit in a WAV file's mask, if it has one.
    wav_bit: Option<u32>,
}

const fn speaker(
    label: [u8; 2],
    symbol: &'static str,
    core_audio: u32,
    wav_bit: Option<u32>,
) -> Speaker {
    Speaker { label, symbol, core_audio, wav_bit }
}

const SPEAKERS: [Speaker; 20] = [
    speaker([0x01, 0], "L", 1, Some(0)),
    speaker([0x02, 0], "R", 2, Some(1)),
    speaker([0x03, 0], "C", 3, Some(2)),
    speaker([0x04, 0], "LFE", 4, Some(3)),
    speaker([0x05, 0], "Ls", 5, Some(9)),
    speaker([0x06, 0], "Rs", 6, Some(10)),
    speaker([0x07, 0], "Lss", 5, Some(9)),
    speaker([0x08, 0], "Rss", 6, Some(10)),
    speaker([0x09, 0], "Lrs", 33, Some(4)),
    speaker([0x0a, 0], "Rrs", 34, Some(5)),
    speaker([0x0b, 0], "Lc", 7, Some(6)),
    speaker([0x0c, 0], "Rc", 8, Some(7)),
    speaker([0x0d, 0], "Cs", 9, Some(8)),
    speaker([0x0e, 0], "HI", 40, None),
    speaker([0x0f, 0], "VIN", 41, None),
    speaker([0x20, 1], "M1", 3, Some(2)),
    speaker([0x20, 2], "M2", 42, None),
    speaker([0x20, 3], "Lt", 38, Some(0)),
    speaker([0x20, 4], "Rt", 39, Some(1)),
    speaker([0x20, 7], "S", 9, Some(8)),
];

/// The channel configurations of ST 429-2. The fourth leaves the channels to their own labels.
const CONFIGURATIONS: [&str; 5] = [
    "L R C LFE Ls Rs HI VIN",
    "L R C LFE Ls Rs Cs - HI VIN",
    "L R C LFE Ls Rs Lc Rc HI VIN",
    "",
    "L R C LFE Lss Rss Lrs Rrs HI VIN",
];

/// For each channel its speaker, if that is known. Some channel's is, and no two have the same.
#[derive(Clone, PartialEq)]
pub(super) struct Layout(Vec<Option<Speaker>>);

impl Layout {
    /// `labels` are those of single channels, each with its channel's number if it states one.
    pub fn of(
        channels: u16,
        labels: &[(Option<u64>, [u8; 16])],
        assignment: Option<[u8; 16]>,
    ) -> Option<Self> {
        let mut speakers = vec![None; channels.into()];
        for (nth, (number, label)) in (1..).zip(labels) {
            let known =
                SPEAKERS.iter().find(|it| label[8..11] == [3, 2, 1] && label[11..13] == it.label);
            *speakers.get_mut(usize::try_from(number.unwrap_or(nth).checked_sub(1)?).ok()?)? =
                known.copied();
        }
        if let Some([.., 4, 2, 2, 0x10, 3, 1, nth @ 1..=5, _]) =
            assignment.filter(|_| labels.is_empty())
        {
            for (speaker, symbol) in
                speakers.iter_mut().zip(CONFIGURATIONS[usize::from(nth) - 1].split(' '))
            {
                *speaker = SPEAKERS.iter().find(|it| it.symbol == symbol).copied();
            }
        }
        // Several programmes in one track have no layout that a player could follow.
        let mut known: Vec<_> = speakers.iter().flatten().map(|it| it.core_audio).collect();
        known.sort_unstable();
        (!known.is_empty() && known.is_sorted_by(|a, b| a < b)).then_some(Self(speakers))
    }

    /// A mask can tell only of the first channels, as far as they are in its own order.
    pub fn wav_mask(&self) -> u32 {
        let mut mask = 0;
        for speaker in &self.0 {
            match speaker.and_then(|it| it.wav_bit).map(|bit| 1 << bit) {
                Some(bit) if bit > mask => mask |= bit,
                _ => break,
            }
        }
        mask
    }

    /// Zero stands for a channel that is not used.
    pub fn core_audio_labels(&self) -> Vec<u32> {
        self.0.iter().map(|speaker| speaker.map_or(0, |it| it.core_audio)).collect()
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let symbols: Vec<_> = self.0.iter().map(|it| it.map_or("-", |it| it.symbol)).collect();
        f.write_str(&symbols.join(" "))
    }
}

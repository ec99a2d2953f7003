//! Checks, as frames are read, that each has the key and length that were assumed from the index.

use std::io;
use std::ops::Range;

use super::klv::Packet;
use crate::storage::{Access, Backing, Content, Stamp};

pub(super) struct Guard {
    source: Content,
    track: [u8; 4],
    /// The length of each frame's key and length.
    head: u64,
    values: Vec<Range<u64>>,
}

impl Guard {
    pub fn over(source: &Content, track: [u8; 4], head: u64, values: Vec<Range<u64>>) -> Content {
        Content::whole(Box::new(Self { source: source.clone(), track, head, values }))
    }
}

impl Backing for Guard {
    fn name(&self) -> String {
        self.source.backings().map(Backing::name).collect::<Vec<_>>().join(" + ")
    }

    fn len(&self) -> u64 {
        self.source.len()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        self.source.read_at(buffer, offset, access)?;
        let first = self.values.partition_point(|value| value.end <= offset);
        let end = offset + buffer.len() as u64;
        for (place, value) in
            self.values.iter().enumerate().skip(first).take_while(|(_, value)| value.start < end)
        {
            let (at, mut apart) = (value.start.saturating_sub(self.head), [0; 32]);
            let head = match at.checked_sub(offset) {
                Some(within) => &buffer[within as usize..],
                None => {
                    self.source.read_at(&mut apart[..self.head as usize], at, access)?;
                    &apart[..self.head as usize]
                }
            };
            let fits = |packet: Packet| {
                packet.key.element() == Some(self.track)
                    && (packet.value_offset..packet.end()) == *value
            };
            if !Packet::parse(head, at).ok().flatten().is_some_and(fits) {
                let text = format!(
                    "{}: frame {place} at byte {at} is not what the index describes",
                    self.name()
                );
                return Err(io::Error::new(io::ErrorKind::InvalidData, text));
            }
        }
        Ok(())
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.source.stamp()
    }

    fn prefetch(&self, offset: u64, len: u64) {
        self.source.prefetch(offset, len);
    }
}

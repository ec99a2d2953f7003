//! Checks, as frames are read, that each has the key and length that were assumed from the index.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::klv::{LONGEST_HEAD, Packet, TrackNumber};
use crate::storage::{Access, Backing, Content, Descriptor, Hint, Joiner, Place, Span, Stamp};

/// What is known of a unit that is one element and nothing else.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Plain {
    pub number: TrackNumber,
    /// The length of its key and length.
    pub head: u64,
}

/// The same bytes as `file`, but a read that touches one of `values` fails unless that is truly
/// the value of an element. The values ascend.
pub(super) fn over(file: &Content, plain: Plain, values: Vec<Range<u64>>) -> Content {
    let assumed = Arc::new(Assumed { file: file.clone(), plain, values });
    // Each span is guarded by itself, so that absent bytes stay absent and the rest keep the
    // names and offsets of their backing files.
    let mut guarded = Joiner::default();
    for span in file.spans() {
        if span.backing().is_none() {
            guarded.push_span(span.clone());
            continue;
        }
        let guard = Guard { assumed: assumed.clone(), span: span.clone(), start: guarded.len() };
        guarded.push(&Content::whole(Box::new(guard)).slice(span.offset, span.len));
    }
    guarded.finish()
}

struct Assumed {
    file: Content,
    plain: Plain,
    values: Vec<Range<u64>>,
}

impl Assumed {
    /// The first value that is not as assumed, of those that a range touches. `bytes` are the
    /// range's, if they have been read.
    fn first_wrong(
        &self,
        range: Range<u64>,
        bytes: Option<&[u8]>,
        access: Access,
    ) -> io::Result<Option<u64>> {
        let Range { start: offset, end } = range;
        let first = self.values.partition_point(|value| value.end <= offset);
        for value in self.values[first..].iter().take_while(|value| value.start < end) {
            let (key_offset, mut apart) = (value.start - self.plain.head, [0; LONGEST_HEAD]);
            let head = match key_offset.checked_sub(offset).zip(bytes) {
                Some((within, bytes)) => &bytes[within as usize..],
                None => {
                    let head = &mut apart[..self.plain.head as usize];
                    self.file.read_at(head, key_offset, access)?;
                    head
                }
            };
            let fits = |packet: Packet| {
                packet.key.element() == Some(self.plain.number)
                    && (packet.value_offset..packet.end()) == *value
            };
            if !Packet::parse(head, key_offset).ok().flatten().is_some_and(fits) {
                return Ok(Some(key_offset));
            }
        }
        Ok(None)
    }
}

/// Stands for the backing of one span of the MXF file.
struct Guard {
    assumed: Arc<Assumed>,
    span: Span,
    /// Where the span starts in the MXF file.
    start: u64,
}

impl Guard {
    fn backing(&self) -> &dyn Backing {
        self.span.backing().expect("only spans of backings are guarded")
    }

    fn in_file(&self, range: Range<u64>) -> Range<u64> {
        self.start + (range.start - self.span.offset)..self.start + (range.end - self.span.offset)
    }
}

impl Backing for Guard {
    fn name(&self) -> String {
        self.backing().name()
    }

    fn len(&self) -> u64 {
        self.backing().len()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        self.backing().read_at(buffer, offset, access)?;
        let in_file = self.in_file(offset..offset + buffer.len() as u64);
        let Some(at) = self.assumed.first_wrong(in_file, Some(buffer), access)? else {
            return Ok(());
        };
        let text = format!(
            "{}: the frame at byte {at} of the MXF file is not what its index and the other \
             frames describe; `reelfs verify` tells whether the file is damaged",
            self.name()
        );
        Err(io::Error::new(io::ErrorKind::InvalidData, text))
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.backing().stamp()
    }

    fn descriptor(&self, range: Range<u64>) -> Option<Descriptor> {
        let descriptor = self.backing().descriptor(range.clone())?;
        // Whoever reads by the descriptor looks at the source afterwards.
        let wrong = self.assumed.first_wrong(self.in_file(range), None, Access::Parse).ok()?;
        wrong.is_none().then_some(descriptor)
    }

    fn wanted(&self) -> Option<String> {
        self.backing().wanted()
    }

    fn is_on_carrier(&self) -> bool {
        self.backing().is_on_carrier()
    }

    fn is_remote(&self) -> bool {
        self.backing().is_remote()
    }

    fn hint(&self, hint: Hint<'_>) {
        self.backing().hint(hint);
    }

    fn place(&self) -> Place {
        self.backing().place()
    }
}

//! The elements of one track, decrypted if need be.

use std::rc::Rc;

use anyhow::{Result, anyhow};

use crate::format::mxf::coding::Coding;
use crate::format::mxf::crypt::{Expected, Head, Lock};
use crate::format::mxf::elements::Frames;
use crate::format::mxf::klv::{Packet, TRIPLET, TrackNumber};
use crate::format::mxf::stream::Stream;
use crate::format::mxf::{Track, Unserved, frames};

/// How many packets into a stream a track's first element is looked for.
pub(super) const LOOK_AHEAD: usize = 4096;

pub(super) struct Elements<'a> {
    pub stream: Stream<'a>,
    pub number: TrackNumber,
    pub is_alone: bool,
    pub lock: Option<Lock>,
}

impl Elements<'_> {
    /// Their values. `is_indexed` says that the index points at their keys.
    pub fn values(&self, is_indexed: bool, expected: Expected) -> Result<Rc<Frames>> {
        let search = if is_indexed { frames::frame_wrapped } else { frames::unindexed };
        let Some(lock) = &self.lock else { return Ok(search(&self.stream, self.number)) };
        let all = search(&self.stream, TRIPLET);
        let mut own = Vec::new();
        for (sequence, triplet) in (1..).zip(&all.all) {
            if self.is_alone || Head::read(triplet)?.key.element() == Some(self.number) {
                own.push((sequence, triplet.clone()));
            }
        }
        let plain = lock.decrypt(own, expected);
        Ok(Rc::new(Frames { damage: all.damage.clone().or(plain.damage), ..plain }))
    }

    /// Whether the stream has no second element, as far as a look can tell.
    pub fn is_single(&self) -> bool {
        let packets = self.stream.packets().take(LOOK_AHEAD);
        let is_other = |it: &Result<Packet>| it.as_ref().is_ok_and(|it| it.key.element().is_none());
        packets.filter(|it| !is_other(it)).nth(1).is_none()
    }
}

/// The track number in the keys of a track's elements, and the head of the first if it is encrypted.
/// A lone track may state a wrong number.
pub(super) fn first_element(
    stream: &Stream<'_>,
    track: &Track,
    is_alone: bool,
) -> Result<(TrackNumber, Option<Head>), Unserved> {
    let (stated, mut other, mut fault) = (track.number.to_be_bytes(), None, None);
    for packet in stream.packets().take(LOOK_AHEAD) {
        let packet = packet?;
        let head =
            match packet.key.is_encrypted().then(|| Head::read(&stream.value(&packet))).transpose()
            {
                Ok(head) => head,
                Err(cause) => {
                    fault.get_or_insert(cause.context("its encrypted frames cannot be read"));
                    continue;
                }
            };
        match head.as_ref().map_or(packet.key, |head| head.key).element() {
            Some(number) if number == stated => return Ok((number, head)),
            Some(number)
                if is_alone && other.as_ref().is_some_and(|it: &(_, _)| it.0 == number) =>
            {
                break;
            }
            number => other = other.or(number.map(|number| (number, head))),
        }
    }
    match (other.filter(|_| is_alone), fault) {
        (Some(found), _) => Ok(found),
        (None, Some(cause)) => Err(cause.into()),
        (None, None) if stream.len == 0 => {
            Err(anyhow!(stream.mxf.damage.clone().unwrap_or("it holds no essence".into())).into())
        }
        (None, None) => {
            let name = Coding::of(track, stated).describe(track);
            Err(Unserved::intact(format!("{name} has no essence elements of a known kind")))
        }
    }
}

//! Partitions (ST 377-1 §7), found through the Random Index Pack (§12) where there is one.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::klv::{Packet, Packets, big_endian};
use crate::storage::Content;

const MOST_PARTITIONS: usize = 1_000_000;
/// A pack's fields up to its list of essence containers.
const FIELDS_LEN: usize = 80;

#[derive(Clone)]
pub(super) struct Partition {
    offset: u64,
    /// Where its header metadata, index segments and essence begin, in that order.
    pub start: u64,
    /// Where the next partition begins.
    end: u64,
    status: u8,
    pub is_generic: bool,
    pub kag: u32,
    previous: u64,
    footer: u64,
    pub header_len: u64,
    index_len: u64,
    pub body_sid: u32,
    pub pattern: [u8; 2],
    pub is_footer: bool,
}

impl Partition {
    fn read(content: &Content, offset: u64) -> Result<Self> {
        let packet = Packet::read(content, offset)?;
        ensure!(packet.key.is_partition(), "there is no partition at byte {offset}");
        ensure!(
            packet.len >= FIELDS_LEN as u64,
            "the partition pack at byte {offset} is too short"
        );
        let pack = content.bytes(packet.value_offset, FIELDS_LEN)?;
        let field = |at: usize, len: usize| big_endian(&pack[at..at + len]);
        // Fill straight after the pack belongs to neither byte count, nor to the essence.
        let fill = Packet::read(content, packet.end()).ok().filter(|next| next.key.is_fill());
        Ok(Self {
            offset,
            start: fill.unwrap_or(packet).end(),
            end: content.len(),
            status: packet.key.0[14],
            is_generic: packet.key.0[14] == 0x11,
            is_footer: packet.key.0[13] == 4,
            kag: field(4, 4) as u32,
            previous: field(16, 8),
            footer: field(24, 8),
            header_len: field(32, 8).min(content.len()),
            index_len: field(40, 8).min(content.len()),
            body_sid: field(60, 4) as u32,
            pattern: [pack[76], pack[77]],
        })
    }

    /// Higher for header metadata that is more to be trusted. Only closed metadata is final.
    pub fn status_rank(&self) -> (bool, bool) {
        let (is_closed, is_complete) = (matches!(self.status, 2 | 4), matches!(self.status, 3 | 4));
        (is_closed, is_complete)
    }

    pub fn is_finished(&self) -> bool {
        self.status_rank() == (true, true)
    }

    fn bounded(&self, start: u64, len: u64) -> Range<u64> {
        start.min(self.end)..start.saturating_add(len).min(self.end)
    }

    pub fn metadata(&self) -> Range<u64> {
        self.bounded(self.start, self.header_len)
    }

    pub fn index(&self) -> Range<u64> {
        self.bounded(self.metadata().end, self.index_len)
    }

    pub fn body(&self) -> Range<u64> {
        self.bounded(self.index().end, u64::MAX)
    }
}

/// All partitions in order, starting with the header. Also says why more may have been lost.
pub(super) fn find_all(content: &Content) -> Result<(Vec<Partition>, Option<String>)> {
    let header = Partition::read(content, 0)?;
    let listed = by_random_index(content).or_else(|_| by_footer(content, &header));
    Ok(listed.map_or_else(|_| by_walking(content, header), |all| (all, None)))
}

/// Ends each partition where the next begins.
fn adjoin(all: &mut [Partition]) {
    for next in 1..all.len() {
        all[next - 1].end = all[next].offset;
    }
}

/// Refuses a list that leaves a partition out, whose essence would silently go missing.
fn checked(content: &Content, mut all: Vec<Partition>) -> Result<Vec<Partition>> {
    ensure!(all.first().is_some_and(|first| first.offset == 0), "the header is not listed");
    adjoin(&mut all);
    for (partition, next) in all.iter().zip(&all[1..]) {
        ensure!(next.previous <= partition.offset, "a partition is not listed");
        // Some writers leave PreviousPartition zero, so what lies between must be looked at too.
        let rest = partition.body();
        let is_fill = |packet: Result<Packet>| packet.is_ok_and(|packet| packet.key.is_fill());
        ensure!(
            partition.body_sid != 0 || Packets::new(content, rest.start, rest.end).all(is_fill),
            "a partition is not listed"
        );
    }
    Ok(all)
}

fn random_index(content: &Content) -> Result<Packet> {
    let len = big_endian(&content.bytes(content.len().saturating_sub(4), 4)?);
    let packet = Packet::read(content, content.len().checked_sub(len).context("no random index")?)?;
    ensure!(packet.key.is_random_index(), "no random index");
    Ok(packet)
}

/// Whether a file ends as a finished one does. The error is that of a read.
pub(super) fn has_random_index(content: &Content) -> Result<bool> {
    content.bytes(content.len().saturating_sub(4), 4)?;
    Ok(random_index(content).is_ok())
}

fn by_random_index(content: &Content) -> Result<Vec<Partition>> {
    let packet = random_index(content)?;
    let entries = packet.value(content, 12 * MOST_PARTITIONS)?;
    let offsets = || entries.as_chunks::<12>().0.iter().map(|entry| big_endian(&entry[4..]));
    ensure!(offsets().is_sorted_by(|a, b| a < b), "the partitions are out of order");
    let read = |offset| Ok(Partition { end: packet.offset, ..Partition::read(content, offset)? });
    checked(content, offsets().map(read).collect::<Result<_>>()?)
}

fn by_footer(content: &Content, header: &Partition) -> Result<Vec<Partition>> {
    let mut all = vec![Partition::read(content, header.footer)?];
    ensure!(all[0].is_footer, "no footer");
    while let Some(later) = all.last().filter(|later| later.offset > 0) {
        ensure!(
            later.previous < later.offset && all.len() < MOST_PARTITIONS,
            "the partitions form a loop"
        );
        all.push(Partition::read(content, later.previous)?);
    }
    all.reverse();
    checked(content, all)
}

fn by_walking(content: &Content, header: Partition) -> (Vec<Partition>, Option<String>) {
    let mut packets = Packets::new(content, header.start, content.len());
    let mut all = vec![header];
    let walked = packets.try_for_each(|packet| {
        let packet = packet?;
        if packet.key.is_partition() {
            ensure!(
                all.len() < MOST_PARTITIONS,
                "it passes the limit of {MOST_PARTITIONS} partitions"
            );
            all.push(Partition::read(content, packet.offset)?);
        }
        Ok(())
    });
    let damage = match walked {
        _ if all.last().is_some_and(|last| last.is_footer) => None,
        Err(cause) => Some(format!("{cause:#}")),
        Ok(()) => {
            Some("it has no footer partition: it is cut short, or still being written".into())
        }
    };
    adjoin(&mut all);
    (all, damage)
}

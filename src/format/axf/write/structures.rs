//! The containers and XML of an object that is being written.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use uuid::Uuid;

use super::{CHECKSUMS, Change, ItemKind, Plan, Tally, zeros};
use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::axf::container::{Kind, RawId, SMALLEST};
use crate::format::xml::{self, DECLARATION, Escaped};

const NAMESPACE: &str = "http://www.smpte-ra.org/ns/2034-1/2017/AXF";
const XML: &str = "application/xml";

pub(super) struct SpanPoint {
    pub pair: Uuid,
    pub place: usize,
    pub offset: u64,
}

/// Which side of a span point a link is on, and the labels of the media around its fragment.
#[derive(Clone, Copy)]
pub(super) enum Side<'a> {
    Header {
        previous: &'a str,
    },
    /// `position` is its own.
    Footer {
        previous: &'a str,
        next: &'a str,
        position: u64,
    },
}

pub(super) struct Structures<'a> {
    pub plan: &'a Plan,
    uuid: Uuid,
    now: Timestamp,
    /// The algorithm of the containers.
    sealing: Algorithm,
    positions: Vec<u64>,
    footer_position: u64,
    /// All items' digests, one after another. They are zeros until the files are read, which
    /// takes just as much room.
    digests: Vec<u8>,
    pub header_len: u64,
    opening_len: u64,
    pub footer_lens: Vec<u64>,
    pub closing_len: u64,
    pub total_len: u64,
}

type Payload<'a> = &'a dyn Fn(&mut dyn Write) -> io::Result<()>;

fn name_of(algorithm: Algorithm) -> &'static str {
    CHECKSUMS.iter().find(|it| it.0 == algorithm).map_or("", |it| it.1)
}

/// The attributes of §10.21.1: an algorithm's name, who published it, and where.
fn described(algorithm: Algorithm) -> String {
    const HDLC: &str =
        "http://www.iso.org/iso/home/store/catalogue_ics/catalogue_detail_ics.htm?csnumber=37010";
    let (authority, uri) = match algorithm {
        Algorithm::Crc32 | Algorithm::Crc64 => ("ISO", HDLC),
        Algorithm::Md4 => ("IETF", "http://tools.ietf.org/rfc/rfc1320.txt"),
        Algorithm::Md5 => ("IETF", "http://tools.ietf.org/rfc/rfc1321.txt"),
        _ => ("NIST", "http://csrc.nist.gov/publications/fips/fips180-4/fips-180-4.pdf"),
    };
    format!("algorithm=\"{}\" authority=\"{authority}\" uri=\"{uri}\"", name_of(algorithm))
}

/// A target is a URI reference, and one outside the object a whole URI (§10.13.1.1).
fn as_stored(target: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');
    let scheme = if target.starts_with('/') { "file://" } else { "" };
    format!("{scheme}{}", utf8_percent_encode(target, RESERVED))
}

fn len_of(payload: Payload<'_>) -> Result<u64> {
    let mut tally = Tally { inner: io::sink(), len: 0, hashers: Vec::new() };
    payload(&mut tally)?;
    Ok(tally.len)
}

impl<'a> Structures<'a> {
    pub fn new(plan: &'a Plan, uuid: Uuid, now: Timestamp) -> Result<Self> {
        // A reader learns which CRC64 is meant from the containers, so they use it if the files do.
        let allowed =
            |algorithm: &&Algorithm| CHECKSUMS.iter().any(|it| it.0 == **algorithm && it.2);
        let sealing =
            plan.checksums.iter().filter(allowed).min_by_key(|&&it| it != Algorithm::Crc64);
        let count = plan.items.len();
        let mut this = Self {
            plan,
            uuid,
            now: Timestamp::from_second(now.as_second())?,
            sealing: sealing.copied().unwrap_or(Algorithm::Sha256),
            positions: vec![0; count],
            footer_position: 0,
            digests: vec![
                0;
                count * plan.checksums.iter().map(|it| it.digest_len()).sum::<usize>()
            ],
            header_len: 0,
            opening_len: 0,
            footer_lens: vec![0; count],
            closing_len: 0,
            total_len: 0,
        };
        let of_metadata = plan
            .metadata
            .iter()
            .map(|(description, format, content)| this.padded(description, format, content.len()));
        this.opening_len = of_metadata.sum::<u64>() + this.padded("", "", 0);
        // The header's length depends on the digits of the positions, which depend on its length.
        loop {
            this.lay_out()?;
            let len = len_of(&|out| this.end_xml(out, Kind::Header))?;
            ensure!(
                len < xml::LARGEST_DOCUMENT,
                "the File Tree would pass the limit of 4 GiB; pack fewer files at a time"
            );
            let needed = this.padded_xml(len);
            if std::mem::replace(&mut this.header_len, needed) == needed {
                break;
            }
        }
        let stop_len = this.padded("", "", 0);
        this.closing_len =
            stop_len + this.padded_xml(len_of(&|out| this.end_xml(out, Kind::Footer))?);
        this.total_len = this.footer_position * plan.chunk + this.closing_len - stop_len;
        Ok(this)
    }

    fn lay_out(&mut self) -> Result<()> {
        let chunk = self.plan.chunk;
        let mut offset = self.header_len + self.opening_len;
        for (place, item) in self.plan.items.iter().enumerate() {
            // Even a deletion has one, since a position must be positive (§10.12.1.2).
            self.positions[place] = offset / chunk;
            let Some(len) = item.stored_len(chunk) else { continue };
            self.footer_lens[place] =
                self.padded_xml(len_of(&|out| self.file_footer_xml(out, place))?);
            offset += len.next_multiple_of(chunk) + self.footer_lens[place];
        }
        self.footer_position = (offset + self.padded("", "", 0)) / chunk;
        Ok(())
    }

    fn padded(&self, description: &str, format: &str, payload_len: u64) -> u64 {
        (SMALLEST + (description.len() + format.len()) as u64 + payload_len)
            .next_multiple_of(self.plan.chunk)
    }

    fn padded_xml(&self, payload_len: u64) -> u64 {
        self.padded("", XML, payload_len)
    }

    /// The most that a Fragment Header or Footer can take.
    pub fn longest_link(&self, label: &str) -> Result<u64> {
        let lens = self.plan.items.iter().map(|item| Escaped(&item.path).to_string().len());
        let place = lens.enumerate().max_by_key(|&(_, len)| len).map_or(0, |(place, _)| place);
        let point = SpanPoint { pair: self.uuid, place, offset: u64::MAX };
        let side = Side::Footer { previous: label, next: label, position: u64::MAX };
        Ok(self.padded_xml(len_of(&|out| self.link_xml(out, &point, u64::MAX, side))? + 20))
    }

    /// The smallest fragment in which the object always gets further.
    pub fn least_span(&self, link_len: u64) -> u64 {
        let footer = self.footer_lens.iter().copied().max().unwrap_or(0);
        let later = link_len + self.plan.chunk + footer + self.closing_len.max(link_len);
        self.header_len + later.max(self.opening_len + link_len)
    }

    fn digests_at(&self, place: usize) -> usize {
        place * (self.digests.len() / self.plan.items.len())
    }

    pub fn record(&mut self, place: usize, digests: &[Digest]) {
        let bytes: Vec<u8> = digests.iter().flat_map(Digest::as_bytes).copied().collect();
        let start = self.digests_at(place);
        self.digests[start..start + bytes.len()].copy_from_slice(&bytes);
    }

    /// §6.4.1.2. On an exact fit there is no padding, as the prose has it.
    fn container(
        &self,
        out: &mut dyn Write,
        kind: Kind,
        (description, format): (&str, &str),
        len: u64,
        payload: Payload<'_>,
    ) -> Result<()> {
        fn field(text: &[u8], width: usize) -> Vec<u8> {
            text.iter().copied().chain(std::iter::repeat(0)).take(width).collect()
        }
        let (chunk, total) = (self.plan.chunk, self.padded(description, format, len));
        let identifier = field(kind.identifier().as_bytes(), 32);
        out.write_all(
            &[
                &identifier[..],
                &1_u32.to_le_bytes(),
                &chunk.to_le_bytes(),
                &RawId::of(self.uuid).0,
                &self.now.as_second().to_le_bytes(),
                &field(b"UTF-8", 40),
                &u16::try_from(description.len())?.to_le_bytes(),
                description.as_bytes(),
                &u16::try_from(format.len())?.to_le_bytes(),
                format.as_bytes(),
                &len.to_le_bytes(),
            ]
            .concat(),
        )?;
        let mut tally = io::BufWriter::new(Tally {
            inner: &mut *out,
            len: 0,
            hashers: vec![Hasher::new(self.sealing)],
        });
        payload(&mut tally)?;
        let Tally { len: written, hashers, .. } =
            tally.into_inner().map_err(io::IntoInnerError::into_error)?;
        ensure!(written == len, "the {} changed while it was being written", kind.name());
        zeros(out, total - SMALLEST - (description.len() + format.len()) as u64 - len)?;
        let checksum: Vec<u8> =
            hashers.into_iter().flat_map(|hasher| hasher.finish().as_bytes().to_vec()).collect();
        let start_position = -(((total - 8) / chunk) as i64);
        Ok(out.write_all(
            &[
                &field(name_of(self.sealing).as_bytes(), 16)[..],
                &field(&checksum, 512),
                &identifier,
                &chunk.to_le_bytes(),
                &start_position.to_le_bytes(),
            ]
            .concat(),
        )?)
    }

    fn xml_container(&self, out: &mut dyn Write, kind: Kind, payload: Payload<'_>) -> Result<()> {
        self.container(out, kind, ("", XML), len_of(payload)?, payload)
    }

    pub fn write_opening(&self, out: &mut dyn Write) -> Result<()> {
        for (description, format, content) in &self.plan.metadata {
            let copy = |out: &mut dyn Write| io::copy(&mut content.reader(), out).map(drop);
            self.container(out, Kind::Metadata, (description, format), content.len(), &copy)?;
        }
        self.container(out, Kind::PayloadStart, ("", ""), 0, &|_| Ok(()))
    }

    pub fn write_closing(&self, out: &mut dyn Write) -> Result<()> {
        self.container(out, Kind::PayloadStop, ("", ""), 0, &|_| Ok(()))?;
        self.write_end(out, Kind::Footer)
    }

    pub fn write_end(&self, out: &mut dyn Write, kind: Kind) -> Result<()> {
        self.xml_container(out, kind, &|out| self.end_xml(out, kind))
    }

    pub fn write_file_footer(&self, out: &mut dyn Write, place: usize) -> Result<()> {
        self.xml_container(out, Kind::FileFooter, &|out| self.file_footer_xml(out, place))
    }

    /// The Fragment Header or Footer of fragment `number`.
    pub fn write_link(
        &self,
        out: &mut dyn Write,
        point: &SpanPoint,
        number: u64,
        side: Side<'_>,
    ) -> Result<()> {
        let is_footer = matches!(side, Side::Footer { .. });
        let kind = if is_footer { Kind::FragmentFooter } else { Kind::FragmentHeader };
        self.xml_container(out, kind, &|out| self.link_xml(out, point, number, side))
    }

    /// §10.3 and §10.5. A file has no Medium Identifier and no absolute block positions, so those
    /// UUIDs are nil, and those positions are -1 for "unknown".
    fn link_xml(
        &self,
        out: &mut dyn Write,
        point: &SpanPoint,
        number: u64,
        side: Side<'_>,
    ) -> io::Result<()> {
        let (root, previous) = match side {
            Side::Header { previous } => ("ObjectFragmentHeader", Escaped(previous)),
            Side::Footer { previous, .. } => ("ObjectFragmentFooter", Escaped(previous)),
        };
        let (SpanPoint { pair, place, offset }, nil) = (point, Uuid::nil());
        let (index, path) = (place + 1, Escaped(&self.plan.items[*place].path));
        write!(
            out,
            "{DECLARATION}<{root} xmlns=\"{NAMESPACE}\" version=\"1.0\"><FragmentNumber>{number}</FragmentNumber>\
             <FragmentPairUUID>{pair}</FragmentPairUUID><SpannedFileIndex>{index}</SpannedFileIndex>\
             <SpannedFileOffset>{offset}</SpannedFileOffset><FilePath>{path}</FilePath>\
             <PreviousMediumLabel>{previous}</PreviousMediumLabel><PreviousMediumUUID>{nil}</PreviousMediumUUID>"
        )?;
        if let Side::Footer { next, position, .. } = side {
            write!(
                out,
                "<NextMediumLabel>{}</NextMediumLabel><NextMediumUUID>{nil}</NextMediumUUID>\
                 <PreviousObjectIndexPosition>-1</PreviousObjectIndexPosition>\
                 <FragmentFooterPosition>{position}</FragmentFooterPosition>\
                 <FragmentHeaderPosition>-1</FragmentHeaderPosition><HeaderPosition>-1</HeaderPosition>",
                Escaped(next)
            )?;
        }
        writeln!(out, "</{root}>")
    }

    fn file_footer_xml(&self, out: &mut dyn Write, place: usize) -> io::Result<()> {
        let path = Escaped(&self.plan.items[place].path);
        write!(
            out,
            "{DECLARATION}<FileFooter xmlns=\"{NAMESPACE}\" version=\"1.1\"><FilePath>{path}</FilePath>"
        )?;
        self.item_xml(out, place)?;
        writeln!(out, "</FileFooter>")
    }

    fn end_xml(&self, out: &mut dyn Write, kind: Kind) -> io::Result<()> {
        let Self { plan, uuid, now, footer_position, .. } = self;
        let root = if kind == Kind::Header { "ObjectHeader" } else { "ObjectFooter" };
        let ((set, sequence), chunk) = (plan.follows.unwrap_or((*uuid, 1)), plan.chunk);
        write!(
            out,
            "{DECLARATION}<{root} xmlns=\"{NAMESPACE}\" version=\"1.1\"><UUID>{uuid}</UUID><ChunkSize>{chunk}</ChunkSize>\
             <CreationTime>{now}</CreationTime><InstanceTime>{now}</InstanceTime>\
             <CollectedSetSequence>{sequence}</CollectedSetSequence><CollectedSetUUID>{set}</CollectedSetUUID>\
             <PreviousObjectIndexPosition>-1</PreviousObjectIndexPosition><FooterPosition>{footer_position}</FooterPosition>"
        )?;
        if kind == Kind::Footer {
            write!(out, "<HeaderPosition>-1</HeaderPosition>")?;
        }
        write!(
            out,
            "<Application version=\"1.0\"><ApplicationName>reelfs</ApplicationName><ApplicationVersion>{}</ApplicationVersion></Application>",
            env!("CARGO_PKG_VERSION")
        )?;
        if let Some(description) = &plan.description {
            write!(out, "<ObjectDescription>{}</ObjectDescription>", Escaped(description))?;
        }
        write!(out, "<ObjectName>{}</ObjectName><ChecksumTypes>", Escaped(&plan.name))?;
        plan.checksums
            .iter()
            .try_for_each(|&it| write!(out, "<ChecksumType {}/>", described(it)))?;
        writeln!(out, "</ChecksumTypes><FileTree version=\"1.1\">")?;
        let mut open = 0;
        for (place, item) in plan.items.iter().enumerate() {
            let depth = item.path.matches('/').count();
            (depth..open).try_for_each(|_| writeln!(out, "</Folder>"))?;
            self.item_xml(out, place)?;
            writeln!(out)?;
            open = depth + usize::from(matches!(item.kind, ItemKind::Folder));
        }
        (0..open).try_for_each(|_| writeln!(out, "</Folder>"))?;
        writeln!(out, "</FileTree></{root}>")
    }

    /// A File or Symlink element, or a Folder's start tag.
    fn item_xml(&self, out: &mut dyn Write, place: usize) -> io::Result<()> {
        let (item, position) = (&self.plan.items[place], self.positions[place]);
        let name =
            Escaped(item.path.rsplit('/').next().filter(|name| !name.is_empty()).unwrap_or("/"));
        let index = place + 1;
        match &item.kind {
            ItemKind::Folder => write!(out, "<Folder name=\"{name}\" index=\"{index}\"")?,
            ItemKind::File(content) => write!(
                out,
                "<File name=\"{name}\" index=\"{index}\" position=\"{position}\" size=\"{}\"",
                content.len()
            )?,
            ItemKind::Link(target) => write!(
                out,
                "<Symlink name=\"{name}\" index=\"{index}\" position=\"{position}\" target=\"{}\"",
                Escaped(&as_stored(target))
            )?,
        }
        match item.change {
            Change::Add => {}
            Change::Replace => write!(out, " processing=\"REPLACE\"")?,
            Change::Delete => write!(out, " processing=\"DELETE\"")?,
        }
        if let Some(mode) = item.meta.mode() {
            write!(out, " permission=\"{mode:04o}\"")?;
        }
        write!(out, " last_modified_time=\"{}\"", item.meta.modified())?;
        match item.kind {
            ItemKind::Folder => write!(out, ">"),
            ItemKind::File(_) if item.change != Change::Delete => {
                write!(out, "><Checksums>")?;
                let mut bytes = &self.digests[self.digests_at(place)..];
                for &algorithm in &self.plan.checksums {
                    let digest = bytes
                        .split_off(..algorithm.digest_len())
                        .and_then(|it| Digest::new(algorithm, it));
                    let value = digest.map(Digest::to_base64).unwrap_or_default();
                    write!(out, "<Checksum {}>{value}</Checksum>", described(algorithm))?;
                }
                write!(out, "</Checksums></File>")
            }
            _ => write!(out, "/>"),
        }
    }
}

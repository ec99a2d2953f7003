//! The Binary Structure Container (§6.4.1.2), which wraps everything but the files themselves.

use std::io::{self, Read};

use anyhow::{Result, bail};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use uuid::Uuid;

use crate::digest::{Algorithm, Digest, Hasher};
use crate::format::xml::{self, Xml};
use crate::storage::Content;

/// The fields up to the description, and those after the padding.
const HEAD: usize = 110;
pub(crate) const TRAILER: u64 = 576;
/// The length of a container with no description, format, payload or padding.
pub(crate) const SMALLEST: u64 = 696;
/// The most that comes before a payload.
pub(crate) const LONGEST_HEAD: usize = HEAD + 2 * 0xffff + 10;
pub(crate) const LARGEST_CHUNK: u64 = 1 << 32;

/// The standard cites only "HDLC" for CRC64, which leaves these open.
pub(crate) const CRC64_VARIANTS: [Algorithm; 5] = [
    Algorithm::Crc64,
    Algorithm::Crc64Zero,
    Algorithm::Crc64Xz,
    Algorithm::Crc64Ecma,
    Algorithm::Crc64We,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Header,
    Footer,
    Metadata,
    PayloadStart,
    PayloadStop,
    FileFooter,
    FragmentHeader,
    FragmentFooter,
    Medium,
    Index,
    Unknown,
}

const IDENTIFIERS: [(Kind, &str, &str); 11] = [
    (Kind::Header, "AXF_OBJECT_HEADER", "Object Header"),
    (Kind::Footer, "AXF_OBJECT_FOOTER", "Object Footer"),
    (Kind::Metadata, "AXF_OBJECT_METADATA", "Generic Metadata Container"),
    (Kind::PayloadStart, "AXF_OBJECT_FILE_PAYLOAD_START", "File Payload Start"),
    (Kind::PayloadStop, "AXF_OBJECT_FILE_PAYLOAD_STOP", "File Payload Stop"),
    (Kind::PayloadStop, "AXF_OBJECT_PAYLOAD_STOP", "File Payload Stop"),
    (Kind::FileFooter, "AXF_FILE_FOOTER", "File Footer"),
    (Kind::FragmentHeader, "AXF_OBJECT_FRAGMENT_HEADER", "Fragment Header"),
    (Kind::FragmentFooter, "AXF_OBJECT_FRAGMENT_FOOTER", "Fragment Footer"),
    (Kind::Medium, "AXF_MEDIUM_IDENTIFIER", "Medium Identifier"),
    (Kind::Index, "AXF_OBJECT_INDEX", "Object Index"),
];

impl Kind {
    pub fn identifier(self) -> &'static str {
        IDENTIFIERS.iter().find(|it| it.0 == self).map_or("", |it| it.1)
    }

    pub fn name(self) -> &'static str {
        IDENTIFIERS.iter().find(|it| it.0 == self).map_or("unknown structure", |it| it.2)
    }

    /// The kind that a Structure Identifier field names, if it is a plausible one.
    pub fn of_field(field: &[u8]) -> Option<Self> {
        let (text, padding) = field.split_at(memchr::memchr(0, field).unwrap_or(field.len()));
        let plausible = text.len() > 3
            && text.iter().all(u8::is_ascii_graphic)
            && padding.iter().all(|&it| it == 0);
        plausible.then(|| {
            IDENTIFIERS.iter().find(|it| it.1.as_bytes() == text).map_or(Self::Unknown, |it| it.0)
        })
    }

    /// Whether files may follow it, at the start of an object or a fragment.
    pub fn opens(self) -> bool {
        matches!(self, Self::PayloadStart | Self::FragmentHeader)
    }

    /// Whether it ends an object or a fragment.
    pub fn closes(self) -> bool {
        matches!(self, Self::Footer | Self::FragmentFooter)
    }

    /// Whether it carries only what a user or a vendor has added.
    pub fn is_extra(self) -> bool {
        matches!(self, Self::Metadata | Self::Unknown)
    }

    pub fn is_of_medium(self) -> bool {
        matches!(self, Self::Medium | Self::Index)
    }
}

/// A container's UUID field. Writers disagree on its byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RawId(pub [u8; 16]);

impl RawId {
    /// The standard's order: one little-endian number.
    pub fn of(id: Uuid) -> Self {
        Self(id.as_u128().to_le_bytes())
    }

    pub fn readings(self) -> [(Uuid, &'static str); 3] {
        [
            (Uuid::from_u128(u128::from_le_bytes(self.0)), "little-endian"),
            (Uuid::from_bytes(self.0), "RFC 4122"),
            (Uuid::from_bytes_le(self.0), "Microsoft GUID"),
        ]
    }

    /// The name of the byte order in which this is `id`.
    pub fn order_for(self, id: Uuid) -> Option<&'static str> {
        self.readings().into_iter().find(|reading| reading.0 == id).map(|reading| reading.1)
    }
}

/// A container whose two ends agree. Offsets are in its source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Container {
    pub kind: Kind,
    pub id: RawId,
    pub chunk: u64,
    pub offset: u64,
    pub payload_offset: u64,
    pub payload_len: u64,
    pub end: u64,
    pub packing: Packing,
}

/// What a payload is wrapped in, by the first of the media types in its Payload Format (table 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packing {
    Plain,
    Gzip,
    Zlib,
    Other,
}

impl Packing {
    fn of(format: &[u8]) -> Self {
        let outermost = format.split(|&byte| byte == b',').next().unwrap_or_default();
        let outermost = outermost.to_ascii_lowercase();
        let has = |word: &str| memchr::memmem::find(&outermost, word.as_bytes()).is_some();
        match outermost.ends_with(b"/xml") || outermost.is_empty() {
            true => Self::Plain,
            false if has("gzip") => Self::Gzip,
            false if has("zlib") => Self::Zlib,
            false if ["zip", "xz", "zstd", "lz", "compress"].into_iter().any(has) => Self::Other,
            false => Self::Plain,
        }
    }
}

/// The fields that only descriptions need.
#[derive(Default)]
pub(crate) struct Labels {
    pub identifier: String,
    pub created: i64,
    pub description: String,
    pub format: String,
}

/// How a container's payload compares with its checksum.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verdict {
    Good(Digest),
    /// A CRC64 that fits in this form.
    Crc64(CrcForm),
    /// A CRC64 that fits in no form: damage, or a variant that is not known.
    Crc64Unfit,
    Bad(String),
    UnknownAlgorithm(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CrcForm {
    pub algorithm: Algorithm,
    pub little_endian: bool,
}

impl CrcForm {
    /// A recorded CRC64, as the digest that it stands for.
    pub fn apply(self, recorded: Digest) -> Digest {
        if self.little_endian { recorded.reversed() } else { recorded }.relabel(self.algorithm)
    }
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let mut padded = [0; 8];
    padded[..N].copy_from_slice(bytes.get(at..at + N)?);
    Some(u64::from_le_bytes(padded))
}

fn text(field: &[u8]) -> String {
    let len = field.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    String::from_utf8_lossy(&field[..len]).trim_matches(['\0', ' ']).to_owned()
}

/// What a fragment's containers show of the CRC64 that its writer uses.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Crc {
    #[default]
    Unused,
    Fits(CrcForm),
    NeverFits,
}

impl Crc {
    /// What is known after one more container.
    pub fn after(self, verdict: &Verdict) -> Self {
        match (self, verdict) {
            (Self::Unused | Self::NeverFits, Verdict::Crc64(form)) => Self::Fits(*form),
            (Self::Unused, Verdict::Crc64Unfit) => Self::NeverFits,
            _ => self,
        }
    }

    pub fn form(self) -> Option<CrcForm> {
        if let Self::Fits(form) = self { Some(form) } else { None }
    }
}

/// What a container's first fields say of its shape.
pub(crate) struct Outline {
    chunk: u64,
    /// From its start.
    pub payload_offset: u64,
    pub payload_len: u64,
    packing: Packing,
}

impl Outline {
    pub fn may_start(head: &[u8]) -> bool {
        head.get(..32).and_then(Kind::of_field).is_some()
    }

    pub fn of(head: &[u8]) -> Option<Self> {
        let chunk = number::<8>(head, 36).filter(|chunk| (1..=LARGEST_CHUNK).contains(chunk))?;
        let format_at = HEAD + number::<2>(head, 108)? as usize;
        let length_at = format_at + 2 + number::<2>(head, format_at)? as usize;
        let payload_len = number::<8>(head, length_at)?;
        let packing = Packing::of(&head[format_at + 2..length_at]);
        Some(Self { chunk, payload_offset: length_at as u64 + 8, payload_len, packing })
    }

    /// On an exact fit the standard's formula adds a whole chunk, and its prose adds none.
    pub fn lengths(&self) -> impl Iterator<Item = u64> {
        let unpadded = self.payload_offset + self.payload_len + TRAILER;
        let longer = unpadded.is_multiple_of(self.chunk).then_some(unpadded + self.chunk);
        [unpadded.next_multiple_of(self.chunk)].into_iter().chain(longer)
    }
}

impl Container {
    /// The container that starts at `offset`, if there is one.
    pub fn read(source: &Content, offset: u64) -> Option<Self> {
        let mut head = source.bytes(offset, 256).ok()?;
        let kind = Kind::of_field(head.get(..32)?)?;
        if Outline::of(&head).is_none() && Outline::may_start(&head) {
            head = source.bytes(offset, LONGEST_HEAD).ok()?;
        }
        let outline = Outline::of(&head).filter(|it| it.payload_len <= source.len())?;
        let end = outline.lengths().map(|len| offset + len).find(|&end| {
            let tail = source.bytes(end - 48, 48).unwrap_or_default();
            tail.len() == 48 && tail[..32] == head[..32] && tail[32..40] == head[36..44]
        })?;
        let Outline { chunk, payload_offset, payload_len, packing } = outline;
        let (id, payload_offset) = (RawId(head[44..60].try_into().ok()?), offset + payload_offset);
        Some(Self { kind, id, chunk, offset, payload_offset, payload_len, end, packing })
    }

    /// The container that ends at `end`, found by its Structure Start Position.
    pub fn ending_at(source: &Content, end: u64) -> Option<Self> {
        let tail = source.bytes(end.checked_sub(48)?, 48).ok()?;
        Kind::of_field(tail.get(..32)?)?;
        // Negative now, positive in the 2014 edition.
        let (chunk, back) =
            (number::<8>(&tail, 32)?.max(1), (number::<8>(&tail, 40)? as i64).unsigned_abs());
        // In chunks under eight bytes, the field's own first chunk is not the container's last.
        [1, 8_u64.div_ceil(chunk), 0].into_iter().find_map(|own| {
            let offset = end.checked_sub(back.checked_add(own)?.checked_mul(chunk)?)?;
            Self::read(source, offset).filter(|container| container.end == end)
        })
    }

    pub fn payload(&self, source: &Content) -> Content {
        source.slice(self.payload_offset, self.payload_len)
    }

    /// Calls `read` with the payload, unwrapped, of which no more than `most` bytes are given.
    pub fn unwrap_payload<T>(
        &self,
        source: &Content,
        most: u64,
        read: impl FnOnce(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        let payload = self.payload(source);
        match self.packing {
            Packing::Plain => read(&mut payload.reader().take(most)),
            Packing::Gzip => read(&mut MultiGzDecoder::new(payload.reader()).take(most)),
            Packing::Zlib => read(&mut ZlibDecoder::new(payload.reader()).take(most)),
            Packing::Other => {
                let format = self.labels(source).format;
                bail!("its format is \"{format}\", and only gzip and zlib are unpacked")
            }
        }
    }

    /// Calls `read` at the root element of the payload.
    pub fn parse<T>(
        &self,
        source: &Content,
        read: impl FnOnce(&mut Xml<'_>) -> Result<T>,
    ) -> Result<T> {
        self.parse_start(source, xml::LARGEST_DOCUMENT, read)
    }

    /// The same with the document cut off after `most` bytes.
    pub fn parse_start<T>(
        &self,
        source: &Content,
        most: u64,
        read: impl FnOnce(&mut Xml<'_>) -> Result<T>,
    ) -> Result<T> {
        self.unwrap_payload(source, most, |input| {
            let parsed = xml::parse_stream(input, self.payload_len, |xml| {
                // JAXB, for one, writes a root in no namespace with children in the standard's.
                xml.accept_namespaces(|uri| uri.contains("/2034-1") || uri.ends_with("/AXF"));
                read(xml)
            });
            Ok(parsed?.value)
        })
    }

    /// Whether `offset` is the start of a container of this kind and object, whole or not.
    pub fn begins_at(source: &Content, offset: u64, kind: Kind, id: RawId) -> bool {
        let head = source.bytes(offset, 60).unwrap_or_default();
        head.get(44..) == Some(&id.0) && Kind::of_field(&head[..32]) == Some(kind)
    }

    pub fn labels(&self, source: &Content) -> Labels {
        let read = || {
            let head =
                source.bytes(self.offset, (self.payload_offset - self.offset) as usize).ok()?;
            let format_at = HEAD + number::<2>(&head, 108)? as usize;
            Some(Labels {
                identifier: text(&head[..32]),
                created: number::<8>(&head, 60)? as i64,
                description: decode(&text(&head[68..108]), head.get(HEAD..format_at)?),
                format: text(head.get(format_at + 2..head.len() - 8)?),
            })
        };
        read().unwrap_or_default()
    }

    /// The checksum as recorded, in hex if it reads as that and else raw.
    pub fn recorded_digest(&self, source: &Content) -> Option<Digest> {
        let trailer = source.bytes(self.end - TRAILER, 16 + 512).ok()?;
        let (algorithm, field) = (Algorithm::from_name(&text(&trailer[..16]))?, &trailer[16..]);
        Digest::parse(algorithm, &text(field))
            .or(Digest::new(algorithm, &field[..algorithm.digest_len()]))
    }

    pub fn check(&self, source: &Content) -> Verdict {
        self.try_check(source)
            .unwrap_or_else(|cause| Verdict::Bad(format!("cannot be read ({cause})")))
    }

    fn try_check(&self, source: &Content) -> io::Result<Verdict> {
        // A fuzzer cannot mend a checksum, and would never get past one to the XML.
        let is_excused = |field: &[u8]| cfg!(fuzzing) && field[511] == 0;
        let trailer = source.bytes(self.end - TRAILER, 16 + 512)?;
        let (name, field) = (text(&trailer[..16]), &trailer[16..]);
        let Some(algorithm) = Algorithm::from_name(&name) else {
            return Ok(Verdict::UnknownAlgorithm(name));
        };
        let algorithms =
            if algorithm == Algorithm::Crc64 { &CRC64_VARIANTS[..] } else { &[algorithm] };
        let mut hashers: Vec<_> =
            algorithms.iter().map(|&algorithm| Hasher::new(algorithm)).collect();
        let payload = self.payload(source);
        let (mut reader, mut block) =
            (payload.reader(), vec![0; self.payload_len.min(256 << 10) as usize]);
        while let len @ 1.. = reader.read(&mut block)? {
            hashers.iter_mut().for_each(|hasher| hasher.update(&block[..len]));
        }
        let is_recorded = |digest: Digest| {
            is_excused(field)
                || field.starts_with(digest.as_bytes())
                || Digest::parse(digest.algorithm(), &text(field)) == Some(digest)
        };
        for digest in hashers.into_iter().map(Hasher::finish) {
            // A CRC is a number, and the container's numbers are little-endian.
            let little_endian = !is_recorded(digest);
            if !little_endian || digest.as_bytes().len() <= 8 && is_recorded(digest.reversed()) {
                let telling = algorithm == Algorithm::Crc64 && self.payload_len > 0;
                let form = CrcForm { algorithm: digest.algorithm(), little_endian };
                return Ok(if telling { Verdict::Crc64(form) } else { Verdict::Good(digest) });
            }
        }
        Ok(match algorithm {
            // Writers may well leave the checksum of nothing blank.
            _ if self.payload_len == 0 && field.iter().all(|&byte| byte == 0) => {
                Verdict::Good(algorithm.hash(&[]))
            }
            Algorithm::Crc64 => Verdict::Crc64Unfit,
            _ => Verdict::Bad(format!("fails its {name} checksum")),
        })
    }
}

impl Verdict {
    /// Any other has to be weighed against those of the object's other containers.
    pub fn is_good(&self) -> bool {
        matches!(self, Self::Good(_) | Self::Crc64(_))
    }

    /// What is wrong with the container, if it is known to be damaged. `form` is the CRC64 that
    /// fits the source's other containers.
    pub fn fault(&self, form: Option<CrcForm>) -> Option<String> {
        match self {
            Self::Bad(fault) => Some(fault.clone()),
            Self::Crc64Unfit if form.is_some() => Some("fails its CRC64 checksum".into()),
            _ => None,
        }
    }
}

fn decode(form: &str, bytes: &[u8]) -> String {
    let form = form.to_uppercase();
    let decoded = if form.starts_with("UTF-32") {
        let little = form.ends_with("LE") || bytes.starts_with(&[0xff, 0xfe]);
        let unit = |unit: &[u8; 4]| {
            if little { u32::from_le_bytes(*unit) } else { u32::from_be_bytes(*unit) }
        };
        bytes.as_chunks().0.iter().filter_map(|it| char::from_u32(unit(it))).collect()
    } else {
        let encoding = match &*form {
            "UTF-16LE" => UTF_16LE,
            "UTF-16" | "UTF-16BE" => UTF_16BE,
            _ => UTF_8,
        };
        encoding.decode(bytes).0.into_owned()
    };
    decoded.trim_matches(['\0', '\u{feff}']).to_owned()
}

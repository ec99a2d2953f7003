//! Writes AXF from the text of ST 2034-1, without any of reelfs's own code, in each form that the
//! text leaves open.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use uuid::Uuid;

use super::Model;
use crate::support::{Found, md5};

const NAMESPACE: &str = " xmlns=\"http://www.smpte-ra.org/ns/2034-1/2017/AXF\" version=\"1.1\"";

pub const HEADER: &str = "AXF_OBJECT_HEADER";
pub const FOOTER: &str = "AXF_OBJECT_FOOTER";
pub const START: &str = "AXF_OBJECT_FILE_PAYLOAD_START";
pub const STOP: &str = "AXF_OBJECT_FILE_PAYLOAD_STOP";
pub const METADATA: &str = "AXF_OBJECT_METADATA";
pub const FILE_FOOTER: &str = "AXF_FILE_FOOTER";
pub const FRAGMENT_HEADER: &str = "AXF_OBJECT_FRAGMENT_HEADER";
pub const FRAGMENT_FOOTER: &str = "AXF_OBJECT_FRAGMENT_FOOTER";

#[derive(Clone, PartialEq)]
pub enum Item {
    Folder,
    File(Vec<u8>),
    /// A file of so many zeros, a whole number of chunks, left sparse and given no true checksum.
    Hole(u64),
    Link(String),
    /// A DELETE of an element of this name.
    Delete(&'static str),
}

/// Without a file's bytes, so that a failing case can be read.
impl std::fmt::Debug for Item {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Folder => write!(out, "folder"),
            Self::File(bytes) => write!(out, "{} bytes", bytes.len()),
            Self::Hole(len) => write!(out, "{len} zeros"),
            Self::Link(target) => write!(out, "link to {target}"),
            Self::Delete(tag) => write!(out, "deleted {tag}"),
        }
    }
}

/// What `position` counts from in a spanned object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Positions {
    Unspanned,
    OwnHeader,
    EndToEnd,
}

pub const POSITIONS: [Positions; 3] =
    [Positions::Unspanned, Positions::OwnHeader, Positions::EndToEnd];

/// How much a File Tree says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detail {
    Full,
    NoChecksums,
    /// Checksums of zeros, which only keep the room.
    Placeholders,
    Sizes,
    Names,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub enum ByteOrder {
    LittleEndian,
    Rfc4122,
    Microsoft,
}

#[derive(Clone, Debug)]
pub struct Object {
    pub uuid: Uuid,
    pub name: &'static str,
    pub chunk: u64,
    pub items: BTreeMap<String, Item>,
    /// Its Collected Set and its number there.
    pub follows: Option<(Uuid, u64)>,
    /// Each span point's file, and how much of that comes before it.
    pub spans: Vec<(String, u64)>,
    pub positions: Positions,
    pub header: Detail,
    pub footer: Detail,
    pub file_footers: Detail,
    /// The media type that its XML is wrapped in. Only gzip is really applied.
    pub packing: Option<&'static str>,
    pub root: Option<&'static str>,
    pub byte_order: ByteOrder,
    /// The algorithms of containers and of files. See `digest`.
    pub sealing: &'static str,
    pub checksum: &'static str,
    pub in_hex: bool,
    pub pads_exact_fit: bool,
    pub is_2014: bool,
    pub stop: Option<&'static str>,
    /// The identifier, description and payload of containers that precede the File Payload.
    pub extras: Vec<(&'static str, &'static str, Vec<u8>)>,
    pub repeats_extras: bool,
    /// Replacements made in all of its XML.
    pub edits: Vec<(String, String)>,
}

#[derive(Clone, Default)]
pub struct Fragment {
    pub bytes: Vec<u8>,
    /// Each container's identifier and range, and for a File Footer its file's path.
    pub containers: Vec<(&'static str, Range<usize>, String)>,
    /// The ranges that hold files' bytes.
    pub files: Vec<(String, Range<usize>)>,
    /// Runs of zeros that belong before these places in `bytes`.
    holes: Vec<(usize, u64)>,
}

/// The positions of files by path, and of the Object Footer under the empty path.
type Places = BTreeMap<String, u64>;

fn crc(bytes: &[u8], width: u32, poly: u64, reflected: bool, ones: bool) -> Vec<u8> {
    let mask = u64::MAX >> (64 - width);
    let flip = if ones { mask } else { 0 };
    let register = bytes.iter().fold(flip, |register, &byte| {
        let byte = if reflected { byte.reverse_bits() } else { byte };
        (0..8).fold(register ^ u64::from(byte) << (width - 8), |it, _| {
            (it << 1 & mask) ^ if it >> (width - 1) == 1 { poly } else { 0 }
        })
    });
    let value = flip ^ if reflected { register.reverse_bits() >> (64 - width) } else { register };
    value.to_be_bytes()[8 - width as usize / 8..].to_vec()
}

/// An algorithm's name in the standard may be followed by a space and its variant.
pub fn digest(algorithm: &str, bytes: &[u8]) -> Vec<u8> {
    use sha2::Digest;
    const ECMA: u64 = 0x42f0_e1eb_a9ea_3693;
    match algorithm {
        "CRC32" => crc(bytes, 32, 0x04c1_1db7, true, true),
        "CRC64" => crc(bytes, 64, 0x1b, true, true),
        "CRC64 zero" => crc(bytes, 64, 0x1b, true, false),
        "CRC64 XZ" => crc(bytes, 64, ECMA, true, true),
        "CRC64 ECMA" => crc(bytes, 64, ECMA, false, false),
        "CRC64 WE" => crc(bytes, 64, ECMA, false, true),
        "CRC64 little-endian" => digest("CRC64 XZ", bytes).into_iter().rev().collect(),
        "CRC64 unknown" => crc(bytes, 64, 0xad93_d235_94c9_35a9, true, false),
        "MD4" => md4::Md4::digest(bytes).to_vec(),
        "MD5" => md5::Md5::digest(bytes).to_vec(),
        "SHA-1" | "RIPEMD160" => sha1::Sha1::digest(bytes).to_vec(),
        "SHA-224" => sha2::Sha224::digest(bytes).to_vec(),
        "SHA-256" => sha2::Sha256::digest(bytes).to_vec(),
        "SHA-384" => sha2::Sha384::digest(bytes).to_vec(),
        "SHA-512" => sha2::Sha512::digest(bytes).to_vec(),
        "SHA-512/224" => sha2::Sha512_224::digest(bytes).to_vec(),
        "SHA-512/256" => sha2::Sha512_256::digest(bytes).to_vec(),
        _ => panic!("no algorithm {algorithm}"),
    }
}

fn without_variant(algorithm: &str) -> &str {
    algorithm.split(' ').next().unwrap()
}

fn field(text: impl AsRef<[u8]>, width: usize) -> Vec<u8> {
    let mut bytes = text.as_ref().to_vec();
    bytes.resize(width, 0);
    bytes
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// §6.4.2.1
pub fn vol1(label: &str) -> Vec<u8> {
    format!("VOL1{label:6}{:14}{:55}4", "", "AXF").into_bytes()
}

/// A Medium Identifier.
pub fn medium_identifier(label: &str) -> Vec<u8> {
    of_medium("AXF_MEDIUM_IDENTIFIER", label, "")
}

/// An Object Index that holds these Object Footers.
pub fn object_index(label: &str, footers: &[String]) -> Vec<u8> {
    let all = format!("<ObjectFooterCollection>{}</ObjectFooterCollection>", footers.concat());
    of_medium("AXF_OBJECT_INDEX", label, &all)
}

fn of_medium(identifier: &str, label: &str, more: &str) -> Vec<u8> {
    let medium = Object::new::<&str>([]);
    let xml = format!(
        "<Medium{NAMESPACE}><UUID>{}</UUID><MediumLabel>{label}</MediumLabel>{more}</Medium>",
        medium.uuid
    );
    medium.container(identifier, "", xml.as_bytes())
}

impl Object {
    pub fn new<P: Into<String>>(items: impl IntoIterator<Item = (P, Item)>) -> Self {
        let mut items: BTreeMap<String, _> =
            items.into_iter().map(|(path, item)| (path.into(), item)).collect();
        for path in items.keys().cloned().collect::<Vec<_>>() {
            for (slash, _) in path.match_indices('/') {
                items.insert(path[..slash].into(), Item::Folder);
            }
        }
        Self {
            uuid: Uuid::new_v4(),
            name: "Film",
            chunk: 512,
            items,
            follows: None,
            spans: Vec::new(),
            positions: Positions::Unspanned,
            header: Detail::Full,
            footer: Detail::Full,
            file_footers: Detail::Full,
            packing: None,
            root: Some("/"),
            byte_order: ByteOrder::LittleEndian,
            sealing: "SHA-1",
            checksum: "MD5",
            in_hex: false,
            pads_exact_fit: false,
            is_2014: false,
            stop: Some(STOP),
            extras: Vec::new(),
            repeats_extras: false,
            edits: Vec::new(),
        }
    }

    pub fn edited(mut self, from: &str, to: &str) -> Self {
        self.edits.push((from.into(), to.into()));
        self
    }

    /// What a mount of it should show.
    pub fn model(&self) -> Model {
        let found = |item: &Item| match item {
            Item::Folder => Some(Found::Folder),
            Item::File(bytes) => Some(Found::File(bytes.len() as u64, Some(md5(bytes)))),
            Item::Link(target) => Some(Found::Link(target.into())),
            Item::Hole(_) | Item::Delete(_) => None,
        };
        self.items.iter().filter_map(|(path, item)| Some((path.clone(), found(item)?))).collect()
    }

    /// Table 2.
    pub fn container(&self, identifier: &str, description: &str, payload: &[u8]) -> Vec<u8> {
        let (mut format, mut packed) = (String::new(), Vec::new());
        let mut payload = payload;
        if !payload.is_empty() {
            format =
                self.packing.into_iter().chain(["application/xml"]).collect::<Vec<_>>().join(",");
        }
        if format.contains("gzip") {
            // Without compression, so that its length does not depend on the positions in it.
            let mut gzip = flate2::read::GzEncoder::new(payload, flate2::Compression::none());
            std::io::Read::read_to_end(&mut gzip, &mut packed).unwrap();
            payload = &packed;
        }
        let uuid = match self.byte_order {
            ByteOrder::LittleEndian => self.uuid.as_u128().to_le_bytes(),
            ByteOrder::Rfc4122 => self.uuid.into_bytes(),
            ByteOrder::Microsoft => self.uuid.to_bytes_le(),
        };
        let unpadded = (696 + description.len() + format.len() + payload.len()) as u64;
        let len = (unpadded + u64::from(self.pads_exact_fit)).next_multiple_of(self.chunk);
        let checksum = digest(self.sealing, payload);
        let back = ((len - 8) / self.chunk) as i64;
        [
            &field(identifier, 32)[..],
            &1_u32.to_le_bytes(),
            &self.chunk.to_le_bytes(),
            &uuid,
            &1_600_000_000_i64.to_le_bytes(),
            &field("UTF-8", 40),
            &(description.len() as u16).to_le_bytes(),
            description.as_bytes(),
            &(format.len() as u16).to_le_bytes(),
            format.as_bytes(),
            &(payload.len() as u64).to_le_bytes(),
            payload,
            &vec![0; (len - unpadded) as usize],
            &field(without_variant(self.sealing), 16),
            &field(if self.in_hex { hex::encode(checksum).into() } else { checksum }, 512),
            &field(identifier, 32),
            &self.chunk.to_le_bytes(),
            &if self.is_2014 { back } else { -back }.to_le_bytes(),
        ]
        .concat()
    }

    /// The paths in index order (§10.10.1.2), with their indexes.
    pub fn numbered(&self) -> Vec<(usize, &str)> {
        let mut paths: Vec<_> = self.items.keys().map(String::as_str).collect();
        paths.sort_by_cached_key(|&path| {
            let mut key: Vec<_> = path.split('/').map(|name| (false, name)).collect();
            key.last_mut().unwrap().0 = self.items[path] != Item::Folder;
            key
        });
        (1 + usize::from(self.root.is_some())..).zip(paths).collect()
    }

    /// An entry's element, or a folder's start tag. Numbers have one width, so that a second pass
    /// can fill in the positions without moving anything.
    fn element(&self, index: usize, path: &str, detail: Detail, places: &Places) -> String {
        let name = escape(path.rsplit('/').next().unwrap());
        let mut start = format!("name=\"{name}\" index=\"{index}\"");
        if let Some(position) = places.get(path)
            && !matches!(detail, Detail::Sizes | Detail::Names)
        {
            start += &format!(" position=\"{position:012}\"");
        }
        let (size, mut value) = match &self.items[path] {
            Item::Folder => return format!("<Folder {start}>"),
            Item::Delete(tag) => return format!("<{tag} {start} processing=\"DELETE\"/>"),
            Item::Link(to) => return format!("<Symlink {start} target=\"{}\"/>", escape(to)),
            Item::File(bytes) => (bytes.len() as u64, digest(self.checksum, bytes)),
            Item::Hole(len) => (*len, digest(self.checksum, b"")),
        };
        if detail == Detail::Placeholders {
            value.fill(0);
        }
        let value = if self.in_hex { hex::encode(value) } else { STANDARD.encode(value) };
        let algorithm = without_variant(self.checksum);
        let checksum = match self.is_2014 {
            true => format!("<Checksum type=\"{algorithm}\" value=\"{value}\"/>"),
            false => format!("<Checksum algorithm=\"{algorithm}\">{value}</Checksum>"),
        };
        match detail {
            Detail::Full | Detail::Placeholders => {
                format!("<File {start} size=\"{size}\"><Checksums>{checksum}</Checksums></File>")
            }
            Detail::Names => format!("<File {start}/>"),
            _ => format!("<File {start} size=\"{size}\"/>"),
        }
    }

    fn end(&self, tag: &str, detail: Detail, places: &Places) -> String {
        let (mut tree, mut open) = (String::new(), 0);
        for (index, path) in self.numbered().into_iter().filter(|_| detail != Detail::Nothing) {
            let depth = path.matches('/').count();
            tree +=
                &("</Folder>".repeat(open - depth) + &self.element(index, path, detail, places));
            open = depth + usize::from(self.items[path] == Item::Folder);
        }
        tree += &"</Folder>".repeat(open);
        if let Some(root) = self.root {
            tree = format!("<Folder name=\"{root}\" index=\"1\">{tree}</Folder>");
        }
        let (set, sequence) = self.follows.unwrap_or((self.uuid, 1));
        let (start, word) = match self.is_2014 {
            true => ("", "Collection"),
            false => (NAMESPACE, "Collected"),
        };
        let position = match detail {
            Detail::Sizes | Detail::Names | Detail::Nothing => "-1".into(),
            _ => format!("{:012}", places[""]),
        };
        let Self { uuid, chunk, name, .. } = self;
        format!(
            "<{tag}{start}><UUID>{uuid}</UUID><ChunkSize>{chunk}</ChunkSize>\
             <{word}SetSequence>{sequence}</{word}SetSequence><{word}SetUUID>{set}</{word}SetUUID>\
             <FooterPosition>{position}</FooterPosition><ObjectName>{name}</ObjectName>\
             <FileTree>{tree}</FileTree></{tag}>"
        )
    }

    /// Its Object Footer's XML, for an Object Index.
    pub fn footer_xml(&self) -> String {
        self.end("ObjectFooter", self.footer, &self.places())
    }

    fn places(&self) -> Places {
        let paths =
            self.items.iter().filter(|(_, it)| !matches!(it, Item::Folder | Item::Delete(_)));
        let paths = paths.map(|(path, _)| path.clone()).chain([String::new()]);
        Pass::run(self, &paths.map(|path| (path, 0)).collect()).found
    }

    pub fn build(&self) -> Vec<Fragment> {
        Pass::run(self, &self.places()).fragments
    }

    /// An object that is not spanned.
    pub fn whole(&self) -> Fragment {
        self.build().remove(0)
    }
}

/// One writing of an object, which states the positions `stated` and learns the true ones.
struct Pass<'a> {
    object: &'a Object,
    stated: &'a Places,
    found: Places,
    fragments: Vec<Fragment>,
    /// What to add to an offset in the last fragment to get a position in bytes.
    base: i64,
}

impl<'a> Pass<'a> {
    fn run(object: &'a Object, stated: &'a Places) -> Self {
        let mut pass = Self { object, stated, found: Places::new(), fragments: vec![], base: 0 };
        pass.open();
        pass.extras();
        pass.put(START, "", b"");
        for (index, path) in object.numbered() {
            pass.store(index, path);
        }
        if let Some(stop) = object.stop {
            pass.put(stop, "", b"");
        }
        pass.note_position("");
        pass.put_xml(FOOTER, object.end("ObjectFooter", object.footer, stated));
        pass
    }

    fn last(&mut self) -> &mut Fragment {
        self.fragments.last_mut().unwrap()
    }

    fn offset(&mut self) -> i64 {
        let last = self.last();
        last.bytes.len() as i64 + last.holes.iter().map(|hole| hole.1 as i64).sum::<i64>()
    }

    fn note_position(&mut self, path: &str) {
        let position = (self.base + self.offset()) as u64 / self.object.chunk;
        self.found.insert(path.into(), position);
    }

    fn put(&mut self, identifier: &'static str, description: &str, payload: &[u8]) {
        let (bytes, last) = (self.object.container(identifier, description, payload), self.last());
        let range = last.bytes.len()..last.bytes.len() + bytes.len();
        last.containers.push((identifier, range, String::new()));
        last.bytes.extend(bytes);
    }

    fn put_xml(&mut self, identifier: &'static str, xml: String) {
        let xml = self.object.edits.iter().fold(xml, |xml, (from, to)| xml.replace(from, to));
        self.put(identifier, "", xml.as_bytes());
    }

    fn open(&mut self) {
        self.fragments.push(Fragment::default());
        self.put_xml(HEADER, self.object.end("ObjectHeader", self.object.header, self.stated));
    }

    fn extras(&mut self) {
        for (identifier, description, payload) in &self.object.extras {
            self.put(identifier, description, payload);
        }
    }

    fn put_bytes(&mut self, path: &str, bytes: &[u8]) {
        let (chunk, last) = (self.object.chunk as usize, self.last());
        if !bytes.is_empty() {
            last.files.push((path.into(), last.bytes.len()..last.bytes.len() + bytes.len()));
        }
        last.bytes.extend(field(bytes, bytes.len().next_multiple_of(chunk)));
    }

    fn store(&mut self, index: usize, path: &str) {
        let object = self.object;
        let bytes = match &object.items[path] {
            Item::Folder | Item::Delete(_) => return,
            Item::File(bytes) => bytes.clone(),
            Item::Link(_) => vec![0; object.chunk as usize],
            Item::Hole(_) => Vec::new(),
        };
        let mut done = 0;
        self.note_position(path);
        for &(_, offset) in object.spans.iter().filter(|span| span.0 == path) {
            self.put_bytes(path, &bytes[done..offset as usize]);
            done = offset as usize;
            self.span(index, path, offset);
            if done == 0 {
                self.note_position(path);
            }
        }
        self.put_bytes(path, &bytes[done..]);
        if let (Item::Hole(len), last) = (&object.items[path], self.last()) {
            last.holes.push((last.bytes.len(), *len));
        }
        let element = object.element(index, path, object.file_footers, self.stated);
        let xml =
            format!("<FileFooter><FilePath>/{}</FilePath>{element}</FileFooter>", escape(path));
        self.put_xml(FILE_FOOTER, xml);
        self.last().containers.last_mut().unwrap().2 = path.into();
    }

    /// §8.4
    fn span(&mut self, index: usize, path: &str, offset: u64) {
        let (number, before) = (self.fragments.len(), self.offset());
        let link = |own: usize, more: String| {
            format!(
                "<Link><FragmentNumber>{own}</FragmentNumber>\
                 <FragmentPairUUID>{}</FragmentPairUUID><SpannedFileIndex>{index}</SpannedFileIndex>\
                 <SpannedFileOffset>{offset}</SpannedFileOffset><FilePath>/{}</FilePath>{more}</Link>",
                Uuid::from_u128(number as u128),
                escape(path)
            )
        };
        let next = format!(
            "<NextMediumLabel>TAPE0{}</NextMediumLabel><FragmentFooterPosition>{}</FragmentFooterPosition>",
            number + 1,
            before as u64 / self.object.chunk
        );
        self.put_xml(FRAGMENT_FOOTER, link(number, next));
        let len = self.offset();
        self.open();
        let previous = format!("<PreviousMediumLabel>TAPE0{number}</PreviousMediumLabel>");
        self.put_xml(FRAGMENT_HEADER, link(number + 1, previous));
        if self.object.repeats_extras {
            self.extras();
        }
        self.base += match self.object.positions {
            Positions::Unspanned => before - self.offset(),
            Positions::OwnHeader => 0,
            Positions::EndToEnd => len,
        };
    }
}

impl Fragment {
    pub fn save(&self, path: PathBuf) -> PathBuf {
        let (file, mut from, mut skipped) = (std::fs::File::create(&path).unwrap(), 0, 0);
        for &(at, len) in self.holes.iter().chain([&(self.bytes.len(), 0)]) {
            file.write_all_at(&self.bytes[from..at], from as u64 + skipped).unwrap();
            (from, skipped) = (at, skipped + len);
        }
        path
    }

    /// The first container with this identifier, or the File Footer of this path.
    #[track_caller]
    pub fn range(&self, what: &str) -> Range<usize> {
        self.containers.iter().find(|it| it.0 == what || it.2 == what).unwrap().1.clone()
    }

    #[track_caller]
    pub fn bytes_of(&self, path: &str) -> Range<usize> {
        self.files.iter().find(|it| it.0 == path).unwrap().1.clone()
    }

    #[track_caller]
    pub fn wipe(&mut self, containers: &[&str]) {
        for what in containers {
            let range = self.range(what);
            self.bytes[range].fill(0);
        }
    }
}

#[test]
fn the_builders_crcs_give_the_catalogued_check_values() {
    for (algorithm, value) in [
        ("CRC32", "cbf43926"),
        ("CRC64", "b90956c775a41001"),
        ("CRC64 XZ", "995dc9bbdf1939fa"),
        ("CRC64 ECMA", "6c40df5f0b497347"),
        ("CRC64 WE", "62ec59e3f1a4f00a"),
    ] {
        assert_eq!(hex::encode(digest(algorithm, b"123456789")), value);
    }
}

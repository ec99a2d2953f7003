//! Keys, lengths, local sets and partition packs.

pub type Rate = (u32, u32);

/// A key or label, from the hex digits after the four bytes that they all begin with.
pub fn label(digits: &str) -> Vec<u8> {
    hex::decode(format!("060e2b34{}", digits.replace(' ', ""))).unwrap()
}

/// A key, and a length in a long form of so many digits.
pub fn head(key: &[u8], len: u64, digits: usize) -> Vec<u8> {
    [key, &[0x80 + digits as u8], &len.to_be_bytes()[8 - digits..]].concat()
}

pub fn klv(key: &[u8], value: &[u8]) -> Vec<u8> {
    let digits = if value.len() < 1 << 24 { 3 } else { 8 };
    [&head(key, value.len() as u64, digits), value].concat()
}

pub fn fill(len: usize) -> Vec<u8> {
    klv(&label("01010102 03010210 01000000"), &vec![0; len])
}

/// The identifier of the file or asset with this number.
pub fn uuid(number: u32) -> String {
    format!("urn:uuid:00000000-0000-4000-8000-{number:012x}")
}

/// The UMID that ends in the same identifier.
pub fn umid(number: u32) -> Vec<u8> {
    hex::decode(format!("060a2b340101010501010f201300000000000000000040008000{number:012x}"))
        .unwrap()
}

pub fn rational((numerator, denominator): Rate) -> Vec<u8> {
    [numerator, denominator].map(u32::to_be_bytes).concat()
}

pub fn text(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

pub fn batch(items: &[Vec<u8>]) -> Vec<u8> {
    let size = items.first().map_or(16, Vec::len);
    [rational((items.len() as u32, size as u32)), items.concat()].concat()
}

pub fn be32(number: u32) -> Vec<u8> {
    number.to_be_bytes().into()
}

pub fn be64(number: u64) -> Vec<u8> {
    number.to_be_bytes().into()
}

/// The tags and values of a local set.
pub type Items = Vec<(u16, Vec<u8>)>;

pub fn local_set(key: &[u8], items: &Items) -> Vec<u8> {
    let item = |(tag, value): &(u16, Vec<u8>)| {
        [&tag.to_be_bytes()[..], &u16::try_from(value.len()).unwrap().to_be_bytes(), value].concat()
    };
    klv(key, &items.iter().flat_map(item).collect::<Vec<_>>())
}

#[derive(Clone, Default)]
pub struct Partition {
    /// Bytes 13 and 14 of the key: header, body or footer, and its status.
    pub kind: [u8; 2],
    pub offset: u64,
    pub previous: u64,
    pub footer: u64,
    pub header_len: u64,
    pub index_len: u64,
    pub body_offset: u64,
    pub body_sid: u32,
    pub pattern: Vec<u8>,
    pub containers: Vec<Vec<u8>>,
}

pub const INDEX_SID: u32 = 129;

impl Partition {
    pub fn pack(&self) -> Vec<u8> {
        let key = [&label("02050101 0d010201 01")[..], &self.kind, &[0]].concat();
        let counts = [self.offset, self.previous, self.footer, self.header_len, self.index_len];
        let fields = [
            vec![0, 1, 0, 3, 0, 0, 0, 1],
            counts.map(be64).concat(),
            be32(if self.index_len > 0 { INDEX_SID } else { 0 }),
            be64(self.body_offset),
            be32(self.body_sid),
            self.pattern.clone(),
            batch(&self.containers),
        ];
        klv(&key, &fields.concat())
    }
}

pub fn random_index(partitions: &[Partition]) -> Vec<u8> {
    let entry = |partition: &Partition| [be32(partition.body_sid), be64(partition.offset)].concat();
    let entries: Vec<_> = partitions.iter().flat_map(entry).collect();
    let len = be32(entries.len() as u32 + 24);
    klv(&label("02050101 0d010201 01110100"), &[entries, len].concat())
}

//! Atoms: a length, a type, and big-endian fields.

/// An atom that is being written.
pub(super) struct Atom(Vec<u8>);

impl Atom {
    pub fn new(kind: &[u8; 4]) -> Self {
        Self([&[0; 4][..], kind].concat())
    }

    /// One that begins with a version and flags.
    pub fn full(kind: &[u8; 4], version: u8, flags: u32) -> Self {
        Self::new(kind).u32(u32::from(version) << 24 | flags)
    }

    /// One that counts its rows.
    pub fn table<const N: usize>(kind: &[u8; 4], rows: &[[u32; N]]) -> Self {
        Self::full(kind, 0, 0).u32(rows.len() as u32).words(rows.iter().flatten().copied())
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn zeros(mut self, count: usize) -> Self {
        self.0.resize(self.0.len() + count, 0);
        self
    }

    pub fn u16(self, number: u16) -> Self {
        self.bytes(&number.to_be_bytes())
    }

    pub fn u32(self, number: u32) -> Self {
        self.bytes(&number.to_be_bytes())
    }

    pub fn u64(self, number: u64) -> Self {
        self.bytes(&number.to_be_bytes())
    }

    pub fn words(self, numbers: impl IntoIterator<Item = u32>) -> Self {
        numbers.into_iter().fold(self, Self::u32)
    }

    /// A time, which has 64 bits in version 1 of an atom.
    pub fn time(self, version: u8, time: u64) -> Self {
        if version == 1 { self.u64(time) } else { self.u32(time as u32) }
    }

    pub fn child(self, child: Self) -> Self {
        self.bytes(&child.finish())
    }

    pub fn children(self, children: impl IntoIterator<Item = Self>) -> Self {
        children.into_iter().fold(self, Self::child)
    }

    pub fn finish(mut self) -> Vec<u8> {
        let len = self.0.len() as u32;
        self.0[..4].copy_from_slice(&len.to_be_bytes());
        self.0
    }
}

/// The version of an atom that can hold a time. QuickTime itself knows only the first.
pub(super) fn version_for(time: u64) -> u8 {
    u8::from(time > i32::MAX as u64)
}

/// Values in a row, as a count and the value for each run.
pub(super) fn runs(values: impl IntoIterator<Item = u32>) -> Vec<[u32; 2]> {
    let mut runs = Vec::<[u32; 2]>::new();
    for value in values {
        match runs.last_mut() {
            Some([count, last]) if *last == value => *count += 1,
            _ => runs.push([1, value]),
        }
    }
    runs
}

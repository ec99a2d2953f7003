//! Turns a document in any encoding into UTF-8 (XML 1.0 §4.3.3 and appendix F).

use std::io::{self, BufRead, Cursor, Read};

use anyhow::{Context, Result};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

const BLOCK: u64 = 64 << 10;
/// The parser holds one tag, comment or run of text in memory at a time.
const LONGEST_TOKEN: usize = 16 << 20;

#[derive(Clone, Copy)]
enum Unit {
    Utf8,
    /// `encoding_rs` follows the web's list of encodings, which leaves UTF-32 out.
    Utf32(fn([u8; 4]) -> u32),
}

pub(super) struct Utf8Input<'a> {
    input: Box<dyn Read + 'a>,
    unit: Unit,
    /// Bytes read and not yet decoded: at most part of a character between calls.
    raw: Vec<u8>,
    decoded: Vec<u8>,
    consumed: usize,
    token_len: usize,
    guessed: bool,
}

impl<'a> Utf8Input<'a> {
    pub fn new(input: &'a mut dyn Read, len: u64) -> Result<Self> {
        let mut head = Vec::with_capacity(256);
        (&mut *input).take(256).read_to_end(&mut head)?;
        let (unit, encoding, mark) = match head[..] {
            [0xff, 0xfe, 0, 0, ..] => (Unit::Utf32(u32::from_le_bytes), UTF_8, 4),
            [0, 0, 0xfe, 0xff, ..] => (Unit::Utf32(u32::from_be_bytes), UTF_8, 4),
            [1..=0x7f, 0, 0, 0, ..] => (Unit::Utf32(u32::from_le_bytes), UTF_8, 0),
            [0, 0, 0, 1..=0x7f, ..] => (Unit::Utf32(u32::from_be_bytes), UTF_8, 0),
            [1..=0x7f, 0, ..] => (Unit::Utf8, UTF_16LE, 0),
            [0, 1..=0x7f, ..] => (Unit::Utf8, UTF_16BE, 0),
            _ => match Encoding::for_bom(&head) {
                Some((encoding, mark)) => (Unit::Utf8, encoding, mark),
                None => (Unit::Utf8, declared_encoding(&head)?, 0),
            },
        };
        head.drain(..mark);
        let whole = Cursor::new(head).chain(input);
        let input: Box<dyn Read> = match encoding == UTF_8 {
            true => Box::new(whole),
            false => {
                Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(whole))
            }
        };
        let (raw, decoded) = (Vec::with_capacity(len.min(BLOCK) as usize + 4), Vec::new());
        Ok(Self { input, unit, raw, decoded, consumed: 0, token_len: 0, guessed: false })
    }

    /// Whether any bytes were not the UTF-8 that they should have been.
    pub fn guessed(&self) -> bool {
        self.guessed
    }

    pub fn begin_token(&mut self) {
        self.token_len = 0;
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        if self.token_len > LONGEST_TOKEN {
            return Err(io::Error::other("it holds a tag or text longer than the limit of 16 MiB"));
        }
        self.decoded.clear();
        self.consumed = 0;
        let at_end = self.input.by_ref().take(BLOCK).read_to_end(&mut self.raw)? < BLOCK as usize;
        let used = match self.unit {
            Unit::Utf8 => self.decode_utf8(at_end),
            Unit::Utf32(number) => {
                let (units, _) = self.raw.as_chunks();
                let character =
                    |unit: &[u8; 4]| char::from_u32(number(*unit)).unwrap_or('\u{fffd}');
                self.decoded = units.iter().map(character).collect::<String>().into_bytes();
                units.len() * 4
            }
        };
        self.raw.drain(..used);
        Ok(())
    }

    fn decode_utf8(&mut self, at_end: bool) -> usize {
        let mut used = 0;
        loop {
            let valid = Encoding::utf8_valid_up_to(&self.raw[used..]);
            self.decoded.extend_from_slice(&self.raw[used..used + valid]);
            used += valid;
            let left = self.raw.len() - used;
            if left == 0 || left < 4 && !at_end {
                return used;
            }
            let stray = WINDOWS_1252.decode_without_bom_handling(&self.raw[used..=used]).0;
            self.decoded.extend_from_slice(stray.as_bytes());
            self.guessed = true;
            used += 1;
        }
    }
}

/// The encoding that a document in single bytes declares.
fn declared_encoding(head: &[u8]) -> Result<&'static Encoding> {
    let head = String::from_utf8_lossy(head);
    let label = (head.trim_start().strip_prefix("<?xml"))
        .and_then(|rest| rest.split("?>").next()?.split_once("encoding"))
        .and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    // A declaration that could be read as single bytes is not in UTF-16, whatever it says.
    match label.filter(|label| !label.is_empty() && !label.to_lowercase().starts_with("utf")) {
        None => Ok(UTF_8),
        Some(label) => Encoding::for_label_no_replacement(label.as_bytes())
            .or_else(|| Encoding::for_label_no_replacement(label.replace('-', "").as_bytes()))
            .with_context(|| format!("its encoding \"{label}\" is not known; convert it to UTF-8")),
    }
}

impl Read for Utf8Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

impl BufRead for Utf8Input<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.decoded.len() {
            self.refill()?;
        }
        Ok(&self.decoded[self.consumed..])
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.consumed += len;
        self.token_len += len;
    }
}

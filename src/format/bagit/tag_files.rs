//! The lines of a bag's tag files.

use crate::format::text;
use crate::tree::Spelling;

/// The `Label: value` pairs of a declaration (§2.1.1) or of `bag-info.txt` (§2.2.2).
pub(super) struct Tags(Vec<(String, String)>);

impl Tags {
    pub fn parse(text: &[u8]) -> Self {
        let mut tags = Vec::<(String, String)>::new();
        for (_, line) in text::lines(text) {
            let line = String::from_utf8_lossy(line);
            match (tags.last_mut().filter(|_| line.starts_with([' ', '\t'])), line.split_once(':'))
            {
                (Some((_, value)), _) => value.extend([" ", line.trim()]),
                (None, Some((label, value))) => {
                    tags.push((label.trim().into(), value.trim().into()))
                }
                (None, None) => {}
            }
        }
        Self(tags)
    }

    pub fn get(&self, label: &str) -> Option<&str> {
        self.0.iter().find(|tag| tag.0.eq_ignore_ascii_case(label)).map(|tag| &*tag.1)
    }
}

/// A line's first word, and what follows the white space after it.
pub(super) fn first_word(line: &[u8]) -> Option<(&str, &[u8])> {
    let line = line.trim_ascii_start();
    let (word, rest) = line.split_at(line.iter().position(u8::is_ascii_whitespace)?);
    Some((std::str::from_utf8(word).ok()?, rest.trim_ascii_start())).filter(|it| !it.1.is_empty())
}

/// A path in a manifest (§2.1.3), where CR, LF and the percent sign are escaped. Before 1.0 the
/// percent sign was not, and many writers still leave it, so both readings are tried.
pub(super) fn path(written: &[u8], escapes_percent: bool) -> Spelling {
    // md5sum, with which bags are also made, puts this before a name.
    let written = written.strip_prefix(b"*").unwrap_or(written);
    let decode = |with_percent: bool| {
        let (mut rest, mut decoded) = (written, Vec::new());
        while let [first, ..] = rest {
            let (byte, len) = match rest {
                [b'%', b'0', b'a' | b'A', ..] => (b'\n', 3),
                [b'%', b'0', b'd' | b'D', ..] => (b'\r', 3),
                [b'%', b'2', b'5', ..] if with_percent => (b'%', 3),
                _ => (*first, 1),
            };
            decoded.push(byte);
            rest = &rest[len..];
        }
        decoded
    };
    let (likeliest, other) = (decode(escapes_percent), decode(!escapes_percent));
    let other = if other == likeliest { written.into() } else { other };
    Spelling::either(likeliest, other)
}

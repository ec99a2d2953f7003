//! Stand-ins for names that Linux cannot hold.

const LONGEST: usize = 255;
/// An ending longer than this is not taken for an extension.
const LONGEST_EXTENSION: usize = 16;

pub(crate) fn is_usable_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= LONGEST
        && memchr::memchr2(b'/', 0, name).is_none()
}

/// A file's name without its extension.
pub(crate) fn stem(name: &[u8]) -> &[u8] {
    let dot = memchr::memrchr(b'.', name).filter(|&dot| dot > 0);
    &name[..dot.filter(|dot| name.len() - dot <= LONGEST_EXTENSION).unwrap_or(name.len())]
}

/// A usable name for the `nth` node that wants `name`. It depends on nothing else.
pub(super) fn stand_in(name: &[u8], nth: u32, is_folder: bool) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(name.len());
    if matches!(name, b"" | b"." | b"..") {
        escaped.push(b'_');
    }
    for &byte in name {
        match byte {
            b'/' => escaped.extend(b"%2F"),
            0 => escaped.extend(b"%00"),
            _ => escaped.push(byte),
        }
    }
    let (mut start, extension) =
        escaped.split_at(if is_folder { escaped.len() } else { stem(&escaped).len() });
    let mut ending = if nth > 1 { format!(" ({nth})") } else { String::new() };
    if escaped.len() + ending.len() > LONGEST {
        ending = format!("~{:08x}{ending}", xxhash_rust::xxh32::xxh32(name, 0));
        let room = LONGEST - ending.len() - extension.len();
        let between_characters = (room - 3..=room).rev().find(|&at| start[at] & 0xc0 != 0x80);
        start = &start[..between_characters.unwrap_or(room)];
    }
    [start, ending.as_bytes(), extension].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stand_ins_are_usable_and_keep_the_extension() {
        let stand_in = |name: &str, nth| String::from_utf8(stand_in(name.as_bytes(), nth, false));
        for (name, nth, expected) in [
            ("", 1, "_"),
            (".", 1, "_."),
            ("..", 1, "_.."),
            ("../a\0.mxf", 1, "..%2Fa%00.mxf"),
            ("a.mxf", 2, "a (2).mxf"),
            (".hidden", 3, ".hidden (3)"),
        ] {
            assert_eq!(stand_in(name, nth).unwrap(), expected);
        }
        let long = |last| stand_in(&format!("{}{last}.dpx", "語".repeat(90)), 2).unwrap();
        assert!(is_usable_name(long('a').as_bytes()) && long('a').ends_with(" (2).dpx"));
        assert_ne!(long('a'), long('b'));
    }
}

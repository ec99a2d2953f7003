//! A 512-bit number as exactly 88 digits in base 58 (ST 2114 §5.1).
//!
//! The base58 crates follow Bitcoin's rule, one `1` for each leading zero byte, which pads about
//! one digest in five differently.

const ALPHABET: &[u8; 58] = b"123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
const DIGITS: usize = 88;

pub(super) fn encode(number: &[u8; 64]) -> String {
    let mut number = *number;
    let mut digits = [0; DIGITS];
    for digit in digits.iter_mut().rev() {
        let mut remainder = 0;
        for byte in &mut number {
            let value = remainder * 256 + usize::from(*byte);
            *byte = (value / 58) as u8;
            remainder = value % 58;
        }
        *digit = ALPHABET[remainder];
    }
    digits.iter().map(|&digit| char::from(digit)).collect()
}

pub(super) fn decode(text: &str) -> Option<[u8; 64]> {
    if text.len() != DIGITS {
        return None;
    }
    let mut number = [0; 64];
    for digit in text.bytes() {
        let mut carry = memchr::memchr(digit, ALPHABET)?;
        for byte in number.iter_mut().rev() {
            carry += usize::from(*byte) * 58;
            *byte = carry as u8;
            carry >>= 8;
        }
        if carry != 0 {
            return None;
        }
    }
    Some(number)
}

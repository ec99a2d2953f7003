//! Checksum algorithms, their values and their text forms.

mod base58;
mod hasher;
mod lanes;
mod md5;
mod notation;
mod sha512;

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

pub(crate) use hasher::Hasher;
pub(crate) use lanes::LANES;
pub(crate) use notation::Notation;

/// Declares each algorithm once, with its name and the length of its digest in bytes.
macro_rules! algorithms {
    ($($variant:ident $name:literal $len:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum Algorithm { $($variant),* }

        impl Algorithm {
            pub const ALL: &[Algorithm] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn digest_len(self) -> usize {
                match self { $(Self::$variant => $len),* }
            }
        }
    };
}

// The first six are in the order that the ASC MHL schema requires of a record.
algorithms! {
    C4 "c4" 64,
    Md5 "md5" 16,
    Sha1 "sha1" 20,
    Xxh128 "xxh128" 16,
    Xxh3 "xxh3" 8,
    Xxh64 "xxh64" 8,
    Xxh32 "xxh32" 4,
    Md4 "md4" 16,
    Sha224 "sha224" 28,
    Sha256 "sha256" 32,
    Sha384 "sha384" 48,
    Sha512 "sha512" 64,
    Sha512_224 "sha512-224" 28,
    Sha512_256 "sha512-256" 32,
    Crc16 "crc16" 2,
    Crc16Xmodem "crc16-xmodem" 2,
    Crc16Kermit "crc16-kermit" 2,
    Crc16Augmented "crc16-aug-ccitt" 2,
    Crc16X25 "crc16-x25" 2,
    Crc32 "crc32" 4,
    Crc32c "crc32c" 4,
    Crc64 "crc64" 8,
    Crc64Zero "crc64-iso-zero" 8,
    Crc64Xz "crc64-xz" 8,
    Crc64Ecma "crc64-ecma" 8,
    Crc64We "crc64-we" 8,
    HmacSha1 "hmac-sha1" 20,
    MxfDigest "mxf-digest" 64,
}

impl Algorithm {
    /// Finds an algorithm by name, whatever its case and punctuation: `SHA-512/256`, `sha512-256`.
    pub fn from_name(name: &str) -> Option<Self> {
        fn letters(name: &str) -> impl Iterator<Item = u8> {
            name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase())
        }
        let first = letters(name).next();
        let mut likely = Self::ALL.iter().copied().filter(|it| it.name().bytes().next() == first);
        likely.find(|known| letters(known.name()).eq(letters(name)))
    }

    /// The algorithms that can be asked of a file with nothing but its bytes.
    pub fn keyless() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|&algorithm| algorithm != Self::HmacSha1)
    }

    /// The digest of `bytes`.
    pub fn hash(self, bytes: &[u8]) -> Digest {
        let mut hasher = Hasher::new(self);
        hasher.update(bytes);
        hasher.finish()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The value of a checksum. Numbers are big-endian.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Digest {
    algorithm: Algorithm,
    bytes: [u8; 64],
}

impl Digest {
    /// `None` if `value` is not of the algorithm's length.
    pub fn new(algorithm: Algorithm, value: &[u8]) -> Option<Self> {
        (value.len() == algorithm.digest_len()).then(|| Self::of(algorithm, value))
    }

    fn of(algorithm: Algorithm, value: &[u8]) -> Self {
        let mut bytes = [0; 64];
        bytes[..value.len()].copy_from_slice(value);
        Self { algorithm, bytes }
    }

    /// Reads hex in either case, base64, or c4's own form, ignoring white space.
    /// The algorithm's length tells hex from base64.
    pub fn parse(algorithm: Algorithm, text: &str) -> Option<Self> {
        if text.bytes().any(|byte| byte.is_ascii_whitespace()) {
            return Self::parse(algorithm, &text.split_ascii_whitespace().collect::<String>());
        }
        if algorithm == Algorithm::C4 {
            return Some(Self { algorithm, bytes: base58::decode(text.strip_prefix("c4")?)? });
        }
        let len = algorithm.digest_len();
        let mut value = [0; 96];
        if hex::decode_to_slice(text, &mut value[..len]).is_ok() {
            return Self::new(algorithm, &value[..len]);
        }
        let decoded = STANDARD_NO_PAD.decode_slice(text.trim_end_matches('='), &mut value).ok()?;
        Self::new(algorithm, &value[..decoded])
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.algorithm.digest_len()]
    }

    /// The same value, taken as that of another algorithm of the same length.
    pub fn relabel(self, algorithm: Algorithm) -> Self {
        debug_assert_eq!(algorithm.digest_len(), self.algorithm.digest_len());
        Self { algorithm, ..self }
    }

    /// The value with its bytes in the opposite order.
    pub fn reversed(mut self) -> Self {
        self.bytes[..self.algorithm.digest_len()].reverse();
        self
    }

    pub fn to_base64(self) -> String {
        STANDARD.encode(self.as_bytes())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.algorithm {
            Algorithm::C4 => write!(f, "c4{}", base58::encode(&self.bytes)),
            Algorithm::MxfDigest => {
                write!(f, "urn:smpte:mxf-digest:{}", base58::encode(&self.bytes))
            }
            _ => f.write_str(&hex::encode(self.as_bytes())),
        }
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{self}", self.algorithm)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_give_the_catalogued_check_values() {
        for (name, check) in [
            ("crc16", "29b1"),
            ("crc16-xmodem", "31c3"),
            ("crc16-kermit", "2189"),
            ("crc16-aug-ccitt", "e5cc"),
            ("crc16-x25", "906e"),
            ("CRC32", "cbf43926"),
            ("crc32c", "e3069283"),
            ("crc64", "b90956c775a41001"),
            ("crc64-iso-zero", "46a5a9388a5beffe"),
            ("crc64-xz", "995dc9bbdf1939fa"),
            ("crc64-ecma", "6c40df5f0b497347"),
            ("crc64-we", "62ec59e3f1a4f00a"),
        ] {
            let algorithm = Algorithm::from_name(name).unwrap();
            assert_eq!(algorithm.hash(b"123456789").to_string(), check, "{name}");
        }
    }

    #[test]
    fn hashes_give_their_published_values() {
        for (name, start) in [
            ("MD4", "a448017aaf21d8525fc10ae87aa6729d"),
            ("MD5", "900150983cd24fb0d6963f7d28e17f72"),
            ("SHA-1", "a9993e364706816aba3e25717850c26c9cd0d89d"),
            ("SHA-224", "23097d223405d8228642a477bda255b3"),
            ("SHA-256", "ba7816bf8f01cfea414140de5dae2223"),
            ("SHA-384", "cb00753f45a35e8bb5a03d699ac65007"),
            ("SHA-512", "ddaf35a193617abacc417349ae204131"),
            ("SHA-512/224", "4634270f707b6a54daae7530460842e2"),
            ("SHA-512/256", "53048e2681941ef99b2e29b76b4c7dab"),
            ("xxh32", "32d153ff"),
            ("xxh64", "44bc2cf5ad770999"),
            ("xxh3", "78af5f94892f3950"),
            ("xxh128", "06b05ab6733a618578af5f94892f3950"),
        ] {
            let digest = Algorithm::from_name(name).unwrap().hash(b"abc").to_string();
            assert!(digest.starts_with(start), "{name}: {digest}");
        }
    }

    #[test]
    fn hmac_gives_the_value_in_rfc_2202() {
        let mut hasher = Hasher::keyed(Algorithm::HmacSha1, b"Jefe");
        hasher.update(b"what do ya want for nothing?");
        assert_eq!(hasher.finish().to_string(), "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79");
    }

    #[test]
    fn every_text_form_reads_as_the_same_digest() {
        for algorithm in Algorithm::keyless().filter(|&it| it != Algorithm::MxfDigest) {
            let digest = algorithm.hash(b"reel");
            let mut forms = vec![digest.to_string()];
            if algorithm != Algorithm::C4 {
                forms.extend([digest.to_string().to_uppercase(), digest.to_base64()]);
            }
            for mut form in forms {
                form.insert_str(3, "\n  ");
                assert_eq!(Digest::parse(algorithm, &form), Some(digest), "{form}");
            }
        }
    }

    #[test]
    fn text_of_the_wrong_length_is_no_digest() {
        for text in ["", "00", "1cca062ed8d1d7aba35858a567a3d2c", &"A".repeat(400)] {
            assert_eq!(Digest::parse(Algorithm::Md5, text), None);
        }
        assert_eq!(Digest::parse(Algorithm::C4, &format!("c4{}", "z".repeat(88))), None);
    }
}

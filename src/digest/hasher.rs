//! One interface to the crates that compute digests. Each picks its CPU instructions at run time.

use std::hash::Hasher as _;

use crc_fast::{CrcAlgorithm, CrcParams};
use hmac::{KeyInit, Mac};
use purecrypto::hash::HashAlgorithm;
use sha2::digest::DynDigest;
use twox_hash::{XxHash3_64, XxHash3_128, XxHash32, XxHash64};

use super::{Algorithm, Digest};

pub(crate) struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crypto(Box<dyn DynDigest + Send>),
    /// The `md-5` crate falls a sixth short of OpenSSL.
    Md5(fast_md5::Md5),
    /// For its 64-bit algorithms, the `sha2` crate falls a fifth short of OpenSSL.
    Sha512(Box<purecrypto::hash::Hasher>),
    Hmac(Box<hmac::Hmac<sha1::Sha1>>),
    Crc(Box<crc_fast::Digest>),
    Xxh32(XxHash32),
    Xxh64(XxHash64),
    Xxh3(Box<XxHash3_64>),
    Xxh128(Box<XxHash3_128>),
}

impl Hasher {
    /// For MXF-DIGEST this is the sequence digest: it takes the packets' digests, not the file.
    pub fn new(algorithm: Algorithm) -> Self {
        Self::keyed(algorithm, &[])
    }

    /// Only HMAC uses the key.
    pub fn keyed(algorithm: Algorithm, key: &[u8]) -> Self {
        fn crypto<D: DynDigest + Default + Send + 'static>() -> State {
            State::Crypto(Box::new(D::default()))
        }
        let sha512 = |kind: HashAlgorithm| State::Sha512(Box::new(kind.hasher()));
        let crc = |kind| State::Crc(Box::new(crc_fast::Digest::new(kind)));
        let state = match algorithm {
            Algorithm::Md4 => crypto::<md4::Md4>(),
            Algorithm::Md5 => State::Md5(fast_md5::Md5::new()),
            Algorithm::Sha1 => crypto::<sha1::Sha1>(),
            Algorithm::Sha224 => crypto::<sha2::Sha224>(),
            Algorithm::Sha256 => crypto::<sha2::Sha256>(),
            Algorithm::Sha384 => sha512(HashAlgorithm::Sha384),
            Algorithm::Sha512 | Algorithm::C4 | Algorithm::MxfDigest => {
                sha512(HashAlgorithm::Sha512)
            }
            Algorithm::Sha512_224 => sha512(HashAlgorithm::Sha512_224),
            Algorithm::Sha512_256 => sha512(HashAlgorithm::Sha512_256),
            Algorithm::Xxh32 => State::Xxh32(XxHash32::with_seed(0)),
            Algorithm::Xxh64 => State::Xxh64(XxHash64::with_seed(0)),
            Algorithm::Xxh3 => State::Xxh3(Box::default()),
            Algorithm::Xxh128 => State::Xxh128(Box::default()),
            Algorithm::Crc16 => crc(CrcAlgorithm::Crc16Ibm3740),
            Algorithm::Crc16Xmodem => crc(CrcAlgorithm::Crc16Xmodem),
            Algorithm::Crc16Kermit => crc(CrcAlgorithm::Crc16Kermit),
            Algorithm::Crc16Augmented => crc(CrcAlgorithm::Crc16SpiFujitsu),
            Algorithm::Crc16X25 => crc(CrcAlgorithm::Crc16IbmSdlc),
            Algorithm::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc),
            Algorithm::Crc32c => crc(CrcAlgorithm::Crc32Iscsi),
            Algorithm::Crc64 => crc(CrcAlgorithm::Crc64GoIso),
            Algorithm::Crc64Xz => crc(CrcAlgorithm::Crc64Xz),
            Algorithm::Crc64Ecma => crc(CrcAlgorithm::Crc64Ecma182),
            Algorithm::Crc64We => crc(CrcAlgorithm::Crc64We),
            Algorithm::Crc64Zero => {
                let iso = CrcParams::new("CRC-64", 64, 0x1b, 0, true, 0, 0x46a5_a938_8a5b_effe);
                State::Crc(Box::new(crc_fast::Digest::new_with_params(iso)))
            }
            Algorithm::HmacSha1 => State::Hmac(Box::new(
                hmac::Hmac::new_from_slice(key).expect("HMAC takes a key of any length"),
            )),
        };
        Self { algorithm, state }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Crypto(state) => state.update(bytes),
            State::Md5(state) => state.update(bytes),
            State::Sha512(state) => state.update(bytes),
            State::Hmac(state) => Mac::update(state.as_mut(), bytes),
            State::Crc(state) => crc_fast::Digest::update(state, bytes),
            State::Xxh32(state) => state.write(bytes),
            State::Xxh64(state) => state.write(bytes),
            State::Xxh3(state) => state.write(bytes),
            State::Xxh128(state) => state.write(bytes),
        }
    }

    pub fn finish(self) -> Digest {
        let digest = |bytes: &[u8]| Digest::of(self.algorithm, bytes);
        match self.state {
            State::Crypto(state) => digest(&state.finalize()),
            State::Md5(state) => digest(&state.finalize()),
            State::Sha512(state) => digest(state.finalize().as_slice()),
            State::Hmac(state) => digest(&Mac::finalize(*state).into_bytes()),
            State::Crc(state) => {
                let value = crc_fast::Digest::finalize(&state).to_be_bytes();
                digest(&value[8 - self.algorithm.digest_len()..])
            }
            State::Xxh32(state) => digest(&state.finish_32().to_be_bytes()),
            State::Xxh64(state) => digest(&state.finish().to_be_bytes()),
            State::Xxh3(state) => digest(&state.finish().to_be_bytes()),
            State::Xxh128(state) => digest(&state.finish_128().to_be_bytes()),
        }
    }
}

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faster_backends_agree_with_rustcrypto_at_every_length_and_split() {
        let bytes: Vec<_> =
            (0..70_000u32).map(|n| (n.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        let references: [(_, Box<dyn DynDigest>); 5] = [
            (Algorithm::Md5, Box::new(md5::Md5::default())),
            (Algorithm::Sha384, Box::new(sha2::Sha384::default())),
            (Algorithm::Sha512, Box::new(sha2::Sha512::default())),
            (Algorithm::Sha512_224, Box::new(sha2::Sha512_224::default())),
            (Algorithm::Sha512_256, Box::new(sha2::Sha512_256::default())),
        ];
        for (algorithm, mut reference) in references {
            for len in (0..1100).chain([65_535, 65_536, 69_999]) {
                let (whole, mut hasher) = (&bytes[1..=len], Hasher::new(algorithm));
                let (first, second) = whole.split_at(usize::from(bytes[len]).min(len));
                hasher.update(first);
                hasher.update(second);
                reference.update(whole);
                assert_eq!(
                    hasher.finish().as_bytes(),
                    &*reference.finalize_reset(),
                    "{algorithm}, {len}"
                );
            }
        }
    }
}

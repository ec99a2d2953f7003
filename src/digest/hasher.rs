//! One interface to the crates that compute digests.

use crc_fast::{CrcAlgorithm, CrcParams};
use hmac::{KeyInit, Mac};
use sha2::digest::DynDigest;
use xxhash_rust::xxh3::Xxh3Default;
use xxhash_rust::xxh32::Xxh32;
use xxhash_rust::xxh64::Xxh64;

use super::md5::{self, Md5};
use super::sha512::{self, Sha512};
use super::{Algorithm, Digest};

pub(crate) struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crypto(Box<dyn DynDigest + Send>),
    Md5(Md5),
    Sha512(Box<Sha512>),
    Hmac(Box<hmac::Hmac<sha1::Sha1>>),
    Crc(Box<crc_fast::Digest>),
    Xxh32(Xxh32),
    Xxh64(Xxh64),
    Xxh3(Box<Xxh3Default>),
    Xxh128(Box<Xxh3Default>),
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
        let crc = |kind| State::Crc(Box::new(crc_fast::Digest::new(kind)));
        let state = match algorithm {
            Algorithm::Md4 => crypto::<md4::Md4>(),
            Algorithm::Md5 => State::Md5(Md5::new()),
            Algorithm::Sha1 => crypto::<sha1::Sha1>(),
            Algorithm::Sha224 => crypto::<sha2::Sha224>(),
            Algorithm::Sha256 => crypto::<sha2::Sha256>(),
            Algorithm::Sha384 => crypto::<sha2::Sha384>(),
            Algorithm::Sha512 | Algorithm::C4 | Algorithm::MxfDigest => {
                State::Sha512(Sha512::new().into())
            }
            Algorithm::Sha512_224 => crypto::<sha2::Sha512_224>(),
            Algorithm::Sha512_256 => crypto::<sha2::Sha512_256>(),
            Algorithm::Xxh32 => State::Xxh32(Xxh32::new(0)),
            Algorithm::Xxh64 => State::Xxh64(Xxh64::new(0)),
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
            State::Xxh32(state) => state.update(bytes),
            State::Xxh64(state) => state.update(bytes),
            State::Xxh3(state) | State::Xxh128(state) => state.update(bytes),
        }
    }

    /// Whether this CPU hashes several files by `algorithm` faster together than in turn.
    pub fn has_lanes(algorithm: Algorithm) -> bool {
        match algorithm {
            Algorithm::Md5 => md5::kernels().next().is_some(),
            Algorithm::Sha512 | Algorithm::C4 => sha512::kernels().next().is_some(),
            _ => false,
        }
    }

    /// Gives each its bytes.
    pub fn update_all<'a>(all: impl Iterator<Item = (&'a mut Self, &'a [u8])>) {
        let (mut md5s, mut sha512s) = (Vec::new(), Vec::new());
        for (hasher, bytes) in all {
            match hasher {
                Self { state: State::Md5(lane), .. } => md5s.push((lane, bytes)),
                Self { state: State::Sha512(lane), .. } => sha512s.push((&mut **lane, bytes)),
                _ => hasher.update(bytes),
            }
        }
        Md5::update_all(md5::kernels().next(), md5s);
        Sha512::update_all(sha512::kernels().next(), sha512s);
    }

    pub fn finish(self) -> Digest {
        let digest = |bytes: &[u8]| Digest::of(self.algorithm, bytes);
        match self.state {
            State::Crypto(state) => digest(&state.finalize()),
            State::Md5(state) => digest(&state.finish()),
            State::Sha512(state) => digest(&state.finish()),
            State::Hmac(state) => digest(&Mac::finalize(*state).into_bytes()),
            State::Crc(state) => {
                let value = crc_fast::Digest::finalize(&state).to_be_bytes();
                digest(&value[8 - self.algorithm.digest_len()..])
            }
            State::Xxh32(state) => digest(&state.digest().to_be_bytes()),
            State::Xxh64(state) => digest(&state.digest().to_be_bytes()),
            State::Xxh3(state) => digest(&state.digest().to_be_bytes()),
            State::Xxh128(state) => digest(&state.digest128().to_be_bytes()),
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
    fn digest_does_not_depend_on_how_the_bytes_are_split() {
        let bytes: Vec<_> =
            (0..3000u32).map(|n| (n.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        for &algorithm in Algorithm::ALL {
            for len in (0..bytes.len()).step_by(61) {
                let (whole, mut hasher) = (&bytes[..len], Hasher::new(algorithm));
                whole.chunks(usize::from(bytes[len]) + 1).for_each(|part| hasher.update(part));
                assert_eq!(hasher.finish(), algorithm.hash(whole), "{len}");
            }
        }
    }
}

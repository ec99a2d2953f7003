//! SHA-512 (FIPS 180-4), in a form that can take a lane.

#[cfg(target_arch = "x86_64")]
mod x86;

use super::lanes::{self, Chain, Lane};

type Block = [u8; 128];
type Kernel = lanes::Kernel<[u64; 8], 128, 8>;
pub(super) type Sha512 = Lane<[u64; 8], 128>;

/// §5.3.5: the fractions of the square roots of the first primes.
#[rustfmt::skip]
const START: [u64; 8] = [
    0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
    0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
];

/// Those that this CPU has. Four lanes of AVX2 gain too little, so there is one only for AVX-512.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    #[cfg(target_arch = "x86_64")]
    return x86::kernel().into_iter();
    #[cfg(not(target_arch = "x86_64"))]
    std::iter::empty()
}

impl Chain<128> for [u64; 8] {
    fn compress(&mut self, blocks: &[Block]) {
        sha2::block_api::compress512(self, blocks);
    }
}

impl Sha512 {
    pub fn new() -> Self {
        Self::starting_at(START)
    }

    /// §5.1.2.
    pub fn finish(self) -> [u8; 64] {
        let words = self.pad(u128::to_be_bytes);
        std::array::from_fn(|at| words[at / 8].to_be_bytes()[at % 8])
    }
}

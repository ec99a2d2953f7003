//! MD5 (RFC 1321), in a form that can take a lane.

#[cfg(target_arch = "x86_64")]
mod x86;

use super::lanes::{self, Chain, LANES, Lane};

type Block = [u8; 64];
type Kernel = lanes::Kernel<[u32; 4], 64, LANES>;
pub(super) type Md5 = Lane<[u32; 4], 64>;

/// Those that this CPU has, the fastest first.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    #[cfg(target_arch = "x86_64")]
    return x86::kernels();
    #[cfg(not(target_arch = "x86_64"))]
    std::iter::empty()
}

impl Chain<64> for [u32; 4] {
    fn compress(&mut self, blocks: &[Block]) {
        md5::block_api::compress(self, blocks);
    }
}

impl Md5 {
    pub fn new() -> Self {
        Self::starting_at([0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476])
    }

    /// §3.1, §3.2 and §3.5.
    pub fn finish(self) -> [u8; 16] {
        let words = self.pad(|bits| (bits as u64).to_le_bytes());
        std::array::from_fn(|at| words[at / 4].to_le_bytes()[at % 4])
    }
}

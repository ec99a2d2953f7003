//! MD5, of one file or of several at once.
//!
//! Each step of MD5 waits for the one before, so one file cannot use a vector unit. Several can: each
//! gets a *lane* of the vectors. One file, and any CPU without such a unit, use the `md-5` crate's
//! compression function. The state is kept here so that a file can pass from either to the other.

#[cfg(target_arch = "x86_64")]
mod x86;

/// How many files are worth hashing at once.
pub(crate) const LANES: usize = 16;
/// With fewer lanes in use than this, hashing them in turn is quicker.
const FEWEST: usize = 3;

type Block = [u8; 64];
/// Takes the same number of blocks into each of the states.
type Kernel = fn(&mut [[u32; 4]; LANES], [&[Block]; LANES]);

#[derive(Clone)]
pub(crate) struct Md5 {
    state: [u32; 4],
    len: u64,
    /// The start of a block that is not yet full.
    partial: Block,
}

/// Those that this CPU has, the fastest first.
fn kernels() -> impl Iterator<Item = Kernel> {
    #[cfg(target_arch = "x86_64")]
    return x86::kernels();
    #[cfg(not(target_arch = "x86_64"))]
    std::iter::empty()
}

impl Md5 {
    pub fn new() -> Self {
        Self {
            state: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476],
            len: 0,
            partial: [0; 64],
        }
    }

    pub fn has_lanes() -> bool {
        kernels().next().is_some()
    }

    /// Takes in all of `bytes` but the whole blocks that it gives, which must be compressed next.
    fn split<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [Block] {
        let filled = (self.len % 64) as usize;
        self.len += bytes.len() as u64;
        if filled > 0 {
            let (start, rest) = bytes.split_at(bytes.len().min(64 - filled));
            self.partial[filled..][..start.len()].copy_from_slice(start);
            if filled + start.len() < 64 {
                return &[];
            }
            md5::block_api::compress(&mut self.state, &[self.partial]);
            bytes = rest;
        }
        let (blocks, rest) = bytes.as_chunks();
        self.partial[..rest.len()].copy_from_slice(rest);
        blocks
    }

    pub fn update(&mut self, bytes: &[u8]) {
        let blocks = self.split(bytes);
        md5::block_api::compress(&mut self.state, blocks);
    }

    /// Gives each state its bytes.
    pub fn update_all(all: Vec<(&mut Self, &[u8])>) {
        Self::update_with(kernels().next(), all);
    }

    fn update_with(kernel: Option<Kernel>, all: Vec<(&mut Self, &[u8])>) {
        let mut left: Vec<_> =
            all.into_iter().map(|(md5, bytes)| (md5.split(bytes), &mut md5.state)).collect();
        left.retain(|(blocks, _)| !blocks.is_empty());
        while let Some(kernel) = kernel.filter(|_| left.len() >= FEWEST) {
            let used = left.len().min(LANES);
            let count = left[..used].iter().map(|(blocks, _)| blocks.len()).min().unwrap_or(0);
            // Spare lanes repeat the others' work.
            let mut states = std::array::from_fn(|lane| *left[lane % used].1);
            kernel(&mut states, std::array::from_fn(|lane| &left[lane % used].0[..count]));
            for ((blocks, state), new) in left.iter_mut().zip(states) {
                (*blocks, **state) = (&blocks[count..], new);
            }
            left.retain(|(blocks, _)| !blocks.is_empty());
        }
        left.into_iter().for_each(|(blocks, state)| md5::block_api::compress(state, blocks));
    }

    /// RFC 1321 §3.1, §3.2 and §3.5.
    pub fn finish(mut self) -> [u8; 16] {
        let (bits, zeros) = (self.len.wrapping_mul(8), 55_u64.wrapping_sub(self.len) % 64);
        self.update(&[0x80]);
        self.update(&[0; 64][..zeros as usize]);
        self.update(&bits.to_le_bytes());
        std::array::from_fn(|at| self.state[at / 4].to_le_bytes()[at % 4])
    }
}

#[cfg(test)]
mod tests {
    use md5::Digest;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1321), failure_persistence: None, cases: 100, ..Config::default() })]

        #[test]
        fn every_path_that_the_cpu_has_agrees_with_the_crate(files in vec(vec(vec(any::<u8>(), 0..400), 0..4), 1..40)) {
            for kernel in kernels().map(Some).chain([None]) {
                let mut states = vec![Md5::new(); files.len()];
                for round in 0..4 {
                    let parts = states.iter_mut().zip(&files);
                    Md5::update_with(kernel, parts.filter_map(|(md5, file)| Some((md5, &file.get(round)?[..]))).collect());
                }
                for (state, file) in states.into_iter().zip(&files) {
                    prop_assert_eq!(state.finish(), md5::Md5::digest(file.concat()).0);
                }
            }
        }
    }
}

//! Hashes several files at once.
//!
//! Each step of MD5 or SHA-512 waits for the one before, so one file cannot use a vector unit. Several
//! can: each gets a *lane* of the vectors. One file, and any CPU without such a unit, use the compression
//! function of the algorithm's own crate. The state is kept here so that a file can pass from either to
//! the other.

/// How many files are worth hashing at once.
pub(crate) const LANES: usize = 16;
/// With fewer lanes in use than this, hashing them in turn is quicker.
const FEWEST: usize = 3;

/// The words that an algorithm carries from one block of `B` bytes to the next.
pub(super) trait Chain<const B: usize>: Copy {
    fn compress(&mut self, blocks: &[[u8; B]]);
}

/// Takes the same number of blocks into each of `L` chains.
pub(super) type Kernel<C, const B: usize, const L: usize> = fn(&mut [C; L], [&[[u8; B]]; L]);

#[derive(Clone)]
pub(super) struct Lane<C, const B: usize> {
    chain: C,
    len: u64,
    /// The start of a block that is not yet full.
    partial: [u8; B],
}

impl<C: Chain<B>, const B: usize> Lane<C, B> {
    pub fn starting_at(chain: C) -> Self {
        Self { chain, len: 0, partial: [0; B] }
    }

    /// Takes in all of `bytes` but the whole blocks that it gives, which must be compressed next.
    fn split<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [[u8; B]] {
        let filled = (self.len % B as u64) as usize;
        self.len += bytes.len() as u64;
        if filled > 0 {
            let (start, rest) = bytes.split_at(bytes.len().min(B - filled));
            self.partial[filled..][..start.len()].copy_from_slice(start);
            if filled + start.len() < B {
                return &[];
            }
            self.chain.compress(&[self.partial]);
            bytes = rest;
        }
        let (blocks, rest) = bytes.as_chunks();
        self.partial[..rest.len()].copy_from_slice(rest);
        blocks
    }

    pub fn update(&mut self, bytes: &[u8]) {
        let blocks = self.split(bytes);
        self.chain.compress(blocks);
    }

    /// Gives each its bytes.
    pub fn update_all<const L: usize>(
        kernel: Option<Kernel<C, B, L>>,
        all: Vec<(&mut Self, &[u8])>,
    ) {
        let mut left: Vec<_> =
            all.into_iter().map(|(lane, bytes)| (lane.split(bytes), &mut lane.chain)).collect();
        left.retain(|(blocks, _)| !blocks.is_empty());
        while let Some(kernel) = kernel.filter(|_| left.len() >= FEWEST) {
            let used = left.len().min(L);
            let count = left[..used].iter().map(|(blocks, _)| blocks.len()).min().unwrap_or(0);
            // Spare lanes repeat the others' work.
            let mut chains = std::array::from_fn(|lane| *left[lane % used].1);
            kernel(&mut chains, std::array::from_fn(|lane| &left[lane % used].0[..count]));
            for ((blocks, chain), new) in left.iter_mut().zip(chains) {
                (*blocks, **chain) = (&blocks[count..], new);
            }
            left.retain(|(blocks, _)| !blocks.is_empty());
        }
        left.into_iter().for_each(|(blocks, chain)| chain.compress(blocks));
    }

    /// Pads it to the end of a block, with the length in bits last, as `encode` writes that.
    pub fn pad<const N: usize>(mut self, encode: impl FnOnce(u128) -> [u8; N]) -> C {
        let length = encode(u128::from(self.len) * 8);
        let zeros = ((B - N - 1) as u64).wrapping_sub(self.len) % B as u64;
        self.update(&[0x80]);
        self.update(&[0; B][..zeros as usize]);
        self.update(&length);
        self.chain
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use sha2::Digest;

    use super::*;
    use crate::digest::{md5, sha512};

    /// Each file's lane once it has had all its parts, for each kernel and for none.
    fn fed<C: Chain<B>, const B: usize, const L: usize>(
        fresh: Lane<C, B>,
        kernels: impl Iterator<Item = Kernel<C, B, L>>,
        files: &[Vec<Vec<u8>>],
    ) -> impl Iterator<Item = (Lane<C, B>, Vec<u8>)> {
        kernels.map(Some).chain([None]).flat_map(move |kernel| {
            let mut lanes = vec![fresh.clone(); files.len()];
            for round in 0..4 {
                let parts = lanes.iter_mut().zip(files);
                let parts = parts.filter_map(|(lane, file)| Some((lane, &file.get(round)?[..])));
                Lane::update_all(kernel, parts.collect());
            }
            lanes.into_iter().zip(files.iter().map(|file| file.concat()))
        })
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1321), failure_persistence: None, cases: 100, ..Config::default() })]

        #[test]
        fn every_path_that_the_cpu_has_agrees_with_the_crates(files in vec(vec(vec(any::<u8>(), 0..600), 0..4), 1..40)) {
            for (lane, bytes) in fed(md5::Md5::new(), md5::kernels(), &files) {
                prop_assert_eq!(lane.finish(), ::md5::Md5::digest(bytes).0);
            }
            for (lane, bytes) in fed(sha512::Sha512::new(), sha512::kernels(), &files) {
                prop_assert_eq!(lane.finish(), sha2::Sha512::digest(bytes).0);
            }
        }
    }
}

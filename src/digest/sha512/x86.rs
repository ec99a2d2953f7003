//! SHA-512's compression function (FIPS 180-4 §6.4.2) in the eight lanes of AVX-512.

use std::arch::x86_64::*;
use std::array::from_fn;

use super::{Block, Kernel};

/// §4.2.3: the fractions of the cube roots of the first primes.
#[rustfmt::skip]
const ROOTS: [u64; 80] = [
    0x428a2f98d728ae22, 0x7137449123ef65cd, 0xb5c0fbcfec4d3b2f, 0xe9b5dba58189dbbc,
    0x3956c25bf348b538, 0x59f111f1b605d019, 0x923f82a4af194f9b, 0xab1c5ed5da6d8118,
    0xd807aa98a3030242, 0x12835b0145706fbe, 0x243185be4ee4b28c, 0x550c7dc3d5ffb4e2,
    0x72be5d74f27b896f, 0x80deb1fe3b1696b1, 0x9bdc06a725c71235, 0xc19bf174cf692694,
    0xe49b69c19ef14ad2, 0xefbe4786384f25e3, 0x0fc19dc68b8cd5b5, 0x240ca1cc77ac9c65,
    0x2de92c6f592b0275, 0x4a7484aa6ea6e483, 0x5cb0a9dcbd41fbd4, 0x76f988da831153b5,
    0x983e5152ee66dfab, 0xa831c66d2db43210, 0xb00327c898fb213f, 0xbf597fc7beef0ee4,
    0xc6e00bf33da88fc2, 0xd5a79147930aa725, 0x06ca6351e003826f, 0x142929670a0e6e70,
    0x27b70a8546d22ffc, 0x2e1b21385c26c926, 0x4d2c6dfc5ac42aed, 0x53380d139d95b3df,
    0x650a73548baf63de, 0x766a0abb3c77b2a8, 0x81c2c92e47edaee6, 0x92722c851482353b,
    0xa2bfe8a14cf10364, 0xa81a664bbc423001, 0xc24b8b70d0f89791, 0xc76c51a30654be30,
    0xd192e819d6ef5218, 0xd69906245565a910, 0xf40e35855771202a, 0x106aa07032bbd1b8,
    0x19a4c116b8d2d0c8, 0x1e376c085141ab53, 0x2748774cdf8eeb99, 0x34b0bcb5e19b48a8,
    0x391c0cb3c5c95a63, 0x4ed8aa4ae3418acb, 0x5b9cca4f7763e373, 0x682e6ff3d6b2b8a3,
    0x748f82ee5defb2fc, 0x78a5636f43172f60, 0x84c87814a1f0ab72, 0x8cc702081a6439ec,
    0x90befffa23631e28, 0xa4506cebde82bde9, 0xbef9a3f7b2c67915, 0xc67178f2e372532b,
    0xca273eceea26619c, 0xd186b8c721c0c207, 0xeada7dd6cde0eb1e, 0xf57d4f7fee6ed178,
    0x06f067aa72176fba, 0x0a637dc5a2c898a6, 0x113f9804bef90dae, 0x1b710b35131c471b,
    0x28db77f523047d84, 0x32caab7b40c72493, 0x3c9ebe0a15c9bebc, 0x431d67c49c100d4c,
    0x4cc5d4becb3e42b6, 0x597f299cfc657e2a, 0x5fcb6fab3ad6faec, 0x6c44198c4a475817,
];

/// Truth tables of three inputs.
const XOR: i32 = 0x96;
const CHOICE: i32 = 0xca;
const MAJORITY: i32 = 0xe8;

#[expect(unsafe_code, reason = "a function for a CPU feature can be called in no other way")]
pub(super) fn kernel() -> Option<Kernel> {
    // SAFETY: it is given out only if the CPU has the features that it was compiled for. It uses no
    // pointers, so nothing else can go wrong.
    let kernel: Kernel = |chains, blocks| unsafe { avx512(chains, blocks) };
    is_x86_feature_detected!("avx512bw").then_some(kernel)
}

#[target_feature(enable = "avx512bw")]
#[inline]
fn vector([a, b, c, d, e, f, g, h]: [i64; 8]) -> __m512i {
    _mm512_setr_epi64(a, b, c, d, e, f, g, h)
}

/// Eight words of each lane's block, as a vector for each word.
#[target_feature(enable = "avx512bw")]
#[inline]
fn words(blocks: &[&[Block]; 8], nth: usize, half: usize) -> [__m512i; 8] {
    let mut rows = [_mm512_setzero_si512(); 8];
    for (row, blocks) in rows.iter_mut().zip(blocks) {
        let quads = &blocks[nth].as_chunks().0[8 * half..];
        *row = vector(from_fn(|at| i64::from_be_bytes(quads[at])));
    }
    // Swapping the corners of ever larger squares transposes the whole.
    for step in [1, 2, 4] {
        let pick = |at: usize, own: usize| {
            (if at & step == 0 { at + own } else { 8 + at + own - step }) as i64
        };
        let (first, second) =
            (vector(from_fn(|at| pick(at, 0))), vector(from_fn(|at| pick(at, step))));
        for row in 0..8 {
            if row & step == 0 {
                let (a, b) = (rows[row], rows[row + step]);
                rows[row] = _mm512_permutex2var_epi64(a, first, b);
                rows[row + step] = _mm512_permutex2var_epi64(a, second, b);
            }
        }
    }
    rows
}

#[target_feature(enable = "avx512bw")]
fn avx512(chains: &mut [[u64; 8]; 8], blocks: [&[Block]; 8]) {
    macro_rules! sigma {
        ($x:expr, $a:tt, $b:tt, $last:ident $c:tt) => {
            _mm512_ternarylogic_epi64::<XOR>(
                _mm512_ror_epi64::<$a>($x),
                _mm512_ror_epi64::<$b>($x),
                $last::<$c>($x),
            )
        };
    }
    let add = |a, b| _mm512_add_epi64(a, b);
    let mut sums: [_; 8] = from_fn(|word| vector(from_fn(|lane| chains[lane][word] as i64)));
    for nth in 0..blocks[0].len() {
        let mut schedule = [_mm512_setzero_si512(); 16];
        schedule[..8].copy_from_slice(&words(&blocks, nth, 0));
        schedule[8..].copy_from_slice(&words(&blocks, nth, 1));
        let mut state = sums;
        for (pass, roots) in ROOTS.as_chunks::<16>().0.iter().enumerate() {
            macro_rules! rounds {
                ($($n:tt)*) => {$(
                    if pass > 0 {
                        let early = sigma!(schedule[($n + 1) % 16], 1, 8, _mm512_srli_epi64 7);
                        let late = sigma!(schedule[($n + 14) % 16], 19, 61, _mm512_srli_epi64 6);
                        schedule[$n] = add(add(schedule[$n], early), add(schedule[($n + 9) % 16], late));
                    }
                    let [a, b, c, d, e, f, g, h] = state;
                    let known = add(h, add(schedule[$n], _mm512_set1_epi64(roots[$n] as i64)));
                    let chosen = add(known, _mm512_ternarylogic_epi64::<CHOICE>(e, f, g));
                    let first = add(chosen, sigma!(e, 14, 18, _mm512_ror_epi64 41));
                    let second = add(sigma!(a, 28, 34, _mm512_ror_epi64 39), _mm512_ternarylogic_epi64::<MAJORITY>(a, b, c));
                    state = [add(first, second), a, b, c, add(d, first), e, f, g];
                )*};
            }
            rounds!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        }
        for (sum, new) in sums.iter_mut().zip(state) {
            *sum = add(*sum, new);
        }
    }
    for (lane, chain) in (0..8).zip(chains) {
        for (word, sum) in chain.iter_mut().zip(sums) {
            let first = _mm512_permutexvar_epi64(_mm512_set1_epi64(lane), sum);
            *word = _mm_cvtsi128_si64(_mm512_castsi512_si128(first)) as u64;
        }
    }
}

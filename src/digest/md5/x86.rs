//! MD5's compression function (RFC 1321 §3.4) in sixteen lanes: as two vectors of AVX2, whose steps
//! the CPU overlaps, or as one of AVX-512.

use std::arch::x86_64::*;
use std::array::from_fn;

use super::{Block, Kernel, LANES};

/// The whole part of 2³² × |sin n|, for n from 1.
#[rustfmt::skip]
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];

#[expect(unsafe_code, reason = "a function for a CPU feature can be called in no other way")]
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    // SAFETY: each is given out only if the CPU has the features that it was compiled for. They
    // use no pointers, so nothing else can go wrong.
    let all: [(bool, Kernel); 2] = [
        (is_x86_feature_detected!("avx512f"), |states, blocks| unsafe { avx512(states, blocks) }),
        (is_x86_feature_detected!("avx2"), |states, blocks| unsafe { avx2(states, blocks) }),
    ];
    all.into_iter().filter_map(|(is_there, kernel)| is_there.then_some(kernel))
}

/// The 64 steps. `$step!` gets the round, the state's four words, the step's number, which word of the
/// block it takes, and how far it rotates.
macro_rules! steps {
    ($step:ident, $a:ident, $b:ident, $c:ident, $d:ident) => {
        steps!(@round $step, $a, $b, $c, $d, 0, 0, 1, [7, 12, 17, 22], 0 4 8 12);
        steps!(@round $step, $a, $b, $c, $d, 1, 1, 5, [5, 9, 14, 20], 16 20 24 28);
        steps!(@round $step, $a, $b, $c, $d, 2, 5, 3, [4, 11, 16, 23], 32 36 40 44);
        steps!(@round $step, $a, $b, $c, $d, 3, 0, 7, [6, 10, 15, 21], 48 52 56 60);
    };
    (@round $step:ident, $a:ident, $b:ident, $c:ident, $d:ident, $round:tt, $first:tt, $stride:tt,
     [$s0:tt, $s1:tt, $s2:tt, $s3:tt], $($n:tt)*) => {
        let word = |n: usize| (n * $stride + $first) % 16;
        $(
            $step!($round, $a, $b, $c, $d, $n, word($n), $s0);
            $step!($round, $d, $a, $b, $c, $n + 1, word($n + 1), $s1);
            $step!($round, $c, $d, $a, $b, $n + 2, word($n + 2), $s2);
            $step!($round, $b, $c, $d, $a, $n + 3, word($n + 3), $s3);
        )*
    };
}

/// Eight words of eight lanes' blocks, as a vector for each word.
#[target_feature(enable = "avx2")]
#[inline]
fn words(blocks: &[&[Block]], nth: usize, half: usize) -> [__m256i; 8] {
    let mut rows = [_mm256_setzero_si256(); 8];
    for (row, blocks) in rows.iter_mut().zip(blocks) {
        let quads = &blocks[nth].as_chunks().0[4 * half..];
        let quad = |at: usize| i64::from_le_bytes(quads[at]);
        *row = _mm256_setr_epi64x(quad(0), quad(1), quad(2), quad(3));
    }
    let four = |a, b, c, d| {
        let (low, high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let (next_low, next_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
        [
            _mm256_unpacklo_epi64(low, next_low),
            _mm256_unpackhi_epi64(low, next_low),
            _mm256_unpacklo_epi64(high, next_high),
            _mm256_unpackhi_epi64(high, next_high),
        ]
    };
    let (top, bottom) =
        (four(rows[0], rows[1], rows[2], rows[3]), four(rows[4], rows[5], rows[6], rows[7]));
    for at in 0..4 {
        rows[at] = _mm256_permute2x128_si256::<0x20>(top[at], bottom[at]);
        rows[at + 4] = _mm256_permute2x128_si256::<0x31>(top[at], bottom[at]);
    }
    rows
}

/// One word of eight states.
#[target_feature(enable = "avx2")]
fn gather(states: &[[u32; 4]], word: usize) -> __m256i {
    let [a, b, c, d, e, f, g, h] = from_fn(|lane| states[lane][word] as i32);
    _mm256_setr_epi32(a, b, c, d, e, f, g, h)
}

#[target_feature(enable = "avx2")]
fn scatter(states: &mut [[u32; 4]], word: usize, vector: __m256i) {
    for (lane, state) in (0..8).zip(states) {
        let first = _mm256_permutevar8x32_epi32(vector, _mm256_set1_epi32(lane));
        state[word] = _mm256_cvtsi256_si32(first) as u32;
    }
}

#[target_feature(enable = "avx2")]
fn avx2(states: &mut [[u32; 4]; LANES], blocks: [&[Block]; LANES]) {
    let mut sums: [[_; 2]; 4] = from_fn(|word| from_fn(|set| gather(&states[8 * set..], word)));
    let ones = _mm256_set1_epi32(-1);
    for nth in 0..blocks[0].len() {
        let (first, second) = blocks.split_at(8);
        let input = [
            [words(first, nth, 0), words(first, nth, 1)],
            [words(second, nth, 0), words(second, nth, 1)],
        ];
        let [mut a, mut b, mut c, mut d] = sums;
        macro_rules! step {
            ($round:tt, $a:ident, $b:ident, $c:ident, $d:ident, $n:expr, $word:expr, $shift:tt) => {
                for set in 0..2 {
                    let (b, c, d) = ($b[set], $c[set], $d[set]);
                    let mixed = match $round {
                        0 => _mm256_xor_si256(d, _mm256_and_si256(b, _mm256_xor_si256(c, d))),
                        1 => _mm256_or_si256(_mm256_and_si256(b, d), _mm256_andnot_si256(d, c)),
                        2 => _mm256_xor_si256(b, _mm256_xor_si256(c, d)),
                        _ => _mm256_xor_si256(c, _mm256_or_si256(b, _mm256_xor_si256(d, ones))),
                    };
                    let word = input[set][$word / 8][$word % 8];
                    let early = _mm256_add_epi32(
                        $a[set],
                        _mm256_add_epi32(word, _mm256_set1_epi32(SINES[$n] as i32)),
                    );
                    let sum = _mm256_add_epi32(early, mixed);
                    let (left, right) = (
                        _mm256_slli_epi32::<$shift>(sum),
                        _mm256_srli_epi32::<{ 32 - $shift }>(sum),
                    );
                    $a[set] = _mm256_add_epi32(b, _mm256_or_si256(left, right));
                }
            };
        }
        steps!(step, a, b, c, d);
        for (sum, new) in sums.iter_mut().zip([a, b, c, d]) {
            *sum = [_mm256_add_epi32(sum[0], new[0]), _mm256_add_epi32(sum[1], new[1])];
        }
    }
    for (word, sum) in sums.into_iter().enumerate() {
        scatter(&mut states[..8], word, sum[0]);
        scatter(&mut states[8..], word, sum[1]);
    }
}

#[target_feature(enable = "avx512f")]
fn avx512(states: &mut [[u32; 4]; LANES], blocks: [&[Block]; LANES]) {
    let join = |low, high| _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
    let mut sums: [_; 4] =
        from_fn(|word| join(gather(&states[..8], word), gather(&states[8..], word)));
    for nth in 0..blocks[0].len() {
        let mut input = [_mm512_setzero_si512(); 16];
        for half in 0..2 {
            let (low, high) = (words(&blocks[..8], nth, half), words(&blocks[8..], nth, half));
            for at in 0..8 {
                input[8 * half + at] = join(low[at], high[at]);
            }
        }
        let [mut a, mut b, mut c, mut d] = sums;
        macro_rules! step {
            ($round:tt, $a:ident, $b:ident, $c:ident, $d:ident, $n:expr, $word:expr, $shift:tt) => {
                // The truth table of each round's function, of d, b and c in that order.
                let mixed =
                    _mm512_ternarylogic_epi32::<{ [0xb8, 0xca, 0x96, 0x65][$round] }>($d, $b, $c);
                let early = _mm512_add_epi32(
                    $a,
                    _mm512_add_epi32(input[$word], _mm512_set1_epi32(SINES[$n] as i32)),
                );
                $a = _mm512_add_epi32(
                    $b,
                    _mm512_rol_epi32::<$shift>(_mm512_add_epi32(early, mixed)),
                );
            };
        }
        steps!(step, a, b, c, d);
        for (sum, new) in sums.iter_mut().zip([a, b, c, d]) {
            *sum = _mm512_add_epi32(*sum, new);
        }
    }
    for (word, sum) in sums.into_iter().enumerate() {
        scatter(&mut states[..8], word, _mm512_castsi512_si256(sum));
        scatter(&mut states[8..], word, _mm512_extracti64x4_epi64::<1>(sum));
    }
}

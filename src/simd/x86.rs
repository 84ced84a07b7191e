//! Kernels for x86-64.

use std::arch::x86_64::*;

use super::bit_matrix::NibbleTables;
use super::sweep::{Buffers, sweep};
use super::vector::Vector;
use super::{BYTE_BITS, BitMatrix};

/// Vectors taken from a buffer at a time, for few outputs and for many. See [`sweep`].
const UNROLL_FEW: usize = 4;
const UNROLL_MANY: usize = 2;
const NIBBLE_BITS: i32 = 4;
const LOW_NIBBLE: i8 = 0x0f;

/// The operand of `gf2p8affineqb`: byte `7 - r` holds row `r`.
fn affine_table(matrix: BitMatrix) -> i64 {
    let columns: [u8; BYTE_BITS] = std::array::from_fn(|bit| matrix.apply(1 << bit));
    i64::from_be_bytes(std::array::from_fn(|row| {
        (0..BYTE_BITS).fold(0, |bits, column| {
            bits | (columns[column] >> row & 1) << column
        })
    }))
}

#[derive(Clone, Copy)]
pub(super) struct GfniAvx512(__m512i);

impl Vector for GfniAvx512 {
    const NAME: &'static str = "gfni-avx512";
    const THREE_WAY_XOR: bool = true;
    type Table = i64;
    type Operand = __m512i;

    fn is_supported() -> bool {
        is_x86_feature_detected!("gfni")
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
    }

    fn table(matrix: BitMatrix) -> i64 {
        affine_table(matrix)
    }

    #[target_feature(enable = "gfni,avx512f,avx512bw")]
    unsafe fn sweep(tables: &[i64], buffers: Buffers) {
        // Four vectors of four outputs would fit, but stream from memory a quarter slower on Zen 4.
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, UNROLL_FEW, UNROLL_MANY>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> __m512i {
        self.0
    }

    #[inline(always)]
    unsafe fn mul_add(self, table: &i64, operand: __m512i) -> Self {
        // SAFETY: the caller has checked for GFNI and AVX-512.
        unsafe {
            let product = _mm512_gf2p8affine_epi64_epi8::<0>(operand, _mm512_set1_epi64(*table));
            Self(_mm512_xor_si512(self.0, product))
        }
    }

    #[inline(always)]
    unsafe fn load_partial(from: *const u8, len: usize) -> Self {
        // SAFETY: the caller has checked for AVX-512, and the mask admits only `len` bytes.
        Self(unsafe { _mm512_maskz_loadu_epi8((1 << len) - 1, from.cast()) })
    }

    #[inline(always)]
    unsafe fn store_partial(self, to: *mut u8, len: usize) {
        // SAFETY: the caller has checked for AVX-512, and the mask admits only `len` bytes.
        unsafe { _mm512_mask_storeu_epi8(to.cast(), (1 << len) - 1, self.0) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct GfniAvx2(__m256i);

impl Vector for GfniAvx2 {
    const NAME: &'static str = "gfni-avx2";
    type Table = i64;
    type Operand = __m256i;

    fn is_supported() -> bool {
        is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2")
    }

    fn table(matrix: BitMatrix) -> i64 {
        affine_table(matrix)
    }

    #[target_feature(enable = "gfni,avx2")]
    unsafe fn sweep(tables: &[i64], buffers: Buffers) {
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, UNROLL_FEW, UNROLL_MANY>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> __m256i {
        self.0
    }

    #[inline(always)]
    unsafe fn mul_add(self, table: &i64, operand: __m256i) -> Self {
        // SAFETY: the caller has checked for GFNI and AVX2.
        unsafe {
            let product = _mm256_gf2p8affine_epi64_epi8::<0>(operand, _mm256_set1_epi64x(*table));
            Self(_mm256_xor_si256(self.0, product))
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Avx2(__m256i);

impl Vector for Avx2 {
    const NAME: &'static str = "avx2";
    type Table = NibbleTables;
    /// Low nibbles and high nibbles.
    type Operand = [__m256i; 2];

    fn is_supported() -> bool {
        is_x86_feature_detected!("avx2")
    }

    fn table(matrix: BitMatrix) -> Self::Table {
        matrix.nibble_tables()
    }

    #[target_feature(enable = "avx2")]
    unsafe fn sweep(tables: &[Self::Table], buffers: Buffers) {
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, UNROLL_FEW, UNROLL_MANY>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> [__m256i; 2] {
        // SAFETY: the caller has checked for AVX2.
        unsafe {
            let nibble = _mm256_set1_epi8(LOW_NIBBLE);
            let high = _mm256_srli_epi16::<NIBBLE_BITS>(self.0);
            [
                _mm256_and_si256(self.0, nibble),
                _mm256_and_si256(high, nibble),
            ]
        }
    }

    #[inline(always)]
    unsafe fn mul_add(self, table: &Self::Table, [low, high]: [__m256i; 2]) -> Self {
        // SAFETY: the caller has checked for AVX2, and each half of the table has 16 bytes.
        unsafe {
            let of_low = _mm256_broadcastsi128_si256(_mm_loadu_si128(table[0].as_ptr().cast()));
            let of_high = _mm256_broadcastsi128_si256(_mm_loadu_si128(table[1].as_ptr().cast()));
            let sum = _mm256_xor_si256(self.0, _mm256_shuffle_epi8(of_low, low));
            Self(_mm256_xor_si256(sum, _mm256_shuffle_epi8(of_high, high)))
        }
    }
}

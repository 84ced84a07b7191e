//! The kernel for 64-bit ARM.

use std::arch::aarch64::*;

use super::BitMatrix;
use super::bit_matrix::NibbleTables;
use super::sweep::{Buffers, sweep};
use super::vector::Vector;

/// Vectors taken from a buffer at a time. With 32 registers, that suits any number of outputs.
const UNROLL: usize = 4;
const NIBBLE_BITS: i32 = 4;
const LOW_NIBBLE: u8 = 0x0f;

#[derive(Clone, Copy)]
pub(super) struct Neon(uint8x16_t);

impl Vector for Neon {
    const NAME: &'static str = "neon";
    type Table = NibbleTables;
    /// Low nibbles and high nibbles.
    type Operand = [uint8x16_t; 2];

    fn is_supported() -> bool {
        // The loop moves vectors as plain memory, which has only been run in this byte order.
        cfg!(target_endian = "little") && std::arch::is_aarch64_feature_detected!("neon")
    }

    fn table(matrix: BitMatrix) -> Self::Table {
        matrix.nibble_tables()
    }

    #[target_feature(enable = "neon")]
    unsafe fn sweep(tables: &[Self::Table], buffers: Buffers) {
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, UNROLL, UNROLL>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> [uint8x16_t; 2] {
        // SAFETY: the caller has checked for NEON.
        unsafe {
            [
                vandq_u8(self.0, vdupq_n_u8(LOW_NIBBLE)),
                vshrq_n_u8::<NIBBLE_BITS>(self.0),
            ]
        }
    }

    #[inline(always)]
    unsafe fn mul_add(self, table: &Self::Table, [low, high]: [uint8x16_t; 2]) -> Self {
        // SAFETY: the caller has checked for NEON, and each half of the table has 16 bytes.
        unsafe {
            let of_low = vqtbl1q_u8(vld1q_u8(table[0].as_ptr()), low);
            let of_high = vqtbl1q_u8(vld1q_u8(table[1].as_ptr()), high);
            Self(veorq_u8(self.0, veorq_u8(of_low, of_high)))
        }
    }
}

//! The kernel for any processor: masks and XORs on machine words.

use super::BitMatrix;
use super::sweep::{Buffers, sweep};
use super::vector::Vector;

const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);

#[derive(Clone, Copy)]
pub(super) struct Portable(u64);

impl Vector for Portable {
    const NAME: &'static str = "portable";
    /// Each column, repeated in every byte.
    type Table = [u64; 8];
    /// For each bit, 0xff in the bytes that have it set.
    type Operand = [u64; 8];

    fn is_supported() -> bool {
        true
    }

    fn table(matrix: BitMatrix) -> [u64; 8] {
        std::array::from_fn(|bit| u64::from(matrix.apply(1 << bit)) * LOW_BITS)
    }

    unsafe fn sweep(tables: &[[u64; 8]], buffers: Buffers) {
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, 4, 2>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> [u64; 8] {
        std::array::from_fn(|bit| (self.0 >> bit & LOW_BITS) * 0xff)
    }

    #[inline(always)]
    unsafe fn mul_add(self, columns: &[u64; 8], masks: [u64; 8]) -> Self {
        Self((0..8).fold(self.0, |sum, bit| sum ^ (columns[bit] & masks[bit])))
    }
}

//! The kernel for any processor: masks and XORs on machine words.

use super::sweep::{Buffers, sweep};
use super::vector::Vector;
use super::{BYTE_BITS, BitMatrix};

const LOW_BITS: u64 = u64::from_ne_bytes([1; size_of::<u64>()]);
/// Words taken from a buffer at a time, for few outputs and for many. See [`sweep`].
const UNROLL_FEW: usize = 4;
const UNROLL_MANY: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct Portable(u64);

impl Vector for Portable {
    const NAME: &'static str = "portable";
    /// Each column, repeated in every byte.
    type Table = [u64; BYTE_BITS];
    /// For each bit, 0xff in the bytes that have it set.
    type Operand = [u64; BYTE_BITS];

    fn is_supported() -> bool {
        true
    }

    fn table(matrix: BitMatrix) -> [u64; BYTE_BITS] {
        std::array::from_fn(|bit| u64::from(matrix.apply(1 << bit)) * LOW_BITS)
    }

    unsafe fn sweep(tables: &[[u64; BYTE_BITS]], buffers: Buffers) {
        // SAFETY: the caller's contract is the same.
        unsafe { sweep::<Self, UNROLL_FEW, UNROLL_MANY>(tables, buffers) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> [u64; BYTE_BITS] {
        std::array::from_fn(|bit| (self.0 >> bit & LOW_BITS) * u64::from(u8::MAX))
    }

    #[inline(always)]
    unsafe fn mul_add(self, columns: &[u64; BYTE_BITS], masks: [u64; BYTE_BITS]) -> Self {
        Self((0..BYTE_BITS).fold(self.0, |sum, bit| sum ^ (columns[bit] & masks[bit])))
    }
}

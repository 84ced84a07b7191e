//! What an instruction set must provide to the loop.

use super::BitMatrix;
use super::sweep::Buffers;

const WIDEST_VECTOR: usize = 64;

/// A register full of bytes.
///
/// Every unsafe method requires that `is_supported` holds, and that pointers are valid for the
/// bytes accessed. None requires alignment.
pub(super) trait Vector: Copy + 'static {
    const NAME: &'static str;
    const BYTES: usize = size_of::<Self>();
    /// Whether one instruction adds two products to a sum, so that inputs are best taken in pairs.
    const THREE_WAY_XOR: bool = false;
    /// A bit matrix in the form that `mul_add` wants.
    type Table: Send + Sync;
    /// A vector after the work that its products with all matrices share.
    type Operand: Copy;

    fn is_supported() -> bool;
    fn table(matrix: BitMatrix) -> Self::Table;
    /// Calls [`sweep`](super::sweep::sweep), under its contract, with the instruction set enabled.
    unsafe fn sweep(tables: &[Self::Table], buffers: Buffers);

    unsafe fn operand(self) -> Self::Operand;
    /// `self XOR table · operand`.
    unsafe fn mul_add(self, table: &Self::Table, operand: Self::Operand) -> Self;

    /// Loads `len < BYTES` bytes.
    #[inline(always)]
    unsafe fn load_partial(from: *const u8, len: usize) -> Self {
        let mut bytes = [0; WIDEST_VECTOR];
        // SAFETY: `from` has `len` bytes, the array holds any vector, and any bits are a vector.
        unsafe {
            from.copy_to_nonoverlapping(bytes.as_mut_ptr(), len);
            bytes.as_ptr().cast::<Self>().read_unaligned()
        }
    }

    /// Stores the first `len < BYTES` bytes.
    #[inline(always)]
    unsafe fn store_partial(self, to: *mut u8, len: usize) {
        // SAFETY: both `self` and `to` have at least `len` bytes.
        unsafe { to.copy_from_nonoverlapping((&raw const self).cast(), len) }
    }
}

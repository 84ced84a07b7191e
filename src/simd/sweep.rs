//! The one loop over the buffers, written once for every instruction set.

use super::BitMatrix;

/// Outputs computed in one pass over the inputs. More would not fit in 16 registers.
const GROUP: usize = 4;
const WIDEST_VECTOR: usize = 64;

/// `(output, input)` pairs in the order in which the loop reads their tables.
pub(super) fn table_order(outputs: usize, inputs: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..outputs).step_by(GROUP).flat_map(move |first| {
        let end = outputs.min(first + GROUP);
        (0..inputs).flat_map(move |input| (first..end).map(move |output| (output, input)))
    })
}

/// The addresses of equally long buffers.
#[derive(Clone, Copy)]
pub(super) struct Buffers<'a> {
    pub(super) len: usize,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
}

/// A register full of bytes.
///
/// Every unsafe method requires that `is_supported` holds, and that pointers are valid for the
/// bytes accessed. None requires alignment.
pub(super) trait Vector: Copy + 'static {
    const NAME: &'static str;
    const BYTES: usize = size_of::<Self>();
    /// A bit matrix in the form that `mul_add` wants.
    type Table: Send + Sync;
    /// A vector after the work that its products with all matrices share.
    type Operand: Copy;

    fn is_supported() -> bool;
    fn table(matrix: BitMatrix) -> Self::Table;
    /// Calls [`sweep`] with the instruction set enabled, under the contract of [`Sweep::run`].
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

/// A map's tables, with the instruction set erased.
pub(super) trait Sweep: Send + Sync {
    /// # Safety
    /// Inputs must be readable and outputs writable for `len` bytes, no output may overlap another
    /// buffer, and there must be one table per pair of input and output.
    unsafe fn run(&self, buffers: Buffers);
}

pub(super) struct Tables<V: Vector>(Vec<V::Table>);

impl<V: Vector> Tables<V> {
    pub(super) fn new(matrices: &[BitMatrix]) -> Self {
        assert!(V::is_supported());
        Self(matrices.iter().copied().map(V::table).collect())
    }
}

impl<V: Vector> Sweep for Tables<V> {
    unsafe fn run(&self, buffers: Buffers) {
        // SAFETY: `new` checked the instruction set, and the caller vouches for the buffers.
        unsafe { V::sweep(&self.0, buffers) }
    }
}

/// Computes every output. `FEW` and `MANY` are the vectors taken from a buffer at a time when a
/// group has up to two outputs, and when it has more: as many as keep the sums in registers.
///
/// # Safety
/// As [`Sweep::run`], and `V` must be supported.
#[inline(always)]
pub(super) unsafe fn sweep<V: Vector, const FEW: usize, const MANY: usize>(
    mut tables: &[V::Table],
    buffers: Buffers,
) {
    for outputs in buffers.outputs.chunks(GROUP) {
        let (own, rest) = tables.split_at(outputs.len() * buffers.inputs.len());
        tables = rest;
        let Buffers { len, inputs, .. } = buffers;
        // SAFETY: these are the caller's buffers, with the tables that belong to them.
        unsafe {
            match *outputs {
                [a] => group::<V, 1, FEW>(own, inputs, [a], len),
                [a, b] => group::<V, 2, FEW>(own, inputs, [a, b], len),
                [a, b, c] => group::<V, 3, MANY>(own, inputs, [a, b, c], len),
                [a, b, c, d] => group::<V, 4, MANY>(own, inputs, [a, b, c, d], len),
                _ => unreachable!("a group has one to four outputs"),
            }
        }
    }
}

/// # Safety
/// As [`sweep`].
#[inline(always)]
unsafe fn group<V: Vector, const OUTPUTS: usize, const UNROLL: usize>(
    tables: &[V::Table],
    inputs: &[*const u8],
    outputs: [*mut u8; OUTPUTS],
    len: usize,
) {
    let tables = tables.as_chunks::<OUTPUTS>().0;
    // SAFETY: each block below lies within `0..len`.
    unsafe {
        if len < V::BYTES {
            return block::<V, OUTPUTS, 1>(tables, inputs, outputs, 0, Some(len));
        }
        let mut at = 0;
        while at + UNROLL * V::BYTES <= len {
            block::<V, OUTPUTS, UNROLL>(tables, inputs, outputs, at, None);
            at += UNROLL * V::BYTES;
        }
        while at < len {
            // The last vector steps back over finished bytes, and writes them again unchanged.
            block::<V, OUTPUTS, 1>(tables, inputs, outputs, at.min(len - V::BYTES), None);
            at += V::BYTES;
        }
    }
}

/// Computes `UNROLL` vectors of each output from offset `at`, or just `partial` bytes of one.
///
/// # Safety
/// As [`sweep`], and those bytes must lie within the buffers.
#[inline(always)]
unsafe fn block<V: Vector, const OUTPUTS: usize, const UNROLL: usize>(
    tables: &[[V::Table; OUTPUTS]],
    inputs: &[*const u8],
    outputs: [*mut u8; OUTPUTS],
    at: usize,
    partial: Option<usize>,
) {
    // SAFETY: the caller keeps the accesses in bounds, and any bits, zeros too, are a vector.
    unsafe {
        let zero: V = std::mem::zeroed();
        let mut sums = [[zero; UNROLL]; OUTPUTS];
        for (input, tables) in inputs.iter().zip(tables) {
            let mut operands = [zero.operand(); UNROLL];
            for (index, operand) in operands.iter_mut().enumerate() {
                let from = input.add(at + index * V::BYTES);
                *operand = V::operand(match partial {
                    Some(len) => V::load_partial(from, len),
                    None => from.cast::<V>().read_unaligned(),
                });
            }
            for (sums, table) in sums.iter_mut().zip(tables) {
                for (sum, operand) in sums.iter_mut().zip(&operands) {
                    *sum = sum.mul_add(table, *operand);
                }
            }
        }
        for (output, sums) in outputs.iter().zip(&sums) {
            for (index, sum) in sums.iter().enumerate() {
                let to = output.add(at + index * V::BYTES);
                match partial {
                    Some(len) => sum.store_partial(to, len),
                    None => to.cast::<V>().write_unaligned(*sum),
                }
            }
        }
    }
}

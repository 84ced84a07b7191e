//! The one loop over the buffers, written once for every instruction set.

use std::array::from_ref;

use super::BitMatrix;
use super::lookahead::{CACHE_LINE, Lookahead};
use super::vector::Vector;

/// Outputs computed in one pass over the inputs. More would not fit in 16 registers.
const GROUP: usize = 4;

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
    pub(super) lookahead: Lookahead,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
}

/// Whole vectors from offset `at`, or just `partial` bytes of one.
#[derive(Clone, Copy)]
struct Span {
    at: usize,
    partial: Option<usize>,
    lookahead: Lookahead,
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
/// group has up to two outputs, and when it has more: few enough to keep the sums in registers.
///
/// # Safety
/// As [`Sweep::run`], and `V` must be supported.
#[inline(always)]
pub(super) unsafe fn sweep<V: Vector, const FEW: usize, const MANY: usize>(
    tables: &[V::Table],
    buffers: Buffers,
) {
    let with = |lookahead| Buffers {
        lookahead,
        ..buffers
    };
    // SAFETY: the caller's contract is the same.
    unsafe {
        // Each arm is compiled with a constant. Testing it inside the loop costs a third of its speed.
        match buffers.lookahead {
            Lookahead::Near => groups::<V, FEW, MANY>(tables, with(Lookahead::Near)),
            Lookahead::NextChunk => groups::<V, FEW, MANY>(tables, with(Lookahead::NextChunk)),
        }
    }
}

/// # Safety
/// As [`sweep`].
#[inline(always)]
unsafe fn groups<V: Vector, const FEW: usize, const MANY: usize>(
    mut tables: &[V::Table],
    buffers: Buffers,
) {
    for outputs in buffers.outputs.chunks(GROUP) {
        let (own, rest) = tables.split_at(outputs.len() * buffers.inputs.len());
        tables = rest;
        // SAFETY: these are the caller's buffers, with the tables that belong to them.
        unsafe {
            match *outputs {
                [a] => group::<V, 1, FEW>(own, buffers, [a]),
                [a, b] => group::<V, 2, FEW>(own, buffers, [a, b]),
                [a, b, c] => group::<V, 3, MANY>(own, buffers, [a, b, c]),
                [a, b, c, d] => group::<V, 4, MANY>(own, buffers, [a, b, c, d]),
                _ => unreachable!("a group has one to four outputs"),
            }
        }
    }
}

/// Computes one group of outputs.
///
/// # Safety
/// As [`sweep`].
#[inline(always)]
unsafe fn group<V: Vector, const OUTPUTS: usize, const UNROLL: usize>(
    tables: &[V::Table],
    buffers: Buffers,
    outputs: [*mut u8; OUTPUTS],
) {
    let Buffers {
        len,
        lookahead,
        inputs,
        ..
    } = buffers;
    let tables = tables.as_chunks::<OUTPUTS>().0;
    let whole = |at| Span {
        at,
        partial: None,
        lookahead,
    };
    // SAFETY: each block below lies within `0..len`.
    unsafe {
        if len < V::BYTES {
            return block::<V, OUTPUTS, 1>(
                tables,
                inputs,
                outputs,
                Span {
                    at: 0,
                    partial: Some(len),
                    lookahead,
                },
            );
        }
        let mut at = 0;
        while at + UNROLL * V::BYTES <= len {
            block::<V, OUTPUTS, UNROLL>(tables, inputs, outputs, whole(at));
            at += UNROLL * V::BYTES;
        }
        while at < len {
            // The last vector steps back over finished bytes, and writes them again unchanged.
            block::<V, OUTPUTS, 1>(tables, inputs, outputs, whole(at.min(len - V::BYTES)));
            at += V::BYTES;
        }
    }
}

/// Computes `UNROLL` vectors of each output.
///
/// # Safety
/// As [`sweep`], and `span` must lie within the buffers.
#[inline(always)]
unsafe fn block<V: Vector, const OUTPUTS: usize, const UNROLL: usize>(
    tables: &[[V::Table; OUTPUTS]],
    inputs: &[*const u8],
    outputs: [*mut u8; OUTPUTS],
    span: Span,
) {
    let paired = if V::THREE_WAY_XOR {
        inputs.len() & !1
    } else {
        0
    };
    let input_pairs = inputs[..paired].as_chunks().0;
    let table_pairs = tables.as_chunks().0;
    // SAFETY: the caller keeps the accesses in bounds, and any bits, zeros too, are a vector.
    unsafe {
        let mut sums = [[std::mem::zeroed(); UNROLL]; OUTPUTS];
        for (inputs, tables) in input_pairs.iter().zip(table_pairs) {
            accumulate::<V, OUTPUTS, UNROLL, 2>(&mut sums, tables, inputs, span);
        }
        for (input, tables) in inputs[paired..].iter().zip(&tables[paired..]) {
            accumulate::<V, OUTPUTS, UNROLL, 1>(&mut sums, from_ref(tables), from_ref(input), span);
        }
        for (output, sums) in outputs.iter().zip(&sums) {
            for (index, sum) in sums.iter().enumerate() {
                let to = output.add(span.at + index * V::BYTES);
                if (index * V::BYTES).is_multiple_of(CACHE_LINE) {
                    span.lookahead.writing(to);
                }
                match span.partial {
                    Some(len) => sum.store_partial(to, len),
                    None => to.cast::<V>().write_unaligned(*sum),
                }
            }
        }
    }
}

/// Adds the share of `INPUTS` inputs to every sum.
///
/// # Safety
/// As [`block`].
#[inline(always)]
unsafe fn accumulate<V: Vector, const OUTPUTS: usize, const UNROLL: usize, const INPUTS: usize>(
    sums: &mut [[V; UNROLL]; OUTPUTS],
    tables: &[[V::Table; OUTPUTS]; INPUTS],
    inputs: &[*const u8; INPUTS],
    span: Span,
) {
    // SAFETY: the caller keeps the loads in bounds, and any bits, zeros too, are a vector.
    unsafe {
        let mut operands = [[V::operand(std::mem::zeroed()); INPUTS]; UNROLL];
        for (index, operands) in operands.iter_mut().enumerate() {
            for (operand, input) in operands.iter_mut().zip(inputs) {
                let from = input.add(span.at + index * V::BYTES);
                if (index * V::BYTES).is_multiple_of(CACHE_LINE) {
                    span.lookahead.reading(from);
                }
                *operand = V::operand(match span.partial {
                    Some(len) => V::load_partial(from, len),
                    None => from.cast::<V>().read_unaligned(),
                });
            }
        }
        for (output, sums) in sums.iter_mut().enumerate() {
            for (sum, operands) in sums.iter_mut().zip(&operands) {
                for (tables, operand) in tables.iter().zip(operands) {
                    *sum = sum.mul_add(&tables[output], *operand);
                }
            }
        }
    }
}

//! The bit-matrix kernel that runs encoding, decoding and every step of a repair.
#![allow(unsafe_code)]

mod bit_matrix;
mod kernel;
mod lookahead;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod sweep;
#[cfg(test)]
mod tests;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::mem::MaybeUninit;

pub(crate) use bit_matrix::BitMatrix;
pub(crate) use kernel::Kernel;
pub(crate) use lookahead::Lookahead;
use sweep::{Buffers, Sweep};

/// Bits in a byte, and so the rows and the columns of a [`BitMatrix`].
pub(crate) const BYTE_BITS: usize = u8::BITS as usize;

/// The most inputs, and the most outputs, of one map. Their addresses are kept on the stack. A repair
/// has the most: three planes of a message from each of 64 nodes.
pub(crate) const MAX_BUFFERS: usize = 3 * 64;

/// Computes `out[j] = XOR over i of M[j][i] · in[i]`, byte by byte, with a bit matrix per pair.
pub(crate) struct LinearMap {
    inputs: usize,
    outputs: usize,
    sweep: Box<dyn Sweep>,
}

impl LinearMap {
    /// Builds the tables that `kernel` needs for `M[j][i] = matrix(j, i)`.
    pub(crate) fn new(
        kernel: Kernel,
        outputs: usize,
        inputs: usize,
        matrix: impl Fn(usize, usize) -> BitMatrix,
    ) -> Self {
        assert!(inputs <= MAX_BUFFERS && outputs <= MAX_BUFFERS);
        let matrices = sweep::table_order(outputs, inputs).map(|(j, i)| matrix(j, i));
        Self {
            inputs,
            outputs,
            sweep: kernel.prepare(&matrices.collect::<Vec<_>>()),
        }
    }

    /// Overwrites `outputs`. Buffers may have any length and alignment; nothing is allocated.
    ///
    /// # Panics
    /// If the buffers differ in length, or their number is not the one the map was built for.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = outputs.first().map_or(0, |output| output.len());
        if self.outputs > 0 || !outputs.is_empty() {
            let outputs = outputs.iter_mut().map(|output| &mut **output);
            self.apply_each(len, Lookahead::Near, inputs.iter().copied(), outputs);
        }
    }

    /// [`apply`](Self::apply) for buffers of `len` bytes that the caller cuts out as it goes.
    #[inline]
    pub(crate) fn apply_each<'a>(
        &self,
        len: usize,
        lookahead: Lookahead,
        inputs: impl Iterator<Item = &'a [u8]>,
        outputs: impl Iterator<Item = &'a mut [u8]>,
    ) {
        let mut sources = [const { MaybeUninit::uninit() }; MAX_BUFFERS];
        let mut targets = [const { MaybeUninit::uninit() }; MAX_BUFFERS];
        let buffers = Buffers {
            len,
            lookahead,
            inputs: addresses(&mut sources, len, inputs.map(|b| (b.as_ptr(), b.len()))),
            outputs: addresses(
                &mut targets,
                len,
                outputs.map(|b| (b.as_mut_ptr(), b.len())),
            ),
        };
        assert!(
            buffers.inputs.len() == self.inputs && buffers.outputs.len() == self.outputs,
            "wrong number of buffers"
        );
        // SAFETY: every address comes from a slice of `len` bytes that is borrowed for 'a, the
        // outputs exclusively, and there are as many of each as the tables were built for.
        unsafe { self.sweep.run(buffers) }
    }
}

/// Collects the addresses of buffers that must all be `len` bytes long.
#[inline]
fn addresses<P: Copy>(
    slots: &mut [MaybeUninit<P>; MAX_BUFFERS],
    len: usize,
    buffers: impl Iterator<Item = (P, usize)>,
) -> &[P] {
    let mut count = 0;
    for (address, buffer_len) in buffers {
        assert!(buffer_len == len, "buffers differ in length");
        slots[count].write(address);
        count += 1;
    }
    // SAFETY: the first `count` slots were just written, and `MaybeUninit<P>` is laid out as `P`.
    unsafe { std::slice::from_raw_parts(slots.as_ptr().cast(), count) }
}

impl fmt::Debug for LinearMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LinearMap({} to {})", self.inputs, self.outputs)
    }
}

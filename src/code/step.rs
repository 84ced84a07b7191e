//! One node's work on one chunk, with the packing of messages folded into its matrices.
//!
//! A buffer carries 1 to 8 bits for each byte of the chunk. They are split into planes of 8, 4, 2
//! and 1 bits, widest first. A plane of width `w` takes `w` eighths of the chunk's length: the
//! chunk is cut into `8 / w` runs of that length, and run `s` goes to bits `s * w..(s + 1) * w` of
//! the plane's bytes. So packing never moves bits between byte positions, and needs no pass of
//! its own.

use std::collections::{BTreeMap, BTreeSet};

use crate::simd::{BYTE_BITS, BitMatrix, Kernel, LinearMap, Lookahead};

const PLANE_WIDTHS: [usize; 4] = [8, 4, 2, 1];

/// What one input adds to the output, as a map between their bits for one byte of the chunk.
pub(super) struct Contribution {
    pub(super) bits: usize,
    pub(super) matrix: BitMatrix,
}

/// A linear function from several packed buffers to one.
#[derive(Debug)]
pub(super) struct Step {
    input_bits: Vec<usize>,
    output_bits: usize,
    /// The length of a piece in eighths of a chunk: the width of the narrowest plane.
    piece: usize,
    passes: Vec<Pass>,
}

/// The pieces of the output that are computed together, from the same pieces of the inputs.
#[derive(Debug)]
struct Pass {
    sources: Vec<Source>,
    /// Bit `i` selects piece `i` of the output.
    targets: u8,
    map: LinearMap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    input: usize,
    /// Where the piece starts, in eighths of a chunk.
    start: usize,
}

/// Bits `first..first + width` of a buffer's bits per byte. The plane starts `first` eighths in.
#[derive(Clone, Copy)]
struct Plane {
    first: usize,
    width: usize,
}

impl Plane {
    fn split(bits: usize) -> impl Iterator<Item = Self> {
        let widths = PLANE_WIDTHS
            .into_iter()
            .filter(move |width| bits & width != 0);
        widths.map(move |width| Self {
            // The wider planes come first, and their widths are the higher bits of `bits`.
            first: bits & !(2 * width - 1),
            width,
        })
    }

    /// Where in the buffer, in eighths, the plane keeps this eighth of the chunk.
    fn start(self, eighth: usize) -> usize {
        self.first + eighth % self.width
    }

    fn pack(self, eighth: usize, bits: u8) -> u8 {
        (bits >> self.first & self.mask()) << (eighth - eighth % self.width)
    }

    fn unpack(self, eighth: usize, byte: u8) -> u8 {
        (byte >> (eighth - eighth % self.width) & self.mask()) << self.first
    }

    fn mask(self) -> u8 {
        u8::MAX >> (BYTE_BITS - self.width)
    }
}

impl Step {
    pub(super) fn new(kernel: Kernel, inputs: &[Contribution], output_bits: usize) -> Self {
        let input_bits: Vec<_> = inputs.iter().map(|input| input.bits).collect();
        let all_widths = input_bits.iter().fold(output_bits, |a, b| a | b);
        let piece = 1 << all_widths.trailing_zeros();
        let rows = piece_matrices(inputs, output_bits, piece);
        let mut groups = BTreeMap::<BTreeSet<Source>, Vec<usize>>::new();
        for (target, row) in rows.iter().enumerate() {
            // A helper reads its chunk once for all planes, even if some matrices are then zero.
            let read_with = if inputs.len() == 1 && output_bits < BYTE_BITS {
                &rows
            } else {
                std::slice::from_ref(row)
            };
            let sources = read_with.iter().flat_map(BTreeMap::keys).copied().collect();
            groups.entry(sources).or_default().push(target);
        }
        let passes = groups.into_iter().map(|(sources, targets)| {
            let sources = Vec::from_iter(sources);
            let matrix = |j: usize, i: usize| {
                rows[targets[j]]
                    .get(&sources[i])
                    .copied()
                    .unwrap_or_default()
            };
            Pass {
                map: LinearMap::new(kernel, targets.len(), sources.len(), matrix),
                targets: targets.iter().map(|target| 1 << target).sum(),
                sources,
            }
        });
        Self {
            input_bits,
            output_bits,
            piece,
            passes: passes.collect(),
        }
    }

    pub(super) fn run(&self, inputs: &[&[u8]], out: &mut [u8]) {
        let eighth = out.len() / self.output_bits;
        let lengths = self.input_bits.iter().map(|bits| bits * eighth);
        assert!(
            out.len() == eighth * self.output_bits
                && inputs.iter().map(|input| input.len()).eq(lengths),
            "the buffers do not match the plan's transfers"
        );
        if eighth == 0 {
            return;
        }
        let len = self.piece * eighth;
        for pass in &self.passes {
            let sources = pass.sources.iter();
            let sources =
                sources.map(|source| &inputs[source.input][source.start * eighth..][..len]);
            let pieces = out.chunks_mut(len).enumerate();
            let targets = pieces.filter(|(index, _)| pass.targets >> index & 1 == 1);
            pass.map.apply_each(
                len,
                Lookahead::NextChunk,
                sources,
                targets.map(|(_, piece)| piece),
            );
        }
    }
}

/// For each piece of the output, the matrix that it applies to each piece of the inputs.
fn piece_matrices(
    inputs: &[Contribution],
    output_bits: usize,
    piece: usize,
) -> Vec<BTreeMap<Source, BitMatrix>> {
    let mut rows = vec![BTreeMap::new(); output_bits / piece];
    for (input, contribution) in inputs.iter().enumerate() {
        for from in Plane::split(contribution.bits) {
            for to in Plane::split(output_bits) {
                for eighth in (0..BYTE_BITS).step_by(piece) {
                    let matrix = BitMatrix::of(|byte| {
                        to.pack(eighth, contribution.matrix.apply(from.unpack(eighth, byte)))
                    });
                    if matrix != BitMatrix::ZERO {
                        let start = from.start(eighth);
                        let row = &mut rows[to.start(eighth) / piece];
                        *row.entry(Source { input, start }).or_default() ^= matrix;
                    }
                }
            }
        }
    }
    rows
}

//! Functions from byte to byte that are linear over GF(2).

use std::ops::BitXorAssign;

use super::BYTE_BITS;

/// The images of every low nibble and of every high nibble, for kernels that shuffle bytes.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) type NibbleTables = [[u8; 16]; 2];

/// An 8×8 matrix over GF(2). Column `i` is the image of bit `i`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BitMatrix {
    columns: [u8; BYTE_BITS],
}

impl BitMatrix {
    pub(crate) const ZERO: Self = Self {
        columns: [0; BYTE_BITS],
    };

    /// The matrix of `linear`, which is sampled on single bits only.
    pub(crate) fn of(linear: impl Fn(u8) -> u8) -> Self {
        Self {
            columns: std::array::from_fn(|bit| linear(1 << bit)),
        }
    }

    pub(crate) fn apply(self, byte: u8) -> u8 {
        (0..BYTE_BITS).fold(0, |sum, bit| sum ^ (self.columns[bit] * (byte >> bit & 1)))
    }

    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    pub(super) fn nibble_tables(self) -> NibbleTables {
        [0, BYTE_BITS / 2]
            .map(|shift| std::array::from_fn(|nibble| self.apply((nibble as u8) << shift)))
    }
}

impl BitXorAssign for BitMatrix {
    fn bitxor_assign(&mut self, other: Self) {
        for (column, addend) in self.columns.iter_mut().zip(other.columns) {
            *column ^= addend;
        }
    }
}

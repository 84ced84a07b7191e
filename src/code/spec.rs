//! The description of a code that a pool records for ever.

use serde::{Deserialize, Serialize};

use super::field::{BINARY, Field, Symbol};
use super::planner::{collector, searched};
use super::reed_solomon::ReedSolomon;
use super::{CodeError, MAX_NODES};

/// Bits and modulus of GF(4), GF(16) and GF(256): the fields whose symbols fill a byte.
pub(super) const FIELDS: [(u8, u16); 3] = [(2, 0b111), (4, 0x13), (8, 0x11d)];

/// All that decides a pool's coded bytes, so that a later release may choose differently for new
/// pools and still read old ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CodeSpec {
    pub data: u8,
    pub parity: u8,
    /// The field is GF(2^field_bits).
    pub field_bits: u8,
    /// A primitive polynomial, with the coefficient of `x^i` in bit `i`.
    pub modulus: u16,
    /// The smallest subfield that meets the paper's condition; `field_bits` if no proper one does.
    pub subfield_bits: u8,
    /// Each node's evaluation point.
    pub points: Vec<u8>,
}

impl CodeSpec {
    /// The code that new segments get.
    pub(super) fn best(data: usize, parity: usize) -> Self {
        match collector::prefers_bytes(data, parity) {
            true => Self::over_bytes(data, parity),
            false => Self::smallest(data, parity),
        }
    }

    /// Takes the smallest field with a point for every node, since it needs the least parity for
    /// trace repair. Searched schemes come with their own points.
    pub(super) fn smallest(data: usize, parity: usize) -> Self {
        let nodes = data + parity;
        let field = FIELDS.into_iter().find(|(bits, _)| nodes <= 1 << bits);
        let mut spec = Self::over(field.expect("GF(256) has enough points"), data, parity);
        if let Some(entries) = searched::entries(data, parity) {
            spec.points = entries.iter().map(|entry| entry.point.0).collect();
        }
        spec
    }

    pub(super) fn over_bytes(data: usize, parity: usize) -> Self {
        let [.., bytes] = FIELDS;
        Self::over(bytes, data, parity)
    }

    /// Takes the smallest subfield that the parity allows, since its subsymbols are the shortest.
    fn over((field_bits, modulus): (u8, u16), data: usize, parity: usize) -> Self {
        let usable = |&bits: &u8| field_bits % bits == 0 && parity >= 1 << (field_bits - bits);
        Self {
            data: data as u8,
            parity: parity as u8,
            field_bits,
            modulus,
            subfield_bits: (1..field_bits).find(usable).unwrap_or(field_bits),
            points: (0..(data + parity) as u8).collect(),
        }
    }

    /// The code described, after checking everything that later arithmetic relies on.
    pub(super) fn build(&self) -> Result<ReedSolomon, CodeError> {
        let require = |holds: bool, fault| holds.then_some(()).ok_or(CodeError::Spec(fault));
        let data = usize::from(self.data);
        let parity = usize::from(self.parity);
        require(is_geometry(data, parity), "its geometry is impossible")?;
        require(
            FIELDS.iter().any(|&(bits, _)| bits == self.field_bits),
            "its field is not GF(4), GF(16) or GF(256)",
        )?;
        require(
            self.field_bits.is_multiple_of(self.subfield_bits),
            "its subfield does not lie in its field",
        )?;
        let field = Field::new(BINARY, self.field_bits.into(), self.modulus.into())
            .ok_or(CodeError::Spec("its modulus is not a primitive polynomial"))?;
        let points = &self.points;
        require(
            points.len() == data + parity,
            "it does not have one point per node",
        )?;
        require(
            points
                .iter()
                .all(|&point| usize::from(point) < field.size()),
            "a point lies outside its field",
        )?;
        require(
            (0..points.len()).all(|i| !points[..i].contains(&points[i])),
            "two nodes share a point",
        )?;
        Ok(ReedSolomon {
            field,
            points: points.iter().copied().map(Symbol).collect(),
            data,
        })
    }
}

pub(crate) fn is_geometry(data: usize, parity: usize) -> bool {
    data >= 1 && parity >= 1 && data.saturating_add(parity) <= MAX_NODES
}

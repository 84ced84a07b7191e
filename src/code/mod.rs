//! Reed-Solomon codes and their repair plans. Nothing here does I/O.
//!
//! A [`Code`] encodes chunks and makes a [`Plan`] for each set of lost nodes. The plan lists the
//! messages of the repair and computes them; carrying them between nodes is the caller's job.

mod choice;
mod compile;
mod error;
mod field;
mod plan;
mod planner;
mod reed_solomon;
#[cfg(feature = "search")]
pub(crate) mod search;
mod spec;
mod step;
mod subfield;
#[cfg(test)]
mod tests;

use std::fmt;

pub(crate) use choice::Repertoire;
pub use error::CodeError;
pub use plan::{Plan, Scheme, Strategy, Transfer};
pub(crate) use spec::{CodeSpec, is_geometry};

use crate::simd::{BitMatrix, Kernel, LinearMap, MAX_BUFFERS};
use reed_solomon::ReedSolomon;

/// The most nodes, data and parity together, that a code may have.
pub const MAX_NODES: usize = 64;
const _: () = assert!(MAX_NODES <= MAX_BUFFERS);

/// A Reed-Solomon code: the chunks of any `data` nodes determine those of all the others.
pub struct Code {
    spec: CodeSpec,
    symbols: ReedSolomon,
    kernel: Kernel,
    /// Multiplication by each symbol, so that a degraded read builds its decoder quickly.
    products: Vec<BitMatrix>,
}

impl Code {
    /// The code for this geometry. Its parity bytes are the same in every release.
    pub fn new(data: usize, parity: usize) -> Result<Self, CodeError> {
        require_geometry(data, parity)?;
        Self::from_spec(&CodeSpec::smallest(data, parity))
    }

    /// The code that makes repair cheapest. That may change between releases, since a pool records it.
    pub(crate) fn best(data: usize, parity: usize) -> Result<Self, CodeError> {
        require_geometry(data, parity)?;
        Self::from_spec(&CodeSpec::best(data, parity))
    }

    /// The code that a pool recorded. `spec` is not trusted.
    pub(crate) fn from_spec(spec: &CodeSpec) -> Result<Self, CodeError> {
        let symbols = spec.build()?;
        let field = &symbols.field;
        let products = field.symbols().map(|x| compile::multiplication(field, x));
        Ok(Self {
            spec: spec.clone(),
            kernel: Kernel::selected(),
            products: products.collect(),
            symbols,
        })
    }

    pub(crate) fn spec(&self) -> &CodeSpec {
        &self.spec
    }

    /// The nodes that it takes to read everything.
    pub fn data(&self) -> usize {
        self.spec.data.into()
    }

    /// The nodes that may be lost.
    pub fn parity(&self) -> usize {
        self.spec.parity.into()
    }

    /// Data and parity nodes together.
    pub fn nodes(&self) -> usize {
        self.data() + self.parity()
    }

    /// Overwrites `parity` with the chunks of the last nodes, given those of the first.
    ///
    /// # Panics
    /// If the chunks differ in length, or their numbers are not the code's.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        let nodes: Vec<_> = (0..self.nodes()).collect();
        let (known, wanted) = nodes.split_at(self.data());
        self.interpolator(known, wanted).apply(data, parity);
    }

    /// The map from the chunks of `known`, any `data` distinct nodes in any order, to those of
    /// `wanted`. It encodes and decodes alike.
    pub(crate) fn interpolator(&self, known: &[usize], wanted: &[usize]) -> LinearMap {
        let weights = self.symbols.interpolation(known, wanted);
        LinearMap::new(self.kernel, wanted.len(), known.len(), |j, i| {
            self.products[usize::from(weights[j][i].0)]
        })
    }
}

fn require_geometry(data: usize, parity: usize) -> Result<(), CodeError> {
    let error = CodeError::Geometry { data, parity };
    is_geometry(data, parity).then_some(()).ok_or(error)
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut code = f.debug_struct("Code");
        code.field("spec", &self.spec).field("kernel", &self.kernel);
        code.finish_non_exhaustive()
    }
}

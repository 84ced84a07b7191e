//! A field F seen as a vector space over a subfield B (Section II-A).

use super::field::{Field, Symbol};

/// The subfield B. Its elements, the subsymbols, are represented as symbols of F.
#[derive(Clone, Debug)]
pub(super) struct Subfield<'f> {
    pub(super) field: &'f Field,
    degree: usize,
    traces: Vec<Symbol>,
}

impl<'f> Subfield<'f> {
    /// The subfield with `p^degree` elements. `degree` must divide the field's own.
    pub(super) fn new(field: &'f Field, degree: usize) -> Self {
        assert!(field.degree().is_multiple_of(degree));
        let size = field.characteristic().pow(degree as u32);
        let t = (field.degree() / degree) as u32;
        let trace = |x| field.sum((0..t).map(|i| field.pow(x, size.pow(i))));
        Self {
            field,
            degree,
            traces: field.symbols().map(trace).collect(),
        }
    }

    pub(super) fn degree(&self) -> usize {
        self.degree
    }

    /// `|B|`.
    pub(super) fn size(&self) -> usize {
        self.field.characteristic().pow(self.degree as u32)
    }

    /// `t = [F : B]`, the subsymbols in a symbol.
    pub(super) fn t(&self) -> usize {
        self.field.degree() / self.degree
    }

    /// `|B|^(t-1)`, the parity that the paper's check polynomials need.
    pub(super) fn parity_needed(&self) -> usize {
        self.field.size() / self.size()
    }

    pub(super) fn trace(&self, x: Symbol) -> Symbol {
        self.traces[usize::from(x.0)]
    }

    pub(super) fn contains(&self, x: Symbol) -> bool {
        self.field.pow(x, self.size()) == x
    }

    pub(super) fn subsymbols(&self) -> impl Iterator<Item = Symbol> + Clone {
        self.field.symbols().filter(|&x| self.contains(x))
    }

    /// A basis of F over B.
    pub(super) fn basis(&self) -> impl Iterator<Item = Symbol> {
        (0..self.t()).map(|i| self.field.exp(i))
    }

    /// The basis that turns traces back into a symbol (Lemma 1).
    pub(super) fn dual_basis(&self) -> impl Iterator<Item = Symbol> {
        (0..self.t()).map(|i| {
            let unit = (0..self.t()).map(move |j| Symbol((i == j).into()));
            let mut symbols = self.field.symbols();
            symbols
                .find(|&x| self.coordinates(x).eq(unit.clone()))
                .expect("the trace form is nondegenerate")
        })
    }

    /// Weights in B that combine `vectors` into `target`, or `None` if it is outside their span.
    pub(super) fn express(&self, target: &[Symbol], vectors: &[&[Symbol]]) -> Option<Vec<Symbol>> {
        let field = self.field;
        let width = target.len() * self.t();
        // A row is a vector's coordinates over B, followed by the weights that produced it.
        let row_of = |vector: &[Symbol]| -> Vec<Symbol> {
            let coordinates = vector.iter().flat_map(|&x| self.coordinates(x));
            coordinates
                .chain(vectors.iter().map(|_| Symbol::ZERO))
                .collect()
        };
        let reduce = |row: &mut [Symbol], echelon: &[(usize, Vec<Symbol>)]| {
            for (pivot, other) in echelon {
                let scale = field.neg(field.div(row[*pivot], other[*pivot]));
                field.add_multiple(row, scale, other);
            }
            row[..width].iter().position(|&x| x != Symbol::ZERO)
        };
        let mut echelon = Vec::new();
        for (index, vector) in vectors.iter().enumerate() {
            let mut row = row_of(vector);
            row[width + index] = Symbol::ONE;
            if let Some(pivot) = reduce(&mut row, &echelon) {
                echelon.push((pivot, row));
            }
        }
        let mut row = row_of(target);
        let in_span = reduce(&mut row, &echelon).is_none();
        in_span.then(|| row[width..].iter().map(|&x| field.neg(x)).collect())
    }

    /// Weights in B that combine `symbols` into `target`.
    pub(super) fn express_symbol(&self, target: Symbol, symbols: &[Symbol]) -> Option<Vec<Symbol>> {
        self.express(&[target], &symbols.chunks(1).collect::<Vec<_>>())
    }

    /// A basis over B of the span of `symbols`, drawn from among them.
    pub(super) fn independent(&self, symbols: impl Iterator<Item = Symbol>) -> Vec<Symbol> {
        let mut basis = Vec::new();
        for symbol in symbols {
            if self.express_symbol(symbol, &basis).is_none() {
                basis.push(symbol);
            }
        }
        basis
    }

    fn coordinates(&self, x: Symbol) -> impl Iterator<Item = Symbol> {
        self.basis().map(move |b| self.trace(self.field.mul(b, x)))
    }
}

//! Reed-Solomon codes over any field (Section II-A).

use super::field::{Field, Symbol};

/// Node `a` stores `f(points[a])` for a polynomial `f` of degree below `data`.
#[derive(Clone, Debug)]
pub(super) struct ReedSolomon {
    pub(super) field: Field,
    pub(super) points: Vec<Symbol>,
    pub(super) data: usize,
}

impl ReedSolomon {
    /// `α_a - α_b`.
    pub(super) fn difference(&self, a: usize, b: usize) -> Symbol {
        self.field.sub(self.points[a], self.points[b])
    }

    /// The product of `α_node - α_b` over the other nodes `b` of `nodes`.
    pub(super) fn differences(&self, node: usize, nodes: &[usize]) -> Symbol {
        let others = nodes.iter().filter(|&&b| b != node);
        self.field
            .product(others.map(|&b| self.difference(node, b)))
    }

    /// The multiplier λ of `node` in the dual of the code punctured to `nodes` (Section II-B).
    pub(super) fn multiplier(&self, node: usize, nodes: &[usize]) -> Symbol {
        self.field.inv(self.differences(node, nodes))
    }

    /// For each wanted node, the weights that give its symbol from those of the `known` nodes.
    pub(super) fn interpolation(&self, known: &[usize], wanted: &[usize]) -> Vec<Vec<Symbol>> {
        let distinct = (0..known.len()).all(|i| !known[..i].contains(&known[i]));
        assert!(
            distinct && known.len() == self.data,
            "decoding takes `data` distinct nodes"
        );
        let field = &self.field;
        let multipliers: Vec<_> = known.iter().map(|&a| self.multiplier(a, known)).collect();
        let weights = |&node: &usize| {
            if known.contains(&node) {
                return known.iter().map(|&a| Symbol((a == node).into())).collect();
            }
            let all = self.differences(node, known);
            let lagrange =
                |(&a, &multiplier)| field.div(field.mul(all, multiplier), self.difference(node, a));
            known.iter().zip(&multipliers).map(lagrange).collect()
        };
        wanted.iter().map(weights).collect()
    }
}

//! The check polynomials `γ Tr(u (x - α)) / (x - α)` that all cooperative constructions share.
//!
//! Replacements are numbered by their position among the lost nodes: the paper's node 1 is 0 here.

use super::SymbolPlan;
use super::equations::{Exchange, Participants};
use crate::code::field::{Field, Symbol};
use crate::code::reed_solomon::ReedSolomon;
use crate::code::subfield::Subfield;

/// Each of three replacements, followed by its two peers.
pub(super) const PEERS: [[usize; 3]; 3] = [[0, 1, 2], [1, 0, 2], [2, 0, 1]];

pub(super) struct Cooperation<'a, 'f> {
    pub(super) field: &'f Field,
    pub(super) subfield: &'a Subfield<'f>,
    nodes: Participants<'a, 'f>,
}

impl<'a, 'f> Cooperation<'a, 'f> {
    pub(super) fn new(
        code: &'a ReedSolomon,
        subfield: &'a Subfield<'f>,
        lost: &'a [usize],
        helpers: &'a [usize],
    ) -> Self {
        Self {
            field: subfield.field,
            subfield,
            nodes: Participants {
                code,
                subfield,
                lost,
                helpers,
            },
        }
    }

    /// `α_i - α_j`.
    pub(super) fn difference(&self, i: usize, j: usize) -> Symbol {
        self.nodes
            .code
            .difference(self.nodes.lost[i], self.nodes.lost[j])
    }

    /// Whether `x` is in K, the kernel of the trace.
    pub(super) fn in_kernel(&self, x: Symbol) -> bool {
        self.subfield.trace(x) == Symbol::ZERO
    }

    /// `Tr(a / b)`.
    pub(super) fn trace_of_ratio(&self, a: Symbol, b: Symbol) -> Symbol {
        self.subfield.trace(self.field.div(a, b))
    }

    /// In round 1, `from` sends `to` what it learnt from its check polynomial for `u`.
    pub(super) fn send_check(
        &self,
        gamma: &[Symbol],
        from: usize,
        to: usize,
        u: Symbol,
    ) -> Exchange {
        let lost = self.nodes.lost.iter();
        Exchange {
            round: 1,
            from,
            to,
            term: lost.map(|&node| self.check(gamma, from, u, node)).collect(),
        }
    }

    /// The plan in which replacement `i` scales its checks by `gamma[i]`, if it has full rank.
    pub(super) fn solve(
        &self,
        method: &'static str,
        gamma: &[Symbol],
        exchanges: &[Exchange],
    ) -> Option<SymbolPlan<'f>> {
        let basis: Vec<_> = self.subfield.basis().collect();
        let check = |i, index: usize, node| self.check(gamma, i, basis[index], node);
        self.nodes.solve(method, check, exchanges)
    }

    /// `γ_i Tr(u (x - α_i)) / (x - α_i)` at the point of `node`.
    fn check(&self, gamma: &[Symbol], i: usize, u: Symbol, node: usize) -> Symbol {
        let field = self.field;
        let value = match self.nodes.code.difference(node, self.nodes.lost[i]) {
            Symbol::ZERO => u,
            offset => field.div(self.subfield.trace(field.mul(u, offset)), offset),
        };
        field.mul(gamma[i], value)
    }
}

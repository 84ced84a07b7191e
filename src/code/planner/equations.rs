//! Turns check polynomials and messages into a plan, by tracking what each replacement knows.
//!
//! Everything is written in terms of `y_a = λ_a f(α_a)`, which brings back the multipliers that
//! the paper leaves out in a footnote.

use super::{Content, Message, SymbolPlan};
use crate::code::field::Symbol;
use crate::code::reed_solomon::ReedSolomon;
use crate::code::subfield::Subfield;

/// The subsymbol `Σ Tr(c_i · y_i)` over the lost nodes, given as the coefficients `c`.
pub(super) type Term = Vec<Symbol>;

/// A subsymbol that one replacement sends another. Both are positions in the list of lost nodes.
pub(super) struct Exchange {
    pub(super) round: usize,
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) term: Term,
}

/// A term that a replacement can compute, and how.
struct Equation {
    term: Term,
    /// Weights in B on the subsymbols it has received.
    recipe: Vec<Symbol>,
    /// The round after which it has them all.
    round: usize,
}

#[derive(Default)]
struct Replacement {
    equations: Vec<Equation>,
    /// The round in which each subsymbol arrived.
    received: Vec<usize>,
}

/// The nodes that take part in a repair. The code is punctured to them.
pub(super) struct Participants<'a, 'f> {
    pub(super) code: &'a ReedSolomon,
    pub(super) subfield: &'a Subfield<'f>,
    pub(super) lost: &'a [usize],
    pub(super) helpers: &'a [usize],
}

impl<'f> Participants<'_, 'f> {
    /// `check(i, index, node)` is the value at `node` of one of the `t` check polynomials of
    /// replacement `i`. Their degree must be below the parity of the punctured code.
    ///
    /// This is the rank check: `None` if a sender cannot compute its message from earlier rounds,
    /// or a replacement ends up with fewer than `t` independent traces of its symbol.
    pub(super) fn solve(
        &self,
        method: &'static str,
        check: impl Fn(usize, usize, usize) -> Symbol,
        exchanges: &[Exchange],
    ) -> Option<SymbolPlan<'f>> {
        self.solve_with(method, |_| self.subfield.t(), check, exchanges)
    }

    /// Likewise, where replacement `i` has `checks(i)` polynomials.
    pub(super) fn solve_with(
        &self,
        method: &'static str,
        checks: impl Fn(usize) -> usize,
        check: impl Fn(usize, usize, usize) -> Symbol,
        exchanges: &[Exchange],
    ) -> Option<SymbolPlan<'f>> {
        assert!(exchanges.is_sorted_by_key(|exchange| exchange.round));
        let mut messages = Vec::new();
        let mut replacements = Vec::new();
        for (i, &node) in self.lost.iter().enumerate() {
            replacements.push(self.download(node, checks(i), |g, a| check(i, g, a), &mut messages));
        }
        let link = |it: &Exchange| (it.round, it.from, it.to);
        for together in exchanges.chunk_by(|one, next| link(one) == link(next)) {
            let (round, from, to) = link(&together[0]);
            let recipe = |it: &Exchange| replacements[from].recipe(self.subfield, &it.term, round);
            let recipes = together.iter().map(recipe).collect::<Option<_>>()?;
            together.iter().for_each(|it| replacements[to].receive(it));
            messages.push(Message {
                from: self.lost[from],
                to: self.lost[to],
                round,
                content: Content::Combinations(recipes),
            });
        }
        let solutions = replacements.iter().enumerate();
        let solutions = solutions.map(|(i, replacement)| self.recover(i, replacement));
        Some(SymbolPlan {
            subfield: self.subfield.clone(),
            method,
            messages,
            solutions: solutions.collect::<Option<_>>()?,
        })
    }

    /// Phase 1, equation (1): each check `g` gives `Σ_lost Tr(g y) = -Σ_helpers Tr(g y)`. A helper
    /// sends one trace per dimension that the checks' values span at its point.
    fn download(
        &self,
        to: usize,
        checks: usize,
        check: impl Fn(usize, usize) -> Symbol,
        messages: &mut Vec<Message>,
    ) -> Replacement {
        let field = &self.code.field;
        let subfield = self.subfield;
        let mut replacement = Replacement::default();
        replacement.equations.extend((0..checks).map(|g| Equation {
            term: self.lost.iter().map(|&node| check(g, node)).collect(),
            recipe: Vec::new(),
            round: 0,
        }));
        for &from in self.helpers {
            let sent = subfield.independent((0..checks).map(|g| check(g, from)));
            if sent.is_empty() {
                continue;
            }
            for (g, equation) in replacement.equations.iter_mut().enumerate() {
                let weights = subfield.express_symbol(field.neg(check(g, from)), &sent);
                equation
                    .recipe
                    .extend(weights.expect("`sent` spans the values"));
            }
            replacement.received.extend(sent.iter().map(|_| 0));
            let multiplier = self.multiplier(from);
            messages.push(Message {
                from,
                to,
                round: 0,
                content: Content::Traces(sent.iter().map(|&c| field.mul(c, multiplier)).collect()),
            });
        }
        replacement
    }

    /// Lemma 1: the weights that give replacement `i` its symbol from `t` traces of it.
    fn recover(&self, i: usize, replacement: &Replacement) -> Option<Vec<Symbol>> {
        let field = &self.code.field;
        let subfield = self.subfield;
        let multiplier = self.multiplier(self.lost[i]);
        let mut weights = vec![Symbol::ZERO; replacement.received.len()];
        for (u, dual) in subfield.basis().zip(subfield.dual_basis()) {
            let mut trace = vec![Symbol::ZERO; self.lost.len()];
            trace[i] = u;
            let recipe = replacement.recipe(subfield, &trace, usize::MAX)?;
            field.add_multiple(&mut weights, field.div(dual, multiplier), &recipe);
        }
        Some(weights)
    }

    fn multiplier(&self, node: usize) -> Symbol {
        self.code
            .multiplier(node, &[self.lost, self.helpers].concat())
    }
}

impl Replacement {
    /// How to compute `term` from the subsymbols that arrived before `round`, if they suffice.
    fn recipe(&self, subfield: &Subfield, term: &[Symbol], round: usize) -> Option<Vec<Symbol>> {
        let known = self.equations.iter().filter(|known| known.round < round);
        let terms: Vec<_> = known.clone().map(|known| known.term.as_slice()).collect();
        let weights = subfield.express(term, &terms)?;
        let mut recipe = vec![Symbol::ZERO; self.received.partition_point(|&r| r < round)];
        for (weight, known) in weights.into_iter().zip(known) {
            subfield
                .field
                .add_multiple(&mut recipe, weight, &known.recipe);
        }
        Some(recipe)
    }

    fn receive(&mut self, exchange: &Exchange) {
        let mut recipe = vec![Symbol::ZERO; self.received.len()];
        recipe.push(Symbol::ONE);
        self.received.push(exchange.round);
        self.equations.push(Equation {
            term: exchange.term.clone(),
            recipe,
            round: exchange.round,
        });
    }
}

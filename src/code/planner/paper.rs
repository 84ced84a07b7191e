//! The constructions of Sections II-B, III and IV.

use super::SymbolPlan;
use super::cooperation::{Cooperation, PEERS};
use super::equations::Exchange;
use crate::code::field::Symbol;

const ZERO: Symbol = Symbol::ZERO;
const ONE: Symbol = Symbol::ONE;

/// Section II-B, the scheme of Guruswami and Wootters.
pub(super) fn one_erasure<'f>(repair: &Cooperation<'_, 'f>) -> Option<SymbolPlan<'f>> {
    repair.solve("trace: one node (II-B)", &[ONE], &[])
}

/// Section III. With γ in K, node 1 knows the very trace that disturbs node 2.
pub(super) fn two_erasures<'f>(repair: &Cooperation<'_, 'f>) -> Option<SymbolPlan<'f>> {
    let field = repair.field;
    let gamma = field.nonzero().find(|&x| repair.in_kernel(x))?;
    let gammas = [ONE, gamma];
    let d = repair.difference(0, 1);
    let exchanges = [
        repair.send_check(&gammas, 0, 1, field.div(gamma, d)),
        // Equation (2): the combination of node 2's checks with γu = 1 / (α1 - α2).
        repair.send_check(&gammas, 1, 0, field.inv(field.mul(gamma, d))),
    ];
    repair.solve("trace: two nodes (III)", &gammas, &exchanges)
}

/// Corollary 2: whether `K_{1,2,3}` has dimension `t - 1`.
pub(super) fn on_one_line(repair: &Cooperation) -> bool {
    let ratio = repair
        .field
        .div(repair.difference(0, 2), repair.difference(0, 1));
    repair.subfield.contains(ratio)
}

/// Section IV-A, with its three choices of γ.
pub(super) fn three_erasures_in_one_round<'f>(
    repair: &Cooperation<'_, 'f>,
) -> Option<SymbolPlan<'f>> {
    let field = repair.field;
    let mut kernel = field.nonzero().filter(|&x| repair.in_kernel(x));
    let gamma_1 = kernel.clone().next()?;
    let gamma;
    let exchanges;
    if repair.subfield.t() == 2 && field.characteristic() == 3 {
        gamma = [ONE; 3];
        exchanges = mixed_terms(repair, &gamma);
    } else {
        let gamma_2 = match repair.subfield.t() {
            2 => gamma_1,
            _ => kernel.find(|&x| repair.in_kernel(field.div(x, gamma_1)))?,
        };
        gamma = [ONE, gamma_1, gamma_2];
        exchanges = cancelling_terms(repair, &gamma)?;
    }
    repair.solve("trace: three nodes on a line (IV-A)", &gamma, &exchanges)
}

/// Lemma 4: the two peers' messages add up to the interference in a node's mixed term.
fn cancelling_terms(repair: &Cooperation, gamma: &[Symbol; 3]) -> Option<Vec<Exchange>> {
    let field = repair.field;
    let d = repair.difference(0, 1);
    let trace = |a: usize, b: usize| repair.trace_of_ratio(gamma[a], gamma[b]);
    let mut exchanges = Vec::new();
    for [i, j, m] in PEERS {
        // Equations (4) to (6) are this one system, with the nodes renamed.
        let solves = |&(x, y): &(Symbol, Symbol)| {
            field.add(x, field.mul(trace(m, j), y)) == trace(i, j)
                && field.add(field.mul(trace(j, m), x), y) == trace(i, m)
                && field.add(field.mul(trace(j, i), x), field.mul(trace(m, i), y)) != ONE
        };
        let subsymbols = repair.subfield.subsymbols();
        let mut pairs = subsymbols
            .clone()
            .flat_map(|x| subsymbols.clone().map(move |y| (x, y)));
        let (x, y) = pairs.find(solves)?;
        // Equation (8), solved for the sender's u.
        for (from, other, weight) in [(j, m, y), (m, j, x)] {
            let share = field.sub(gamma[i], field.mul(weight, gamma[other]));
            let u = field.div(share, field.mul(gamma[from], d));
            exchanges.push(repair.send_check(gamma, from, i, u));
        }
    }
    Some(exchanges)
}

/// Section IV-A, case 3: with δ = 2, the nodes simply swap their mixed terms.
fn mixed_terms(repair: &Cooperation, gamma: &[Symbol; 3]) -> Vec<Exchange> {
    let field = repair.field;
    let u = field.div(field.add(ONE, ONE), repair.difference(0, 1));
    let to_each = |[i, j, m]: [usize; 3]| [j, m].map(|from| repair.send_check(gamma, from, i, u));
    PEERS.into_iter().flat_map(to_each).collect()
}

/// Section IV-B, for `t > 3`. The messages are those of Figure 1.
pub(super) fn three_erasures_in_three_rounds<'f>(
    repair: &Cooperation<'_, 'f>,
) -> Option<SymbolPlan<'f>> {
    let field = repair.field;
    let [d12, d23, d31] = [(0, 1), (1, 2), (2, 0)].map(|(i, j)| repair.difference(i, j));
    let in_k123 = |x| repair.in_kernel(field.mul(x, d12)) && repair.in_kernel(field.mul(x, d23));
    let gamma_2 = field
        .nonzero()
        .find(|&x| in_k123(field.inv(field.mul(x, d31))))?;
    let gamma_1 = field.nonzero().find(|&x| {
        in_k123(field.inv(field.mul(x, d12))) && repair.in_kernel(field.div(gamma_2, x))
    })?;
    // The figure's a_{t-1}: of the basis W', only w_{t-1} has a nonzero trace against α2 - α3.
    let a = field.neg(repair.trace_of_ratio(gamma_1, gamma_2));
    let send = |round, from, to, numerators: [Symbol; 3], denominator| Exchange {
        round,
        from,
        to,
        term: numerators.map(|x| field.div(x, denominator)).to_vec(),
    };
    let exchanges = [
        send(1, 1, 0, [ZERO, ONE, ZERO], d12),
        send(1, 2, 0, [ZERO, ZERO, ONE], d31),
        send(2, 0, 1, [gamma_1, ZERO, ZERO], d12),
        send(2, 0, 2, [gamma_2, ZERO, ZERO], d31),
        send(3, 1, 2, [ZERO, gamma_2, ZERO], d23),
        send(
            3,
            2,
            1,
            [ZERO, field.neg(field.mul(a, gamma_2)), gamma_1],
            d23,
        ),
    ];
    let gamma = [ONE, gamma_1, gamma_2];
    repair.solve(
        "trace: three nodes in three rounds (IV-B)",
        &gamma,
        &exchanges,
    )
}

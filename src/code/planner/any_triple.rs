//! Three lost nodes that the paper leaves out: not on a line over B, with `t` of 2 or 3.

use super::SymbolPlan;
use super::cooperation::{Cooperation, PEERS};
use crate::code::field::Symbol;

/// One round at the paper's cost. Each peer `j` sends node `i` the check whose term in `y_j` is
/// the one trace of `y_j` that disturbs `i`. That leaves `i` with `t + 2` equations in `t + 2`
/// unknowns, and whether they are independent depends on γ.
pub(super) fn in_one_round<'f>(repair: &Cooperation<'_, 'f>) -> Option<SymbolPlan<'f>> {
    let field = repair.field;
    let closed_form =
        PEERS.map(|[i, j, m]| field.mul(repair.difference(i, j), repair.difference(i, m)));
    // Scaling one γ by B, or all three by F, changes nothing, so these stand for every choice.
    let classes = (field.size() - 1) / (repair.subfield.size() - 1);
    let others = (0..classes * classes).map(|index| {
        [
            Symbol::ONE,
            field.exp(index / classes),
            field.exp(index % classes),
        ]
    });
    std::iter::once(closed_form)
        .chain(others)
        .find_map(|gamma| {
            let send = |from: usize, to: usize| {
                let u = field.div(
                    gamma[to],
                    field.mul(gamma[from], repair.difference(to, from)),
                );
                repair.send_check(&gamma, from, to, u)
            };
            let to_each = |[i, j, m]: [usize; 3]| [send(j, i), send(m, i)];
            let exchanges: Vec<_> = PEERS.into_iter().flat_map(to_each).collect();
            repair.solve("trace: three nodes off a line", &gamma, &exchanges)
        })
}

//! Plans repairs symbol by symbol, over a field of any characteristic.
//!
//! Section numbers refer to Zhang and Zhang, *An Improved Cooperative Repair Scheme for
//! Reed-Solomon Codes*. A construction only states check polynomials and messages;
//! [`equations`] works out who can compute what, and refuses a plan that falls short of full rank.

mod any_triple;
pub(super) mod collector;
mod cooperation;
mod equations;
mod paper;
pub(super) mod searched;
#[cfg(test)]
mod tests;

use super::field::Symbol;
use super::reed_solomon::ReedSolomon;
use super::subfield::Subfield;
use cooperation::Cooperation;

/// The paper has no construction for more.
const MAX_LOST: usize = 3;
/// Section IV-B needs a symbol to have at least this many subsymbols.
const MIN_T_FOR_THREE_ROUNDS: usize = 4;

/// A repair of one codeword.
#[derive(Debug)]
pub(super) struct SymbolPlan<'f> {
    pub(super) subfield: Subfield<'f>,
    pub(super) method: &'static str,
    /// Sorted by round.
    pub(super) messages: Vec<Message>,
    /// For each lost node, the weights in F that give its symbol from all subsymbols it received.
    pub(super) solutions: Vec<Vec<Symbol>>,
}

#[derive(Debug)]
pub(super) struct Message {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) round: usize,
    pub(super) content: Content,
}

#[derive(Debug)]
pub(super) enum Content {
    /// From a helper that stores `s`: the subsymbol `Tr(c · s)` for each of these `c`.
    Traces(Vec<Symbol>),
    /// From a replacement: subsymbols, each given by its weights in B on those that the sender
    /// received in earlier rounds.
    Combinations(Vec<Vec<Symbol>>),
}

/// Why there is no trace plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NoPlan {
    TooManyLost,
    TooLittleParity,
    TooFewHelpers,
    NoConstruction,
}

impl Message {
    pub(super) fn subsymbols(&self) -> usize {
        match &self.content {
            Content::Traces(coefficients) => coefficients.len(),
            Content::Combinations(weights) => weights.len(),
        }
    }
}

impl SymbolPlan<'_> {
    /// All that the plan moves, in digits of the prime field: bits, in characteristic 2.
    pub(super) fn traffic(&self) -> usize {
        self.messages.iter().map(Message::subsymbols).sum::<usize>() * self.subfield.degree()
    }
}

/// Cooperative trace repair over `subfield`, with as few of `available` as it needs.
pub(super) fn trace<'f>(
    code: &ReedSolomon,
    subfield: &Subfield<'f>,
    lost: &[usize],
    available: &[usize],
) -> Result<SymbolPlan<'f>, NoPlan> {
    if lost.len() > MAX_LOST {
        return Err(NoPlan::TooManyLost);
    }
    // Puncturing the code down to the parity that the checks need saves the other nodes' traffic.
    let parity = subfield.parity_needed().max(lost.len());
    if code.data + parity > code.points.len() {
        return Err(NoPlan::TooLittleParity);
    }
    let helpers = available.get(..code.data + parity - lost.len());
    let helpers = helpers.ok_or(NoPlan::TooFewHelpers)?;
    let repair = Cooperation::new(code, subfield, lost, helpers);
    let plan = match lost.len() {
        1 => paper::one_erasure(&repair),
        2 => paper::two_erasures(&repair),
        _ if paper::on_one_line(&repair) => paper::three_erasures_in_one_round(&repair),
        _ if subfield.t() >= MIN_T_FOR_THREE_ROUNDS => {
            paper::three_erasures_in_three_rounds(&repair)
        }
        _ => any_triple::in_one_round(&repair),
    };
    plan.ok_or(NoPlan::NoConstruction)
}

/// The first replacement decodes from the whole symbols of `helpers`, and forwards the rest.
pub(super) fn decode<'f>(
    code: &'f ReedSolomon,
    lost: &[usize],
    helpers: &[usize],
    method: &'static str,
) -> SymbolPlan<'f> {
    let mut weights = code.interpolation(helpers, lost).into_iter();
    let mut solutions = vec![vec![Symbol::ONE]; lost.len()];
    solutions[0] = weights.next().expect("a node is lost");
    let downloads = helpers.iter().map(|&from| Message {
        from,
        to: lost[0],
        round: 0,
        content: Content::Traces(vec![Symbol::ONE]),
    });
    let forwards = lost[1..].iter().zip(weights).map(|(&to, weights)| Message {
        from: lost[0],
        to,
        round: 1,
        content: Content::Combinations(vec![weights]),
    });
    SymbolPlan {
        // With B = F the trace is the identity, and a subsymbol is a whole symbol.
        subfield: Subfield::new(&code.field, code.field.degree()),
        method,
        messages: downloads.chain(forwards).collect(),
        solutions,
    }
}

//! Turns a plan over a field of characteristic 2 into bit matrices.
//!
//! A byte holds several symbols, lowest bits first, each from a codeword of its own.

use super::field::{Field, Symbol};
use super::planner::{Content, Message, SymbolPlan};
use super::step::{Contribution, Step};
use super::subfield::Subfield;
use crate::simd::{BYTE_BITS, BitMatrix, Kernel};

/// Multiplies every symbol of a byte by `factor`.
pub(super) fn multiplication(field: &Field, factor: Symbol) -> BitMatrix {
    let bits = field.degree();
    for_each_symbol(field, bits, bits, |symbol| {
        field.mul(factor, Symbol(symbol)).0
    })
}

/// Applies `linear`, which takes `from` bits to `to` bits, once for each symbol of a byte.
fn for_each_symbol(field: &Field, from: usize, to: usize, linear: impl Fn(u8) -> u8) -> BitMatrix {
    let mask = u8::MAX >> (BYTE_BITS - from);
    BitMatrix::of(|bits| {
        let slots = 0..BYTE_BITS / field.degree();
        slots.fold(0, |out, slot| {
            out | linear(bits >> (slot * from) & mask) << (slot * to)
        })
    })
}

pub(super) struct Compiler<'a> {
    kernel: Kernel,
    plan: &'a SymbolPlan<'a>,
    field: &'a Field,
    /// The subsymbol that each pattern of bits stands for. With B = F it is that very symbol.
    subsymbols: Vec<Symbol>,
}

impl<'a> Compiler<'a> {
    pub(super) fn new(kernel: Kernel, plan: &'a SymbolPlan<'a>) -> Self {
        let field = plan.subfield.field;
        let mut subsymbols = vec![Symbol::ZERO];
        for next in plan.subfield.subsymbols() {
            if !subsymbols.contains(&next) {
                subsymbols.extend(subsymbols.clone().iter().map(|&x| field.add(x, next)));
            }
        }
        Self {
            kernel,
            plan,
            field,
            subsymbols,
        }
    }

    /// The bits of `message` per byte of a chunk.
    pub(super) fn bits(&self, message: &Message) -> usize {
        self.bits_per_symbol(message) * BYTE_BITS / self.field.degree()
    }

    /// The step that computes `message` from what its sender holds.
    pub(super) fn send(&self, message: &Message) -> Step {
        let width = self.bits_per_symbol(message);
        let inputs = match &message.content {
            Content::Traces(coefficients) => {
                let traces = |symbol| self.traces(coefficients, Symbol(symbol));
                let matrix = for_each_symbol(self.field, self.field.degree(), width, traces);
                vec![Contribution {
                    bits: BYTE_BITS,
                    matrix,
                }]
            }
            Content::Combinations(all) => {
                let each = all.iter().enumerate().map(|(index, weights)| {
                    let encode = |x| self.encode(x) << (index * self.subfield().degree());
                    self.weigh(message.from, message.round, weights, width, encode)
                });
                let add = |mut sums: Vec<Contribution>, more: Vec<Contribution>| {
                    (sums.iter_mut().zip(more)).for_each(|(sum, it)| sum.matrix ^= it.matrix);
                    sums
                };
                each.reduce(add).unwrap_or_default()
            }
        };
        Step::new(self.kernel, &inputs, self.bits(message))
    }

    /// The step that computes the chunk of `node` from all that it received.
    pub(super) fn finish(&self, node: usize, weights: &[Symbol]) -> Step {
        let inputs = self.weigh(node, usize::MAX, weights, self.field.degree(), |x| x.0);
        Step::new(self.kernel, &inputs, BYTE_BITS)
    }

    /// The share of each message that `node` received before `round` in a weighted sum of their
    /// subsymbols, which `encode` writes in `width` bits.
    fn weigh(
        &self,
        node: usize,
        round: usize,
        mut weights: &[Symbol],
        width: usize,
        encode: impl Fn(Symbol) -> u8,
    ) -> Vec<Contribution> {
        let messages = self.plan.messages.iter();
        let received = messages.filter(|message| message.to == node && message.round < round);
        let contribution = |message: &Message| {
            let own = weights.split_off(..message.subsymbols());
            let own = own.expect("every subsymbol has a weight");
            let sum = |bits| {
                let terms = own.iter().zip(self.decode(bits));
                encode(self.field.sum(terms.map(|(&w, x)| self.field.mul(w, x))))
            };
            Contribution {
                bits: self.bits(message),
                matrix: for_each_symbol(self.field, self.bits_per_symbol(message), width, sum),
            }
        };
        received.map(contribution).collect()
    }

    fn traces(&self, coefficients: &[Symbol], symbol: Symbol) -> u8 {
        let subfield = self.subfield();
        coefficients
            .iter()
            .enumerate()
            .fold(0, |bits, (index, &c)| {
                let trace = subfield.trace(self.field.mul(c, symbol));
                bits | self.encode(trace) << (index * subfield.degree())
            })
    }

    fn encode(&self, subsymbol: Symbol) -> u8 {
        let bits = self.subsymbols.iter().position(|&x| x == subsymbol);
        bits.expect("messages hold only subsymbols") as u8
    }

    fn decode(&self, bits: u8) -> impl Iterator<Item = Symbol> {
        let shifts = (0..BYTE_BITS).step_by(self.subfield().degree());
        shifts.map(move |shift| self.subsymbols[usize::from(bits >> shift) % self.subsymbols.len()])
    }

    fn bits_per_symbol(&self, message: &Message) -> usize {
        message.subsymbols() * self.subfield().degree()
    }

    fn subfield(&self) -> &Subfield<'a> {
        &self.plan.subfield
    }
}

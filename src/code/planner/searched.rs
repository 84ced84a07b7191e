//! Repairs of one lost node that `examples/search` found for codes over GF(16).
//!
//! Any `t` check polynomials whose values at the lost point span F make a scheme, in which a
//! helper sends the rank of their values at its own point. Here B is GF(2), so there are four.
//!
//! A line of the table is a geometry, then `point:bits:checks` for each node. `bits` is what the
//! helpers send for one symbol. `checks` gives the four polynomials by their values at the first
//! `parity` other nodes, four hex digits a node; it is empty where the search found no saving.

use super::equations::Participants;
use super::{NoPlan, SymbolPlan};
use crate::code::field::{BINARY, Field, Symbol};
use crate::code::reed_solomon::ReedSolomon;
use crate::code::subfield::Subfield;

const TABLE: &str = include_str!("searched.txt");
const FIELD_BITS: usize = 4;
const MODULUS: usize = 0x13;
/// One for each bit of the lost symbol.
const CHECKS: usize = FIELD_BITS;
const HEX: u32 = 16;

/// One node of a line of the table.
pub(in crate::code) struct Entry {
    pub(in crate::code) point: Symbol,
    pub(in crate::code) bits: usize,
    checks: Vec<Symbol>,
}

/// The nodes that the table lists for this geometry.
pub(in crate::code) fn entries(data: usize, parity: usize) -> Option<Vec<Entry>> {
    let geometry = format!("{data}+{parity} ");
    let line = TABLE
        .lines()
        .find_map(|line| line.strip_prefix(&geometry))?;
    let digit = |digit: char| Some(Symbol(digit.to_digit(HEX)? as u8));
    let entry = |text: &str| {
        let (point, rest) = text.split_once(':')?;
        let (bits, checks) = rest.split_once(':')?;
        Some(Entry {
            point: digit(point.parse().ok()?)?,
            bits: bits.parse().ok()?,
            checks: checks.chars().map(digit).collect::<Option<_>>()?,
        })
    };
    line.split(' ').map(entry).collect()
}

/// The table's plan for `lost`, if the table has this very code and its helpers are available.
pub(in crate::code) fn one_erasure<'f>(
    code: &'f ReedSolomon,
    lost: usize,
    available: &[usize],
) -> Result<SymbolPlan<'f>, NoPlan> {
    let plan = plan(code, lost).ok_or(NoPlan::NoConstruction)?;
    let mut helpers = plan.messages.iter().map(|message| message.from);
    let reachable = helpers.all(|helper| available.contains(&helper));
    reachable.then_some(plan).ok_or(NoPlan::TooFewHelpers)
}

fn plan(code: &ReedSolomon, lost: usize) -> Option<SymbolPlan<'_>> {
    let field = &code.field;
    let parity = code.points.len() - code.data;
    let entries = entries(code.data, parity)?;
    let points = entries.iter().map(|entry| &entry.point);
    let entry = entries
        .get(lost)
        .filter(|entry| entry.checks.len() == CHECKS * parity)?;
    if !points.eq(&code.points) || Field::new(BINARY, FIELD_BITS, MODULUS).as_ref() != Some(field) {
        return None;
    }
    let nodes: Vec<_> = (0..code.points.len()).collect();
    let others: Vec<_> = nodes.iter().copied().filter(|&node| node != lost).collect();
    // Interpolating from `parity` values makes the degree right whatever the table holds.
    let dual = ReedSolomon {
        data: parity,
        ..code.clone()
    };
    let weights = dual.interpolation(&others[..parity], &nodes);
    let check = |_, index: usize, node: usize| {
        let terms = weights[node].iter().zip(entry.checks.chunks(CHECKS));
        field.sum(terms.map(|(&weight, values)| field.mul(weight, values[index])))
    };
    let participants = Participants {
        code,
        subfield: &Subfield::new(field, 1),
        lost: &[lost],
        helpers: &others,
    };
    let plan = participants.solve("trace: one node (searched scheme)", check, &[])?;
    (plan.traffic() == entry.bits).then_some(plan)
}

//! Schemes in which one replacement, the *collector*, rebuilds every lost symbol and forwards the others.
//!
//! With `e` nodes lost and symbols of `w` bits, a scheme is `e·w` checks whose values at the lost points are
//! independent over GF(2). A helper sends the rank of their values at its own point.
//!
//! A fractional linear map of the points takes checks to checks, and leaves those ranks alone. So does
//! squaring. The table therefore has schemes only for lost points at (0 : 1), (1 : 0) and (1 : 1) of the
//! projective line, and a plan looks for the [`Placement`] of its own points that costs least. One scheme
//! thus serves many codes, losses and sets of helpers.
//!
//! A line of the table gives `w`, `e`, and then each check as its coefficients in hexadecimal.

use std::sync::LazyLock;

use super::equations::{Exchange, Participants};
use super::{MAX_LOST, SymbolPlan};
use crate::code::field::{BINARY, Field, Symbol};
use crate::code::reed_solomon::ReedSolomon;
use crate::code::spec::FIELDS;
use crate::code::subfield::Subfield;

const TABLE: &str = include_str!("collectors.txt");
const HEX: u32 = 16;
const BITS_PER_DIGIT: usize = 4;
/// In a larger field, the placements that scale and square are too many, and almost never fit.
const MAX_SIZE_TO_SCALE: usize = 16;
const METHODS: [&str; MAX_LOST] = [
    "trace: one node (searched scheme)",
    "trace: two nodes, collecting in turns (searched scheme)",
    "trace: three nodes, collecting in turns (searched scheme)",
];

static SCHEMES: LazyLock<Vec<Scheme>> =
    LazyLock::new(|| TABLE.lines().filter_map(Scheme::parse).collect());

/// A point of the projective line.
pub(in crate::code) type Point = [Symbol; 2];

#[derive(Clone)]
pub(in crate::code) struct Scheme {
    pub field: Field,
    pub lost: usize,
    /// Each is `Σ c_i · u^i · v^(parity - 1 - i)` at the point `[u, v]`.
    pub checks: Vec<Vec<Symbol>>,
    /// What a helper sends, by the [`index`] of its point.
    ranks: Vec<u8>,
}

/// Numbers the points: `u / v`, and one more for `v = 0`.
pub(in crate::code) fn index(field: &Field, [u, v]: Point) -> usize {
    match v {
        Symbol::ZERO => field.size(),
        _ => field.div(u, v).0.into(),
    }
}

/// The terms that a check's coefficients multiply.
pub(in crate::code) fn monomials(field: &Field, [u, v]: Point, parity: usize) -> Vec<Symbol> {
    let power = |x, exponent| field.product(std::iter::repeat_n(x, exponent));
    let monomial = |i| field.mul(power(u, i), power(v, parity - 1 - i));
    (0..parity).map(monomial).collect()
}

impl Scheme {
    pub fn new(field: Field, checks: Vec<Vec<Symbol>>) -> Self {
        let mut scheme = Self {
            lost: checks.len() / field.degree(),
            field,
            checks,
            ranks: Vec::new(),
        };
        let finite = scheme.field.symbols().map(|u| [u, Symbol::ONE]);
        let points = finite.chain([[Symbol::ONE, Symbol::ZERO]]);
        scheme.ranks = points.map(|it| rank(scheme.values(it))).collect();
        scheme
    }

    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let bits: usize = words.next()?.parse().ok()?;
        let (_, modulus) = FIELDS.into_iter().find(|it| usize::from(it.0) == bits)?;
        let symbol = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, HEX).ok();
        let check = |word: &str| {
            let symbols = word.as_bytes().chunks(bits / BITS_PER_DIGIT);
            symbols.map(|digits| symbol(digits).map(Symbol)).collect()
        };
        let checks = words.skip(1).map(check).collect::<Option<_>>()?;
        Some(Self::new(Field::new(BINARY, bits, modulus.into())?, checks))
    }

    #[cfg(feature = "search")]
    pub fn to_line(&self) -> String {
        let digits = self.field.degree() / BITS_PER_DIGIT;
        let word = |check: &Vec<Symbol>| -> String {
            (check.iter().map(|it| format!("{:0digits$x}", it.0))).collect()
        };
        let words = Vec::from_iter(self.checks.iter().map(word));
        format!("{} {} {}", self.field.degree(), self.lost, words.join(" "))
    }

    fn parity(&self) -> usize {
        self.checks[0].len()
    }

    fn values(&self, point: Point) -> Vec<Symbol> {
        let field = &self.field;
        let monomials = monomials(field, point, self.parity());
        let value = |check: &Vec<Symbol>| {
            field.sum((check.iter().zip(&monomials)).map(|(&c, &term)| field.mul(c, term)))
        };
        self.checks.iter().map(value).collect()
    }
}

fn rank(mut rows: Vec<Symbol>) -> u8 {
    let mut rank = 0;
    while let Some(Symbol(pivot)) = rows.pop() {
        rank += u8::from(pivot != 0);
        (rows.iter_mut()).for_each(|row| row.0 = row.0.min(row.0 ^ pivot));
    }
    rank
}

/// One way of putting a code's points on the projective line, with the lost ones where the table has them.
pub(in crate::code) struct Placement {
    /// By node.
    pub points: Vec<Point>,
    /// The [`index`] of each point.
    pub indexes: Vec<usize>,
    /// The points were raised to this power of two.
    power: usize,
}

/// A loss, and all its placements.
pub(in crate::code) struct Problem<'a> {
    pub code: &'a ReedSolomon,
    pub lost: Vec<usize>,
    pub available: Vec<usize>,
    pub placements: Vec<Placement>,
}

impl<'a> Problem<'a> {
    pub fn new(code: &'a ReedSolomon, lost: &[usize], available: &[usize]) -> Self {
        let field = &code.field;
        // The same scheme must be chosen whichever replacement is to collect.
        let mut sorted = lost.to_vec();
        sorted.sort_unstable();
        let (scales, squarings) = match field.size() <= MAX_SIZE_TO_SCALE {
            true => (field.size() - 1, field.degree()),
            false => (1, 1),
        };
        let mut placements = Vec::new();
        for order in orders(&sorted) {
            let u = |node| code.difference(node, order[0]);
            let v = |node| {
                order
                    .get(1)
                    .map_or(Symbol::ONE, |&it| code.difference(node, it))
            };
            let scales: Vec<_> = match order.get(2) {
                Some(&third) => vec![field.div(v(third), u(third))],
                None => field.nonzero().take(scales).collect(),
            };
            let powers = (0..squarings).map(|times| 1 << times);
            for (scale, power) in powers.flat_map(|it| scales.iter().map(move |&s| (s, it))) {
                let place =
                    |node| [field.mul(scale, u(node)), v(node)].map(|x| field.pow(x, power));
                let points: Vec<_> = (0..code.points.len()).map(place).collect();
                placements.push(Placement {
                    indexes: points.iter().map(|&it| index(field, it)).collect(),
                    points,
                    power,
                });
            }
        }
        Self {
            code,
            lost: lost.to_vec(),
            available: available.to_vec(),
            placements,
        }
    }

    /// How many helpers a scheme takes. The code is punctured to them.
    fn helpers_for(&self, scheme: &Scheme) -> Option<usize> {
        let helpers = self.code.data + scheme.parity() - scheme.lost;
        let fits = scheme.lost == self.lost.len() && scheme.field == self.code.field;
        (fits && helpers <= self.available.len()).then_some(helpers)
    }

    /// The fewest bits that helpers send for a symbol with this scheme, and the placement for that.
    pub fn cost(&self, scheme: &Scheme) -> Option<(usize, &Placement)> {
        let helpers = self.helpers_for(scheme)?;
        let mut ranks = Vec::new();
        let costs = self.placements.iter().map(|placement| {
            ranks.clear();
            ranks.extend((self.available.iter()).map(|&it| scheme.ranks[placement.indexes[it]]));
            if helpers < ranks.len() {
                ranks.sort_unstable();
            }
            let bits = ranks[..helpers].iter().copied().map(usize::from).sum();
            (bits, placement)
        });
        costs.min_by_key(|(bits, _)| *bits)
    }

    pub fn solve(&self, scheme: &Scheme, placement: &Placement) -> Option<SymbolPlan<'a>> {
        let field = &self.code.field;
        let mut helpers = self.available.clone();
        helpers.sort_by_key(|&node| scheme.ranks[placement.indexes[node]]);
        helpers.truncate(self.helpers_for(scheme)?);
        helpers.sort_unstable();
        let unsquare = |value| field.pow(value, field.size() / placement.power);
        let values: Vec<_> = placement
            .points
            .iter()
            .map(|&it| scheme.values(it))
            .collect();

        let subfield = &Subfield::new(field, 1);
        let forward = |to: usize| {
            subfield.basis().map(move |u| {
                let mut term = vec![Symbol::ZERO; self.lost.len()];
                term[to] = u;
                Exchange {
                    round: 1,
                    from: 0,
                    to,
                    term,
                }
            })
        };
        let forwards: Vec<_> = (1..self.lost.len()).flat_map(forward).collect();
        let participants = Participants {
            code: self.code,
            subfield,
            lost: &self.lost,
            helpers: &helpers,
        };
        participants.solve_with(
            METHODS[self.lost.len() - 1],
            |replacement| scheme.checks.len() * usize::from(replacement == 0),
            |_, check, node| unsquare(values[node][check]),
            &forwards,
        )
    }
}

/// Every order of some nodes.
fn orders(nodes: &[usize]) -> Vec<Vec<usize>> {
    if nodes.is_empty() {
        return vec![Vec::new()];
    }
    let ending_in = |at: usize| {
        let others = orders(&[&nodes[..at], &nodes[at + 1..]].concat());
        (others.into_iter()).map(move |others| [&others[..], &nodes[at..=at]].concat())
    };
    (0..nodes.len()).flat_map(ending_in).collect()
}

/// The table's cheapest plan, in which the first of the `lost` nodes collects.
pub(in crate::code) fn plan<'f>(
    code: &'f ReedSolomon,
    lost: &[usize],
    available: &[usize],
) -> Option<SymbolPlan<'f>> {
    if lost.len() > MAX_LOST {
        return None;
    }
    let problem = Problem::new(code, lost, available);
    let costs = SCHEMES
        .iter()
        .filter_map(|it| Some((it, problem.cost(it)?)));
    let (scheme, (_, placement)) = costs.min_by_key(|(_, (bits, _))| *bits)?;
    problem.solve(scheme, placement)
}

/// Whether the table says that new pools of this geometry are better off in GF(256).
pub(in crate::code) fn prefers_bytes(data: usize, parity: usize) -> bool {
    let listed = TABLE.lines().find_map(|it| it.strip_prefix("GF(256): "));
    listed.is_some_and(|it| it.split(' ').any(|code| code == format!("{data}+{parity}")))
}

#[cfg(test)]
pub(in crate::code) fn each_scheme() -> impl Iterator<Item = &'static Scheme> {
    SCHEMES.iter()
}

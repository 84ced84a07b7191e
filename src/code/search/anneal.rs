//! Finds one [`Scheme`], by annealing in the dual.
//!
//! Let V be a node's multiples of (1, α, α², …), and U what the checks are orthogonal to. Together with the
//! lost nodes' V, U must span everything. A helper saves a bit for each dimension that its V shares with U.
//!
//! All vectors are kept in a basis that has the lost nodes' V in its low bits, and generators of U in the
//! others. A move takes one generator away, and puts a helper's vector in its place. It favours those that
//! many helpers have, but for the generators that stay.

use twox_hash::XxHash3_64;

use crate::code::field::{Field, Symbol};
use crate::code::planner::collector::{Point, Scheme, monomials};
use crate::code::subfield::Subfield;

/// In the course of a run, the odds for a vector that one more helper has go from the first to the second.
const ODDS: [f64; 2] = [6.0, 60.0];

/// Over GF(2), a coordinate in each bit.
type Vector = u64;

pub(super) struct Annealer<'f> {
    field: &'f Field,
    lost_bits: usize,
    dimension: usize,
    /// The standard basis, then a basis of each lost node's V, and then of each helper's.
    vectors: Vec<Vector>,
    /// By their lost coordinates: how many helpers have such a vector. Zeros between moves.
    votes: Vec<u8>,
    candidates: Vec<Vector>,
    drawn: u64,
}

impl<'f> Annealer<'f> {
    /// Starts from a decode.
    pub fn new(
        field: &'f Field,
        lost: &[Point],
        helpers: &[Point],
        parity: usize,
        seed: u64,
    ) -> Self {
        let bits = field.degree();
        let dimension = bits * parity;
        let basis_of = |&point: &Point| {
            let monomials = monomials(field, point, parity);
            (0..bits).map(move |bit| {
                let multiples = monomials.iter().map(|&it| field.mul(Symbol(1 << bit), it));
                multiples.rfold(0, |vector, it| vector << bits | Vector::from(it.0))
            })
        };
        let standard = (0..dimension).map(|bit| 1 << bit);
        let nodes = lost.iter().chain(helpers).flat_map(basis_of);
        let mut annealer = Self {
            field,
            lost_bits: bits * lost.len(),
            dimension,
            vectors: standard.chain(nodes).collect(),
            votes: vec![0; 1 << (bits * lost.len())],
            candidates: Vec::new(),
            drawn: seed << u32::BITS,
        };
        for bit in 0..dimension {
            let free = bit + (annealer.vectors[dimension + bit] >> bit).trailing_zeros() as usize;
            for vector in &mut annealer.vectors {
                let differ = (*vector >> bit ^ *vector >> free) & 1;
                *vector ^= differ << bit ^ differ << free;
            }
            annealer.replace(bit, annealer.vectors[dimension + bit]);
        }
        annealer
    }

    fn random(&mut self) -> u64 {
        self.drawn += 1;
        XxHash3_64::oneshot(&self.drawn.to_le_bytes())
    }

    /// Makes `new` the basis vector for `bit`, which it must have set.
    fn replace(&mut self, bit: usize, new: Vector) {
        for vector in &mut self.vectors {
            *vector ^= (*vector >> bit & 1) * (new ^ 1 << bit);
        }
    }

    /// The cheapest scheme that it meets in so many moves.
    pub fn run(mut self, moves: usize) -> Scheme {
        let mut best = (usize::MAX, Vec::new());
        for done in 0..moves {
            let odds = ODDS[0] + (ODDS[1] - ODDS[0]) * done as f64 / moves as f64;
            let cost = self.step(odds);
            if cost < best.0 {
                best = (cost, self.vectors[..self.dimension].to_vec());
            }
        }
        self.scheme(&best.1)
    }

    /// Returns the bits that helpers send after it.
    fn step(&mut self, odds: f64) -> usize {
        let generators = (self.dimension - self.lost_bits) as u64;
        let bit = self.lost_bits + (self.random() % generators) as usize;
        let cost_without = self.list_candidates(bit);
        let mask = self.votes.len() - 1;
        let votes_for = |vector: &Vector| usize::from(self.votes[*vector as usize & mask]);

        // A vector is listed once for each vote that it has.
        let mut weights = [0.0; 32];
        (self.candidates.iter()).for_each(|it| weights[votes_for(it)] += 1.0);
        let counts = weights;
        let mut factor = 1.0;
        for (votes, weight) in weights.iter_mut().enumerate().skip(1) {
            *weight *= factor / votes as f64;
            factor *= odds;
        }
        let [first, second] =
            [self.drawn + 1, self.drawn + 2].map(|it| XxHash3_64::oneshot(&it.to_le_bytes()));
        self.drawn += 2;
        let mut left = weights.iter().sum::<f64>() * (first as f64 / u64::MAX as f64);
        let is_drawn = |weight: &f64| {
            left -= weight;
            *weight > 0.0 && left <= 0.0
        };
        let most = || weights.iter().rposition(|it| *it > 0.0);
        let votes = weights
            .iter()
            .position(is_drawn)
            .or_else(most)
            .expect("the generator is one");
        let mut peers = self.candidates.iter().filter(|it| votes_for(it) == votes);
        let chosen = *peers
            .nth((second % counts[votes] as u64) as usize)
            .expect("they were counted");

        (self.candidates.iter()).for_each(|it| self.votes[*it as usize & mask] = 0);
        self.replace(bit, chosen);
        cost_without - votes
    }

    /// Lists and counts the helpers' vectors that could replace a generator. Of those that differ only by
    /// the other generators, a helper offers one. Returns the bits that they would send without any.
    fn list_candidates(&mut self, bit: usize) -> usize {
        let bits = self.field.degree();
        let lost_mask = self.votes.len() as Vector - 1;
        let coins = self.random();
        let mut cost = 0;
        self.candidates.clear();
        for basis in self.vectors[self.dimension + self.lost_bits..].chunks(bits) {
            let rows = &mut [0; u8::BITS as usize][..bits];
            rows.copy_from_slice(basis);
            let first = self.candidates.len();
            if let Some(&pivot) = rows.iter().find(|row| *row >> bit & 1 == 1) {
                rows.iter_mut()
                    .for_each(|row| *row ^= (*row >> bit & 1) * pivot);
                self.candidates.push(pivot);
                cost += 1;
            }
            for at in 0..bits {
                let row = rows[at];
                let lowest = row & lost_mask & row.wrapping_neg();
                let own = first..self.candidates.len();
                if lowest != 0 {
                    cost += 1;
                    let later = rows[at + 1..].iter_mut().filter(|it| **it & lowest != 0);
                    later.for_each(|it| *it ^= row);
                    self.candidates.extend_from_within(own.clone());
                }
                if lowest != 0 || coins >> at & 1 == 1 {
                    self.candidates[own].iter_mut().for_each(|it| *it ^= row);
                }
            }
        }
        (self.candidates.iter()).for_each(|it| self.votes[(it & lost_mask) as usize] += 1);
        cost
    }

    /// Each lost coordinate is a linear form that vanishes on U, and so a check. Its values on the
    /// `standard` basis are traces of its coefficients.
    fn scheme(&self, standard: &[Vector]) -> Scheme {
        let field = self.field;
        let subfield = Subfield::new(field, 1);
        let dual: Vec<_> = subfield.dual_basis().collect();
        let check = |form: usize| {
            let coefficient = |basis: &[Vector]| {
                let traces = basis.iter().zip(&dual);
                field.sum(
                    traces
                        .filter(|(it, _)| *it >> form & 1 == 1)
                        .map(|(_, it)| *it),
                )
            };
            standard.chunks(field.degree()).map(coefficient).collect()
        };
        Scheme::new(field.clone(), (0..self.lost_bits).map(check).collect())
    }
}

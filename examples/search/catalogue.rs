//! The cheapest scheme found so far for every set of helpers and every parity.

use std::collections::BTreeMap;

use crate::anneal::Annealer;
use crate::checks::{Checks, Points, Symmetry, members};

/// Symmetry leaves only about a hundred of the 65,536 sets to be searched.
pub struct Catalogue {
    symmetries: Vec<Symmetry>,
    /// For each set, the representative of its class and the symmetry that leads from there to it.
    classes: Vec<(Points, Symmetry)>,
    /// By parity and representative.
    best: BTreeMap<(usize, Points), Checks>,
}

impl Catalogue {
    pub fn new() -> Self {
        let symmetries = Symmetry::all();
        let mut classes = vec![None; 1 << Points::BITS];
        let mut best = BTreeMap::new();
        for set in 0..=Points::MAX {
            if classes[usize::from(set)].is_some() {
                continue;
            }
            for &symmetry in &symmetries {
                classes[usize::from(symmetry.points(set))].get_or_insert((set, symmetry));
            }
            // Codes of at most 16 nodes, with at least two for data and two for parity.
            if set != Points::MAX {
                let parities = 2..set.count_ones() as usize;
                best.extend(parities.map(|parity| ((parity, set), Checks::trace(parity))));
            }
        }
        Self {
            symmetries,
            classes: classes.into_iter().flatten().collect(),
            best,
        }
    }

    pub fn scheme(&self, parity: usize, helpers: Points) -> Option<Checks> {
        let (class, symmetry) = self.classes[usize::from(helpers)];
        Some(self.best.get(&(parity, class))?.moved(symmetry))
    }

    pub fn cost(&self, parity: usize, helpers: Points) -> u8 {
        let (class, _) = self.classes[usize::from(helpers)];
        self.best[&(parity, class)].cost(class)
    }

    pub fn total_cost(&self) -> usize {
        let costs = self.best.iter().map(|(&(_, set), checks)| checks.cost(set));
        costs.map(usize::from).sum()
    }

    /// Anneals every entry, starting from the best of its own scheme and its neighbours'.
    pub fn improve(&mut self, annealer: &mut Annealer, moves: usize) {
        let mut entries: Vec<_> = self.best.keys().copied().collect();
        entries.sort_by_key(|&(parity, set)| (parity, set.count_zeros()));
        for (parity, set) in entries {
            let start = self
                .candidates(parity, set)
                .min_by_key(|checks| checks.cost(set));
            let start = start.expect("an entry is its own candidate");
            self.best
                .insert((parity, set), annealer.improve(start, set, parity, moves));
        }
    }

    /// An entry's own scheme, and those of codes with one node more or less.
    fn candidates(&self, parity: usize, set: Points) -> impl Iterator<Item = Checks> {
        let resized = (0..16).filter_map(move |z| self.scheme(parity, set ^ 1 << z));
        let less_parity = members(set)
            .filter_map(move |z| Some(self.scheme(parity - 1, set ^ 1 << z)?.with_idle_helper(z)));
        let borrowed = resized.chain(less_parity);
        let moved = borrowed.map(move |checks| checks.best_placed(&self.symmetries, set));
        moved.chain(self.scheme(parity, set))
    }
}

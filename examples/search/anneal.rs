//! Improves one scheme by simulated annealing.
//!
//! A move keeps `parity - 2` helpers as they are. That leaves one degree of freedom per
//! polynomial, 65,536 schemes in all, and the move looks at every one of them.

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use crate::checks::{Checks, Points, Values, inv, members, mul, rank, scale};

const LANES: usize = 16;
const BLOCKS: usize = (1 << Values::BITS) / LANES;
/// The odds against a move grow by this factor for each bit that it costs.
const ODDS_PER_BIT: u32 = 8;
/// Helpers are ordered by rank, plus a random amount of up to three ranks.
const RANK_WEIGHT: u32 = 100;
const JITTER: u32 = 3 * RANK_WEIGHT;

pub struct Annealer {
    /// `ranks[low][high][lane]` is the rank of `high * LANES + (low ^ lane)`, so that adding a
    /// constant to all candidates only reorders whole blocks, and the sums vectorise.
    ranks: Vec<[[u8; LANES]; BLOCKS]>,
    costs: Box<[[u8; LANES]; BLOCKS]>,
    rng: Xoshiro256PlusPlus,
}

impl Annealer {
    pub fn new(rng: Xoshiro256PlusPlus) -> Self {
        let block =
            |low, high| std::array::from_fn(|lane| rank((high * LANES + (low ^ lane)) as Values));
        Self {
            ranks: (0..LANES)
                .map(|low| std::array::from_fn(|high| block(low, high)))
                .collect(),
            costs: Box::new([[0; LANES]; BLOCKS]),
            rng,
        }
    }

    /// The cheapest scheme met in `moves` moves from `start`.
    pub fn improve(
        &mut self,
        start: Checks,
        helpers: Points,
        parity: usize,
        moves: usize,
    ) -> Checks {
        let mut order: Vec<_> = members(helpers).collect();
        let mut best = start;
        let mut current = start;
        // With two parity nodes, one move sees every scheme there is.
        for _ in 0..if parity == 2 { 1 } else { moves } {
            // Helpers that already send little are the likelier to be kept.
            order.sort_by_cached_key(|&z| {
                u32::from(rank(current.at(z))) * RANK_WEIGHT + self.rng.random_range(0..JITTER)
            });
            let (kept, free) = order.split_at(parity - 2);
            let next = self.best_neighbour(&current, kept, free);
            let rise = next.cost(helpers).saturating_sub(current.cost(helpers));
            if (0..rise).all(|_| self.rng.random_ratio(1, ODDS_PER_BIT)) {
                current = next;
            }
            if current.cost(helpers) < best.cost(helpers) {
                best = current;
            }
        }
        best
    }

    /// The cheapest other scheme that agrees with `current` on the `kept` helpers.
    fn best_neighbour(&mut self, current: &Checks, kept: &[u8], free: &[u8]) -> Checks {
        let vanishing = |z: u8| kept.iter().fold(1, |product, root| mul(product, z ^ root));
        self.costs.fill([0; LANES]);
        for &z in free {
            let offset = usize::from(scale(current.at(z), inv(vanishing(z))));
            let ranks = &self.ranks[offset % LANES];
            for (block, costs) in self.costs.iter_mut().enumerate() {
                let ranks = ranks[(block ^ (offset / LANES)) % BLOCKS];
                *costs = std::array::from_fn(|lane| costs[lane] + ranks[lane]);
            }
        }
        let costs = self.costs.as_flattened_mut();
        costs[0] = u8::MAX;
        let lowest = costs.iter().fold(u8::MAX, |lowest, &cost| lowest.min(cost));
        let scramble = usize::from(self.rng.random::<Values>());
        let mut blocks = (0..BLOCKS).map(|block| block ^ (scramble / LANES));
        let holds_lowest = |&block: &usize| {
            self.costs[block]
                .iter()
                .fold(false, |any, &c| any | (c == lowest))
        };
        let block = blocks
            .find(holds_lowest)
            .expect("some block holds the minimum");
        let mut lanes = (0..LANES).map(|lane| lane ^ (scramble % LANES));
        let lane = lanes.find(|&lane| self.costs[block][lane] == lowest);
        let change = (block * LANES + lane.expect("this block holds it")) as Values;
        Checks(std::array::from_fn(|z| {
            current.0[z] ^ scale(change, vanishing(z as u8))
        }))
    }
}

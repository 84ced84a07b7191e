//! Searches for the cheapest repair of one lost node in every code of 5 to 16 nodes, and prints
//! the table that the library ships. `scripts/search-schemes.sh` runs it.
//!
//! It counts moves rather than seconds, so a seed gives the same table on every machine.

mod anneal;
mod catalogue;
mod checks;

use std::process::ExitCode;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use anneal::Annealer;
use catalogue::Catalogue;
use checks::{BITS, Points, SIZE, inv, members, pow, scale};

const PASSES: usize = 4;
/// Smaller codes are over GF(4).
const MIN_NODES: usize = 5;

fn main() -> ExitCode {
    let arguments: Result<Vec<u32>, _> = std::env::args().skip(1).map(|a| a.parse()).collect();
    let Ok(&[seed, moves]) = arguments.as_deref() else {
        eprintln!("usage: search SEED MOVES, where MOVES is the effort per scheme and pass");
        return ExitCode::FAILURE;
    };
    let mut annealer = Annealer::new(Xoshiro256PlusPlus::seed_from_u64(seed.into()));
    let mut catalogue = Catalogue::new();
    for pass in 1..=PASSES {
        catalogue.improve(&mut annealer, moves as usize);
        eprintln!(
            "pass {pass} of {PASSES}: {} bits in all",
            catalogue.total_cost()
        );
    }
    println!(
        "# Written by scripts/search-schemes.sh {seed} {moves}. searched.rs describes the format."
    );
    for nodes in MIN_NODES..=SIZE {
        for parity in 2..=nodes - 2 {
            print_entry(&catalogue, nodes - parity, parity);
        }
    }
    ExitCode::SUCCESS
}

/// Where the other points land when `z = 1 / (x - lost)` takes the lost one to infinity.
fn helpers(points: Points, lost: u8) -> Points {
    members(points ^ 1 << lost)
        .map(|x| 1 << inv(x ^ lost))
        .sum()
}

/// Picks the points that are best for the worst node, then on average, and prints their schemes.
fn print_entry(catalogue: &Catalogue, data: usize, parity: usize) {
    let decode = BITS * data;
    // The paper has `data + 7` helpers send one bit each, or `data + 3` send two.
    let to_beat = match parity {
        8.. => decode.min(data + 7),
        4.. => decode.min(2 * (data + 3)),
        _ => decode,
    };
    let cost =
        |points, lost| usize::from(catalogue.cost(parity, helpers(points, lost))).min(to_beat);
    let score = |&points: &Points| {
        let costs = members(points).map(|lost| cost(points, lost));
        (costs.clone().max(), costs.sum::<usize>())
    };
    let sets = (0..=Points::MAX).filter(|set| set.count_ones() as usize == data + parity);
    let points = sets.min_by_key(score).expect("GF(16) has enough points");
    if members(points).all(|lost| cost(points, lost) == to_beat) {
        return;
    }
    print!("{data}+{parity}");
    for lost in members(points) {
        let bits = cost(points, lost);
        print!(" {lost:x}:{bits}:");
        if bits < to_beat {
            let checks = catalogue.scheme(parity, helpers(points, lost));
            let checks = checks.expect("it has a cost");
            for x in members(points ^ 1 << lost).take(parity) {
                let offset = x ^ lost;
                print!(
                    "{:04x}",
                    scale(checks.at(inv(offset)), pow(offset, parity - 1))
                );
            }
        }
    }
    println!();
}

//! The planner on single symbols, in several characteristics.

use std::collections::BTreeSet;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::equations::Exchange;
use super::*;
use crate::code::field::Field;
use crate::code::tests::subsets;

const ALL: usize = usize::MAX;
const ONE: &str = "trace: one node (II-B)";
const TWO: &str = "trace: two nodes (III)";
const ON_A_LINE: &str = "trace: three nodes on a line (IV-A)";
const THREE_ROUNDS: &str = "trace: three nodes in three rounds (IV-B)";
const OFF_A_LINE: &str = "trace: three nodes off a line";
const NONE: &str = "no construction";

fn field(characteristic: usize, degree: usize) -> Field {
    let mut fields = (0..512).filter_map(|modulus| Field::new(characteristic, degree, modulus));
    fields.next().unwrap()
}

/// A code on shuffled points, `dropped` short of full length so that the multipliers differ,
/// with just the parity that the paper asks for.
fn code(subfield: &Subfield, dropped: usize, rng: &mut SmallRng) -> ReedSolomon {
    let mut points: Vec<_> = subfield.field.symbols().collect();
    points.shuffle(rng);
    points.truncate(points.len() - dropped);
    ReedSolomon {
        field: subfield.field.clone(),
        data: points.len() - subfield.parity_needed(),
        points,
    }
}

/// Repairs random codewords, giving each replacement only the subsymbols sent to it.
fn rebuild(code: &ReedSolomon, plan: &SymbolPlan, lost: &[usize], rng: &mut SmallRng) {
    let field = &code.field;
    let weigh = |weights: &[Symbol], values: &[Symbol]| {
        assert_eq!(weights.len(), values.len());
        field.sum(weights.iter().zip(values).map(|(&w, &x)| field.mul(w, x)))
    };
    for _ in 0..4 {
        let random = |_| Symbol(rng.random_range(0..field.size()) as u8);
        let polynomial: Vec<_> = (0..code.data).map(random).collect();
        let stored = |node: usize| field.evaluate(&polynomial, code.points[node]);
        let mut received = vec![Vec::new(); code.points.len()];
        for round in plan.messages.chunk_by(|a, b| a.round == b.round) {
            let before = received.clone();
            for message in round {
                let inbox = &mut received[message.to];
                match &message.content {
                    Content::Traces(coefficients) => {
                        assert!(!lost.contains(&message.from));
                        let symbol = stored(message.from);
                        let trace = |&c| plan.subfield.trace(field.mul(c, symbol));
                        inbox.extend(coefficients.iter().map(trace));
                    }
                    Content::Combinations(all) => {
                        inbox.extend(all.iter().map(|it| weigh(it, &before[message.from])))
                    }
                }
            }
        }
        assert!(
            received
                .iter()
                .flatten()
                .all(|&x| plan.subfield.contains(x))
        );
        for (&node, weights) in lost.iter().zip(&plan.solutions) {
            assert_eq!(
                weigh(weights, &received[node]),
                stored(node),
                "{field:?} {lost:?}"
            );
        }
    }
}

/// Plans and runs losses of one, two and three nodes: all of them, or `sample` of each size.
/// Returns the methods that they took.
fn check_field(
    p: usize,
    degree: usize,
    sub_degree: usize,
    sample: usize,
) -> BTreeSet<&'static str> {
    let mut rng = SmallRng::seed_from_u64(3);
    let field = field(p, degree);
    let subfield = Subfield::new(&field, sub_degree);
    let code = code(&subfield, 2, &mut rng);
    let nodes = code.points.len();
    let mut methods = BTreeSet::new();
    for size in 1..=3 {
        let mut patterns = subsets(nodes, size);
        patterns.shuffle(&mut rng);
        for mut lost in patterns.into_iter().take(sample) {
            lost.shuffle(&mut rng);
            let others: Vec<_> = (0..nodes).filter(|node| !lost.contains(node)).collect();
            let method = match trace(&code, &subfield, &lost, &others) {
                Ok(plan) => {
                    check_cost(&code, &plan, &lost);
                    rebuild(&code, &plan, &lost, &mut rng);
                    plan.method
                }
                Err(NoPlan::NoConstruction) => {
                    let left_out =
                        size == 3 && subfield.t() <= 3 && !on_a_line(&code, &subfield, &lost);
                    assert!(left_out, "the paper covers {lost:?} in {field:?}");
                    NONE
                }
                Err(other) => panic!("{other:?}"),
            };
            methods.insert(method);
        }
    }
    methods
}

fn on_a_line(code: &ReedSolomon, subfield: &Subfield, lost: &[usize]) -> bool {
    let [first, second] = [1, 2].map(|other| code.difference(lost[0], lost[other]));
    subfield
        .subsymbols()
        .any(|x| code.field.mul(x, first) == second)
}

/// One subsymbol from every other node to each replacement, in the rounds that the paper states.
fn check_cost(code: &ReedSolomon, plan: &SymbolPlan, lost: &[usize]) {
    let nodes = code.points.len();
    assert!(
        plan.messages
            .iter()
            .all(|message| message.subsymbols() == 1)
    );
    for &node in lost {
        let received = plan.messages.iter().filter(|message| message.to == node);
        let mut senders: Vec<_> = received.map(|message| message.from).collect();
        senders.sort_unstable();
        assert!(
            senders
                .into_iter()
                .eq((0..nodes).filter(|&from| from != node))
        );
    }
    let rounds = match lost.len() {
        1 => 0,
        3 if plan.subfield.t() > 3 && !on_a_line(code, &plan.subfield, lost) => 3,
        _ => 1,
    };
    assert_eq!(plan.messages.last().unwrap().round, rounds);
}

#[test]
fn gf9_repairs_by_swapping_mixed_terms_and_admits_the_triples_it_cannot() {
    assert_eq!(
        check_field(3, 2, 1, ALL),
        [ONE, TWO, ON_A_LINE, NONE].into()
    );
}

#[test]
fn gf25_repairs_with_equal_gammas_and_admits_the_triples_it_cannot() {
    assert_eq!(
        check_field(5, 2, 1, ALL),
        [ONE, TWO, ON_A_LINE, OFF_A_LINE, NONE].into()
    );
}

#[test]
fn gf27_repairs_every_triple_in_one_round() {
    assert_eq!(
        check_field(3, 3, 1, ALL),
        [ONE, TWO, ON_A_LINE, OFF_A_LINE].into()
    );
}

#[test]
fn gf81_repairs_sampled_triples_in_one_round_or_three() {
    assert_eq!(
        check_field(3, 4, 1, 400),
        [ONE, TWO, ON_A_LINE, THREE_ROUNDS].into()
    );
}

#[test]
fn gf8_repairs_every_triple_in_one_round() {
    assert_eq!(check_field(2, 3, 1, ALL), [ONE, TWO, OFF_A_LINE].into());
}

#[test]
fn gf32_repairs_every_triple_in_three_rounds() {
    assert_eq!(check_field(2, 5, 1, ALL), [ONE, TWO, THREE_ROUNDS].into());
}

/// Shifting and scaling the points takes any triple to `0, 1, x`, and a plan to a plan.
#[test]
fn gf256_repairs_every_shape_of_triple_over_gf16() {
    let mut rng = SmallRng::seed_from_u64(5);
    let field = Field::new(2, 8, 0x11d).unwrap();
    let subfield = Subfield::new(&field, 4);
    let others: Vec<_> = (3..20).collect();
    for third in field.symbols().skip(2) {
        let mut points: Vec<_> = field.symbols().collect();
        points.swap(2, third.0.into());
        points.truncate(20);
        let code = ReedSolomon {
            field: field.clone(),
            points,
            data: 4,
        };
        let plan = trace(&code, &subfield, &[0, 1, 2], &others).unwrap();
        check_cost(&code, &plan, &[0, 1, 2]);
        rebuild(&code, &plan, &[0, 1, 2], &mut rng);
    }
}

#[test]
fn the_rank_check_refuses_a_plan_that_cannot_work() {
    let field = field(3, 2);
    let subfield = Subfield::new(&field, 1);
    let code = code(&subfield, 0, &mut SmallRng::seed_from_u64(4));
    let helpers: Vec<_> = (2..9).collect();
    let repair = Cooperation::new(&code, &subfield, &[0, 1], &helpers);
    let gamma = [Symbol::ONE; 2];
    assert!(repair.solve("no exchange", &gamma, &[]).is_none());
    // These are the traces that the nodes lack, but with γ outside K neither sender knows its own.
    let lacking = field.inv(repair.difference(0, 1));
    let zero = Symbol::ZERO;
    let exchanges = [(0, 1, [lacking, zero]), (1, 0, [zero, lacking])];
    let exchanges = exchanges.map(|(from, to, term)| Exchange {
        round: 1,
        from,
        to,
        term: term.to_vec(),
    });
    assert!(
        repair
            .solve("unknown to the sender", &gamma, &exchanges)
            .is_none()
    );
    assert!(paper::two_erasures(&repair).is_some());
}

#[test]
fn field_arithmetic_obeys_the_axioms_in_odd_characteristic() {
    for field in [field(3, 2), field(5, 2), field(3, 3)] {
        let symbols = || field.symbols();
        for (a, b) in symbols().flat_map(|a| symbols().map(move |b| (a, b))) {
            assert_eq!(field.add(field.sub(a, b), b), a);
            for c in field.nonzero() {
                let sum_of_products = field.add(field.mul(a, c), field.mul(b, c));
                assert_eq!(field.div(sum_of_products, c), field.add(a, b));
            }
        }
        assert_ne!(field.neg(Symbol::ONE), Symbol::ONE);
    }
}

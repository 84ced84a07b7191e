use super::*;
use crate::code::planner::collector::{Problem, each_scheme};
use crate::code::{CodeSpec, Repertoire};

const LEN: usize = 24;
const STRATEGIES: [Strategy; 3] = [Strategy::Trace, Strategy::Decode, Strategy::Cheapest];

/// In node-sizes, for the loss that costs most.
fn dearest(data: usize, parity: usize, lost: usize) -> f64 {
    let code = Code::best(data, parity).unwrap();
    let losses = subsets(code.nodes(), lost).into_iter();
    let plans = losses.map(|lost| plan_for(&code, &lost, Strategy::Cheapest));
    plans.map(|plan| traffic(&plan)).max().unwrap() as f64 / 8.0
}

#[test]
fn cheapest_beats_decoding_once_for_every_loss() {
    for (data, parity, lost, at_most) in [
        (10, 4, 2, 10.0),
        (10, 4, 3, 11.75),
        (8, 4, 2, 8.0),
        (12, 4, 2, 11.5),
        (6, 3, 2, 6.75),
        (8, 3, 2, 8.5),
        (10, 2, 1, 7.5),
        (17, 3, 1, 12.5),
    ] {
        let cost = dearest(data, parity, lost);
        assert!(cost <= at_most, "{data}+{parity}, {lost} lost: {cost}");
    }
}

#[test]
fn every_scheme_of_the_table_rebuilds_chunks_from_the_bits_it_claims() {
    let mut rng = rng();
    let table = include_str!("../planner/collectors.txt").lines();
    assert_eq!(each_scheme().count(), table.skip(2).count());
    for scheme in each_scheme() {
        let parity = scheme.checks[0].len();
        let spec = match scheme.field.degree() {
            8 => CodeSpec::over_bytes(20 - parity, parity),
            _ => CodeSpec::smallest(16 - parity, parity),
        };
        let code = Code::from_spec(&spec).unwrap();
        let nodes = shuffled_nodes(&code, &mut rng);
        let (lost, helpers) = nodes.split_at(scheme.lost);
        let problem = Problem::new(&code.symbols, lost, helpers);
        let (bits, placement) = problem.cost(scheme).unwrap();
        let plan = problem.solve(scheme, placement).unwrap();
        let plan = Plan::compile(code.kernel, crate::code::Scheme::Trace, lost, &plan);
        let sent: usize = rebuild(&code, &plan, &stripe(&code, LEN, &mut rng))
            .iter()
            .sum();
        let forwarded = LEN * (scheme.lost - 1);
        assert_eq!((sent - forwarded) * scheme.field.degree(), bits * LEN);
    }
}

#[test]
fn cheapest_never_moves_more_than_another_plan_and_its_turns_share_their_helpers() {
    let mut rng = rng();
    for (data, parity) in geometries(16) {
        let code = Code::best(data, parity).unwrap();
        let stripe = stripe(&code, LEN, &mut rng);
        for lost in 1..=parity.min(4) {
            let nodes = shuffled_nodes(&code, &mut rng);
            let (lost, others) = nodes.split_at(lost);
            let away = usize::from(others.len() > data && nodes[0].is_multiple_of(3));
            let turns = |strategy| code.plan_turns(lost, &others[away..], strategy).unwrap();
            let [trace, decode, cheapest] = STRATEGIES.map(turns);
            assert!(traffic(&cheapest[0]) <= traffic(&trace[0]).min(traffic(&decode[0])));
            assert_eq!(decode.len(), lost.len());
            for plan in &cheapest {
                assert_eq!(plan.helpers(), cheapest[0].helpers());
                assert_eq!(traffic(plan), traffic(&cheapest[0]));
                rebuild(&code, plan, &stripe);
            }
        }
    }
}

#[test]
fn no_code_gives_up_the_papers_protocol_or_what_it_saved_for_one_node() {
    for (data, parity) in geometries(16) {
        let new = Code::best(data, parity).unwrap();
        let old = Code::new(data, parity).unwrap();
        let all = Vec::from_iter(0..new.nodes());
        let bits = |code: &Code, repertoire, lost: &[usize]| {
            traffic(
                &code
                    .plan_from(repertoire, lost, &all, Strategy::Trace)
                    .unwrap(),
            )
        };
        let dearest = |code, repertoire| all.iter().map(|it| bits(code, repertoire, &[*it])).max();
        assert!(dearest(&new, Repertoire::All) <= dearest(&old, Repertoire::OfProtocol1));
        assert_eq!(
            dearest(&old, Repertoire::All),
            dearest(&old, Repertoire::OfProtocol1)
        );
        for lost in (2..=parity.min(3)).map(|lost| &all[..lost]) {
            let before = bits(&old, Repertoire::OfProtocol1, lost);
            assert_eq!(bits(&new, Repertoire::All, lost), before);
        }
    }
}

#[test]
fn the_public_code_keeps_its_field_where_pools_have_moved_to_another() {
    let codes = [Code::new(10, 2), Code::best(10, 2)];
    assert_eq!(codes.map(|it| it.unwrap().spec().field_bits), [4, 8]);
}

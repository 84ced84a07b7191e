use std::collections::BTreeMap;

use rand::RngExt;

use super::*;
use crate::code::{CodeError, Scheme};
use crate::simd::Kernel;

const LEN: usize = 136;

/// The usual code with its points reversed, so that no searched scheme displaces the paper's.
fn unsearched_code(data: usize, parity: usize) -> Code {
    let mut spec = Code::new(data, parity).unwrap().spec().clone();
    spec.points.reverse();
    Code::from_spec(&spec).unwrap()
}

/// Checks the paper's cost, one subsymbol of `1/t` symbol from each surviving node to each
/// replacement and one between each ordered pair of those. Counts plans by method and rounds.
fn check_paper_cost(
    code: &Code,
    t: usize,
    patterns: impl IntoIterator<Item = Vec<usize>>,
) -> Vec<(&'static str, usize, usize)> {
    let stripe = stripe(code, LEN, &mut rng());
    let mut counts = BTreeMap::new();
    for lost in patterns {
        let plan = plan_for(code, &lost, Strategy::Trace);
        let bytes = rebuild(code, &plan, &stripe);
        let links = plan.transfers().iter().zip(bytes);
        let mut links: Vec<_> = links
            .map(|(link, bytes)| (link.from, link.to, bytes))
            .collect();
        let all =
            (0..code.nodes()).flat_map(|from| lost.iter().map(move |&to| (from, to, LEN / t)));
        let mut expected: Vec<_> = all.filter(|(from, to, _)| from != to).collect();
        links.sort_unstable();
        expected.sort_unstable();
        assert_eq!(links, expected, "{lost:?}");
        assert_eq!(plan.scheme(), Scheme::Trace);
        let sections = ["II-B", "III", "IV-A", "IV-B", "off a line"];
        let section = sections
            .into_iter()
            .find(|&name| plan.method().contains(name));
        *counts.entry((section.unwrap(), plan.rounds())).or_insert(0) += 1;
    }
    let counts = counts.into_iter();
    counts
        .map(|((section, rounds), count)| (section, rounds, count))
        .collect()
}

fn check_every_loss(data: usize, parity: usize, t: usize) -> Vec<(&'static str, usize, usize)> {
    let patterns = (1..=parity.min(3)).flat_map(|size| subsets(data + parity, size));
    check_paper_cost(&unsearched_code(data, parity), t, patterns)
}

#[test]
fn every_loss_of_up_to_three_in_10_4_costs_half_a_chunk_per_link() {
    let expected = [
        ("II-B", 0, 14),
        ("III", 1, 91),
        ("IV-A", 1, 52),
        ("off a line", 1, 312),
    ];
    assert_eq!(check_every_loss(10, 4, 2), expected);
}

#[test]
fn every_loss_of_up_to_three_in_12_4_costs_half_a_chunk_per_link() {
    let expected = [
        ("II-B", 0, 16),
        ("III", 1, 120),
        ("IV-A", 1, 80),
        ("off a line", 1, 480),
    ];
    assert_eq!(check_every_loss(12, 4, 2), expected);
}

#[test]
fn every_loss_of_up_to_three_in_8_8_costs_a_quarter_chunk_per_link() {
    let expected = [("II-B", 0, 16), ("III", 1, 120), ("IV-B", 3, 560)];
    assert_eq!(check_every_loss(8, 8, 4), expected);
}

#[test]
fn every_loss_in_2_2_costs_half_a_chunk_per_link() {
    assert_eq!(check_every_loss(2, 2, 2), [("II-B", 0, 4), ("III", 1, 6)]);
}

#[test]
fn sampled_losses_in_32_16_cost_half_a_chunk_per_link() {
    let code = Code::new(32, 16).unwrap();
    let mut rng = rng();
    let sizes = [1, 2, 3, 3, 3, 3].repeat(30).into_iter();
    let patterns = sizes.map(|size| shuffled_nodes(&code, &mut rng)[..size].to_vec());
    let found = check_paper_cost(&code, 2, patterns);
    let found: Vec<_> = found
        .iter()
        .map(|&(name, rounds, _)| (name, rounds))
        .collect();
    assert_eq!(
        found,
        [("II-B", 0), ("III", 1), ("IV-A", 1), ("off a line", 1)]
    );
}

#[test]
fn every_geometry_repairs_sampled_losses_from_the_nodes_offered() {
    let mut rng = rng();
    for (data, parity) in geometries(MAX_NODES) {
        let code = Code::new(data, parity).unwrap();
        let stripe = stripe(&code, 24, &mut rng);
        let few = rng.random_range(1..=parity.min(3));
        let any = rng.random_range(1..=parity);
        let offered = rng.random_range(data..=code.nodes() - any);
        for (lost, offered) in [(few, code.nodes() - few), (any, offered)] {
            let nodes = shuffled_nodes(&code, &mut rng);
            let available = &nodes[lost..][..offered];
            let lost = &nodes[..lost];
            let plan = code.plan(lost, available, Strategy::Trace).unwrap();
            assert_eq!(plan.lost(), lost);
            assert!(plan.helpers().iter().all(|node| available.contains(node)));
            assert!(traffic(&plan) <= 8 * data * lost.len());
            rebuild(&code, &plan, &stripe);
        }
    }
}

#[test]
fn every_kernel_repairs_chunks_of_every_size() {
    let mut rng = rng();
    for kernel in Kernel::supported() {
        for (data, parity, lost) in [(10, 4, 3), (10, 4, 4), (8, 8, 3), (6, 2, 1), (8, 3, 1)] {
            let mut code = Code::new(data, parity).unwrap();
            code.kernel = kernel;
            let lost = &shuffled_nodes(&code, &mut rng)[..lost];
            let plan = plan_for(&code, lost, Strategy::Trace);
            for len in (0..=520).step_by(8).chain([4088, 4096]) {
                rebuild(&code, &plan, &stripe(&code, len, &mut rng));
            }
        }
    }
}

#[test]
fn a_decode_sends_whole_chunks_to_the_first_replacement_which_forwards() {
    let code = Code::new(10, 4).unwrap();
    let stripe = stripe(&code, LEN, &mut rng());
    let available = [13, 12, 11, 10, 8, 7, 6, 4, 3, 1, 0];
    let plan = code.plan(&[9, 2, 5], &available, Strategy::Decode).unwrap();
    let links = plan.transfers().iter().map(|t| (t.from, t.to, t.round));
    let downloads = available[..10].iter().map(|&from| (from, 9, 0));
    assert!(links.eq(downloads.chain([(9, 2, 1), (9, 5, 1)])));
    assert_eq!(rebuild(&code, &plan, &stripe), [LEN; 12]);
    let mut message = [0; LEN];
    plan.send(0, &[&stripe[13]], &mut message);
    assert_eq!(message[..], stripe[13]);
}

#[test]
fn a_plan_that_decodes_says_why() {
    let reason = |data, parity, lost: usize, helpers: usize, strategy| {
        let nodes: Vec<_> = (0..lost + helpers).collect();
        let plan = Code::new(data, parity)
            .unwrap()
            .plan(&nodes[..lost], &nodes, strategy);
        let plan = plan.unwrap();
        assert_eq!(plan.scheme(), Scheme::Decode);
        plan.method().to_owned()
    };
    assert!(reason(10, 4, 4, 10, Strategy::Trace).contains("more than three"));
    assert!(reason(18, 1, 1, 18, Strategy::Trace).contains("too little parity"));
    assert!(reason(6, 3, 2, 7, Strategy::Trace).contains("too little parity"));
    assert!(reason(10, 4, 1, 10, Strategy::Trace).contains("too few helpers"));
    assert!(reason(1, 19, 1, 19, Strategy::Trace).contains("no fewer bytes"));
    assert!(reason(32, 16, 3, 45, Strategy::Cheapest).contains("no fewer bytes"));
    assert!(reason(10, 4, 1, 13, Strategy::Decode).contains("requested"));
}

#[test]
fn spare_parity_keeps_trace_repair_going_without_some_nodes() {
    // 8+8 falls back from GF(2) to GF(4), which needs only 11 other nodes.
    for (data, parity, offered, links) in [(10, 6, 13, 13), (8, 8, 13, 11), (32, 20, 48, 47)] {
        let code = unsearched_code(data, parity);
        let stripe = stripe(&code, LEN, &mut rng());
        let nodes = shuffled_nodes(&code, &mut rng());
        for size in 1..=3 {
            let plan = code
                .plan(&nodes[..size], &nodes[..=offered], Strategy::Trace)
                .unwrap();
            assert_eq!(rebuild(&code, &plan, &stripe), vec![LEN / 2; size * links]);
        }
    }
}

#[test]
fn an_impossible_request_is_an_error() {
    let code = Code::new(2, 2).unwrap();
    let error = |lost: &[usize], available: &[usize]| {
        code.plan(lost, available, Strategy::Trace).unwrap_err()
    };
    let unknown = CodeError::UnknownNode { node: 4, nodes: 4 };
    assert_eq!(error(&[4], &[0, 1]), unknown);
    assert_eq!(error(&[0], &[1, 4]), unknown);
    assert_eq!(error(&[], &[0, 1]), CodeError::NothingLost);
    assert_eq!(error(&[3, 3], &[0, 1]), CodeError::LostTwice(3));
    assert_eq!(
        error(&[0], &[0, 1, 1]).to_string(),
        "a repair needs 2 surviving nodes and has 1: bring back 1 more"
    );
}

#[test]
#[should_panic(expected = "do not match")]
fn a_message_of_the_wrong_length_is_refused() {
    let plan = plan_for(&Code::new(2, 2).unwrap(), &[0], Strategy::Trace);
    plan.finish(0, &[&[0; 4], &[0; 4], &[0; 8]], &mut [0; 8]);
}

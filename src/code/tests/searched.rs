use super::*;
use crate::code::planner::searched::entries;
use crate::code::{CodeSpec, Scheme};

const LEN: usize = 328;

/// Rebuilds `lost` for real, and returns the bytes that were sent.
fn bytes_sent(code: &Code, lost: usize) -> usize {
    let plan = plan_for(code, &[lost], Strategy::Trace);
    rebuild(code, &plan, &stripe(code, LEN, &mut rng()))
        .iter()
        .sum()
}

/// Bytes per rebuilt byte, for the node that costs most.
fn worst_node(data: usize, parity: usize) -> f64 {
    let code = Code::new(data, parity).unwrap();
    let bytes = (0..code.nodes()).map(|lost| bytes_sent(&code, lost));
    bytes.max().unwrap() as f64 / LEN as f64
}

#[test]
fn every_entry_rebuilds_chunks_from_the_bits_it_claims() {
    let mut lines = 0;
    for (data, parity) in geometries(16) {
        let Some(entries) = entries(data, parity) else {
            continue;
        };
        lines += 1;
        let code = Code::from_spec(&CodeSpec::smallest(data, parity)).unwrap();
        assert_eq!(entries.len(), code.nodes());
        for (lost, entry) in entries.iter().enumerate() {
            assert_eq!(
                bytes_sent(&code, lost) * 4,
                entry.bits * LEN,
                "{code:?} {lost}"
            );
        }
    }
    let table = include_str!("../planner/searched.txt").lines();
    assert_eq!(lines, table.filter(|line| !line.starts_with('#')).count());
}

/// The figures are those of Dinh et al., ISIT 2022.
#[test]
fn the_worst_node_costs_no_more_than_published() {
    let published = [
        (4, 2, 3.0),
        (6, 2, 4.75),
        (4, 3, 2.75),
        (6, 3, 4.0),
        (8, 3, 5.75),
        (4, 4, 2.75),
        (6, 4, 4.0),
        (8, 4, 5.5),
    ];
    for (data, parity, cost) in published {
        assert!(worst_node(data, parity) <= cost, "{data}+{parity}");
    }
}

#[test]
fn the_default_code_undercuts_the_paper_for_every_node() {
    assert_eq!(worst_node(10, 4), 6.25);
}

#[test]
fn every_small_pool_with_two_parity_nodes_beats_decoding() {
    for (data, parity) in geometries(16).filter(|&(data, parity)| data >= 2 && parity >= 2) {
        assert!(worst_node(data, parity) < data as f64, "{data}+{parity}");
    }
}

#[test]
fn an_entry_serves_only_the_code_that_it_was_found_for() {
    let listed = CodeSpec::smallest(6, 2);
    let mut other_points = listed.clone();
    let mut other_modulus = listed.clone();
    other_points.points.swap(1, 2);
    other_modulus.modulus = 0x19;
    let specs = [listed, other_points, other_modulus];
    let schemes = specs.map(|spec| {
        let code = Code::from_spec(&spec).unwrap();
        bytes_sent(&code, 0);
        plan_for(&code, &[0], Strategy::Trace).scheme()
    });
    assert_eq!(schemes, [Scheme::Trace, Scheme::Decode, Scheme::Decode]);
}

#[test]
fn a_searched_scheme_gives_way_to_decoding_when_a_helper_is_away() {
    let code = Code::new(4, 2).unwrap();
    let plan = code.plan(&[0], &[1, 2, 3, 5], Strategy::Trace).unwrap();
    assert_eq!(plan.method(), "decode: too few helpers for trace repair");
}

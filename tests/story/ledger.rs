//! What the ledger and the log say about a repair.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};

use crate::common::{Lab, eventually, within};

const FILE_BYTES: usize = 3 << 20;

fn number(value: &Value, key: &str) -> u64 {
    value[key]
        .as_u64()
        .unwrap_or_else(|| panic!("no {key} in {value}"))
}

/// The bytes on each link, by phase, sender and receiver. Some links carry only digests, which
/// are overhead, and those are left out.
fn links(repair: &Value) -> BTreeMap<(u64, u64, u64), u64> {
    let mut links = BTreeMap::new();
    for link in repair["links"].as_array().unwrap() {
        let [phase, from, to, bytes] =
            ["phase", "from", "to", "bytes"].map(|key| number(link, key));
        *links.entry((phase, from, to)).or_default() += bytes;
    }
    links.retain(|_, bytes| *bytes > 0);
    links
}

/// Deletes `lost` from a mounted pool, and returns the one entry that their repair makes.
fn repair_of(data: usize, parity: usize, lost: &[usize]) -> Value {
    let lab = Lab::with_pool(data, parity);
    lab.mount(&[]);
    lab.put("file", 1, FILE_BYTES);
    lab.delete_nodes(lost);
    within(Duration::from_secs(3), "the repair starts", || {
        lab.log().contains("repair started")
    });
    lab.check("file", 1, FILE_BYTES);
    lab.await_state("healthy");
    eventually("the repair ends", || lab.log().contains("repair finished"));
    lab.unmount();
    for line in ["repair started", "repair finished"] {
        assert_eq!(lab.log().matches(line).count(), 1, "{line}");
    }
    let others = (0..data + parity).filter(|node| !lost.contains(node));
    lab.check_without(&others.take(parity).collect::<Vec<_>>(), |copy| {
        copy.check("file", 1, FILE_BYTES)
    });

    let [repair] = <[Value; 1]>::try_from(lab.repairs()).unwrap();
    assert_eq!(repair["nodes"], json!(lost));
    let data = data as u64;
    let count = lost.len() as u64;
    let width = width(&repair);
    assert!(
        (FILE_BYTES as u64..2 * FILE_BYTES as u64).contains(&(width * data)),
        "{repair}"
    );
    assert_eq!(number(&repair, "decode_each_bytes"), width * data * count);
    assert_eq!(
        number(&repair, "decode_once_bytes"),
        width * (data + count - 1)
    );
    for (phase, key) in [(1, "helper_bytes"), (2, "exchange_bytes")] {
        let on_links = links(&repair)
            .into_iter()
            .filter(|(link, _)| link.0 == phase);
        assert_eq!(
            on_links.map(|(_, bytes)| bytes).sum::<u64>(),
            number(&repair, key)
        );
    }
    assert!(
        (1..number(&repair, "helper_bytes") / 10).contains(&number(&repair, "overhead_bytes")),
        "{repair}"
    );
    assert!(number(&repair, "disk_read_bytes") >= width * data);
    assert!(repair["seconds"].as_f64().unwrap() > 0.0);
    repair
}

/// The bytes rebuilt on each replacement.
fn width(repair: &Value) -> u64 {
    number(repair, "rebuilt_bytes") / repair["nodes"].as_array().unwrap().len() as u64
}

/// Every node sends each replacement one `share`th of a shard.
fn check_trace_repair((data, parity): (usize, usize), lost: &[usize], share: u64, rounds: u64) {
    let repair = repair_of(data, parity, lost);
    assert_eq!(
        (&repair["scheme"], number(&repair, "rounds")),
        (&json!("trace"), rounds)
    );
    let mut expected = BTreeMap::new();
    for from in 0..data + parity {
        let phase = if lost.contains(&from) { 2 } else { 1 };
        for to in lost.iter().filter(|to| **to != from) {
            expected.insert((phase, from as u64, *to as u64), width(&repair) / share);
        }
    }
    assert_eq!(links(&repair), expected);
}

/// Each replacement decodes an equal share from `data` helpers, and forwards it to the others.
fn check_decode((data, parity): (usize, usize), lost: &[usize]) {
    let repair = repair_of(data, parity, lost);
    assert_eq!(repair["scheme"], "decode");
    let whole = [data, lost.len() - 1].map(|links| links as u64 * width(&repair));
    assert_eq!(
        ["helper_bytes", "exchange_bytes"].map(|key| number(&repair, key)),
        whole
    );
    let links = links(&repair);
    assert_eq!(links.len(), lost.len() * (data + lost.len() - 1));
    let share = width(&repair) / lost.len() as u64;
    assert!(
        links.values().all(|it| it.abs_diff(share) < share / 10),
        "{repair}"
    );
}

#[test]
fn one_lost_node_costs_at_most_half_a_shard_per_helper() {
    let repair = repair_of(10, 4, &[5]);
    assert_eq!(repair["scheme"], "trace");
    assert_eq!(
        (number(&repair, "rounds"), number(&repair, "exchange_bytes")),
        (0, 0)
    );
    assert!(
        2 * number(&repair, "helper_bytes") <= 13 * width(&repair),
        "{repair}"
    );
    for ((phase, from, to), bytes) in links(&repair) {
        assert!(phase == 1 && from != 5 && to == 5, "{repair}");
        assert!(bytes <= width(&repair) / 2, "{repair}");
    }
}

#[test]
fn two_lost_nodes_cost_half_a_shard_per_link() {
    check_trace_repair((10, 4), &[0, 13], 2, 1);
}

#[test]
fn three_lost_nodes_cost_half_a_shard_per_link() {
    check_trace_repair((10, 4), &[3, 7, 12], 2, 1);
}

#[test]
fn four_lost_nodes_are_decoded() {
    check_decode((10, 4), &[1, 2, 8, 11]);
}

#[test]
fn three_lost_nodes_of_8_8_cost_a_quarter_shard_per_link_in_three_rounds() {
    check_trace_repair((8, 8), &[2, 9, 15], 4, 3);
}

#[test]
fn three_lost_nodes_of_32_16_cost_half_a_shard_per_link() {
    check_trace_repair((32, 16), &[0, 20, 47], 2, 1);
}

#[test]
fn geometries_that_trace_repair_does_not_fit_are_decoded() {
    check_decode((4, 2), &[1, 4]);
    check_decode((2, 1), &[0]);
}

#[test]
fn the_ledger_survives_remounts_and_the_loss_of_nodes() {
    let lab = Lab::mounted();
    lab.put("file", 1, 100_000);
    lab.delete_nodes(&[6]);
    eventually("the repair ends", || lab.log().contains("repair finished"));
    let first = lab.repairs();
    assert_eq!(first.len(), 1);
    lab.remount();
    assert_eq!(lab.repairs(), first);
    lab.unmount();

    lab.delete_nodes(&[0, 1, 2, 3]);
    assert_eq!(lab.repairs(), first);
    let made = lab.json("heal");
    assert_eq!(made[0]["nodes"], json!([0, 1, 2, 3]));
    assert_eq!(lab.repairs(), [first[0].clone(), made[0].clone()]);
}

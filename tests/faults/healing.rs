//! Healing comes to an end, whatever goes on meanwhile.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde_json::json;

use crate::common::{Lab, eventually, noise, write_synced};
use crate::{assert_whole, shard_bytes, small_pool, total, write_files};

/// Twenty files, unmounted. Healing one node of them reads 26 MiB.
fn filled_pool() -> Lab {
    let lab = small_pool();
    write_files(&lab, 0..20);
    lab.unmount();
    lab
}

fn await_some_healing(lab: &Lab, bytes: u64) {
    eventually("healing is under way", || {
        total(&lab.repairs(), "rebuilt_bytes") > bytes
    });
}

#[test]
fn healing_finishes_under_constant_writes() {
    let lab = filled_pool();
    lab.mount(&[]);
    let stop = AtomicBool::new(false);
    let churn = lab.file("churn");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let bytes = noise(99, 200_000);
            let began = Instant::now();
            while !stop.load(Ordering::SeqCst) && began.elapsed() < crate::common::PATIENCE {
                write_synced(&churn, &bytes);
            }
        });
        lab.shell("mv pool/node-03 pool/gone-3; mv pool/node-08 pool/gone-8");
        await_some_healing(&lab, 0);
        lab.await_state("healthy");
        stop.store(true, Ordering::SeqCst);
    });
    assert_whole(&lab, 0..20);
}

#[test]
fn healing_keeps_to_its_rate_and_replans_when_another_node_goes() {
    let lab = filled_pool();
    lab.delete_nodes(&[2]);
    let began = Instant::now();
    lab.mount(&["-o", "heal_rate=4MiB"]);
    await_some_healing(&lab, 0);
    assert_eq!(lab.status()["state"], "healing");
    // While its shards were being deleted one by one, the repair would rightly fall back to decoding.
    lab.shell("mv pool/node-11 pool/gone-11");
    eventually("both are rebuilt together", || {
        lab.repairs()
            .iter()
            .any(|entry| entry["nodes"] == json!([2, 11]))
    });
    lab.await_state("healthy");

    let entries = lab.repairs();
    assert!(entries.iter().all(|entry| entry["scheme"] == "trace"));
    // A second's credit at the start, another after the pause, and the last window of 4 MiB.
    let allowed = (began.elapsed().as_secs_f64() + 2.0) * f64::from(4 << 20);
    assert!((total(&entries, "disk_read_bytes") as f64) < allowed);
    assert_whole(&lab, 0..20);
}

#[test]
fn healing_resumes_after_a_restart_without_redoing_anything() {
    // One long segment, so that the restart falls within it.
    let lab = Lab::mounted();
    write_files(&lab, 0..20);
    lab.unmount();
    lab.delete_nodes(&[7]);
    lab.mount(&["-o", "heal_rate=1MiB"]);
    await_some_healing(&lab, 100_000);
    lab.unmount();
    assert_eq!(lab.repairs()[0]["finished"], false);

    lab.mount(&[]);
    assert_whole(&lab, 0..20);
    let entries = lab.repairs();
    assert_eq!(entries.len(), 2);
    assert!(total(&entries, "rebuilt_bytes") < shard_bytes(&lab, 7));
}

#[test]
fn the_least_protected_data_is_healed_first() {
    let lab = filled_pool();
    let lose = |nodes: &[usize], segment: usize| {
        nodes
            .iter()
            .map(|node| lab.shards(*node)[segment].clone())
            .collect::<Vec<_>>()
    };
    let shards = [lose(&[0], 1), lose(&[1, 2, 3], 3), lose(&[4, 5], 5)].concat();
    shards
        .iter()
        .for_each(|shard| fs::remove_file(shard).unwrap());
    assert_eq!(lab.status()["can_lose"], 1);
    let entries = lab.json("heal");
    let order: Vec<_> = entries
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["nodes"].clone())
        .collect();
    assert_eq!(order, [json!([1, 2, 3]), json!([4, 5]), json!([0])]);
}

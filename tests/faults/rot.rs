//! Files in the nodes change by themselves.

use std::fs;
use std::path::Path;

use crate::common::{Lab, eventually, noise, read_fresh};
use crate::{
    FILE_BYTES, assert_files, assert_whole, flip_bit, name, small_pool, total, write_files,
};

/// What a full stripe takes in each shard of a 10+4 pool.
const STRIPE: u64 = 4136;

fn charged(lab: &Lab) -> Vec<usize> {
    let status = lab.status();
    (0..14)
        .filter(|node| status["nodes"][*node]["errors"]["checksum"] != 0)
        .collect()
}

fn zero(path: &Path) {
    fs::write(path, vec![0; path.metadata().unwrap().len() as usize]).unwrap();
}

fn truncate(path: &Path) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_len(path.metadata().unwrap().len() / 2).unwrap();
}

fn swap(one: &Path, other: &Path) {
    let bytes = [one, other].map(|path| fs::read(path).unwrap());
    fs::write(one, &bytes[1]).unwrap();
    fs::write(other, &bytes[0]).unwrap();
}

#[test]
fn damaged_shards_are_caught_on_read_repaired_and_charged_to_their_nodes() {
    let lab = small_pool();
    let stranger = small_pool();
    write_files(&stranger, 0..8);
    write_files(&lab, 0..20);
    lab.unmount();
    // Every shard of a node, so that some hold data whichever way the segments have turned.
    type Harm<'a> = &'a dyn Fn(usize, &Path);
    let harms: [(&[usize], Harm<'_>); 5] = [
        (&[1], &|_, shard| {
            flip_bit(shard, shard.metadata().unwrap().len() / 2)
        }),
        (&[4], &|_, shard| truncate(shard)),
        (&[6], &|_, shard| zero(shard)),
        (&[8, 12], &|at, shard| swap(shard, &lab.shards(12)[at])),
        (&[13], &|_, shard| {
            assert!(fs::copy(&stranger.shards(13)[1], shard).unwrap() > 0)
        }),
    ];
    let mut expected: Vec<usize> = Vec::new();
    for (nodes, harm) in harms {
        lab.shards(nodes[0])
            .iter()
            .enumerate()
            .for_each(|(at, shard)| harm(at, shard));
        lab.mount(&[]);
        assert_files(&lab, 0..20);
        expected.extend(nodes);
        assert_eq!(charged(&lab), expected);
        // Reads do not look at parity.
        lab.ok(&["scrub", "pool"]);
        assert_whole(&lab, 0..20);
        lab.unmount();
    }
    assert_eq!(charged(&lab), expected, "the counts outlive the mount");
}

#[test]
fn damaged_records_are_rewritten_and_cost_no_rebuild() {
    let lab = small_pool();
    let stranger = small_pool();
    write_files(&lab, 0..4);
    lab.unmount();
    let record = |lab: &Lab, node: usize, kind: &str| lab.node(node).join(format!("mendfs.{kind}"));
    let identities: Vec<_> = (0..14)
        .map(|node| fs::read(record(&lab, node, "identity")).unwrap())
        .collect();
    flip_bit(&record(&lab, 0, "identity"), 20);
    truncate(&record(&lab, 1, "anchor"));
    zero(&record(&lab, 2, "epoch"));
    swap(&record(&lab, 3, "identity"), &record(&lab, 4, "identity"));
    swap(&record(&lab, 5, "anchor"), &record(&lab, 6, "anchor"));
    fs::copy(
        record(&stranger, 7, "identity"),
        record(&lab, 7, "identity"),
    )
    .unwrap();
    fs::copy(record(&stranger, 8, "anchor"), record(&lab, 8, "anchor")).unwrap();
    ["identity", "anchor", "epoch"]
        .iter()
        .for_each(|kind| zero(&record(&lab, 9, kind)));
    assert_eq!(lab.status()["state"], "degraded");

    lab.mount(&[]);
    flip_bit(&record(&lab, 10, "identity"), 20);
    eventually("every identity is right again", || {
        (0..14).all(|node| fs::read(record(&lab, node, "identity")).unwrap() == identities[node])
    });
    assert_whole(&lab, 0..4);
    assert_eq!(charged(&lab), Vec::from_iter(0..11));
    assert_eq!(total(&lab.repairs(), "rebuilt_bytes"), 0);
}

#[test]
fn damage_on_every_node_is_repaired_if_no_stripe_has_too_much() {
    let lab = small_pool();
    write_files(&lab, 0..12);
    lab.unmount();
    let shards: Vec<_> = (0..14).map(|node| lab.shards(node)[2].clone()).collect();
    let sound: Vec<_> = shards
        .iter()
        .map(|shard| fs::read(shard).unwrap())
        .collect();
    for (node, shard) in shards.iter().enumerate() {
        flip_bit(shard, (2 + node as u64 / 4 * 3) * STRIPE + 1000);
    }

    let report = lab.json("scrub");
    assert_eq!(report["bad_chunks_by_node"], serde_json::json!(vec![1; 14]));
    assert_eq!(
        (
            &report["lost_stripes"],
            total(&lab.repairs(), "rebuilt_bytes")
        ),
        (&0.into(), 14 * 4096)
    );
    assert!(
        shards
            .iter()
            .zip(&sound)
            .all(|(shard, sound)| fs::read(shard).unwrap() == *sound)
    );
}

#[test]
fn a_bad_chunk_on_a_helper_is_one_more_erasure_in_its_stripe_alone() {
    let lab = small_pool();
    write_files(&lab, 0..12);
    lab.unmount();
    flip_bit(&lab.shards(5)[2], 3 * STRIPE + 1000);
    lab.delete_nodes(&[9]);
    let entries = lab.json("heal");
    let both = entries
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry["nodes"] == serde_json::json!([5, 9]))
        .unwrap();
    assert_eq!(
        (&both["scheme"], &both["rebuilt_bytes"]),
        (&"trace".into(), &(2 * 4096).into())
    );
    lab.mount(&[]);
    assert_whole(&lab, 0..12);
    assert_eq!(charged(&lab), [5]);
}

#[test]
fn a_stripe_beyond_repair_costs_only_its_file_and_scrub_names_it() {
    let lab = small_pool();
    write_files(&lab, 0..12);
    lab.unmount();
    // Among any five nodes is one that holds data.
    (0..5).for_each(|node| flip_bit(&lab.shards(node)[2], 10 * STRIPE + 1000));
    flip_bit(&lab.shards(7)[3], 1000);
    lab.mount(&[]);

    let is_lost = |number: &u64| match read_fresh(lab.file(name(*number))) {
        Ok(bytes) => {
            assert!(bytes == noise(*number, FILE_BYTES));
            false
        }
        Err(error) => {
            assert_eq!(error.raw_os_error(), Some(libc::EIO));
            true
        }
    };
    let lost: Vec<_> = (0..12).filter(is_lost).collect();
    assert_eq!(lost.len(), 1);
    let report = lab.json("scrub");
    assert_eq!(
        report["damaged_files"],
        serde_json::json!([format!("/{}", name(lost[0]))])
    );
    assert_eq!(lab.run(&["scrub", "pool"]).status.code(), Some(4));
    assert_eq!(lab.status()["nodes"][7]["bytes_to_heal"], 0);

    fs::remove_file(lab.file(name(lost[0]))).unwrap();
    assert_whole(&lab, 0..lost[0]);
    assert_files(&lab, lost[0] + 1..12);
}

#[test]
fn a_scheduled_scrub_finds_what_no_read_has_and_keeps_to_its_rate() {
    let lab = small_pool();
    write_files(&lab, 0..12);
    lab.unmount();
    flip_bit(&lab.shards(3)[1], 1000);
    let began = std::time::Instant::now();
    lab.mount(&["-o", "scrub_interval=1s,scrub_rate=4MiB"]);
    eventually("a scrub has finished", || {
        lab.log().contains("scrub finished")
    });
    // Nearly 17 MiB, less a second's credit.
    assert!(began.elapsed().as_secs_f64() > 3.0);
    lab.await_state("healthy");
    assert!(lab.status()["last_scrub_unix_seconds"].is_u64());
    assert_eq!(
        (charged(&lab), total(&lab.repairs(), "rebuilt_bytes")),
        (vec![3], 4096)
    );
}

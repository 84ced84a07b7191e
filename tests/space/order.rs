//! An idle mount puts scattered files in order. In a 1+1 pool, a shard shows the order of the log.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::MIB;
use crate::common::{Lab, eventually, fingerprint, noise, read_fresh};

const BLOCK: usize = 4096;
const LEN: usize = 8 * MIB;
const BLOCKS: usize = LEN / BLOCK;

/// Writes every block once, out of order, so that nothing is wasted and reclaiming has no cause to act.
fn scatter(lab: &Lab, name: &str, seed: u64) {
    let file = File::create(lab.file(name)).unwrap();
    file.set_len(LEN as u64).unwrap();
    let bytes = noise(seed, LEN);
    for at in (0..BLOCKS).map(|block| block * 611 % BLOCKS * BLOCK) {
        file.write_all_at(&bytes[at..][..BLOCK], at as u64).unwrap();
    }
    file.sync_all().unwrap();
}

/// The blocks of a file as node 0 has them, in that order and with any copies.
fn stored_order(lab: &Lab, seed: u64) -> Vec<usize> {
    let bytes = noise(seed, LEN);
    let starts: HashMap<_, _> = bytes.chunks(BLOCK).map(|it| &it[..8]).zip(0..).collect();
    let shards = lab.shards(0).into_iter().flat_map(fs::read);
    let blocks_in = |shard: Vec<u8>| {
        Vec::from_iter(
            shard
                .windows(8)
                .step_by(4)
                .filter_map(|it| starts.get(it).copied()),
        )
    };
    shards.flat_map(blocks_in).collect()
}

fn await_order(lab: &Lab, seed: u64) {
    eventually("it is stored once, and in order", || {
        stored_order(lab, seed) == Vec::from_iter(0..BLOCKS)
    });
}

fn await_rest(lab: &Lab) {
    eventually("the nodes are left alone", || {
        let before = fingerprint(&lab.path("pool"));
        std::thread::sleep(Duration::from_secs(3));
        fingerprint(&lab.path("pool")) == before
    });
}

#[test]
fn scattered_writes_are_put_in_order_and_neither_copies_nor_snapshots_are_unshared() {
    let lab = Lab::with_pool(1, 1);
    lab.mount(&[]);
    scatter(&lab, "copied", 1);
    lab.shell("cp mnt/copied mnt/copy");
    scatter(&lab, "file", 2);
    lab.ok(&["snapshot", "create", "mnt", "s"]);
    await_order(&lab, 2);
    await_rest(&lab);
    assert_eq!(stored_order(&lab, 1).len(), BLOCKS);
    for (name, seed) in [
        ("copy", 1),
        ("copied", 1),
        ("file", 2),
        (".snapshots/s/file", 2),
    ] {
        lab.check(name, seed, LEN);
    }
}

#[test]
fn a_file_that_an_earlier_mount_left_scattered_is_put_in_order_once_it_has_been_read() {
    let lab = Lab::with_pool(1, 1);
    lab.mount(&[]);
    scatter(&lab, "file", 1);
    lab.remount();
    await_rest(&lab);
    assert!(!stored_order(&lab, 1).is_sorted());
    assert!(read_fresh(lab.file("file")).unwrap() == noise(1, LEN));
    await_order(&lab, 1);
}

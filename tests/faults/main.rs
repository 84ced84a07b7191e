//! Crashes, rot and misbehaving drives, on real mounts.

#[path = "../common/mod.rs"]
mod common;

mod drives;
mod healing;
mod kills;
mod ledger;
mod rot;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use common::{Lab, noise, read_fresh, write_synced};
use serde_json::Value;

const FILE_BYTES: usize = 1 << 20;

/// A mounted 10+4 pool on a small drive, where a segment holds only about 3 MiB.
fn small_pool() -> Lab {
    let lab = Lab::empty();
    lab.tmpfs("pool", "size=256m");
    lab.mount(&["--init"]);
    lab
}

fn name(number: u64) -> String {
    format!("file-{number}")
}

fn write_files(lab: &Lab, numbers: std::ops::Range<u64>) {
    numbers.for_each(|number| write_synced(lab.file(name(number)), &noise(number, FILE_BYTES)));
}

fn assert_files(lab: &Lab, numbers: std::ops::Range<u64>) {
    for number in numbers {
        assert!(
            read_fresh(lab.file(name(number))).unwrap() == noise(number, FILE_BYTES),
            "file {number}"
        );
    }
}

/// The pool must be whole in fact, and not just say so.
fn assert_whole(lab: &Lab, numbers: std::ops::Range<u64>) {
    lab.await_state("healthy");
    assert_eq!(lab.json("scrub")["bad_chunks"], 0);
    assert_files(lab, numbers);
}

fn flip_bit(path: &Path, offset: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 4], offset).unwrap();
}

fn node_state(lab: &Lab, node: usize) -> String {
    lab.status()["nodes"][node]["state"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn total(entries: &[Value], key: &str) -> u64 {
    entries
        .iter()
        .map(|entry| entry[key].as_u64().unwrap())
        .sum()
}

fn shard_bytes(lab: &Lab, node: usize) -> u64 {
    lab.shards(node)
        .iter()
        .map(|shard| shard.metadata().unwrap().len())
        .sum()
}

/// A digest of every name and byte beneath `directory`.
fn fingerprint(lab: &Lab, directory: &str) -> String {
    lab.shell(&format!(
        "(find {directory} | sort; find {directory} -type f | sort | xargs -r cat) | cksum"
    ))
}

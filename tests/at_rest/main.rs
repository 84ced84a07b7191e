//! What is stored: compression and encryption.

#[path = "../common/mod.rs"]
mod common;

mod compression;
mod forgery;
mod keys;
mod secrecy;

use std::fs;

use common::{Lab, PASSPHRASE, walk};

/// An unmounted 4+2 pool in a directory, which the file `key` opens.
fn encrypted_pool() -> Lab {
    let lab = Lab::empty();
    fs::write(lab.path("key"), PASSPHRASE).unwrap();
    lab.shell(&format!(
        "{} init pool --data 4 --parity 2 --encrypt --key-file key",
        common::BINARY
    ));
    lab
}

const KEY: [&str; 2] = ["--key-file", "key"];

/// The bytes of all shards, with parity.
fn shard_bytes(lab: &Lab) -> u64 {
    let files = walk(&lab.path("pool")).into_iter();
    let shards =
        files.filter(|(path, it)| it.is_file() && !path.to_string_lossy().contains("/mendfs."));
    shards.map(|(_, metadata)| metadata.len()).sum()
}

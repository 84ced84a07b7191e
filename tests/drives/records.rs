//! Records that have ended up in another node's directory.

use std::fs;
use std::ops::Range;

use crate::rig::{POOL, Rig};

const FILES: Range<u64> = 0..2;
const NO_FILES: [u64; 0] = [];
/// Each is a majority of the three records that say which node a directory is.
const PAIRS: [[&str; 2]; 3] = [
    ["mendfs.identity", "mendfs.epoch"],
    ["mendfs.identity", "mendfs.anchor"],
    ["mendfs.epoch", "mendfs.anchor"],
];

/// Nodes 0 and 1 must be whole in fact, and not just be said to be.
fn assert_heals(rig: &Rig, pair: [&str; 2]) {
    rig.run(&["heal", POOL]);
    let status = rig.status();
    assert_eq!(status["state"], "healthy", "{pair:?}: {}", status["nodes"]);
    assert_eq!(rig.files_lost_without(&[2, 3], FILES), NO_FILES, "{pair:?}");
}

#[test]
fn a_node_that_was_given_two_records_of_another_heals_by_itself() {
    for pair in PAIRS {
        let rig = Rig::holding(FILES, &[]);
        for record in pair {
            fs::copy(rig.node(1).join(record), rig.node(0).join(record)).unwrap();
        }
        assert_heals(&rig, pair);
    }
}

#[test]
fn two_nodes_that_have_exchanged_two_records_heal_by_themselves() {
    for pair in PAIRS {
        let rig = Rig::holding(FILES, &[]);
        for record in pair {
            let paths = [0, 1].map(|node| rig.node(node).join(record));
            let contents = paths.each_ref().map(|path| fs::read(path).unwrap());
            fs::write(&paths[0], &contents[1]).unwrap();
            fs::write(&paths[1], &contents[0]).unwrap();
        }
        assert_heals(&rig, pair);
    }
}

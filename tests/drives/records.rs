//! Records that have ended up in another node's directory.

use std::fs;
use std::ops::Range;

use crate::rig::{POOL, Rig, first_big_shard};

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

#[test]
fn a_node_that_has_two_records_of_an_absent_one_is_known_by_its_shards() {
    for pair in PAIRS {
        let rig = Rig::holding(FILES, &[]);
        let (shard, _) = first_big_shard(&rig.node(1));
        let before = fs::read(&shard).unwrap();
        rig.shell("rm disk1/node/mendfs.{identity,epoch,anchor}");
        for record in pair {
            fs::copy(rig.node(0).join(record), rig.node(1).join(record)).unwrap();
        }
        rig.delete_nodes(&[0]);
        assert_heals(&rig, pair);
        assert!(fs::read(&shard).unwrap() == before, "{pair:?}");
    }
}

#[test]
fn a_node_that_has_lost_a_record_and_taken_the_place_of_an_absent_one_is_known_by_its_shards() {
    let rig = Rig::holding(FILES, &[]);
    rig.shell("rm -r disk0/node disk1/node/mendfs.anchor; mv disk1/node disk0/node");
    let (shard, _) = first_big_shard(&rig.node(0));
    let before = fs::read(&shard).unwrap();
    assert_heals(&rig, PAIRS[0]);
    assert!(fs::read(&shard).unwrap() == before);
}

//! Pools with more segments than one directory or one catalog page takes, and long streams.

use std::fs::{self, File};
use std::io::Write;

use crate::common::{eventually, noise, read_fresh};
use crate::rig::{POOL, Rig, shards};

const MIB: usize = 1 << 20;
const SEGMENTS_IN_A_PAGE: usize = 4096;
const SHARDS_IN_A_DIRECTORY: usize = 256;

/// Writes `mib` MiB without syncing until the end, and calls `at` before each.
fn stream(rig: &Rig, mib: usize, mut at: impl FnMut(usize)) {
    let mut file = File::create(rig.file("big")).unwrap();
    let mut block = noise(1, MIB);
    for number in 0..mib {
        at(number);
        block[..8].copy_from_slice(&number.to_le_bytes());
        // No write is split between segments, so these set how many there are.
        block
            .chunks(MIB / 4)
            .for_each(|part| file.write_all(part).unwrap());
    }
    file.sync_all().unwrap();
}

fn check_stream(rig: &Rig, mib: usize) {
    let read = read_fresh(rig.file("big")).unwrap();
    let block = noise(1, MIB);
    assert_eq!(read.len(), mib * MIB);
    for (number, read) in read.chunks(MIB).enumerate() {
        assert!(
            read[..8] == number.to_le_bytes() && read[8..] == block[8..],
            "MiB {number}"
        );
    }
}

#[test]
fn thousands_of_shards_are_spread_over_directories_healed_there_and_deleted_with_them() {
    const FILE_MIB: usize = 1100;
    let rig = Rig::blank(&[], 512 << 20);
    rig.set("segment_size", "128KiB");
    rig.ok(&["init", POOL]);
    rig.mount(&[]);
    stream(&rig, FILE_MIB, |_| ());
    rig.unmount();
    let all = shards(&rig.node(0));
    assert!(all.len() > SEGMENTS_IN_A_PAGE);
    let lost = &all[all.len() / 2];
    let directory = lost.parent().unwrap();
    assert_ne!(directory, rig.node(0));
    assert_eq!(shards(directory).len(), SHARDS_IN_A_DIRECTORY);

    let bytes = fs::read(lost).unwrap();
    fs::remove_dir_all(directory).unwrap();
    rig.delete_nodes(&[1]);
    rig.ok(&["heal", POOL]);
    assert!(fs::read(lost).unwrap() == bytes);

    rig.delete_nodes(&[2, 3]);
    rig.mount(&[]);
    check_stream(&rig, FILE_MIB);
    fs::remove_file(rig.file("big")).unwrap();
    eventually("the directory is gone", || !directory.exists());
}

#[test]
fn a_node_that_is_lost_in_the_middle_of_a_stream_gets_all_of_it() {
    const FILE_MIB: usize = 300;
    let rig = Rig::blank(&[], 8 << 30);
    rig.ok(&["init", POOL]);
    rig.mount(&[]);
    stream(&rig, FILE_MIB, |number| {
        if number == FILE_MIB / 2 {
            rig.delete_nodes(&[0]);
        }
    });
    rig.await_healthy();
    rig.unmount();
    rig.delete_nodes(&[1, 2]);
    rig.mount(&[]);
    check_stream(&rig, FILE_MIB);
}

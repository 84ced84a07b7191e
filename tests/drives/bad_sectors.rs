//! Sectors that cannot be read, and that a drive is slow to give up on.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};

use crate::common::BINARY;
use crate::mock_drive::SECTOR_BYTES;
use crate::rig::{NODES, POOL, Rig, first_big_shard, shards};

/// Longer than one node is given to catch up with the others.
const SLOW_FAILURE: Duration = Duration::from_secs(4);
/// mendfs reads a sector twice. The kernel asks the drive up to three times for each, and twice more if it
/// reads ahead into the sector.
const MOST_TRIES: usize = 8;
const FILES: Range<u64> = 0..16;
const NO_FILES: [u64; 0] = [];

/// Spoils the stretch of one of node 0's shards that `choose` picks, given the shard's length.
fn spoil(rig: &Rig, delay: Duration, choose: impl Fn(u64) -> Range<u64>) {
    let (shard, len) = first_big_shard(&rig.node(0));
    rig.drive(0).spoil(&shard, choose(len), delay);
    rig.drive(0).drop_caches();
}

fn middle(len: u64) -> Range<u64> {
    len / 2..len / 2 + 1
}

/// Node 0's drive must have met its bad sectors since this was last asked, but no more than it takes to find them.
#[track_caller]
fn assert_tried_a_few_times(rig: &Rig) {
    let log = rig.drive(0).take_log();
    let tries = log.iter().filter(|request| request.fails).count();
    assert!((1..=MOST_TRIES).contains(&tries), "{tries} tries");
}

fn scrub_over_the_sector(rig: &Rig) {
    rig.json("scrub");
    let has_met_it = rig.drive(0).take_log().iter().any(|request| request.fails);
    assert!(has_met_it, "the scrub did not read the sector");
}

/// Node 0 must become whole in fact, and no longer be read where it is bad.
fn assert_repaired(rig: &Rig) {
    rig.await_healthy();
    rig.unmount();

    rig.drive(0).drop_caches();
    assert_eq!(rig.files_lost_without(&[1, 2], FILES), NO_FILES);
    assert!(rig.drive(0).take_log().iter().all(|request| !request.fails));
}

#[test]
fn a_sector_that_is_slow_to_fail_is_reported_and_repaired_by_a_scrub() {
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    spoil(&rig, SLOW_FAILURE, middle);
    let report = rig.json("scrub");
    let has_repairs = report["repairs"] != json!([]);
    assert!(report["bad_chunks"] != 0 || has_repairs, "{report}");
    rig.await_healthy();
    assert_tried_a_few_times(&rig);
    assert_repaired(&rig);
}

#[test]
fn a_bad_sector_where_two_heal_windows_meet_is_repaired() {
    // All nodes together read 8 MiB for a window, and it ends with the nearest whole chunk.
    const WINDOW_END: u64 = (8 << 20) / NODES as u64;
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    spoil(&rig, Duration::ZERO, |_| {
        WINDOW_END - SECTOR_BYTES..WINDOW_END + SECTOR_BYTES
    });
    scrub_over_the_sector(&rig);
    assert_repaired(&rig);
}

#[test]
fn a_bad_sector_that_a_shard_only_partly_fills_is_repaired() {
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    spoil(&rig, Duration::ZERO, |len| len - 1..len);
    scrub_over_the_sector(&rig);
    assert_repaired(&rig);
}

fn segments_beyond_repair(log: &str) -> BTreeSet<&str> {
    let lines = log.lines().filter(|line| line.contains("beyond repair"));
    let names = lines.filter_map(|line| line.split_once("segment ")?.1.split(' ').next());
    names.collect()
}

#[test]
fn with_all_parity_lost_a_slow_bad_sector_on_a_helper_costs_only_its_own_stripes() {
    const MANY_FILES: Range<u64> = 0..64;
    // A sector lies in two stripes at most, and files are far longer than those.
    const MOST_FILES_LOST: usize = 2;
    let rig = Rig::holding(MANY_FILES, &[0]);
    assert!(shards(&rig.node(0)).len() > 2, "too few segments");
    rig.delete_nodes(&[4, 5]);
    spoil(&rig, SLOW_FAILURE, middle);

    let mut heal = rig.command(BINARY);
    heal.args(["heal", POOL]).env("RUST_LOG", "warn");
    let output = heal.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_tried_a_few_times(&rig);
    assert!(segments_beyond_repair(&said).len() <= 1, "{said}");
    // Only what has been rebuilt can make up for these two.
    let lost = rig.files_lost_without(&[0, 1], MANY_FILES);
    assert!(lost.len() <= MOST_FILES_LOST, "lost {lost:?}\n{said}");
}

#[test]
fn a_scrub_that_skipped_an_absent_node_does_not_count_as_complete() {
    let rig = Rig::holding(0..2, &[0]);
    rig.drive(0).unplug();
    rig.run(&["scrub", POOL]);
    assert_eq!(rig.status()["last_scrub_unix_seconds"], Value::Null);

    rig.drive(0).mount();
    rig.ok(&["scrub", POOL]);
    assert_ne!(rig.status()["last_scrub_unix_seconds"], Value::Null);
}

#[test]
fn a_scrub_that_gave_up_on_a_hung_node_does_not_count_as_complete() {
    let rig = Rig::holding(0..2, &[0]);
    rig.set("drive_timeout", "2s");
    rig.mount(&[]);
    rig.drive(0).drop_caches();
    rig.drive(0).hang();
    let scrub = rig.start(rig.mendfs(&["scrub", POOL]));
    assert_ne!(rig.finish(scrub, "scrub"), Some(0));
    assert_eq!(rig.status()["last_scrub_unix_seconds"], Value::Null);
}

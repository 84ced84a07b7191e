//! Servers that die, stall, restart or are cut off.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::eventually;
use crate::{Cluster, FILE_BYTES, assert_file, write_file};

const LOST: usize = 0;
const HELPER: usize = 1;

/// A 4+3 pool whose repair of [`LOST`] is held up, part-way through [`HELPER`]'s traces.
fn in_the_middle_of_a_repair() -> Cluster {
    let cluster = Cluster::new(4, 3, 7);
    cluster.relays[HELPER].cut_after(150_000);
    cluster.lab.delete_nodes(&[LOST]);
    eventually("the repair is under way", || {
        cluster.relays[HELPER].is_cut()
    });
    cluster
}

/// The repair must end, and the pool be usable, while the helper is still away.
fn assert_healed_without_the_helper(cluster: &Cluster) {
    cluster.await_node(LOST, "healthy");
    cluster.await_node(HELPER, "unreachable");
    write_file(&cluster.lab, 1);
    assert_file(&cluster.lab, 0);
}

#[test]
fn a_repair_goes_around_a_killed_helper_which_later_catches_up_on_only_what_it_missed() {
    let mut cluster = in_the_middle_of_a_repair();
    cluster.kill(HELPER);
    cluster.relays[HELPER].mend();
    assert_healed_without_the_helper(&cluster);

    cluster.restart(HELPER);
    cluster.assert_whole(2);
    let repairs = cluster.lab.repairs();
    let its_own = repairs
        .iter()
        .filter(|entry| entry["nodes"] == serde_json::json!([HELPER]));
    let rebuilt: u64 = its_own
        .map(|entry| entry["rebuilt_bytes"].as_u64().unwrap())
        .sum();
    let share_of_a_file = FILE_BYTES as u64 / 4;
    assert!(
        (share_of_a_file..share_of_a_file * 5 / 4).contains(&rebuilt),
        "{repairs:?}"
    );
}

#[test]
fn a_repair_goes_around_a_partition() {
    let cluster = in_the_middle_of_a_repair();
    assert_healed_without_the_helper(&cluster);
    cluster.relays[HELPER].mend();
    cluster.assert_whole(2);
}

#[test]
fn reads_and_a_repair_go_around_a_stalled_server() {
    let cluster = in_the_middle_of_a_repair();
    cluster.server(HELPER).signal(Signal::STOP);
    cluster.relays[HELPER].mend();
    let began = Instant::now();
    assert_file(&cluster.lab, 0);
    // The connection takes seven seconds to be given up.
    assert!(
        began.elapsed() < Duration::from_secs(6),
        "{:?}",
        began.elapsed()
    );
    assert_healed_without_the_helper(&cluster);
    cluster.server(HELPER).signal(Signal::CONT);
    cluster.assert_whole(2);
}

#[test]
fn a_repair_survives_the_restart_of_its_replacement_and_a_helper() {
    let mut cluster = in_the_middle_of_a_repair();
    cluster.restart(LOST);
    cluster.restart(HELPER);
    cluster.relays[HELPER].mend();
    cluster.assert_whole(1);
}

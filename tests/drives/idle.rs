//! A pool that nobody uses lets its drives sleep, and still keeps watch.

use std::time::Duration;

use crate::common::within;
use crate::rig::{Rig, SOON};

/// Longer than a mount takes to write what follows its last commit.
const QUIET_FOR: Duration = Duration::from_secs(3);
/// Longer than the period of anything that a mount does often, and than that of ext4's journal.
const WATCH_FOR: Duration = Duration::from_secs(6);
const NOTICE_WITHIN: Duration = Duration::from_secs(3);

/// A mounted pool that has been used and has come to rest, with nothing of node 0's cached.
fn idle_pool() -> Rig {
    let rig = Rig::holding(0..2, &[0]);
    rig.record_events();
    rig.mount(&[]);
    rig.check_files(0..2);
    rig.put_files(2..4);
    within(SOON, "the drive is quiet", || {
        rig.drive(0).settle();
        rig.drive(0).take_log();
        std::thread::sleep(QUIET_FOR);
        rig.drive(0).take_log().is_empty()
    });
    rig.drive(0).drop_caches();
    rig
}

#[test]
fn an_idle_pool_asks_nothing_of_its_drives_with_cold_caches_yet_notices_a_deleted_node() {
    let rig = idle_pool();
    std::thread::sleep(WATCH_FOR);
    let requests = rig.drive(0).take_log();

    // Asking for the status might be what makes the mount look, so the event is awaited instead.
    assert_eq!(rig.events(), "");
    rig.delete_nodes(&[0]);
    within(NOTICE_WITHIN, "the loss is noticed", || {
        rig.events().contains("node 0")
    });
    assert!(requests.is_empty(), "{requests:?}");
}

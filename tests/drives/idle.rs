//! A pool that nobody uses lets its drives sleep, and still keeps watch.

use std::time::Duration;

use crate::common::within;
use crate::rig::{Rig, SOON};

/// Longer than a mount takes to write what follows its last commit.
const QUIET_FOR: Duration = Duration::from_secs(3);
/// Longer than the period of anything that a mount does often, and than that of ext4's journal.
const WATCH_FOR: Duration = Duration::from_secs(6);
const NOTICE_WITHIN: Duration = Duration::from_secs(3);

/// A mounted pool that has been used and has come to rest, with nothing of node 0's cached. And its status page.
fn idle_pool() -> (Rig, String) {
    let rig = Rig::holding(0..2, &[0]);
    rig.record_events();
    rig.mount(&["-o", "metrics_listen=127.0.0.1:0"]);
    let page = rig.status()["page"].as_str().unwrap().to_owned();
    rig.check_files(0..2);
    rig.put_files(2..4);
    within(SOON, "the drive is quiet", || {
        rig.drive(0).settle();
        rig.drive(0).take_log();
        std::thread::sleep(QUIET_FOR);
        rig.drive(0).take_log().is_empty()
    });
    rig.drive(0).drop_caches();
    (rig, page)
}

#[test]
fn an_idle_pool_asks_nothing_of_its_drives_with_cold_caches_yet_notices_a_deleted_node() {
    let (rig, page) = idle_pool();
    rig.shell(&format!(
        "curl -fsS --noproxy '*' {page}{{metrics,page/{{overview,files,repairs}}}}"
    ));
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

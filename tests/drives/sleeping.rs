//! Drives that have spun down are slow, and that is no fault.

use std::ops::Range;
use std::time::Duration;

use crate::common::{read_fresh, walk, within};
use crate::rig::{Rig, SOON, name, shards};

const FILES: Range<u64> = 0..2;
/// One more than a read can go around.
const TOO_MANY: [usize; 3] = [0, 1, 2];
/// Longer than one node is given to catch up with the others.
const SPIN_UP: Duration = Duration::from_secs(5);
/// As the slowest drives take, when they start in turn.
const LONG_SPIN_UP: Duration = Duration::from_secs(15);

/// Mounts the pool, and spins down its mock drives with only their directories and records cached.
fn mount_and_sleep(rig: &Rig, spin_up: Duration) {
    rig.record_events();
    rig.mount(&[]);
    for drive in rig.drives() {
        drive.drop_caches();
        // As they are in a pool that has long been idle. So it is the test that wakes the drive.
        let shards = shards(drive.path());
        for (path, metadata) in walk(drive.path()) {
            if metadata.is_file() && !shards.contains(&path) {
                drop(std::fs::read(path));
            }
        }
        drive.settle();
    }
    rig.drives().for_each(|drive| drive.sleep(spin_up));
}

/// Unmounts, so that every event has been run and every error count is on the nodes.
fn assert_nothing_was_reported(rig: &Rig) {
    // A drive that was not needed is still asleep.
    rig.drives().for_each(|drive| drive.end_faults());
    rig.await_healthy();
    rig.unmount();
    assert_eq!(rig.events(), "");
    rig.assert_no_errors();
}

#[test]
fn a_read_waits_for_drives_that_are_slow_to_wake() {
    let rig = Rig::holding(FILES, &TOO_MANY);
    mount_and_sleep(&rig, LONG_SPIN_UP);
    // The kernel tries a buffered read again, which would hide the first error.
    rig.shell("dd if=mnt/file-0 of=/dev/null bs=128K iflag=direct status=none");
    rig.check_files(FILES);
    assert_nothing_was_reported(&rig);
}

#[test]
fn drives_that_wake_for_a_read_raise_no_event_and_are_charged_no_error() {
    let rig = Rig::holding(FILES, &TOO_MANY);
    mount_and_sleep(&rig, SPIN_UP);
    rig.check_files(FILES);
    assert_nothing_was_reported(&rig);
}

#[test]
fn drives_that_wake_for_a_write_raise_no_event_and_are_charged_no_error() {
    // A commit can go around only one.
    let rig = Rig::holding(FILES, &[0, 1]);
    mount_and_sleep(&rig, SPIN_UP);
    rig.put_files(FILES.end..FILES.end + 1);
    assert_nothing_was_reported(&rig);
}

#[test]
fn one_slow_drive_is_gone_around_and_is_charged_no_error() {
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    rig.drive(0).drop_caches();
    // It wakes only when the work is done, so the work cannot have waited for it.
    rig.drive(0).hang();
    let mut work = rig.command("sh");
    work.args(["-c", "cat mnt/file-* > mnt/both && sync mnt/both"]);
    assert_eq!(rig.finish(rig.start(work), "the work"), Some(0));
    within(SOON, "the drive has been asked", || rig.drive(0).is_stuck());
    rig.drive(0).release();

    rig.await_healthy();
    rig.unmount();
    rig.assert_no_errors();
}

#[test]
fn a_read_that_cannot_do_without_a_drive_gives_up_after_drive_timeout() {
    // A read with the default timeout would outwait this.
    const SPIN_UP: Duration = Duration::from_secs(9);
    let rig = Rig::holding(FILES, &TOO_MANY);
    rig.set("drive_timeout", "1s");
    mount_and_sleep(&rig, SPIN_UP);
    let error = read_fresh(rig.file(name(0))).map(drop).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));

    rig.drives().for_each(|drive| drive.end_faults());
    rig.await_healthy();
    rig.check_files(FILES);
}

//! A drive that is stuck holds up no command, and one that has failed is not held up by the pool.
//!
//! A thread that waits for a block device cannot be killed. Until it returns, its process cannot be
//! waited for, and keeps its descriptors and its locks.

use std::ops::Range;

use crate::common::within;
use crate::rig::{POOL, Rig, SOON};

const FILES: Range<u64> = 0..2;
const DEGRADED: i32 = 3;

/// The pool is not mounted, and even looking up node 0's directory never returns.
fn pool_with_a_hung_drive() -> Rig {
    let rig = Rig::holding(FILES, &[0]);
    rig.drive(0).drop_caches();
    rig.drive(0).hang();
    rig
}

fn mount(rig: &Rig) {
    let mount = rig.start(rig.mendfs(&["mount", POOL, "mnt"]));
    rig.await_output(mount, " mounted ");
}

fn unmount(rig: &Rig) {
    // A process that another test is starting holds copies of our descriptors for a moment.
    within(SOON, "it is unmounted", || {
        let unmount = rig.start(rig.mendfs(&["unmount", "mnt"]));
        let status = rig.finish(unmount, "unmount");
        assert!(status == Some(0) || rig.output(unmount).contains("is in use"));
        status == Some(0)
    });
}

fn write_and_sync(rig: &Rig) {
    let mut write = rig.command("sh");
    write.args(["-c", "cat mnt/file-0 >> mnt/copies && sync mnt/copies"]);
    assert_eq!(rig.finish(rig.start(write), "a write"), Some(0));
}

#[test]
fn a_pool_with_a_hung_drive_mounts_and_says_which_node_it_is() {
    let rig = pool_with_a_hung_drive();
    let mount = rig.start(rig.mendfs(&["mount", POOL, "mnt"]));
    rig.await_output(mount, " mounted ");
    rig.await_output(mount, "node 0");
    rig.check_files(FILES);
    write_and_sync(&rig);

    rig.drive(0).release();
    rig.await_healthy();
}

#[test]
fn commands_on_an_unmounted_pool_end_while_a_drive_is_hung() {
    let rig = pool_with_a_hung_drive();
    let commands: [(&[&str], i32); 5] = [
        (&["status", POOL], DEGRADED),
        (&["repairs", POOL], 0),
        (&["check", POOL], 0),
        (&["extract", POOL, "extracted"], 0),
        (&["heal", POOL], DEGRADED),
    ];
    let jobs = commands.map(|(arguments, _)| rig.start(rig.mendfs(arguments)));
    for (job, (arguments, expected)) in jobs.into_iter().zip(commands) {
        assert_eq!(
            rig.finish(job, arguments[0]),
            Some(expected),
            "{arguments:?}"
        );
    }
    assert!(rig.drive(0).is_stuck());
}

#[test]
fn a_drive_that_hangs_under_small_reads_holds_up_neither_them_nor_the_end_of_the_mount() {
    let rig = Rig::new(&[0]);
    // Of a single segment, node 0 might have only parity, which no read would ask for.
    rig.mount(&["-o", "segment_size=256KiB"]);
    rig.put_files(0..8);
    rig.unmount();
    let mount = rig.start(rig.mendfs(&["mount", POOL, "mnt", "-o", "noatime"]));
    rig.await_output(mount, " mounted ");
    rig.shell("mkdir expected; cp mnt/file-* expected");
    rig.drive(0).drop_caches();
    rig.drive(0).hang();
    // More readers than the mount has threads.
    let read = |reader: u64| {
        let file = crate::rig::name(reader % 8);
        let mut read = rig.command("sh");
        read.args([
            "-c",
            &format!("dd if=mnt/{file} bs=4k iflag=direct | cmp - expected/{file}"),
        ]);
        rig.start(read)
    };
    for job in Vec::from_iter((0..24).map(read)) {
        assert_eq!(rig.finish(job, "a read"), Some(0));
    }
    assert!(rig.drive(0).is_stuck());
    unmount(&rig);
    rig.await_output(mount, "everything is saved");
}

/// Hangs node 0's drive after it has answered so many requests of a mount that starts and writes.
fn mount_twice_with_a_drive_that_hangs_after(requests: u64) {
    let rig = Rig::holding(FILES, &[0]);
    rig.drive(0).drop_caches();
    rig.drive(0).hang_after(requests);
    mount(&rig);
    within(SOON, "the drive hangs", || {
        write_and_sync(&rig);
        rig.drive(0).is_stuck()
    });
    unmount(&rig);

    mount(&rig);
    rig.check_files(FILES);
    write_and_sync(&rig);
    rig.drive(0).release();
    rig.await_healthy();
}

#[test]
fn a_drive_that_hangs_at_any_moment_of_a_mount_does_not_lock_out_the_next() {
    // From the first reads, through taking an epoch, to later commits.
    const MOMENTS: [u64; 6] = [1, 15, 40, 70, 100, 130];
    std::thread::scope(|scope| {
        for requests in MOMENTS {
            let thread = std::thread::Builder::new().name(format!("after {requests} requests"));
            let scene = move || mount_twice_with_a_drive_that_hangs_after(requests);
            thread.spawn_scoped(scope, scene).unwrap();
        }
    });
}

/// The mount must carry on without the drive, and not rebuild its node on the disk beneath.
fn assert_drive_can_be_unmounted(rig: &Rig) {
    within(SOON, "the drive can be unmounted", || {
        rig.drive(0).unmount().is_ok()
    });
    write_and_sync(rig);
    rig.check_files(FILES);
    within(SOON, "its node is offline", || {
        rig.node_state(0) == "offline"
    });
}

#[test]
fn a_drive_that_has_died_can_be_unmounted_while_the_pool_is_in_use() {
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    rig.check_files(FILES);
    rig.drive(0).die();
    write_and_sync(&rig);
    assert_ne!(rig.node_state(0), "healthy");
    assert_drive_can_be_unmounted(&rig);
}

#[test]
fn a_drive_that_has_turned_read_only_can_be_unmounted_while_the_pool_is_in_use() {
    let rig = Rig::holding(FILES, &[0]);
    rig.mount(&[]);
    rig.shell("mount -o remount,ro disk0");
    write_and_sync(&rig);
    within(SOON, "it is noticed", || rig.node_state(0) == "read_only");
    rig.check_files(FILES);
    assert_drive_can_be_unmounted(&rig);
}

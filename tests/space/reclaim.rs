//! Deleted and overwritten bytes are given back.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::MIB;
use crate::common::{Lab, eventually, fingerprint, meanwhile, noise, read_fresh, walk, within};

const MINUTE: Duration = Duration::from_secs(60);
const FEW_MIB: usize = 4 * MIB;

/// What `du` would say of the pool.
fn pool_bytes(lab: &Lab) -> usize {
    walk(&lab.path("pool"))
        .iter()
        .map(|(_, metadata)| metadata.blocks() as usize * 512)
        .sum()
}

/// Writes two files whose bytes alternate in the log, so that neither's space can just be dropped.
fn interleave(lab: &Lab, len: usize) {
    let files = [("kept", 1), ("junk", 2)]
        .map(|(name, seed)| (File::create(lab.file(name)).unwrap(), noise(seed, len)));
    for offset in (0..len).step_by(64 << 10) {
        for (file, bytes) in &files {
            file.write_all_at(&bytes[offset..][..64 << 10], offset as u64)
                .unwrap();
        }
    }
    files[0].0.sync_all().unwrap();
}

/// Waits until the pool takes less than 1.3 times the coded size of `live` bytes.
fn await_settled(lab: &Lab, live: usize) {
    eventually("the waste is reclaimed", || {
        pool_bytes(lab) < live * 14 / 10 * 13 / 10
    });
}

#[test]
fn after_deleting_everything_the_pool_shrinks_to_a_few_mib_within_a_minute() {
    let lab = Lab::mounted();
    lab.put("big", 1, 48 * MIB);
    lab.shell("cp -r /usr/include/linux mnt/tree");
    lab.remount();
    assert!(pool_bytes(&lab) > 64 * MIB);
    lab.shell("rm -r mnt/*");
    within(MINUTE, "the pool shrinks", || pool_bytes(&lab) < FEW_MIB);
    assert_eq!(lab.shell("df --output=iused mnt | tail -1").trim(), "1");
}

#[test]
fn a_file_overwritten_ten_times_settles_below_1_3_times_its_coded_size() {
    let lab = Lab::mounted();
    let mut rng = SmallRng::seed_from_u64(1);
    let mut expected = noise(0, 24 * MIB);
    let file = File::create(lab.file("file")).unwrap();
    file.write_all_at(&expected, 0).unwrap();
    let mut written = 0;
    while written < 10 * expected.len() {
        let bytes = noise(rng.random(), 4096 * rng.random_range(1..32));
        let offset = rng.random_range(..=expected.len() - bytes.len()) / 512 * 512;
        file.write_all_at(&bytes, offset as u64).unwrap();
        expected[offset..][..bytes.len()].copy_from_slice(&bytes);
        written += bytes.len();
    }
    file.sync_all().unwrap();
    drop(file);
    await_settled(&lab, expected.len());
    lab.remount();
    assert!(fs::read(lab.file("file")).unwrap() == expected);
}

#[test]
fn a_file_that_was_open_and_nameless_at_a_crash_is_reclaimed() {
    let lab = Lab::mounted();
    lab.put("file", 1, 8 * MIB);
    let file = File::open(lab.file("file")).unwrap();
    fs::remove_file(lab.file("file")).unwrap();
    file.sync_all().unwrap();
    lab.stop_with("KILL");
    assert!(pool_bytes(&lab) > 8 * MIB);
    lab.mount(&[]);
    within(MINUTE, "the pool shrinks", || pool_bytes(&lab) < FEW_MIB);
}

#[test]
fn readers_and_a_heal_are_undisturbed_by_reclaiming() {
    let lab = Lab::mounted();
    interleave(&lab, 12 * MIB);
    lab.unmount();
    lab.mount(&["-o", "heal_rate=4MiB"]);
    let kept = lab.file("kept");
    let expected = noise(1, 12 * MIB);
    let read = |_| {
        assert!(read_fresh(&kept).unwrap() == expected);
    };
    meanwhile(read, || {
        lab.delete_nodes(&[3, 7, 12]);
        eventually("the repair starts", || lab.log().contains("repair started"));
        fs::remove_file(lab.file("junk")).unwrap();
        await_settled(&lab, 12 * MIB);
        lab.await_state("healthy");
    });
    lab.unmount();
    lab.check_without(&[0, 1, 2, 4], |copy| copy.check("kept", 1, 12 * MIB));
}

#[test]
fn a_crash_while_bytes_are_being_moved_loses_nothing() {
    let lab = Lab::mounted();
    interleave(&lab, 16 * MIB);
    lab.shell("rm mnt/junk; sync mnt");
    let before = pool_bytes(&lab);
    // The pool grows as the live bytes are copied, and shrinks when the originals go.
    within(MINUTE, "bytes are moved", || {
        pool_bytes(&lab).abs_diff(before) > MIB
    });
    lab.stop_with("KILL");
    lab.mount(&[]);
    lab.check("kept", 1, 16 * MIB);
    await_settled(&lab, 16 * MIB);
    lab.check("kept", 1, 16 * MIB);
}

/// The round that the junk makes due takes in the renames, and ends with more waste than it began with.
#[test]
fn the_pages_that_scattered_changes_replace_are_given_back() {
    const NAMES: usize = 3000;
    let lab = Lab::empty();
    // With so little room, a checkpoint replaces pages rather than adding some.
    lab.tmpfs("pool", "size=32m");
    let small_segments = ["-o", "segment_size=256KiB"];
    lab.ok(&["init", "pool", "--data", "2", "--parity", "1"]);
    lab.mount(&small_segments);
    let name = |number: usize| lab.file(format!("{number:0240}"));
    (0..NAMES).for_each(|number| drop(File::create(name(number)).unwrap()));
    lab.unmount();

    lab.mount(&small_segments);
    for old in (0..NAMES).step_by(20).map(name) {
        fs::rename(&old, old.with_extension("new")).unwrap();
    }
    lab.put("junk", 1, MIB * 3 / 4);
    File::open(lab.file("junk")).unwrap().sync_all().unwrap();
    let before = pool_bytes(&lab);
    fs::remove_file(lab.file("junk")).unwrap();
    // The round begins once the mount is idle.
    std::thread::sleep(Duration::from_secs(5));
    eventually("its waste is reclaimed", || pool_bytes(&lab) < before + MIB);
}

#[test]
fn an_idle_mount_writes_nothing() {
    let lab = Lab::mounted();
    interleave(&lab, 4 * MIB);
    fs::remove_file(lab.file("junk")).unwrap();
    eventually("the waste is reclaimed", || pool_bytes(&lab) < 10 * MIB);
    lab.check("kept", 1, 4 * MIB);
    // The last commit and its anchor follow within the five seconds that are promised.
    std::thread::sleep(Duration::from_secs(5));
    let before = fingerprint(&lab.path("pool"));
    for _ in 0..3 {
        lab.check("kept", 1, 4 * MIB);
        lab.shell("df mnt; stat mnt/kept; sync mnt/kept");
        lab.ok(&["status", "pool"]);
        std::thread::sleep(Duration::from_secs(2));
    }
    assert_eq!(fingerprint(&lab.path("pool")), before);
}

//! Pools on small drives, short of bytes or of inodes.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use crate::MIB;
use crate::common::{Lab, eventually, noise};

const FILE_BYTES: usize = 256 << 10;

/// A 10+4 pool whose nodes share one tmpfs.
fn on_one_drive(options: &str) -> Lab {
    let lab = Lab::empty();
    lab.tmpfs("pool", options);
    lab.mount(&["--init"]);
    lab
}

/// A 4+2 pool with a tmpfs for each node, of which node 2's is the odd one.
fn on_unequal_drives(odd_options: &str) -> Lab {
    let lab = Lab::empty();
    for node in 0..6 {
        lab.tmpfs(
            &format!("pool/node-0{node}"),
            if node == 2 { odd_options } else { "size=64m" },
        );
    }
    lab.ok(&["init", "pool", "--data", "4", "--parity", "2"]);
    lab.mount(&[]);
    lab
}

/// A 2+2 pool in directories of the drives `a` to `d`, which others can use too.
fn on_four_drives() -> Lab {
    let mut lab = Lab::empty();
    ["a", "b", "c", "d"]
        .iter()
        .for_each(|drive| lab.tmpfs(drive, "size=16m"));
    lab.pool = "pool.toml".into();
    fs::write(
        lab.path(&lab.pool),
        "data = 2\nparity = 2\nnodes = ['a/node', 'b/node', 'c/node', 'd/node']",
    )
    .unwrap();
    lab.mount(&["--init"]);
    lab
}

fn available(lab: &Lab) -> usize {
    let figures = rustix::fs::statvfs(lab.path("mnt")).unwrap();
    (figures.f_bavail * figures.f_frsize) as usize
}

fn try_put(lab: &Lab, index: usize) -> io::Result<()> {
    let mut file = File::create(lab.file(format!("file-{index}")))?;
    file.write_all(&noise(index as u64, FILE_BYTES))?;
    file.sync_all()
}

/// Writes and syncs files, numbered from `first`, until one gets ENOSPC. Returns that one's number.
fn fill(lab: &Lab, first: usize) -> usize {
    let failure = (first..first + 2000).find_map(|index| Some((index, try_put(lab, index).err()?)));
    let (index, error) = failure.expect("the pool never fills");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
    index
}

fn check_files(lab: &Lab, indexes: impl IntoIterator<Item = usize>) {
    indexes
        .into_iter()
        .for_each(|index| lab.check(&format!("file-{index}"), index as u64, FILE_BYTES));
}

/// Fills a pool that should hold `at_least` so much, and takes it through all that a full one must do.
fn check_life_when_full(lab: &Lab, at_least: usize) {
    let promised = available(lab);
    let files = fill(lab, 0);
    let stored = files * FILE_BYTES;
    println!("df promised {promised} bytes, and {stored} were stored");
    assert!(stored >= at_least, "only {stored} bytes fit");
    assert!(
        stored.abs_diff(promised) <= promised / 20 + FILE_BYTES,
        "df promised {promised}, but {stored} fit"
    );
    assert!(available(lab) < 2 * FILE_BYTES);
    let status = lab.status();
    assert_eq!(
        (status["state"].as_str(), &status["can_lose"]),
        (Some("healthy"), &status["parity"])
    );

    lab.remount();
    check_files(lab, 0..files);
    lab.shell("rm pool/node-0{1,2}/*");
    lab.await_state("healthy");
    lab.unmount();
    lab.check_without(&[0, 3], |copy| check_files(copy, 0..files));
    lab.mount(&[]);

    // Every other one, so that what remains has to be moved, with no room to spare.
    for index in (0..files).step_by(2) {
        fs::remove_file(lab.file(format!("file-{index}"))).unwrap();
    }
    let refilled = fill(lab, files + 1) - (files + 1);
    assert!(
        refilled >= files / 2 * 8 / 10,
        "{refilled} files fit after deleting half of {files}"
    );
    check_files(
        lab,
        (1..files).step_by(2).chain(files + 1..files + 1 + refilled),
    );

    lab.shell("rm mnt/*");
    eventually("df shows the space again", || {
        available(lab) >= promised * 9 / 10
    });
    lab.ok(&["scrub", "pool"]);
}

#[test]
fn nodes_that_share_a_small_drive_fill_heal_and_empty() {
    check_life_when_full(&on_one_drive("size=48m"), 24 * MIB);
}

#[test]
fn nodes_that_share_too_few_inodes_fill_heal_and_empty() {
    check_life_when_full(&on_one_drive("size=128m,nr_inodes=400"), 8 * MIB);
}

#[test]
fn the_smallest_drive_decides_and_redundancy_stays_whole() {
    check_life_when_full(&on_unequal_drives("size=6m"), 16 * MIB);
}

#[test]
fn the_drive_with_fewest_inodes_decides_and_redundancy_stays_whole() {
    check_life_when_full(&on_unequal_drives("size=16m,nr_inodes=28"), 8 * MIB);
}

#[test]
fn preallocated_files_can_be_written_in_any_order_after_others_have_filled_the_pool() {
    const BLOCK: usize = 4096;
    const BLOCKS: usize = 4096;
    let lab = on_one_drive("size=48m");
    let before = available(&lab);
    lab.shell("fallocate -l 8M mnt/a; touch mnt/b; fallocate -n -l 8M mnt/b; sync mnt");
    lab.stop_with("KILL");
    lab.mount(&[]);
    let held = before - available(&lab);
    assert!(
        (16 * MIB..19 * MIB).contains(&held),
        "{held} bytes are held"
    );
    lab.shell(&format!("! fallocate -l {} mnt/c", before - 15 * MIB));
    assert_eq!(fs::metadata(lab.file("c")).unwrap().blocks(), 0);

    let files = ["a", "b"].map(|name| File::options().write(true).open(lab.file(name)).unwrap());
    let bytes = noise(1, BLOCKS / 2 * BLOCK);
    let mut others = 0;
    for turn in 0..BLOCKS {
        // Whatever room the writes give back is taken at once.
        if turn % 1024 == 0 {
            others = fill(&lab, others) + 1;
        }
        let offset = turn / 2 * 797 % (BLOCKS / 2) * BLOCK;
        let file = &files[turn % 2];
        file.write_all_at(&bytes[offset..][..BLOCK], offset as u64)
            .unwrap();
        if turn % 4 == 0 {
            file.sync_data().unwrap();
        }
    }
    drop(files);
    lab.remount();
    ["a", "b"]
        .iter()
        .for_each(|name| lab.check(name, 1, bytes.len()));
    lab.ok(&["check", "pool"]);
}

#[test]
fn deleting_or_truncating_a_preallocated_file_gives_its_room_back() {
    let lab = on_one_drive("size=48m");
    let before = available(&lab);
    for undo in [
        "truncate -s 0 mnt/a",
        "fallocate -p -l 16M mnt/a",
        "rm mnt/a",
    ] {
        lab.shell(&format!("fallocate -l 16M mnt/a; {undo}"));
        eventually(undo, || available(&lab) > before - MIB);
    }
}

#[test]
fn a_pool_filled_with_empty_files_can_be_emptied() {
    let lab = on_one_drive("size=8m");
    let promised = available(&lab);
    let create = |index| File::create(lab.file(format!("{index:0200}"))).err();
    let error = (0..100_000).find_map(create).expect("the pool never fills");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    let count = || fs::read_dir(lab.path("mnt")).unwrap().count();
    let made = count();
    lab.remount();
    assert!(made > 500 && count() == made, "{made}");
    lab.shell("find mnt -type f -delete");
    eventually("df shows the space again", || {
        available(&lab) >= promised * 8 / 10
    });
}

/// Each round changes every page of a tree that is far bigger than a segment.
#[test]
fn scattered_deletions_and_changes_do_not_use_up_the_room_that_deleting_takes() {
    const NAMES: usize = 3000;
    for first_mount in ["compression=off", "compression=zstd"] {
        let lab = Lab::empty();
        lab.tmpfs("pool", "size=32m");
        lab.ok(&["init", "pool", "--data", "2", "--parity", "1"]);
        let small_segments = ["-o", "segment_size=256KiB"];
        let name = |number: usize| lab.file(format!("{number:06}{}", "a dull name ".repeat(20)));
        lab.mount(&[&small_segments[..], &["-o", first_mount]].concat());
        (0..NAMES).for_each(|number| drop(File::create(name(number)).unwrap()));
        lab.unmount();
        lab.mount(&small_segments);
        let files = fill(&lab, 0);
        for round in 0..6 {
            for number in (round..NAMES).step_by(20) {
                fs::remove_file(name(number)).unwrap();
                fs::set_permissions(name(number + 10), Permissions::from_mode(0o600)).unwrap();
            }
            lab.unmount();
            lab.mount(&small_segments);
        }
        check_files(&lab, 0..files);
        lab.shell("rm mnt/file-*");
        assert!(fill(&lab, 0) >= files - 2, "{first_mount}");
    }
}

#[test]
fn a_file_on_a_nearly_full_pool_can_be_overwritten_again_and_again() {
    let lab = on_one_drive("size=24m");
    let files = fill(&lab, 0) * 9 / 10;
    lab.shell(&format!(
        "for index in $(seq {files} {}); do rm -f mnt/file-$index; done",
        2 * files
    ));
    for turn in 0..3 * files {
        try_put(&lab, turn * 7 % files).unwrap();
    }
    check_files(&lab, 0..files);
}

/// Runs `hog`, which takes all that is left on a drive, beside a pool that holds some files.
fn check_filled_by_another(lab: &Lab, hog: &str) {
    (0..32).for_each(|index| try_put(lab, index).unwrap());
    lab.shell(hog);
    eventually("df shows no space", || available(lab) == 0);
    assert_eq!(fill(lab, 32), 32);
    check_files(lab, 0..32);
    lab.remount();
    check_files(lab, 0..32);

    lab.shell("rm mnt/file-{4..31}; sync mnt");
    eventually("the deletion has freed space", || {
        available(lab) > 2 * FILE_BYTES
    });
    try_put(lab, 4).unwrap();
    lab.await_state("healthy");
    lab.remount();
    check_files(lab, 0..5);
}

#[test]
fn rm_frees_space_on_a_shared_drive_that_somebody_else_has_filled() {
    check_filled_by_another(&on_one_drive("size=32m"), "! cat /dev/zero > pool/hog");
}

#[test]
fn rm_frees_space_on_a_shared_drive_whose_inodes_somebody_else_has_taken() {
    check_filled_by_another(
        &on_one_drive("size=64m,nr_inodes=600"),
        "! touch pool/hog-{1..600}",
    );
}

#[test]
fn one_drive_that_somebody_else_has_filled_stops_writes_rather_than_redundancy() {
    let lab = on_four_drives();
    check_filled_by_another(&lab, "! cat /dev/zero > b/hog");
}

#[test]
fn a_drive_that_fills_in_the_middle_of_writes_loses_nothing_and_hides_nothing() {
    let lab = on_four_drives();
    (0..24).for_each(|index| try_put(&lab, index).unwrap());
    // No pause, so that writes are accepted before the mount has looked at the drive again.
    lab.shell("! cat /dev/zero > b/hog");
    let files = fill(&lab, 24);
    // One file fits in the node's reserve, and the next finds the drive full.
    assert!(files <= 26, "{files} files were taken");
    check_files(&lab, 0..files);
    let stored = |drive: &str| lab.shell(&format!("cat {drive}/node/*-*-*.* | wc -c"));
    let lagging = stored("b") != stored("a");
    let status = lab.status();
    println!("{files} files; {}", status["state"]);
    if lagging {
        assert!(
            status["state"] != "healthy" && status["can_lose"] == 1,
            "{status}"
        );
    }

    lab.shell("rm mnt/file-{0..19}");
    lab.await_state("healthy");
    try_put(&lab, files).unwrap();
    lab.unmount();
    lab.shell("rm -r a/node c/node");
    lab.mount(&[]);
    check_files(&lab, 20..=files);
}

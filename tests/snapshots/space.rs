use std::fs;

use crate::common::noise;
use crate::*;

fn would_free(lab: &Lab) -> Vec<usize> {
    let bytes = |it: &Value| it["unique_bytes"].as_u64().unwrap() as usize;
    list(lab).iter().map(bytes).collect()
}

#[test]
fn the_list_says_what_deleting_each_would_free_and_that_comes_back() {
    let lab = mounted("segment_size=1MiB");
    lab.put("in-both", 1, 8 * MIB);
    lab.put("in-first", 2, 4 * MIB);
    lab.put("copied", 3, 2 * MIB);
    lab.put("deleted-before", 4, 16 * MIB);
    lab.shell("cd mnt; cp in-first twin; cp copied copy; rm deleted-before");
    snapshot(&lab, "create", &["first"]);
    assert_eq!(would_free(&lab), [0]);
    lab.shell("cd mnt; rm in-first twin copied");
    lab.put("in-second", 5, 2 * MIB);
    lab.put("removed-last", 6, MIB);
    snapshot(&lab, "create", &["second"]);
    // Removed files are given up in the background, in order. The figures show when the last one is.
    lab.shell("cd mnt; rm in-both; truncate -s 1M in-second; rm removed-last");
    eventually("the figures settle", || {
        would_free(&lab) == [4 * MIB, 2 * MIB]
    });
    await_used_below(&lab, 20 * MIB);

    snapshot(&lab, "delete", &["second"]);
    assert_eq!(would_free(&lab), [12 * MIB]);
    await_used_below(&lab, 18 * MIB);
    lab.check(".snapshots/first/in-both", 1, 8 * MIB);
    lab.check(".snapshots/first/twin", 2, 4 * MIB);
    lab.unmount();
    assert_eq!(would_free(&lab), [12 * MIB]);
    snapshot(&lab, "delete", &["first"]);
    lab.mount(&[]);
    await_used_below(&lab, 5 * MIB);
    lab.check("copy", 3, 2 * MIB);
    assert_consistent(&lab);
}

#[test]
fn a_pool_that_snapshots_have_filled_to_the_brim_is_freed_by_deleting_one() {
    let lab = on_small_drive();
    let put = |number: u64| fs::write(lab.file(number.to_string()), noise(number, 8 << 10));
    let files = (0..).take_while(|number| put(*number).is_ok()).count() as u64;
    assert!(files > 1000, "{files}");
    snapshot(&lab, "create", &["full"]);
    // Each of these takes room and frees none, for as long as the pool lets it.
    for number in 0..files {
        if let Err(error) = fs::remove_file(lab.file(number.to_string())) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            break;
        }
    }
    assert!(fs::write(lab.file("big"), noise(0, 8 * MIB)).is_err());
    lab.remount();
    lab.check(".snapshots/full/0", 0, 8 << 10);

    snapshot(&lab, "delete", &["full"]);
    lab.shell("find mnt -type f -delete");
    lab.put("big", 1, 8 * MIB);
    assert_consistent(&lab);
}

#[test]
fn deleting_a_snapshot_frees_a_full_pool_even_if_an_older_one_needs_most_of_its_metadata() {
    let lab = on_small_drive();
    lab.shell("cd mnt; mkdir d; cd d; seq -f %038g 15000 | xargs touch");
    snapshot(&lab, "create", &["older"]);
    lab.shell("! cat /dev/zero >mnt/filler");
    lab.shell("truncate -s -3M mnt/filler");
    snapshot(&lab, "create", &["newer"]);
    // Held open, it is still there when the room for saving anything has run out.
    lab.shell("exec 3<mnt/filler; rm mnt/filler; rm -r mnt/d 2>/dev/null || true");
    assert!(fs::write(lab.file("big"), noise(0, 4 * MIB)).is_err());

    snapshot(&lab, "delete", &["newer"]);
    eventually("there is room", || {
        fs::write(lab.file("big"), noise(0, 4 * MIB)).is_ok()
    });
    assert_eq!(lab.shell("ls mnt/.snapshots/older/d | wc -l"), "15000\n");
    snapshot(&lab, "delete", &["older"]);
    lab.shell("rm -rf mnt/d");
    lab.put("big", 1, 16 * MIB);
    assert_consistent(&lab);
}

#[test]
fn a_pool_whose_snapshots_hold_only_metadata_gets_all_its_room_back() {
    let lab = on_small_drive();
    let create = |number: &u32| fs::write(lab.file(format!("{number:038}")), "").is_ok();
    let files = (0..).take_while(create).count();
    assert!(files > 22_000, "{files}");
    // Just enough room for the snapshots.
    (files - 2000..files).for_each(|it| fs::remove_file(lab.file(format!("{it:038}"))).unwrap());
    lab.remount();
    snapshot(&lab, "create", &["older"]);
    snapshot(&lab, "create", &["newer"]);
    lab.shell("find mnt -type f -delete 2>/dev/null || true");
    snapshot(&lab, "delete", &["newer"]);
    std::thread::sleep(std::time::Duration::from_secs(3));
    snapshot(&lab, "delete", &["older"]);
    lab.shell("find mnt -type f -delete");
    await_used_below(&lab, 2 * MIB);
}

#[test]
fn names_that_come_and_go_between_snapshots_take_no_space() {
    let lab = mounted("rw");
    snapshot(&lab, "create", &["s"]);
    for number in 0..10_000 {
        let path = lab.file(format!("{number:0200}"));
        fs::write(&path, "x").unwrap();
        fs::remove_file(path).unwrap();
    }
    await_used_below(&lab, 2 * MIB);
}

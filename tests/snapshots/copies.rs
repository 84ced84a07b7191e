use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::{noise, read_fresh};
use crate::*;

const LEN: usize = 24 * MIB;

#[test]
fn a_copy_takes_no_space_and_either_side_changes_alone() {
    let lab = mounted("rw");
    lab.put("original", 1, LEN);
    let before = used(&lab);
    lab.shell("cd mnt; for n in $(seq 20); do cp original copy-$n; done");
    assert!(used(&lab) < before + MIB);

    let mut expected = [noise(1, LEN), noise(1, LEN)];
    for (at, name) in ["original", "copy-1"].into_iter().enumerate() {
        let offset = 5000 + at * MIB;
        let file = File::options().write(true).open(lab.file(name)).unwrap();
        file.write_all_at(b"changed", offset as u64).unwrap();
        expected[at][offset..][..7].copy_from_slice(b"changed");
    }
    lab.remount();
    assert!(read_fresh(lab.file("original")).unwrap() == expected[0]);
    assert!(read_fresh(lab.file("copy-1")).unwrap() == expected[1]);
    lab.shell("cd mnt; rm original copy-1*");
    lab.check("copy-2", 1, LEN);
    lab.shell("rm mnt/*");
    await_used_below(&lab, 2 * MIB);
    assert_consistent(&lab);
}

#[test]
fn reclaiming_and_reshaping_keep_shared_bytes_shared() {
    let lab = mounted("segment_size=4MiB");
    // Written in turns, so that deleting one leaves every segment half empty.
    let bytes = noise(1, LEN);
    let files = ["kept", "waste"].map(|name| File::create(lab.file(name)).unwrap());
    for (at, part) in bytes.chunks(MIB / 4).enumerate() {
        for file in &files {
            file.write_all_at(part, (at * MIB / 4) as u64).unwrap();
        }
    }
    drop(files);
    lab.shell("cd mnt; rm waste; cp kept one; cp one two");
    snapshot(&lab, "create", &["s"]);
    lab.shell("cd mnt; rm kept; cp .snapshots/s/kept three");
    await_used_below(&lab, LEN * 5 / 4);

    lab.ok(&["reshape", "pool", "--data", "1", "--parity", "2"]);
    await_used_below(&lab, LEN * 5 / 4);
    lab.remount();
    for name in ["one", "two", "three", ".snapshots/s/kept"] {
        lab.check(name, 1, LEN);
    }
    assert_consistent(&lab);
}

#[test]
fn a_file_can_be_copied_onto_itself_from_a_snapshot() {
    let lab = mounted("rw");
    lab.put("file", 1, MIB);
    snapshot(&lab, "create", &["s"]);
    let old = File::open(lab.file(".snapshots/s/file")).unwrap();
    let live = File::options().write(true).open(lab.file("file")).unwrap();
    let copied = rustix::fs::copy_file_range(old, None, live, Some(&mut 1000), MIB);
    assert_eq!(copied, Ok(MIB));
    assert!(read_fresh(lab.file("file")).unwrap()[1000..] == noise(1, MIB));
    lab.check(".snapshots/s/file", 1, MIB);
}

#[test]
fn a_file_in_thousands_of_pieces_is_copied_and_deleted_whole() {
    let lab = mounted("rw");
    let bytes = noise(1, 6000 * 512);
    let file = File::create(lab.file("pieces")).unwrap();
    for (at, piece) in bytes.chunks(512).enumerate().rev() {
        file.write_all_at(piece, at as u64 * 512).unwrap();
    }
    drop(file);
    lab.shell("cd mnt; cp pieces copy; rm pieces");
    lab.check("copy", 1, bytes.len());
    lab.shell("rm mnt/copy");
    await_used_below(&lab, 2 * MIB);
    assert_consistent(&lab);
}

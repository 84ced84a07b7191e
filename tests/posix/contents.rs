//! Holes, copies, mappings, locks and extended attributes.

// Neither the standard library nor our rustix features offer byte-range locks.
#![allow(unsafe_code)]

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::process::Stdio;

use rustix::fs::{FallocateFlags, SeekFrom, XattrFlags, fallocate, getxattr, seek, setxattr};

use crate::common::{Lab, noise, read_fresh, write_mapped};
use crate::{errno, open};

const MIB: u64 = 1 << 20;
const TIB: u64 = 1 << 40;

/// The stretches that `SEEK_DATA` and `SEEK_HOLE` report as data.
fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    let mut ranges = Vec::new();
    let mut at = 0;
    while let Ok(start) = seek(file, SeekFrom::Data(at)) {
        at = seek(file, SeekFrom::Hole(start)).unwrap();
        ranges.push((start, at));
    }
    assert_eq!(errno(seek(file, SeekFrom::Data(at))), libc::ENXIO);
    ranges
}

#[test]
fn holes_take_no_space_and_can_be_punched_and_found() {
    let lab = Lab::mounted();
    let file = open(lab.file("sparse"));
    file.write_all_at(&noise(1, 3 * MIB as usize), TIB).unwrap();
    file.set_len(2 * TIB).unwrap();
    fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        TIB + MIB,
        MIB,
    )
    .unwrap();
    drop(file);
    lab.remount();

    let file = open(lab.file("sparse"));
    assert_eq!(
        data_ranges(&file),
        [(TIB, TIB + MIB), (TIB + 2 * MIB, TIB + 3 * MIB)]
    );
    assert_eq!(errno(seek(&file, SeekFrom::Hole(2 * TIB))), libc::ENXIO);
    let metadata = file.metadata().unwrap();
    assert_eq!(
        (metadata.len(), metadata.blocks() * 512),
        (2 * TIB, 2 * MIB)
    );
    let mut found = vec![1; 3 * MIB as usize];
    let mut expected = noise(1, 3 * MIB as usize);
    expected[MIB as usize..2 * MIB as usize].fill(0);
    file.read_exact_at(&mut found, TIB).unwrap();
    assert!(found == expected);
}

#[test]
fn fallocate_extends_zeroes_and_refuses_what_cannot_fit() {
    let lab = Lab::mounted();
    lab.put("file", 1, 10_000);
    let file = open(lab.file("file"));
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, MIB).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 10_000);
    fallocate(&file, FallocateFlags::empty(), 5_000, 10_000).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 100, 200).unwrap();
    assert_eq!(
        errno(fallocate(&file, FallocateFlags::empty(), 0, 1 << 60)),
        libc::ENOSPC
    );
    let mut expected = noise(1, 10_000);
    expected[100..300].fill(0);
    expected.resize(15_000, 0);
    assert!(read_fresh(lab.file("file")).unwrap() == expected);
}

#[test]
fn copy_file_range_copies_bytes_and_keeps_holes() {
    let lab = Lab::mounted();
    let source = open(lab.file("source"));
    let target = open(lab.file("target"));
    source
        .write_all_at(&noise(1, 2 * MIB as usize), MIB)
        .unwrap();
    source.set_len(4 * MIB).unwrap();
    target.write_all_at(&noise(2, 100_000), 0).unwrap();
    while rustix::fs::copy_file_range(&source, None, &target, None, 1 << 30).unwrap() > 0 {}
    assert_eq!(data_ranges(&target), [(MIB, 3 * MIB)]);
    assert!(read_fresh(lab.file("target")).unwrap() == fs::read(lab.file("source")).unwrap());
}

#[test]
fn writes_to_a_shared_mapping_are_seen_by_others_and_survive_a_crash_once_synced() {
    let lab = Lab::mounted();
    let bytes = noise(1, 300_001);
    let file = open(lab.file("file"));
    write_mapped(&file, &bytes, || {
        assert!(fs::read(lab.file("file")).unwrap() == bytes);
        file.sync_data().unwrap();
        lab.stop_with("KILL");
    });
    lab.mount(&[]);
    lab.check("file", 1, bytes.len());
}

#[test]
fn what_is_only_in_a_shared_mapping_is_never_taken_for_a_hole() {
    let lab = Lab::mounted();
    let bytes = noise(1, 300_001);
    // Each on a file of its own, since one may make the kernel write the pages back.
    let copiers = [
        "cp mnt/$1 $1",
        "cp mnt/$1 mnt/copy; mv mnt/copy $1",
        "tar -C mnt -Sc $1 | tar -x",
    ];
    for (name, copier) in ["a", "b", "c"].into_iter().zip(copiers) {
        // Started first, because starting a program closes its copy of our file, which flushes it.
        let mut shell = lab.command("bash");
        shell.args(["-ec", &format!("read; {copier}"), "-", name]);
        let mut copying = shell.stdin(Stdio::piped()).spawn().unwrap();
        let file = open(lab.file(name));
        file.set_len(8 * MIB).unwrap();
        assert_eq!(file.metadata().unwrap().blocks(), 0);
        write_mapped(&file, &bytes, || {
            copying.stdin.take().unwrap().write_all(b"go\n").unwrap();
            assert!(copying.wait().unwrap().success());
        });
        let mut expected = bytes.clone();
        expected.resize(8 * MIB as usize, 0);
        assert!(fs::read(lab.path(name)).unwrap() == expected, "{copier}");
    }
}

#[test]
fn a_mapped_page_counts_as_data_however_it_came_to_be_cached() {
    const PAGE: u64 = 4096;
    let lab = Lab::mounted();
    let punch = |file: &File, offset, len| {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(file, flags, offset, len).unwrap()
    };
    let ways: [&dyn Fn(&File); 3] = [
        &|file| file.set_len(10).unwrap(),
        &|file| {
            [0, PAGE / 2]
                .into_iter()
                .for_each(|at| punch(file, at, PAGE / 2))
        },
        &|file| {
            punch(file, 0, PAGE);
            fs::read(lab.file("file")).unwrap();
        },
    ];
    for (index, make_hole) in ways.into_iter().enumerate() {
        let file = open(lab.file("file"));
        file.write_all_at(&noise(1, PAGE as usize), 0).unwrap();
        make_hole(&file);
        file.set_len(MIB).unwrap();
        write_mapped(&file, &noise(2, PAGE as usize), || {
            let found = data_ranges(&file);
            assert!(matches!(found[..], [(0, PAGE..)]), "{index}: {found:?}");
        });
        fs::remove_file(lab.file("file")).unwrap();
    }
}

#[test]
fn holes_that_have_been_read_are_found_again_once_nothing_can_map_them() {
    let lab = Lab::mounted();
    lab.shell("printf data | dd of=mnt/file bs=1M seek=1; truncate -s 2M mnt/file; cat mnt/file");
    let writer = open(lab.file("file"));
    let reader = File::open(lab.file("file")).unwrap();
    assert_eq!(data_ranges(&reader), [(0, 2 * MIB)]);
    drop(writer);
    crate::common::eventually("the holes are exact", || {
        data_ranges(&reader) == [(MIB, MIB + 4)]
    });
}

#[test]
fn preallocated_bytes_count_as_blocks_and_read_as_holes() {
    let lab = Lab::mounted();
    let blocks = || fs::metadata(lab.file("file")).unwrap().blocks() * 512;
    let file = open(lab.file("file"));
    fallocate(&file, FallocateFlags::empty(), 0, 4 * MIB).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 3 * MIB, 3 * MIB).unwrap();
    file.write_all_at(&noise(1, MIB as usize), MIB).unwrap();
    file.sync_all().unwrap();
    assert_eq!(
        (blocks(), data_ranges(&file)),
        (6 * MIB, vec![(MIB, 2 * MIB)])
    );
    lab.stop_with("KILL");
    lab.mount(&[]);

    let file = open(lab.file("file"));
    file.write_all_at(&noise(1, MIB as usize), 4 * MIB).unwrap();
    assert_eq!(blocks(), 6 * MIB);
    let source = open(lab.file("holes"));
    source.set_len(3 * MIB).unwrap();
    rustix::fs::copy_file_range(&source, Some(&mut 0), &file, Some(&mut 0), 1 << 30).unwrap();
    assert_eq!(blocks(), 5 * MIB, "a copy keeps what is preallocated");
    fallocate(&file, FallocateFlags::ZERO_RANGE, 0, 5 * MIB).unwrap();
    assert_eq!((blocks(), data_ranges(&file)), (6 * MIB, vec![]));
    file.set_len(MIB).unwrap();
    assert_eq!(blocks(), MIB);
    lab.ok(&["check", "pool"]);
}

#[test]
fn sigterm_saves_what_is_only_in_a_shared_mapping() {
    let lab = Lab::mounted();
    write_mapped(&open(lab.file("file")), &noise(1, 300_001), || {
        assert!(lab.stop_with("TERM"))
    });
    lab.mount(&[]);
    lab.check("file", 1, 300_001);
}

fn lock_range(file: &File, start: i64, len: i64) -> bool {
    let lock = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: 0,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and the lock outlives the call.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0 }
}

#[test]
fn locks_exclude_others_until_their_file_is_closed() {
    let lab = Lab::mounted();
    let first = open(lab.file("file"));
    let second = open(lab.file("file"));
    first.try_lock().unwrap();
    assert!(matches!(
        second.try_lock_shared(),
        Err(TryLockError::WouldBlock)
    ));
    assert!(lock_range(&first, 0, 10) && lock_range(&second, 10, 10));
    assert!(!lock_range(&second, 9, 1));
    drop(first);
    // A process that another test is starting may hold a copy of the descriptor for a moment.
    crate::common::eventually("the locks are free", || {
        second.try_lock().is_ok() && lock_range(&second, 9, 1)
    });
}

#[test]
fn concurrent_appends_never_overwrite_one_another() {
    let lab = Lab::mounted();
    let log = lab.file("log");
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = File::options()
                .create(true)
                .append(true)
                .open(&log)
                .unwrap();
            scope.spawn(move || (0..100).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    let bytes = read_fresh(log).unwrap();
    assert_eq!(bytes.len(), 400_000);
    assert!(bytes.chunks(1000).all(|record| record == [record[0]; 1000]));
}

#[test]
fn direct_io_and_the_cache_agree() {
    let lab = Lab::mounted();
    lab.put("file", 1, MIB as usize);
    let direct = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(lab.file("file"))
        .unwrap();
    let mut bytes = noise(2, MIB as usize);
    direct.write_all_at(&bytes, 0).unwrap();
    assert!(fs::read(lab.file("file")).unwrap() == bytes);
    lab.put("file", 3, MIB as usize);
    direct.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == noise(3, MIB as usize));
}

#[test]
fn extended_attributes_of_any_legal_size_survive_a_remount() {
    let lab = Lab::mounted();
    lab.put("file", 1, 10);
    let path = lab.file("file");
    let mut room = vec![0; 65_536];
    let attributes = [
        ("user.empty", 0),
        ("user.largest", 65_536),
        ("trusted.a", 7),
        ("security.b", 9),
    ];
    for (name, len) in attributes {
        setxattr(&path, name, &noise(1, len), XattrFlags::CREATE).unwrap();
    }
    assert_eq!(
        errno(setxattr(&path, "user.empty", b"", XattrFlags::CREATE)),
        libc::EEXIST
    );
    assert_eq!(
        errno(setxattr(&path, "user.absent", b"", XattrFlags::REPLACE)),
        libc::ENODATA
    );
    assert_eq!(
        errno(setxattr(&path, "other.name", b"", XattrFlags::empty())),
        libc::EOPNOTSUPP
    );
    lab.remount();
    for (name, len) in attributes {
        assert_eq!(getxattr(&path, name, &mut room[..]), Ok(len));
        assert!(room[..len] == noise(1, len));
    }
    assert_eq!(
        errno(getxattr(&path, "user.largest", &mut room[..10])),
        libc::ERANGE
    );
    assert_eq!(
        errno(getxattr(&path, "user.absent", &mut room[..])),
        libc::ENODATA
    );
}

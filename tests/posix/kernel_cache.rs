//! The kernel's cache and the pool must agree. What it takes depends on the kernel's version, and some of
//! these tests can fail only on an older one, so `scripts/test-kernel.sh` runs them too.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::common::mapping::Mapping;
use crate::common::{Lab, eventually, read_fresh};
use crate::{errno, open};

/// Slow compression keeps the mount behind the kernel, as slow drives would.
const SLOW: &[&str] = &["-o", "compression=zstd-19"];
const OLD: &[u8] = &[b'o'; 300_000];

/// A pool on a full drive, in which each of `files` holds [`OLD`]. Removing `pool/filler` frees space.
fn full_pool(files: &[&str]) -> Lab {
    let lab = Lab::empty();
    lab.tmpfs("pool", "size=16m");
    lab.ok(&["init", "pool", "--data", "2", "--parity", "1"]);
    lab.mount(&[]);
    for name in files {
        fs::write(lab.file(name), OLD).unwrap();
    }
    // A commit would fail on a drive with no space at all, so a little is left.
    lab.remount();
    lab.shell("! cat /dev/zero >pool/filler; truncate -s -1M pool/filler");
    eventually("the mount has noticed", || {
        rustix::fs::statvfs(lab.path("mnt")).unwrap().f_bavail == 0
    });
    lab
}

fn copy(source: &File, target: &File, mut to: u64, len: usize) {
    let copied = rustix::fs::copy_file_range(source, Some(&mut 0), target, Some(&mut to), len);
    assert_eq!(copied, Ok(len));
}

#[test]
fn a_refused_overwrite_is_not_read_back_whether_or_not_its_pages_were_cached() {
    let lab = full_pool(&["file"]);
    let file = open(lab.file("file"));
    for (at, len) in [
        (0, 65536),
        (5000, 200_000),
        (9000, 5),
        (8192, 5),
        (299_990, 9000),
    ] {
        for is_cached in [true, false] {
            read_fresh(lab.file("file")).unwrap();
            if !is_cached {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            }
            assert_eq!(errno(file.write_at(&vec![b'N'; len], at)), libc::ENOSPC);
            let mut read = vec![0; OLD.len()];
            file.read_exact_at(&mut read, 0).unwrap();
            assert!(read == OLD, "{len} bytes at {at}, cached: {is_cached}");
        }
    }
}

#[test]
fn a_refused_append_does_not_appear_however_the_file_grows_later() {
    const END: u64 = 400_000;
    let names = ["truncate", "write", "fallocate", "copy"];
    let lab = full_pool(&names);
    let files = names.map(|name| open(lab.file(name)));
    for (file, name) in files.iter().zip(names) {
        fs::read(lab.file(name)).unwrap();
        for len in [20_000, 100] {
            let refused = file.write_at(&vec![b'N'; len], OLD.len() as u64);
            assert_eq!(errno(refused), libc::ENOSPC);
        }
    }
    fs::remove_file(lab.path("pool/filler")).unwrap();
    eventually("there is room", || files[1].write_at(b"o", END).is_ok());
    files[0].set_len(END).unwrap();
    rustix::fs::fallocate(&files[2], rustix::fs::FallocateFlags::empty(), 0, END).unwrap();
    copy(&files[0], &files[3], END, 10);
    for name in names {
        assert!(!fs::read(lab.file(name)).unwrap().contains(&b'N'), "{name}");
    }
}

#[test]
fn mapped_pages_that_were_refused_are_not_read_back() {
    let lab = full_pool(&["file"]);
    let reader = File::open(lab.file("file")).unwrap();
    let mapping = Mapping::of(lab.file("file"));
    mapping.write(5000, b"NEW").unwrap();
    assert!(mapping.sync().is_err());
    assert!(fs::read(lab.file("file")).unwrap() == OLD);
    eventually("an older descriptor reads what is stored", || {
        let mut read = [0; 3];
        reader.read_exact_at(&mut read, 5000).unwrap();
        read == *b"ooo"
    });
}

#[test]
fn an_append_goes_after_what_was_copied() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    fs::write(lab.file("source"), "copied ").unwrap();
    let target = open(lab.file("target"));
    let mut appender = File::options()
        .append(true)
        .open(lab.file("target"))
        .unwrap();
    appender.write_all(b"first ").unwrap();
    copy(&open(lab.file("source")), &target, 6, 7);
    appender.write_all(b"last").unwrap();
    assert_eq!(
        read_fresh(lab.file("target")).unwrap(),
        b"first copied last"
    );
}

#[test]
fn a_signal_and_an_unmount_save_mapped_pages() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(SLOW);
    let (mapping, signalled) = Mapping::scattered(lab.file("signalled"), 1);
    assert!(lab.stop_with("TERM"));
    drop(mapping);
    lab.mount(SLOW);
    let (mapping, unmounted) = Mapping::scattered(lab.file("unmounted"), 2);
    drop(mapping);
    lab.remount();
    let has = |name, bytes| fs::read(lab.file(name)).unwrap() == bytes;
    assert_eq!(
        [has("signalled", signalled), has("unmounted", unmounted)],
        [true; 2]
    );
}

#[test]
fn a_bare_unmount_saves_mapped_pages_or_the_mount_exits_with_a_failure() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(SLOW);
    let (mapping, bytes) = Mapping::scattered(lab.file("file"), 1);
    drop(mapping);
    let unmount = || rustix::mount::unmount(lab.path("mnt"), rustix::mount::UnmountFlags::empty());
    eventually("it is unmounted", || unmount().is_ok());
    // Signal 0 is none, so this only waits.
    if lab.stop_with("0") {
        lab.mount(&[]);
        assert!(fs::read(lab.file("file")).unwrap() == bytes);
    } else {
        assert!(lab.log().contains("through a mapping may be lost"));
    }
}

#[test]
fn a_signal_does_not_end_in_success_if_the_pool_refuses_mapped_pages() {
    let lab = full_pool(&["file"]);
    let mapping = Mapping::of(lab.file("file"));
    mapping.write(0, b"NEW").unwrap();
    assert!(!lab.stop_with("TERM"));
    let log = lab.log();
    let since_mounting = log.rsplit(" mounted ").next().unwrap();
    assert!(since_mounting.contains("through a mapping cannot be saved"));
    assert!(!since_mounting.contains("everything is saved"));
}

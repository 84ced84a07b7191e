//! Changes that must be durable when their call returns, without an `fsync`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, copy_file_range, fallocate};

use crate::common::{Lab, read_fresh};

/// Everything that a call can change, apart from access times.
const DESCRIBE: &str = "cd mnt; find . -printf '%p %y %m %U %G %n %s %b %T@ %C@ %l\n' | sort
    find . -type f -exec md5sum {} + | sort; getfattr -Rhdm- .";

const NAME_CHANGES: [&str; 8] = [
    "mkdir d",
    ": > d/new",
    "ln file d/link",
    "ln -s file d/symlink",
    "mkfifo d/fifo",
    "mv d/link d/moved",
    "rm d/*",
    "rmdir d",
];

const OTHER_CHANGES: [&str; 12] = [
    "echo more >> file",
    "chmod 600 file",
    "chown 12:34 file",
    "truncate -s 9000 file",
    "touch -d 2001-01-01 file",
    "setfattr -n user.a -v b file",
    "setfattr -x user.a file",
    "setfacl -m u:56:r file",
    "cp file copy",
    ": > copy",
    "chmod 700 .",
    "chown -h 7 symlink",
];

fn check_each_survives_a_crash(options: &str, changes: &[&str]) {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&["-o", options]);
    lab.shell("echo bytes > mnt/file; ln -s file mnt/symlink; sync mnt");
    for change in changes {
        let before = lab.shell(DESCRIBE);
        let after = lab.shell(&format!("(cd mnt; {change}); {DESCRIBE}"));
        lab.stop_with("KILL");
        lab.mount(&["-o", options]);
        assert_ne!(before, after, "{change}");
        assert_eq!(lab.shell(DESCRIBE), after, "{change}");
    }
}

#[test]
fn with_sync_every_change_survives_a_crash_straight_after_it() {
    check_each_survives_a_crash("sync", &[&NAME_CHANGES[..], &OTHER_CHANGES].concat());
}

#[test]
fn with_dirsync_every_change_of_a_name_survives_a_crash_straight_after_it() {
    check_each_survives_a_crash("dirsync", &NAME_CHANGES);
}

#[test]
fn every_change_through_a_synchronous_file_survives_a_crash_straight_after_it() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    lab.put("source", 1, 5000);
    let changes: [&dyn Fn(&File); 5] = [
        &|file| file.write_all_at(&[7; 9000], 0).unwrap(),
        &|file| fallocate(file, FallocateFlags::ZERO_RANGE, 10, 10).unwrap(),
        &|file| fallocate(file, FallocateFlags::empty(), 0, 20_000).unwrap(),
        &|file| file.set_len(8000).unwrap(),
        &|file| {
            let source = File::open(lab.file("source")).unwrap();
            assert_eq!(copy_file_range(source, None, file, None, 5000), Ok(5000));
        },
    ];
    for (options, flags) in [("async", libc::O_DSYNC), ("sync", 0)] {
        for (index, change) in changes.iter().enumerate() {
            lab.stop_with("KILL");
            lab.mount(&["-o", options]);
            let mut opening = File::options();
            opening.write(true).create(true).custom_flags(flags);
            change(&opening.open(lab.file(options)).unwrap());
            let after = read_fresh(lab.file(options)).unwrap();
            lab.stop_with("KILL");
            lab.mount(&[]);
            let found = fs::read(lab.file(options)).unwrap();
            assert!(found == after, "change {index} with {options}");
        }
    }
}

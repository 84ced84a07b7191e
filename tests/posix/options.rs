//! What the words after `-o` do.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::Lab;
use crate::errno;

fn mounted_with(options: &str) -> Lab {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&["-o", options]);
    lab
}

#[test]
fn ro_refuses_every_change() {
    let lab = mounted_with("rw");
    lab.put("file", 1, 1000);
    lab.unmount();
    lab.mount(&["-o", "ro"]);
    lab.check("file", 1, 1000);
    assert_eq!(errno(fs::write(lab.file("file"), "other")), libc::EROFS);
    assert_eq!(errno(fs::remove_file(lab.file("file"))), libc::EROFS);
    assert_eq!(errno(fs::create_dir(lab.file("new"))), libc::EROFS);
}

#[test]
fn other_users_get_in_only_with_allow_other() {
    for (options, outcome) in [("defaults", "denied\n"), ("allow_other", "file\n")] {
        let script = "chmod 755 .; touch mnt/file; setpriv --reuid 1000 ls mnt || echo denied";
        assert_eq!(mounted_with(options).shell(script), outcome);
    }
}

#[test]
fn programs_run_from_the_mount_unless_it_is_noexec() {
    for (options, outcome) in [("exec", "ran\n"), ("noexec", "denied\n")] {
        assert_eq!(
            mounted_with(options).shell("cp /bin/echo mnt/; mnt/echo ran || echo denied"),
            outcome
        );
    }
}

#[test]
fn reading_updates_the_access_time_as_the_options_say() {
    for (options, expected) in [
        ("noatime", [false, false]),
        ("relatime", [true, false]),
        ("strictatime", [true, true]),
    ] {
        let lab = mounted_with(options);
        lab.put("file", 1, 1000);
        let accessed = || {
            lab.file("file")
                .metadata()
                .map(|file| (file.atime(), file.atime_nsec()))
                .unwrap()
        };
        let updates = [(); 2].map(|()| {
            let before = accessed();
            lab.check("file", 1, 1000);
            accessed() > before
        });
        assert_eq!(updates, expected, "{options}");
    }
}

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use crate::*;

#[test]
fn a_snapshot_has_everything_as_it_was_even_after_a_kill() {
    let lab = mounted("rw");
    lab.shell(POPULATE);
    let before = describe(&lab, "mnt");
    snapshot(&lab, "create", &["then"]);
    lab.stop_with("KILL");
    lab.mount(&[]);
    assert_eq!(describe(&lab, "mnt/.snapshots/then"), before);

    lab.shell(VANDALISE);
    snapshot(&lab, "create", &["later"]);
    let later = describe(&lab, "mnt");
    lab.shell("rm -r mnt/*");
    lab.remount();
    assert_eq!(describe(&lab, "mnt/.snapshots/then"), before);
    assert_eq!(describe(&lab, "mnt/.snapshots/later"), later);
    let holes = File::open(lab.file(".snapshots/then/holes")).unwrap();
    let data = rustix::fs::seek(holes, rustix::fs::SeekFrom::Data(0));
    assert_eq!(data, Ok(5 * MIB as u64));
    assert_consistent(&lab);
}

#[test]
fn the_directory_can_be_entered_but_is_not_listed() {
    let lab = mounted("rw");
    lab.put("file", 1, 1000);
    assert!(!lab.file(".snapshots/one").exists());
    snapshot(&lab, "create", &["one"]);
    assert_eq!(lab.shell("find mnt"), "mnt\nmnt/file\n");
    assert_eq!(lab.shell("ls -a mnt/.snapshots"), ".\n..\none\n");
    let up = lab.shell("cd -P mnt/.snapshots/one/../..; pwd -P");
    assert_eq!(up.trim(), lab.path("mnt").to_str().unwrap());
    let number = |path: &str| fs::metadata(lab.file(path)).unwrap().ino();
    assert_ne!(number("file"), number(".snapshots/one/file"));

    // The kernel must keep neither that a name is missing, nor what it led to.
    assert!(!lab.file(".snapshots/two").exists());
    snapshot(&lab, "create", &["two"]);
    assert_ne!(number(".snapshots/one/file"), number(".snapshots/two/file"));
    snapshot(&lab, "delete", &["one"]);
    assert!(!lab.file(".snapshots/one/file").exists());
    lab.put("file", 2, 1000);
    snapshot(&lab, "create", &["one"]);
    lab.check(".snapshots/one/file", 2, 1000);
    lab.check(".snapshots/two/file", 1, 1000);
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let lab = mounted("strictatime");
    lab.shell(POPULATE);
    snapshot(&lab, "create", &["s"]);
    let before = describe(&lab, "mnt/.snapshots/s");
    for change in [
        ": >>link",
        ": >new",
        "mkdir new",
        "rm link",
        "rmdir empty",
        "mv link new",
        "mv link ../..",
        "mv ../../link .",
        "ln link ../../new",
        "ln -s a b",
        "chmod 0 link",
        "touch link",
        "truncate -s0 link",
        "setfattr -n user.a link",
        "setfattr -x user.colour link",
        "fallocate -l 1 link",
        "mkdir ../new",
        "rmdir ../s",
        "mv ../s ../t",
        "chmod 777 ..",
        "rmdir ../../.snapshots",
        "mv ../../.snapshots ../../new",
        "mv -T ../../empty ../../.snapshots",
    ] {
        let said = lab.shell(&format!("cd mnt/.snapshots/s; ! ({change}) 2>&1"));
        assert!(said.contains("Read-only file system"), "{change}: {said}");
    }
    assert_eq!(describe(&lab, "mnt/.snapshots/s"), before);
    assert_consistent(&lab);
}

#[test]
fn a_pool_with_a_directory_of_that_name_keeps_it_and_is_told() {
    let lab = mounted("rw");
    lab.shell("mkdir mnt/.snapshots; echo mine >mnt/.snapshots/one");
    let said = lab.ok(&["snapshot", "create", "mnt", "one"]);
    assert!(
        said.contains("snapshots are in .mendfs-snapshots"),
        "{said}"
    );
    let read = "cat mnt/.snapshots/one mnt/.mendfs-snapshots/one/.snapshots/one";
    assert_eq!(lab.shell(read), "mine\nmine\n");

    lab.shell("rm -r mnt/.snapshots");
    assert_eq!(snapshot(&lab, "list", &[])["directory"], ".snapshots");
    assert_eq!(lab.shell("cat mnt/.snapshots/one/.snapshots/one"), "mine\n");
    snapshot(&lab, "restore", &["one"]);
    assert_eq!(lab.shell(read), "mine\nmine\n");
}

#[test]
fn a_bad_or_taken_name_gets_its_reason_and_no_name_means_the_time() {
    let lab = mounted("rw");
    snapshot(&lab, "create", &["café au lait"]);
    let refused = |action, name: &str| lab.refused(&["snapshot", action, "pool", name]);
    assert!(refused("create", "café au lait").contains("already a snapshot named"));
    for name in ["", ".", "..", "a/b", "a\nb", &"x".repeat(256)] {
        assert!(refused("create", name).contains("cannot name a snapshot"));
        assert!(refused("delete", name).contains("no snapshot named"));
        assert!(refused("restore", name).contains("no snapshot named"));
    }
    assert_eq!(names(&lab), ["café au lait"]);

    let year = lab.shell("date -u +%Y-");
    (0..3).for_each(|_| drop(snapshot(&lab, "create", &[])));
    assert!(
        names(&lab)[1..]
            .iter()
            .all(|it| it.starts_with(year.trim()))
    );
    lab.unmount();
    lab.mount(&["-o", "ro"]);
    assert!(refused("create", "x").contains("read-only"));
    assert_eq!(names(&lab).len(), 4);
}

#[test]
fn what_was_written_through_a_mapping_is_in_the_snapshot() {
    let lab = mounted("rw");
    // Started first, because starting a program closes its copy of our file, which flushes it.
    let mut shell = lab.command("bash");
    shell.args(["-c", "cat; $0 snapshot create pool s", common::BINARY]);
    let mut shell = shell.stdin(std::process::Stdio::piped()).spawn().unwrap();
    let mut options = File::options();
    let file = options
        .read(true)
        .write(true)
        .create(true)
        .open(lab.file("file"));
    // So much that the kernel is still sending it when `sync` returns.
    let bytes = common::noise(1, 48 << 20);
    common::write_mapped(&file.unwrap(), &bytes, || {
        assert!(shell.wait().unwrap().success());
        assert!(fs::read(lab.file(".snapshots/s/file")).unwrap() == bytes);
    });
}

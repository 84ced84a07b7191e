//! Snapshots change the tree behind the kernel's back, and must see what only the kernel has. Some of these
//! tests can fail only on an older kernel, so `scripts/test-kernel.sh` runs them too.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::time::SystemTime;

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags, XattrFlags};

use crate::common::mapping::Mapping;
use crate::*;

/// Slow compression keeps the mount behind the kernel, as slow drives would.
const SLOW: &str = "compression=zstd-19";
const OLD: &[u8] = &[b'o'; 16384];

/// Each of `names` holds [`OLD`] in the snapshot "s", and something else now.
fn changed_since_snapshot(names: &[&str]) -> Lab {
    let lab = mounted("rw");
    let write_all = |bytes| {
        names
            .iter()
            .for_each(|name| fs::write(lab.file(name), bytes).unwrap())
    };
    write_all(OLD);
    snapshot(&lab, "create", &["s"]);
    write_all(&[b'n'; OLD.len()]);
    lab
}

fn open(lab: &Lab, name: &str) -> File {
    File::options()
        .read(true)
        .write(true)
        .open(lab.file(name))
        .unwrap()
}

#[test]
fn a_snapshot_has_the_pages_of_a_mapping_that_are_still_dirty() {
    let lab = mounted(SLOW);
    let (_mapping, bytes) = Mapping::scattered(lab.file("file"), 1);
    snapshot(&lab, "create", &["s"]);
    assert!(fs::read(lab.file(".snapshots/s/file")).unwrap() == bytes);
}

#[test]
fn a_snapshot_has_the_pages_that_the_kernel_has_queued_even_if_no_path_leads_to_the_mount() {
    let lab = mounted(SLOW);
    let (_mapping, bytes) = Mapping::scattered(lab.file("file"), 1);
    let root = File::open(lab.path("mnt")).unwrap();
    lab.tmpfs("mnt", "size=1m");
    // While the mount is stopped, the pages and the command queue up, so that they then race.
    let daemon = lab.daemon_pid().unwrap();
    lab.shell(&format!("kill -STOP {daemon}"));
    let mut command = lab.command("bash");
    let script = "$0 snapshot create pool s & sleep 2; kill -CONT $1; wait $!";
    command.args(["-c", script, common::BINARY, &daemon.to_string()]);
    let mut command = command.spawn().unwrap();
    rustix::fs::syncfs(root).unwrap();
    assert!(command.wait().unwrap().success());
    lab.shell("umount -ic mnt");
    assert!(fs::read(lab.file(".snapshots/s/file")).unwrap() == bytes);
}

#[test]
fn a_file_that_was_mapped_during_a_snapshot_gives_its_space_back() {
    let lab = mounted("rw");
    lab.put("file", 1, 8 * MIB);
    let mapping = Mapping::of(lab.file("file"));
    snapshot(&lab, "create", &["s"]);
    snapshot(&lab, "delete", &["s"]);
    drop(mapping);
    fs::remove_file(lab.file("file")).unwrap();
    await_used_below(&lab, 4 * MIB);
}

#[test]
fn a_descriptor_from_before_a_restore_changes_nothing_before_or_after_the_file_is_opened_again() {
    let lab = changed_since_snapshot(&["file", "source"]);
    let [old, source] = ["file", "source"].map(|name| open(&lab, name));
    snapshot(&lab, "restore", &["s"]);
    let attempt = || {
        let allocate = |how| Ok(rustix::fs::fallocate(&old, how, 0, 20_000)?);
        let copied =
            rustix::fs::copy_file_range(&source, Some(&mut 0), &old, Some(&mut 9000), 9000);
        let linked = rustix::fs::linkat(&old, "", CWD, lab.file("link"), AtFlags::EMPTY_PATH);
        let results = [
            old.write_all_at(b"stale", 0),
            old.set_len(5),
            allocate(FallocateFlags::empty()),
            allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE),
            copied.map(drop).map_err(Into::into),
            linked.map_err(Into::into),
            old.set_permissions(Permissions::from_mode(0o600)),
            old.set_modified(SystemTime::UNIX_EPOCH),
            std::os::unix::fs::fchown(&old, Some(7), None),
            rustix::fs::fsetxattr(&old, "user.stale", b"1", XattrFlags::empty())
                .map_err(Into::into),
        ];
        results.map(|result| result.err()?.raw_os_error())
    };
    let read_old = || {
        let mut read = [0; 5];
        old.read_exact_at(&mut read, 0).unwrap();
        read
    };
    assert_eq!(attempt(), [Some(libc::ESTALE); 10]);
    assert_eq!(read_old(), OLD[..5]);
    let new = open(&lab, "file");
    assert_eq!(attempt(), [Some(libc::ESTALE); 10]);
    assert_eq!(read_old(), OLD[..5]);
    assert_eq!(describe(&lab, "mnt"), describe(&lab, "mnt/.snapshots/s"));

    new.write_all_at(b"fresh", 0).unwrap();
    new.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    eventually("the old descriptor reads the change", || {
        read_old() == *b"fresh"
    });
    snapshot(&lab, "restore", &["s"]);
    assert_eq!(
        new.set_len(5).unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
    assert_eq!(read_old(), OLD[..5]);
    assert!(fs::read(lab.file("file")).unwrap() == OLD);
}

#[test]
fn a_path_changes_a_restored_file_that_an_old_writer_still_has_open() {
    let names = ["chmod", "link", "xattr"];
    let lab = changed_since_snapshot(&names);
    let old = names.map(|name| open(&lab, name));
    let number = fs::metadata(lab.file("chmod")).unwrap().ino();
    snapshot(&lab, "restore", &["s"]);
    lab.shell("cd mnt; chmod 600 chmod; ln link other; setfattr -n user.new -v 1 xattr");
    let changed = fs::metadata(lab.file("chmod")).unwrap();
    assert_eq!((changed.ino(), changed.mode() & 0o777), (number, 0o600));

    lab.shell(
        "cd mnt; head -c 8M /dev/urandom >>link; getfattr -n user.new xattr; ls -l; rm link other",
    );
    drop(old);
    await_used_below(&lab, 4 * MIB);
    assert_consistent(&lab);
}

#[test]
fn a_mapping_from_before_a_restore_changes_nothing_even_beside_a_newer_one() {
    let names = ["alone", "beside"];
    let lab = changed_since_snapshot(&names);
    let [alone, beside] = names.map(|name| Mapping::of(lab.file(name)));
    snapshot(&lab, "restore", &["s"]);
    beside.write(0, b"stale").unwrap();
    let newer = Mapping::of(lab.file("beside"));
    newer.write(5, b"fresh").unwrap();
    for old in [alone, beside] {
        old.write(100, b"stale").unwrap();
        assert!(old.sync().is_err());
    }
    newer.sync().unwrap();
    drop(newer);

    let expected = [OLD.to_vec(), [&OLD[..5], b"fresh", &OLD[10..]].concat()];
    let read_both = || names.map(|name| fs::read(lab.file(name)).unwrap());
    assert!(read_both() == expected);
    lab.remount();
    assert!(read_both() == expected);
}

#[test]
fn a_restore_keeps_the_mounts_inside_the_pool_or_is_refused() {
    let lab = mounted("rw");
    lab.shell("mkdir -p mnt/srv/old");
    snapshot(&lab, "create", &["s"]);
    // Both names on the way to this mount have changed, but lead where they did.
    lab.shell("cd mnt; mv srv/old srv/x; mv srv/x srv/old; mv srv x; mv x srv; mkdir srv/new");
    lab.tmpfs("mnt/srv/old", "size=1m");
    lab.tmpfs("mnt/srv/new", "size=1m");
    let said = lab.refused(&["snapshot", "restore", "pool", "s"]);
    assert!(
        said.contains("would unmount") && said.contains("mnt/srv/new"),
        "{said}"
    );
    assert_eq!(names(&lab), ["s"]);

    lab.shell("echo precious >mnt/srv/old/file; umount mnt/srv/new");
    // A namespace that another test made meanwhile has a copy of that mount for a while.
    eventually("it is restored", || {
        lab.run(&["snapshot", "restore", "pool", "s"])
            .status
            .success()
    });
    assert_eq!(
        lab.shell("ls mnt/srv; cat mnt/srv/old/file"),
        "old\nprecious\n"
    );
}

#[test]
fn a_mount_in_another_namespace_or_inside_a_snapshot_is_not_unmounted_either() {
    let lab = mounted("rw");
    lab.shell("mkdir mnt/srv other");
    snapshot(&lab, "create", &["s"]);
    let said = lab.shell(&format!(
        "mkdir mnt/srv/new
         unshare --mount sh -ec 'findmnt -rnt fuse.mendfs -o TARGET | grep -v ^$PWD/ | xargs -rn 1 umount -cil || true
           mount --bind mnt/srv other; mount -t tmpfs tmpfs other/new; mount -t tmpfs tmpfs mnt/.snapshots/s/srv
           for action in restore delete; do ! $0 snapshot $action pool s 2>&1; done' '{}'",
        common::BINARY
    ));
    for point in ["other/new", "mnt/.snapshots/s/srv"] {
        assert!(
            said.contains(&format!("{point} in the mount namespace of process")),
            "{said}"
        );
    }
    assert_eq!(names(&lab), ["s"]);
}

#[test]
fn nothing_of_a_deleted_snapshot_can_be_read_from_the_cache() {
    let lab = mounted("rw");
    lab.shell("cd mnt; echo secret >file; ln -s secret link");
    snapshot(&lab, "create", &["s"]);
    let [directory, file] =
        ["", "file"].map(|name| File::open(lab.file(".snapshots/s").join(name)).unwrap());
    let link = rustix::fs::openat(
        &directory,
        "link",
        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    );
    let link = link.unwrap();
    let attempt = || {
        [
            rustix::io::pread(&file, &mut [0; 3], 0).err(),
            rustix::fs::fstat(&file).err(),
            rustix::fs::openat(&directory, "file", OFlags::CLOEXEC, Mode::empty()).err(),
            rustix::fs::readlinkat(&link, "", []).err(),
        ]
    };
    // Twice, because the first read makes the kernel ask for the access time again.
    assert_eq!([attempt(), attempt()], [[None; 4]; 2]);
    snapshot(&lab, "delete", &["s"]);
    assert_eq!(attempt(), [Some(rustix::io::Errno::STALE); 4]);
}

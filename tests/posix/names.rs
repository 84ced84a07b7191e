//! Names, links, listings and inode numbers.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, StatxFlags};

use crate::common::{Lab, meanwhile, noise};
use crate::{errno, open};

/// The link count as the kernel has cached it, which must be what the mount says when asked.
#[track_caller]
fn links(file: &File) -> u64 {
    let cached = file.metadata().unwrap().nlink();
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let asked = rustix::fs::statx(file, "", flags, StatxFlags::NLINK).unwrap();
    assert_eq!(cached, u64::from(asked.stx_nlink));
    cached
}

#[test]
fn every_kind_of_inode_keeps_its_number_and_attributes_across_a_remount() {
    let lab = Lab::mounted();
    drop(UnixListener::bind(lab.file("socket")).unwrap());
    lab.shell(
        "cd mnt; mkdir -p directory/{a,b}; echo text > file; ln file hard; ln -s file soft; mkfifo fifo
         mknod char c 240 70000; mknod block b 4000 3; chown -h 12345:54321 *; chmod 7751 file directory
         touch -h -m -d '1960-01-02 03:04:05.123456789Z' *; touch -h -a -d '2400-01-01 00:00:00.000000001Z' *",
    );
    let stat = |format: &str, names: &str| {
        lab.shell(&format!(
            "cd mnt; TZ=UTC LC_ALL=C stat -c '{format}' {names}"
        ))
    };
    let everything = "%n %i %f %h %u %g %s %t %T %x %y %z";
    let before = stat(everything, "*");
    lab.remount();
    assert_eq!(stat(everything, "*"), before);
    assert_eq!(
        stat("%F %t:%T", "block char fifo socket"),
        "block special file fa0:3\ncharacter special file f0:11170\nfifo 0:0\nsocket 0:0\n"
    );
    assert_eq!(
        stat("%a %h %u:%g", "hard directory"),
        "7751 2 12345:54321\n7751 4 12345:54321\n"
    );
    assert_eq!(
        stat("%y, %x", "soft"),
        "1960-01-02 03:04:05.123456789 +0000, 2400-01-01 00:00:00.000000001 +0000\n"
    );
}

#[test]
fn fifos_and_sockets_carry_bytes() {
    let lab = Lab::mounted();
    assert_eq!(
        lab.shell("mkfifo mnt/fifo; echo through > mnt/fifo & cat mnt/fifo"),
        "through\n"
    );
    let listener = UnixListener::bind(lab.file("socket")).unwrap();
    UnixStream::connect(lab.file("socket"))
        .unwrap()
        .write_all(b"through")
        .unwrap();
    let mut heard = String::new();
    listener
        .accept()
        .unwrap()
        .0
        .read_to_string(&mut heard)
        .unwrap();
    assert_eq!(heard, "through");
}

#[test]
fn inode_numbers_are_not_used_twice() {
    let lab = Lab::mounted();
    let mut seen = BTreeSet::new();
    for _ in 0..3 {
        assert!(seen.insert(open(lab.file("file")).metadata().unwrap().ino()));
        fs::remove_file(lab.file("file")).unwrap();
        lab.remount();
    }
}

#[test]
fn names_are_any_bytes_up_to_255() {
    let lab = Lab::mounted();
    let every_byte: Vec<u8> = (1..=255).filter(|byte| *byte != b'/').collect();
    let names = BTreeSet::from(
        [&every_byte[..], b"\xff\xfe", b"a\nb", b"A\nB", &[0x80; 255]].map(OsStr::from_bytes),
    );
    names
        .iter()
        .for_each(|name| symlink(name, lab.file(name)).unwrap());
    assert_eq!(
        errno(File::create(lab.file("n".repeat(256)))),
        libc::ENAMETOOLONG
    );
    lab.remount();
    let listed: BTreeSet<_> = fs::read_dir(lab.path("mnt"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name())
        .collect();
    assert!(listed.iter().eq(&names));
    names
        .iter()
        .for_each(|name| assert_eq!(fs::read_link(lab.file(name)).unwrap().as_os_str(), *name));
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let lab = Lab::mounted();
    lab.shell("cd mnt; mkdir -p left/directory right; echo inner > left/directory/inner; echo outer > right/file");
    let rename = |to: &str, flags| {
        rustix::fs::renameat_with(CWD, lab.file("left/directory"), CWD, lab.file(to), flags)
    };
    assert_eq!(
        errno(rename("right/file", RenameFlags::NOREPLACE)),
        libc::EEXIST
    );
    assert_eq!(
        errno(rename("right/absent", RenameFlags::EXCHANGE)),
        libc::ENOENT
    );
    rename("right/file", RenameFlags::EXCHANGE).unwrap();
    rename("left/file", RenameFlags::NOREPLACE).unwrap();
    for _ in 0..2 {
        assert_eq!(
            lab.shell("cd mnt; cat left/file right/file/inner; stat -c %h left right"),
            "outer\ninner\n2\n3\n"
        );
        lab.remount();
    }
}

#[test]
fn a_file_unlinked_while_open_stays_usable_while_space_is_reclaimed() {
    let lab = Lab::mounted();
    lab.put("file", 1, 100_000);
    lab.put("junk", 2, 8 << 20);
    let file = open(lab.file("file"));
    let junk_shard = lab.shards(0).pop().unwrap();
    lab.shell("rm mnt/file mnt/junk");
    assert_eq!(links(&file), 0);
    crate::common::eventually("its segment is reclaimed", || {
        !junk_shard.exists() && !junk_shard.with_extension("shard").exists()
    });
    file.write_all_at(b"more", 100_000).unwrap();
    let bytes = crate::common::read_fresh(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
    assert!(bytes == [&noise(1, 100_000)[..], b"more"].concat());
}

#[test]
fn a_tmpfile_has_no_links_until_it_is_given_a_name() {
    let lab = Lab::mounted();
    let tmpfile = |flags| {
        File::from(
            rustix::fs::open(
                lab.path("mnt"),
                OFlags::TMPFILE | OFlags::RDWR | flags,
                Mode::RUSR,
            )
            .unwrap(),
        )
    };
    let name = |file: &File, name: &str| {
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::linkat(CWD, path, CWD, lab.file(name), AtFlags::SYMLINK_FOLLOW)
    };
    {
        let mut file = tmpfile(OFlags::empty());
        let unnameable = tmpfile(OFlags::EXCL);
        assert_eq!(links(&file), 0);
        file.write_all(&noise(1, 10_000)).unwrap();
        assert_eq!((links(&file), lab.shell("ls -A mnt").len()), (0, 0));
        name(&file, "named").unwrap();
        assert_eq!(links(&file), 1);
        assert_eq!(errno(name(&unnameable, "never")), libc::ENOENT);
    }
    lab.remount();
    lab.check("named", 1, 10_000);
    assert_eq!(lab.shell("stat -c '%n %h %a' mnt/*"), "mnt/named 1 400\n");
}

#[test]
fn a_listing_shows_each_lasting_name_once_while_others_come_and_go() {
    let lab = Lab::mounted();
    let mount = lab.path("mnt");
    let lasting: Vec<_> = (0..600).map(|index| format!("{index:0100}")).collect();
    for name in &lasting {
        open(mount.join(name));
        open(mount.join(format!("{name}-doomed")));
    }
    let mut seen = Vec::new();
    for (step, entry) in fs::read_dir(&mount).unwrap().enumerate() {
        let entry = entry.unwrap();
        if let Some(name) = lasting.get(step * 7 % 600).filter(|_| step < 600) {
            fs::rename(
                mount.join(format!("{name}-doomed")),
                mount.join(format!("{name}-moved")),
            )
            .unwrap();
        }
        let name = entry.file_name().into_string().unwrap();
        if !name.contains('-') {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
            seen.push(name);
        }
    }
    seen.sort();
    assert_eq!(seen, lasting);

    // Deleting what has been listed, as `rm -r` does, must skip nothing.
    fs::read_dir(&mount)
        .unwrap()
        .for_each(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 0);
}

#[test]
fn a_listing_ends_although_each_name_read_makes_another_and_a_rewind_shows_those() {
    let lab = Lab::mounted();
    lab.shell("touch mnt/{1..50}");
    let mut listing = rustix::fs::Dir::new(File::open(lab.path("mnt")).unwrap()).unwrap();
    for (step, _) in listing.by_ref().enumerate() {
        assert!(step < 52, "the listing goes on");
        open(lab.file(format!("new-{step}")));
    }
    listing.rewind();
    assert_eq!(listing.count(), 2 * 52);
}

#[test]
fn a_name_that_is_replaced_by_rename_is_never_absent_or_partial() {
    let lab = Lab::mounted();
    let name = lab.file("name");
    let scratch = lab.file("scratch");
    fs::write(&name, [0; 5000]).unwrap();
    let replace = |run| {
        fs::write(&scratch, [run as u8; 5000]).unwrap();
        fs::rename(&scratch, &name).unwrap();
    };
    meanwhile(replace, || {
        for _ in 0..500 {
            let bytes = crate::common::read_fresh(&name).unwrap();
            assert!(bytes == [bytes[0]; 5000]);
            assert!(
                fs::read_dir(lab.path("mnt"))
                    .unwrap()
                    .any(|entry| entry.unwrap().file_name() == "name")
            );
        }
    });
}

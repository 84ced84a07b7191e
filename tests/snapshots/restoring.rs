use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::*;

fn restore(lab: &Lab, name: &str) -> String {
    let kept = &snapshot(lab, "restore", &[name])["snapshots"][0];
    assert_eq!(kept["origin"], "restore");
    kept["name"].as_str().unwrap().to_owned()
}

#[test]
fn restoring_works_under_the_kernels_caches_or_unmounted_and_can_be_undone() {
    for is_mounted in [true, false] {
        let lab = mounted("rw");
        let restore = |name: &str| {
            if !is_mounted {
                lab.unmount();
            }
            let kept = restore(&lab, name);
            if !is_mounted {
                lab.mount(&[]);
            }
            kept
        };
        lab.shell(POPULATE);
        let good = describe(&lab, "mnt");
        snapshot(&lab, "create", &["good"]);
        lab.shell(VANDALISE);
        assert!(!lab.file("link").exists());
        let bad = describe(&lab, "mnt");

        let kept = restore("good");
        assert_eq!(describe(&lab, "mnt"), good);
        assert!(!lab.file("moved").exists());
        restore(&kept);
        assert_eq!(describe(&lab, "mnt"), bad);
        restore("good");
        for name in names(&lab) {
            snapshot(&lab, "delete", &[&name]);
        }
        lab.remount();
        assert_eq!(describe(&lab, "mnt"), good);
        lab.shell(VANDALISE);
        assert_consistent(&lab);
    }
}

#[test]
fn open_files_see_the_restored_bytes_and_a_removed_directory_comes_back_usable() {
    let lab = mounted("rw");
    lab.shell("cd mnt; mkdir dir; echo old >dir/inner; echo old >file");
    snapshot(&lab, "create", &["s"]);
    let directory = File::open(lab.file("dir")).unwrap();
    lab.shell("cd mnt; rm -r dir; echo new and longer >file; echo young >young");
    let [file, young] = ["file", "young"].map(|name| File::open(lab.file(name)).unwrap());
    let mut bytes = [0; 20];
    assert_eq!(file.read_at(&mut bytes, 0).unwrap(), 15);

    restore(&lab, "s");
    let len = file.read_at(&mut bytes, 0).unwrap();
    assert_eq!(&bytes[..len], b"old\n");
    let stale = young.read_at(&mut bytes, 0).unwrap_err();
    assert_eq!(stale.raw_os_error(), Some(libc::ESTALE));
    assert_eq!(lab.shell("cd mnt/dir; touch more; ls"), "inner\nmore\n");
    drop((directory, file, young));
    assert_consistent(&lab);
}

#[test]
fn a_writer_from_before_a_restore_cannot_harm_a_file_that_it_changed() {
    let lab = mounted("rw");
    lab.shell("cd mnt; echo a long first line | tee changed >same");
    snapshot(&lab, "create", &["s"]);
    lab.shell("echo new >mnt/changed");
    let append_to = |name| File::options().append(true).open(lab.file(name)).unwrap();
    let [mut changed, mut same] = ["changed", "same"].map(append_to);
    restore(&lab, "s");
    let refused = changed.write_all(b"more\n").unwrap_err();
    assert_eq!(refused.raw_os_error(), Some(libc::ESTALE));
    same.write_all(b"more\n").unwrap();
    append_to("changed").write_all(b"more\n").unwrap();
    let expected = "a long first line\nmore\n".repeat(2);
    assert_eq!(lab.shell("cat mnt/changed mnt/same"), expected);
}

#[test]
fn a_restore_that_the_pool_lacks_room_for_is_refused_and_works_once_there_is() {
    for fill in ["fallocate -l 18M image", "seq 10000 | xargs touch"] {
        let lab = on_small_drive();
        lab.shell(&format!("cd mnt; mkdir old; cd old; {fill}"));
        snapshot(&lab, "create", &["s"]);
        lab.shell("rm -r mnt/old");
        await_used_below(&lab, 16 * MIB);
        lab.shell("! cat /dev/zero >mnt/filler");
        let said = lab.refused(&["snapshot", "restore", "pool", "s"]);
        assert!(said.contains("which the pool lacks"), "{said}");
        lab.shell("rm mnt/filler");
        restore(&lab, "s");
        lab.shell("mv mnt/old mnt/new");
        assert_consistent(&lab);
    }
}

#[test]
fn a_restore_that_is_killed_has_happened_or_has_not() {
    let lab = mounted("rw");
    lab.shell("cd mnt; mkdir d; cd d; seq 20000 | xargs touch");
    snapshot(&lab, "create", &["full"]);
    lab.shell("mv mnt/d mnt/gone; rm -r mnt/gone");
    let mut command = lab.command(common::BINARY);
    let mut command = (command
        .args(["snapshot", "restore", "pool", "full"])
        .spawn())
    .unwrap();
    while !lab.log().contains("restoring snapshot") {
        assert_eq!(command.try_wait().unwrap(), None);
    }
    lab.shell("sync mnt");
    lab.stop_with("KILL");
    command.wait().unwrap();
    assert_eq!(lab.json("check")["problems"], serde_json::json!([]));

    lab.mount(&[]);
    assert_eq!(fs::read_dir(lab.file("d")).unwrap().count(), 20000);
    lab.shell("rm mnt/d/20000; touch mnt/d/0");
    assert_eq!(fs::read_dir(lab.file("d")).unwrap().count(), 20000);
    assert_consistent(&lab);
}

#[test]
fn writers_and_readers_go_on_through_snapshots_and_restores() {
    let lab = mounted("segment_size=1MiB");
    lab.shell("mkdir mnt/d");
    lab.put("still", 7, 3 * MIB);
    snapshot(&lab, "create", &["first"]);
    let [directory, still] = ["d", "still"].map(|name| lab.file(name));
    let work = |turn: u64| {
        // A file that a restore takes away under its writer is no fault.
        drop(fs::write(
            directory.join((turn % 50).to_string()),
            [1; 30_000],
        ));
        drop(fs::remove_file(directory.join((turn * 7 % 50).to_string())));
        assert!(common::read_fresh(&still).unwrap() == common::noise(7, 3 * MIB));
    };
    common::meanwhile(work, || {
        for _ in 0..15 {
            snapshot(&lab, "create", &["next"]);
            let kept = restore(&lab, "first");
            snapshot(&lab, "delete", &["next"]);
            snapshot(&lab, "delete", &[&kept]);
        }
    });
    let cached = describe(&lab, "mnt");
    lab.remount();
    assert_eq!(describe(&lab, "mnt"), cached);
    assert_consistent(&lab);
}

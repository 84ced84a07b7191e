//! Drives go away, come back, change places, fail and hang.

use std::fs;
use std::time::{Duration, Instant};

use crate::common::{Lab, eventually, read_fresh};
use crate::{
    assert_files, assert_whole, fingerprint, name, node_state, shard_bytes, small_pool, total,
    write_files,
};

/// Longer than the healer takes to start.
const WHILE: Duration = Duration::from_secs(3);

/// A mounted pool with each node on a drive of its own, which keeps its contents when unplugged.
fn pool_on_drives() -> Lab {
    let lab = Lab::empty();
    lab.shell("for n in $(seq -w 0 13); do mkdir -p drives/$n pool/node-$n; mount -t tmpfs -o size=24m tmpfs drives/$n; done");
    (0..14).for_each(|node| plug(&lab, node));
    lab.mount(&["--init"]);
    lab
}

fn plug(lab: &Lab, node: usize) {
    lab.shell(&format!(
        "mount --bind drives/{node:02} pool/node-{node:02}"
    ));
}

fn unplug(lab: &Lab, node: usize) {
    lab.shell(&format!("umount -l pool/node-{node:02}"));
}

fn is_empty(lab: &Lab, node: usize) -> bool {
    fs::read_dir(lab.node(node)).unwrap().next().is_none()
}

#[test]
fn an_unmounted_drive_is_not_healed_onto_the_disk_beneath_but_a_new_drive_is() {
    let lab = pool_on_drives();
    write_files(&lab, 0..4);
    unplug(&lab, 3);
    write_files(&lab, 4..6);
    std::thread::sleep(WHILE);
    lab.remount();
    assert_eq!(lab.run(&["heal", "pool"]).status.code(), Some(3));
    assert_eq!(
        (node_state(&lab, 3).as_str(), &lab.status()["can_lose"]),
        ("offline", &3.into())
    );
    assert!(is_empty(&lab, 3));

    lab.tmpfs("pool/node-03", "size=24m");
    assert_whole(&lab, 0..6);
}

#[test]
fn a_node_that_was_away_catches_up_on_only_what_it_missed_and_brings_nothing_back() {
    let lab = pool_on_drives();
    write_files(&lab, 0..30);
    let had = lab.shards(6);
    unplug(&lab, 6);
    lab.shell("rm mnt/file-2[0-8]; mv mnt/file-29 mnt/renamed");
    write_files(&lab, 30..32);
    eventually("the deleted files' segments are gone", || {
        lab.shards(0).len() < had.len()
    });
    lab.unmount();
    plug(&lab, 6);
    lab.mount(&[]);

    assert_whole(&lab, 0..20);
    let rebuilt = total(&lab.repairs(), "rebuilt_bytes");
    assert!(
        rebuilt > 0 && rebuilt < shard_bytes(&lab, 6) / 3,
        "{rebuilt}"
    );
    assert!(
        (20..30).all(|number| !lab.file(name(number)).exists()) && lab.file("renamed").exists()
    );
    eventually("its stale shards are gone", || {
        lab.shards(6).len() == lab.shards(0).len()
    });
}

#[test]
fn reordered_nodes_need_no_rebuild_whether_mounted_or_not() {
    let lab = small_pool();
    write_files(&lab, 0..4);
    lab.remount();
    let exchange = |one, other| {
        let cwd = rustix::fs::CWD;
        let flags = rustix::fs::RenameFlags::EXCHANGE;
        rustix::fs::renameat_with(cwd, lab.node(one), cwd, lab.node(other), flags).unwrap();
    };
    exchange(0, 1);
    assert_whole(&lab, 0..4);
    lab.unmount();
    (2..8).for_each(|node| exchange(node, 15 - node));
    lab.mount(&[]);
    assert_whole(&lab, 0..4);
    assert!(
        lab.status()["nodes"][2]["location"]
            .as_str()
            .unwrap()
            .ends_with("node-13")
    );
    assert_eq!(lab.repairs().len(), 0);
}

#[test]
fn another_pools_node_and_somebodys_files_are_never_touched() {
    let lab = small_pool();
    let other = small_pool();
    write_files(&other, 7..9);
    other.unmount();
    write_files(&lab, 0..3);
    lab.unmount();
    lab.delete_nodes(&[2, 5, 8]);
    lab.shell(&format!("cp -a {} pool/node-02", other.node(2).display()));
    lab.shell(
        "mkdir pool/node-05; echo mine > pool/node-05/thesis.tex; cp -a pool/node-09 pool/node-08",
    );
    let before = fingerprint(&lab, "pool/node-0[258]");

    lab.mount(&[]);
    write_files(&lab, 3..5);
    assert_eq!(lab.run(&["heal", "pool"]).status.code(), Some(3));
    assert_eq!([2, 5, 8].map(|node| node_state(&lab, node)), ["foreign"; 3]);
    assert_eq!(fingerprint(&lab, "pool/node-0[258]"), before);

    lab.delete_nodes(&[2, 5, 8]);
    assert_whole(&lab, 0..5);
}

#[test]
fn a_drive_that_goes_read_only_is_set_aside_and_rejoins() {
    let lab = pool_on_drives();
    write_files(&lab, 0..3);
    lab.remount();
    lab.shell("mount -o remount,ro drives/04");
    write_files(&lab, 3..6);
    assert_eq!(
        (node_state(&lab, 4).as_str(), &lab.status()["can_lose"]),
        ("read_only", &3.into())
    );
    lab.shell("mount -o remount,rw drives/04");
    assert_whole(&lab, 0..6);
}

/// A pool whose node 5 lies on another mount, which can be stopped or killed.
fn pool_with_a_fragile_drive() -> (Lab, Lab) {
    let drive = Lab::with_pool(1, 1);
    drive.mount(&[]);
    let lab = Lab::empty();
    lab.tmpfs("pool", "size=256m");
    std::os::unix::fs::symlink(drive.file("node"), lab.node(5)).unwrap();
    lab.mount(&["--init"]);
    write_files(&lab, 0..8);
    (lab, drive)
}

#[test]
fn a_drive_that_returns_errors_is_set_aside_and_rejoins() {
    let (lab, drive) = pool_with_a_fragile_drive();
    drive.stop_with("KILL");
    write_files(&lab, 8..10);
    assert_files(&lab, 0..10);
    assert_eq!(node_state(&lab, 5), "failing");
    drive.mount(&[]);
    assert_whole(&lab, 0..10);
}

#[test]
fn a_drive_that_hangs_holds_nothing_up_for_more_than_ten_seconds() {
    let (lab, drive) = pool_with_a_fragile_drive();
    let signal = |name: &str| drive.shell(&format!("kill -{name} {}", drive.daemon_pid().unwrap()));
    let promptly = |what: &str, action: &dyn Fn()| {
        let began = Instant::now();
        action();
        assert!(
            began.elapsed() < Duration::from_secs(10),
            "{what} took {:?}",
            began.elapsed()
        );
    };
    lab.shell("for shard in pool/node-05/*.shard; do dd if=$shard iflag=nocache count=0 status=none; done");
    signal("STOP");

    promptly("writing", &|| {
        fs::write(lab.file("waiting"), b"for the hung drive").unwrap();
        let file = fs::File::open(lab.file("waiting")).unwrap();
        std::thread::scope(|scope| {
            let sync = scope.spawn(|| file.sync_all().unwrap());
            assert_files(&lab, 0..1);
            assert!(!sync.is_finished(), "a read waited for a sync");
        });
    });
    promptly("reading", &|| assert_files(&lab, 0..8));
    promptly("writing again", &|| write_files(&lab, 8..10));
    promptly("status", &|| assert_eq!(node_state(&lab, 5), "hung"));
    promptly("unmounting", &|| drop(lab.ok(&["unmount", "mnt"])));
    promptly("status at rest", &|| {
        assert_eq!(node_state(&lab, 5), "hung")
    });

    signal("CONT");
    lab.stop_with("TERM");
    lab.mount(&[]);
    assert_whole(&lab, 0..10);
}

#[test]
fn unmounting_looks_at_no_node() {
    let drive = Lab::with_pool(1, 1);
    drive.mount(&[]);
    let lab = Lab::with_pool(1, 1);
    let on_drive = drive.file("").display().to_string();
    lab.shell(&format!("mv pool/* {on_drive}; ln -s {on_drive}* pool/"));
    lab.mount(&[]);
    lab.stop_with("KILL");
    let signal = |name: &str| drive.shell(&format!("kill -{name} {}", drive.daemon_pid().unwrap()));
    signal("STOP");
    let began = Instant::now();
    lab.ok(&["unmount", "mnt"]);
    let took = began.elapsed();
    signal("CONT");
    assert!(took < Duration::from_secs(10), "{took:?}");
}

#[test]
fn with_too_many_drives_away_the_mount_gives_errors_and_recovers_when_they_return() {
    let lab = pool_on_drives();
    write_files(&lab, 0..6);
    fs::write(lab.file("in flight"), b"not yet synced").unwrap();
    // They go at once. After a commit without node 0, its return would not make all readable.
    let signal = |name: &str| lab.shell(&format!("kill -{name} {}", lab.daemon_pid().unwrap()));
    signal("STOP");
    (0..5).for_each(|node| unplug(&lab, node));
    signal("CONT");
    lab.await_state("failed");
    assert_eq!(
        read_fresh(lab.file(name(0))).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_eq!(
        fs::write(lab.file("refused"), b"x")
            .unwrap_err()
            .raw_os_error(),
        Some(libc::EIO)
    );
    assert!(lab.log().contains("nodes 0, 1, 2, 3, 4 are gone"));
    assert!((0..5).all(|node| is_empty(&lab, node)));

    plug(&lab, 0);
    lab.await_state("read_only");
    assert_files(&lab, 0..6);
    (1..5).for_each(|node| plug(&lab, node));
    lab.await_state("healthy");
    write_files(&lab, 6..7);
    lab.remount();
    assert_whole(&lab, 0..7);
    assert_eq!(fs::read(lab.file("in flight")).unwrap(), b"not yet synced");
}

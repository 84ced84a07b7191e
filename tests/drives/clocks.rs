//! Hosts whose wall clock is wrong, or once was.

use std::process::Command;
use std::time::SystemTime;

use crate::common::{noise, within, write_synced};
use crate::rig::{FILE_BYTES, NODES, POOL, Rig, SOON, disk, name, shards};

/// Where a host with no battery starts.
const LONG_AGO: &str = "@1970-01-02 00:00:00";
const FAR_AHEAD: &str = "@2100-01-01 00:00:00";
const DRIVE_BYTES: u64 = 64 << 20;

/// A mendfs command whose wall clock starts at `time`. The `faketime` program would run it as a
/// child of its own, out of reach of the clean-up, so only its library is used.
fn mendfs_at(rig: &Rig, time: &str, arguments: &[&str]) -> Command {
    let library = rig.shell("faketime -f +0 printenv LD_PRELOAD");
    let mut command = rig.mendfs(arguments);
    command.envs([
        ("LD_PRELOAD", library.trim()),
        ("FAKETIME", time),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("NO_FAKE_STAT", "1"),
    ]);
    command
}

fn run_at(rig: &Rig, time: &str, arguments: &[&str]) {
    let job = rig.start(mendfs_at(rig, time, arguments));
    assert_eq!(rig.finish(job, arguments[0]), Some(0));
}

/// Puts node 0 on a server, which `command` makes of its arguments.
fn serve_node_0(rig: &Rig, command: impl Fn(&[&str]) -> Command) {
    const LISTENING: &str = " on 127.0.0.1:";
    rig.ok(&["credentials", "keys"]);
    let credentials = "--credentials=keys/server.pem";
    let server = rig.start(command(&["serve", "disk0/node", "--listen=0", credentials]));
    rig.await_output(server, LISTENING);
    within(SOON, "the line ends", || rig.output(server).ends_with('\n'));
    // The library would leave these behind, since the server is ended by a signal.
    let pid = rig.pid(server);
    rig.shell(&format!(
        "rm -f /dev/shm/faketime_shm_{pid} /dev/shm/sem.faketime_sem_{pid}"
    ));
    let said = rig.output(server);
    let (_, rest) = said.split_once(LISTENING).unwrap();
    let port = rest.lines().next().unwrap();
    rig.list_nodes(|node| match node {
        0 => format!("127.0.0.1:{port}"),
        _ => format!("{}/node", disk(node)),
    });
    rig.set("credentials", "keys/mount.pem");
}

#[test]
fn a_server_whose_clock_is_at_1970_serves_its_node() {
    let rig = Rig::blank(&[], DRIVE_BYTES);
    serve_node_0(&rig, |arguments| mendfs_at(&rig, LONG_AGO, arguments));
    rig.ok(&["init", POOL]);
    rig.mount(&[]);
    rig.put_files(0..2);
    rig.check_files(0..2);
    assert_eq!(rig.status()["state"], "healthy");
}

#[test]
fn a_host_whose_clock_is_at_1970_can_use_its_servers() {
    let rig = Rig::blank(&[], DRIVE_BYTES);
    serve_node_0(&rig, |arguments| rig.mendfs(arguments));
    run_at(&rig, LONG_AGO, &["init", POOL]);
    run_at(&rig, LONG_AGO, &["scrub", POOL]);
}

#[test]
fn a_server_logs_and_serves_with_a_clock_that_no_date_can_show() {
    for time in ["@1969-01-01 00:00:00", "+9000y"] {
        let rig = Rig::blank(&[], DRIVE_BYTES);
        serve_node_0(&rig, |arguments| mendfs_at(&rig, time, arguments));
        run_at(&rig, time, &["init", POOL]);
        run_at(&rig, time, &["status", POOL]);
    }
}

#[test]
fn status_does_not_pass_off_a_scrub_dated_in_the_future_as_recent() {
    let rig = Rig::holding(0..1, &[]);
    run_at(&rig, FAR_AHEAD, &["scrub", POOL]);
    let said = rig.ok(&["status", POOL]);
    assert!(said.contains("which is in the future"), "{said}");
}

#[test]
fn a_scrub_dated_in_the_future_does_not_put_off_the_next() {
    let rig = Rig::holding(0..2, &[]);
    run_at(&rig, FAR_AHEAD, &["scrub", POOL]);
    rig.mount(&["-o", "scrub_interval=1s"]);
    within(SOON, "it is scrubbed again", || {
        let last = rig.status()["last_scrub_unix_seconds"].as_u64();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        last.is_some_and(|last| last <= now)
    });
}

#[test]
fn copies_of_a_pool_that_was_made_in_the_future_do_not_take_each_others_shards() {
    const OTHER_SEED: u64 = 99;
    let rig = Rig::blank(&[], DRIVE_BYTES);
    run_at(&rig, FAR_AHEAD, &["init", POOL]);
    let copy = Rig::blank(&[], DRIVE_BYTES);
    let copy_node = |from: &Rig, to: &Rig, node| {
        let source = from.node(node);
        to.shell(&format!("cp -a {} {}", source.display(), disk(node)));
    };
    (0..NODES).for_each(|node| copy_node(&rig, &copy, node));

    // The same changes but for the bytes, so that both logs have the same shape.
    copy.mount(&[]);
    write_synced(copy.file(name(0)), &noise(OTHER_SEED, FILE_BYTES));
    copy.unmount();
    rig.mount(&[]);
    rig.put_files(0..1);
    rig.unmount();

    // A node of the later epoch looks just like the last that has the newest changes, and the pool
    // rightly refuses to open without those. So the nodes go the other way.
    let newest = |rig: &Rig| {
        shards(&rig.node(0))
            .pop()
            .unwrap()
            .file_name()
            .unwrap()
            .to_owned()
    };
    assert_ne!(newest(&rig), newest(&copy));
    let (host, guest, seed) = match newest(&rig) > newest(&copy) {
        true => (&rig, &copy, 0),
        false => (&copy, &rig, OTHER_SEED),
    };

    // At least one of any three nodes holds data rather than parity.
    for node in 0..3 {
        host.shell(&format!("mv {}/node kept", disk(node)));
        copy_node(guest, host, node);
        host.ok(&["extract", POOL, "extracted"]);
        let extracted = std::fs::read(host.path("extracted").join(name(0))).unwrap();
        assert!(
            extracted == noise(seed, FILE_BYTES),
            "wrong bytes from node {node}"
        );
        host.delete_nodes(&[node]);
        host.shell(&format!("rm -r extracted; mv kept {}/node", disk(node)));
    }
}

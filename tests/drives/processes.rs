//! How commands start and end beside a stuck drive, which keeps a process from ever exiting.

use std::net::TcpListener;
use std::time::Duration;

use crate::common::{BINARY, within};
use crate::rig::{NODES, POOL, Rig, SOON};

fn hang_drive_0(rig: &Rig) {
    rig.drive(0).drop_caches();
    rig.drive(0).hang();
}

fn pool_with_a_hung_drive() -> Rig {
    let rig = Rig::holding(0..2, &[0]);
    hang_drive_0(&rig);
    rig
}

/// Runs a script that must succeed in time, though what it starts may never end.
fn script(rig: &Rig, text: &str) {
    let prelude = format!(
        "set -euxm; mendfs={BINARY}
        child_of() {{ until pgrep -P $1; do sleep 0.02; done; }}"
    );
    let mut command = rig.command("bash");
    command.args(["-c", &format!("{prelude}\n{text}")]);
    assert_eq!(rig.finish(rig.start(command), "the script"), Some(0));
}

/// Makes `pool` a directory of links to the nodes.
fn link_nodes(rig: &Rig) {
    let last = NODES - 1;
    rig.shell(&format!(
        "mkdir pool; for n in $(seq 0 {last}); do ln -s ../disk$n/node pool/node-0$n; done"
    ));
}

#[test]
fn a_pipe_from_a_command_ends_though_a_drive_is_hung() {
    let rig = pool_with_a_hung_drive();
    script(
        &rig,
        "said=$($mendfs status pool.toml 2>&1 3>&1) || [ $? = 3 ]; [[ $said = *hung* ]]",
    );
    assert!(rig.drive(0).is_stuck());
}

#[test]
fn a_mount_in_the_background_that_fails_returns_and_leaves_the_nodes_unlocked() {
    let rig = pool_with_a_hung_drive();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    script(
        &rig,
        &format!(
            "ln -s $mendfs mount.mendfs
            said=$(./mount.mendfs pool.toml mnt -o metrics_listen={address} 2>&1) && exit 1
            [[ $said = *{address}* ]]; flock -n disk1/node true
            said=$($mendfs mount pool.toml /proc/none --daemon 2>&1) && exit 1
            [[ $said = *'create the mount point'* ]]; flock -n disk1/node true"
        ),
    );
}

#[test]
fn an_interrupted_command_unlocks_the_nodes_though_a_drive_is_hung() {
    let rig = Rig::holding(0..2, &[0, 2]);
    // So that the scrub takes long enough to be interrupted.
    rig.drive(2).drop_caches();
    rig.drive(2).set_seek_time(Duration::from_millis(100));
    hang_drive_0(&rig);
    script(
        &rig,
        "$mendfs scrub pool.toml & child=$(child_of $!)
        until grep -q \"FLOCK .* $child \" /proc/locks; do sleep 0.02; done
        kill -INT %1; wait $! || status=$?; [ $status = 130 ]
        flock -w 20 disk1/node true",
    );
    assert!(rig.drive(0).is_stuck());
}

#[test]
fn a_signal_to_either_process_of_a_command_ends_both() {
    let rig = Rig::new(&[]);
    script(
        &rig,
        "ends_with() {
            wait $! || status=$?; [ $status = $1 ]
            while grep -qs '^State:.[RSD]' /proc/$child/status; do sleep 0.02; done
        }
        watch() {
            rm -f seen; $mendfs status pool.toml --watch > seen &
            child=$(child_of $!); until [ -s seen ]; do sleep 0.02; done
        }
        watch; kill -KILL $!; ends_with 137
        watch; kill -KILL $child; ends_with 137
        watch; kill -TERM $child; ends_with 143
        trap '' HUP; watch; kill -HUP $! $child; sleep 0.5; kill -TERM $!; ends_with 143",
    );
}

#[test]
fn a_mount_that_cannot_exit_says_so_and_frees_its_port() {
    let rig = pool_with_a_hung_drive();
    link_nodes(&rig);
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
    let address = address.unwrap();
    let option = format!("metrics_listen={address}");
    let mount = rig.start(rig.mendfs(&["mount", "pool", "mnt", "-o", &option]));
    rig.await_output(mount, " mounted ");
    script(&rig, "said=$($mendfs unmount mnt 2>&1)");
    rig.await_output(mount, "cannot exit until a stuck drive answers");
    assert!(rig.output(mount).contains("everything is saved"));
    within(SOON, "the port is free", || {
        TcpListener::bind(address).is_ok()
    });
}

#[test]
fn a_killed_mount_that_cannot_exit_holds_up_neither_status_nor_unmount() {
    let rig = pool_with_a_hung_drive();
    let mount = rig.start(rig.mendfs(&["mount", POOL, "mnt"]));
    rig.await_output(mount, " mounted ");
    let pid = rig.pid(mount);
    script(
        &rig,
        &format!(
            "kill -KILL {pid}; until grep -q '^State:.Z' /proc/{pid}/status; do sleep 0.02; done
            $mendfs status pool.toml || status=$?; [ $status = 3 ]"
        ),
    );
    script(
        &rig,
        "said=$($mendfs unmount mnt 2>&1) && exit 1
        [[ $said = *'does not answer'*--force* ]]",
    );
    script(&rig, "$mendfs unmount mnt --force");
    assert!(!rig.mounts().contains(&rig.path("mnt")));
}

#[test]
fn a_mount_point_that_would_hide_a_hung_node_is_refused() {
    let rig = pool_with_a_hung_drive();
    link_nodes(&rig);
    script(
        &rig,
        "said=$($mendfs mount pool disk0 --daemon 2>&1) && exit 1
        [[ $said = *'node-00 is inside the mount point'* ]]",
    );
}

#[test]
fn a_linked_node_can_be_moved_off_a_hung_drive() {
    let rig = pool_with_a_hung_drive();
    link_nodes(&rig);
    script(&rig, "$mendfs replace pool 0 new; $mendfs status pool");
}

#[test]
fn a_hung_spare_does_not_hold_up_a_move() {
    let rig = Rig::blank(&[0], 64 << 20);
    rig.list_nodes(|node| format!("nodes/{node}"));
    rig.shell("echo 'spares = [\"disk0/spare\"]' >> pool.toml; mkdir disk0/spare");
    rig.ok(&["init", POOL]);
    hang_drive_0(&rig);
    script(&rig, "$mendfs replace pool.toml 1 new");
    assert!(rig.drive(0).is_stuck());
}

#[test]
fn a_server_starts_though_its_drive_is_hung() {
    let rig = pool_with_a_hung_drive();
    rig.ok(&["credentials", "keys"]);
    let credentials = "--credentials=keys/server.pem";
    let server = rig.start(rig.mendfs(&["serve", "disk0/node", "--listen=0", credentials]));
    rig.await_output(server, "serving ");
    assert!(rig.drive(0).is_stuck());
}

#[test]
fn a_mount_that_is_killed_beside_a_hung_drive_leaves_the_other_nodes_unlocked() {
    let rig = pool_with_a_hung_drive();
    let first = rig.start(rig.mendfs(&["mount", POOL, "mnt"]));
    rig.await_output(first, " mounted ");
    rig.put_files(2..3);
    let pid = rig.pid(first);
    script(
        &rig,
        &format!(
            "flock -n disk1/node true && exit 1
            kill -KILL {pid}; flock -w 20 disk1/node true"
        ),
    );
    let second = rig.start(rig.mendfs(&["mount", POOL, "mnt"]));
    rig.await_output(second, " mounted ");
    rig.check_files(0..3);
    assert!(rig.drive(0).is_stuck());
}

//! However `umount` is called, everything is durable when it returns.

use std::fs::{self, File};
use std::path::Path;

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::common::Lab;
use crate::on_own_host;

#[test]
fn umount_returns_only_when_everything_is_saved_however_the_mount_is_named() {
    on_own_host(
        r#"ln -s mnt link
        for way in "$PWD/mnt" "$PWD/mnt/" "$PWD/link" mnt "-c $PWD/mnt" "-f $PWD/mnt" \
            "-R $PWD/mnt" "-a -t fuse.mendfs"; do
            rm -f log; mendfs mount pool mnt --daemon --log log
            head -c 5M /dev/urandom > mnt/file
            umount $way
            grep -q 'everything is saved' log
        done"#,
    );
}

/// The second view keeps the mount from closing, so only a commit before the return saves the file.
#[test]
fn without_the_helpers_umount_of_an_absolute_path_still_commits() {
    on_own_host(
        r#"rm /sbin/*mount*.mendfs
        for round in 1 2 3; do
            mendfs mount pool mnt --daemon; mount --bind mnt other; pid=$(daemon)
            echo $round > mnt/file
            umount "$PWD/mnt"; kill -KILL $pid
            soon ended; umount -l other
            mendfs extract pool out$round; is "$(cat out$round/file)" $round
        done"#,
    );
}

#[test]
fn umount_refuses_while_changes_cannot_be_saved_unless_forced() {
    on_own_host(
        r#"mv pool made; mkdir pool; mount -t tmpfs -o size=16m tmpfs pool; cp -a made/* pool
        mount_pool; sync mnt
        # Repeated until a change gets in between the drive filling up and the mount noticing.
        until ! sync mnt; do
            rm -f pool/filler; soon touch mnt/file
            head -c 100K /dev/urandom > mnt/file || true
            cat /dev/zero > pool/filler || true
        done
        refused 'cannot be saved' umount "$PWD/mnt"
        is "$(types mnt)" fuse.mendfs
        refused 'changes may be lost' umount -f "$PWD/mnt"
        is "$(types mnt)" ''"#,
    );
}

#[test]
fn umount_removes_a_dead_mount_even_if_files_are_open() {
    on_own_host(
        r#"mount_pool; exec 3> mnt/file; stop_with KILL; umount "$PWD/mnt"; is "$(types mnt)" ''"#,
    );
}

#[test]
fn a_forced_unmount_frees_the_users_of_a_killed_mount_whose_connection_stays_open() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    let busy = File::open(lab.path("mnt")).unwrap();
    // This copy keeps the connection open, as a thread of the mount that waits for a page would.
    let pid = lab.daemon_pid().unwrap();
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let is_channel = |path| fs::read_link(path).is_ok_and(|it| it == Path::new("/dev/fuse"));
    let channel = descriptors.find(|entry| is_channel(entry.path())).unwrap();
    let channel = channel.file_name().to_str().unwrap().parse().unwrap();
    let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let _channel = pidfd_getfd(process, channel, PidfdGetfdFlags::empty()).unwrap();
    lab.stop_with("KILL");

    lab.ok(&["unmount", "--force", "mnt"]);
    assert!(lab.mounts().is_empty());
    let refused = rustix::fs::fstatvfs(&busy).err();
    assert_eq!(refused, Some(rustix::io::Errno::NOTCONN));
}

#[test]
fn umount_r_makes_a_busy_mount_read_only() {
    on_own_host(
        "mount_pool; echo bytes > mnt/file; exec 3< mnt/file
        refused 'is in use' umount mnt
        umount -r mnt; is $(flags mnt) ro,relatime",
    );
}

#[test]
fn commands_reach_the_mount_from_another_network_namespace() {
    on_own_host(
        r#"mount_pool; echo bytes > mnt/file
        unshare --net mendfs scrub mnt
        unshare --net umount mnt
        grep -q 'everything is saved' log"#,
    );
}

#[test]
fn a_user_who_cannot_reach_the_socket_still_unmounts_durably() {
    on_own_host(
        r#"give_pool_to_nobody
        as_nobody mendfs mount pool mnt --daemon; mount --bind mnt other; pid=$(daemon)
        export -f as_nobody
        unshare --net bash -ec 'as_nobody sh -ec "echo bytes > mnt/file; mendfs unmount mnt"'
        kill -KILL $pid; soon ended; is "$(types mnt)" ''
        mendfs extract pool out; is $(cat out/file) bytes"#,
    );
}

/// The pool file is root's, so root does not trust the user's socket.
#[test]
fn root_unmounts_a_users_private_mount_durably_and_clears_a_dead_one() {
    on_own_host(
        r#"give_pool_to_nobody
        echo 'nodes = ["pool/node-00", "pool/node-01", "pool/node-02"]' > pool.toml; chmod 644 pool.toml
        as_nobody mendfs mount pool.toml mnt --daemon; mount --bind mnt other; pid=$(daemon)
        as_nobody sh -c 'echo bytes > mnt/file'
        umount "$PWD/mnt"; kill -KILL $pid; soon ended
        mendfs mount pool other --daemon; is $(cat other/file) bytes"#,
    );
}

#[test]
fn mount_and_umount_act_in_the_namespace_that_they_are_given() {
    on_own_host(
        r#"unshare --mount sh -c 'touch entered; exec sleep 100' & there=$!
        soon test -e entered
        mount -N $there -t mendfs "$PWD/pool" "$PWD/mnt"
        is "$(types mnt)" ''; grep -q fuse.mendfs /proc/$there/mounts
        umount -N $there "$PWD/mnt"
        is "$(grep -c fuse.mendfs /proc/$there/mounts)" 0"#,
    );
}

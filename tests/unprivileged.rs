//! A user who is not root, with the usual limit on open files.

mod common;

use common::{BINARY, Lab};

/// Gives the user a FUSE device that they may open, in a mount namespace that ends with the test.
const AS_NOBODY: &str = r#"
    mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    cd home; ulimit -n 1024
    exec setpriv --reuid nobody --regid nogroup --clear-groups bash -euxo pipefail ../session"#;

/// Each mount ends a segment, which is a shard file on each of the 64 nodes.
const SESSION: &str = r#"
    trap 'fusermount3 -uqz mnt || true; cat log >&2' EXIT
    mount_pool() { ../mendfs mount pool mnt --daemon --log log; }
    ../mendfs init pool --data 48 --parity 16
    mkdir reference
    for file in {1..18}; do
        mount_pool
        head -c 3M /dev/urandom | tee reference/$file > mnt/$file
        ../mendfs unmount mnt
    done
    mount_pool
    test "$(find pool -name '*.shard' | wc -l)" -gt 1024
    grep -q "$PWD/mnt fuse.mendfs .*user_id=$(id -u)" /proc/self/mounts
    test "$(stat -c %U mnt/1)" = nobody
    diff -r reference mnt

    rm -rf pool/node-{03,07,12}
    ../mendfs heal pool
    ../mendfs scrub pool
    ../mendfs unmount mnt

    ../mendfs mount pool mnt 2>> log & daemon=$!
    timeout 60 sh -c 'until test -e mnt/1; do sleep 0.1; done'
    diff -r reference mnt
    exec 3> mnt/open; echo saved >&3
    kill -TERM $daemon; wait $daemon
    test -z "$(ls mnt)"
    mount_pool
    test "$(cat mnt/open)" = saved
    ../mendfs status pool
    ../mendfs unmount mnt"#;

#[test]
fn an_ordinary_user_mounts_and_heals_more_shards_than_they_may_open() {
    let lab = Lab::empty();
    std::fs::write(lab.path("as-nobody"), AS_NOBODY).unwrap();
    std::fs::write(lab.path("session"), SESSION).unwrap();
    lab.shell(&format!(
        "cp '{BINARY}' mendfs; chmod 755 . mendfs session; install -d -o nobody home
         unshare --mount --pid --fork --kill-child --mount-proc bash -eu as-nobody"
    ));
    let log = std::fs::read_to_string(lab.path("home/log")).unwrap();
    assert!(
        log.contains("repair finished") && !log.contains("open files"),
        "{log}"
    );
}

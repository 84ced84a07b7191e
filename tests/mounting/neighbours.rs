//! A mount that stops takes away its own views, and nothing else.

use crate::on_own_host;

#[test]
fn a_signal_spares_what_was_mounted_in_place_of_a_detached_mount() {
    on_own_host(
        r#"mount_pool; exec 3> mnt/file; echo bytes >&3
        umount -l mnt; mount -t tmpfs tmpfs mnt
        stop_with TERM; is "$(types mnt)" tmpfs
        mendfs extract pool out; is $(cat out/file) bytes"#,
    );
}

#[test]
fn a_signal_spares_another_pool_at_the_same_place() {
    on_own_host(
        r#"mount_pool; first=$(daemon); exec 3> mnt/file; umount -l mnt
        mendfs init second --data 1 --parity 1; mendfs mount second mnt --daemon 3>&-
        kill $first; soon test ! -e /proc/$first/fd/0
        is "$(findmnt -no SOURCE mnt)" "$PWD/second"; touch mnt/file"#,
    );
}

#[test]
fn nothing_unmounts_what_covers_the_mount() {
    on_own_host(
        r#"mount_pool; mount -t tmpfs tmpfs mnt
        refused 'no pool is mounted' mendfs unmount mnt
        stop_with TERM; is "$(types mnt)" 'fuse.mendfs tmpfs'
        grep -q 'everything is saved' log"#,
    );
}

#[test]
fn nothing_unmounts_what_is_mounted_inside_the_mount() {
    on_own_host(
        r#"mount_pool auto_unmount; mkdir mnt/inner; mount -t tmpfs tmpfs mnt/inner
        refused "unmount $PWD/mnt/inner first" mendfs unmount mnt
        stop_with TERM
        refused "mounted at $PWD/mnt/inner" mendfs mount pool mnt
        refused "mounted at $PWD/mnt/inner" mendfs unmount mnt
        is "$(types mnt/inner)" tmpfs"#,
    );
}

#[test]
fn a_signal_follows_a_mount_that_was_moved() {
    on_own_host(
        r#"mount_pool; mount --move mnt other; mount -t tmpfs tmpfs mnt
        stop_with TERM; is "$(types mnt)" tmpfs; is "$(types other)" ''"#,
    );
}

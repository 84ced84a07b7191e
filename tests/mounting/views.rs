//! One mount that appears in several places.

use crate::on_own_host;

#[test]
fn a_second_mount_is_a_view_of_the_first_and_outlasts_it() {
    on_own_host(
        r#"mount_pool heal_rate=9MiB
        mount -t mendfs -o heal_rate=9MiB "$PWD/pool" other
        echo bytes > mnt/file; is $(cat other/file) bytes
        umount "$PWD/mnt"; echo more >> other/file
        mendfs mount pool mnt; is "$(xargs < mnt/file)" 'bytes more'
        mendfs unmount other; mendfs unmount mnt
        grep -q 'everything is saved' log"#,
    );
}

#[test]
fn a_pool_file_that_lists_the_same_nodes_gives_a_view_too() {
    on_own_host(
        r#"mount_pool; echo bytes > mnt/file
        echo 'nodes = ["pool/node-00", "pool/node-01", "pool/node-02"]' > pool.toml
        mendfs mount pool.toml other --daemon; is $(cat other/file) bytes"#,
    );
}

#[test]
fn a_view_has_flags_of_its_own_and_is_refused_what_it_cannot_have() {
    on_own_host(
        r#"mount_pool
        mendfs mount pool other -o ro,noexec
        is $(flags other) ro,nosuid,nodev,noexec,relatime; is $(flags mnt) rw,relatime
        refused Read-only touch other/file; touch mnt/file
        for option in sync dirsync allow_other allow_root; do
            refused "without $option" mendfs mount pool third -o $option
        done
        refused 'heal_rate cannot change' mendfs mount pool third -o heal_rate=9MiB
        mount -o remount,ro mnt
        refused 'without rw' mendfs mount pool third"#,
    );
}

#[test]
fn only_root_may_add_a_view() {
    on_own_host(
        r#"give_pool_to_nobody; as_nobody mendfs mount pool mnt --daemon
        refused 'only root may add a view' as_nobody mendfs mount pool other"#,
    );
}

#[test]
fn unmounting_one_view_commits_and_does_not_wait_for_the_others() {
    on_own_host(
        r#"mount_pool; pid=$(daemon); mkdir mnt/directory; mount --bind mnt/directory other
        echo bytes > other/file
        timeout 8 umount other; kill -KILL $pid
        is "$(types other)" ''; soon ended
        mount_pool; is $(cat mnt/directory/file) bytes"#,
    );
}

#[test]
fn unmounting_does_not_wait_for_a_view_in_another_namespace() {
    on_own_host(
        r#"mount_pool; unshare --mount sh -c 'touch entered; exec sleep 100' & container=$!
        soon test -e entered
        timeout 8 umount mnt
        refused 'out of reach' mount_pool
        kill $container; soon ended"#,
    );
}

#[test]
fn a_signal_removes_every_view() {
    on_own_host(
        r#"mount_pool; mkdir mnt/{a,b}; mount --bind mnt/a mnt/b; mendfs mount pool other
        stop_with TERM; is "$(grep -c fuse.mendfs /proc/self/mounts)" 0"#,
    );
}

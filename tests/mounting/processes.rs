//! How the mount's process starts and ends.

use crate::on_own_host;

#[test]
fn sighup_stops_a_mount_unless_it_runs_under_nohup() {
    on_own_host(
        r#"nohup mendfs mount pool mnt 2> log & soon grep -q mounted log
        kill -HUP $!; sleep 1; echo bytes > mnt/file; is "$(types mnt)" fuse.mendfs
        stop_with TERM
        mount_pool; stop_with HUP; is "$(types mnt)" ''"#,
    );
}

#[test]
fn auto_unmount_removes_every_view_of_a_killed_mount() {
    on_own_host(
        r#"mount_pool auto_unmount; mkdir mnt/directory; mount --bind mnt/directory other
        stop_with KILL; is "$(types mnt)$(types other)" ''
        mount_pool auto_unmount; umount mnt; soon ended"#,
    );
}

#[test]
fn auto_unmount_works_for_an_ordinary_user() {
    on_own_host(
        r#"give_pool_to_nobody; as_nobody mendfs mount pool mnt --daemon -o auto_unmount
        kill -KILL $(daemon); soon unmounted mnt"#,
    );
}

/// An automounter makes every process outside its own group wait at the mount point.
#[test]
fn the_daemon_leaves_its_process_group_only_once_it_is_done_with_the_mount_point() {
    on_own_host(
        r#"strace -fo calls -e trace=%file,setsid,setpgid mount -t mendfs "$PWD/pool" mnt &
        soon grep -qs 'setsid(' calls; stop_with KILL; wait
        is $(sed -E '/setsid|setpgid/q' calls | grep -c ' mount(.*fuse.mendfs') 1
        is $(sed -E '1,/setsid|setpgid/d' calls | grep -c "$PWD/mnt") 0"#,
    );
}

//! The flags that mount(8) has for every filesystem. tmpfs shows what each should do.

use crate::on_own_host;

#[test]
fn every_generic_flag_does_what_it_does_on_tmpfs() {
    on_own_host(
        r#"for options in defaults dev,suid nodev nosuid ro rw noexec exec sync async dirsync \
            noatime atime relatime norelatime strictatime nostrictatime nodiratime diratime \
            lazytime nolazytime nosymfollow iversion noiversion silent loud nomand \
            user users owner group nouser user,exec,dev,suid auto noauto nofail _netdev \
            comment=text x-app=1 X-mount.mkdir private; do
            mount -t tmpfs -o $options tmpfs other; mount_pool $options
            is $(flags mnt) $(flags other | sed 's/,inode64//')
            umount mnt other
        done"#,
    );
}

#[test]
fn every_remount_does_what_it_does_on_tmpfs() {
    on_own_host(
        r#"mount -t tmpfs tmpfs other; mount_pool
        for options in ro rw nodev,nosuid,noexec ro dev rw,suid,exec sync async lazytime nolazytime \
            nodiratime diratime nosymfollow noatime ro rw strictatime ro rw noatime atime,relatime; do
            mount -o remount,$options other; mount -o remount,$options mnt
            is $(flags mnt) $(flags other | sed 's/,inode64//')
        done"#,
    );
}

#[test]
fn devices_and_set_id_programs_work_unless_switched_off() {
    on_own_host(
        r#"chmod 755 .; mount_pool allow_other,dev,suid
        mknod mnt/null c 1 3; install -m 4755 /usr/bin/id mnt/
        cat mnt/null; is $(as_nobody mnt/id -un) root
        umount mnt; mendfs mount pool mnt --daemon -o allow_other
        refused denied cat mnt/null; is $(as_nobody mnt/id -un) nobody"#,
    );
}

#[test]
fn a_remount_changes_what_the_filesystem_does() {
    on_own_host(
        r#"mount_pool ro; refused Read-only touch mnt/file
        mount -o remount,rw mnt; exec 3> mnt/file; echo bytes >&3
        refused 'open for writing' mount -o remount,ro mnt
        echo more >&3; exec 3>&-; pid=$(daemon)
        mount -o remount,ro mnt; kill -KILL $pid; soon ended
        mount_pool; is "$(xargs < mnt/file)" 'bytes more'; pid=$(daemon)
        mendfs mount pool mnt -o remount,sync; is $(flags mnt) rw,relatime,sync
        chmod 601 mnt/file; kill -KILL $pid; soon ended
        mount_pool; is $(stat -c %a mnt/file) 601"#,
    );
}

#[test]
fn a_remount_takes_its_line_of_fstab_and_refuses_what_cannot_change() {
    on_own_host(
        r#"echo "$PWD/pool $PWD/mnt mendfs allow_other,dirsync,nofail,heal_scheme=DECODE 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a; is "$(types mnt)" fuse.mendfs
        mount -T fstab -o remount,ro mnt; is $(flags mnt) ro,relatime,dirsync
        refused 'heal_scheme cannot change' mount -o remount,rw,heal_scheme=trace mnt
        is $(flags mnt) ro,relatime,dirsync
        umount mnt; mount_pool
        refused 'cannot add dirsync' mount -o remount,dirsync mnt
        refused 'cannot add allow_other' mount -o remount,allow_other mnt
        refused 'no pool is mounted' mendfs mount pool other -o remount"#,
    );
}

#[test]
fn nodiratime_spares_directories_alone() {
    on_own_host(
        r#"mount_pool nodiratime; mkdir mnt/directory; echo bytes > mnt/file
        touch -ad @5 mnt/*; umount mnt; mount_pool nodiratime
        accessed() { stat --cached=never -c %X "$1"; }
        ls mnt/directory; cat mnt/file
        is $(accessed mnt/directory) 5; test $(accessed mnt/file) -gt 5
        mount -o remount,diratime mnt; ls mnt/directory; test $(accessed mnt/directory) -gt 5"#,
    );
}

#[test]
fn an_unknown_option_is_refused_unless_mount_is_sloppy() {
    on_own_host(
        r#"refused 'there is no mount option "bogus"' mount_pool bogus
        mount -s -t mendfs -o bogus,other=1,noexec "$PWD/pool" mnt
        is $(flags mnt) rw,noexec,relatime"#,
    );
}

#[test]
fn mount_fuse_mounts_and_remounts_without_the_helpers() {
    on_own_host(
        r#"rm /sbin/*mount*.mendfs; mount --bind bin /usr/local/bin
        mount -t fuse.mendfs -o noexec "$PWD/pool" mnt; is $(flags mnt) rw,noexec,relatime
        mount -o remount,ro mnt; is $(flags mnt) ro,noexec,relatime
        mendfs unmount mnt
        mount -t fuse "mendfs#$PWD/pool" mnt; is "$(types mnt)" fuse.mendfs"#,
    );
}

#[test]
fn an_ordinary_user_gets_the_same_flags() {
    on_own_host(
        r#"give_pool_to_nobody; mv pool 'a,\ pool'
        as_nobody mendfs mount 'a,\ pool' mnt --daemon -o ro,noexec,noatime,sync,nodiratime,lazytime
        is $(flags mnt) ro,nosuid,nodev,noexec,noatime,sync
        refused 'only root may remount' as_nobody mendfs mount 'a,\ pool' mnt -o remount,rw
        umount "$PWD/mnt"; soon ended"#,
    );
}

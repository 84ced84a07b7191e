//! Set-id bits, capabilities and ACLs. Each script runs on the mount and on the filesystem that
//! holds the lab, and must print the same on both.

use crate::common::Lab;

const PRELUDE: &str = r#"
    umask 022
    as_root() { "$@"; }
    as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }
    as_member() { setpriv --reuid 1000 --regid 1000 --groups 2000 "$@"; }
    try() { if "$@" > /dev/null 2>&1; then echo -n 'allowed '; else echo -n 'denied '; fi; }
"#;

/// Returns what the script printed. What the kernel has cached must also be what was stored.
fn check_like_local(script: &str) -> String {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&["-o", "allow_other,suid"]);
    lab.shell("chmod 755 .; mkdir -m 777 local mnt/tree");
    let compare = |script: &str| {
        let [found, expected] =
            ["mnt/tree", "local"].map(|root| lab.shell(&format!("{PRELUDE} cd {root}; {script}")));
        let differences = found
            .lines()
            .zip(expected.lines())
            .filter(|(found, expected)| found != expected);
        let differences: Vec<_> = differences
            .map(|(found, expected)| format!("{found}\n    locally: {expected}\n"))
            .collect();
        assert!(found == expected, "{}", differences.concat());
        found
    };
    let printed = compare(script);
    lab.remount();
    compare("find . -mindepth 1 | sort | xargs -d '\\n' getfacl -n");
    printed
}

#[test]
fn set_id_bits_are_cleared_as_on_a_local_disk() {
    let printed = check_like_local(
        r#"echo source > source; count=0
        for change in 'echo x >> $0' ': > $0' 'truncate -s 1 $0' 'fallocate -l 9999 $0' 'fallocate -p -l 2 $0' \
            'chown 1000 $0' 'chgrp 1000 $0' 'chown : $0' 'touch $0' 'cp source $0' 'setfacl -m u:7:r $0' \
            'perl -e "open F, q(+<), q($0); open S, q(source); syscall(\$ARGV[0], fileno S, 0, fileno F, 0, 3, 0) == 3 or die" $COPY'
        do
          for who in as_root as_user as_member; do
            for mode in 6777 6767; do
              file=file-$((count += 1)); echo text > $file; chown 1000:2000 $file; chmod $mode $file
              try $who env COPY=$(case $(uname -m) in x86_64) echo 326;; *) echo 285;; esac) sh -c "$change" $file
              echo "$who $mode $change: $(stat -c %a $file)"
            done
          done
        done"#,
    );
    assert!(
        printed.contains("allowed as_root 6777 echo x >> $0: 6777"),
        "{printed}"
    );
    assert!(
        printed.contains("allowed as_user 6777 echo x >> $0: 777"),
        "{printed}"
    );
}

#[test]
fn new_inodes_inherit_the_group_as_on_a_local_disk() {
    let printed = check_like_local(
        r#"mkdir shared; chgrp 2000 shared; chmod 3777 shared
        for who in as_root as_user as_member; do
          $who mkdir shared/$who; $who mkfifo shared/$who-fifo
          $who perl -e 'sysopen F, $ARGV[0], 0101, 02775 or die' shared/$who-file
        done
        try as_user rm -f shared/as_root-file; try as_user rm shared/as_user-fifo
        try as_user chown : shared/as_user
        stat -c '%n %a %u:%g' shared/*"#,
    );
    assert!(
        printed.starts_with("denied allowed") && printed.contains("shared/as_user 2755 1000:2000"),
        "{printed}"
    );
}

#[test]
fn a_file_loses_its_capabilities_as_on_a_local_disk() {
    let printed = check_like_local(
        r#"for change in 'echo x >> file' 'truncate -s 1 file' 'fallocate -l 9999 file' 'chown 5 file' 'chmod 700 file' 'touch file'; do
          echo text > file
          setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 file
          sh -c "$change"; try getfattr -n security.capability file; echo "$change: $(stat -c %a file)"
        done"#,
    );
    assert!(
        printed.contains("denied echo") && printed.contains("allowed touch"),
        "{printed}"
    );
}

/// The one known difference: ext4 would leave the bits.
#[test]
fn a_write_by_root_that_clears_capabilities_clears_set_id_bits_too() {
    let lab = Lab::mounted();
    let printed = lab.shell(
        "cd mnt; touch plain capable; chmod 6755 *
         setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable
         echo x | tee -a plain >> capable; stat -c %a plain capable",
    );
    assert_eq!(printed, "6755\n755\n");
}

#[test]
fn acls_are_enforced_and_inherited_as_on_a_local_disk() {
    let printed = check_like_local(
        r#"echo secret > file; chmod 600 file; try as_user cat file
        setfacl -m u:1000:r file; try as_user cat file; try as_user sh -c 'echo >> file'; stat -c %a file
        chmod g-r file; try as_user cat file; getfacl -n file
        setfacl -m u:1000:rw,m:rw file; try as_user sh -c 'echo >> file'; cp -p file copy
        setfacl -b file; try as_user cat file; stat -c %a file; getfattr -m ^system file
        try as_user setfacl -m u:1000:r file

        mkdir parent; setfacl -m d:g:2000:rwx,d:o:-,g:2000:rx parent
        (umask 077; mkdir parent/child; touch parent/file parent/child/file; mkfifo parent/fifo; ln -s file parent/link)
        try as_member touch parent/child/new; try as_user ls parent/child
        setfacl -k parent; touch parent/later
        mkdir plain; setfacl -m d:u::rwx,d:g::rwx,d:o::r plain; touch plain/file; getfattr -m ^system plain/file
        find . -mindepth 1 | sort | xargs stat -c '%n %a'"#,
    );
    assert!(
        printed.starts_with("denied allowed denied 640\ndenied"),
        "{printed}"
    );
}

#[test]
fn only_root_sees_trusted_attributes() {
    let printed = check_like_local(
        "touch file; setfattr -n trusted.a -v 1 file; setfattr -n user.b -v 2 file
         for who in as_root as_user; do $who getfattr -m '^(user|trusted)' file; done",
    );
    assert_eq!(
        (
            printed.matches("trusted.a").count(),
            printed.matches("user.b").count()
        ),
        (1, 2)
    );
}

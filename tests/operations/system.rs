use std::os::unix::net::UnixDatagram;

use crate::common::{BINARY, Lab, PATIENCE};
use crate::script;

#[test]
fn the_package_runs_outside_the_checkout_and_its_helpers_mount_and_flush() {
    let lab = Lab::with_pool(2, 1);
    let builder = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-deb.sh");
    lab.shell(&format!("MENDFS='{BINARY}' DPKG_DEB_COMPRESSOR_TYPE=none '{builder}' .; dpkg-deb -x mendfs_*.deb root"));
    // The arguments are those that mount(8) and umount(8) pass.
    let said = lab.shell(
        "root/usr/sbin/mount.mendfs $PWD/pool $PWD/mnt -n -o rw,noatime,nofail,heal_rate=9MiB,log=$PWD/log
         echo kept > mnt/file
         root/usr/sbin/umount.fuse.mendfs $PWD/mnt -n
         tail -1 log
         root/usr/bin/mendfs extract pool out > /dev/null; cat out/file",
    );
    assert!(said.ends_with("everything is saved\nkept\n"), "{said}");
    let units = lab.shell("cat root/usr/lib/systemd/system/mendfs{,-serve}@.service");
    for key in ["Wants=", "After="] {
        let waits = |line: &&str| line.starts_with(key) && line.contains("network-online.target");
        assert_eq!(units.lines().filter(waits).count(), 2, "{units}");
    }
    let page = lab.shell("zcat root/usr/share/man/man1/mendfs-replace.1.gz");
    assert!(page.contains(".SH EXAMPLES\n.nf\nmendfs replace"), "{page}");
}

#[test]
fn cargo_install_finds_only_one_package_with_a_binary() {
    let said = Lab::with_pool(1, 1).shell(&format!(
        "find '{}'/{{benches,examples,packaging,src,tests}} -name Cargo.toml \
           -exec '{}' metadata --no-deps --offline --format-version 1 --manifest-path {{}} ';'",
        env!("CARGO_MANIFEST_DIR"),
        env!("CARGO"),
    ));
    assert!(said.contains("mendfs-kernel-bench"), "{said}");
    assert!(!said.contains(r#""kind":["bin"]"#), "{said}");
}

#[test]
fn a_service_manager_hears_when_the_mount_is_ready() {
    let lab = Lab::with_pool(1, 1);
    let manager = UnixDatagram::bind(lab.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = lab.command(BINARY);
    let mut mount = command
        .args(["mount", "pool", "mnt"])
        .env("NOTIFY_SOCKET", lab.path("notify"))
        .spawn()
        .unwrap();
    let mut message = [0; 7];
    manager.recv(&mut message).unwrap();
    assert_eq!(
        (&message, lab.mounts()),
        (b"READY=1", vec![lab.path("mnt")])
    );
    lab.ok(&["unmount", "mnt"]);
    assert!(mount.wait().unwrap().success());
}

#[test]
fn every_command_has_an_example_and_is_completed_by_bash() {
    let lab = Lab::empty();
    let offered = script(
        &lab,
        "set +eu; source <(mendfs completions bash); COMP_WORDS=(mendfs ''); COMP_CWORD=1
         _mendfs mendfs '' mendfs; echo ${COMPREPLY[@]}",
    );
    let commands: Vec<_> = offered
        .split_whitespace()
        .filter(|word| !word.starts_with('-') && *word != "help")
        .collect();
    assert!(commands.contains(&"replace"), "{offered}");
    for command in commands {
        let help = lab.ok(&[command, "--help"]);
        let examples = help.split_once("Examples:\n").unwrap_or_default().1;
        assert!(examples.contains(&format!("mendfs {command}")), "{help}");
    }
}

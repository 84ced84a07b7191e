use crate::common::{BINARY, fingerprint, meanwhile};
use crate::*;

#[test]
fn a_live_node_is_copied_under_writes_and_redundancy_never_drops() {
    let lab = on_drives((2, 2), &[96; 5], "");
    lab.mount(&[]);
    put_files(&lab, 0..30);
    let held = used(&lab)[1];
    let mnt = lab.path("mnt");
    let write = |count: u64| {
        common::write_synced(mnt.join(format!("w{count}")), &noise(count, 20_000));
    };
    let written = meanwhile(write, || {
        let mut remove = lab.command(BINARY);
        let mut remove = remove.args(["remove", "mnt", "1"]).spawn().unwrap();
        eventually("it is removed", || {
            assert_eq!(lab.status()["can_lose"], 2);
            remove.try_wait().unwrap().is_some()
        });
        assert!(remove.wait().unwrap().success());
    });
    assert!(number(&lab.status()["moved_bytes"]) >= held);
    assert_eq!(lab.repairs().len(), 0, "it was rebuilt rather than copied");
    lab.shell("umount d1");
    assert_eq!(lab.status()["state"], "healthy");
    check_after_losing(&lab, &[0, 4], 30);
    (0..written).for_each(|count| lab.check(&format!("w{count}"), count, 20_000));
}

#[test]
fn a_dead_node_is_rebuilt_on_the_others_by_trace_repair() {
    let lab = on_drives((10, 4), &[16; 16], "");
    lab.mount(&[]);
    put_files(&lab, 0..30);
    lab.unmount();
    let held = used(&lab)[5];
    lab.shell("umount d5");
    let removed = report(&lab, "remove", &["5"]);
    assert_eq!(removed["moved_bytes"], 0);
    let [repair] = &removed["repairs"].as_array().unwrap()[..] else {
        panic!("{removed}");
    };
    assert_eq!(repair["scheme"], "trace");
    let rebuilt = number(&repair["rebuilt_bytes"]);
    assert!((held * 98 / 100..=held).contains(&rebuilt), "{repair}");
    let sent = number(&repair["helper_bytes"]) as f64;
    assert!((sent / rebuilt as f64 - 6.25).abs() < 0.01, "{repair}");
    let drawn = lab.ok(&["repairs", "pool.toml"]);
    assert!(
        drawn.contains("6.25") && drawn.lines().count() < 15,
        "{drawn}"
    );
    assert_eq!(lab.status()["can_lose"], 4);
    check_after_losing(&lab, &[0, 6, 14, 15], 30);
}

#[test]
fn an_interrupted_removal_is_finished_by_a_mount_or_called_off() {
    for is_called_off in [false, true] {
        let lab = on_drives((2, 1), &[48; 4], "");
        lab.mount(&["-o", "heal_rate=1MiB"]);
        put_files(&lab, 0..30);
        let mut remove = lab.command(BINARY);
        let mut remove = remove.args(["remove", "mnt", "2"]).spawn().unwrap();
        eventually("some has moved", || {
            number(&lab.status()["moved_bytes"]) > 2 * MIB
        });
        lab.stop_with("KILL");
        assert!(!remove.wait().unwrap().success());
        assert_eq!(lab.status()["nodes"][2]["leaving"], true);
        if is_called_off {
            report(&lab, "add", &["d2/node"]);
        }
        lab.mount(&[]);
        eventually("no node is leaving", || {
            !lab.ok(&["status", "mnt"]).contains("being removed")
        });
        lab.remount();
        assert_eq!(used(&lab).len(), 3 + usize::from(is_called_off));
        check_after_losing(&lab, &[0], 30);
    }
}

#[test]
fn a_removed_node_that_comes_back_is_left_alone() {
    let lab = on_drives((1, 1), &[32; 3], "");
    lab.mount(&[]);
    put_files(&lab, 0..4);
    lab.shell("cp -a d0/node old; cp pool.toml old.toml");
    report(&lab, "remove", &["0"]);
    put_files(&lab, 4..8);
    lab.unmount();
    lab.shell("rm -r d0/node; cp -a old d0/node; cp old.toml pool.toml");
    let before = fingerprint(&lab.path("d0"));
    lab.mount(&[]);
    check_files(&lab, 0..8);
    put_files(&lab, 8..10);
    let status = lab.status();
    assert_eq!(status["state"], "healthy");
    assert_eq!(status["unused_locations"].as_array().unwrap().len(), 1);
    assert_eq!(fingerprint(&lab.path("d0")), before);
}

#[test]
fn an_interrupted_replace_goes_on_from_where_it_was() {
    let lab = on_drives((2, 1), &[64; 3], "");
    lab.mount(&["-o", "heal_rate=2MiB"]);
    put_files(&lab, 0..40);
    let place = plug_in(&lab, 3, 64);
    let mut replace = lab.command(BINARY);
    let replace = replace.args(["replace", "mnt", "0", &place]);
    let mut replace = replace.spawn().unwrap();
    let copied = || {
        let mut files = fingerprint(&lab.path(&place));
        files.retain(|(path, ..)| path.extension().is_some_and(|end| end == "shard"));
        files
    };
    eventually("some shards are there", || copied().len() >= 3);
    lab.stop_with("KILL");
    assert!(!replace.wait().unwrap().success());
    let before = copied();
    lab.ok(&["replace", "pool.toml", "0", &place]);
    let after = copied();
    assert!(after.len() > before.len());
    assert!(before.iter().all(|shard| after.contains(shard)));
    check_after_losing(&lab, &[0, 1], 40);
}

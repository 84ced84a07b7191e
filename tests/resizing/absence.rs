//! What a pool with more nodes than columns does while one is away.

use crate::*;

fn unplug(lab: &Lab, drive: usize) {
    lab.shell(&format!(
        "mkdir away; mount --bind d{drive} away; umount -l d{drive}"
    ));
    eventually("it is missed", || {
        lab.status()["nodes"][drive]["state"] == "offline"
    });
}

#[test]
fn writes_keep_full_redundancy_while_a_node_is_away() {
    let lab = on_drives((2, 1), &[64, 32, 32, 32, 32], "");
    lab.mount(&[]);
    put_files(&lab, 0..4);
    unplug(&lab, 0);
    put_files(&lab, 4..5);
    let to_heal = lab.status()["bytes_to_heal"].clone();
    put_files(&lab, 5..20);
    assert_eq!(lab.status()["bytes_to_heal"], to_heal);
    lab.shell("mount --bind away d0");
    lab.await_state("healthy");
    assert_eq!(lab.status()["can_lose"], 1);
    check_after_losing(&lab, &[1], 20);
}

#[test]
fn a_node_that_stays_away_is_rebuilt_on_the_rest_and_can_come_back() {
    let lab = on_drives((6, 3), &[24; 11], "spare_after = '1s'");
    lab.mount(&[]);
    put_files(&lab, 0..30);
    unplug(&lab, 2);
    eventually("the margin is back", || {
        let status = lab.status();
        status["can_lose"] == 3 && status["heal"].is_null()
    });
    assert_eq!(used(&lab)[2], 0);
    let repairs = lab.repairs();
    assert!(!repairs.is_empty());
    for repair in repairs {
        assert_eq!(repair["nodes"], serde_json::json!([2]));
        assert_eq!(repair["scheme"], "trace");
    }
    lab.shell("mount --bind away d2");
    lab.await_state("healthy");
    eventually("its old shards are deleted", || {
        let files = common::walk(&lab.path("d2")).into_iter();
        let shards = files.filter(|(path, _)| path.extension().is_some_and(|end| end == "shard"));
        shards.map(|(_, file)| file.len()).sum::<u64>() <= used(&lab)[2]
    });
    check_after_losing(&lab, &[0, 1, 10], 30);
}

#[test]
fn a_deleted_directory_is_healed_in_place() {
    let lab = on_drives((2, 1), &[32; 5], "spare_after = '1s'");
    lab.mount(&[]);
    put_files(&lab, 0..20);
    let held = used(&lab)[1];
    lab.shell("rm -r d1/node");
    eventually("it is healed", || {
        !lab.repairs().is_empty() && lab.status()["state"] == "healthy"
    });
    assert!(used(&lab)[1] >= held);
    assert_eq!(lab.status()["moved_bytes"], 0);
    check_after_losing(&lab, &[0], 20);
}

const LATE_BYTES: usize = 600_000;

/// Writes the file `late`, and fills `count` of the drives that it is meant for before it is synced.
/// Returns all the drives that it was meant for.
fn sync_while_drives_fill(lab: &Lab, count: usize) -> Vec<usize> {
    lab.mount(&["-o", "segment_size=4MiB"]);
    put_files(lab, 0..1);
    let head = drives_being_written(lab, lab.status()["nodes"].as_array().unwrap().len());
    let mut file = File::create(lab.file("late")).unwrap();
    file.write_all(&noise(1, LATE_BYTES)).unwrap();
    // The mount is stopped meanwhile, or it might commit first.
    let pid = lab.daemon_pid().unwrap();
    let fill = |drive| format!("cat /dev/zero > d{drive}/other || true");
    let fill = Vec::from_iter(head[..count].iter().map(fill)).join("; ");
    lab.shell(&format!("kill -STOP {pid}; {fill}; kill -CONT {pid}"));
    file.sync_all().unwrap();
    head
}

#[test]
fn what_is_synced_while_another_program_fills_a_drive_gets_its_parity_elsewhere() {
    let lab = on_drives((2, 1), &[64; 5], "");
    let head = sync_while_drives_fill(&lab, 1);
    eventually("it has its parity", || lab.status()["can_lose"] == 1);
    check_after_losing(&lab, &head[1..2], 1);
    lab.check("late", 1, LATE_BYTES);
}

#[test]
fn fsync_waits_for_the_write_quorum_of_a_commit_that_loses_two_drives_however_slow_healing_is() {
    let lab = on_drives((3, 2), &[64; 9], "heal_rate = '1KiB'");
    let head = sync_while_drives_fill(&lab, 2);
    check_after_losing(&lab, &head[2..3], 1);
    lab.check("late", 1, LATE_BYTES);
}

/// Those of the first `drives` that have a shard of the segment that is growing.
fn drives_being_written(lab: &Lab, drives: usize) -> Vec<usize> {
    let has_open_shard = |drive: &usize| {
        let files = common::walk(&lab.path(format!("d{drive}"))).into_iter();
        files
            .into_iter()
            .any(|(path, _)| path.extension().is_some_and(|it| it == "open"))
    };
    (0..drives).filter(has_open_shard).collect()
}

#[test]
fn directories_that_hold_the_only_copies_are_not_made_again() {
    let lab = in_directory((2, 1), 7);
    put_files(&lab, 0..12);
    lab.shell("mkdir aside; mv pool/node-0[0-2] aside");
    lab.await_state("failed");
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(!lab.node(0).exists());
    let said = String::from_utf8(lab.run(&["status", "pool"]).stdout).unwrap();
    assert!(said.contains("Bring back"), "{said}");
    lab.shell("mv aside/* pool");
    lab.await_state("healthy");
    check_files(&lab, 0..12);
}

#[test]
fn a_pool_opens_after_all_the_nodes_that_were_to_stay_have_been_away() {
    let lab = on_drives((2, 1), &[32; 4], "");
    lab.mount(&["-o", "heal_rate=1KiB"]);
    put_files(&lab, 0..6);
    let new = [4, 5, 6].map(|number| plug_in(&lab, number, 32));
    report(&lab, "add", &new.each_ref().map(|it| &**it));
    let mut remove = lab.command(common::BINARY);
    let mut remove = (remove
        .args(["remove", "pool.toml", "0", "1", "2", "3"])
        .spawn())
    .unwrap();
    eventually("they are leaving", || {
        lab.status()["nodes"][0]["leaving"] == true
    });
    lab.stop_with("KILL");
    remove.wait().unwrap();

    lab.shell("for d in d4 d5 d6; do mount -t tmpfs none $d; touch $d/node; done");
    lab.run(&["heal", "pool.toml"]);
    lab.shell("umount d4 d5 d6");
    lab.mount(&[]);
    check_files(&lab, 0..6);
}

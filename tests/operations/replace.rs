use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::common::{BINARY, Lab, eventually, noise, read_fresh, write_synced};
use crate::{FILE_BYTES, assert_file_is_intact, listed_pool, script, status_text, store_file};

#[test]
fn a_live_node_moves_under_writes_and_redundancy_never_drops() {
    let lab = listed_pool("");
    lab.mount(&[]);
    store_file(&lab);
    let before = fs::read_to_string(lab.path("pool.toml")).unwrap();
    let stop = AtomicBool::new(false);
    let mnt = lab.path("mnt");
    let written = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let wanted = (0..1000).take_while(|seed| *seed < 3 || !stop.load(SeqCst));
            wanted
                .map(|seed| write_synced(mnt.join(seed.to_string()), &noise(seed, 50_000)))
                .count()
        });
        let mut replace = lab
            .command(BINARY)
            .args(["replace", "mnt", "0", "e/node"])
            .spawn()
            .unwrap();
        eventually("it has moved", || {
            assert_eq!(lab.status()["can_lose"], 2);
            replace.try_wait().unwrap().is_some()
        });
        stop.store(true, SeqCst);
        assert!(replace.wait().unwrap().success());
        writer.join().unwrap() as u64
    });
    assert_eq!(lab.repairs().len(), 0, "it was rebuilt rather than copied");
    assert_eq!(
        fs::read_to_string(lab.path("pool.toml")).unwrap(),
        before.replace("a/node", "e/node")
    );

    lab.stop_with("KILL");
    lab.shell("rm -r a/node b c");
    lab.mount(&[]);
    assert_file_is_intact(&lab);
    for seed in 0..written {
        assert!(
            read_fresh(lab.file(seed.to_string())).unwrap() == noise(seed, 50_000),
            "file {seed}"
        );
    }
}

#[test]
fn a_kill_at_any_stage_of_a_move_costs_no_redundancy() {
    for stage in [
        "test -e e/node/mendfs.identity",
        "compgen -G 'e/node/*.open' || grep e/node pool.toml",
        "grep e/node pool.toml",
    ] {
        let lab = listed_pool("");
        lab.mount(&[]);
        store_file(&lab);
        let pid = lab.daemon_pid().unwrap();
        script(
            &lab,
            &format!(
                "mendfs replace mnt 0 e/node & until {stage}; do :; done; kill -KILL {pid}; wait"
            ),
        );
        lab.stop_with("KILL");
        assert_eq!(lab.status()["can_lose"], 2, "{stage}");
        if !fs::read_to_string(lab.path("pool.toml"))
            .unwrap()
            .contains("e/node")
        {
            lab.ok(&["replace", "pool.toml", "0", "e/node"]);
        }
        lab.shell("rm -r a/node b c");
        lab.ok(&["extract", "pool.toml", "out"]);
        assert!(
            fs::read(lab.path("out/file")).unwrap() == noise(1, FILE_BYTES),
            "{stage}"
        );
    }
}

#[test]
fn a_move_rebuilds_rot_instead_of_copying_it_and_leaves_a_link_in_a_directory_pool() {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&[]);
    store_file(&lab);
    lab.unmount();
    let shard = lab.shards(1).pop().unwrap();
    let good = fs::read(&shard).unwrap();
    let mut bad = good.clone();
    bad[good.len() / 2] ^= 1;
    fs::write(&shard, bad).unwrap();

    let said = lab.ok(&["replace", "pool", "1", "elsewhere"]);
    assert!(
        said.contains("node 1 rebuilt") && said.contains("node-01.replaced-1 is no longer used"),
        "{said}"
    );
    assert_eq!(fs::read_link(lab.node(1)).unwrap(), lab.path("elsewhere"));
    assert!(fs::read(&shard).unwrap() == good);
    assert_eq!(lab.status()["state"], "healthy");
}

#[test]
fn a_move_overwrites_nothing_that_is_not_its_own() {
    let lab = listed_pool("");
    lab.ok(&["init", "other", "--data", "1", "--parity", "1"]);
    lab.shell("mkdir mine; echo precious > mine/file");
    lab.tmpfs("tiny", "size=1m");
    lab.mount(&[]);
    store_file(&lab);
    let snapshot = || lab.shell("find pool.toml mine other tiny -type f | sort | xargs sha256sum");
    let before = snapshot();
    for (node, location, cause) in [
        ("0", "mine", "not the pool's"),
        ("0", "other/node-00", "another pool"),
        ("0", "b/node", "the same directory as"),
        ("0", "b/node/inner", "inside"),
        ("0", "a/node", "there already"),
        ("0", "mnt/node", "mount point"),
        ("0", "tiny", "free"),
        ("4", "new", "the nodes are 0 to 3"),
    ] {
        let said = lab.refused(&["replace", "mnt", node, location]);
        assert!(said.contains(cause), "{location}: {said}");
    }
    assert_eq!(snapshot(), before);
}

#[test]
fn naming_the_same_location_rebuilds_a_lost_drive_on_the_disk_beneath() {
    let lab = listed_pool("");
    lab.mount(&[]);
    store_file(&lab);
    lab.unmount();
    lab.shell("umount a");
    assert_eq!(lab.run(&["heal", "pool.toml"]).status.code(), Some(3));
    assert!(status_text(&lab).contains("Mount the drive of node 0, or run `mendfs replace"));

    assert!(
        lab.ok(&["replace", "pool.toml", "0", "a/node"])
            .contains("node 0 rebuilt")
    );
    lab.shell("rm -r b c");
    lab.mount(&[]);
    assert_file_is_intact(&lab);
}

#[test]
fn a_spare_takes_over_from_a_node_that_stays_away() {
    let lab = listed_pool(
        "spares = [\"unmounted/node\", \"spare\"]\nspare_after = \"1s\"\non_event = 'echo $MENDFS_EVENT $MENDFS_NODES >> events'",
    );
    lab.shell("mkdir spare; touch events");
    lab.mount(&[]);
    store_file(&lab);
    lab.shell("umount -l a");
    eventually("the spare is in use", || {
        lab.shell("cat events").contains("spare 0\n")
    });
    lab.await_state("healthy");
    lab.unmount();

    let status = lab.status();
    assert_eq!(
        status["nodes"][0]["location"],
        lab.path("spare").to_str().unwrap()
    );
    assert_eq!(
        status["spares"],
        serde_json::json!([lab.path("unmounted/node")])
    );
    assert!(!lab.path("unmounted").exists() && !lab.path("a/node").exists());
    assert_eq!(status["can_lose"], 2);
}

/// Lists `entry` as a node, as a crash in the middle of `add` does. Returns the file's new text.
fn leave_behind(lab: &Lab, entry: &str) -> String {
    let text = fs::read_to_string(lab.path("pool.toml")).unwrap();
    let text = text.replace("\n]", &format!("\n  \"{entry}\",\n]"));
    fs::write(lab.path("pool.toml"), &text).unwrap();
    text
}

#[test]
fn a_location_that_a_crash_left_listed_is_listed_once_when_a_node_takes_it() {
    let lab = listed_pool("");
    lab.shell("mkdir f g; ln -s f link-to-f; ln -s g link-to-g");
    let before = fs::read_to_string(lab.path("pool.toml")).unwrap();
    for (entry, command) in [
        ("e/node", "replace pool.toml 1 e/node"),
        ("link-to-f/node", "replace pool.toml 2 f/node"),
        ("link-to-g/node", "add pool.toml g/node"),
    ] {
        leave_behind(&lab, entry);
        lab.ok(&Vec::from_iter(command.split(' ')));
        assert_eq!(lab.status()["state"], "healthy", "{command}");
    }
    let moved = before
        .replace("b/node", "e/node")
        .replace("c/node", "f/node");
    assert_eq!(
        fs::read_to_string(lab.path("pool.toml")).unwrap(),
        moved.replace("\n]", "\n  \"g/node\",\n]")
    );
}

#[test]
fn a_change_that_would_spoil_the_pool_file_is_refused_before_anything_is_done() {
    let lab = listed_pool("");
    let text = leave_behind(&lab, "e/node");
    for command in [
        "replace pool.toml 1 e/node/inner",
        "replace pool.toml 1 e",
        "add pool.toml f/node e/node/inner",
    ] {
        let said = lab.refused(&Vec::from_iter(command.split(' ')));
        assert!(said.contains("is inside"), "{command}: {said}");
        assert_eq!(fs::read_to_string(lab.path("pool.toml")).unwrap(), text);
        assert!(!lab.path("e").exists() && !lab.path("f").exists());
    }
}

#[test]
fn a_mount_changes_no_nodes_or_code_that_its_edited_pool_file_could_not_record() {
    let lab = listed_pool("");
    lab.mount(&[]);
    lab.shell("cp pool.toml good.toml");
    for (edit, command, cause) in [
        ("$a partiy = 2", "add mnt e/node", "partiy"),
        ("$a partiy = 2", "replace mnt 1 e/node", "partiy"),
        (
            "/d.node/d; s/^data.*/data = 1/",
            "reshape mnt --data 3 --parity 1",
            "lists 3",
        ),
    ] {
        lab.shell(&format!("sed '{edit}' good.toml >pool.toml"));
        let said = lab.refused(&Vec::from_iter(command.split(' ')));
        assert!(said.contains(cause), "{command}: {said}");
        assert!(!lab.path("e").exists());
    }
    lab.shell("cp good.toml pool.toml");
    assert_eq!(lab.status()["data"], 2);
}

#[test]
fn a_location_whose_name_begins_with_a_space_is_listed_so_that_it_can_be_read() {
    let lab = listed_pool("");
    lab.ok(&["replace", "pool.toml", "1", " e/node"]);
    assert_eq!(lab.status()["state"], "healthy");
}

//! The ways in which nodes go missing, and what the mount does meanwhile.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::common::{
    Lab, eventually, fingerprint, meanwhile, noise, read_fresh, walk, within, write_synced,
};

const FILE_BYTES: usize = 1 << 20;

#[test]
fn every_node_can_be_replaced_in_turn_one_to_four_at_a_time() {
    let lab = Lab::mounted();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    lab.shell(&format!(
        "cp -r '{source}' tree; ln -s nowhere tree/link; cp -a tree mnt/"
    ));
    let turns: [&[usize]; 5] = [&[4], &[0, 13], &[3, 7, 12], &[1, 2, 5, 6], &[8, 9, 10, 11]];
    for (turn, lost) in turns.into_iter().enumerate() {
        lab.put(&format!("file-{turn}"), turn as u64, FILE_BYTES);
        lab.delete_nodes(lost);
        lab.await_state("healthy");
        assert_eq!(lab.status()["can_lose"], 4);
    }
    lab.remount();
    lab.shell("diff -r --no-dereference tree mnt/tree");
    (0..turns.len()).for_each(|turn| lab.check(&format!("file-{turn}"), turn as u64, FILE_BYTES));
    lab.ok(&["scrub", "pool"]);
}

#[derive(PartialEq)]
enum Loss {
    WhileMounted,
    WhileUnmounted,
}

/// Empties one node and takes one shard from another, and checks that the same bytes come back.
fn check_partial_losses(loss: Loss) {
    let lab = Lab::mounted();
    lab.put("file", 1, FILE_BYTES);
    lab.remount();
    if loss == Loss::WhileUnmounted {
        lab.unmount();
    }
    let largest = |node| {
        lab.shards(node)
            .into_iter()
            .max_by_key(|shard| shard.metadata().unwrap().len())
    };
    let shards = [2, 9].map(|node| largest(node).unwrap());
    let before = shards.each_ref().map(|shard| fs::read(shard).unwrap());
    lab.shell(&format!("rm pool/node-02/* {}", shards[1].display()));
    if loss == Loss::WhileUnmounted {
        let status = lab.status();
        assert_eq!(
            (status["state"].as_str(), status["can_lose"].as_u64()),
            (Some("degraded"), Some(2))
        );
        assert!(status["bytes_to_heal"].as_u64().unwrap() >= 2 * FILE_BYTES as u64 / 10);
        lab.mount(&[]);
    }
    within(Duration::from_secs(3), "the repair starts", || {
        lab.log().contains("repair started")
    });
    lab.await_state("healthy");
    assert!(shards.map(|shard| fs::read(shard).unwrap()) == before);
    lab.check("file", 1, FILE_BYTES);
}

#[test]
fn an_emptied_node_and_a_missing_shard_are_noticed_while_mounted() {
    check_partial_losses(Loss::WhileMounted);
}

#[test]
fn an_emptied_node_and_a_missing_shard_are_noticed_at_the_next_mount() {
    check_partial_losses(Loss::WhileUnmounted);
}

#[test]
fn a_lone_missing_shard_is_noticed() {
    let lab = Lab::mounted();
    lab.put("file", 1, FILE_BYTES);
    fs::remove_file(lab.shards(9).last().unwrap()).unwrap();
    within(Duration::from_secs(3), "the repair starts", || {
        lab.log().contains("repair started")
    });
    lab.await_state("healthy");
    lab.unmount();
    lab.check_without(&[0, 1, 2, 3], |copy| copy.check("file", 1, FILE_BYTES));
}

#[test]
fn files_are_read_and_written_during_a_heal() {
    let lab = Lab::with_pool(10, 4);
    lab.mount(&["-o", "heal_rate=10KiB"]);
    // A remount ends a segment, and the healer rests between segments.
    for part in 0..3 {
        lab.put(&format!("old-{part}"), part, FILE_BYTES);
        lab.unmount();
        lab.mount(&["-o", "heal_rate=10KiB"]);
    }
    lab.delete_nodes(&[3, 7, 12]);
    eventually("the repair starts", || lab.log().contains("repair started"));
    let check_all = |lab: &Lab| {
        (0..3).for_each(|part| lab.check(&format!("old-{part}"), part, FILE_BYTES));
        lab.check("new", 9, FILE_BYTES);
    };
    lab.put("new", 9, FILE_BYTES);
    check_all(&lab);
    assert_eq!(lab.status()["state"], "healing");

    lab.remount();
    lab.await_state("healthy");
    lab.unmount();
    lab.check_without(&[0, 1, 2, 4], check_all);
}

#[test]
fn rm_rf_of_nodes_succeeds_under_constant_writes() {
    let lab = Lab::mounted();
    let mount = lab.path("mnt");
    let write = |run| write_synced(mount.join(format!("file-{run}")), &noise(run, 5_000));
    let written = meanwhile(write, || {
        for nodes in ["03,07,12", "00,01,02,04", "05,13"] {
            lab.shell(&format!("sleep 0.2; rm -rf pool/node-{{{nodes}}}"));
            lab.await_state("healthy");
        }
    });
    lab.unmount();
    lab.check_without(&[6, 8, 9, 10], |copy| {
        (0..written).for_each(|run| copy.check(&format!("file-{run}"), run, 5_000));
    });
}

#[test]
fn with_more_than_parity_gone_a_mount_changes_nothing_and_says_what_is_missing() {
    let lab = Lab::mounted();
    lab.put("file", 1, FILE_BYTES);
    lab.remount();
    lab.shell("mkdir away; mv pool/node-0{1,3,5,7,9} away/");
    eventually("it says so", || {
        lab.log().contains("nothing will be changed")
    });
    let before = fingerprint(&lab.path("pool"));
    assert_eq!(lab.status()["state"], "failed");
    assert_eq!(
        read_fresh(lab.file("file")).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert!(!lab.run(&["heal", "pool"]).status.success());
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(fingerprint(&lab.path("pool")), before);

    lab.shell("mv away/node-05 pool/");
    lab.await_state("healthy");
    lab.check("file", 1, FILE_BYTES);
}

#[test]
fn with_more_than_parity_gone_no_command_changes_anything() {
    let lab = Lab::with_pool(10, 4);
    lab.delete_nodes(&[1, 3, 5, 7, 9]);
    let before = fingerprint(&lab.path("pool"));
    for mount in [
        &["mount", "pool", "mnt"][..],
        &["mount", "pool", "mnt", "--init"],
    ] {
        let said = lab.refused(mount);
        assert!(
            ["01", "03", "05", "07", "09"]
                .iter()
                .all(|node| said.contains(&format!("node-{node}"))),
            "{said}"
        );
    }
    for command in ["heal", "scrub", "status", "init"] {
        assert!(!lab.run(&[command, "pool"]).status.success(), "{command}");
    }
    assert_eq!(lab.status()["state"], "failed");
    assert_eq!(fingerprint(&lab.path("pool")), before);
}

#[test]
fn node_contents_are_private_whatever_the_umask() {
    let lab = Lab::empty();
    lab.shell(&format!(
        "umask 0; mendfs='{}'
         $mendfs mount pool mnt --init --daemon --log log; echo secret > mnt/file; $mendfs unmount mnt
         rm -r pool/node-03 pool/node-04/*; $mendfs heal pool",
        crate::common::BINARY
    ));
    let entries = walk(&lab.path("pool"));
    assert!(entries.len() > 3 * 14);
    for (path, metadata) in entries {
        assert_eq!(metadata.mode() & 0o077, 0, "{}", path.display());
    }
}

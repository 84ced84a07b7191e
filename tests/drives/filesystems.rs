//! Nodes on filesystems that differ from ext4 in ways that matter.

use std::fs;

use serde_json::json;

use crate::common::within;
use crate::rig::{DATA, NODES, POOL, Rig, SOON, disk, first_big_shard};

const DRIVE_BYTES: u64 = 64 << 20;
const BTRFS_BYTES: u64 = 512 << 20;

/// Every node is in a subvolume of one btrfs. Half of those are mounted by themselves too.
fn nodes_in_subvolumes() -> Rig {
    let rig = Rig::blank(&[], DRIVE_BYTES);
    rig.shell(&format!(
        "truncate -s {BTRFS_BYTES} image; mkfs.btrfs -q image; mkdir btrfs; mount -o loop image btrfs"
    ));
    let is_mounted = |node| node < NODES / 2;
    for node in 0..NODES {
        let disk = disk(node);
        rig.shell(&format!("btrfs subvolume create btrfs/{disk}"));
        if is_mounted(node) {
            rig.shell(&format!(
                "mount -o subvol={disk} $(findmnt -no SOURCE btrfs) {disk}"
            ));
        }
    }
    rig.list_nodes(|node| {
        let parent = if is_mounted(node) { "." } else { "btrfs" };
        format!("{parent}/{}/node", disk(node))
    });
    rig
}

#[test]
fn subvolumes_of_one_btrfs_are_reported_as_one_filesystem() {
    let rig = nodes_in_subvolumes();
    let init = rig.run(&["init", POOL]);
    let all: Vec<_> = (0..NODES).collect();
    assert_eq!(rig.status()["shared_devices"], json!([all]));
    let said = String::from_utf8([init.stdout, init.stderr].concat()).unwrap();
    assert!(said.contains("share one"), "{said}");
}

#[test]
fn the_room_in_subvolumes_of_one_btrfs_is_counted_once() {
    let rig = nodes_in_subvolumes();
    rig.mount(&["--init"]);
    let space = rustix::fs::statvfs(rig.path("mnt")).unwrap();
    let available = space.f_bavail * space.f_frsize;
    let most = BTRFS_BYTES * DATA as u64 / NODES as u64;
    assert!(
        (most / 4..most).contains(&available),
        "{available} of {most}"
    );
}

/// Writes, reads and deletes files, so that node 0 has shards deleted that it has open.
fn assert_pool_stays_healthy_as_space_is_reclaimed(rig: &Rig) {
    const ROUNDS: usize = 2;
    const FILES: std::ops::Range<u64> = 0..24;
    rig.record_events();
    rig.mount(&["--init"]);
    for _ in 0..ROUNDS {
        rig.put_files(FILES);
        rig.check_files(FILES);
        let (shard, _) = first_big_shard(&rig.node(0));
        rig.shell("rm mnt/file-*; sync mnt");
        within(SOON, "the space is reclaimed", || !shard.exists());
    }
    rig.put_files(FILES);
    rig.unmount();
    assert_eq!(rig.events(), "");
    assert_eq!(rig.repairs().len(), 0);
    rig.assert_no_errors();
}

#[test]
fn a_node_on_ntfs_3g_stays_healthy_though_deleted_open_files_are_renamed() {
    let rig = Rig::blank(&[], DRIVE_BYTES);
    rig.shell(&format!(
        "truncate -s {DRIVE_BYTES} image; mkntfs --force --quick image; ntfs-3g image disk0"
    ));
    assert_pool_stays_healthy_as_space_is_reclaimed(&rig);
}

#[test]
fn a_node_on_bindfs_stays_healthy_though_deleted_open_files_are_renamed() {
    let rig = Rig::blank(&[], DRIVE_BYTES);
    rig.shell("mkdir plain; bindfs plain disk0");
    assert_pool_stays_healthy_as_space_is_reclaimed(&rig);
}

#[test]
fn what_nfs_or_fuse_keeps_of_deleted_files_does_not_make_an_emptied_node_foreign() {
    let leftovers = [
        ".nfs00000000000a1b2c00000001",
        ".fuse_hidden0000001a00000001",
    ];
    let rig = Rig::holding(0..2, &[]);
    for (node, leftover) in leftovers.iter().enumerate() {
        rig.delete_nodes(&[node]);
        fs::create_dir(rig.node(node)).unwrap();
        fs::write(rig.node(node).join(leftover), b"once a shard").unwrap();
    }
    rig.run(&["heal", POOL]);
    assert_eq!([0, 1].map(|node| rig.node_state(node)), ["healthy"; 2]);
}

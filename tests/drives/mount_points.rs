//! A pool's drives are mounted somewhere else, as in a new machine.

use std::ops::Range;

use crate::common::walk;
use crate::rig::{NODES, POOL, Rig, disk};

const FILES: Range<u64> = 0..2;
const LATE: usize = 3;

fn move_drive(rig: &Rig, node: usize) {
    let disk = disk(node);
    rig.shell(&format!("mount --bind {disk} new/{disk}; umount {disk}"));
}

#[test]
fn a_drive_left_unmounted_when_the_pool_moves_is_not_rebuilt_on_the_disk_beneath() {
    let rig = Rig::holding(FILES, &[]);
    for node in 0..NODES {
        std::fs::create_dir_all(rig.path("new").join(disk(node))).unwrap();
        if node != LATE {
            move_drive(&rig, node);
        }
    }
    rig.list_nodes(|node| format!("new/{}/node", disk(node)));

    // The second mount must still know, though the first has recorded the new mount points.
    for _ in 0..2 {
        rig.mount(&[]);
        rig.run(&["heal", POOL]);
        let beneath = walk(&rig.path("new").join(disk(LATE)));
        assert_eq!(beneath.len(), 0, "the pool is {}", rig.status()["state"]);
        assert_eq!(rig.node_state(LATE), "offline");
        assert_eq!(rig.status()["state"], "degraded");
        rig.unmount();
    }

    rig.mount(&[]);
    move_drive(&rig, LATE);
    rig.await_healthy();
    rig.check_files(FILES);
}

#[test]
fn absent_drives_are_named_rightly_though_the_pool_file_spells_and_orders_them_anew() {
    let rig = Rig::holding(FILES, &[]);
    rig.shell("mkdir links; for disk in disk*; do ln -s ../$disk links/; done; umount disk0 disk1");
    for parent in [".", "links"] {
        rig.list_nodes(|node| format!("{parent}/{}/node", disk(NODES - 1 - node)));
        let status = rig.status();
        for node in 0..NODES {
            let location = status["nodes"][node]["location"].as_str().unwrap();
            let expected = format!("{}/node", disk(node));
            assert!(location.ends_with(&expected), "{node} is at {location}");
        }
    }
}

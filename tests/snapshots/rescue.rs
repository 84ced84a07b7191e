use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::*;

#[test]
fn a_snapshot_can_be_extracted_with_a_node_gone() {
    let lab = mounted("rw");
    lab.put("file", 1, MIB);
    snapshot(&lab, "create", &["s"]);
    lab.put("file", 2, 10);
    lab.unmount();
    lab.delete_nodes(&[1]);
    lab.ok(&["extract", "pool", "live"]);
    lab.ok(&["extract", "pool", "old", ".snapshots/s/file"]);
    lab.ok(&["extract", "pool", "all", ".snapshots"]);
    assert_eq!(lab.shell("find live -type f"), "live/file\n");
    for path in ["old/.snapshots/s/file", "all/.snapshots/s/file"] {
        assert!(std::fs::read(lab.path(path)).unwrap() == common::noise(1, MIB));
    }
}

#[test]
fn a_scrub_names_every_copy_and_snapshot_that_damage_has_hit() {
    let lab = mounted("rw");
    snapshot(&lab, "create", &["before"]);
    lab.put("file", 1, 4 * MIB);
    snapshot(&lab, "create", &["one"]);
    lab.shell("cd mnt; mv file moved; cp moved copy; head -c 9 moved >start");
    snapshot(&lab, "create", &["two"]);
    snapshot(&lab, "create", &["three"]);
    lab.shell("rm mnt/moved");
    lab.unmount();
    for node in 0..3 {
        let shard = File::options().write(true).open(&lab.shards(node)[1]);
        shard.unwrap().write_all_at(&[0; 9000], 1 << 20).unwrap();
    }
    assert_eq!(
        lab.json("scrub")["damaged_files"],
        serde_json::json!([
            "/.snapshots/one/file",
            "/.snapshots/three/copy",
            "/.snapshots/three/moved",
            "/.snapshots/two/copy",
            "/.snapshots/two/moved",
            "/copy"
        ])
    );
}

//! What the nodes of an encrypted pool show, and what can be done to it without the key.

use std::fs;

use crate::common::{Lab, walk};
use crate::{KEY, encrypted_pool};

/// Whether each is anywhere in the nodes. A mirror does not cut them up.
fn shown(options: &[&str]) -> [bool; 5] {
    let lab = Lab::empty();
    lab.shell("echo passphrase >key");
    lab.ok(&[&["init", "pool", "--data", "1", "--parity", "1"], options].concat());
    lab.mount(options);
    lab.shell(
        "echo top-contents >mnt/top-name; ln -s top-target mnt/link
         setfattr -n user.x -v top-xattr mnt/top-name",
    );
    lab.ok(&["snapshot", "create", "pool", "top-snapshot"]);
    lab.unmount();
    let files = walk(&lab.path("pool")).into_iter();
    let stored: Vec<u8> = files
        .flat_map(|(path, _)| fs::read(path).unwrap_or_default())
        .collect();
    ["contents", "name", "target", "xattr", "snapshot"]
        .map(|what| memchr::memmem::find(&stored, format!("top-{what}").as_bytes()).is_some())
}

#[test]
fn the_nodes_show_no_contents_names_targets_or_xattrs() {
    assert_eq!(shown(&[]), [true; 5]);
    assert_eq!(shown(&KEY), [false; 5]);
}

#[test]
fn looking_after_the_nodes_takes_no_key_even_after_a_crash() {
    let lab = encrypted_pool();
    lab.mount(&["--key-file", "key", "-o", "segment_size=64KiB"]);
    lab.put("early", 1, 1 << 20);
    lab.remount_with(&KEY);
    lab.put("late", 2, 1 << 20);
    lab.stop_with("KILL");

    lab.delete_nodes(&[0, 3]);
    let status = lab.status();
    assert_eq!(status["state"], "degraded");
    assert!(status["encrypted"] == true && status["compression"].is_null());
    for command in [
        "heal pool",
        "scrub pool",
        "add pool pool/node-06 pool/node-07",
        "remove pool 1",
        "replace pool 2 elsewhere",
        "repairs pool",
        "status pool",
    ] {
        lab.ok(&Vec::from_iter(command.split(' ')));
    }
    lab.ok(&["reshape", "pool", "--data", "3", "--key-file", "key"]);
    lab.ok(&["extract", "pool", "out", "--key-file", "key"]);
    lab.delete_nodes(&[4, 5]);
    lab.mount(&KEY);
    lab.check("early", 1, 1 << 20);
    lab.check("late", 2, 1 << 20);
    lab.shell("cmp out/late mnt/late");
}

#[test]
fn trace_repair_costs_what_it_does_without_encryption() {
    let [plain, encrypted] = [Lab::with_pool(10, 4), Lab::with_both()].map(|lab| {
        lab.mount(&[]);
        lab.put("file", 1, 4 << 20);
        lab.unmount();
        lab.delete_nodes(&[3, 7, 12]);
        lab.ok(&["heal", "pool"]);
        let repair = &lab.repairs()[0];
        let bytes = |key: &str| repair[key].as_f64().unwrap();
        (bytes("helper_bytes") + bytes("exchange_bytes")) / bytes("rebuilt_bytes")
    });
    assert_eq!((plain, encrypted), (6.5, 6.5));
}

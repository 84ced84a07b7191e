//! A ledger that cannot be decoded, and the figures that go with stripes beyond repair.

use std::fs;

use super::*;

/// An unmounted pool whose ledger has one repair.
fn repaired_pool() -> Lab {
    let lab = small_pool();
    write_files(&lab, 0..2);
    lab.unmount();
    lab.delete_nodes(&[3]);
    lab.ok(&["heal", "pool"]);
    assert_eq!(lab.repairs().len(), 1);
    lab
}

fn ledger(lab: &Lab, node: usize) -> std::path::PathBuf {
    lab.node(node).join("mendfs.ledger")
}

#[test]
fn one_sound_copy_of_the_ledger_is_enough() {
    let lab = repaired_pool();
    (1..14).for_each(|node| flip_bit(&ledger(&lab, node), 40));
    assert_eq!(lab.repairs().len(), 1);
    assert_eq!(lab.status()["ledger_problem"], Value::Null);
}

#[test]
fn a_ledger_that_is_damaged_everywhere_is_reported_until_a_scrub_starts_a_new_one() {
    let lab = repaired_pool();
    (0..14).for_each(|node| flip_bit(&ledger(&lab, node), 40));
    assert!(
        lab.refused(&["repairs", "pool"])
            .contains("ledger is damaged")
    );
    assert!(lab.ok(&["status", "pool"]).contains("ledger is damaged"));

    lab.mount(&[]);
    assert_files(&lab, 0..2);
    assert!(lab.log().contains("ledger is damaged"));
    assert!(
        lab.refused(&["repairs", "pool"])
            .contains("ledger is damaged")
    );
    lab.ok(&["scrub", "pool"]);
    lab.unmount();
    assert_eq!(lab.repairs().len(), 0);
}

#[test]
fn a_ledger_of_a_later_version_is_reported_and_never_overwritten() {
    const VERSION_AT: usize = 8;
    let lab = repaired_pool();
    let mut newer = fs::read(ledger(&lab, 5)).unwrap();
    newer.truncate(newer.len() - size_of::<u64>());
    newer[VERSION_AT] = 99;
    newer.extend(twox_hash::XxHash3_64::oneshot(&newer).to_le_bytes());
    fs::write(ledger(&lab, 5), &newer).unwrap();

    assert!(lab.refused(&["repairs", "pool"]).contains("later release"));
    lab.ok(&["scrub", "pool"]);
    assert_eq!(fs::read(ledger(&lab, 5)).unwrap(), newer);
}

#[test]
fn every_stripe_of_a_stretch_that_no_node_has_counts_as_lost() {
    const STRIPE: usize = 4136;
    let lab = small_pool();
    // One file, so that no commit makes a narrow stripe in the middle of it.
    write_synced(lab.file("big"), &noise(0, 12 * FILE_BYTES));
    lab.unmount();
    for node in 0..14 {
        let shard = fs::File::options().write(true).open(&lab.shards(node)[2]);
        let zeros = [0; 7 * STRIPE];
        shard
            .unwrap()
            .write_all_at(&zeros, 3 * STRIPE as u64)
            .unwrap();
    }
    let report = lab.json("scrub");
    assert_eq!(report["lost_stripes"], 7);
}

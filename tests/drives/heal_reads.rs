//! What it takes to heal a shard that lacks only its end, and what the ledger says that it took.

use std::fs::File;

use crate::common::{BINARY, within};
use crate::mock_drive::Operation;
use crate::rig::{NODES, POOL, Rig, SOON, first_big_shard, total};

/// Big enough for shards of the usual length.
const DRIVE_BYTES: u64 = 1 << 30;
const BEFORE_BYTES: usize = 24 << 20;
const MISSED_BYTES: usize = 64 << 10;

/// An unmounted pool whose node 0 was away for the last small write. Returns its shard's length too.
fn pool_with_a_short_shard(mocked: &[usize]) -> (Rig, u64) {
    let rig = Rig::blank(mocked, DRIVE_BYTES);
    rig.mount(&["--init"]);
    rig.put("before", 0, BEFORE_BYTES);
    rig.drive(0).unplug();
    within(SOON, "it is noticed", || rig.node_state(0) == "offline");
    rig.put("missed", 1, MISSED_BYTES);
    rig.unmount();
    rig.drive(0).mount();
    let (_, len) = first_big_shard(&rig.node(0));
    (rig, len)
}

/// What a heal reads by the kernel's count, which a shell inherits from its children.
fn bytes_read_by_heal(rig: &Rig) -> u64 {
    let script =
        format!("'{BINARY}' heal {POOL} > /dev/null; sed -n 's/rchar: //p' /proc/$$/io; :");
    rig.shell(&script).trim().parse().unwrap()
}

fn bytes_read_from_drives_by_heal(rig: &Rig) -> u64 {
    rig.drives().for_each(|drive| drive.drop_caches());
    rig.ok(&["heal", POOL]);
    let requests = rig.drives().flat_map(|drive| drive.take_log());
    let reads = requests.filter(|request| request.operation == Operation::Read);
    reads.map(|request| request.len).sum()
}

#[test]
fn the_ledger_counts_every_byte_that_a_heal_reads() {
    // Two openings of a pool do not read quite the same records and metadata.
    const LEEWAY_BYTES: u64 = 256 << 10;
    let (rig, _) = pool_with_a_short_shard(&[0]);
    let with_opening = bytes_read_by_heal(&rig);
    let opening = bytes_read_by_heal(&rig);
    let read = with_opening.saturating_sub(opening);
    let booked = total(&rig.repairs(), "disk_read_bytes");
    assert!(booked >= MISSED_BYTES as u64, "booked {booked}");
    assert!(
        read <= booked + LEEWAY_BYTES,
        "read {read}, booked {booked}"
    );
}

#[test]
fn healing_the_end_of_a_shard_reads_far_less_than_the_shard() {
    let (rig, shard_len) = pool_with_a_short_shard(&Vec::from_iter(0..NODES));
    let with_opening = bytes_read_from_drives_by_heal(&rig);
    let opening = bytes_read_from_drives_by_heal(&rig);
    let read = with_opening.saturating_sub(opening);
    assert!(total(&rig.repairs(), "rebuilt_bytes") > 0);
    assert!(
        read < shard_len / 2,
        "read {read} for a shard of {shard_len}"
    );

    rig.delete_nodes(&[1, 2]);
    rig.mount(&[]);
    rig.check("before", 0, BEFORE_BYTES);
    rig.check("missed", 1, MISSED_BYTES);
}

#[test]
fn the_start_of_a_shard_is_healed_too_if_it_was_lost_while_its_node_was_away() {
    let rig = Rig::blank(&[0], DRIVE_BYTES);
    rig.mount(&["--init"]);
    rig.put("before", 0, BEFORE_BYTES);
    // Opened now, so that it can be emptied while the mount cannot see it.
    let (path, _) = first_big_shard(&rig.node(0));
    let shard = File::options().write(true).open(path).unwrap();
    rig.drive(0).unplug();
    within(SOON, "it is noticed", || rig.node_state(0) == "offline");
    rig.put("missed", 1, MISSED_BYTES);
    shard.set_len(0).unwrap();
    drop(shard);

    // The node is sent the stripe that ends the segment, so its shard is long enough again.
    rig.drive(0).mount();
    rig.await_healthy();
    rig.unmount();

    rig.delete_nodes(&[1, 2]);
    rig.mount(&[]);
    rig.check("before", 0, BEFORE_BYTES);
    rig.check("missed", 1, MISSED_BYTES);
}

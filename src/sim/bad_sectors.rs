//! Sectors that are slow to fail, and blocks that cannot be written in part.

use std::cell::Cell;
use std::time::Duration;

use super::rig::Rig;
use crate::heal::{Advice, PoolState};
use crate::layout::{NodeIndex, NodeSet, SegmentId};
use crate::log::{IfUnreadable, OpeningLog};
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};

const SECTOR: usize = 4 << 10;
/// As a record of ZFS is.
const BIG_BLOCK: usize = 128 << 10;
const FILE_BYTES: usize = 1 << 20;

fn tries(rig: &Rig) -> u32 {
    rig.world.lock().tries_of_bad_sectors
}

fn is_readable(rig: &Rig, drive: usize, id: SegmentId) -> bool {
    rig.with_shard(drive, id, |it| !it.fails_to_read(0, it.cached.len())) == Some(true)
}

#[test]
fn a_scrub_and_its_repair_try_a_bad_sector_twice() {
    let (mut rig, pool) = Rig::new(2, 2, 4);
    let id = rig.write_segment(&pool, "file", FILE_BYTES);
    rig.with_shard(0, id, |file| file.spoil(300_000, SECTOR));
    rig.scrub(&pool);
    rig.heal(&pool);
    assert!(is_readable(&rig, 0, id));
    assert_eq!((pool.health().state, tries(&rig)), (PoolState::Healthy, 2));
}

#[test]
fn with_no_parity_left_all_else_is_rebuilt_before_a_bad_sector_is_tried_again() {
    let (mut rig, pool) = Rig::new(2, 2, 4);
    let ids = ["a", "b", "c"].map(|name| rig.write_segment(&pool, name, FILE_BYTES));
    rig.with_shard(2, ids[0], |file| file.spoil(300_000, SECTOR));
    rig.delete(&[0, 1]);
    rig.settle(&pool);

    let is_whole = |id: &SegmentId| pool.log.catalog.get(*id).unwrap().lacking().is_empty();
    rig.heal_until(&pool, || ids[1..].iter().all(is_whole));
    assert_eq!(tries(&rig), 1);
    // Each of these rounds goes through the damaged segment again.
    rig.heal(&pool);
    assert_eq!(tries(&rig), 2);

    let health = pool.health();
    assert!((1..=2).contains(&health.lost_stripes));
    let nodes = [0, 1, 2].map(NodeIndex::new).into();
    assert_eq!(health.advice, [Advice::RestoreFiles { nodes }]);
}

#[test]
fn a_bad_block_of_any_size_is_cured_wherever_it_lies() {
    for block in [SECTOR, 4 * SECTOR, BIG_BLOCK] {
        let (mut rig, pool) = Rig::new(2, 1, 3);
        let id = rig.write_segment(&pool, "file", 2 * FILE_BYTES);
        let len = rig.shard_len(0, id);
        for places in [&[0][..], &[len / 2], &[len - 1], &[0, len / 2, len - 1]] {
            for at in places {
                rig.with_shard(0, id, |file| file.spoil(*at, block));
            }
            rig.scrub(&pool);
            rig.heal(&pool);
            assert!(is_readable(&rig, 0, id), "{block} bytes at {places:?}");
            assert_eq!(pool.health().state, PoolState::Healthy);
            assert!(rig.scrub(&pool).bad_chunks.is_empty());
        }
    }
}

#[test]
fn a_sector_that_writing_does_not_cure_is_left_behind_in_the_old_file() {
    let (mut rig, pool) = Rig::new(2, 1, 3);
    let id = rig.write_segment(&pool, "file", FILE_BYTES);
    rig.with_shard(0, id, |file| {
        file.spoil(300_000, SECTOR);
        file.is_worn_out = true;
    });
    rig.scrub(&pool);
    rig.heal(&pool);
    assert!(is_readable(&rig, 0, id));
    rig.delete(&[1]);
    rig.assert_has_all_files(&rig.restart(pool));
}

#[test]
fn a_node_that_returns_with_a_bad_block_where_it_left_off_is_healed_from_the_start() {
    let (mut rig, pool) = Rig::new(2, 2, 4);
    rig.write(&pool, "first", 30_000);
    pool.sync().unwrap();
    rig.set_away(&[0]);
    let id = rig.write_segment(&pool, "second", 400_000);
    rig.with_shard(0, id, |file| file.spoil(file.cached.len() - 1, BIG_BLOCK));
    rig.set_away(&[]);
    rig.heal(&pool);
    assert_eq!(pool.health().can_lose, 2);
    assert!(rig.scrub(&pool).bad_chunks.is_empty());
}

#[test]
fn a_helper_that_is_slow_every_time_does_not_keep_a_shard_from_being_rebuilt_elsewhere() {
    let (mut rig, pool) = Rig::new(3, 1, 5);
    let id = rig.write_segment(&pool, "file", FILE_BYTES);
    let layout = pool.log.catalog.get(id).unwrap().layout;
    let [away, slow] = [0, 1].map(|column| layout.by_column()[column]);
    rig.set_away(&[away.get()]);
    rig.settle(&pool);
    pool.healer.give_up_on(NodeSet::only(away));
    let steps = Cell::new(0);
    rig.heal_until(&pool, || {
        assert!(
            steps.replace(steps.get() + 1) < 100,
            "healing goes in circles"
        );
        rig.world.lock().drives[slow.get()].spin_up = Duration::from_secs(5);
        !pool.log.catalog.get(id).unwrap().layout.has(away)
    });
}

#[test]
fn a_mirror_goes_on_writing_when_the_block_that_its_log_ends_in_goes_bad() {
    for (block, is_worn_out) in [(SECTOR, false), (BIG_BLOCK, false), (SECTOR, true)] {
        let (mut rig, pool) = Rig::new(1, 1, 2);
        rig.write(&pool, "first", 30_000);
        pool.sync().unwrap();
        let id = pool.log.catalog.newest().unwrap();
        rig.with_shard(0, id, |file| {
            file.spoil(file.cached.len() - 1, block);
            file.is_worn_out = is_worn_out;
        });
        rig.write(&pool, "second", 30_000);
        pool.sync().unwrap();

        rig.heal(&pool);
        assert_eq!(pool.health().can_lose, 1);
        rig.delete(&[1]);
        rig.assert_has_all_files(&rig.restart(pool));
    }
}

#[test]
fn a_mirror_begins_to_write_though_a_commit_must_be_completed_over_a_sector_that_has_since_gone_bad()
 {
    let (mut rig, pool) = Rig::new(1, 1, 2);
    rig.write(&pool, "first", 30_000);
    pool.sync().unwrap();
    let id = pool.log.catalog.newest().unwrap();
    let committed = rig.shard_len(0, id);
    rig.write(&pool, "torn", 100);
    pool.sync().unwrap();
    drop(pool);
    rig.with_shard(0, id, |file| file.damage(|it| it.truncate(committed)));

    let opening = OpeningLog::find(&rig.environment(), Access::Own, None).unwrap();
    let replay = opening.recover(IfUnreadable::Fail).unwrap();
    rig.with_shard(0, id, |file| file.spoil(committed - 1, SECTOR));
    let pool = Pool::assemble(opening, replay, OpenOptions::new(Access::Own)).unwrap();
    rig.heal(&pool);
    rig.write(&pool, "later", 100);
    pool.sync().unwrap();

    assert_eq!(pool.health().can_lose, 1);
    rig.delete(&[1]);
    rig.assert_has_all_files(&rig.restart(pool));
}

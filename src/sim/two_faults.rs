//! A second fault comes while the pool is still dealing with the first.

use super::model::Operation;
use super::rig::{Rig, nodes};
use super::world::Call;
use crate::content::Urgency;
use crate::heal::{Advice, PoolState, Readable};
use crate::layout::{NodeIndex, NodeSet, SegmentId};
use crate::membership::Depth;
use crate::pool::Pool;
use crate::task::Task;

/// Long enough for several windows of repair.
const BIG: usize = 12 << 20;

fn head_nodes(pool: &Pool) -> Vec<usize> {
    let nodes = pool.log.membership.anchor.head_nodes();
    nodes.iter().map(NodeIndex::get).collect()
}

/// A 2+1 pool whose node 0 has been deleted, and has got part of its shard of a segment back.
fn under_repair() -> (Rig, Pool, SegmentId) {
    let (mut rig, pool) = Rig::new(2, 1, 3);
    let id = rig.write_segment(&pool, "big", BIG);
    rig.delete(&[0]);
    rig.settle(&pool);
    rig.heal_until(&pool, || rig.shard_len(0, id) > 0);
    assert!(rig.shard_len(0, id) < rig.shard_len(1, id));
    (rig, pool, id)
}

#[test]
fn rot_in_what_was_already_rebuilt_is_mended_if_a_scrub_passes_meanwhile() {
    let (rig, pool, id) = under_repair();
    rig.with_shard(0, id, |file| file.damage(|bytes| bytes[100_000] ^= 1));
    rig.scrub(&pool);
    rig.heal_until(&pool, || pool.health().can_lose == 1);

    rig.delete(&[1]);
    rig.assert_has_all_files(&rig.restart(pool));
}

#[test]
fn rot_in_a_shard_that_is_being_moved_is_mended_if_a_scrub_passes_meanwhile() {
    let (mut rig, pool) = Rig::new(2, 1, 4);
    let [leaving, staying, _] = head_nodes(&pool)[..] else {
        unreachable!()
    };
    let id = rig.write_segment(&pool, "big", BIG);
    let layout = pool.log.catalog.get(id).unwrap().layout;
    let to = (pool.log.membership.all() - layout.nodes()).numbers()[0];
    assert!(layout.has(NodeIndex::new(leaving)));
    let leaving = NodeSet::only(NodeIndex::new(leaving));
    pool.log.begin_removing(leaving).unwrap();
    while rig.shard_len(to, id) == 0 {
        let Ok(_) = pool.healer.mover().step();
    }
    rig.with_shard(to, id, |file| file.damage(|bytes| bytes[100_000] ^= 1));
    rig.scrub(&pool);
    let Ok(_) = pool.run(&mut pool.healer.mover(), || true);
    rig.heal(&pool);

    assert_eq!(pool.health().can_lose, 1);
    rig.delete(&[staying]);
    rig.assert_has_all_files(&rig.restart(pool));
}

#[test]
fn a_loss_too_many_during_a_repair_is_called_that_at_once_and_the_node_is_waited_for() {
    let (rig, pool, _) = under_repair();
    let moved_away = rig.world.lock().drives[1].dir.take();
    let rescue = [
        Advice::BringBack {
            nodes: nodes(&[1]),
            at_least: 1,
        },
        Advice::ReplaceIfGone,
    ];
    rig.settle(&pool);
    for _ in 0..2 {
        let health = pool.health();
        assert_eq!(health.state, PoolState::Failed);
        assert_eq!(health.advice, rescue);
        // The healer finds the same out for itself, which must not change the advice.
        rig.heal(&pool);
    }
    assert_eq!(rig.world.lock().drives[1].dir, None);

    rig.world.lock().drives[1].dir = moved_away;
    rig.settle(&pool);
    assert_eq!(pool.health().readable, Some(Readable::All));
    rig.heal(&pool);
    assert_eq!(pool.health().state, PoolState::Healthy);
    rig.assert_has_all_files(&pool);
}

#[test]
fn a_segment_that_is_reclaimed_just_as_its_repair_ends_takes_no_node_out_of_use() {
    let (rig, pool, id) = under_repair();
    let members = pool.log.nodes().writable();
    let fs = pool.fs().unwrap().clone();
    rig.before_next(Call::Sync, move || {
        while (fs.content.reclaim(Urgency::Full, &[id].into()).unwrap()).is_some() {}
    });
    rig.heal_until(&pool, || pool.log.catalog.get(id).is_none());
    assert!(pool.log.nodes().writable() == members);
    pool.log.poll_nodes(Depth::Quick);
    assert!(pool.log.nodes().writable() == members);
}

#[test]
fn a_drive_that_has_failed_a_write_is_not_counted_on() {
    let (_rig, pool) = Rig::new(2, 2, 4);
    let member = pool.log.nodes().member(NodeIndex::new(0)).unwrap();
    (pool.log.nodes()).write_failed(&member, &std::io::Error::from_raw_os_error(libc::EIO));
    assert_eq!(pool.health().can_lose, 1);
}

#[test]
fn with_no_parity_left_and_a_damaged_shard_status_does_not_claim_to_know() {
    let (mut rig, pool) = Rig::new(2, 1, 3);
    let id = rig.write_segment(&pool, "file", 100_000);
    rig.with_shard(0, id, |file| file.damage(|bytes| bytes[9_000] ^= 1));
    rig.scrub(&pool);
    rig.set_away(&[1]);
    rig.settle(&pool);
    let health = pool.health();
    assert_eq!(health.readable, Some(Readable::Unknown));
    let nodes = nodes(&[1]);
    assert_eq!(health.advice[0], Advice::BringBackIfPossible { nodes });
}

#[test]
fn a_commit_that_loses_nodes_of_a_wide_pool_is_acknowledged_only_on_its_write_quorum() {
    let (mut rig, pool) = Rig::new(4, 2, 11);
    let head = head_nodes(&pool);
    rig.write(&pool, "file", 100_000);
    rig.set_away(&head[..2]);
    // Nothing runs the healer here, so `fsync` can only fail.
    assert!(pool.unlocked().sync().is_err());
    pool.sync().unwrap();

    rig.delete(&head[2..3]);
    rig.assert_has_all_files(&rig.restart(pool));
}

#[test]
fn parity_that_a_commit_went_without_is_rebuilt_elsewhere_without_waiting_for_its_node() {
    for crashes_first in [false, true] {
        let (mut rig, mut pool) = Rig::new(2, 1, 5);
        let head = head_nodes(&pool);
        rig.write(&pool, "file", 100_000);
        rig.world.lock().drives[head[0]].read_only = true;
        pool.unlocked().sync().unwrap();
        if crashes_first {
            pool = rig.restart(pool);
        }
        rig.heal(&pool);
        rig.settle(&pool);

        rig.delete(&head[1..2]);
        rig.assert_has_all_files(&rig.restart(pool));
    }
}

#[test]
fn a_mount_whose_uncommitted_writes_are_gone_says_to_mount_again_and_that_works() {
    let (mut rig, pool) = Rig::new(2, 1, 3);
    rig.write(&pool, "kept", 10_000);
    pool.sync().unwrap();
    // The older part of a stream is not kept in memory.
    let stream = Operation::Write {
        path: "kept".into(),
        offset: 0,
        len: 6 << 20,
        seed: 1,
    };
    stream.apply_to(pool.unlocked()).unwrap();
    let id = pool.log.catalog.newest().unwrap();
    let committed = pool.log.catalog.get(id).unwrap().len.bytes() as usize;
    rig.set_away(&[0, 1]);
    rig.settle(&pool);
    for drive in [0, 1] {
        rig.with_shard(drive, id, |file| file.damage(|it| it.truncate(committed)));
    }
    rig.set_away(&[]);
    rig.settle(&pool);

    assert!(pool.sync().is_err());
    let health = pool.health();
    assert_eq!(health.state, PoolState::ReadOnly);
    assert_eq!(health.advice[0], Advice::Remount { nodes: Vec::new() });
    let pool = rig.restart(pool);
    rig.write(&pool, "later", 10_000);
    pool.sync().unwrap();
    rig.assert_has_all_files(&pool);
}

#[test]
fn absent_drives_are_shown_at_their_own_places_in_whatever_order_they_are_listed() {
    let (rig, pool) = Rig::new(3, 2, 5);
    rig.world.lock().listed.reverse();
    rig.set_away(&[0, 1]);
    let nodes = rig.restart(pool).health().nodes.into_iter();
    let places = Vec::from_iter(nodes.map(|node| node.location));
    assert_eq!(places, [0, 1, 2, 3, 4].map(|it| format!("drive {it}")));
}

//! What a repair between servers does when one of them lets it down.

use std::time::Duration;

use super::faults::{self, Fault};
use super::medium::SimDir;
use super::model::Operation;
use super::network::Outage;
use super::scenes::Cluster;
use crate::code::{Scheme, Strategy};
use crate::heal::{NodeState, PoolState, Repair, Speed};
use crate::layout::{NodeIndex, NodeSet};
use crate::pool::Pool;
use crate::task::Task;

/// A 4+4 pool on servers that has just made the `lost` nodes again, empty.
fn after_losing(lost: &[usize]) -> (Cluster, Pool) {
    let (cluster, pool) = Cluster::with_code(4, 4);
    let write = Operation::Write {
        path: "early".into(),
        offset: 0,
        len: 1 << 20,
        seed: 1,
    };
    write.apply_to(pool.unlocked()).unwrap();
    pool.unlocked().sync().unwrap();
    pool.log.end_segment().unwrap();
    for &drive in lost {
        Fault::Deleted.strike(&mut cluster.world.lock(), drive, &SimDir::default());
    }
    cluster.let_settle(&pool.log);
    cluster.let_settle(&pool.log);
    (cluster, pool)
}

fn heal(pool: &Pool, strategy: Strategy) {
    let mut steps = 0..1000;
    pool.heal_all(strategy, || steps.next().is_some());
    assert!(!steps.is_empty(), "healing does not end");
}

/// The repairs that rebuilt anything.
fn repairs(pool: &Pool) -> Vec<Repair> {
    let mut repairs = pool.healer.ledger.repairs_from(0);
    repairs.retain(|repair| repair.rebuilt_bytes > 0);
    repairs
}

fn nodes(numbers: &[usize]) -> NodeSet {
    numbers.iter().copied().map(NodeIndex::new).collect()
}

#[test]
fn a_helper_that_refuses_is_gone_around_and_stays_in_use() {
    let (cluster, pool) = after_losing(&[0]);
    cluster.world.lock().drives[3].outage = Some(Outage::RefusesToHelp);
    heal(&pool, Strategy::Trace);
    assert_eq!(pool.health().state, PoolState::Healthy);
    let [repair] = &repairs(&pool)[..] else {
        panic!("there was not one repair")
    };
    assert_eq!(repair.scheme, Scheme::Decode);
    assert!(repair.links.iter().all(|link| link.from.get() != 3));
}

#[test]
fn replacements_that_cannot_reach_each_other_are_healed_one_by_one() {
    for strategy in [Strategy::Trace, Strategy::Decode, Strategy::Cheapest] {
        let (cluster, pool) = after_losing(&[2, 5]);
        cluster.world.lock().drives[2].outage = Some(Outage::CutOffFrom(5));
        for _ in 0..2 {
            heal(&pool, strategy);
            cluster.world.lock().now += Duration::from_secs(10);
            cluster.let_settle(&pool.log);
        }
        assert_eq!(pool.health().state, PoolState::Healthy, "{strategy:?}");
        let rebuilt = Vec::from_iter(repairs(&pool).iter().map(Repair::node_set));
        let [one, other] = [nodes(&[2]), nodes(&[5])];
        assert!(rebuilt == [one, other] || rebuilt == [other, one]);
    }
}

#[test]
fn a_target_that_is_set_aside_does_not_pass_for_whole_or_hold_up_the_other() {
    let (cluster, pool) = after_losing(&[2, 5]);
    pool.audit(|| true);
    let Ok(_) = pool.healer.task(Strategy::Trace, Speed::Paced).step();
    cluster.world.lock().drives[5].read_only = true;
    heal(&pool, Strategy::Trace);
    let health = pool.health();
    assert_eq!(health.nodes[2].state, NodeState::Healthy);
    assert!(health.nodes[5].used_bytes == 0 && health.can_lose == 3);

    faults::calm(&mut cluster.world.lock());
    cluster.world.lock().now += Duration::from_secs(10);
    cluster.let_settle(&pool.log);
    heal(&pool, Strategy::Trace);
    assert_eq!(pool.health().can_lose, 4);
}

#[test]
fn replacements_take_turns_so_that_each_link_carries_its_share() {
    for (strategy, lost) in [(Strategy::Decode, 3), (Strategy::Cheapest, 2)] {
        let (_cluster, pool) = after_losing(&[1, 4, 6][..lost]);
        heal(&pool, strategy);
        let repair = &repairs(&pool)[0];
        let share = repair.moved_bytes() as f64 / lost as f64;
        assert!(
            (repair.busiest_link_bytes as f64) < 1.05 * share,
            "{repair:?}"
        );
        assert!(repair.cheapest_bytes <= Some(repair.moved_bytes()));
    }
}

//! Sequences that random runs do not reach: races within one call, and faults in one exact order.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::model::Operation;
use super::network::Network;
use super::rig::mount_in;
use super::world::{Shared, SimClock, World};
use crate::code::Code;
use crate::format::{Ino, PoolId, RecordKind};
use crate::fs::Fs;
use crate::layout::{Epoch, NodeIndex, NodeSet};
use crate::log::{Audit, IfUnreadable, Log, OpeningLog};
use crate::membership::{Depth, Environment};
use crate::net::Leases;
use crate::node::{Access, Contents, Location, Node, Site, Stamp, Terms};
use crate::pool::Pool;

const NODES: usize = 6;

pub(super) struct Cluster {
    pub world: Shared,
    network: Arc<Network>,
}

impl Cluster {
    /// A 4+2 pool on servers, and a mount that has committed to it.
    fn new() -> (Self, Pool) {
        Self::with_code(4, NODES - 4)
    }

    pub fn with_code(data: usize, parity: usize) -> (Self, Pool) {
        let world = World::new(SmallRng::seed_from_u64(0), data + parity, None);
        let cluster = Self {
            network: Network::new(world.clone()),
            world,
        };
        Pool::create(
            &cluster.environment(),
            PoolId([1; 16]),
            Code::best(data, parity).unwrap(),
            None,
        )
        .unwrap();
        let first = mount_in(&cluster.environment());
        commit(first.unlocked(), "early");
        (cluster, first)
    }

    /// For a mount that takes over.
    fn environment(&self) -> Environment {
        Environment {
            locations: self.network.locations(usize::MAX, Leases::Break),
            clock: Arc::new(SimClock(self.world.clone())),
            scheduling: World::scheduling(&self.world),
            random: 0,
            segment_size: None,
        }
    }

    pub fn let_settle(&self, log: &Log) {
        for _ in 0..2 {
            self.world.lock().now += Duration::from_secs(2);
            log.poll_nodes(Depth::Quick);
        }
    }
}

fn commit(fs: &Fs, name: &str) {
    Operation::Create(name.into()).apply_to(fs).unwrap();
    fs.sync().unwrap();
}

fn has(pool: &Pool, name: &str) -> bool {
    pool.unlocked()
        .lookup(Ino::ROOT, name.as_bytes())
        .unwrap()
        .is_some()
}

/// A location that lets a rival commit just before it is first attached.
struct Raced {
    location: Arc<dyn Location>,
    rival: Mutex<Option<Arc<Fs>>>,
}

impl Location for Raced {
    fn name(&self) -> &str {
        self.location.name()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn site(&self) -> io::Result<Site> {
        self.location.site()
    }

    fn inspect(&self) -> io::Result<Option<Contents>> {
        self.location.inspect()
    }

    fn create(&self) -> io::Result<()> {
        self.location.create()
    }

    fn attach(&self, terms: Terms, stamp: Stamp) -> io::Result<Arc<dyn Node>> {
        if let Some(rival) = self.rival.lock().take() {
            commit(&rival, "late");
        }
        self.location.attach(terms, stamp)
    }

    fn release(&self) {}
}

#[test]
fn a_commit_between_the_listing_and_the_takeover_is_kept() {
    let (cluster, first) = Cluster::new();
    let mut environment = cluster.environment();
    environment.locations[0] = Arc::new(Raced {
        location: environment.locations[0].clone(),
        rival: Mutex::new(Some(first.fs().unwrap().clone())),
    });
    assert!(has(&mount_in(&environment), "late"));
}

#[test]
fn a_mount_whose_servers_forgot_it_during_recovery_does_not_build_on_what_it_read() {
    let (cluster, first) = Cluster::new();
    let found = OpeningLog::find(&cluster.environment(), Access::Own, None).unwrap();
    let second = found.log().clone();
    found.recover(IfUnreadable::Fail).unwrap();

    cluster.network.restart_servers();
    cluster.let_settle(&first.log);
    commit(first.unlocked(), "late");
    drop(first);

    found.start();
    cluster.let_settle(&second);
    assert!(second.flush_if_due().is_err() && second.membership.is_fenced());
    assert!(has(&mount_in(&cluster.environment()), "late"));
}

#[test]
fn a_torn_commit_is_completed_though_the_nodes_that_lack_it_were_away_at_mount() {
    let (cluster, first) = Cluster::new();
    let set_away = |away: &[usize]| {
        for (number, drive) in cluster.world.lock().drives.iter_mut().enumerate() {
            drive.unmounted = away.contains(&number);
        }
    };
    let before = cluster.world.lock().dirs.clone();
    commit(first.unlocked(), "torn");
    drop(first);
    for drive in [4, 5] {
        let world = &mut *cluster.world.lock();
        let dir = world.drives[drive].dir.unwrap();
        world.dirs[dir] = before[dir].clone();
    }

    set_away(&[4, 5]);
    let second = mount_in(&cluster.environment());
    assert!(has(&second, "torn"));
    set_away(&[0]);
    cluster.let_settle(&second.log);
    commit(second.unlocked(), "late");

    let third = mount_in(&cluster.environment());
    assert!(has(&third, "early") && has(&third, "torn") && has(&third, "late"));
}

#[test]
fn status_does_not_count_a_node_that_cannot_vouch_for_an_unfinished_commit() {
    let (cluster, first) = Cluster::new();
    first.close().unwrap();
    drop(first);
    cluster.world.lock().drives[5].read_only = true;
    let second = mount_in(&cluster.environment());
    // Coming back has its shards counted, though it can take no part in commits.
    for away in [true, false] {
        cluster.world.lock().drives[5].unmounted = away;
        cluster.let_settle(&second.log);
    }
    assert_eq!(second.health().can_lose, 2);

    // Four nodes get the commit, which is no quorum. Node 5 was never promised anything.
    Operation::Create("a".into())
        .apply_to(second.unlocked())
        .unwrap();
    cluster.world.lock().drives[4].unmounted = true;
    assert!(second.unlocked().sync().is_err());
    assert_eq!(second.health().can_lose, 0);
}

#[test]
fn one_misplaced_record_does_not_displace_a_node_that_has_shards() {
    let (cluster, first) = Cluster::new();
    drop(first);
    {
        let world = &mut *cluster.world.lock();
        let [three, four] = [3, 4].map(|drive| world.drives[drive].dir.unwrap());
        let identity = RecordKind::Identity.file_name();
        world.dirs[four] = world.dirs[three].clone();
        let names: Vec<_> = world.dirs[three].names.keys().cloned().collect();
        for name in names.iter().filter(|name| *name != identity) {
            world.dirs[four].rename(name, None);
        }
        for kind in RecordKind::IDENTIFYING {
            world.dirs[three].rename(kind.file_name(), None);
        }
    }
    let places = |pool: &Pool| -> Vec<_> {
        let nodes = pool.log.nodes().view().into_iter();
        nodes.map(|node| node.location).collect()
    };
    let environment = cluster.environment();
    let listed: Vec<_> = environment.locations.iter().map(|at| at.name()).collect();
    assert_eq!(places(&mount_in(&environment)), listed);
}

#[test]
fn a_promise_to_a_mount_that_died_does_not_keep_a_server_from_the_next() {
    let (cluster, first) = Cluster::new();
    let promised = Epoch(first.log.membership.anchor.rank().0.0 + 1000);
    let one = first.log.nodes().writable().among(NodeSet::first(1));
    first.log.membership.write_record(&one, |_| promised);
    drop((one, first));

    cluster.world.lock().drives[0].unmounted = true;
    let second = mount_in(&cluster.environment());
    assert!(second.log.membership.anchor.rank().0 < promised);
    cluster.world.lock().drives[0].unmounted = false;
    cluster.let_settle(&second.log);
    cluster.let_settle(&second.log);
    assert_eq!(second.log.nodes().writable_set().len(), NODES);
}

#[test]
fn a_long_commit_that_one_node_lacks_is_kept_though_it_does_not_fit_in_memory() {
    let (cluster, first) = Cluster::new();
    let before = cluster.world.lock().dirs.clone();
    let write = Operation::Write {
        path: "early".into(),
        offset: 0,
        len: 1 << 20,
        seed: 1,
    };
    write.apply_to(first.unlocked()).unwrap();
    commit(first.unlocked(), "late");
    drop(first);
    let dir = cluster.world.lock().drives[5].dir.unwrap();
    cluster.world.lock().dirs[dir] = before[dir].clone();
    assert!(has(&mount_in(&cluster.environment()), "late"));
}

#[test]
fn damage_on_a_drive_that_cannot_be_written_is_remembered() {
    let (cluster, first) = Cluster::new();
    first.log.end_segment().unwrap();
    let id = first.log.catalog.newest().unwrap();
    first.unlocked().meta.checkpoint_over(0).unwrap();
    cluster.world.lock().drives[5].read_only = true;
    let member = first.log.nodes().member(NodeIndex::new(5)).unwrap();
    first.log.report_damage(&member, id, 1);
    first.close().unwrap();
    drop((member, first));

    let second = mount_in(&cluster.environment());
    second.audit(|| true);
    let holders = second.log.catalog.get(id).unwrap().holders;
    assert_eq!(holders, NodeSet::first(5));
}

#[test]
fn a_node_that_rejoins_every_day_is_still_audited() {
    let (cluster, pool) = Cluster::new();
    for file in 0..10 {
        commit(pool.unlocked(), &file.to_string());
        pool.log.end_segment().unwrap();
    }
    pool.audit(|| true);
    {
        // In a subdirectory, where no poll would notice.
        let world = &mut *cluster.world.lock();
        let dir = &mut world.dirs[world.drives[5].dir.unwrap()];
        let name = dir.names.keys().find(|name| name.contains('/'));
        dir.names.remove(&name.unwrap().clone());
    }
    for _ in 0..2 {
        assert_eq!(pool.health().can_lose, 2);
        cluster.world.lock().now += Duration::from_secs(13 * 3600);
        let member = pool.log.nodes().member(NodeIndex::new(5)).unwrap();
        (pool.log.nodes()).write_failed(&member, &io::Error::other("a loose cable"));
        cluster.let_settle(&pool.log);
        let Ok(_) = pool.run(&mut Audit(&pool.log), || true);
    }
    assert_eq!(pool.health().can_lose, 1);
}

//! Sequences that random runs do not reach: races within one call, and faults in one exact order.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::model::Operation;
use super::network::Network;
use super::world::{Shared, SimClock, World};
use crate::code::Code;
use crate::fs::Fs;
use crate::meta::Ino;
use crate::node::{
    Access, Contents, Location, Node, PoolId, RecordKind, Scheduling, Site, Stamp, Terms,
};
use crate::pool::{OpenOptions, Pool};
use crate::store::{Environment, Store};

const NODES: usize = 6;

struct Cluster {
    world: Shared,
    network: Arc<Network>,
}

impl Cluster {
    /// A 4+2 pool on servers, and a mount that has committed to it.
    fn new() -> (Self, Pool) {
        let world = World::new(SmallRng::seed_from_u64(0), NODES, None);
        let cluster = Self {
            network: Network::new(world.clone()),
            world,
        };
        Pool::create(
            &cluster.environment(),
            PoolId([1; 16]),
            Code::new(4, 2).unwrap(),
        )
        .unwrap();
        let first = mount(&cluster.environment());
        commit(&first.fs, "early");
        (cluster, first)
    }

    /// For a mount that takes over.
    fn environment(&self) -> Environment {
        Environment {
            locations: self.network.locations(NODES, true),
            clock: Arc::new(SimClock(self.world.clone())),
            scheduling: Scheduling::Inline,
            shard_limit: None,
        }
    }

    fn let_settle(&self, store: &Store) {
        for _ in 0..2 {
            self.world.lock().now += Duration::from_secs(2);
            store.look();
        }
    }
}

fn mount(environment: &Environment) -> Pool {
    let found = Store::find(environment, Access::Own).unwrap();
    Pool::start(found, OpenOptions::new(Access::Own)).unwrap()
}

fn commit(fs: &Fs, name: &str) {
    Operation::Create(name.into()).apply_to(fs).unwrap();
    fs.sync().unwrap();
}

fn has(pool: &Pool, name: &str) -> bool {
    pool.fs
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
        rival: Mutex::new(Some(first.fs.clone())),
    });
    assert!(has(&mount(&environment), "late"));
}

#[test]
fn a_mount_whose_servers_forgot_it_during_recovery_does_not_build_on_what_it_read() {
    let (cluster, first) = Cluster::new();
    let found = Store::find(&cluster.environment(), Access::Own).unwrap();
    let second = found.store().clone();
    found.recover(false).unwrap();

    cluster.network.restart_servers();
    cluster.let_settle(&first.store);
    commit(&first.fs, "late");
    drop(first);

    found.start();
    cluster.let_settle(&second);
    assert!(second.tend().is_err() && second.is_fenced());
    assert!(has(&mount(&cluster.environment()), "late"));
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
    commit(&first.fs, "torn");
    drop(first);
    for drive in [4, 5] {
        let world = &mut *cluster.world.lock();
        let dir = world.drives[drive].dir.unwrap();
        world.dirs[dir] = before[dir].clone();
    }

    set_away(&[4, 5]);
    let second = mount(&cluster.environment());
    assert!(has(&second, "torn"));
    set_away(&[0]);
    cluster.let_settle(&second.store);
    commit(&second.fs, "late");

    let third = mount(&cluster.environment());
    assert!(has(&third, "early") && has(&third, "torn") && has(&third, "late"));
}

#[test]
fn status_does_not_count_a_node_that_cannot_vouch_for_an_unfinished_commit() {
    let (cluster, first) = Cluster::new();
    first.close().unwrap();
    drop(first);
    cluster.world.lock().drives[5].read_only = true;
    let second = mount(&cluster.environment());
    // Coming back has its shards counted, though it can take no part in commits.
    for away in [true, false] {
        cluster.world.lock().drives[5].unmounted = away;
        cluster.let_settle(&second.store);
    }
    assert_eq!(second.healer.health(None).can_lose, 2);

    // Four nodes get the commit, which is no quorum. Node 5 was never promised anything.
    Operation::Create("a".into()).apply_to(&second.fs).unwrap();
    cluster.world.lock().drives[4].unmounted = true;
    assert!(second.fs.sync().is_err());
    assert_eq!(second.healer.health(None).can_lose, 0);
}

#[test]
fn one_misplaced_record_does_not_unseat_a_node_that_has_shards() {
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
        for kind in RecordKind::PAPERS {
            world.dirs[three].rename(kind.file_name(), None);
        }
    }
    let places = |pool: &Pool| -> Vec<_> {
        let nodes = pool.store.roster.view().into_iter();
        nodes.map(|node| node.location).collect()
    };
    let environment = cluster.environment();
    let listed: Vec<_> = environment.locations.iter().map(|at| at.name()).collect();
    assert_eq!(places(&mount(&environment)), listed);
}

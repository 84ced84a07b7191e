//! A pool of simulated directories, for tests that need faults in one exact order.

use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::faults::Fault;
use super::medium::{SimDir, SimFile};
use super::model::{Observed, Operation, Tree};
use super::network::Network;
use super::world::{Call, Crash, Shared, SimClock, World};
use crate::code::{Code, Strategy};
use crate::format::PoolId;
use crate::format::file_names::ShardName;
use crate::heal::{Scrub, ScrubFindings, Speed, Start};
use crate::layout::{NodeIndex, SegmentId};
use crate::log::OpeningLog;
use crate::membership::{Depth, Environment};
use crate::net::Leases;
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};
use crate::task::{Step, Task};

pub(super) struct Rig {
    pub world: Shared,
    network: Arc<Network>,
    /// What [`Rig::write`] has written.
    tree: Tree,
}

impl Rig {
    /// A new pool with a drive for each of its `nodes`, and a mount of it.
    pub fn new(data: usize, parity: usize, nodes: usize) -> (Self, Pool) {
        let world = World::new(SmallRng::seed_from_u64(0), nodes, None);
        (world.lock().drives.iter_mut()).for_each(|drive| drive.is_big = true);
        let rig = Self {
            network: Network::new(world.clone()),
            world,
            tree: Tree::new(),
        };
        let code = Code::best(data, parity).unwrap();
        Pool::create(&rig.environment(), PoolId([1; 16]), code, None).unwrap();
        let pool = rig.mount();
        (rig, pool)
    }

    pub fn environment(&self) -> Environment {
        Environment {
            locations: self.network.locations(0, Leases::Respect),
            clock: Arc::new(SimClock(self.world.clone())),
            scheduling: World::scheduling(&self.world),
            random: 0,
            segment_size: Some(32 << 20),
        }
    }

    pub fn mount(&self) -> Pool {
        mount_in(&self.environment())
    }

    /// Cuts the power under `pool`, and mounts again.
    pub fn restart(&self, pool: Pool) -> Pool {
        self.world.lock().crash(Crash::PowerCut);
        drop(pool);
        self.mount()
    }

    /// Makes a file, and syncs nothing.
    pub fn write(&mut self, pool: &Pool, name: &str, len: usize) {
        let write = Operation::Write {
            path: name.into(),
            offset: 0,
            len,
            seed: self.tree.len() as u64,
        };
        for operation in [Operation::Create(name.into()), write] {
            operation.apply_to(pool.unlocked()).unwrap();
            operation.apply_to_model(&mut self.tree);
        }
    }

    /// Writes a file, and returns the segment that it ends, which no recovery will read.
    pub fn write_segment(&mut self, pool: &Pool, name: &str, len: usize) -> SegmentId {
        self.write(pool, name, len);
        pool.sync().unwrap();
        pool.log.end_segment().unwrap();
        let id = pool.log.catalog.newest().unwrap();
        pool.unlocked().meta.checkpoint_over(0).unwrap();
        id
    }

    #[track_caller]
    pub fn assert_has_all_files(&self, pool: &Pool) {
        let observed = Observed::of(pool.unlocked());
        assert_eq!(observed.first_error, None);
        assert!(observed.fits(&self.tree));
    }

    /// Lets `pool` notice what has happened, and take back the nodes that it has set aside.
    pub fn settle(&self, pool: &Pool) {
        for _ in 0..3 {
            self.world.lock().now += Duration::from_secs(10);
            pool.log.poll_nodes(Depth::Quick);
        }
        drop(pool.log.flush_if_due());
    }

    pub fn heal(&self, pool: &Pool) {
        for _ in 0..3 {
            self.settle(pool);
            let mut steps = 0..1000;
            pool.heal_all(Strategy::Trace, || steps.next().is_some());
        }
    }

    /// Heals a window at a time until `condition` holds.
    #[track_caller]
    pub fn heal_until(&self, pool: &Pool, condition: impl Fn() -> bool) {
        let mut heal = pool.healer.task(Strategy::Trace, Speed::Paced);
        while !condition() {
            assert!(matches!(heal.step(), Ok(Step::Worked(_))));
        }
    }

    pub fn scrub(&self, pool: &Pool) -> ScrubFindings {
        let mut scrub = Scrub::begin(&pool.healer, Start::AtTheBeginning);
        pool.run(&mut scrub, || true).unwrap();
        scrub.finish()
    }

    /// Has `act` run once, just before the next such `call`.
    pub fn before_next(&self, call: Call, act: impl FnOnce() + Send + 'static) {
        self.world.lock().interloper = Some((call, Box::new(act)));
    }

    pub fn delete(&self, drives: &[usize]) {
        for drive in drives {
            Fault::Deleted.strike(&mut self.world.lock(), *drive, &SimDir::default());
        }
    }

    /// Unmounts these drives, and mounts all others.
    pub fn set_away(&self, away: &[usize]) {
        for (number, drive) in self.world.lock().drives.iter_mut().enumerate() {
            drive.unmounted = away.contains(&number);
        }
    }

    /// Gives `action` the file in which `drive` has its shard of a segment, if there is one.
    pub fn with_shard<T>(
        &self,
        drive: usize,
        id: SegmentId,
        action: impl FnOnce(&mut SimFile) -> T,
    ) -> Option<T> {
        let world = &mut *self.world.lock();
        let dir = &mut world.dirs[world.drives[drive].dir?];
        let is_meant = |name: &str| {
            let shard = name.rsplit('/').next().and_then(ShardName::parse);
            shard.is_some_and(|it| it.segment == id)
        };
        let (_, file) = dir.names.iter().find(|(name, _)| is_meant(name))?;
        Some(action(&mut dir.files[*file]))
    }

    pub fn shard_len(&self, drive: usize, id: SegmentId) -> usize {
        (self.with_shard(drive, id, |file| file.cached.len())).unwrap_or(0)
    }
}

pub(super) fn nodes(numbers: &[usize]) -> Vec<NodeIndex> {
    numbers.iter().copied().map(NodeIndex::new).collect()
}

pub(super) fn mount_in(environment: &Environment) -> Pool {
    let found = OpeningLog::find(environment, Access::Own, None).unwrap();
    Pool::start(found, OpenOptions::new(Access::Own)).unwrap()
}

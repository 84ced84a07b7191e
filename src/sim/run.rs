//! One run: a random history of work and trouble, and the promises checked along the way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::faults::{self, Fault};
use super::medium::SimDir;
use super::model::{Observed, Operation, Tree};
use super::network::{Network, drive_of};
use super::world::{Crash, Sabotage, Shared, World};
use crate::code::{Code, Strategy};
use crate::content::Urgency;
use crate::format::{CHUNK_BYTES, PoolId};
use crate::fs::{Checkpoint, Reclaim};
use crate::heal::Speed;
use crate::layout::NodeSet;
use crate::log::Audit;
use crate::membership::{Condition, Depth};
use crate::pool::Pool;
use crate::task::{Step, Task};
use encryption::Keys;

const GEOMETRIES: [(usize, usize); 10] = [
    (1, 1),
    (2, 1),
    (2, 2),
    (2, 2),
    (3, 2),
    (3, 2),
    (4, 2),
    (2, 3),
    (4, 4),
    (10, 4),
];
const STRATEGIES: [Strategy; 4] = [
    Strategy::Trace,
    Strategy::Trace,
    Strategy::Decode,
    Strategy::Cheapest,
];

pub(super) type Verdict<T = ()> = Result<T, String>;

macro_rules! ensure {
    ($condition:expr, $($why:tt)*) => {
        if !$condition {
            return Err(format!($($why)*));
        }
    };
}

mod cluster;
mod encryption;
mod resize;
mod restart;
mod storm;
mod verdict;

pub(super) struct Run {
    rng: SmallRng,
    pub world: Shared,
    network: Arc<Network>,
    /// The first so many drives have servers.
    served: usize,
    /// Whether the pool changes its nodes and its code.
    is_elastic: bool,
    compresses: bool,
    /// `None` unless the pool is encrypted.
    keys: Option<Keys>,
    /// The least of any code that the pool has had since it was last known to be whole.
    parity: usize,
    segment_size: u64,
    scale: usize,
    pool: Option<Pool>,
    /// The trees that a crash may leave: the last acknowledged one first, the current one last.
    history: Vec<Tree>,
    /// The drives that have had a fault since the pool was last known to be whole. While they are
    /// no more than `parity`, nothing may be lost.
    harmed: BTreeSet<usize>,
    /// Some of that harm may not have been noticed yet.
    hidden_harm: bool,
    old_copies: Vec<SimDir>,
    pub trace: Vec<String>,
}

impl Run {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (data, parity) = *GEOMETRIES.choose(&mut rng).unwrap();
        let is_elastic = rng.random_bool(0.6);
        let mut extra = || rng.random_range(0..4) * usize::from(is_elastic);
        let nodes = data + parity + extra();
        let drives = nodes + extra();
        let world = World::new(SmallRng::from_rng(&mut rng), drives, None);
        world.lock().listed.truncate(nodes);
        for drive in &mut world.lock().drives[data + parity..] {
            drive.is_big = rng.random_bool(0.3);
        }
        let id = PoolId(rng.random());
        let served = cluster::served(seed, drives);
        let mut run = Self {
            network: Network::new(world.clone()),
            world,
            served,
            is_elastic,
            compresses: rng.random(),
            keys: rng.random_bool(0.5).then(|| Keys::new(id, &mut rng)),
            parity,
            segment_size: data as u64 * [2_000, 12_000, 60_000, 1 << 20][rng.random_range(0..4)],
            scale: data * if rng.random_bool(0.03) { 60_000 } else { 6_000 },
            pool: None,
            history: vec![Tree::new()],
            harmed: BTreeSet::new(),
            hidden_harm: false,
            old_copies: Vec::new(),
            trace: vec![format!(
                "{data}+{parity} on {nodes} of {drives} drives, {served} on servers"
            )],
            rng,
        };
        run.world.lock().is_encrypted = run.keys.is_some();
        let key = (run.keys.as_ref()).map(Keys::first).zip(run.cipher());
        let code = Code::best(data, parity).unwrap();
        run.pool = Some(Pool::create(&run.environment(), id, code, key).unwrap());
        run.world.lock().sabotage = sabotage;
        run.copy_nodes();
        run
    }

    pub fn play(&mut self) -> Verdict {
        self.restart()?;
        for _ in 0..if self.rng.random_bool(0.05) { 250 } else { 45 } {
            self.remount_if_fenced()?;
            self.step()?;
            self.world.lock().violation.clone().map_or(Ok(()), Err)?;
            if self.is_dead() {
                self.crash_and_restart()?;
            }
            self.check_verdict()?;
        }
        // However it went, the pool must end up whole: fit to lose any `parity` nodes.
        self.restore()?;
        self.lose_what_status_allows()?;
        self.world.lock().violation.clone().map_or(Ok(()), Err)
    }

    /// Leaves a pool with a checkpoint, a ledger and a journal, and no process.
    pub fn fill_and_kill(&mut self) {
        self.restart().unwrap();
        Fault::Deleted.strike(&mut self.world.lock(), 0, &SimDir::default());
        self.restore().unwrap();
        for step in 1..=24 {
            self.operate().unwrap();
            match step {
                12 => self.pool().unlocked().meta.checkpoint_over(0).unwrap(),
                16 | 20 | 24 => self.sync().unwrap(),
                _ => {}
            }
        }
        self.kill();
    }

    pub fn kill(&mut self) {
        self.world.lock().crash(Crash::Kill);
        self.pool = None;
    }

    fn step(&mut self) -> Verdict {
        if self.served > 0 && self.rng.random_bool(0.12) {
            return self.cluster_step();
        }
        if self.is_elastic && self.rng.random_bool(0.25) {
            return self.resize_step();
        }
        if self.keys.is_some() && self.rng.random_bool(0.06) {
            return self.encryption_step();
        }
        match self.rng.random_range(0..100) {
            0..36 => self.operate(),
            36 => self.take_over(),
            37..40 => self.scatter_or_order(),
            40..42 => self.spin_down(),
            42..56 => self.sync(),
            56..64 => self.let_time_pass(),
            64..70 => self.heal_a_little(),
            70..76 => self.reclaim(),
            76..79 => self.check_reads(),
            79..87 => self.strike(),
            87..94 => self.light_fuse(),
            94 => self.remount(),
            95 => self.storm(),
            96 => self.lose_what_status_allows(),
            97 => self.restore(),
            _ => {
                self.note("calm; nodes are copied");
                faults::calm(&mut self.world.lock());
                self.copy_nodes();
                Ok(())
            }
        }
    }

    fn note(&mut self, what: impl Into<String>) {
        let what = what.into();
        log::info!("--- {what}");
        self.trace.push(what);
    }

    /// Logs what whoever looks into a failure asks first.
    pub fn log_state(&self) {
        let world = self.world.lock();
        let drives = world.drives.iter().enumerate();
        let mut lines: Vec<_> = drives
            .map(|(at, it)| format!("drive {at}: {it:?}"))
            .collect();
        lines.push(format!(
            "listed: {:?}, harmed: {:?}",
            world.listed, self.harmed
        ));
        if let Some(Pool { log, .. }) = &self.pool {
            let nodes = log.nodes().view().into_iter();
            lines.extend(nodes.map(|it| format!("node {}: {:?}", it.index, it.condition)));
            let groups = log.catalog.groups().into_iter();
            lines.extend(groups.map(|it| format!("from {}: {:?}", it.oldest, it.state)));
        }
        lines.into_iter().for_each(|line| log::debug!("{line}"));
    }

    pub fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap()
    }

    fn current(&self) -> &Tree {
        self.history.last().unwrap()
    }

    fn is_dead(&self) -> bool {
        self.world.lock().dead
    }

    fn copy_nodes(&mut self) {
        let world = self.world.lock();
        let copy = |dir: Option<usize>| dir.map(|dir| world.dirs[dir].clone()).unwrap_or_default();
        self.old_copies = world
            .drives
            .iter()
            .map(|drive| copy(drive.dir.filter(|_| !drive.foreign)))
            .collect();
    }

    /// Work may fail only for a reason.
    fn excuse(&mut self, what: &str, error: impl std::fmt::Display) -> Verdict {
        self.note(format!("  failed: {error}"));
        ensure!(
            self.is_dead() || !self.harmed.is_empty(),
            "{what} failed on sound drives: {error}"
        );
        Ok(())
    }

    fn operate(&mut self) -> Verdict {
        let operation = Operation::choose(&self.current().clone(), self.scale, &mut self.rng);
        self.apply(operation)
    }

    /// Writes a file from back to front, and as a rule then has every scattered one put in order.
    fn scatter_or_order(&mut self) -> Verdict {
        const PIECES: usize = 3;
        let files = self
            .current()
            .iter()
            .filter(|(path, it)| it.is_file() && !path.starts_with(".snapshots"));
        let files = Vec::from_iter(files.map(|(path, _)| path.clone()));
        let Some(path) = files.choose(&mut self.rng) else {
            return Ok(());
        };
        let len = self.rng.random_range(1..=2 * CHUNK_BYTES);
        for offset in (0..PIECES).rev().map(|piece| piece * len) {
            let path = path.clone();
            let seed = self.rng.random();
            self.apply(Operation::Write {
                path,
                offset,
                len,
                seed,
            })?;
            if self.rng.random_bool(0.7) {
                self.sync()?;
            }
        }
        if self.rng.random_bool(0.3) {
            return Ok(());
        }
        self.note("put files in order");
        let content = &self.pool().unlocked().content;
        let mut steps = std::iter::from_fn(|| content.put_in_order().transpose());
        let ordered = steps.try_for_each(|moved| moved.map(drop));
        ordered.or_else(|error| self.excuse("putting in order", error))
    }

    fn apply(&mut self, operation: Operation) -> Verdict {
        let mut tree = self.current().clone();
        self.note(format!("{operation:?}"));
        if let Err(error) = operation.apply_to(self.pool().unlocked()) {
            ensure!(
                error.errno() == libc::EIO || self.pool().log.membership.is_fenced(),
                "{operation:?} was refused: {error}"
            );
            return self.excuse("an operation", error);
        }
        operation.apply_to_model(&mut tree);
        self.history.push(tree);
        Ok(())
    }

    fn sync(&mut self) -> Verdict {
        self.note("sync");
        match self.pool().sync() {
            // Until it has become the writer, a mount has changed nothing and promised nothing.
            Ok(()) if self.pool().log.is_writer() => {
                drop(self.history.drain(..self.history.len() - 1))
            }
            Ok(()) => {}
            Err(error) => self.excuse("sync", error)?,
        }
        Ok(())
    }

    fn let_time_pass(&mut self) -> Verdict {
        self.note("time passes");
        for _ in 0..2 {
            self.world.lock().now += Duration::from_millis(1100);
            self.pool().log.poll_nodes(Depth::Quick);
            let Ok(_) = Audit(&self.pool().log).step();
        }
        self.pool()
            .log
            .flush_if_due()
            .or_else(|error| self.excuse("flushing", error))
    }

    /// Lets enough time pass for the nodes that were set aside to be taken back.
    fn let_drives_be_tried_again(&mut self) -> Verdict {
        self.world.lock().now += Duration::from_secs(10);
        self.let_time_pass()
    }

    fn heal_a_little(&mut self) -> Verdict {
        self.let_time_pass()?;
        let steps = self.rng.random_range(1..12);
        let strategy = *STRATEGIES.choose(&mut self.rng).unwrap();
        self.note(format!("heal {steps} steps, {strategy:?}"));
        let speed = *[Speed::Paced, Speed::Full].choose(&mut self.rng).unwrap();
        let mut heal = self.pool().healer.task(strategy, speed);
        (0..steps).find(|_| heal.step() == Ok(Step::Idle));
        Ok(())
    }

    /// A checkpoint, or a round of reclaiming that moves segments whether or not it pays.
    fn reclaim(&mut self) -> Verdict {
        let segments = self.pool().log.catalog.list_after(None, usize::MAX);
        let victims: BTreeSet<_> = segments
            .iter()
            .map(|(id, _)| *id)
            .filter(|_| self.rng.random_bool(0.4))
            .collect();
        self.note(format!("reclaim, moving {} segments", victims.len()));
        let fs = self.pool().unlocked();
        let reclaimed = match victims.len() {
            0 => fs.meta.checkpoint_over(0).map_err(Into::into),
            1 => fs
                .content
                .reclaim(Urgency::Full, &victims)
                .map(drop)
                .map_err(Into::into),
            _ => Checkpoint(fs)
                .step()
                .and_then(|_| Reclaim::new(fs, || victims.clone()).step())
                .map(drop),
        };
        reclaimed.or_else(|error| self.excuse("reclaiming", error))
    }

    fn check_reads(&mut self) -> Verdict {
        self.note("read everything");
        // What returns is read only once it has been seen.
        self.pool().log.poll_nodes(Depth::Quick);
        let observed = Observed::of(self.pool().unlocked());
        ensure!(
            observed.fits(self.current()),
            "a read returned what was not written"
        );
        if observed.first_error.is_some() && !self.is_dead() && self.ease() {
            self.let_drives_be_tried_again()?;
            return self.check_reads();
        }
        self.require_complete(&observed)
    }

    fn require_complete(&self, observed: &Observed) -> Verdict {
        observed
            .first_error
            .as_ref()
            .filter(|_| !self.is_dead())
            .map_or(Ok(()), |error| Err(format!("cannot read {error}")))
    }

    fn strike(&mut self) -> Verdict {
        let drive = self.rng.random_range(0..self.old_copies.len());
        let fault = *Fault::ALL.choose(&mut self.rng).unwrap();
        if self.harmed.len() + usize::from(!self.harmed.contains(&drive)) <= self.parity {
            self.note(format!("drive {drive}: {fault:?}"));
            self.harmed.insert(drive);
            self.hidden_harm |= !fault.is_evident();
            fault.strike(&mut self.world.lock(), drive, &self.old_copies[drive]);
        }
        Ok(())
    }

    /// Every drive goes to sleep, and all take as long to wake. That is no fault, so it excuses
    /// nothing. But if some were woken first, a commit may go around the others, and must say so.
    fn spin_down(&mut self) -> Verdict {
        let spin_up = Duration::from_secs([2, 7, 15][self.rng.random_range(0..3)]);
        self.note(format!("the drives sleep, and wake in {spin_up:?}"));
        let drives = self.old_copies.len();
        if self.rng.random_bool(0.5) {
            self.world.lock().now += Duration::from_secs(600);
        }
        (0..drives).for_each(|drive| self.world.lock().drives[drive].spin_up = spin_up);
        match self.rng.random_range(0..3) {
            0 => self.check_reads()?,
            1 => self.heal_a_little()?,
            _ => self.operate().and_then(|()| self.sync())?,
        }
        (0..drives).for_each(|drive| self.world.lock().drives[drive].spin_up = Duration::ZERO);
        let mut behind = NodeSet::EMPTY;
        if self.is_dead() {
            // To a dead process every node has failed, so only the next can say which were left behind.
            self.crash();
            self.restart()?;
            for group in self.pool().log.catalog.groups() {
                behind = behind | group.state.lacking();
            }
        }
        let nodes = self.pool().log.nodes().view().into_iter();
        let gone_around =
            nodes.filter(|node| node.condition == Condition::Hung || behind.contains(node.index));
        self.harmed
            .extend(gone_around.map(|node| drive_of(&node.location)));
        Ok(())
    }

    /// The process will die a few changes from now, whatever it is doing then.
    fn light_fuse(&mut self) -> Verdict {
        let most = self.old_copies.len() as u32 * [2, 6, 30][self.rng.random_range(0..3)];
        let changes = self.rng.random_range(1..=most);
        self.note(format!("the process has {changes} changes to live"));
        self.world.lock().fuse = Some(changes);
        Ok(())
    }

    fn remount(&mut self) -> Verdict {
        self.note("unmount");
        self.sync()?;
        self.pool()
            .close()
            .or_else(|error| self.excuse("closing", error))?;
        self.crash_and_restart()
    }
}

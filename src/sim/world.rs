//! The simulated machine: its drives, its clock and its power, and the rules that no write may break.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::medium::SimDir;
use super::model::WORD;
use super::network::Outage;
use crate::clock::Clock;
use crate::format::encoding::Wrapped;
use crate::format::file_names::ShardName;
use crate::format::{Journal, TreeRoot};
use crate::layout::{NodeIndex, ShardId};
use crate::node::Scheduling;

const DRIVE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a drive tries to read a bad sector.
const SLOW_FAILURE: Duration = Duration::from_secs(7);

pub(super) type DirId = usize;
pub(super) type Shared = Arc<Mutex<World>>;

/// Ways to break the system on purpose, which the simulation must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sabotage {
    /// As if shards were never synced.
    SkipShardSync,
    /// As if directories were never synced.
    SkipDirectorySync,
    /// As if payloads were never checked: rot that their checksum cannot see.
    EvadeChecksum,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Crash {
    Kill,
    /// What was not durable may be lost too.
    PowerCut,
}

/// A call to a directory, or to a file in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    List,
    Rename,
    Sync,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Drive {
    /// The directory at the node's path.
    pub dir: Option<DirId>,
    pub unmounted: bool,
    /// Every call times out.
    pub hung: bool,
    /// Its next read or sync takes this long.
    pub spin_up: Duration,
    pub read_only: bool,
    /// The chance that a read, write or sync fails.
    pub flakiness: f64,
    /// The directory is somebody else's.
    pub foreign: bool,
    /// What is wrong with its server, if it has one.
    pub outage: Option<Outage>,
    /// It is many times the size of the others.
    pub is_big: bool,
    /// The node that lives here.
    pub node: usize,
}

pub(super) struct World {
    pub rng: SmallRng,
    pub now: Duration,
    pub drives: Vec<Drive>,
    /// The drives that the pool file lists.
    pub listed: Vec<usize>,
    pub dirs: Vec<SimDir>,
    /// The running process. What an earlier one left open no longer works.
    pub process: u64,
    /// The process dies after this many more changes to the drives.
    pub fuse: Option<u32>,
    pub dead: bool,
    pub changes: u64,
    /// How long the call that is being made would take.
    delay: Duration,
    /// How often a drive has tried a bad sector.
    pub tries_of_bad_sectors: u32,
    pub sabotage: Option<Sabotage>,
    /// Every byte ever written to each shard, on any node, and which those are.
    written: BTreeMap<ShardId, (Vec<u8>, Vec<bool>)>,
    /// If so, no shard may be given a file's bytes or the metadata in clear.
    pub is_encrypted: bool,
    pub violation: Option<String>,
    /// What another host or thread does just before the next call of a kind.
    pub interloper: Option<(Call, Box<dyn FnOnce() + Send>)>,
}

impl World {
    pub fn new(rng: SmallRng, nodes: usize, sabotage: Option<Sabotage>) -> Shared {
        Arc::new(Mutex::new(Self {
            rng,
            now: Duration::from_secs(100),
            drives: (0..nodes)
                .map(|node| Drive {
                    node,
                    ..Drive::default()
                })
                .collect(),
            listed: (0..nodes).collect(),
            dirs: Vec::new(),
            process: 0,
            fuse: None,
            dead: false,
            changes: 0,
            delay: Duration::ZERO,
            tries_of_bad_sectors: 0,
            sabotage,
            written: BTreeMap::new(),
            is_encrypted: false,
            violation: None,
            interloper: None,
        }))
    }

    pub fn add_dir(&mut self, dir: SimDir) -> DirId {
        self.dirs.push(dir);
        self.dirs.len() - 1
    }

    pub fn violate(&mut self, what: String) {
        self.violation.get_or_insert(what);
    }

    pub fn check_alive(&self, process: u64) -> io::Result<()> {
        if self.dead || process != self.process {
            Err(io::Error::other("the process is dead"))
        } else {
            Ok(())
        }
    }

    /// Makes the calls of a process at once, and has it wait for each as if it were slow.
    pub fn scheduling(world: &Shared) -> Scheduling {
        let world = world.clone();
        Scheduling {
            drive_timeout: DRIVE_TIMEOUT,
            simulated: Some(Arc::new(move || std::mem::take(&mut world.lock().delay))),
        }
    }

    pub fn wake(&mut self, drive: usize) {
        self.delay += std::mem::take(&mut self.drives[drive].spin_up);
    }

    pub fn give_up_on_sector(&mut self) -> io::Error {
        self.delay += SLOW_FAILURE;
        self.tries_of_bad_sectors += 1;
        io::Error::from_raw_os_error(libc::EIO)
    }

    pub fn roll_for_error(&mut self, drive: usize) -> io::Result<()> {
        let flakiness = self.drives[drive].flakiness;
        if flakiness > 0.0 && self.rng.random_bool(flakiness) {
            Err(io::Error::from_raw_os_error(libc::EIO))
        } else {
            Ok(())
        }
    }

    /// Comes before every change to a drive. The process may die here.
    pub fn begin_change(
        &mut self,
        process: u64,
        drive: usize,
        dir: Option<DirId>,
    ) -> io::Result<()> {
        self.check_alive(process)?;
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        self.dead = self.fuse == Some(0);
        self.check_alive(process)?;
        if self.drives[drive].read_only {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        if self.drives[drive].foreign && self.drives[drive].dir == dir {
            self.violate(format!(
                "somebody else's directory on drive {drive} was changed"
            ));
        }
        self.changes += 1;
        Ok(())
    }

    /// A place in a shard only ever gets the same bytes: from the writer, the healer or a move.
    pub fn check_rewrite(&mut self, node: usize, name: ShardName, offset: usize, bytes: &[u8]) {
        let shard = name.shard_on(NodeIndex::new(node)).unwrap();
        let shows = |secret: &[u8; 8]| memchr::memmem::find(bytes, secret).is_some();
        if self.is_encrypted && [WORD, Journal::MAGIC, TreeRoot::MAGIC].iter().any(shows) {
            self.violate(format!("node {node}'s {shard:?} was given plaintext"));
        }
        let (known, is_known) = self.written.entry(shard).or_default();
        let range = offset..offset + bytes.len();
        let overlaps = offset < known.len();
        known.resize(known.len().max(range.end), 0);
        is_known.resize(known.len(), false);
        let differs = |at: usize| is_known[at] && known[at] != bytes[at - offset];
        let changed = overlaps && known[range.clone()] != *bytes && range.clone().any(differs);
        known[range.clone()].copy_from_slice(bytes);
        is_known[range].fill(true);
        if changed {
            self.violate(format!(
                "node {node}'s {shard:?} was given other bytes at {offset}"
            ));
        }
    }

    /// What a drive has under the first of `names` that is there.
    pub fn file_on(&self, drive: usize, names: &[String]) -> Option<&[u8]> {
        let dir = &self.dirs[self.drives[drive].dir?];
        let file = names.iter().find_map(|name| dir.names.get(name))?;
        Some(&dir.files[*file].cached)
    }

    /// Whether `bytes` are what `shard` was given.
    pub fn was_written(&self, shard: ShardId, bytes: &[u8]) -> bool {
        (self.written.get(&shard)).is_some_and(|(written, _)| written.starts_with(bytes))
    }

    /// One host alone loses power.
    pub fn cut_power(&mut self, drive: usize) {
        if let Some(dir) = self.drives[drive].dir {
            self.dirs[dir].cut_power(0.5, &mut self.rng);
        }
    }

    /// Ends the process.
    pub fn crash(&mut self, crash: Crash) {
        self.process += 1;
        self.fuse = None;
        self.dead = false;
        if crash == Crash::PowerCut {
            let survival = [0.0, 0.5, 0.9, 1.0][self.rng.random_range(0..4)];
            for dir in self.drives.iter().filter_map(|drive| drive.dir) {
                self.dirs[dir].cut_power(survival, &mut self.rng);
            }
        }
    }
}

pub(super) struct SimClock(pub Shared);

impl Clock for SimClock {
    fn uptime(&self) -> Duration {
        self.0.lock().now
    }

    fn since_1970(&self) -> Duration {
        self.uptime() + Duration::from_secs(1_800_000_000)
    }

    fn sleep(&self, duration: Duration) {
        // Long naps keep waits cheap, and a dead process has nothing to wait for.
        let mut world = self.0.lock();
        let nap = Duration::from_millis(if world.dead { 60_000 } else { 1500 });
        world.now += duration.max(nap);
    }
}

/// The time as a node sees it. Unlike [`SimClock`], it moves on while a drive tries a bad sector.
pub(super) struct DriveClock(pub Shared);

impl Clock for DriveClock {
    fn uptime(&self) -> Duration {
        let world = self.0.lock();
        world.now + SLOW_FAILURE * world.tries_of_bad_sectors
    }

    fn since_1970(&self) -> Duration {
        SimClock(self.0.clone()).since_1970()
    }

    fn sleep(&self, duration: Duration) {
        SimClock(self.0.clone()).sleep(duration);
    }
}

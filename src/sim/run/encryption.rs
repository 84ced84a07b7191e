//! The steps that only an encrypted pool can take: changing its keys, work without one, and forgery.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::{Run, Verdict};
use crate::cipher::{Cipher, MasterKey, Secret};
use crate::format::file_names::ShardName;
use crate::format::{
    AnchorCopy, AnchorRank, ChunkFormat, Digest, PoolId, Record, RecordKind, Salt, StoredKey,
    Stripe,
};
use crate::layout::{Position, ShardId};
use crate::log::{Log, OpeningLog, ShapeError};
use crate::membership::{Environment, OpenError};
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};
use crate::sim::faults::INVISIBLE_TO_CRC;
use crate::sim::model::Operation;
use crate::sim::network::drive_of;

pub(super) struct Keys {
    pool: PoolId,
    master: MasterKey,
    /// The sets of keys that a crash may leave: the last acknowledged one first.
    history: Vec<Vec<StoredKey>>,
    next_id: u32,
}

impl Keys {
    pub fn new(pool: PoolId, rng: &mut SmallRng) -> Self {
        let mut keys = Self {
            pool,
            master: MasterKey::new(rng.random()),
            history: Vec::new(),
            next_id: 0,
        };
        keys.history = vec![vec![keys.wrap(rng)]];
        keys
    }

    pub fn first(&self) -> StoredKey {
        self.history[0][0].clone()
    }

    fn wrap(&mut self, rng: &mut SmallRng) -> StoredKey {
        self.next_id += 1;
        let secret = Secret(self.next_id.to_string().into_bytes().into());
        StoredKey {
            id: self.next_id,
            was_typed: false,
            added_unix_seconds: 0,
            wrapped: (self.master.wrap(self.pool, &secret, Salt(rng.random()))).unwrap(),
        }
    }
}

fn keys_of(log: &Log) -> Vec<StoredKey> {
    log.membership.anchor.shape(|shape| shape.keys.clone())
}

impl Run {
    pub(super) fn cipher(&self) -> Option<Cipher> {
        let keys = self.keys.as_ref()?;
        let salt = Salt(self.world.lock().rng.random());
        Some(Cipher::new(keys.pool, &keys.master, salt))
    }

    pub fn find(&self, environment: &Environment) -> Result<OpeningLog, OpenError> {
        OpeningLog::find(environment, Access::Own, self.cipher())
    }

    pub(super) fn encryption_step(&mut self) -> Verdict {
        match self.rng.random_range(0..5) {
            0 | 1 => self.change_keys(),
            2 | 3 => self.work_without_the_key(),
            _ => self.forge(),
        }
    }

    fn change_keys(&mut self) -> Verdict {
        let log = self.pool().log.clone();
        let is_adding = self.rng.random();
        self.note(if is_adding {
            "add a key"
        } else {
            "remove a key"
        });
        let keys = self.keys.as_mut().unwrap();
        let outcome = match is_adding {
            true => log.add_key(&keys.wrap(&mut self.rng)),
            false => log.remove_key(keys_of(&log).choose(&mut self.rng).unwrap()),
        };
        if outcome.is_ok() {
            keys.history.clear();
        }
        keys.history.push(keys_of(&log));
        match outcome {
            Ok(()) | Err(ShapeError::LastKey) => Ok(()),
            Err(error) => self.excuse("changing the keys", error),
        }
    }

    /// A pool that has been opened has all the keys that were acknowledged, and no others.
    pub(super) fn adopt_keys(&mut self, pool: &Pool) -> Verdict {
        let found = keys_of(&pool.log);
        let is_known = |keys: &Keys| keys.history.contains(&found) && !found.is_empty();
        ensure!(self.keys.as_ref().is_none_or(is_known), "wrong keys");
        Ok(())
    }

    /// The mount dies, and commands heal and resize the pool before the next.
    fn work_without_the_key(&mut self) -> Verdict {
        self.crash();
        self.strike()?;
        self.note("a command opens the pool without its key");
        let found = OpeningLog::find(&self.environment(), Access::Own, None).map_err(Into::into);
        match found.and_then(|found| Pool::start(found, OpenOptions::new(Access::Own))) {
            Ok(pool) => self.pool = Some(pool),
            Err(error) => return self.excuse("opening", error).and(self.crash_and_restart()),
        }
        for _ in 0..self.rng.random_range(0..8) {
            match self.rng.random_range(0..8) {
                _ if self.is_dead() || self.pool().log.membership.is_fenced() => Ok(()),
                0 if self.is_elastic => self.add(),
                1 if self.is_elastic => self.begin_removing(),
                2 | 3 => self.move_a_little(),
                4 => self.light_fuse(),
                5 => self.change_keys(),
                _ => self.heal_a_little(),
            }?;
        }
        if self.rng.random() {
            (self.pool().close()).or_else(|error| self.excuse("closing", error))?;
        }
        self.crash_and_restart()
    }

    /// One node of a whole pool forges chunks. Nothing may be lost, and a scrub must undo it all.
    fn forge(&mut self) -> Verdict {
        self.restore()?;
        // It takes two to outvote one.
        if self.parity < 2 {
            return Ok(());
        }
        for _ in 0..3 {
            self.operate().and_then(|()| self.sync())?;
        }
        let log = self.pool().log.clone();
        let node = log.nodes().view().choose(&mut self.rng).unwrap().clone();
        let drive = drive_of(&node.location);
        self.note(format!("drive {drive} forges chunks"));
        self.harmed.insert(drive);
        let mut world = self.world.lock();
        let dir = world.drives[drive].dir.unwrap();
        let dir = &mut world.dirs[dir];
        for (name, file) in &dir.names {
            let name = name.rsplit('/').next().and_then(ShardName::parse);
            if let Some(shard) = name.and_then(|name| name.shard_on(node.index)) {
                let format = log.geometry(shard.segment).chunks;
                dir.files[*file].damage(|bytes| forge_shard(bytes, shard, format, &mut self.rng));
            }
        }
        drop(world);
        drop(log);
        match self.rng.random_range(0..3) {
            0 => self.check_reads()?,
            1 => {
                self.crash();
                self.restart()?;
            }
            _ => {}
        }
        self.restore()?;
        // Were any left, this would leave too few honest nodes.
        self.lose_what_status_allows()
    }
}

/// Alters some chunks, so that their checksums are right.
fn forge_shard(bytes: &mut [u8], shard: ShardId, format: ChunkFormat, rng: &mut SmallRng) {
    let chunks = format.scan(bytes, Position::start_of(shard.segment), shard.column);
    let chunks: Vec<(Stripe, Vec<_>)> = chunks
        .map(|it| (it.stripe, it.digests().collect()))
        .collect();
    for (mut stripe, kept) in chunks {
        let chunk = &mut bytes[stripe.at.offset.0 as usize..][..format.header_len() + stripe.width];
        let (header, payload) = chunk.split_at_mut(format.header_len());
        let mut digests = vec![Digest::default(); format.data() + format.parity()];
        (format.ring(shard.column).zip(kept)).for_each(|(column, it)| digests[column.get()] = it);
        let at = rng.random_range(0..payload.len() - INVISIBLE_TO_CRC.len());
        match rng.random_range(0..10) {
            0 => {
                (payload[at..].iter_mut().zip(INVISIBLE_TO_CRC)).for_each(|(it, flip)| *it ^= flip)
            }
            1 => payload[at] ^= 1,
            2 => stripe.ends_commit ^= true,
            3 => stripe.width = 8,
            4 => digests.iter_mut().for_each(|digest| digest.0 ^= 1),
            _ => {}
        }
        digests[shard.column.get()] = Digest::of(&payload[..stripe.width]);
        format.write_header(header, &stripe, shard.column, &digests);
    }
}

impl Run {
    /// The drives that have the newest anchor.
    fn drives_with_newest_anchor(&self) -> Vec<usize> {
        let world = self.world.lock();
        let rank_on = |drive: usize| -> AnchorRank {
            let dir = &world.dirs[world.drives[drive].dir.unwrap()];
            let mut file = dir.files[dir.names[RecordKind::Anchor.file_name()]].clone();
            let mut record = None;
            file.damage(|bytes| record = Record::parse(bytes, RecordKind::Anchor).ok());
            let copy: AnchorCopy = record.unwrap().decode().unwrap();
            copy.anchor.rank()
        };
        let listed = world.listed.iter().copied();
        let newest = listed.clone().map(rank_on).max();
        Vec::from_iter(listed.filter(|drive| Some(rank_on(*drive)) == newest))
    }

    /// Mounts, and writes several segments without committing them.
    fn write_several_segments(&mut self) {
        self.restart().unwrap();
        self.apply(Operation::Create("a".into())).unwrap();
        self.sync().unwrap();
        for seed in 0..4 {
            let write = Operation::Write {
                path: "a".into(),
                offset: 0,
                len: self.segment_size as usize,
                seed,
            };
            self.apply(write).unwrap();
        }
    }

    /// Commits, and kills the mount after so many `changes` to the drives. Returns whether the commit
    /// was acknowledged first.
    fn commit_until_killed(&mut self, changes: u32) -> bool {
        self.world.lock().fuse = Some(changes);
        self.sync().unwrap();
        let is_acknowledged = !self.is_dead();
        self.kill();
        is_acknowledged
    }

    /// Opens and closes the pool while some drives are `away`. Returns whether it took an epoch.
    fn open_without(&mut self, away: &[usize], cipher: Option<Cipher>) -> bool {
        let set_unmounted = |run: &Self, unmounted| {
            for drive in away {
                run.world.lock().drives[*drive].unmounted = unmounted;
            }
        };
        set_unmounted(self, true);
        let found = OpeningLog::find(&self.environment(), Access::Own, cipher).unwrap();
        let pool = Pool::start(found, OpenOptions::new(Access::Own)).unwrap();
        let has_written = pool.log.is_writer() && pool.close().is_ok();
        self.kill();
        set_unmounted(self, false);
        has_written
    }
}

/// Encrypted pools with nodes to spare. There, recovery may need the newest anchor to find a commit.
fn seeds_of_wide_pools() -> impl Iterator<Item = u64> {
    (0..).filter(|seed| {
        let run = Run::new(*seed, None);
        let width = run.pool().log.newest_geometry().width();
        let nodes = run.world.lock().listed.len();
        run.keys.is_some() && run.served == 0 && width <= 4 && nodes >= width + 2
    })
}

#[test]
fn an_anchor_that_reached_one_node_never_makes_the_pool_demand_a_rollback() {
    let mut scenes = 0;
    for (turn, seed) in seeds_of_wide_pools().take(6).enumerate() {
        for changes in 1.. {
            let mut run = Run::new(seed, None);
            run.write_several_segments();
            if run.commit_until_killed(changes) {
                break;
            }
            let ahead = run.drives_with_newest_anchor();
            let cipher = run.cipher().filter(|_| turn % 2 == 1);
            if ahead.len() == 1 && run.open_without(&ahead, cipher) {
                assert_eq!(run.restart(), Ok(()), "seed {seed}, {changes} changes");
                scenes += 1;
            }
        }
    }
    assert!(scenes > 0, "no kill left an anchor on just one node");
}

#[test]
fn the_anchors_name_the_last_commit_once_the_mount_is_idle() {
    for seed in seeds_of_wide_pools().take(6) {
        let mut run = Run::new(seed, None);
        run.write_several_segments();
        run.sync().unwrap();
        run.world.lock().now += std::time::Duration::from_secs(2);
        let log = &run.pool().log;
        let named_after_flush = || {
            log.flush_if_due().unwrap();
            log.membership.anchor.get().last_commit
        };
        let when_idle = named_after_flush();
        assert_ne!(when_idle, Position::default(), "seed {seed}");
        // A further anchor has no later commit to name.
        log.membership.anchor.set_due();
        assert_eq!(named_after_flush(), when_idle, "seed {seed}");
    }
}

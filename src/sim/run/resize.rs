//! The steps that change a pool's nodes and its code. Any other step may come in the middle of each.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::{GEOMETRIES, Run, Verdict};
use crate::code::{Code, Strategy};
use crate::format::file_names::ShardName;
use crate::fs::Reshape;
use crate::layout::NodeSet;
use crate::log::ShapeError;
use crate::membership::{Depth, Destination, IfMissing, PlannedLocation, WriteError};
use crate::net::Leases;
use crate::sim::faults::Fault;
use crate::sim::medium::SimDir;
use crate::sim::network::drive_of;
use crate::sim::world::World;
use crate::task::{Step, Task};

impl Run {
    pub(super) fn resize_step(&mut self) -> Verdict {
        match self.rng.random_range(0..14) {
            0 | 1 => self.add(),
            2 | 3 => self.begin_removing(),
            4 | 5 => self.change_code(),
            6 | 7 => self.reshape_a_little(),
            8 | 9 => self.give_up_on_absent_nodes(),
            10 => self.list_a_removed_drive(),
            _ => self.move_a_little(),
        }
    }

    /// A refusal needs no excuse.
    fn judge(&mut self, what: &str, outcome: Result<(), ShapeError>) -> Verdict {
        match outcome {
            Err(ShapeError::TooFewLeft { .. } | ShapeError::Open(_)) => {
                self.note("  refused");
                Ok(())
            }
            other => other.or_else(|error| self.excuse(what, error)),
        }
    }

    /// The drives that are no node's.
    fn idle_drives(&self) -> Vec<usize> {
        let nodes = self.pool().log.nodes().view();
        let is_idle = |drive: &usize| nodes.iter().all(|it| drive_of(&it.location) != *drive);
        (0..self.old_copies.len()).filter(is_idle).collect()
    }

    pub(super) fn add(&mut self) -> Verdict {
        let count = self.rng.random_range(1..4);
        let listed = self.world.lock().listed.clone();
        let mut drives = self.idle_drives().into_iter().sample(&mut self.rng, count);
        // Whoever adds a drive sees to it that it is mounted.
        drives.retain(|drive| !self.world.lock().drives[*drive].unmounted);
        self.note(format!("add drives {drives:?}"));
        let has_shards = |drive: &usize| !self.shards_on(*drive).is_empty();
        let (used, mut drives): (Vec<_>, Vec<_>) = drives.into_iter().partition(has_shards);
        for drive in used.into_iter().filter(|drive| !listed.contains(drive)) {
            Fault::Deleted.strike(&mut self.world.lock(), drive, &SimDir::default());
            drives.push(drive);
        }
        if drives.is_empty() {
            return Ok(());
        }
        let added = self.add_drives(&drives);
        self.judge("adding", added)
    }

    fn add_drives(&mut self, drives: &[usize]) -> Result<(), ShapeError> {
        let log = self.pool().log.clone();
        let locations = (self.network).locations_of(drives, self.served, Leases::Respect);
        let mut planned = Vec::new();
        for ((index, location), &drive) in log.free_numbers().zip(locations).zip(drives) {
            let to = Destination {
                location,
                scheduling: World::scheduling(&self.world),
                if_missing: IfMissing::Create,
            };
            planned.push(PlannedLocation::new(
                &log.membership,
                index,
                to,
                0,
                &planned,
            )?);
            self.world.lock().drives[drive].node = index.get();
            // An earlier node's directory in this one's place is left alone, and so never heals.
            self.old_copies[drive] = SimDir::default();
        }
        log.add_nodes(planned, || {
            let world = &mut *self.world.lock();
            if world.dead {
                return Err(WriteError::Fenced.into());
            }
            world.listed.retain(|drive| !drives.contains(drive));
            world.listed.extend(drives);
            Ok(())
        })
    }

    pub(super) fn begin_removing(&mut self) -> Verdict {
        let count = self.rng.random_range(1..3);
        let log = self.pool().log.clone();
        let nodes = log.membership.all().iter().sample(&mut self.rng, count);
        let nodes = NodeSet::from_iter(nodes);
        let outcome = if log.membership.leaving().covers(nodes) {
            self.note(format!("keep {nodes} after all"));
            log.stop_removing(nodes)
        } else {
            self.note(format!("remove {nodes}"));
            log.begin_removing(nodes)
        };
        self.judge("removing", outcome)
    }

    fn finish_removing(&mut self) -> Verdict {
        let log = self.pool().log.clone();
        if log.emptied_nodes().is_empty() {
            return Ok(());
        }
        let mut before = log.nodes().view();
        let outcome = log.finish_removing().map(|removed| {
            self.note(format!("removed {removed}"));
            before.retain(|node| removed.contains(node.index));
            let drives: Vec<_> = before.iter().map(|it| drive_of(&it.location)).collect();
            // The pool file may never hear of it.
            if !self.is_dead() && self.rng.random_bool(0.8) {
                (self.world.lock().listed).retain(|drive| !drives.contains(drive));
            }
        });
        self.judge("finishing a removal", outcome)
    }

    /// It comes back as it was long ago, with its shards, and with anchors that count it as a member.
    fn list_a_removed_drive(&mut self) -> Verdict {
        let listed = self.world.lock().listed.clone();
        let unlisted = (0..self.old_copies.len()).filter(|drive| !listed.contains(drive));
        if let Some(drive) = unlisted.choose(&mut self.rng) {
            self.note(format!("drive {drive} is listed again, with an old copy"));
            let at = self.rng.random_range(0..=listed.len());
            let world = &mut *self.world.lock();
            Fault::Stale.strike(world, drive, &self.old_copies[drive]);
            world.listed.insert(at, drive);
        }
        Ok(())
    }

    fn change_code(&mut self) -> Verdict {
        let (data, parity) = *GEOMETRIES.choose(&mut self.rng).unwrap();
        let log = self.pool().log.clone();
        // The promises would be broken already, by what has happened to the nodes.
        if self.harmed.len() > parity {
            return Ok(());
        }
        self.note(format!("reshape to {data}+{parity}"));
        let needed = self.pool().unlocked().content.needed_bytes();
        let outcome = log.change_code(Code::best(data, parity).unwrap(), needed);
        self.parity = self.parity.min(log.newest_geometry().parity());
        self.judge("reshaping", outcome)
    }

    fn reshape_a_little(&mut self) -> Verdict {
        let steps = self.rng.random_range(1..4);
        self.note(format!("reshape {steps} steps"));
        let round_bytes = self.rng.random_range(1..200_000);
        let mut reshape = Reshape::new(self.pool().unlocked(), round_bytes);
        let stepped = (0..steps).try_for_each(|_| reshape.step().map(drop));
        stepped.or_else(|error| self.excuse("rewriting", error))
    }

    pub(super) fn move_a_little(&mut self) -> Verdict {
        let steps = self.rng.random_range(1..20);
        self.note(format!("move {steps} steps"));
        let mut mover = self.pool().healer.mover();
        (0..steps).find(|_| mover.step() == Ok(Step::Idle));
        self.finish_removing()
    }

    fn give_up_on_absent_nodes(&mut self) -> Verdict {
        self.let_time_pass()?;
        let log = &self.pool().log;
        let away = log.membership.all() - log.nodes().writable_set();
        self.pool().healer.give_up_on(away);
        self.note(format!("give up on {away}"));
        self.heal_a_little()
    }

    /// With the faults over, all that was begun must come to its end, and leave nothing behind.
    pub(super) fn finish_resizing(&mut self) -> Verdict {
        let log = self.pool().log.clone();
        let mut steps = 0..10_000;
        for _ in 0..3 {
            let pool = self.pool();
            let mut proceed = || steps.next().is_some();
            let reshaped = pool.run(&mut Reshape::new(pool.unlocked(), u64::MAX), &mut proceed);
            reshaped.map_err(|error| format!("cannot reshape: {error}"))?;
            log.poll_nodes(Depth::Quick);
            pool.heal_all(Strategy::Trace, &mut proceed);
            let Ok(_) = pool.run(&mut pool.healer.mover(), &mut proceed);
            self.finish_removing()?;
        }
        let left = (log.membership.leaving(), log.outdated_bytes());
        ensure!(
            left == (NodeSet::EMPTY, 0),
            "resizing does not end: {left:?}"
        );
        ensure!(!steps.is_empty(), "moving does not end");
        self.parity = log.newest_geometry().parity();

        log.flush_if_due().map_err(|error| error.to_string())?;
        self.pool().audit(|| true);
        let writing = log.mark().unwrap().position.segment;
        for node in log.nodes().view() {
            let placed = log.catalog.shards_on(node.index).map(|(shard, _)| shard);
            let placed: BTreeSet<_> = placed.collect();
            let held = self.shards_on(drive_of(&node.location)).into_iter();
            let mut held = held.filter_map(|name| name.shard_on(node.index));
            let stray = held.find(|it| it.segment < writing && !placed.contains(it));
            ensure!(stray.is_none(), "node {} keeps {stray:?}", node.index);
        }
        Ok(())
    }

    fn shards_on(&self, drive: usize) -> Vec<ShardName> {
        let world = self.world.lock();
        let dirs = world.drives[drive].dir.iter();
        let names = dirs.flat_map(|dir| world.dirs[*dir].names.keys());
        names
            .filter_map(|name| ShardName::parse(name.rsplit('/').next()?))
            .collect()
    }
}

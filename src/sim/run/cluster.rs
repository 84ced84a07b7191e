//! The steps that involve other hosts: servers that fail, and a second mount.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Run, Verdict};
use crate::code::Strategy;
use crate::heal::{Advice, Speed};
use crate::membership::{Depth, Environment};
use crate::net::Leases;
use crate::sim::model::{Observed, Operation};
use crate::sim::network::Outage;
use crate::sim::world::{SimClock, World};
use crate::task::Task;

/// How many of a seed's `nodes` have servers: all for a quarter of the seeds, half for an eighth.
pub(super) fn served(seed: u64, nodes: usize) -> usize {
    match seed % 8 {
        3 | 7 => nodes,
        5 => nodes / 2,
        _ => 0,
    }
}

impl Run {
    pub fn environment(&self) -> Environment {
        let random = self.world.lock().rng.random();
        Environment {
            locations: self.network.locations(self.served, Leases::Respect),
            clock: Arc::new(SimClock(self.world.clone())),
            scheduling: World::scheduling(&self.world),
            random,
            segment_size: Some(self.segment_size),
        }
    }

    pub(super) fn cluster_step(&mut self) -> Verdict {
        match self.rng.random_range(0..6) {
            0 => self.take_over(),
            1 => {
                self.strike()?;
                self.interrupt()?;
                self.heal_a_little()
            }
            _ => self.interrupt(),
        }
    }

    /// A mount that lost its servers before it could become the writer must give up.
    pub(super) fn remount_if_fenced(&mut self) -> Verdict {
        if !self.pool().log.membership.is_fenced() || self.is_dead() {
            return Ok(());
        }
        if self.pool().log.is_writer() {
            return Err("the only writer was fenced".into());
        }
        self.note("it gave up before it could write");
        self.restart()
    }

    fn interrupt(&mut self) -> Verdict {
        let drive = self.rng.random_range(0..self.served);
        let soon = self.rng.random_range(0..4);
        let outages = [
            Outage::Killed,
            Outage::Partitioned,
            Outage::CutOffFromServers,
            Outage::RefusesToHelp,
            Outage::Stalled,
            Outage::Lossy,
            Outage::RestartsMidRepair(soon),
            Outage::LosesPower(soon * 5),
        ];
        let outage = *outages.choose(&mut self.rng).unwrap();
        if self.harmed.len() + usize::from(!self.harmed.contains(&drive)) <= self.parity {
            self.note(format!("server {drive}: {outage:?}"));
            self.harmed.insert(drive);
            self.hidden_harm |= !matches!(outage, Outage::Killed | Outage::Partitioned);
            self.world.lock().drives[drive].outage = Some(outage);
        }
        Ok(())
    }

    /// A second mount takes the pool from one that goes on running, and that must commit nothing.
    /// Nothing keeps it from a directory, since the simulated ones have no locks.
    pub(super) fn take_over(&mut self) -> Verdict {
        self.note("a second mount takes over");
        self.world.lock().fuse = None;
        let environment = Environment {
            locations: self.network.locations(self.served, Leases::Break),
            ..self.environment()
        };
        let pool = self.open_in(&environment);
        let pool = pool.map_err(|error| format!("cannot take over: {error}"))?;
        let observed = Observed::of(pool.unlocked());
        self.require_complete(&observed)?;
        self.adopt(&observed, &pool)?;
        let first = self.pool.replace(pool).unwrap();
        if !self.pool().log.is_writer() {
            // Neither may be the writer yet, and either could still become it.
            drop(first);
            return self.restart();
        }
        if self.harmed.is_empty() && self.rng.random_bool(0.5) {
            self.note("every server restarts");
            self.network.restart_servers();
        }
        if self.rng.random() {
            first.log.poll_nodes(Depth::Quick);
        }
        let Ok(_) = first.healer.task(Strategy::Trace, Speed::Paced).step();
        let created = Operation::Create("late".into()).apply_to(first.unlocked());
        if created.and_then(|()| first.unlocked().sync()).is_ok() {
            return Err("the first mount committed after a takeover".into());
        }
        first.log.poll_nodes(Depth::Quick);
        let advice = first.health().advice;
        if self.harmed.is_empty() && advice != [Advice::Unmount] {
            return Err(format!(
                "after a takeover, the first mount advises {advice:?}"
            ));
        }
        drop(first);
        self.let_time_pass()
    }
}

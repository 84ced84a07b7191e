//! Crashing and mounting again, and what must hold afterwards and once the faults are over.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Run, Verdict};
use crate::code::Strategy;
use crate::content::Compression;
use crate::heal::{PoolState, Scrub, Start};
use crate::membership::Environment;
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};
use crate::sim::faults::{self, Fault};
use crate::sim::medium::SimDir;
use crate::sim::model::Observed;
use crate::sim::world::Crash;
use crate::task::Ending;

impl Run {
    pub(super) fn crash(&mut self) {
        let crash = if self.rng.random_bool(0.75) {
            Crash::PowerCut
        } else {
            Crash::Kill
        };
        self.note(format!("{crash:?}"));
        self.world.lock().crash(crash);
        self.pool = None;
    }

    pub(super) fn crash_and_restart(&mut self) -> Verdict {
        self.crash();
        for _ in 0..self.rng.random_range(0..=self.parity) {
            if self.rng.random_bool(0.5) {
                self.strike()?;
            }
        }
        if self.rng.random_bool(0.4) {
            self.light_fuse()?;
        }
        self.restart()
    }

    pub(super) fn open_in(&mut self, environment: &Environment) -> crate::error::Result<Pool> {
        let mut options = OpenOptions::new(Access::Own);
        if self.compresses && self.rng.random_bool(0.8) {
            options.compression = Compression::ZSTD;
        }
        Pool::start(self.find(environment)?, options)
    }

    /// The pool must open, with a tree that some prefix of the operations made, not before the
    /// last that was acknowledged.
    pub fn restart(&mut self) -> Verdict {
        if self.pool.take().is_some() {
            self.world.lock().crash(Crash::Kill);
        }
        self.note("mount");
        let opened = self.open_in(&self.environment());
        let opened = opened.map(|pool| (Observed::of(pool.unlocked()), pool));
        if self.is_dead() {
            drop(opened);
            return self.crash_and_restart();
        }
        let verdict = match opened {
            Ok((observed, pool)) => {
                self.adopt(&observed, &pool)?;
                self.pool = Some(pool);
                self.require_complete(&observed)
            }
            Err(error) => Err(format!("cannot mount: {error}")),
        };
        if verdict.is_err() && self.ease() {
            self.world.lock().crash(Crash::Kill);
            return self.restart();
        }
        verdict
    }

    pub(super) fn adopt(&mut self, observed: &Observed, pool: &Pool) -> Verdict {
        self.adopt_keys(pool)?;
        let tree = self.history.iter().find(|tree| observed.fits(tree));
        let tree = tree
            .ok_or("the tree is none that the operations since the last sync made")?
            .clone();
        if observed.first_error.is_none() {
            // A new writer has made what it found durable.
            if pool.log.is_writer() {
                self.history.clear();
            }
            self.history.push(tree);
        }
        Ok(())
    }

    /// Power fails, and then as many nodes are lost as `status` said could be.
    pub(super) fn lose_what_status_allows(&mut self) -> Verdict {
        if self.hidden_harm {
            return Ok(());
        }
        self.pool().audit(|| true);
        if self.is_dead() {
            return Ok(());
        }
        let can_lose = self.pool().health().can_lose;
        self.log_state();
        self.crash();
        let listed = self.world.lock().listed.clone();
        for drive in listed.into_iter().sample(&mut self.rng, can_lose) {
            self.note(format!("drive {drive} is lost, as status allowed"));
            self.harmed.insert(drive);
            Fault::Deleted.strike(&mut self.world.lock(), drive, &SimDir::default());
        }
        self.restart()
    }

    /// With the faults over, a scrub and a heal must make the pool whole.
    pub(super) fn restore(&mut self) -> Verdict {
        self.note("calm, scrub and heal");
        faults::calm(&mut self.world.lock());
        self.world.lock().fuse = None;
        self.network.drain();
        // A write that failed earlier shows only at the next sync, and sets its node aside anew.
        for _ in 0..2 {
            self.let_drives_be_tried_again()?;
            self.remount_if_fenced()?;
            self.sync()?;
        }
        self.remount_if_advised()?;
        let pool = self.pool();
        let mut steps = 0..10_000;
        pool.audit(|| true);
        let mut scrub = Scrub::begin(&pool.healer, Start::AtTheBeginning);
        let ending = pool.run(&mut scrub, || steps.next().is_some());
        ensure!(ending == Ok(Ending::Finished), "the scrub does not end");
        let lost = scrub.finish().lost.0;
        ensure!(
            lost.is_empty(),
            "the scrub found stripes beyond repair: {lost:?}"
        );
        pool.heal_all(Strategy::Trace, || steps.next().is_some());
        // A write that meets a bad sector is slow, so its node is set aside once more. If the mount
        // needed that node to become the writer, it heals only after its next flush.
        if pool.log.nodes().writable_set() != pool.log.membership.all() || !pool.log.is_writer() {
            self.let_drives_be_tried_again()?;
            (self.pool()).heal_all(Strategy::Trace, || steps.next().is_some());
        }
        self.finish_resizing()?;
        let pool = self.pool();
        let health = pool.health();
        ensure!(
            health.state == PoolState::Healthy && health.can_lose == self.parity,
            "not healed: {health:?}"
        );
        let problems = pool.unlocked().content.check();
        ensure!(
            problems.is_empty(),
            "the metadata is inconsistent: {problems:?}"
        );
        self.sync()?;
        self.harmed.clear();
        self.hidden_harm = false;
        Ok(())
    }
}

//! More trouble than the pool can take, for a while.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Run, Verdict};
use crate::sim::faults::Fault;
use crate::sim::medium::SimDir;
use crate::sim::model::Observed;
use crate::sim::network::Outage;
use crate::sim::world::Crash;

impl Run {
    /// A drive lacks what was written while a storm kept it away, so another's passing error can be
    /// one fault too many. If more than `parity` are harmed, ends such errors, and says whether
    /// there were any. What failed must then succeed.
    pub(super) fn ease(&mut self) -> bool {
        let mut eased = false;
        if self.harmed.len() > self.parity {
            for drive in &mut self.world.lock().drives {
                eased |= std::mem::take(&mut drive.flakiness) > 0.0;
                eased |= drive.outage.take_if(|how| *how == Outage::Lossy).is_some();
            }
        }
        if eased {
            self.note("that was one fault too many; the passing errors end");
        }
        eased
    }

    /// Leaves a node that has been made again, and lacks most of its shards.
    fn begin_a_repair(&mut self) -> Verdict {
        let drive = self.rng.random_range(0..self.old_copies.len());
        self.note(format!("drive {drive} is deleted, and its repair begins"));
        self.harmed.insert(drive);
        Fault::Deleted.strike(&mut self.world.lock(), drive, &SimDir::default());
        self.heal_a_little()
    }

    /// Any number of drives go away for a while. Whatever works meanwhile must be true.
    pub(super) fn storm(&mut self) -> Verdict {
        let nodes = self.old_copies.len();
        let mut count = self.rng.random_range(1..=nodes);
        if self.harmed.is_empty() && self.rng.random_bool(0.4) {
            self.begin_a_repair()?;
            count = self.parity;
        }
        let away = (0..nodes).sample(&mut self.rng, count);
        self.note(format!("storm: drives {away:?} go"));
        let before = self.world.lock().drives.clone();
        let mounted = self.rng.random_bool(0.5);
        if !mounted {
            // Too many faults, one of which destroys the last commit on a node that stays, look just
            // like a torn write until an anchor has recorded that commit.
            let too_many = self.harmed.union(&away.iter().copied().collect()).count() > self.parity;
            if too_many && !self.harmed.is_empty() && self.pool().log.finish().is_err() {
                return Ok(());
            }
            self.crash();
        }
        let how = if self.rng.random_bool(0.3) {
            Fault::Hung
        } else {
            Fault::Unmounted
        };
        away.iter()
            .for_each(|drive| how.strike(&mut self.world.lock(), *drive, &SimDir::default()));
        self.harmed.extend(&away);

        if mounted {
            self.operate()?;
            self.sync()?;
            self.heal_a_little()?;
            ensure!(
                Observed::of(self.pool().unlocked()).fits(self.current()),
                "a read returned what was not written"
            );
            self.check_verdict_by_reading(|run, drive| {
                let drive = &mut run.world.lock().drives[drive];
                (drive.unmounted, drive.hung, drive.outage) = (false, false, None);
            })?;
        } else {
            let changes = self.world.lock().changes;
            match self.open_in(&self.environment()) {
                Ok(pool) => self.adopt(&Observed::of(pool.unlocked()), &pool)?,
                Err(_) => ensure!(
                    self.world.lock().changes == changes,
                    "a mount that was refused changed the nodes"
                ),
            }
            self.world.lock().crash(Crash::Kill);
        }
        self.note("the drives return");
        for (drive, before) in self.world.lock().drives.iter_mut().zip(before) {
            drive.unmounted = before.unmounted;
            drive.hung = before.hung;
        }
        if mounted {
            self.let_time_pass()
        } else {
            self.restart()
        }
    }
}

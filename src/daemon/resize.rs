//! Adding nodes, removing them, and changing the code.
//!
//! The log records each of these at once, and a mount's tasks do the rest whether or not a command
//! waits for them. A command that does drives the same tasks, so it also works without a mount.

use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::Service;
use super::protocol::{Placed, Reply, ResizeReport};
use super::throttle::Throttle;
use crate::code::Code;
use crate::error::{Result, fail};
use crate::fs::{Fs, FsError, Reclaim, Reshape};
use crate::layout::{MAX_POOL_NODES, NodeSet};
use crate::log::Audit;
use crate::membership::{Depth, IfMissing, NodeView, PlannedLocation};
use crate::pool::{NodeSpec, check_open_files};
use crate::task::{Step, Task};

/// Work that has got nowhere for this long is not waited for any more.
const PATIENCE: Duration = Duration::from_secs(10);
const CHECK_EVERY: Duration = Duration::from_millis(100);

impl From<NodeView> for Placed {
    fn from(node: NodeView) -> Self {
        Self {
            node: node.index,
            location: node.location,
        }
    }
}

impl Service {
    /// Makes a `change`, which returns the nodes that it concerns, and reports what that took.
    pub(super) fn resize(&self, change: impl FnOnce() -> Result<Vec<Placed>>) -> Result<Reply> {
        let healer = &self.pool.healer;
        let first_repair = healer.ledger.next_unfinished();
        let moved_before = healer.ledger.moved_bytes();
        self.pool.log.poll_nodes(Depth::Quick);
        self.spec.check_editable()?;
        let nodes = change()?;
        let status = self.status();
        let report = ResizeReport {
            nodes,
            data: status.health.data,
            parity: status.health.parity,
            moved_bytes: status.health.moved_bytes - moved_before,
            bytes_to_move: status.health.bytes_to_move,
            repairs: healer.ledger.repairs_from(first_repair),
        };
        Ok(Reply::Resized { report, status })
    }

    /// The location of a node that is being removed keeps that node in the pool.
    pub(super) fn add(&self, locations: &[NodeSpec]) -> Result<Vec<Placed>> {
        let _only_one = self.lock_nodes()?;
        let log = &self.pool.log;
        let leaving = log.membership.leaving();
        let mut kept = log.nodes().view();
        kept.retain(|it| leaving.contains(it.index) && locations.iter().any(|at| is_at(it, at)));
        let mut new = locations.to_vec();
        new.retain(|at| !kept.iter().any(|node| is_at(node, at)));

        let in_use = self.locations_in_use();
        check_open_files(&[&in_use[..], &new].concat())?;

        let mut free: Vec<_> = log.free_numbers().collect();
        let mut numbered = Vec::new();
        let mut planned = Vec::new();
        for (location, to) in new
            .iter()
            .zip(self.spec.destinations(&new, IfMissing::Create)?)
        {
            if let Some(node) = log.nodes().view().iter().find(|it| is_at(it, location)) {
                fail!(
                    "{location} is node {} already; choose another place",
                    node.index
                );
            }
            self.check_outside_mount(location)?;
            let Some(index) = self.spec.number_for(location, &free) else {
                fail!("a pool can have at most {MAX_POOL_NODES} nodes; remove some first");
            };
            free.retain(|other| *other != index);
            planned.push(PlannedLocation::new(
                &log.membership,
                index,
                to,
                0,
                &planned,
            )?);
            numbered.push((index, location.clone()));
        }
        self.spec.check_listable(&new, &in_use)?;
        if !kept.is_empty() {
            log.stop_removing(kept.iter().map(|node| node.index).collect())?;
        }
        if !planned.is_empty() {
            log.add_nodes(planned, || self.spec.list(&numbered, &in_use))?;
        }
        let added = numbered.into_iter().map(|(node, at)| Placed {
            node,
            location: at.to_string(),
        });
        let placed: Vec<_> = kept.into_iter().map(Placed::from).chain(added).collect();
        for Placed { node, location } in &placed {
            log::info!("added {location} as node {node}");
        }
        Ok(placed)
    }

    pub(super) fn remove(
        &self,
        numbers: &[usize],
        proceed: &dyn Fn() -> bool,
    ) -> Result<Vec<Placed>> {
        let log = &self.pool.log;
        let only_one = self.lock_nodes()?;
        let found = numbers.iter().map(|number| self.find_node(*number));
        let nodes: NodeSet = found.map(|it| Ok(it?.index)).collect::<Result<_>>()?;
        let mut placed = log.nodes().view();
        placed.retain(|node| nodes.contains(node.index));
        (placed.iter()).try_for_each(|node| self.spec.check_has_own_name(node))?;
        if !log.membership.leaving().covers(nodes) {
            self.record_code()?;
            log.begin_removing(nodes)?;
            log::info!("removing {nodes}");
        }
        drop(only_one);

        let left = || log.catalog.bytes_on(nodes);
        let is_done = || {
            self.finish_removing()?;
            Ok((log.membership.all() & nodes).is_empty())
        };
        if !self.see_through(proceed, is_done, || Ok(()))? {
            fail!(
                "{} of {nodes} cannot be moved, for lack of room or of nodes that can be read; see `mendfs status`, and run this again or call it off with `mendfs add`",
                ByteSize(left())
            );
        }
        // The mount may have got there first, and still be editing the pool file.
        drop(self.replacing.try_lock_for(PATIENCE));
        Ok(placed.into_iter().map(Placed::from).collect())
    }

    /// Takes the nodes that have been emptied out of the pool, and off its list.
    pub(super) fn finish_removing(&self) -> Result<()> {
        let log = &self.pool.log;
        if log.emptied_nodes().is_empty() {
            return Ok(());
        }
        let _only_one = self.lock_nodes()?;
        let mut before = log.nodes().view();
        before.retain(|node| log.membership.leaving().contains(node.index));
        // After a crash in `reshape`, the file may name a code that is too wide for the nodes that stay.
        self.record_code()?;
        self.spec.check_unlistable(&before)?;
        let removed = log.finish_removing()?;
        for node in before.iter().filter(|node| removed.contains(node.index)) {
            (self.spec).unlist(node.index, &NodeSpec::named(&node.location))?;
            log::info!("removed node {} ({})", node.index, node.location);
        }
        Ok(())
    }

    pub(super) fn reshape(
        &self,
        data: Option<usize>,
        parity: Option<usize>,
        proceed: &dyn Fn() -> bool,
    ) -> Result<()> {
        let pool = &self.pool;
        let fs = pool.fs()?;
        if fs.is_read_only() {
            fail!("the pool is mounted read-only; remount it for writing, or unmount it");
        }
        let only_one = self.lock_nodes()?;
        let old = pool.log.newest_geometry();
        let code = Code::best(data.unwrap_or(old.data()), parity.unwrap_or(old.parity()))?;
        self.record_code()?;
        if (code.data(), code.parity()) != (old.data(), old.parity()) {
            // The log refuses a code that is too wide for the pool, and says why better than the file can.
            if code.nodes() <= pool.log.membership.staying().len() {
                (self.spec).check_code_recordable(code.data(), code.parity())?;
            }
            self.pool.sync()?;
            log::info!("reshaping to {}+{}", code.data(), code.parity());
            pool.log.change_code(code, fs.content.needed_bytes())?;
            self.record_code()?;
        }
        drop(only_one);

        let left = || fs.content.bytes_to_reshape();
        let rewrite = || {
            self.run_paced(&mut self.reshaping(fs), &self.moving, proceed)?;
            if left() > 0 {
                // That may make the room that it lacks.
                let mut reclaim = Reclaim::new(fs, Default::default);
                self.run_paced(&mut reclaim, &self.moving, proceed)?;
            }
            Ok(())
        };
        if !self.see_through(proceed, || Ok(left() == 0), rewrite)? {
            fail!(
                "{} still has an earlier code, because the pool is full or part of that cannot be read; free some space or run `mendfs scrub`, and run this again",
                ByteSize(left())
            );
        }
        Ok(())
    }

    /// Its rounds take about a second each, where `heal_rate` is low.
    pub(super) fn reshaping<'a>(&'a self, fs: &'a Fs) -> impl Task<Error = FsError> {
        let round_bytes = self.spec.settings.heal_rate.unwrap_or(u64::MAX);
        (self.pool.healer).between_repairs(Reshape::new(fs, round_bytes))
    }

    fn record_code(&self) -> Result<()> {
        let geometry = self.pool.log.newest_geometry();
        self.spec.record_code(geometry.data(), geometry.parity())
    }

    /// Heals, moves and does `more`, until it `is_done`. False if that is not to be had.
    fn see_through(
        &self,
        proceed: &dyn Fn() -> bool,
        is_done: impl Fn() -> Result<bool>,
        more: impl Fn() -> Result<()>,
    ) -> Result<bool> {
        let pool = &self.pool;
        let state = || {
            let leaving = pool.log.catalog.bytes_on(pool.log.membership.leaving());
            (leaving, pool.log.outdated_bytes())
        };
        let mut changed_at = Instant::now();
        while !is_done()? {
            if !proceed() {
                fail!(
                    "it was stopped before it had finished; a mount goes on with it, as does running this again"
                );
            }
            if changed_at.elapsed() >= PATIENCE {
                return Ok(false);
            }
            let before = state();
            let Ok(_) = pool.run(&mut Audit(&pool.log), proceed);
            let mut heal = self.healing_task();
            let Ok(has_healed) = self.run_paced(&mut heal, &self.healing, proceed);
            let Ok(has_moved) = self.run_paced(&mut pool.healer.mover(), &self.moving, proceed);
            more()?;
            if has_healed || has_moved || state() != before {
                changed_at = Instant::now();
            } else {
                self.stopping.wait(CHECK_EVERY);
            }
        }
        Ok(true)
    }

    /// Runs a task at `heal_rate` for as long as it gets anywhere. Says whether it did.
    fn run_paced<T: Task>(
        &self,
        task: &mut T,
        throttle: &Throttle,
        proceed: &dyn Fn() -> bool,
    ) -> std::result::Result<bool, T::Error> {
        let began = Instant::now();
        let mut worked_at = None;
        self.pool.run_by_steps(task, |step| {
            self.keep_to_rate(throttle, step);
            if let Step::Worked(1..) = step {
                worked_at = Some(Instant::now());
            }
            proceed() && worked_at.unwrap_or(began).elapsed() < PATIENCE
        })?;
        Ok(worked_at.is_some())
    }
}

fn is_at(node: &NodeView, location: &NodeSpec) -> bool {
    let path = node.site.as_ref().map(|site| &*site.path);
    NodeSpec::named(&node.location) == *location
        || path.is_some_and(|it| Some(it) == location.directory())
}

//! Carries out a request on an open pool, whether a mount has it open or the command itself.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::events::{self, Event};
use super::protocol::{Activity, ReplaceReport, Reply, Request, ScrubReport, Status};
use crate::code::Strategy;
use crate::error::{Result, fail};
use crate::heal::{PoolState, Progress, Scrub, Step};
use crate::pool::{Pool, PoolSpec};
use crate::signal::Signal;

const REPORT_EVERY: Duration = Duration::from_millis(200);

pub(crate) struct Service {
    pub pool: Pool,
    pub(super) spec: PoolSpec,
    /// `None` if a command has the pool open.
    pub(super) mount_point: Option<PathBuf>,
    /// The user who owns the pool's directory or file.
    pub(super) owner: u32,
    /// Raised when the pool is about to be closed.
    pub(super) stopping: Signal,
    /// How closing went, once it is over.
    pub(super) outcome: Mutex<Option<std::result::Result<(), String>>>,
    pub(super) closed: Signal,
    /// A scrub has been asked for, so a scheduled one should give way.
    pub(super) scrubbing: Mutex<()>,
    /// Held while a node is moved.
    pub(super) replacing: Mutex<()>,
    pub(super) moving: Mutex<Option<Progress>>,
    pub(super) events: events::Queue,
}

impl Service {
    pub fn new(pool: Pool, spec: &PoolSpec, mount_point: Option<&Path>) -> Self {
        let owner = std::fs::metadata(&spec.path).map_or(0, |metadata| metadata.uid());
        Self {
            pool,
            spec: spec.clone(),
            mount_point: mount_point.map(Path::to_owned),
            owner,
            stopping: Signal::default(),
            outcome: Mutex::new(None),
            closed: Signal::default(),
            scrubbing: Mutex::new(()),
            replacing: Mutex::new(()),
            moving: Mutex::new(None),
            events: events::Queue::new(),
        }
    }

    /// Calls `report` a few times a second meanwhile. The work stops if that returns false.
    pub fn handle(
        &self,
        request: &Request,
        mut report: impl FnMut(Option<Activity>) -> bool,
    ) -> Reply {
        let abandoned = AtomicBool::new(false);
        let proceed = || !abandoned.load(Ordering::SeqCst) && !self.stopping.is_raised();
        std::thread::scope(|scope| {
            let (sender, result) = mpsc::channel();
            let (abandoned, proceed) = (&abandoned, &proceed);
            scope.spawn(move || drop(sender.send(self.carry_out(request, proceed, abandoned))));
            loop {
                match result.recv_timeout(REPORT_EVERY) {
                    Ok(reply) => {
                        return reply.unwrap_or_else(|error| Reply::Failed(error.to_string()));
                    }
                    Err(RecvTimeoutError::Timeout) => {
                        abandoned.fetch_or(!report(self.activity()), Ordering::SeqCst);
                    }
                    Err(RecvTimeoutError::Disconnected) => {
                        return Reply::Failed("the request was dropped".into());
                    }
                }
            }
        })
    }

    fn activity(&self) -> Option<Activity> {
        if self.stopping.is_raised() {
            return Some(Activity::Closing);
        }
        let health = self.pool.healer.health(None);
        let moving = self.moving.lock().map(Activity::Moving);
        moving
            .or(health.scrub.map(Activity::Scrubbing))
            .or(health.heal.map(Activity::Healing))
    }

    fn carry_out(
        &self,
        request: &Request,
        proceed: &dyn Fn() -> bool,
        abandoned: &AtomicBool,
    ) -> Result<Reply> {
        Ok(match request {
            Request::Status => {
                self.pool.store.look_closely(true);
                Reply::Status(self.status())
            }
            Request::Repairs => Reply::Repairs(self.pool.healer.ledger.repairs()),
            Request::Heal { scheme } => {
                let repairs = self
                    .pool
                    .healer
                    .heal_all(scheme.unwrap_or(self.spec.settings.heal_scheme), proceed);
                Reply::Healed {
                    repairs,
                    status: self.status_if_finished(proceed)?,
                }
            }
            Request::Scrub => {
                let _only_one = self.scrubbing.lock();
                // So that what was written a moment ago is on the drives, and is checked too.
                self.pool
                    .fs
                    .sync()
                    .unwrap_or_else(|error| log::warn!("{error}"));
                let report = self.scrub(
                    self.pool.healer.begin_scrub(false),
                    Some(self.spec.settings.heal_scheme),
                    |_| proceed(),
                )?;
                Reply::Scrubbed {
                    report,
                    status: self.status_if_finished(proceed)?,
                }
            }
            Request::Replace { node, location } => {
                let healer = &self.pool.healer;
                let first_repair = healer.ledger.next_unfinished();
                let moved = self.move_node(*node, location, true, proceed)?;
                healer.heal_all(self.spec.settings.heal_scheme, proceed);
                if !proceed() {
                    fail!("node {node} was moved, but is not whole yet; `mendfs heal` goes on");
                }
                let mut repairs = healer.ledger.repairs();
                repairs.retain(|repair| repair.id >= first_repair);
                Reply::Replaced {
                    report: ReplaceReport { moved, repairs },
                    status: self.status(),
                }
            }
            Request::Sync => self.pool.fs.sync().map(|()| Reply::Done)?,
            Request::AwaitEnd => {
                while !self.closed.wait(REPORT_EVERY) && !abandoned.load(Ordering::SeqCst) {}
                self.outcome
                    .lock()
                    .clone()
                    .and_then(std::result::Result::err)
                    .map_or(Reply::Done, Reply::Failed)
            }
        })
    }

    fn status(&self) -> Status {
        let text = |path: &PathBuf| path.display().to_string();
        let replace = *self.moving.lock();
        Status {
            mount_point: self.mount_point.as_ref().map(text),
            replace,
            spares: self.spares().iter().map(ToString::to_string).collect(),
            ..Status::at_rest(&self.spec, self.pool.healer.health(None))
        }
    }

    fn status_if_finished(&self, proceed: &dyn Fn() -> bool) -> Result<Status> {
        if !proceed() {
            fail!("it was stopped before it had finished; run it again to go on");
        }
        Ok(self.status())
    }

    /// Runs `scrub`, and heals what it finds unless that is left to the background, at its own rate.
    /// `proceed` is told the bytes just read, and may wait.
    pub(super) fn scrub(
        &self,
        mut scrub: Scrub<'_>,
        heal_by: Option<Strategy>,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> Result<ScrubReport> {
        let Pool { store, healer, fs } = &self.pool;
        let (began, first_repair) = (store.clock.uptime(), healer.ledger.next_unfinished());
        let complete = loop {
            match scrub.step() {
                Step::Idle => break true,
                Step::Worked(bytes) if proceed(bytes) => {}
                Step::Waiting if !store.is_settled() && proceed(0) => {
                    store.clock.sleep(REPORT_EVERY);
                    store.look();
                }
                _ => break false,
            }
        };
        let findings = scrub.finish();
        if !complete {
            let failed = healer.health(None).state == PoolState::Failed;
            fail!(
                "the scrub could not finish{}",
                if failed {
                    ", because too many nodes are gone; see `mendfs status`"
                } else {
                    ""
                }
            );
        }
        if let Some(scheme) = heal_by {
            healer.heal_all(scheme, || proceed(0));
        }
        let damaged = fs.files_in(&findings.wounds)?;
        let mut repairs = healer.ledger.repairs();
        repairs.retain(|repair| repair.id >= first_repair);
        let report = ScrubReport {
            checked_bytes: findings.checked_bytes,
            bad_chunks: findings.bad_chunks.iter().sum(),
            bad_chunks_by_node: findings.bad_chunks,
            lost_stripes: findings.wounds.values().map(Vec::len).sum(),
            damaged_files: damaged
                .iter()
                .map(|path| path.display().to_string())
                .collect(),
            repairs,
            seconds: (store.clock.uptime() - began).as_secs_f64(),
        };
        if report.bad_chunks > 0 || report.lost_stripes > 0 {
            self.announce(Event::Scrub(&report));
        }
        Ok(report)
    }
}

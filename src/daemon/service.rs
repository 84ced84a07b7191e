//! Carries out a request on an open pool, whether a mount has it open or the command itself.

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::events;
use super::protocol::{Activity, ReplaceReport, Reply, Request, Status};
use super::throttle::Throttle;
use crate::error::{Result, fail};
use crate::fuse::Mount;
use crate::heal::Speed;
use crate::membership::{Depth, IfMissing};
use crate::pool::{Pool, PoolSpec};
use crate::signal::Signal;
use crate::task::{Step, Task, TaskKind};

const REPORT_EVERY: Duration = Duration::from_millis(200);

pub(crate) struct Service {
    pub pool: Pool,
    pub(super) spec: PoolSpec,
    /// `None` if a command has the pool open.
    pub(super) mount_point: Option<PathBuf>,
    /// Empty until the pool has been mounted there.
    pub(super) mount: OnceLock<Mount>,
    /// The address of its status page, if it has one.
    pub(super) page: OnceLock<String>,
    /// The user who owns the pool's directory or file.
    pub(super) owner: u32,
    /// Raised when the pool is about to be closed.
    pub(super) stopping: Signal,
    /// How closing went, once it is over.
    pub(super) outcome: Mutex<Option<std::result::Result<(), String>>>,
    pub(super) closed: Signal,
    /// Held while a node is moved, and while the pool's nodes or code change.
    pub(super) replacing: Mutex<()>,
    /// Held while a snapshot is taken, deleted or restored.
    pub(super) snapshotting: Mutex<()>,
    /// Each keeps to `heal_rate`. They are two, so that a repair never waits for what was moved.
    pub(super) healing: Throttle,
    pub(super) moving: Throttle,
    pub(super) events: events::Queue,
}

impl Service {
    pub fn new(pool: Pool, spec: &PoolSpec, mount_point: Option<&Path>) -> Self {
        let owner = std::fs::metadata(&spec.path).map_or(0, |metadata| metadata.uid());
        Self {
            pool,
            spec: spec.clone(),
            mount_point: mount_point.map(Path::to_owned),
            mount: OnceLock::new(),
            page: OnceLock::new(),
            owner,
            stopping: Signal::default(),
            outcome: Mutex::new(None),
            closed: Signal::default(),
            replacing: Mutex::new(()),
            snapshotting: Mutex::new(()),
            healing: Throttle::new(),
            moving: Throttle::new(),
            events: events::Queue::new(),
        }
    }

    /// Healing, as the settings have it.
    pub(super) fn healing_task(&self) -> impl Task<Error = Infallible> {
        let settings = &self.spec.settings;
        let speed = settings.heal_rate.map_or(Speed::Full, |_| Speed::Paced);
        self.pool.healer.task(settings.heal_scheme, speed)
    }

    /// Rests for as long as `heal_rate` asks after a step.
    pub(super) fn keep_to_rate(&self, throttle: &Throttle, step: Step) {
        if let Step::Worked(bytes) = step {
            (self.stopping).wait(throttle.rest_after(bytes, self.spec.settings.heal_rate));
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
            let abandoned = &abandoned;
            let proceed = &proceed;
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
        let progress = |kind| self.pool.tasks.progress(kind);
        (progress(TaskKind::Replace).map(Activity::Moving))
            .or(progress(TaskKind::Scrub).map(Activity::Scrubbing))
            .or(progress(TaskKind::Heal).map(Activity::Healing))
            .or(progress(TaskKind::Reshape).map(Activity::Reshaping))
            .or(progress(TaskKind::Move).map(Activity::Moving))
    }

    fn carry_out(
        &self,
        request: &Request,
        proceed: &dyn Fn() -> bool,
        abandoned: &AtomicBool,
    ) -> Result<Reply> {
        let pool = &self.pool;
        let ledger = &pool.healer.ledger;
        let first_repair = ledger.next_unfinished();
        let usual_scheme = self.spec.settings.heal_scheme;
        Ok(match request {
            Request::Status => {
                pool.log.poll_nodes(Depth::Quick);
                Reply::Status(self.status())
            }
            Request::Repairs => Reply::Repairs(ledger.repairs()?),
            Request::Heal { scheme } => {
                pool.heal_all(scheme.unwrap_or(usual_scheme), proceed);
                Reply::Healed {
                    repairs: ledger.repairs_from(first_repair),
                    status: self.status_if_finished(proceed)?,
                }
            }
            Request::Scrub => Reply::Scrubbed {
                report: self.scrub(proceed)?,
                status: self.status_if_finished(proceed)?,
            },
            Request::Replace { node, location } => {
                let moved = self.move_node(*node, location, IfMissing::Create, proceed)?;
                pool.heal_all(usual_scheme, proceed);
                if !proceed() {
                    fail!("node {node} was moved, but is not whole yet; `mendfs heal` goes on");
                }
                let repairs = ledger.repairs_from(first_repair);
                Reply::Replaced {
                    report: ReplaceReport { moved, repairs },
                    status: self.status(),
                }
            }
            Request::Add(locations) => self.resize(|| self.add(locations))?,
            Request::Remove(nodes) => self.resize(|| self.remove(nodes, proceed))?,
            Request::Reshape { data, parity } => {
                self.resize(|| self.reshape(*data, *parity, proceed).map(|()| Vec::new()))?
            }
            Request::Snapshot(request) => Reply::Snapshots(self.snapshot(request)?),
            Request::AddKey(key) => pool.log.add_key(key).map(|()| Reply::Done)?,
            Request::RemoveKey(key) => pool.log.remove_key(key).map(|()| Reply::Done)?,
            Request::Sync => self.sync().map(|()| Reply::Done)?,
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

    pub(super) fn status(&self) -> Status {
        let text = |path: &PathBuf| path.display().to_string();
        let frames = self.pool.fs().ok().map(|fs| fs.content.frame_totals());
        Status {
            mount_point: self.mount_point.as_ref().map(text),
            page: self.page.get().cloned(),
            replace: self.pool.tasks.progress(TaskKind::Replace),
            spares: self.spares().iter().map(ToString::to_string).collect(),
            ..Status::at_rest(&self.spec, self.pool.health(), frames)
        }
    }

    fn status_if_finished(&self, proceed: &dyn Fn() -> bool) -> Result<Status> {
        if !proceed() {
            fail!("it was stopped before it had finished; run it again to go on");
        }
        Ok(self.status())
    }
}

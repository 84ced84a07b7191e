//! The threads that look after an open pool.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::scrub::ScheduledScrub;
use super::snapshots::Scheduler;
use super::throttle::Throttle;
use super::{Service, events, spares};
use crate::error::Result;
use crate::fs::{Checkpoint, Reclaim};
use crate::log::Audit;
use crate::membership::Depth;
use crate::node::GRACE;
use crate::signal::Signal;
use crate::task::{Step, Task};

const POLL_EVERY: Duration = Duration::from_millis(250);
/// Well within the five seconds that are promised.
const COMMIT_EVERY: Duration = Duration::from_secs(1);
/// While this much is written between two of those, a commit would have each drive seek away from
/// the stream, so only every so many are made.
const STREAM_BYTES: u64 = 16 << 20;
const TICKS_PER_COMMIT_IN_A_STREAM: u32 = 3;
/// Some 250 shards of each node.
const AUDIT_BYTES_PER_SECOND: u64 = 1 << 20;
const UPKEEP_EVERY: Duration = Duration::from_millis(500);
const SCRUB_CHECK_EVERY: Duration = Duration::from_secs(1);
const REST_AFTER_ERROR: Duration = Duration::from_secs(5);
const CHECK_FOR_EXIT_EVERY: Duration = Duration::from_millis(2);
const HEAL_EVERY: Duration = Duration::from_millis(100);

type Work = fn(&Service);

pub(crate) struct Workers {
    service: Arc<Service>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// What a command needs while it works on a pool: that nodes are polled, and can join.
    pub fn for_command(service: &Arc<Service>) -> io::Result<Self> {
        Self::start(service, &[("poll", poll), ("flush", flush)])
    }

    pub fn for_mount(service: &Arc<Service>) -> io::Result<Self> {
        Self::start(
            service,
            &[
                ("poll", poll),
                ("flush", flush),
                ("checkpoint", checkpoint),
                ("reclaim", reclaim),
                ("audit", audit),
                ("heal", heal),
                ("scrub", scrub),
                ("move", move_shards),
                ("reshape", reshape),
                ("removals", finish_removals),
                ("snapshots", keep_to_schedule),
                ("spares", spares::make_up_for_absent_nodes),
                ("events", events::notice_changes),
                ("on-event", events::run_commands),
            ],
        )
    }

    fn start(service: &Arc<Service>, jobs: &[(&str, Work)]) -> io::Result<Self> {
        let spawn = |&(name, work): &(&str, Work)| {
            let service = service.clone();
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || work(&service))
        };
        Ok(Self {
            service: service.clone(),
            threads: jobs.iter().map(spawn).collect::<io::Result<_>>()?,
        })
    }

    /// Stops the threads and closes the pool. `saved` is called before any waiting command hears of it.
    pub fn stop(self, saved: impl FnOnce()) -> Result<()> {
        let service = &self.service;
        service.stopping.raise();
        service.pool.log.flush_wanted().raise();
        if let Ok(fs) = service.pool.fs() {
            fs.meta.checkpoint_wanted.raise();
        }
        // One that waits on a hung drive is left behind. Whatever it does later is safe to cut off.
        let deadline = Instant::now() + GRACE;
        while self.threads.iter().any(|thread| !thread.is_finished()) && Instant::now() < deadline {
            std::thread::sleep(CHECK_FOR_EXIT_EVERY);
        }
        let closed = service.pool.close().inspect(|()| saved());
        service.pool.log.pause().release_nodes();
        *service.outcome.lock() = Some(closed.as_ref().copied().map_err(|error| error.to_string()));
        service.closed.raise();
        closed
    }
}

/// Logs an error when it is not the one logged last.
#[derive(Default)]
struct Complaints(Option<String>);

impl Complaints {
    fn note<T, E: ToString>(
        &mut self,
        doing: &str,
        result: std::result::Result<T, E>,
    ) -> Option<T> {
        let problem = result.as_ref().err().map(E::to_string);
        if let Some(problem) = problem.as_ref().filter(|_| problem != self.0) {
            log::warn!("cannot {doing}: {problem}");
        }
        self.0 = problem;
        result.ok()
    }
}

fn poll(service: &Service) {
    while !service.stopping.wait(POLL_EVERY) {
        service.pool.log.poll_nodes(Depth::Quick);
    }
}

fn flush(service: &Service) {
    let log = &service.pool.log;
    let mut complaints = Complaints::default();
    let mut commit_at = Instant::now() + COMMIT_EVERY;
    let mut ticks = 0;
    let mut appended = 0;
    loop {
        let wanted = log.flush_wanted();
        wanted.wait(commit_at.saturating_duration_since(Instant::now()));
        wanted.lower();
        if service.stopping.is_raised() {
            return;
        }
        let mut committed = Ok(());
        if Instant::now() >= commit_at {
            commit_at = Instant::now() + COMMIT_EVERY;
            let before = std::mem::replace(&mut appended, log.appended_bytes());
            ticks += 1;
            if appended - before >= STREAM_BYTES && ticks < TICKS_PER_COMMIT_IN_A_STREAM {
                continue;
            }
            ticks = 0;
            committed = service.pool.commit();
        }
        let flushed = log.flush_if_due().map_err(Into::into);
        complaints.note("commit", committed.and(flushed));
    }
}

/// How a task is run in the background.
struct Pace<'a> {
    /// Completes "cannot …", for the log.
    doing: &'static str,
    bytes_per_second: &'a dyn Fn() -> Option<u64>,
    /// Set if other work counts against the same rate.
    shared: Option<&'a Throttle>,
    /// How long to rest when there is nothing to do, and what cuts that short.
    rest: Duration,
    wake: Option<&'a Signal>,
}

impl Pace<'_> {
    fn unlimited(doing: &'static str, rest: Duration) -> Self {
        Self {
            doing,
            bytes_per_second: &|| None,
            shared: None,
            rest,
            wake: None,
        }
    }

    /// Rests for as long as the rate asks, unless the rate is lifted meanwhile. True if the mount is stopping.
    fn rest_after(&self, throttle: &Throttle, bytes: u64, stopping: &Signal) -> bool {
        let mut left = throttle.rest_after(bytes, (self.bytes_per_second)());
        while !left.is_zero() && (self.bytes_per_second)().is_some() {
            if stopping.wait(left.min(self.rest)) {
                return true;
            }
            left = left.saturating_sub(self.rest);
        }
        false
    }
}

/// Keeps a task going for as long as the mount runs.
fn drive(service: &Service, mut task: impl Task, pace: Pace<'_>) {
    let own = Throttle::new();
    let throttle = pace.shared.unwrap_or(&own);
    let mut complaints = Complaints::default();
    let stopping = &service.stopping;
    while !stopping.is_raised() {
        match complaints.note(pace.doing, service.pool.tasks.step(&mut task)) {
            Some(Step::Worked(bytes)) => pace.rest_after(throttle, bytes, stopping),
            Some(Step::Waiting | Step::Idle) => pace.wake.unwrap_or(stopping).wait(pace.rest),
            None => stopping.wait(REST_AFTER_ERROR),
        };
        pace.wake.inspect(|wake| wake.lower());
    }
}

fn checkpoint(service: &Service) {
    let Ok(fs) = service.pool.fs() else { return };
    let pace = Pace {
        wake: Some(&fs.meta.checkpoint_wanted),
        ..Pace::unlimited("make a checkpoint", UPKEEP_EVERY)
    };
    drive(service, Checkpoint(fs), pace);
}

fn reclaim(service: &Service) {
    let pool = &service.pool;
    let Ok(fs) = pool.fs() else { return };
    let damaged = || pool.healer.lost_stripes().0.into_keys().collect();
    let pace = Pace::unlimited("reclaim space", UPKEEP_EVERY);
    drive(service, Reclaim::new(fs, damaged), pace);
}

fn audit(service: &Service) {
    let pace = Pace {
        bytes_per_second: &|| Some(AUDIT_BYTES_PER_SECOND),
        ..Pace::unlimited("audit", UPKEEP_EVERY)
    };
    drive(service, Audit(&service.pool.log), pace);
}

fn heal(service: &Service) {
    let settings = &service.spec.settings;
    let log = &service.pool.log;
    let pace = Pace {
        // The rate is there to spare the pool's users, and they are waiting for a commit's parity.
        bytes_per_second: &|| settings.heal_rate.filter(|_| !log.lacks_write_quorum()),
        shared: Some(&service.healing),
        ..Pace::unlimited("heal", HEAL_EVERY)
    };
    drive(service, service.healing_task(), pace);
}

fn drive_moves(service: &Service, task: impl Task, doing: &'static str) {
    let pace = Pace {
        bytes_per_second: &|| service.spec.settings.heal_rate,
        shared: Some(&service.moving),
        ..Pace::unlimited(doing, UPKEEP_EVERY)
    };
    drive(service, task, pace);
}

fn move_shards(service: &Service) {
    drive_moves(service, service.pool.healer.mover(), "move shards");
}

fn reshape(service: &Service) {
    let Ok(fs) = service.pool.fs() else { return };
    drive_moves(service, service.reshaping(fs), "reshape");
}

fn finish_removals(service: &Service) {
    let mut complaints = Complaints::default();
    while !service.stopping.wait(UPKEEP_EVERY) {
        complaints.note("finish removing a node", service.finish_removing());
    }
}

fn keep_to_schedule(service: &Service) {
    let mut scheduler = Scheduler::default();
    let mut complaints = Complaints::default();
    let mut rest = UPKEEP_EVERY;
    while !service.spec.settings.snapshots.is_off() && !service.stopping.wait(rest) {
        let kept = complaints.note("take a snapshot", scheduler.take_and_prune(service));
        rest = kept.map_or(REST_AFTER_ERROR, |()| UPKEEP_EVERY);
    }
}

fn scrub(service: &Service) {
    let settings = &service.spec.settings;
    let log = &service.pool.log;
    let pool_bytes = || log.catalog.bytes_on(log.membership.all());
    let pace = Pace {
        bytes_per_second: &|| settings.scrub_rate_for(pool_bytes()),
        ..Pace::unlimited("scrub", SCRUB_CHECK_EVERY)
    };
    if let Some(interval) = settings.scrub_interval {
        drive(service, ScheduledScrub::new(service, interval), pace);
    }
}

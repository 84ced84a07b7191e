//! The threads that look after an open pool.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Service, events, replace};
use crate::error::Result;
use crate::heal::Step;
use crate::node::GRACE;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Well within the five seconds that are promised.
const COMMIT_EVERY: Duration = Duration::from_secs(1);
const TIDY_EVERY: Duration = Duration::from_millis(500);
const HEAL_EVERY: Duration = Duration::from_millis(100);

type Work = fn(&Service);

pub(crate) struct Workers {
    service: Arc<Service>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// What a command needs while it works on a pool: that nodes are watched, and can join.
    pub fn for_command(service: &Arc<Service>) -> io::Result<Self> {
        Self::start(service, &[("watch", watch), ("flush", flush)])
    }

    pub fn for_mount(service: &Arc<Service>) -> io::Result<Self> {
        Self::start(
            service,
            &[
                ("watch", watch),
                ("flush", flush),
                ("tidy", tidy),
                ("heal", heal),
                ("scrub", scrub),
                ("spares", replace::take_spares_into_use),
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
        service.pool.store.flush_wanted.raise();
        service.pool.fs.meta.checkpoint_wanted.raise();
        // One that waits on a hung drive is left behind. Whatever it does later is safe to cut off.
        let deadline = Instant::now() + GRACE;
        while self.threads.iter().any(|thread| !thread.is_finished()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        let closed = service.pool.close().inspect(|()| saved());
        service.pool.store.release();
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

/// Keeps work to a number of bytes per second.
struct Throttle {
    rate: Option<u64>,
    free_at: Instant,
}

impl Throttle {
    fn new(rate: Option<u64>) -> Self {
        Self {
            rate,
            free_at: Instant::now(),
        }
    }

    /// How long to rest after `bytes` more. Time spent idle earns at most a second of credit.
    fn rest_after(&mut self, bytes: u64) -> Duration {
        let (Some(rate), now) = (self.rate, Instant::now()) else {
            return Duration::ZERO;
        };
        let earliest = now.checked_sub(Duration::from_secs(1)).unwrap_or(now);
        self.free_at =
            self.free_at.max(earliest) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        self.free_at.saturating_duration_since(now)
    }
}

fn watch(service: &Service) {
    while !service.stopping.wait(LOOK_EVERY) {
        service.pool.store.look();
    }
}

fn flush(service: &Service) {
    let (store, mut complaints) = (&service.pool.store, Complaints::default());
    let mut commit_at = Instant::now() + COMMIT_EVERY;
    loop {
        store
            .flush_wanted
            .wait(commit_at.saturating_duration_since(Instant::now()));
        store.flush_wanted.lower();
        if service.stopping.is_raised() {
            return;
        }
        let mut committed = Ok(());
        if Instant::now() >= commit_at {
            commit_at = Instant::now() + COMMIT_EVERY;
            committed = service.pool.fs.sync();
        }
        complaints.note("commit", committed.and(store.tend().map_err(Into::into)));
    }
}

fn tidy(service: &Service) {
    let (fs, mut complaints) = (&service.pool.fs, Complaints::default());
    while !service.stopping.is_raised() {
        fs.meta.checkpoint_wanted.lower();
        let damaged = service.pool.healer.wounds().into_keys().collect();
        match complaints.note("reclaim space", fs.tidy(&damaged)) {
            Some(true) => {}
            Some(false) => drop(fs.meta.checkpoint_wanted.wait(TIDY_EVERY)),
            None => drop(service.stopping.wait(TIDY_EVERY * 10)),
        }
    }
}

fn heal(service: &Service) {
    let mut throttle = Throttle::new(service.spec.settings.heal_rate);
    loop {
        let rest = match service.pool.healer.step(service.spec.settings.heal_scheme) {
            Step::Worked(bytes) => throttle.rest_after(bytes),
            Step::Waiting | Step::Idle => HEAL_EVERY,
        };
        if service.stopping.wait(rest) {
            return;
        }
    }
}

fn scrub(service: &Service) {
    let Some(interval) = service.spec.settings.scrub_interval else {
        return;
    };
    let (healer, mut throttle) = (
        &service.pool.healer,
        Throttle::new(service.spec.settings.scrub_rate),
    );
    while !service.stopping.wait(Duration::from_secs(1)) {
        let can_run = !service.scrubbing.is_locked() && service.pool.store.is_writable();
        if !can_run || !healer.scrub_is_due(interval) {
            continue;
        }
        log::info!("scrub started");
        let proceed = |bytes| {
            !service.stopping.wait(throttle.rest_after(bytes)) && !service.scrubbing.is_locked()
        };
        match service.scrub(healer.begin_scrub(true), None, proceed) {
            Ok(report) => {
                log::info!(
                    "scrub finished: {} checked, {} bad chunks",
                    bytesize::ByteSize(report.checked_bytes),
                    report.bad_chunks
                );
                report
                    .damaged_files
                    .iter()
                    .for_each(|path| log::error!("part of {path} is beyond repair"));
            }
            Err(error) => log::info!("{error}; it will go on later"),
        }
    }
}

//! Runs calls to a node on that node's own threads, so that callers can stop waiting for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// No setting makes anyone wait longer than this for a node.
pub(crate) const MAX_DRIVE_TIMEOUT: Duration = Duration::from_secs(600);
const REPAIR_NICENESS: i32 = 10;
const MAX_QUEUED: usize = 4096;

/// Kinds of work that must not wait for each other.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Lane {
    Read,
    /// A call here may take long on a healthy drive, whose queue it fills.
    Prefetch,
    /// One thread, so that calls run in the order they were made.
    Write,
    Repair,
    Probe,
}

impl Lane {
    const ALL: [Self; 5] = [
        Self::Read,
        Self::Prefetch,
        Self::Write,
        Self::Repair,
        Self::Probe,
    ];

    fn max_threads(self) -> usize {
        match self {
            Self::Read => 4,
            Self::Repair => 2,
            Self::Prefetch | Self::Write | Self::Probe => 1,
        }
    }
}

/// Gives the time that the calls since it was last asked would have taken.
#[cfg(test)]
pub(crate) type Stopwatch = Arc<dyn Fn() -> Duration + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Scheduling {
    /// How long a node that cannot be done without is waited for.
    pub drive_timeout: Duration,
    /// If set, each call runs at once on the caller's thread, which makes a simulation repeatable.
    #[cfg(test)]
    pub simulated: Option<Stopwatch>,
}

impl Scheduling {
    pub fn threads(drive_timeout: Duration) -> Self {
        Self {
            drive_timeout,
            #[cfg(test)]
            simulated: None,
        }
    }

    /// Does two things at once, or in turn if no thread is to be had.
    pub fn both<A, B: Send>(
        &self,
        one: impl FnOnce() -> A,
        other: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        #[cfg(test)]
        if self.simulated.is_some() {
            return (one(), other());
        }
        let other = Mutex::new(Some(other));
        let run_other = || other.lock().take().map(|other| other());
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, run_other);
            let first = one();
            let second = match thread {
                Ok(thread) => (thread.join()).unwrap_or_else(|it| std::panic::resume_unwind(it)),
                Err(_) => run_other(),
            };
            (first, second.expect("it is run once"))
        })
    }

    /// Works on all `items` at once, each on a thread of its own.
    pub fn each<T: Send, R: Send>(
        &self,
        items: &mut [T],
        work: &(impl Fn(&mut T) -> R + Sync),
    ) -> Vec<R> {
        match items {
            [] => Vec::new(),
            [only] => vec![work(only)],
            [first, others @ ..] => {
                let (first, mut results) = self.both(|| work(first), || self.each(others, work));
                results.insert(0, first);
                results
            }
        }
    }
}

type Call = Box<dyn FnOnce() + Send>;

pub(crate) struct Lanes {
    scheduling: Scheduling,
    queues: [Arc<Queue>; Lane::ALL.len()],
}

struct Queue {
    max_threads: usize,
    state: Mutex<QueueState>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct QueueState {
    tasks: VecDeque<Call>,
    /// For each thread, when it began the task that it is running.
    running: Vec<Option<Instant>>,
    /// When each of the calls began that run on their callers' threads.
    in_place: Vec<Instant>,
    closed: bool,
    /// How long the lane would still be busy for, in a simulation.
    #[cfg(test)]
    simulated_delay: Duration,
}

impl Lanes {
    pub fn new(scheduling: &Scheduling) -> Self {
        let queue = |lane: Lane| {
            Arc::new(Queue {
                max_threads: lane.max_threads(),
                state: Mutex::default(),
                work_arrived: Condvar::new(),
            })
        };
        Self {
            scheduling: scheduling.clone(),
            queues: Lane::ALL.map(queue),
        }
    }

    /// Queues `task`. If the lane is backed up, drops it and returns false.
    pub fn submit(&self, lane: Lane, task: impl FnOnce() + Send + 'static) -> bool {
        let queue = &self.queues[lane as usize];
        #[cfg(test)]
        if let Some(stopwatch) = &self.scheduling.simulated {
            task();
            queue.state.lock().simulated_delay += stopwatch();
            return true;
        }
        let mut state = queue.state.lock();
        let idle = state.running.iter().filter(|since| since.is_none()).count();
        if idle <= state.tasks.len() && state.running.len() < queue.max_threads {
            let queue = queue.clone();
            let slot = state.running.len();
            let thread = std::thread::Builder::new().name(format!("node-{lane:?}").to_lowercase());
            if thread.spawn(move || queue.serve(lane, slot)).is_ok() {
                state.running.push(None);
            }
        }
        let accepted = state.tasks.len() < MAX_QUEUED && !state.running.is_empty();
        if accepted {
            state.tasks.push_back(Box::new(task));
        }
        drop(state);
        queue.work_arrived.notify_one();
        accepted
    }

    /// Makes a call on this thread, which may never get it back. It counts towards the lane's stall.
    pub fn run_in_place<T>(&self, lane: Lane, call: impl FnOnce() -> T) -> T {
        let state = &self.queues[lane as usize].state;
        let began = Instant::now();
        state.lock().in_place.push(began);
        let result = call();
        let in_place = &mut state.lock().in_place;
        let at = in_place.iter().position(|it| *it == began);
        in_place.swap_remove(at.expect("only this call removes it"));
        result
    }

    #[cfg(test)]
    pub(super) fn take_simulated_delay(&self, lane: Lane) -> Option<Duration> {
        let mut state = self.queues[lane as usize].state.lock();
        let delay = std::mem::take(&mut state.simulated_delay);
        self.scheduling.simulated.is_some().then_some(delay)
    }

    pub fn drive_timeout(&self) -> Duration {
        self.scheduling.drive_timeout
    }

    /// How long the oldest unfinished call of any lane has been running.
    pub fn longest_stall(&self) -> Duration {
        let stalls = Lane::ALL.map(|lane| self.stalled_for(lane));
        stalls.into_iter().max().unwrap_or_default()
    }

    /// How long the lane's oldest unfinished call has been running.
    pub fn stalled_for(&self, lane: Lane) -> Duration {
        let state = self.queues[lane as usize].state.lock();
        let began = state.running.iter().flatten().chain(&state.in_place);
        began.min().map_or(Duration::ZERO, Instant::elapsed)
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        for queue in &self.queues {
            queue.state.lock().closed = true;
            queue.work_arrived.notify_all();
        }
    }
}

impl Queue {
    fn serve(&self, lane: Lane, slot: usize) {
        if matches!(lane, Lane::Repair) {
            // On Linux this lowers the priority of this thread alone. Files come before healing.
            let _ = rustix::process::nice(REPAIR_NICENESS);
        }
        let mut state = self.state.lock();
        loop {
            if let Some(task) = state.tasks.pop_front() {
                state.running[slot] = Some(Instant::now());
                MutexGuard::unlocked(&mut state, task);
                state.running[slot] = None;
            } else if state.closed {
                return;
            } else {
                self.work_arrived.wait(&mut state);
            }
        }
    }
}

//! One interface for all background work, and the board on which its progress is shown.
//!
//! A task does a little at a time and starts no thread. So a mount's thread, a command and the
//! simulation can all drive the same task, and any of them can stop between two steps.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock::Clock;

/// A rate is never worked out over less time than this.
const MIN_ELAPSED: Duration = Duration::from_millis(1);

pub(crate) trait Task {
    const KIND: TaskKind;
    type Error: std::fmt::Display;

    fn step(&mut self) -> Result<Step, Self::Error>;

    /// `None` while it has nothing to do.
    fn amount(&self) -> Option<Amount>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TaskKind {
    Heal,
    Scrub,
    Audit,
    Move,
    Replace,
    Reshape,
    Reclaim,
    Checkpoint,
}

impl TaskKind {
    const COUNT: usize = Self::Checkpoint as usize + 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// It read this many bytes from the nodes, and there may be more to do.
    Worked(u64),
    /// There is work, but it cannot be done just now.
    Waiting,
    /// There is nothing that can be done.
    Idle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Finished,
    Stopped,
}

/// How much of its work a task has behind it, and ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amount {
    pub done_bytes: u64,
    pub left_bytes: u64,
}

impl Amount {
    pub fn left(left_bytes: u64) -> Self {
        Self {
            done_bytes: 0,
            left_bytes,
        }
    }

    pub fn advance(&mut self, bytes: u64) {
        self.done_bytes += bytes;
        self.left_bytes = self.left_bytes.saturating_sub(bytes);
    }
}

/// As `status` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_per_second: u64,
    /// Unknown until something has been done.
    pub seconds_left: Option<u64>,
}

impl Progress {
    pub fn after(elapsed: Duration, done_bytes: u64, left_bytes: u64) -> Self {
        let bytes_per_second = (done_bytes as f64 / elapsed.max(MIN_ELAPSED).as_secs_f64()) as u64;
        Self {
            done_bytes,
            total_bytes: done_bytes.saturating_add(left_bytes),
            bytes_per_second,
            seconds_left: left_bytes.checked_div(bytes_per_second),
        }
    }
}

/// Drives a pool's tasks, one of each kind at a time, and knows how far each has got.
pub(crate) struct Tasks {
    clock: Arc<dyn Clock>,
    slots: [Slot; TaskKind::COUNT],
}

#[derive(Default)]
struct Slot {
    /// Held for a step, or for the whole of a run. Its purpose is one task of the kind at a time.
    turn: Mutex<()>,
    shown: Mutex<Option<Shown>>,
}

#[derive(Clone, Copy)]
struct Shown {
    /// When the task was first seen at work, and what it had done by then.
    since: (Duration, u64),
    amount: Amount,
}

impl Tasks {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self {
            clock,
            slots: Default::default(),
        }
    }

    /// Takes one step in the background, which gives way to a run of the same kind.
    pub fn step<T: Task>(&self, task: &mut T) -> Result<Step, T::Error> {
        match self.slot(T::KIND).turn.try_lock() {
            Some(_turn) => self.step_and_show(task),
            None => Ok(Step::Waiting),
        }
    }

    /// Takes steps until the task is idle, or `proceed` says to stop. It is told each step, and
    /// should let some time pass after one that is [`Step::Waiting`].
    pub fn run<T: Task>(
        &self,
        task: &mut T,
        mut proceed: impl FnMut(Step) -> bool,
    ) -> Result<Ending, T::Error> {
        let slot = self.slot(T::KIND);
        let _turn = slot.turn.lock();
        *slot.shown.lock() = None;
        let ending = loop {
            match self.step_and_show(task) {
                Ok(Step::Idle) => break Ok(Ending::Finished),
                Ok(step) if proceed(step) => {}
                Ok(_) => break Ok(Ending::Stopped),
                Err(error) => break Err(error),
            }
        };
        *slot.shown.lock() = None;
        ending
    }

    /// Does not wait for the step that is under way.
    pub fn progress(&self, kind: TaskKind) -> Option<Progress> {
        let Shown { since, amount } = (*self.slot(kind).shown.lock())?;
        let (began, done_before) = since;
        let elapsed = self.clock.uptime().saturating_sub(began);
        let lately = Progress::after(elapsed, amount.done_bytes - done_before, amount.left_bytes);
        Some(Progress {
            done_bytes: amount.done_bytes,
            total_bytes: lately.total_bytes.saturating_add(done_before),
            ..lately
        })
    }

    fn slot(&self, kind: TaskKind) -> &Slot {
        &self.slots[kind as usize]
    }

    fn step_and_show<T: Task>(&self, task: &mut T) -> Result<Step, T::Error> {
        let now = self.clock.uptime();
        let show = |amount: Option<Amount>| {
            let mut shown = self.slot(T::KIND).shown.lock();
            *shown = amount.map(|amount| {
                let same_work = shown.filter(|shown| shown.amount.done_bytes <= amount.done_bytes);
                Shown {
                    since: same_work.map_or((now, amount.done_bytes), |shown| shown.since),
                    amount,
                }
            });
        };
        show(task.amount());
        let step = task.step();
        show(task.amount().filter(|_| step.is_ok()));
        step
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;
    use crate::clock::SystemClock;

    struct Count(Amount);

    impl Task for Count {
        const KIND: TaskKind = TaskKind::Scrub;
        type Error = Infallible;

        fn step(&mut self) -> Result<Step, Infallible> {
            if self.0.left_bytes == 0 {
                return Ok(Step::Idle);
            }
            self.0.advance(1);
            Ok(Step::Worked(1))
        }

        fn amount(&self) -> Option<Amount> {
            Some(self.0).filter(|amount| amount.left_bytes > 0)
        }
    }

    #[test]
    fn a_run_shows_its_progress_and_the_background_gives_way_to_it() {
        let tasks = Tasks::new(Arc::new(SystemClock::new()));
        let mut background = Count(Amount::left(5));
        let mut seen = Vec::new();
        let ending = tasks.run(&mut Count(Amount::left(3)), |_| {
            assert_eq!(tasks.step(&mut background), Ok(Step::Waiting));
            let progress = tasks.progress(TaskKind::Scrub);
            seen.extend(progress.map(|progress| (progress.done_bytes, progress.total_bytes)));
            true
        });
        assert_eq!(ending, Ok(Ending::Finished));
        assert_eq!(seen, [(1, 3), (2, 3)]);

        assert_eq!(tasks.run(&mut background, |_| false), Ok(Ending::Stopped));
        assert_eq!(tasks.progress(TaskKind::Scrub), None);
        assert_eq!(tasks.step(&mut background), Ok(Step::Worked(1)));
    }
}

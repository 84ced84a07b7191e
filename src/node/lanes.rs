//! Runs calls to a node on that node's own threads, so that callers can stop waiting for them.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::layout::{NodeIndex, NodeSet};

/// How long a node may lag behind the others before it counts as hung.
pub(crate) const GRACE: Duration = Duration::from_secs(3);
/// How long to wait when too few nodes have answered to go on without the rest.
const PATIENCE: Duration = Duration::from_secs(20);
/// No setting makes anyone wait longer than this for a node.
pub(crate) const MAX_DRIVE_TIMEOUT: Duration = Duration::from_secs(600);
const REPAIR_NICENESS: i32 = 10;
const MAX_QUEUED: usize = 4096;
/// Enough for a flash drive to answer a small read.
const POLL_FOR: Duration = Duration::from_micros(250);

/// Kinds of work that must not wait for each other.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Lane {
    Read,
    /// One thread, so that calls run in the order they were made.
    Write,
    Repair,
    Probe,
}

impl Lane {
    const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Repair, Self::Probe];

    fn max_threads(self) -> usize {
        match self {
            Self::Read => 4,
            Self::Repair => 2,
            Self::Write | Self::Probe => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheduling {
    Threads,
    /// Each call runs at once on the caller's thread, which makes a simulation repeatable.
    #[cfg(test)]
    Inline,
}

type Task = Box<dyn FnOnce() + Send>;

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
    tasks: VecDeque<Task>,
    /// For each thread, when it began the task that it is running.
    running: Vec<Option<Instant>>,
    closed: bool,
}

impl Lanes {
    pub fn new(scheduling: Scheduling) -> Self {
        let queue = |lane: Lane| {
            Arc::new(Queue {
                max_threads: lane.max_threads(),
                state: Mutex::default(),
                work_arrived: Condvar::new(),
            })
        };
        Self {
            scheduling,
            queues: Lane::ALL.map(queue),
        }
    }

    /// Queues `task`. If the lane is backed up, drops it and returns false.
    pub fn submit(&self, lane: Lane, task: impl FnOnce() + Send + 'static) -> bool {
        if self.scheduling != Scheduling::Threads {
            task();
            return true;
        }
        let queue = &self.queues[lane as usize];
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

    /// How long the lane's oldest unfinished call has been running.
    pub fn stalled_for(&self, lane: Lane) -> Duration {
        let state = self.queues[lane as usize].state.lock();
        state
            .running
            .iter()
            .flatten()
            .min()
            .map_or(Duration::ZERO, Instant::elapsed)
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

/// Calls made to several nodes at once, at most one to each.
pub(crate) struct Calls<T> {
    sender: mpsc::Sender<(NodeIndex, io::Result<T>)>,
    answers: mpsc::Receiver<(NodeIndex, io::Result<T>)>,
    waiting: NodeSet,
    poll_until: Option<Instant>,
}

impl<T: Send + 'static> Calls<T> {
    pub fn new() -> Self {
        let (sender, answers) = mpsc::channel();
        Self {
            sender,
            answers,
            waiting: NodeSet::EMPTY,
            poll_until: None,
        }
    }

    pub fn start(
        &mut self,
        node: NodeIndex,
        lanes: &Lanes,
        lane: Lane,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        self.waiting.insert(node);
        let sender = self.sender.clone();
        // The caller may have stopped listening by then.
        if !lanes.submit(lane, move || drop(sender.send((node, call())))) {
            drop(self.sender.send((node, Err(hung()))));
        }
    }

    pub fn waiting(&self) -> NodeSet {
        self.waiting
    }

    /// Stays awake for a moment, since waking a thread takes about as long as a small read does.
    pub fn expect_soon(&mut self) {
        self.poll_until = Some(Instant::now() + POLL_FOR);
    }

    fn poll(&mut self) -> Option<(NodeIndex, io::Result<T>)> {
        let until = self.poll_until.take()?;
        while Instant::now() < until {
            match self.answers.try_recv() {
                Ok(answer) => return Some(answer),
                Err(_) => std::thread::yield_now(),
            }
        }
        None
    }

    /// The next answer, unless none is due or none comes within `timeout`.
    pub fn next(&mut self, timeout: Duration) -> Option<(NodeIndex, io::Result<T>)> {
        if self.waiting.is_empty() {
            return None;
        }
        let (node, answer) = self
            .poll()
            .or_else(|| self.answers.recv_timeout(timeout).ok())?;
        self.waiting.remove(node);
        Some((node, answer))
    }

    /// Every node's answer, in node order. Once `enough` have answered, the rest get only a short
    /// grace, and then `TimedOut`: one slow node is hung, while all being slow is just load.
    pub fn finish(mut self, enough: usize) -> Vec<(NodeIndex, io::Result<T>)> {
        let mut answers = Vec::new();
        while let Some(answer) = self.next(if answers.len() < enough {
            PATIENCE
        } else {
            GRACE
        }) {
            answers.push(answer);
        }
        answers.extend(self.waiting.iter().map(|node| (node, Err(hung()))));
        answers.sort_by_key(|(node, _)| *node);
        answers
    }

    /// The answer to the only call that was made.
    pub fn finish_one(mut self) -> io::Result<T> {
        let answer = self.next(PATIENCE);
        answer.map_or_else(|| Err(hung()), |(_, answer)| answer)
    }
}

/// How many answers, of `asked`, show that the others are not merely sharing a busy drive.
pub(crate) fn majority(asked: usize) -> usize {
    asked / 2 + 1
}

/// The error of a call that was given up on.
pub(crate) fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_never_returns_times_out_and_the_others_are_heard() {
        let lanes = [
            Lanes::new(Scheduling::Threads),
            Lanes::new(Scheduling::Threads),
        ];
        let (release, held) = mpsc::channel::<()>();
        let mut calls = Calls::new();
        calls.start(NodeIndex::new(0), &lanes[0], Lane::Write, move || {
            Ok(held.recv().is_ok())
        });
        calls.start(NodeIndex::new(1), &lanes[1], Lane::Write, || Ok(true));

        let answers = calls.finish(1);
        assert_eq!(
            answers[0].1.as_ref().unwrap_err().kind(),
            io::ErrorKind::TimedOut
        );
        assert!(answers[1].1.as_ref().unwrap());
        assert!(lanes[0].stalled_for(Lane::Write) > GRACE / 2);
        assert_eq!(lanes[0].stalled_for(Lane::Read), Duration::ZERO);
        drop(release);
    }
}

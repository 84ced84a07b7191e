//! Calls to several nodes at once, and how long each is waited for.
//!
//! Slow is not failed. A node that the caller can do without is given up on after [`GRACE`], as
//! *lagging*, which is no fault. One that is needed gets the whole drive timeout, and is then *hung*.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use super::{Lane, Lanes};
use crate::layout::{NodeIndex, NodeSet};

/// How long a node that can be done without may lag behind the others.
pub(crate) const GRACE: Duration = Duration::from_secs(3);
const SPIN_UP: Duration = Duration::from_secs(30);

type Unheard<T> = Box<dyn FnOnce(io::Result<T>) + Send>;

struct Answer<T> {
    node: NodeIndex,
    /// `None` once the caller has it.
    result: Option<io::Result<T>>,
    unheard: Option<Unheard<T>>,
}

impl<T> Drop for Answer<T> {
    fn drop(&mut self) {
        if let Some((result, unheard)) = self.result.take().zip(self.unheard.take()) {
            unheard(result);
        }
    }
}

/// At most one call to each node.
pub(crate) struct Calls<T> {
    sender: mpsc::Sender<Answer<T>>,
    answers: mpsc::Receiver<Answer<T>>,
    waiting: NodeSet,
    drive_timeout: Duration,
    grace: Duration,
    /// In a simulation every call has been made already. This is how long each would have taken.
    #[cfg(test)]
    simulated: Vec<(Duration, Answer<T>)>,
}

impl<T: Send + 'static> Calls<T> {
    pub fn new() -> Self {
        let (sender, answers) = mpsc::channel();
        Self {
            sender,
            answers,
            waiting: NodeSet::EMPTY,
            drive_timeout: Duration::ZERO,
            grace: GRACE,
            #[cfg(test)]
            simulated: Vec::new(),
        }
    }

    pub fn start(
        &mut self,
        node: NodeIndex,
        lanes: &Lanes,
        lane: Lane,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        self.start_or_report(node, lanes, lane, None, call);
    }

    /// If the call ends after the caller has stopped waiting, `unheard` gets its result.
    pub fn start_or_report(
        &mut self,
        node: NodeIndex,
        lanes: &Lanes,
        lane: Lane,
        unheard: Option<Unheard<T>>,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        self.waiting.insert(node);
        self.drive_timeout = lanes.drive_timeout();
        let answer = move |result, unheard| Answer {
            node,
            result: Some(result),
            unheard,
        };
        let sender = self.sender.clone();
        if !lanes.submit(lane, move || drop(sender.send(answer(call(), unheard)))) {
            drop(self.sender.send(answer(Err(lagging()), None)));
        }
        #[cfg(test)]
        if let Some(delay) = lanes.take_simulated_delay(lane) {
            let answer = self.answers.try_recv().expect("the call was made at once");
            self.simulated.push((delay, answer));
            self.simulated.sort_by_key(|(delay, _)| *delay);
        }
    }

    pub fn waiting(&self) -> NodeSet {
        self.waiting
    }

    /// Gives even the nodes that can be done without the time to wake up.
    pub fn allow_spin_up(&mut self) {
        self.grace = SPIN_UP;
    }

    fn receive(&mut self, timeout: Duration) -> Option<Answer<T>> {
        #[cfg(test)]
        if let Some((delay, _)) = self.simulated.first() {
            return (*delay <= timeout).then(|| self.simulated.remove(0).1);
        }
        self.answers.recv_timeout(timeout).ok()
    }

    /// The next answer, unless none is due or none comes within `timeout`.
    pub fn next(&mut self, timeout: Duration) -> Option<(NodeIndex, io::Result<T>)> {
        if self.waiting.is_empty() {
            return None;
        }
        let mut answer = self.receive(timeout)?;
        self.waiting.remove(answer.node);
        Some((answer.node, answer.result.take()?))
    }

    /// The next answer, waiting as for one that cannot be done without.
    pub fn next_needed(&mut self) -> Option<(NodeIndex, io::Result<T>)> {
        self.next(self.drive_timeout)
    }

    /// Every node's answer, in node order. The caller cannot do without `needed` successes.
    pub fn finish(self, needed: usize) -> Vec<(NodeIndex, io::Result<T>)> {
        self.finish_with(|_| needed)
    }

    /// Likewise, where how many are needed depends on the successes so far.
    pub fn finish_with(
        mut self,
        needed: impl Fn(&[&T]) -> usize,
    ) -> Vec<(NodeIndex, io::Result<T>)> {
        let mut answers: Vec<(NodeIndex, io::Result<T>)> = Vec::new();
        let give_up = loop {
            let successes = answers
                .iter()
                .filter_map(|(_, answer)| answer.as_ref().ok());
            let successes: Vec<_> = successes.collect();
            let (next, give_up): (_, fn() -> io::Error) = if successes.len() < needed(&successes) {
                (self.next_needed(), hung)
            } else {
                (self.next(self.grace.min(self.drive_timeout)), lagging)
            };
            match next {
                Some(answer) => answers.push(answer),
                None => break give_up,
            }
        };
        answers.extend(self.waiting.iter().map(|node| (node, Err(give_up()))));
        answers.sort_by_key(|(node, _)| *node);
        answers
    }

    /// The answer to the only call that was made.
    pub fn finish_one(mut self) -> io::Result<T> {
        let answer = self.next_needed();
        answer.map_or_else(|| Err(hung()), |(_, answer)| answer)
    }
}

/// How many answers, of `asked`, show that the others are not merely sharing a busy drive.
pub(crate) fn majority(asked: usize) -> usize {
    asked / 2 + 1
}

/// The error of a call that was waited for as long as any is.
pub(crate) fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

#[derive(Debug, thiserror::Error)]
#[error("it is slow to answer")]
struct Lagging;

/// The error of a call that was done without. It may yet succeed.
pub(crate) fn lagging() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, Lagging)
}

pub(crate) fn is_lagging(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Lagging>())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Scheduling;

    const TIMEOUT: Duration = Duration::from_millis(200);

    /// The error of a call that fails only once it has been given up on, beside one that succeeds.
    fn error_of_stuck_call(needed: usize) -> io::Error {
        let lanes = [(); 2].map(|()| Lanes::new(&Scheduling::threads(TIMEOUT)));
        let (release, held) = mpsc::channel::<()>();
        let (report, reported) = mpsc::channel();
        let mut calls = Calls::new();
        let unheard: Unheard<()> = Box::new(move |result| report.send(result).unwrap());
        let stuck = move || held.recv().map_err(|_| io::Error::other("bad sector"));
        calls.start_or_report(
            NodeIndex::new(0),
            &lanes[0],
            Lane::Write,
            Some(unheard),
            stuck,
        );
        calls.start(NodeIndex::new(1), &lanes[1], Lane::Write, || Ok(()));

        let mut answers = calls.finish(needed);
        assert!(lanes[0].stalled_for(Lane::Write) > Duration::ZERO);
        assert_eq!(lanes[0].stalled_for(Lane::Read), Duration::ZERO);
        drop(release);
        assert_eq!(
            reported.recv().unwrap().unwrap_err().to_string(),
            "bad sector"
        );
        answers.remove(0).1.unwrap_err()
    }

    #[test]
    fn a_stuck_call_is_hung_only_if_it_was_needed_and_its_late_error_is_heard() {
        assert!(is_lagging(&error_of_stuck_call(0)));
        let hung = error_of_stuck_call(2);
        assert!(hung.kind() == io::ErrorKind::TimedOut && !is_lagging(&hung));
    }
}

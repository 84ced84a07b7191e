//! Lets callers who want a commit at about the same time share one.
//!
//! Left alone, programs that each write and sync fall into two groups that take turns. So whoever leads
//! a round waits a moment for as many as there were last time.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A leader waits no longer than this, nor than the last round took.
const MAX_WAIT: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct CommitGroup {
    rounds: Mutex<Rounds>,
    all_arrived: Condvar,
    round_ended: Condvar,
}

#[derive(Default)]
struct Rounds {
    begun: u64,
    ended: u64,
    /// The latest round that did.
    succeeded: u64,
    has_leader: bool,
    /// The callers who wait for the next round to begin, and how many are likely to.
    waiting: usize,
    expected: usize,
    last_took: Duration,
}

impl CommitGroup {
    /// Returns once a `commit` that began after this call has succeeded, or its own has failed.
    pub fn join<E>(&self, commit: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let mut rounds = self.rounds.lock();
        let round = rounds.begun + 1;
        rounds.waiting += 1;
        if rounds.waiting >= rounds.expected {
            self.all_arrived.notify_one();
        }
        (self.round_ended).wait_while(&mut rounds, |it| it.has_leader && it.ended < round);
        if rounds.succeeded >= round {
            return Ok(());
        }
        if rounds.ended >= round {
            drop(rounds);
            return commit();
        }

        rounds.has_leader = true;
        let patience = rounds.last_took.min(MAX_WAIT);
        (self.all_arrived).wait_while_for(&mut rounds, |it| it.waiting < it.expected, patience);
        rounds.begun = round;
        let served = std::mem::take(&mut rounds.waiting);
        let began = Instant::now();
        let result = MutexGuard::unlocked(&mut rounds, commit);
        rounds.last_took = began.elapsed();
        rounds.expected = served + rounds.waiting;
        rounds.has_leader = false;
        rounds.ended = round;
        if result.is_ok() {
            rounds.succeeded = round;
        }
        self.round_ended.notify_all();
        result
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use super::*;

    #[test]
    fn callers_share_commits_and_none_is_told_of_one_that_missed_its_change() {
        let group = CommitGroup::default();
        let [changes, durable, commits] = [0; 3].map(AtomicU64::new);
        let commit = || {
            let seen = changes.load(SeqCst);
            std::thread::sleep(Duration::from_millis(1));
            if commits.fetch_add(1, SeqCst) % 20 == 3 {
                return Err(());
            }
            durable.fetch_max(seen, SeqCst);
            Ok(())
        };
        let change_and_sync = || {
            let change = changes.fetch_add(1, SeqCst) + 1;
            assert!(group.join(commit).is_err() || durable.load(SeqCst) >= change);
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..100).for_each(|_| change_and_sync()));
            }
        });
        assert!(commits.into_inner() < 800);
    }
}

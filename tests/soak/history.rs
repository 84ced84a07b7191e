//! The states that one worker's directory has been in, and which of them a kill or a snapshot may show.
//!
//! Changes take effect in order. So a state is allowed if some of the changes were made whole, and the
//! next in part or not at all. A *moment* is a count of changes that have returned.

use std::collections::VecDeque;

use crate::change::Change;
use crate::tree::{self, Tree};

#[derive(Default)]
pub struct History {
    /// The oldest moment that anyone can still ask about, and the files then.
    first: usize,
    at_first: Tree,
    /// Each later change, with the files after it.
    steps: VecDeque<(Change, Tree)>,
    /// The last of the steps is under way, or has failed.
    is_unfinished: bool,
    /// No kill may go back beyond this moment.
    durable: usize,
    /// The moment at which the operator began to take a snapshot.
    snapshot_from: Option<usize>,
}

impl History {
    /// The files once every change has been made.
    pub fn latest(&self) -> &Tree {
        self.steps.back().map_or(&self.at_first, |(_, tree)| tree)
    }

    fn now(&self) -> usize {
        self.first + self.steps.len() - usize::from(self.is_unfinished)
    }

    pub fn describe(&self) -> String {
        let changes = Vec::from_iter(self.steps.iter().map(|(change, _)| change));
        format!("from {:?}, changed by {changes:?}", self.at_first.keys())
    }

    pub fn is_unfinished(&self) -> bool {
        self.is_unfinished
    }

    pub fn begin(&mut self, change: Change) {
        let after = change.applied_to(self.latest());
        self.steps.push_back((change, after));
        self.is_unfinished = true;
    }

    pub fn finish(&mut self) {
        self.is_unfinished = false;
    }

    pub fn note_fsync(&mut self) {
        self.durable = self.now();
        while self.first < self.durable.min(self.snapshot_from.unwrap_or(usize::MAX)) {
            self.at_first = self.steps.pop_front().unwrap().1;
            self.first += 1;
        }
    }

    /// Starts afresh from files that are durable.
    pub fn restart_from(&mut self, tree: Tree) {
        *self = Self {
            at_first: tree,
            ..Self::default()
        };
    }

    pub fn begin_snapshot(&mut self) {
        self.snapshot_from = Some(self.now());
    }

    /// Returns what the snapshot may hold. Taking it has made every earlier change durable.
    pub fn end_snapshot(&mut self) -> Allowed {
        let from = self.snapshot_from.take().unwrap();
        self.durable = self.durable.max(from);
        self.since(from)
    }

    pub fn allowed_after_kill(&self) -> Allowed {
        self.since(self.durable)
    }

    fn since(&self, moment: usize) -> Allowed {
        let skipped = moment - self.first;
        let before = skipped.checked_sub(1).map(|at| &self.steps[at].1);
        Allowed {
            oldest: before.unwrap_or(&self.at_first).clone(),
            steps: self.steps.iter().skip(skipped).cloned().collect(),
        }
    }
}

/// A stretch of a history.
pub struct Allowed {
    oldest: Tree,
    steps: Vec<(Change, Tree)>,
}

/// How a state that was found fits a history.
#[derive(Debug, PartialEq, Eq)]
pub enum Fit {
    LatestState,
    EarlierState,
    PartOfAChange,
}

impl Allowed {
    /// On failure, says how `found` differs from each state.
    pub fn fit(&self, found: &Tree) -> Result<Fit, String> {
        let later = self.steps.iter().map(|(_, tree)| tree);
        let states = Vec::from_iter([&self.oldest].into_iter().chain(later));
        match states.iter().rposition(|state| *state == found) {
            Some(at) if at == self.steps.len() => return Ok(Fit::LatestState),
            Some(_) => return Ok(Fit::EarlierState),
            None => {}
        }
        let differs = |state| tree::difference(found, state).unwrap_or_default();
        let mut why = format!("at first: {}", differs(&self.oldest));
        for ((change, after), before) in self.steps.iter().zip(states) {
            if change.may_be_split() && is_between(found, before, after) {
                return Ok(Fit::PartOfAChange);
            }
            why += &format!("\nafter {change:?}: {}", differs(after));
        }
        Err(why)
    }
}

/// Whether each byte is the old one or the new. Mapped pages are written back in no fixed order.
fn is_between(found: &Tree, before: &Tree, after: &Tree) -> bool {
    let file_is_between = |(name, found): (&String, &std::sync::Arc<Vec<u8>>)| {
        let (before, after) = (&before[name], &after[name]);
        let is_old_or_new = |(at, byte)| before.get(at) == Some(byte) || after[at] == *byte;
        (before.len()..=after.len()).contains(&found.len())
            && found.iter().enumerate().all(is_old_or_new)
    };
    found.keys().eq(after.keys()) && found.iter().all(file_is_between)
}

#[test]
fn a_history_allows_part_of_a_write_and_nothing_older_than_an_fsync_or_out_of_order() {
    use crate::change::{Span, Through};
    let make = |history: &mut History, change| {
        history.begin(change);
        history.finish();
        history.latest()["a"].to_vec()
    };
    let write = |seed, len| {
        let name = "a".into();
        Change::Write(Span { name, at: 0, len }, seed, Through::Offset)
    };
    let mut history = History::default();
    make(&mut history, Change::Create("a".into()));
    let synced = make(&mut history, write(0, 100));
    history.note_fsync();
    let second = make(&mut history, write(2, 200));
    let third = make(&mut history, write(4, 200));
    make(&mut history, Change::Truncate("a".into(), 300));

    let allowed = history.allowed_after_kill();
    let fit = |bytes: &[u8]| (allowed.fit(&[("a".into(), bytes.to_vec().into())].into())).ok();
    let mixed = |new: &[u8], old: &[u8]| [&new[..50], &old[50..]].concat();
    assert_eq!(fit(&synced), Some(Fit::EarlierState));
    assert_eq!(fit(&mixed(&second, &synced)), Some(Fit::PartOfAChange));
    assert_eq!(fit(&second[..150]), Some(Fit::PartOfAChange));
    assert_eq!(fit(&[]), None);
    assert_eq!(fit(&synced[..50]), None);
    assert_eq!(fit(&mixed(&third, &synced)), None);
    assert_eq!(fit(&[&third[..], &[0; 50]].concat()), None);
    assert!(allowed.fit(&Tree::new()).is_err());
}

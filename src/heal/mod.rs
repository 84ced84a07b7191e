//! Healing: decides what to repair next, scrubs, keeps the ledger, and says how the pool is.
//!
//! The healer keeps no list of its own. Each step looks at which nodes lack which shards *now*, so
//! it follows further losses, and after a restart goes on from what is on the nodes.

mod entry;
mod health;
mod ledger;
mod mend;
mod plans;
mod progress;
mod scrub;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use entry::Repair;
pub(crate) use health::{Health, NodeHealth, NodeState, PoolState};
pub(crate) use ledger::Ledger;
#[cfg(any(test, fuzzing))]
pub(crate) use ledger::decode_ledger;
pub(crate) use progress::Progress;
pub(crate) use scrub::Scrub;

use crate::code::Strategy;
use crate::node::{Advice, Lane, NodeSet, Position, SegmentId, ShardOffset};
use crate::store::{Members, Store};
use mend::{Mender, Outcome};
use plans::Plans;
use progress::Meter;

/// What a step of background work came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// It read this many bytes from the nodes, and there may be more to do.
    Worked(u64),
    /// Someone is still changing the node directories.
    Waiting,
    /// There is nothing that can be done.
    Idle,
}

/// Stretches of the log that too few nodes have, by segment.
pub(crate) type Wounds = BTreeMap<SegmentId, Vec<Range<ShardOffset>>>;

pub(crate) struct Healer {
    store: Arc<Store>,
    pub ledger: Ledger,
    /// Held for a step, or for the whole of a `heal` command.
    work: Mutex<Work>,
    /// What `status` reads, without waiting for a step to end.
    shown: Mutex<Shown>,
}

#[derive(Default)]
struct Work {
    task: Option<Task>,
    plans: Plans,
    /// Segments that could not be made whole, and the sources and targets that this was tried with.
    given_up: BTreeMap<SegmentId, (NodeSet, NodeSet)>,
}

#[derive(Default)]
struct Shown {
    wounds: Wounds,
    healing: Option<Meter>,
    scrubbing: Option<Progress>,
}

/// One segment being healed.
struct Task {
    at: Position,
    end: ShardOffset,
    targets: Members,
    lost: Vec<Range<ShardOffset>>,
}

impl Healer {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            ledger: Ledger::load(store.clone()),
            store,
            work: Mutex::default(),
            shown: Mutex::default(),
        }
    }

    /// Heals one window.
    pub fn step(&self, strategy: Strategy) -> Step {
        self.step_with(&mut self.work.lock(), strategy)
    }

    /// Heals all that can be healed, unless `proceed` says to stop. Returns the entries it made.
    pub fn heal_all(&self, strategy: Strategy, mut proceed: impl FnMut() -> bool) -> Vec<Repair> {
        let first = self.ledger.next_unfinished();
        let mut work = self.work.lock();
        work.given_up.clear();
        self.store.look_closely(true);
        while proceed() {
            match self.step_with(&mut work, strategy) {
                Step::Worked(_) => {}
                Step::Waiting => {
                    self.store.clock.sleep(Duration::from_millis(100));
                    self.store.look();
                }
                Step::Idle => break,
            }
        }
        self.ledger
            .repairs()
            .into_iter()
            .filter(|repair| repair.id >= first)
            .collect()
    }

    /// Books what has been done so far. Call it before the pool is closed.
    pub fn stop(&self) {
        self.ledger.close(false);
        self.ledger.save(true);
    }

    pub fn wounds(&self) -> Wounds {
        let mut wounds = self.shown.lock().wounds.clone();
        // The nodes that have what was missing may have come back since.
        let (readable, data) = (self.store.roster.readable_set(), self.store.geometry.data());
        wounds.retain(|id, _| {
            self.store
                .segment(*id)
                .is_some_and(|segment| (segment.holders & readable).len() < data)
        });
        wounds
    }

    fn step_with(&self, work: &mut Work, strategy: Strategy) -> Step {
        if !self.store.is_settled() {
            // What is being put there may be just what was missing.
            work.given_up.clear();
            return Step::Waiting;
        }
        let may_heal = !self.store.is_fenced()
            && self.store.roster.readable_set().len() >= self.store.geometry.data();
        let task = work
            .task
            .take()
            .filter(|_| may_heal)
            .or_else(|| self.next_task(work).filter(|_| may_heal));
        let Some(mut task) = task else {
            self.ledger
                .close(may_heal && self.lacking_bytes(self.ledger.open_nodes()) == 0);
            self.shown.lock().healing = None;
            return Step::Idle;
        };
        let writable = self.store.roster.writable();
        task.targets = task
            .targets
            .iter()
            .filter(|member| writable.has(member))
            .cloned()
            .collect();
        if task.targets.len() == 0 || self.store.segment(task.at.segment).is_none() {
            return Step::Worked(0);
        }

        let began = self.store.clock.uptime();
        self.shown.lock().healing.get_or_insert(Meter::new(began));
        let outcome = Mender::run(
            &self.store,
            &mut work.plans,
            strategy,
            &task.targets,
            task.at,
            task.end,
        );
        outcome
            .jobs
            .iter()
            .for_each(|done| self.ledger.add(done, began));
        if !outcome.interrupted {
            let on_all_targets = |bytes: usize| (bytes * task.targets.len()) as u64;
            if let Some(meter) = &mut self.shown.lock().healing {
                meter.done_bytes += on_all_targets(outcome.next.since(task.at.offset));
                let in_hand = if outcome.next < task.end {
                    outcome.next
                } else {
                    ShardOffset::ZERO
                };
                meter.in_hand_bytes = on_all_targets(in_hand.since(ShardOffset::ZERO));
            }
            if task.at.offset == ShardOffset::ZERO {
                self.read_ahead(&task, &outcome);
            }
            task.at.offset = outcome.next;
            task.lost.extend(outcome.lost);
        }
        if task.at.offset < task.end {
            work.task = Some(task)
        } else {
            self.finish(work, task)
        }
        self.ledger.save(false);
        Step::Worked(outcome.read_bytes)
    }

    /// The segment that has the fewest whole shards, among those that a writable node lacks.
    fn next_task(&self, work: &mut Work) -> Option<Task> {
        let store = &self.store;
        let (readable, writable) = (store.roster.readable_set(), store.roster.writable_set());
        work.given_up.retain(|id, _| store.segment(*id).is_some());
        let most_exposed = || {
            let (mut worst, mut open_is_exposed) = (None, false);
            store.for_each_segment(|id, segment| {
                let targets = writable - segment.holders;
                if targets.is_empty()
                    || segment.condemned
                    || work.given_up.get(&id) == Some(&(readable, targets))
                {
                    return;
                }
                open_is_exposed |= !segment.sealed;
                let rank = ((segment.holders & readable).len(), id);
                if segment.sealed && worst.is_none_or(|worst| rank < worst) {
                    worst = Some(rank);
                }
            });
            (worst, open_is_exposed)
        };
        let (mut worst, open_is_exposed) = most_exposed();
        // A segment that keeps growing could never be finished. All later ones start out whole.
        if open_is_exposed && store.is_writable() && store.end_segment().is_ok() {
            worst = most_exposed().0;
        }

        let (_, id) = worst?;
        let segment = store.segment(id)?;
        let targets = store.roster.writable().among(writable - segment.holders);
        // After a failed sync, the cache holds bytes that the drive does not.
        targets.evict(id, segment.len);
        Some(Task {
            at: Position::start_of(id),
            end: segment.len,
            targets,
            lost: Vec::new(),
        })
    }

    /// Keeps the helpers' drives busy with the next segment while this one is worked on, if its
    /// first window suggests that the targets have nothing. A server does so for itself.
    fn read_ahead(&self, task: &Task, first: &Outcome) {
        let [job] = &first.jobs[..] else { return };
        if job.width < first.next.bytes() / 2 {
            return;
        }
        let mut next = None;
        self.store.for_each_segment(|id, segment| {
            let lacking = (segment.holders & task.targets.set()).is_empty() && !segment.condemned;
            if next.is_none() && id > task.at.segment && lacking {
                next = Some((id, segment.len));
            }
        });
        let Some((id, len)) = next else { return };
        let helpers = self
            .store
            .roster
            .readable()
            .among(mend::helpers_of(&job.plan));
        for helper in helpers.iter().filter(|helper| !helper.is_remote()) {
            helper.post(Lane::Repair, move |node| {
                node.advise(id, 0..len.bytes(), Advice::Prefetch)
            });
        }
    }

    fn finish(&self, work: &mut Work, task: Task) {
        let (id, end, whole) = (task.at.segment, task.end, task.lost.is_empty());
        let answers =
            task.targets
                .call_each(Lane::Repair, task.targets.majority(), move |_, node| {
                    if whole {
                        node.seal(id, end)
                    } else {
                        node.unseal(id)
                    }
                });
        let written = self.store.roster.keep_written(answers);
        if whole {
            written
                .iter()
                .for_each(|member| self.store.report_whole(member, id));
            self.shown.lock().wounds.remove(&id);
        } else if self.store.segment(id).is_some() {
            log::error!(
                "part of segment {id} is beyond repair; `mendfs scrub` names the files in it"
            );
            work.given_up
                .insert(id, (self.store.roster.readable_set(), task.targets.set()));
            self.shown.lock().wounds.insert(id, task.lost);
        }
    }

    /// The shard bytes that `nodes` should have and do not.
    fn lacking_bytes(&self, nodes: NodeSet) -> u64 {
        let (readable, mut bytes) = (self.store.roster.readable_set(), 0);
        self.store.for_each_segment(|_, segment| {
            bytes += segment.len.bytes()
                * (nodes - (segment.holders & readable)).len() as u64
                * u64::from(!segment.condemned);
        });
        bytes
    }
}

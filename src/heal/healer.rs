//! Decides which segment to repair next, and takes it through window by window.
//!
//! The healer keeps no list of its own. Each step looks at which nodes lack which shards *now*, so
//! it follows further losses, and after a restart goes on from what is on the nodes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::job::helpers_of;
use super::ledger::Outcome;
use super::plans::Plans;
use super::window::{WindowReport, repair_window};
use super::{Ledger, LostStripes};
use crate::code::Strategy;
use crate::layout::{NodeSet, Position, SegmentId, ShardOffset};
use crate::log::Log;
use crate::membership::Members;
use crate::node::{Advice, Lane};
use crate::task::{Amount, Step, Task, TaskKind};

pub(crate) struct Healer {
    pub(super) log: Arc<Log>,
    pub ledger: Ledger,
    /// Held for a step, while the nodes repair. Its purpose is one window at a time.
    work: Mutex<Work>,
    lost: Mutex<LostStripes>,
}

#[derive(Default)]
struct Work {
    in_hand: Option<SegmentRepair>,
    plans: Plans,
    /// Segments that could not be made whole, and the sources and targets that this was tried with.
    given_up: BTreeMap<SegmentId, (NodeSet, NodeSet)>,
    /// Shard bytes gone through since there was last nothing to do. `None` if there is nothing now.
    done_bytes: Option<u64>,
}

/// One segment being healed.
struct SegmentRepair {
    at: Position,
    end: ShardOffset,
    targets: Members,
    lost: Vec<Range<ShardOffset>>,
}

/// Healing, as a task. A step heals one window.
pub(crate) struct Heal<'a> {
    healer: &'a Healer,
    strategy: Strategy,
}

impl Task for Heal<'_> {
    const KIND: TaskKind = TaskKind::Heal;
    type Error = Infallible;

    fn step(&mut self) -> Result<Step, Infallible> {
        let healer = self.healer;
        Ok(healer.step(&mut healer.work.lock(), self.strategy))
    }

    fn amount(&self) -> Option<Amount> {
        let healer = self.healer;
        let work = healer.work.lock();
        let done_bytes = work.done_bytes?;
        let lacking = healer.lacking_bytes(healer.log.nodes().writable_set());
        // A shard counts as lacking until all of it is there.
        let in_hand = work.in_hand.as_ref();
        let in_hand = in_hand.map(|repair| repair.at.offset.bytes() * repair.targets.len() as u64);
        Some(Amount {
            done_bytes,
            left_bytes: lacking.saturating_sub(in_hand.unwrap_or(0)),
        })
    }
}

impl Healer {
    pub fn new(log: Arc<Log>) -> Self {
        Self {
            ledger: Ledger::load(log.clone()),
            log,
            work: Mutex::default(),
            lost: Mutex::default(),
        }
    }

    pub fn task(&self, strategy: Strategy) -> Heal<'_> {
        Heal {
            healer: self,
            strategy,
        }
    }

    /// Has the segments that could not be made whole tried again.
    pub fn retry_all(&self) {
        self.work.lock().given_up.clear();
    }

    /// Books what has been done so far. Call it before the pool is closed.
    pub fn stop(&self) {
        self.ledger.close_entries(Outcome::Stopped);
        self.ledger.save();
    }

    /// What healing has found to be beyond repair.
    pub fn lost_stripes(&self) -> LostStripes {
        let mut lost = self.lost.lock().clone();
        // The nodes that have what was missing may have come back since.
        let readable = self.log.nodes().readable_set();
        lost.0.retain(|id, _| {
            let segment = self.log.catalog.get(*id);
            segment.is_some_and(|it| (it.holders & readable).len() < self.log.geometry.data())
        });
        lost
    }

    fn step(&self, work: &mut Work, strategy: Strategy) -> Step {
        let log = &self.log;
        if !log.is_settled() {
            // What is being put there may be just what was missing.
            work.given_up.clear();
            return Step::Waiting;
        }
        let membership = &log.membership;
        let can_read = membership.quorum.can_read(log.nodes().readable_set());
        let in_hand = work.in_hand.take();
        if membership.is_fenced() || !can_read {
            return self.rest(work, Outcome::Stopped);
        }
        let Some(mut repair) = in_hand.or_else(|| self.next_segment(work)) else {
            return match self.lacking_bytes(self.ledger.open_nodes()) {
                0 => self.rest(work, Outcome::Finished),
                _ => self.rest(work, Outcome::Stopped),
            };
        };
        repair.targets = repair.targets.also_in(&log.nodes().writable());
        if repair.targets.is_empty() || log.catalog.get(repair.at.segment).is_none() {
            return Step::Worked(0);
        }

        let read_bytes = self.heal_window(work, &mut repair, strategy);
        if repair.at.offset < repair.end {
            work.in_hand = Some(repair);
        } else {
            self.finish_segment(work, repair);
        }
        self.ledger.save_if_due();
        Step::Worked(read_bytes)
    }

    fn rest(&self, work: &mut Work, outcome: Outcome) -> Step {
        self.ledger.close_entries(outcome);
        work.done_bytes = None;
        Step::Idle
    }

    /// Returns the bytes that it read.
    fn heal_window(&self, work: &mut Work, repair: &mut SegmentRepair, strategy: Strategy) -> u64 {
        let began = self.log.clock.uptime();
        let rest = repair.at..repair.at.at(repair.end);
        let report = repair_window(&self.log, &mut work.plans, strategy, &repair.targets, rest);
        for job in &report.jobs {
            self.ledger.add(job, began);
        }
        let done_bytes = work.done_bytes.get_or_insert(0);
        if !report.interrupted {
            *done_bytes += (report.next.since(repair.at.offset) * repair.targets.len()) as u64;
            if repair.at.offset == ShardOffset::ZERO {
                self.read_ahead(repair, &report);
            }
            repair.at.offset = report.next;
            repair.lost.extend(report.lost);
        }
        report.read_bytes
    }

    /// The segment that has the fewest whole shards, among those that a writable node lacks.
    fn next_segment(&self, work: &mut Work) -> Option<SegmentRepair> {
        let log = &self.log;
        let readable = log.nodes().readable_set();
        let writable = log.nodes().writable_set();
        work.given_up.retain(|id, _| log.catalog.get(*id).is_some());
        let most_exposed = || {
            let mut worst = None;
            let mut open_is_exposed = false;
            log.catalog.for_each(|id, segment| {
                let targets = writable - segment.holders;
                let was_tried = work.given_up.get(&id) == Some(&(readable, targets));
                if targets.is_empty() || segment.retired || was_tried {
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
        if open_is_exposed && log.is_writable() && log.end_segment().is_ok() {
            worst = most_exposed().0;
        }

        let (_, id) = worst?;
        let segment = log.catalog.get(id)?;
        let targets = log.nodes().writable().among(writable - segment.holders);
        // After a failed sync, the cache holds bytes that the drive does not.
        targets.evict(id, segment.len);
        Some(SegmentRepair {
            at: Position::start_of(id),
            end: segment.len,
            targets,
            lost: Vec::new(),
        })
    }

    /// Keeps the helpers' drives busy with the next segment while this one is worked on, if its
    /// first window suggests that the targets have nothing. A server does so for itself.
    fn read_ahead(&self, repair: &SegmentRepair, first: &WindowReport) {
        let [job] = &first.jobs[..] else { return };
        if job.width < first.next.bytes() / 2 {
            return;
        }
        let mut next = None;
        self.log.catalog.for_each(|id, segment| {
            let lacking = (segment.holders & repair.targets.set()).is_empty() && !segment.retired;
            if next.is_none() && id > repair.at.segment && lacking {
                next = Some((id, segment.len));
            }
        });
        let Some((id, len)) = next else { return };
        let helpers = self.log.geometry.layout.nodes_of(helpers_of(&job.plan));
        let helpers = self.log.nodes().readable().among(helpers);
        for helper in helpers.iter().filter(|helper| !helper.is_remote()) {
            helper.post(Lane::Repair, move |node| {
                node.advise(id, 0..len.bytes(), Advice::Prefetch)
            });
        }
    }

    fn finish_segment(&self, work: &mut Work, repair: SegmentRepair) {
        let log = &self.log;
        let SegmentRepair { targets, end, .. } = repair;
        let id = repair.at.segment;
        let is_whole = repair.lost.is_empty();
        let answers = targets.call_each(Lane::Repair, targets.majority(), move |_, node| {
            if is_whole {
                node.seal(id, end)
            } else {
                node.unseal(id)
            }
        });
        let written = log.nodes().keep_written(answers);
        if is_whole {
            for member in written.iter() {
                log.catalog.mark_whole(member, id);
            }
            self.lost.lock().0.remove(&id);
        } else if log.catalog.get(id).is_some() {
            log::error!(
                "part of segment {id} is beyond repair; `mendfs scrub` names the files in it"
            );
            let tried_with = (log.nodes().readable_set(), targets.set());
            work.given_up.insert(id, tried_with);
            self.lost.lock().0.insert(id, repair.lost);
        }
    }

    /// The shard bytes that `nodes` should have and do not.
    fn lacking_bytes(&self, nodes: NodeSet) -> u64 {
        let readable = self.log.nodes().readable_set();
        let mut bytes = 0;
        self.log.catalog.for_each(|_, segment| {
            if !segment.retired {
                bytes += segment.len.bytes() * (nodes - (segment.holders & readable)).len() as u64;
            }
        });
        bytes
    }
}

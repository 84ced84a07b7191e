//! Healing, as a task: keeps the most endangered segments under repair, and books what that moves.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::choice::{Rebuild, Situation};
use super::ledger::Outcome;
use super::mover::{BetweenRepairs, Move, Moving};
use super::plans::Plans;
use super::segment::{Repaired, SegmentRepair, Speed};
use super::{Ledger, LostStripes};
use crate::code::Strategy;
use crate::layout::{NodeSet, SegmentId, ShardOffset};
use crate::log::{Group, Log};
use crate::task::{Amount, Step, Task, TaskKind};

/// A server has room for the windows of this many.
const MAX_SEGMENTS_AT_ONCE: usize = 8;

pub(crate) struct Healer {
    pub(super) log: Arc<Log>,
    pub ledger: Ledger,
    /// Held for a step, while the nodes repair. Its purpose is one step at a time.
    work: Mutex<Work>,
    /// Likewise, for moving.
    pub(super) moving: Mutex<Moving>,
    lost: Mutex<BTreeMap<SegmentId, Loss>>,
    given_up: Mutex<NodeSet>,
    has_healed: AtomicBool,
    is_repairing: AtomicBool,
}

/// What could not be rebuilt of one segment, and the nodes that were there to be asked.
struct Loss {
    stripes: Vec<Range<ShardOffset>>,
    asked: NodeSet,
}

#[derive(Default)]
struct Work {
    in_hand: Vec<SegmentRepair>,
    plans: Plans,
    /// Those that could be read, and written, at the last step.
    nodes: (NodeSet, NodeSet),
    /// Shard bytes gone through since there was last nothing to do. `None` if there is nothing now.
    done_bytes: Option<u64>,
    /// What was lacking when a segment was last begun or finished.
    lacking_bytes: u64,
}

/// Healing, as a task. A step heals some of each segment in hand.
pub(crate) struct Heal<'a> {
    healer: &'a Healer,
    strategy: Strategy,
    speed: Speed,
}

impl Task for Heal<'_> {
    const KIND: TaskKind = TaskKind::Heal;
    type Error = Infallible;

    fn step(&mut self) -> Result<Step, Infallible> {
        let healer = self.healer;
        let work = &mut *healer.work.lock();
        let step = healer.step(work, self.strategy, self.speed);
        (healer.is_repairing).store(!work.in_hand.is_empty(), Ordering::SeqCst);
        Ok(step)
    }

    fn amount(&self) -> Option<Amount> {
        let work = self.healer.work.lock();
        // A shard counts as lacking until all of it is there.
        let in_hand: u64 = work.in_hand.iter().map(bytes_through).sum();
        Some(Amount {
            done_bytes: work.done_bytes?,
            left_bytes: work.lacking_bytes.saturating_sub(in_hand),
        })
    }
}

fn bytes_through(repair: &SegmentRepair) -> u64 {
    repair.at.offset.bytes() * repair.targets.len() as u64
}

impl Healer {
    pub fn new(log: Arc<Log>) -> Self {
        Self {
            ledger: Ledger::load(log.clone()),
            log,
            work: Mutex::default(),
            moving: Mutex::default(),
            lost: Mutex::default(),
            given_up: Mutex::default(),
            has_healed: AtomicBool::new(false),
            is_repairing: AtomicBool::new(false),
        }
    }

    pub fn task(&self, strategy: Strategy, speed: Speed) -> Heal<'_> {
        Heal {
            healer: self,
            strategy,
            speed,
        }
    }

    pub fn mover(&self) -> Move<'_> {
        Move(self)
    }

    pub fn between_repairs<T>(&self, task: T) -> BetweenRepairs<'_, T> {
        BetweenRepairs(self, task)
    }

    /// Has the shards of these nodes, and of no others, rebuilt on the rest while they stay away.
    pub fn give_up_on(&self, nodes: NodeSet) {
        *self.given_up.lock() = nodes;
    }

    pub(super) fn is_repairing(&self) -> bool {
        self.is_repairing.load(Ordering::SeqCst)
    }

    pub(super) fn situation(&self) -> Situation<'_> {
        let given_up = *self.given_up.lock();
        Situation::new(&self.log, given_up)
    }

    /// Has the next anchor say what has been healed, so that the next mount need not find that out.
    pub fn note_progress(&self) {
        if self.has_healed.swap(false, Ordering::SeqCst) {
            self.log.membership.anchor.set_due();
        }
    }

    /// Books what has been done so far. Call it before the pool is closed.
    pub fn stop(&self) {
        self.ledger.close_entries(Outcome::Stopped);
        self.ledger.save();
    }

    /// What healing has found to be beyond repair.
    pub fn lost_stripes(&self) -> LostStripes {
        let readable = self.log.nodes().readable_set();
        let lost = &mut *self.lost.lock();
        // The nodes that have what was missing may have come back since.
        let still_holds = |(id, loss): &(&SegmentId, &Loss)| {
            self.log.catalog.get(**id).is_some_and(|it| {
                !it.layout.is_readable_on(it.holders & readable)
                    && loss.asked.covers(it.layout.nodes() & readable)
            })
        };
        let lost = lost.iter().filter(still_holds);
        LostStripes(lost.map(|(id, it)| (*id, it.stripes.clone())).collect())
    }

    fn step(&self, work: &mut Work, strategy: Strategy, speed: Speed) -> Step {
        let log = &self.log;
        let membership = &log.membership;
        let nodes = (log.nodes().readable_set(), log.nodes().writable_set());
        // What has come, or is being put there, may be just what was missing.
        if std::mem::replace(&mut work.nodes, nodes) != nodes || !log.is_settled() {
            log.catalog.clear_stuck();
        }
        if !log.is_settled() {
            return Step::Waiting;
        }
        let sources = log.nodes().worth_waiting_for().set();
        let must_stop = membership.is_fenced() || !membership.quorum().can_read(sources);
        let is_void = |repair: &mut SegmentRepair| must_stop || !repair.is_still_wanted(log);
        let void = work.in_hand.extract_if(.., is_void);
        void.for_each(|repair| repair.abandon(log));
        if must_stop {
            return self.rest(work, Outcome::Stopped);
        }
        if work.in_hand.is_empty() {
            return self.take_up_segments(work);
        }
        let take_through = |work: &mut Work| -> Vec<_> {
            work.in_hand.extract_if(.., |it| it.is_through()).collect()
        };
        let finish = |through: Vec<_>| through.into_iter().for_each(|it| self.finish_segment(it));
        let through = take_through(work);
        let sealed = through.iter().map(bytes_through).sum();
        work.lacking_bytes = work.lacking_bytes.saturating_sub(sealed);
        let heal = |work: &mut Work| self.heal_windows(work, strategy, speed);
        let read_bytes = match through.is_empty() {
            true => heal(work),
            false => {
                (membership
                    .scheduling
                    .both(|| heal(work), || finish(through)))
                .0
            }
        };
        if work.in_hand.iter().any(SegmentRepair::is_through) {
            // The room that a moved shard takes must be booked before the next is placed.
            if speed == Speed::Paced || work.in_hand.iter().any(SegmentRepair::moves_shards) {
                finish(take_through(work));
            }
            if !work.in_hand.is_empty() {
                self.take_up_segments(work);
            }
        }
        self.ledger.save_if_due();
        Step::Worked(read_bytes)
    }

    fn rest(&self, work: &mut Work, outcome: Outcome) -> Step {
        self.ledger.close_entries(outcome);
        self.note_progress();
        work.done_bytes = None;
        Step::Idle
    }

    /// Returns the bytes that it read.
    fn heal_windows(&self, work: &mut Work, strategy: Strategy, speed: Speed) -> u64 {
        let log = &self.log;
        let began = log.clock.uptime();
        let before: u64 = work.in_hand.iter().map(bytes_through).sum();
        let advance =
            |repair: &mut SegmentRepair| repair.advance(log, &work.plans, strategy, speed);
        let reports = log.membership.scheduling.each(&mut work.in_hand, &advance);
        let each = work.in_hand.iter().zip(&reports);
        for (repair, report) in
            each.flat_map(|(repair, its)| its.iter().map(move |it| (repair, it)))
        {
            self.ledger
                .add_reads(repair.lost_nodes(), report.read_bytes);
            for job in &report.jobs {
                self.ledger.add(job, &repair.before, began);
            }
        }
        let after: u64 = work.in_hand.iter().map(bytes_through).sum();
        *work.done_bytes.get_or_insert(0) += after - before;
        reports
            .iter()
            .flatten()
            .map(|report| report.read_bytes)
            .sum()
    }

    /// Begins the most endangered segments, as many as can be repaired side by side.
    fn take_up_segments(&self, work: &mut Work) -> Step {
        let log = &self.log;
        let mut situation = self.situation();
        // A segment that keeps growing could never be finished. All later ones start out whole.
        let is_growing = |(_, group): &(_, &Group)| !group.state.sealed;
        if situation.exposed().iter().any(is_growing) && log.is_writable() {
            drop(log.end_segment());
            situation = self.situation();
        }
        work.lacking_bytes = situation.bytes_to_rebuild();
        let chosen = self.choose(&situation, &work.in_hand);
        if chosen.is_empty() && work.in_hand.is_empty() {
            return match self.lacks_any(self.ledger.open_nodes()) {
                false => self.rest(work, Outcome::Finished),
                true => self.rest(work, Outcome::Stopped),
            };
        }
        work.done_bytes.get_or_insert(0);
        // A move may be bringing one of these shards to the very node that is to rebuild it.
        if let Some(mut moving) = self.moving.try_lock() {
            moving.give_way(log);
        }
        let has_new_homes = chosen.iter().all(|rebuild| rebuild.in_place.is_empty());
        let begun = chosen
            .into_iter()
            .filter_map(|it| SegmentRepair::begin(log, it));
        work.in_hand
            .extend(begun.filter(|it| !it.targets.is_empty()));
        // No anchor may go on vouching for bytes that are about to be written and not yet synced.
        if log.membership.anchor.is_due() && log.is_writable() {
            drop(log.flush_if_due());
        }
        match has_new_homes && work.in_hand.is_empty() {
            true => Step::Waiting,
            false => Step::Worked(0),
        }
    }

    /// Segments go side by side only if they write to different nodes, and share no drive of this
    /// host. Between servers that multiplies the links in use; on one drive it would add seeks.
    fn choose(&self, situation: &Situation<'_>, in_hand: &[SegmentRepair]) -> Vec<Rebuild> {
        let remote = self.log.nodes().remote();
        let occupied = |it: &SegmentRepair| (it.targets.set() | (it.after.nodes() - remote)).iter();
        let at_work = || in_hand.iter().filter(|it| !it.is_through());
        let mut busy: NodeSet = at_work().flat_map(occupied).collect();
        let mut chosen = Vec::new();
        let mut first_priority = None;
        for (priority, group) in situation.exposed() {
            if first_priority.is_some_and(|first| priority > first) {
                break;
            }
            for id in self.log.catalog.list_group(group, 2 * MAX_SEGMENTS_AT_ONCE) {
                if at_work().count() + chosen.len() >= MAX_SEGMENTS_AT_ONCE {
                    return chosen;
                }
                let Some(rebuild) = situation.rebuild(id, busy) else {
                    break;
                };
                first_priority = Some(priority);
                let newcomers: NodeSet = rebuild.elsewhere.iter().map(|it| it.to).collect();
                let needs = rebuild.in_place | newcomers | (group.state.holders - remote);
                if (needs & busy).is_empty() && in_hand.iter().all(|it| it.id() != id) {
                    busy = busy | needs;
                    chosen.push(rebuild);
                }
            }
        }
        chosen
    }

    fn finish_segment(&self, repair: SegmentRepair) {
        let log = &self.log;
        let (id, layout) = (repair.id(), repair.before);
        match repair.finish(log) {
            Repaired::Whole => {
                self.has_healed.store(true, Ordering::SeqCst);
                self.lost.lock().remove(&id);
            }
            Repaired::Except(stripes) if log.catalog.get(id).is_some() => {
                let asked = log.nodes().worth_waiting_for().set();
                let loss = Loss { stripes, asked };
                match layout.nodes() - asked {
                    away if away.is_empty() => log::error!(
                        "part of segment {id} is beyond repair; `mendfs scrub` names the files in it"
                    ),
                    away => log::error!("part of segment {id} cannot be rebuilt without {away}"),
                }
                log.catalog.mark_stuck(id);
                self.lost.lock().insert(id, loss);
            }
            Repaired::Except(_) | Repaired::Dropped => {}
        }
    }

    /// Whether any of `nodes` should have a shard that it cannot supply.
    fn lacks_any(&self, nodes: NodeSet) -> bool {
        let readable = self.log.nodes().readable_set();
        self.log.catalog.groups().iter().any(|Group { state, .. }| {
            !state.retired && !(state.holders & readable).covers(nodes & state.layout.nodes())
        })
    }
}

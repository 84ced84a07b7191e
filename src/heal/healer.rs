//! Decides which segment to repair next, and takes it through window by window.
//!
//! The healer keeps no list of its own. It asks the catalog which nodes lack which shards *now*, so
//! it follows further losses, and after a restart goes on from what is on the nodes.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::job::helpers_of;
use super::ledger::Outcome;
use super::plans::Plans;
use super::window::{WindowReport, repair_window};
use super::{Ledger, LostStripes};
use crate::code::Strategy;
use crate::layout::{NodeSet, Position, SegmentId, ShardOffset};
use crate::log::{Group, Log, Segment};
use crate::membership::Members;
use crate::node::{Advice, Lane};
use crate::task::{Amount, Step, Task, TaskKind};

const READ_AHEAD_BYTES: u64 = 4 << 20;

pub(crate) struct Healer {
    pub(super) log: Arc<Log>,
    pub ledger: Ledger,
    /// Held for a step, while the nodes repair. Its purpose is one window at a time.
    work: Mutex<Work>,
    lost: Mutex<LostStripes>,
    has_healed: AtomicBool,
}

#[derive(Default)]
struct Work {
    in_hand: Option<SegmentRepair>,
    plans: Plans,
    /// Those that could be read, and written, at the last step.
    nodes: (NodeSet, NodeSet),
    /// Shard bytes gone through since there was last nothing to do. `None` if there is nothing now.
    done_bytes: Option<u64>,
}

/// One segment being healed.
struct SegmentRepair {
    /// What lies before this is taken to be sound, for as long as the catalog says so.
    start: ShardOffset,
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
            has_healed: AtomicBool::new(false),
        }
    }

    pub fn task(&self, strategy: Strategy) -> Heal<'_> {
        Heal {
            healer: self,
            strategy,
        }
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
        let mut lost = self.lost.lock().clone();
        // The nodes that have what was missing may have come back since.
        let readable = self.log.nodes().readable_set();
        lost.0.retain(|id, _| {
            let segment = self.log.catalog.get(*id);
            segment.is_some_and(|it| !self.log.membership.quorum.can_read(it.holders & readable))
        });
        lost
    }

    fn step(&self, work: &mut Work, strategy: Strategy) -> Step {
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
        let in_hand = work.in_hand.take();
        let sources = log.nodes().worth_waiting_for().set();
        if membership.is_fenced() || !membership.quorum.can_read(sources) {
            return self.rest(work, Outcome::Stopped);
        }
        let Some(mut repair) = in_hand else {
            let Some(group) = self.most_exposed() else {
                return match self.lacking_bytes(self.ledger.open_nodes()) {
                    0 => self.rest(work, Outcome::Finished),
                    _ => self.rest(work, Outcome::Stopped),
                };
            };
            work.done_bytes.get_or_insert(0);
            work.in_hand = self.begin_segment(group.oldest);
            return Step::Worked(0);
        };
        repair.targets = repair.targets.also_in(&log.nodes().writable());
        let id = repair.at.segment;
        let is_doubted = |node| log.catalog.sound_start(id, node) < repair.start;
        let is_void = repair.targets.is_empty() || repair.targets.set().iter().any(is_doubted);
        if is_void || log.catalog.get(id).is_none() {
            return Step::Worked(0);
        }

        let mut read_bytes = 0;
        if repair.at.offset < repair.end {
            read_bytes = self.heal_window(work, &mut repair, strategy);
        }
        if repair.at.offset < repair.end {
            work.in_hand = Some(repair);
        } else {
            self.finish_segment(repair);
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
    fn heal_window(&self, work: &mut Work, repair: &mut SegmentRepair, strategy: Strategy) -> u64 {
        let began = self.log.clock.uptime();
        let rest = repair.at..repair.at.at(repair.end);
        let report = repair_window(&self.log, &mut work.plans, strategy, &repair.targets, rest);
        self.ledger
            .add_reads(repair.targets.set(), report.read_bytes);
        for job in &report.jobs {
            self.ledger.add(job, began);
        }
        let done_bytes = work.done_bytes.get_or_insert(0);
        if !report.interrupted {
            *done_bytes += (report.next.since(repair.at.offset) * repair.targets.len()) as u64;
            self.read_ahead(repair, &report);
            repair.at.offset = report.next;
            repair.lost.extend(report.lost);
        }
        report.read_bytes
    }

    /// Of the segments that a writable node lacks, those that have the fewest whole shards.
    fn most_exposed(&self) -> Option<Group> {
        let readable = self.log.nodes().readable_set();
        let writable = self.log.nodes_to_heal();
        let exposed = || {
            let mut groups = self.log.catalog.groups();
            groups.retain(|Group { state, .. }| {
                !state.holders.covers(writable) && !state.retired && !state.stuck
            });
            groups
        };
        // A segment that keeps growing could never be finished. All later ones start out whole.
        if exposed().iter().any(|group| !group.state.sealed) && self.log.is_writable() {
            drop(self.log.end_segment());
        }
        let sealed = exposed().into_iter().filter(|group| group.state.sealed);
        sealed.min_by_key(|group| ((group.state.holders & readable).len(), group.oldest))
    }

    /// Finds out what the nodes that seem to lack a segment really have of it. `None` if it is gone.
    fn begin_segment(&self, id: SegmentId) -> Option<SegmentRepair> {
        let log = &self.log;
        let lacking = |segment: Segment| {
            let writable = log.nodes().writable();
            writable.among(writable.set() - segment.holders)
        };
        let asked = lacking(log.catalog.get(id)?);
        log.audit_segment(&asked, id);
        let segment = log.catalog.get(id)?;
        let targets = lacking(segment).also_in(&asked);

        let sound_start = |node| log.catalog.sound_start(id, node);
        let start = targets
            .set()
            .iter()
            .map(sound_start)
            .min()
            .unwrap_or_default();
        // No anchor may go on vouching for bytes that are about to be written and not yet synced.
        if log.membership.anchor.is_due() && log.is_writable() {
            drop(log.flush_if_due());
        }
        Some(SegmentRepair {
            start,
            at: id.at(start.min(segment.len)),
            end: segment.len,
            targets,
            lost: Vec::new(),
        })
    }

    /// Keeps the helpers' drives busy with what comes next, if a window that has just been healed
    /// suggests that the targets have nothing. A server does so for itself.
    fn read_ahead(&self, repair: &SegmentRepair, report: &WindowReport) {
        let [job] = &report.jobs[..] else { return };
        let from = repair.at.offset.bytes();
        let block = report.next.bytes() / READ_AHEAD_BYTES;
        let is_new_block = from == 0 || block > from / READ_AHEAD_BYTES;
        if !is_new_block || job.width < (report.next.bytes() - from) / 2 {
            return;
        }
        let mut id = repair.at.segment;
        let mut start = (block + 1) * READ_AHEAD_BYTES;
        if start >= repair.end.bytes() {
            let next = self.log.catalog.list_after(Some(id), 1).pop();
            let lacks = |(_, it): &(_, Segment)| (it.holders & repair.targets.set()).is_empty();
            let Some((next, _)) = next.filter(lacks) else {
                return;
            };
            id = next;
            start = 0;
        }
        let helpers = self.log.geometry.layout.nodes_of(helpers_of(&job.plan));
        let helpers = self.log.nodes().readable().among(helpers);
        for helper in helpers.iter().filter(|helper| !helper.is_remote()) {
            helper.post(Lane::Repair, move |node| {
                node.advise(id, start..start + READ_AHEAD_BYTES, Advice::Prefetch)
            });
        }
    }

    fn finish_segment(&self, repair: SegmentRepair) {
        let log = &self.log;
        let SegmentRepair { targets, end, .. } = repair;
        let id = repair.at.segment;
        let is_whole = repair.lost.is_empty();
        let answers = targets.call_each(Lane::Repair, targets.len(), move |_, node| {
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
            self.has_healed.store(true, Ordering::SeqCst);
            self.lost.lock().0.remove(&id);
        } else if log.catalog.get(id).is_some() {
            log::error!(
                "part of segment {id} is beyond repair; `mendfs scrub` names the files in it"
            );
            log.catalog.mark_stuck(id);
            self.lost.lock().0.insert(id, repair.lost);
        }
    }

    /// The shard bytes that `nodes` should have and do not.
    fn lacking_bytes(&self, nodes: NodeSet) -> u64 {
        let readable = self.log.nodes().readable_set();
        let lacking = |group: Group| {
            let nodes = nodes - (group.state.holders & readable);
            group.shard_bytes * nodes.len() as u64
        };
        let groups = self.log.catalog.groups().into_iter();
        groups
            .filter(|group| !group.state.retired)
            .map(lacking)
            .sum()
    }
}

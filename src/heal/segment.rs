//! Takes one segment through its repair, window by window.

use std::ops::Range;
use std::time::Duration;

use super::choice::{Move, Rebuild};
use super::copy::ShardCopy;
use super::plans::Plans;
use super::window::{WindowRepair, WindowReport};
use crate::code::Strategy;
use crate::layout::{Layout, NodeSet, Position, SegmentId, ShardOffset};
use crate::log::{Arrival, Log, Segment, Watch};
use crate::membership::Members;
use crate::node::Lane;

/// At full speed, a step reads no further window once it has taken this long.
const STEP_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Speed {
    /// A step does one window and leaves nothing under way, so that any rest may follow it.
    Paced,
    /// A window is read while the one before is rebuilt, and a segment sealed while the next is.
    Full,
}

pub(super) struct SegmentRepair {
    /// The segment's layout as it is, and as it will be.
    pub before: Layout,
    pub after: Layout,
    /// What lies before this is taken to be sound, for as long as the catalog says so.
    start: ShardOffset,
    pub at: Position,
    end: ShardOffset,
    pub targets: Members,
    arrivals: Vec<Arrival>,
    /// By arrival. A stripe may need the sound chunks of the old shard, so those are copied first.
    salvages: Vec<(usize, ShardCopy)>,
    lost: Vec<Range<ShardOffset>>,
    was_postponed: bool,
    watch: Watch,
}

/// What became of a segment.
pub(super) enum Repaired {
    Whole,
    Except(Vec<Range<ShardOffset>>),
    /// The pool does without it now.
    Dropped,
}

impl SegmentRepair {
    /// Finds out what the nodes that seem to lack a segment really have of it. `None` if it is gone.
    pub fn begin(log: &Log, rebuild: Rebuild) -> Option<Self> {
        let id = rebuild.id;
        let watch = log.catalog.watch(id..=id);
        let asked = log.nodes().writable().among(rebuild.in_place);
        log.audit_segment(&asked, id);
        let segment = log.catalog.get(id)?;
        let in_place = asked.among(segment.lacking());

        let mut after = segment.layout;
        let mut begin_move = |Move { from, to, .. }| {
            let arrival = log.begin_move(after.shard_on(id, from)?, from, to)?;
            after = after.moving(from, to)?;
            Some(arrival)
        };
        let arrivals: Vec<_> = rebuild
            .elsewhere
            .into_iter()
            .filter_map(&mut begin_move)
            .collect();
        let newcomers = arrivals.iter().map(|arrival| &arrival.to);
        let targets: Members = in_place.iter().chain(newcomers).cloned().collect();
        let readable = log.nodes().readable_set();
        let salvages = (0..arrivals.len()).filter(|at| readable.contains(arrivals[*at].from));

        let sound_starts = targets
            .iter()
            .map(|it| log.catalog.sound_start(id, it.index));
        let start = sound_starts.min().unwrap_or_default();
        Some(Self {
            before: segment.layout,
            after,
            start,
            at: id.at(start.min(segment.len)),
            end: segment.len,
            targets,
            salvages: salvages.map(|at| (at, ShardCopy::default())).collect(),
            arrivals,
            lost: Vec::new(),
            was_postponed: segment.postponed,
            watch,
        })
    }

    pub fn id(&self) -> SegmentId {
        self.at.segment
    }

    /// The nodes whose shards it rebuilds.
    pub fn lost_nodes(&self) -> NodeSet {
        (self.before).nodes_of(self.after.columns_on(self.targets.set()))
    }

    /// Drops the targets that have gone. False if what was begun is of no use any more.
    pub fn is_still_wanted(&mut self, log: &Log) -> bool {
        let id = self.id();
        self.targets = self.targets.also_in(&log.nodes().writable());
        let is_doubted = |node| log.catalog.sound_start(id, node) < self.start;
        let is_unchanged =
            |it: Segment| it.layout == self.before && (self.was_postponed || !it.postponed);
        !self.targets.is_empty()
            && !self.targets.set().iter().any(is_doubted)
            && self.arrivals.iter().all(|it| self.targets.has(&it.to))
            && log.catalog.get(id).is_some_and(is_unchanged)
    }

    pub fn is_through(&self) -> bool {
        self.at.offset >= self.end && self.salvages.is_empty()
    }

    pub fn moves_shards(&self) -> bool {
        !self.arrivals.is_empty()
    }

    /// Returns a report for each window.
    pub fn advance(
        &mut self,
        log: &Log,
        plans: &Plans,
        strategy: Strategy,
        speed: Speed,
    ) -> Vec<WindowReport> {
        if let Some(read_bytes) = self.salvage(log) {
            return vec![WindowReport::read_only(read_bytes)];
        }
        let began = log.clock.uptime();
        let end = self.at.at(self.end);
        let read = |from: ShardOffset| {
            let rest = end.at(from)..end;
            (from < end.offset)
                .then(|| WindowRepair::read(log, plans, strategy, &self.after, &self.targets, rest))
        };
        let mut reports = Vec::new();
        let mut at = self.at.offset;
        let mut next = read(at);
        while let Some(window) = next.take() {
            let WindowReport {
                next: until,
                interrupted,
                ..
            } = window.report;
            let goes_on =
                speed == Speed::Full && !interrupted && log.clock.uptime() < began + STEP_TIME;
            let mut report;
            (report, next) = match goes_on {
                true => (log.membership.scheduling).both(|| window.rebuild(), || read(until)),
                false => (window.rebuild(), None),
            };
            if report.interrupted {
                report.read_bytes += next.take().map_or(0, |unused| unused.report.read_bytes);
            } else {
                at = until;
                self.lost.append(&mut report.lost);
            }
            reports.push(report);
        }
        drop(next);
        self.at.offset = at;
        reports
    }

    /// Copies one window from an old shard, if there is any left to copy.
    fn salvage(&mut self, log: &Log) -> Option<u64> {
        let (at, mut copy) = self.salvages.pop()?;
        let arrival = &self.arrivals[at];
        let Some(source) = log.nodes().readable().get(arrival.from).cloned() else {
            return Some(0);
        };
        let copied = copy.advance(log, arrival.shard(), self.end, &source, &arrival.to);
        let copied = copied.inspect_err(|error| log.nodes().write_failed(&arrival.to, error));
        self.salvages
            .extend((copy.until < self.end).then_some((at, copy)));
        Some(copied.unwrap_or(0))
    }

    /// Seals the shards, and has them count.
    pub fn finish(mut self, log: &Log) -> Repaired {
        let end = self.end;
        let is_whole = self.lost.is_empty();
        let targets = self.targets.shards_of(self.id(), &self.after);
        let answers =
            targets.call_each(
                Lane::Repair,
                self.targets.len(),
                move |shard, node| match is_whole {
                    true => node.seal(shard, end),
                    // A sync could give the shard a new file, without a bad block that may be a last copy.
                    false => node.unseal(shard),
                },
            );
        if log.catalog.get(self.id()).is_none() {
            // Reclaiming has deleted the shards meanwhile, so a failure to seal them is no fault of the nodes.
            self.abandon(log);
            return Repaired::Dropped;
        }
        let written = log.nodes().keep_written(answers);
        if !is_whole {
            // While a node is away, what is missing may be most of the shard.
            if (log.nodes().worth_waiting_for().set()).covers(self.before.nodes()) {
                (written.iter()).for_each(|it| log.catalog.mark_nearly_whole(it, self.id()));
            }
            let lost = std::mem::take(&mut self.lost);
            self.abandon(log);
            return Repaired::Except(lost);
        }
        for member in written.among(self.before.nodes()).iter() {
            log.catalog.mark_whole(member, self.id());
            log.settle_doubts(&self.watch, member, self.id());
        }
        for arrival in self.arrivals.extract_if(.., |it| written.has(&it.to)) {
            log.finish_move(arrival);
        }
        self.abandon(log);
        Repaired::Whole
    }

    pub fn abandon(self, log: &Log) {
        (self.arrivals.into_iter()).for_each(|arrival| log.abandon_move(arrival));
    }
}

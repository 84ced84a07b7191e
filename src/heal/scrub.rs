//! Reads every stored byte from the drives, and hands what is wrong to the healer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::window::{resume_after_gap, window_len};
use super::{Healer, Ledger, LostStripes};
use crate::format::ledger::ScrubMark;
use crate::format::{Chunk, Geometry};
use crate::layout::{
    Column, ColumnSet, Layout, NodeIndex, NodeSet, Position, SegmentId, ShardOffset,
};
use crate::log::Log;
use crate::membership::Members;
use crate::node::{Advice, Lane, Reading, Span, StripeMap, may_be_bad_sector};
use crate::task::{Amount, Step, Task, TaskKind};

/// A clock that is set back by less than this does not make a scrub due.
const CLOCK_SLACK: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the scrub could not finish, because too many nodes are gone; see `mendfs status`")]
pub(crate) struct ScrubError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    AtTheBeginning,
    /// Where an unfinished scrub stopped, if there is one.
    Resume,
}

#[derive(Default)]
pub(crate) struct ScrubFindings {
    pub checked_bytes: u64,
    pub bad_chunks: BTreeMap<NodeIndex, u64>,
    /// Stripes that too few nodes have, or whose chunks disagree beyond telling which are right.
    pub lost: LostStripes,
    /// The nodes that were away, or did not answer, for any part of it.
    pub skipped: NodeSet,
    pub took: Duration,
}

/// One pass over the segments that there were when it began. A step checks one window.
pub(crate) struct Scrub<'a> {
    log: &'a Log,
    ledger: &'a Ledger,
    /// The one being checked, and its length. `None` once all have been.
    segment: Option<(SegmentId, ShardOffset)>,
    end: SegmentId,
    at: ShardOffset,
    /// The nodes that claimed a whole shard of the current segment, and their bad chunks in it.
    claimed: NodeSet,
    bad_chunks: BTreeMap<NodeIndex, u64>,
    /// The ledger's mark, as this pass last saw it.
    mark: ScrubMark,
    began: Duration,
    amount: Amount,
    findings: ScrubFindings,
}

impl Task for Scrub<'_> {
    const KIND: TaskKind = TaskKind::Scrub;
    type Error = ScrubError;

    fn step(&mut self) -> Result<Step, ScrubError> {
        let log = self.log;
        let Some((id, end)) = self.segment else {
            return Ok(Step::Idle);
        };
        if !log.is_settled() {
            return Ok(Step::Waiting);
        }
        let members = log.nodes().worth_waiting_for();
        if !log.membership.quorum().can_read(members.set()) {
            return Err(ScrubError);
        }
        let from = self.at;
        let checked_before = self.findings.checked_bytes;
        if from == ShardOffset::ZERO {
            // Only whole shards are checked here, so whoever is writing the others must check those. This
            // comes first, so that a shard which becomes whole just now is in one group or the other.
            log.catalog.doubt_unfinished(id, log.membership.all());
        }
        self.at = match log.catalog.get(id) {
            None => end,
            Some(segment) => {
                if from == ShardOffset::ZERO {
                    self.claimed = segment.holders | segment.damaged;
                }
                self.check_window(&members, &segment.layout, id.at(from), end)
            }
        };
        let gone_through = self.at.since(from) * log.geometry(id).width();
        self.amount.advance(gone_through as u64);
        if self.at >= end {
            self.end_segment(&members, id);
        }
        Ok(Step::Worked(self.findings.checked_bytes - checked_before))
    }

    fn amount(&self) -> Option<Amount> {
        self.segment.map(|_| self.amount)
    }
}

impl<'a> Scrub<'a> {
    /// Whether a scrub is under way, or the last did not end within the last `interval`. One that
    /// is dated in the future shows only that a clock is or was wrong.
    pub fn is_due(healer: &Healer, interval: Duration) -> bool {
        let log = &healer.log;
        let mark = healer.ledger.scrub_mark();
        let last = mark.finished_unix_seconds.map(Duration::from_secs);
        let last = last.unwrap_or(log.membership.created());
        let age = (log.clock.since_1970() + CLOCK_SLACK).checked_sub(last);
        mark.resume_at.is_some() || age.is_none_or(|age| age >= interval + CLOCK_SLACK)
    }

    pub fn begin(healer: &'a Healer, start: Start) -> Self {
        let log = &*healer.log;
        healer.ledger.verify();
        let mark = healer.ledger.scrub_mark();
        let first = mark.resume_at.filter(|_| start == Start::Resume);
        let first = first.unwrap_or_default();
        let end = log.catalog.newest().map_or(first, SegmentId::next);
        let all_bytes = log.catalog.bytes_on(log.membership.all());
        let mut scrub = Self {
            log,
            ledger: &healer.ledger,
            segment: None,
            end,
            at: ShardOffset::ZERO,
            claimed: NodeSet::EMPTY,
            bad_chunks: BTreeMap::new(),
            mark,
            began: log.clock.uptime(),
            amount: Amount::left(all_bytes.saturating_sub(log.catalog.bytes_before(first))),
            findings: ScrubFindings::default(),
        };
        scrub.segment = scrub.segment_from(first);
        scrub
    }

    fn segment_from(&self, first: SegmentId) -> Option<(SegmentId, ShardOffset)> {
        let (id, segment) = self.log.catalog.list_from(first, 1).pop()?;
        (id < self.end).then_some((id, segment.len))
    }

    /// Records how far the pass has got. That ends where it first had to do without a node, so that
    /// it never counts as complete, and the next goes on from there.
    fn set_mark(&mut self) {
        if self.findings.skipped.is_empty() {
            let now = self.log.clock.since_1970().as_secs();
            self.mark.resume_at = self.segment.map(|(id, _)| id);
            if self.segment.is_none() {
                self.mark.finished_unix_seconds = Some(now);
            }
            self.ledger.set_scrub_mark(self.mark);
        }
    }

    /// Whether another pass has run since this one last took a step.
    pub fn is_overtaken(&self) -> bool {
        self.ledger.scrub_mark() != self.mark
    }

    /// Ends the pass. It counts as complete only if it got to the end, and read every node.
    pub fn finish(mut self) -> ScrubFindings {
        let log = self.log;
        self.set_mark();
        self.ledger.save();
        let lost = &mut self.findings.lost.0;
        lost.retain(|id, _| log.catalog.get(*id).is_some());
        self.findings.took = log.clock.uptime() - self.began;
        self.findings
    }

    fn end_segment(&mut self, members: &Members, id: SegmentId) {
        let log = self.log;
        for (node, bad) in std::mem::take(&mut self.bad_chunks) {
            if let Some(member) = members.get(node)
                && log.catalog.get(id).is_some()
            {
                *self.findings.bad_chunks.entry(node).or_default() += bad;
                log.report_damage(member, id, bad);
            }
        }
        self.segment = self.segment_from(id.next());
        self.at = ShardOffset::ZERO;
        self.set_mark();
    }

    /// Returns where the next window begins.
    fn check_window(
        &mut self,
        members: &Members,
        layout: &Layout,
        from: Position,
        end: ShardOffset,
    ) -> ShardOffset {
        let geometry = &*self.log.geometry(from.segment);
        let len = window_len(geometry).min(end.since(from.offset));
        let shards = self.read_window(members, layout, from, len);
        // A shard that has just moved may be gone from where it was read.
        if (self.log.catalog.get(from.segment)).is_some_and(|now| now.layout != *layout) {
            return from.offset;
        }
        let answered: ColumnSet = shards.iter().map(|(column, _)| *column).collect();
        let mut found = StripeMap::default();
        let mut chunks: Vec<Vec<Chunk<'_>>> = vec![Vec::new(); layout.width()];
        for (column, bytes) in &shards {
            let sound = &mut chunks[column.get()];
            sound.extend(geometry.chunks.scan(bytes, from, *column));
            found.note(*column, sound.iter().map(|chunk| chunk.stripe));
        }

        found.forget_doubtful_end(&geometry.chunks, from.plus(len), end);
        let mut at = from.offset;
        for (stripe, have) in found.in_order(geometry.chunks) {
            if stripe.at.offset > at {
                self.note_bad(layout.nodes_of(answered));
                self.note_lost(from.segment, at..stripe.at.offset);
            }
            at = geometry.chunks.end_of(stripe);
            let held = chunks_at(geometry, &chunks, stripe.at);
            let forged = self.log.find_forged(from.segment, &held);
            let honest = forged.map_or(*have, |forged| *have - forged);
            self.note_bad(layout.nodes_of(answered - honest));
            match forged {
                Some(forged) => self.log.note_forged(stripe, forged),
                None => self.note_lost(from.segment, stripe.at.offset..at),
            }
        }
        if at == from.offset {
            at = resume_after_gap(geometry, from.offset.plus(len), end);
            self.note_bad(layout.nodes_of(answered));
            self.note_lost(from.segment, from.offset..at);
        }
        at
    }

    fn read_window(
        &mut self,
        members: &Members,
        layout: &Layout,
        from: Position,
        len: usize,
    ) -> Vec<(Column, Vec<u8>)> {
        let log = self.log;
        let start = from.offset;
        let members = members.shards_of(from.segment, layout);
        let answers = members.read_each(layout.width(), move |shard, node| {
            if start == ShardOffset::ZERO {
                node.advise(shard, 0..u32::MAX.into(), Advice::Evict);
            }
            node.read(Span { shard, start, len }, Reading::Whole)
        });
        let mut shards = Vec::new();
        for (member, shard, answer) in answers {
            let answer = answer.or_else(|error| {
                log.report_read_error(&member, from.segment, &error);
                match may_be_bad_sector(&error) {
                    true => member.ask(Lane::Repair, move |node| {
                        node.read(Span { shard, start, len }, Reading::Salvage)
                    }),
                    false => Err(error),
                }
            });
            if let Ok(bytes) = answer {
                self.findings.checked_bytes += bytes.len() as u64;
                shards.push((shard.column, bytes));
            }
        }
        let answered = layout.nodes_of(shards.iter().map(|(column, _)| *column).collect());
        self.findings.skipped = self.findings.skipped | (layout.nodes() - answered);
        shards
    }

    /// Counts a bad chunk for each of the `lacking` nodes that should have had one.
    fn note_bad(&mut self, lacking: NodeSet) {
        for node in (lacking & self.claimed).iter() {
            *self.bad_chunks.entry(node).or_default() += 1;
        }
    }

    fn note_lost(&mut self, id: SegmentId, range: Range<ShardOffset>) {
        self.findings.lost.0.entry(id).or_default().push(range);
    }
}

/// The chunks of one stripe, those with its data first. `chunks` is indexed by column.
fn chunks_at<'c>(
    geometry: &Geometry,
    chunks: &[Vec<Chunk<'c>>],
    at: Position,
) -> Vec<(Column, Chunk<'c>)> {
    let chunk = |column: Column| {
        let held = &chunks[column.get()];
        let found = held.binary_search_by_key(&at, |chunk| chunk.stripe.at);
        Some((column, held[found.ok()?]))
    };
    geometry
        .coding
        .slots(at.segment)
        .filter_map(chunk)
        .collect()
}

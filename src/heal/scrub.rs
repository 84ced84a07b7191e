//! Reads every stored byte from the drives, and hands what is wrong to the healer.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::window::{resume_after_gap, window_len};
use super::{Healer, Ledger, LostStripes};
use crate::format::ledger::ScrubMark;
use crate::format::{Chunk, Geometry};
use crate::layout::{Column, ColumnSet, Position, SegmentId, ShardOffset};
use crate::log::Log;
use crate::membership::{Depth, Members};
use crate::node::{Lane, StripeMap, note_stripes};
use crate::task::{Amount, Step, Task, TaskKind};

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
    /// Indexed by node.
    pub bad_chunks: Vec<u64>,
    /// Stripes that too few nodes have, or whose chunks are sound and yet no codeword.
    pub lost: LostStripes,
    pub took: Duration,
}

/// One pass over the segments that there were when it began. A step checks one window.
pub(crate) struct Scrub<'a> {
    log: &'a Log,
    ledger: &'a Ledger,
    segments: VecDeque<(SegmentId, ShardOffset)>,
    at: ShardOffset,
    /// The columns that claimed a whole shard of the current segment, and their bad chunks in it.
    claimed: ColumnSet,
    bad_chunks: Vec<u64>,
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
        let Some(&(id, end)) = self.segments.front() else {
            return Ok(Step::Idle);
        };
        if !log.is_settled() {
            return Ok(Step::Waiting);
        }
        let members = log.nodes().readable();
        if !log.membership.quorum.can_read(members.set()) {
            return Err(ScrubError);
        }
        let layout = &log.geometry.layout;
        let from = self.at;
        let checked_before = self.findings.checked_bytes;
        self.at = match log.catalog.get(id) {
            None => end,
            Some(segment) => {
                if from == ShardOffset::ZERO {
                    self.claimed = layout.columns_on(segment.holders | segment.damaged);
                    members.evict(id, end);
                }
                self.check_window(&members, id.at(from), end)
            }
        };
        let gone_through = self.at.since(from) * layout.width();
        self.amount.advance(gone_through as u64);
        if self.at >= end {
            self.end_segment(&members, id);
        }
        Ok(Step::Worked(self.findings.checked_bytes - checked_before))
    }

    fn amount(&self) -> Option<Amount> {
        (!self.segments.is_empty()).then_some(self.amount)
    }
}

impl<'a> Scrub<'a> {
    /// Whether a scrub is under way, or the last ended more than `interval` ago.
    pub fn is_due(healer: &Healer, interval: Duration) -> bool {
        let log = &healer.log;
        let mark = healer.ledger.scrub_mark();
        let last = mark.finished_unix_seconds.map(Duration::from_secs);
        let last = last.unwrap_or(log.membership.created());
        mark.resume_at.is_some() || log.clock.since_1970() >= last.saturating_add(interval)
    }

    pub fn begin(healer: &'a Healer, start: Start) -> Self {
        let log = &*healer.log;
        log.poll_nodes(Depth::Audit);
        healer.ledger.verify();
        let mark = healer.ledger.scrub_mark();
        let first = mark.resume_at.filter(|_| start == Start::Resume);
        let segments = log.catalog.list_from(first.unwrap_or_default());
        let segments: VecDeque<_> = segments.iter().map(|(id, it)| (*id, it.len)).collect();
        let width = log.geometry.layout.width();
        let shard_bytes: u64 = segments.iter().map(|(_, len)| len.bytes()).sum();
        Self {
            log,
            ledger: &healer.ledger,
            segments,
            at: ShardOffset::ZERO,
            claimed: ColumnSet::EMPTY,
            bad_chunks: vec![0; width],
            mark,
            began: log.clock.uptime(),
            amount: Amount::left(shard_bytes * width as u64),
            findings: ScrubFindings {
                bad_chunks: vec![0; log.membership.all().len()],
                ..ScrubFindings::default()
            },
        }
    }

    /// Whether another pass has run since this one last took a step.
    pub fn is_overtaken(&self) -> bool {
        self.ledger.scrub_mark() != self.mark
    }

    /// Ends the pass. It counts as done only if it got to the end.
    pub fn finish(mut self) -> ScrubFindings {
        let log = self.log;
        if self.segments.is_empty() {
            self.ledger.set_scrub_mark(ScrubMark {
                finished_unix_seconds: Some(log.clock.since_1970().as_secs()),
                resume_at: None,
            });
        }
        self.ledger.save();
        let lost = &mut self.findings.lost.0;
        lost.retain(|id, _| log.catalog.get(*id).is_some());
        self.findings.took = log.clock.uptime() - self.began;
        self.findings
    }

    fn end_segment(&mut self, members: &Members, id: SegmentId) {
        let log = self.log;
        let layout = &log.geometry.layout;
        for column in layout.columns().iter() {
            let bad = std::mem::take(&mut self.bad_chunks[column.get()]);
            if let Some(member) = members.get(layout.node_of(column))
                && bad > 0
                && log.catalog.get(id).is_some()
            {
                self.findings.bad_chunks[member.index.get()] += bad;
                log.report_damage(member, id, bad);
            }
        }
        self.segments.pop_front();
        self.at = ShardOffset::ZERO;
        self.mark = ScrubMark {
            resume_at: Some(self.segments.front().map_or(id, |(next, _)| *next)),
            ..self.ledger.scrub_mark()
        };
        self.ledger.set_scrub_mark(self.mark);
    }

    /// Returns where the next window begins.
    fn check_window(&mut self, members: &Members, from: Position, end: ShardOffset) -> ShardOffset {
        let geometry = &*self.log.geometry;
        let len = window_len(geometry).min(end.since(from.offset));
        let shards = self.read_window(members, from, len);
        let answered: ColumnSet = shards.iter().map(|(column, _)| *column).collect();
        let mut found = StripeMap::new();
        let mut chunks: Vec<Vec<Chunk<'_>>> = vec![Vec::new(); geometry.layout.width()];
        for (column, bytes) in &shards {
            let sound = &mut chunks[column.get()];
            sound.extend(geometry.chunks.scan(bytes, from, *column));
            note_stripes(&mut found, *column, sound.iter().map(|chunk| chunk.stripe));
        }

        let mut at = from.offset;
        for (stripe, have) in found.values() {
            if stripe.at.offset > at {
                self.note_bad(answered);
                self.note_lost(from.segment, at..stripe.at.offset);
            }
            at = geometry.chunks.end_of(stripe);
            self.note_bad(answered - *have);
            if !is_codeword(geometry, &chunks, stripe.at, *have) {
                self.note_lost(from.segment, stripe.at.offset..at);
            }
        }
        if at == from.offset {
            at = resume_after_gap(geometry, from.offset.plus(len), end);
            self.note_bad(answered);
            self.note_lost(from.segment, from.offset..at);
        }
        at
    }

    fn read_window(
        &mut self,
        members: &Members,
        from: Position,
        len: usize,
    ) -> Vec<(Column, Vec<u8>)> {
        let log = self.log;
        let answers = members.call_each(Lane::Repair, members.majority(), move |_, node| {
            node.read(from, len)
        });
        let mut shards = Vec::new();
        for (member, answer) in answers {
            match answer {
                Ok(bytes) => {
                    self.findings.checked_bytes += bytes.len() as u64;
                    shards.extend(log.geometry.layout.column_on(member.index).zip(Some(bytes)));
                }
                Err(error) => log.report_read_error(&member, from.segment, &error),
            }
        }
        shards
    }

    /// Counts a bad chunk for each of the `lacking` columns that should have had one.
    fn note_bad(&mut self, lacking: ColumnSet) {
        for column in (lacking & self.claimed).iter() {
            self.bad_chunks[column.get()] += 1;
        }
    }

    fn note_lost(&mut self, id: SegmentId, range: Range<ShardOffset>) {
        self.findings.lost.0.entry(id).or_default().push(range);
    }
}

/// Whether `data` of the chunks that are there yield all the others.
fn is_codeword(
    geometry: &Geometry,
    chunks: &[Vec<Chunk<'_>>],
    at: Position,
    have: ColumnSet,
) -> bool {
    let slots = geometry.layout.slots(at.segment);
    let columns: Vec<_> = slots.filter(|column| have.contains(*column)).collect();
    let payloads = columns.iter().filter_map(|column| {
        let held = &chunks[column.get()];
        let found = held.binary_search_by_key(&at, |chunk| chunk.stripe.at);
        Some(held[found.ok()?].payload)
    });
    let payloads: Vec<&[u8]> = payloads.collect();
    let Some((inputs, stored)) = payloads.split_at_checked(geometry.data()) else {
        return false;
    };
    if stored.is_empty() {
        return true;
    }
    let mut computed = vec![0; stored.len() * inputs[0].len()];
    let mut outputs: Vec<_> = computed.chunks_exact_mut(inputs[0].len()).collect();
    let (known, wanted) = columns.split_at(inputs.len());
    let encoder = geometry.layout.interpolator(known, wanted);
    encoder.apply(inputs, &mut outputs);
    outputs == stored
}

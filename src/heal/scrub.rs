//! Reads every stored byte from the drives, and hands what is wrong to the healer.

use std::collections::VecDeque;
use std::time::Duration;

use super::ledger::ScrubMark;
use super::mend::{resume_after_gap, window_len};
use super::progress::Meter;
use super::{Healer, Step, Wounds};
use crate::node::{
    Chunk, Lane, NodeSet, Position, SegmentId, ShardOffset, StripeMap, note_stripes,
};
use crate::store::{Geometry, Members};

#[derive(Default)]
pub(crate) struct ScrubFindings {
    pub checked_bytes: u64,
    /// Indexed by node.
    pub bad_chunks: Vec<u64>,
    /// Stripes that too few nodes have, or whose chunks are sound and yet no codeword.
    pub wounds: Wounds,
}

/// One pass over the segments that there were when it began.
pub(crate) struct Scrub<'a> {
    healer: &'a Healer,
    segments: VecDeque<(SegmentId, ShardOffset)>,
    left_bytes: u64,
    at: ShardOffset,
    /// The nodes that claimed a whole shard of the current segment, and their bad chunks in it.
    claimed: NodeSet,
    bad_chunks: Vec<u64>,
    meter: Meter,
    findings: ScrubFindings,
}

impl Healer {
    /// Whether a scrub is under way, or the last ended more than `interval` ago.
    pub fn scrub_is_due(&self, interval: Duration) -> bool {
        let mark = self.ledger.scrub_mark();
        let last = mark
            .finished_unix_seconds
            .map_or(self.store.created(), Duration::from_secs);
        mark.resume_at.is_some() || self.store.clock.since_1970() >= last.saturating_add(interval)
    }

    /// With `resume`, goes on from where an unfinished scrub stopped.
    pub fn begin_scrub(&self, resume: bool) -> Scrub<'_> {
        let store = &self.store;
        store.look_closely(true);
        self.ledger.verify();
        let first = self
            .ledger
            .scrub_mark()
            .resume_at
            .filter(|_| resume)
            .unwrap_or_default();
        let segments = store.segments().into_iter().filter(|(id, _)| *id >= first);
        let segments: VecDeque<_> = segments.map(|(id, segment)| (id, segment.len)).collect();
        let nodes = store.geometry.nodes();
        Scrub {
            healer: self,
            left_bytes: segments
                .iter()
                .map(|(_, len)| len.bytes() * nodes as u64)
                .sum(),
            segments,
            at: ShardOffset::ZERO,
            claimed: NodeSet::EMPTY,
            bad_chunks: vec![0; nodes],
            meter: Meter::new(store.clock.uptime()),
            findings: ScrubFindings {
                bad_chunks: vec![0; nodes],
                ..ScrubFindings::default()
            },
        }
    }
}

impl Scrub<'_> {
    /// Checks one window.
    pub fn step(&mut self) -> Step {
        let store = &self.healer.store;
        let Some(&(id, end)) = self.segments.front() else {
            return Step::Idle;
        };
        let members = store.roster.readable();
        if !store.is_settled() || members.len() < store.geometry.data() {
            return Step::Waiting;
        }
        let (from, checked_before) = (self.at, self.findings.checked_bytes);
        self.at = match store.segment(id) {
            None => end,
            Some(segment) => {
                if from == ShardOffset::ZERO {
                    self.claimed = segment.holders | segment.suspects;
                    members.evict(id, end);
                }
                self.check_window(
                    &members,
                    Position {
                        segment: id,
                        offset: from,
                    },
                    end,
                )
            }
        };
        let done = self.at.since(from) as u64 * store.geometry.nodes() as u64;
        self.meter.done_bytes += done;
        self.left_bytes = self.left_bytes.saturating_sub(done);
        self.healer.shown.lock().scrubbing =
            Some(self.meter.read(self.left_bytes, store.clock.uptime()));
        if self.at >= end {
            self.end_segment(&members, id);
        }
        Step::Worked(self.findings.checked_bytes - checked_before)
    }

    /// Ends the pass. It counts as done only if it got to the end.
    pub fn finish(mut self) -> ScrubFindings {
        let (store, ledger) = (&self.healer.store, &self.healer.ledger);
        if self.segments.is_empty() {
            let finished_unix_seconds = Some(store.clock.since_1970().as_secs());
            ledger.set_scrub_mark(ScrubMark {
                finished_unix_seconds,
                resume_at: None,
            });
        }
        ledger.save(true);
        self.healer.shown.lock().scrubbing = None;
        self.findings
            .wounds
            .retain(|id, _| store.segment(*id).is_some());
        self.findings
    }

    fn end_segment(&mut self, members: &Members, id: SegmentId) {
        let (store, ledger) = (&self.healer.store, &self.healer.ledger);
        for member in members.iter().filter(|_| store.segment(id).is_some()) {
            let bad = self.bad_chunks[member.index.get()];
            if bad > 0 {
                self.findings.bad_chunks[member.index.get()] += bad;
                store.report_damage(member, id, bad);
            }
        }
        self.bad_chunks.fill(0);
        self.segments.pop_front();
        self.at = ShardOffset::ZERO;
        let resume_at = Some(self.segments.front().map_or(id, |(next, _)| *next));
        ledger.set_scrub_mark(ScrubMark {
            resume_at,
            ..ledger.scrub_mark()
        });
    }

    /// Returns where the next window begins.
    fn check_window(&mut self, members: &Members, from: Position, end: ShardOffset) -> ShardOffset {
        let store = &self.healer.store;
        let geometry = &*store.geometry;
        let len = window_len(geometry).min(end.since(from.offset));
        let mut shards = Vec::new();
        for (member, answer) in
            members.call_each(Lane::Repair, members.majority(), move |_, node| {
                node.read(from, len)
            })
        {
            match answer {
                Ok(bytes) => shards.push((member.index, bytes)),
                Err(error) => store.report_read_error(&member, from.segment, &error),
            }
        }
        let mut found = StripeMap::new();
        let mut chunks: Vec<Vec<Chunk<'_>>> = vec![Vec::new(); geometry.nodes()];
        for (node, bytes) in &shards {
            self.findings.checked_bytes += bytes.len() as u64;
            chunks[node.get()] = geometry.format.scan(bytes, from, *node).collect();
            note_stripes(
                &mut found,
                *node,
                chunks[node.get()].iter().map(|chunk| chunk.stripe),
            );
        }

        let answered: NodeSet = shards.iter().map(|(node, _)| *node).collect();
        let mut judge = |stretch: std::ops::Range<ShardOffset>, have: NodeSet, sound: bool| {
            ((self.claimed & answered) - have)
                .iter()
                .for_each(|node| self.bad_chunks[node.get()] += 1);
            if !sound {
                self.findings
                    .wounds
                    .entry(from.segment)
                    .or_default()
                    .push(stretch);
            }
        };
        let mut at = from.offset;
        for (stripe, have) in found.values() {
            if stripe.at.offset > at {
                judge(at..stripe.at.offset, NodeSet::EMPTY, false);
            }
            at = geometry.format.end_of(stripe);
            judge(
                stripe.at.offset..at,
                *have,
                is_codeword(geometry, &chunks, stripe.at, *have),
            );
        }
        if at == from.offset {
            at = resume_after_gap(geometry, from.offset.plus(len), end);
            judge(from.offset..at, NodeSet::EMPTY, false);
        }
        at
    }
}

/// Whether `data` of the chunks that are there yield all the others.
fn is_codeword(
    geometry: &Geometry,
    chunks: &[Vec<Chunk<'_>>],
    at: Position,
    have: NodeSet,
) -> bool {
    let nodes: Vec<_> = geometry
        .slots(at.segment)
        .filter(|node| have.contains(*node))
        .collect();
    let payloads = nodes.iter().filter_map(|node| {
        let held = &chunks[node.get()];
        Some(
            held[held
                .binary_search_by_key(&at, |chunk| chunk.stripe.at)
                .ok()?]
            .payload,
        )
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
    geometry
        .interpolator(&nodes[..inputs.len()], &nodes[inputs.len()..])
        .apply(inputs, &mut outputs);
    outputs
        .iter()
        .zip(stored)
        .all(|(computed, stored)| computed == stored)
}

//! The catalog's data structure. Nothing that is asked of it often goes through all the segments.
//!
//! Nodes come and go for stretches of time, and placement keeps to a layout for as long as it can, so
//! neighbouring segments are nearly always in the same state. States are therefore kept for *runs* of segments, with running totals for each state.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Segment;
use super::lengths::Lengths;
use crate::layout::{SegmentId, ShardOffset};

/// All of a [`Segment`] but its length, which is zero here.
type State = Segment;

fn state_of(segment: Segment) -> State {
    Segment {
        len: ShardOffset::ZERO,
        ..segment
    }
}

/// All the segments that are in one state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Group {
    pub state: State,
    pub oldest: SegmentId,
    pub segments: u64,
    /// In each column.
    pub shard_bytes: u64,
}

#[derive(Default)]
struct Totals {
    /// Where its runs begin.
    starts: BTreeSet<SegmentId>,
    segments: u64,
    shard_bytes: u64,
}

#[derive(Default)]
pub(super) struct Table {
    pub lengths: Lengths,
    /// By first segment. A run lasts until the next begins, and has another state than that.
    runs: BTreeMap<SegmentId, State>,
    totals: BTreeMap<State, Totals>,
}

impl Table {
    pub fn get(&self, id: SegmentId) -> Option<Segment> {
        Some(self.with_len(id, self.lengths.get(id)?))
    }

    pub fn with_len(&self, id: SegmentId, len: ShardOffset) -> Segment {
        let (_, state) = self
            .runs
            .range(..=id)
            .next_back()
            .expect("runs cover every segment");
        Segment { len, ..*state }
    }

    pub fn groups(&self) -> Vec<Group> {
        let group = |(state, totals): (&State, &Totals)| {
            Some(Group {
                state: *state,
                oldest: *totals.starts.first()?,
                segments: totals.segments,
                shard_bytes: totals.shard_bytes,
            })
        };
        self.totals.iter().filter_map(group).collect()
    }

    /// The segments in the state of `group`, oldest first.
    pub fn segments_of(&self, group: &Group) -> impl Iterator<Item = SegmentId> {
        let starts = self.totals.get(&group.state).into_iter();
        starts.flat_map(|totals| &totals.starts).flat_map(|start| {
            let next = self.runs.range(start.next()..).next();
            let end = next.map_or(SegmentId::MAX, |(start, _)| *start);
            self.lengths.within(*start..end).map(|(id, _)| id)
        })
    }

    /// The segments before `end` whose state is `wanted`, newest first.
    pub fn before(
        &self,
        mut end: SegmentId,
        wanted: impl Fn(&State) -> bool,
    ) -> impl Iterator<Item = (SegmentId, Segment)> {
        let runs = self.runs.range(..end).rev();
        let runs =
            runs.map(move |(start, state)| (*start..std::mem::replace(&mut end, *start), state));
        runs.filter(move |(_, state)| wanted(state))
            .flat_map(|(ids, state)| {
                let within = self.lengths.before(ids.end);
                let within = within.take_while(move |(id, _)| *id >= ids.start);
                within.map(|(id, len)| (id, Segment { len, ..*state }))
            })
    }

    /// The stretches of segments whose state is `wanted`.
    pub fn ranges(&self, wanted: impl Fn(&State) -> bool) -> Vec<Range<SegmentId>> {
        let ends = self.runs.keys().copied().skip(1).chain([SegmentId::MAX]);
        let mut ranges: Vec<Range<SegmentId>> = Vec::new();
        for ((start, state), end) in self.runs.iter().zip(ends) {
            match ranges.last_mut() {
                _ if !wanted(state) => {}
                Some(last) if last.end == *start => last.end = end,
                _ => ranges.push(*start..end),
            }
        }
        ranges
    }

    /// Adds, changes, or with `None` removes a segment.
    pub fn set(&mut self, id: SegmentId, new: Option<Segment>) {
        let old = self.get(id);
        // The next segment begins a run of its own for now, so that it keeps its state.
        let next = self.lengths.after(id);
        if let Some(next) = next {
            self.set_start(next, Some(self.with_len(next, ShardOffset::ZERO)));
        }
        match new {
            Some(new) => self.lengths.set(id, new.len),
            None => self.lengths.remove(id),
        }
        if let Some(new) = new {
            let totals = self.totals.entry(state_of(new)).or_default();
            totals.segments += 1;
            totals.shard_bytes += new.len.bytes();
        }
        self.set_start(id, new.map(state_of));
        self.join_to_previous(id);
        next.inspect(|next| self.join_to_previous(*next));
        if let Some(old) = old {
            let totals = self.totals.get_mut(&state_of(old)).expect("it was counted");
            totals.segments -= 1;
            totals.shard_bytes -= old.len.bytes();
            if totals.segments == 0 {
                self.totals.remove(&state_of(old));
            }
        }
    }

    /// Changes one segment, if it is there.
    pub fn update(&mut self, id: SegmentId, change: impl FnOnce(&mut Segment)) {
        let Some(old) = self.get(id) else {
            return;
        };
        let new = old.changed_by(change);
        if new != old {
            self.set(id, Some(new));
        }
    }

    /// Changes the state of every segment, at a cost that goes by the number of runs.
    pub fn update_all(&mut self, change: impl Fn(&mut State)) {
        for (state, old) in std::mem::take(&mut self.totals) {
            let totals = self.totals.entry(state.changed_by(&change)).or_default();
            totals.segments += old.segments;
            totals.shard_bytes += old.shard_bytes;
        }
        for (start, state) in std::mem::take(&mut self.runs) {
            self.set_start(start, Some(state.changed_by(&change)));
            self.join_to_previous(start);
        }
    }

    fn set_start(&mut self, id: SegmentId, state: Option<State>) {
        if let Some(totals) = self
            .runs
            .remove(&id)
            .and_then(|old| self.totals.get_mut(&old))
        {
            totals.starts.remove(&id);
        }
        if let Some(state) = state {
            self.runs.insert(id, state);
            self.totals.entry(state).or_default().starts.insert(id);
        }
    }

    fn join_to_previous(&mut self, id: SegmentId) {
        let previous = self.runs.range(..id).next_back().map(|(_, state)| state);
        if previous.is_some() && previous == self.runs.get(&id) {
            self.set_start(id, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::layout::{Epoch, Layout, NodeIndex, NodeSet};

    fn assert_same(table: &Table, model: &BTreeMap<SegmentId, Segment>) {
        let listed = table.lengths.from(SegmentId::MIN);
        let listed = listed.map(|(id, len)| (id, table.with_len(id, len)));
        assert!(listed.eq(model.clone()));
        let backwards = table.lengths.before(SegmentId::MAX).map(|(id, _)| id);
        assert!(backwards.eq(model.keys().rev().copied()));

        let states: Vec<_> = model.values().copied().map(state_of).collect();
        assert_eq!(table.runs.len(), states.chunk_by(|a, b| a == b).count());
        assert_eq!(table.groups().len(), BTreeSet::from_iter(&states).len());
        for group in table.groups() {
            let alike = model.iter().filter(|(_, it)| state_of(**it) == group.state);
            assert_eq!(group.oldest, *alike.clone().next().unwrap().0);
            let ids = || alike.clone().map(|(id, _)| *id);
            assert!(table.segments_of(&group).eq(ids()));
            let backwards = table.before(SegmentId::MAX, |state| *state == group.state);
            assert!(backwards.map(|(id, _)| id).eq(ids().rev()));
            assert_eq!(group.segments, alike.clone().count() as u64);
            assert_eq!(
                group.shard_bytes,
                alike.map(|(_, it)| it.len.bytes()).sum::<u64>()
            );
        }
    }

    #[test]
    fn runs_and_totals_agree_with_a_plain_map() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut table = Table::default();
        let mut model = BTreeMap::new();
        for _ in 0..20_000 {
            let id = SegmentId {
                epoch: Epoch(rng.random_range(0..2)),
                number: rng.random_range(0..12),
            };
            let segment = Segment {
                holders: NodeSet::first(rng.random_range(0..3)),
                ..Segment::new(
                    Layout::in_order(1, NodeSet::first(2)),
                    ShardOffset(rng.random_range(1..100)),
                )
            };
            let lose_node = |segment: &mut Segment| segment.holders.remove(NodeIndex::new(1));
            match rng.random_range(0..20) {
                0 => {
                    table.update_all(lose_node);
                    model.values_mut().for_each(lose_node);
                }
                1..8 => {
                    table.set(id, None);
                    model.remove(&id);
                }
                _ => {
                    table.set(id, Some(segment));
                    model.insert(id, segment);
                }
            }
            assert_same(&table, &model);
        }
    }
}

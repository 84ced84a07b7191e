//! The catalog: the pool's segments, their layouts, and which nodes hold a whole shard of each.
//!
//! It is trusted. What a node holds is taken from that node's own anchor, and the shards themselves
//! are compared with it later and slowly, by the [audit](super::audit).

mod doubts;
mod lengths;
mod pages;
mod segment;
mod table;

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use doubts::Watch;
pub(super) use pages::CatalogPages;
pub(crate) use segment::{Availability, Segment, Shortfall};
pub(crate) use table::Group;

use crate::format::{Anchor, AnchorCopy, ListedSegment, PartialShard};
use crate::layout::{Layout, NodeIndex, NodeSet, Position, SegmentId, ShardId, ShardOffset};
use crate::membership::{Member, Membership};
use doubts::Watches;
use table::Table;

/// More of these only save a little reading, and every anchor carries them.
const MAX_PARTIAL_SHARDS: usize = 256;
/// Any further ones are known to be damaged by their names alone.
const MAX_DAMAGED_SHARDS: usize = 256;
/// A node with more gaps than this says that it lacks all from the first to the last.
const MAX_GAPS: usize = 256;
/// A walk through the catalog holds its lock for this many segments at a time.
const SEGMENTS_AT_A_TIME: usize = 256;

/// How far one flush takes a segment.
#[derive(Clone, Copy)]
pub(super) struct Growth {
    pub layout: Layout,
    pub len: ShardOffset,
    pub ends: bool,
    /// The nodes that will then have all of it, if they sync.
    pub whole: NodeSet,
}

/// A claim about a member is checked under the catalog's lock against the node table, so that one
/// about a member that has been replaced meanwhile is never taken for its successor's.
pub(crate) struct Catalog {
    membership: Arc<Membership>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    table: Table,
    /// Oldest first.
    partial: Vec<PartialShard>,
    /// Segments as they were before moves that no anchor has recorded yet. A crash would bring those back.
    before_moves: Vec<Segment>,
    watches: Watches,
    /// False only if no segment is below its write quorum. It saves each `fsync` a search.
    may_lack_quorum: bool,
}

impl State {
    fn forget_partial(&mut self, node: NodeIndex, id: Option<SegmentId>) {
        let is_meant = |it: &PartialShard| it.node == node && id.is_none_or(|id| it.segment == id);
        self.partial.retain(|partial| !is_meant(partial));
    }

    /// Forgets all but the table, for a node that is not the directory that it was.
    fn forget_besides_table(&mut self, node: NodeIndex) {
        self.forget_partial(node, None);
        self.before_moves.iter_mut().for_each(|it| it.forget(node));
    }
}

/// Questions.
impl Catalog {
    pub(super) fn new(membership: Arc<Membership>) -> Self {
        Self {
            membership,
            state: Mutex::default(),
        }
    }

    pub fn get(&self, id: SegmentId) -> Option<Segment> {
        self.state.lock().table.get(id)
    }

    /// Up to `limit` segments from `first` on, oldest first.
    pub fn list_from(&self, first: SegmentId, limit: usize) -> Vec<(SegmentId, Segment)> {
        let table = &self.state.lock().table;
        let lengths = table.lengths.from(first).take(limit);
        lengths
            .map(|(id, len)| (id, table.with_len(id, len)))
            .collect()
    }

    /// Likewise, from after `after` or from the first of all.
    pub fn list_after(&self, after: Option<SegmentId>, limit: usize) -> Vec<(SegmentId, Segment)> {
        self.list_from(after.map_or(SegmentId::MIN, SegmentId::next), limit)
    }

    /// Up to `limit` of the shards that `node` should have, from before `end`, newest first.
    pub fn list_on(
        &self,
        node: NodeIndex,
        end: SegmentId,
        limit: usize,
    ) -> Vec<(ShardId, Segment)> {
        let table = &self.state.lock().table;
        let segments = table.before(end, |state| state.layout.has(node));
        let shards = segments.filter_map(|(id, it)| Some((it.layout.shard_on(id, node)?, it)));
        shards.take(limit).collect()
    }

    /// All of them.
    pub fn shards_on(&self, node: NodeIndex) -> impl Iterator<Item = (ShardId, Segment)> {
        let page = move |end| self.list_on(node, end, SEGMENTS_AT_A_TIME);
        let next = move |last: &Vec<(ShardId, _)>| Some(page(last.last()?.0.segment));
        std::iter::successors(Some(page(SegmentId::MAX)), next).flatten()
    }

    /// Up to `limit` of the segments of `group`, oldest first.
    pub fn list_group(&self, group: &Group, limit: usize) -> Vec<SegmentId> {
        let table = &self.state.lock().table;
        table.segments_of(group).take(limit).collect()
    }

    pub fn newest(&self) -> Option<SegmentId> {
        let table = &self.state.lock().table;
        table
            .lengths
            .before(SegmentId::MAX)
            .next()
            .map(|(id, _)| id)
    }

    pub fn next_after(&self, id: SegmentId) -> Option<SegmentId> {
        self.state.lock().table.lengths.after(id)
    }

    /// The segments, summed up by state. A healthy pool has a group for each layout, and one more.
    pub fn groups(&self) -> Vec<Group> {
        self.state.lock().table.groups()
    }

    pub fn before_moves(&self) -> Vec<Segment> {
        self.state.lock().before_moves.clone()
    }

    /// The bytes of the shards that `nodes` should have.
    pub fn bytes_on(&self, nodes: NodeSet) -> u64 {
        let bytes = |it: &Group| it.shard_bytes * (it.state.layout.nodes() & nodes).len() as u64;
        self.groups().iter().map(bytes).sum()
    }

    /// The bytes of all shards of the segments before `end`. It goes through all those.
    pub fn bytes_before(&self, end: SegmentId) -> u64 {
        let table = &self.state.lock().table;
        let bytes = |(_, it): (_, Segment)| it.len.bytes() * it.layout.width() as u64;
        table.before(end, |_| true).map(bytes).sum()
    }

    /// Whether every segment has enough shards on the nodes that are there, damaged or not.
    pub fn has_enough_shards(&self) -> bool {
        let readable = self.membership.nodes.readable_set();
        self.groups().iter().all(|Group { state, .. }| {
            (state.layout).is_readable_on((state.holders | state.damaged) & readable)
        })
    }

    /// The absent nodes of the segments that the others cannot supply. Only their return can help those.
    pub(super) fn irreplaceable_nodes(&self) -> NodeSet {
        let readable = self.membership.nodes.readable_set();
        let segments = self.groups().into_iter().map(|group| group.state);
        let short =
            segments.filter(|it| matches!(it.availability(readable), Availability::NeedsAbsent(_)));
        short
            .flat_map(|it| (it.layout.nodes() - readable).iter())
            .collect()
    }

    /// The segments that were written to fewer nodes than their write quorum, and would still be on so few
    /// after a crash.
    pub(super) fn below_quorum(&self) -> Vec<Segment> {
        let state = &mut *self.state.lock();
        if !state.may_lack_quorum {
            return Vec::new();
        }
        let is_below = |it: &Segment| it.shortfall == Shortfall::Quorum && !it.retired;
        let groups = state.table.groups();
        let groups = groups.iter().filter(|it| is_below(&it.state));
        let ids = groups.flat_map(|it| state.table.segments_of(it));
        let unanchored = state.before_moves.iter().copied().filter(is_below);
        let below: Vec<_> = (ids.filter_map(|id| state.table.get(id)).chain(unanchored)).collect();
        state.may_lack_quorum = !below.is_empty();
        below
    }

    /// The segments in `range` that a checkpoint or an anchor must list.
    pub(super) fn listed(&self, range: Range<SegmentId>) -> Vec<ListedSegment> {
        let table = &self.state.lock().table;
        let listed = |(id, len)| {
            let Segment {
                layout, retired, ..
            } = table.with_len(id, len);
            (!retired).then_some(ListedSegment { id, len, layout })
        };
        table.lengths.within(range).filter_map(listed).collect()
    }

    /// The segments that `node` lacks, and perhaps a few more.
    pub(super) fn gaps(&self, node: NodeIndex) -> Vec<Range<SegmentId>> {
        let table = &self.state.lock().table;
        let mut gaps = table.ranges(|state| state.lacking().contains(node));
        if let Some(end) = gaps.last().map(|last| last.end) {
            gaps.truncate(MAX_GAPS);
            gaps.last_mut().into_iter().for_each(|last| last.end = end);
        }
        gaps
    }

    pub(super) fn damaged_shards(&self) -> Vec<(SegmentId, NodeIndex)> {
        let table = &self.state.lock().table;
        let ranges = table.ranges(|state| !state.damaged.is_empty());
        let segments = ranges.into_iter().flat_map(|it| table.lengths.within(it));
        let shards = segments.flat_map(|(id, len)| {
            let nodes = table.with_len(id, len).damaged.iter();
            nodes.map(move |node| (id, node))
        });
        shards.take(MAX_DAMAGED_SHARDS).collect()
    }

    pub(super) fn partial_shards(&self) -> Vec<PartialShard> {
        self.state.lock().partial.clone()
    }

    /// How much of the start of a shard that is not whole needs no healing.
    pub fn sound_start(&self, id: SegmentId, node: NodeIndex) -> ShardOffset {
        let partial = &self.state.lock().partial;
        let found = partial
            .iter()
            .find(|it| it.segment == id && it.node == node);
        found.map_or(ShardOffset::ZERO, |partial| partial.len)
    }
}

/// What the nodes hold.
impl Catalog {
    /// Changes what is known of a member's shard, unless the member has been replaced. Says whether
    /// that made a difference to what anchors record.
    pub(super) fn update_shard(
        &self,
        member: &Arc<Member>,
        id: SegmentId,
        change: impl FnOnce(&mut Segment),
    ) -> bool {
        let state = &mut *self.state.lock();
        let recorded = |table: &Table| table.get(id).map(|it| (it.holders, it.damaged));
        let before = recorded(&state.table);
        if self.membership.nodes.is_current(member) {
            state.table.update(id, change);
        }
        let changed = recorded(&state.table) != before;
        if changed {
            state.forget_partial(member.index, Some(id));
        }
        changed
    }

    /// Records that `member` has sealed a whole shard of a segment.
    pub fn mark_whole(&self, member: &Arc<Member>, id: SegmentId) {
        self.update_shard(member, id, |segment| {
            segment.holders.insert(member.index);
            segment.damaged.remove(member.index);
        });
    }

    /// Stops counting a shard as whole. False if it was not counted.
    pub(super) fn mark_damaged(&self, member: &Arc<Member>, id: SegmentId) -> bool {
        self.doubt_unfinished(id, NodeSet::only(member.index));
        self.update_shard(member, id, |segment| {
            if segment.holders.contains(member.index) {
                segment.mark_damaged(member.index);
            }
        })
    }

    /// Has all of a shard verified when it is healed, its start too. `None` is every segment.
    pub fn doubt_start(&self, node: NodeIndex, id: Option<SegmentId>) {
        self.forget_progress(&mut self.state.lock(), NodeSet::only(node), id);
    }

    /// Anchors record how far a shard has been verified, so forgetting that makes a new anchor due.
    fn forget_progress(&self, state: &mut State, nodes: NodeSet, id: Option<SegmentId>) {
        let before = state.partial.len();
        nodes.iter().for_each(|node| state.forget_partial(node, id));
        if state.partial.len() < before {
            self.membership.anchor.set_due();
        }
    }

    /// For whoever is about to rebuild or copy shards of these segments.
    pub fn watch(&self, ids: RangeInclusive<SegmentId>) -> Watch {
        self.state.lock().watches.begin(ids)
    }

    /// Makes the healer verify the unfinished shards of `nodes` from their start, before they count as whole.
    pub fn doubt_unfinished(&self, id: SegmentId, nodes: NodeSet) {
        let state = &mut *self.state.lock();
        state.watches.doubt(id, nodes);
        self.forget_progress(state, nodes, Some(id));
    }

    /// Records that the shard on `member` has been rebuilt except for lost stripes, so it counts as damaged, not missing.
    pub fn mark_nearly_whole(&self, member: &Arc<Member>, id: SegmentId) {
        self.update_shard(member, id, |segment| segment.mark_damaged(member.index));
    }

    pub fn postpone(&self, id: SegmentId) {
        let table = &mut self.state.lock().table;
        table.update(id, |segment| segment.postponed = true);
    }

    pub fn mark_stuck(&self, id: SegmentId) {
        self.state
            .lock()
            .table
            .update(id, |segment| segment.stuck = true);
    }

    pub fn clear_stuck(&self) {
        self.state
            .lock()
            .table
            .update_all(|state| state.stuck = false);
    }

    /// Replaces what is known of `node` by what its own copy of an anchor says, if it has one.
    pub(super) fn trust(&self, node: NodeIndex, copy: Option<&AnchorCopy>) {
        let state = &mut *self.state.lock();
        state.table.update_all(|it| it.incomplete.remove(node));
        let Some(copy) = copy else {
            state.forget_besides_table(node);
            return state.table.update_all(|state| state.holders.remove(node));
        };
        state.before_moves.iter_mut().for_each(|it| it.forget(node));
        let table = &mut state.table;
        table.update_all(|state| state.believe(node));
        let beyond = copy.anchor.head.segment..SegmentId::MAX;
        for range in copy.gaps.iter().chain([&beyond]) {
            let within = table.lengths.within(range.clone());
            let lacking = within.filter(|(id, len)| copy.vouches_until(*id) < *len);
            for (id, _) in lacking.collect::<Vec<_>>() {
                table.update(id, |segment| segment.holders.remove(node));
            }
        }
    }

    /// Records that `node` holds nothing.
    pub(super) fn forget_node(&self, node: NodeIndex) {
        let state = &mut *self.state.lock();
        state.forget_besides_table(node);
        state.table.update_all(|state| state.forget(node));
    }

    /// Records what `node` holds at a new location, and calls `switch` before anyone can see that.
    pub(super) fn replace_node(
        &self,
        node: NodeIndex,
        has_all: impl Fn(ShardId, &Segment) -> bool,
        switch: impl FnOnce(),
    ) {
        let state = &mut *self.state.lock();
        state.forget_besides_table(node);
        state.table.update_all(|state| {
            state.damaged.remove(node);
            state.believe(node);
        });
        let placed = state.table.before(SegmentId::MAX, |it| it.layout.has(node));
        let lacking = placed.filter(|(id, it)| {
            let shard = it.layout.shard_on(*id, node);
            !shard.is_some_and(|shard| has_all(shard, it))
        });
        for id in lacking.map(|(id, _)| id).collect::<Vec<_>>() {
            state.table.update(id, |it| it.mark_incomplete(node));
        }
        switch();
    }

    /// Records that `to` has a whole `shard`, in place of node `from`. Returns the segment as it was,
    /// or `None` if things have changed so that this cannot be.
    pub(super) fn move_shard(
        &self,
        shard: ShardId,
        from: NodeIndex,
        to: &Arc<Member>,
    ) -> Option<Segment> {
        let state = &mut *self.state.lock();
        let id = shard.segment;
        let old = state.table.get(id).filter(Segment::is_movable)?;
        let layout = old.layout.moving(from, to.index)?;
        if layout.node_of(shard.column) != to.index || !self.membership.nodes.is_current(to) {
            return None;
        }
        state.table.update(id, |segment| {
            segment.layout = layout;
            segment.holders.insert(to.index);
        });
        state.forget_partial(from, Some(id));
        state.before_moves.push(old);
        Some(old)
    }

    pub(super) fn note_moves_anchored(&self) {
        self.state.lock().before_moves.clear();
    }
}

/// The life of a segment.
impl Catalog {
    /// Records a flush, which the `synced` members have completed.
    pub(super) fn grow<'a>(
        &self,
        growth: &BTreeMap<SegmentId, Growth>,
        synced: impl Iterator<Item = &'a Arc<Member>>,
    ) {
        let eligible = self.membership.eligible();
        let state = &mut *self.state.lock();
        let State { table, partial, .. } = state;
        let current = synced.filter(|member| self.membership.nodes.is_current(member));
        let current: NodeSet = current.map(|member| member.index).collect();
        for (id, growth) in growth {
            let old = table.get(*id).unwrap_or(Segment {
                holders: current,
                ..Segment::new(growth.layout, ShardOffset::ZERO)
            });
            assert!(growth.layout == old.layout, "L6");
            assert!(growth.len >= old.len, "L4");
            assert!(growth.len == old.len || !old.sealed, "L4");
            let shortfall = match growth.layout.nodes().covers(eligible) {
                true => Shortfall::None,
                false => Shortfall::on(&growth.layout, current),
            };
            state.may_lack_quorum |= shortfall == Shortfall::Quorum;
            let new = Segment {
                shortfall: shortfall.max(old.shortfall),
                len: growth.len,
                sealed: growth.ends,
                holders: old.holders & growth.whole & current,
                ..old
            };
            table.set(*id, Some(new));
            // The anchor stores these partial shards, and `restore_shortfalls` goes by them after a restart.
            let is_new_shortfall = old.len == ShardOffset::ZERO && shortfall != Shortfall::None;
            let expected = if is_new_shortfall {
                old.layout.nodes()
            } else {
                old.holders
            };
            let dropped_out = (expected - current).iter();
            partial.extend(dropped_out.map(|node| PartialShard {
                segment: *id,
                node,
                len: old.len,
            }));
        }
        partial.drain(..partial.len().saturating_sub(MAX_PARTIAL_SHARDS));
    }

    /// Leaves segments out of every later checkpoint and anchor.
    pub(super) fn retire(&self, ids: &[SegmentId]) {
        let table = &mut self.state.lock().table;
        for id in ids {
            table.update(*id, |segment| {
                assert!(segment.sealed, "L5");
                segment.retired = true;
            });
        }
    }

    pub(super) fn remove(&self, ids: &[SegmentId]) {
        let State { table, partial, .. } = &mut *self.state.lock();
        for id in ids {
            assert!(table.get(*id).is_none_or(|segment| segment.retired), "L5");
            table.set(*id, None);
            partial.retain(|partial| partial.segment != *id);
        }
    }

    /// Enters segments as recovery has found them.
    pub(super) fn restore(&self, segments: impl IntoIterator<Item = (SegmentId, Segment)>) {
        let table = &mut self.state.lock().table;
        for (id, segment) in segments {
            table.set(id, Some(segment));
        }
    }

    /// Enters a whole segment that was never written.
    #[cfg(feature = "shelf")]
    pub fn pretend(&self, id: SegmentId, layout: Layout, len: ShardOffset) {
        let segment = Segment {
            sealed: true,
            holders: layout.nodes(),
            ..Segment::new(layout, len)
        };
        self.restore([(id, segment)]);
    }

    /// Takes what an anchor knows of single shards.
    pub(super) fn restore_shards(&self, anchor: &Anchor) {
        let State { table, partial, .. } = &mut *self.state.lock();
        let kept = anchor.partial_shards.iter().take(MAX_PARTIAL_SHARDS);
        *partial = kept.copied().collect();
        for (id, node) in &anchor.damaged_shards {
            table.update(*id, |segment| segment.mark_damaged(*node));
        }
    }

    /// Works out again which segments were written without some of their nodes. Call it once recovery has
    /// entered them all.
    pub(super) fn restore_shortfalls(&self) {
        let staying = self.membership.staying();
        let state = &mut *self.state.lock();
        let mut left_out = BTreeMap::<_, NodeSet>::new();
        for partial in &state.partial {
            left_out
                .entry(partial.segment)
                .or_default()
                .insert(partial.node);
        }
        for (id, nodes) in left_out {
            state.table.update(id, |segment| {
                if !segment.layout.nodes().covers(staying) {
                    segment.shortfall =
                        Shortfall::on(&segment.layout, segment.layout.nodes() - nodes);
                }
            });
            state.may_lack_quorum = true;
        }
    }

    /// Records that only `holders` took the seal of a segment that recovery left open.
    pub(super) fn seal(&self, id: SegmentId, holders: NodeSet) {
        self.state.lock().table.update(id, |segment| {
            segment.sealed = true;
            segment.holders = segment.holders & holders;
        });
    }

    /// Forgets the segments that recovery has found to begin at or beyond the log's `end`.
    pub(super) fn cut_at(&self, end: Position) {
        let table = &mut self.state.lock().table;
        let later = table.lengths.from(end.segment).map(|(id, _)| id);
        for id in later
            .filter(|id| Position::start_of(*id) >= end)
            .collect::<Vec<_>>()
        {
            table.set(id, None);
        }
    }
}

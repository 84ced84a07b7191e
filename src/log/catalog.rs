//! The catalog: the pool's segments, and which nodes hold a whole shard of each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::SegmentRun;
use crate::layout::{NodeIndex, NodeSet, Position, SegmentId, ShardOffset};
use crate::membership::{Listed, Member, Membership, NodeListing};
use crate::node::ShardFile;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The durable length of each shard.
    pub len: ShardOffset,
    /// It will not grow, and its whole shards are named so. Only then may it be healed or dropped.
    pub sealed: bool,
    /// The nodes that had a whole shard when last seen.
    pub holders: NodeSet,
    /// Nodes whose shard is known to be damaged, whatever its name says.
    pub damaged: NodeSet,
    /// The next checkpoint does without it.
    pub retired: bool,
}

impl Segment {
    fn mark_damaged(&mut self, node: NodeIndex) {
        self.holders.remove(node);
        self.damaged.insert(node);
    }

    fn set_held(&mut self, node: NodeIndex, is_held: impl FnOnce(&Self) -> bool) {
        if is_held(self) {
            self.holders.insert(node);
        } else {
            self.holders.remove(node);
        }
    }
}

/// How far one flush takes a segment.
#[derive(Clone, Copy)]
pub(super) struct Growth {
    pub len: ShardOffset,
    pub ends: bool,
    /// The nodes that will then have all of it, if they sync.
    pub whole: NodeSet,
}

/// Where a listing disagrees with the catalog.
#[derive(Default)]
pub(super) struct Surprises {
    /// Shards that have been cut short. They now count as damaged.
    pub truncated: Vec<SegmentId>,
    /// One shard that should be there, and is not.
    pub unlisted: Option<SegmentId>,
}

type Segments = BTreeMap<SegmentId, Segment>;

/// A claim about a member is checked under the catalog's lock against the node table, so that one
/// about a member that has been replaced meanwhile is never taken for its successor's.
pub(crate) struct Catalog {
    membership: Arc<Membership>,
    segments: Mutex<Segments>,
}

impl Catalog {
    pub(super) fn new(membership: Arc<Membership>) -> Self {
        Self {
            membership,
            segments: Mutex::default(),
        }
    }

    pub fn get(&self, id: SegmentId) -> Option<Segment> {
        self.segments.lock().get(&id).copied()
    }

    /// The segments from `first` on, oldest first.
    pub fn list_from(&self, first: SegmentId) -> Vec<(SegmentId, Segment)> {
        let segments = self.segments.lock();
        let later = segments.range(first..);
        later.map(|(id, segment)| (*id, *segment)).collect()
    }

    /// Up to `limit` of the segments that follow `after`, oldest first.
    pub fn list_after(&self, after: Option<SegmentId>, limit: usize) -> Vec<(SegmentId, Segment)> {
        let segments = self.segments.lock();
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let later = segments.range((from, Bound::Unbounded)).take(limit);
        later.map(|(id, segment)| (*id, *segment)).collect()
    }

    pub fn list(&self) -> Vec<(SegmentId, Segment)> {
        self.list_from(SegmentId::default())
    }

    /// Calls `visit` for each segment, oldest first. It must not call into the log.
    pub fn for_each(&self, mut visit: impl FnMut(SegmentId, &Segment)) {
        for (id, segment) in &*self.segments.lock() {
            visit(*id, segment);
        }
    }

    pub(super) fn next_after(&self, id: SegmentId) -> Option<SegmentId> {
        let segments = self.segments.lock();
        let mut later = segments.range((Bound::Excluded(id), Bound::Unbounded));
        later.next().map(|(id, _)| *id)
    }

    /// What a node that holds a shard of every segment takes.
    pub fn shard_bytes(&self) -> u64 {
        let segments = self.segments.lock();
        segments.values().map(|segment| segment.len.bytes()).sum()
    }

    /// Whether every segment has enough shards on the nodes that are there, damaged or not.
    pub fn has_enough_shards(&self) -> bool {
        let readable = self.membership.nodes.readable_set();
        self.segments.lock().values().all(|segment| {
            let present = (segment.holders | segment.damaged) & readable;
            self.membership.quorum.can_read(present)
        })
    }

    /// The segments in `range` that a checkpoint or an anchor must list.
    pub(super) fn runs(&self, range: Range<SegmentId>) -> Vec<SegmentRun> {
        let segments = self.segments.lock();
        let within = segments.range(range.start.min(range.end)..range.end);
        let kept = within.filter(|(_, segment)| !segment.retired);
        SegmentRun::pack(kept.map(|(id, segment)| (*id, segment.len)))
    }

    /// Records that `member` has sealed a whole shard of a segment.
    pub fn mark_whole(&self, member: &Arc<Member>, id: SegmentId) {
        if let Some(segment) = self.segments.lock().get_mut(&id)
            && self.membership.nodes.is_current(member)
        {
            segment.holders.insert(member.index);
            segment.damaged.remove(member.index);
        }
    }

    /// Stops counting a shard as whole. False if it was not counted.
    pub(super) fn mark_damaged(&self, member: &Arc<Member>, id: SegmentId) -> bool {
        let mut segments = self.segments.lock();
        let counted = segments.get_mut(&id).filter(|segment| {
            segment.holders.contains(member.index) && self.membership.nodes.is_current(member)
        });
        counted
            .map(|segment| segment.mark_damaged(member.index))
            .is_some()
    }

    /// Records a flush, which the `synced` members have completed.
    pub(super) fn grow<'a>(
        &self,
        growth: &BTreeMap<SegmentId, Growth>,
        synced: impl Iterator<Item = &'a Arc<Member>>,
    ) {
        let mut segments = self.segments.lock();
        let current = synced.filter(|member| self.membership.nodes.is_current(member));
        let current: NodeSet = current.map(|member| member.index).collect();
        for (id, growth) in growth {
            let segment = segments.entry(*id).or_insert(Segment {
                holders: current,
                ..Segment::default()
            });
            assert!(growth.len >= segment.len, "L4");
            assert!(growth.len == segment.len || !segment.sealed, "L4");
            segment.len = growth.len;
            segment.sealed = growth.ends;
            segment.holders = segment.holders & growth.whole & current;
        }
    }

    /// Leaves segments out of every later checkpoint and anchor.
    pub(super) fn retire(&self, ids: &[SegmentId]) {
        let mut segments = self.segments.lock();
        for id in ids {
            if let Some(segment) = segments.get_mut(id) {
                assert!(segment.sealed, "L5");
                segment.retired = true;
            }
        }
    }

    pub(super) fn remove(&self, ids: &[SegmentId]) {
        let mut segments = self.segments.lock();
        for id in ids {
            let removed = segments.remove(id);
            assert!(removed.is_none_or(|segment| segment.retired), "L5");
        }
    }

    /// Enters a segment as recovery has found it.
    pub(super) fn restore(&self, id: SegmentId, segment: Segment) {
        self.segments.lock().insert(id, segment);
    }

    /// Records that only `holders` took the seal of a segment that recovery left open.
    pub(super) fn seal(&self, id: SegmentId, holders: NodeSet) {
        if let Some(segment) = self.segments.lock().get_mut(&id) {
            segment.sealed = true;
            segment.holders = segment.holders & holders;
        }
    }

    /// Forgets the segments that recovery has found to begin at or beyond the log's `end`.
    pub(super) fn cut_at(&self, end: Position) {
        let mut segments = self.segments.lock();
        segments.retain(|id, _| Position::start_of(*id) < end);
    }

    /// Compares a node's listing, made after the log had reached `synced`, with what it should hold.
    pub(super) fn take_listing(&self, listing: &NodeListing, synced: Position) -> Surprises {
        let node = listing.member.index;
        let files: Vec<_> = match listing.why {
            Listed::OnDoubtfulArrival => Vec::new(),
            _ => listing.contents.shards_of(self.membership.pool).collect(),
        };
        let segments = &mut *self.segments.lock();
        let mut surprises = Surprises::default();
        for file in &files {
            if let Some(segment) = segments.get_mut(&file.segment)
                && is_truncated(file, node, segment, synced)
            {
                segment.mark_damaged(node);
                surprises.truncated.push(file.segment);
            }
        }
        if listing.why == Listed::ForAudit {
            surprises.unlisted = first_unlisted(segments, node, &files, synced);
        } else {
            relist(segments, node, &files);
        }
        surprises
    }

    /// Records that `node` holds nothing.
    pub(super) fn forget_node(&self, node: NodeIndex) {
        relist(&mut self.segments.lock(), node, &[]);
    }

    /// Records what `node` holds at a new location, and calls `switch` before anyone can see that.
    pub(super) fn replace_node(
        &self,
        node: NodeIndex,
        has_all: impl Fn(SegmentId, &Segment) -> bool,
        switch: impl FnOnce(),
    ) {
        let mut segments = self.segments.lock();
        for (id, segment) in &mut *segments {
            segment.damaged.remove(node);
            segment.set_held(node, |segment| {
                has_all(*id, segment) && (segment.sealed || segment.holders.contains(node))
            });
        }
        switch();
    }
}

/// Replaces what is known of `node` by a listing of its directory.
fn relist(segments: &mut Segments, node: NodeIndex, files: &[&ShardFile]) {
    let lens = |files: Vec<&ShardFile>| -> BTreeMap<_, _> {
        files.iter().map(|file| (file.segment, file.len)).collect()
    };
    let (sealed, open) = files.iter().partition(|file| file.sealed);
    let sealed = lens(sealed);
    let open = lens(open);
    for (id, segment) in segments {
        let needed = segment.len.bytes();
        let is_in = |files: &BTreeMap<_, u64>| files.get(id).is_some_and(|len| *len >= needed);
        if !sealed.contains_key(id) {
            segment.damaged.remove(node);
        }
        segment.set_held(node, |segment| {
            if segment.sealed {
                is_in(&sealed) && !segment.damaged.contains(node)
            } else {
                // A name cannot vouch for a growing shard: it can only show that it has been lost.
                segment.holders.contains(node) && (needed == 0 || is_in(&open) || is_in(&sealed))
            }
        });
    }
}

fn is_truncated(file: &ShardFile, node: NodeIndex, segment: &Segment, synced: Position) -> bool {
    if segment.damaged.contains(node) {
        false
    } else if file.sealed {
        file.len < segment.len.bytes()
    } else {
        let is_growing = file.segment == synced.segment && !segment.sealed;
        is_growing && segment.holders.contains(node) && file.len < synced.offset.bytes()
    }
}

/// A segment from before `synced` that `node` should hold, and has no file of in `files`.
fn first_unlisted(
    segments: &Segments,
    node: NodeIndex,
    files: &[&ShardFile],
    synced: Position,
) -> Option<SegmentId> {
    let listed: BTreeSet<_> = files.iter().map(|file| file.segment).collect();
    let held = segments
        .iter()
        .filter(|(_, segment)| segment.holders.contains(node) && !segment.retired);
    held.map(|(id, _)| *id)
        .find(|id| Position::start_of(*id) < synced && !listed.contains(id))
}

//! The pool's segments, and which nodes hold a whole shard of each.

use std::collections::{BTreeMap, BTreeSet};

use crate::node::{NodeIndex, NodeSet, Position, SegmentId, ShardFile, ShardOffset};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The durable length of each shard.
    pub len: ShardOffset,
    /// It will not grow, and its whole shards are named so. Only then may it be healed or dropped.
    pub sealed: bool,
    /// The nodes that had a whole shard when last seen.
    pub holders: NodeSet,
    /// Nodes whose shard is known to be damaged, whatever its name says.
    pub suspects: NodeSet,
    /// The next checkpoint does without it.
    pub condemned: bool,
}

impl Segment {
    pub(super) fn new(len: ShardOffset, sealed: bool, holders: NodeSet) -> Self {
        Self {
            len,
            sealed,
            holders,
            suspects: NodeSet::EMPTY,
            condemned: false,
        }
    }
}

#[derive(Default)]
pub(super) struct Inventory {
    pub segments: BTreeMap<SegmentId, Segment>,
}

impl Inventory {
    /// Replaces what is known of `node` by a listing of its directory.
    pub fn relist(&mut self, node: NodeIndex, files: &[ShardFile]) {
        let files: BTreeMap<_, _> = files
            .iter()
            .map(|file| ((file.segment, file.sealed), file.len))
            .collect();
        for (&id, segment) in &mut self.segments {
            let long_enough = |sealed| {
                files
                    .get(&(id, sealed))
                    .is_some_and(|len| *len >= segment.len.bytes())
            };
            if !files.contains_key(&(id, true)) {
                segment.suspects.remove(node);
            }
            let whole = if segment.sealed {
                long_enough(true) && !segment.suspects.contains(node)
            } else {
                // A name cannot vouch for a growing shard: it can only show that it has been lost.
                segment.holders.contains(node)
                    && (segment.len == ShardOffset::ZERO || long_enough(false) || long_enough(true))
            };
            if whole {
                segment.holders.insert(node)
            } else {
                segment.holders.remove(node)
            }
        }
    }

    /// The segments whose shard in `files` has been cut short. The listing was made after the log
    /// had reached `synced`.
    pub fn truncated(
        &self,
        node: NodeIndex,
        files: &[ShardFile],
        synced: Position,
    ) -> Vec<SegmentId> {
        let is_short = |file: &&ShardFile| match self.segments.get(&file.segment) {
            Some(segment) if segment.suspects.contains(node) => false,
            Some(segment) if file.sealed => file.len < segment.len.bytes(),
            Some(segment) if file.segment == synced.segment && segment.holders.contains(node) => {
                !segment.sealed && file.len < synced.offset.bytes()
            }
            _ => false,
        };
        files
            .iter()
            .filter(is_short)
            .map(|file| file.segment)
            .collect()
    }

    /// A segment from before `synced` that `node` should hold, and has no file of in `files`.
    pub fn first_unlisted(
        &self,
        node: NodeIndex,
        files: &[ShardFile],
        synced: Position,
    ) -> Option<SegmentId> {
        let listed: BTreeSet<_> = files.iter().map(|file| file.segment).collect();
        let mut held = self
            .segments
            .iter()
            .filter(|(_, segment)| segment.holders.contains(node) && !segment.condemned);
        held.find(|(id, _)| Position::start_of(**id) < synced && !listed.contains(id))
            .map(|(id, _)| *id)
    }

    /// The segments in `range` that a checkpoint or an anchor must list.
    pub fn listed(
        &self,
        range: std::ops::Range<SegmentId>,
    ) -> impl Iterator<Item = (SegmentId, ShardOffset)> + '_ {
        let kept = self.segments.range(range.start.min(range.end)..range.end);
        kept.filter(|(_, segment)| !segment.condemned)
            .map(|(id, segment)| (*id, segment.len))
    }
}

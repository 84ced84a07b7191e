//! The anchor, where recovery starts.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoding::{self, DecodeError};
use super::record::MAX_COUNTER;
use super::{Record, RecordBody, RecordKind, SegmentRun, Twins};
use crate::layout::{Epoch, NodeIndex, NodeSet, Position, SegmentId, ShardOffset};

/// Where recovery starts. It refers only to what is already durable on a quorum, so any copy
/// will do, even one whose writing was cut short.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub epoch: Epoch,
    pub sequence: u64,
    /// Whatever is acknowledged beyond `head` is on every one of these nodes.
    pub members: NodeSet,
    /// The last checkpoint. A pool has none until its first.
    pub root: Option<Twins>,
    /// The root lists the segments before this one.
    pub listed_before: SegmentId,
    /// The closed segments from `listed_before` on.
    pub recent: Vec<SegmentRun>,
    /// Commits from here on are not in the checkpoint.
    pub replay_from: Position,
    /// Commits that a rollback gave up.
    pub abandoned: Vec<Range<Position>>,
    /// The log is durable up to here at least.
    pub head: Position,
    /// For each node, the mount point of the drive that it was last seen on.
    pub drives: Vec<serde_bytes::ByteBuf>,
    pub partial_shards: Vec<PartialShard>,
    /// Shards with bad chunks. Their names may not say so, if their drives cannot be written.
    pub damaged_shards: Vec<(SegmentId, NodeIndex)>,
}

/// A shard whose node dropped out while it was growing. Its first `len` bytes need no healing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartialShard {
    pub segment: SegmentId,
    pub node: NodeIndex,
    pub len: ShardOffset,
}

impl Anchor {
    /// A later anchor has a greater rank.
    pub fn rank(&self) -> (Epoch, u64) {
        (self.epoch, self.sequence)
    }
}

/// One node's copy of an anchor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AnchorCopy {
    pub anchor: Anchor,
    /// The copy was given to a node that had lost its own, so it proves nothing about what else
    /// the node should have.
    pub second_hand: bool,
    /// The node had all of the log up to the anchor's head, except perhaps these segments. Opening
    /// goes by that, rather than look at every shard.
    pub gaps: Vec<Range<SegmentId>>,
}

impl AnchorCopy {
    /// The gap of a node that nothing is known about.
    pub const ALL_SEGMENTS: Range<SegmentId> = SegmentId::MIN..SegmentId::MAX;

    pub fn second_hand(anchor: Anchor) -> Self {
        Self {
            anchor,
            second_hand: true,
            gaps: vec![Self::ALL_SEGMENTS],
        }
    }

    /// How much of a segment this copy says that its node has.
    pub fn vouches_until(&self, id: SegmentId) -> ShardOffset {
        let head = self.anchor.head;
        if id > head.segment || self.gaps.iter().any(|gap| gap.contains(&id)) {
            ShardOffset::ZERO
        } else if id == head.segment {
            head.offset
        } else {
            ShardOffset(u32::MAX)
        }
    }
}

impl RecordBody for AnchorCopy {
    const KIND: RecordKind = RecordKind::Anchor;
    const VERSION: u16 = 2;

    fn from_older(_version: u16, encoded: &[u8]) -> Result<Self, DecodeError> {
        let old: AnchorCopyV1 = encoding::decode(encoded, Record::NAME)?;
        Ok(Self {
            anchor: Anchor {
                epoch: old.epoch,
                sequence: old.sequence,
                members: old.members,
                root: old.root,
                listed_before: old.listed_before,
                recent: old.recent,
                replay_from: old.replay_from,
                abandoned: old.abandoned,
                head: old.head,
                drives: old.drives,
                partial_shards: Vec::new(),
                damaged_shards: Vec::new(),
            },
            second_hand: old.second_hand,
            gaps: vec![Self::ALL_SEGMENTS],
        })
    }

    fn is_plausible(&self) -> bool {
        let anchor = &self.anchor;
        anchor.epoch.is_plausible()
            && anchor.sequence < MAX_COUNTER
            && anchor.head.segment.epoch == anchor.epoch
            && anchor.replay_from <= anchor.head
    }
}

/// The anchor as format 1 had it.
#[derive(Deserialize)]
struct AnchorCopyV1 {
    epoch: Epoch,
    sequence: u64,
    members: NodeSet,
    root: Option<Twins>,
    listed_before: SegmentId,
    recent: Vec<SegmentRun>,
    replay_from: Position,
    abandoned: Vec<Range<Position>>,
    head: Position,
    drives: Vec<serde_bytes::ByteBuf>,
    second_hand: bool,
}

//! The anchor, where recovery starts.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoding::{self, DecodeError};
use super::record::MAX_COUNTER;
use super::{
    AnchorRank, Record, RecordBody, RecordKind, SegmentRun, Shape, StoredLayout, StoredNode, Twins,
};
use crate::layout::{ColumnSet, Epoch, NodeIndex, NodeSet, Position, SegmentId, ShardOffset};

/// Where recovery starts. It refers only to what is already durable on a quorum, so any copy
/// will do, even one whose writing was cut short.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub epoch: Epoch,
    pub sequence: u64,
    /// Whatever is acknowledged beyond `head` is on every one of these nodes that has a column of it.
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
    /// The node of each column, in all that is acknowledged from `head` on.
    pub head_nodes: Vec<NodeIndex>,
    /// Segments that the root lists, and whose layouts have changed since.
    pub moved: Vec<StoredLayout>,
    pub shape: Shape,
    pub partial_shards: Vec<PartialShard>,
    /// Shards with bad chunks. Their names may not say so, if their drives cannot be written.
    pub damaged_shards: Vec<(SegmentId, NodeIndex)>,
    /// In an encrypted pool, a commit that every recovery reaches, even one that never sees this anchor.
    /// Replaying must get as far as any node says.
    pub last_commit: Position,
}

/// A shard whose node dropped out while it was growing. Its first `len` bytes need no healing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartialShard {
    pub segment: SegmentId,
    pub node: NodeIndex,
    pub len: ShardOffset,
}

impl Anchor {
    pub fn rank(&self) -> AnchorRank {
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
    /// The node had all its shards of the log up to the anchor's head, except perhaps these segments. Opening
    /// goes by that, rather than look at every shard.
    pub gaps: Vec<Range<SegmentId>>,
}

impl AnchorCopy {
    /// The gap of a node that nothing is known about.
    pub const ALL_SEGMENTS: Range<SegmentId> = SegmentId::MIN..SegmentId::MAX;

    /// The newest of the sound ones. Each lists every node, so decoding all would be slow in a wide pool.
    pub fn newest<'a>(records: impl Iterator<Item = &'a Record>) -> Option<Self> {
        let mut records = Vec::from_iter(records.filter(|record| record.kind == Self::KIND));
        // Every version begins with its rank.
        let rank = |record: &&Record| Some(encoding::decode_start::<AnchorRank>(&record.body)?.0);
        records.sort_by_cached_key(rank);
        records.iter().rev().find_map(|record| record.decode().ok())
    }

    pub fn second_hand(anchor: Anchor) -> Self {
        Self {
            anchor,
            second_hand: true,
            gaps: vec![Self::ALL_SEGMENTS],
        }
    }

    /// Whether this copy, found on `node`, shows that the node has kept what it synced.
    pub fn is_of_witness(&self, node: NodeIndex) -> bool {
        let Anchor { members, shape, .. } = &self.anchor;
        match self.second_hand {
            false => members.contains(node),
            // It was given this before it was added, when it had nothing to lose.
            true => !shape.codes.is_empty() && !shape.nodes.contains_key(&node),
        }
    }

    /// Whether `node`, which has this copy, may lack part of the log that `newest` describes. A member
    /// with an older copy may have only just rejoined.
    pub fn is_behind(&self, node: NodeIndex, newest: &Anchor) -> bool {
        let has_gaps = !self.gaps.is_empty() && !self.anchor.epoch.is_of_format_1();
        let is_left_out = !newest.members.is_empty() && !newest.members.contains(node);
        has_gaps || is_left_out || self.anchor.rank() < newest.rank()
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
        let node = |drive| StoredNode {
            drive,
            ..StoredNode::default()
        };
        let numbers = (0..=u8::MAX).map(|number| NodeIndex::new(number.into()));
        let members = old.members.iter();
        Ok(Self {
            anchor: Anchor {
                epoch: old.epoch,
                sequence: old.sequence,
                members: members.map(|it| NodeIndex::new(it.get())).collect(),
                root: old.root,
                listed_before: old.listed_before,
                recent: old.recent,
                replay_from: old.replay_from,
                abandoned: old.abandoned,
                head: old.head,
                head_nodes: Vec::new(),
                moved: Vec::new(),
                shape: Shape {
                    nodes: numbers.zip(old.drives.into_iter().map(node)).collect(),
                    ..Shape::default()
                },
                partial_shards: Vec::new(),
                damaged_shards: Vec::new(),
                last_commit: Position::default(),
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
            && anchor.shape.is_plausible()
            && anchor
                .shape
                .codes
                .iter()
                .all(|(first, _)| *first <= anchor.head.segment)
    }
}

/// The anchor as format 1 had it.
#[derive(Deserialize)]
struct AnchorCopyV1 {
    epoch: Epoch,
    sequence: u64,
    /// A node was the same as a column.
    members: ColumnSet,
    root: Option<Twins>,
    listed_before: SegmentId,
    recent: Vec<SegmentRun>,
    replay_from: Position,
    abandoned: Vec<Range<Position>>,
    head: Position,
    drives: Vec<serde_bytes::ByteBuf>,
    second_hand: bool,
}

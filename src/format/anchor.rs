//! The anchor, where recovery starts, and the checkpoint root that it leads to.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoding::{DecodeError, Wrapped};
use super::record::MAX_COUNTER;
use super::{RecordBody, RecordKind, Twins};
use crate::layout::{Epoch, NodeSet, Position, SegmentId, ShardOffset};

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
}

impl RecordBody for AnchorCopy {
    const KIND: RecordKind = RecordKind::Anchor;
    const VERSION: u16 = 1;

    fn is_plausible(&self) -> bool {
        let anchor = &self.anchor;
        anchor.epoch.is_plausible()
            && anchor.sequence < MAX_COUNTER
            && anchor.head.segment.epoch == anchor.epoch
            && anchor.replay_from <= anchor.head
    }
}

/// A checkpoint: all that is needed besides the commits that follow it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    pub segments: Vec<SegmentRun>,
    #[serde(with = "serde_bytes")]
    pub metadata: Vec<u8>,
}

impl Wrapped for Root {
    const MAGIC: [u8; 8] = *b"mendROOT";
    const NAME: &'static str = "checkpoint root";
    const VERSION: u16 = 1;
}

/// Segments with consecutive numbers, and the length of each one's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRun {
    pub first: SegmentId,
    /// Which of the pool's codes they use. There is only code 0 so far.
    pub code: u8,
    pub lens: Vec<ShardOffset>,
}

impl SegmentRun {
    pub fn pack(segments: impl Iterator<Item = (SegmentId, ShardOffset)>) -> Vec<Self> {
        let mut runs = Vec::<Self>::new();
        let mut expected = None;
        for (id, len) in segments {
            match runs.last_mut() {
                Some(run) if expected == Some(id) => run.lens.push(len),
                _ => runs.push(Self {
                    first: id,
                    code: 0,
                    lens: vec![len],
                }),
            }
            expected = Some(id.next());
        }
        runs
    }

    pub fn unpack(runs: &[Self]) -> Result<BTreeMap<SegmentId, ShardOffset>, DecodeError> {
        let mut segments = BTreeMap::new();
        for run in runs {
            if run.code != 0 {
                return Err(DecodeError::Features("segment table", run.code.into()));
            }
            let ids = std::iter::successors(Some(run.first), |id| Some(id.next()));
            segments.extend(ids.zip(run.lens.iter().copied()));
        }
        Ok(segments)
    }
}

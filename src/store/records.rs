//! What the store keeps whole on every node, and the root that those records lead to.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Twins;
use crate::code::CodeSpec;
use crate::codec::{self, DecodeError, Wrapped};
use crate::node::{
    Contents, Epoch, NodeSet, Owner, PoolId, Position, RecordKind, SegmentId, ShardOffset,
};

/// What never changes about a pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub code: CodeSpec,
    pub created_unix_ms: u64,
}

/// Where recovery starts. It refers only to what is already durable on a quorum, so any copy
/// will do, even one whose writing was cut short.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Anchor {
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
    pub fn version(&self) -> (Epoch, u64) {
        (self.epoch, self.sequence)
    }
}

/// One node's copy of an anchor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct AnchorCopy {
    pub anchor: Anchor,
    /// The copy was given to a node that had lost its own, so it proves nothing about what else
    /// the node should have.
    pub second_hand: bool,
}

/// A checkpoint: all that is needed besides the commits that follow it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Root {
    pub segments: Vec<SegmentRun>,
    #[serde(with = "serde_bytes")]
    pub metadata: Vec<u8>,
}

impl Wrapped for Root {
    const MAGIC: [u8; 8] = *b"mendROOT";
    const NAME: &'static str = "checkpoint root";
}

/// Segments with consecutive numbers, and the length of each one's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SegmentRun {
    pub first: SegmentId,
    /// Which of the pool's codes they use. There is only code 0 so far.
    pub code: u8,
    pub lens: Vec<ShardOffset>,
}

pub(super) fn to_runs(segments: impl Iterator<Item = (SegmentId, ShardOffset)>) -> Vec<SegmentRun> {
    let (mut runs, mut expected) = (Vec::<SegmentRun>::new(), None);
    for (id, len) in segments {
        match runs.last_mut() {
            Some(run) if expected == Some(id) => run.lens.push(len),
            _ => runs.push(SegmentRun {
                first: id,
                code: 0,
                lens: vec![len],
            }),
        }
        expected = Some(id.next());
    }
    runs
}

pub(super) fn from_runs(
    runs: &[SegmentRun],
) -> Result<BTreeMap<SegmentId, ShardOffset>, DecodeError> {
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

/// The sound record of `kind` that a directory holds for `pool`, and whose copy it is.
pub(super) fn paper<T: serde::de::DeserializeOwned>(
    contents: &Contents,
    pool: PoolId,
    kind: RecordKind,
) -> Option<(Owner, T)> {
    let mut papers = contents.papers.iter().flatten();
    let record = papers.find(|record| record.kind == kind && record.owner.pool == pool)?;
    Some((
        record.owner,
        codec::decode(&record.body, "node record").ok()?,
    ))
}

#[cfg(any(test, fuzzing))]
pub(crate) fn decode_records(bytes: &[u8]) {
    let root = codec::unwrap::<Root>(&crate::fuzz::forge::<Root>(bytes));
    let copy = codec::decode::<AnchorCopy>(bytes, "anchor");
    drop((
        root.and_then(|root| from_runs(&root.segments)),
        copy.and_then(|copy| from_runs(&copy.anchor.recent)),
    ));
    drop(codec::decode::<Identity>(bytes, "identity"));
}

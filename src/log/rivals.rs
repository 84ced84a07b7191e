//! Finds out whether another process has written to the pool since recovery read it.
//!
//! Locks normally rule that out, but not every network filesystem passes them on. Once a node has
//! promised a new epoch, no earlier writer is told that a write to it has succeeded. So if the nodes
//! are unchanged after the promise, recovery has seen all that was ever acknowledged.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::{Log, Result};
use crate::format::{AnchorCopy, AnchorRank, RecordKind};
use crate::layout::{NodeIndex, ShardId};
use crate::membership::{FenceReason, Members, WriteError};
use crate::node::{Lane, Node};

/// What recovery saw of one node.
pub(super) struct Seen {
    pub had_anchor: bool,
    /// The shards that the last writer could have added to, each with the most that it may have now.
    pub lengths: Vec<(ShardId, u64)>,
}

impl Seen {
    /// `newest` is the rank of the newest anchor that this process knows.
    fn has_changed(&self, node: &dyn Node, newest: AnchorRank) -> io::Result<bool> {
        let shards = Vec::from_iter(self.lengths.iter().map(|(shard, _)| *shard));
        let has_grown = node.shard_files(&shards)?.iter().any(|file| {
            let mut lengths = self.lengths.iter();
            lengths.any(|(shard, most)| shard.segment == file.segment && file.len > *most)
        });
        let record = self
            .had_anchor
            .then(|| node.read_record(RecordKind::Anchor));
        let copy = record.and_then(|it| it.ok()??.decode::<AnchorCopy>().ok());
        Ok(has_grown || copy.is_some_and(|copy| copy.anchor.rank() > newest))
    }
}

/// Fences this process if the shards or the anchor of any of `members` have changed since they were `seen`.
/// Otherwise returns `members`, without those that did not answer. Servers are not asked, since they
/// serve one writer at a time.
pub(super) fn require_no_other_writer(
    log: &Log,
    seen: &Arc<BTreeMap<NodeIndex, Seen>>,
    members: &Members,
) -> Result<Members> {
    let membership = &log.membership;
    let asked = members.among(members.set() - log.nodes().remote());
    let asked = asked.among(seen.keys().copied().collect());
    let needed = (membership.quorum().to_write()).saturating_sub(members.len() - asked.len());
    let newest = membership.anchor.rank();
    let seen = seen.clone();
    let answers = asked.call_each(Lane::Write, needed, move |index, node| {
        seen[&index].has_changed(&*node, newest)
    });
    if answers.iter().any(|(_, answer)| matches!(answer, Ok(true))) {
        membership.fence(FenceReason::Raced);
        return Err(WriteError::Fenced.into());
    }
    let answers = answers
        .into_iter()
        .map(|(it, answer)| (it, answer.map(drop)));
    let failed = asked.set() - log.nodes().keep_written(answers.collect()).set();
    Ok(membership.require_quorum(members.among(members.set() - failed))?)
}

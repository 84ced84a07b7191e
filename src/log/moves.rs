//! Changes the layout of a sealed segment, one shard at a time.
//!
//! The new node gets a whole shard first. Then the catalog changes, and the next anchor says so. Only
//! once that is on a quorum is the old copy deleted, so a crash at any point leaves one or both.

use std::sync::Arc;

use super::delete::Claim;
use super::{Log, Watch};
use crate::layout::{NodeIndex, Rooms, ShardId};
use crate::membership::Member;

/// A shard on its way to another node. Until it ends, nothing deletes what that node has of it.
pub(crate) struct Arrival {
    pub from: NodeIndex,
    pub to: Arc<Member>,
    claim: Claim,
    watch: Watch,
}

impl Arrival {
    pub fn shard(&self) -> ShardId {
        self.claim.shard
    }
}

impl Log {
    /// The nodes that shards may be placed on, with the room that each has.
    pub fn rooms(&self) -> Rooms {
        self.space.rooms_after(self.tail.totals().coded_bytes)
    }

    /// The length of a shard in a segment of the usual size.
    pub fn usual_shard_bytes(&self) -> u64 {
        self.space.limits().shard
    }

    /// `None` while `to` cannot be written, or still has to delete an earlier copy of that shard.
    pub fn begin_move(&self, shard: ShardId, from: NodeIndex, to: NodeIndex) -> Option<Arrival> {
        let is_new = || (self.catalog.get(shard.segment)).is_some_and(|it| !it.layout.has(to));
        // The flush that sealed it may still have to be repeated.
        let is_durable = shard.segment < self.tail.synced()?.segment;
        let member = self.nodes().writable().get(to).cloned();
        Some(Arrival {
            from,
            to: member.filter(|_| is_durable && self.is_writable())?,
            claim: self.deleter.claim_if(to, shard, is_new)?,
            watch: self.catalog.watch(shard.segment..=shard.segment),
        })
    }

    /// Makes the sealed shard that has arrived the segment's. False if that is no longer wanted.
    pub fn finish_move(&self, arrival: Arrival) -> bool {
        let shard = arrival.shard();
        let Arrival { from, to, .. } = &arrival;
        let mut flusher = self.flusher.lock(self);
        let is_wanted = || self.membership.staying().contains(to.index);
        let moved = self.deleter.claim_if(*from, shard, is_wanted);
        let moved = moved.and_then(|it| Some((it, self.catalog.move_shard(shard, *from, to)?)));
        let Some((vacated, segment)) = moved else {
            self.abandon_move(arrival);
            return false;
        };
        self.settle_doubts(&arrival.watch, to, shard.segment);
        flusher.note_move(vacated);
        self.space.book_move(*from, to.index, segment.len.bytes());
        let (epoch, sequence) = self.membership.anchor.rank();
        self.membership.anchor.amend(|shape| {
            let node = shape.nodes.entry(to.index);
            node.and_modify(|node| node.given_shard_at = (epoch, sequence + 1));
        });
        self.flush_wanted().raise();
        true
    }

    /// Deletes what has arrived so far.
    pub fn abandon_move(&self, arrival: Arrival) {
        self.deleter.delete(&arrival.to, vec![arrival.claim]);
    }
}

//! The log's dealings with its nodes: polling them, and keeping track of the shards that they hold.

use std::io;
use std::sync::Arc;

use super::flush::FlushLock;
use super::{AUDIT_AT_ONCE, Log, Segment, Watch, audit};
use crate::format::AnchorCopy;
use crate::layout::{NodeIndex, NodeSet, SegmentId, ShardId};
use crate::membership::{
    Depth, ErrorCounts, Listed, Member, Members, NewLocation, NodeListing, NodeTable, Poll,
};
use crate::node::{self, Advice, Lane};

impl Log {
    pub fn nodes(&self) -> &NodeTable {
        &self.membership.nodes
    }

    /// Notices what has happened to the nodes. Call it a few times a second. A quick poll of nodes
    /// that have not changed makes no request to their drives.
    pub fn poll_nodes(&self, depth: Depth) {
        let mut poll = self.monitor.begin_poll();
        let synced = self.tail.synced_amount();
        let listings = poll.probe(depth);
        for listing in &listings {
            if listing.why == Listed::OnArrival {
                self.catalog.doubt_start(listing.member.index, None);
            }
            self.take_listing(listing);
        }
        if !listings.is_empty() {
            self.auditor.run_for(self, AUDIT_AT_ONCE);
        }
        self.admit_nodes(&mut poll, &listings);
        self.space.measure(self, synced);
        drop(poll);
        for member in self.nodes().attached().iter() {
            for (id, error) in member.unheard.take() {
                self.report_read_error(member, id, &error);
            }
        }
    }

    /// Takes a node's word for what it holds, unless that is known already, and has it audited.
    pub(super) fn take_listing(&self, listing: &NodeListing) {
        self.auditor.begin(&listing.member, self.clock.uptime());
        if matches!(listing.why, Listed::OnArrival | Listed::OnDoubtfulArrival) {
            let copy = listing.own_anchor(self.membership.pool);
            let given_shard_at = self.membership.anchor.shape(|shape| {
                let stored = shape.nodes.get(&listing.member.index);
                stored.map(|node| node.given_shard_at)
            });
            let copy = copy.filter(|copy| {
                !copy.gaps.contains(&AnchorCopy::ALL_SEGMENTS)
                    && Some(copy.anchor.rank()) >= given_shard_at
            });
            if copy.is_none() {
                self.auditor.count_afresh(listing.member.index);
            }
            self.catalog.trust(listing.member.index, copy.as_ref());
        }
    }

    /// The nodes that are known to lack what the catalog says they lack, and can be given it.
    pub fn nodes_to_heal(&self) -> NodeSet {
        self.nodes().writable_set() - self.uncounted_nodes()
    }

    /// The nodes that may have far more than the catalog knows of yet.
    pub fn uncounted_nodes(&self) -> NodeSet {
        self.auditor.uncounted()
    }

    pub(super) fn admit_nodes(&self, poll: &mut Poll<'_>, listings: &[NodeListing]) {
        let irreplaceable = || self.catalog.irreplaceable_nodes();
        let joined = poll.admit(listings, irreplaceable, |node| {
            self.catalog.forget_node(node)
        });
        for member in self.nodes().attached().among(joined).iter() {
            self.auditor.sweep(member, self.clock.uptime());
        }
        if !joined.is_empty() {
            self.flush_wanted().raise();
        }
    }

    /// Audits the shards that `members` have of one segment. Their next reads come from the drives:
    /// after a failed sync, the cache holds bytes that a drive does not.
    pub fn audit_segment(&self, members: &Members, id: SegmentId) {
        let Some(segment) = self.catalog.get(id) else {
            return;
        };
        let shards = members.shards_of(id, &segment.layout);
        let answers = shards.call_each(Lane::Repair, members.len(), move |shard, node| {
            node.advise(shard, 0..u32::MAX.into(), Advice::Evict);
            Ok((shard, node.shard_files(&[shard])?))
        });
        for (member, answer) in answers {
            match answer {
                Ok((shard, files)) => {
                    if files.is_empty() && segment.damaged.contains(member.index) {
                        self.auditor.wake(member.index);
                    }
                    audit::compare(self, &member, &[(shard, segment)], &files);
                }
                Err(error) => {
                    self.nodes().read_failed(&member, &error);
                    self.doubt_start_beyond(member.index, id, 0);
                }
            }
        }
    }

    /// Stops trusting the start of a partial shard, if that is longer than the bytes `seen` of it.
    pub(super) fn doubt_start_beyond(&self, node: NodeIndex, id: SegmentId, seen: u64) {
        if seen < self.catalog.sound_start(id, node).bytes() {
            self.catalog.doubt_start(node, Some(id));
        }
    }

    /// Whether whoever was changing the node directories has finished.
    pub fn is_settled(&self) -> bool {
        self.monitor.is_settled()
    }

    /// The nodes that could tell, after a crash now, whether the end of the log was acknowledged,
    /// and how many of them recovery needs to be sure of an answer.
    pub fn witnesses(&self) -> (NodeSet, usize) {
        let anchor = &self.membership.anchor;
        let is_in_doubt = self.tail.has_unsynced() || self.torn.has_loose_ends();
        let needed = if is_in_doubt {
            self.newest_geometry().data()
        } else {
            1
        };
        match anchor.members() {
            members if members.is_empty() => (anchor.head_nodes(), needed),
            members => (anchor.head_nodes() & members, needed),
        }
    }

    /// Records that a shard that should be whole has `chunks` bad chunks, so that it gets healed.
    pub fn report_damage(&self, member: &Arc<Member>, id: SegmentId, chunks: u64) {
        if self.catalog.mark_damaged(member, id) {
            self.note_damaged_shard(member, id, chunks);
        }
    }

    /// Records a failed read. Rewriting what could not be read often cures it.
    pub fn report_read_error(&self, member: &Arc<Member>, id: SegmentId, error: &io::Error) {
        self.nodes().read_failed(member, error);
        if node::may_be_bad_sector(error) && self.catalog.mark_damaged(member, id) {
            self.catalog.postpone(id);
            self.unseal(member, id);
        }
    }

    /// Call it once a shard that was written under `watch` counts as whole. If that shard was doubted
    /// meanwhile, it stops counting until the healer has verified it.
    pub fn settle_doubts(&self, watch: &Watch, member: &Arc<Member>, id: SegmentId) {
        if watch.has_doubted(id, member.index) && self.catalog.mark_damaged(member, id) {
            self.unseal(member, id);
        }
    }

    pub(super) fn note_damaged_shard(&self, member: &Arc<Member>, id: SegmentId, chunks: u64) {
        self.unseal(member, id);
        log::warn!("node {}'s shard of segment {id} is damaged", member.index);
        let errors = ErrorCounts::bad_checksums(chunks);
        self.nodes().charge(member.index, errors);
    }

    /// Makes the doubt about a shard outlive this process.
    fn unseal(&self, member: &Member, id: SegmentId) {
        let sealed = self.catalog.get(id).filter(|segment| segment.sealed);
        let shard = sealed.and_then(|segment| segment.layout.shard_on(id, member.index));
        self.membership.anchor.set_due();
        if let Some(shard) = shard.filter(|_| self.is_writable()) {
            member.post(Lane::Repair, move |node| drop(node.unseal(shard)));
        }
    }

    /// Deletes those of a member's `shards` that are no part of the durable log.
    pub(super) fn delete_strays(&self, member: &Member, shards: impl Iterator<Item = ShardId>) {
        // A segment enters the catalog before the log is durable beyond it.
        let synced = self.tail.synced().unwrap_or_default().segment;
        self.delete_unneeded(member, shards.filter(|shard| shard.segment < synced));
    }

    /// Deletes those of a member's `shards` whose segment is gone, or has a whole one elsewhere.
    pub(super) fn delete_unneeded(&self, member: &Member, shards: impl Iterator<Item = ShardId>) {
        let readable = self.nodes().readable_set();
        let is_unneeded = |shard: ShardId| {
            self.catalog.get(shard.segment).is_none_or(|segment| {
                let holder = segment.layout.by_column().get(shard.column.get());
                holder.is_none_or(|it| {
                    *it != member.index && (segment.holders & readable).contains(*it)
                })
            })
        };
        let claim = |shard| (self.deleter).claim_if(member.index, shard, || is_unneeded(shard));
        self.deleter
            .delete(member, shards.filter_map(claim).collect());
    }

    /// Holds up polls and flushes, so that no node comes or goes and no segment grows.
    pub fn pause(&self) -> Paused<'_> {
        Paused {
            log: self,
            poll: self.monitor.begin_poll(),
            _flusher: self.flusher.lock(self),
        }
    }
}

/// See [`Log::pause`]. What is not durable yet stays in memory, for every node that joins.
pub(crate) struct Paused<'a> {
    log: &'a Log,
    pub(super) poll: Poll<'a>,
    _flusher: FlushLock<'a>,
}

impl Paused<'_> {
    /// Makes `location` its node's. `has_all` says whether it has all of a shard.
    pub fn switch_to(
        mut self,
        location: &NewLocation,
        has_all: impl Fn(ShardId, &Segment) -> bool,
    ) {
        let switch = || self.poll.switch_to(location);
        let node = location.member.index;
        self.log.catalog.replace_node(node, has_all, switch);
        (self.log.auditor).sweep(&location.member, self.log.clock.uptime());
    }

    /// Writes no more, and lets other processes have the nodes.
    pub fn release_nodes(mut self) {
        self.poll.release_nodes();
    }
}

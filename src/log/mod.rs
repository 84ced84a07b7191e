//! The erasure-coded log: append, commit, read and recover. It knows bytes and segments, not files.
//!
//! It starts no thread: its owner calls [`Log::poll_nodes`] and [`Log::flush_if_due`] regularly.
//!
//! # Invariants
//!
//! Each is asserted where it could be broken.
//!
//! - **L1.** The durable end of the log never goes back, and never passes the end of what is coded.
//! - **L2.** Every stripe beyond the durable end is in memory, or has been written to a quorum of
//!   this host's own drives. There is no gap.
//! - **L3.** A position counts as durable only once every member of the newest anchor has synced
//!   it, and those are a quorum. So after a crash, one member that lacks a stripe proves that
//!   nobody was told that it was safe.
//! - **L4.** A segment never shrinks, and once sealed, never grows.
//! - **L5.** A segment is deleted only if it is sealed, and a checkpoint has done without it.

mod audit;
mod batch;
mod catalog;
mod catch_up;
mod decode;
mod delete;
mod error;
mod flush;
mod new_epoch;
mod open;
mod read;
mod recovery;
mod replay;
mod scan;
mod space;
mod tail;
mod torn;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use audit::Audit;
pub(crate) use catalog::{Catalog, Group, Segment};
pub(crate) use error::{LogError, Result};
pub(crate) use open::{IfUnreadable, OpeningLog};
pub(crate) use recovery::Replay;
pub(crate) use tail::Alignment;

use crate::clock::Clock;
use crate::format::{AnchorCopy, DecodeError, Extent, Geometry, Twins};
use crate::layout::{NodeIndex, NodeSet, Position, SegmentId};
use crate::membership::{
    Depth, ErrorCounts, Listed, Member, Members, Membership, Monitor, NewLocation, NodeListing,
    NodeTable, Poll,
};
use crate::node::{self, Advice, Lane};
use crate::signal::Signal;
use audit::Auditor;
use delete::Deleter;
use flush::{FlushLock, Flusher};
use space::Space;
use tail::Tail;
use torn::TornStripes;

/// No record comes near this.
const MAX_READ_BYTES: u32 = 256 << 20;
/// A node that has just been attached is audited for this long at once, which is enough for most
/// pools. The rest is left to the [`Audit`] task.
const AUDIT_AT_ONCE: Duration = Duration::from_millis(200);

pub(crate) struct Log {
    pub geometry: Arc<Geometry>,
    pub clock: Arc<dyn Clock>,
    pub membership: Arc<Membership>,
    pub catalog: Catalog,
    monitor: Monitor,
    auditor: Auditor,
    flusher: Flusher,
    tail: Tail,
    torn: TornStripes,
    space: Space,
    deleter: Deleter,
}

/// Writing. Only [`Log::admit`] and the calls that make something durable wait for a node.
impl Log {
    /// Whether this process has become the writer. It may have lost its quorum since.
    pub fn is_writer(&self) -> bool {
        self.tail.synced().is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.membership.has_quorum() && !self.membership.is_fenced() && self.is_writer()
    }

    /// Waits, for a bounded time, until the log can take more. Call it before appending, and
    /// outside any lock that readers need.
    pub fn admit(&self) -> Result<()> {
        if !self.admits_now() && self.tail.waits_only_for_writes() {
            self.flusher.lock(self).await_writes()?;
        }
        self.flusher.flush_until(self, || self.admits_now())
    }

    pub fn admits_now(&self) -> bool {
        self.is_writable() && self.tail.has_room()
    }

    pub fn append(&self, bytes: &[u8], alignment: Alignment) -> Result<Extent> {
        self.tail.with(|packer| packer.append(bytes, alignment))
    }

    /// Appends each item twice, so that no stripe and no sector holds both copies.
    pub fn append_twice<T: AsRef<[u8]>>(&self, items: &[T]) -> Result<Vec<Twins>> {
        self.tail.with(|packer| packer.append_twice(items))
    }

    /// Appends a journal record. Once the log is synced to the position returned, recovery will
    /// find the record, and every byte appended before it.
    pub fn commit(&self, record: &[u8]) -> Result<Position> {
        self.tail.with(|packer| packer.commit(record))
    }

    /// A position after every commit so far, and before any to come.
    pub fn cursor(&self) -> Result<Position> {
        self.tail.with(|packer| packer.cursor())
    }

    /// Returns once the log is durable up to `position`.
    pub fn sync(&self, position: Position) -> Result<()> {
        let is_durable = || self.tail.synced() >= Some(position);
        self.flusher.flush_until(self, is_durable)
    }

    /// Makes `metadata` the state that recovery starts from, in place of the commits before
    /// `replay_from`. The `dropped` segments must be sealed, and needed by neither. Returns the
    /// position to sync for it to take effect.
    pub fn checkpoint(
        &self,
        metadata: Vec<u8>,
        replay_from: Position,
        dropped: &[SegmentId],
    ) -> Result<Position> {
        let mut flusher = self.flusher.lock(self);
        flusher.append_root(metadata, replay_from, dropped)
    }

    /// Closes the segment being written and makes it durable, so that it can be healed or dropped.
    pub fn end_segment(&self) -> Result<()> {
        self.sync(self.tail.with(|packer| packer.end_segment())?)
    }

    /// Does whatever is due, without waiting for absent nodes: takes an epoch, lets nodes join,
    /// syncs full batches, and records in the anchor how far a quiet log has got.
    pub fn flush_if_due(&self) -> Result<()> {
        self.flusher.run(self, |flusher| flusher.flush_if_due())
    }

    /// Raised when [`Log::flush_if_due`] has work that should not wait for its timer.
    pub fn flush_wanted(&self) -> &Signal {
        &self.tail.flush_wanted
    }

    /// Seals the log and anchors its end, so that the next open has nothing to work out.
    pub fn finish(&self) -> Result<()> {
        self.end_segment()?;
        self.membership.anchor.set_due_if_behind(self.cursor()?);
        self.flusher.run(self, |flusher| flusher.flush())
    }
}

/// Reading.
impl Log {
    pub fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        // The length comes from disk, so it is checked before it is allocated.
        if extent.len > MAX_READ_BYTES {
            return Err(DecodeError::Damaged("address of a record").into());
        }
        if !self.contains(extent) {
            return Err(LogError::NoSuchSegment(extent.segment()));
        }
        let mut bytes = vec![0; extent.len as usize];
        self.read_into(extent, &mut bytes)?;
        Ok(bytes)
    }

    pub fn read_twins(&self, twins: Twins) -> Result<Vec<u8>> {
        self.read(twins[0]).or_else(|_| self.read(twins[1]))
    }

    /// Fills `out` from the start of `extent`, with what was written there or not at all.
    pub fn read_into(&self, extent: Extent, out: &mut [u8]) -> Result<()> {
        let extent = self.geometry.slice(extent, 0, out.len() as u32);
        let unknown = || LogError::NoSuchSegment(extent.segment());
        let rest = self.tail.copy_unsynced(extent, out).ok_or_else(unknown)?;
        if rest.bytes == 0 {
            return Ok(());
        }
        let in_catalog = || Some(self.catalog.get(extent.segment())?.holders);
        let holders = rest.unsynced_on.or_else(in_catalog).ok_or_else(unknown)?;
        read::gather(self, extent, holders, &mut out[..rest.bytes])
    }

    /// Reads what the catalog is loaded from, and so cannot know of yet.
    fn read_unlisted(&self, twins: Twins) -> Result<Vec<u8>> {
        let read = |extent: Extent| {
            if !(1..=MAX_READ_BYTES).contains(&extent.len) {
                return Err(DecodeError::Damaged("address of a record").into());
            }
            let mut bytes = vec![0; extent.len as usize];
            let extent = self.geometry.slice(extent, 0, extent.len);
            read::gather(self, extent, self.membership.all(), &mut bytes).map(|()| bytes)
        };
        read(twins[0]).or_else(|_| read(twins[1]))
    }

    /// Tells the nodes that `extent` will be read soon.
    pub fn prefetch(&self, extent: Extent) {
        if let Some(segment) = self.catalog.get(extent.segment()) {
            read::prefetch(self, extent, segment.holders);
        }
    }

    /// Whether all of `extent` has been appended, and not dropped since.
    pub fn contains(&self, extent: Extent) -> bool {
        let last = self.geometry.last_stripe(extent);
        let is_durable = |segment: Segment| last.offset < segment.len;
        // In this order, because a stripe enters the catalog before it leaves memory.
        self.tail.holds(last) || self.catalog.get(last.segment).is_some_and(is_durable)
    }
}

/// Space, in bytes of data.
impl Log {
    /// What can still be appended.
    pub fn free_bytes(&self) -> u64 {
        // A write has failed for want of room, whatever the last measurement says. Until the next
        // one, the other nodes could take a great deal that this one would be left without.
        if self.nodes().any_is_full() {
            return 0;
        }
        let coded_bytes = self.tail.totals().coded_bytes;
        self.geometry.data_in(self.space.free_after(coded_bytes))
    }

    /// What the segments hold, whether or not it is still wanted.
    pub fn stored_bytes(&self) -> u64 {
        self.geometry.data_in(self.catalog.shard_bytes())
    }

    /// What a segment of the usual length holds.
    pub fn segment_bytes(&self) -> u64 {
        self.geometry.data_in(self.space.limits().shard)
    }

    /// What has been appended since the pool was opened, with its padding.
    pub fn appended_bytes(&self) -> u64 {
        self.geometry.data_in(self.tail.totals().coded_bytes)
    }

    /// Waits a bounded time for the space of dropped segments to be free, and measures it.
    pub fn await_deletions(&self) {
        self.deleter.wait(&*self.clock);
        self.poll_nodes(Depth::Quick);
    }
}

/// The nodes, and the shards that they hold.
impl Log {
    pub fn nodes(&self) -> &NodeTable {
        &self.membership.nodes
    }

    /// Notices what has happened to the nodes. Call it a few times a second. A quick poll of nodes
    /// that have not changed makes no request to their drives.
    pub fn poll_nodes(&self, depth: Depth) {
        let mut poll = self.monitor.begin_poll();
        let synced_bytes = self.tail.totals().synced_bytes;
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
        self.space.measure(self, synced_bytes);
        drop(poll);
        for member in self.nodes().attached().iter() {
            for (id, error) in member.take_unheard_errors() {
                self.report_read_error(member, id, &error);
            }
        }
    }

    /// Takes a node's word for what it holds, unless that is known already, and has it audited.
    fn take_listing(&self, listing: &NodeListing) {
        self.auditor.begin(&listing.member, self.clock.uptime());
        if matches!(listing.why, Listed::OnArrival | Listed::OnDoubtfulArrival) {
            let copy = listing.own_anchor(self.membership.pool);
            let copy = copy.filter(|copy| !copy.gaps.contains(&AnchorCopy::ALL_SEGMENTS));
            if copy.is_none() {
                self.auditor.count_afresh(listing.member.index);
            }
            self.catalog.trust(listing.member.index, copy.as_ref());
        }
    }

    /// The nodes that are known to lack what the catalog says they lack, and can be given it.
    pub fn nodes_to_heal(&self) -> NodeSet {
        self.nodes().writable_set() - self.auditor.uncounted()
    }

    fn admit_nodes(&self, poll: &mut Poll<'_>, listings: &[NodeListing]) {
        let joined = poll.admit(listings, |node| self.catalog.forget_node(node));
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
        let expected = Vec::from_iter(self.catalog.get(id).map(|segment| (id, segment)));
        let answers = members.call_each(Lane::Repair, members.len(), move |_, node| {
            node.advise(id, 0..u32::MAX.into(), Advice::Evict);
            node.shard_files(&[id])
        });
        for (member, answer) in answers {
            match answer {
                Ok(files) => {
                    let was_counted = |(_, it): &(_, Segment)| it.damaged.contains(member.index);
                    if files.is_empty() && expected.iter().any(was_counted) {
                        self.auditor.wake(member.index);
                    }
                    audit::compare(self, &member, &expected, &files);
                }
                Err(error) => {
                    self.nodes().read_failed(&member, &error);
                    self.doubt_start_beyond(member.index, id, 0);
                }
            }
        }
    }

    /// Stops trusting the start of a partial shard, if that is longer than the bytes `seen` of it.
    fn doubt_start_beyond(&self, node: NodeIndex, id: SegmentId, seen: u64) {
        if seen < self.catalog.sound_start(id, node).bytes() {
            self.catalog.doubt_start(node, Some(id));
        }
    }

    /// Whether whoever was changing the node directories has finished.
    pub fn is_settled(&self) -> bool {
        self.monitor.is_settled()
    }

    /// The nodes that could tell, after a crash now, whether the end of the log was acknowledged.
    /// Recovery needs `data` of them to be sure of an answer.
    pub fn witnesses(&self) -> NodeSet {
        if self.tail.has_unsynced() || self.torn.has_loose_ends() {
            self.membership.anchor.members()
        } else {
            self.membership.all()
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
            self.unseal(member, id);
        }
    }

    fn note_damaged_shard(&self, member: &Arc<Member>, id: SegmentId, chunks: u64) {
        self.unseal(member, id);
        log::warn!("node {}'s shard of segment {id} is damaged", member.index);
        let errors = ErrorCounts::bad_checksums(chunks);
        self.nodes().charge(member.index, errors);
    }

    /// Makes the doubt about a shard outlive this process.
    fn unseal(&self, member: &Member, id: SegmentId) {
        let is_sealed = self.catalog.get(id).is_some_and(|segment| segment.sealed);
        self.membership.anchor.set_due();
        if is_sealed && self.is_writable() {
            member.post(Lane::Repair, move |node| drop(node.unseal(id)));
        }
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
    poll: Poll<'a>,
    _flusher: FlushLock<'a>,
}

impl Paused<'_> {
    /// Makes `location` its node's. `has_all` says whether it has all of a segment's shard.
    pub fn switch_to(
        mut self,
        location: &NewLocation,
        has_all: impl Fn(SegmentId, &Segment) -> bool,
    ) {
        let switch = || self.poll.switch_to(location);
        let node = location.member.index;
        self.log.catalog.replace_node(node, has_all, switch);
    }

    /// Writes no more, and lets other processes have the nodes.
    pub fn release_nodes(mut self) {
        self.poll.release_nodes();
    }
}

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
//! - **L3.** A position counts as durable only once the newest anchor has its layout, and every
//!   member of that anchor has synced its column of it. So after a crash, one such member that lacks
//!   a stripe proves that nobody was told that it was safe.
//! - **L4.** A segment never shrinks, and once sealed, never grows.
//! - **L5.** A shard is deleted only if its segment is sealed, and an anchor on a quorum has done
//!   without it.
//! - **L6.** A segment keeps its code for life, and its layout until it is sealed and durable.

mod audit;
mod batch;
mod catalog;
mod catch_up;
mod chain;
mod codes;
mod decode;
mod delete;
mod error;
mod flush;
mod forged;
mod gather;
mod lens;
mod moves;
mod new_epoch;
mod open;
mod packer;
mod prefetch;
mod read;
mod recovery;
mod replay;
mod rivals;
mod rooms;
mod scan;
mod shape;
mod shards;
mod shortfall;
mod space;
mod tail;
mod torn;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use audit::Audit;
pub(crate) use catalog::{Availability, Catalog, Group, Segment, Shortfall, Watch};
pub(crate) use error::{LogError, Result};
pub(crate) use gather::{HEDGE_AFTER, Thread};
pub(crate) use moves::Arrival;
pub(crate) use open::{IfUnreadable, OpeningLog};
pub(crate) use packer::Alignment;
pub(crate) use recovery::Replay;
pub(crate) use shape::ShapeError;

use crate::cipher::Cipher;
use crate::clock::Clock;
use crate::format::{DecodeError, Extent, Geometry, Twins};
use crate::layout::{Layout, NodeIndex, NodeSet, Position, SegmentId};
use crate::membership::{Condition, Depth, Members, Membership, Monitor, WriteError};
use crate::signal::Signal;
use audit::Auditor;
use chain::Chain;
use codes::Codes;
use delete::Deleter;
use flush::Flusher;
use forged::ForgedChunks;
use packer::Packer;
use space::Space;
use tail::Tail;
use torn::TornStripes;

/// A node that has just been attached is audited for this long at once, which is enough for most
/// pools. The rest is left to the [`Audit`] task.
const AUDIT_AT_ONCE: Duration = Duration::from_millis(200);

pub(crate) struct Log {
    pub clock: Arc<dyn Clock>,
    pub membership: Arc<Membership>,
    pub catalog: Catalog,
    pub forged: ForgedChunks,
    /// An encrypted log without one is *locked*. It can do all but read and write what is its user's.
    cipher: Option<Arc<Cipher>>,
    codes: Codes,
    monitor: Monitor,
    auditor: Auditor,
    flusher: Flusher,
    tail: Tail,
    torn: TornStripes,
    space: Arc<Space>,
    deleter: Deleter,
}

/// A place between two commits.
pub(crate) struct Mark {
    pub position: Position,
    chain: Chain,
}

/// Encryption.
impl Log {
    pub fn is_encrypted(&self) -> bool {
        self.newest_geometry().chunks.is_encrypted()
    }

    pub fn is_locked(&self) -> bool {
        self.cipher.is_none() && self.is_encrypted()
    }

    fn require_unlocked(&self) -> Result<()> {
        match self.is_locked() {
            true => Err(LogError::Locked),
            false => Ok(()),
        }
    }

    /// For appending what is the user's, and so must never be stored in clear in an encrypted pool.
    fn with_packer<T>(&self, append: impl FnOnce(&mut Packer) -> T) -> Result<T> {
        self.require_unlocked()?;
        self.tail.with(append)
    }

    /// Appends twice each item of the catalog, which must be read without the key.
    fn append_in_clear(&self, items: &[Vec<u8>]) -> Result<Vec<Twins>> {
        (self.tail).with(|packer| packer.in_clear(|packer| packer.append_twice(items)))
    }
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
        self.is_writable() && self.tail.has_room() && !self.tail.read_back_failed()
    }

    /// If the pool has a quorum and yet cannot commit its latest writes, returns the nodes that those were
    /// sent to. Unless the nodes come back with the writes, only a new mount can write again.
    pub fn nodes_blocking_commit(&self) -> Option<NodeSet> {
        let soon_writable = [Condition::Ready, Condition::Settling, Condition::Vacant];
        let soon_writable = self.nodes().having(&soon_writable);
        let read_back_failed = self.tail.read_back_failed();
        let mut layouts = self.tail.unsynced_layouts().into_iter();
        let layout = layouts.find(|it| read_back_failed || !it.is_readable_on(soon_writable))?;
        (self.membership.quorum().can_write(soon_writable)).then_some(layout.nodes())
    }

    pub fn append(&self, bytes: &[u8], alignment: Alignment) -> Result<Extent> {
        self.with_packer(|packer| packer.append(bytes, alignment))
    }

    /// Appends each item twice, so that no stripe and no sector holds both copies.
    pub fn append_twice<T: AsRef<[u8]>>(&self, items: &[T]) -> Result<Vec<Twins>> {
        self.with_packer(|packer| packer.append_twice(items))
    }

    /// Appends a journal record. Once the log is synced to the position returned, recovery will
    /// find the record, and every byte appended before it.
    pub fn commit(&self, record: &[u8]) -> Result<Position> {
        self.with_packer(|packer| packer.commit(record))
    }

    /// The place after every commit so far, and before any to come.
    pub fn mark(&self) -> Result<Mark> {
        self.with_packer(|packer| Mark {
            position: packer.cursor(),
            chain: packer.chain.clone(),
        })
    }

    /// Returns once the log is durable up to `position`.
    pub fn sync(&self, position: Position) -> Result<()> {
        let is_durable = || self.tail.synced() >= Some(position);
        self.flusher.flush_until(self, is_durable)
    }

    /// Makes `metadata` the state that recovery starts from, in place of the commits before
    /// `mark`. The `dropped` segments must be sealed, and needed by neither. Returns the
    /// position to sync for it to take effect.
    pub fn checkpoint(
        &self,
        metadata: &[u8],
        mark: Mark,
        dropped: &[SegmentId],
    ) -> Result<Position> {
        let metadata = mark.chain.link_checkpoint(metadata);
        let mut flusher = self.flusher.lock(self);
        flusher.append_root(metadata, mark.position, dropped)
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

    /// Fails unless `members` are a quorum, and have enough columns of each of the `layouts`.
    fn require_enough(
        &self,
        members: &Members,
        layouts: impl IntoIterator<Item = Layout>,
    ) -> Result<()> {
        let members = self.membership.require_quorum(members.clone())?.set();
        match layouts.into_iter().find(|it| !it.is_readable_on(members)) {
            None => Ok(()),
            Some(_) if self.nodes().any_is_full() => Err(WriteError::NoSpace.into()),
            Some(layout) => Err(LogError::Write(WriteError::NoQuorum {
                writable: (layout.nodes() & members).len(),
                needed: layout.data(),
            })),
        }
    }

    /// Raised when [`Log::flush_if_due`] has work that should not wait for its timer.
    pub fn flush_wanted(&self) -> &Signal {
        &self.tail.flush_wanted
    }

    /// Seals the log and anchors its end, so that the next open has nothing to work out.
    pub fn finish(&self) -> Result<()> {
        self.end_segment()?;
        let end = self.tail.with(|packer| packer.cursor())?;
        self.flusher.lock(self).ask_for_anchor_if_behind(end);
        self.flusher.run(self, |flusher| flusher.flush())
    }
}

/// Codes and layouts.
impl Log {
    pub fn geometry(&self, id: SegmentId) -> Arc<Geometry> {
        self.codes.of(id)
    }

    /// That of what is appended now.
    pub fn newest_geometry(&self) -> Arc<Geometry> {
        self.codes.of(SegmentId::MAX)
    }

    /// The layout that is stored as `nodes`, if it can be that of the segment `id`.
    fn stored_layout(&self, id: SegmentId, nodes: &[NodeIndex]) -> Result<Layout> {
        let layout = self.geometry(id).layout(nodes)?;
        match self.membership.all().covers(layout.nodes()) {
            true => Ok(layout),
            false => Err(DecodeError::Damaged("layout of a segment").into()),
        }
    }
}

/// Space, in bytes of data.
impl Log {
    /// What can still be appended.
    pub fn free_bytes(&self) -> u64 {
        // A write has failed for want of room, whatever the last measurement says. Until the next
        // one, the other nodes could take a great deal that this one would be left without.
        let full = self.nodes().having(&[Condition::Full]);
        let written = self.tail.layout().map_or(full, |layout| layout.nodes());
        if !(full & written).is_empty() {
            return 0;
        }
        let free = self.space.free_after(self.tail.totals().coded_bytes);
        self.newest_geometry().data_in(free)
    }

    /// What the segments hold, whether or not it is still wanted.
    pub fn stored_bytes(&self) -> u64 {
        self.catalog
            .groups()
            .iter()
            .map(|it| self.data_in(it))
            .sum()
    }

    fn data_in(&self, group: &Group) -> u64 {
        self.geometry(group.oldest).data_in(group.shard_bytes)
    }

    /// What a segment of the usual length holds.
    pub fn segment_bytes(&self) -> u64 {
        self.newest_geometry().data_in(self.space.limits().shard)
    }

    /// What has been appended since the pool was opened, with its padding.
    pub fn appended_bytes(&self) -> u64 {
        self.tail.totals().data_bytes
    }

    /// Waits a bounded time for the space of dropped segments to be free, and measures it.
    pub fn await_deletions(&self) {
        self.deleter.wait(&*self.clock);
        self.poll_nodes(Depth::Quick);
    }
}

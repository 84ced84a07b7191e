//! The erasure-coded log: appends, commits, checkpoints, recovery, and the nodes they go to.
//!
//! The store knows bytes and segments, not files. It starts no thread of its own apart from the
//! nodes' lanes: its owner calls [`Store::look`] and [`Store::tend`] regularly.
//!
//! Locks are taken in the order of the fields of [`Store`]. Only `watch` and `flusher` are held
//! while waiting for a node, and no read takes either.

mod append;
mod census;
mod epoch;
mod error;
mod fence;
mod flush;
mod geometry;
mod inventory;
mod member;
mod open;
mod read;
mod records;
mod recovery;
mod relocate;
mod roster;
mod space;
mod survey;
mod tail;
mod walk;
mod watch;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use error::{Result, StoreError};
pub(crate) use geometry::{Extent, Geometry, Twins};
pub(crate) use inventory::Segment;
pub(crate) use member::{Member, Members};
pub(crate) use open::{Environment, Found};
#[cfg(any(test, fuzzing))]
pub(crate) use records::decode_records;
pub(crate) use recovery::Replay;
pub(crate) use relocate::{Destination, MoveError};
pub(crate) use roster::{Condition, ErrorCounts, NodeView, Roster};

use crate::clock::Clock;
use crate::node::{self, Access, Lane, NodeSet, PoolId, Position, SegmentId};
use crate::signal::Signal;

pub(crate) struct Store {
    pub pool: PoolId,
    pub geometry: Arc<Geometry>,
    pub clock: Arc<dyn Clock>,
    identity: records::Identity,
    access: Access,
    shard_limit: Option<u64>,

    watch: Mutex<watch::Watch>,
    flusher: Mutex<flush::Flusher>,
    /// `None` until this process has become the pool's writer.
    tail: Mutex<Option<tail::Tail>>,
    inventory: Mutex<inventory::Inventory>,
    pub roster: Roster,
    /// The newest anchor that any node may have.
    anchor: Arc<Mutex<records::Anchor>>,
    space: Mutex<space::Space>,
    /// The data of stripes that a crash may have torn and recovery kept, until they are completed. They
    /// may be on so few nodes that the next fault is one too many.
    torn: Mutex<BTreeMap<Position, Vec<u8>>>,
    /// Recovery found stripes beyond the last commit, and no anchor has disowned them yet.
    has_loose_ends: AtomicBool,
    /// Since when flushes have been failing.
    stalled_since: Mutex<Option<Duration>>,

    /// The highest epoch promised before the pool was opened, or taken since.
    highest_epoch: Arc<AtomicU64>,
    /// The epoch that this process has chosen to write under, or 0 until it has.
    own_epoch: Arc<AtomicU64>,
    /// Nothing more may be acknowledged before a new anchor is written.
    anchor_due: AtomicBool,
    fenced: AtomicBool,
    settled: AtomicBool,
    /// Each deletion under way holds a clone.
    deleting: Arc<()>,
    /// Raised when [`Store::tend`] has work that should not wait for its timer.
    pub flush_wanted: Signal,
}

impl Store {
    pub fn created(&self) -> Duration {
        Duration::from_millis(self.identity.created_unix_ms)
    }

    /// Whether another process has become the writer since this one did.
    pub fn is_fenced(&self) -> bool {
        self.fenced.load(Ordering::SeqCst)
    }

    /// Whether this process has become the writer, and can reach a quorum.
    pub fn is_writable(&self) -> bool {
        let has_quorum = self.roster.writable_set().len() >= self.geometry.quorum();
        has_quorum && !self.is_fenced() && self.tail.lock().is_some()
    }

    /// Whether every segment has `data` shards on the nodes that are there, damaged or not.
    pub fn has_enough_shards(&self) -> bool {
        let (readable, mut enough) = (self.roster.readable_set(), true);
        self.for_each_segment(|_, segment| {
            enough &=
                ((segment.holders | segment.suspects) & readable).len() >= self.geometry.data();
        });
        enough
    }

    /// The nodes that could tell, after a crash now, whether the end of the log was acknowledged.
    /// Recovery needs `data` of them to be sure of an answer.
    pub fn witnesses(&self) -> NodeSet {
        let in_doubt = self.tail.lock().as_ref().map_or_else(
            || self.has_loose_ends.load(Ordering::SeqCst),
            |tail| !tail.unsynced.is_empty(),
        );
        if in_doubt {
            self.anchor.lock().members
        } else {
            self.geometry.all()
        }
    }

    pub fn segment(&self, id: SegmentId) -> Option<Segment> {
        self.inventory.lock().segments.get(&id).copied()
    }

    pub fn segments(&self) -> Vec<(SegmentId, Segment)> {
        self.inventory
            .lock()
            .segments
            .iter()
            .map(|(id, segment)| (*id, *segment))
            .collect()
    }

    /// Calls `visit` for each segment, oldest first. It must not call into the store.
    pub fn for_each_segment(&self, mut visit: impl FnMut(SegmentId, &Segment)) {
        self.inventory
            .lock()
            .segments
            .iter()
            .for_each(|(id, segment)| visit(*id, segment));
    }

    /// Records that `member` has sealed a whole shard of a segment.
    pub fn report_whole(&self, member: &Arc<Member>, id: SegmentId) {
        let mut inventory = self.inventory.lock();
        if let Some(segment) = inventory.segments.get_mut(&id)
            && self.roster.is_current(member)
        {
            segment.holders.insert(member.index);
            segment.suspects.remove(member.index);
        }
    }

    /// Records that a shard that should be whole has `chunks` bad chunks, so that it gets healed.
    pub fn report_damage(&self, member: &Arc<Member>, id: SegmentId, chunks: u64) {
        if self.distrust(member, id) {
            log::warn!("node {}'s shard of segment {id} is damaged", member.index);
            self.roster.charge(
                member.index,
                ErrorCounts {
                    checksum: chunks,
                    ..ErrorCounts::default()
                },
            );
        }
    }

    /// Records a failed read. Rewriting what could not be read often cures it.
    pub fn report_read_error(&self, member: &Arc<Member>, id: SegmentId, error: &io::Error) {
        self.roster.read_failed(member, error);
        if !node::is_disturbance(error) && error.kind() != io::ErrorKind::TimedOut {
            self.distrust(member, id);
        }
    }

    /// Stops counting a shard as whole. False if it was not counted.
    fn distrust(&self, member: &Arc<Member>, id: SegmentId) -> bool {
        let mut inventory = self.inventory.lock();
        let Some(segment) = inventory.segments.get_mut(&id) else {
            return false;
        };
        if !segment.holders.contains(member.index) || !self.roster.is_current(member) {
            return false;
        }
        segment.holders.remove(member.index);
        segment.suspects.insert(member.index);
        let sealed = segment.sealed;
        drop(inventory);
        if sealed && self.is_writable() {
            member.post(Lane::Repair, move |node| drop(node.unseal(id)));
        }
        true
    }
}

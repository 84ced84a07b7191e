//! How much more the pool can take, and where the next segment goes. A write that the nodes cannot
//! hold is refused, rather than stored with less redundancy.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Log;
use super::rooms::{self, Filesystems};
use crate::format::Geometry;
use crate::layout::{Layout, NodeIndex, NodeSet, Rooms, ShardOffset};
use crate::membership::Membership;

/// Each shard costs a drive a few seeks and flushes, so a drive that a node has to itself gets long ones.
const SHARD_BYTES: u64 = 256 << 20;
const MAX_SEGMENT_BYTES: u64 = 3 << 30;
/// Nodes that share a drive make it seek anyway, and small segments give space back sooner.
const SEGMENT_BYTES_ON_SHARED_DRIVES: u64 = 40 << 20;
/// What a node is sent between syncs, at most. A hard drive writes the greater in a second.
const UNSYNCED_BYTES: [u64; 2] = [16 << 20, 192 << 20];
/// The smallest drive has room for at least this many shards.
const MIN_SHARDS_PER_NODE: u64 = 64;
const MAX_SHARD_BYTES: u64 = 512 << 20;
const MIN_SHARD_BYTES: u64 = 64 << 10;

/// What suits the drives, in bytes of each shard.
#[derive(Clone, Copy, Default)]
pub(super) struct Limits {
    /// A segment is ended once its shards are this long.
    pub shard: u64,
    /// What may be written without a sync. Zero if only memory may hold what is not durable.
    pub unsynced: u64,
}

/// How much of the log was durable when the nodes were about to be probed.
#[derive(Clone, Copy, Default)]
pub(super) struct Synced {
    /// In each column, since the pool was opened.
    pub bytes: u64,
    /// Of the shards that are growing.
    pub offset: ShardOffset,
}

/// Where a segment goes.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub layout: Layout,
    /// It must end by then, or some of the pool's last room would go to waste.
    pub shard_limit: u64,
}

pub(super) struct Space {
    membership: Arc<Membership>,
    /// Set where segments are to be of one size, whatever the drives.
    segment_size: Option<u64>,
    state: Mutex<State>,
}

/// In bytes per column.
#[derive(Default)]
struct State {
    free: u64,
    rooms: Rooms,
    /// How much of the log had been synced before those were measured.
    synced_bytes: u64,
    limits: Limits,
    /// The segments that were not all synced by then: how much was coded before each, and its nodes.
    begun: VecDeque<(u64, NodeSet)>,
}

impl State {
    /// As they will be once `coded_bytes` have been written.
    fn rooms_after(&self, coded_bytes: u64) -> Rooms {
        let mut rooms = self.rooms.clone();
        let ends = self.begun.iter().skip(1).map(|(start, _)| *start);
        for ((start, nodes), end) in self.begun.iter().zip(ends.chain([coded_bytes])) {
            let unmeasured = end.saturating_sub(self.synced_bytes.max(*start));
            for node in nodes.iter() {
                rooms.book(node, unmeasured as i64);
            }
        }
        rooms
    }
}

impl Space {
    pub fn new(membership: Arc<Membership>, segment_size: Option<u64>) -> Self {
        Self {
            membership,
            segment_size,
            state: Mutex::default(),
        }
    }

    /// The room in each column, once `coded_bytes` have been appended to each in all.
    pub fn free_after(&self, coded_bytes: u64) -> u64 {
        let state = self.state.lock();
        let unmeasured = coded_bytes.saturating_sub(state.synced_bytes);
        state.free.saturating_sub(unmeasured)
    }

    pub fn rooms_after(&self, coded_bytes: u64) -> Rooms {
        self.state.lock().rooms_after(coded_bytes)
    }

    pub fn limits(&self) -> Limits {
        self.state.lock().limits
    }

    /// Books a shard that has changed nodes since the last measurement.
    pub fn book_move(&self, from: NodeIndex, to: NodeIndex, bytes: u64) {
        let rooms = &mut self.state.lock().rooms;
        rooms.book(from, -(bytes as i64));
        rooms.book(to, bytes as i64);
    }

    /// Places the segment that begins after `coded_bytes`.
    pub fn place(&self, geometry: &Geometry, coded_bytes: u64) -> Placement {
        let width = geometry.width();
        let eligible = self.membership.eligible();
        let staying = self.membership.staying();
        let state = &mut *self.state.lock();
        let rooms = state.rooms_after(coded_bytes);
        let previous = state
            .begun
            .back()
            .map_or(NodeSet::EMPTY, |(_, nodes)| *nodes);
        let placed = rooms.place(width, state.limits.shard, eligible, previous);
        // With too few nodes to write to, the others get their shards when they are healed.
        let others = (eligible - placed)
            .iter()
            .chain((staying - eligible).iter());
        let nodes: NodeSet = placed.iter().chain(others).take(width).collect();
        state.begun.pop_back_if(|(start, _)| *start == coded_bytes);
        state.begun.push_back((coded_bytes, nodes));

        let has_choice = (eligible & rooms.nodes()).len() > width;
        Placement {
            layout: Layout::in_order(geometry.data(), nodes),
            shard_limit: match has_choice {
                true => rooms.longest_on(placed).max(MIN_SHARD_BYTES),
                false => u64::MAX,
            },
        }
    }

    /// Whether a segment that begins now would get better nodes than `layout` has.
    pub fn has_better_than(&self, layout: &Layout) -> bool {
        let eligible = self.membership.eligible();
        (layout.nodes() & eligible).len() < layout.width().min(eligible.len())
            || !self.membership.staying().covers(layout.nodes())
    }

    fn limits_for(&self, filesystems: &Filesystems, data: u64) -> Limits {
        let is_shared = filesystems.any_is_shared();
        let longest = match is_shared {
            true => SEGMENT_BYTES_ON_SHARED_DRIVES / data,
            false => SHARD_BYTES.min(MAX_SEGMENT_BYTES / data),
        };
        let usual = longest
            .min(filesystems.smallest_share() / MIN_SHARDS_PER_NODE)
            .max(MIN_SHARD_BYTES);
        let [least, most] = UNSYNCED_BYTES;
        Limits {
            shard: self
                .segment_size
                .map_or(usual, |size| (size / data).min(MAX_SHARD_BYTES)),
            unsynced: if is_shared {
                0
            } else {
                (2 * usual).clamp(least, most)
            },
        }
    }

    /// Works from the latest probes, which were made after `synced`. A later state of the log would
    /// not fit them: a new shard's room would count, and so would the inode that it has taken since.
    pub fn measure(&self, log: &Log, synced: Synced) {
        let geometry = log.newest_geometry();
        let filesystems = Filesystems::measure(log, self.membership.staying());
        let limits = self.limits_for(&filesystems, geometry.data() as u64);
        let rooms = filesystems.rooms(limits.shard, synced.offset);
        let free = rooms::usable(&rooms, geometry.width(), MIN_SHARD_BYTES);
        let free = free.saturating_sub(filesystems.to_take_over() / geometry.width() as u64);

        let mut state = self.state.lock();
        while (state.begun.get(1)).is_some_and(|(start, _)| *start <= synced.bytes) {
            state.begun.pop_front();
        }
        state.free = free;
        state.rooms = rooms;
        state.synced_bytes = synced.bytes;
        state.limits = limits;
        drop(state);
        // A process that is not the writer yet takes the limits when it becomes so.
        drop(log.tail.with(|packer| packer.limits = limits));
    }
}

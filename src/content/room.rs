//! Whether the pool has room for a change. Some is always kept back, so that a full pool can still
//! free space.

use crate::log::Log;
use crate::meta::View;

/// Besides its checkpoints, the reserve has a segment and this much twice: once for reclaiming to move
/// things into, and once for the changes that a full pool allows.
const SLACK_BYTES: u64 = 512 << 10;
/// Written 4 KiB at a time and in any order, a file needs one part in this many for its extents.
const EXTENT_OVERHEAD_DIVISOR: u64 = 8;
/// In a small pool, reclaiming cannot win back what the checkpoints on the way have wasted.
const MAX_HELD_FOR_CHECKPOINTS: u64 = 768 << 10;

/// What a change asks of the pool's free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// It stores this many more bytes. It may not touch the reserve.
    Room(u64),
    /// It writes this many bytes into room that was held for them.
    Preallocated(u64),
    /// It only alters what is there. It must leave room for its checkpoint, and for reclaiming after that.
    Little,
    /// Likewise, and it adds this many bytes of metadata that only deleting a snapshot can free.
    ForSnapshots(u64),
    /// It moves this many bytes out of a wasteful segment. It must leave room for a checkpoint.
    Moving(u64),
    /// It may rewrite the whole tree. It must leave room to reclaim the old one.
    Rewriting,
    /// It removes something. That frees space, unless a snapshot keeps it: then it is [`Need::Little`].
    Removing,
    /// It leads to space being freed, so it is never refused.
    Nothing,
}

impl Need {
    pub fn preallocating(bytes: u64) -> Self {
        Self::Room(room_held_for(bytes))
    }

    /// That of a write whose bytes have been compressed to `stored`.
    pub fn at_most(self, stored: u64) -> Self {
        match self {
            Self::Room(bytes) => Self::Room(bytes.min(stored)),
            other => other,
        }
    }
}

pub(super) fn room_held_for(preallocated: u64) -> u64 {
    let for_extents = preallocated / EXTENT_OVERHEAD_DIVISOR;
    preallocated.saturating_add(for_extents + (for_extents / 2).min(MAX_HELD_FOR_CHECKPOINTS))
}

/// The pool's free space at one moment, in bytes of data.
pub(super) struct Room {
    free: u64,
    held: u64,
    segment: u64,
    checkpoint: u64,
    /// The waste of one checkpoint comes back only through another.
    second_checkpoint: u64,
    /// What the next checkpoint adds to the tree, it adds to each of the two after it.
    growth: u64,
    /// Scattered deletions replace pages in segments that are otherwise full, and so are never emptied.
    /// This is the most of those that the room for checkpoints does not cover.
    stranded: u64,
    has_snapshots: bool,
}

impl Room {
    pub fn new(log: &Log, view: View<'_>, preallocated: u64) -> Self {
        Self {
            free: log.free_bytes(),
            held: room_held_for(preallocated),
            segment: log.segment_bytes(),
            checkpoint: view.checkpoint_bytes(),
            second_checkpoint: view.rewrite_bytes(),
            growth: 2 * view.growth_bytes(),
            stranded: view.tree_bytes().saturating_sub(view.rewrite_bytes()),
            has_snapshots: view.timeline().newest().is_some(),
        }
    }

    /// What is held for preallocated bytes.
    pub fn held(&self) -> u64 {
        self.held
    }

    /// What files can still take.
    pub fn available(&self) -> u64 {
        self.unpromised().saturating_sub(self.reserve())
    }

    /// What reclaiming can move, and still make the checkpoint that frees it.
    pub fn for_moving(&self) -> u64 {
        self.free.saturating_sub(self.checkpoint)
    }

    pub fn suffices_for(&self, need: Need) -> bool {
        match need {
            Need::Room(bytes) => self.unpromised() >= self.reserve().saturating_add(bytes),
            Need::Preallocated(bytes) => self.suffices_for(Need::Moving(self.segment + bytes)),
            Need::Little => self.unpromised() >= self.for_reclaiming(),
            Need::ForSnapshots(bytes) => {
                self.unpromised() >= self.for_reclaiming().saturating_add(bytes)
            }
            Need::Moving(bytes) => self.free >= self.checkpoint + bytes,
            Need::Rewriting => {
                self.suffices_for(Need::Moving(self.second_checkpoint + self.segment))
            }
            Need::Removing => !self.has_snapshots || self.suffices_for(Need::Little),
            Need::Nothing => true,
        }
    }

    fn unpromised(&self) -> u64 {
        self.free.saturating_sub(self.held)
    }

    fn for_reclaiming(&self) -> u64 {
        self.checkpoint + self.second_checkpoint + self.slack()
    }

    fn slack(&self) -> u64 {
        self.segment + SLACK_BYTES
    }

    fn reserve(&self) -> u64 {
        // Only with snapshots does removing need the slack to be left after the tree has grown.
        let growth = match self.has_snapshots {
            true => self.growth,
            false => self.growth.saturating_sub(2 * self.slack()),
        };
        self.for_reclaiming() + self.slack() + growth + self.stranded
    }
}

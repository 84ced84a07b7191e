//! How much more the pool can take. The node with the least room decides: a write that one node
//! cannot hold is refused, rather than stored with less redundancy.

use std::collections::BTreeMap;

use super::Store;
use super::roster::{Condition, Seat};

/// A segment holds about this much data, unless the drives are small.
const SEGMENT_BYTES: u64 = 40 << 20;
const MIN_SHARD_BYTES: u64 = 64 << 10;
/// Left free on each node for its records and their replacements.
const RECORD_BYTES: u64 = 64 << 10;
const RECORD_INODES: u64 = 2;

/// The last measurement, in bytes per node.
#[derive(Clone, Copy, Default)]
pub(super) struct Space {
    free: u64,
    /// How much of the log had been synced before it was made.
    synced_bytes: u64,
    pub shard_limit: u64,
}

/// What the nodes on one filesystem share.
#[derive(Default)]
struct Drive {
    nodes: u64,
    total_bytes: u64,
    free_bytes: u64,
    free_inodes: Option<u64>,
}

impl Store {
    /// The data that can still be appended.
    pub fn free_bytes(&self) -> u64 {
        // A write has failed for want of room, whatever the last measurement says. Until the next
        // one, the other nodes could take a great deal that this one would be left without.
        let is_full = |seat: &Seat| seat.condition == Condition::Full;
        if self.roster.seats.read().iter().any(is_full) {
            return 0;
        }
        let coded = self.tail.lock().as_ref().map_or(0, |tail| tail.coded_bytes);
        let space = *self.space.lock();
        self.geometry.data_in(
            space
                .free
                .saturating_sub(coded.saturating_sub(space.synced_bytes)),
        )
    }

    /// The data that the segments hold, whether or not it is still wanted.
    pub fn stored_bytes(&self) -> u64 {
        let inventory = self.inventory.lock();
        self.geometry.data_in(
            inventory
                .segments
                .values()
                .map(|segment| segment.len.bytes())
                .sum(),
        )
    }

    /// The data in a segment of the usual length.
    pub fn segment_bytes(&self) -> u64 {
        self.geometry.data_in(self.space.lock().shard_limit)
    }

    pub(super) fn measure_space(&self, synced_bytes: u64) {
        let mut owed = vec![(0, 0); self.geometry.nodes()];
        for segment in self.inventory.lock().segments.values() {
            for node in (self.geometry.all() - segment.holders - segment.suspects).iter() {
                let (bytes, files) = &mut owed[node.get()];
                (*bytes, *files) = (*bytes + segment.len.bytes(), *files + 1);
            }
        }
        let mut drives: BTreeMap<u64, Drive> = BTreeMap::new();
        for (seat, (owed_bytes, owed_files)) in self.roster.seats.read().iter().zip(owed) {
            use Condition::{Full, Ready, Settling, Vacant};
            let Some(site) = seat
                .site
                .as_ref()
                .filter(|_| matches!(seat.condition, Ready | Settling | Vacant | Full))
            else {
                continue;
            };
            let drive = drives.entry(site.device).or_insert(Drive {
                nodes: 0,
                total_bytes: site.total_bytes,
                free_bytes: site.free_bytes,
                free_inodes: site.free_inodes,
            });
            // Healing comes first: what a node is still owed is as good as spent.
            drive.nodes += 1;
            drive.free_bytes = drive.free_bytes.saturating_sub(owed_bytes + RECORD_BYTES);
            drive.free_inodes = drive
                .free_inodes
                .map(|inodes| inodes.saturating_sub(owed_files + RECORD_INODES));
            if seat.condition == Full {
                drive.free_bytes = 0;
            }
        }

        let smallest = drives
            .values()
            .map(|drive| drive.total_bytes / drive.nodes)
            .min()
            .unwrap_or(u64::MAX);
        let usual = (SEGMENT_BYTES / self.geometry.data() as u64)
            .min(smallest / 64)
            .max(MIN_SHARD_BYTES);
        let shard_limit = self.shard_limit.unwrap_or(usual);
        let mut tail = self.tail.lock();
        let open_room = tail
            .as_ref()
            .map_or(0, |tail| match tail.synced.offset.bytes() {
                0 => 0,
                used => shard_limit.saturating_sub(used),
            });
        let room = |drive: &Drive| {
            // The filesystem's own bookkeeping grows too.
            let margin = (drive.total_bytes / 256).min(1 << 30);
            let files = drive
                .free_inodes
                .map_or(u64::MAX, |inodes| inodes / drive.nodes);
            let bytes = drive.free_bytes.saturating_sub(margin) / drive.nodes;
            bytes.min(files.saturating_mul(shard_limit).saturating_add(open_room))
        };
        let free = drives.values().map(room).min().unwrap_or(0);
        *self.space.lock() = Space {
            free,
            synced_bytes,
            shard_limit,
        };
        if let Some(tail) = tail.as_mut() {
            tail.shard_limit = shard_limit;
        }
    }
}

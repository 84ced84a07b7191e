//! How much more the pool can take. The node with the least room decides: a write that one node
//! cannot hold is refused, rather than stored with less redundancy.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Log;
use super::tail::Limits;
use crate::membership::Condition;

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
/// Left free on each node for its records and their replacements.
const RECORD_BYTES: u64 = 64 << 10;
const RECORD_INODES: u64 = 2;
/// A filesystem's own bookkeeping grows too, so one part in this many is left to it, up to a limit.
const MARGIN_DIVISOR: u64 = 256;
const MAX_MARGIN: u64 = 1 << 30;

pub(super) struct Space {
    /// Set where segments are to be of one size, whatever the drives.
    segment_size: Option<u64>,
    measured: Mutex<Measurement>,
}

/// In bytes per node.
#[derive(Clone, Copy, Default)]
struct Measurement {
    free: u64,
    /// How much of the log had been synced before it was made.
    synced_bytes: u64,
    limits: Limits,
}

/// What the nodes on one filesystem share.
struct Drive {
    nodes: u64,
    total_bytes: u64,
    free_bytes: u64,
    free_inodes: Option<u64>,
}

/// What healing has yet to give a node.
#[derive(Clone, Copy, Default)]
struct Owed {
    bytes: u64,
    files: u64,
}

impl Space {
    pub fn new(segment_size: Option<u64>) -> Self {
        Self {
            segment_size,
            measured: Mutex::default(),
        }
    }

    /// The room on each node, once `coded_bytes` have been appended to each in all.
    pub fn free_after(&self, coded_bytes: u64) -> u64 {
        let measured = *self.measured.lock();
        let unmeasured = coded_bytes.saturating_sub(measured.synced_bytes);
        measured.free.saturating_sub(unmeasured)
    }

    pub fn limits(&self) -> Limits {
        self.measured.lock().limits
    }

    fn limits_for(&self, drives: &[Drive], data: u64) -> Limits {
        let is_shared = drives.iter().any(|drive| drive.nodes > 1);
        let longest = match is_shared {
            true => SEGMENT_BYTES_ON_SHARED_DRIVES / data,
            false => SHARD_BYTES.min(MAX_SEGMENT_BYTES / data),
        };
        let shares = drives.iter().map(|drive| drive.total_bytes / drive.nodes);
        let usual = longest
            .min(shares.min().unwrap_or(u64::MAX) / MIN_SHARDS_PER_NODE)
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

    /// Works from the latest probes, which were made after `synced_bytes` were on each node.
    pub fn measure(&self, log: &Log, synced_bytes: u64) {
        let drives = drives(log);
        let limits = self.limits_for(&drives, log.geometry.data() as u64);
        // The shard that is growing needs no new inode.
        let in_open_shard = match log.tail.synced().unwrap_or_default().offset.bytes() {
            0 => 0,
            used => limits.shard.saturating_sub(used),
        };
        let room = |drive: &Drive| {
            let margin = (drive.total_bytes / MARGIN_DIVISOR).min(MAX_MARGIN);
            let by_bytes = drive.free_bytes.saturating_sub(margin) / drive.nodes;
            let files = drive
                .free_inodes
                .map_or(u64::MAX, |free| free / drive.nodes);
            let by_inodes = files.saturating_mul(limits.shard);
            by_bytes.min(by_inodes.saturating_add(in_open_shard))
        };
        *self.measured.lock() = Measurement {
            free: drives.iter().map(room).min().unwrap_or(0),
            synced_bytes,
            limits,
        };
        // A process that is not the writer yet takes the limit when it becomes so.
        drop(log.tail.with(|packer| packer.limits = limits));
    }
}

/// The drives that will be written. Healing comes first: what a node is owed is as good as spent.
fn drives(log: &Log) -> Vec<Drive> {
    use Condition::{Full, Ready, Settling, Vacant};
    let counted = log.membership.all() - log.auditor.uncounted();
    let mut owed = vec![Owed::default(); log.membership.all().len()];
    for group in log.catalog.groups() {
        for node in (counted - group.state.holders - group.state.damaged).iter() {
            owed[node.get()].bytes += group.shard_bytes;
            owed[node.get()].files += group.segments;
        }
    }
    let mut drives = BTreeMap::new();
    for (node, owed) in log.nodes().view().into_iter().zip(owed) {
        let is_written = matches!(node.condition, Ready | Settling | Vacant | Full);
        let Some(site) = node.site.filter(|_| is_written) else {
            continue;
        };
        let drive = drives.entry(site.device).or_insert(Drive {
            nodes: 0,
            total_bytes: site.total_bytes,
            free_bytes: site.free_bytes,
            free_inodes: site.free_inodes,
        });
        drive.nodes += 1;
        drive.free_bytes = drive.free_bytes.saturating_sub(owed.bytes + RECORD_BYTES);
        if let Some(inodes) = &mut drive.free_inodes {
            *inodes = inodes.saturating_sub(owed.files + RECORD_INODES);
        }
        if node.condition == Full {
            drive.free_bytes = 0;
        }
    }
    drives.into_values().collect()
}

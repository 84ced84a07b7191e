//! Works out each node's room from what its filesystem says and what the catalog owes it.

use std::collections::BTreeMap;

use super::Log;
use crate::layout::{NodeIndex, NodeSet, Room, Rooms, ShardOffset, bound};
use crate::membership::Condition;
use crate::node::Site;

/// Left free on each node for its records and their replacements.
const RECORD_BYTES: u64 = 64 << 10;
const RECORD_INODES: u64 = 2;
/// A filesystem's own bookkeeping grows too, so one part in this many is left to it, up to a limit.
const MARGIN_DIVISOR: u64 = 256;
const MAX_MARGIN: u64 = 1 << 30;

/// What the catalog places on a node.
#[derive(Clone, Copy, Default)]
struct Load {
    bytes: u64,
    /// What healing has yet to give it.
    owed_bytes: u64,
    owed_files: u64,
}

/// The filesystems of the nodes that will be written.
pub(super) struct Filesystems {
    by_device: BTreeMap<u64, Filesystem>,
    loads: BTreeMap<NodeIndex, Load>,
    staying: NodeSet,
    /// What nodes that are leaving hold on other filesystems.
    to_take_over: u64,
}

struct Filesystem {
    nodes: NodeSet,
    /// With less free than it says. Healing comes first: what a node is owed is as good as spent.
    site: Site,
}

/// What new segments can put in each column.
pub(super) fn usable(rooms: &Rooms, width: usize, shortest_shard: u64) -> u64 {
    match rooms.nodes().len() {
        // With nodes away, the others are written all the same.
        count if count <= width => rooms.free(count),
        // Whole segments are placed, so the last may not come out even.
        _ => rooms.free(width).saturating_sub(shortest_shard),
    }
}

fn loads(log: &Log) -> BTreeMap<NodeIndex, Load> {
    let uncounted = log.auditor.uncounted();
    let mut loads = BTreeMap::<_, Load>::new();
    for group in log.catalog.groups() {
        let owed = group.state.lacking() - group.state.damaged - uncounted;
        for node in group.state.layout.nodes().iter() {
            let load = loads.entry(node).or_default();
            load.bytes += group.shard_bytes;
            if owed.contains(node) {
                load.owed_bytes += group.shard_bytes;
                load.owed_files += group.segments;
            }
        }
    }
    loads
}

impl Filesystems {
    /// As they are if only the `staying` nodes remain.
    pub fn measure(log: &Log, staying: NodeSet) -> Self {
        use Condition::{Full, Ready, Settling, Vacant};
        let mut measured = Self {
            by_device: BTreeMap::new(),
            loads: loads(log),
            staying,
            to_take_over: 0,
        };
        let views = log.nodes().view().into_iter();
        let (stay, leave): (Vec<_>, Vec<_>) = views.partition(|it| staying.contains(it.index));
        for node in stay {
            let load = measured.load(node.index);
            let is_written = matches!(node.condition, Ready | Settling | Vacant | Full);
            let Some(site) = node.site.filter(|_| is_written) else {
                continue;
            };
            let nodes = NodeSet::EMPTY;
            let entry = measured.by_device.entry(site.device);
            let Filesystem { nodes, site } = entry.or_insert(Filesystem { nodes, site });
            nodes.insert(node.index);
            site.free_bytes = match node.condition {
                Full => 0,
                _ => (site.free_bytes).saturating_sub(load.owed_bytes + RECORD_BYTES),
            };
            if let Some(inodes) = &mut site.free_inodes {
                *inodes = inodes.saturating_sub(load.owed_files + RECORD_INODES);
            }
        }
        for node in leave {
            let load = measured.load(node.index);
            let device = node.site.map(|site| site.device).filter(|_| node.present);
            let frees_as_much = device.is_some_and(|it| measured.by_device.contains_key(&it));
            measured.to_take_over += if frees_as_much {
                load.owed_bytes
            } else {
                load.bytes
            };
        }
        measured
    }

    fn load(&self, node: NodeIndex) -> Load {
        self.loads.get(&node).copied().unwrap_or_default()
    }

    pub fn to_take_over(&self) -> u64 {
        self.to_take_over
    }

    pub fn any_is_shared(&self) -> bool {
        self.by_device.values().any(|it| it.nodes.len() > 1)
    }

    pub fn smallest_share(&self) -> u64 {
        let share = |it: &Filesystem| it.site.total_bytes / it.nodes.len() as u64;
        self.by_device.values().map(share).min().unwrap_or(u64::MAX)
    }

    pub fn rooms(&self, shard_bytes: u64, open_shard_len: ShardOffset) -> Rooms {
        // The shard that is growing needs no new inode.
        let in_open_shard = match open_shard_len.bytes() {
            0 => 0,
            used => shard_bytes.saturating_sub(used),
        };
        let rooms = self
            .by_device
            .values()
            .flat_map(|Filesystem { nodes, site }| {
                let sharing = nodes.len() as u64;
                let margin = (site.total_bytes / MARGIN_DIVISOR).min(MAX_MARGIN);
                let by_bytes = site.free_bytes.saturating_sub(margin) / sharing;
                let files = site.free_inodes.map_or(u64::MAX, |free| free / sharing);
                let by_inodes = files.saturating_mul(shard_bytes);
                nodes.iter().map(move |node| Room {
                    node,
                    free: by_bytes.min(by_inodes.saturating_add(in_open_shard)),
                    stored: self.load(node).bytes,
                    filesystem: site.device,
                    host: site.host,
                })
            });
        rooms.collect()
    }

    /// What each of `width` columns could hold on the staying nodes, if they were empty. One that is
    /// away counts only for what it has.
    pub fn capacity(&self, rooms: &Rooms, width: usize) -> u64 {
        let size = |node| rooms.get(node).map_or(0, |room| room.free) + self.load(node).bytes;
        bound(self.staying.iter().map(size), width)
    }

    /// What the staying nodes would hold between them, once the others are gone.
    pub fn to_hold(&self) -> u64 {
        let own: u64 = self.staying.iter().map(|it| self.load(it).bytes).sum();
        own + self.to_take_over
    }
}

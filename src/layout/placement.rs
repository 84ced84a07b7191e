//! Which nodes a segment goes on, and how much they can hold between them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{NodeIndex, NodeSet};

/// The nodes of one segment get the next too, until others have one part in this many more room.
/// That keeps the number of layouts small, and lets the other drives rest.
const STAY_DIVISOR: u64 = 64;

/// The most that each of `width` columns can hold, on drives with these `rooms`: the largest `S`
/// with Σ min(room, `S`) ≥ `width` × `S`. No drive takes more than one column of anything.
pub(crate) fn bound(rooms: impl IntoIterator<Item = u64>, width: usize) -> u64 {
    let mut rooms: Vec<u128> = rooms.into_iter().map(u128::from).collect();
    rooms.sort_by_key(|room| Reverse(*room));
    let mut rest: u128 = rooms.iter().sum();
    for (room, columns) in rooms.into_iter().zip((1..=width as u128).rev()) {
        if room <= rest / columns {
            return (rest / columns).try_into().unwrap_or(u64::MAX);
        }
        // It has a column to itself, and the others must fill the rest.
        rest -= room;
    }
    0
}

/// One node, as placement sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub node: NodeIndex,
    /// Its share of what is free on its filesystem.
    pub free: u64,
    /// The shards that are placed on it.
    pub stored: u64,
    pub filesystem: u64,
    pub host: u64,
}

/// The nodes that shards may be placed on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rooms(Vec<Room>);

impl FromIterator<Room> for Rooms {
    fn from_iter<I: IntoIterator<Item = Room>>(rooms: I) -> Self {
        let mut rooms: Vec<_> = rooms.into_iter().collect();
        rooms.sort_by_key(|room| room.node);
        Self(rooms)
    }
}

impl Rooms {
    pub fn iter(&self) -> impl Iterator<Item = &Room> {
        self.0.iter()
    }

    pub fn nodes(&self) -> NodeSet {
        self.iter().map(|room| room.node).collect()
    }

    pub fn get(&self, node: NodeIndex) -> Option<&Room> {
        let found = self.0.binary_search_by_key(&node, |room| room.node);
        found.ok().map(|at| &self.0[at])
    }

    /// What each column can still take, with no shard moved.
    pub fn free(&self, width: usize) -> u64 {
        bound(self.iter().map(|room| room.free), width)
    }

    /// What each column could still take if the shards were placed as well as they can be. Room
    /// beyond this on any one node is of no use, until shards are moved into it.
    pub fn level(&self, width: usize) -> u64 {
        let sizes = self.iter().map(|it| it.free.saturating_add(it.stored));
        let stored: u64 = self.iter().map(|room| room.stored).sum();
        bound(sizes, width).saturating_sub(stored / width as u64)
    }

    /// Books `bytes` more on a node, or fewer if they are negative.
    pub fn book(&mut self, node: NodeIndex, bytes: i64) {
        let Some(filesystem) = self.get(node).map(|room| room.filesystem) else {
            return;
        };
        let sharing = self.iter().filter(|it| it.filesystem == filesystem).count();
        for room in self.0.iter_mut().filter(|it| it.filesystem == filesystem) {
            room.free = room.free.saturating_add_signed(-bytes / sharing as i64);
            if room.node == node {
                room.stored = room.stored.saturating_add_signed(bytes);
            }
        }
    }

    /// Up to `width` of the `eligible` nodes, for a segment with shards of `shard_bytes` that
    /// follows one on `previous`.
    pub fn place(
        &self,
        width: usize,
        shard_bytes: u64,
        eligible: NodeSet,
        previous: NodeSet,
    ) -> NodeSet {
        let mut choice = Choice::new(self, width, shard_bytes);
        for room in self.iter().filter(|room| previous.contains(room.node)) {
            let bonus = room.free.min(room.stored) / STAY_DIVISOR;
            *choice.merit.entry(room.node).or_default() += i128::from(bonus);
        }
        let mut chosen = NodeSet::EMPTY;
        while chosen.len() < width
            && let Some(next) = choice.best(eligible, chosen, NodeSet::EMPTY)
        {
            chosen.insert(next.node);
        }
        chosen
    }

    /// How long the shards of a segment on the `chosen` nodes can get, before one of those is full,
    /// or another has room that the rest of the pool could no longer match.
    pub fn longest_on(&self, chosen: NodeSet) -> u64 {
        let left = self.free(chosen.len());
        let allowed = |room: &Room| match chosen.contains(room.node) {
            true => room.free,
            false => left.saturating_sub(room.free),
        };
        self.iter().map(allowed).min().unwrap_or(0)
    }

    /// The one of the `eligible` nodes that should take a shard whose fellows are on `others`, if any
    /// has the room. Of those that would do equally well, it is not one that is `busy`.
    pub fn destination(
        &self,
        others: NodeSet,
        shard_bytes: u64,
        eligible: NodeSet,
        busy: NodeSet,
    ) -> Option<NodeIndex> {
        let choice = Choice::new(self, others.len() + 1, shard_bytes);
        let best = choice.best(eligible, others, busy)?;
        (best.free >= shard_bytes).then_some(best.node)
    }

    /// How many of `others` would be lost with `room`'s filesystem, and with its host.
    pub fn sharing(&self, room: &Room, others: NodeSet) -> (usize, usize) {
        let others = others.iter().filter_map(|node| self.get(node));
        others.fold((0, 0), |(on_filesystem, on_host), other| {
            (
                on_filesystem + usize::from(other.filesystem == room.filesystem),
                on_host + usize::from(other.host == room.host),
            )
        })
    }
}

struct Choice<'a> {
    rooms: &'a Rooms,
    shard_bytes: u64,
    /// A node with more room than this must take part in every segment, or some would go to waste.
    needed_above: u64,
    /// A node's room. Of nodes that share a filesystem, the one that holds least has most.
    merit: BTreeMap<NodeIndex, i128>,
}

impl<'a> Choice<'a> {
    fn new(rooms: &'a Rooms, width: usize, shard_bytes: u64) -> Self {
        let mut filesystems = BTreeMap::<u64, (i128, i128)>::new();
        for room in rooms.iter() {
            let (nodes, stored) = filesystems.entry(room.filesystem).or_default();
            *nodes += 1;
            *stored += i128::from(room.stored);
        }
        let merit = |room: &Room| {
            let (nodes, stored) = filesystems[&room.filesystem];
            let below_mean = stored / nodes - i128::from(room.stored);
            (room.node, i128::from(room.free) + below_mean)
        };
        Self {
            rooms,
            shard_bytes,
            needed_above: rooms.free(width).saturating_sub(shard_bytes),
            merit: rooms.iter().map(merit).collect(),
        }
    }

    /// Spreading comes before room, except where that would cost capacity.
    fn best(&self, eligible: NodeSet, chosen: NodeSet, busy: NodeSet) -> Option<&'a Room> {
        let open = eligible - chosen;
        let candidates = self.rooms.iter().filter(|room| open.contains(room.node));
        candidates.max_by_key(|room| {
            (
                room.free.min(self.shard_bytes),
                (room.free.saturating_sub(self.needed_above)).min(self.shard_bytes),
                Reverse(self.rooms.sharing(room, chosen)),
                !busy.contains(room.node),
                self.merit[&room.node],
                Reverse(room.node),
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Each drive is a size and a host.
    fn drives(drives: impl IntoIterator<Item = (u64, u64)>) -> Rooms {
        let room = |(node, (free, host))| Room {
            node: NodeIndex::new(node),
            free,
            stored: 0,
            filesystem: node as u64,
            host,
        };
        drives.into_iter().enumerate().map(room).collect()
    }

    /// The nodes of each segment that fits, if shards take one unit.
    fn fill(mut rooms: Rooms, width: usize) -> Vec<NodeSet> {
        let mut placed: Vec<NodeSet> = Vec::new();
        loop {
            let previous = placed.last().copied().unwrap_or_default();
            let nodes = rooms.place(width, 1, rooms.nodes(), previous);
            if nodes.iter().any(|node| rooms.get(node).unwrap().free == 0) {
                return placed;
            }
            nodes.iter().for_each(|node| rooms.book(node, 1));
            placed.push(nodes);
        }
    }

    #[test]
    fn the_bound_is_the_most_that_its_definition_allows() {
        let mut rng = SmallRng::seed_from_u64(1);
        for _ in 0..2000 {
            let count = rng.random_range(0..9);
            let rooms: Vec<u64> = (0..count).map(|_| rng.random_range(0..30)).collect();
            let width = rng.random_range(1..7);
            let fits = |s: &u64| rooms.iter().map(|it| it.min(s)).sum::<u64>() >= width as u64 * s;
            let largest = (0..300).rfind(fits).unwrap();
            assert_eq!(bound(rooms.clone(), width), largest, "{rooms:?} {width}");
        }
    }

    #[test]
    fn any_mix_of_sizes_and_hosts_fills_to_the_bound() {
        let mut rng = SmallRng::seed_from_u64(2);
        for _ in 0..200 {
            let width = rng.random_range(2..15);
            let count = width + rng.random_range(0..10);
            let mut drive = |_| (64 << rng.random_range(0..4), rng.random_range(0..3));
            let rooms = drives((0..count).map(&mut drive));
            let filled = fill(rooms.clone(), width).len() as u64;
            assert!(filled + 1 >= rooms.free(width), "{filled} in {rooms:?}");
        }
    }

    #[test]
    fn the_last_segments_are_cut_short_so_that_the_drives_fill_together() {
        let mut rng = SmallRng::seed_from_u64(3);
        for _ in 0..200 {
            let width = rng.random_range(2..15);
            let count = width + rng.random_range(1..10);
            let mut rooms = drives((0..count).map(|_| (rng.random_range(0..9000), 0)));
            let most = rooms.free(width);
            let mut lengths = Vec::new();
            while rooms.free(width) > 0 {
                let nodes = rooms.place(width, 1000, rooms.nodes(), NodeSet::EMPTY);
                let len = rooms.longest_on(nodes).clamp(1, 1000);
                nodes.iter().for_each(|node| rooms.book(node, len as i64));
                lengths.push(len);
            }
            assert!(lengths.iter().sum::<u64>() + 1 >= most);
            assert!(
                lengths.len() <= most as usize / 1000 + 3 * count,
                "{lengths:?}"
            );
        }
    }

    #[test]
    fn a_segment_is_spread_over_the_hosts() {
        let rooms = drives((0..12).map(|drive| (100, drive / 4)));
        for nodes in fill(rooms, 6) {
            let on_host = |host| nodes.iter().filter(|node| node.get() / 4 == host).count();
            assert_eq!([0, 1, 2].map(on_host), [2; 3]);
        }
    }

    #[test]
    fn many_segments_make_few_layouts() {
        let placed = fill(drives((0..9).map(|drive| (20_000 + 999 * drive, 0))), 4);
        let runs = placed.chunk_by(|one, next| one == next).count();
        assert!(placed.len() > 50_000 && runs < 5000, "{runs}");
    }

    #[test]
    fn nodes_on_one_filesystem_take_turns() {
        let shared = drives([(1000, 0); 5]);
        let shared = shared.iter().map(|room| Room {
            filesystem: 0,
            ..*room
        });
        let mut rooms: Rooms = shared.collect();
        let mut used = BTreeSet::new();
        for _ in 0..3 {
            for node in rooms.place(2, 10, rooms.nodes(), NodeSet::EMPTY).iter() {
                rooms.book(node, 10);
                used.insert(node);
            }
        }
        assert_eq!(used.len(), 5);
    }
}

//! The names of pools, nodes and segments.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

/// Drawn at random when a pool is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub [u8; 16]);

impl PoolId {
    /// The short form that shard files carry in their names.
    pub fn tag(self) -> u32 {
        u32::from_be_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A node's position in the code, which it keeps for life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub(crate) struct NodeIndex(u8);

impl NodeIndex {
    pub fn new(index: usize) -> Self {
        assert!(index < crate::code::MAX_NODES, "node index out of range");
        Self(index as u8)
    }

    pub fn get(self) -> usize {
        self.0.into()
    }
}

impl TryFrom<u8> for NodeIndex {
    type Error = &'static str;

    fn try_from(index: u8) -> Result<Self, Self::Error> {
        (usize::from(index) < crate::code::MAX_NODES)
            .then_some(Self(index))
            .ok_or("no such node")
    }
}

impl fmt::Display for NodeIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct NodeSet(u64);

impl NodeSet {
    pub const EMPTY: Self = Self(0);

    /// Nodes `0..count`.
    pub fn first(count: usize) -> Self {
        (0..count).map(NodeIndex::new).collect()
    }

    pub fn only(node: NodeIndex) -> Self {
        Self(1 << node.0)
    }

    pub fn contains(self, node: NodeIndex) -> bool {
        self.0 >> node.0 & 1 == 1
    }

    pub fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn insert(&mut self, node: NodeIndex) {
        self.0 |= 1 << node.0;
    }

    pub fn remove(&mut self, node: NodeIndex) {
        self.0 &= !(1 << node.0);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = NodeIndex> + Clone {
        let mut left = self.0;
        std::iter::from_fn(move || {
            let lowest = (left != 0).then(|| NodeIndex(left.trailing_zeros() as u8))?;
            left &= left - 1;
            Some(lowest)
        })
    }

    /// The members as positions in the code.
    pub fn positions(self) -> Vec<usize> {
        self.iter().map(NodeIndex::get).collect()
    }
}

impl FromIterator<NodeIndex> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeIndex>>(nodes: I) -> Self {
        nodes
            .into_iter()
            .fold(Self::EMPTY, |set, node| set | Self::only(node))
    }
}

impl BitAnd for NodeSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for NodeSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for NodeSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Reads as "node 3" or "nodes 3, 7, 12".
impl fmt::Display for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list: Vec<_> = self.iter().map(|node| node.to_string()).collect();
        match list.len() {
            0 => write!(f, "no node"),
            1 => write!(f, "node {}", list[0]),
            _ => write!(f, "nodes {}", list.join(", ")),
        }
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.positions()).finish()
    }
}

/// One writer's turn at the pool. Each is greater than all before it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Epoch(pub u64);

/// Never reused, so a chunk that is valid for a place is the only one ever written there.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct SegmentId {
    pub epoch: Epoch,
    pub number: u32,
}

impl SegmentId {
    pub fn next(self) -> Self {
        Self {
            number: self.number.saturating_add(1),
            ..self
        }
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:010x}-{:06x}", self.epoch.0, self.number)
    }
}

/// A byte offset into a shard. A stripe lies at the same offset in every node's shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ShardOffset(pub u32);

impl ShardOffset {
    pub const ZERO: Self = Self(0);

    pub fn plus(self, bytes: usize) -> Self {
        Self(u32::try_from(bytes).map_or(u32::MAX, |bytes| self.0.saturating_add(bytes)))
    }

    /// The bytes from `earlier` up to here, or none if it is not earlier.
    pub fn since(self, earlier: Self) -> usize {
        self.0.saturating_sub(earlier.0) as usize
    }

    pub fn bytes(self) -> u64 {
        self.0.into()
    }
}

/// A stripe boundary in the log. Later writes have greater positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub segment: SegmentId,
    pub offset: ShardOffset,
}

impl Position {
    pub fn start_of(segment: SegmentId) -> Self {
        Self {
            segment,
            offset: ShardOffset::ZERO,
        }
    }
}

//! Places in the log: epochs, segments, and offsets within their shards.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Column;

/// One writer's turn at the pool. Each is greater than all before it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Epoch(pub u64);

impl Epoch {
    /// Format 1 counted milliseconds of a pool's age, which never come near this.
    pub const FIRST_OF_FORMAT_2: Self = Self(1 << 48);

    pub fn is_of_format_1(self) -> bool {
        self < Self::FIRST_OF_FORMAT_2
    }
}

/// Never reused, so a chunk that is valid for a place is the only one ever written there.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct SegmentId {
    pub epoch: Epoch,
    pub number: u32,
}

impl SegmentId {
    pub const MIN: Self = Self {
        epoch: Epoch(0),
        number: 0,
    };
    pub const MAX: Self = Self {
        epoch: Epoch(u64::MAX),
        number: u32::MAX,
    };

    pub fn at(self, offset: ShardOffset) -> Position {
        Position {
            segment: self,
            offset,
        }
    }

    pub fn shard(self, column: Column) -> ShardId {
        ShardId {
            segment: self,
            column,
        }
    }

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

/// One column's part of a segment. Its bytes are the same whichever node holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ShardId {
    pub segment: SegmentId,
    pub column: Column,
}

/// A byte offset into a shard. A stripe lies at the same offset in every shard of its segment.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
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
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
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

    /// Another offset in the same segment.
    pub fn at(self, offset: ShardOffset) -> Self {
        Self { offset, ..self }
    }

    pub fn plus(self, bytes: usize) -> Self {
        self.at(self.offset.plus(bytes))
    }
}

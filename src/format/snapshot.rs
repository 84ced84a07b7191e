//! Snapshots, as the metadata lists them.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Ino, Timestamp};

/// A snapshot's number. They count from 1, and none is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub u64);

impl Generation {
    /// The last that fits into an inode number.
    pub const MAX: Self = Self(u64::MAX >> Ino::NUMBER_BITS);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Generations {
    /// The last that was given to a snapshot.
    pub taken: Generation,
    /// What `taken` was when the live tree was last changed.
    pub changed_after: Generation,
    /// The live tree reads as this snapshot, and is being made to match it.
    pub restoring: Option<Generation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub name: String,
    pub created: Timestamp,
    pub origin: Origin,
    /// It has no inode with a higher number.
    pub last_inode: Ino,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    Command,
    /// Only these are ever pruned.
    Schedule,
    /// It holds what the restoring of another one replaced.
    Restore,
}

/// What a key held when a snapshot was taken. `None` if there was no such key.
pub(crate) type SavedValue = Option<ByteBuf>;

//! The values of the metadata. They are versioned with the journal and the tree that hold them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::encoding::{self, DecodeError};
use super::{Extent, FramePart, Generation, Source};
use crate::layout::SegmentId;

/// An inode's number, which is never reused. Above that are the bits that say which snapshot it is
/// seen in, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(super) const NUMBER_BITS: u32 = 40;
    /// A file without attributes or a name, which holds the bytes that others share.
    pub const SHARED: Self = Self(0);
    pub const ROOT: Self = Self(1);
    /// The directory that has each snapshot's root. It is in no snapshot, and no directory lists it.
    pub const SNAPSHOTS: Self = Self((1 << Self::NUMBER_BITS) - 1);

    /// Whether it is an ordinary inode of the live tree.
    pub fn can_change(self) -> bool {
        (Self::ROOT..Self::SNAPSHOTS).contains(&self)
    }

    pub fn snapshot(self) -> Option<Generation> {
        Some(Generation(self.0 >> Self::NUMBER_BITS)).filter(|it| it.0 > 0)
    }

    pub fn live(self) -> Self {
        Self(self.0 & Self::SNAPSHOTS.0)
    }

    pub fn in_snapshot(self, generation: Generation) -> Self {
        Self(self.live().0 | generation.0 << Self::NUMBER_BITS)
    }

    /// As it is seen from `other`.
    pub fn beside(self, other: Self) -> Self {
        other.snapshot().map_or(self, |it| self.in_snapshot(it))
    }

    pub fn is_root_of_snapshot(self) -> bool {
        self.live() == Self::ROOT && self != Self::ROOT
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// Since 1970, as in a `timespec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl From<Duration> for Timestamp {
    fn from(since_1970: Duration) -> Self {
        Self {
            seconds: since_1970.as_secs() as i64,
            nanos: since_1970.subsec_nanos(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// Bytes, or for a directory, entries.
    pub size: u64,
    /// The bytes that are written or preallocated.
    pub allocated: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
    /// A directory's parent.
    pub parent: Ino,
    /// The cookie of a directory's latest entry.
    pub last_cookie: u64,
    pub xattrs: u32,
    /// It was cut shorter, and extents beyond `size` have yet to be removed.
    pub trimming: bool,
}

impl Inode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32, now: Timestamp) -> Self {
        Self {
            kind,
            mode,
            uid,
            gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            device: 0,
            size: 0,
            allocated: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            parent: Ino::ROOT,
            last_cookie: 0,
            xattrs: 0,
            trimming: false,
        }
    }

    pub fn is_removed_directory(&self) -> bool {
        self.kind == Kind::Directory && self.links == 0
    }

    /// Notes a change of contents.
    pub fn touch(&mut self, now: Timestamp) {
        self.modified = now;
        self.changed = now;
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct InodeCounts {
    /// How many there have ever been, which is also the latest number given out.
    pub ever: u64,
    pub now: u64,
}

/// A directory entry, as it is stored under its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub ino: Ino,
    pub kind: Kind,
    /// From 1, in the order of creation.
    pub cookie: u64,
}

/// A directory entry, as it is stored under its cookie.
#[derive(Serialize, Deserialize)]
pub(crate) struct ListedEntry {
    pub ino: Ino,
    pub kind: Kind,
    pub name: ByteBuf,
}

/// A stretch of a file that is not a hole. Its key says where in the file it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum StoredRun {
    Plain(Extent),
    Preallocated {
        len: u64,
    },
    /// The bytes of [`Ino::SHARED`] from `at` on.
    Shared {
        at: u64,
        len: u64,
    },
    Compressed(Extent, FramePart),
}

impl From<Source> for StoredRun {
    fn from(Source { extent, part }: Source) -> Self {
        part.map_or(Self::Plain(extent), |part| Self::Compressed(extent, part))
    }
}

impl StoredRun {
    /// `None` unless it leads straight to the log.
    pub fn source(self) -> Option<Source> {
        match self {
            Self::Plain(extent) => Some(Source::plain(extent)),
            Self::Compressed(extent, part) => Some(Source {
                extent,
                part: Some(part),
            }),
            Self::Preallocated { .. } | Self::Shared { .. } => None,
        }
    }

    /// A number follows it, unless that is 0, as it always is in format 1.
    pub fn encode_with(self, tag: u64) -> Vec<u8> {
        match tag {
            0 => encoding::encode(&self),
            _ => encoding::encode(&(self, tag)),
        }
    }

    pub fn decode_with_tag(bytes: &[u8]) -> Result<(Self, u64), DecodeError> {
        match encoding::decode_start(bytes).ok_or(DecodeError::Damaged("metadata"))? {
            (Self::Compressed(extent, part), _) if !part.fits(extent) => {
                Err(DecodeError::Damaged("metadata"))
            }
            (run, []) => Ok((run, 0)),
            (run, rest) => Ok((run, encoding::decode(rest, "metadata")?)),
        }
    }
}

/// What a segment held when it was last ranked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rank {
    /// The bytes of files and of the tree.
    pub live: u64,
    /// What emptying it would gain.
    pub waste: u64,
}

impl Rank {
    const FULLNESS_STEPS: u128 = 256;

    /// The share of the segment that is wanted. Only an empty one has 0.
    pub fn fullness(self) -> u64 {
        let live = u128::from(self.live);
        let size = live + u128::from(self.waste);
        (live * Self::FULLNESS_STEPS).div_ceil(size.max(1)) as u64
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RankingTotals {
    /// Every segment up to this one has been looked at.
    pub through: Option<SegmentId>,
    /// The sum over all ranks, and over those with nothing live.
    pub waste: u64,
    pub waste_in_empty: u64,
}

//! One storage node, and its roles in a repair.
//!
//! A [`Location`] is a place where a node may live. Attaching to it gives a [`Node`], which is good
//! until anyone else changes that place. No call here has a deadline of its own: callers go
//! through [`Lanes`], so that a drive that hangs holds up nobody.

mod bad_sectors;
mod calls;
mod channel;
pub(crate) mod disk;
mod helper;
mod job;
mod lanes;
mod local_location;
mod local_node;
mod os_dir;
mod os_disk;
mod os_file;
mod os_lock;
mod os_site;
mod owned_dir;
mod replacement;
mod salvage;
mod shard_rewrite;
mod shard_writer;
mod window;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use calls::{Calls, GRACE, hung, is_lagging, lagging, majority};
pub(crate) use channel::{Channel, Link, LinkBytes, Message, Port};
pub(crate) use disk::{Advice, Site, Stamp};
pub(crate) use job::{Job, Mailbox, Planning, Recipe, Ticket, Turn, Unheard};
pub(crate) use lanes::{Lane, Lanes, MAX_DRIVE_TIMEOUT, Scheduling};
pub(crate) use local_location::LocalLocation;
pub(crate) use os_disk::{OsDisk, resolve};
pub(crate) use window::{Rebuilt, StripeMap, Window};

use crate::format::file_names::ShardDirectory;
use crate::format::{ChunkFormat, DecodeError, Owner, PoolId, Record, RecordBody, RecordKind};
use crate::layout::{Column, Epoch, Position, SegmentId, ShardId, ShardOffset};

pub(crate) trait Location: Send + Sync {
    /// The path or address, as the user knows it.
    fn name(&self) -> &str;

    /// Whether a server has it. Its lock is then a lease, which can be lost.
    fn is_remote(&self) -> bool {
        false
    }

    fn site(&self) -> io::Result<Site>;

    /// What is there now, or `None` if there is no directory. Its cost does not grow with the node.
    fn inspect(&self) -> io::Result<Option<Contents>>;

    /// Every shard that is not in a subdirectory. A server lists them for mounts of format 1.
    fn list_top_shards(&self) -> io::Result<Vec<ShardFile>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes the directory if it is missing.
    fn create(&self) -> io::Result<()>;

    /// Starts using the directory as `owner`'s, provided that it is still as it was at `stamp`.
    /// With [`Access::Own`], fails with `ResourceBusy` if another process has it.
    fn attach(&self, terms: Terms, stamp: Stamp) -> io::Result<Arc<dyn Node>>;

    /// Lets other processes have the directory, once every attached node is dropped.
    fn release(&self);
}

/// What an attached node needs to know about its pool.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub owner: Owner,
    /// That of the pool's first code. A server goes by it for mounts of format 1.
    pub format: ChunkFormat,
    pub access: Access,
    /// The latest epoch known, once the pool has been read. A node that has promised a later one
    /// refuses to be owned, with [`superseded`].
    pub epoch: Option<Epoch>,
    /// How many shard files the node may keep open.
    pub open_files: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Access {
    /// Take no lock and change nothing.
    Read,
    /// Exclude every other owner.
    Own,
}

/// Once its directory has been changed by anyone else, a node goes on serving reads, which are
/// checksummed, but fails everything else with [`disturbed`].
pub(crate) trait Node: Send + Sync {
    /// Fails if the node has been disturbed.
    fn check(&self) -> io::Result<()>;

    /// Fails with `InvalidData` if the file is damaged, and `Unsupported` if a later release wrote it.
    fn read_record(&self, kind: RecordKind) -> io::Result<Option<Record>>;

    /// Replaces a record, atomically and durably.
    fn write_record(&self, kind: RecordKind, version: u16, body: &[u8]) -> io::Result<()>;

    /// Makes the directory private, and sets aside a little space if there is plenty.
    fn prepare(&self) -> io::Result<()>;

    /// Raw shard bytes: fewer if the shard is short, none if it is missing.
    fn read(&self, span: Span, reading: Reading) -> io::Result<Vec<u8>>;

    /// Like `read`, but only if the bytes are in memory. For a server's node that is this process's, and
    /// the call never waits. For a directory it is the kernel's, which may yet wait for an extent map.
    fn read_cached(&self, _span: Span) -> Option<Vec<u8>> {
        None
    }

    /// The files of those of `shards` that the node has.
    fn shard_files(&self, shards: &[ShardId]) -> io::Result<Vec<ShardFile>>;

    /// The names of the pool's shards in one directory.
    fn list_shards(&self, directory: ShardDirectory) -> io::Result<ShardListing>;

    /// Holds nothing open from now on, so that the drive can be unmounted, until the next change.
    fn close_files(&self);

    fn advise(&self, shard: ShardId, range: Range<u64>, advice: Advice);

    /// Writes raw bytes into a shard, which is unsealed or created first. A failure may be reported
    /// only by later writes, syncs and seals of that shard.
    fn write(&self, shard: ShardId, at: ShardOffset, bytes: &[u8]) -> io::Result<()>;

    /// Makes a shard durable as it stands, and checks that it is still where it belongs.
    fn sync(&self, shard: ShardId) -> io::Result<()>;

    /// Syncs a shard and marks it as whole, `len` bytes long.
    fn seal(&self, shard: ShardId, len: ShardOffset) -> io::Result<()>;

    /// Marks a shard as no longer whole, so that the doubt outlives this process.
    fn unseal(&self, shard: ShardId) -> io::Result<()>;

    fn remove(&self, shard: ShardId) -> io::Result<()>;

    /// Reads and verifies part of a shard, ready to help with its repair or to be repaired.
    fn open_window(
        self: Arc<Self>,
        span: Span,
        format: ChunkFormat,
        reading: Reading,
    ) -> io::Result<Arc<dyn Window>>;
}

/// A stretch of a shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub shard: ShardId,
    pub start: ShardOffset,
    pub len: usize,
}

impl Span {
    pub fn new(from: Position, column: Column, len: usize) -> Self {
        Self {
            shard: from.segment.shard(column),
            start: from.offset,
            len,
        }
    }

    pub fn position(&self) -> Position {
        self.shard.segment.at(self.start)
    }

    pub fn end(&self) -> ShardOffset {
        self.start.plus(self.len)
    }
}

/// What a read does about sectors that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    /// It fails.
    Whole,
    /// It gives zeros for those. This is slow, and for after a whole read has failed.
    Salvage,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ShardListing {
    /// Each with whether it is sealed.
    pub shards: Vec<(ShardId, bool)>,
    /// Only the top directory has any.
    pub subdirectories: Vec<ShardDirectory>,
}

/// What a directory holds.
#[derive(Clone, Debug)]
pub(crate) struct Contents {
    pub stamp: Stamp,
    /// Those of [`RecordKind::IDENTIFYING`] that have a file.
    pub records: Vec<Result<Record, DecodeError>>,
    /// The tags of the pools that it has shards of, as far as its first names show.
    pub shard_tags: BTreeSet<u32>,
    /// The name of one file that is not ours, if there is any.
    pub foreign_file: Option<String>,
    pub has_reserve: bool,
}

impl Contents {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.shard_tags.is_empty() && self.foreign_file.is_none()
    }

    /// The sound record of its kind that is here for `pool`, and whose copy it is.
    pub fn record<T: RecordBody>(&self, pool: PoolId) -> Option<(Owner, T)> {
        let mut records = self.records.iter().flatten();
        let record = records.find(|record| record.kind == T::KIND && record.owner.pool == pool)?;
        Some((record.owner, record.decode().ok()?))
    }
}

/// This is also how protocol 1 sends it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ShardFile {
    pub pool_tag: u32,
    pub segment: SegmentId,
    pub sealed: bool,
    pub len: u64,
}

/// The error of a node whose directory someone else has changed. It is no fault of the drive's.
pub(crate) fn disturbed() -> io::Error {
    io::Error::new(
        io::ErrorKind::NotFound,
        "its directory was changed from outside",
    )
}

/// The error of a write or sync that has given a shard a new file, without part of a bad block. The same
/// call will succeed now, but the shard is damaged.
fn bytes_lost() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "a bad block has cost it part of a shard",
    )
}

/// For the error of a call that changes a shard. This kind of error survives the way from a server.
pub(crate) fn has_lost_bytes(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

fn in_use() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "another process has it")
}

pub(crate) fn is_disturbance(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

#[derive(Debug, thiserror::Error)]
#[error("a newer mount has taken it over; mount again to take it back")]
struct Superseded;

/// The error of a node that has promised a later epoch than the one that it is asked to serve.
pub(crate) fn superseded() -> io::Error {
    io::Error::other(Superseded)
}

pub(crate) fn is_superseded(error: &io::Error) -> bool {
    error
        .get_ref()
        .is_some_and(|cause| cause.is::<Superseded>())
}

/// Whether a failed read is worth trying again, or writing over. Anything but silence, and a change
/// from outside, may come from the medium.
pub(crate) fn may_be_bad_sector(error: &io::Error) -> bool {
    !is_disturbance(error) && error.kind() != io::ErrorKind::TimedOut
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

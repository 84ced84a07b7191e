//! The messages between a mount and a server, and between servers. None of them names a path.
//!
//! Each [`VERSION`] only adds variants at the ends of these enums, so one server answers them all.

mod fault;
mod job;
mod listing;
mod stripes;

use std::io;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use fault::{Fault, invalid};
pub(crate) use job::{JobOrder, fingerprint};
pub(crate) use listing::{Description, Listing, SiteReport, VersionedRecord};
pub(crate) use stripes::StripeRuns;

use crate::format::{MAX_RECORD_BYTES, Owner, Record, RecordKind};
use crate::layout::{Column, Epoch, Position, SegmentId, ShardId, ShardOffset};
use crate::node::{Access, Link, LinkBytes, Message, ShardFile, Ticket};

pub(crate) const VERSION: u32 = 2;
pub(crate) const OLDEST_VERSION: u32 = 1;

/// The most shard bytes in one read, write or window.
pub(crate) const MAX_SPAN_BYTES: usize = 8 << 20;
pub(crate) const MAX_REQUEST_BYTES: usize = MAX_RECORD_BYTES + (1 << 20);
/// A server asks another for nothing but messages, by ticket.
pub(crate) const MAX_PULL_BYTES: usize = 256;
/// The most shards that one request may ask about.
pub(crate) const MAX_SHARDS_ASKED: usize = 4096;
pub(crate) const MAX_REPLY_BYTES: usize = 64 << 20;

/// A request is given this long, or the drive timeout if that is longer.
pub(crate) const DEADLINE: Duration = Duration::from_secs(30);
/// Short enough that a replacement reports a silent helper before it is itself given up on.
const PULL_DEADLINE: Duration = Duration::from_secs(15);

/// Bulk bytes travel beside the message, so that they are not copied in and out of it.
#[derive(Clone, Debug)]
pub(crate) struct Envelope<T> {
    pub head: T,
    pub payload: Bytes,
}

impl<T> Envelope<T> {
    pub fn bare(head: T) -> Self {
        Self {
            head,
            payload: Bytes::new(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Site,
    /// Lists every shard. Only mounts of version 1 ask for that.
    Inspect,
    Create,
    Attach(Attach),
    /// A shard that it names is in the column that has the node's number.
    Session(SessionId, Call),
    /// Fetches what a window has sent on a link. The only request that a server may make.
    Pull {
        ticket: Ticket,
        job: u32,
        link: Link,
    },
    Describe,
    /// A call about a shard in this column.
    InColumn(SessionId, Column, Call),
}

impl Request {
    /// The version to send it under. Servers are upgraded one by one, and go on helping each other.
    pub fn version(&self) -> u32 {
        if matches!(self, Self::Pull { .. }) {
            OLDEST_VERSION
        } else {
            VERSION
        }
    }

    pub fn deadline(&self, drive_timeout: Duration) -> Duration {
        if matches!(self, Self::Pull { .. }) {
            PULL_DEADLINE
        } else {
            DEADLINE.max(drive_timeout)
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attach {
    pub holder: Holder,
    pub access: Access,
    pub claim: Claim,
    pub owner: Owner,
    pub data: u8,
    pub parity: u8,
    pub stamp: (u128, i128),
}

/// One opening of a pool by one process. Drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holder(pub u128);

/// On what grounds a holder asks for the lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Claim {
    /// It has not read the pool yet, and will if nobody else has the lease.
    Newcomer,
    /// Likewise, whoever has the lease.
    Takeover,
    /// It has read the pool, and knows of no epoch later than this.
    Since(Epoch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SessionId {
    pub holder: Holder,
    pub access: Access,
    /// Random, so that no session of a restarted server is taken for an earlier one.
    pub serial: u64,
}

/// The methods of [`Node`](crate::node::Node).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    Check,
    Detach,
    ReadRecord(RecordKind),
    Read {
        from: Position,
        len: u32,
    },
    Evict {
        segment: SegmentId,
        start: u64,
        end: u64,
    },
    Change(Change),
    OpenWindow {
        from: Position,
        len: u32,
    },
    CloseWindow(Ticket),
    /// Hands a replacement a message from a node that the mount hosts. The traces are the payload.
    Deliver {
        ticket: Ticket,
        job: u32,
        link: Link,
        digests: Digests,
    },
    Act {
        ticket: Ticket,
        job: JobOrder,
        step: Step,
    },
    ReadVersionedRecord(RecordKind),
    Salvage {
        from: Position,
        len: u32,
    },
    /// A window on a segment of any code. `OpenWindow` has the one that the session began with.
    OpenCodedWindow {
        from: Position,
        len: u32,
        chunks: ChunkTerms,
        salvage: bool,
    },
    ShardFiles(Vec<ShardId>),
    ListShards(u32),
    CloseFiles,
}

/// All that a server needs to know to parse a segment's chunks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ChunkTerms {
    pub data: u8,
    pub parity: u8,
    pub encrypted: bool,
}

/// What only the holder of the lease may do. The bytes to write are the payload.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    WriteRecord(RecordKind),
    Prepare,
    Write(Position),
    Sync(SegmentId),
    Seal(SegmentId, ShardOffset),
    Unseal(SegmentId),
    Remove(SegmentId),
    WriteVersionedRecord(RecordKind, u16),
}

/// The methods of [`Window`](crate::node::Window).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    Help,
    Exchange { round: usize },
    Rebuild,
}

impl Step {
    /// The round whose messages must have arrived first, in a plan of `rounds`.
    pub fn awaits(self, rounds: usize) -> Option<usize> {
        match self {
            Self::Help => None,
            Self::Exchange { round } => round.checked_sub(1),
            Self::Rebuild => Some(rounds),
        }
    }

    /// The round in which it sends.
    pub fn sends(self) -> Option<usize> {
        match self {
            Self::Help => Some(0),
            Self::Exchange { round } => Some(round),
            Self::Rebuild => None,
        }
    }
}

pub(crate) type Digests = serde_bytes::ByteBuf;
pub(crate) type Answer = Result<Reply, Fault>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// What was read, if anything, is the payload.
    Done,
    Site(SiteReport),
    Listing(Option<Listing>),
    Attached(SessionId),
    Record(Option<Record>),
    Window {
        ticket: Ticket,
        stripes: StripeRuns,
        disk_read_bytes: u32,
    },
    /// The traces are the payload.
    Message(Digests),
    Acted(Acted),
    Description(Option<Description>),
    VersionedRecord(Option<VersionedRecord>),
    ShardFiles(Vec<ShardFile>),
    Shards {
        /// Each with whether it is sealed.
        shards: Vec<(ShardId, bool)>,
        subdirectories: Vec<u32>,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Acted {
    /// What arrived from each other server for this step.
    pub pulled: Vec<(Column, LinkBytes)>,
    pub rebuilt_bytes: u32,
    pub rejected: StripeRuns,
}

impl Envelope<Answer> {
    pub fn open(self) -> io::Result<(Reply, Bytes)> {
        Ok((self.head?, self.payload))
    }

    /// The answer to a [`Request::Pull`].
    pub fn into_message(self) -> io::Result<Message> {
        match self.open()? {
            (Reply::Message(digests), payload) => Ok(Message {
                payload: payload.into(),
                digests: digests.into_vec(),
            }),
            _ => Err(misfit()),
        }
    }
}

pub(crate) fn misfit() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "its server's answer does not fit the question; run the same version of mendfs on every host",
    )
}
